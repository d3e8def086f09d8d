"""An ensemble of exact stochastic runs."""

from __future__ import annotations

import importlib
import math
import numbers
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.errors import InputError, NotApplicable
from kermack.model.model import Model
from kermack.scenario import Scenario, as_scenario
from kermack.simulation import ending
from kermack.simulation.driven import process_of
from kermack.simulation.ensemble import Ensemble
from kermack.simulation.folding import as_reported, run_folded
from kermack.simulation.parallel import distribute, worker_count
from kermack.simulation.progress import progress_bar
from kermack.simulation.provenance import provenance
from kermack.simulation.reporter import Reporter
from kermack.simulation.runs import Collector, Done, Job
from kermack.simulation.saved import EnsembleParts
from kermack.system.process import (
    Process,
    Request,
    first_cases,
    hosts,
    interruptible,
    new_batch,
    stop_flag,
)

MAX_RUNS = 10**12
MAX_SUMMARY_VALUES = 1_000_000
MAX_RUN_BYTES = 2**30
MAX_KEPT_BYTES = 2**32
_LOCAL_SECONDS, _REMOTE_SECONDS = 0.05, 0.25


def simulate(
    subject: Scenario | Model,
    until: Any = None,
    *,
    runs: int = 100,
    draws: Any = None,
    seed: int | None = None,
    points: int = 101,
    times: Sequence[Any] | np.ndarray | None = None,
    every: Any = None,
    major: int | None = None,
    paths: bool = False,
    by_place: bool = False,
    transmissions: bool = False,
    annealed: bool = False,
    leap: float | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Ensemble:
    """Simulate the Markov chain.

    A seed gives the same ensemble wherever it runs. Ctrl-C returns the runs that are finished.

    Args:
        subject: A scenario, or a model on its own.
        until: The last time or date. By default, until infection dies out.
        runs: How many.
        seed: Repeats the random numbers of an earlier result.
        points: The number of evenly spaced output times.
        times: The output times or dates, in place of `points`.
        every: The time from one output to the next, likewise.
        major: The new infections from which an outbreak is major. By default n^(2/3) of n people.
        paths: Keep each run.
        by_place: Follow each patch or group through time.
        transmissions: On a network, keep who infected whom.
        annealed: On a network, draw partners afresh at each contact.
        leap: The tolerance of tau-leaping, such as 0.03. Without it runs are exact.
        draws: Joint samples of parameters, or a fit, from which each run takes its own.
        workers: How many cores to use. By default all.
        executor: A `concurrent.futures` executor or a Dask client to do the work.
        progress: Whether to show progress. By default it is shown on a terminal or in a notebook.

    Examples:
        >>> simulate(load("sir"), runs=100, seed=1).runs
        100
    """
    scenario = as_scenario(subject)
    runs, seed = whole(runs, "runs", 1, MAX_RUNS), checked_seed(seed)
    drawn = None
    if draws is not None:  # samples belong to the layer above
        module = importlib.import_module("kermack.analysis.drawn_runs")
        drawn = module.DrawnRuns(scenario, draws, runs, seed)
        scenario = drawn.scenario
    until, times, width = (
        scenario._time(until),
        scenario._time(times),
        len(scenario._written.compartments),
    )
    end, grid = _output_times(until, points, times, width)
    if every is not None and (until is None or times is not None):
        raise InputError("every needs an end time, and no list of times", "Give until.")
    if every is not None:
        grid = scenario._clock.grid(end, scenario._time(every), MAX_SUMMARY_VALUES // width)
    if leap is not None and not (isinstance(leap, numbers.Real) and 1e-4 <= float(leap) <= 0.2):
        raise InputError("leap must be a tolerance from 0.0001 to 0.2", "A usual one is 0.03.")
    request = Request(end, seed, bool(by_place), bool(transmissions), bool(annealed), leap or 0.0)
    process = process_of(scenario)
    reporter = Reporter(scenario, process, request)
    options = {"workers": workers, "executor": executor, "progress": progress, "reporter": reporter}
    options |= {"major": major, "paths": paths, "work": drawn or run_folded}
    found = ensemble_of(scenario, process, reporter.request, grid, runs, **options)
    return drawn.described(found) if drawn else found


def ensemble_of(
    scenario: Scenario,
    process: Process,
    request: Request,
    grid: np.ndarray,
    runs: int,
    *,
    major: int | None = None,
    paths: bool = False,
    workers: Any = None,
    executor: Any = None,
    progress: Any = None,
    reporter: Reporter | None = None,
    work: Callable[[Job, range, np.ndarray], Done] = run_folded,
) -> Ensemble:
    count, end, seed = worker_count(workers, executor), request.until, request.seed
    _prepare(process, request, scenario.population.kind)
    people = int(hosts(process.model) @ process.totals)
    threshold = major_threshold(people, major)
    budget = ending.event_budget(scenario, process, end, bool(request.leap))
    job = Job(process, seed, grid, budget, reporter)
    _check_size(job, runs if paths else 0)

    if executor is None or end == math.inf:
        process.run(*new_batch(process, seed, range(0), grid))  # compile where Ctrl-C is heard
    if end == math.inf:
        stop = stop_flag()
        horizon = interruptible(lambda: ending.horizon(scenario, job, runs, stop), stop)
        job = replace(job, times=grid * horizon)
    cases = int(first_cases(process.model) @ process.totals)
    with progress_bar(runs, "Simulating", progress) as advance:
        found = Collector(
            as_reported(job),
            runs,
            major_size=cases + threshold,
            keep=bool(paths),
            workers=count,
            seconds=_LOCAL_SECONDS if executor is None else _REMOTE_SECONDS,
            advance=advance,
        )
        where = {"workers": workers, "executor": executor, "threads": True}
        distribute(work, job, found.batches(), found.collect, **where)
    found.finish()
    if not found.count:
        raise KeyboardInterrupt
    facts = {"requested": runs, "people": people, "first_cases": cases, "threshold": threshold}
    return _ensemble(scenario, as_reported(job), found, facts)


def _prepare(process: Process, request: Request, kind: str) -> None:
    for asked, able, what in (
        (request.by_place, process.strata is not None, "by_place needs patches or groups"),
        (request.transmissions, process.can_trace, "transmissions are traced only on networks"),
        (request.annealed, process.can_anneal, "annealed applies only to networks"),
        (request.leap, process.can_leap, "leap needs well-mixed people, patches, groups or both"),
    ):
        if asked and not able:
            raise NotApplicable(f"{what}, and this population is {kind}", "Leave the option out.")
    process.prepare(request)


def major_threshold(people: int, given: int | None) -> int:
    """By default n^(2/3), the scale of outbreaks at R0 = 1: minor ones stay far below it."""
    if given is not None:
        return whole(given, "major", 1, 2**62)
    return max(math.ceil(people ** (2 / 3) - 1e-9), 1)


def whole(value: Any, name: str, least: int, most: int) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and value == int(value)):
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}")
    return int(value)


