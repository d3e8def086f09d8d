"""Parameters and initial values by named axes, for households and networks that have strata."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing, unknown
from kermack.formats.reference import as_reference
from kermack.model.parameters import read_value
from kermack.populations.population import Setting
from kermack.populations.strata.names import Names, Numbers, listed


@dataclass(frozen=True, eq=False)
class Quota:
    """So many people start in a compartment, anywhere among these strata."""

    compartment: int
    count: float
    strata: np.ndarray

    def shares(self, people: np.ndarray) -> np.ndarray:
        return people[self.strata] / (people[self.strata].sum() or 1.0)


class Axes:
    """The strata are all combinations of the axes' labels, the last axis running fastest."""

    def __init__(self, names: Mapping[str, Names]) -> None:
        self.names = dict(names)
        self.labels = {axis: each.all for axis, each in names.items()}
        shape = [len(each) for each in names.values()]
        self.size = math.prod(shape)
        self.positions = dict(zip(names, np.indices(shape).reshape(-1, self.size), strict=True))

    def label(self, stratum: int) -> str:
        return " / ".join(self.labels[axis][at[stratum]] for axis, at in self.positions.items())

    def _tables(
        self, given: Any, what: str, place: SourceLocation | None, missing: float | None
    ) -> list[tuple[Numbers, np.ndarray]]:
        """For each axis that is given: its entries, and which of them each stratum takes."""
        if isinstance(given, np.ndarray) and given.shape == (self.size,):
            return [(Numbers.of(given, what, place), np.arange(self.size))]
        is_table = isinstance(given, Mapping) and as_reference(given) is None
        by_axis = is_table and any(key in self.names and not _is_one(given[key]) for key in given)
        if not by_axis and len(self.names) == 1:
            given = dict.fromkeys(self.names, given)
        elif not (is_table and given):
            raise InputError(
                f"{what} does not say which axis it is by",
                f"Write {{ {next(iter(self.names))} = [...] }}. The axes: {listing(self.names)}.",
                place,
            )
        tables = []
        for axis, table in given.items():
            if axis not in self.names:
                raise unknown("axis", str(axis), self.names, place)
            numbers = self.names[axis].arranged(listed(table, what, place), what, place, missing)
            tables.append((numbers, self.positions[axis]))
        return tables

    def spread(self, name: str, given: Any, place: SourceLocation) -> np.ndarray:
        """A parameter by stratum. Tables by several axes multiply."""
        what, spread = f"parameter '{name}'", np.ones(self.size)
        for numbers, positions in self._tables(given, what, place, None):
            entries = numbers.fixed.copy()
            for text, at in numbers.expressions.items():
                try:
                    entries[at] = read_value(text, {}, what, place)
                except InputError as error:
                    error.remedy = "A list holds numbers. To vary one, multiply by a parameter."
                    raise
            spread *= entries[positions]
        return spread

    def quotas(self, setting: Setting, name: str) -> list[Quota]:
        """The initial value of one compartment: a total, or counts along one axis."""
        given, place = setting.initial[name], setting.where(f"initial.{name}")
        row, what = setting.model.compartments.index(name), f"the initial {name}"
        if _is_one(given):
            given = setting.initial_number(name)
            if not np.ndim(given):
                return [Quota(row, given, np.arange(self.size))]
        (numbers, positions), *more = self._tables(given, what, place, 0.0)
        if more:
            raise InputError(f"{what} is given by two axes", "Give its counts by one.", place)
        counts = numbers.evaluated(setting.values, what, place)
        if not np.all((counts >= 0) & (counts < np.inf)):
            raise InputError(f"{what} is negative or not finite", "Give counts.", place)
        return [Quota(row, float(n), np.flatnonzero(positions == k)) for k, n in enumerate(counts)]


def _is_one(given: Any) -> bool:
    return isinstance(given, str) or not (np.iterable(given) or as_reference(given))


def expected(quotas: Sequence[Quota], compartments: int, people: np.ndarray) -> np.ndarray:
    """Compartments by strata: each quota is spread in proportion to the `people`."""
    table = np.zeros((compartments, len(people)))
    for quota in quotas:
        table[quota.compartment, quota.strata] += quota.count * quota.shares(people)
    return table


def from_urn(urn: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """How many of each sort are among `count` who are drawn without replacement."""
    if not count or np.count_nonzero(urn) == 1:  # the commonest cases, and NumPy's call is slow
        return np.minimum(urn, count)
    return rng.multivariate_hypergeometric(urn, count)


def drawn(
    quotas: Sequence[Quota], compartments: int, people: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """As `expected`, in whole people who are picked at random. Those left over are in no row."""
    table, free = np.zeros((compartments, len(people)), dtype=np.int64), people.copy()
    for quota in sorted(quotas, key=lambda quota: len(quota.strata)):
        among = quota.strata
        count = min(round(quota.count), int(free[among].sum()))
        # Picking only among those who are left would shun the strata that other quotas fill.
        picked = np.minimum(from_urn(people[among], count, rng), free[among])
        picked += from_urn(free[among] - picked, count - picked.sum(), rng)
        table[quota.compartment, among] += picked
        free[among] -= picked
    return table
