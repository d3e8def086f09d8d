"""The growth of w' = (F(t)/λ - V(t)) w over a period, and the λ at which there is none.

That λ is the periodic R0 (Bacaër and Guernaoui 2006; Wang and Zhao 2008). Sizes are kept as
logarithms, since cases can grow by more than a float holds.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from kermack.analysis.periodic.iteration import dominant
from kermack.analysis.periodic.linearisation import Linearisation
from kermack.errors import ComputationError
from kermack.numerics.matrix import DENSE_UP_TO

_ALWAYS_DENSE = 80  # infected states
_MOST_LEVELS = 10
_MOST_SOJOURNS = 100_000  # in the briefest state in a period, where only products are taken
_TAYLOR = np.array([1 / math.factorial(k) for k in range(12)]).reshape(3, 4)


class Floquet:
    def __init__(self, rates: Linearisation) -> None:
        self.rates, size = rates, rates.size
        self._sojourns = float(np.abs(rates.averaged.v.diagonal()).max()) * rates.period
        is_stiff = size <= DENSE_UP_TO and self._sojourns > size**3 / 300
        is_dense = size <= _ALWAYS_DENSE or is_stiff
        if not is_dense and self._sojourns > _MOST_SOJOURNS:
            raise ComputationError(
                f"a state is left {self._sojourns:,.0f} times in a period, which is too often "
                f"for {size:,} infected states",
                "Leave out the briefest stage.",
            )
        self._log_radius = (_Matrices if is_dense else _Products)(rates).log_radius
        self._tolerance = 1e-7 if is_dense else 1e-6
        self._slope = 0.0

    @cached_property
    def growth_rate(self) -> float:
        """Near 0, its error is measured against the pace at which infections end."""
        scale = min(self._sojourns, 1.0)
        return (
            self._refined(lambda level, _: self._log_radius(level, 1.0), 0.0, scale)
            / self.rates.period
        )

    @cached_property
    def r0(self) -> float | None:
        """None if some infection never ends."""
        averaged = self.rates.averaged
        if not averaged.v_is_m_matrix:
            return None
        if averaged.radius < 1e-100:
            return 0.0
        if self.rates.size <= _ALWAYS_DENSE and self._log_radius(0, 0.0) >= 0:
            return None
        return 1 / self._refined(self._critical, 1 / averaged.radius, 0.0)

    def _refined(self, solve: Callable[[int, float], float], guess: float, scale: float) -> float:
        """Steps are halved until the answer stays, and its last two values are extrapolated."""
        last = solve(0, guess)
        if self.rates.is_stepwise:
            return last
        for level in range(1, _MOST_LEVELS):
            value = solve(level, last)
            if abs(error := (value - last) / 15) <= self._tolerance * (abs(value) + scale):
                return value + error
            last = value
        raise _not_converged()

    def _critical(self, level: int, factor: float) -> float:
        """The factor on F that stops growth, by secants. Growth rises almost linearly with it."""
        low, high, value = 0.0, math.inf, self._log_radius(level, factor)
        for _ in range(100):
            low, high = (factor, high) if value < 0 else (low, factor)
            step = -value / self._slope if self._slope else math.copysign(0.02 * factor, -value)
            if self._slope and abs(step) <= 10 * self._tolerance * factor:
                return factor + step
            new = factor + step
            if not (low < new < high and factor / 30 < new < 30 * factor):
                new = (low + high) / 2 if high < math.inf else 4 * factor
            before, value = value, self._log_radius(level, new)
            self._slope, factor = max((value - before) / (new - factor), 0.0), new
        raise _not_converged()


class _Matrices:
    """The monodromy matrix, as a product of exponentials that are computed all at once."""

    def __init__(self, rates: Linearisation) -> None:
        self.rates, averaged = rates, rates.averaged
        # A reservoir may be counted in units that are far from those of the hosts.
        sizes = lapack.dgebal(np.abs(averaged.f.dense()) + np.abs(averaged.v.dense()), 1, 0)[3]
        self._balance = sizes / sizes[:, None]
        self._bases = [np.array([m.dense() for m in basis]) for basis in rates.bases or ()]
        self._exponents: dict[int, np.ndarray] = {}

    def log_radius(self, level: int, factor: float) -> float:
        if level not in self._exponents:
            self._exponents[level] = self.rates.exponents(level)
        rows, n = self._exponents[level], self.rates.size
        whole, log_size, count = np.eye(n), 0.0, max(1, 200_000 // n**2)
        for first in range(0, len(rows), count):
            f, v = self.rates.split(rows[first : first + count])
            if self._bases:
                f, v = np.tensordot(f, self._bases[0], 1), np.tensordot(v, self._bases[1], 1)
            part, log_part = _product((factor * f - v).reshape(-1, n, n) * self._balance)
            whole = part @ whole
            log_size += log_part + _normalise(whole[None])
        return log_size + math.log(max(np.abs(np.linalg.eigvals(whole)).max(), 1e-300))


def _product(exponents: np.ndarray) -> tuple[np.ndarray, float]:
    """Of their exponentials, later ones on the left: a matrix, and the logarithm of its factor."""
    norm = np.abs(exponents).sum(axis=1).max()
    squarings = max(math.ceil(math.log2(4 * norm + 1e-300)), 0)
    powers = np.empty((4, *exponents.shape))
    powers[0], powers[1] = np.eye(exponents.shape[1]), exponents / 2.0**squarings
    np.matmul(powers[1], powers[1], out=powers[2])
    np.matmul(powers[2], powers[1], out=powers[3])
    fourth = powers[2] @ powers[2]
    low, middle, high = (_TAYLOR @ powers.reshape(4, -1)).reshape(3, *exponents.shape)
    each, log_size = low + fourth @ (middle + fourth @ high), 0.0
    for done in range(squarings):
        each = each @ each
        log_size = 2 * log_size + (_normalise(each) if done >= 6 else 0.0)
    is_extreme = norm * len(each) > 300
    while len(each) > 1:
        pairs = each[1::2] @ each[:-1:2]
        if len(each) % 2:
            pairs[-1] = each[-1] @ pairs[-1]
        each = pairs
        log_size += _normalise(each) if is_extreme else 0.0
    return each[0], log_size


def _normalise(matrices: np.ndarray) -> float:
    sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True) + 1e-300
    matrices /= sizes
    return float(np.log(sizes).sum())


class _Products:
    """Arnoldi's method on the monodromy matrix's products with vectors, by uniformisation."""

    def __init__(self, rates: Linearisation) -> None:
        assert rates.bases
        self.rates, self._bases = rates, [*rates.bases[0], *rates.bases[1]]
        self._diagonals = np.array([v.diagonal() for v in rates.bases[1]])
        # Any positive vector bounds a spectral radius (Collatz and Wielandt), and this one well.
        f, v, x = rates.averaged.f.T, rates.averaged.v.T, np.ones(rates.size)
        lift = 1.5 * np.abs(v.diagonal()).max() or 1.0
        for _ in range(8):
            x = np.abs(f @ x - v @ x + lift * x)
            x /= x.max()
        self._gains = np.array([(matrix.T @ x) / x for matrix in self._bases])
        self._weights, self._modes = x, {1.0: np.ones(rates.size), 0.0: np.ones(rates.size)}

    def log_radius(self, level: int, factor: float) -> float:
        f, v = self.rates.split(self.rates.exponents(level))
        rows = np.c_[factor * f, -v]
        lifts = [float((row @ self._diagonals).max()) for row in v]
        bounds = [lift + (row @ self._gains).max() for row, lift in zip(rows, lifts, strict=True)]
        log_sizes: list[float] = []

        def product(y: np.ndarray) -> np.ndarray:
            x, log_size = y / self._weights, 0.0
            for row, lift, bound in zip(rows, lifts, bounds, strict=True):
                count = max(1, math.ceil(bound / 200))
                for _ in range(count):
                    x = self._series(row / count, lift / count, bound / count, x)
                    log_size += math.log(size := np.abs(x).max() + 1e-300) - lift / count
                    x /= size
            log_sizes.append(log_size)
            return self._weights * x * math.exp(min(log_size - log_sizes[0], 300))

        # The last mode is a good start, but another patch or strain may have taken the lead.
        mode = self._modes[key := float(factor == 1)]
        if (found := dominant(product, mode + 1e-3 * mode.max(), 1e-6)) is None:
            raise _not_converged()
        self._modes[key] = np.abs(found[1])
        return log_sizes[0] + math.log(abs(found[0]))

    def _series(self, row: np.ndarray, lift: float, bound: float, x: np.ndarray) -> np.ndarray:
        """The exponential of a matrix without negative entries, so that nothing cancels."""
        terms = [(c, m) for c, m in zip(row.tolist(), self._bases, strict=True) if abs(c) > 1e-14]
        total, k, poisson = x.copy(), 0, math.exp(-bound)
        while k < bound or poisson > 1e-8:
            k += 1
            new = x * (lift / k)
            for weight, matrix in terms:
                new += (matrix @ x) * (weight / k)
            x, poisson = new, poisson * bound / k
            total += x
        return total


def _not_converged() -> ComputationError:
    return ComputationError(
        "the growth of cases over a period did not converge",
        "Rates that differ by many orders of magnitude can cause this; check their units.",
    )
