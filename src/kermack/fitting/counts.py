"""Tables of observations as they are published: long, wide, running totals, or a line list."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing
from kermack.formats.dates import looks_like_dates, period_named
from kermack.formats.headers import words
from kermack.formats.numbers import read_numbers
from kermack.formats.table import Table
from kermack.model.clock import Clock, time_column

MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "nat",
    "<na>",
    "null",
    "none",
    "-",
    "--",
    "–",
    "—",
    ".",
    "..",
}
_COUNT_WORDS = {"cases", "count", "counts", "n", "value", "incidence", "confirmed", "new", "deaths"}
_CALENDAR = ("day", "week", "month", "year", "epiweek")


@dataclass(frozen=True)
class Rows:
    """One observation each. `when` holds times or, until there is a clock, dates."""

    when: Any
    value: np.ndarray  # NaN where it is missing
    stratum: list[tuple[str, ...]]  # its labels; none for the whole population
    places: list[SourceLocation]
    out_of: np.ndarray | None = None
    since: np.ndarray | None = None  # the start of its interval
    is_line_list: bool = False
    period: str | None = None  # "week", "month", "year" or "interval", that `when` starts

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, chosen: Any) -> Rows:
        index = np.arange(len(self))[chosen]
        lists: Any = {
            k: [v[i] for i in index] for k, v in vars(self).items() if isinstance(v, list)
        }
        arrays: Any = {k: v[index] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **lists, **arrays)

    @property
    def groups(self) -> np.ndarray:
        """A number for each stratum."""
        codes: dict[Any, int] = {}
        return np.array([codes.setdefault(key, len(codes)) for key in self.stratum], dtype=int)


def read_rows(table: Table, keys: Mapping[str, Any], clock: Clock, labels: Sequence[str]) -> Rows:
    """`labels` are those of the population's strata, which may head columns."""
    by = table.added("by")
    heads = [k for k, name in enumerate(table.header or ()) if looks_like_dates([name])]
    if len(heads) > 2 and "time" not in keys and "at" not in keys:
        return _wide(table, heads, by, clock)
    time = None if "at" in keys else time_column(table)
    if time is None and "at" not in keys:
        if len(table.columns) != 2 or not table.is_numeric(0):
            raise unclear(table, "time")
        time = 0
    if time is not None and (blank := [c.casefold() in MISSING for c in table.columns[time]]).count(
        True
    ):
        table.notes.append(f"In {table.name}, {sum(blank):,} rows without a time were left out.")
        table = _without(table, blank)
    when, period = [keys.get("at")] * len(table), None
    if time is not None:
        cells, header = table.columns[time], table.header[time] if table.header else ""
        period = _period(cells, header, when := _when(cells, header, table, table.where, clock))
    strata = [tuple(row) for row in zip(*map(table.ids, by), strict=True)] or [()] * len(table)
    places = [table.where(row) for row in range(len(table))]
    out_of = table.chosen("out_of")
    taken = [time, out_of, *by]
    columns = _value_columns(table, keys, taken, labels, len({*zip(when, strata, strict=True)}))
    if not columns:
        return Rows(when, np.ones(len(table)), strata, places, is_line_list=True, period=period)
    totals = None if out_of is None else _numbers(table.columns[out_of], table, table.where)
    values = [
        sum(_numbers(table.columns[k], table, table.where) for k in own) for own in columns.values()
    ]
    return Rows(
        [*when] * len(columns),
        np.concatenate(values),
        [(*stratum, *label) for label in columns for stratum in strata],
        places * len(columns),
        None if totals is None else np.tile(totals, len(columns)),
        period=period,
    )


def unclear(table: Table, key: str) -> InputError:
    if len(table) == 1 and not any(c.isdigit() for column in table.columns for c in column[0]):
        return InputError("the table has no rows of data", "Add them.", table.where(0))
    return InputError(
        f"it is not clear which column holds the {key}",
        f'Name it, as in {key} = "..." under [[data]] or with --{key}. '
        + 'For a row to each case, write kind = "line-list". ' * (key == "value")
        + f"The columns are: {table.choices()}.",
        SourceLocation(table.name),
    )


