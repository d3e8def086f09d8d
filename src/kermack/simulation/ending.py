"""Whether runs will end, and by about when."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy

from kermack.errors import KermackError, NotApplicable
from kermack.model.codegen import evaluate
from kermack.model.flows import Flow, graph, reachable
from kermack.model.functions import TIME
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.scenario import Scenario
from kermack.simulation.runs import Job, run_batch
from kermack.system.faults import GIVE_AN_END, MOST_PEOPLE, fault
from kermack.system.process import NO_BUDGET, Process

_LARGE = 2_000_000  # people; above it, trying a run out costs more than asking the equations
_PILOT_RUNS, _FEW_EVENTS, _MANY_EVENTS = 256, 300_000, 10_000_000
_MOST_GROWTH = 1e11  # people added; one run would take about an hour


def event_budget(scenario: Scenario, process: Process, until: float, leaps: bool) -> int:
    """The events after which a run counts as endless. What plainly is, is refused here."""
    model, people = scenario.model, int(process.totals.sum())
    if until < math.inf:
        _refuse_runaway(scenario, until, MOST_PEOPLE if leaps else _MOST_GROWTH + 100 * people)
        return NO_BUDGET
    if model.events or not model.roles.infected:
        why = "has events" if model.events else "has no infection that could die out"
        raise NotApplicable(f"the model {why}, so a run needs an end", "Give one with --until.")
    if flow := importing_flow(scenario):
        raise NotApplicable(
            f"the flow {flow.arrow} brings infection back when nobody has it, so a run is not "
            "over once it has died out",
            "Give an end time with --until.",
            flow.place,
        )
    if burns_out(process.model):
        return min(10**9 + 10**4 * people, NO_BUDGET)
    if people > _LARGE and _can_spread(scenario):
        raise NotApplicable(
            f"infection can stay endemic among {people:,} people, so a run would not end",
            GIVE_AN_END,
        )
    return min(20_000_000 + 20 * len(process.model.flows) * people, NO_BUDGET)


def importing_flow(scenario: Scenario) -> Flow | None:
    """A flow that adds to the infected when there are none."""
    timeline = scenario._timeline
    model, values = timeline.model if timeline else scenario.model, scenario._values
    if timeline:  # what changes in time may come to be above 0
        values = Values(
            dict.fromkeys(model.parameters, 1.0) | values | dict.fromkeys(timeline.varying, 1.0)
        )
    infected = set(model.roles.infected)
    absent = infected | {name for name, value in values.items() if not np.any(value)}
    zeros = {sympy.Symbol(name): sympy.S.Zero for name in absent}
    probe = {**dict.fromkeys(model.hidden, 1.0), **values, **dict.fromkeys(model.compartments, 1.0)}
    for flow in model.flows:
        if infected & set(flow.gains) and flow.source not in infected:
            rate = flow.rate.xreplace(zeros)
            if rate.has(sympy.nan, sympy.zoo):
                continue
            if rate.has(TIME) or np.any(evaluate(rate, probe) > 0):
                return flow
    return None


def horizon(scenario: Scenario, job: Job, runs: int, stop: np.ndarray) -> float:
    """A round time by which nearly all runs are over. It depends on no timing."""
    last = _deterministic_end(scenario) if job.process.totals.sum() > _LARGE else None
    if last is None:
        last, events = 0.0, 0
        pilots = _pilots(replace(job, times=np.empty(0)), min(runs, _PILOT_RUNS), stop)
        for done, (end, more) in enumerate(pilots, 1):
            last, events = max(last, end), events + more
            # The runs are done again afterwards, so only a tenth of them may be costly.
            if events > (_FEW_EVENTS if done >= runs / 10 else _MANY_EVENTS):
                last *= 1.25 if done < min(runs, 30) else 1.0
                break
    unit = 10.0 ** math.floor(math.log10(last or 1.0)) / 2
    return float(f"{math.ceil((last or 1.0) * 1.02 / unit) * unit:.3g}")


def _pilots(job: Job, runs: int, stop: np.ndarray) -> Iterator[tuple[float, int]]:
    """Each run's end and events. The first goes alone, in case it is endless; others fill lanes."""
    starts = [0, *range(1, runs, job.process.lanes), runs]
    for start, after in itertools.pairwise(starts):
        if stop[0]:
            return
        done = run_batch(job, range(start, after), stop)
        ends = np.fmax(done.rows["duration"], done.rows["peak_time"])
        yield from zip(ends.tolist(), done.rows["events"].tolist(), strict=True)
        if done.failure:
            raise fault(job.process.model, *done.failure, job.budget)


def burns_out(model: Model) -> bool:
    """Whether nobody is born, infected twice or relapses."""
    moves = graph((flow.source, flow.target) for flow in model.flows)
    relapses = any(name in reachable(moves.get(name, ()), moves) for name in model.roles.infected)
    return bool(model.cohort.compartments) and not model.cohort.left_out and not relapses


def _can_spread(scenario: Scenario) -> bool:
    with suppress(KermackError):
        system = scenario._system
        if not scenario.model.depends_on_time and system.total_infected(system.initial):
            return bool(system.next_generation(0.0, system.disease_free(0.0)).growth_rate > 0)
    return False


def _trajectory(scenario: Scenario, until: float, most: int) -> Iterator[tuple[float, np.ndarray]]:
    """Times and totals along the first steps of a rough deterministic solution."""
    from kermack.system.integrate import integrate

    system = scenario._system
    steps = integrate(system, system.initial, 0.0, until, rtol=1e-4)
    for step in itertools.islice(steps, most):
        yield step.end, step.system.totals(step.state[: system.size])


def _refuse_runaway(scenario: Scenario, until: float, most: float) -> None:
    model = scenario.model
    states = set(model.states)
    if not any(
        sum(step for name, step in flow.changes if name not in model.roles.tallies) > 0
        and flow.rate.free_symbols & states
        for flow in model.flows
    ):
        return
    reached = None
    with suppress(KermackError), np.errstate(all="ignore"):
        reached = next((t for t, x in _trajectory(scenario, until, 1000) if x.sum() > most), None)
    if reached is not None:
        raise NotApplicable(
            f"the population grows past {most:.0e} by about t = {reached:.3g}, so a run would not "
            "end",
            "Simulate up to an earlier time, or limit its growth. For large counts, try --leap.",
        )


def _deterministic_end(scenario: Scenario) -> float | None:
    """When a hundredth of a case is left after a real epidemic."""
    with suppress(KermackError):
        infected, peak = scenario._system.infected_compartments, 0.0
        for t, totals in _trajectory(scenario, 1e12, 2000):
            peak = max(peak, cases := totals[infected].sum())
            if cases < 0.01:
                return t if peak > 1000 else None
    return None
