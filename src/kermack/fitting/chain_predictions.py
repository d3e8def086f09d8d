"""What the fitted Markov chain says of each row, given the data before it.

Past the data that is a forecast. Within it, the errors of these predictions are uncorrelated if
the model is right, so they serve as residuals.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from kermack.analysis.mapping import Mapper
from kermack.errors import KermackError
from kermack.fitting.checkpoints import Checkpoints
from kermack.fitting.data import Observed
from kermack.fitting.predictions import QUANTILES, spaced
from kermack.fitting.stochastic import Stochastic
from kermack.numerics.next_generation import radii_and_rates
from kermack.scenario import Scenario
from kermack.system.integrate import system_at

_DRAWS, _SIMULATED, _MOST_TIMES = 100, 10_000, 21


def moments(model: Stochastic, theta: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """As `predictions.moments`. They are NaN after a row that no particle met."""
    found = [np.full((2, len(each.time)), np.nan) for each in model.problem.series]
    for step, (scenario, seen) in enumerate(model.forecasts(theta, model.plan, 4_000, rng)):
        for row, mean, spread in model.plan.means(scenario, step, seen):
            noise, out_of = row.series.noise, row.series.out_of[row.at]
            expected = noise.expected(mean, out_of)
            own = 0.0 if row.is_exact else np.nanmean(noise.sd(mean, spread, out_of) ** 2)
            found[row.number][:, row.at] = (
                np.nanmean(expected),
                (np.nanvar(expected) + own) ** 0.5,
            )
    return found


def bands(
    model: Stochastic,
    ahead: Sequence[Observed],
    draws: np.ndarray,
    rng: np.random.Generator,
    mapper: Mapper,
    *,
    with_spread: bool = False,
) -> tuple[list[np.ndarray], Any]:
    """As `predictions.bands`; and times with a table as `derived.along` gives it, or None.

    There are none if no run came through the data.
    """
    problem, rows = model.problem, spaced(draws, _DRAWS)
    scenario, series = problem.at(rows[0]), [*problem.series, *ahead]
    plan, system = Checkpoints(scenario, problem.series, ahead), scenario._system
    # The reproduction number follows from a run's people only where they are the whole state.
    is_whole = system.channels.people is None and (plan.is_split or not system.strata)
    is_whole &= (
        with_spread and len(rows) > 1 and not any(m.is_triggered for m in scenario._measures)
    )
    steps = np.unique(np.linspace(0, len(plan.times) - 1, _MOST_TIMES * is_whole).round())
    count = min(_SIMULATED, 4_000_000 // sum(len(each.time) for each in series)) // len(rows) + 1
    tasks = [*zip(rows, rng.integers(2**62, size=len(rows)).tolist(), strict=True)]
    found = [*filter(None, mapper(_run, (model, plan, count, steps.tolist()), tasks, "Predicting"))]
    if not found:
        return [], None
    tables = [
        np.nanquantile(np.hstack(each), QUANTILES, axis=1, method="inverted_cdf")
        for each in zip(*[seen for seen, _ in found], strict=True)
    ]
    course = plan.times[steps.astype(int)], np.array([own for _, own in found])
    return tables, course if is_whole else None


def _run(shared: Any, task: tuple[np.ndarray, int]) -> tuple[list[np.ndarray], list[Any]] | None:
    """For each series, rows by `count` observations; and one run's spread at the `steps`."""
    (model, plan, count, steps), rng = shared, np.random.default_rng(task[1])
    drawn: dict[int, np.ndarray] = {}
    spreading, step = [], -1
    with suppress(KermackError):
        for step, (scenario, seen) in enumerate(model.forecasts(task[0], plan, count, rng)):
            chosen = rng.choice(len(seen.people), count, replace=count > len(seen.people))
            seen = type(seen)(*(each[chosen] for each in seen))
            for row, mean, spread in plan.means(scenario, step, seen):
                if row.number not in drawn:
                    drawn[row.number] = np.empty((len(row.series.time), count))
                is_sound = np.isfinite(mean) & (spread > 0)
                sound = np.where(is_sound, mean, 0.0), np.where(is_sound, spread, 1.0)
                own = row.series.noise.draw(rng, *sound, row.series.out_of[row.at])
                drawn[row.number][row.at] = np.where(is_sound, own, np.nan)
            if step in steps:
                spreading.append(_spreading(scenario, float(plan.times[step]), seen.people[0]))
        if step == len(plan.times) - 1:
            return [drawn[k] for k in sorted(drawn)], spreading
    return None


def _spreading(scenario: Scenario, t: float, people: np.ndarray) -> tuple[float, float]:
    """The effective reproduction number and the growth rate."""
    with suppress(KermackError, np.linalg.LinAlgError):
        system = system_at(scenario._system, t)
        matrices = system.next_generation(t, system.state_of(1.0 * people))
        radius, rate = radii_and_rates([matrices])[0]
        return radius if system.r0_kind else np.nan, rate
    return np.nan, np.nan
