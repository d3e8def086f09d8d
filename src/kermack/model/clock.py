"""The unit of time and the date of t = 0. Months and years are the calendar's."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, unknown
from kermack.formats.calendars import join_calendar
from kermack.formats.dates import as_date, from_serial, looks_like_dates, months_later, read_dates
from kermack.formats.headers import words
from kermack.formats.table import Table

DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
DATE_WORDS = ("date", "dates", "datum", "fecha", "data", "daterep")
TIME_WORDS = (*DATE_WORDS, "time", "times", "t", *DAYS, *[f"{unit}s" for unit in DAYS])
_MONTHS = {"month": 1, "year": 12}


@dataclass(frozen=True)
class Clock:
    unit: str | None = None
    start: datetime | None = None
    period: Any = None  # of the forcing, where it cannot be found from the model

    @classmethod
    def read(cls, given: Any, locations: Mapping[str, SourceLocation]) -> Clock:
        def where(key: str) -> SourceLocation | None:
            return locations.get(f"time.{key}") or locations.get("time")

        if not isinstance(given, Mapping):
            raise InputError("time must be a table", 'Give unit = "day" and a start.', where(""))
        keys = {str(key).casefold(): value for key, value in given.items()}
        for key in keys.keys() - {"unit", "start", "period"}:
            raise unknown("key", key, ("unit", "start", "period"), where(key))
        unit, start = keys.get("unit"), keys.get("start")
        if unit is not None and (unit := str(unit).casefold().removesuffix("s")) not in DAYS:
            raise unknown("unit of time", str(keys["unit"]), DAYS, where("unit"))
        if start is not None and (start := as_date(start)) is None:
            raise InputError("start is not a date", "Write start = 2020-03-01.", where("start"))
        if start and not unit:
            raise InputError("dates need a unit of time", 'Add unit = "day".', where("start"))
        return cls(unit, start, keys.get("period"))

    @property
    def years_per_unit(self) -> float | None:
        return DAYS[self.unit] / DAYS["year"] if self.unit else None

    def time(self, moment: datetime, place: SourceLocation | None = None) -> float:
        if self.start is None or self.unit is None:
            raise InputError(
                f"{_written([moment])[0]} is a date, and the scenario has no date for t = 0",
                f'Add a [time] table with unit = "{self.unit or "day"}" and a start, such as '
                f"start = {moment:%Y-%m-%d}.",
                place,
            )
        if self.unit not in _MONTHS:
            return (moment - self.start) / timedelta(days=DAYS[self.unit])
        whole = math.floor((moment - self.start).days / DAYS[self.unit]) + 1
        while (before := self._after(whole)) > moment:
            whole -= 1
        return whole + (moment - before) / (self._after(whole + 1) - before)

    def _after(self, count: int) -> datetime:
        assert self.start and self.unit
        return months_later(self.start, count * _MONTHS[self.unit])

    def moment(self, t: float) -> datetime:
        assert self.start and self.unit
        if self.unit not in _MONTHS:
            return self.start + timedelta(seconds=round(t * DAYS[self.unit] * 86_400))
        before, after = self._after(math.floor(t)), self._after(math.floor(t) + 1)
        return before + timedelta(seconds=round((after - before).total_seconds() * (t % 1)))

    def dates(self, times: Sequence[float] | np.ndarray) -> list[str] | None:
        """As ISO text. None without a start, or beyond the year 9999."""
        try:
            return _written([self.moment(float(t)) for t in times]) if self.start else None
        except (OverflowError, ValueError):
            return None

    @staticmethod
    def grid(until: float, every: Any, most: int) -> np.ndarray:
        """From 0 in steps of `every`. The last interval is shorter if they do not fit."""
        if not (isinstance(every, int | float) and until / most < every < math.inf):
            raise InputError(
                f"every cannot be {every}", f"Give a time above 0, for at most {most:,} intervals."
            )
        return np.r_[np.arange(math.ceil(until / every * (1 - 1e-12))) * float(every), until]

    def column(self, table: Table, column: int) -> np.ndarray:
        """Times from a column of numbers or of dates."""
        cells, header = table.columns[column], table.header[column] if table.header else ""
        found = self.read_times(cells, header, table, table.where, lambda: table.numbers(column))
        if isinstance(found[0], datetime):
            times = {moment: self.time(moment, table.where(0)) for moment in dict.fromkeys(found)}
            found = [times[moment] for moment in found]
        return np.array(found)

    def read_times(
        self, cells: Sequence[str], header: str, table: Table, where: Any, numbers: Any
    ) -> list[Any]:
        """Dates, or else times in this clock's unit. `numbers` reads the cells as such."""
        if looks_like_dates(cells):
            return read_dates(cells, table.options.get("dates"), where, self.start)
        if looks_like_dates([f"1 {cells[0]}"]):
            raise InputError(
                f"{cells[0]!r} may be a month of some year, or a day without a year",
                "Write months as 2020-03, and days as 2020-03-01.",
                where(0),
            )
        found, said = numbers(), {word.removesuffix("s") for word in words(header)}
        unit = next(iter(said & DAYS.keys())) if len(said & DAYS.keys()) == 1 else None
        if (unit or self.unit) == "year" and found.min() > 1_500 and found.max() < 2_200:
            table.notes.append(f"In {table.name}, the times were read as calendar years.")
            since = Clock("year", datetime(2000, 1, 1))
            return [since.moment(year - 2000) for year in found.tolist()]
        if found.min() > 190_000 and found.max() < 220_000 and np.all(found % 100 < 54):
            raise InputError(
                f"{found[0]:.0f} looks like a year with a week or a month",
                "Write weeks as 2020-W10, and months as 2020-10.",
                where(0),
            )
        if found.min() > 3_000 and found.max() < 80_000:
            first = from_serial(found.min())
            is_near = self.start and abs(first - self.start).days < min(found.min() / 2, 7_300)
            if is_near or (said & set(DATE_WORDS) and found.min() > 10_000):
                table.notes.append(
                    f"In {table.name}, the times were read as a spreadsheet's dates, from "
                    f"{first:%Y-%m-%d}."
                )
                return [from_serial(days) for days in found.tolist()]
        if unit and self.unit and unit != self.unit:
            table.notes.append(f"In {table.name}, the times were read as {unit}s since t = 0.")
            found = found * DAYS[unit] / DAYS[self.unit]
        return found.tolist()


def _written(moments: Sequence[datetime]) -> list[str]:
    """With the time of day only if one of them has any."""
    is_whole = not any(moment.hour or moment.minute or moment.second for moment in moments)
    return [moment.isoformat()[: 10 if is_whole else 19] for moment in moments]


def time_column(table: Table) -> int | None:
    """The one that `time` names, else the one of dates, else the one that is headed as time."""
    join_calendar(table)
    if (chosen := table.chosen("time")) is not None:
        return chosen
    dated = [k for k, cells in enumerate(table.columns) if looks_like_dates(cells)]
    named = [k for k in table.headed(TIME_WORDS) if k in dated or table.is_numeric(k)]
    exact = [k for k in named if table.header and table.header[k].casefold() in TIME_WORDS]
    found = [k for k in dated if k in exact] or dated or exact or named
    return found[0] if len(found) == 1 else None
