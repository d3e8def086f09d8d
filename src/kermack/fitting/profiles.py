"""Intervals from the profile likelihood (Venzon and Moolgavkar 1988), of any smooth quantity."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kermack.fitting.likelihood import Likelihood
from kermack.fitting.maximum import SAME_HEIGHT, Quantity, Summit, polished
from kermack.fitting.unknowns import Space

LIMIT = 1.959963984540054  # a profile ends where twice its fall is the square of this
_MOST_POINTS = 30


class Side(NamedTuple):
    """`end` is None where the data sets no limit, and NaN where none could be found."""

    end: float | None
    points: list[tuple[float, float]]  # the quantity, and the highest log-likelihood there
    higher: Summit | None = None  # one that beats the maximum


@dataclass(frozen=True)
class Setting:
    """`near` are the summits within the interval's fall of the highest, which comes first."""

    likelihood: Likelihood
    space: Space
    root: np.ndarray
    near: Sequence[Summit]


class Measured:
    """A function of the unknowns, with its gradient by differences in those that it depends on."""

    def __init__(
        self, function: Callable[[np.ndarray], float], space: Space, x: np.ndarray
    ) -> None:
        self._function, self._space, self._last = function, space, (x * np.nan, (0.0, x))
        self._among = np.arange(len(x))
        self._among = np.flatnonzero(np.abs(self(x)[1]) > 1e-7 * np.abs(self(x)[1]).max(initial=0))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if not np.array_equal(x, self._last[0]):
            value, gradient = self._function(self._space.values(x)), np.zeros(len(x))
            for j in self._among.tolist():
                moved = x.copy()
                moved[j] += (step := 1e-6 if x[j] + 1e-6 < self._space.high[j] else -1e-6)
                change = self._function(self._space.values(moved)) - value
                is_rounding = abs(change) < 1e-14 * max(abs(value), 1.0)  # as R0 by a wait's sd
                gradient[j] = 0.0 if is_rounding else change / step
            self._last = x.copy(), (value, np.nan_to_num(gradient))
        return self._last[1]


def reached(
    quantity: Quantity, wanted: float, x: np.ndarray, space: Space, root: np.ndarray
) -> np.ndarray | None:
    """A point near `x` with the wanted value, by Newton's method. None if the ranges allow none."""
    covariance = root @ root.T
    close = 1e-3 * abs(wanted - quantity(x)[0])
    for _ in range(12):
        value, gradient = quantity(x)
        if abs(gap := wanted - value) <= close:
            return x
        is_free = np.where(gap * gradient > 0, x < space.high, x > space.low)
        is_inside = (space.low < x) & (x < space.high)
        step = (
            covariance @ gradient if is_inside.all() else covariance.diagonal() * gradient * is_free
        )
        if not step @ gradient > 0:
            return None
        x = np.clip(x + step * gap / (step @ gradient), space.low, space.high)
    return None


def side(setting: Setting, task: tuple[int | Callable[[np.ndarray], float], int]) -> Side:
    """Of a coordinate or of a function of the unknowns, downwards (-1) or upwards (1)."""
    (what, sign), space, best = task, setting.space, setting.near[0]
    if isinstance(what, int):
        unit = np.eye(len(best.x))[what]
        reach = sign * (space.high if sign > 0 else space.low)[what]

        def quantity(x: np.ndarray) -> tuple[float, np.ndarray]:
            return float(x[what]), unit
    else:
        quantity, reach = Measured(what, space, best.x), math.inf
    # A lower summit further out holds the interval open at least that far.
    first = max(
        setting.near, key=lambda summit: np.nan_to_num(sign * quantity(summit.x)[0], nan=-np.inf)
    )
    value, gradient = quantity(first.x)
    error = float(np.linalg.norm(gradient @ setting.root))
    if not error > 1e-12 * abs(value):
        return Side(value, [])
    density = setting.likelihood.density(space)

    def depth(height: float) -> float:
        return math.sqrt(2 * max(best.value - height, 0.0))

    # The last point inside and the first outside: how far along, how deep, and where.
    inner, outer = (sign * value, depth(first.value), first.x), None
    heading = sign * setting.root @ (gradient @ setting.root) / error**2
    along, points = inner[0] + LIMIT * error, list[tuple[float, float]]()
    for _ in range(_MOST_POINTS):
        if inner[0] >= reach - 1e-9 * error:
            return Side(None, points)
        along = min(along, reach)
        start = np.clip(inner[2] + (along - inner[0]) * heading, space.low, space.high)
        # The optimiser would spend its whole allowance on a value that the ranges rule out.
        can_be = reached(quantity, sign * along, inner[2], space, setting.root) is not None
        found = Summit(math.nan, start)
        if can_be:
            found = polished(density, setting.root, start, (quantity, sign * along, error))
        if can_be and start[1:].size and not depth(found.value) < 1.5 * LIMIT:  # the path may bend
            other = polished(density, setting.root, inner[2], (quantity, sign * along, error))
            found = other if other.value > found.value or math.isnan(found.value) else found
        if found.value > best.value + SAME_HEIGHT:
            return Side(math.nan, points, found)
        now = (along, math.inf if math.isnan(found.value) else depth(found.value), found.x)
        points += [(sign * along, found.value)] * math.isfinite(found.value)
        slope = (now[1] - inner[1]) / (along - inner[0])
        if abs(now[1] - LIMIT) < 1e-3 and slope > 0:
            return Side(sign * (along + (LIMIT - now[1]) / slope), points)
        before = inner
        if now[1] < LIMIT:
            inner, heading = now, (now[2] - inner[2]) / (along - inner[0])
        else:
            outer, is_reached = now, not math.isnan(found.value)
        if outer is None:
            along += min(
                (LIMIT - now[1]) / slope if slope > 0 else math.inf, 3 * (along - before[0])
            )
        elif outer[0] - inner[0] < 1e-4 * error or (not is_reached and len(points) > 8):
            return Side(sign * inner[0] if is_reached else None, points)
        else:
            share = (LIMIT - inner[1]) / (outer[1] - inner[1]) if outer[1] < math.inf else 0.5
            is_slow = len(points) > 5 and len(points) % 2
            along = inner[0] + (outer[0] - inner[0]) * (0.5 if is_slow else share)
    return Side(None if outer is None else math.nan, points)
