"""Periodic orbits by single shooting and Newton's method.

A point `u` is the chart's coordinates, then the logarithm of the period, then the parameter's
value. Under forcing the period is a whole number of the forcing's, and its entry is idle.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kermack.analysis.continuation.subspace import FAILURES, Lost
from kermack.analysis.cycles.chart import Chart
from kermack.analysis.cycles.monodromy import Monodromy
from kermack.analysis.cycles.motion import Motion
from kermack.analysis.cycles.outline import Path
from kermack.numerics.tolerances import NEGATIVE
from kermack.system.reduced import Reduced

NEUTRAL = 1e-6  # a multiplier whose size is nearer to 1 than this decides nothing
MOST_TURNS = 16  # of the forcing, or around an equilibrium, in one cycle


@dataclass(frozen=True)
class Parameter:
    """The motion at each value, a step for a difference quotient, and a change that is large."""

    motion: Callable[[float], Motion]
    nudge: Callable[[float], float]
    scale: Callable[[float], float]
    same_totals: bool


class Shooting:
    """`turns` counts the periods of the forcing, or else the doublings as 1, 2, 4."""

    def __init__(self, chart: Chart, turns: int, subject: Motion | Parameter) -> None:
        self.chart, self.turns, self._subject = chart, turns, subject

    def point(self, x: np.ndarray, period: float, value: float = 0.0) -> np.ndarray:
        return np.r_[self.chart.of(x), math.log(period), value]

    def weights(self, u: np.ndarray) -> np.ndarray:
        weights = np.ones(len(u))
        if isinstance(self._subject, Parameter):
            weights[-1] = 1 / self._subject.scale(float(u[-1]))
        return weights

    def _orbit(self, u: np.ndarray) -> Orbit:
        subject, reduced = self._subject, self.chart.reduced
        motion = subject if isinstance(subject, Motion) else subject.motion(float(u[-1]))
        if isinstance(subject, Parameter) and not subject.same_totals:
            system, anchor = motion.system, reduced.anchor
            reduced = Reduced(system, motion.start, anchor, laws=motion.laws, like=system.initial)
            if not np.array_equal(reduced.free, self.chart.reduced.free):
                raise Lost
        x = self.chart.state(u[:-2], reduced)
        if not x[reduced.pivots].min(initial=0.0) >= -NEGATIVE * self.chart.scale:
            raise Lost
        period = self.turns * motion.period if motion.period else math.exp(u[-2])
        return Orbit(self, u, motion, reduced, x, period)

    @np.errstate(all="ignore")  # a start that diverges is simply given up
    def correct(
        self, guess: np.ndarray, across: np.ndarray, normal: np.ndarray | None = None
    ) -> Orbit:
        """The cycle on the plane through `guess` with that `normal`, or else at the same value.

        Without forcing, it starts on the section that the direction `across` pierces.
        """
        u, weights, before = guess, self.weights(guess), np.inf
        rows, columns = np.zeros((2, len(u))), np.zeros((len(u) - 2, 2))
        rows[1, -1] = 1.0
        if normal is not None:
            rows[1] = normal / weights / np.linalg.norm(normal / weights)
        with suppress(*FAILURES, OverflowError):
            for count in range(12):
                orbit = self._orbit(u)
                miss = orbit.miss
                size = np.abs(miss).max()
                is_done = size <= 1e-9 or before / 2 < size < 1e-7  # or else rounding is reached
                if not (is_done or size < before or (count < 3 and size < np.inf)):
                    break
                if orbit.motion.period:
                    rows[0, -2] = 1.0
                else:
                    across = orbit.velocity if is_done else across  # the next step's section
                    rows[0, :-2], columns[:, 0] = across / np.linalg.norm(across), orbit.velocity
                if normal is not None and (is_done or size > min(1e-4, 0.01 * before) or not count):
                    columns[:, 1] = self._by_value(orbit) / weights[-1]
                if is_done:
                    if normal is not None:
                        tangent = orbit.monodromy.solve(columns, rows, np.r_[0 * miss, 0, 1])
                        tangent *= self.weights(u) / weights
                        orbit.tangent = tangent / np.abs(tangent).max() / self.weights(u)
                    return orbit.checked()
                step = orbit.monodromy.solve(columns, rows, np.r_[-miss, 0, 0])
                if normal is None or not normal[:-1].any():
                    step[-1] = 0.0
                longest = max(1.0, np.abs(step).max() / 2, 3 * abs(step[-2]))
                u, before = u + step / weights / longest, size
        raise Lost

    def _by_value(self, orbit: Orbit) -> np.ndarray:
        assert isinstance(self._subject, Parameter)
        u = orbit.u.copy()
        u[-1] += (nudge := 10 * self._subject.nudge(orbit.value))
        return (self._orbit(u).miss - orbit.miss) / nudge


class Orbit:
    """A run from `x` over one `period`. It is a cycle once it is `checked`."""

    tangent: np.ndarray  # along its branch; the largest weighted entry has size 1
    event: str | None = None
    # The same cycle from another phase, for the steps towards its neighbours on the branch.
    ahead: Orbit | None = None
    behind: Orbit | None = None

    def __init__(
        self,
        shooting: Shooting,
        u: np.ndarray,
        motion: Motion,
        reduced: Reduced,
        x: np.ndarray,
        period: float,
    ) -> None:
        self.shooting, self.chart, self.motion, self._reduced = (
            shooting,
            shooting.chart,
            motion,
            reduced,
        )
        self.u, self.x, self.period, self.value = u, x, period, float(u[-1])
        self._end = motion.after(x, period)
        self.miss = self.chart.of(self._end) - u[:-2]

    def checked(self) -> Orbit:
        """Follows it once more, step by step, and keeps what is needed of that."""
        chart, motion, system = self.chart, self.motion, self.motion.system
        path = Path(system, list(motion.steps(self.x, self.period)))
        z = chart.of(path.states)
        moved = np.delete(path.states[-1] - self.x, system.tallies)
        self.low, self.high = path.states.min(axis=0), path.states.max(axis=0)
        self.amplitude = float(np.ptp(z, axis=0).max())
        allowed = 1e-6 * max(1.0, np.nan_to_num(np.abs(self.inner)).max(initial=0.0))
        allowed *= max(1.0, self.amplitude)
        hosts = system.infected if system.channels.people is None else system.infected[:0]
        if (
            not np.abs(z[-1] - self.u[:-2]).max() <= allowed
            or np.abs(moved).max() > allowed * chart.scale
            or np.any(path.states[-1, chart.empty])
            or self.low[hosts].min(initial=0.0) < -NEGATIVE * chart.scale
        ):
            raise Lost
        moves, lengths = np.linalg.norm(np.diff(z, axis=0), axis=1), np.diff(path.ends)
        speeds = np.r_[0.0, moves / np.maximum(lengths, 1e-6 * self.period)] * self.period
        self.top_speed, self.fastest = float(speeds.max()), path.states[speeds.argmax()].copy()
        parts = [path.at(motion.start + self.period / k) for k in range(2, MOST_TURNS + 1)]
        # How far it is from closing after a half, a third, and so on.
        self.gaps = np.abs(chart.of(np.array(parts)) - self.u[:-2]).max(axis=1)
        self.least, self.most = path.extremes()
        self.strobes = path.strobes(motion.period) if motion.period else None
        return self

    @cached_property
    def velocity(self) -> np.ndarray:
        """In the chart, for a period of 1."""
        change = self.motion.velocity(self._end, self.period)
        return self.period * change[self.chart.live] / self.chart.units(self._end)

    def _derivative(self, states: np.ndarray, first: np.ndarray, last: np.ndarray) -> Monodromy:
        chart, motion, x, period, reduced = (
            self.chart,
            self.motion,
            self.x,
            self.period,
            self._reduced,
        )

        def images(rows: np.ndarray) -> np.ndarray:
            changes = chart.changes(states, rows * first, reduced)
            return motion.varied(x, period, changes)[:, states] / last

        return Monodromy(images, len(states))

    @cached_property
    def monodromy(self) -> Monodromy:
        chart = self.chart
        return self._derivative(chart.live, chart.units(self.x), chart.units(self._end))

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        along = None if self.motion.period or not self.velocity.any() else self.velocity
        return self.monodromy.spectrum(along)

    @property
    def inner(self) -> np.ndarray:
        """The multipliers among the states that are not empty."""
        return self.modes[0]

    def invasion(self, states: np.ndarray) -> np.ndarray:
        """The multipliers of these empty states."""
        units = np.full(len(states), 1e-3 * self.chart.scale)
        return self._derivative(states, units, units).spectrum()[0]

    @cached_property
    def outer(self) -> np.ndarray:
        return self.invasion(self.chart.empty)

    @property
    def multipliers(self) -> np.ndarray:
        every = np.r_[self.inner, self.outer]
        return every[np.argsort(-np.abs(every), kind="stable")]

    @property
    def stability(self) -> str | None:
        return stability(self.multipliers)

    @property
    def turn(self) -> float:
        """Changes sign at a fold."""
        return float(self.tangent[-1] * self.shooting.weights(self.u)[-1])


def stability(multipliers: np.ndarray) -> str | None:
    sizes = np.abs(multipliers)
    if np.any(sizes > 1 + NEUTRAL):
        return "unstable"
    if np.isnan(sizes).any():
        return None
    return "neutral" if np.any(sizes > 1 - NEUTRAL) else "stable"
