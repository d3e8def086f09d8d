"""From one row of data to the next: a length of time, or months of the calendar."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from kermack.formats.dates import months_later
from kermack.model.clock import DAYS, Clock


@dataclass(frozen=True)
class Spacing:
    """`length` is in the clock's unit, and the usual one where it counts `months`."""

    length: float
    clock: Clock
    months: int = 0
    keeps_end: bool = False  # of the month

    @classmethod
    def of(cls, length: float, clock: Clock, when: Sequence[Any]) -> Spacing:
        """In months, if that is about its length and the dates share their day of the month."""
        if clock.unit and isinstance(when[0], datetime):
            months = length * DAYS[clock.unit] / DAYS["month"]
            are_ends = all((moment + timedelta(days=1)).day == 1 for moment in when)
            is_regular = are_ends or len({moment.day for moment in when}) == 1
            if is_regular and round(months) and abs(months - round(months)) < 0.1:
                return cls(length, clock, round(months), are_ends)
        return cls(length, clock)

    def moved(self, times: np.ndarray, count: Any) -> np.ndarray:
        if not self.months:
            return times + count * self.length
        moments = [
            months_later(self.clock.moment(t), int(k) * self.months, keeps_end=self.keeps_end)
            for t, k in np.broadcast(times, count)
        ]
        return np.array([*map(self.clock.time, moments)], dtype=float)
