"""The cycle that a trajectory reaches: watch it until it nearly repeats, then solve for it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from kermack.analysis.continuation.subspace import FAILURES
from kermack.analysis.cycles.chart import Chart
from kermack.analysis.cycles.motion import Motion
from kermack.analysis.cycles.outline import Path
from kermack.analysis.cycles.shooting import MOST_TURNS, Orbit, Shooting, stability
from kermack.errors import ComputationError
from kermack.system.negative import negative_host
from kermack.system.reduced import Reduced

STILL = 1e-6  # an orbit of a smaller amplitude is a state of rest
_TOLERANCE = 1e-8
_WAITS = (30, 60, 120, 240, 480, 0)  # turns after each look
_WORK = 200_000_000  # operations of a right-hand side, times steps


@dataclass
class Fate:
    """Without an `orbit`, it `wanders` if it keeps swinging, and else rests or drifts away."""

    orbit: Orbit | None = None
    wanders: bool = False
    turns: int = 0  # that it was followed for
    strobes: np.ndarray | None = None


def fate(motion: Motion, x: np.ndarray, *, may_rest: bool = False) -> Fate:
    """From `x` at the motion's start.

    If it `may_rest`, it has long been followed, and there is a stable equilibrium. Swings that
    still change much from one to the next are then taken to be on their way there.
    """
    system, turns = motion.system, 0
    seen: list[tuple[Orbit, float]] = []
    left = _WORK // (system.program.work + system.size)
    count = min(1_000, left // 4)
    for look, wait in enumerate(_WAITS):
        window = _Window(motion, x, count)
        x, returns = window.x, list(window.returns())
        if negative_host(system, x) or window.is_at_rest():
            return Fate(strobes=window.strobes(1))
        if may_rest and returns and min(window.gap(*back, 0.01) for back in returns) > 0.005:
            return Fate()
        for orbit, distance in itertools.islice(window.cycles(returns), 3):
            if orbit is None:
                continue
            is_nearer = any(_same(orbit, other) and distance < far for other, far in seen)
            if distance < 0.02 * min(1.0, orbit.amplitude) + STILL or (
                is_nearer and distance < 0.3
            ):
                return Fate(orbit if orbit.amplitude > STILL else None, strobes=orbit.strobes)
            seen.append((orbit, distance))
            break
        left, turns = left - len(window.path.steps), turns + len(returns)
        if not returns and (look == 2 or len(window.path.steps) < count):
            return Fate()
        if len(returns) < MOST_TURNS and not motion.period:
            count = max(count, min(3 * count, 10_000, left))
        if returns:
            each = returns[-1][0] / len(returns)
            cost = len(window.path.steps) * each / (window.end - motion.start)
            wait = max(min(wait, int(left / cost), int(300_000 / cost)), 0)
            x = motion.after(x, wait * each, _TOLERANCE)
            left, turns = left - int(wait * cost), turns + wait
        if left <= 0:
            break
    return Fate(None, bool(returns), turns, window.strobes(MOST_TURNS))


def _same(orbit: Orbit, other: Orbit) -> bool:
    pairs = ((orbit.period, other.period), (orbit.most, other.most))
    return all(np.allclose(a, b, 1e-4, 1e-9 * orbit.chart.scale, equal_nan=True) for a, b in pairs)


class _Window:
    """A stretch of the trajectory, seen from its last state `x`."""

    def __init__(self, motion: Motion, x: np.ndarray, count: int) -> None:
        self._motion, system = motion, motion.system
        if motion.period:
            steps = motion.steps(x, (MOST_TURNS + 1) * motion.period, _TOLERANCE)
        else:
            marks = motion.start + 2.0 ** np.arange(-4, 60)
            steps = itertools.islice(motion.steps(x, 2.0**60, _TOLERANCE, marks), count)
        taken = [next(steps)]
        with suppress(*[ComputationError] * (not motion.period)):  # as at rest, after aeons
            taken.extend(steps)
        self.path = path = Path(system, taken)
        path.states[:, system.tallies] = 0.0
        self.x, self.end = path.states[-1], path.ends[-1]
        peaks = np.abs(path.states[len(path.states) // 2 :]).max(axis=0)
        self._scale = peaks.max() or 1.0
        self._weights = 1 / (peaks + 1e-5 * self._scale)
        self._weights[system.tallies] = 0.0

    def strobes(self, count: int) -> np.ndarray | None:
        return self.path.strobes(self._motion.period)[-count:] if self._motion.period else None

    def is_at_rest(self) -> bool:
        """Or so near a stable equilibrium that it will be."""
        motion, late = self._motion, self.path.states[-len(self.path.states) // 4 :]
        spread = (np.ptp(late, axis=0) * self._weights).max()
        if motion.period or spread > 0.02:
            return bool(spread < 1e-3 * STILL and not self._grows(late))
        reduced = Reduced(motion.system, motion.start, self.x)
        rest = reduced.newton(self.x, steps=8)
        if rest is None or np.abs((rest - self.x) * self._weights).max() > 0.02:
            return bool(spread < STILL and not self._grows(late))
        return not np.any(motion.system.eigenvalues(motion.start, rest).real > 0) or (
            spread < 1e-3 * STILL and not self._grows(late)
        )

    def _grows(self, states: np.ndarray) -> bool:
        """A trough can look like rest."""
        infected = self._motion.system.infected
        return bool(np.any(states[-1, infected] > (1 + 1e-6) * states[0, infected]))

    def returns(self) -> Iterator[tuple[float, np.ndarray]]:
        """How long ago it passed the same phase, or the same section, and its state then."""
        from scipy.optimize import brentq

        path, period = self.path, self._motion.period
        if period:
            for turns in range(1, MOST_TURNS + 1):
                yield turns * period, path.at(self.end - turns * period)
            return
        last = path.steps[-1]
        normal = (self.x - last.at(last.end - 1e-3 * (last.end - last.start))) * self._weights**2
        sides = (path.states - self.x) @ normal
        crossings = np.flatnonzero((sides[:-2] < 0) & (sides[1:-1] >= 0)) + 1
        for step in map(path.steps.__getitem__, crossings[::-1][:MOST_TURNS]):
            with suppress(ValueError):
                t = brentq(lambda t, s=step: (s.at(t) - self.x) @ normal, step.start, step.end)
                yield self.end - t, step.at(t)

    def _since(self, period: float) -> np.ndarray:
        return self.path.states[np.searchsorted(self.path.ends, self.end - period) :]

    def gap(self, period: float, before: np.ndarray, least: float = 1.0) -> float:
        """From a return to the last state, beside each state's swing or, if forced, its size.

        A swing counts as no less than the share `least` of the largest.
        """
        swing = 1.0 if self._motion.period else np.ptp(self._since(period), axis=0) * self._weights
        swing = np.maximum(swing, least * (np.max(swing) or 1.0))
        return float(np.max(np.abs(self.x - before) * self._weights / swing))

    def cycles(
        self, returns: list[tuple[float, np.ndarray]]
    ) -> Iterator[tuple[Orbit | None, float]]:
        """For each near return, the cycle that attracts there, if any, and how far off it is."""
        motion, x = self._motion, self.x
        for turns, (period, before) in enumerate(returns, 1):
            if not self.gap(period, before) <= 0.05:
                continue
            low, high = self._since(period).min(axis=0), self._since(period).max(axis=0)
            falls = np.abs(x) < (1 - 1e-6) * np.abs(before)
            is_fading = falls & (np.maximum(high, -low) < 1e-5 * self._scale)
            if motion.system.channels.people is not None:  # households die out together
                infected = motion.system.infected
                is_fading[:] = False
                is_fading[infected] = high[infected].max() < 1e-5 * self._scale
            found: tuple[Orbit | None, float] = None, 0.0
            for gone in [is_fading] * int(is_fading.any()) + [np.zeros_like(is_fading)]:
                straight = falls & (low > 0.1 * high)
                straight[motion.system.infected] = False
                chart = Chart(motion, x * ~gone, low * ~gone, high * ~gone, straight)
                with suppress(*FAILURES):
                    if np.abs(chart.of(x) - chart.of(before)).max() < 1:
                        found = self._attractor(chart, turns, period, np.flatnonzero(gone))
                if found[0] is not None:
                    break
            yield found

    def _attractor(
        self, chart: Chart, turns: int, period: float, gone: np.ndarray
    ) -> tuple[Orbit | None, float]:
        motion = self._motion
        orbit = solved(motion, chart, self.x, period, turns if motion.period else 1)
        if orbit.amplitude <= STILL and not motion.period:
            return None, 0.0
        back = orbit.invasion(np.intersect1d(gone, chart.empty))
        if stability(orbit.inner) == "unstable" or stability(back) == "unstable":
            return None, 0.0
        distance = np.abs(chart.of(self.x) - orbit.u[:-2])
        # What ends at 0, as the recovered do after the infection, is on its way there for sure.
        ended = np.maximum(orbit.high, -orbit.low) < 1e-7 * np.abs(self.x)
        if ended.any():
            kept = ~ended
            chart = Chart(motion, orbit.x * kept, orbit.low * kept, orbit.high * kept)
            orbit = solved(motion, chart, orbit.x * kept, orbit.period, orbit.shooting.turns)
            distance = np.zeros(1) if orbit.amplitude <= STILL else distance
        return orbit, float(distance.max())


def solved(motion: Motion, chart: Chart, x: np.ndarray, period: float, turns: int) -> Orbit:
    """The cycle near `x`, over its least period."""
    shooting = Shooting(chart, turns, motion)
    across = motion.velocity(x, period)[chart.live] / chart.units(x)
    orbit = shooting.correct(shooting.point(x, period), across)
    for parts in range(MOST_TURNS, 1, -1):
        divides = turns % parts == 0 if motion.period else orbit.amplitude > STILL
        if divides and orbit.gaps[parts - 2] <= 1e-5 * orbit.amplitude + 1e-8:
            return solved(motion, chart, orbit.x, orbit.period / parts, max(turns // parts, 1))
    return orbit
