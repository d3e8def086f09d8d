"""The next-generation matrix K = F V⁻¹ and its leading eigenvalue."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from kermack.numerics.linear_solve import linear_solver
from kermack.numerics.matrix import Matrix
from kermack.numerics.spectrum import growth_rate, leading_pair
from kermack.numerics.tolerances import ROUNDING


class NextGeneration:
    """Near a state without infection, the infected states obey x' = (F - V) x."""

    def __init__(self, f: Matrix, v: Matrix) -> None:
        self.f, self.v = f, v
        self.size = f.shape[0]

    @cached_property
    def sojourn(self) -> Any:
        """Applies V⁻¹: from where infections start to the time spent in each state."""
        return linear_solver(self.v)

    @cached_property
    def k(self) -> Any:
        """An array if small, else an operator."""
        if self.f.is_small:
            return self.f.dense() @ self.sojourn(np.eye(self.size))
        return LinearOperator(self.f.shape, lambda x: self.f @ self.sojourn(x), dtype=float)

    @cached_property
    def _right(self) -> tuple[float, np.ndarray]:
        if self.f.is_small:
            return leading_pair(self.k)

        # K is zero in the rows of states that no new infection enters, so leave those out.
        entered = np.flatnonzero(abs(self.f) @ np.ones(self.size))
        entered = entered if len(entered) > 30 else np.arange(self.size)

        def padded(x: np.ndarray) -> np.ndarray:
            whole = np.zeros(self.size)
            whole[entered] = x
            return whole

        def resolvent(shift: float) -> Any:
            solve = linear_solver(self.v * shift - self.f)
            return lambda x: (self.v @ solve(padded(x)))[entered]

        def k(x: np.ndarray) -> np.ndarray:
            return (self.f @ self.sojourn(padded(x)))[entered]

        value, vector = leading_pair(LinearOperator((len(entered),) * 2, k, dtype=float), resolvent)
        return value, padded(vector)

    @cached_property
    def radius(self) -> float:
        if not self.f.is_small:
            # Where every case causes equally many others, K is not needed. The bounds are those
            # of Collatz and Wielandt.
            ones = np.ones(self.size)
            caused = self._stay_backwards(self.f.T @ ones)
            if caused.min() >= (1 - ROUNDING) * caused.max():
                return max(float(caused.mean()), 0.0)
        return max(self._right[0], 0.0)

    @cached_property
    def _stay_backwards(self) -> Any:
        return linear_solver(self.v.T)

    @property
    def right(self) -> np.ndarray:
        """How new infections come to be shared among the states."""
        return self._right[1]

    @cached_property
    def left(self) -> np.ndarray:
        """How much a new infection in each state adds to later generations."""
        if self.f.is_small:
            return leading_pair(self.k.T)[1]
        f, v = self.f.T, self.v.T

        def resolvent(shift: float) -> Any:
            solve = linear_solver(v * shift - f)
            return lambda x: solve(v @ x)

        k = LinearOperator(f.shape, lambda x: self._stay_backwards(f @ x), dtype=float)
        return leading_pair(k, resolvent)[1]

    @cached_property
    def growth_rate(self) -> float:
        return growth_rate(self.f - self.v)

    @cached_property
    def occupancy(self) -> np.ndarray:
        """The time that a typical new infection spends in each state."""
        return self.sojourn(self.right)

    def first_order(self, changed: NextGeneration) -> float:
        """The radius for slightly changed F and V, exact to first order in the change."""
        occupancy = self.occupancy
        return float(self.left @ (changed.f @ occupancy) / (self.left @ (changed.v @ occupancy)))

    def cycles(self) -> list[tuple[np.ndarray, float]]:
        """The sets of states that sustain infection by themselves, each with its own radius."""
        found = []
        for block in (abs(self.f) + abs(self.v)).irreducible_blocks():
            if len(block) == self.size:
                return [(block, self.radius)]
            part = NextGeneration(self.f.block(block, block), self.v.block(block, block))
            if np.any(abs(part.f) @ np.ones(len(block))):
                found.append((block, part.radius))
        return found

    @property
    def is_finite(self) -> bool:
        ones = np.ones(self.size)
        return bool(np.isfinite(abs(self.f) @ ones + abs(self.v) @ ones).all())

    @property
    def f_is_nonnegative(self) -> bool:
        if self.f.is_small:
            f = self.f.dense()
            return bool(f.min() >= -ROUNDING * np.abs(f).max())
        return bool((self.f @ np.ones(self.size)).min() >= 0 and self.f.direct.min() >= -1e-14)

    @property
    def v_is_m_matrix(self) -> bool:
        """No positive entry off the diagonal, and every infection ends."""
        ones = np.ones(self.size)
        v = Matrix(self.v.dense()) if self.v.is_small else Matrix(self.v.direct)
        off_diagonal = (abs(v) @ ones + v @ ones) / 2 - np.maximum(v.diagonal(), 0)
        if np.any(off_diagonal > ROUNDING * (abs(v) @ ones)):
            return False
        try:
            times = self.sojourn(ones)
        except np.linalg.LinAlgError:
            return False
        return bool(times.min() > 0 and (abs(self.v) @ times).max() < 1e14)


def radii_and_rates(each: Sequence[NextGeneration]) -> np.ndarray:
    """Rows of the radius and the growth rate, NaN where F and V give none. Small ones go at once."""
    found = np.full((len(each), 2), np.nan)
    if each and all(type(one) is NextGeneration and one.f.is_small for one in each):
        f, v = np.array([(one.f.dense(), one.v.dense()) for one in each]).swapaxes(0, 1)
        off_diagonal = v * (1 - np.eye(len(v[0])))
        if np.isfinite(f + v).all() and f.min() >= 0 and off_diagonal.max() <= 0:
            with suppress(np.linalg.LinAlgError):
                stays = np.linalg.inv(v)
                if stays.sum(axis=2).min() > 0 and np.abs(v @ np.abs(stays)).max() < 1e12:
                    return np.linalg.eigvals([f @ stays, f - v]).real.max(axis=2).T
    for row, one in zip(found, each, strict=True):
        if one.is_finite and one.f_is_nonnegative:
            row[:] = one.radius if one.v_is_m_matrix else np.nan, one.growth_rate
    return found
