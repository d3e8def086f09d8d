"""The final size against the variance of susceptibility, for several families with one mean."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kermack.errors import InputError, unknown
from kermack.populations.heterogeneous.distribution import word
from kermack.populations.heterogeneous.families import FAMILIES, LARGEST_CV, family_member
from kermack.populations.heterogeneous.one_wave import OneWave
from kermack.populations.heterogeneous.people import Kinds
from kermack.result import Result, plain

if TYPE_CHECKING:
    import pandas
    import xarray


@dataclass(frozen=True, repr=False, eq=False)
class VarianceCurves(Result):
    """Attack rates in the limit of few initial cases; NaN where a family cannot reach the variance.

    No distribution with mean 1 lies outside `lower` and `upper`.
    """

    topic: ClassVar[str] = "variance_curves"

    r0: float
    variance: np.ndarray
    attack_rate: Mapping[str, np.ndarray]
    lower: np.ndarray
    upper: float

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))

    def to_pandas(self) -> pandas.DataFrame:
        import pandas

        index = pandas.Index(self.variance, name="variance")
        return pandas.DataFrame(dict(self.attack_rate), index=index)

    def to_xarray(self) -> xarray.DataArray:
        import xarray

        coordinates = {"distribution": list(self.attack_rate), "variance": self.variance}
        table = np.array(list(self.attack_rate.values()))
        return xarray.DataArray(table, coordinates, list(coordinates), "attack_rate")


def final_size_by_variance(
    r0: float,
    *,
    variances: Sequence[float] | np.ndarray | None = None,
    distributions: Sequence[str] = FAMILIES,
) -> VarianceCurves:
    """The final size of a closed epidemic, where susceptibility has mean 1 and each variance.

    Args:
        r0: The basic reproduction number.
        variances: Of susceptibility.
        distributions: The families to compare, by name.

    Examples:
        >>> shares = final_size_by_variance(2.5, variances=[0, 1, 2]).attack_rate["gamma"]
    """
    if not (isinstance(r0, numbers.Real) and 0 <= float(r0) < math.inf):
        raise InputError(f"R0 = {r0!r} is not a finite number of 0 or more", "Give one.")
    try:
        grid = (
            np.linspace(0, 2, 41) ** 2 if variances is None else np.array(variances, float, ndmin=1)
        )
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim != 1 or not len(grid) or not np.all((grid >= 0) & (grid <= LARGEST_CV**2)):
        raise InputError(
            "the variances are outside the limits", f"Give a list from 0 to {LARGEST_CV**2:g}."
        )
    curves = {}
    for written in [distributions] if isinstance(distributions, str) else distributions:
        if (family := word(written)) not in FAMILIES:
            raise unknown("distribution", family, FAMILIES)
        curves[family] = np.array([_attack_rate(family, math.sqrt(v), r0) for v in grid])
    alike = homogeneous_attack_rate(r0)
    return VarianceCurves(float(r0), grid, curves, alike / (1 + grid), alike)


def homogeneous_attack_rate(r0: float) -> float:
    return OneWave(Kinds(*np.ones((4, 1))), r0).attack_rate


def _attack_rate(family: str, cv: float, r0: float) -> float:
    try:
        nodes = family_member(family, cv).fine
    except InputError:
        return math.nan
    kinds = Kinds(nodes.weights, nodes.values, nodes.values, np.ones(len(nodes)))
    return OneWave(kinds, r0).attack_rate
