"""Who meets whom among strata with several axes, as one small matrix for each axis.

Their Kronecker product is what acts on the strata. It is applied factor by factor.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kermack.populations.strata.coupling import Pairs


@dataclass(frozen=True)
class Repeated:
    """One axis's pairs, in each combination of the axes `before` it and those `after` it."""

    pairs: Pairs
    before: int = 1
    after: int = 1

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.before, self.pairs.size, self.after

    @property
    def count(self) -> int:
        return self.before * len(self.pairs.sources) * self.after

    def flat(self) -> Pairs:
        """Between strata."""
        size = self.pairs.size
        corners = np.arange(self.before)[:, None, None] * size * self.after + np.arange(self.after)
        sources, targets = (
            (corners.astype(np.int32) + ends[:, None].astype(np.int32) * self.after).ravel()
            for ends in (self.pairs.sources, self.pairs.targets)
        )
        return Pairs(self.before * size * self.after, sources, targets)

    def each(self, values: np.ndarray) -> np.ndarray:
        """From a value for each pair, one for each of `flat`."""
        return np.broadcast_to(values[:, None], (self.before, len(values), self.after)).ravel()

    @property
    def T(self) -> Repeated:
        turned = Pairs(self.pairs.size, self.pairs.targets, self.pairs.sources)
        return Repeated(turned, self.before, self.after)


@dataclass(frozen=True, eq=False)
class Factor:
    """A matrix over the strata that acts along one axis. Its weights are not negative."""

    links: Repeated
    weights: np.ndarray

    @cached_property
    def small(self) -> Any:
        """Over its own axis."""
        return self.links.pairs.matrix(self.weights)

    @property
    def matrix(self) -> Any:
        """It keeps an entry for each closed link."""
        flat = self.links.flat()
        entries = (self.links.each(self.weights), (flat.sources, flat.targets))
        return sparse.csr_array(entries, (flat.size,) * 2)

    @cached_property
    def T(self) -> Factor:
        return Factor(self.links.T, self.weights)

    def __abs__(self) -> Factor:
        return self

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        before, size, _ = self.links.shape
        columns = x.reshape(before, size, -1).swapaxes(0, 1).reshape(size, -1)
        return (self.small @ columns).reshape(size, before, -1).swapaxes(0, 1).reshape(x.shape)


def product(factors: Sequence[Any]) -> Any:
    """Of factors and sparse matrices, as one sparse matrix."""
    matrices = [each.matrix if isinstance(each, Factor) else each for each in factors]
    return sparse.csr_array(functools.reduce(operator.matmul, matrices))


@dataclass(frozen=True, eq=False)
class Mixing:
    """The contacts along each axis of `groups`, and the shares of time that commuters spend."""

    groups: tuple[Factor, ...] = ()
    commuting: Factor | None = None
    notes: tuple[str, ...] = ()

    @property
    def factors(self) -> tuple[Factor, ...]:
        return (*self.groups, *([self.commuting] if self.commuting else []))

    @property
    def pattern(self) -> Pattern:
        commuting = self.commuting.links if self.commuting else None
        return Pattern(tuple(factor.links for factor in self.groups), commuting)

    @property
    def matrix(self) -> Any:
        return product(self.factors)

    def met(self, x: np.ndarray, *, backwards: bool = False) -> np.ndarray:
        """The contact matrices, or their transposes, times `x`."""
        for factor in self.groups:
            x = (factor.T if backwards else factor) @ x
        return x


@dataclass(frozen=True)
class Pattern:
    """A `Mixing` without its numbers."""

    groups: tuple[Repeated, ...]
    commuting: Repeated | None
