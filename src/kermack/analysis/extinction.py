"""Persistence from simulation: the runs that still have infection once they have settled.

Under the quasi-stationary distribution the time to extinction is exponential, so its mean is the
time that settled runs were watched over the extinctions among them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kermack.errors import NotApplicable
from kermack.simulation.ensemble import Ensemble

EVENTS = 200_000_000  # for the whole estimate, unless the number of runs is given
_FEWEST_RUNS, _USUAL_RUNS, _MOST_RUNS = 4, 400, 10_000

Simulate = Callable[[float, int], Ensemble]  # up to a time, with a number of runs


@dataclass(frozen=True)
class Watched:
    totals: np.ndarray  # compartments by samples
    se: np.ndarray  # of each compartment's mean; runs are independent, but their samples are not
    exposure: float
    extinctions: int
    runs: int
    settling: float
    is_cut_short: bool  # whether too few runs lived through the time that settling should take


def watch(simulate: Simulate, settling: float, runs: int | None) -> Watched:
    trial = simulate(2 * settling, _FEWEST_RUNS)
    count = _FEWEST_RUNS
    # A trial in which infection dies at once says nothing about the cost of the other runs.
    while trial.events < EVENTS / 200 and count < _MOST_RUNS / 8:
        trial = simulate(2 * settling, count := 8 * count)
    affordable = EVENTS * count // max(trial.events, 1)
    ends = trial.each_run["duration"].fillna(np.inf).to_numpy()
    until, is_cut_short = 2 * settling, False
    planned = runs or int(np.clip(affordable, _FEWEST_RUNS, _MOST_RUNS))
    if np.mean(ends > settling) < 0.02 and count >= 256:
        settling, is_cut_short = float(np.quantile(ends, 0.95, method="lower")), True
        until = 3 * settling
    elif np.sum(ends == np.inf) > 0.5 * np.sum(ends > settling):
        planned = runs or min(planned, int(_USUAL_RUNS / max(np.mean(ends > settling), 0.05)))
        until *= float(np.clip(affordable / planned, 1, 1000))
        dying = np.sum((ends > settling) & (ends < np.inf))
        if dying:  # a few mean lifetimes are enough
            until = min(until, settling * (2 + 4 * np.sum(ends > settling) / dying))
    found = trial if (planned, until) == (count, 2 * settling) else simulate(until, planned)

    ends = found.each_run["duration"].fillna(np.inf).to_numpy()
    is_sampled = (found.time >= settling) & (found.time < ends[:, None])
    if not is_sampled.any():
        raise NotApplicable(
            f"infection died out in all {found.runs:,} runs before it had settled",
            "Start with more cases, or use simulate for the duration of outbreaks.",
        )
    totals = np.array([paths[is_sampled] for paths in found.paths.values()])
    run = np.nonzero(is_sampled)[0]
    apart = np.array([np.bincount(run, row - row.mean()) for row in totals])
    sampled = len(np.unique(run))
    squares = (apart**2).sum(axis=1) * (sampled / (sampled - 1) if sampled > 1 else np.nan)
    return Watched(
        totals=totals,
        se=np.sqrt(squares) / len(run),
        exposure=float(np.sum(np.clip(ends, settling, until) - settling)),
        extinctions=int(np.sum((ends > settling) & (ends <= until))),
        runs=found.runs,
        settling=settling,
        is_cut_short=is_cut_short,
    )
