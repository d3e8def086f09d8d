"""The closures that count nodes by degree and edges by the compartments of their ends.

A node of compartment s meets compartment p along each edge with chance [sp]/[s.], where [s.]
counts all edges of such nodes. If it is reached along an edge, it has on average
sum k(k-1) X_sk / sum k X_sk further ones. These two ratios close the equations.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.populations.network.closures import percolation, wake
from kermack.populations.network.closures.base import KnownGrowth, independent_totals
from kermack.populations.network.closures.infection import generator, leads
from kermack.populations.network.closures.terms import Equations, Ratio, Term, TermSystem
from kermack.populations.network.fit import reinfected
from kermack.populations.network.rules import NetworkRules
from kermack.system.system import Formulas


class PairLayout:
    """The state: compartments by degrees, flattened, and then the pairs in `ends`.

    With `tested`, a pair is an edge of a susceptible test node that has not yet carried a contact
    to it, and the test node passes nothing on. Otherwise pairs have no order.
    """

    def __init__(self, rules: NetworkRules, degrees: np.ndarray, *, tested: bool) -> None:
        self.rules, self.degrees, self.tested = rules, degrees, tested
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
        self.meanings: list[tuple[int, int]] = []  # of the ratios: source, and partner or -1
        self.equations = self._equations()

    def of_nodes(self, compartment: int, weights: np.ndarray) -> np.ndarray:
        row = np.zeros(self.size)
        row[compartment * len(weights) : (compartment + 1) * len(weights)] = weights
        return row

    def of_pairs(self, compartment: int, partners: Any = slice(None)) -> np.ndarray:
        row = np.zeros(self.size)
        row[self.position[compartment, partners]] = 1.0
        return row

    def _ratio(self, source: int, partner: int) -> int:
        if (source, partner) not in self.meanings:
            self.meanings.append((source, partner))
        return self.meanings.index((source, partner))

    def _moves(self, sources: np.ndarray, targets: np.ndarray, rates: np.ndarray) -> Any:
        places = (np.r_[targets, sources], np.r_[sources, sources])
        return sparse.csr_array((np.r_[rates, -rates], places), shape=(self.size, self.size))

    def _node_moves(self, source: int, target: int, rates: np.ndarray) -> tuple[Any, Any]:
        classes = np.arange(len(rates))
        rows = source * len(rates) + classes
        moved = sparse.csr_array((rates, (classes, rows)), shape=(len(rates), self.size))
        return self._moves(rows, target * len(rates) + classes, rates), moved

    def _pair_moves(self, source: int, target: int, others: np.ndarray) -> Any:
        """One end changes compartment, on the edges whose other end is among `others`."""
        before, after = self.position[others, source], self.position[others, target]
        if self.tested:
            kept = before >= 0
            return self._moves(before[kept], after[kept], np.ones(kept.sum()))
        # An edge with both ends alike is counted twice.
        rates = np.r_[1.0 + (others == target), -1.0 - (others == source)]
        places = (np.r_[after, before], np.r_[before, before])
        return sparse.csr_array((rates, places), shape=(self.size, self.size))

    def spontaneous(self, source: int, target: int) -> tuple[Any, Any]:
        """Nodes move at rate 1 with their edges: the change in the state, and who moves."""
        nodes, moved = self._node_moves(source, target, np.ones(len(self.degrees)))
        return nodes + self._pair_moves(source, target, np.arange(self.count)), moved

    def _equations(self) -> Equations:
        rules, k, everyone = self.rules, self.degrees, np.arange(self.count)
        terms = []
        for r, (s, t, p) in enumerate(zip(rules.source, rules.target, rules.partner, strict=True)):
            if p < 0:
                matrix, moved = self.spontaneous(s, t)
                terms.append(Term(r, matrix, moved=moved))
                continue
            nodes, moved = self._node_moves(s, t, k)
            edges = self._pair_moves(s, t, everyone)
            if self.tested:
                own = -sparse.diags_array(self.of_pairs(s, p))
            else:
                own = self._pair_moves(s, t, np.array([p]))
            share, further = self._ratio(s, p), self._ratio(s, -1)
            terms += [
                Term(r, nodes, share, moved=moved),
                Term(r, own),
                Term(r, edges, share, further),
            ]
        ratios = [
            Ratio(self.of_pairs(s, p), self.of_pairs(s), 1.0)
            if p >= 0
            else Ratio(self.of_nodes(s, k * (k - 1)), self.of_nodes(s, k), k[-1])
            for s, p in self.meanings
        ]
        conserved, ties = self._laws()
        people = sparse.eye_array(self.nodes, self.size)
        return Equations(terms, ratios, people=people, conserved=conserved, ties=ties)

    def _laws(self) -> tuple[Any, Any]:
        groups, k = independent_totals(self.rules), self.degrees
        classes = sparse.kron(groups, sparse.eye_array(len(k)), format="csr")
        classes.resize(classes.shape[0], self.size)
        if self.tested:
            return classes, sparse.csr_array((0, self.size))
        # The tie for the first compartment of each group follows from the others and the totals.
        firsts = groups.argmax(axis=1)
        ties = {
            a: self.of_pairs(a) - self.of_nodes(a, k) for a in range(self.count) if a not in firsts
        }
        edges = [
            np.bincount(self.position[np.ix_(group > 0, other > 0)].ravel(), minlength=self.size)
            for g, group in enumerate(groups)
            for other in groups[g:]
        ]
        rows = np.array(list(ties.values())).reshape(-1, self.size)
        return sparse.vstack([classes, np.array(edges, float)], format="csr"), sparse.csr_array(
            rows
        )


@lru_cache(maxsize=16)
def _layout(rules: NetworkRules, degrees: bytes, tested: bool) -> PairLayout:
    return PairLayout(rules, np.frombuffer(degrees), tested=tested)


class PairSystem(TermSystem):
    _tested: ClassVar[bool]

    def _prepare(self) -> None:
        count, degrees = len(self.compartments), self.degrees.values
        self._refuse_above(
            count * (len(degrees) + count), 200_000_000 // (3 * len(self.rules.flow))
        )
        self.layout = _layout(self.rules, degrees.astype(float).tobytes(), self._tested)
        self.equations = self.layout.equations
        self.places = tuple(map(str, degrees.tolist()))
        first, second = self.layout.ends
        infected = self.is_infected
        self.infected = np.flatnonzero(
            np.r_[np.repeat(infected, len(degrees)), infected[first] | infected[second]]
        )
        # With reinfection an edge can carry infection again and again: there are no generations.
        self.r0_kind = None if reinfected(self.rules) else "basic"
        self._wakes: dict[tuple[float, bytes], wake.Wake] = {}

    def _state(self, chances: np.ndarray) -> np.ndarray:
        return np.r_[
            self.ground.nodes(chances).ravel(), self.ground.pairs(chances)[self.layout.ends]
        ]

    def label(self, index: int) -> str:
        names, layout = self.compartments, self.layout
        if index < layout.nodes:
            compartment, k = divmod(index, len(layout.degrees))
            return f"{names[compartment]}[{self.degrees.values[k]}]"
        return "-".join(names[end[index - layout.nodes]] for end in layout.ends)

    def _unexposed(self) -> np.ndarray:
        isolated = np.tile(self.degrees.values == 0, len(self.compartments))
        return np.pad(isolated, (0, self.size - len(isolated)))

    def _when_empty(self, t: float, x: np.ndarray, ratio: int) -> float:
        """As for a node that is picked at random."""
        partner = self.layout.meanings[ratio][1]
        if partner < 0:
            return self.degrees.mean_excess
        stubs = self.by_place(x) @ self.layout.degrees
        return float(stubs[partner] / (stubs.sum() or 1.0))

    def next_generation(self, t: float, x: np.ndarray) -> NextGeneration:
        """F holds the nodes that are infected, and the edges that they bring with them."""
        equations, rates, infected = self.equations, self.rates(t), self.infected
        ratios, bottoms, _ = self._evaluated(t, x)
        pools = x.copy()
        pools[infected] = 0.0
        changes = self._evaluated(t, pools)[2]
        weights = self._weights(t, ratios)
        left = np.zeros((len(infected), len(bottoms)))
        for k, (rule, first, second) in enumerate(equations.factors):
            if first >= 0 and self.is_infected[self.rules.partner[rule]]:
                weights[k] = 0.0
                if bottoms[first] > 0:
                    per_edge = rates[rule] * ratios[second] / bottoms[first]
                    left[:, first] += per_edge * changes[k, infected]
        v = Matrix(-equations.combined(weights)).block(infected, infected)
        right = equations.tops[:, infected]
        if sparse.issparse(v.direct):
            left, right = sparse.csr_array(left), sparse.csr_array(right)
        f = Matrix(0 * v.direct, left, right)
        if (found := self._wake(t, x)) is None:
            return NextGeneration(f, v)
        return KnownGrowth(f, v, found.growth_rate, 1 + found.growth_rate / rates.max())

    def _wake(self, t: float, x: np.ndarray) -> wake.Wake | None:
        """None unless `x` is a disease-free state near which the equations are not linear."""
        if self.r0_kind is not None or x[self.infected].any():
            return None
        rules, rates, layout = self.rules, self.rates(t), self.layout
        present = self.by_place(x) @ layout.degrees > 0
        contacts = rules.contact & (rates > 0)
        if present[rules.source[contacts]].all() or self.rhs(t, x)[x == 0].any():
            return None
        infections = contacts & present[rules.source] & self.is_infected[rules.target]
        filled = leads(generator(rules, rates))[:, rules.target[infections]].any(axis=1)
        if not (filled & ~present)[rules.source[contacts]].any():
            return None
        key = (t, x.tobytes())
        if key not in self._wakes:
            ends = zip(rules.source[infections], rules.target[infections], strict=True)
            seed = np.sum([layout.spontaneous(*pair)[0] @ x for pair in ends], axis=0)
            cases = np.zeros(self.size)
            cases[: layout.nodes] = np.outer(self.is_infected, layout.degrees).ravel()
            equations = partial(self.rhs, t), partial(TermSystem.jacobian, self, t)
            self._wakes[key] = wake.follow(*equations, x, seed, cases, rates)
        return self._wakes[key]

    def jacobian(self, t: float, x: np.ndarray) -> Matrix:
        """Where a ratio is 0/0 and matters, it is taken along the growing mode."""
        found = self._wake(t, x)
        return super().jacobian(t, x if found is None else found.state)

    def eigenvalues(self, t: float, x: np.ndarray) -> np.ndarray:
        if (found := self._wake(t, x)) is None:
            return super().eigenvalues(t, x)
        return self._without_infection(t, found.growth_rate)

    def formulas(self, t: float) -> Formulas:
        return self._formulas(t, "excess_degree", once=True)

    def _tree(self) -> percolation.Tree | None:
        course = self.infection(0.0)
        if course is None or not course.immunises:
            return None
        x, s = self.without_cases(), course.susceptible
        edges = x[self.layout.position[s]]
        open_share = edges[s] / (edges.sum() or 1.0)
        return percolation.Tree(course, self.degrees.values, self.by_place(x)[s], open_share)

    def attack_rate_limit(self) -> np.ndarray | None:
        tree = self._tree()
        return None if tree is None else tree.ever_infected()

    def outbreak_probability(self, t: float) -> float:
        self._require_first_cases()
        if (tree := self._tree()) is None:
            raise percolation.no_tree(self.rules)
        return self._any_survives(tree.survival())


class Pairwise(PairSystem):
    closure = "pairwise"
    assumes = "edges join nodes at random, with no short loops, and follows pairs of neighbours"
    _tested = False


class EdgeBased(PairSystem):
    closure = "edge-based"
    assumes = "edges join nodes at random, with no short loops; on a large such network it is exact"
    _tested = True
