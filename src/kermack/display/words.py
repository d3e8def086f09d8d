"""Numbers, paragraphs and tables as terminal text."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence

import sympy
from sympy import Expr

from kermack.model.clock import Clock

WIDTH = 96
_LONGEST_FORMULA = 700


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "n/a"
    if 10**digits <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def near_one(value: float) -> str:
    """With as many digits as it takes to tell it from 1."""
    digits = next((d for d in range(4, 12) if f"{value:.{d}g}" != "1"), 4)
    return number(value, digits)


def percent(share: float | None) -> str:
    if share is None or math.isnan(share):
        return "n/a"
    digits = next((d for d in range(3, 7) if f"{100 * share:.{d}g}" not in ("100", "1e+02")), 3)
    return f"{100 * share:.{digits}g}%"


def span(length: float, clock: Clock) -> str:
    """`4.2 days`, if the unit is known."""
    shown = number(length)
    return f"{shown}\xa0{clock.unit}{'s' * (shown != '1')}" if clock.unit else shown


def duration(length: float, clock: Clock) -> str:
    """As `span`, where a bare number could be taken for something else."""
    if clock.unit == "year" and length < 0.1:
        return f"{span(length, clock)} ({number(365.25 * length, 3)}\xa0days)"
    return span(length, clock) + " units of time" * (not clock.unit)


def growth(rate: float, clock: Clock) -> str:
    time, unit = duration(math.log(2) / abs(rate), clock), f" per {clock.unit}" * bool(clock.unit)
    return (
        f"Growth rate {number(rate)}{unit}: cases {'double' if rate > 0 else 'halve'} every {time}."
    )


def day(t: float, clock: Clock) -> str:
    """The date on which `t` falls, with the time of day if the unit is an hour. Or nothing."""
    (date,) = clock.dates([t]) or [""]
    return date[:16].replace("T", " ") if clock.unit == "hour" else date[:10]


def moment(t: float, clock: Clock) -> str:
    """`t = 42 days (2020-04-12)`, with as much as is known."""
    date = day(t, clock)
    return f"t = {span(t, clock)}" + f" ({date})" * bool(date)


def formula(expression: Expr) -> str:
    """In the model language, so that it can be pasted into a scenario."""
    text = str(sympy.sstr(expression, full_prec=False)).replace("**", "^").replace("Max(", "max(")
    return text if len(text) <= _LONGEST_FORMULA else "a long formula, which --json gives in full"


def values(by_name: Mapping[str, float], most: int = 12) -> str:
    """`S = 990, I = 10`. In a long list, zeros are left out."""
    shown = {n: v for n, v in by_name.items() if v != 0 or len(by_name) <= 6}
    parts = [f"{name}\xa0=\xa0{number(value)}" for name, value in list(shown.items())[:most]]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    rest = ("; all others 0" if parts else "all 0") if len(shown) < len(by_name) else ""
    return ", ".join(parts) + more + rest


def paragraph(text: str, indent: int = 0, hang: int = 0) -> str:
    lines = textwrap.wrap(
        printable(text),
        WIDTH,
        initial_indent=" " * indent,
        subsequent_indent=" " * (indent + hang),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return "\n".join(lines).replace("\xa0", " ")


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c in "\n\xa0" else " " for c in text)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], indent: int = 2) -> str:
    """The first column is set left and the others right."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(len(row[k]) for row in cells) for k in range(len(header))]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    return "\n".join((" " * indent + line).rstrip() for line in lines)


def notes(items: Iterable[str]) -> str:
    lines = [paragraph(f"- {note}", 2, 2) for note in items]
    return "\n".join(["Notes", *lines]) if lines else ""


def blocks(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))