def checked_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else whole(seed, "seed", 0, 2**64 - 1)


def _output_times(until: Any, points: Any, times: Any, width: int) -> tuple[float, np.ndarray]:
    """The end and the output times. Without an end, the times are shares of the horizon."""
    if until is not None and not (isinstance(until, numbers.Real) and 0 < float(until) < 1e100):
        raise InputError(
            f"the end time must be a number above 0, not {until!r}",
            "Without one, runs go on until infection dies out.",
        )
    most = MAX_SUMMARY_VALUES // width
    if times is None:
        grid = np.linspace(0.0, float(until or 1.0), whole(points, "points", 2, most))
        return float(until or math.inf), grid
    try:
        grid = np.array(times, dtype=float)
    except (TypeError, ValueError):
        grid = np.empty(0)
    is_sound = grid.ndim == 1 and 0 < len(grid) <= most and np.all(np.diff(grid) > 0)
    if not (is_sound and grid[0] >= 0 and 0 < grid[-1] <= (until or 1e100)):
        raise InputError(
            f"times must be at most {most:,} rising numbers, from 0 up to the end time",
            "Or give until and points.",
        )
    return float(until or grid[-1]), grid


def _check_size(job: Job, kept: int) -> None:
    if job.bytes_per_run > MAX_RUN_BYTES:
        raise InputError(
            f"one run's output would take {job.bytes_per_run / 1e9:.1f} GB", "Ask for fewer points."
        )
    bytes_kept = kept * 8 * (len(job.times) * len(job.process.totals) + 5)
    bytes_kept = kept * job.bytes_per_run if job.process.request.by_place else bytes_kept
    if bytes_kept > MAX_KEPT_BYTES:
        raise InputError(
            f"the paths would take {bytes_kept / 1e9:,.1f} GB, above the limit of "
            f"{MAX_KEPT_BYTES / 1e9:.1f}",
            "Keep fewer runs or points. With the same seed, the first runs are the same.",
        )


