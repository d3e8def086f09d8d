"""The closures that count nodes by degree and edges by the compartments of their ends.

A node of compartment s meets compartment p along each edge with probability [sp]/[s.], where [s.]
counts all edges of such nodes. If it is reached along an edge, it has on average
sum k(k-1) X_sk / sum k X_sk further ones. These two ratios close the equations (the compact
pairwise model of House and Keeling 2011; the edge-based one of Miller, Slim and Volz 2012).
With groups, a compartment in each group is a compartment of its own, so the pairs keep the numbers
of edges that join each two groups.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache, partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sympy import Expr

from kermack.engine.channels import Channels
from kermack.errors import NotApplicable
from kermack.model.model import Model
from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.populations.network.closures import nonlinear_growth, percolation, unused_edges
from kermack.populations.network.closures.base import (
    NO_TALLIES,
    KnownGrowth,
    degree_axis,
    independent_totals,
)
from kermack.populations.network.closures.infection import generator, leads
from kermack.populations.network.closures.ratios import RatioClosure, RatioEquations, ratio
from kermack.populations.network.fit import reinfected
from kermack.populations.network.groups import NodeGroups
from kermack.populations.network.rules import network_rules, numbered
from kermack.system.early_spread import EarlySpread
from kermack.system.system import Formulas, System


class PairLayout(RatioEquations):
    """The state: compartments by degrees, flattened, and then the pairs in `ends`.

    With `tested`, a pair is an edge of a susceptible test node that has not yet carried a contact
    to it, and the test node passes nothing on. Otherwise pairs have no order.
    """

    def __init__(
        self,
        model: Model,
        degrees: np.ndarray,
        *,
        tested: bool,
        groups: NodeGroups | None = None,
        shapes: Sequence[int] | None = None,
    ) -> None:
        rules, self.degrees, self.tested = network_rules(model), degrees, tested
        self._plain, self._theirs = rules, groups.theirs(model) if groups else ()
        if groups:
            rules = rules.by_group(groups.names, groups.linked, self._theirs, shapes or ())
        self.count = count = len(rules.compartments)
        sources = np.isin(np.arange(count), rules.source[rules.contact])
        kept = np.outer(sources, np.ones(count)) if tested else np.triu(np.ones((count, count)))
        self.ends = first, second = np.nonzero(kept)
        self.nodes = count * len(degrees)
        self.size = self.nodes + len(first)
        self.position = np.full((count, count), -1)
        if not tested:
            self.position[second, first] = self.nodes + np.arange(len(first))
        self.position[first, second] = self.nodes + np.arange(len(first))
        ill = np.isin(model.compartments, model.roles.infected)
        self.is_infected = ill = np.repeat(ill, count // len(ill))
        infected = np.flatnonzero(np.r_[np.repeat(ill, len(degrees)), ill[first] | ill[second]])
        people = sparse.eye_array(self.nodes, self.size, format="csr")
        options: Any = {"shapes": shapes, "infected": infected, "tallies": NO_TALLIES}
        if groups:
            people = sparse.kron(sparse.eye_array(count), np.ones((1, len(degrees)))) @ people
        axes = groups.axes.labels if groups else degree_axis(degrees)
        super().__init__(Channels(model, axes, people=sparse.csr_array(people), **options))
        self.rules, self._sides = rules, dict[Expr, list[Expr]]()
        self._add_terms()
        self.conserved, self.constraints = self._laws()

    def rate(self, rule: int) -> Expr:
        if not self.rules.origins:
            return super().rate(rule)
        plain, group, other = self.rules.origins[rule]
        sides = self._plain.sides(plain, self._theirs)
        return sum(self._in(own, group) * self._in(theirs, other) for own, theirs in sides)

    def _in(self, side: Expr, group: int) -> Expr:
        if side not in self._sides:
            (field,) = self.channels.apply([side])
            each = [self.symbol(field.part(g)) for g in range(field.size) if field.size > 1]
            self._sides[side] = each
        return self._sides[side][group] if self._sides[side] else side

    def of_nodes(self, compartment: int, weights: np.ndarray) -> np.ndarray:
        row = np.zeros(self.size)
        row[compartment * len(weights) : (compartment + 1) * len(weights)] = weights
        return row

    def of_pairs(self, compartment: int, partners: Any = slice(None)) -> np.ndarray:
        row = np.zeros(self.size)
        row[self.position[compartment, partners]] = 1.0
        return row

    def _moves(self, sources: np.ndarray, targets: np.ndarray, rates: np.ndarray) -> Any:
        positions = (np.r_[targets, sources], np.r_[sources, sources])
        return sparse.csr_array((np.r_[rates, -rates], positions), shape=(self.size, self.size))

    def _node_moves(self, source: int, target: int, rates: np.ndarray) -> Any:
        classes = np.arange(len(rates))
        return self._moves(source * len(rates) + classes, target * len(rates) + classes, rates)

    def _pair_moves(self, source: int, target: int, others: np.ndarray) -> Any:
        """One end changes compartment, on the edges whose other end is among `others`."""
        before, after = self.position[others, source], self.position[others, target]
        if self.tested:
            kept = before >= 0
            return self._moves(before[kept], after[kept], np.ones(kept.sum()))
        # An edge with both ends alike is counted twice.
        rates = np.r_[1.0 + (others == target), -1.0 - (others == source)]
        positions = (np.r_[after, before], np.r_[before, before])
        return sparse.csr_array((rates, positions), shape=(self.size, self.size))

    def spontaneous(self, source: int, target: int) -> Any:
        """Nodes move at rate 1, with their edges."""
        nodes = self._node_moves(source, target, np.ones(len(self.degrees)))
        return nodes + self._pair_moves(source, target, np.arange(self.count))

    def _add_terms(self) -> None:
        """Where a compartment is empty, its ratios are those of a node picked at random."""
        rules, k, total = self.rules, self.degrees, self.total
        mean_excess = self.symbol(self.channels.number())
        stubs = [total(self.of_nodes(a, k)) for a in range(self.count)]
        of_source = cache(lambda s: (total(self.of_pairs(s)), total(self.of_nodes(s, k * (k - 1)))))
        whole = sum(stubs)
        terms: list[tuple[int, Any, Any]] = []
        self.contacts: dict[int, int] = {}  # by rule: its first term, of three
        kept = []
        for r, (s, t, p) in enumerate(zip(rules.source, rules.target, rules.partner, strict=True)):
            if p < 0:
                terms.append((r, 1, self.spontaneous(s, t)))
                continue
            if self.tested:
                own = -sparse.diags_array(self.of_pairs(s, p))
            else:
                own = self._pair_moves(s, t, np.array([p]))
            at_random = ratio(stubs[p], whole, None, 0)
            edges, onward = of_source(s)
            share = ratio(total(self.of_pairs(s, p)), edges, 1.0, at_random, whole)
            further = ratio(onward, stubs[s], k[-1], mean_excess, whole)
            self.contacts[r] = len(terms)
            kept.append(further)
            terms += [
                (r, share, self._node_moves(s, t, k)),
                (r, share * further, self._pair_moves(s, t, np.arange(self.count))),
                (r, 1, own),
            ]
        self.build(terms, kept)

    def _laws(self) -> tuple[Any, Any]:
        groups, k = independent_totals(self.rules), self.degrees
        classes = sparse.kron(groups, sparse.eye_array(len(k)), format="csr")
        classes.resize(classes.shape[0], self.size)
        if self.tested:
            return classes, np.empty((0, self.size))
        # The tie for the first compartment of each group follows from the others and the totals.
        firsts = groups.argmax(axis=1)
        constraints = {
            a: self.of_pairs(a) - self.of_nodes(a, k) for a in range(self.count) if a not in firsts
        }
        edges = [
            np.bincount(self.position[np.ix_(group > 0, other > 0)].ravel(), minlength=self.size)
            for g, group in enumerate(groups)
            for other in groups[g:]
        ]
        rows = np.array(list(constraints.values())).reshape(-1, self.size)
        return sparse.vstack([classes, np.array(edges, float)], format="csr"), rows


@lru_cache(maxsize=16)
def _layout(model: Model, degrees: bytes, tested: bool, groups: Any, shapes: Any) -> PairLayout:
    return PairLayout(model, np.frombuffer(degrees), tested=tested, groups=groups, shapes=shapes)


class PairSystem(RatioClosure):
    _tested: ClassVar[bool]
    between_groups = "It keeps the number of edges that join each two groups."

    def _channels(self) -> tuple[Channels, Sequence[Any]]:
        count, degrees = len(self.is_infected), self.degrees.values
        count *= self.groups.size if self.groups else 1
        self._refuse_above(
            count * (len(degrees) + count), 200_000_000 // (3 * len(self.rules.flow))
        )
        self.equations = self.layout = _layout(
            self.model, degrees.astype(float).tobytes(), self._tested, self.groups, self.shapes
        )
        self.constraints = self.layout.constraints
        # With reinfection an edge can carry infection again and again: there are no generations.
        self.r0_kind = None if reinfected(self.rules) else "basic"
        return self.layout.channels, [self.degrees.mean_excess]

    def _state(self, shares: np.ndarray) -> np.ndarray:
        return np.r_[
            self.network.nodes(shares).ravel(), self.network.pairs(shares)[self.layout.ends]
        ]

    def by_class(self, x: np.ndarray) -> np.ndarray:
        return x[: self.layout.nodes].reshape(self.layout.count, -1)

    def by_degree(self, x: np.ndarray) -> np.ndarray:
        return self.by_class(x).reshape(len(self.compartments), -1, len(self.layout.degrees)).sum(1)

    def _own_rates(self, t: float) -> np.ndarray:
        """Of the layout's rules."""
        return self.layout.rules.rates(numbered(self.values), t) if self.groups else self.rates(t)

    def label(self, index: int) -> str:
        names, layout = self.layout.rules.compartments, self.layout
        if index < layout.nodes:
            compartment, k = divmod(index, len(layout.degrees))
            return f"{names[compartment]}[{self.degrees.values[k]}]"
        return "-".join(names[end[index - layout.nodes]] for end in layout.ends)

    def _unexposed(self) -> np.ndarray:
        isolated = np.tile(self.degrees.values == 0, self.layout.count)
        return np.pad(isolated, (0, self.size - len(isolated)))

    def next_generation(self, t: float, x: np.ndarray) -> NextGeneration:
        """F holds the nodes that are infected, and the edges that they bring with them."""
        layout, rates, infected = self.layout, self._own_rates(t), self.infected
        rules = layout.rules
        weights, further = np.split(self._weights(t, x), [len(layout.matrices)])
        pools = x.copy()
        pools[infected] = 0.0
        left, right = np.zeros((2, len(layout.contacts), self.size))
        for k, (r, first) in enumerate(layout.contacts.items()):
            if layout.is_infected[rules.partner[r]]:
                weights[first : first + 2] = 0.0
                right[k] = layout.of_pairs(rules.source[r], rules.partner[r])
                if (edges := layout.of_pairs(rules.source[r]) @ x) > 0:
                    nodes, pairs = (matrix @ pools for matrix in layout.matrices[first : first + 2])
                    left[k] = rates[r] * (nodes + further[k] * pairs) / edges
        v = self._leaving(weights)
        kind = np.array if v.is_small else sparse.csr_array
        f = Matrix(0 * v.direct, kind(left[:, infected].T), kind(right[:, infected]))
        if (found := self._growing_mode(t, x)) is None:
            return NextGeneration(f, v)
        return KnownGrowth(f, v, found.growth_rate, 1 + found.growth_rate / rates.max())

    def _growing_mode(self, t: float, x: np.ndarray) -> nonlinear_growth.GrowingMode | None:
        """None unless `x` is a disease-free state near which the equations are not linear."""
        if self.r0_kind is not None or x[self.infected].any():
            return None
        rules, rates, layout = self.layout.rules, self._own_rates(t), self.layout
        present = self.by_class(x) @ layout.degrees > 0
        contacts = rules.contact & (rates > 0)
        if present[rules.source[contacts]].all() or self.rhs(t, x)[x == 0].any():
            return None
        infections = contacts & present[rules.source] & layout.is_infected[rules.target]
        filled = leads(generator(rules, rates))[:, rules.target[infections]].any(axis=1)
        if not (filled & ~present)[rules.source[contacts]].any():
            return None
        if (key := ("growing mode", t, x.tobytes())) not in self._kept:
            ends = zip(rules.source[infections], rules.target[infections], strict=True)
            seed = np.sum([layout.spontaneous(*pair) @ x for pair in ends], axis=0)
            cases = np.zeros(self.size)
            cases[: layout.nodes] = np.outer(layout.is_infected, layout.degrees).ravel()
            equations = partial(self.rhs, t), partial(System.jacobian, self, t)
            self._kept[key] = nonlinear_growth.follow(*equations, x, seed, cases, rates)
        return self._kept[key]

    def jacobian(self, t: float, x: np.ndarray) -> Matrix:
        """Where a ratio is 0/0 and matters, it is taken along the growing mode."""
        found = self._growing_mode(t, x)
        return super().jacobian(t, x if found is None else found.state)

    def eigenvalues(self, t: float, x: np.ndarray) -> np.ndarray:
        if (found := self._growing_mode(t, x)) is None:
            return super().eigenvalues(t, x)
        return self._without_infection(t, found.growth_rate)

    def formulas(self, t: float) -> Formulas:
        return self._formulas(t, "excess_degree", once=True)

    def _reached(self, source: int) -> np.ndarray:
        """The probability that an edge of a first case leads to this compartment, by degree."""
        x = self.without_cases()
        edges, stubs = (
            x[self.layout.position[source]],
            self.degrees.values * self.by_stratum(x)[source],
        )
        return edges[source] / (edges.sum() or 1.0) * stubs / (stubs.sum() or 1.0)

    def _tree(self) -> percolation.Tree | None:
        history = None if self.groups else self.infection(0.0)
        if history is None or not history.immunises:
            return None
        return percolation.Tree(history, self.degrees.values, self._reached(history.susceptible))

    def attack_rate_limit(self) -> np.ndarray | None:
        if (tree := self._tree()) is None:
            return None
        return (
            self.by_stratum(self.without_cases())[tree.history.susceptible] * tree.ever_infected()
        )

    def early_spread(self, t: float) -> EarlySpread:
        if self.groups:
            raise NotApplicable(
                "the outbreak probability on a static network with groups is not given",
                "Use simulate.",
            )
        return unused_edges.early_spread(self, t, self._reached)

    def outbreak_probability(self, t: float) -> float:
        self._require_first_cases(t)
        if not self.model.depends_on_time and (tree := self._tree()):
            return self._any_survives(tree.survival())
        survival = np.zeros((len(self.compartments), self.degrees.values[-1] + 1))
        survival[self.is_infected] = self.early_spread(t).survival.reshape(-1, survival.shape[1])
        return self._any_survives(survival[:, self.degrees.values])


class Pairwise(PairSystem):
    closure = "pairwise"
    assumes = "edges join nodes at random, with no short loops, and follows pairs of neighbours"
    _tested = False


class EdgeBased(PairSystem):
    closure = "edge-based"
    assumes = "edges join nodes at random, with no short loops; on a large such network it is exact"
    _tested = True
