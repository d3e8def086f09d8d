"""A scenario's states at some times, and its outputs there."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from kermack.model.outputs import Ends, Reported
from kermack.numerics.tolerances import NEGATIVE
from kermack.scenario import Scenario
from kermack.system.integrate import Run
from kermack.system.system import System
from kermack.system.timeline import On, Timeline

__all__ = ["Reported", "Solution", "reported", "solved"]


class Solution(NamedTuple):
    """With an entry for each time."""

    times: np.ndarray
    states: np.ndarray
    systems: Sequence[System]
    on: Sequence[On]  # the measures in force
    before: Sequence[On]  # and those just before
    counts: np.ndarray | None  # of the moves that were counted, by stratum
    lowest: tuple[float, float, int]  # as `Solver.lowest`
    periods: list[list[list[Any]]]  # by measure


def solved(
    scenario: Scenario, times: np.ndarray, moves: Sequence[Ends | None] | None = None
) -> Solution:
    """Unless `moves` are given, those of the outputs are counted only where that costs little."""
    system = scenario._system
    if moves is None and not (system.timeline or system.model.events):
        states, lowest = system.trajectory(times)
        idle = [On()] * len(times)
        return Solution(times, states, [system] * len(times), idle, idle, None, lowest, [])
    moves = scenario._outputs.moves if moves is None else moves
    run = Run(system, system.initial, 0.0, moves)
    rows, systems, on, before = run.sampled(times)
    counts = rows[:, system.size :].reshape(len(times), len(moves), system.channels.strata)
    counts[times == 0] = 0.0  # those who are moved at once belong to the first interval
    periods = run.steering.periods if run.steering else []
    return Solution(times, rows[:, : system.size], systems, on, before, counts, run.lowest, periods)


def with_jumps(timeline: Timeline, solution: Solution) -> np.ndarray:
    """Its times, with 0 and those at which a parameter may jump."""
    switches = [t for periods in solution.periods for period in periods for t in period if t]
    knots = timeline.knots(0.0, float(solution.times[-1]))
    return np.unique([0.0, *solution.times, *switches, *knots])


def reported(scenario: Scenario, solution: Solution) -> Reported:
    """A count whose factor jumps within an interval is added up from the parts."""
    found, timeline, times = _at_ends(scenario, solution), scenario._timeline, solution.times
    if not (timeline and timeline.reaches_outputs):
        return found
    fine = with_jumps(timeline, solution)
    if len(fine) > len(np.union1d(times, 0.0)):
        parts, rows = _at_ends(scenario, solved(scenario, fine)), fine.searchsorted(times)
        for counts, totals, exact in (
            (found.outputs, found.cumulative, parts.cumulative),
            (found.outputs_by_place, found.cumulative_by_place, parts.cumulative_by_place),
        ):
            for name, running in exact.items():
                totals[name], counts[name] = (
                    running[rows],
                    np.diff(running[rows], axis=0, prepend=0),
                )
    return found


def _at_ends(scenario: Scenario, solution: Solution) -> Reported:
    system, outputs, times = scenario._system, scenario._outputs, solution.times
    counts = solution.counts
    if counts is None:
        counts = solved(scenario, times, outputs.moves).counts
    assert counts is not None
    people = np.maximum(system.by_stratum(solution.states), 0.0)
    if system.model.written.allows_negative_rates or solution.lowest[0] < -NEGATIVE * people.max():
        people = system.by_stratum(solution.states)
    else:
        counts = np.maximum.accumulate(counts)  # rounding must not make a count negative
    return outputs.report(
        people, counts, values_along(scenario, solution, [*outputs.named.values()]), times
    )


def values_along(
    scenario: Scenario, solution: Solution, needed_in: Sequence[Expr]
) -> dict[str, Any]:
    """The parameters at the end of each interval, with a row for each if they vary."""
    values, timeline = dict(scenario._values), scenario._timeline
    if timeline:
        ends = np.nextafter(solution.times, 0.0)
        values |= timeline.values_along(ends, solution.before, needed_in)
    for name in {
        n for event in scenario.model.events for n, _ in event.assignments
    } & values.keys():
        values[name] = np.array([[system.values[name]] for system in solution.systems])
    return values
