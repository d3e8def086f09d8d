"""The places' names, and values that are given for each place."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing, nearest
from kermack.formats.reference import as_reference
from kermack.formats.table import clean_ids
from kermack.formats.tables import read_values
from kermack.model.parameters import Values

MAX_STRATA = 5_000_000
DEFAULT = "default"
Where = Callable[[int], SourceLocation | None]


@dataclass(frozen=True, eq=False)
class Numbers:
    """An array in which some entries are expressions of the parameters."""

    fixed: np.ndarray
    expressions: Mapping[str, list[int]] = field(default_factory=dict)  # text: its positions

    @classmethod
    def of(cls, entries: Any, what: str, place: SourceLocation | None) -> Numbers:
        if isinstance(entries, np.ndarray) and entries.dtype.kind in "fiub":
            return cls(entries.astype(float))
        fixed = np.zeros(len(entries))
        expressions: dict[str, list[int]] = {}
        for position, entry in enumerate(entries):
            if isinstance(entry, str):
                expressions.setdefault(entry, []).append(position)
            elif is_number(entry):
                fixed[position] = entry if not abs(entry) > 1e308 else np.inf
            else:
                raise InputError(
                    f"{what} holds {str(entry)[:40]}, which is not a number",
                    "Give numbers, or expressions in quotes.",
                    place,
                )
        return cls(fixed, expressions)

    def evaluated(self, values: Values, what: str, place: SourceLocation | None) -> np.ndarray:
        result = self.fixed.copy() if self.expressions else self.fixed
        for text, positions in self.expressions.items():
            result[positions] = single_number(values, text, f"'{text}' in {what}", place)
        return result

    def taken(self, order: np.ndarray) -> Numbers:
        """The entries at `order`, which may repeat."""
        moved = {
            text: np.flatnonzero(np.isin(order, positions)).tolist()
            for text, positions in self.expressions.items()
        }
        return Numbers(self.fixed[order], {text: at for text, at in moved.items() if at})


def is_number(given: Any) -> bool:
    return isinstance(given, numbers.Real) and not isinstance(given, bool)


def is_pandas(given: Any) -> bool:
    return hasattr(given, "iloc")


def has_labels(index: Any) -> bool:
    return type(index).__name__ != "RangeIndex"


def single_number(values: Values, given: Any, what: str, place: SourceLocation | None) -> float:
    value = values.number(given, what, place)
    if np.ndim(value):
        raise InputError(
            f"{what} varies by place, and one number is needed",
            "Use a parameter that has a single value.",
            place,
        )
    return float(value)


def as_names(given: Any) -> list[str]:
    return clean_ids([str(name).strip() for name in given])


@dataclass(frozen=True, eq=False)
class Listed:
    """Values as they were given: in order, or under `ids`."""

    ids: list[str] | None
    numbers: Numbers
    where: Where
    notes: tuple[str, ...] = ()

    def require_nonnegative(self, what: str) -> None:
        fixed = self.numbers.fixed
        for row in np.flatnonzero(~((fixed >= 0) & (fixed < np.inf)))[:1].tolist():
            whose = f"'{self.ids[row]}'" if self.ids else f"entry {row + 1}"
            fault = "negative" if fixed[row] < 0 else "not a finite number"
            raise InputError(
                f"{what} of {whose} is {fault} ({fixed[row]:g})",
                "Give a value of 0 or more.",
                self.where(row),
            )


def listed(given: Any, what: str, place: SourceLocation | None) -> Listed:
    """From a list, an array, a mapping by name, a pandas object or a file."""
    if as_reference(given) is not None or (is_pandas(given) and given.ndim == 2):
        column = read_values(given)
        table = column.table
        return Listed(column.ids, Numbers(column.values), table.where, tuple(table.notes))
    ids = None
    if is_pandas(given):
        ids, given = as_names(given.index) if has_labels(given.index) else None, given.to_numpy()
    elif isinstance(given, Mapping):
        ids, given = as_names(given), list(given.values())
    if not (isinstance(given, Sequence) or (isinstance(given, np.ndarray) and given.ndim == 1)):
        raise InputError(
            f"{what} is not a list, a table by name or a file",
            'Write [1, 2], { north = 1, south = 2 } or { file = "..." }.',
            place,
        )
    return Listed(ids, Numbers.of(given, what, place), lambda _: place)


class Names:
    """The places in order. `numbered` ones were given no names, and count from 1."""

    def __init__(self, given: Sequence[str] | int, kind: str, place: SourceLocation | None) -> None:
        count = given if isinstance(given, int) else len(given)
        if not 0 < count <= MAX_STRATA:
            raise InputError(
                f"there are {count:,} places", f"Give from 1 to {MAX_STRATA:,}.", place
            )
        self.kind, self.numbered = kind, isinstance(given, int)
        self.all = tuple(map(str, range(1, count + 1)) if isinstance(given, int) else given)
        self._index: dict[str, int] = {}
        for position, name in enumerate(self.all):
            if self._index.setdefault(name, position) != position or not name:
                cause = f"duplicate {kind} '{name}'" if name else f"a {kind} has an empty name"
                raise InputError(cause, "Give each a name of its own.", place)

    def __len__(self) -> int:
        return len(self.all)

    def __contains__(self, name: Any) -> bool:
        return name in self._index

    @property
    def axes(self) -> Mapping[str, Names]:
        return {self.kind: self}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def totals(self, axis: str, by_stratum: np.ndarray) -> np.ndarray:
        others = tuple(k for k, name in enumerate(self.axes) if name != axis)
        return by_stratum.reshape(self.shape).sum(axis=others)

    def like(self, names: Iterable[str]) -> Names:
        return Names(list(names), self.kind, None)

    def counted(self, count: int | None = None) -> str:
        count = len(self) if count is None else count
        plural = self.kind + ("es" if self.kind.endswith("ch") else "s")
        return f"{count:,} {self.kind if count == 1 else plural}"

    def positions(self, ids: Sequence[str], where: Where) -> np.ndarray:
        found = np.fromiter((self._index.get(name, -1) for name in ids), np.int32, len(ids))
        for row in np.flatnonzero(found < 0)[:1].tolist():
            raise InputError(f"unknown {self.kind} '{ids[row]}'", self._hint(ids[row]), where(row))
        return found

    def _hint(self, name: str) -> str:
        if self.numbered:
            return f"They have no names, and count from 1 to {len(self):,}. Give names = [...]."
        for known in self.all:
            if known.lstrip("0") == name.lstrip("0"):
                return f"Did you mean '{known}'? Ids are text, so leading zeros count."
        guess = nearest(name, self.all[:20_000])
        return f"Did you mean '{guess}'? " * bool(guess) + f"They are: {listing(self.all)}."

    def arranged(
        self, given: Listed, what: str, place: SourceLocation | None, missing: float | None = None
    ) -> Numbers:
        """An entry for each place. One that is left out gets "default", or else `missing`."""
        count = len(given.numbers.fixed)
        if given.ids is None:
            if count != len(self):
                raise InputError(
                    f"{what} has {count:,} value{'s' * (count != 1)} for {self.counted()}",
                    "Give one for each, or a table by name.",
                    place,
                )
            return given.numbers
        ids = given.ids
        fallback = ids.index(DEFAULT) if DEFAULT in ids and DEFAULT not in self._index else count
        rows = [row for row in range(count) if row != fallback]
        positions = self.positions([ids[row] for row in rows], lambda k: given.where(rows[k]))
        order = np.full(len(self), fallback)
        order[positions] = rows
        for row in np.array(rows, dtype=int)[order[positions] != rows][:1].tolist():
            raise InputError(
                f"duplicate {self.kind} '{ids[row]}' in {what}", "Keep one.", given.where(row)
            )
        if missing is None and np.any(order == count):
            lacking = [self.all[k] for k in np.flatnonzero(order == count)]
            raise InputError(
                f"{what} has no value for {listing(lacking, 6)}",
                f"Give one for each {self.kind}, or one for the others under the name 'default'.",
                place,
            )
        padded = np.append(given.numbers.fixed, missing or 0.0)
        return Numbers(padded, given.numbers.expressions).taken(order)
