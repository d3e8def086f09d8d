"""Branches of cycles as users see them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kermack.analysis.continuation.branches import stretches
from kermack.result import plain


@dataclass(frozen=True, eq=False)
class CycleBranch:
    """A curve of cycles, in order along it, with an entry for each in every array.

    Each of its `ends` is "range", "joins" (a Hopf point, a cycle of half the period, or one in
    which a compartment is empty), "closed", "unbounded" (the period is) or "lost".
    """

    kind: str  # "disease-free" or "endemic"
    multiple: int  # of the forcing's period, or of that of the cycle from which it doubled
    values: np.ndarray = field(repr=False)
    period: np.ndarray = field(repr=False)
    min: Mapping[str, np.ndarray] = field(repr=False)
    max: Mapping[str, np.ndarray] = field(repr=False)
    infected_min: np.ndarray = field(repr=False)
    infected_max: np.ndarray = field(repr=False)
    stability: tuple[str | None, ...] = field(repr=False)
    ends: tuple[str, str]
    # Under forcing: values by turns by compartments, and then the infected.
    _strobes: np.ndarray | None = field(default=None, repr=False)

    @property
    def complete(self) -> bool:
        return "lost" not in self.ends

    @property
    def stretches(self) -> list[tuple[int, int, str | None]]:
        """The first and last point of each part that has one stability, and that stability."""
        return stretches(self.stability)

    def to_dict(self) -> dict[str, Any]:
        data = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return plain(data | {"complete": self.complete})


@dataclass(frozen=True)
class CycleBifurcation:
    type: str  # "period-doubling", "fold", "torus", "transcritical" or "branch-point"
    value: float
    multiple: int
    period: float
    min: Mapping[str, float]
    max: Mapping[str, float]
    infected_min: float
    infected_max: float
    exact: bool  # false if it was only bracketed

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))


@dataclass(frozen=True, eq=False)
class Strobed:
    """What the initial state leads to, seen once in each `period`. A value has an entry for each
    state that is seen: one on an annual cycle, two on a biennial one, many in chaos."""

    period: float
    values: np.ndarray = field(repr=False)
    totals: Mapping[str, np.ndarray] = field(repr=False)
    infected: np.ndarray = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))
