"""The outbreak probability by the time of year.

The probabilities that a case's line survives are the largest periodic solution of the branching
process's backward equation (Bacaër and Ait Dads 2014).
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from kermack.analysis.periodic.iteration import fixed_point
from kermack.analysis.periodic.orbit import Orbit, Stretch
from kermack.engine.interpreted import solution
from kermack.errors import ComputationError, NotApplicable
from kermack.numerics.chebyshev import interpolated
from kermack.numerics.matrix import Matrix
from kermack.system.early_spread import EarlySpread
from kermack.system.system import System

_MOST_TYPES = 2_000
_TOLERANCE = 1e-7


def by_time(orbit: Orbit, times: np.ndarray, can_invade: bool) -> tuple[np.ndarray, int]:
    """For the initial cases arriving at each time, and their number.

    Where they are a share of the population and no count, it is for one of them.
    """
    system, times = orbit.system, orbit.phase(times)
    if len(system.infected) > _MOST_TYPES:
        raise _not_given(f"for more than {_MOST_TYPES:,} infected states")
    cases = system.total_infected(system.initial)
    is_counted = cases > 0.5 and abs(cases - round(cases)) < 1e-6
    is_for_one = not is_counted and cases > 0 and system.channels.people is None

    def probability(t: float, survival: np.ndarray | None) -> float:
        arrival = _arrival(orbit, t)
        early = arrival.early_spread(t)
        survival = np.zeros(len(early.cases)) if survival is None else survival
        if is_for_one:
            return float(early.cases @ survival / early.cases.sum())
        # The population knows who its first cases are.
        early.assume(survival)
        vars(arrival)["early_spread"] = lambda _: early
        return arrival.outbreak_probability(t)

    probability(orbit.start, None)  # any refusal comes before the work
    count = 1 if is_for_one else round(cases)
    if not can_invade:
        return np.zeros(len(times)), count
    survival = _survival(orbit, times)
    return np.array([probability(t, survival[t]) for t in times.tolist()]), count


def _arrival(orbit: Orbit, t: float) -> System:
    """The system in force, in which cases meet the uninfected as they are on the orbit."""
    system = orbit.in_force(t)
    system = system.with_numbers(system.p)
    vars(system)["without_cases"] = lambda: orbit.at(t).copy()
    return system


def _rates(orbit: Orbit, stretch: Stretch) -> tuple[EarlySpread, Callable[[float], Matrix]]:
    middle = (stretch.start + stretch.end) / 2
    early = _arrival(orbit, middle).early_spread(middle)
    state = orbit.at
    if early.system.channels is not stretch.system.channels:  # its types are other states
        if orbit.fixed is None or orbit.system.given_disease_free is not None:
            raise _not_given("in this population unless the uninfected are at rest")
        healthy = cast(System, early.system).disease_free(middle)
        state = lambda _: healthy  # type: ignore[assignment]  # noqa: E731

    def rates(t: float) -> Matrix:
        return early.rates(t, state(t))

    if orbit.fixed is not None and not stretch.system.program.schedules:
        steady = rates(middle)
        return early, lambda _: steady
    if (
        not isinstance(rates(middle).direct, np.ndarray)
        and not early.system.model.schedule.state_steps
    ):
        margin = 1e-12 * orbit.period
        return early, interpolated(rates, stretch.start + margin, stretch.end - margin, _TOLERANCE)
    return early, rates


def _survival(orbit: Orbit, times: np.ndarray) -> dict[float, np.ndarray]:
    """By time, for each type."""
    stretches = [(stretch, *_rates(orbit, stretch)) for stretch in orbit.stretches]
    found: dict[float, np.ndarray] = {}

    def solved(field: Any, alive: np.ndarray, span: tuple[float, float]) -> np.ndarray:
        # A line that has to pass a deep trough has a tiny chance, whose digits matter.
        atol = 1e-5 * _TOLERANCE * alive.max() + 1e-300
        if (end := solution(field, alive, span, _TOLERANCE, atol)) is None:
            raise _not_converged()
        return end.clip(0.0, 1.0)

    def a_period_earlier(alive: np.ndarray, stops: Any = ()) -> np.ndarray:
        for stretch, early, rates in reversed(stretches):
            for pulse in reversed(stretch.pulses):
                alive = solved(lambda _, s, v=pulse.T: -(v @ s), alive, (0.0, 1.0))
            margin = min(1e-12 * orbit.period, (stretch.end - stretch.start) / 4)
            inside = (stretch.start + margin, stretch.end - margin)
            field = functools.partial(_change, early, rates, inside)
            marks = {
                stretch.start,
                stretch.end,
                *[t for t in stops if stretch.start < t < stretch.end],
            }
            for span in itertools.pairwise(sorted(marks, reverse=True)):
                found[span[1]] = alive = solved(field, alive, span)
        return alive

    start = np.ones(len(stretches[0][1].cases))
    if (settled := fixed_point(a_period_earlier, start, 3 * _TOLERANCE, 60)) is None:
        raise _not_converged()
    found[orbit.end] = settled.x
    a_period_earlier(settled.x, times.tolist())
    return found


def _change(
    early: EarlySpread, rates: Any, inside: tuple[float, float], t: float, alive: np.ndarray
) -> np.ndarray:
    return early.change(rates(min(max(t, inside[0]), inside[1])), alive)


def _not_given(when: str) -> NotApplicable:
    return NotApplicable(
        f"the outbreak probability by the time of year is not given {when}",
        "Use --at for one time, or simulate.",
    )


def _not_converged() -> ComputationError:
    return ComputationError(
        "the outbreak probability by the time of year did not converge", "Use simulate."
    )
