"""The distribution of susceptibility among those who are still susceptible, over time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kermack.errors import InputError, NotApplicable
from kermack.numerics.tolerances import ROUNDING
from kermack.populations.heterogeneous.base import HeterogeneousBase
from kermack.populations.heterogeneous.people import Kinds
from kermack.result import Result, plain

if TYPE_CHECKING:
    import pandas
    import xarray

_VALUES = 1_024
_MOST_SHARES = 50_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Remaining(Result):
    """`shares[i, k]` of the `people[i]` who are susceptible at `time[i]` have `values[k]`.

    For a continuous distribution the values are quadrature nodes, so a share is not a density.
    """

    topic: ClassVar[str] = "remaining"

    of: str  # "susceptibility", or the name of the trait
    time: np.ndarray
    people: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    values: np.ndarray
    shares: np.ndarray
    discrete: bool

    def quantile(self, share: float) -> np.ndarray:
        """At each time, the value below which this share of them lies."""
        if not 0 <= share <= 1:
            raise InputError(f"the share {share} is not between 0 and 1", "Give one that is.")
        if self.discrete:
            passed = (self.shares.cumsum(axis=1) < share * (1 - ROUNDING)).sum(axis=1)
            found = self.values[np.minimum(passed, len(self.values) - 1)]
            return np.where(np.isnan(self.mean), np.nan, found)
        return np.array([np.interp(share, below, self.values) for below in self._below])

    @property
    def _below(self) -> np.ndarray:
        """The distribution function at each node, which stands for values on both its sides."""
        return self.shares.cumsum(axis=1) - self.shares / 2 * (self.values > 0)

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))

    def to_pandas(self) -> pandas.DataFrame:
        import pandas

        index, columns = (
            pandas.Index(self.time, name="time"),
            pandas.Index(self.values, name=self.of),
        )
        return pandas.DataFrame(self.shares, index=index, columns=columns)

    def to_xarray(self) -> xarray.Dataset:
        import xarray

        series = {key: ("time", getattr(self, key)) for key in ("people", "mean", "variance")}
        return xarray.Dataset(
            {"shares": (("time", "value"), self.shares), **series},
            {"time": self.time, "value": self.values},
        )


def remaining_susceptibility(trajectory: Any) -> Remaining:
    """Who is left along a trajectory.

    Args:
        trajectory: What `solve` gave for a heterogeneous population.

    Examples:
        >>> left = remaining_susceptibility(solve(load("varying_susceptibility"), 50)).mean
    """
    system = getattr(trajectory, "_systems", [None])[0]
    if not isinstance(system, HeterogeneousBase):
        raise NotApplicable(
            "this is no trajectory of a heterogeneous population",
            "Pass the result of kermack.solve for a scenario that has one.",
        )
    name, law = system.measured[0], system.people.lifelong
    discrete = law.family == "discrete" or not law.variance
    kinds = system.plan.kinds if discrete else system.people.kinds(law.at_least(_VALUES))
    if len(kinds) * len(trajectory.time) > _MOST_SHARES:
        raise InputError(
            f"{len(trajectory.time):,} times of {len(kinds):,} values pass the limit of "
            f"{_MOST_SHARES:,} shares",
            "Solve with fewer points.",
        )
    table = system.susceptible_by_kind(trajectory._states)
    people = table.sum(axis=1)
    if not discrete:
        table = _resampled(table, system.plan.kinds, kinds, bool(system.people.protection))
    trait = system.people.trait
    by_kind = kinds.lifelong * system.values[trait] if trait else kinds.susceptibility
    values, positions = np.unique(by_kind, return_inverse=True)
    table = np.array([np.bincount(positions, row) for row in table])
    return Remaining(
        of=trait or name,
        time=trajectory.time,
        people=people,
        mean=trajectory[f"mean_{name}"],
        variance=trajectory[f"{name}_variance"],
        values=values,
        shares=table / np.where(people > 0, table.sum(axis=1), np.nan)[:, None],
        discrete=discrete,
    )


def _resampled(table: np.ndarray, coarse: Kinds, fine: Kinds, protected: bool) -> np.ndarray:
    """By interpolating the logarithm of the share left, which is smooth in a kind's value."""
    from scipy.interpolate import PchipInterpolator

    parts = []
    groups = (np.split(np.arange(len(kinds)), 1 + protected) for kinds in (coarse, fine))
    for known, wanted in zip(*groups, strict=True):
        known = known[coarse.weights[known] > 0]
        known = known[np.diff(coarse.lifelong[known], prepend=-1.0) > ROUNDING]
        if len(known) < 2:
            parts.append(np.zeros((len(table), len(wanted))))
            continue
        logs = np.log(np.maximum(table[:, known] / coarse.weights[known], 1e-300))
        curve = PchipInterpolator(coarse.lifelong[known], logs, axis=1)
        left = np.exp(curve(np.minimum(fine.lifelong[wanted], coarse.lifelong[known[-1]])))
        parts.append(left * fine.weights[wanted])
    return np.hstack(parts)
