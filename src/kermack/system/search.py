"""Equilibria of any system, by Newton's method from many starts. The list may be incomplete."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from kermack.errors import KermackError
from kermack.numerics.matrix import DENSE_UP_TO
from kermack.system.integrate import integrate
from kermack.system.reduced import Reduced
from kermack.system.system import Found, System

_MOST = 40


def search_equilibria(system: System, t: float, starts: Iterable[np.ndarray] = ()) -> Found:
    """`starts` are feasible states. In a large system, they spare the search along epidemics."""
    known: list[np.ndarray] = []
    with suppress(KermackError):
        known.append(system.disease_free(t))
    reduced = Reduced(system, t, known[0] if known else system.initial)
    small = system.size <= 60

    def add(x: np.ndarray | None) -> bool:
        if x is None or len(known) >= _MOST or any(same_state(x, y, reduced.free) for y in known):
            return False
        healthy = [y for y in [x, *known] if not y[system.infected].any()]
        if healthy[1:] and healthy[0] is x and np.any(reduced.eigenvalues(x) == 0):
            return False  # one of a continuum of disease-free states
        known.append(x)
        return True

    def reaches_rest(start: np.ndarray) -> bool:
        add(x := reduced.newton(start))
        while small and add(reduced.newton(start, known)):
            pass
        return x is not None

    large = system.size > DENSE_UP_TO
    reached = [reaches_rest(start) for start in starts]
    explained = any(reached) and any(_may_attract(system, t, x) for x in known)
    if not (large and explained):
        for start in _starts(system, t, reduced, small):
            reaches_rest(start)
    # An unstable state lies between each two stable ones.
    for first, second in list(itertools.combinations(known, 2))[:6]:
        if large and not all(_may_attract(system, t, x) for x in (first, second)):
            continue
        for share in (0.5, 0.1, 0.01, 0.001):
            add(reduced.newton(first + share * (second - first), known))
    note = "Equilibria were searched for numerically, so the list may be incomplete."
    return Found(known, complete=False, notes=(note,))


def _may_attract(system: System, t: float, x: np.ndarray) -> bool:
    """False for a disease-free state that infection can invade."""
    if x[system.infected].any():
        return True
    with suppress(KermackError):
        matrices = system.next_generation(t, x)
        if system.r0_kind and matrices.is_finite and matrices.v_is_m_matrix:
            return matrices.radius <= 1
    return True


def same_state(x: np.ndarray, y: np.ndarray, among: np.ndarray) -> bool:
    floor = 1e-13 * max(np.abs(x).max(), np.abs(y).max())
    return bool(np.allclose(x[among], y[among], rtol=1e-6, atol=floor))


def _starts(system: System, t: float, reduced: Reduced, small: bool) -> Iterator[np.ndarray]:
    """Points along epidemics from a light and a heavy start, and random points."""
    anchor, count = reduced.anchor, len(system.infected)
    seeds = [system.initial]
    for share in (1e-3, 0.9) if count else ():
        x = anchor * (1 - share)
        x[system.infected] += share * anchor.sum() / count
        y = x[reduced.free]
        while (seed := reduced.expand(y)).min() < 0 and np.abs(
            y - anchor[reduced.free]
        ).max() > 1e-12:
            y = (y + anchor[reduced.free]) / 2
        seeds.append(np.maximum(seed, 0.0))
    for seed in seeds:
        with suppress(KermackError):
            steps = integrate(system, seed, 0.0, 1e12, rtol=1e-5, frozen_at=t)
            last = seed
            for taken, step in enumerate(itertools.islice(steps, 1_000 if small else 300)):
                last = np.maximum(step.state, 0.0)
                if taken in ((10, 30, 60, 100, 200, 400) if small else (20,)):
                    yield last
            yield last
    random = np.random.default_rng(0)
    scale = np.where(anchor > 0, anchor, anchor.max() or 1.0)[reduced.free]
    for _ in range(12 if small else 0):
        x = reduced.expand(scale * 10 ** random.uniform(-4, 0, len(scale)))
        if x.min() >= 0:
            yield x
