"""Dates that a table gives in parts: a column of years, and one of weeks, months or days."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date, timedelta

from kermack.formats.dates import looks_like_dates
from kermack.formats.headers import DAY_WORDS, PART_OF_YEAR_WORDS, WEEK_WORDS, YEAR_WORDS, words
from kermack.formats.table import Table

# What else the header of a part may say.
_BESIDE = {"iso", "epi", "epidemiological", "mmwr", "cdc", "calendar", "report", "reporting"}
_BESIDE |= {"current", "onset", "of", "the", "year", "month", "number", "num", "no"}


def join_calendar(table: Table) -> None:
    """The column of the smallest part becomes one of dates, and a note says so."""
    for k in table.headed(WEEK_WORDS):
        weeks = [
            re.fullmatch(r"((?:19|20)\d\d)(?:[-/_ ](\d\d?)|(\d\d))", c) for c in table.columns[k]
        ]
        if all(weeks):
            _weeks(table, k, [(w[1], w[2] or w[3]) for w in weeks if w])
    if not table.headed(PART_OF_YEAR_WORDS) or any(map(looks_like_dates, table.columns)):
        return None
    if (year := _numbered(table, YEAR_WORDS, 1600, 2199)) is None or year in table.added("by"):
        return None
    years, day = table.columns[year], _numbered(table, DAY_WORDS, 1, 366)
    week, month = _numbered(table, WEEK_WORDS, 1, 53), _numbered(table, ("month",), 1, 12)
    month = None if month == day else month  # day_of_month
    named = [
        k for k in table.headed(("month",)) if looks_like_dates([f"{table.columns[k][0]} 2020"])
    ]
    if month is not None or named:
        k, form = (named[0], "{1} {0}") if month is None else (month, "{}-{:0>2}")
        months = [*map(form.format, years, table.columns[k])]
        if day is not None:
            form = "{1} {0}" if month is None else "{}-{:0>2}"
            return _dated(table, day, [*map(form.format, months, table.columns[day])], "days")
        if week is None and _starts_again(years, table.columns[k]) is not False:
            return _dated(table, k, months, "months")
    if day is not None:
        is_said = {"year", "doy", "yday"} & set(words((table.header or [])[day]))
        if is_said or (week is None and _starts_again(years, table.columns[day])):
            pairs = zip(years, table.columns[day], strict=True)
            days = [str(date(int(y), 1, 1) + timedelta(int(d) - 1)) for y, d in pairs]
            _dated(table, day, days, "days")
    elif week is not None and _starts_again(years, table.columns[week]) is not False:
        _weeks(table, week, [*zip(years, table.columns[week], strict=True)])
    return None


def _numbered(table: Table, headings: Sequence[str], low: int, high: int) -> int | None:
    """The column gets plain whole numbers, or an error for a cell that is no number."""
    for k in filter(table.is_numeric, table.headed(headings)):
        if set(words((table.header or [])[k])) <= {*headings, *_BESIDE}:  # not cases_per_day
            found = table.numbers(k)
            if not (found % 1).any() and low <= found.min() and found.max() <= high:
                table.columns[k] = [f"{number:.0f}" for number in found]
                return k
    return None


def _starts_again(years: list[str], parts: list[str]) -> bool | None:
    """False for a count that runs on through New Year, and None if the rows cannot show it."""
    if len(set(years)) < 2 or not parts[0].isdecimal():
        return None
    numbers = [number for _, number in sorted(zip(years, map(int, parts), strict=True))]
    return numbers != sorted(numbers)


def _weeks(table: Table, column: int, weeks: list[tuple[str, str]]) -> None:
    is_mmwr = bool(table.headed(("mmwr", "mmwrweek", "cdc")))
    table.columns[column] = [f"{year}-{'M' * is_mmwr}W{week}" for year, week in weeks]
    whose = "the MMWR's, from Sunday" if is_mmwr else "ISO's, from Monday"
    table.notes.append(f"In {table.name}, the weeks were read as {whose}.")


def _dated(table: Table, column: int, cells: list[str], parts: str) -> None:
    table.columns[column] = cells
    table.notes.append(f"In {table.name}, the {parts} were read as the calendar's, in their years.")
