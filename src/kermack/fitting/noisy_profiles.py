"""Profiles of a likelihood with a Monte Carlo error: a path on its smooth surface, and intervals.

These are widened for the error in the place of the maximum, as by Ionides, Bretó, Park, Smith and
King (2017).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from kermack.fitting import profiles
from kermack.fitting.maximum import Summit, polished
from kermack.fitting.smoothing import Smoothed

_STRIDE, _DEEPEST = 0.35, 2.9  # along a profile, in standard errors


class Path(NamedTuple):
    """A profile on the smooth surface, in the order of its quantity."""

    along: np.ndarray  # in about standard errors from the maximum
    values: np.ndarray
    heights: np.ndarray
    points: np.ndarray


def path_of(shared: tuple[Smoothed, Summit], what: Any) -> Path:
    (smoothed, best), space, root = shared, shared[0].space, shared[0].root
    density, unit = smoothed.density(space), np.eye(len(best.x))
    quantity: Any = (
        (lambda x: (float(x[what]), unit[what]))
        if isinstance(what, int)
        else profiles.Measured(what, space, best.x)
    )
    centre, gradient = quantity(best.x)
    error, rows = float(np.linalg.norm(gradient @ root)), [(0.0, centre, best.value, best.x)]
    for sign in (-1, 1) if error > 1e-12 * abs(centre) else ():
        along, value, depth, x, stride = 0.0, centre, 0.0, best.x, _STRIDE * error
        ends = (space.low[what], space.high[what]) if isinstance(what, int) else (-np.inf, np.inf)
        for _ in range(40):
            if depth > _DEEPEST or (wanted := np.clip(value + sign * stride, *ends)) == value:
                break
            found = Summit(math.nan, x)
            if (
                start := profiles.reached(quantity, wanted, x, smoothed.space, smoothed.root)
            ) is not None:
                found = polished(density, root, start, (quantity, wanted, error))
            rise = math.sqrt(2 * max(best.value - found.value, 0.0)) - depth
            if (math.isnan(found.value) or rise > 2.5 * _STRIDE) and stride > 0.02 * error:
                stride /= 2
                continue
            if math.isnan(found.value):  # the ranges let the quantity go no further
                break
            along, value, depth, x = along + max(rise, _STRIDE / 3), wanted, depth + rise, found.x
            rows.append((sign * along, value, found.value, x))
            stride *= np.clip(_STRIDE / max(rise, 1e-9), 0.7, 2.0)
    return Path(*map(np.array, zip(*sorted(rows, key=lambda row: row[0]), strict=True)))


def adjusted(path: Path, found: np.ndarray) -> tuple[list[profiles.Side], bool]:
    """Both sides from repeated estimates at each point; and whether they bear the path out."""
    if len(path.along) == 1:
        return [profiles.Side(float(path.values[0]), [])] * 2, True
    # The estimates are unbiased only as likelihoods, and those that are 0 belong to their mean.
    ratios = np.exp(np.minimum(found - path.heights[:, None], 5.0))
    falls = path.heights.max() - path.heights
    weights = np.exp(-falls / 2)  # they scatter more further down
    near = np.exp(-1.5 * (falls - 2.5).clip(0))  # and far past the ends, no parabola need fit
    terms, numbers = np.vander(path.along, 3, increasing=True), np.zeros(3)
    prior = np.diag([1e-6, 1.0, 1.0])
    for _ in range(30):  # quasi-likelihood, with a logarithmic link
        relative = ratios / np.exp(correction := terms @ numbers)[:, None]
        variance = float(np.mean(weights * relative.var(axis=1, ddof=1)) / found.shape[1]) + 1e-4
        left, scaled = relative.mean(axis=1) - 1, terms.T * weights * near / variance
        covariance = np.linalg.inv(scaled @ terms + prior)
        step = covariance @ (scaled @ left - prior @ numbers)
        numbers += step / max(np.abs(terms @ step).max(), 1.0)
    heights, misfits = path.heights + correction, weights * left**2
    heights += path.heights.max() - heights.max()
    # With a curvature of 1, the error of the slope is that of the maximum's place.
    limit = profiles.LIMIT * math.sqrt(1 + covariance[1, 1] * max(misfits.mean() / variance, 1))
    depths = np.sqrt(2 * (heights.max() - heights).clip(0))
    inside, sides = np.flatnonzero(depths < limit), []
    is_sound = variance < 0.25 and np.ptp(correction[inside]) < 0.6 + 2 * variance**0.5
    is_sound &= misfits[inside].mean() < 4 * variance + 0.03
    for last, sign, own in ((inside[0], -1, path.along < 0), (inside[-1], 1, path.along > 0)):
        end: float | None = None
        if 0 <= (out := last + sign) < len(depths):
            end = float(np.interp(limit, depths[[last, out]], path.values[[last, out]]))
        elif falls[last] > _DEEPEST**2 / 2:
            end, is_sound = math.nan, False
        sides.append(
            profiles.Side(
                end, [*zip(path.values[own].tolist(), heights[own].tolist(), strict=True)]
            )
        )
    return sides, bool(is_sound)
