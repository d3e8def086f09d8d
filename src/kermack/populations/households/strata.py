"""The strata of people in households: their kind of member, and the patch that they live in."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from kermack.populations.quotas import Axes
    from kermack.populations.strata.coupling import Pairs


class Block(NamedTuple):
    """Households of `size` people, of whom `members` take part, by kind."""

    size: int
    members: tuple[int, ...]
    patch: int = 0


class Strata:
    """`grid` has each stratum's index, patches by kinds. Plain households have one, and no axes."""

    def __init__(
        self,
        axes: Axes | None = None,
        kinds: str | None = None,
        patches: str | None = None,
        commuting: Pairs | None = None,
    ) -> None:
        self.axes, self.kinds, self.patches, self.commuting = axes, kinds, patches, commuting
        self.size = axes.size if axes else 1
        self.kind_of, self.patch_of = (
            axes.positions[axis] if axes and axis else np.zeros(self.size, dtype=int)
            for axis in (kinds, patches)
        )
        self.grid = np.empty((self.patch_of.max() + 1, self.kind_of.max() + 1), dtype=int)
        self.grid[self.patch_of, self.kind_of] = np.arange(self.size)
        self.neighbours = self.grid[self.patch_of]  # strata by kinds: those of the same patch

    def each(self, indices: np.ndarray) -> np.ndarray:
        """Compartments, moves or channels, each in every stratum in turn."""
        return (np.asarray(indices, dtype=int)[:, None] * self.size + np.arange(self.size)).ravel()

    @cached_property
    def meetings(self) -> tuple[np.ndarray, np.ndarray]:
        """Each stratum with each of its `neighbours`."""
        return np.repeat(np.arange(self.size), self.grid.shape[1]), self.neighbours.ravel()

    @cached_property
    def trips(self) -> tuple[np.ndarray, np.ndarray]:
        """For each link of commuting and each kind: the stratum at home, and that at work."""
        assert self.commuting is not None
        return self.grid[self.commuting.sources].ravel(), self.grid[self.commuting.targets].ravel()


PLAIN = Strata()


@dataclass(frozen=True, eq=False)
class Between:
    """The numbers of the mixing between households."""

    strata: Strata
    people: np.ndarray  # who live in each stratum
    contacts: np.ndarray | None = None  # for each of the strata's `meetings`
    time_shares: np.ndarray | None = None  # for each of their `trips`

    def _matrix(self, ends: tuple[np.ndarray, np.ndarray], weights: np.ndarray) -> np.ndarray:
        matrix = np.zeros((self.strata.size,) * 2)
        np.add.at(matrix, ends, weights)
        return matrix

    @cached_property
    def meets(self) -> np.ndarray:
        """The contacts of a person in the row's stratum with the column's."""
        if self.contacts is None:
            return np.eye(self.strata.size)
        return self._matrix(self.strata.meetings, self.contacts)

    @cached_property
    def visits(self) -> np.ndarray:
        """The share of the time that a commuter of the row's stratum spends in the column's."""
        if self.time_shares is None:
            return np.eye(self.strata.size)
        return self._matrix(self.strata.trips, self.time_shares)

    # These divide, so an empty stratum counts as 1.

    @cached_property
    def residents(self) -> np.ndarray:
        return np.where(self.people > 0, self.people, 1.0)

    @cached_property
    def present(self) -> np.ndarray:
        present = self.people @ self.visits
        return np.where(present > 0, present, 1.0)
