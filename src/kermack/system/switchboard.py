"""Which triggered interventions are on, in one trajectory or in each of many runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from sympy import Expr

from kermack.model.interventions import Measure
from kermack.system.timeline import On, Timeline

Holds = Callable[[Expr], Any]  # whether a condition holds, in each of some runs
_QUICK_FLIPS, _MOST_FLIPS = 12, 20_000


class Switchboard:
    """Its arrays have a row for each run and a column for each of `timeline.triggered`."""

    def __init__(self, timeline: Timeline, runs: int) -> None:
        self._timeline, shape = timeline, (runs, len(timeline.triggered))
        self.on, self.is_spent = np.zeros((2, *shape), dtype=bool)
        self.off_at = np.full(shape, np.inf)

    def update(self, rows: np.ndarray, t: np.ndarray, clock: float, holds: Holds) -> np.ndarray:
        """Switch by the conditions, at the times `t`. Gives those that have just come on.

        No timetable has a knot between `clock` and any of these times.
        """
        timeline, came = self._timeline, np.zeros((len(rows), self.on.shape[1]), dtype=bool)
        for column, k in enumerate(timeline.triggered):
            measure, table = timeline.measures[k], timeline.timetables[k]
            is_open, on = table.is_open(clock), self.on[rows, column]
            is_set = np.broadcast_to(
                is_open and (measure.when is None or holds(measure.when)), len(t)
            )
            is_released = np.broadcast_to(
                measure.release is not None and holds(measure.release), len(t)
            )
            if (is_set & is_released).any() and measure.is_at_odds:
                raise measure.error(
                    f"when and until both hold at t = {t[is_set & is_released][0]:g}, so it would "
                    "chatter",
                    _APART,
                    "until",
                )
            stays = on & is_open & ~is_released & (t < self.off_at[rows, column])
            if measure.when is None:  # it starts by the clock, and so only once
                self.is_spent[rows, column] |= is_open & ~stays & (on | is_released)
            came[:, column] = is_set & ~stays & ~is_released & ~self.is_spent[rows, column]
            self.on[rows, column] = stays | came[:, column]
            later = t + (np.inf if table.duration is None else table.duration)
            ends = np.where(stays, self.off_at[rows, column], np.inf)
            self.off_at[rows, column] = np.where(came[:, column], later, ends)
        return came

    def in_force(self, row: int, t: float) -> On:
        own = [k for column, k in enumerate(self._timeline.triggered) if self.on[row, column]]
        return self._timeline.scheduled(t).union(own)

    def watched(self, row: int, t: float) -> list[Expr]:
        """The conditions whose change could switch something."""
        timeline = self._timeline
        return [
            condition
            for k, on, is_spent in zip(
                timeline.triggered, self.on[row], self.is_spent[row], strict=True
            )
            if timeline.timetables[k].is_open(t) and not is_spent
            for condition in (
                [timeline.measures[k].release] if on else timeline.measures[k].conditions
            )
            if condition is not None
        ]


_APART = 'Leave a gap, as between when = "I > 3000" and until = "I < 500", or give a duration.'


def require_calm(measure: Measure, periods: list[list[Any]]) -> None:
    """A deterministic trigger without a gap can switch without end."""
    t = periods[-1][0]
    is_quick = len(periods) > _QUICK_FLIPS and t - periods[-_QUICK_FLIPS][0] < 1e-6 * t
    if measure.is_triggered and (is_quick or len(periods) > _MOST_FLIPS):
        raise measure.error(
            f"the trigger chatters: near t = {t:g} it goes on and off without pause", _APART, "when"
        )
