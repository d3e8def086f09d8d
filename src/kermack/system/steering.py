"""A timeline along one trajectory: what comes into force, and whom it moves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sympy import Expr

from kermack.engine.interpreted import solution
from kermack.engine.solver import Step
from kermack.errors import ComputationError
from kermack.model.driven import FEWEST
from kermack.model.outputs import Ends, flows_of
from kermack.system.crossing import first_change, levels_of
from kermack.system.dynamics import Dynamics
from kermack.system.switchboard import Switchboard, require_calm
from kermack.system.timeline import On, Piece, Timeline

ALL_BUT_NONE = 45.0  # the hazard that stands for a share of 1


def counter(system: Dynamics, moves: Sequence[Ends | None]) -> tuple[Any, Any]:
    """For the solver to count: each of these moves, by stratum."""
    channels = system.channels
    rows = lambda: sparse.vstack([channels.counted(flows_of(system.model, m)) for m in moves])  # noqa: E731
    return ("moves", *moves), rows


class Steering:
    """After the state, `y` counts the `moves` by stratum. `periods` has [on, off] by measure."""

    def __init__(self, timeline: Timeline, moves: Sequence[Ends | None]) -> None:
        self._timeline, self._board = timeline, Switchboard(timeline, 1)
        conditions = [c for measure in timeline.measures for c in measure.conditions]
        self.moves = list(dict.fromkeys([*moves, *timeline.outputs.moves_in(*conditions)]))
        self.periods: list[list[list[Any]]] = [[] for _ in timeline.measures]
        self.system: Any = timeline.first
        self.on: On = frozenset()
        self.watched: list[Expr] = []
        self.until = -math.inf  # when to come back
        self._idle: On = frozenset()
        self._piece = Piece(0.0, 0.0, timeline.values, {})
        self._moved_at = -math.inf
        self._left: dict[int, float] = {}  # by the campaigns that are still to run out

    @property
    def is_waiting(self) -> bool:
        """Whether a triggered measure is yet to run out."""
        return bool(self._board.off_at.min(initial=math.inf) < math.inf)

    def settle(self, t: float, y: np.ndarray) -> None:
        """Carry out what is due at `t`, in `y`."""
        timeline = self._timeline
        due = [k for k, table in enumerate(timeline.timetables) for _ in range(table.moves_at(t))]
        due, self._moved_at = due if t > self._moved_at else [], t
        for _ in range(100):
            for k in due:
                self._move(k, t, y)
                self._idle = frozenset()
                if not timeline.measures[k].is_triggered:
                    self.periods[k].append([t, t])
            self._enter(t)
            if not timeline.triggered:
                break

            def holds(condition: Expr) -> Any:
                return self._values([condition], np.array([t]), y[None])[0] != 0

            came = self._board.update(np.zeros(1, dtype=int), np.array([t]), t, holds)[0]
            fired = [k for k, has_come in zip(timeline.triggered, came, strict=True) if has_come]
            due = [k for k in fired if timeline.measures[k].is_instant]
            self._note(t)
            if not fired and self.on == self._board.in_force(0, t):
                break
        self.watched = self._board.watched(0, t)
        self._levels = levels_of(self.watched)
        self.until = min(self._piece.end, timeline.next_knot(t), *self._board.off_at[0].tolist())
        before, self._left = self._left, {}
        for k in self.on - self._idle:
            if timeline.measures[k].is_rationed:
                self._ration(k, t, y, before.get(k, 0.0))
        self._note(t)

    def _enter(self, t: float) -> None:
        self.on = self._board.in_force(0, t)
        if (piece := self._timeline.piece(t, self.on, self._idle & self.on)) is not self._piece:
            self._piece, self.system = piece, self._timeline.system(piece)

    def _note(self, t: float) -> None:
        on = self._board.in_force(0, t)
        for k, (measure, periods) in enumerate(
            zip(self._timeline.measures, self.periods, strict=True)
        ):
            is_on = k in on and (bool(measure.changes) or k not in self._idle)
            if is_on != (bool(periods) and periods[-1][1] is None):
                if is_on:
                    periods.append([t, None])
                    require_calm(measure, periods)
                else:
                    periods[-1][1] = t

    def _waiting(self, k: int, x: np.ndarray) -> float:
        """Those whom measure k could move."""
        system, move = self.system, self._timeline.measures[k].move
        assert move and move[0]
        people = system.by_stratum(x[: system.size])[system.compartments.index(move[0])]
        return float((people * self._timeline.masks[k]).sum())

    def has_run_out(self, y: np.ndarray) -> bool:
        """Whether a campaign has, sooner than was foreseen."""
        return any(self._waiting(k, y) <= 10 * self._piece.values[FEWEST] for k in self._left)

    def _ration(self, k: int, t: float, y: np.ndarray, before: float) -> None:
        """Close in on the time at which nobody is left. Newcomers are then moved as they come."""
        system, move = self.system, self._timeline.measures[k].move
        if (left := self._waiting(k, y)) > 10 * self._piece.values[FEWEST]:
            self._left[k] = left
            if (speed := -self._waiting(k, system.rhs(t, y[: system.size]))) > 0:
                # Each tenth nearer costs as many steps, so it aims just under what counts as none.
                spared = min(0.02, (left / max(before, left)) ** 1.7)
                spared = max(spared, 8 * self._piece.values[FEWEST] / left)
                self.until = min(self.until, t + max((1 - spared) * left / speed, 1e-14 * t))
            return
        assert move
        comes_back = any(move[0] in flow.gains for flow in system.model.flows)
        migrates = np.ndim(self._timeline.masks[k]) and (system.channels.flows < 0).any()
        if not (comes_back or migrates):
            if system.channels.people is None:
                self._move_share(k, 1.0, t, y)
            self._idle |= {k}
            self._enter(t)

    def _move(self, k: int, t: float, y: np.ndarray) -> None:
        timeline, measure = self._timeline, self._timeline.measures[k]
        amount = timeline.values_at(t, frozenset())[measure.number(measure.amount or "")]
        if measure.amount == "people" and measure.move and measure.move[0]:
            amount = min(amount / max(self._waiting(k, y), 1e-300), 1.0)
        self._move_share(k, amount, t, y)

    def _move_share(self, k: int, amount: Any, t: float, y: np.ndarray) -> None:
        """Its flow alone acts, for as long as it takes. For arrivals, `amount` is their number."""
        timeline, system = self._timeline, self._timeline.first
        source, target = timeline.measures[k].move or (None, None)
        if system.channels.people is None:
            rows = y.reshape(-1, system.channels.strata)
            moved = amount * timeline.gate(k)
            moved = moved * rows[system.compartments.index(source)] if source else moved
            for name, sign in ((source, -1), (target, 1)):
                if name:
                    rows[system.compartments.index(name)] += sign * moved
            for row, move in enumerate(self.moves, len(system.compartments)):
                rows[row] += moved * flows_of(system.model, move).get(timeline.flow(k), 0.0)
            return
        with np.errstate(divide="ignore"):
            hazard = np.minimum(-np.log1p(-amount), ALL_BUT_NONE) if source else amount
        values, haste = timeline.values_at(t, frozenset()), 1e6  # beside which the rest is rounding
        shut, wide = (
            timeline.system(Piece(t, t, timeline.with_gates(values, gates), {}))
            for gates in ({}, {k: haste * hazard * timeline.gate(k)})
        )
        rows = system.program.change_with(counter(system, self.moves) if self.moves else None)

        def field(_: float, y: np.ndarray) -> np.ndarray:
            after, before = (s.program.at(s.p).values(rows, t, y[: s.size]) for s in (wide, shut))
            return (after - before) / haste

        if (found := solution(field, y, (0.0, 1.0), 1e-11, 1e-15 * np.abs(y).max())) is None:
            raise ComputationError(f"the move of '{timeline.measures[k].name}' could not be made")
        y[:] = found

    def crossing(self, step: Step) -> float | None:
        """When a watched condition first changes in the step."""

        def values(expressions: Sequence[Expr], times: np.ndarray) -> np.ndarray:
            return self._values(expressions, times, step.at(times))

        return first_change(self.watched, self._levels, values, step.start, step.end)

    def _values(self, expressions: Sequence[Expr], times: np.ndarray, y: np.ndarray) -> np.ndarray:
        timeline, system, outputs = self._timeline, self.system, self._timeline.outputs
        x, shape = y[:, : system.size], (len(y), len(self.moves), system.channels.strata)
        people = dict(zip(system.compartments, system.by_stratum(x).swapaxes(0, 1), strict=True))
        tables = {"cumulative": y[:, system.size :].reshape(shape)}
        for symbol, count in outputs.counts.items():
            if count.kind != "interval" and count.move in self.moves:
                if count.kind not in tables:
                    rows = system.program.rows(*counter(system, self.moves))
                    tables[count.kind] = (
                        system.program.at(system.p).many(rows, times, x).reshape(shape)
                    )
                people[symbol.name] = tables[count.kind][:, self.moves.index(count.move)]
        values = self._piece.values
        if timeline.drifting:
            values = timeline.values_along(times, [self.on] * len(times), expressions)
        each = [outputs.evaluated(e, people, values, times[:, None]) for e in expressions]
        return np.array([np.broadcast_to(found, (len(times), 1))[:, 0] for found in each])
