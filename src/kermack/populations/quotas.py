"""Values by axis for households and networks, whose strata hold a fixed number of people."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation
from kermack.formats.reference import as_reference
from kermack.model.parameters import read_value
from kermack.populations.population import Setting
from kermack.populations.strata.by_axis import Arranged, arranged, named_axis
from kermack.populations.strata.names import Names


@dataclass(frozen=True, eq=False)
class Quota:
    """So many people start in a compartment, anywhere among these strata."""

    compartment: int
    count: float
    strata: np.ndarray

    def shares(self, people: np.ndarray) -> np.ndarray:
        return people[self.strata] / (people[self.strata].sum() or 1.0)


class Axes:
    """The strata that `names` lists. A scenario file's own files lie in `folder`."""

    def __init__(self, names: Names, folder: Path | None = None) -> None:
        self.names, self.size, self._folder = names, len(names), folder
        self.labels = {axis: each.all for axis, each in names.axes.items()}
        positions = np.indices(names.shape).reshape(-1, self.size)
        self.positions = dict(zip(names.axes, positions, strict=True))

    def _arranged(
        self, given: Any, what: str, place: SourceLocation | None, missing: float | None
    ) -> Arranged:
        axis = named_axis(self.names, given, what, place)
        reference = None if axis is None else as_reference(given[axis])
        if reference and self._folder and place and place.file:
            given = {axis: replace(reference, path=self._folder / reference.path, place=place)}
        return arranged(self.names, given, what, place, missing)

    def spread(self, name: str, given: Any, place: SourceLocation) -> np.ndarray:
        """A parameter by stratum."""
        found = self._arranged(given, what := f"parameter '{name}'", place, None)
        spread = found.numbers.fixed.copy()
        for text, at in found.numbers.expressions.items():
            try:
                spread[at] = read_value(text, {}, what, place)
            except InputError as error:
                error.remedy = "A list holds numbers. To vary one, multiply by a parameter."
                raise
        return spread if found.entries is None else spread[found.entries]

    def quotas(self, setting: Setting, name: str) -> list[Quota]:
        """The initial value of one compartment: a total, or counts by an axis or by stratum."""
        given, place = setting.initial[name], setting.where(f"initial.{name}")
        row, what = setting.model.compartments.index(name), f"the initial {name}"
        every = np.arange(self.size)
        if _is_one(given) and not np.ndim(given := setting.initial_number(name)):
            return [Quota(row, given, every)]
        found = self._arranged(given, what, place, 0.0)
        counts = found.numbers.evaluated(setting.values, what, place).tolist()
        entries = every if found.entries is None else found.entries
        return [Quota(row, count, every[entries == k]) for k, count in enumerate(counts)]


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
