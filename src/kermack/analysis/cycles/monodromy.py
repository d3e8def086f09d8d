"""The derivative of the return map: a matrix if it is small, and else only its products."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kermack.analysis.continuation.subspace import Lost

_DENSE_UP_TO = 64
_MOST_PRODUCTS = 120
_NOISE = 1e-8


class Monodromy:
    """`images` gives the image of each row."""

    def __init__(self, images: Callable[[np.ndarray], np.ndarray], size: int) -> None:
        self._images, self._size = images, size
        self._matrix = images(np.eye(size)).T if 0 < size <= _DENSE_UP_TO else None
        if self._matrix is not None and not np.isfinite(self._matrix).all():
            raise Lost

    def _times(self, vector: np.ndarray) -> np.ndarray:
        size = np.abs(vector).max()
        return self._images(vector[None] / size)[0] * size if size else vector

    def solve(self, columns: np.ndarray, rows: np.ndarray, known: np.ndarray) -> np.ndarray:
        """With M - 1, bordered by `columns` on the right and then by `rows` below."""
        n = self._size
        if self._matrix is not None:
            left, sizes, right = np.linalg.svd(
                np.r_[np.c_[self._matrix - np.eye(n), columns], rows]
            )
            # Along a continuum of cycles there is no need to move.
            return right.T @ (known @ left / np.where(sizes > _NOISE, sizes, np.inf))
        from scipy.sparse.linalg import LinearOperator, gmres

        def product(v: np.ndarray) -> np.ndarray:
            return np.r_[self._times(v[:n]) - v[:n] + columns @ v[n:], rows @ v]

        operator = LinearOperator((len(known),) * 2, product, dtype=float)
        return gmres(operator, known, rtol=1e-5, restart=_MOST_PRODUCTS, maxiter=1)[0]

    def spectrum(self, along: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Floquet multipliers, largest first, and their vectors as columns. NaN if unknown.

        The multiplier 1 of the direction `along` the orbit is left out.
        """
        n = self._size
        if not n:
            return np.empty(0, dtype=complex), np.empty((0, 0))
        unit = np.zeros(n) if along is None else along / np.linalg.norm(along)
        if self._matrix is None:
            values, vectors = self._leading(unit)
        else:
            across = np.eye(n) - np.outer(unit, unit)
            values, vectors = np.linalg.eig(across @ self._matrix @ across)
        order = np.lexsort((-values.imag, -np.abs(values)))[: n - (along is not None)]
        values = values[order].astype(complex)
        values[np.abs(values) < _NOISE * max(1.0, np.abs(values).max(initial=0))] = 0.0
        return values, vectors[:, order]

    def _leading(self, without: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Arnoldi's method, until those near or outside the unit circle have converged."""
        n, most = self._size, min(_MOST_PRODUCTS, self._size - 1)
        basis, h = np.zeros((most + 1, n)), np.zeros((most + 1, most))
        v = np.random.default_rng(0).uniform(0.1, 1, n)
        v -= without * (without @ v)
        basis[0] = v / np.linalg.norm(v)
        for k in range(1, most + 1):
            v = self._times(basis[k - 1])
            for _ in range(2):
                v = v - without * (without @ v)
                h[:k, k - 1] += (shares := basis[:k] @ v)
                v = v - shares @ basis[:k]
            h[k, k - 1] = rest = np.linalg.norm(v)
            if not np.isfinite(rest):
                raise Lost
            values, vectors = np.linalg.eig(h[:k, :k])
            sizes, errors = np.abs(values), rest * np.abs(vectors[-1])
            is_good = errors < (1e-4 if k == most else 1e-7) * max(1.0, sizes.max())
            if (k > 8 or rest < _NOISE) and is_good[sizes >= min(0.95, sizes.max())].all():
                is_good &= sizes > sizes[~is_good].max(initial=-1.0)
                return values[is_good], basis[:k].T @ vectors[:, is_good]
            basis[k] = v / rest
        return np.array([np.nan]), np.zeros((n, 1))
