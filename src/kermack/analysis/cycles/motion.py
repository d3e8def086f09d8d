"""Where a state is after some time, and how that changes with the state."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kermack.errors import ComputationError, NotApplicable
from kermack.numerics.conservation import conserved_rows
from kermack.scenario import Scenario
from kermack.system.forcing import Forcing, forcing, phases
from kermack.system.integrate import Step, integrate
from kermack.system.system import System
from kermack.system.timeline import Piece

FINE = 1e-10  # the tolerance of a step, where a cycle is solved for
_OFFSET = 0.01414213562  # of a period: shooting starts where no pulse or switch is likely to be
_MOST_ENTRIES = 600  # of a state with its derivatives; a stiff solver's work is their cube


def forcing_of(scenario: Scenario) -> Forcing:
    if scenario.model.events:
        raise NotApplicable(
            "cycles are not computed in a model with SBML events",
            "Write what the events do as conditions in the rates.",
        )
    return forcing(scenario._system, scenario._period)


def _in_force(system: System, t: float) -> System:
    timeline = system.timeline
    return timeline.system(timeline.piece(t, timeline.scheduled(t))) if timeline else system


class Motion:
    """Every run begins at the time `start`. Without a period, rates stay as they are then."""

    def __init__(self, system: System, rates: Forcing) -> None:
        self.period, timeline = rates.period, system.timeline
        self.start = rates.start + _OFFSET * (rates.period or 0.0)
        self.system = _in_force(system, self.start)
        is_timed = bool(system.program.schedules or timeline)
        self._frozen_at = self.start if self.period is None and is_timed else None
        # Repeated interventions are applied by `integrate`, and not by the solver alone.
        self._by_steps = bool(timeline) and timeline.next_knot(self.start) < np.inf

    def steps(
        self, x: np.ndarray, duration: float, rtol: float = FINE, checkpoints: Any = None
    ) -> Iterator[Step[System]]:
        options = {"rtol": rtol, "frozen_at": self._frozen_at, "checkpoints": checkpoints}
        return integrate(self.system, x, self.start, self.start + duration, **options)

    def after(self, x: np.ndarray, duration: float, rtol: float = FINE) -> np.ndarray:
        if self._by_steps:
            for step in self.steps(x, duration, rtol):
                x = step.state
            return x
        return self._advanced(x, duration, rtol=rtol)

    def _advanced(self, y: np.ndarray, duration: float, **options: Any) -> np.ndarray:
        solver = self.system.solver(frozen_at=self._frozen_at, **options)
        return solver.advance(y, self.start, self.start + duration, self.system.p)

    def varied(self, x: np.ndarray, duration: float, changes: np.ndarray) -> np.ndarray:
        """The derivative of `after` along each row of `changes`, which are of the size of `x`."""
        count, found = max(1, _MOST_ENTRIES // len(x)), []
        if not self._by_steps:
            try:
                for first in range(0, len(changes), count):
                    part = changes[first : first + count]
                    still = np.zeros((len(part), len(self.system.p)))
                    y = self._advanced(
                        np.r_[x, part.ravel()], duration, rtol=FINE, directions=still
                    )
                    found.append(y.reshape(-1, len(x))[1:])
                return np.concatenate(found)
            except ComputationError:  # the variational equations do not slide along a threshold
                self.after(x, duration)
        end = self.after(x, duration)
        return np.array([self.after(x + 1e-6 * change, duration) - end for change in changes]) * 1e6

    def velocity(self, x: np.ndarray, duration: float) -> np.ndarray:
        """On an orbit of that `duration`."""
        if self.system.is_held(self.start, x):
            return (self.after(x, 1e-7 * duration) - x) / (1e-7 * duration)
        return self.system.rhs(self.start, x)

    @cached_property
    def laws(self) -> Any:
        """The totals that are conserved all the time, and not only between two pulses."""
        system, laws = self.system, self.system.conserved(self.start)
        if self.period is None or not (count := laws.shape[0]):
            return laws
        times = phases(system, self.start, self.period)
        times = np.resize(times, max(len(times), 4 * min(count, 64) + 8))
        p = [_in_force(system, t).p for t in times.tolist()]
        if timeline := system.timeline:  # a move at an instant is a flow whose gate stays shut
            gates = {k: timeline.gate(k) for k, m in enumerate(timeline.measures) if m.move}
            values = timeline.with_gates(timeline.values_at(self.start, frozenset()), gates)
            p += [timeline.system(Piece(self.start, self.start, values, {})).p] * len(times)
            times = np.tile(times, 2)
        x = np.random.default_rng(0).uniform(0.05, 1, (len(times), system.size))
        x *= system.initial.max() or 1.0
        fluxes = system.program.at(system.p).many(system.program.fluxes, times, x, np.array(p)).T
        net = laws @ (system.channels.changes @ fluxes)
        gross = abs(laws) @ (abs(system.channels.changes) @ np.abs(fluxes))
        is_kept = ~np.any(np.abs(net) > 1e-10 * gross, axis=1)
        if is_kept.all() or count > 64:
            return laws[np.flatnonzero(is_kept)]
        return conserved_rows(net, gross) @ (laws.toarray() if sparse.issparse(laws) else laws)
