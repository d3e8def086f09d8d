"""What the deterministic model gives for each row of data, in any scenario at all."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from kermack.analysis.solution import Solution, solved, values_along, with_jumps
from kermack.fitting.data import Observed
from kermack.model.outputs import Ends, Outputs
from kermack.model.parameters import names_in
from kermack.scenario import Scenario


class Grid:
    """All `times` that the series need, the `moves` that they count, and each row's place there."""

    def __init__(self, series: Sequence[Observed], outputs: Outputs) -> None:
        every = np.unique(np.concatenate([np.zeros(1), *[np.r_[s.time, s.since] for s in series]]))
        self.times = every[np.diff(every, prepend=-np.inf) > 1e-10 * every]
        self.at, self.since = (
            [self.times.searchsorted(getattr(each, key), "right") - 1 for each in series]
            for key in ("time", "since")
        )
        self.expressions = [e for each in series for e in (each.model, each.spread)]
        self.moves: list[Ends | None] = outputs.moves_in(*self.expressions)


def has_jumps_within(scenario: Scenario, series: Observed) -> bool:
    """Whether a count's factor may jump inside a row's interval."""
    timeline = scenario._timeline
    if not (timeline and names_in(series.model) & timeline.varying):
        return False
    knots = timeline.knots(0.0, float(series.time.max()))
    is_within = knots.searchsorted(series.time) > knots.searchsorted(series.since, "right")
    return bool(is_within.any() or (timeline.triggered and any(series.since < series.time)))


def means(scenario: Scenario, series: Sequence[Observed], grid: Grid) -> np.ndarray:
    """The mean of each row in turn, and in a second row the spread of its noise."""
    solution, timeline = solved(scenario, grid.times, grid.moves), scenario._timeline
    found = _means(scenario, solution, grid, zip(series, grid.at, grid.since, strict=True))
    for k, each in enumerate(series):
        if timeline and names_in(each.model) & timeline.varying:
            fine = with_jumps(timeline, solution)
            if len(fine) > len(grid.times) and scenario._outputs.adds_up(each.model):
                at, since = (fine.searchsorted(grid.times[t[k]]) for t in (grid.at, grid.since))
                so_far = _running(scenario, each, grid, fine)
                found[k][0] = so_far[each.group, at] - so_far[each.group, since]
    return np.concatenate([np.empty((2, 0)), *found], axis=1)


def _running(scenario: Scenario, series: Observed, grid: Grid, times: np.ndarray) -> np.ndarray:
    """By group and time: the total of a count whose factor jumps only at those times."""
    groups, ends = len(series.masks), np.tile(np.arange(len(times)), len(series.masks))
    parts = series.at(times, times), ends, np.maximum(ends - 1, 0)
    (found,) = _means(scenario, solved(scenario, times, grid.moves), grid, [parts])
    return found[0].reshape(groups, -1).cumsum(axis=1)


def _means(
    scenario: Scenario,
    solution: Solution,
    grid: Grid,
    series: Iterable[tuple[Observed, np.ndarray, np.ndarray]],
) -> list[np.ndarray]:
    """Each series comes with the places in the solution at which its rows end and begin."""
    assert solution.counts is not None
    people = scenario._system.by_stratum(solution.states)
    values = values_along(scenario, solution, grid.expressions)
    found = []
    for each, at, since in series:
        own = {n: v[at] if np.ndim(v) == 2 else v for n, v in values.items()}
        so_far = solution.counts[at]
        found.append(
            observed(
                scenario, each, people[at], so_far, so_far - solution.counts[since], grid.moves, own
            )
        )
    return found


def observed(
    scenario: Scenario,
    series: Observed,
    people: np.ndarray,
    so_far: np.ndarray,
    in_interval: np.ndarray,
    moves: Sequence[Ends | None],
    values: Mapping[str, Any],
    rows: Any = slice(None),
) -> np.ndarray:
    """The means and the spreads of these `rows` of a series. The arrays have a first axis for them,
    then one for compartments or `moves`, and then the strata; `values` may have the first too."""
    outputs, groups, times = scenario._outputs, series.group[rows], series.time[rows]
    known = dict(zip(scenario._written.compartments, people.swapaxes(0, 1), strict=True))
    for symbol, count in outputs.counts.items():
        if count.move in moves:
            table = so_far if count.kind == "cumulative" else in_interval
            known[symbol.name] = table[:, moves.index(count.move)]
    used = names_in(series.model) | names_in(series.spread)
    found = np.empty((2, len(groups)))
    for group in np.unique(groups).tolist():
        own, mask = groups == group, series.masks[group]

        def part(value: Any, own: Any = own, mask: Any = mask) -> Any:
            value = value[own] if np.ndim(value) == 2 else value
            is_whole = mask is None or np.shape(value)[-1:] != mask.shape
            return value if is_whole else value[..., mask]

        of, at = ({n: part(v) for n, v in each.items() if n in used} for each in (known, values))
        for row, expression in zip(found, (series.model, series.spread), strict=True):
            row[own] = outputs.evaluated(expression, of, at, times[own, None]).ravel()
    return found
