"""When an intervention is on by the clock."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack.model.interventions import TIMES, Measure


class Timetable:
    """It is open from `start` to `end`, again `every` so often, and has its `instants`.

    For a measure with a trigger, open means armed, and `duration` counts from the trigger.
    """

    def __init__(self, measure: Measure, values: Mapping[str, Any]) -> None:
        def number(name: str) -> Any:
            if not isinstance(value := values.get(name), float | None):
                key = name.removeprefix(measure.number(""))
                raise measure.error(f"{key} differs by stratum", "Give one time, and where.", key)
            return value

        start, end, self.duration, self.every = (number(measure.number(key)) for key in TIMES)
        end = end if measure.release is None else None  # that is the condition's number
        self.instants = sorted(map(number, measure.instants))
        self.start = min(self.instants, default=0.0) if start is None else start
        self.end = self.last = math.inf if end is None else end
        if self.end < self.start:
            raise measure.error(
                f"the end, t = {self.end:g}, comes before the start, t = {self.start:g}",
                "Give until as the time at which it ends, or a length as duration.",
                "until",
            )
        for key, length in (("duration", self.duration), ("every", self.every)):
            if length is not None and (length < 0 or (length == 0 and key == "every")):
                raise measure.error(f"{key} is {length:g}", "Give a time above 0.", key)
        if self.instants and self.instants[0] < 0 and not self.every:
            raise measure.error(
                f"the move comes before t = 0, at {self.instants[0]:g}",
                "Give a later time, or put its outcome under [initial].",
                "at",
            )
        # Beside a duration or an instant, `until` ends the repeats.
        if self.duration is not None and measure.when is None:
            self.end = self.start + self.duration
        elif not self.instants:
            self.last = math.inf if self.every else self.last
        if self.every and not self.instants and self.end - self.start > self.every:
            raise measure.error(
                f"it lasts {self.end - self.start:g}, and is repeated every {self.every:g}",
                "Give the end of its first round as until, or its length as duration.",
                "every",
            )

    def _latest(self, first: float, t: float) -> float:
        """How many repeats of `first` have come by `t`. It computes them just as `_next` does."""
        assert self.every
        count = math.floor((t - first) / self.every)
        return count + (first + (count + 1) * self.every <= t) - (first + count * self.every > t)

    def _next(self, first: float, t: float) -> float:
        if first > t or not self.every:
            return first if first > t else math.inf
        return first + (self._latest(first, t) + 1) * self.every

    def is_open(self, t: float) -> bool:
        if self.instants or not self.start <= t < self.last:
            return False
        if not self.every:
            return t < self.end
        return self._latest(self.start, t) > self._latest(self.end, t)

    def moves_at(self, t: float) -> int:
        before = math.nextafter(t, -math.inf)
        return sum(self._next(first, before) == t <= self.last for first in self.instants)

    def next_knot(self, t: float) -> float:
        """The first time after `t` at which it opens, closes or moves people."""
        found = min(self._next(first, t) for first in self.instants or (self.start, self.end))
        if found <= self.last:
            return found
        return self.last if t < self.last and not self.instants else math.inf

    def count(self, start: float, end: float) -> float:
        """About how many knots there are."""
        return 2 * np.clip(min(end, self.last) - start, 0, None) / self.every if self.every else 2
