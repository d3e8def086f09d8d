"""Parameters: numbers, dates, expressions of others, series in time, or values by stratum."""

from __future__ import annotations

import copy
import functools
import graphlib
import math
import numbers
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import InputError, SourceLocation, unknown
from kermack.formats.dates import as_date, date_within, refuse_dates
from kermack.formats.reference import as_reference
from kermack.model.clock import Clock
from kermack.model.codegen import evaluate
from kermack.model.expressions import read_expression
from kermack.model.functions import TIME
from kermack.model.grammar import canonical, is_name
from kermack.model.series import Curve, Series, is_series

MAX_PARAMETERS = 50_000
TARGETS = ("growth_rate", "r0")

Value = Any  # a float, or an array with an entry for each patch or group
Spread = Callable[[str, Any, SourceLocation], np.ndarray]


def in_order(needs: Mapping[str, set[str]], locations: Mapping[str, SourceLocation]) -> list[str]:
    """The names, each after those that it needs."""
    sorter = graphlib.TopologicalSorter({n: sorted(needs[n] & needs.keys()) for n in needs})
    try:
        return list(sorter.static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        raise InputError(
            f"circular definition: {' needs '.join(circle)}",
            "Give one of them a value that does not depend on the others.",
            locations.get(circle[0]),
        ) from None


def names_in(expression: Expr) -> set[str]:
    return set(_names_in(expression))


@functools.lru_cache(maxsize=4_096)
def _names_in(expression: Expr) -> frozenset[str]:
    return frozenset(symbol.name for symbol in expression.free_symbols if symbol != TIME)


@dataclass(frozen=True)
class Target:
    """For a parameter whose value is whichever gives this R0 or growth rate."""

    quantity: str
    value: Any


class Parameters(Mapping[str, Any]):
    """As they were given: floats, expressions, dates, Series, Targets, or tables of any type."""

    clock = Clock()
    _doubtful: Mapping[str, str | None] = {}  # those whose text may be a date, or arithmetic

    def __init__(
        self, given: Mapping[str, Any], locations: Mapping[str, SourceLocation] | None = None
    ) -> None:
        if len(given) > MAX_PARAMETERS:
            raise InputError(
                f"there are {len(given):,} parameters, above the limit of {MAX_PARAMETERS:,}",
                "Give one parameter a table, with a value for each patch or group.",
                next(iter((locations or {}).values()), None),
            )
        self.locations = {canonical(name): place for name, place in (locations or {}).items()}
        self._given: dict[str, Any] = {}
        for written in given:
            name = canonical(str(written))
            if not is_name(name) or name in self._given:
                raise InputError(
                    f"'{written}' cannot name a parameter",
                    "Use each name once: a letter, then letters, digits or underscores.",
                    self.locations.get(name),
                )
            self._given[name] = None
        self._needs: dict[str, set[str]] = {}
        self._special: dict[str, Series | Target] = {}
        self._define(given)

    def __getitem__(self, name: str) -> Any:
        return self._given[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def __repr__(self) -> str:
        return repr(self._given)

    def known(self, name: str) -> str:
        """The parameter's own spelling of `name`."""
        if self.spelled(name) not in self._given:
            raise unknown("parameter", name, self._given)
        return self.spelled(name)

    def spelled(self, name: str) -> str:
        """An intervention's number, such as lockdown.from, keeps its dot."""
        return name if name in self._given else canonical(name)

    def updated(self, changes: Mapping[str, Any]) -> Parameters:
        changed = {self.known(name) for name in changes}
        new = copy.copy(self)
        new._given, new._needs = dict(self._given), dict(self._needs)
        new.locations = {
            name: place for name, place in self.locations.items() if name not in changed
        }
        new._define(changes)
        return new

    def extended(
        self, more: Mapping[str, Any], locations: Mapping[str, SourceLocation]
    ) -> Parameters:
        """With further ones, whose names no expression can hold."""
        new = copy.copy(self)
        new._given, new._needs = self._given | dict.fromkeys(more), dict(self._needs)
        new.locations = {**self.locations, **locations}
        new._define(more)
        new._order = in_order(new._needs, new.locations)
        return new

    @property
    def order(self) -> list[str]:
        """The names, each after those that it needs."""
        return self._order

    def of_type(self, kind: Any) -> dict[str, Any]:
        """The Series or the Targets."""
        return {name: given for name, given in self._special.items() if isinstance(given, kind)}

    def affected_by(self, names: set[str]) -> set[str]:
        """These parameters and all that are computed from them."""
        affected = set(names)
        for name in self._order:
            if self._needs[name] & affected:
                affected.add(name)
        return affected

    def written_out(self, expression: Expr) -> Expr:
        """The expression with the parameters that are computed from others replaced."""
        for name in reversed(self._order):
            if isinstance(self._given[name], Expr) and sympy.count_ops(expression) < 200:
                expression = expression.xreplace({sympy.Symbol(name): self._given[name]})
        return expression

    def evaluated(
        self,
        spread: Spread,
        known: Mapping[str, Value] | None = None,
        adjusted: Callable[[str, Value], Value] | None = None,
    ) -> Values:
        """All values at t = 0. `spread` turns a table into an array; `known` values are kept.

        Each other value goes through `adjusted` before any is computed from it. That then has to
        supply the values of series.
        """
        values = Values(known or {})
        for name in self._order:
            if name not in values:
                given, place = self._given[name], self.locations.get(name, SourceLocation())
                if self._doubtful.get(name) and self.clock.start:
                    raise InputError(
                        f"{self._doubtful[name]} may be a date or arithmetic",
                        "Write a date as 2020-03-01, and arithmetic with spaces.",
                        place,
                    )
                if isinstance(given, Series):
                    given = 0.0 if adjusted else self.curve(name, spread, values)(0.0)
                elif not isinstance(given, float):
                    given = self._value(name, given, spread, values)
                given = adjusted(name, given) if adjusted else given
                values[name] = _finite(given, f"parameter '{name}'", place)
        return values

    def curve(self, name: str, spread: Spread, values: Values) -> Curve:
        curve = self._given[name].curve(self.clock, lambda v: self._value(name, v, spread, values))
        _finite(curve.levels, f"parameter '{name}'", self.locations.get(name))
        return curve

    def _value(self, name: str, given: Any, spread: Spread, values: Values) -> Value:
        if isinstance(given, Expr | float):
            return evaluate(given, values) if isinstance(given, Expr) else given
        place = self.locations.get(name, SourceLocation())
        if isinstance(given, datetime):
            return self.clock.time(given, place)
        if isinstance(given, Target):
            return 1.0  # until the scenario has solved for it

        def filled(text: str) -> Any:
            read = self._entry(text)
            return text if read is None else evaluate(read, values)

        return spread(name, _with_texts(given, filled) if self._needs[name] else given, place)

    def _entry(self, text: str) -> Expr | None:
        """An entry of a table, if it is an expression of parameters."""
        with suppress(InputError):
            if isinstance(read := read_value(text, self._given, "", None), Expr):
                return read
        return None

    def _define(self, given: Mapping[str, Any]) -> None:
        reorder = not self._needs
        for written, value in given.items():
            name = self.spelled(str(written))
            is_plain = type(value) is float and abs(value) < 1e308
            self._given[name], parts = (value, []) if is_plain else self._read(name, value)
            found = date_within(value, is_time=True) if isinstance(value, str) else None
            if found or name in self._doubtful:
                is_read = isinstance(self._given[name], datetime)
                self._doubtful = {**self._doubtful, name: None if is_read else found}
            self._needs[name] = {
                n for part in parts if isinstance(part, Expr) for n in names_in(part)
            }
            reorder |= bool(self._needs[name])
            if isinstance(self._given[name], Series | Target) or name in self._special:
                kept = (self._special | {name: self._given[name]}).items()
                self._special = {n: g for n, g in kept if isinstance(g, Series | Target)}
        if reorder:
            self._order = in_order(self._needs, self.locations)

    def _read(self, name: str, value: Any) -> tuple[Any, list[Any]]:
        """What is kept of it, and the parts of it that may be expressions."""
        place = self.locations.get(name)

        def read(part: Any, is_time: bool = False) -> Any:
            return read_value(part, self._given, f"parameter '{name}'", place, is_time=is_time)

        if isinstance(value := read(value, is_moment(name)), float | Expr):
            return value, [value]
        keys = [str(key).casefold() for key in value] if isinstance(value, Mapping) else []
        if len(keys) == 1 and keys[0] in TARGETS:
            value = Target(keys[0], read(*value.values()))
        elif is_series(value):
            value = Series(value, name, place, read)
        if isinstance(value, Target | Series):
            return value, [value.value] if isinstance(value, Target) else value.times + value.levels
        parts: list[Any] = []
        _with_texts(value, lambda text: parts.append(self._entry(text)))
        return value, parts


def is_moment(name: str) -> bool:
    """Whether it is when an intervention starts, ends or moves people."""
    return "." in name and bool(re.search(r"\.(from|until|at\d*)$", name))


def _with_texts(table: Any, change: Callable[[str], Any]) -> Any:
    """Lists and mappings with `change` applied to each text in them."""
    if isinstance(table, str):
        return change(table)
    if isinstance(table, Mapping) and as_reference(table) is None:
        return {key: _with_texts(entry, change) for key, entry in table.items()}
    return [_with_texts(e, change) for e in table] if isinstance(table, list | tuple) else table


class Values(dict[str, Value]):
    """The parameters' values by name, and the means to evaluate numbers written with them."""

    def number(self, given: Any, what: str, place: SourceLocation | None = None) -> Value:
        """The finite, non-negative value of a number or of an expression of parameters."""
        value = read_value(given, self, what, place)
        if isinstance(value, Expr):
            value = evaluate(value, self)
        elif not isinstance(value, float):
            raise InputError(f"{what} is not a number", "Give a number or an expression.", place)
        is_negative = _finite(value, what, place) < 0
        if is_negative if isinstance(value, float) else np.any(is_negative):
            raise InputError(
                f"{what} is negative ({np.min(value):g})", "Give a value of 0 or more.", place
            )
        return value


class WatchedValues(Values):
    """It notes the parameters that its numbers are computed from."""

    def __init__(self, values: Values) -> None:
        super().__init__(values)
        self.used: set[str] = set()

    def number(self, given: Any, what: str, place: SourceLocation | None = None) -> Value:
        value = super().number(given, what, place)
        if isinstance(read := read_value(given, self, what, place), Expr):
            self.used |= names_in(read)
        return value


_PARSED: dict[str, Expr] = {}


def read_value(
    given: Any,
    names: Mapping[str, Any],
    what: str,
    place: SourceLocation | None,
    *,
    is_time: bool = False,
) -> Any:
    """A number as a float, a date as a datetime, text as an expression. Tables pass through."""
    if type(given) is float:
        return given if abs(given) < 1e308 else math.inf
    if given is None or isinstance(given, bool) or (isinstance(given, str) and not given.strip()):
        raise InputError(f"{what} has no value", "Give a number or an expression.", place)
    try:
        is_known = isinstance(given, str) and given in _PARSED and not is_time
        if not is_known and (moment := as_date(given, is_time=is_time)):
            return moment
    except InputError as error:
        error.place = place
        raise
    if isinstance(given, str):
        if is_time or given not in _PARSED:
            refuse_dates(given, place, is_time=is_time)
        # Sweeps rebuild a scenario thousands of times from the same few texts.
        parsed = _PARSED.get(given)
        if parsed is None or not names_in(parsed) <= names.keys():
            parsed = read_expression(given, names, place)
            if len(_PARSED) < 10_000 and not re.search(r"\b(t|pi|π)\b", given):
                _PARSED[given] = parsed
        given = parsed
    if isinstance(given, Expr):
        if given.has(TIME):
            raise InputError(
                f"{what} depends on time",
                "Write what changes in time as a definition in the model.",
                place,
            )
        return given if given.free_symbols else evaluate(given, {})
    if isinstance(given, numbers.Real):
        return float(given) if abs(given) < 10**308 else math.inf  # type: ignore[operator]
    return given


def _finite(value: Value, what: str, place: SourceLocation | None) -> Value:
    if not (value - value == 0 if isinstance(value, float) else np.isfinite(value).all()):
        raise InputError(
            f"{what} is not a finite number",
            "Give a finite value, and look for a division by zero.",
            place,
        )
    return value
