"""A batch of runs on its way through a timeline.

All runs meet at each knot. In between, those that a trigger or an event has stopped go on by
themselves, grouped by what is in force. Each stop is a stopping time, so the runs stay exact.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy

from kermack.errors import InputError
from kermack.model.codegen import evaluate
from kermack.model.functions import Less
from kermack.system.events import Queue
from kermack.system.faults import FINISHED, UNFINISHED
from kermack.system.process import Batch, Span, blank_batch, infected_mask
from kermack.system.steering import ALL_BUT_NONE
from kermack.system.switchboard import Switchboard
from kermack.system.timeline import Piece

_STREAMS = 2**40  # of each stretch; there are fewer runs
_HASTE = 2.0**59  # the rate of a move at an instant, beside which nothing else happens


class Stretches:
    """`process` is the DrivenProcess. The batch gathers what all stretches give."""

    def __init__(self, process: Any, batch: Batch, extras: Mapping[str, np.ndarray]) -> None:
        self.process, self.batch, self.extras = process, batch, extras
        self.timeline, self.model, count = process.timeline, process.model, len(batch.status)
        self.t, self.streams = batch.now.copy(), batch.streams.copy()
        self.board = Switchboard(self.timeline, count)
        self.is_going = np.ones(count, dtype=bool)
        self.counted = np.zeros((count, batch.counts.shape[2]))  # so far
        self._infected = infected_mask(self.model)
        width, kind = process._no_states.shape[1], process._no_states.dtype
        self.states = np.zeros((count, width), dtype=kind)
        self.queues: list[tuple[Queue, Any]] = []

    def run(self) -> None:
        batch, timeline = self.batch, self.timeline
        self._open()
        clock = batch.start
        while self.is_going.any() and not batch.stop[0]:
            for k, table in enumerate(timeline.timetables):
                for _ in range(table.moves_at(clock)):
                    self._move(k, np.flatnonzero(self.is_going), clock)
            knot = min(timeline.next_knot(clock), batch.until)
            rows = np.flatnonzero(self.is_going)
            while len(rows) and not batch.stop[0]:
                self._settle(rows, clock)
                for group in self._groups(rows[self.is_going[rows]]):
                    self._follow(group, clock, knot)
                if batch.until == math.inf:
                    self._close(
                        rows[self.is_going[rows] & (batch.final[rows] @ self._infected == 0)]
                    )
                rows = rows[self.is_going[rows] & (self.t[rows] < knot)]
            is_due = any(table.moves_at(knot) for table in timeline.timetables if knot < math.inf)
            if knot == batch.until and not (clock < knot and (is_due or self.queues)):
                self._close(np.flatnonzero(self.is_going & (batch.stop[0] == 0)))
            clock = knot

    def _close(self, rows: np.ndarray) -> None:
        self.batch.status[rows], self.batch.end[rows], self.is_going[rows] = (
            FINISHED,
            self.t[rows],
            False,
        )

    def _open(self) -> None:
        """Draw the initial states."""
        base, batch = self.process.base, self.batch
        runs = range(batch.first, batch.first + len(self.t))
        own = blank_batch(base, batch.seed, runs, np.empty(0), Span(0.0, 0.0, False), base.request)
        extras = {name: rows for name, rows in self.extras.items() if name != "place_paths"}
        base._run(base._prepared, own._replace(states=self.states), extras)
        batch.final[:] = own.final
        batch.peak[:] = own.final @ self._infected
        batch.duration[:] = np.where(batch.peak > 0, np.nan, 0.0)
        for run in runs if self.process.events else ():
            random = np.random.default_rng([int(batch.seed), run])
            holder = SimpleNamespace(compartments=self.model.compartments, totals=np.asarray)
            holder.notes, holder.assigned, holder.random = (), {}, random
            self.queues.append((Queue(self.process.events, _assign, random), holder))

    def _known(self, rows: np.ndarray, values: Mapping[str, Any]) -> dict[str, Any]:
        totals = dict(zip(self.model.compartments, self.batch.final[rows].T * 1.0, strict=True))
        running = {
            name: sum(n * self.counted[rows, self.batch.counter_of[k]] for k, n in flows.items())
            for name, flows in self.process.running.items()
        }
        return {**values, **totals, **running}

    def _groups(self, rows: np.ndarray) -> list[np.ndarray]:
        """Those with the same in force, and the same to watch."""
        if self.queues:
            codes: dict[Any, int] = {}
            own = [tuple(self.queues[row][1].assigned.items()) for row in rows]
            keys = np.array([codes.setdefault(key, len(codes)) for key in own], dtype=np.int64)
        else:
            keys = np.zeros(len(rows), dtype=np.int64)
        for column in np.c_[self.board.on[rows], self.board.is_spent[rows]].T:
            keys = 2 * keys + column
            keys = np.unique(keys, return_inverse=True)[1] if keys.max(initial=0) > 2**40 else keys
        order = np.argsort(keys, kind="stable")
        return np.split(rows[order], np.flatnonzero(np.diff(keys[order])) + 1) if len(rows) else []

    def _settle(self, rows: np.ndarray, clock: float) -> None:
        """Carry out what the state of each run calls for."""
        timeline = self.timeline
        for row in rows.tolist() if self.queues else ():
            self._fire(row)
        unsettled = rows if timeline.triggered else rows[:0]
        for _ in range(100):
            changed = [rows[:0]]
            for group in self._groups(unsettled[self.is_going[unsettled]]):
                values = timeline.with_gates(
                    timeline.values_at(clock, self.board.in_force(group[0], clock)), {}
                )
                known, t, before = self._known(group, values), self.t[group], self.board.on[group]
                just_after = t + 16 * np.spacing(t + 1e-30)

                def holds(condition: sympy.Expr, known: Any = known, t: Any = just_after) -> Any:
                    return np.asarray(evaluate(self.process.condition(condition), known, t)) != 0

                came = self.board.update(group, t, clock, holds)
                changed.append(group[(came | (before != self.board.on[group])).any(axis=1)])
                for k, has_come in zip(timeline.triggered, came.T, strict=True):
                    if timeline.measures[k].is_instant and has_come.any():
                        self._move(k, group[has_come], clock)
            if not len(unsettled := np.concatenate(changed)):
                break

    def _fire(self, row: int) -> None:
        (queue, holder), t = self.queues[row], float(self.t[row])
        holder.values = self.timeline.values_at(t, self.board.in_force(row, t)) | holder.assigned
        holder.t = t
        if after := queue.fire(holder, t, self.states[row] * 1.0):
            self.states[row] = self.batch.final[row] = after[1]

    def _follow(self, rows: np.ndarray, clock: float, knot: float) -> None:
        """Up to the knot, or to whatever stops each run before."""
        process, first = self.process, int(rows[0])
        assigned = tuple(self.queues[first][1].assigned.items()) if self.queues else ()
        since, on = float(self.t[rows].min()), self.board.in_force(first, clock)
        piece, tables = process.tables_at(since, on, Span(clock, knot, True), assigned)
        rows = rows[self.t[rows] < piece.end]
        ends = np.minimum(min(knot, piece.end), self.board.off_at[rows].min(axis=1, initial=np.inf))
        watched = [*self.board.watched(first, clock), *(event.trigger for event in process.events)]
        if self.batch.until == math.inf:
            infected = map(sympy.Symbol, self.model.roles.infected)
            watched.append(Less(sympy.S.Zero, sympy.Add(*infected)))
            ends = np.where(self.batch.final[rows] @ self._infected > 0, ends, self.t[rows])
        gauges = None
        if watched:
            found = process.gauges(tuple(watched))
            gauges = found.at(self._known(rows, piece.values), len(rows))
            switches = np.r_[found.schedule.switches(piece.values, clock, min(knot, 1e15)), np.inf]
            ends = np.minimum(ends, switches[switches.searchsorted(self.t[rows], "right")])
        if self.queues:
            ends = np.minimum(ends, [self.queues[row][0].next_time() for row in rows])
        self._stretch(rows, tables, Span(since, float(ends.max()), True), ends, gauges)

    def _move(self, k: int, rows: np.ndarray, clock: float) -> None:
        """The move's flow runs alone, and so fast that no time passes."""
        timeline, measure = self.timeline, self.timeline.measures[k]
        values = timeline.values_at(clock, frozenset())
        amount, gauges = values[measure.number(measure.amount or "")], None
        if measure.amount == "people":
            if abs(amount - round(amount)) > 1e-6:
                raise measure.error(
                    f"a simulation moves whole people, not {amount:g}", "Round it.", "people"
                )
            steps = -1.0 * (np.arange(len(self.model.flows)) == timeline.flow(k))[:, None]
            gauges = steps, np.tile([amount - 0.5, np.inf], (len(rows), 1, 1))
            hazard = ALL_BUT_NONE * (amount > 0.5) * (1 if measure.move[0] else amount)
        else:
            with np.errstate(divide="ignore"):
                hazard = np.minimum(-np.log1p(-amount), ALL_BUT_NONE)
        if not np.any(hazard):
            return
        # A power of two above the people, so that few tables serve all batches.
        span = Span(
            0.0,
            2.0 ** math.ceil(math.log2(1e3 * np.max(hazard) * (self.process.totals.sum() + 1)))
            / _HASTE,
            True,
        )
        gates = {k: hazard * timeline.gate(k) / span.until}
        piece = Piece(
            0.0, 0.0, timeline.with_gates(timeline.values_at(0.0, frozenset()), gates), {}
        )
        tables = self.process.kept((k, np.asarray(hazard).tobytes()), piece, span, is_exact=True)
        self._stretch(rows, tables, span, np.full(len(rows), span.until), gauges, is_instant=True)

    def _stretch(
        self,
        rows: np.ndarray,
        tables: Any,
        span: Span,
        ends: np.ndarray,
        gauges: Any = None,
        *,
        is_instant: bool = False,
    ) -> None:
        """One call of the kernel. At an instant it runs on a clock of its own, from 0."""
        batch, base, t = self.batch, self.process.base, self.t[rows]
        last = (
            len(batch.times)
            if batch.until == math.inf
            else batch.times.searchsorted(span.until, "right")
        )
        window = slice(0, 0) if is_instant else slice(batch.times.searchsorted(t.min()), last)
        own = blank_batch(
            base, batch.seed, range(len(rows)), batch.times[window], span, base.request
        )
        self.streams[rows] += _STREAMS
        own = own._replace(
            streams=self.streams[rows],
            now=0 * t if is_instant else t.copy(),
            end=np.array(ends, dtype=float),
            states=self.states[rows],
            stop=batch.stop,
            budget=batch.budget - int(batch.events[rows].min()),
        )
        own = own._replace(gauge_steps=gauges[0], gauges=gauges[1]) if gauges else own
        kinds = self.process.extras()
        extras = {
            n: np.zeros((len(rows), *e.shape(len(own.times))), e.dtype) for n, e in kinds.items()
        }
        base._run(tables, own, extras)

        self.states[rows], batch.final[rows] = own.states, own.final
        is_new = own.times >= t[:, None]
        for whole, part in [
            (batch.paths, own.paths),
            *[(self.extras[n], extras[n]) for n in extras if "time" in kinds[n].axes],
        ]:
            mask = is_new.reshape(*is_new.shape, *[1] * (part.ndim - 2))
            whole[rows, window] = (
                part if is_new.all() else np.where(mask, part, whole[rows, window])
            )
        for name, extra in kinds.items():
            if "time" not in extra.axes:
                join = extra.joined or (lambda _, later: later)
                self.extras[name][rows] = join(self.extras[name][rows], extras[name])
        if is_instant:
            batch.counts[rows, batch.times.searchsorted(t)] += own.counts[:, 0]
        else:
            batch.counts[rows, window.start : window.stop + 1] += own.counts
        self.counted[rows] += own.counts.sum(axis=(1, 3))
        batch.events[rows] += own.events
        batch.infections[rows] += own.infections
        peak_time, duration = (
            (t, own.duration * 0 + t) if is_instant else (own.peak_time, own.duration)
        )
        batch.peak_time[rows] = np.where(
            own.peak > batch.peak[rows], peak_time, batch.peak_time[rows]
        )
        batch.peak[rows] = np.maximum(own.peak, batch.peak[rows])
        was_over = (own.peak == 0) & ~np.isnan(batch.duration[rows])
        batch.duration[rows] = np.where(was_over, batch.duration[rows], duration)
        if not is_instant:
            self.t[rows] = np.where(np.isnan(own.end), t, own.end)
        if (wrong := np.flatnonzero(own.status != FINISHED)).size:
            # The kernel has left the later rows undone, and no later run counts.
            failed = rows[wrong[0]]
            self.is_going[failed:] = False
            batch.status[failed:] = UNFINISHED
            batch.status[failed], batch.culprit[failed] = (
                own.status[wrong[0]],
                own.culprit[wrong[0]],
            )
            batch.end[failed] = self.t[failed]


def _assign(holder: Any, x: np.ndarray, new: dict[str, float]) -> tuple[Any, np.ndarray]:
    """People come whole. One running remainder keeps each mean, and any total that is kept."""
    x, remainder = x.copy(), holder.random.random()
    for name, value in new.items():
        if name not in holder.compartments:
            holder.values[name] = holder.assigned[name] = value
        elif not -1e-9 <= value < 2.0**53:
            raise InputError(
                f"at t = {holder.t:.6g} an event makes {name} negative or not finite",
                "Keep its assignment in range, for example with max(0, ...).",
            )
        else:
            whole = (
                round(value) if abs(value - round(value)) < 1e-9 else math.floor(value + remainder)
            )
            x[holder.compartments.index(name)], remainder = whole, remainder + value - whole
    return holder, x
