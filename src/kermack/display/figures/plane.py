"""A system seen in two of its states, where those two move by themselves."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from scipy import sparse

from kermack.system.system import System

_LARGEST = 60  # states


class Plane:
    """The states that share their conserved totals with `anchor`, by the values of `chosen`.

    It may also be a line, with one state chosen.
    """

    def __init__(self, system: System, t: float, anchor: np.ndarray, chosen: list[int]) -> None:
        self.system, self.t, self.anchor, self.chosen = system, t, anchor, chosen
        laws = system.conserved(t)
        self._laws = laws.toarray() if sparse.issparse(laws) else np.asarray(laws)
        self._others = np.setdiff1d(np.arange(system.size), [*chosen, *system.tallies])
        given, others = self._laws[:, chosen], self._laws[:, self._others]
        self._basis = np.eye(system.size)[:, chosen]
        self._basis[self._others] = -np.linalg.pinv(others) @ given
        self._hidden = scipy.linalg.null_space(others) if others.size else np.eye(len(self._others))

    @classmethod
    def closed(
        cls, system: System, t: float, anchor: np.ndarray, chosen: list[int]
    ) -> Plane | None:
        """None if a total ties the chosen states together, or further states act on them."""
        if system.size > _LARGEST or set(chosen) & set(system.tallies.tolist()):
            return None
        plane = cls(system, t, anchor, chosen)
        tied = np.abs(plane._laws @ plane._basis).max(initial=0.0) > 1e-9
        return None if tied or plane._feels_the_rest() else plane

    def _feels_the_rest(self) -> bool:
        random = np.random.default_rng(0)
        for scale in (1.0, 1.0, 1e-2, 1e-4):
            x = random.uniform(0.1, 1, self.system.size) * (self.anchor.max() or 1.0)
            x[self.system.infected] *= scale
            rows = self.system.jacobian(self.t, x).dense()[self.chosen][:, self._others]
            if not np.all(np.abs(rows @ self._hidden) <= 1e-9 * np.abs(rows).max(initial=0.0)):
                return True
        return False

    def state(self, point: np.ndarray) -> np.ndarray:
        return self.anchor + self._basis @ (point - self.anchor[self.chosen])

    def velocity(self, point: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.system.rhs(self.t, self.state(point))[self.chosen]

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        return self.system.jacobian(self.t, self.state(point)).dense()[self.chosen] @ self._basis

    def is_feasible(self, point: np.ndarray) -> bool:
        """Whether the other states can make up the totals without going below zero."""
        slack = 1e-9 * np.abs(self.anchor).max()
        fixed = self._others[np.abs(self._hidden).sum(axis=1) < 1e-9]
        sums = self._laws[np.all(self._laws >= -1e-12, axis=1)]
        return bool(
            np.all(self.state(point)[fixed] >= -slack)
            and np.all(sums[:, self.chosen] @ point <= sums @ self.anchor + slack)
        )

    def limit(self, axis: int) -> float:
        """The largest value that the totals allow one of the chosen states."""
        sums = self._laws[np.all(self._laws >= -1e-12, axis=1)]
        sums = sums[sums[:, self.chosen[axis]] > 1e-12]
        return float(np.min(sums @ self.anchor / sums[:, self.chosen[axis]], initial=np.inf))
