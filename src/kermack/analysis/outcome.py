"""What a scenario comes to by some time: the totals of its counts, and the peaks of its values."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.analysis.maxima import maxima, values_of
from kermack.analysis.solution import Solution, reported, solved
from kermack.analysis.trajectory import Trajectory, solve
from kermack.errors import InputError, SourceLocation
from kermack.model.codegen import evaluate
from kermack.model.functions import TIME, Comparison, nodes
from kermack.model.outputs import Outputs
from kermack.model.parameters import names_in
from kermack.model.stages import restaged
from kermack.scenario import Scenario

Periods = dict[str, list[list[Any]]]  # for each intervention, [on, off] or [on, None]
FINE = 1_000  # intervals, where a count has a factor that changes


@dataclass(frozen=True)
class Outcome:
    """`curves` has each output at the times that were asked for, and a count by interval."""

    totals: dict[str, float]
    counts_by_place: dict[str, np.ndarray]  # times by strata
    peaks: dict[str, dict[str, float]]
    curves: dict[str, np.ndarray]
    periods: Periods
    notes: tuple[str, ...]


def reporting(scenario: Scenario, given: Mapping[str, str | Expr]) -> Scenario:
    """A copy that has only these outputs. Each is a total or a value, and may use its others."""
    reader = copy.copy(scenario._outputs)
    reader.counts = dict(reader.counts)
    for derived in ("running", "moves"):
        vars(reader).pop(derived, None)
    named = {
        name: restaged(each, scenario._written)
        if isinstance(each, Expr)
        else reader.read(each, None)
        for name, each in given.items()
    }
    for name, expression in named.items():
        is_count = reader.adds_up(expression) and not reader.of_kind(expression, "rate")
        if not (is_count or is_value(reader, expression)):
            raise InputError(
                f"{name} has neither a total nor a peak: it is not in proportion to its counts",
                "Write each count in it as cumulative(...) or rate(...).",
                scenario._outputs.locations.get(name, SourceLocation(text=name)),
            )
    new = copy.copy(scenario)
    reader.named, new._outputs = named, reader
    return new


def is_value(outputs: Outputs, expression: Expr) -> bool:
    """Whether it is known at an instant, and so has a peak."""
    return not outputs.of_kind(expression, "interval")


def sum_of(compartments: Any) -> Expr:
    return sympy.Add(*map(sympy.Symbol, compartments))


def has_changing_factor(scenario: Scenario, *, smoothly: bool = False) -> bool:
    """Whether a total depends on the intervals, at whose ends its factor is taken."""
    outputs, timeline = scenario._outputs, scenario._timeline
    changing = {*scenario.model.compartments}
    changing |= {name for event in scenario.model.events for name, _ in event.assignments}
    changing |= {s.name for s, count in outputs.counts.items() if count.kind != "interval"}
    changing |= (timeline.drifting if smoothly else timeline.varying) if timeline else set()
    counts = [outputs.named[name] for name in outputs.running]
    return any(e.has(TIME) or names_in(e) & changing for e in counts)


def with_knots(scenario: Scenario, times: np.ndarray) -> np.ndarray:
    timeline = scenario._timeline
    return np.union1d(times, timeline.knots(0.0, float(times[-1]))) if timeline else times


def outcome(scenario: Scenario, times: np.ndarray) -> Outcome:
    """Up to the last of the `times`, which start at 0. Totals and peaks do not depend on them."""
    outputs, until = scenario._outputs, float(times[-1])
    found, fine = solve(scenario, times=times), times
    if has_changing_factor(scenario):
        switches = [t for each in found.interventions.values() for on in each for t in on if t]
        fine = np.union1d(with_knots(scenario, times), switches)
        if is_smooth := has_changing_factor(scenario, smoothly=True):
            fine = np.union1d(fine, np.linspace(0, until, FINE + 1))
        fine = np.union1d(fine, _jumps(scenario, until))
        found = solve(scenario, times=np.union1d(fine, (fine[1:] + fine[:-1]) / 2 * is_smooth))
    running, by_place = _running_totals(scenario, found, fine)
    values = [name for name, expression in outputs.named.items() if is_value(outputs, expression)]
    curves, by_place = (by_interval(each, fine, times) for each in (running, by_place))
    if values:
        shown = _rows(found._solution, found.time.searchsorted(times))
        if shown.counts is None and outputs.moves_in(*[outputs.named[name] for name in values]):
            shown = solved(scenario, times, outputs.moves)
        curves |= zip(values, values_of(scenario, shown, values), strict=True)
    return Outcome(
        totals={name: float(each[-1]) for name, each in running.items()},
        counts_by_place=by_place if found.places else {},
        peaks=maxima(scenario, until, values) if values else {},
        curves={name: curves[name] for name in outputs.named},
        periods=dict(found.interventions),
        notes=tuple(filter(None, [found._negative])),
    )


def by_interval(
    running: Mapping[str, np.ndarray], fine: np.ndarray, times: np.ndarray
) -> dict[str, np.ndarray]:
    """From running totals at the `fine` times, which hold the others."""
    rows = fine.searchsorted(times)
    return {name: np.diff(each[rows], axis=0, prepend=0.0) for name, each in running.items()}


def _jumps(scenario: Scenario, until: float) -> list[float]:
    """The times in comparisons such as t > 30, and the last moment before each."""
    found = []
    for part in nodes(*scenario._outputs.named.values()):
        if isinstance(part, Comparison) and TIME in part.args:
            other = part.args[1 - part.args.index(TIME)]
            if names_in(other) <= scenario._values.keys() and not other.has(TIME):
                found += np.ravel(evaluate(other, scenario._values)).tolist()
    return [t * side for t in found for side in (1 - 1e-12, 1) if 0 < t < until]


def _running_totals(
    scenario: Scenario, found: Trajectory, fine: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """At the `fine` times, in all and by place. Where the trajectory has their midpoints
    too, Richardson extrapolation removes the error of taking factors at the ends of intervals."""
    if not scenario._outputs.running:
        return {}, {}
    rows = found.time.searchsorted(fine)
    whole = found._reported
    coarse = whole if len(rows) == len(found.time) else None
    coarse = coarse or reported(scenario, _rows(found._solution, rows))
    places, coarse_places = whole.cumulative_by_place, coarse.cumulative_by_place
    return (
        {name: 2 * each[rows] - coarse.cumulative[name] for name, each in whole.cumulative.items()},
        {name: 2 * each[rows] - coarse_places[name] for name, each in places.items()},
    )


def _rows(solution: Solution, rows: np.ndarray) -> Solution:
    def picked(entries: Any) -> Any:
        is_list = isinstance(entries, list)
        return [entries[k] for k in rows] if is_list else None if entries is None else entries[rows]

    return Solution(*map(picked, solution[:6]), *solution[6:])  # type: ignore[call-arg]


def scheduled_periods(scenario: Scenario, until: float) -> Periods:
    """Of the interventions without a trigger: when they are on by the clock."""
    found: Periods = {}
    tables = scenario._timeline.timetables if scenario._timeline else []
    for measure, table in zip(scenario._measures, tables, strict=True):
        if measure.is_triggered:
            continue
        periods: list[list[Any]] = found.setdefault(measure.name, [])
        t = 0.0
        while t <= until:
            if table.moves_at(t):
                periods.append([t, t])
            elif periods and periods[-1][1] is None:
                periods[-1][1] = None if table.is_open(t) else t
            elif table.is_open(t):
                periods.append([t, None])
            t = table.next_knot(t)
    return found


def usual_interval(until: float) -> float:
    """The power of ten that gives 50 to 500 intervals."""
    return 10.0 ** math.floor(math.log10(until / 50))
