"""A scenario's trials summed up, each set against the same trial of a baseline."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kermack.analysis.outcome import Periods
from kermack.analysis.trials import Trials
from kermack.result import plain

Intervals = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Effect:
    """One row: its numbers by the name of the output, as means where there are runs or samples.

    `intervals` has those of "cumulative", "averted" and "peaks". What is by place has an entry
    for each of the result's `places`, and `outputs` one for each of its times.
    """

    name: str
    cumulative: Mapping[str, float]
    averted: Mapping[str, float]
    averted_share: Mapping[str, float]
    averted_se: Mapping[str, float] | None  # what the limited number of runs leaves open
    peaks: Mapping[str, Mapping[str, float]]
    intervals: Mapping[str, Intervals] | None
    cumulative_by_place: Mapping[str, np.ndarray] = field(repr=False)
    averted_by_place: Mapping[str, np.ndarray] = field(repr=False)
    outputs: Mapping[str, np.ndarray] = field(repr=False)
    outputs_by_place: Mapping[str, np.ndarray] = field(repr=False)  # counts, as times by places
    periods: Periods
    _bands: Mapping[str, np.ndarray] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        data = {key: value for key, value in vars(self).items() if key != "_bands"}
        turned = {name: table.T for name, table in self.outputs_by_place.items()}
        return plain(data | {"outputs_by_place": turned})


class Summary:
    """Trials come sample by sample, and each sample has equally many runs."""

    def __init__(self, baseline: list[Trials], samples: int, has_runs: bool, level: float) -> None:
        self.samples, self._has_runs = samples, has_runs
        self._ends = [(1 - level) / 2, (1 + level) / 2]
        self._weights = [len(next(iter((t.totals | t.peaks).values()))) for t in baseline]
        self._totals = _joined([trials.totals for trials in baseline])
        self._by_place = self._mean([trials.by_place for trials in baseline])

    def _mean(self, parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return {n: np.average([part[n] for part in parts], 0, self._weights) for n in parts[0]}

    def _spread(self, values: np.ndarray) -> Any:
        return tuple(np.quantile(values, self._ends).tolist())

    def _error(self, averted: np.ndarray) -> float:
        """Of the mean, from the runs alone. With one for each sample, their spread counts too."""
        within = averted.reshape(self.samples if averted.size > self.samples else 1, -1)
        return float(np.sqrt(within.var(axis=1, ddof=1).mean() / averted.size))

    def _interval(self, averted: np.ndarray) -> Any:
        from scipy.special import stdtrit

        if self.samples > 1:
            return self._spread(averted.reshape(self.samples, -1).mean(axis=1))
        ends = averted.mean() + self._error(averted) * stdtrit(averted.size - 1, self._ends)
        return tuple(ends.tolist())

    def row(self, name: str, trials: list[Trials], periods: Periods) -> Effect:
        totals, peaks, times = (_joined([each[k] for each in trials]) for k in range(3))  # type: ignore[misc]
        averted = {n: self._totals[n] - totals[n] for n in totals}
        means = {n: float(values.mean()) for n, values in averted.items()}
        by_place, intervals, bands = self._mean([each.by_place for each in trials]), None, {}
        if sum(self._weights) > 1:
            intervals = {
                "cumulative": {n: self._spread(values) for n, values in totals.items()},
                "averted": {n: self._interval(values) for n, values in averted.items()},
                "peaks": {n: self._spread(values) for n, values in peaks.items()},
            }
            curves = _joined([each.curves for each in trials])
            bands = {n: np.quantile(values, self._ends, axis=0) for n, values in curves.items()}
        return Effect(
            name=name,
            cumulative={n: float(values.mean()) for n, values in totals.items()},
            averted=means,
            averted_share={n: means[n] / float(self._totals[n].mean() or np.nan) for n in means},
            averted_se={n: self._error(averted[n]) for n in means} if self._has_runs else None,
            peaks={
                n: {"size": float(peaks[n].mean()), "time": float(np.median(times[n]))}
                for n in peaks
            },
            intervals=intervals,
            cumulative_by_place=by_place,
            averted_by_place={n: self._by_place[n] - by_place[n] for n in by_place},
            outputs=self._mean([each.means for each in trials]),
            outputs_by_place=self._mean([each.means_by_place for each in trials]),
            periods=periods,
            _bands=bands,
        )


def _joined(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
