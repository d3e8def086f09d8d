"""What a population supplies: the ways in which its state changes, and the flux along each.

A flux is built from *fields*, which are vectors: parts of the state, free numbers, sums over
other fields, and expressions of them, entry by entry. Nothing here holds a parameter's value, so
channels are built and compiled once, and serve every `p`.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from scipy import sparse
from sympy import Expr

from kermack.engine.evaluator import CLOCK, FRESH, HELD
from kermack.model.driven import FEWEST, DrivenModel, drift
from kermack.model.functions import TIME, Equal, Step, maximum, nodes
from kermack.model.model import Model
from kermack.model.terms import needed_groups


@dataclass(frozen=True)
class Field:
    start: int
    size: int
    is_steady: bool = False  # it depends on neither the state nor the time
    is_infected: bool = False  # it is in proportion to the infected

    def part(self, first: int, size: int = 1) -> Field:
        return replace(self, start=self.start + first, size=size)

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.start, self.start + self.size)


@dataclass(frozen=True, eq=False)
class Sum:
    """`matrix` has a column for each position. With `weights`, these stand for its entries."""

    out: Field
    matrix: Any
    weights: Field | None
    is_shared: bool


@dataclass(frozen=True, eq=False)
class Map:
    """`out` holds each expression's `size` entries in turn, and then each switch's level."""

    out: Field
    size: int
    expressions: Sequence[Expr]
    operands: Mapping[Expr, Field]
    modes: Mapping[Expr, Field]  # by switch: its value while the solver holds it
    empty: Sequence[Expr | None]
    deserted: Sequence[Expr | None]
    is_shared: bool


def stable_order(keys: np.ndarray) -> np.ndarray:
    """As a stable `argsort` of indices, but by counting, which takes a fifth of the time."""
    count = len(keys)
    rows = (np.ones(count, dtype=bool), keys, np.arange(count + 1))
    return sparse.csr_array(rows, (count, keys.max(initial=0) + 1)).tocsc().indices


class Channels:
    """A state of `size` entries, of which those at `infected` are 0 without infection.

    `axes` names the strata, which are all combinations of its labels, the last axis running
    fastest. `people` turns a state into compartments by strata, flattened; without it the state
    is just that. The model's parameters are bound by name, with an entry for each of `shapes`.
    """

    def __init__(
        self,
        model: Model,
        axes: Mapping[str, Sequence[str]] | None = None,
        *,
        shapes: Sequence[int] | None = None,
        people: Any = None,
        infected: np.ndarray | None = None,
        tallies: np.ndarray | None = None,
    ) -> None:
        self.model, self.axes, self.people = model, dict(axes or {}), people
        self.strata = int(np.prod([len(labels) for labels in self.axes.values()]))
        self.size = len(model.compartments) * self.strata if people is None else people.shape[1]
        self.infected = (
            self.states_of(model.roles.infected) if infected is None else infected.astype(np.int64)
        )
        self.tallies = self.states_of(model.roles.tallies) if tallies is None else tallies
        self.stages: list[Sum | Map] = []
        self.clock, self.held = Field(self.size + CLOCK, 1), Field(self.size + HELD, 1, True)
        self.width = self.size + FRESH + 1
        self.numbers: list[Field] = []
        self._slopes: list[list[Field]] = []  # by power, for each of the population's numbers
        sizes = shapes or [1] * len(model.parameters)
        self.parameters = {
            sympy.Symbol(name): self.number(size)
            for name, size in zip(model.parameters, sizes, strict=True)
        }
        self._is_infected = np.zeros(self.size, dtype=bool)
        self._is_infected[self.infected] = True
        self._added: list[tuple[np.ndarray, ...]] = []
        self._changes: list[tuple[np.ndarray, ...]] = []
        self.count = 0
        if isinstance(model, DrivenModel):
            self._slopes = [[] for _ in range(model.drift_degree)]
            for flow, gate in model.rationed.items():
                self._ration(sympy.Symbol(gate), sympy.Symbol(model.flows[flow].source))

    def _ration(self, gate: Expr, source: Expr) -> None:
        """Divide the gate by all who stand at it, so that so many people are shared among them."""
        (waiting,) = self.apply([gate * source], {source: self.compartments[source]})
        fields = {
            (total := sympy.Dummy()): self.sum(np.ones((1, waiting.size)), waiting, shared=True)
        }
        share = gate / maximum(total, sympy.Symbol(FEWEST))
        (self.parameters[gate],) = self.apply([share], fields, switches=False)

    def states_of(self, compartments: Sequence[str]) -> np.ndarray:
        """The states that hold people of these compartments, and of no other."""
        chosen = np.repeat([name in compartments for name in self.model.compartments], self.strata)
        if self.people is None:
            return np.flatnonzero(chosen)
        inside, outside = (abs(self.people).T @ (1.0 * mask) for mask in (chosen, ~chosen))
        return np.flatnonzero((inside > 0) & (outside == 0))

    def state(self, start: int = 0, size: int | None = None) -> Field:
        size = self.size - start if size is None else size
        return Field(start, size, is_infected=bool(self._is_infected[start : start + size].all()))

    @cached_property
    def compartments(self) -> dict[Expr, Field]:
        """The people in each compartment, by stratum."""
        rows = zip(self.model.states, itertools.count(0, self.strata), strict=False)
        if self.people is None:
            return {symbol: self.state(first, self.strata) for symbol, first in rows}
        people = sparse.csr_array(self.people)
        return {symbol: self.sum(people[first : first + self.strata]) for symbol, first in rows}

    def number(self, size: int = 1) -> Field:
        """Further entries of `p`, which `pack` takes in this order."""
        self.numbers.append(self._new(size, is_steady=True))
        if not (self._slopes and size):
            return self.numbers[-1]
        for fields in self._slopes:
            fields.append(self._new(size, is_steady=True))
        terms = {sympy.Dummy(): each[-1] for each in (self.numbers, *self._slopes)}
        value, *slopes = terms
        return self.apply([drift(value, slopes)], terms)[0]

    def pack(self, values: Mapping[str, Any], numbers: Sequence[Any] = ()) -> np.ndarray:
        """The vector `p`. If the population's numbers drift, their slopes follow, as zeros."""
        parts = [*map(values.__getitem__, self.model.parameters), *numbers]
        if len(self.slots) == len(parts) and all(isinstance(part, float) for part in parts):
            return np.array(parts, dtype=float)
        p, first = np.zeros(len(self.slots)), 0
        for field, part in zip(self.numbers, parts, strict=True):
            p[first : first + field.size] = np.ravel(part)
            first += field.size
        return p

    def sum(
        self,
        matrix: Any,
        of: Field | Sequence[Field] | None = None,
        *,
        weights: Field | None = None,
        shared: bool = False,
    ) -> Field:
        """`matrix @ of`, by default of the state. Several fields are laid end to end.

        `weights` has a number for each stored entry of a COO matrix, to use in its place. A field
        that many others depend on, such as a force of infection, is `shared`: the Jacobian then
        keeps it as a factor, and stays sparse.
        """
        entries = sparse.coo_array(matrix)
        data, columns = entries.data, entries.col
        if np.any(entries.row[1:] < entries.row[:-1]):
            order = stable_order(entries.row)
            data, columns = data[order], columns[order]
            weights = weights and self.gather(weights, order)
        starts = np.r_[0, np.bincount(entries.row, minlength=entries.shape[0]).cumsum()]
        data = data.astype(float) if weights is None else np.broadcast_to(1.0, len(data))
        return self._sum(data, columns, starts, of, weights, shared)

    def gather(self, of: Field | Sequence[Field] | None, indices: np.ndarray) -> Field:
        """The entries at `indices`."""
        return self._sum(np.ones(len(indices)), indices, np.arange(len(indices) + 1), of)

    def _sum(
        self,
        data: np.ndarray,
        columns: np.ndarray,
        starts: np.ndarray,
        of: Field | Sequence[Field] | None,
        weights: Field | None = None,
        shared: bool = False,
    ) -> Field:
        fields = [self.state()] if of is None else [of] if isinstance(of, Field) else of
        columns = np.concatenate([field.positions for field in fields])[columns]
        is_infected = of is None and self._is_infected[columns].all()
        out = self._new(
            len(starts) - 1,
            all(field.is_steady for field in [*fields, *filter(None, [weights])]),
            bool(is_infected) or all(field.is_infected for field in fields),
        )
        matrix = sparse.csr_array((data, columns, starts), (out.size, out.start))
        self.stages.append(Sum(out, matrix, weights, shared))
        return out

    def apply(
        self,
        expressions: Sequence[Expr],
        fields: Mapping[Expr, Field] | None = None,
        *,
        empty: Sequence[Expr | None] = (),
        deserted: Sequence[Expr | None] = (),
        shared: bool = False,
        switches: bool = True,
    ) -> list[Field]:
        """Expressions of `fields`, parameters and time. A field of one entry serves all entries.

        Where its entry of `empty` is 0, an expression that is not finite counts as 0; where that
        of `deserted` is, so do its derivatives. Without `switches`, conditions only guard against
        rounding, and the solver does not stop at them.
        """
        expressions = [sympy.S(expression) for expression in expressions]
        known = {TIME: self.clock, **self.parameters, **(fields or {})}
        parts = nodes(*expressions, *[guard for guard in (*empty, *deserted) if guard is not None])
        operands = {part: known[part] for part in parts if part.is_Symbol}
        size = max(
            (field.size for field in (*operands.values(), *(fields or {}).values())), default=1
        )
        assert all(field.size in (1, size) for field in operands.values())
        varying = frozenset(s for s, field in operands.items() if not field.is_steady) - {TIME}
        modes = {
            part: self._new(size, is_steady=True)
            for part in (parts if switches else ())
            if isinstance(part, Step)
            and not isinstance(part, Equal)
            and part.free_symbols & varying
        }
        is_steady = all(field.is_steady for field in operands.values())
        out = self._new((len(expressions) + len(modes)) * size, is_steady)
        self.stages.append(Map(out, size, expressions, operands, modes, empty, deserted, shared))
        infected = {symbol.name for symbol, field in operands.items() if field.is_infected}
        return [
            replace(
                out.part(k * size, size),
                is_infected=bool(infected)
                and any(group <= infected for group in needed_groups(expression, varying)),
            )
            for k, expression in enumerate(expressions)
        ]

    def add(
        self,
        flux: Field,
        changes: Any = None,
        *,
        flow: Any = -1,
        strata: Any = None,
        people: Any = 1.0,
    ) -> None:
        """A channel for each entry of `flux`; `changes` is states by these channels.

        Each belongs to one of the model's flows, or to none (-1), and makes that flow happen to
        `people` in one of the `strata`. By default entry k is that flow itself, in stratum k.
        """
        each = np.arange(flux.size)
        if changes is None:
            for name, step in self.model.flows[flow].changes:
                first = self.model.compartments.index(name) * self.strata
                self._changes.append((np.full(flux.size, step), first + each, self.count + each))
        else:
            entries = sparse.coo_array(changes)
            self._changes.append((entries.data, entries.row, self.count + entries.col))
        strata = each % self.strata if strata is None else strata
        self._added.append(np.broadcast_arrays(flux.positions, flow, strata, people))
        self.count += flux.size

    def _new(self, size: int, is_steady: bool, is_infected: bool = False) -> Field:
        self.width += size
        return Field(self.width - size, size, is_steady, is_infected)

    # What follows is for finished channels.

    @cached_property
    def slots(self) -> np.ndarray:
        """The position of each entry of `p`."""
        fields = itertools.chain(self.numbers, *self._slopes)
        return np.concatenate([np.empty(0, dtype=int), *[field.positions for field in fields]])

    @cached_property
    def entries_of(self) -> dict[str, slice]:
        """Each parameter's part of `p`."""
        ends = itertools.accumulate([field.size for field in self.numbers], initial=0)
        parts = itertools.starmap(slice, itertools.pairwise(ends))
        return dict(zip(self.model.parameters, parts, strict=False))

    @cached_property
    def entries(self) -> int:
        """In all fields and sums. A program's memory is in proportion to it."""
        return self.width + sum(s.matrix.nnz for s in self.stages if isinstance(s, Sum))

    def _column(self, k: int) -> np.ndarray:
        return np.concatenate([np.empty(0, dtype=int), *[added[k] for added in self._added]])

    @cached_property
    def fluxes(self) -> np.ndarray:
        """The position of each channel's flux."""
        return self._column(0)

    @cached_property
    def flows(self) -> np.ndarray:
        return self._column(1)

    @cached_property
    def changes(self) -> Any:
        """States by channels."""
        if not self._changes:
            return sparse.csr_array((self.size, 0))
        steps, rows, columns = map(np.concatenate, zip(*self._changes, strict=True))
        return sparse.csr_array((steps.astype(float), (rows, columns)), (self.size, self.count))

    def counted(self, weights: Mapping[int, float]) -> Any:
        """Strata by channels: how often some flows happen, each with its weight."""
        by_flow = np.array([*(weights.get(k, 0.0) for k in range(len(self.model.flows))), 0.0])
        each = by_flow[self.flows] * self._column(3)
        used = np.flatnonzero(each)
        entries = (each[used], (self._column(2)[used], used))
        return sparse.csr_array(entries, (self.strata, self.count))

    def gains(self, flows: Collection[int]) -> Any:
        """Infected states by channels: what these flows add."""
        gains = self.changes[self.infected]
        gains.data = np.maximum(gains.data, 0) * np.isin(self.flows, list(flows))[gains.indices]
        return gains

    @cached_property
    def labels(self) -> tuple[str, ...] | None:
        """The strata's names."""
        if not self.axes:
            return None
        return tuple(" / ".join(names) for names in itertools.product(*self.axes.values()))
