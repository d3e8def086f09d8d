"""What the fitted model says of the data, and of what comes after it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from kermack.analysis.mapping import Mapper
from kermack.errors import InputError, KermackError
from kermack.fitting.data import Observed
from kermack.fitting.likelihood import Deterministic
from kermack.fitting.problem import Problem

QUANTILES = (0.025, 0.5, 0.975)
_SIMULATED, _MOST_ROWS = 20_000, 20_000


def future(series: Observed, length: float) -> Observed:
    """At the series' own spacing, up to `length` past its last row."""
    count = max(int(np.ceil(length / series.interval - 1e-9)), 1)
    if count > _MOST_ROWS:
        raise InputError(f"the forecast would have {count:,} rows", "Ask for a shorter one.")
    times = series.spacing.moved(series.time.max(), np.arange(count + 1))
    return series.at(times[1:], times[:-1] if np.any(series.since < series.time) else times[1:])


def moments(problem: Problem, theta: np.ndarray) -> list[np.ndarray]:
    """For each series, what its rows are expected to be, and their sd."""
    found = zip(problem.series, Deterministic(problem).means(theta), strict=True)
    return [
        np.array([s.noise.expected(mean, s.out_of), s.noise.sd(mean, spread, s.out_of)])
        for s, (mean, spread) in found
    ]


def bands(
    problem: Problem,
    series: Sequence[Observed],
    draws: np.ndarray,
    rng: np.random.Generator,
    mapper: Mapper,
) -> list[np.ndarray]:
    """For each series, QUANTILES by rows of what would be observed, over draws and noise."""
    if not series:
        return []
    model = Deterministic(problem.with_series(series))
    rows = spaced(draws, 2_000 if model.compiled else 200)
    found = [
        each
        for part in mapper(_means, model, np.array_split(rows, min(len(rows), 20)), "Predicting")
        for each in part
    ]
    repeats = -(
        -min(_SIMULATED, 4_000_000 // sum(len(each.time) for each in series)) // max(len(found), 1)
    )
    tables = []
    for k, each in enumerate(series):
        mean, spread = np.repeat([own[k] for own in found], max(repeats, 1), axis=0).swapaxes(0, 1)
        seen = each.noise.draw(rng, mean, spread, each.out_of)
        tables.append(np.quantile(seen, QUANTILES, axis=0, method="inverted_cdf"))
    return tables


def _means(model: Deterministic, rows: np.ndarray) -> list[list[np.ndarray]]:
    found = []
    for theta in rows:
        with suppress(KermackError):
            own = model.means(theta, is_quick=True)
            found += [own] * all(np.isfinite(each).all() for each in own)
    return found


def spaced(draws: np.ndarray, most: int) -> np.ndarray:
    """At most so many, evenly from all chains, as rows."""
    rows = draws.reshape(-1, draws.shape[-1]) if draws.shape[-1] else np.empty((1, 0))
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]
