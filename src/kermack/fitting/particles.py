"""Runs of any scenario's Markov chain that go from checkpoint to checkpoint, and can be copied.

All that fitting knows of the simulator's batches is here.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kermack.errors import NotApplicable
from kermack.fitting.checkpoints import Checkpoints, Seen
from kermack.scenario import Scenario
from kermack.simulation.driven import DrivenProcess
from kermack.simulation.stretches import Stretches
from kermack.system.faults import fault
from kermack.system.process import Process, Request, Span, blank_batch, interruptible, outcome


def particles(
    scenario: Scenario, plan: Checkpoints, count: int, rng: np.random.Generator
) -> Particles:
    if scenario._timeline or plan.is_split:
        return _Driven(DrivenProcess(scenario), plan, count, rng)
    return Particles(scenario.population._process(scenario._setting), plan, count, rng)


class Particles:
    """`events` is how many a particle has had, on average."""

    def __init__(
        self, process: Process, plan: Checkpoints, count: int, rng: np.random.Generator
    ) -> None:
        self.process, self._plan, self._rng, self.events = process, plan, rng, 0.0
        if plan.is_split and process.strata is None:
            raise NotApplicable(
                "runs in this population are not counted by stratum",
                "Fit the totals, or leave --stochastic out.",
            )
        self._weights, strata = plan.weights(process.model), len(process.strata or [0])
        self._counts = np.zeros((count, len(plan.moves), strata if plan.is_split else 1), np.int64)
        self.states = self._start(count)

    def _start(self, count: int) -> np.ndarray:
        return self.process.start(count, self._rng)

    def advance(self, step: int) -> Seen:
        plan = self._plan
        people, flows = self._moved(step, *plan.times[[max(step - 1, 0), step]].tolist())
        self.events += flows.sum() / len(flows)
        if step:
            self._counts[:, plan.is_spent[step - 1]] = 0
        for flow, counter in np.argwhere(self._weights * plan.is_counting[step]).tolist():
            self._counts[:, counter] += self._weights[flow, counter] * flows[:, flow]
        return Seen(people, self._counts)

    def _moved(self, step: int, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The people and the flows, each by stratum."""
        self.states, totals, flows = self.process.advance(
            self.states, start, end, self.process.p, self._rng
        )
        return totals[..., None], flows[..., None]

    def keep(self, rows: np.ndarray) -> None:
        self.states, self._counts = self.states.take(rows, 0), self._counts.take(rows, 0)

    def place(self, states: np.ndarray, counts: np.ndarray) -> None:
        """Where no trigger gives a run any further memory."""
        self.states, self._counts = states.astype(self.states.dtype), counts


class _Driven(Particles):
    """Under a timeline, or by stratum. `_memory` has what else each run takes along, by name."""

    process: DrivenProcess

    def _start(self, count: int) -> np.ndarray:
        self._request = Request(
            float(self._plan.times[-1]),
            counted=tuple(range(len(self.process.model.flows))),
            counts_by_place=self._plan.is_split,
        )
        self.process.prepare(self._request)
        self._memory: dict[str, np.ndarray] = {}
        return np.empty((count, 0))

    def _moved(self, step: int, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        process, runs = self.process, range(len(self.states))
        seed, span = self._rng.integers(2**64, dtype=np.uint64), Span(start, end, step > 0)
        batch = blank_batch(process, seed, runs, np.empty(0), span, self._request)
        extras: dict[str, np.ndarray] = {
            name: np.zeros((len(runs), *extra.shape(0)), extra.dtype)
            for name, extra in process.extras().items()
        }
        leg = _Leg(process, batch, extras, self.states, self._memory)
        interruptible(leg.run, batch.stop)
        if failure := outcome(batch)[1]:
            raise fault(process.model, *failure, batch.budget)
        self.states, self._memory = leg.states, leg.memory
        people = extras["place_final"] if self._plan.is_split else batch.final[..., None]
        return people, batch.counts[:, 0, 1:]

    def keep(self, rows: np.ndarray) -> None:
        super().keep(rows)
        self._memory = {name: table.take(rows, 0) for name, table in self._memory.items()}


class _Leg(Stretches):
    """Stretches that take up where others ended."""

    def __init__(
        self, process: Any, batch: Any, extras: Any, states: np.ndarray, memory: Any
    ) -> None:
        super().__init__(process, batch, extras)
        self._before = states, memory

    @property
    def memory(self) -> dict[str, np.ndarray]:
        switches = {name: getattr(self.board, name) for name in ("on", "is_spent", "off_at")}
        return switches | {"final": self.batch.final, "counted": self.counted}

    def _open(self) -> None:
        if not self.batch.resumes:
            super()._open()
            return
        self.states[:] = self._before[0]
        for name, table in self.memory.items():
            table[:] = self._before[1][name]

    def _move(self, k: int, rows: np.ndarray, clock: float) -> None:
        is_done = self.batch.resumes and clock == self.batch.start  # at the end of the last leg
        if k in self.timeline.triggered or not is_done:
            super()._move(k, rows, clock)
