"""The highest points of a density, from many starts; and what the data cannot tell apart."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kermack.analysis.mapping import Mapper
from kermack.errors import ComputationError, KermackError
from kermack.fitting.likelihood import Density, Likelihood
from kermack.fitting.unknowns import Space
from kermack.numerics.tolerances import ROUGH

SAME_HEIGHT = 1e-3  # in the log-likelihood
_STARTS, _MOST_ROUNDS = 8, 6  # in a round
_FLAT, _IDLE = 2e-6, 1e-4


class Summit(NamedTuple):
    value: float
    x: np.ndarray
    is_settled: bool = True


def climb(density: Density, start: np.ndarray) -> Summit:
    """By L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995), within the space's box."""
    from scipy.optimize import fmin_l_bfgs_b

    value, gradient = density.with_gradient(start)
    if not len(start) or value == -math.inf:
        return Summit(value, start)
    # Its first step is the gradient itself, which would else leap to a corner.
    scale, wall = -1 / max(math.sqrt(gradient @ gradient), 1.0), value - 10 * (1 + abs(value))

    last = {start.tobytes(): (value * scale, gradient * scale)}

    def downhill(x: np.ndarray) -> tuple[float, np.ndarray]:
        """SciPy's own memory of the last point costs as much as a small model's solution."""
        if (key := x.tobytes()) not in last:
            value, gradient = density.with_gradient(x)
            last.clear()
            last[key] = (value if value > -math.inf else wall) * scale, gradient * scale
        return last[key]

    bounds = list(zip(density.space.low.tolist(), density.space.high.tolist(), strict=True))
    limits = {
        "factr": max(-scale * 1e7, 10.0),
        "pgtol": -scale * 1e-4,
        "maxiter": 200 + 30 * len(start),
    }
    x, lowest, about = fmin_l_bfgs_b(
        lambda x: downhill(x)[0],
        start,
        lambda x: downhill(x)[1],
        bounds=bounds,
        m=max(10, len(start)),
        **limits,
    )
    return Summit(lowest / scale, x, about["warnflag"] != 1)


def climbed(shared: tuple[Likelihood, Space], start: np.ndarray) -> Summit:
    """Rough solutions show the way. The height is that of an accurate one."""
    likelihood, space = shared
    found = climb(likelihood.density(space, ROUGH), start)
    return found._replace(value=likelihood.density(space)(found.x))


