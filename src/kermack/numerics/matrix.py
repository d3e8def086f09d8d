"""One matrix type for systems of every size."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, splu

DENSE_UP_TO = 400  # states; above this, sparse methods are used


@dataclass(frozen=True, eq=False)
class Matrix:
    """`direct + left @ right`. Each part is a NumPy array or a SciPy sparse array.

    The product is never formed. It holds what would fill a sparse Jacobian: a force of infection
    that every household feels (rank one), or residents who meet through their workplaces.
    """

    direct: Any
    left: Any = None
    right: Any = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.direct.shape

    @property
    def is_small(self) -> bool:
        return max(self.shape) <= DENSE_UP_TO

    @property
    def T(self) -> Matrix:
        if self.left is None:
            return Matrix(self.direct.T)
        return Matrix(self.direct.T, self.right.T, self.left.T)

    def dense(self) -> np.ndarray:
        if self.left is None:
            return _dense(self.direct)
        return _dense(self.direct) + _dense(self.left @ self.right)

    def diagonal(self) -> np.ndarray:
        diagonal = np.asarray(self.direct.diagonal(), dtype=float)
        if self.left is None:
            return diagonal
        return diagonal + _csr(self.left).multiply(_csr(self.right).T).sum(axis=1)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        product = self.direct @ x
        return product if self.left is None else product + self.left @ (self.right @ x)

    def __mul__(self, factor: float) -> Matrix:
        left = None if self.left is None else self.left * factor
        return Matrix(self.direct * factor, left, self.right)

    def __abs__(self) -> Matrix:
        """Bounds the sizes of the entries from above."""
        if self.left is None:
            return Matrix(abs(self.direct))
        return Matrix(abs(self.direct), abs(self.left), abs(self.right))

    def __add__(self, other: Matrix) -> Matrix:
        if sparse.issparse(self.direct) or sparse.issparse(other.direct):
            direct = _csr(self.direct) + _csr(other.direct)
        else:
            direct = self.direct + other.direct
        coupled = [part for part in (self, other) if part.left is not None]
        if len(coupled) < 2:
            return Matrix(direct, coupled[0].left, coupled[0].right) if coupled else Matrix(direct)
        left = sparse.hstack([_csr(part.left) for part in coupled], format="csr")
        return Matrix(direct, left, sparse.vstack([_csr(p.right) for p in coupled], format="csr"))

    def __sub__(self, other: Matrix) -> Matrix:
        return self + other * -1.0

    def plus_identity(self, factor: float) -> Matrix:
        size = self.shape[0]
        identity = sparse.eye_array(size) if sparse.issparse(self.direct) else np.eye(size)
        return Matrix(self.direct + factor * identity, self.left, self.right)

    def times(self, other: Any) -> Matrix:
        """The product with an array on the right."""
        right = None if self.right is None else self.right @ other
        return Matrix(self.direct @ other, self.left, right)

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Matrix:
        direct = _indexable(self.direct)[rows][:, columns]
        if self.left is None:
            return Matrix(direct)
        return Matrix(direct, _indexable(self.left)[rows], _indexable(self.right)[:, columns])

    def operator(self) -> LinearOperator:
        return LinearOperator(self.shape, self.__matmul__, self.T.__matmul__, dtype=float)

    def solver(self) -> Callable[[np.ndarray], np.ndarray]:
        """Factorise once and solve many times. Raises `LinAlgError` if singular."""
        size = self.shape[0]
        if self.is_small:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
                factors = scipy.linalg.lu_factor(self.dense(), check_finite=False)
            if not (np.isfinite(factors[0]).all() and factors[0].diagonal().all()):
                raise np.linalg.LinAlgError("singular matrix")
            return lambda b: scipy.linalg.lu_solve(factors, b, check_finite=False)
        bordered = self._bordered().tocsc()
        try:
            lu = splu(bordered)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

        def solve(b: np.ndarray) -> np.ndarray:
            padding = np.zeros((bordered.shape[0] - size, *b.shape[1:]))
            return lu.solve(np.concatenate([b, padding]))[:size]

        return solve

    def _bordered(self) -> Any:
        if self.left is None:
            return _csr(self.direct)
        corner = -sparse.eye_array(self.left.shape[1])
        parts = [[_csr(self.direct), _csr(self.left)], [_csr(self.right), corner]]
        return sparse.block_array(parts, format="csr")

    def irreducible_blocks(self) -> list[np.ndarray]:
        """The indices, grouped so that the eigenvalues are those of the groups' own blocks."""
        pattern = _csr(self.dense() != 0) if self.is_small else self._bordered() != 0
        labels = csgraph.connected_components(pattern, connection="strong")[1][: self.shape[0]]
        order = np.argsort(labels, kind="stable")
        blocks = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        return sorted((block for block in blocks if len(block)), key=lambda block: block[0])


def _dense(array: Any) -> np.ndarray:
    return array.toarray() if sparse.issparse(array) else np.asarray(array)


def _csr(array: Any) -> Any:
    return sparse.csr_array(array)


def _indexable(array: Any) -> Any:
    return _csr(array) if sparse.issparse(array) else array
