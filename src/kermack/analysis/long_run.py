"""Where the initial state leads, found by nothing but following it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kermack.engine.switches import has_switches
from kermack.errors import ComputationError
from kermack.numerics.tolerances import ROUGH
from kermack.system.integrate import integrate
from kermack.system.negative import negative_host
from kermack.system.system import System

_STILL = 1e-5
_WORK = 60_000_000  # operations of a right-hand side, times steps
_USUAL_STEPS = 100  # what a wave takes


@dataclass
class LongRun:
    time: float
    state: np.ndarray
    infections: float  # new ones, in the model's cohort
    most: float  # infected at one time
    fewest: float  # before that
    is_at_rest: bool = False
    negative: str | None = None  # the compartment whose going below 0 ended the run
    failure: str | None = None


def long_run(system: System, attractors: Sequence[np.ndarray] = ()) -> LongRun:
    """Until it is at rest or near one of the `attractors`, or much work is done."""
    start, size = system.initial, system.size
    cases = system.total_infected(start)
    run, fewest = LongRun(0.0, start, 0.0, cases, cases), cases
    with np.errstate(invalid="ignore"):
        rates = np.abs(system.jacobian(0.0, start).diagonal()[system.infected])
    # The slowest stage of infection must have had its turn, and so must the last switch.
    earliest = 10 / min(rates[rates > 1e-9 * rates.max()], default=1.0)
    earliest = max(earliest, 2 * last_change(system)[0])
    acting = np.delete(np.arange(size), system.tallies)
    mark_time, mark, mark_cases = 0.0, np.r_[start[acting], 0.0], cases
    swing = np.zeros(len(acting))
    checkpoints = 2.0 ** np.arange(-4, 60)  # near ones, so that the far end is no sign of stiffness
    steps = integrate(
        system, start, 0.0, 2.0**60, rtol=ROUGH, count_infections=True, checkpoints=checkpoints
    )
    limit = 2_000 if has_switches(system.program) else 6_000
    most_steps = min(_WORK // (system.program.work + size), limit)
    if most_steps < _USUAL_STEPS:
        # It would hardly finish, so it checks only the start. But an equilibrium on a threshold
        # is found by this run alone.
        most_steps = _USUAL_STEPS if system.model.schedule.state_steps else 10
    try:
        for count, step in enumerate(steps):
            run.time, run.state, run.infections = (
                step.end,
                step.state[:size],
                step.state[size:].sum(),
            )
            cases = system.total_infected(run.state)
            fewest = min(fewest, cases)
            if cases > run.most:
                run.most, run.fewest = cases, fewest
            run.negative = negative_host(step.system, run.state)
            if count == most_steps < _USUAL_STEPS:
                run.failure = f"with {size:,} states, the check stops after {count} steps"
            if count == most_steps or run.negative:
                break
            if system.model.depends_on_time:  # a cycle may be in the same phase at two marks
                swing = np.maximum(swing, np.abs(run.state[acting] - mark[:-1]))
            if step.end >= 1.5 * mark_time:
                now = np.r_[run.state[acting], run.infections]
                is_still = np.all(
                    np.abs(now - mark) <= _STILL * (np.abs(now) + 1e-3 * np.abs(now).max())
                )
                is_still &= cases <= mark_cases * (1 + _STILL)
                is_near = any(
                    np.allclose(now[:-1], x[acting], 1e-2, 1e-12 * x.max()) for x in attractors
                )
                is_cycling = np.any(swing > 2 * np.abs(now - mark)[:-1] + _STILL * now[:-1].max())
                if (is_still or is_near) and step.end >= earliest and not is_cycling:
                    run.is_at_rest = True
                    break
                mark_time, mark, mark_cases, swing = step.end, now, cases, 0 * swing
    except ComputationError as error:
        run.failure = error.cause
    return run


def last_change(system: System) -> tuple[float, bool]:
    """The last switch or ramp in time, or else the tenth; and whether they recur."""
    is_smooth = system.model.schedule.is_smoothly_forced
    horizons = (2e4, 1e3, 10.0) if is_smooth else (1e9, 1e5, 1e3, 10.0)
    for horizon in horizons if system.model.depends_on_time else ():
        try:
            times = system.restarts(0.0, horizon)
        except ComputationError:
            continue
        recurring = len(times) > 40 and times[-1] > horizon / 2
        return float(times[: 10 if recurring else None].max(initial=0.0)), recurring
    return 0.0, system.model.depends_on_time
