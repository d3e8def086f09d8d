"""The super-compact pairwise closure of SIS (Simon and Kiss 2015): five states for any degrees."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse

from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.populations.network.closures import percolation
from kermack.populations.network.closures.terms import Equations, Ratio, Term, TermSystem
from kermack.populations.network.rules import NetworkRules

_S, _I, _SS, _SI, _II = np.eye(5)


@lru_cache(maxsize=16)
def _equations(rules: NetworkRules, mean: float, second: float, slope: float) -> Equations:
    """The second moment of the susceptible's degrees is taken as linear in their mean degree."""
    edges = _SS + _SI
    further = (second - slope * mean) * _S + (slope - 1) * edges
    ratios = [Ratio(_SI, edges, 1.0), Ratio(further, edges, np.inf)]
    gained = np.outer(_SI - 2 * _SS, _SS) + np.outer(2 * _II - _SI, _SI)
    recovery = np.outer(_S - _I, _I) + np.outer(2 * _SS - _SI, _SI) + np.outer(_SI - 2 * _II, _II)
    parts = sparse.csr_array
    terms = []
    for rule, contact in enumerate(rules.contact):
        if contact:
            own = np.outer(_I - _S + 2 * _II - _SI, _SI)
            terms += [Term(rule, parts(own), moved=parts([_SI])), Term(rule, parts(gained), 0, 1)]
        else:
            terms.append(Term(rule, parts(recovery)))
    regular = second == mean**2
    return Equations(
        terms,
        ratios,
        people=np.array([_I, _S] if rules.source[rules.contact][0] else [_S, _I]),
        conserved=parts([_S + _I, _SS + 2 * _SI + _II]),
        ties=parts([_SI + _II - mean * _I]) if regular else parts((0, 5)),
    )


class SuperCompact(TermSystem):
    closure = "super-compact"
    assumes = "edges join nodes at random, and that three moments describe the degrees"
    r0_kind = None

    def _prepare(self) -> None:
        degrees = self.degrees
        spread = degrees.shares * (degrees.values - degrees.mean) ** 2
        # On a regular graph the slope is 0/0; this value makes k - 1 further edges at all times.
        slope = degrees.mean + (spread @ degrees.values / spread.sum() if spread.any() else 0.0)
        self.equations = _equations(self.rules, degrees.mean, degrees.moment(2), float(slope))
        self._s = int(self.rules.source[self.rules.contact][0])
        self.infected = np.array([1, 3, 4])
        if degrees.values[0] == 0 and degrees.shares[0] > 1e-3:
            self.notes += (
                f"{degrees.shares[0]:.1%} of the nodes are isolated. The super-compact closure "
                "does not keep them apart, so it overstates a high prevalence.",
            )

    def _state(self, chances: np.ndarray) -> np.ndarray:
        s, i = self._s, 1 - self._s
        nodes, pairs = self.ground.nodes(chances).sum(axis=1), self.ground.pairs(chances)
        return np.array([nodes[s], nodes[i], pairs[s, s], pairs[s, i], pairs[i, i]])

    def label(self, index: int) -> str:
        s, i = self.compartments[self._s], self.compartments[1 - self._s]
        return (s, i, f"{s}-{s}", f"{s}-{i}", f"{i}-{i}")[index]

    def _when_empty(self, t: float, x: np.ndarray, ratio: int) -> float:
        return self.degrees.mean_excess if ratio else 1.0

    def by_degree(self, x: np.ndarray) -> None:
        return None

    def next_generation(self, t: float, x: np.ndarray) -> NextGeneration:
        ratios = self._evaluated(t, x)[0]
        per_edge = self.rates(t)[self.rules.contact].sum() * ratios[1] * (1 - ratios[0])
        f = Matrix(per_edge * np.outer(_SI, _SI))
        v = Matrix(-self.equations.combined(self._weights(t, [0.0, 0.0, 1.0])))
        return NextGeneration(*(part.block(self.infected, self.infected) for part in (f, v)))

    def outbreak_probability(self, t: float) -> float:
        raise percolation.no_tree(self.rules)
