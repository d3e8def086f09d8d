"""Laws of waiting times with mean 1, and the chains of exponential stages that stand for them.

A chain is Coxian: everybody starts in the first stage, and after each stage goes on or leaves. It
is fitted to the law's Laplace transform, through which alone a wait enters the growth rate and the
outbreak probability. For given stages, the shares who leave after each solve a least-squares
problem. `cv` is the coefficient of variation.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

LEAST_CV, MOST_CV = 1e-4, 10.0
_S = np.geomspace(0.05, 20, 28)  # where transforms are compared, in units of 1/mean


class Chain(NamedTuple):
    """The rates at which each stage leads to the next one, and out."""

    onward: np.ndarray
    out: np.ndarray

    def transform(self, s: np.ndarray) -> np.ndarray:
        """E[exp(-s T)]."""
        value = np.zeros(np.shape(s))
        for onward, out in zip(self.onward[::-1], self.out[::-1], strict=True):
            value = (out + onward * value) / (onward + out + s)
        return value


def erlang(stages: int) -> Chain:
    is_last = np.arange(stages) == stages - 1
    return Chain(1.0 * stages * ~is_last, 1.0 * stages * is_last)


def transform(law: str, cv: float, s: np.ndarray) -> np.ndarray:
    """E[exp(-s T)] of the law itself."""
    if cv < LEAST_CV:
        return np.exp(-s)
    if law not in ("lognormal", "weibull"):
        return np.exp(-np.log1p(s * cv**2) / cv**2)
    # The trapezoidal rule converges geometrically on these smooth integrands.
    if law == "lognormal":
        z, sigma = np.arange(-9, 12, 0.1), math.sqrt(math.log1p(cv**2))
        weights, times = np.exp(-(z**2) / 2), np.exp(sigma * z - sigma**2 / 2)
    else:
        z, power = np.arange(-30, 4.5, 0.05), _weibull_power(cv)
        weights, times = np.exp(z - np.exp(z)), np.exp(power * z - math.lgamma(1 + power))
    return np.exp(-np.multiply.outer(s, times)) @ weights / weights.sum()


def _weibull_power(cv: float) -> float:
    """The inverse of its shape."""
    low, high = 0.0, 10.0
    for _ in range(60):
        power = (low + high) / 2
        is_wider = math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power) > math.log1p(cv**2)
        low, high = (low, power) if is_wider else (power, high)
    return power


@lru_cache(maxsize=256)
def _target(law: str, cv: float) -> tuple[np.ndarray, np.ndarray]:
    """The transform L, and weights. An error e in L moves a probability p = 1 - L by about e/p."""
    value = transform(law, cv, _S)
    return value, (1 - value) ** -2


@lru_cache(maxsize=4096)
def error(law: str, cv: float, stages: int, continuous: bool = False) -> float:
    """About the largest relative error that the `fitted` chain gives an outbreak probability."""
    (value, weights), chain = _target(law, cv), fitted(law, cv, stages, continuous=continuous)
    return float(np.abs((chain.transform(_S) - value) * weights).max())


def _misfits(law: str, cv: float, stages: int, spacing: Any) -> tuple[np.ndarray, np.ndarray]:
    """The stages' means, and a column for leaving after each: what that misses of the law.

    `spacing` says how long the first stage is, and how the others lengthen.
    """
    first, growth, bend = spacing
    means = np.exp(first + growth * np.linspace(0, 1, stages) ** math.exp(bend))
    value, weights = _target(law, cv)
    passed = np.cumprod(1 / (1 + np.outer(_S, means)), axis=1)
    return means, np.vstack(
        [30 * (means.cumsum() - 1), (passed - value[:, None]) * weights[:, None]]
    )


def _chain(means: np.ndarray, shares: np.ndarray) -> Chain:
    """In which people leave after each stage in these proportions, sped up to a mean of 1."""
    reaching = shares[::-1].cumsum()[::-1]
    leaving = np.divide(shares, reaching, out=np.ones(len(means)), where=reaching > 0)
    rates = reaching @ means / reaching[0] / means
    return Chain(rates * (1 - leaving), rates * leaving)


def _best_shares(misfits: np.ndarray) -> tuple[np.ndarray, float]:
    """And their residual."""
    from scipy.optimize import nnls

    stages = misfits.shape[1]
    matrix = np.vstack([np.ones(stages), misfits])
    return nnls(matrix, np.eye(len(matrix))[0], maxiter=100 * stages)


def _central_shares(misfits: np.ndarray) -> np.ndarray:
    """Nearly the best, and smooth in the misfits: a logarithmic barrier keeps them all above 0.

    They are found by a primal-dual Newton method, along the central path.
    """
    stages = misfits.shape[1]
    barrier = 1e-5 / stages**3
    hessian = misfits.T @ misfits + 1
    shares, slack = np.full(stages, 1 / stages), np.ones(stages)
    for _ in range(200):
        aim = max(0.1 * (shares @ slack) / stages, barrier)
        gradient = misfits.T @ (misfits @ shares) + (shares.sum() - 1)
        step = np.linalg.solve(hessian + np.diag(slack / shares), aim / shares - gradient)
        moves = np.array([step / shares, aim / (shares * slack) - 1 - step / shares])
        length = 1 / max(1.0, -moves.min() / 0.99)
        shares, slack = (shares, slack) * (1 + length * moves)
        if aim == barrier and np.abs(moves).max() < 1e-8:
            break
    return shares


def _smooth_spacing(cv: float, stages: int) -> tuple[float, float, float]:
    """Equal stages for the narrowest law. With room to spare, they lengthen geometrically.

    The factors minimise the mean logarithm of the residual over the laws, 5 to 25 stages and cv.
    """
    room, width = math.log1p((stages * cv**2) ** 8) / 8, math.log1p(cv**2)
    return 0.15 * room - 1.55 * width - math.log(stages), 1.32 * room + 1.53 * width, 0.0


@lru_cache(maxsize=1024)
def _spacing(law: str, cv: float, stages: int) -> np.ndarray:
    from scipy.optimize import minimize

    # No stage is much faster than it has to be, which would make the equations stiff.
    shortest = -math.log(stages) - 0.7 - 2.5 * math.log1p(cv**2)
    bounds = [(shortest, 0.0), (0.0, 1 + 5 * math.log1p(cv)), (0.0, math.log(3 * stages))]

    def cost(spacing: np.ndarray) -> float:
        return math.log(_best_shares(_misfits(law, cv, stages, spacing)[1])[1] + 1e-12)

    starts = [
        np.array([first, share * bounds[1][1], bend * bounds[2][1]])
        for first in np.linspace(shortest, -math.log(stages), 4)
        for share in (0.15, 0.4, 0.7)
        for bend in (0.1, 0.4, 0.7)
    ]
    start = min(starts, key=cost)
    simplex = np.vstack([start, start + 0.2 * np.eye(3)])
    options = {"initial_simplex": simplex, "maxfev": 150, "xatol": 1e-3, "fatol": 0.02}
    return minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options).x


@lru_cache(maxsize=4096)
def fitted(law: str, cv: float, stages: int, *, continuous: bool = False) -> Chain:
    """With exactly the law's mean. If `continuous`, each rate is a smooth function of `cv`."""
    if continuous and stages > 1:
        means, misfits = _misfits(law, cv, stages, _smooth_spacing(cv, stages))
        return _chain(means, _central_shares(misfits))
    if stages == 1 or stages * cv**2 <= 1 + 1e-12:  # no chain is narrower (Aldous and Shepp 1987)
        return erlang(stages)
    means, misfits = _misfits(law, cv, stages, _spacing(law, cv, stages))
    return _chain(means, _best_shares(misfits)[0])


@lru_cache(maxsize=1024)
def stages_needed(law: str, cv: float, tolerance: float, most: int) -> int:
    """About the fewest whose `error` is within the tolerance, or else `most`."""
    stages = math.ceil(max(cv, LEAST_CV) ** -2 - 1e-9)
    if stages > 0.5 / tolerance:  # the Erlang law's error is below 1/(2 stages)
        stages = math.ceil(0.5 / tolerance)
    while stages < most and error(law, cv, stages) > tolerance:
        stages += 1 + stages // 10
    return min(stages, most)