def _ensemble(scenario: Scenario, job: Job, found: Collector, facts: dict[str, int]) -> Ensemble:
    model, process = job.process.model, job.process
    until = process.request.until
    by_place = process.people_by_stratum() if process.strata is not None else None
    about = {
        **facts,
        "runs": found.count,
        "seed": job.seed,
        "until": None if until == math.inf else until,
        "events": found.events,
        "method": process.method,
        "infected": list(model.plain.roles.infected),
        "has_infections": bool(model.roles.infections),
        "has_final_size": bool(model.cohort.compartments and facts["people"]),
        "place_kind": process.stratum_kind,
        "people_by_place": None if by_place is None else (hosts(model) @ by_place).tolist(),
        "notes": [*scenario._notes, *process.notes, *_notes(scenario, model, until)],
        "scenario": provenance(scenario),
    }
    labels: dict[str, Any] = {"time": job.times, "compartment": model.plain.compartments}
    axes = {"totals": ("time", "compartment"), "final": ("compartment",)}
    for name, extra in process.extras().items():
        axes[name] = tuple(extra.axes)
        labels |= {axis: names for axis, names in extra.axes.items() if names is not None}
    if job.reporter:
        axes, labels = axes | job.reporter.axes, labels | job.reporter.labels
        about |= job.reporter.about | {"dates": scenario._clock.dates(job.times)}
    transmissions = None
    if process.request.transmissions:
        tables = found.transmissions
        lengths = [len(next(iter(table.values()))) for table in tables]
        transmissions = {"run": np.repeat(np.arange(len(tables)), lengths), **_joined(tables)}
    kept = _joined(found.kept) if found.kept else None
    parts = EnsembleParts(about, labels, axes, found.tallies, kept, transmissions)
    return Ensemble._from_parts(parts, scenario)


def _joined(tables: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _notes(scenario: Scenario, model: Model, until: float) -> list[str]:
    notes = list(scenario._timeline.notes) if scenario._timeline else []
    if scenario._timeline and scenario._timeline.reaches_outputs:
        notes.append(
            "A count's factor that changes is taken at the end of each interval. For exact totals, "
            "let it change only at output times."
        )
    infected = set(model.roles.infected)
    others = [
        flow
        for index, flow in enumerate(model.flows)
        if index not in model.roles.infections and flow.source not in infected
        if not infected & set(flow.gains)
    ]
    if until == math.inf and others:
        notes.append(
            f"Each run is held as it was when infection died out, although {others[0].arrow} "
            "would go on. Give an end time to follow it further."
        )
    if any(name in model.compartments for e in scenario.model.events for name, _ in e.assignments):
        notes.append(
            "Where an event gives a fraction of a person, it is rounded up or down at random."
        )
    if model.roles.infections and not model.cohort.compartments:
        notes.append(f"There is no attack rate, because {' and '.join(model.cohort.left_out[:2])}.")
    return notes
