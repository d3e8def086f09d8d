"""Any population's Markov chain under series, interventions and events, stretch by stretch."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import NotApplicable, listing
from kermack.model.outputs import flows_of, is_linear
from kermack.model.parameters import Values, names_in
from kermack.scenario import Scenario
from kermack.simulation.gauges import Gauges
from kermack.simulation.stretches import Stretches
from kermack.system.events import is_set_off_by_people
from kermack.system.process import Batch, Extra, Numbers, Process, Request, Span, reads_clock
from kermack.system.timeline import Piece

IN_STEPS = 0.01  # of the largest of the population's numbers, where they follow a linear series
_MOST_KEPT = 2_000_000  # numbers in the tables that are kept


def process_of(scenario: Scenario) -> Process:
    is_counting = any(scenario._outputs.moves)
    if scenario._timeline or is_counting or is_set_off_by_people(scenario.model):
        return DrivenProcess(scenario)
    return scenario.population._process(scenario._setting)


class DrivenProcess(Process):
    """The population's own process, `base`, runs each stretch with the numbers then in force."""

    def __init__(self, scenario: Scenario) -> None:
        self.timeline = timeline = scenario._timeline or scenario._new_timeline()
        self._is_checked = bool(scenario._timeline)
        model, self.events = timeline.model, timeline.model.events
        if self.events:  # they are carried out between stretches
            model = copy.copy(model)
            model.events = ()
        self._first = timeline.with_gates(timeline.values_at(0.0, frozenset()), {})
        self.base = base = timeline.builder.process(model, self._first)
        states = base._no_states
        super().__init__(base.model, base.totals, base.numbers, states.shape[1], states.dtype.type)
        for name in ("strata", "stratum_kind", "can_leap", "can_anneal"):
            setattr(self, name, getattr(base, name))
        self.can_trace = base.can_trace
        self._kept: dict[Any, Any] = {}
        self._lock = threading.Lock()
        self._is_mixed = scenario.population.kind == "well-mixed"
        self._conditions = {c: self._on_totals(c) for m in timeline.measures for c in m.conditions}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _on_totals(self, condition: Expr) -> Expr:
        """With each rate of a move written out."""
        timeline, states = self.timeline, set(self.model.states)
        rates = {}
        for symbol in timeline.outputs.of_kind(condition, "rate"):
            flows = flows_of(self.model, timeline.outputs.counts[symbol].move)
            rates[symbol] = sympy.Add(*[n * self.model.flows[k].rate for k, n in flows.items()])
            if flows.keys() & timeline.model.rationed or not (
                self._is_mixed or is_linear(rates[symbol], states)
            ):
                raise NotApplicable(
                    f"{symbol} does not follow from the totals here, so it cannot trigger a run",
                    "Use the rate of a move that needs no contact, such as E -> I, or use solve.",
                )
        found = condition.xreplace(rates)
        for name in sorted(names_in(found) & self._first.keys()):
            if np.ndim(self._first[name]) or name in timeline.drifting:
                raise NotApplicable(
                    f"a trigger needs {name}, which differs by stratum or follows a linear series, "
                    "so it cannot be simulated",
                    "Write the condition on compartments or cumulative counts, or use solve.",
                )
        return found

    def prepare(self, request: Request) -> None:
        if request.transmissions:
            raise NotApplicable(
                "transmissions are not traced beside series, interventions or counts of flows",
                "Leave the option out, or write the changes into the rates as functions of t.",
            )
        outputs, timeline = self.timeline.outputs, self.timeline
        self.running = {
            symbol.name: flows_of(self.model, outputs.counts[symbol].move)
            for condition in self._conditions.values()
            for symbol in outputs.of_kind(condition, "cumulative")
        }
        more = sorted(
            {flow for flows in self.running.values() for flow in flows} - {*request.counted}
        )
        self.request = replace(request, counted=(*request.counted, *more))
        self.base.prepare(replace(self.request, until=0.0))
        self._kept = {}
        self.tables_at(
            0.0,
            timeline.scheduled(0.0),
            Span(0.0, min(request.until, timeline.next_knot(0.0)), True),
        )
        self.method, self.notes, self.lanes = self.base.method, self.base.notes, self.base.lanes
        if timeline.numbers_drift:
            self.method += ", with the population's numbers in steps"
            self.notes += (
                f"In the population's own numbers, {listing(sorted(timeline.drifting))} changes in "
                f"steps of at most {IN_STEPS:.0%}, each at the level of its middle.",
            )
        knots = len(timeline.knots(0.0, request.until)) if request.until < math.inf else 20
        self.overhead = 3e-4 * (knots + 300 * len(timeline.triggered))

    def extras(self) -> dict[str, Extra]:
        return self.base.extras()

    def people_by_stratum(self) -> np.ndarray | None:
        return self.base.people_by_stratum()

    def _tables(self, numbers: Numbers, span: Span) -> None:
        """Each stretch has its own."""

    def run(self, batch: Batch, extras: Mapping[str, np.ndarray]) -> None:
        self._run(None, batch, extras)

    def _run(self, tables: None, batch: Batch, extras: Mapping[str, np.ndarray]) -> None:
        Stretches(self, batch, extras).run()

    def start(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.base.start(count, rng)

    def tables_at(
        self, t: float, on: frozenset[int], span: Span, assigned: Any = ()
    ) -> tuple[Piece, Any]:
        """What holds from `t` on, and its tables within the span. Events have `assigned` pairs."""
        with self._lock:
            piece = self.timeline.piece(t, on, in_steps=IN_STEPS)
        span = Span(span.start, min(span.until, piece.end), True)
        if piece.slopes:  # a polynomial holds only within its piece
            span = span._replace(start=max(span.start, piece.start))
        span = span if reads_clock(self.model) else Span(0.0, math.inf, True)
        piece = piece._replace(values=Values(piece.values | dict(assigned)))
        return piece, self.kept((piece.end, on, span, assigned), piece, span)

    def kept(self, key: Any, piece: Piece, span: Span, *, is_exact: bool = False) -> Any:
        with self._lock:
            if key not in self._kept:
                if len(self._kept) * (len(self.p) + 200) > _MOST_KEPT:
                    self._kept.clear()
                if self._is_checked:
                    self.timeline.system(piece)  # it refuses values that are out of range
                base = self.base
                other = self.timeline.builder.process(self.model, piece.values)
                numbers = dict(base._unpacked(other.p))
                for name, value in piece.slopes.items():
                    numbers[name] = np.broadcast_to(value, np.shape(numbers[name])) + 0.0
                if is_exact and base.request.leap:
                    base = copy.copy(base)
                    base.request = replace(base.request, leap=0.0)
                self._kept[key] = base._tables(numbers, span)
            return self._kept[key]

    def gauges(self, conditions: tuple[Expr, ...]) -> Gauges:
        if conditions not in self._kept:
            flows = range(len(self.model.flows))
            steps = dict(
                zip(self.model.compartments, self.model.kinetics.stoichiometry, strict=True)
            )
            steps |= {
                n: np.array([own.get(k, 0.0) for k in flows]) for n, own in self.running.items()
            }
            found = Gauges([*map(self.condition, conditions)], steps)
            return self._kept.setdefault(conditions, found)
        return self._kept[conditions]

    def condition(self, written: Expr) -> Expr:
        return self._conditions.get(written, written)
