"""All that the direct method needs of a model and that holds no number, worked out once."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import sparse
from sympy import Expr

from kermack.kernels.assembler import Assembler
from kermack.kernels.layout import Kind, Layout, Sum, Term
from kermack.model.codegen import Compiled, evaluate
from kermack.model.functions import TIME
from kermack.model.model import Model
from kermack.system.process import Numbers, parameters_of

_ANY_VALUE = 0.37


class Structure(NamedTuple):
    """What a Layout is made of, without the numbers."""

    model: Model
    strata: int
    terms: tuple[Term, ...]
    sums: tuple[tuple[Expr, Expr], ...]  # each one's symbol and expression
    migrating: tuple[str, ...]
    patterns: tuple[tuple[bytes, bytes], ...]  # the indices and pointers of these two's matrices


class Channel(NamedTuple):
    """The rate is that of `kind` at `stratum`, times the stored entry `link` unless that is -1."""

    kind: int
    stratum: int
    target: int
    link: int


class Plan:
    """Its assembler has a program for each kind's rate, then for each curve, then for each sum.

    A *curve* is the factor of a rate that depends on time, and the rate is without it. The
    constants are the assembler's, each in every stratum, and then the matrices' stored entries.
    """

    def __init__(self, structure: Structure) -> None:
        model, self.strata = structure.model, structure.strata
        matrices = [_ones(*pattern, self.strata) for pattern in structure.patterns]
        sums = {key: Sum(m, part) for (key, part), m in zip(structure.sums, matrices, strict=False)}
        migration = dict(zip(structure.migrating, matrices[len(sums) :], strict=True))
        people = np.ones((len(model.compartments), self.strata), dtype=np.int64)
        values = dict.fromkeys(model.parameters, _ANY_VALUE)
        given = (structure.terms, sums, migration, people.T[:0])
        self.layout = layout = Layout(model, values, people, *given, resumes=True)

        firsts = np.cumsum([0, *[matrix.nnz for matrix in matrices]])
        links = [
            np.array([pairs.row, pairs.col, first + np.arange(pairs.nnz)]).T
            for pairs, first in zip(map(sparse.coo_array, matrices), firsts, strict=False)
        ]
        self.links = dict(zip([*layout.summands, *migration], links, strict=True))
        self.channels = [
            Channel(index, *entry)
            for index, kind in enumerate(layout.kinds)
            for entry in self._entries(kind)
        ]

        variables = [*layout.counts, *layout.sums]
        parts = [_split(kind.rate, variables) for kind in layout.kinds]
        self.curves, self.rates = [part[0] for part in parts], [part[1] for part in parts]
        summands = [part.expression for part in layout.sums.values()]
        self.is_separable = not any(part.has(TIME) for part in [*self.rates, *summands])
        self.timed = [j for j, c in enumerate(self.channels) if self.curves[c.kind] != 1]
        self.assembler = assembler = Assembler([*variables, TIME], layout.values)
        for expression in [*self.rates, *self.curves, *summands]:
            assembler.add(expression)
        node_at = {slot: node for node, slot in assembler.slots.items()}
        constants = [node_at[slot] for slot in assembler.constants]
        self._names = sorted({symbol.name for node in constants for symbol in node.free_symbols})
        self._constants = Compiled(constants, [], [*map(sympy.Symbol, self._names)])
        self.first_link = len(constants) * self.strata

    def _entries(self, kind: Kind) -> Any:
        if kind.among >= 0:
            return self.links[list(self.layout.sums)[kind.among]].tolist()
        if kind.links is not None:
            return self.links[self.layout.model.compartments[kind.steps.argmax()]].tolist()
        return [(stratum, stratum, -1) for stratum in range(self.strata)]

    @functools.cached_property
    def steps(self) -> np.ndarray:
        """Channels by counts by strata."""
        steps = np.zeros((len(self.channels), len(self.layout.counts), self.strata))
        for step, channel in zip(steps, self.channels, strict=True):
            kind = self.layout.kinds[channel.kind]
            step[:, channel.target] += kind.steps
            step[:, channel.stratum] -= kind.steps * (kind.links is not None)
        return steps

    @functools.cached_property
    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The FACTS and the STEPS of `direct_runs`."""
        kinds = [self.layout.kinds[channel.kind] for channel in self.channels]
        curves = {j: column for column, j in enumerate(self.timed)}
        facts = [
            (
                kind.flow,
                kind.infects,
                channel.target,
                curves.get(j, -1),
            )
            for j, (kind, channel) in enumerate(zip(kinds, self.channels, strict=True))
        ]
        return np.array(facts, dtype=np.int64), self.steps[:, : self.layout.compartments].copy()

    def values(self, numbers: Numbers, entries: np.ndarray) -> dict[str, Any]:
        """Each by stratum. Those who leave are counted by link, so their own factor is 1."""
        layout = self.layout
        values: dict[str, Any] = dict.fromkeys(layout.values, np.ones(self.strata))
        values |= parameters_of(layout.model, numbers)
        for symbol, summand in layout.summands.items():
            if symbol not in layout.sums:
                rows, columns, links = self.links[symbol].T
                each = np.broadcast_to(evaluate(summand, values), self.strata)
                terms = np.where(entries[links] > 0, each[columns], 0.0) * entries[links]
                values[symbol.name] = np.bincount(rows, terms, self.strata)
        return values

    def constants(self, values: Numbers, entries: np.ndarray) -> np.ndarray:
        given = [values[name] for name in self._names]
        found = self._constants.many(0.0, np.empty((0, self.strata)), given)
        return np.concatenate([found.ravel(), entries])

    def timed_curves(self, values: Numbers) -> tuple[list[Expr], dict[str, float]]:
        """Those of the timed channels, with a symbol for each stratum where a value differs."""
        curves, single = [], {}
        for channel in (self.channels[j] for j in self.timed):
            curve, renamed = self.curves[channel.kind], {}
            for symbol in curve.free_symbols - {TIME}:
                value = values[symbol.name]
                if value[channel.stratum] != value[0]:
                    renamed[symbol] = sympy.Symbol(f"{symbol.name} {channel.stratum}")
                single[renamed.get(symbol, symbol).name] = float(value[channel.stratum])
            curves.append(curve.xreplace(renamed))
        return curves, single


plan_of = functools.lru_cache(maxsize=64)(Plan)


def _ones(indices: bytes, pointers: bytes, size: int) -> Any:
    columns, starts = (np.frombuffer(part, np.int64).copy() for part in (indices, pointers))
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (size, size))


def _split(rate: Expr, variables: Sequence[Expr]) -> tuple[Expr, Expr]:
    """The factor that depends on time and on no count, and the rest."""
    if not rate.has(TIME):
        return sympy.S.One, rate
    curve, rest = rate.as_independent(*variables, as_Add=False)
    return (curve, rest) if curve.has(TIME) else (sympy.S.One, rate)
