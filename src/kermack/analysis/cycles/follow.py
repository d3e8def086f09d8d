"""Pseudo-arclength steps along one branch of cycles, and where its stability changes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

import numpy as np

from kermack.analysis.continuation.events import (
    BRANCH_POINT,
    FOLD,
    TRANSCRITICAL,
    refined,
    sign_changes,
)
from kermack.analysis.continuation.family import Family
from kermack.analysis.continuation.follow import CLOSED, JOINS, LOST, RANGE, UNBOUNDED
from kermack.analysis.continuation.subspace import FAILURES, Lost
from kermack.analysis.cycles.shooting import NEUTRAL, Orbit

DOUBLING, TORUS = "period-doubling", "torus"
_MOST_STEPS = 300
_AIM = 0.02  # the predictor's error


class Outline(Protocol):
    value: float
    period: float
    least: np.ndarray
    most: np.ndarray


def follow(family: Family, start: Orbit, length: float) -> tuple[list[Orbit], str]:
    """From `start` along its tangent, and how that ends."""
    orbits, failures = [start], 0
    while len(orbits) < _MOST_STEPS and failures < 40 and length > 1e-5:
        here = orbits[-1]
        rise = float((here.ahead or here).tangent[-1])
        bound = family.high if rise > 0 else family.low
        if here.value == bound:
            return orbits, RANGE
        if end := _end(orbits):
            return orbits, end
        length = min(length, _room(orbits), family.span / 16 / (abs(rise) or 1e-300))
        lands = abs(bound - here.value) <= 1.2 * length * abs(rise)
        length = (bound - here.value) / rise if lands else length
        try:
            new, error = _step(family, here.ahead or here, length, bound if lands else None)
        except Lost:
            here.ahead = here.ahead or _from_fastest(here)
            length, failures = 0.35 * length, failures + 1
            continue
        if len(orbits) > 4 and new.turn * start.turn > 0 and lies_between(start, here, new):
            return [*orbits, start], CLOSED
        orbits.append(new)
        length *= min((_AIM / (error + 1e-300)) ** 0.5, 2.5)
    return orbits, RANGE if family.is_end(orbits[-1].value) else LOST


def _step(family: Family, here: Orbit, length: float, bound: float | None) -> tuple[Orbit, float]:
    weights = here.shooting.weights(here.u)
    guess, normal = here.u + length * here.tangent, here.tangent * weights**2
    if bound is not None:
        guess[-1], normal[:-1] = bound, 0.0
    new = here.shooting.correct(guess, here.velocity, normal)
    error = float(np.abs((new.u - guess) * weights).max())
    first, second = here.tangent * weights, new.tangent * weights
    if (
        error > min(5 * _AIM, 0.5 * length + 1e-6)
        or first @ second < 0.85 * np.linalg.norm(first) * np.linalg.norm(second)
        or not family.low <= new.value <= family.high
        or abs(new.value - here.value) > family.span / 8
        or _opening(new) < 0.1 * _opening(here)
    ):
        raise Lost
    return new, error


def _from_fastest(orbit: Orbit) -> Orbit | None:
    """Where a cycle lingers, as in a trough, a small error in the state is a large one in time."""
    shooting, chart, x = orbit.shooting, orbit.chart, orbit.fastest
    if orbit.motion.period or np.linalg.norm(orbit.velocity) > 0.3 * orbit.top_speed:
        return None
    normal = orbit.tangent * shooting.weights(orbit.u) ** 2
    normal[:-2] = 0.0
    with suppress(*FAILURES):
        across = orbit.motion.velocity(x, orbit.period)[chart.live] / chart.units(x)
        return shooting.correct(shooting.point(x, orbit.period, orbit.value), across, normal)
    return None


def _opening(orbit: Orbit) -> float:
    """It is 0 where the cycle shrinks to an equilibrium, or to one of half its period."""
    return 1.0 if orbit.motion.period and orbit.shooting.turns % 2 else float(orbit.gaps[0])


def _room(orbits: list[Orbit]) -> float:
    """The longest step that does not pass such a point."""
    now, before = _opening(orbits[-1]), _opening(orbits[-2:][0])
    if now >= before:
        return np.inf
    weights = orbits[-1].shooting.weights(orbits[-1].u)
    taken = np.abs((orbits[-1].u - (orbits[-2].ahead or orbits[-2]).u) * weights).max()
    return float(0.7 * taken * now / (before - now))


def _end(orbits: list[Orbit]) -> str | None:
    here = orbits[-1]
    if _opening(here) < min(0.03, 0.2 * max(map(_opening, orbits))):
        return JOINS
    if abs(here.turn) < 1e-3:  # the parameter has all but stopped
        peaks = np.array([orbit.high for orbit in orbits])[:, here.chart.live].max(axis=0)
        if np.any(here.high[here.chart.live] < 1e-4 * peaks):
            return JOINS
        if abs(here.turn) < 1e-4 and here.period > 3 * min(orbit.period for orbit in orbits):
            return UNBOUNDED
    return None


def signature(period: float, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """What tells cycles apart, wherever they start."""
    sizes = np.nan_to_num(np.r_[least, most])
    return np.r_[5 * np.log(period), np.arcsinh(sizes / (1e-6 * np.abs(sizes).max()))]


def lies_between(orbit: Outline, first: Outline, second: Outline) -> bool:
    if (orbit.value - first.value) * (orbit.value - second.value) > 0:
        return False
    own, a, b = (signature(o.period, o.least, o.most) for o in (orbit, first, second))
    return bool(np.all(np.abs(own - (a + b) / 2) <= 0.6 * np.abs(a - b) + 0.01))


def _between(first: Orbit, second: Orbit, share: float) -> Orbit:
    first, second = first.ahead or first, second.behind or second
    chord = second.u - first.u
    normal = chord * first.shooting.weights(first.u) ** 2
    guess = first.u + share * chord
    lengths = normal @ first.tangent, normal @ second.tangent
    if min(lengths) > 0:  # Hermite's cubic
        ends = zip((first, second), lengths, strict=True)
        bends = [orbit.tangent * (normal @ chord / n) - chord for orbit, n in ends]
        guess += share * (1 - share) * ((1 - share) * bends[0] - share * bends[1])
    return first.shooting.correct(guess, first.velocity, normal)


def _middle(first: Orbit, second: Orbit) -> Orbit | None:
    with suppress(Lost):
        return _between(first, second, 0.5)
    return None


def _excess(multipliers: np.ndarray, rank: int) -> float:
    """Positive where the multiplier of that rank lies outside the unit circle."""
    size = abs(multipliers[rank]) if rank < len(multipliers) else 0.0
    return 0.0 if abs(size - 1) < 0.1 * NEUTRAL else float((size - 1) / (size + 1))


def with_events(orbits: list[Orbit]) -> tuple[list[Orbit], list[tuple[Orbit, bool]]]:
    """The branch with its special points put in, and those, each with whether it is exact."""
    orbits = refined(orbits, lambda o: [_excess(o.multipliers, k) for k in (0, 1)], _middle, 2)
    placed: dict[float, Orbit] = dict(enumerate(orbits))
    found: list[tuple[Orbit, bool]] = []
    for side in ("inner", "outer"):
        for rank in range(max(int((np.abs(getattr(o, side)) > 1).sum()) for o in orbits)):

            def test(orbit: Orbit, side: str = side, rank: int = rank) -> float:
                return _excess(getattr(orbit, side), rank)

            for first, last in sign_changes(list(map(test, orbits))):
                pair = orbits[first], orbits[last]
                if all(
                    rank < len(m) and m[rank].imag < 0 for m in (getattr(o, side) for o in pair)
                ):
                    continue  # the second of a pair
                share, orbit = _root(*pair, test)
                mode = np.r_[getattr(orbit, side), np.ones(rank + 1)][rank]
                if mode.imag < -1e-4:
                    continue
                if side == "outer":
                    kind = TRANSCRITICAL
                elif mode.imag > 1e-4:
                    kind = TORUS
                elif mode.real < 0:
                    kind = DOUBLING
                else:
                    kind = FOLD if pair[0].turn * pair[1].turn < 0 else BRANCH_POINT
                place = first + share * (last - first)
                if orbit.event != kind and not (place in placed and placed[place].event == kind):
                    orbit.event, placed[place] = kind, orbit
                    found.append((orbit, abs(test(orbit)) < 1e-4))
    merged: list[Orbit] = []
    for orbit in map(placed.__getitem__, sorted(placed)):
        # The stability between two special points has to show.
        if merged and merged[-1].event and orbit.event and (new := _middle(merged[-1], orbit)):
            merged.append(new)
        merged.append(orbit)
    return merged, found


def _root(first: Orbit, second: Orbit, test: Callable[[Orbit], float]) -> tuple[float, Orbit]:
    from scipy.optimize import brentq

    tried = {0.0: first, 1.0: second}

    def along(share: float) -> float:
        if share not in tried:
            tried[share] = _between(first, second, share)
        return test(tried[share])

    with suppress(*FAILURES, ValueError):
        brentq(along, 0.0, 1.0, xtol=1e-8, maxiter=25, disp=False)
    share = min(tried, key=lambda share: np.nan_to_num(abs(test(tried[share])), nan=np.inf))
    return share, tried[share]
