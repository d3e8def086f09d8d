"""A trajectory that is long enough to show what happens, and no longer."""

from __future__ import annotations

import numpy as np

from kermack.analysis.trajectory import Trajectory, solve
from kermack.errors import ComputationError, KermackError, NotApplicable
from kermack.scenario import Scenario
from kermack.system.integrate import integrate
from kermack.system.system import System

_WAVES = 6
_STEPS = 6_000


def whole_trajectory(scenario: Scenario) -> Trajectory:
    system = scenario._system
    imported = (
        system.model.depends_on_time or system.rhs(0.0, system.initial)[system.infected].any()
    )
    if not (system.initial[system.infected].any() or imported):
        raise NotApplicable("nobody is infected at the start", "Give some cases under [initial].")
    end, steps = _horizon(system)
    if system.size > 200:
        return solve(scenario, end, points=201 if system.size <= 50_000 else 61)
    # The solver's own steps crowd where things happen, so a sharp wave is drawn smoothly.
    steps = [t for t in steps if 1e-6 * end < t < end]
    return solve(scenario, times=np.union1d(np.linspace(0, end, 301), steps))


def trajectory_if_any(scenario: Scenario) -> Trajectory | None:
    try:
        return whole_trajectory(scenario)
    except KermackError:
        return None


def _horizon(system: System) -> tuple[float, list[float]]:
    """When infection has faded, settled or come in several waves, and the steps to get there."""
    times, cases = [0.0], [system.total_infected(system.initial)]
    waves, crest, highest = 0, 0.0, cases[0]
    people = float(np.abs(system.totals(system.initial)).sum())
    earliest = _last_switch(system)
    returns = not system.model.cohort.compartments
    # With only a far end in view, a large system would turn to its costly stiff solver at once.
    staged = system.model.depends_on_time or system.size > 200
    checkpoints = 2.0 ** np.arange(-4, 40) if staged else None
    steps = integrate(system, system.initial, 0.0, 2.0**40, rtol=1e-6, checkpoints=checkpoints)
    try:
        for step in steps:
            times.append(step.end)
            cases.append(system.total_infected(step.state))
            highest = max(highest, cases[-1])
            if len(cases) > 2 and cases[-3] < cases[-2] > cases[-1]:
                waves += not crest or cases[-2] < 1.05 * crest  # ripples on a rise are no waves
                crest = max(crest, cases[-2])
            if waves > _WAVES or len(times) > _STEPS or highest > 1e3 * people:
                break
            if step.end < earliest or step.is_waiting:
                continue
            if cases[-1] < 3e-3 * highest and cases[-1] < cases[-2]:
                if not (returns and _can_return(step.system, step.end)):
                    break
            elif len(times) % 4 == 0 and (end := _when_settled(times, cases, system)):
                # In a closed population, cases that are level while infection goes on will fall.
                to_come = step.system.incidence(step.end, step.state).sum() * step.end
                if returns or to_come < 0.01 * highest:
                    return max(end, earliest), times
    except ComputationError:
        if len(times) < 10:
            raise
        return 0.9 * times[-1], times
    return times[-1], times


def _when_settled(times: list[float], cases: list[float], system: System) -> float | None:
    """Some time after the last visible change, once cases have been level for twice as long."""
    values = np.array(cases)
    swing = np.ptp(values)
    if swing <= 0.01 * values[-1]:  # yet to take off, or at rest from the start
        return times[-1] / 100 if times[-1] > 1e4 * _time_scale(system) else None
    moving = np.flatnonzero(np.abs(values - values[-1]) > 0.01 * min(swing, 3 * abs(values[-1])))
    last = times[min(moving[-1] + 1, len(times) - 1)]
    return 1.3 * last if times[-1] > 3 * last else None


def _time_scale(system: System) -> float:
    rates = np.abs(system.jacobian(0.0, system.initial).diagonal()[system.infected])
    return 1 / float(rates[rates > 0].min()) if np.any(rates > 0) else 1.0


def _can_return(system: System, t: float) -> bool:
    """Whether births or waning will bring another wave after a trough."""
    try:
        return system.next_generation(t, system.disease_free(t)).growth_rate > 0
    except (NotApplicable, ComputationError):
        return False


def _last_switch(system: System) -> float:
    if not system.model.depends_on_time:
        return 0.0
    scale, knots = _time_scale(system), [0.0]
    if timeline := system.timeline:
        for table in timeline.timetables:
            t = 0.0
            for _ in range(12 if table.every else 2 + len(table.instants)):
                knots.append(t := table.next_knot(t) if t < np.inf else t)
        knots += [float(curve.times[-1]) for curve in timeline.curves.values()]
    last = max(t for t in knots if t < 2_000 * scale)
    try:
        switches = system.model.schedule.switches(system.values, 0.0, 2_000 * scale)
    except ComputationError:
        return 1.2 * last
    return 1.2 * float(switches[:40].max(initial=last))
