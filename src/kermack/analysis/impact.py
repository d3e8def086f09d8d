"""What each intervention averts, alone and together."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from kermack.analysis.effects import Effect, Summary
from kermack.analysis.mapping import Mapper
from kermack.analysis.outcome import (
    is_value,
    reporting,
    scheduled_periods,
    sum_of,
    usual_interval,
)
from kermack.analysis.peak import PeakWatch
from kermack.analysis.ranges import checked_count
from kermack.analysis.samples import as_fitted, checked_level, refusals, sampled
from kermack.analysis.tabular import Table, Tabular
from kermack.analysis.trajectory import MAX_OUTPUT_VALUES, output_times
from kermack.analysis.trials import KEPT_CURVES, Plan, Task, tried
from kermack.errors import InputError, KermackError, NotApplicable, listing, unknown
from kermack.model.model import Model
from kermack.scenario import Scenario, as_scenario
from kermack.simulation.simulate import checked_seed

_USUAL_SAMPLES, _MOST_TRIALS = 200, 10_000_000
_MOST_BY_PLACE = 1_000_000  # values in the curves


@dataclass(frozen=True, repr=False, eq=False)
class Impact(Tabular):
    """Rows for "none", each intervention alone, and "all". They can be looked up by name.

    `intervals_of` says what the intervals of each kind are of: the spread of "runs", of "samples"
    or of "runs and samples", or the confidence interval of the "mean".
    """

    topic: ClassVar[str] = "impact"
    _index: ClassVar[str] = "name"

    rows: tuple[Effect, ...]
    until: float
    time: np.ndarray
    dates: list[str] | None
    time_unit: str | None
    places: tuple[str, ...] | None
    infected: tuple[str, ...]  # the compartments that the peak of the infected adds up
    runs: int | None  # for each row and sample
    samples: int | None
    distributions: Mapping[str, str]
    level: float | None
    intervals_of: Mapping[str, str] | None
    seed: int | None
    notes: tuple[str, ...]
    _scenario: Scenario = field(compare=False)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Effect]:
        return iter(self.rows)

    def __getitem__(self, key: int | str) -> Effect:
        by_name = {row.name: row for row in self}
        if isinstance(key, str) and key not in by_name:
            raise unknown("row", key, by_name)
        return by_name[key] if isinstance(key, str) else self.rows[key]

    def _table(self) -> Table:
        rows = [dict(_cells(row)) for row in self]
        return list(rows[0]), [list(row.values()) for row in rows]


def _cells(row: Effect) -> Iterator[tuple[str, Any]]:
    def with_ends(label: str, value: float, kind: str, name: str) -> Iterator[tuple[str, float]]:
        yield label, value
        if row.intervals:
            yield from zip((f"{label}_low", f"{label}_high"), row.intervals[kind][name])  # noqa: B905

    yield "name", row.name
    for name, total in row.cumulative.items():
        yield from with_ends(f"cumulative_{name}", total, "cumulative", name)
        yield from with_ends(f"averted_{name}", row.averted[name], "averted", name)
    for name, peak in row.peaks.items():
        yield from with_ends(f"peak_{name}", peak["size"], "peaks", name)
        yield f"peak_time_{name}", peak["time"]


def impact(
    subject: Scenario | Model,
    until: Any,
    *,
    every: Any = None,
    runs: int | None = None,
    vary: Mapping[str, Any] | None = None,
    draws: Any = None,
    samples: int | None = None,
    level: float = 0.95,
    seed: int | None = None,
    leap: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Impact:
    """Totals and peaks with no intervention, with each alone and with all, and what is averted.

    Args:
        subject: A scenario that has interventions.
        until: The last time or date.
        every: The interval of the curves. Totals and peaks of the equations do not depend on it.
        runs: Simulate each row this often, for each sample, in place of solving the equations.
        vary: Uncertain parameters, as for `uncertainty`. Every row gets the same samples.
        draws: Joint samples: equally long arrays by name, a DataFrame, or a fit.
        samples: How many to take: by default 200, or all the draws unless they are a fit's.
        level: The share that an interval holds.
        seed: Repeats the samples and the runs of an earlier result.
        leap: The tolerance of tau-leaping, as for `simulate`.
        workers: How many cores to use. By default all.
        executor: A `concurrent.futures` executor or a Dask client to do the work.
        progress: Whether to show progress. By default it is shown on a terminal or in a notebook.

    Examples:
        >>> averted = impact(load("school_closure"), 365)["all"].averted["admissions"]
    """
    scenario, level = as_fitted(as_scenario(subject), draws), checked_level(level)
    if not scenario._measures:
        raise NotApplicable(
            "the scenario has no interventions",
            "Add one under [[intervention]], or use compare to set whole scenarios side by side.",
        )
    until = float(output_times(scenario, until, None, 2)[-1])
    times = output_times(
        scenario, until, None, 2, usual_interval(until) if every is None else every
    )
    is_varied = bool(vary) or draws is not None
    if samples is not None and not is_varied:
        raise InputError("samples are of uncertain parameters", "Give some to vary, or draws.")
    if leap is not None and runs is None:
        raise InputError("leap is a way to simulate", "Give a number of runs too.")
    runs = None if runs is None else checked_count(runs, "runs", 2 - is_varied, _MOST_TRIALS)
    seed = checked_seed(seed) if runs or is_varied else None
    notes = [*scenario._system.notes, *(scenario._timeline.notes if scenario._timeline else ())]
    sets: list[dict[str, float]] = [{}]
    sources: dict[str, str] = {}
    if is_varied:
        drawn = sampled(scenario, vary, draws, samples, _USUAL_SAMPLES, seed or 0, 0)
        sets = [dict(zip(drawn.sources, row, strict=True)) for row in drawn.table.tolist()]
        sources, notes = drawn.sources, notes + drawn.notes
    if len(sets) * (runs or 1) > _MOST_TRIALS:
        raise InputError(
            f"{runs:,} runs for each of {len(sets):,} samples pass the limit of {_MOST_TRIALS:,}",
            "Ask for fewer.",
        )

    # Those whose peak `simulate` or `solve` gives.
    infected = tuple(scenario.model.roles.infected) if runs else PeakWatch(scenario._system).of
    plan = _plan(scenario, times, infected, notes)
    tasks = list(_tasks(sets, runs or 0, plan.most_runs if runs else 1, seed or 0))
    mapper = Mapper(workers, executor, progress)
    plan = replace(plan, options={"leap": leap, "workers": 1, "progress": False})
    if not is_varied:  # there are no samples to share out, so the runs are
        inner, outer = (False, progress) if tasks[1:] else (progress, False)
        options = {"leap": leap, "workers": workers, "executor": executor, "progress": inner}
        plan, mapper = replace(plan, options=options), Mapper(1, None, outer)
    held = len(tasks) * len(plan.scenarios) * len(times) * len(plan.scenarios[0]._outputs.named)
    if held > MAX_OUTPUT_VALUES:
        raise InputError(
            f"the curves would pass the limit of {MAX_OUTPUT_VALUES:,} values",
            "Ask for fewer samples, or for longer intervals with every.",
        )
    strata = len(scenario._system.strata or ())
    plan = replace(plan, by_place=held * strata <= _MOST_BY_PLACE * min(len(tasks), 50))
    answers, each = mapper(tried, plan, tasks, "Batches"), len(tasks) // len(sets)
    by_sample = [answers[k : k + each] for k in range(0, len(tasks), each)]
    failed = [next((a for a in own if isinstance(a, KermackError)), None) for own in by_sample]
    notes += refusals([error for error in failed if error], len(sets), "result")
    kept: list[Any] = [a for own, e in zip(by_sample, failed, strict=True) if not e for a in own]
    summary = Summary([answer[0] for answer in kept], len(kept) // each, bool(runs), level)

    names = ["none", *(measure.name for measure in scenario._measures), "all"]
    rows = []
    for k, name in enumerate(names):
        k = min(k, len(plan.scenarios) - 1)
        trials = [answer[k] for answer in kept]
        periods = scheduled_periods(plan.scenarios[k], until) if is_varied else trials[0].periods
        rows.append(summary.row(name, trials, periods))
        notes += [f"{name}: {note}" for note in next((t.notes for t in trials if t.notes), ())]
    spread = " and ".join(["runs"] * bool(runs) + ["samples"] * is_varied)
    kinds = {"cumulative": spread, "averted": "samples" if is_varied else "mean", "peaks": spread}
    return Impact(
        rows=tuple(rows),
        until=until,
        time=times,
        dates=scenario._clock.dates(times),
        time_unit=scenario._clock.unit,
        places=scenario._system.strata if rows[0].cumulative_by_place else None,
        infected=infected,
        runs=runs,
        samples=summary.samples if is_varied else None,
        distributions=sources,
        level=level if spread else None,
        intervals_of=kinds if spread else None,
        seed=seed,
        notes=(*notes, *_cautions(rows[: len(plan.scenarios)], plan.infected, bool(runs))),
        _scenario=scenario,
    )


def _plan(scenario: Scenario, times: np.ndarray, infected: Sequence[str], notes: list[str]) -> Plan:
    outputs, names = scenario._outputs, [measure.name for measure in scenario._measures]
    named = {n: e for n, e in outputs.named.items() if outputs.adds_up(e) or is_value(outputs, e)}
    if left_out := [name for name in outputs.named if name not in named]:
        notes.append(
            f"Left out: {listing(left_out)}. What is not in proportion to its counts has neither a "
            "total nor a peak; write each count in it as cumulative(...)."
        )
    label = "all infected" if "infected" in named else "infected"
    scenario = reporting(scenario, named | ({label: sum_of(infected)} if infected else {}))
    kept = [[], *([name] for name in names), *[names] * (len(names) > 1)]
    each = [scenario.without(*[name for name in names if name not in own]) for own in kept]
    return Plan(each, times, label)


def _tasks(sets: list[dict[str, float]], runs: int, most: int, seed: int) -> Iterator[Task]:
    parts = [min(most, runs - start) for start in range(0, runs, most)] or [0]
    seeds = np.random.default_rng([seed, 2]).integers(2**63, size=(len(sets), len(parts)))
    for k, sample in enumerate(sets):
        for part, (count, own) in enumerate(zip(parts, seeds[k].tolist(), strict=True)):
            curves = -(-KEPT_CURVES // len(sets)) if k < KEPT_CURVES and not part else 0
            yield Task(sample, count, own, curves)


def _cautions(rows: Sequence[Effect], infected: str, has_runs: bool) -> Iterator[str]:
    curves = {row.name: row.outputs[infected] for row in rows if infected in row.outputs}
    if going := [
        name
        for name, curve in curves.items()
        if curve[-1] > 0.01 * curve.max()
        or (curve[-1] > 1.001 * curve[-2] > 0 and curve[-1] > 1e-6)
    ]:
        yield (
            f"Infection is not over at the end (in: {listing(going)}), so some of what is averted "
            "may only be put off."
        )
    if has_runs and (values := [name for name in rows[0].peaks if name != infected]):
        yield (
            f"A run's peak of {listing(values)} is the highest at 200 or more times, so it can be "
            "a little low."
        )
