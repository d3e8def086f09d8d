"""Binomial and Poisson numbers for many strata at once.

Where few events are expected, lanes invert the distribution function together. The rest are drawn
one by one.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from kermack.kernels.compiler import inline, subroutine
from kermack.kernels.lanes import LANES, aligned, lane, load, marked, spread, store, uniforms, where
from kermack.kernels.random import bits, generator, poisson, start_stream, uniform

_SMALL = 0.5  # up to here, the series for exp(x) - 1 is good to double precision
_DOUBLINGS = 8
_FEW = _SMALL * 2**_DOUBLINGS
_MOST_TERMS = 400  # beyond which lies less than 1e-30 of any distribution that is inverted
_SERIES = np.array([1 / math.factorial(k) for k in range(14, 0, -1)])


class Draws(NamedTuple):
    """The working memory of one thread."""

    streams: np.ndarray
    points: np.ndarray  # by stratum, as is the next
    odds: np.ndarray


def draws_for(width: int) -> Draws:
    return Draws(aligned(4 * LANES).view(np.uint64), aligned(width), aligned(width))


@subroutine
def start_lanes(draws: Draws, rng: Any) -> None:
    own, seed = generator(), bits(rng)
    for k in range(LANES):
        start_stream(own, seed, k)
        for word in range(4):
            draws.streams[word * LANES + k] = own[word]


@subroutine
def draw_all(
    draws: Draws, fired: np.ndarray, first: int, memory: np.ndarray, source: int, rng: Any
) -> None:
    """From `first` on, `fired` has a hazard for each stratum, and gets the number of events.

    They are `thinned` from the people who begin at `memory[source]`, or Poisson if that is -1.
    """
    points, odds = draws.points, draws.odds
    for i in range(0, len(points), LANES):
        hazard = load(fired, first + i)
        mean = hazard * load(memory, source + i) if source >= 0 else hazard
        # In units of the probability of no event. Lanes that are drawn alone are marked by NaN.
        point, ratio = spread(0.0), hazard
        if marked(mean == 0.0) != 2**LANES - 1:
            grown = _expm1(mean * 0.5**_DOUBLINGS)
            for _ in range(_DOUBLINGS):
                grown *= grown + 2.0
            point = where(mean <= _FEW, uniforms(draws.streams) * (grown + 1.0), np.nan)
            if source >= 0:
                point, ratio = where(hazard <= _SMALL, point, np.nan), _expm1(hazard)
        store(points, i, point)
        store(odds, i, ratio)
    falls = 1.0 if source >= 0 else 0.0
    for i in range(0, len(points), LANES):
        point, ratio, hazard = load(points, i) - 1.0, load(odds, i), load(fired, first + i)
        left = load(memory, source + i) if source >= 0 else spread(1.0)
        mass, events, term = spread(1.0), spread(0.0), 1.0
        while marked(point >= 0.0) and term < _MOST_TERMS:
            events += where(point >= 0.0, 1.0, 0.0)
            mass *= left * ratio * (1.0 / term)
            point, left, term = point - mass, left - falls, term + 1.0
        store(fired, first + i, events)
        # Also a point that rounding has left beyond the last term.
        done = marked(point < 0.0)
        for k in range(LANES if done != 2**LANES - 1 else 0):
            if not done >> k & 1:
                people = memory[source + i + k] if source >= 0 else -1.0
                fired[first + i + k] = draw_one(rng, people, lane(hazard, k))


@inline
def draw_one(rng: Any, people: float, hazard: float) -> float:
    """Poisson if `people` is -1."""
    if people < 0.0:
        return 1.0 * poisson(rng, min(hazard, 2.0**55))
    return thinned(rng, people, hazard) if people else 0.0


@inline
def _expm1(x: Any) -> Any:
    result = spread(0.0)
    for k in range(len(_SERIES)):
        result = (result + _SERIES[k]) * x
    return result


@subroutine
def thinned(rng: Any, people: float, hazard: float) -> float:
    """How many of them have an event: binomial, with the probability 1 - exp(-hazard).

    Each meets a Poisson number of events, and counts once. So all their events are drawn, and each
    falls on somebody new in proportion to those who are left. Where events are many, it is
    Hörmann's (1993) transformed rejection for the binomial.
    """
    if people * hazard < 20.0:
        struck = 0.0
        for _ in range(poisson(rng, people * hazard)):
            struck += struck == 0.0 or uniform(rng) * people >= struck
        return struck
    spared = math.exp(-hazard)
    if spared >= 0.5:
        return _binomial(rng, people, -math.expm1(-hazard))
    return people - _binomial(rng, people, spared)


@subroutine
def _binomial(rng: Any, n: float, p: float) -> float:
    """With p of at most a half."""
    if n * p < 10.0:
        k, point, mass = 0.0, uniform(rng), math.exp(n * math.log1p(-p))
        while point >= mass and k < n:
            point, mass, k = point - mass, mass * (n - k) / (k + 1) * p / (1 - p), k + 1
        return k
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(rng) - 0.5, uniform(rng)
        margin = 0.5 - abs(u)
        k = np.floor((2 * a / margin + b) * u + n * p + 0.5)
        if margin >= 0.07 and v <= 0.92 - 4.2 / b:
            return k
        if 0.0 <= k <= n:
            mode = np.floor((n + 1) * p)
            ratio = _log_ratio(mode, k) + _log_ratio(n - mode, n - k)
            hat = v * (2.83 + 5.1 / b) * spread / (a / (margin * margin) + b)
            if math.log(hat) <= ratio + (k - mode) * math.log(p / (1 - p)):
                return k


@inline
def _log_ratio(a: float, b: float) -> float:
    """Of a! to b!, by Stirling's series where the two logarithms would cancel."""
    if min(a, b) < 1e5:
        return math.lgamma(a + 1) - math.lgamma(b + 1)
    gap = a - b
    return (b + 0.5) * math.log1p(gap / b) + gap * (math.log(a) - 1) + 1 / (12 * a) - 1 / (12 * b)
