"""Stochastic runs of which each has its own draw of the parameters, such as a fit's."""

from __future__ import annotations

import threading
import time
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.analysis.samples import as_fitted, central, columns_of, with_sample
from kermack.errors import InputError, KermackError, listing
from kermack.scenario import Scenario
from kermack.simulation.driven import process_of
from kermack.simulation.ensemble import Ensemble
from kermack.simulation.folding import run_folded
from kermack.simulation.reporter import Reporter
from kermack.simulation.runs import Done, Job
from kermack.system.process import Process, hosts

_FEWEST_PEOPLE = 10  # below it, initial values are shares, which must not be rounded
_BUILDING = threading.Lock()  # scenarios share the caches of their model and population


class DrawnRuns:
    """Takes the place of `run_folded`. `scenario` has the central draw, and sets the output times.

    The draws are shuffled. With more runs than draws, neighbouring runs share one.
    """

    def __init__(self, scenario: Scenario, draws: Any, runs: int, seed: int) -> None:
        self._given = as_fitted(scenario, draws)
        columns, self._notes = columns_of(self._given, draws)
        table = np.column_stack([*columns.values()])
        if not len(table):
            raise InputError("there are no draws", "Give every parameter a number for each draw.")
        self._names, self._runs, self._seed = list(columns), runs, seed
        self._table = np.random.default_rng([seed, 1]).permutation(table)[:runs]
        self.scenario, _, self._is_rounded = self._drawn(central(self._table))
        ends = {*self._table.argmin(axis=0).tolist(), *self._table.argmax(axis=0).tolist()}
        _, processes, rounded = zip(*map(self._drawn, sorted(ends)), strict=True)
        self._has_one_size = np.ptp([hosts(each.model) @ each.totals for each in processes]) == 0
        self._is_rounded |= any(rounded)

    def _drawn(self, index: int) -> tuple[Scenario, Process, bool]:
        """With whether its initial values had to be rounded."""
        sample = dict(zip(self._names, self._table[index].tolist(), strict=True))
        try:
            scenario = with_sample(self._given, sample)
            try:
                return scenario, process_of(scenario), False
            except InputError:
                if (whole := self._whole(scenario, index)) is None:
                    raise
            return whole, process_of(whole), True
        except KermackError as error:
            shown = listing(f"{name} = {value:.4g}" for name, value in sample.items())
            raise type(error)(f"with {shown}, {error.cause}", error.remedy, error.place) from None

    def _whole(self, scenario: Scenario, index: int) -> Scenario | None:
        """Systematic rounding keeps each count's mean, and the total of each stratum."""
        system = scenario._system
        people = system.by_stratum(system.initial)
        if people.sum() < _FEWEST_PEOPLE or np.any(system.volumes != 1):
            return None
        shifts = np.random.default_rng([self._seed, 2, index]).uniform(1e-6, 1 - 1e-6)
        running = np.floor(people.T.cumsum() + shifts)
        counts = np.diff(running, prepend=0.0).reshape(people.T.shape).T
        is_mixed = scenario.population.kind == "well-mixed"  # others know their own sizes
        return scenario.with_initial(
            {
                name: own.tolist() if system.strata else float(own.sum())
                for name, own in system.named(counts).items()
                if is_mixed or str(scenario.initial.get(name, "rest")).casefold() != "rest"
            }
        )

    def __call__(self, job: Job, runs: range, stop: np.ndarray) -> Done:
        started, parts, first, count = time.perf_counter(), [], runs.start, len(self._table)
        while first < runs.stop:
            index = first * count // self._runs
            own = range(first, min(-(-(index + 1) * self._runs // count), runs.stop))
            with _BUILDING:
                scenario, process, _ = self._drawn(index)
                reporter = Reporter(scenario, process, job.process.request)
                process.prepare(job.process.request)
            parts.append(run_folded(replace(job, process=process, reporter=reporter), own, stop))
            first = own.stop if len(parts[-1]) == len(own) and not stop[0] else runs.stop
        return Done(
            {name: np.concatenate([part.rows[name] for part in parts]) for name in parts[0].rows},
            [table for part in parts for table in part.transmissions],
            parts[-1].failure,
            time.perf_counter() - started,
        )

    def described(self, ensemble: Ensemble) -> Ensemble:
        """With notes on the draws."""
        about = dict(ensemble._about)
        notes = [
            f"The runs take {len(self._table):,} joint draws of {listing(self._names)}. Each "
            "starts at t = 0, and is not held to any data on its way.",
            *self._notes,
        ]
        if self._is_rounded:
            notes.append("Initial values are rounded up or down at random to whole people.")
        if not self._has_one_size:
            about |= {"has_final_size": False, "people_by_place": None}
            notes.append("There is no attack rate, because the number of people differs by draw.")
        about["notes"] = [*notes, *about["notes"]]
        return Ensemble._from_parts(ensemble._parts._replace(about=about), self.scenario)
