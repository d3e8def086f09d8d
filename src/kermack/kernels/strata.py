"""The Process of a model whose people are counted by compartment, in one stratum or many."""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from kermack.engine.machine import compiled
from kermack.engine.program import address
from kermack.errors import InputError, NotApplicable
from kermack.kernels import direct
from kermack.kernels.direct_plan import Structure
from kermack.kernels.layout import Layout, Sum, Term
from kermack.kernels.scatter import scatter
from kermack.model.codegen import evaluate
from kermack.model.functions import Less
from kermack.model.model import Model
from kermack.system.faults import FINISHED
from kermack.system.process import Batch, Chain, Numbers, Process, Span, first_cases, parameters_of

__all__ = ["StratifiedProcess", "Sum", "Term"]


class StratifiedProcess(Process):
    """`initial` is compartments by strata, and `migration` holds per-capita rates, row to column.

    Without `terms`, each flow has its own rate in each stratum. Each of `scattered` is a
    compartment, how many more join it before each run, the weights by which each one's stratum is
    drawn, and the compartment that they leave there, or -1.

    A state is compartments by strata, flattened. `p` has each parameter in each stratum, and then
    the stored entries of the sums' and the migration's matrices: store the zeros that may change.
    """

    can_leap = True

    def __init__(
        self,
        model: Model,
        values: Mapping[str, Any],
        initial: np.ndarray,
        *,
        strata: Sequence[str] | None = None,
        stratum_kind: str = "place",
        terms: Sequence[Term] | None = None,
        sums: Mapping[Any, Sum] | None = None,
        migration: Mapping[str, Any] | None = None,
        scattered: Sequence[tuple[int, int, np.ndarray, int]] = (),
    ) -> None:
        self.model, self._initial, self._scattered = model, initial, scattered
        self._shifts = np.zeros((len(scattered), len(initial)), dtype=np.int64)
        self._expected = initial.astype(float)
        for shift, (joined, count, weights, source) in zip(self._shifts, scattered, strict=True):
            shift[source] = -(source >= 0)
            shift[joined] = 1
            self._expected += count * np.outer(shift, weights / weights.sum())
        drawn = sum(order[1] * shift for order, shift in zip(scattered, self._shifts, strict=True))
        _check_room(model, initial, scattered)
        self.strata, self.stratum_kind = None if strata is None else tuple(strata), stratum_kind
        self._terms = terms or [Term(index, flow.rate) for index, flow in enumerate(model.flows)]
        self._sums, self._migration = dict(sums or {}), migration or {}
        for flow, gate in getattr(model, "rationed", {}).items():
            self._ration(flow, gate, np.broadcast_to(values[gate], initial.shape[1]))
        matrices = {f"sum {k}": part.matrix for k, part in enumerate(self._sums.values())}
        matrices |= {f"migration of {name}": matrix for name, matrix in self._migration.items()}
        self._matrices = {key: sparse.csr_array(m, dtype=float) for key, m in matrices.items()}
        numbers = {
            name: np.broadcast_to(value, initial.shape[1])
            for name, value in parameters_of(model, values).items()
        }
        numbers |= {key: matrix.data for key, matrix in self._matrices.items()}
        super().__init__(model, initial.sum(axis=1) + drawn, numbers, initial.size)

    def _ration(self, index: int, gate: str, is_open: np.ndarray) -> None:
        """One rate for all strata, while anybody is left. Each of them is as likely to be moved."""
        flow, count = self.model.flows[index], len(is_open)
        source = sympy.Symbol(flow.source)
        if count == 1:
            term = Term(index, flow.rate.xreplace({source: Less(sympy.S.Zero, source)}))
        else:
            row = (np.array(is_open), np.arange(count), np.r_[0, np.full(count, count)])
            self._sums[waiting := sympy.Symbol(f"waiting {index}")] = Sum(
                sparse.csr_array(row, (count, count)), source
            )
            parts = {source: Less(sympy.S.Zero, waiting), sympy.Symbol(gate): sympy.S.One}
            term = Term(index, flow.rate.xreplace(parts), among=waiting)
        self._terms = [*(other for other in self._terms if other.flow != index), term]

    def _layout(self, numbers: Numbers, resumes: bool) -> Layout:
        values = {
            name: value if np.ptp(value) else float(value[0])
            for name, value in parameters_of(self.model, numbers).items()
        }
        filled = (
            sparse.csr_array((numbers[key], matrix.indices, matrix.indptr), matrix.shape)
            for key, matrix in self._matrices.items()
        )
        sums = {key: replace(part, matrix=next(filled)) for key, part in self._sums.items()}
        rules = (self._terms, sums, dict(zip(self._migration, filled, strict=True)))
        return Layout(self.model, values, self._initial, *rules, self._shifts, resumes)

    @functools.cached_property
    def _structure(self) -> Structure:
        return Structure(
            self.model,
            self._initial.shape[1],
            tuple(self._terms),
            tuple((key, part.expression) for key, part in self._sums.items()),
            tuple(self._migration),
            tuple(
                (
                    m.indices.astype(np.int64).tobytes(),
                    m.indptr.astype(np.int64).tobytes(),
                )
                for m in self._matrices.values()
            ),
        )

    def _tables(self, numbers: Numbers, span: Span) -> tuple[Layout | None, Any]:
        entries = [numbers[key] for key in self._matrices]
        if any((part < 0).any() for part in entries):
            raise InputError("a rate of contact or migration is negative", "Give 0 or more.")
        if not self.request.leap and direct.fits(self._structure):
            kernel = direct.Direct(self._structure, numbers, entries, span)
            self.method, self.lanes = "exact (direct method)", kernel.lanes
            return None, kernel
        layout = self._layout(numbers, span.resumes)
        if self.request.leap:
            from kermack.kernels.leaping import leaping

            self.method, self.lanes = f"tau-leaping, tolerance {self.request.leap:g}", 1
            return layout, leaping(layout, span, self.request.leap)
        from kermack.kernels.rejection import Rejection

        self.method, self.lanes = "exact (rejection method)", 1
        return layout, Rejection(layout, span)

    def _hears_interrupts(self, tables: Any) -> bool:
        return isinstance(tables[1], direct.Direct)

    def people_by_stratum(self) -> np.ndarray:
        return self._expected

    def _drawn(self, seed: Any, first: int, count: int) -> np.ndarray:
        """Runs by compartments by strata at the start; one run if all are alike."""
        if not (self._scattered and count):
            return self._initial[None]
        people = np.repeat(self._initial[None], count, axis=0).astype(np.int64, order="C")
        orders = [order[k] for order in self._scattered for k in (0, 1, 3)]
        shares = np.cumsum([order[2] for order in self._scattered], axis=1, dtype=float)
        sizes = (np.uint64(seed).astype(np.int64), first, *people.shape, len(shares))
        job = np.array([*sizes, *orders], dtype=np.int64)
        compiled(scatter)(address(job), address(people), address(shares))
        return people

    def _run(self, tables: Any, batch: Batch, extras: Mapping[str, np.ndarray]) -> None:
        layout, kernel = tables
        states = batch.states.reshape(-1, *self._initial.shape)
        people = (
            states if batch.resumes else self._drawn(batch.seed, batch.first, len(batch.status))
        )
        if not batch.resumes and "place_infections" in extras:
            extras["place_infections"][:] = first_cases(self.model) @ people
        if len(states) and not batch.resumes:  # only the start is wanted
            states[:], batch.final[:], batch.status[:] = people, self.totals, FINISHED
            return
        own = {**extras, "place_final": states} if batch.resumes else extras
        kernel.run(batch, own, people if layout is None else layout.starts(people))
        if "place_final" in extras:
            extras["place_final"][:] = own["place_final"]

    def chain(self) -> Chain:
        if self.model.depends_on_time:
            raise NotApplicable("the rates change in time")
        layout = self._layout(self.numbers, False)
        compartments, strata = self._initial.shape
        entries = np.arange(strata) * len(layout.counts) + np.arange(compartments)[:, None]
        initial = self._initial.copy()
        for shift, (_, count, weights, _) in zip(self._shifts, self._scattered, strict=True):
            for stratum in np.resize(np.argsort(-weights)[: np.count_nonzero(weights)], count):
                initial[:, stratum] += shift

        return Chain(
            self.model,
            initial=initial.ravel(),
            is_start_fixed=not self._scattered,
            steps=layout.channels.steps[:, entries.ravel()],
            rates=functools.partial(_channel_rates, layout),
            people=sparse.eye_array(initial.size, format="csr"),
            flows=np.array([kind.flow for kind in layout.kinds])[layout.channels.kind],
            from_system=lambda system, x: system.by_stratum(x).ravel(),
        )

    def restarted(self, entries: np.ndarray) -> StratifiedProcess:
        new = copy.copy(self)
        new._initial = entries.reshape(self._initial.shape)
        new._expected = new._initial.astype(float)
        new.totals, new.notes = new._initial.sum(axis=1), ()
        new._scattered, new._shifts = (), self._shifts[:0]
        return new