def _without(table: Table, gone: Sequence[bool]) -> Table:
    kept = [row for row, is_gone in enumerate(gone) if not is_gone]
    columns = [[column[row] for row in kept] for column in table.columns]
    return replace(table, columns=columns, lines=[table.lines[row] for row in kept])


def _when(cells: Sequence[str], header: str, table: Table, where: Any, clock: Clock) -> list[Any]:
    def numbers() -> np.ndarray:
        return read_numbers(cells, table.options.get("decimal"), table.separator, where)[0]

    return clock.read_times(cells, header, table, where, numbers)


def _period(cells: Sequence[str], header: str, when: Sequence[Any]) -> str | None:
    if not isinstance(when[0], datetime):
        return None
    is_start = {"start", "starting", "beginning", "commencing"} & set(words(header))
    return period_named(cells[0]) or ("interval" if is_start else None)


def _numbers(
    cells: Sequence[str], table: Table, where: Callable[[int], SourceLocation]
) -> np.ndarray:
    given = [k for k, cell in enumerate(cells) if cell.casefold() not in MISSING]
    values = np.full(len(cells), np.nan)
    values[given], note = read_numbers(
        [cells[k] for k in given],
        table.options.get("decimal"),
        table.separator,
        lambda k: where(given[k]),
    )
    table.notes += [f"In {table.name}, {note}."] if note else []
    return values


def _value_columns(
    table: Table, keys: Mapping[str, Any], taken: list[Any], labels: Sequence[str], distinct: int
) -> dict[tuple[str, ...], list[int]]:
    """For each stratum that a column stands for, those to add up. None for a line list."""
    given, header = keys.get("value"), table.header or []
    if str(keys.get("kind", "")).replace("-", "").replace(" ", "").replace("_", "") == "linelist":
        return {}
    if isinstance(given, Mapping):
        return {(str(label),): [table.column(c, f"value {c!r}")] for c, label in given.items()}
    chosen = table.added("value")
    if given is None:
        free = [k for k in table.numbered_columns() if k not in taken]
        free = free or [k for k in range(len(table.columns)) if k not in taken][: len(header) == 2]
        free = [k for k in free if not (header and words(header[k]) in [[w] for w in _CALENDAR])]
        named = [k for k in free if k in table.headed(_COUNT_WORDS)]
        named = [k for k in named if not {"id", "no", "number"} & set(words(header[k])[1:])]
        by_stratum = [k for k in free if header and header[k] in labels]
        same = [k for k in free if header and header[k] == str(keys.get("model", "")).strip()]
        if distinct < len(table) and not named and not same and "repeated" not in keys:
            counted = [len(set(table.columns[k])) == len(table) for k in free]
            if (
                all(counted)
                or len(table.columns) > len(free) + len([*filter(None, taken)]) + 1
                or len(free) > 1
            ):
                return {}
        chosen = by_stratum if by_stratum[1:] else same or (named if free[1:] else free)
        if len(chosen) != 1 and not by_stratum[1:]:
            raise unclear(table, "value")
        if header and len(table.columns) > 2:
            table.notes.append(f"From {table.name}, {listing(header[k] for k in chosen)} was read.")
    if chosen[1:] and header and all(header[k] in labels for k in chosen):
        return {(header[k],): [k] for k in chosen}
    if chosen[1:]:
        table.notes.append(f"In {table.name}, {len(chosen)} columns were added up.")
    return {(): chosen}


def _wide(table: Table, heads: list[int], by: list[int], clock: Clock) -> Rows:
    assert table.header
    dates = [table.header[k] for k in heads]
    when = _when(dates, "date", table, lambda k: SourceLocation(table.name, None, dates[k]), clock)
    strata = [tuple(row) for row in zip(*map(table.ids, by), strict=True)] or [()] * len(table)
    cells = [table.columns[k][row] for row in range(len(table)) for k in heads]
    places = [
        SourceLocation(table.name, int(line), f"{date}: {table.columns[k][row]}")
        for row, line in enumerate(table.lines)
        for k, date in zip(heads, dates, strict=True)
    ]
    values = _numbers(cells, table, places.__getitem__)
    labels = [stratum for stratum in strata for _ in heads]
    return Rows(when * len(table), values, labels, places, period=_period(dates, "", when))


