"""A parameter that follows a series of values in time."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, unknown
from kermack.formats.headers import VALUE_WORDS, YEAR_WORDS
from kermack.formats.reference import FileReference, as_reference
from kermack.formats.table import Table, read_table
from kermack.model.clock import Clock, time_column

_INTERPOLATIONS = ("step", "linear")
_CALENDAR = (*YEAR_WORDS, "iso_year", "mmwr_year", "month")
_COLUMNS = ("time", "value", "dates")


@dataclass(frozen=True)
class Curve:
    """A series in numbers. It keeps its first and last levels outside its times."""

    times: np.ndarray
    levels: np.ndarray  # a row for each time, if they differ by stratum
    is_linear: bool

    def piece(self, t: float) -> int:
        """How many of the times are at or before `t`."""
        return int(self.times.searchsorted(t, "right"))

    @property
    def extremes(self) -> list[float]:
        """The times of its lowest and its highest level."""
        sums = self.levels.reshape(len(self.times), -1).sum(axis=1)
        return self.times[[sums.argmin(), sums.argmax()]].tolist()

    def __call__(self, t: float) -> Any:
        k = self.piece(t)
        level = self.levels[max(k - 1, 0)]
        if self.is_linear and 0 < k < len(self.times):
            share = (t - self.times[k - 1]) / (self.times[k] - self.times[k - 1])
            level = (1 - share) * level + share * self.levels[k]
        return level if level.ndim else float(level)


def is_series(given: Any) -> bool:
    if getattr(getattr(getattr(given, "index", None), "dtype", None), "kind", "") == "M":
        return True  # a pandas object by date
    keys = {str(key).casefold() for key in given} if isinstance(given, Mapping) else set()
    return "series" in keys or keys >= {"times", "values"}


class Series:
    """From a table, or from lists whose entries `read` turns into numbers, dates or expressions."""

    def __init__(
        self, given: Any, name: str, place: SourceLocation | None, read: Callable[..., Any]
    ) -> None:
        keys = dict(given) if isinstance(given, Mapping) else {"series": given}
        keys = {str(key).casefold(): value for key, value in keys.items()}
        self.name, self.place, self.factor = name, place, 1.0
        kind = str(keys.pop("interpolate", "step")).casefold()
        if kind not in _INTERPOLATIONS:
            raise unknown("way to interpolate", kind, _INTERPOLATIONS, place)
        self._replaced: dict[int, float] = {}
        self.is_linear = kind == "linear"
        self.table: Table | None = None
        self.times: list[Any] = []
        self.levels: list[Any] = []
        self._read: dict[Clock, tuple[np.ndarray, np.ndarray]] = {}
        if "series" in keys:
            self.table = _table(keys.pop("series"), keys, place)
            return
        for key in keys.keys() - {"times", "values"}:
            raise unknown("key", key, ("times", "values", "interpolate", "series"), place)
        lists = [keys["times"], keys["values"]]
        is_sized = all(hasattr(each, "__len__") and not isinstance(each, str) for each in lists)
        if not (is_sized and len(lists[0]) == len(lists[1]) > 0):
            raise InputError(
                f"the series '{name}' needs as many values as times",
                "Give two lists, as in { times = [0, 20], values = [1, 0.5] }.",
                place,
            )
        self.times, self.levels = [read(t, True) for t in lists[0]], [*map(read, lists[1])]

    def scaled(self, factor: float) -> Series:
        new = copy.copy(self)
        new.factor *= factor
        new._replaced = {index: value * factor for index, value in self._replaced.items()}
        return new

    def with_level(self, index: int, value: float) -> Series:
        new = copy.copy(self)
        new._replaced = self._replaced | {index: value}
        return new

    def curve(self, clock: Clock, number: Callable[[Any], Any]) -> Curve:
        """`number` evaluates an entry of the lists."""
        if self.table is not None:
            if clock not in self._read:
                self._read[clock] = _columns(self.table, clock)
            times, levels = self._read[clock]
        else:
            times = np.array([*map(number, self.times)], dtype=float)
            each = [*map(number, self.levels)]
            is_plain = all(isinstance(level, float) for level in each)
            levels = np.array(each if is_plain else np.broadcast_arrays(*each))
            for k in np.flatnonzero(~(np.diff(times) > 0))[:1].tolist():
                raise InputError(
                    f"the times of '{self.name}' do not rise: {times[k + 1]:g} follows "
                    f"{times[k]:g}",
                    "List each time once, from the earliest on.",
                    self.place,
                )
        levels = levels * self.factor
        for index, value in self._replaced.items():
            levels[index] = value
        return Curve(times, levels, self.is_linear)

    def __repr__(self) -> str:
        return f"<series of {len(self.table or self.times):,} values>"


def _table(source: Any, options: dict[str, Any], place: SourceLocation | None) -> Table:
    if (reference := as_reference(source)) is not None:
        options = {**reference.options, **options}
        return read_table(FileReference(reference.path, options, place), _COLUMNS)
    table = read_table(source)
    table.options = options
    return table


def _columns(table: Table, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    time, value = time_column(table), table.chosen("value")
    if time is None and len(table.columns) == 2:
        time = int(value == 0)
    if value is None:
        others = [k for k in range(len(table.columns)) if k != time]
        parts = [k for k, head in enumerate(table.header or ()) if head.casefold() in _CALENDAR]
        others = [k for k in others if k not in parts] if others[1:] else others
        others = [k for k in others if table.is_numeric(k)] if others[1:] else others
        others = [k for k in others if k in table.headed(VALUE_WORDS)] if others[1:] else others
        value = others[0] if len(others) == 1 else None
    if time is None or value is None:
        error = table.ambiguous(("time", "value"))
        error.remedy = error.remedy.replace("{ file", "{ series", 1)
        raise error
    times, levels = clock.column(table, time), table.numbers(value)
    if len(times) > 2 and np.all(np.diff(times) < 0):
        table.notes.append(f"{table.name} has its newest row first.")
        return times[::-1].copy(), levels[::-1].copy()
    for row in (np.flatnonzero(np.diff(times) <= 0)[:1] + 1).tolist():
        cells, is_repeated = table.columns[time], times[row] in times[:row]
        raise InputError(
            f"{cells[row]} is repeated"
            if is_repeated
            else f"{cells[row]} follows {cells[row - 1]}",
            'Keep one row for each time, or choose rows with rows = { column = "value" }.'
            if is_repeated
            else "Sort the rows by time.",
            table.where(row),
        )
    return times, levels