def _check_room(model: Model, initial: np.ndarray, scattered: Sequence[Any]) -> None:
    for _, count, weights, source in scattered:
        # Others who are taken from the same compartment may have been there first.
        rivals = sum(order[1] for order in scattered if order[3] == source) - count
        if source >= 0 and initial[source, weights > 0].sum() < count + rivals:
            raise InputError(
                f"{model.compartments[source]} has too few people to draw the first cases from",
                "Give the initial values by place.",
            )


def _channel_rates(layout: Layout, states: np.ndarray) -> np.ndarray:
    shape = (layout.strata, states.shape[1])
    counts = (layout.members @ states.reshape(layout.compartments, -1)).reshape(-1, *shape)
    known = {name: np.reshape(value, (-1, 1)) for name, value in layout.values.items()}
    known |= {symbol.name: rows for symbol, rows in zip(layout.counts, counts * 1.0, strict=True)}
    for symbol, part in layout.sums.items():
        known[symbol.name] = part.matrix @ np.nan_to_num(evaluate(part.expression, known))

    channels = layout.channels
    rates = np.empty((len(channels.kind), shape[1]))
    for index, kind in enumerate(layout.kinds):
        of_kind = channels.kind == index
        stratum, target = channels.stratum[of_kind], channels.target[of_kind]
        rate = np.broadcast_to(evaluate(kind.rate, known), shape)[stratum]
        if kind.among >= 0:
            symbol, part = list(layout.sums.items())[kind.among]
            with np.errstate(all="ignore"):
                rate = rate * known[part.expression.name][target] / known[symbol.name][stratum]
        # As in the kernels, 0/0 is 0 where the flow has nobody to draw on.
        drawn = counts[kind.steps < 0][:, target] if (kind.steps < 0).any() else counts[:, target]
        rate = np.where(np.isnan(rate) & (drawn == 0).any(axis=0), 0.0, rate)
        rates[of_kind] = rate * channels.weight[of_kind, None]
    return rates
