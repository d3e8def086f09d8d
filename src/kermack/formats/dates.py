"""Dates as people save them. One reading has to fit a whole column, and nothing is guessed."""

from __future__ import annotations

import calendar
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta
from typing import Any

from kermack.errors import InputError, SourceLocation, unknown

ORDERS = ("day-first", "month-first", "year-first")
_SERIAL_ZERO = datetime(1899, 12, 30)
# How each month's name starts in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei",
    "jun|juin|giu", "jul|juil|lug", "aug|aoû|ago", "sep|set", "oct|okt|ott|out", "nov",
    "dec|dez|déc|dic",
)  # fmt: skip
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"[t ,]\s*(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)?\s*([ap]m)?\s*(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_NUMBERS = re.compile(r"x?(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_ISO = re.compile(r"\d{4}-\d\d?-\d\d?([T ][\d:.]+Z?)?")
_DATED = re.compile(r"\d\d?([-/.])\d\d?\1(1[6-9]|2[01])\d\d|(1[6-9]|2[01])\d\d([/.])\d\d?\4\d\d?")
_YEAR = r"(?:19|20)(?![05]0)\d\d"  # as no rate would have it; 2000 may be a number of people
_SHORT = re.compile(r"\d\d?([-/.])\d\d?\1\d\d|(1[6-9]|2[01])\d\d-(0\d|1[012]|[wW]\d\d?)")
_OF_YEAR = re.compile(rf"{_YEAR}[-/](0?[1-9]|1[012])|(0?[1-9]|1[012])/{_YEAR}")
_PADDED = r"(1[6-9]|2[01])\d\d-\d\d-\d\d|(\d+[-/])+0\d([-/]\d+)?|0\d([-/]\d+)+"
_UNPADDED = rf"{_YEAR}[-/]\d\d?[-/]\d\d?|[123]?\d/[123]?\d/{_YEAR}"
_WEEK = re.compile(r"(\d{4})[- ]?(m?w)(\d\d?)")  # mw for the weeks of the CDC's MMWR
_MONTH = re.compile(r"(\d{4})[-/m](\d\d)")

Readings = dict[str, datetime]  # by each order in which a text is a date


def as_date(given: Any, *, is_time: bool = False) -> datetime | None:
    """A date object, or text that can only be one date, such as 2020-03-01 or 1 March 2020.

    3/14/2000 may be a rate, so it counts as a date only where the text `is_time`.
    """
    if isinstance(given, str):
        text = given.strip()
        if _OF_YEAR.fullmatch(text) and (is_time or re.search(r"\b0", text)):
            month, year = sorted(map(int, re.split("[-/]", text)))
            return datetime(year, month, 1)
        is_numeric = (
            _ISO.fullmatch(text)
            or (_DATED.fullmatch(text) and (is_time or re.search(r"\b0|[-.]", text)))
            or (_SHORT.fullmatch(text) and (is_time or re.search(r"\b0\d", text)))
        )
        if not (is_numeric or re.fullmatch(r"[\w ,.]*(\d,? \w|[a-z]{2} \d{4})[\w ,.]*", text)):
            return None
        found = set(_readings(text, None).values())
        if is_numeric and len(found) != 1:
            parts = "day, month and year" if _SHORT.fullmatch(text) else "day and month"
            cause = f"{parts} cannot be told apart in {text}"
            cause = cause if found else f"there is no date {text}"
            raise InputError(cause, "Write it as year-month-day, such as 2020-03-01.")
        return found.pop() if len(found) == 1 else None
    if getattr(getattr(given, "dtype", None), "kind", "") == "M" and not given.ndim:
        given = given.astype("datetime64[us]").item()
    if not isinstance(given, date):
        return None
    return datetime(*given.timetuple()[:6])


def date_within(expression: str, *, is_time: bool) -> str | None:
    """A part such as 04 gives a date away. Where times are expected, so does its year."""
    shapes = f"{_PADDED}|{_UNPADDED}" if is_time else _PADDED
    found = re.search(rf"(?<![\w.])({shapes})(?![\w.])", expression)
    return found[0] if found else None


def refuse_dates(expression: str, place: SourceLocation | None, *, is_time: bool = True) -> None:
    """It would be taken for arithmetic."""
    if found := date_within(expression, is_time=is_time):
        day = found if re.fullmatch(r"\d{4}-\d\d-\d\d", found) else "2020-03-01"
        raise InputError(
            f"the date {found} stands inside an expression",
            f"Give it a name under [parameters], as in day = {day}, and write that name here.",
            place,
        )


def looks_like_dates(cells: Sequence[str]) -> bool:
    sample = [cell for cell in cells[:200] if cell]
    return 2 * sum(bool(_readings(cell, None)) for cell in sample) > len(sample)


def period_named(cell: str) -> str | None:
    """ "week" for 2020-W10, "month" for Jan 2020, "year" for 2020; None for a day."""
    text = cell.strip().casefold()
    if _WEEK.fullmatch(text):
        return "week"
    if re.fullmatch(r"\d{4}", text):
        return "year"
    is_month = _MONTH.fullmatch(text) or [*map(len, re.findall(r"\d+", text))] == [4]
    return "month" if is_month else None


def months_later(moment: datetime, count: int, *, keeps_end: bool = False) -> datetime:
    """On the same day of the month, if it has one. With `keeps_end`, on the last."""
    year, month = divmod(12 * moment.year + moment.month - 1 + count, 12)
    last = calendar.monthrange(year, month + 1)[1]
    return moment.replace(year, month + 1, last if keeps_end else min(moment.day, last))


def from_serial(days: float) -> datetime:
    """Spreadsheets count days."""
    return _SERIAL_ZERO + timedelta(seconds=round(days * 86_400))


def read_dates(
    cells: Sequence[str],
    order: Any,
    where: Callable[[int], SourceLocation],
    near: datetime | None = None,
) -> list[datetime]:
    """`order` is one of ORDERS, or None. A year of two digits is the one nearest to `near`."""
    if order is not None and order not in ORDERS:
        raise unknown("order of dates", str(order), ORDERS, where(0))
    known = {cell: _readings(cell, near) for cell in dict.fromkeys(cells)}
    orders = [order] if order else list(ORDERS)
    for cell, readings in known.items():
        if not (fitting := [each for each in orders if each in readings]):
            cause = f"{cell!r} is not a date" if cell else "a date is missing"
            if readings:
                cause = f"{cell!r} is not {' or '.join(orders)}, as the other dates are"
            raise InputError(
                cause, "Write all dates one way, such as 2020-03-01.", where(cells.index(cell))
            )
        orders = fitting
    if len(orders) > 1 and "year-first" in orders:  # 20-03-01 is rare, and has to be asked for
        orders.remove("year-first")
    for cell, readings in known.items():
        first, last = readings[orders[0]], readings[orders[-1]]
        if first != last:
            raise InputError(
                f"day and month cannot be told apart: {cell!r} may be {first.day} {first:%B} or "
                f"{last.day} {last:%B}",
                'Say which by adding dates = "day-first" or dates = "month-first" beside the file.',
                where(cells.index(cell)),
            )
    return [known[cell][orders[0]] for cell in cells]


def _readings(cell: str, near: datetime | None) -> Readings:
    text, clock = _WEEKDAY.sub("", cell.strip().casefold()), timedelta()
    if found := _CLOCK.search(text):
        hours = int(found[1]) % 12 + 12 * (found[4] == "pm") if found[4] else int(found[1])
        clock = timedelta(hours=hours, minutes=int(found[2]), seconds=int(found[3] or 0))
        text = text[: found.start()].rstrip(", ")
    readings = {}
    for order, (year, month, day) in _parts(text).items():
        full = int(year)
        if len(year) == 2:
            full += 100 * round(((near.year if near else 2010) - full) / 100)
        try:
            if len(year) in (2, 4) and month == "w":
                readings[order] = datetime.fromisocalendar(full, int(day), 1) + clock
            elif month == "mw":
                readings[order] = _mmwr_week(full, int(day)) + clock
            elif len(year) in (2, 4) and len(day) < 3:
                readings[order] = datetime(full, int(month), int(day)) + clock
        except (ValueError, OverflowError):
            continue
    return readings


def _mmwr_week(year: int, week: int) -> datetime:
    """Its Sunday. A week belongs to the year that its Wednesday is in."""
    fourth = datetime(year, 1, 4)
    sunday = fourth + timedelta(days=7 * (week - 1) - fourth.isoweekday() % 7)
    if (sunday + timedelta(days=3)).year != year:
        raise ValueError(week)
    return sunday


def _parts(text: str) -> dict[str, tuple[str, str, str]]:
    """The year, the month and the day in each order. A week or a month is its first day."""
    parts = None
    if found := _NUMBERS.fullmatch(text):
        a, _, b, c = found.groups()
        if len(a) < 4:
            return dict(zip(ORDERS, [(c, b, a), (c, a, b), (a, b, c)], strict=True))
        parts = (a, b, c)
    elif re.fullmatch(r"(1[6-9]|2[01])\d{6}", text):
        parts = (text[:4], text[4:6], text[6:])
    elif found := _WEEK.fullmatch(text):
        parts = (found[1], found[2], found[3])
    elif found := _MONTH.fullmatch(text):
        parts = (found[1], found[2], "1")
    else:
        words = re.findall(r"[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of)\b", "", text))
        numbers = re.findall(r"\d+", text)
        months = [str(k) for k, n in enumerate(_MONTHS, 1) if words[:1] and re.match(n, words[0])]
        if len(words) == 1 and months and re.fullmatch(r"[\w\s,./-]+", text):
            numbers.sort(key=lambda number: len(number) == 4)
            if len(numbers) == 2 or [*map(len, numbers)] == [4]:
                parts = (numbers[-1], months[0], numbers[0] if numbers[1:] else "1")
    return dict.fromkeys(ORDERS, parts) if parts else {}
