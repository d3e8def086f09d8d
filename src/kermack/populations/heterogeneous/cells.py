"""The tables by which the individual-based kernel tells people apart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kermack.errors import NotApplicable
from kermack.kernels.cells import AT_RANDOM, FROM_ACTOR, FROM_PARTNER, NOT_NEEDED, Cells
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.populations.heterogeneous.laws import Nodes
from kermack.populations.heterogeneous.people import INHERITED, TIED, Kinds
from kermack.populations.heterogeneous.terms import RateTerm, RateTerms

Gauge = tuple[str, bytes]  # a compartment, and the weight of each of its cells


class CellLayout:
    def __init__(
        self, terms: RateTerms, mode: str, kinds: Kinds, lines: Nodes, values: Values
    ) -> None:
        self._terms, self._kinds, self._lines, self._values = terms, kinds, lines, values
        self._inherited, self._carriers = mode == INHERITED, terms.carriers(mode == TIED)
        self._names, infected = terms.model.compartments, set(terms.model.roles.infected)
        with_lines = infected if self._inherited else infected & terms.people
        self._shape = {
            name: (
                len(kinds) if name in self._carriers else 1,
                len(lines) if name in with_lines else 1,
            )
            for name in self._names
        }
        self._shift = {name: (shape[1] - 1).bit_length() for name, shape in self._shape.items()}
        self.first_cell = _starts([self._shape[n][0] << self._shift[n] for n in self._names])
        terms.require_actors(frozenset(n for n in self._names if self._shape[n] != (1, 1)))

    @staticmethod
    def changes(model: Model, term: RateTerm) -> list[tuple[str, int]]:
        return [(name, int(step)) for name, step in model.flows[term.flow].changes]

    def cells(self, terms: Sequence[RateTerm]) -> tuple[Cells, list[int], list[int]]:
        """The tables, and where each term finds its sum of actors and of partners."""
        origins = [self._origins(term) for term in terms]
        actors = [self._actor_gauge(term) for term in terms]
        partners = [self._gauge(term.partner, self._kinds.infectivity, True) for term in terms]
        picked = [
            [
                g if any(who in pair for pair in o) else None
                for g, o in zip(gauges, origins, strict=True)
            ]
            for who, gauges in ((FROM_ACTOR, actors), (FROM_PARTNER, partners))
        ]
        gauges = list(dict.fromkeys(filter(None, [*actors, *partners])))
        gauges.sort(key=lambda gauge: self._names.index(gauge[0]))
        weights = [np.frombuffer(gauge[1]) for gauge in gauges]
        # A single cell is a tree too: its sum is then a product, which does not drift.
        leaves = [
            1 << (len(w) - 1).bit_length() if g in picked[0] + picked[1] or len(w) == 1 else 0
            for g, w in zip(gauges, weights, strict=True)
        ]
        roots = _starts([max(2 * count, 2) for count in leaves]) + 1
        index = {gauge: position for position, gauge in enumerate(gauges)}

        def numbers(items: Sequence[int]) -> np.ndarray:
            return np.array(items, dtype=np.int64)

        cells = Cells(
            kinds=numbers([self._shape[name][0] for name in self._names]),
            lines=numbers([self._shape[name][1] for name in self._names]),
            shift=numbers([self._shift[name] for name in self._names]),
            first_cell=self.first_cell,
            first_gauge=_starts([sum(g[0] == name for g in gauges) for name in self._names]),
            root=roots[:-1],
            leaves=numbers(leaves),
            first_weight=_starts([len(each) for each in weights]),
            weights=np.concatenate([np.empty(0), *weights]),
            sums=int(roots[-1]) + 1,
            actor_gauge=numbers([index[g] if g else -1 for g in picked[0]]),
            partner_gauge=numbers([index[g] if g else -1 for g in picked[1]]),
            actor_shift=numbers([self._shift.get(term.actor or "", 0) for term in terms]),
            partner_shift=numbers([self._shift.get(term.partner or "", 0) for term in terms]),
            kind_from=numbers([kind for pairs in origins for kind, _ in pairs]),
            line_from=numbers([line for pairs in origins for _, line in pairs]),
        )
        found = [[int(roots[index[g] if g else -1]) for g in side] for side in (actors, partners)]
        return cells, found[0], found[1]

    def _actor_gauge(self, term: RateTerm) -> Gauge | None:
        factors = self._terms.factors(term, self._kinds, self._values)
        return self._gauge(term.actor, factors, term.sheds)

    def _gauge(self, name: str | None, by_kind: np.ndarray, infects: bool) -> Gauge | None:
        if name is None:
            return None
        kinds, lines = self._shape[name]
        weights = np.zeros((kinds, 1 << self._shift[name]))
        weights[:, :lines] = self._lines.values if infects and name in self._terms.people else 1.0
        return name, (weights * by_kind[:, None] if name in self._carriers else weights).tobytes()

    def _origins(self, term: RateTerm) -> list[tuple[int, int]]:
        """For each change, where the person concerned gets their kind and their line."""
        model, origins = self._terms.model, []
        actor = self._shape.get(term.actor or "", (1, 1))
        for name, step in self.changes(model, term):
            kinds, lines = self._shape[name]
            if (kinds, lines) != (1, 1) and step != (-1 if name == term.source else 1):
                flow = model.flows[term.flow]
                raise NotApplicable(
                    f"a heterogeneous population cannot simulate the flow {flow.arrow}: it does "
                    "not move one person at a time",
                    "Split it into flows that do, or use solve.",
                    flow.place,
                )
            moves = term.source is not None and name in (term.source, term.target)
            kind = FROM_ACTOR if moves and actor[0] > 1 else AT_RANDOM
            line = AT_RANDOM
            if actor[1] > 1 and (moves or self._inherited):
                line = FROM_ACTOR
            elif self._inherited and term.partner:
                line = FROM_PARTNER
            origins.append((kind if kinds > 1 else NOT_NEEDED, line if lines > 1 else NOT_NEEDED))
        return origins


def _starts(lengths: Sequence[int]) -> np.ndarray:
    return np.cumsum([0, *lengths]).astype(np.uint32)  # unsigned, so that indexing is quick
