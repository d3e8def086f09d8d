"""A search within bounds and limits for a costly function that has kinks, plateaus and holes."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

ALONG_ONE = 41  # points in the scan of one variable
_FOR_EACH = 32  # and for each of several
_FINEST = 1e-7  # of the range
_FAR = 1e6


class Trial(NamedTuple):
    """`z` is in the unit cube. A limit holds if its `excess` is at most 0."""

    z: np.ndarray
    value: float
    excess: np.ndarray

    @property
    def worst(self) -> float:
        return float(self.excess.max(initial=-_FAR))

    @property
    def rank(self) -> tuple[float, float]:
        return max(self.worst, 0.0), self.value


class Scan:
    """`function` gives the value and the excesses, or None where there are none.

    The answer is the best of all `trials`, so it is always one that was computed.
    """

    def __init__(
        self, function: Callable[[np.ndarray], tuple[float, np.ndarray] | None], limits: int
    ) -> None:
        self._function, self._limits = function, limits
        self.trials: dict[bytes, Trial] = {}
        self.converged = True

    def at(self, point: np.ndarray | float) -> Trial:
        z = np.clip(np.array(point, dtype=float, ndmin=1), 0.0, 1.0) + 0.0
        if (key := z.tobytes()) not in self.trials:
            found = self._function(z) or (np.inf, np.full(max(self._limits, 1), np.inf))
            self.trials[key] = Trial(z, *found)
        return self.trials[key]

    def best(self, start: np.ndarray) -> Trial:
        """A variable that makes no difference stays at `start`."""
        self.at(start)
        self._along_one() if len(start) == 1 else self._in_several(len(start))
        best = min(self.trials.values(), key=lambda trial: trial.rank)
        for k in range(len(start)):
            other = self.at(np.where(np.arange(len(start)) == k, start, best.z))
            if other.rank <= (best.rank[0], best.value + 1e-9 * abs(best.value)):
                best = other
        return best

    def _along_one(self) -> None:
        """Look into each dip, then find each edge of the limits that could hold the answer."""
        for z in np.linspace(0, 1, ALONG_ONE):
            self.at(z)
        self._dips(lambda trial: trial.worst if trial.worst > 0 else -_FAR)
        ordered = sorted(self.trials.values(), key=lambda trial: trial.z[0])
        edges = [
            sorted(pair, key=lambda trial: trial.worst)
            for pair in itertools.pairwise(ordered)
            if (pair[0].worst > 0) != (pair[1].worst > 0)
        ]
        for inside, outside in sorted(edges, key=lambda pair: min(t.value for t in pair))[:4]:
            self._edge(inside, outside)
        self._dips(lambda trial: np.inf if trial.worst > 0 else trial.value)

    def _dips(self, height: Callable[[Trial], float]) -> None:
        ordered = sorted(self.trials.values(), key=lambda trial: trial.z[0])
        heights = np.array([*map(height, ordered)])
        around = np.r_[np.inf, heights, np.inf]
        is_dip = (heights <= around[:-2]) & (heights < around[2:]) & (heights != -_FAR)
        for k in np.flatnonzero(is_dip)[heights[is_dip].argsort(kind="stable")[:3]].tolist():
            ends = ordered[max(k - 1, 0)].z[0], ordered[min(k + 1, len(ordered) - 1)].z[0]
            if (
                ordered[k].z[0] in (0, 1)
                and height(self.at(abs(ordered[k].z[0] - 1e-4))) > heights[k]
            ):
                continue  # it rises from a bound
            ceiling = heights[k] + abs(heights[k]) + 1
            minimize_scalar(
                lambda z, ceiling=ceiling: min(height(self.at(z)), ceiling),
                bounds=ends,
                method="bounded",
                options={"xatol": _FINEST, "maxiter": 30},
            )

    def _edge(self, inside: Trial, outside: Trial) -> None:
        while np.abs(inside.z - outside.z).max() > _FINEST:
            middle = self.at((inside.z + outside.z) / 2)
            inside, outside = (inside, middle) if middle.worst > 0 else (middle, outside)

    def _in_several(self, count: int) -> None:
        """SLSQP from the best scattered points, then a simplex search for kinks."""
        from scipy.stats import qmc

        corners = (
            itertools.product((0, 1), repeat=count) if count <= 4 else [[0] * count, [1] * count]
        )
        for z in [*corners, *qmc.Halton(count, rng=0).random(_FOR_EACH * count)]:
            self.at(np.array(z))
        starts = sorted(self.trials.values(), key=lambda trial: trial.rank)
        starts = [trial for trial in starts if np.isfinite(trial.value)]
        if not starts:
            return
        scale = float(np.ptp([trial.value for trial in starts])) or 1.0

        def value(z: np.ndarray) -> float:
            return min((self.at(z).value - starts[0].value) / scale, _FAR)

        def room(z: np.ndarray) -> np.ndarray:
            return -np.minimum(self.at(z).excess, _FAR) - 1e-7

        def penalised(z: np.ndarray) -> float:
            trial = self.at(z)
            return _FAR + min(trial.worst, _FAR) if trial.worst > 0 else value(z)

        bounds = [(0.0, 1.0)] * count
        for start in starts[:3]:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                found = minimize(
                    value,
                    start.z,
                    method="SLSQP",
                    bounds=bounds,
                    constraints=[{"type": "ineq", "fun": room}] * bool(self._limits),
                    options={"maxiter": 25, "eps": 1e-5, "ftol": 1e-8},
                )
            inside = [trial for trial in self.trials.values() if trial.worst <= 0]
            if inside and (end := self.at(found.x)).worst > 0:
                self._edge(min(inside, key=lambda trial: np.abs(trial.z - end.z).max()), end)
        z = min(self.trials.values(), key=lambda trial: trial.rank).z
        simplex = z + np.eye(count + 1, count, -1) * np.where(z < 0.5, 0.02, -0.02)
        options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-5, "maxfev": 100 * count}
        found = minimize(penalised, z, method="Nelder-Mead", bounds=bounds, options=options)
        self.converged = bool(found.success)
