"""The kinds of people in a population, as tables of multipliers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kermack.populations.heterogeneous.laws import Law, Nodes

DRAWN, INHERITED, TIED = "drawn", "inherited", "tied"
LEAKY, ALL_OR_NOTHING = "leaky", "all-or-nothing"


@dataclass(frozen=True)
class Protection:
    kind: str
    coverage: float
    efficacy: float

    @property
    def groups(self) -> Nodes:
        """The factor on susceptibility in each of two groups, the less protected first."""
        if self.kind == LEAKY:
            left, share = 1 - self.efficacy, self.coverage
        else:
            left, share = 0.0, self.coverage * self.efficacy
        return Nodes(np.array([1.0, left]), np.array([1 - share, share]))


@dataclass(frozen=True, eq=False)
class Kinds:
    """A row for each kind of person. `lifelong` is the value that they drew at birth."""

    weights: np.ndarray
    lifelong: np.ndarray
    susceptibility: np.ndarray
    infectivity: np.ndarray  # the part that belongs to the person: 1 unless it is tied

    def __len__(self) -> int:
        return len(self.weights)


@dataclass(frozen=True)
class People:
    """How people differ, for given parameter values.

    The `lifelong` multiplier acts on susceptibility, or else on the parameter named `trait`.
    `infectivity` is the multiplier that comes with an infection.
    """

    lifelong: Law
    infectivity: Law
    mode: str
    protection: Protection | None
    trait: str | None

    def kinds(self, nodes: Nodes) -> Kinds:
        groups = self.protection.groups if self.protection else Nodes(np.ones(1), np.ones(1))
        lifelong, ones = np.tile(nodes.values, len(groups)), np.ones(len(nodes) * len(groups))
        return Kinds(
            weights=np.outer(groups.weights, nodes.weights).ravel(),
            lifelong=lifelong,
            susceptibility=np.repeat(groups.values, len(nodes))
            * (ones if self.trait else lifelong),
            infectivity=lifelong if self.mode == TIED else ones,
        )

    @cached_property
    def fine(self) -> Kinds:
        return self.kinds(self.lifelong.fine)

    @property
    def differ_for_life(self) -> bool:
        return self.protection is not None or not self.lifelong.is_held_by(1)

    @cached_property
    def susceptibility_moments(self) -> tuple[float, float]:
        """The mean and the variance."""
        mean, variance = (1.0, 0.0) if self.trait else (self.lifelong.mean, self.lifelong.variance)
        if self.protection is None:
            return mean, variance
        groups = self.protection.groups
        first = float(groups.weights @ groups.values)
        spread = float(groups.weights @ (groups.values - first) ** 2)
        return mean * first, mean**2 * spread + (variance * (spread + first**2) if first else 0.0)
