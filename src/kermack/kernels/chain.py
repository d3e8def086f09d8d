"""The Markov chain of any population, in which each channel is an event and each state a count."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from kermack.engine import evaluator, machine
from kermack.engine.program import Job, address
from kermack.errors import NotApplicable
from kermack.kernels import chain_runs as code
from kermack.system.dynamics import Dynamics
from kermack.system.process import (
    Batch,
    Chain,
    Numbers,
    Process,
    Span,
    first_cases,
    infected_mask,
    infection_weights,
    whole_counts,
)

_LAST_SWITCH = 2.0**60  # a run without an end looks no further


class ChainProcess(Process):
    """A state and `p` are the system's. Rates may change in time only by jumps."""

    method = "exact (direct method)"

    def __init__(self, system: Dynamics) -> None:
        model, channels, self._program = system.model, system.channels, system.program
        if model.events or any(s.is_smoothly_forced for s in self._program.schedules.values()):
            raise NotApplicable(
                "this population cannot be simulated with events or smoothly forced rates",
                "Write them as steps, such as if(t < 30, high, low), or use solve.",
            )
        self.strata, self.stratum_kind, self.notes = (
            system.strata,
            system.stratum_kind,
            system.notes,
        )
        people = sparse.eye_array(system.size) if channels.people is None else channels.people
        self._chain = chain = Chain(
            model,
            initial=whole_counts(system.initial, "a compartment"),
            steps=channels.changes.T,
            rates=self._rates,
            people=sparse.csr_array(people),
            flows=channels.flows,
        )
        # A run's row has these sums over the state, then the counters, then its moments.
        sums = [sparse.eye_array(system.size), infected_mask(model)[None] @ chain.totals]
        sums = [*map(sparse.csr_array, sums), chain.totals, chain.people]
        self._sums = sparse.vstack(sums, format="csr")
        self._sizes = [part.shape[0] for part in sums]
        self._kept: dict[Any, Any] = {}
        if np.any((self._sums @ channels.changes).data % 1):
            raise NotApplicable("a flow moves a fraction of a person", "Use solve.")
        totals = (chain.totals @ chain.initial).astype(np.int64)
        super().__init__(model, totals, {"p": system.p}, system.size)

    def _steps(self, counter_of: np.ndarray) -> Any:
        """Channels by the entries of a row. Its counters are by stratum."""
        if (key := counter_of.tobytes()) not in self._kept:
            channels = self._program.channels
            counted = sorted(np.flatnonzero(counter_of >= 0), key=counter_of.__getitem__)
            weights: list[Any] = [dict(enumerate(infection_weights(self.model)))]
            weights += [{k: 1} for k in counted]
            parts = [self._sums @ channels.changes, *map(channels.counted, weights)]
            self._kept[key] = sparse.csr_array(sparse.vstack(parts).T)
            self._kept[key].eliminate_zeros()
        return self._kept[key]

    def _rates(self, states: np.ndarray) -> np.ndarray:
        return self._program.at(self.p).many(self._program.fluxes, 0.0, states.T).T

    def chain(self) -> Chain:
        if self._program.schedules:
            raise NotApplicable("the rates change in time")
        return self._chain

    def restarted(self, entries: np.ndarray) -> Process:
        new = copy.copy(self)
        new._chain = replace(self._chain, initial=entries)
        new.totals, new.notes = (self._chain.totals @ entries).astype(np.int64), ()
        return new

    def people_by_stratum(self) -> np.ndarray:
        return (self._chain.people @ self._chain.initial).reshape(len(self.totals), -1)

    def _tables(self, numbers: Numbers, span: Span) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
        """The numbers, and room for their switches, which would else be sought for each batch."""
        return numbers["p"], {}

    def _run(self, tables: Any, batch: Batch, extras: Mapping[str, np.ndarray]) -> None:
        (p, switches), program, steps = tables, self._program, self._steps(batch.counter_of)
        count, times = batch.paths.shape[:2]
        rows, ends = np.zeros((count, steps.shape[1] + code.MOMENTS)), np.cumsum(self._sizes)
        x, infected, totals, people, counters, moments = np.split(rows, [*ends, -code.MOMENTS], 1)
        starts = batch.states if batch.resumes else self._chain.initial[None]
        rows[:, : self._sums.shape[0]] = (self._sums @ starts.T).T
        moments[:], moments[:, code.PEAK] = batch.now[:, None], infected[:, 0]
        moments[:, code.UNTIL] = batch.end
        marks = np.zeros((count, code.MARKS), dtype=np.int64)
        shown = steps.shape[1] - ends[1]
        paths = np.zeros((count, times, shown))

        fluxes = Job(program.at(p), program.fluxes, None)
        arrays = [steps.indptr.astype(np.int64), steps.indices.astype(np.int64), steps.data]
        arrays += [fluxes.out, np.r_[batch.times, np.inf], paths, batch.stop, batch.streams]
        flows = self._chain.flows
        arrays += [
            np.ascontiguousarray(batch.gauge_steps[flows] * (flows >= 0)[:, None]),
            batch.gauges,
        ]
        seed = np.uint64(batch.seed).astype(np.int64)
        sizes = (x.shape[1], rows.shape[1], shown, steps.shape[0], times, batch.budget, seed)
        where = (machine.address_of(evaluator.field), fluxes.address, *map(address, arrays))
        job, t = np.array([*sizes, batch.gauges.shape[1], *where], dtype=np.int64), batch.start
        while not (marks[:count, code.STATUS].all() or batch.stop[0]):
            edges = np.array([batch.until])
            if program.schedules and t < min(batch.until, _LAST_SWITCH):
                end = batch.until if batch.until < np.inf else 2 * t + 1
                if (t, end) not in switches:
                    jumps = program.at(p).restarts(t, end, only_jumps=True)
                    switches[t, end] = np.unique(np.r_[jumps, end])
                edges = switches[t, end]
            pieces, t = len(edges) * (t < batch.until), edges[-1]
            given = (address(edges), pieces, address(rows), address(marks))
            count = machine.compiled(code.advance)(address(job), count, *given)

        np.minimum(rows[:, : steps.shape[1]], 2.0**62, out=rows[:, : steps.shape[1]])
        is_later = np.arange(times)[:, None] >= marks[:, None, None, code.SLOT]
        paths = np.where(
            is_later, rows[:, None, ends[1] : steps.shape[1]], np.minimum(paths, 2**62)
        )
        whole, by_stratum, so_far = np.split(paths, ends[2:] - ends[1], axis=2)
        batch.paths[:], batch.final[:] = whole, totals
        counts = np.diff(so_far, axis=1, prepend=0, append=counters[:, None])
        counts = counts.reshape(*batch.counts.shape[:3], program.channels.strata)
        batch.counts[:] = counts if batch.counts.shape[3] > 1 else counts.sum(axis=3, keepdims=True)
        infections = counts[:, :, 0].sum(axis=1)
        batch.status[:], batch.events[:] = marks[:, code.STATUS], marks[:, code.EVENTS]
        batch.culprit[:] = flows[marks[:, code.CULPRIT]]
        batch.end[:], _, peak, batch.peak_time[:], duration = moments.T
        batch.peak[:], batch.infections[:] = np.minimum(peak, 2.0**62), infections.sum(axis=1)
        batch.duration[:] = np.where(infected[:, 0] > 0, np.nan, duration)
        if len(batch.states):
            batch.states[:] = x
        cases = 0 if batch.resumes else first_cases(self.model) @ self.people_by_stratum()
        found = {"place_infections": infections + cases, "place_final": people}
        for name, out in extras.items():
            out[:] = found.get(name, by_stratum).reshape(out.shape)
