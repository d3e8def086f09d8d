"""People who move between places for good, at per-capita rates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kermack.numerics.linear_solve import linear_solver
from kermack.numerics.matrix import Matrix
from kermack.numerics.tolerances import ROUNDING
from kermack.populations.strata.ageing import Ageing
from kermack.populations.strata.coupling import Pairs


class Routes:
    """A rate for each of some `links`. It may be 0."""

    def __init__(self, links: Pairs, rates: np.ndarray) -> None:
        self.links, self.rates = links, rates
        self.size, self.sources, self.targets = links.size, links.sources, links.targets

    @classmethod
    def together(cls, size: int, parts: Sequence[Routes]) -> Routes:
        if len(parts) == 1:
            return parts[0]
        ends = np.hstack([np.empty((2, 0), dtype=int), *[(r.sources, r.targets) for r in parts]])
        return cls(Pairs(size, *ends), np.hstack([np.empty(0), *[r.rates for r in parts]]))

    @cached_property
    def leaving(self) -> np.ndarray:
        return np.bincount(self.sources, self.rates, self.size)

    @cached_property
    def matrix(self) -> Any:
        return self.links.matrix(self.rates)

    @cached_property
    def change(self) -> Any:
        """It turns people by place into their rate of change."""
        if self.size <= 40:
            return self.matrix.toarray().T - np.diag(self.leaving)
        return sparse.csr_array(self.matrix.T - sparse.diags_array(self.leaving, dtype=float))

    @cached_property
    def classes(self) -> np.ndarray:
        """For each place, the number of the closed class that it is in; -1 if people drain away."""
        count, labels = csgraph.connected_components(self.matrix, connection="strong")
        escaping = (labels[self.sources] != labels[self.targets]) & (self.rates > 0)
        closed = np.bincount(labels[self.sources[escaping]], minlength=count) == 0
        return np.where(closed, np.cumsum(closed) - 1, -1)[labels]

    @property
    def class_count(self) -> int:
        return int(self.classes.max()) + 1

    @cached_property
    def regions(self) -> np.ndarray:
        """For each place, a label shared by all that links join to it in either direction."""
        return csgraph.connected_components(self.matrix, connection="weak")[1]

    @property
    def is_irreducible(self) -> bool:
        return not self.classes.any()

    @property
    def is_balanced(self) -> bool:
        """Whether the rates into each place add up to those out of it."""
        arriving = np.bincount(self.targets, self.rates, self.size)
        return bool(np.allclose(arriving, self.leaving, rtol=ROUNDING, atol=0))

    def _losses(self, among: np.ndarray) -> Matrix:
        return Matrix(self.change).block(among, among) * -1.0

    @cached_property
    def _shares(self) -> np.ndarray:
        """The stationary distribution within each closed class."""
        closed = np.flatnonzero(self.classes >= 0)
        shares = 1.0 * (self.classes >= 0)
        if not self.is_balanced:
            # One place in each class is held at 1: the busiest, which makes for a stable solve.
            arriving = np.bincount(self.targets, self.rates, self.size)
            order = closed[np.argsort(-arriving[closed], kind="stable")]
            held = order[np.unique(self.classes[order], return_index=True)[1]]
            others = np.setdiff1d(closed, held)
            shares[others] = 0.0
            shares[others] = np.abs(
                linear_solver(self._losses(others))((self.change @ shares)[others])
            )
        shares[closed] /= np.bincount(self.classes[closed], shares[closed])[self.classes[closed]]
        return shares

    @cached_property
    def fates(self) -> Any:
        """Closed classes by places: the probability that somebody there ends in the class."""
        closed, passing = np.flatnonzero(self.classes >= 0), np.flatnonzero(self.classes < 0)
        shape = (self.class_count, self.size)
        region_of_class = np.empty(self.class_count, dtype=int)
        region_of_class[self.classes[closed]] = self.regions[closed]
        choices = np.bincount(region_of_class)
        only = np.empty(len(choices), dtype=int)
        only[region_of_class] = np.arange(self.class_count)
        fated = choices[self.regions[passing]] == 1
        sure, unsure = np.r_[closed, passing[fated]], passing[~fated]
        ends = np.r_[self.classes[closed], only[self.regions[passing[fated]]]]
        fates = sparse.csr_array((np.ones(len(sure)), (ends, sure)), shape)
        if len(unsure):
            solve = linear_solver(self._losses(unsure).T)
            steps = sparse.csr_array(fates @ self.matrix[unsure].T)
            found = []
            for end in np.flatnonzero(np.diff(steps.indptr)):
                probabilities = solve(steps[[end]].toarray()[0])
                some = np.flatnonzero(probabilities > 0)
                found.append((probabilities[some], np.full(len(some), end), unsure[some]))
            probabilities, *where = map(np.concatenate, zip(*found, strict=True))
            fates = fates + sparse.csr_array((probabilities, where), shape)
        return fates

    def settled(self, people: np.ndarray) -> np.ndarray:
        """Where migration alone takes them."""
        return (self.fates @ people)[self.classes] * self._shares


class Migration:
    """`routes` by the key they were given under, and for each compartment's row its key.

    Ageing moves people too, but it has no key: it is no link that anybody could close.
    """

    def __init__(
        self,
        size: int,
        routes: Mapping[str, Routes],
        keys: Mapping[int, str],
        ageing: Ageing | None = None,
    ) -> None:
        self.size, self.routes, self.keys, self.ageing = size, routes, keys, ageing
        self.parts = [
            (each, tuple(row for row in keys if keys[row] == key)) for key, each in routes.items()
        ]
        if ageing:
            self.parts.append((Routes(ageing.bands.links, ageing.rates), ageing.rows))
        self.moves = tuple((each.links, rows) for each, rows in self.parts)
        self.births = (ageing.bands, ageing.births) if ageing and ageing.births else None
        self._open = [(each, rows) for each, rows in self.parts if each.rates.any()]
        self._joint: dict[tuple[Routes, ...], Routes] = {}

    def __bool__(self) -> bool:
        return any(rows for _, rows in self._open)

    @cached_property
    def by_row(self) -> dict[int, Routes]:
        return {row: self.joint([row]) for _, rows in self._open for row in rows}

    def joint(self, rows: Any) -> Routes:
        """The links that any of these compartments use."""
        used = tuple(each for each, moving in self._open if set(moving) & set(rows))
        if used not in self._joint:
            self._joint[used] = Routes.together(self.size, used)
        return self._joint[used]
