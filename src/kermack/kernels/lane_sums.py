"""Sparse matrices times vectors, several rows at once where they are alike.

Strata on two axes give Kronecker products. A matrix on the outer axis has rows that repeat the one
above, a column further on. A matrix on the inner axis has rows with the same columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from kermack.kernels.compiler import subroutine
from kermack.kernels.lanes import LANES, load, spread, store
from kermack.kernels.tables import Rows, stacked

_ALONE, _SHIFTED = -2, -1


class Blocks(NamedTuple):
    """Matrices, as blocks of up to LANES rows."""

    first: np.ndarray  # by matrix: its first block; and then their number
    row: np.ndarray  # by block, as are the next two: its first row
    form: np.ndarray  # _ALONE, _SHIFTED, or where its values begin in `values`
    heads: Rows  # the entries of its first row
    values: np.ndarray  # of blocks with the same columns: by column, then by lane


def blocks_of(matrices: Sequence[Any]) -> Blocks:
    rows, forms, heads = [], [], []
    values: dict[bytes, int] = {}
    used = 0
    for given in matrices:
        matrix = sparse.csr_array(given, dtype=float).sorted_indices()
        starts, count = matrix.indptr, matrix.shape[0]
        is_shifted, has_same_columns = _likeness(matrix)
        has_same_columns &= ~is_shifted
        own, row = [], 0
        while row < count:
            follows = is_shifted if is_shifted[row + 1] else has_same_columns
            end = row + 1
            while end < row + LANES and follows[end]:
                end += 1
            form = _ALONE if end == row + 1 else _SHIFTED
            if form == _SHIFTED and follows is has_same_columns:
                block = np.zeros((starts[row + 1] - starts[row], LANES))
                block.T[: end - row] = matrix.data[starts[row] : starts[end]].reshape(end - row, -1)
                form = values.setdefault(block.tobytes(), used)
                used += block.size * (form == used)
            own.append(row)
            forms.append(form)
            row = end
        rows.append(own)
        heads.append(matrix[own])
    return Blocks(
        np.cumsum([0, *map(len, rows)]),
        np.array([row for own in rows for row in own], dtype=np.int64),
        np.array(forms, dtype=np.int64),
        stacked(heads),
        np.frombuffer(b"".join(values)),
    )


def _likeness(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """By row, and one more: whether it is the row above shifted, and whether it has its columns."""
    lengths = np.diff(matrix.indptr)
    is_as_long = np.r_[False, lengths[1:] == lengths[:-1], False]
    above = np.arange(matrix.nnz) - np.repeat(lengths, lengths)
    shift = matrix.indices - matrix.indices[above]
    found = []
    for differs in ((shift != 1) | (matrix.data != matrix.data[above]), shift != 0):
        found.append(is_as_long.copy())
        filled = np.flatnonzero(lengths)
        found[-1][filled] &= ~np.logical_or.reduceat(differs, matrix.indptr[filled])
    return found[0], found[1]


@subroutine
def multiply(blocks: Blocks, matrix: int, x: np.ndarray, at: int, y: np.ndarray, to: int) -> None:
    """The vector begins at `x[at]`, and the product at `y[to]`. Both have to be `padded`.

    A short block spills into the rows below, which are written later. Partial sums let no addition
    wait for the one before.
    """
    start, column, value = blocks.heads.start, blocks.heads.column, blocks.heads.value
    for block in range(blocks.first[matrix], blocks.first[matrix + 1]):
        entry, end, form = np.int64(start[block]), np.int64(start[block + 1]), blocks.form[block]
        if form == _ALONE:
            p = q = r = s = 0.0
            while entry + 3 < end:
                p += value[entry] * x[at + column[entry]]
                q += value[entry + 1] * x[at + column[entry + 1]]
                r += value[entry + 2] * x[at + column[entry + 2]]
                s += value[entry + 3] * x[at + column[entry + 3]]
                entry += 4
            while entry < end:
                p += value[entry] * x[at + column[entry]]
                entry += 1
            y[to + blocks.row[block]] = (p + q) + (r + s)
            continue
        a = b = spread(0.0)
        if form == _SHIFTED:
            while entry + 1 < end:
                a += value[entry] * load(x, at + column[entry])
                b += value[entry + 1] * load(x, at + column[entry + 1])
                entry += 2
            if entry < end:
                a += value[entry] * load(x, at + column[entry])
        else:
            while entry < end:
                a, b = b, a + load(blocks.values, form) * x[at + column[entry]]
                entry, form = entry + 1, form + LANES
        store(y, to + blocks.row[block], a + b)