def merged(rows: Rows, repeated: Any) -> Rows:
    """In the order of strata and times. `repeated` says what to do with rows that share both."""
    rows = rows[np.lexsort((rows.when, rows.groups))]
    is_first = np.r_[True, (np.diff(rows.when) != 0) | (np.diff(rows.groups) != 0)]
    if is_first.all() or repeated == "keep":
        return rows
    if repeated != "add":
        row = int(is_first.argmin())
        raise InputError(
            f"this time is on line {rows.places[row - 1].line} too",
            'Choose rows with rows = { column = "value" }, name a column of strata with by, or say '
            'repeated = "add" to add them up or repeated = "keep" for separate measurements.',
            rows.places[row],
        )
    starts = np.flatnonzero(is_first)
    totals = None if rows.out_of is None else np.add.reduceat(rows.out_of, starts)
    return replace(rows[starts], value=np.add.reduceat(rows.value, starts), out_of=totals)


def with_fewer_rows(rows: Rows) -> np.ndarray:
    """The times at which a part of a sum may be missing, and not 0."""
    pairs, sizes = np.unique(np.c_[rows.groups, rows.when], axis=0, return_counts=True)
    return np.unique(pairs[sizes < np.median(sizes), 1])


def usual_spacing(rows: Rows) -> float | None:
    gaps = np.diff(rows.when)[(np.diff(rows.groups) == 0) & (np.diff(rows.when) > 0)]
    if not len(gaps):
        return None
    scale = 10.0 ** np.floor(np.log10(gaps.min()) - 8)
    values, counts = np.unique(np.round(gaps / scale), return_counts=True)
    return float(gaps[np.abs(gaps / scale - values[counts.argmax()]).argmin()])


def with_intervals(rows: Rows, interval: float, *, is_given: bool) -> Rows:
    """Calendar months differ in length, so a spacing near the usual one counts as such."""
    before = np.r_[np.nan, np.where(np.diff(rows.groups) == 0, rows.when[:-1], np.nan)]
    is_next = np.abs(rows.when - before - interval) <= (1e-6 if is_given else 0.11) * interval
    return replace(rows, since=np.where(is_next, before, rows.when - interval))


def differenced(rows: Rows) -> tuple[Rows, np.ndarray]:
    """From running totals; and where they fall. A total after a gap gives no count."""
    assert rows.since is not None
    follows = np.r_[False, (rows.since[1:] == rows.when[:-1]) & (np.diff(rows.groups) == 0)]
    counts = np.where(follows, np.diff(rows.value, prepend=np.nan), np.nan)
    return replace(rows, value=np.where(counts < 0, np.nan, counts)), counts < 0


def binned(rows: Rows, interval: float, first: float | None, last: float | None) -> Rows:
    """A line list as counts in intervals from t = 0, or from just before `first`."""
    origin = 0.0 if first is None else first
    bins = np.ceil((rows.when - origin) / interval - 1e-9).astype(int)
    end = float(rows.when.max()) if last is None else last
    every = np.arange(
        bins.min() if first is None else 1, np.ceil((end - origin) / interval - 1e-9) + 1
    )
    groups, strata = rows.groups, list(dict.fromkeys(rows.stratum))
    places = dict(zip(bins.tolist(), rows.places, strict=True))
    file = SourceLocation(rows.places[0].file)
    return Rows(
        np.tile(np.minimum(origin + every * interval, end), len(strata)),
        np.concatenate(
            [(bins[groups == k] == every[:, None]).sum(axis=1) for k in range(len(strata))]
        )
        * 1.0,
        [stratum for stratum in strata for _ in every],
        [places.get(int(k), file) for k in every] * len(strata),
        since=np.tile(origin + (every - 1) * interval, len(strata)),
    )
