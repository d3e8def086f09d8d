"""Branches and bifurcations as users see them: in compartments, not in a population's states."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kermack.result import plain


def stretches(stability: tuple[str | None, ...]) -> list[tuple[int, int, str | None]]:
    parts: list[tuple[int, int, str | None]] = []
    for k in range(len(stability) - 1):
        pair = stability[k : k + 2]
        kind = next((s for s in ("unstable", "stable", None) if s in pair), "neutral")
        if parts and parts[-1][2] == kind:
            parts[-1] = (parts[-1][0], k + 1, kind)
        else:
            parts.append((k, k + 1, kind))
    return parts or [(0, 0, stability[0])]


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of equilibria, in order along it. `branch["I"]` is short for one of its totals.

    Each of its `ends` is "range" (an end of the range), "joins" (it meets another branch, or a
    compartment empties), "closed" (a loop), "unbounded", or "lost" (it could not be followed).
    """

    kind: str  # "disease-free" or "endemic"
    values: np.ndarray = field(repr=False)
    totals: Mapping[str, np.ndarray] = field(repr=False)
    infected: np.ndarray = field(repr=False)
    stability: tuple[str | None, ...] = field(repr=False)  # at each value
    ends: tuple[str, str]
    _oscillates: tuple[bool, ...] = field(default=(), repr=False)  # it repels in a spiral

    def __getitem__(self, name: str) -> np.ndarray:
        return self.totals[name]

    @property
    def complete(self) -> bool:
        return "lost" not in self.ends

    @property
    def stretches(self) -> list[tuple[int, int, str | None]]:
        """The first and last point of each part that has one stability, and that stability."""
        return stretches(self.stability)

    def to_dict(self) -> dict[str, Any]:
        keys = ("kind", "values", "infected", "totals", "stability", "ends", "complete")
        return plain({key: getattr(self, key) for key in keys})


@dataclass(frozen=True)
class Bifurcation:
    """`direction` is "backward" if the new branch lies where infection cannot invade."""

    type: str  # "transcritical", "fold", "hopf" or "branch-point"
    value: float
    direction: str | None
    kind: str  # of the equilibrium: "disease-free" or "endemic"
    infected: float
    totals: Mapping[str, float]
    r0: float | None
    period: float | None  # of the oscillations at a Hopf point
    exact: bool = True  # false if it was only bracketed between two points of its branch
    criticality: str | None = None  # of a Hopf point: "supercritical" or "subcritical"

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))
