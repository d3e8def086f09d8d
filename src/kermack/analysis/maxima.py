"""The highest value of any expression of the state, from the solver's own interpolants."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sympy import Expr

from kermack.analysis.solution import Solution, values_along
from kermack.model.functions import TIME
from kermack.scenario import Scenario
from kermack.system.integrate import Run, Step
from kermack.system.steering import counter

_FIRST, _CLOSER, _ROUNDS = 9, 33, 4  # points in each step, and in each round near a maximum
_MOST_CANDIDATES = 8
_TIED = 1e-11  # as are the waves that a trigger cuts off
_MOST_HELD = 2_000_000  # numbers in the steps that are looked at together


def values_of(scenario: Scenario, solution: Solution, names: Sequence[str]) -> np.ndarray:
    """Outputs that hold no count by interval, by times. The solution counts the outputs' moves."""
    system, outputs, times = scenario._system, scenario._outputs, solution.times
    expressions = [outputs.named[name] for name in names]
    table = system.by_stratum(solution.states).swapaxes(0, 1)
    people = dict(zip(system.compartments, table, strict=True))
    for symbol, count in outputs.counts.items():
        if any(expression.has(symbol) for expression in expressions):
            counts = _rates(solution, [count.move]) if count.kind == "rate" else None
            if counts is None:
                assert solution.counts is not None
                counts = solution.counts[:, outputs.moves.index(count.move)]
            people[symbol.name] = counts
    values, shape = (
        values_along(scenario, solution, [*scenario._outputs.named.values()]),
        (len(times), 1),
    )
    each = [outputs.evaluated(e, people, values, times[:, None]) for e in expressions]
    return np.array([np.broadcast_to(found, shape)[:, 0] for found in each])


def _rates(solution: Solution, moves: Sequence[Any]) -> np.ndarray:
    systems, parts = solution.systems, []
    changes = [k for k in range(1, len(systems)) if systems[k] is not systems[k - 1]]
    for rows in np.split(np.arange(len(systems)), changes):
        system = systems[rows[0]]
        counted = system.program.rows(*counter(system, moves))
        times, states = np.nextafter(solution.times[rows], 0.0), solution.states[rows]
        parts.append(system.program.at(system.p).many(counted, times, states))
    return np.concatenate(parts)


def maxima(scenario: Scenario, until: float, names: Sequence[str]) -> dict[str, dict[str, float]]:
    """The `size` and the `time` of each output's first maximum. Both sides of a jump count."""
    best = {name: {"size": -np.inf, "time": np.nan} for name in names}
    for steps in _batches(scenario, until, [scenario._outputs.named[name] for name in names]):
        spans = np.array([(step.start, step.end) for step in steps])
        _, tables = _sampled(scenario, steps, spans, _FIRST, names)
        for name, table in zip(names, tables, strict=True):
            # Between samples a curve rises by about an eighth of their second difference.
            with np.errstate(invalid="ignore"):
                bend = np.nan_to_num(np.abs(np.diff(table, 2)), posinf=0).max(axis=1)
            bounds = table.max(axis=1) + bend / 2
            chosen = np.argsort(-bounds, kind="stable")[:_MOST_CANDIDATES]
            chosen = np.union1d(chosen, _first_highest(table.max(axis=1)))
            chosen = chosen[bounds[chosen] >= _as_high(max(table.max(), best[name]["size"]))]
            if len(chosen):
                found = _closed_in(scenario, [steps[k] for k in chosen], spans[chosen], name)
                best[name] = found if _as_high(found["size"]) > best[name]["size"] else best[name]
    return best


def _as_high(size: float) -> float:
    return size * (1 - _TIED * np.sign(size))


def _first_highest(sizes: np.ndarray) -> int:
    return int((sizes >= _as_high(sizes.max())).argmax())


def _batches(scenario: Scenario, until: float, watched: list[Expr]) -> Iterator[list[Step[Any]]]:
    system, batch = scenario._system, []
    run = Run(system, system.initial, 0.0, _counted(scenario))
    # The solver's steps follow the state, and know nothing of an output's own function of time.
    stops = np.linspace(0, until, 400)[1:-1] if any(e.has(TIME) for e in watched) else ()
    for step in run.steps(until, stops):
        batch.append(step)
        if len(batch) * _FIRST * (system.size + 20) > _MOST_HELD:
            yield batch
            batch = []
    yield from [batch] * bool(batch)


def _counted(scenario: Scenario) -> list[Any]:
    outputs = scenario._outputs
    is_needed = any(outputs.of_kind(e, "cumulative") for e in outputs.named.values())
    return outputs.moves if is_needed else []


def _closed_in(
    scenario: Scenario, steps: list[Step[Any]], spans: np.ndarray, name: str
) -> dict[str, float]:
    rows = np.arange(len(steps))[:, None]
    for _ in range(_ROUNDS):
        times, (table,) = _sampled(scenario, steps, spans, _CLOSER, [name])
        spans = times[rows, np.clip(table.argmax(axis=1)[:, None] + [-1, 1], 0, _CLOSER - 1)]
    row = _first_highest(table.max(axis=1))
    return {"size": float(table[row].max()), "time": float(times[row, table[row].argmax()])}


def _sampled(
    scenario: Scenario, steps: list[Step[Any]], spans: np.ndarray, count: int, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Times as steps by points, and such a table for each name."""
    system, times = scenario._system, np.linspace(spans[:, 0], spans[:, 1], count, axis=1)
    rows = np.concatenate([step.at(own) for step, own in zip(steps, times, strict=True)])
    # Parameters are those just before a time, and a step's start needs those just after.
    is_start = times == [[step.start] for step in steps]
    asked = np.where(is_start, np.nextafter(times, np.inf), times).ravel()
    each = [step for step in steps for _ in range(count)]
    systems, on = [step.system for step in each], [step.on for step in each]
    counts = rows[:, system.size :].reshape(len(rows), -1, system.channels.strata)
    solution = Solution(asked, rows[:, : system.size], systems, on, on, counts, (0.0, 0.0, 0), [])
    tables = values_of(scenario, solution, names).reshape(len(names), *times.shape)
    return times, np.where(np.isnan(tables), -np.inf, tables)
