"""Draws in lanes, against the exact laws."""

import numpy as np
import pytest
from scipy import stats

from kermack.kernels.compiler import kernel
from kermack.kernels.lane_draws import draw_all, draws_for, start_lanes
from kermack.kernels.lanes import LANES, store, uniforms
from kermack.kernels.random import generator, start_stream, uniform
from kermack.kernels.raw_array import raw

DRAWS = 200_000
BINOMIAL = [(1, 0.3), (3, 0.5), (3, 0.51), (7, 4.0), (40, 0.01), (256, 0.5), (257, 0.5)]
BINOMIAL += [(900, 3.0), (5_000, 0.003), (10**12, 2e-12), (10**12, 1.27e-10), (10**6, 0.01)]


@kernel
def _draw(draws, fired, people, source):
    rng = generator()
    start_stream(rng, 1, 0)
    start_lanes(draws, rng)
    draw_all(draws, fired, 0, people, source, rng)


@kernel
def _both_ways(streams, together, alone):
    rng = generator()
    for k in range(LANES):
        for word in range(4):
            rng[word] = streams[word * LANES + k]
        for i in range(k, len(alone), LANES):
            alone[i] = uniform(rng)
    for i in range(0, len(together), LANES):
        store(together, i, uniforms(streams))


def drawn(hazards, people=None):
    """A column for each case. The cases share registers, and move from lane to lane."""
    fired = np.tile(np.array(hazards, dtype=float), DRAWS)
    crowds = np.tile(np.array(people or hazards, dtype=float), DRAWS)
    _draw(raw(draws_for(len(fired))), raw(fired), raw(crowds), 0 if people else -1)
    return fired.reshape(DRAWS, -1).T


def assert_follows(sample, law):
    edges = np.unique(law.ppf(np.r_[1e-4, 1e-3, np.linspace(0.01, 0.99, 40), 0.999, 0.9999]))
    edges = edges[law.sf(edges) > 2e-5]
    seen = np.bincount(np.searchsorted(edges, sample), minlength=len(edges) + 1)
    assert stats.chisquare(seen, np.diff(np.r_[0, law.cdf(edges), 1]) * len(sample)).pvalue > 1e-4
    assert (law.pmf(np.unique(sample)) > 1e-12).all()


def test_binomial_numbers_on_both_sides_of_each_limit():
    certain = [(0, 0.2), (0, np.inf), (9, 0), (9, np.inf), (9, 1e3)]
    people, hazards = zip(*BINOMIAL, *certain, strict=True)
    found = drawn(hazards, people)
    for sample, (n, hazard) in zip(found, BINOMIAL, strict=False):
        assert_follows(sample, stats.binom(n, -np.expm1(-hazard)))
    assert (found[len(BINOMIAL) :].T == [0, 0, 0, 9, 9]).all()


def test_poisson_numbers():
    means = [0.001, 0.7, 9, 60, 128, 129, 1e4, 1e9]
    found = drawn([*means, 0])
    for sample, mean in zip(found, means, strict=False):
        assert_follows(sample, stats.poisson(mean))
    assert not found[-1].any()


def test_lanes_are_independent():
    found = drawn([2.0] * LANES)
    across = np.corrcoef(np.r_[found[:, 1:], found[:, :-1]]) - np.eye(2 * LANES)
    assert np.abs(across).max() < 4.5 / DRAWS**0.5


def test_each_lane_is_the_scalar_generator():
    streams = np.random.default_rng(1).integers(2**64, size=4 * LANES, dtype=np.uint64)
    together, alone = np.zeros((2, 100 * LANES))
    _both_ways(raw(streams), raw(together), raw(alone))
    assert together == pytest.approx(alone, abs=2.0**-52, rel=0)
