"""Runs in batches: how they are handed out, and how they are taken in again in order.

Summaries take in runs in blocks that depend only on the runs' numbers. So even their rounding is
the same however the batches were cut, and wherever and whenever they were done.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.simulation.distribution import Tally
from kermack.simulation.reporter import Reporter
from kermack.system.faults import fault
from kermack.system.process import Process, first_cases, new_batch, outcome

Rows = dict[str, np.ndarray]
PER_RUN = ("size", "duration", "peak", "peak_time", "events")

_BATCH_BYTES, _BLOCK_BYTES, _MOST_HELD_BYTES = 2**22, 2**21, 2**27
_RUNS_PER_LANE = 8
_BINS, _FEWEST_BINS, _BINS_IN_ALL = 1024, 32, 2**22


@dataclass(frozen=True)
class Job:
    """What a worker needs for any batch."""

    process: Process
    seed: int
    times: np.ndarray
    budget: int
    reporter: Reporter | None = None

    @property
    def bytes_per_run(self) -> int:
        extras = self.process.extras().values()
        own = sum(math.prod(e.shape(len(self.times))) * np.dtype(e.dtype).itemsize for e in extras)
        own += self.reporter.bytes_per_time * len(self.times) if self.reporter else 0
        return own + 8 * ((len(self.times) + 1) * len(self.process.totals) + len(PER_RUN))


@dataclass(frozen=True)
class Done:
    """The runs of a batch up to the first that did not finish, and why if it failed."""

    rows: Rows
    transmissions: list[Mapping[str, np.ndarray]]
    failure: tuple[int, int, float] | None  # status, culprit and time
    seconds: float

    def __len__(self) -> int:
        return len(self.rows["events"])


def run_batch(job: Job, runs: range, stop: np.ndarray) -> Done:
    started, process = time.perf_counter(), job.process
    batch, extras = new_batch(process, job.seed, runs, job.times, budget=job.budget, stop=stop)
    transmissions = process.run(batch, extras)
    count, failure = outcome(batch)
    rows = {name: getattr(batch, name) for name in (*PER_RUN[1:], "final")}
    rows["size"] = batch.infections + first_cases(process.model) @ process.totals
    rows |= {"totals": batch.paths, **extras}
    finished = {name: values[:count] for name, values in rows.items()}
    if job.reporter and len(job.times):
        finished |= job.reporter.rows(job.times, finished, batch.counts[:count])
    return Done(finished, list(transmissions or ())[:count], failure, time.perf_counter() - started)


class Collector:
    """Hands out batches of about `seconds` each, and sums up the runs from 0 without a gap.

    A run that finished after a gap is left out: short runs finish first, so keeping it would bias
    what an interrupted ensemble says.
    """

    def __init__(
        self,
        job: Job,
        runs: int,
        *,
        major_size: float,
        keep: bool,
        workers: int,
        seconds: float,
        advance: Callable[[int], None],
    ) -> None:
        self._job, self._runs, self._major_size, self._keep = job, runs, major_size, keep
        self._workers, self._seconds, self._advance = workers, seconds, advance
        self._seconds += 5 * job.process.overhead
        self._bytes = job.bytes_per_run
        self._block = max(_BLOCK_BYTES // self._bytes, 1)
        self._most = max(_BATCH_BYTES // self._bytes, 1)
        # A lane falls idle once its batch has no more runs, so each should get several.
        fill = _RUNS_PER_LANE * job.process.lanes if job.process.lanes > 1 else 1
        self._batch = self._fewest = min(fill, -(-runs // workers), self._most)
        self._early: dict[int, Done] = {}
        self._waiting: list[Rows] = []
        self.count = self.events = 0
        self.kept: list[Rows] = []
        self.transmissions: list[Mapping[str, np.ndarray]] = []
        self.tallies = _empty_tallies(job)

    def batches(self) -> Iterator[range | None]:
        start = 0
        while start < self._runs:
            if sum(map(len, self._early.values())) * self._bytes > _MOST_HELD_BYTES:
                yield None
                continue
            # Smaller towards the end, so that the workers finish together.
            share = (self._runs - start) // (3 * self._workers - 2)
            size = max(min(self._batch, max(share, self._batch // 8)), self._fewest)
            yield range(start, min(start + size, self._runs))
            start += size

    def collect(self, runs: range, done: Done) -> None:
        self._advance(len(done))
        in_time = int(len(runs) * self._seconds / max(done.seconds, 1e-6))
        self._batch = min(in_time, 16 * len(runs), self._most)
        self._early[runs.start] = done
        while (ready := self._early.pop(self.count, None)) is not None:
            self.count += len(ready)
            if ready.failure:
                raise fault(self._job.process.model, *ready.failure, self._job.budget)
            self.transmissions += ready.transmissions
            self._waiting.append(ready.rows)
            self._sum_up(self._block)

    def finish(self) -> None:
        self._sum_up(1)

    def _sum_up(self, fewest: int) -> None:
        if (count := sum(len(rows["events"]) for rows in self._waiting)) < fewest:
            return
        parts = self._waiting
        rows = parts[0]
        if len(parts) > 1:
            rows = {name: np.concatenate([part[name] for part in parts]) for name in rows}
        while count >= fewest:
            self._take({name: values[: self._block] for name, values in rows.items()})
            rows = {name: values[self._block :] for name, values in rows.items()}
            count -= self._block
        self._waiting = [rows] if count > 0 else []

    def _take(self, rows: Rows) -> None:
        is_major = rows["size"] >= self._major_size
        self.events += int(rows["events"].sum())
        for name, tallies in self.tallies.items():
            is_known = ~np.isnan(rows[name]) if name == "duration" else True
            for tally, chosen in zip(tallies, (~is_major, is_major), strict=True):
                chosen = chosen & is_known
                tally.add(rows[name] if chosen.all() else rows[name][chosen])
        if self._keep:
            names = [
                name for name in (*PER_RUN, "totals", "place_paths", "outputs") if name in rows
            ]
            self.kept.append({name: rows[name].copy() for name in names})


def _empty_tallies(job: Job) -> dict[str, list[Tally]]:
    width, times = len(job.process.totals), len(job.times)
    bins = min(max(_BINS_IN_ALL // ((times + 1) * width), _FEWEST_BINS), _BINS)
    recipes: dict[str, dict[str, Any]] = {
        "totals": {"shape": (times, width), "bins": bins},
        "final": {"shape": (width,), "bins": _BINS},
        "size": {"shape": (), "bins": 4 * _BINS},
        "peak": {"shape": (), "bins": 4 * _BINS},
        "duration": {"shape": (), "bins": 4 * _BINS, "is_whole": False},
        "peak_time": {"shape": (), "bins": 4 * _BINS, "is_whole": False},
    }
    for name, axes in job.reporter.axes.items() if job.reporter else ():
        shape = (times, *[len(job.reporter.labels[axis]) for axis in axes[1:]])  # type: ignore[union-attr]
        own = min(
            max(_BINS_IN_ALL // math.prod(shape), _FEWEST_BINS), _BINS if axes[2:] == () else 256
        )
        recipes[name] = {"shape": shape, "bins": own, "is_whole": job.reporter.is_whole}  # type: ignore[union-attr]
    for name, extra in job.process.extras().items():
        recipes[name] = {"shape": extra.shape(times), "spread": extra.spread}
    return {name: [Tally.empty(**recipe) for _ in range(2)] for name, recipe in recipes.items()}
