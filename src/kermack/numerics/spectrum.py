"""Eigenvalues: all of them for small matrices, the ones that matter for large ones."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from kermack.errors import ComputationError
from kermack.numerics.matrix import Matrix

_ALL_EIGENVALUES_UP_TO = 1_000
_WANTED = 8


def eigenvalues(matrix: Matrix) -> np.ndarray:
    """By descending real part. Of a block above 1,000 states, only the leading ones."""
    blocks = matrix.irreducible_blocks()
    single = [block[0] for block in blocks if len(block) == 1]
    found = [matrix.diagonal()[single].astype(complex)]
    for block in blocks:
        if len(block) > 1:
            part = matrix.block(block, block)
            small = len(block) <= _ALL_EIGENVALUES_UP_TO
            found.append(np.linalg.eigvals(part.dense()) if small else _rightmost(part))
    values = np.concatenate(found)
    return values[np.lexsort((-values.imag, -values.real))]


def _rightmost(matrix: Matrix) -> np.ndarray:
    size = matrix.shape[0]
    start = np.random.default_rng(0).uniform(0.5, 1, size)
    options: dict[str, Any] = {"k": _WANTED, "ncv": 50, "v0": start, "return_eigenvectors": False}
    try:
        return eigs(matrix.operator(), which="LR", tol=1e-10, maxiter=60, **options)
    except ArpackError:
        pass
    # Stiff matrices: the eigenvalues nearest to a point on the right of all that are unstable.
    shift = 1e-3 * float(np.median(np.abs(matrix.diagonal()))) or 1e-6
    try:
        for _ in range(6):
            inverse = LinearOperator(
                matrix.shape, matrix.plus_identity(-shift).solver(), dtype=float
            )
            values = shift + 1 / eigs(inverse, which="LM", tol=1e-10, maxiter=300, **options)
            if values.real.max() < shift:
                return values
            shift = 2 * values.real.max()
    except (ArpackError, np.linalg.LinAlgError):
        pass
    raise _no_convergence()


def leading_pair(operator: Any) -> tuple[float, np.ndarray]:
    """The rightmost eigenvalue of a matrix with no negative entry off its diagonal, and its vector.

    `operator` is an array or a `LinearOperator`. The vector sums to 1.
    """
    size = operator.shape[0]
    if isinstance(operator, np.ndarray):
        values, vectors = np.linalg.eig(operator)
    else:
        start = np.ones(size)
        if not np.any(operator @ start):
            return 0.0, start / size
        try:
            values, vectors = eigs(
                operator, k=1, which="LR", v0=start, ncv=min(size, 30), tol=1e-13
            )
        except ArpackError:
            raise _no_convergence() from None
    best = int(np.argmax(values.real))
    vector = np.abs(vectors[:, best])
    return float(values[best].real), vector / vector.sum()


def growth_rate(matrix: Matrix) -> float:
    """The largest real part among the eigenvalues of F - V."""
    if matrix.is_small:
        return float(np.linalg.eigvals(matrix.dense()).real.max())
    return float(eigenvalues(matrix)[0].real)


def _no_convergence() -> ComputationError:
    return ComputationError(
        "the eigenvalue solver did not converge",
        "Rates that differ by many orders of magnitude can cause this; check their units.",
    )