def summits(
    likelihood: Likelihood,
    space: Space,
    mapper: Mapper,
    rng: np.random.Generator,
    found: list[Summit],
    firsts: Sequence[np.ndarray] = (),
) -> None:
    """Add to `found`, highest first, until several starts agree on the highest.

    They are the `firsts`, the present values, and the best of many scattered points.
    """
    unknowns, density = space.unknowns, likelihood.density(space)
    count, is_quick = len(unknowns), likelihood.compiled is not None
    low, high = (space.point(np.array([each.bulk[k] for each in unknowns])) for k in (0, 1))
    if space.is_open:  # the very ends of a range lie far out
        low, high = (np.where(np.abs(end) > 13, 4 * np.sign(end), end) for end in (low, high))
    starts = [*firsts, space.point(likelihood.problem.present)]
    for turn in range(_MOST_ROUNDS if count else 1):
        size = (60 if is_quick else 12) * count
        shares = rng.permuted(np.tile(np.arange(size), (count, 1)), axis=1).T + rng.random(
            (size, count)
        )
        points = low + (high - low) * shares / max(size, 1)  # a Latin hypercube
        heights = np.array([*map(density, points)])
        order = np.argsort(-heights, kind="stable")[: int(np.isfinite(heights).sum())]
        # Some of the best, and some from further down, which may lead to another summit.
        starts += [
            *points[order[: _STARTS // 2]],
            *points[order[_STARTS // 2 : size // 4 : max(size // 16, 1)]],
        ]
        done: dict[int, Summit] = {}
        try:
            mapper(climbed, (likelihood, space), starts[: _STARTS + len(firsts)], "Searching", done)
        finally:
            found += [done[k] for k in sorted(done) if done[k].value > -math.inf]
            found.sort(key=lambda summit: -summit.value)
        starts = []
        agreeing = sum(summit.value > found[0].value - 10 * SAME_HEIGHT for summit in found)
        if agreeing >= (3 if turn or not is_quick else _STARTS):
            break
    if not found:
        likelihood.explain(likelihood.problem.present)
        raise ComputationError(
            "the data is impossible at every value that was tried",
            "Check the ranges under [fit], and the model's values with --evaluate.",
        )


class Surface:
    """The likelihood around a point, as far as the changes in what it sees tell."""

    def __init__(self, likelihood: Likelihood, space: Space, x: np.ndarray) -> None:
        theta, columns = space.values(x), []
        here = likelihood.signature(theta, theta)

        def seen(x: np.ndarray) -> np.ndarray | None:
            try:
                return likelihood.signature(space.values(x), theta)
            except KermackError:
                return None

        for j, unit in enumerate(np.eye(len(x))):
            # At the end of a range, both steps go inwards.
            step = 1e-4 * min(1.0, space.high[j] - space.low[j])
            inward = (x[j] - step < space.low[j]) * 1.0 - (x[j] + step > space.high[j])
            near, far = (inward, 2 * inward) if inward else (1.0, -1.0)
            a, b = seen(x + near * step * unit), seen(x + far * step * unit)
            if a is None or b is None:
                change = (
                    (a - here) / near
                    if a is not None
                    else 0 * here
                    if b is None
                    else (b - here) / far
                )
            else:
                change = (4 * a - b - 3 * here) / (2 * inward) if inward else (a - b) / 2
            columns.append(np.nan_to_num(change / step, posinf=0, neginf=0))
        self.jacobian = np.reshape(columns, (len(x), len(here))).T
        widths = np.minimum(space.high - space.low, 2.0)
        self.information = self.jacobian.T @ self.jacobian + np.diag(4 / widths**2)
        self.root = (
            np.linalg.cholesky(np.linalg.inv(self.information) + 1e-300 * np.eye(len(x)))
            if np.linalg.cond(self.information + 0) < 1e14
            else np.diag(np.diag(self.information) ** -0.5)
        )

    def flat(self) -> tuple[list[int], list[int]]:
        """The unknowns that change nothing, and those that can move together to no effect."""
        sizes = np.linalg.norm(self.jacobian, axis=0)
        acting = np.flatnonzero(sizes > _IDLE)
        scaled = np.pad(self.jacobian[:, acting] / sizes[acting], ((0, len(acting)), (0, 0)))
        _, lengths, directions = np.linalg.svd(scaled, full_matrices=False)
        shares = np.linalg.norm(directions[lengths < _FLAT], axis=0)
        return np.flatnonzero(sizes <= _IDLE).tolist(), acting[shares > 1e-3].tolist()


Quantity = Callable[[np.ndarray], tuple[float, np.ndarray]]  # of a point, with its gradient


def polished(
    density: Density,
    root: np.ndarray,
    start: np.ndarray,
    held: tuple[Quantity, float, float] | None = None,
) -> Summit:
    """By SLSQP (Kraft 1988), in coordinates in which the `root` of a covariance is the identity.

    `held` is a quantity, the value at which to hold it, and about its standard error.
    """
    from scipy.optimize import minimize

    space, level = density.space, density(start)
    level = level if level > -math.inf else 0.0

    def point(z: np.ndarray) -> np.ndarray:
        return np.clip(start + root @ z, space.low, space.high)

    def downhill(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density.with_gradient(point(z))
        return level - value if value > -math.inf else 1e9, -gradient @ root

    sizes = np.linalg.norm(root, axis=1)
    faces = np.vstack([root, -root]) / np.tile(sizes, 2)[:, None]
    room = np.r_[start - space.low, space.high - start] / np.tile(sizes, 2)
    rules = [{"type": "ineq", "fun": lambda z: room + faces @ z, "jac": lambda z: faces}]
    if held:
        quantity, wanted, error = held
        rules.append(
            {
                "type": "eq",
                "fun": lambda z: (quantity(point(z))[0] - wanted) / error,
                "jac": lambda z: quantity(point(z))[1] @ root / error,
            }
        )
    options = {"ftol": 1e-7, "maxiter": 60 + 10 * len(start)}
    found = minimize(
        downhill, 0 * start, jac=True, method="SLSQP", constraints=rules, options=options
    )
    x = point(found.x)
    if held and not abs(quantity(x)[0] - wanted) < 1e-4 * error:
        return Summit(math.nan, x, False)
    return Summit(density(x), x, found.status in (0, 8))
