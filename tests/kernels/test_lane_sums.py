"""Sparse products in blocks of rows, against SciPy's."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from kermack.kernels.compiler import kernel
from kermack.kernels.lane_sums import blocks_of, multiply
from kermack.kernels.lanes import padded
from kermack.kernels.raw_array import raw


@kernel
def _product(blocks, matrix, x, y):
    multiply(blocks, matrix, x, 0, y, 0)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 19), st.integers(1, 19), st.sampled_from([0, 0.2, 1]), st.integers(0, 99))
def test_products_on_either_axis_or_none(outer, inner, density, seed):
    rng, count = np.random.default_rng(seed), outer * inner

    def some(size):
        return rng.random((size, size)) * (rng.random((size, size)) < density)

    matrices = [
        np.kron(some(outer), np.eye(inner)),
        np.kron(some(outer), np.diag(rng.integers(3, size=inner))),
        np.kron(np.eye(outer), some(inner)),
        np.kron(np.diag(rng.random(outer)), some(inner)),
        some(count),
    ]
    blocks = raw(blocks_of([*map(sparse.csr_array, matrices)]))
    x = np.full(padded(count), np.nan)
    x[:count] = rng.random(count)
    for index, matrix in enumerate(matrices):
        y = np.full(padded(count) + 1, -1.0)
        _product(blocks, index, raw(x), raw(y))
        np.testing.assert_allclose(y[:count], matrix @ x[:count], rtol=1e-13)
        assert y[-1] == -1


def test_sixteen_ages_take_two_blocks_in_each_place():
    rng = np.random.default_rng(1)
    places, ages = rng.random((5, 5)), rng.random((16, 16))
    blocks = blocks_of([np.kron(places, np.eye(16)), np.kron(np.eye(5), ages)])
    assert list(blocks.first) == [0, 10, 20]
    assert len(blocks.values) == ages.size
