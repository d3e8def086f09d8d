"""The share of households of each size, from what the user gave."""

from __future__ import annotations

import itertools
import math
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing
from kermack.formats.headers import words
from kermack.formats.reference import as_reference
from kermack.model.parameters import Values

_ID_WORDS = frozenset({"size", "sizes", "members", "occupants", "hhsize", "n"})
_PEOPLE_WORDS = frozenset({"people", "persons", "population", "residents", "individuals"})
_SPELLED = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")
_OPEN = re.compile(r"\+|≥|>=|\b(more|over|above|plus|greater|larger|up)\b")
_BEYOND = re.compile(r"(>(?!=)|\b(more than|over|above))\s*\d")
_RANGE = re.compile(r"[^\d<≤-]*(\d{1,3})\s*(?:[-–—−]|to|or)\s*(\d{1,3})(?!\d)[^\d+]*")
_CLASS = re.compile(
    r"\d{1,2}(\s*([-–—]|to)\s*\d{1,2})?\s*(\+|or more)?"
    r"\s*(members?|persons?|people)?( or more)?"
)
_TAIL = 1e-4  # of the people, where a distribution without an end is cut
_EXAMPLE = 'Give the share of households by size, such as { 1 = 0.3, 2 = 0.4, "3+" = 0.3 }.'

Row = tuple[Any, Any, SourceLocation | None]  # a size as written, its share, and where it stands


@dataclass(frozen=True)
class Sizes:
    """`amounts` are numbers or expressions, in any unit. Classes run from `sizes` to `tops`."""

    sizes: tuple[int, ...]
    tops: tuple[int, ...]
    amounts: tuple[float | str, ...]
    open_ended: bool  # whether the last class is "that size or more"
    notes: tuple[str, ...]

    def written(self) -> dict[int | str, float | str]:
        ends = zip(self.sizes, self.tops, strict=True)
        labels: list[int | str] = [low if low == top else f"{low}-{top}" for low, top in ends]
        if self.open_ended:
            labels[-1] = f"{labels[-1]}+"
        return dict(zip(labels, self.amounts, strict=True))

    def shares(
        self, values: Values, open_mean: float | None, place: SourceLocation | None
    ) -> tuple[dict[int, float], tuple[str, ...]]:
        """The sizes that occur, with shares that sum to 1, and what was assumed."""
        found = {
            size: float(values.number(amount, f"the share of households of {size}", place))
            for size, amount in zip(self.sizes, self.amounts, strict=True)
        }
        total = sum(found.values())
        if not 0 < total < math.inf:
            raise InputError(f"the shares of households sum to {total:g}", _EXAMPLE, place)
        notes = list(self.notes)
        counted = all(amount % 1 == 0 for amount in found.values())
        if not counted and min(abs(total - 1), abs(total / 100 - 1)) > 0.005:
            notes.append(f"The shares of households sum to {total:.6g}; they were scaled to 1.")
        last = self.sizes[-1]
        if ranges := {n: top for n, top in zip(self.sizes, self.tops, strict=True) if top > n}:
            classes = listing(f"{low}-{top}" for low, top in ranges.items())
            notes.append(f"Households of {classes} are split evenly among those sizes.")
        for low, top in ranges.items():
            found |= dict.fromkeys(range(low, top + 1), found[low] / (top + 1 - low))
        if open_mean is not None:
            if not self.open_ended or open_mean < last:
                raise InputError(
                    f"open_mean is {open_mean:g}, and there is no open class that could have it",
                    'Write the last size as, for example, "6+", and give a mean of 6 or more.',
                    place,
                )
            amount, low = found.pop(last), math.floor(open_mean)
            found |= {low: amount * (low + 1 - open_mean), low + 1: amount * (open_mean - low)}
            mix = f"a mix of {low} and {low + 1} with mean " * (open_mean > low)
            notes.append(f"Households of {last} or more are taken to have {mix}{open_mean:g}.")
        elif self.open_ended and found[last]:
            notes.append(
                f"Households of {last} or more ({100 * found[last] / total:.3g}% of all) are taken "
                f"to have exactly {last}. If you know their mean size, give it as open_mean."
            )
        return {size: found[size] / total for size in sorted(found) if found[size]}, tuple(notes)


def read_sizes(given: Any, place: SourceLocation | None = None) -> Sizes:
    """From one size, a list, a mapping, a file, a pandas object or a discrete distribution."""
    rows, notes = _rows(given, place)
    found: dict[int, float | str] = {}
    classes: dict[int, tuple[float, Any, SourceLocation | None]] = {}
    for label, amount, where in rows:
        if re.match(r"(all|totals?)\b", str(label).strip().casefold()):
            notes.append(f"The row '{label}' of the household sizes was skipped as a total.")
            continue
        if isinstance(amount, numbers.Real) and amount == 0 and re.match(r"0\b(?!\.)", str(label)):
            continue  # census tables list households of 0 people, with none in that row
        size, top = size_class(label, where)
        if size in found:
            raise InputError(f"household size {size} is given twice", "Keep one.", where)
        if not isinstance(amount, str):
            amount = Values().number(amount, f"the share of households of {size}", where)
        found[size] = amount
        classes[size] = top, label, where
    if not any(found.values()):
        raise InputError("there are no households: no size has a share above 0", _EXAMPLE, place)
    sizes = tuple(sorted(found))
    for size, following in itertools.pairwise(sizes):
        top, label, where = classes[size]
        if top >= following:
            raise InputError(
                f"the class '{label if top < math.inf else f'{size} or more'}' overlaps size "
                f"{following}",
                "Give each size once. Only the largest can be open.",
                where,
            )
    is_open = classes[sizes[-1]][0] == math.inf
    tops = tuple(int(classes[size][0]) if classes[size][0] < math.inf else size for size in sizes)
    return Sizes(sizes, tops, tuple(found[size] for size in sizes), is_open, tuple(notes))


