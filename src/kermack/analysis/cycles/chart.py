"""Coordinates for the state at which a cycle starts."""

from __future__ import annotations

import numpy as np

from kermack.analysis.cycles.motion import Motion
from kermack.system.reduced import Reduced


class Chart:
    """asinh(x / floor), for the states that are neither empty nor given by conserved totals.

    That is the logarithm above the floor, which a trough of 1e-20 cases needs, and is linear below
    it. `low` and `high` bound each state along the orbit. The `straight` states may end at 0.
    """

    def __init__(
        self,
        motion: Motion,
        x: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        straight: np.ndarray | None = None,
    ) -> None:
        system = motion.system
        x, peak = x.copy(), np.maximum(high, -low)
        x[system.tallies] = peak[system.tallies] = 0.0
        self.reduced = Reduced(system, motion.start, x, laws=motion.laws)
        free = self.reduced.free
        self.is_live = peak[free] > 0
        self.live, self.empty = free[self.is_live], free[~self.is_live]
        self.scale = float(peak.max()) or 1.0
        if system.channels.people is None:
            floors = np.minimum(1e-9 * self.scale, 1e-3 * peak)
            floors[system.infected] = 1e-200
        else:  # the rarest households and pairs are lost in rounding
            floors = np.full(system.size, 1e-4 * self.scale)
            floors[system.infected] = 1e-4 * (np.abs(x[system.infected]).sum() or self.scale)
        is_linear = (low < -1e-6 * peak) | (x <= 0) | (False if straight is None else straight)
        self._floors = np.where(is_linear, np.maximum(peak, floors), floors)[self.live]

    def of(self, x: np.ndarray) -> np.ndarray:
        return np.arcsinh(x[..., self.live] / self._floors)

    def units(self, x: np.ndarray) -> np.ndarray:
        """The change in each live state that is 1 in its coordinate."""
        return np.hypot(x[self.live], self._floors)

    def state(self, z: np.ndarray, reduced: Reduced) -> np.ndarray:
        y = np.zeros(len(self.is_live))
        y[self.is_live] = self._floors * np.sinh(z)
        return reduced.expand(y)

    def changes(self, states: np.ndarray, rows: np.ndarray, reduced: Reduced) -> np.ndarray:
        """Changes of the whole state that keep its totals, from `rows` of those in `states`."""
        full = np.zeros((len(rows), len(reduced.anchor)))
        full[:, states] = rows
        full[:, reduced.pivots] = -(reduced._laws @ full[:, reduced.free].T).T
        return full
