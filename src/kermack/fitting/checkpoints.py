"""The times at which a Markov chain is observed, and what each row makes of many states at once."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from kermack.fitting.data import Observed
from kermack.fitting.likelihood_code import FEWEST
from kermack.fitting.means import Grid
from kermack.model.codegen import evaluate
from kermack.model.model import Model
from kermack.model.outputs import Ends, flows_of, of_totals
from kermack.model.parameters import names_in
from kermack.scenario import Scenario


class Row(NamedTuple):
    """The row `at` an index of the series `number`, with the `counters` of the counts it names."""

    series: Observed
    number: int
    at: int
    counters: Mapping[str, int]
    is_data: bool  # else it is forecast

    @property
    def value(self) -> float:
        return float(self.series.value[self.at])

    @property
    def is_exact(self) -> bool:
        return self.is_data and self.series.noise.name == "none"


class Seen(NamedTuple):
    """States by compartments by strata, and likewise by counters. Strata may be added up."""

    people: np.ndarray
    counts: np.ndarray


class Checkpoints:
    """Step k ends at `times[k]`, where there are the `rows[k]`. Step 0 takes no time.

    Counter j counts `moves[j]` in the steps that `is_counting` marks. It is cleared after those
    that `is_spent` marks, and then serves another interval.
    """

    def __init__(
        self, scenario: Scenario, series: Sequence[Observed], ahead: Sequence[Observed] = ()
    ) -> None:
        every, outputs = [*series, *ahead], scenario._outputs
        grid = Grid(every, outputs)
        self.times, self.names = grid.times, set().union(*map(names_in, grid.expressions))
        self.last = max(int(at.max()) for at in grid.at[: len(series)])  # the last step with data
        self.rows: list[list[Row]] = [[] for _ in self.times]
        windows: dict[tuple[int, Ends | None], list[tuple[int, str, dict[str, int]]]] = {}
        for number, (each, ats, since) in enumerate(zip(every, grid.at, grid.since, strict=True)):
            own = {
                s: c for s, c in outputs.counts.items() if each.model.has(s) or each.spread.has(s)
            }
            for index, at in enumerate(ats.tolist()):
                counters: dict[str, int] = {}
                self.rows[at].append(Row(each, number, index, counters, number < len(series)))
                for symbol, count in own.items():
                    first = 0 if count.kind == "cumulative" else int(since[index])
                    windows.setdefault((first, count.move), []).append((at, symbol.name, counters))
        self.moves: list[Ends | None] = []
        self._assign(windows)
        timeline = scenario._timeline
        values = timeline.values_at(0.0, frozenset()) if timeline else scenario._values
        self.is_split = any(mask is not None for each in every for mask in each.masks) or any(
            np.size(values.get(name, 0)) > 1 for name in self.names
        )

    def _assign(self, windows: Mapping[tuple[int, Ends | None], list[Any]]) -> None:
        spans, free_from = [], list[int]()
        for (first, move), readers in sorted(windows.items(), key=lambda item: item[0][0]):
            free = (j for j, at in enumerate(free_from) if at <= first and self.moves[j] == move)
            if (j := next(free, len(self.moves))) == len(self.moves):
                self.moves.append(move)
                free_from.append(0)
            free_from[j] = max(at for at, _, _ in readers)
            spans.append((j, first, free_from[j]))
            for _, name, counters in readers:
                counters[name] = j
        self.is_counting, self.is_spent = np.zeros((2, len(self.times), len(self.moves)), bool)
        for j, first, last in spans:
            # Those who are moved at t = 0 belong to the first interval.
            self.is_counting[first and first + 1 : last + 1, j] = True
            self.is_spent[last, j] = True

    def weights(self, model: Model) -> np.ndarray:
        """Flows by counters: the people that each occurrence adds."""
        table = np.zeros((len(model.flows), len(self.moves)), dtype=np.int64)
        for column, move in zip(table.T, self.moves, strict=True):
            flows = flows_of(model, move)
            column[list(flows)] = list(flows.values())
        return table

    def means(self, scenario: Scenario, step: int, seen: Seen) -> Iterator[tuple[Row, Any, Any]]:
        """Each row of a step, with its mean and its spread in each state."""
        t, timeline, values = float(self.times[step]), scenario._timeline, scenario._values
        if timeline and timeline.varying & self.names and self.rows[step]:
            values = timeline.values_at(end := float(np.nextafter(t, 0.0)), timeline.scheduled(end))
        people = dict(zip(scenario._written.compartments, seen.people.swapaxes(0, 1), strict=True))
        for row in self.rows[step]:
            counts = {n: seen.counts[:, j] * (step > 0) for n, j in row.counters.items()}
            variables, series = people | counts, row.series
            known = {n: v for n, v in (values | variables).items() if n in self.names}
            if (mask := series.masks[series.group[row.at]]) is not None:
                known = {
                    n: v[..., mask] if np.shape(v)[-1:] == mask.shape else v
                    for n, v in known.items()
                }
            mean, spread = (
                _in_all(expression, known, frozenset(variables), t)
                for expression in (series.model, series.spread)
            )
            yield row, np.broadcast_to(mean, len(seen.people)), spread


def _in_all(expression: Expr, known: Mapping[str, Any], variables: frozenset[str], t: float) -> Any:
    """As `Outputs.evaluated`, whose symbolic work would cost more than a small filter."""
    by_stratum = frozenset(n for n, v in known.items() if n not in variables and np.size(v) > 1)
    whole, parts = _of_totals(expression, variables, by_stratum)
    sums = [evaluate(part, known, t).sum(axis=-1) for part in parts]
    if parts and whole.is_Symbol:
        return sums[0]
    totals = {f"total {k}": 1.0 * each for k, each in enumerate(sums)}
    found = evaluate(whole, {**known, **totals}, t)
    return found if np.size(found) > 1 else float(np.ravel(found)[0]) if np.size(found) else 1.0


@functools.lru_cache(maxsize=256)
def _of_totals(
    expression: Expr, variables: frozenset[str], by_stratum: frozenset[str]
) -> tuple[Expr, list[Expr]]:
    parts: list[Expr] = []

    def summed(part: Expr) -> Expr:
        parts.append(part)
        return sympy.Symbol(f"total {len(parts) - 1}")

    symbols = {sympy.Symbol(name) for name in variables}
    return of_totals(expression, symbols, by_stratum, summed, None), parts


def log_density(row: Row, mean: np.ndarray, spread: Any) -> np.ndarray:
    """Of the row's value in each state. A state that rules it out has minus infinity."""
    noise, out_of = row.series.noise, row.series.out_of[row.at]
    if mean.dtype.kind == "i" and not np.ndim(spread) and len(mean) > 500:
        low, high = int(mean.min()), int(mean.max())
        if high - low < len(mean) / 2:  # many states share a count
            return log_density(row, np.arange(low, high + 1.0), spread)[mean - low]
    found = noise.log_density(row.value, out_of, mean, spread)
    if row.value > 0 and noise.name != "normal":
        found[mean < FEWEST] = -np.inf
    if row.value < out_of and noise.name == "binomial":
        found[mean >= 1] = -np.inf
    return found