def _rows(given: Any, place: SourceLocation | None) -> tuple[list[Row], list[str]]:
    if as_reference(given) is not None or hasattr(given, "columns"):
        return _table_rows(given)
    if hasattr(given, "pmf"):
        return _distribution_rows(given, place)
    if isinstance(given, Mapping) or hasattr(given, "items"):
        return [(size, amount, place) for size, amount in given.items()], []
    if isinstance(given, numbers.Real):
        return [(given, 1.0, place)], []
    if isinstance(given, Sequence) or np.ndim(given) == 1:
        note = f"The list of sizes was read as households of 1 to {len(given)} people, in order."
        return [(size, amount, place) for size, amount in enumerate(given, 1)], [note]
    raise InputError("sizes is not a table of household sizes", _EXAMPLE, place)


def _table_rows(source: Any) -> tuple[list[Row], list[str]]:
    from kermack.formats.tables import read_values

    if wide := _classes_in_header(source):
        return wide
    column = read_values(source, id_words=_ID_WORDS)
    table, amounts, heading = column.table, column.values.tolist(), set(words(column.heading))
    notes = list(table.notes)
    labels: Sequence[Any] = column.ids or range(1, len(amounts) + 1)
    if column.ids is None:
        if heading & _ID_WORDS and heading <= _ID_WORDS | {"household", "hh"}:
            notes.append(f"Each row of {table.name} was read as one household's size.")
            rows = {size: row for row, size in enumerate(amounts)}
            return [(s, n, table.where(rows[s])) for s, n in Counter(amounts).items()], notes
        notes.append(
            f"{table.name} has no column of sizes, so its rows were read as households of 1 to "
            f"{len(amounts)} people."
        )
    if heading & _PEOPLE_WORDS and not heading & {"household", "households"}:
        notes.append(
            f"The column '{column.heading}' was read as numbers of households. If it counts the "
            "people who live in them, divide each by its size."
        )
    return [(label, amounts[row], table.where(row)) for row, label in enumerate(labels)], notes


def _classes_in_header(source: Any) -> tuple[list[Row], list[str]] | None:
    """A column for each class among others, and a row for each country, as the UN gives them."""
    from kermack.formats.table import read_table

    if (reference := as_reference(source)) and {"id", "value"} & set(reference.options):
        return None
    table = read_table(source)
    header = table.header or []
    columns = [k for k, name in enumerate(header) if _CLASS.fullmatch(_in_digits(name).strip())]
    if len(columns) < 2 or size_class(header[columns[0]], None) != (1, 1):
        return None
    if len(table) > 1:
        raise InputError(
            f"{table.name} has a column for each size of household, and {len(table):,} rows",
            f'Choose one row, as in {{ file = "...", rows = {{ "{header[0]}" = '
            f'"{table.columns[0][0]}" }} }}.',
            table.where(1),
        )
    rows: list[Row] = [(header[k], float(table.numbers(k)[0]), table.where(0)) for k in columns]
    read = f"In {table.name}, the columns {listing(header[k] for k in columns)} give the sizes."
    return rows, [*table.notes, read]


def _distribution_rows(given: Any, place: SourceLocation | None) -> tuple[list[Row], list[str]]:
    sizes = np.arange(1, 10_001)
    try:
        shares, below = np.asarray(given.pmf(sizes), dtype=float), float(given.cdf(0.5))
    except (TypeError, ValueError):
        shares, below = np.zeros(1), 0.0
    if not abs(shares.sum() + below - 1) < 1e-6 or not shares.any():
        raise InputError(
            f"the distribution of sizes is not one over the whole numbers up to {sizes[-1]:,}",
            "Give one with its parameters, such as scipy.stats.poisson(1.4, loc=1).",
            place,
        )
    notes = [f"Sizes below 1 ({100 * below:.3g}% of the distribution) were left out."] * (below > 0)
    people_from = np.cumsum((sizes * shares)[::-1])[::-1]
    last = int(np.count_nonzero(people_from > _TAIL * people_from[0]))
    shares = shares / shares.sum()
    rows: list[Row] = [(size, shares[size - 1], place) for size in range(1, last)]
    return [
        *rows,
        (f"{last}{'+' * bool(shares[last:].any())}", shares[last - 1 :].sum(), place),
    ], notes


def _in_digits(label: Any) -> str:
    text = unicodedata.normalize("NFKC", str(label)).casefold().replace("_", " ")
    for size, word in enumerate(_SPELLED, 1):
        text = re.sub(rf"\b{word}\b", str(size), text)
    return text


def size_class(label: Any, place: SourceLocation | None) -> tuple[int, float]:
    """The least and the greatest size in a label such as 3, "3 people", "2-3" or "6+"."""
    text = _in_digits(label)
    if (ends := _RANGE.fullmatch(text)) and 0 < int(ends[1]) <= int(ends[2]):
        return int(ends[1]), int(ends[2])
    found = re.findall(r"(?:(?<!\w)[-−])?\d+(?:[.,]\d+)?", text)
    if len(found) > 1 or re.search(r"<|≤|\b(less|fewer|under|up to)\b", text):
        raise InputError(
            f"household size '{label}' is not a single size or a class of sizes",
            'Write it as 3, "2-3" or "6+".',
            place,
        )
    whole = re.fullmatch(r"(\d{1,15})(\.0+)?", found[0]) if found else None
    size = int(whole[1]) + bool(_BEYOND.search(text)) if whole else 0
    if size < 1:
        raise InputError(
            f"household size '{label}' is not a positive whole number", _EXAMPLE, place
        )
    return size, math.inf if _OPEN.search(text) or _BEYOND.search(text) else size
