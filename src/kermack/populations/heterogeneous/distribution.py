"""A distribution as the user gave it. Its numbers may be expressions of the parameters."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import InputError, unknown
from kermack.formats.reference import as_reference
from kermack.model.functions import exact
from kermack.model.parameters import Values, read_value
from kermack.populations.heterogeneous import families
from kermack.populations.heterogeneous.laws import Discrete, Law

_FORMS = (
    'Give { distribution = "gamma", cv = 1 }, { values = [...], weights = [...] } or '
    '{ file = "..." }.'
)
_SPELLINGS = {"log-normal": "lognormal", "wald": "inverse-gaussian"}
_WEIGHT_WORDS = ("weight", "weights", "count", "counts", "share", "frequency", "people", "n")
_LARGEST = 1e100


class Distribution(ABC):
    notes: tuple[str, ...] = ()  # what had to be decided in reading it

    @abstractmethod
    def at(self, values: Values) -> Law:
        """The distribution for these parameter values. Equal numbers give the same object."""

    @abstractmethod
    def moment(self, order: int, values: Values) -> Expr:
        """The first or second moment about zero, in the parameters."""


class Fixed(Distribution):
    def __init__(self, law: Law, notes: Collection[str] = ()) -> None:
        self._law, self.notes = law, tuple(notes)

    def at(self, values: Values) -> Law:
        return self._law

    def moment(self, order: int, values: Values) -> Expr:
        return _number(self._law.mean**order + (self._law.variance if order == 2 else 0.0))


ALIKE = Fixed(Discrete(np.ones(1), np.ones(1)))


class _ByCoefficient(Distribution):
    def __init__(self, family: str, given: Mapping[str, Any]) -> None:
        self._family, self._given = family, given

    def at(self, values: Values) -> Law:
        known = {key: values.number(given, f"the {key}") for key, given in self._given.items()}
        return families.family_member(self._family, known["cv"], known["mean"], known.get("max"))

    def moment(self, order: int, values: Values) -> Expr:
        mean, cv = (expression(self._given[key], values) for key in ("mean", "cv"))
        return mean if order == 1 else mean**2 * (1 + cv**2)


class _Classes(Distribution):
    def __init__(self, values: list[Any], weights: list[Any]) -> None:
        self._values, self._weights = values, weights
        self._last: tuple[list[list[float]], Law] | None = None

    def at(self, values: Values) -> Law:
        known = [
            [values.number(given, what) for given in column]
            for what, column in (("a value", self._values), ("a weight", self._weights))
        ]
        last = self._last
        if last is None or last[0] != known:
            last = self._last = (known, _discrete(np.array(known[0]), np.array(known[1])))
        return last[1]

    def moment(self, order: int, values: Values) -> Expr:
        levels = [expression(given, values) ** order for given in self._values]
        weights = [expression(given, values) for given in self._weights]
        return sum(v * w for v, w in zip(levels, weights, strict=True)) / sum(weights)


def expression(given: Any, values: Values) -> Expr:
    value = read_value(given, values, "a number", None)
    return value if isinstance(value, Expr) else _number(value)


def _number(value: float) -> Expr:
    short = float(f"{value:.14g}")
    return exact(short) if short % 1 == 0 else sympy.Float(repr(short), 15)


def by_key(given: Mapping[Any, Any], allowed: Collection[str] | None = None) -> dict[str, Any]:
    """The entries, with their keys in lower case."""
    found: dict[str, Any] = {}
    for written, value in given.items():
        key = str(written).strip().casefold()
        if allowed is not None and key not in allowed:
            if key in ("k", "shape", "dispersion") and "cv" in allowed:
                raise InputError(
                    f"unknown key '{written}'", f'For a gamma, give cv = "1/sqrt({value})".'
                )
            raise unknown("key", str(written), allowed)
        if key in found:
            raise InputError(f"'{key}' is given twice", "Keep one.")
        found[key] = value
    return found


def word(given: Any) -> str:
    return str(given).strip().casefold().replace("_", "-").replace(" ", "-")


def as_distribution(given: Any) -> Distribution:
    """From a mapping, a scipy.stats distribution, a file, a DataFrame or an array of a sample."""
    if families.is_from_scipy(given):
        return Fixed(families.from_scipy(given))
    if isinstance(given, str) and word(given) in families.FAMILIES:
        raise InputError(f"the {word(given)} distribution needs a cv", _FORMS)
    if as_reference(given) is not None or hasattr(given, "columns"):
        return _from_table(given)
    if not isinstance(given, Mapping):
        if isinstance(given, numbers.Number) or not hasattr(given, "__len__"):
            raise InputError(f"{given!r} is not a distribution", _FORMS)
        return _from_lists(given, None)
    entries = by_key(given)
    if "values" in entries or "weights" in entries:
        entries = by_key(entries, ("values", "weights"))
        return _from_lists(entries.get("values", ()), entries.get("weights"))
    if families.is_from_scipy(entries.get("distribution")):
        return as_distribution(by_key(entries, ("distribution",))["distribution"])
    return _from_family(by_key(entries, ("distribution", "cv", "mean", "max", "values", "file")))


def _from_family(entries: dict[str, Any]) -> Distribution:
    if "file" in entries:
        raise InputError("the file's name is not text", "Put it in quotes.")
    if "distribution" not in entries:
        raise InputError("the distribution is not named", _FORMS)
    family = word(entries.pop("distribution"))
    family = _SPELLINGS.get(family, family)
    if family in ("leaky", "all-or-nothing"):
        raise InputError(
            f"{family} is a kind of protection, not a distribution",
            f'Write protection = {{ kind = "{family}", coverage = 0.6, efficacy = 0.8 }}.',
        )
    if family not in families.FAMILIES:
        raise unknown("distribution", family, families.FAMILIES)
    if "cv" not in entries:
        raise InputError(f"the {family} distribution needs a cv", _FORMS)
    if "max" in entries and family != "beta":
        raise InputError(f"a {family} distribution takes no max", "Remove it, or use beta.")
    distribution = _ByCoefficient(family, {"mean": 1.0} | entries)
    if any(isinstance(value, str) for value in entries.values()):
        return distribution
    law = distribution.at(Values())
    return distribution if law.variance else Fixed(_discrete(np.array([law.mean]), np.ones(1)))


def _from_lists(values: Any, weights: Any) -> Distribution:
    columns: list[np.ndarray] = []
    for name, column in (("values", values), ("weights", weights)):
        if name == "weights" and column is None:
            column = np.ones(len(columns[0]))
        flat = np.asarray(column, dtype=None if hasattr(column, "dtype") else object)
        if flat.ndim != 1 or not len(flat):
            raise InputError(f"the {name} are not a list of numbers", _FORMS)
        columns.append(flat)
    if len(columns[0]) != len(columns[1]):
        raise InputError(
            f"there are {len(columns[0])} values and {len(columns[1])} weights",
            "Give one weight for each value.",
        )
    if any(isinstance(item, str) for c in columns if c.dtype.kind not in "fiu" for item in c):
        return _Classes(columns[0].tolist(), columns[1].tolist())
    levels, shares = (
        c.astype(float)
        if c.dtype.kind in "fiu"
        else np.array([Values().number(v, what) for v in c])
        for what, c in zip(("a value", "a weight"), columns, strict=True)
    )
    return Fixed(_merged(levels, shares))


def _from_table(source: Any) -> Distribution:
    from kermack.formats.table import read_table

    table = read_table(source, ("value", "weight"))
    value, weight = table.chosen("value"), table.chosen("weight")
    numeric = [k for k in range(len(table.columns)) if table.is_numeric(k)]
    if weight is None and value is None and len(numeric) > 1:
        named = [k for k in table.headed(_WEIGHT_WORDS) if k in numeric]
        weight = named[0] if len(named) == 1 else None
    if value is None:
        open_ = [k for k in numeric or range(len(table.columns)) if k != weight]
        # Beside another column of numbers, only an id can safely be passed over.
        if len(open_) > 1:
            open_ = [k for k in open_ if k not in table.headed(("id", "person"))]
        if len(open_) != 1:
            raise table.ambiguous(("value", "weight"))
        value = open_[0]
    if value == weight:
        raise table.ambiguous(("value", "weight"))
    levels = table.numbers(value)
    shares = np.ones(len(levels)) if weight is None else table.numbers(weight)
    for row in np.flatnonzero((levels < 0) | (shares < 0))[:1].tolist():
        what = "value" if levels[row] < 0 else "weight"
        raise InputError(f"a {what} is negative", "Give 0 or more.", table.where(row))
    if weight is not None and "weight" not in table.options and table.header:
        table.notes.append(f"In {table.name}, '{table.header[weight]}' was read as the weights.")
    return Fixed(_merged(levels, shares), table.notes)


def _merged(values: np.ndarray, weights: np.ndarray) -> Discrete:
    """With each value once, and no empty class."""
    law = _discrete(values, weights)
    distinct, positions = np.unique(values[weights > 0], return_inverse=True)
    return Discrete(distinct, np.bincount(positions, law.fine.weights[weights > 0]))


def _discrete(values: np.ndarray, weights: np.ndarray) -> Discrete:
    for what, column in (("value", values), ("weight", weights)):
        if not np.all(np.abs(column) < _LARGEST):
            raise InputError(
                f"a {what} is missing, infinite or above {_LARGEST:g}", "Give finite numbers."
            )
        if column.min() < 0:
            raise InputError(f"a {what} is negative ({column.min():g})", "Give 0 or more.")
    if not weights.any():
        raise InputError("the weights are all zero", "Give at least one class a weight above 0.")
    return Discrete(values, weights)
