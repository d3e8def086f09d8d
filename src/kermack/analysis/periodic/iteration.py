"""What repeating a map leads to, found from few of its values."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Map = Callable[[np.ndarray], np.ndarray]
_MEMORY = 12
_MOST_PRODUCTS = 150


class FixedPoint(NamedTuple):
    x: np.ndarray
    is_extrapolated: bool  # if not, plain repetition reached it, and so it attracts


def fixed_point(
    step: Map, x: np.ndarray, noise: float, most: int, floor: float = 1e-200
) -> FixedPoint | None:
    """Of a map of states that are not negative, by Anderson's acceleration (Anderson 1965).

    Each guess is an affine combination of the map's values, so it keeps every linear total.
    `noise` is the map's relative error, and entries far below `floor` count as 0.
    """
    points: list[np.ndarray] = []
    images: list[np.ndarray] = []
    is_extrapolated, last = False, np.inf
    for _ in range(most):
        image = step(x)
        if not image.max() < 1e100:
            return None
        size = np.maximum(x, image) + 1e-6 * image.max() + floor
        change = (image - x) / size
        if (gap := np.abs(change).max()) <= noise:
            return FixedPoint(image, is_extrapolated)
        points, images = [*points[-_MEMORY:], x], [*images[-_MEMORY:], image]
        x, is_quick, last = image, gap < 0.01 * last, gap
        if is_quick:
            continue
        earlier = np.array(images[:-1])
        differences = (earlier - points[:-1]) / size - change
        shares = np.linalg.lstsq(differences.T, -change, rcond=1e-10)[0]
        leap = shares @ (earlier - image)
        if gap <= 30 * noise and np.abs(leap / size).max() <= 1e3 * noise:
            return FixedPoint(image, is_extrapolated)
        if (change + leap / size) @ change <= 0:  # against the flow lies a state that repels
            points, images = points[-1:], images[-1:]
            continue
        falling = (leap < -0.99 * image) & (leap < -noise * size)
        leap *= np.min(-0.99 * image[falling] / leap[falling], initial=1.0)
        x, is_extrapolated = np.maximum(image + leap, 0.0), True
    return None


def dominant(
    product: Map, start: np.ndarray, tolerance: float, most: int = _MOST_PRODUCTS
) -> tuple[complex, np.ndarray] | None:
    """A linear map's largest eigenvalue and its vector, by Arnoldi's method.

    Unlike ARPACK it stops at the first product that is enough, and products are costly here.
    """
    basis, h = [start / np.linalg.norm(start)], np.zeros((most + 1, most))
    for k in range(1, most + 1):
        v, known = product(basis[-1]), np.array(basis)
        for _ in range(2):
            h[:k, k - 1] += (shares := known @ v)
            v = v - shares @ known
        h[k, k - 1] = rest = np.linalg.norm(v)
        if not np.isfinite(rest):
            return None
        values, vectors = np.linalg.eig(h[:k, :k])
        best = np.abs(values).argmax()
        if rest * abs(vectors[-1, best]) <= tolerance * abs(values[best]):
            return complex(values[best]), vectors[:, best] @ known
        basis.append(v / rest)
    return None
