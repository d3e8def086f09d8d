"""Scenarios put through the same samples and the same random numbers, so that they pair up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kermack.analysis.outcome import (
    FINE,
    Periods,
    by_interval,
    has_changing_factor,
    outcome,
    scheduled_periods,
    with_knots,
)
from kermack.analysis.samples import with_sample
from kermack.errors import KermackError
from kermack.scenario import Scenario

KEPT_CURVES = 1_000
_LOOKS = 200  # the least number of times at which a run's values are seen


class Trials(NamedTuple):
    """Of one scenario. Totals and peaks are by name, with an entry for each run, or just one."""

    totals: dict[str, np.ndarray]
    peaks: dict[str, np.ndarray]
    peak_times: dict[str, np.ndarray]
    by_place: dict[str, np.ndarray]  # the mean totals
    means: dict[str, np.ndarray]  # over time
    means_by_place: dict[str, np.ndarray]  # of the counts, if the plan has room for them
    curves: dict[str, np.ndarray]  # of the first few
    periods: Periods
    notes: tuple[str, ...]


class Task(NamedTuple):
    sample: Mapping[str, float]
    runs: int  # 0 for the equations
    seed: int
    curves: int  # how many to keep


@dataclass(frozen=True)
class Plan:
    """`infected` names the output whose peak each run keeps by itself."""

    scenarios: Sequence[Scenario]
    times: np.ndarray
    infected: str
    by_place: bool = True  # whether curves are kept by place
    options: Mapping[str, Any] = field(default_factory=dict)  # for `simulate`

    @property
    def most_runs(self) -> int:
        """In one task, whose paths are all held at once."""
        first = self.scenarios[-1]
        width = len(first.model.compartments) * (len(first._system.strata or ()) + 1)
        times = len(_looks(first, self.times))
        return int(np.clip(2e7 // (times * (width + len(first._outputs.named))), 1, 10_000))


def tried(plan: Plan, task: Task) -> list[Trials] | KermackError:
    """For each scenario. A sample that one refuses is left out of all."""
    try:
        each = [with_sample(scenario, task.sample) for scenario in plan.scenarios]
        return [(_simulated if task.runs else _solved)(s, plan, task) for s in each]
    except KermackError as error:
        if not task.sample:
            raise
        return error.with_traceback(None)


def _solved(scenario: Scenario, plan: Plan, task: Task) -> Trials:
    found = outcome(scenario, plan.times)
    return Trials(
        totals={name: np.array([total]) for name, total in found.totals.items()},
        peaks={name: np.array([peak["size"]]) for name, peak in found.peaks.items()},
        peak_times={name: np.array([peak["time"]]) for name, peak in found.peaks.items()},
        by_place={name: each.sum(axis=0) for name, each in found.counts_by_place.items()},
        means_by_place=found.counts_by_place if plan.by_place else {},
        means=found.curves,
        curves={name: curve[None][: task.curves] for name, curve in found.curves.items()},
        periods=found.periods,
        notes=found.notes,
    )


def _looks(scenario: Scenario, times: np.ndarray) -> np.ndarray:
    count = FINE if has_changing_factor(scenario, smoothly=True) else _LOOKS
    more = np.linspace(0, times[-1], count + 1) if len(times) <= count else times
    return with_knots(scenario, np.union1d(times, more))


def _simulated(scenario: Scenario, plan: Plan, task: Task) -> Trials:
    from kermack.simulation.simulate import simulate

    looks, outputs = _looks(scenario, plan.times), scenario._outputs
    found = simulate(
        scenario, times=looks, runs=task.runs, seed=task.seed, paths=True, **plan.options
    )
    if found.interrupted:
        raise KeyboardInterrupt
    kept, shown = found._kept_runs, looks.searchsorted(plan.times)
    totals, peaks, peak_times, curves = {}, {}, {}, {}
    for name, paths in zip(outputs.named, np.moveaxis(kept["outputs"], 2, 0), strict=True):
        if name in outputs.running:
            running = paths.cumsum(axis=1)
            totals[name] = running[:, -1].copy()
            curves[name] = np.diff(running[:, shown], prepend=0.0)
        else:
            peaks[name], peak_times[name] = paths.max(axis=1), looks[paths.argmax(axis=1)]
            curves[name] = paths[:, shown]
    if plan.infected in peaks:
        peaks[plan.infected], peak_times[plan.infected] = kept["peak"] + 0.0, kept["peak_time"]
    by_place = {name: each.mean for name, each in found.cumulative_by_place.items()}
    return Trials(
        totals,
        peaks,
        peak_times,
        by_place={name: each[-1].copy() for name, each in by_place.items()},
        means_by_place=by_interval(by_place, looks, plan.times) if plan.by_place else {},
        means={name: each.mean(axis=0) for name, each in curves.items()},
        curves={name: each[: task.curves].copy() for name, each in curves.items()},
        periods=scheduled_periods(scenario, float(looks[-1])),
        notes=(),
    )
