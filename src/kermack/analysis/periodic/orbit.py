"""The periodic orbit that a population without infection settles on."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kermack.analysis.cycles.motion import FINE, Motion
from kermack.analysis.periodic.iteration import dominant, fixed_point
from kermack.engine.solver import Solver
from kermack.errors import NotApplicable
from kermack.model.parameters import Values
from kermack.numerics.matrix import DENSE_UP_TO, Matrix
from kermack.system.forcing import Forcing, plain_waves
from kermack.system.integrate import Run, Step, system_at
from kermack.system.steering import ALL_BUT_NONE
from kermack.system.system import System
from kermack.system.timeline import On

_NOISE = 3e-10  # of the state after one period


class Stretch(NamedTuple):
    """Rates are smooth in it. Each of the `pulses` at its end takes the infected x to exp(-V) x."""

    start: float
    end: float
    system: System
    pulses: tuple[Matrix, ...]


class Orbit:
    """One period of it, from `start`. `fixed` is its state, if that does not move."""

    def __init__(self, system: System, rates: Forcing) -> None:
        assert rates.period
        self.system, self.period, self._motion = system, rates.period, Motion(system, rates)
        self.start, self.end = self._motion.start, self._motion.start + rates.period
        self._systems: dict[On, System] = {}
        self._solver: Solver | None = None
        if waves := plain_waves(system):
            quarters = round(4 * self.period / waves[0])
            self._edges = np.linspace(self.start, self.end, quarters + 1)
            self._solver = system.solver(rtol=FINE)
            self._solver._is_timed = False  # its search for pulses would take most of the time
        else:
            self._edges = np.unique([self.start, *system.restarts(self.start, self.end), self.end])
        measures = system.timeline.measures if system.timeline else ()
        held, given = system_at(system, self.start), system.given_disease_free
        self.fixed: np.ndarray | None = None
        x = system.without_history() if given is None else given
        if not any(measure.move for measure in measures) and not self._moves_the_uninfected():
            self.fixed = held.disease_free(self.start)
            if given is None and rates.start:  # what has ended counts
                self.fixed = held.settled(self.start, self._from_the_start(x))
            x = self._with_pools(self.fixed)
        else:
            x = self._settled(self._from_the_start(x))
            # The population's own objections to any R0.
            probe = held.with_numbers(held.p)
            probe.given_disease_free = held.without_history()
            probe.disease_free(self.start)
        self._x = x

    def in_force(self, t: float) -> System:
        if not (timeline := self.system.timeline):
            return self.system
        if (on := timeline.scheduled(t)) not in self._systems:
            self._systems[on] = self._built(timeline.piece(t, on).values)
        return self._systems[on]

    def _built(self, values: Values) -> System:
        """Not the timeline's own, which opens a move in the channels alone: F and V may not be
        taken from those."""
        timeline = self.system.timeline
        return timeline.builder.system(timeline.model, values)

    def _moves_the_uninfected(self) -> bool:
        system = self.system
        x = np.random.default_rng(0).uniform(0.1, 1, system.size) * (system.initial.max() or 1.0)
        x[system.infected] = 0.0
        inside = self._edges[:-1, None] + np.diff(self._edges)[:, None] * [0.07, 0.414, 0.89]
        times = inside[np.diff(self._edges) > 1e-9 * self.period].ravel().tolist()
        changes = (self.in_force(t).rhs(t, x) for t in times)
        first = next(changes)
        return any(np.any(np.abs(change - first) > 1e-12 * np.abs(first)) for change in changes)

    def _from_the_start(self, x: np.ndarray) -> np.ndarray:
        if self._solver:
            return self._solver.advance(x, 0.0, self.start, self.system.p)
        return Run(self.system, x, 0.0, rtol=FINE).sampled(np.array([self.start]))[0][0]

    def _with_pools(self, x: np.ndarray) -> np.ndarray:
        system, pools = self.system, self.system.indices(self.system.model.roles.susceptible)
        before = system.totals(system.without_history())[pools].sum()
        if system.given_disease_free is None and system.totals(x)[pools].sum() < 1e-7 * before:
            raise NotApplicable(
                "the periodic R0 is not given: in the end nobody is susceptible even without "
                "infection, so it would be 0 for any disease",
                "Add births or waning, or use solve.",
            )
        return x

    def _settled(self, start: np.ndarray) -> np.ndarray:
        system = self.system

        def after(x: np.ndarray) -> np.ndarray:
            if self._solver:
                end = np.maximum(self._solver.advance(x, self.start, self.end, system.p), 0.0)
            else:
                end = np.maximum(self._motion.after(x, self.period), 0.0)
            if end[system.infected].any():
                raise imported()
            end[system.tallies] = start[system.tallies]
            return end

        most = 1_000 if system.size <= DENSE_UP_TO else 150
        found = fixed_point(after, start, _NOISE, most, 1e-9 * start.max())
        if found is None:
            raise _never_repeats()
        # Steady growth looks like rest once the numbers are huge, but twice as many do not fall.
        if (grown := found.x > 100 * start.max()).any():
            doubled = found.x * (1 + grown)
            if after(doubled)[grown].sum() > (1 - 1e-7) * doubled[grown].sum():
                raise _never_repeats()
        x = self._with_pools(found.x)
        size = x + 1e-3 * x.max()
        if found.is_extrapolated and (way := (start - x) / size).any():
            base = after(x)

            def product(v: np.ndarray) -> np.ndarray:
                return (after(x + 1e-5 * size * v) - base) / (1e-5 * size)

            leading = dominant(product, way, 1e-2, 8)
            if leading and abs(leading[0]) > 1.02:
                raise _never_repeats()
        return x

    @cached_property
    def _steps(self) -> list[Step[System]]:
        """Without the jumps."""
        steps = [s for s in self._motion.steps(self._x, self.period) if s.end > s.start]
        if any(step.state[self.system.infected].any() for step in steps):
            raise imported()
        return steps

    @cached_property
    def _ends(self) -> list[float]:
        return [step.end for step in self._steps[:-1]]

    def at(self, t: float) -> np.ndarray:
        """The state. At a pulse it is the one after it."""
        if self.fixed is not None:
            return self.fixed
        return np.maximum(self._steps[bisect.bisect(self._ends, t)].at(t), 0.0)

    def along(self, times: np.ndarray) -> np.ndarray:
        """A row for each of these ascending times."""
        if self._solver and self.fixed is None and self.system.size <= DENSE_UP_TO:
            states = self._solver.advance(self._x, self.start, times[-1], self.system.p, times)
            return np.maximum(states, 0.0)
        return np.array([self.at(t) for t in times.tolist()])

    def phase(self, t: Any) -> Any:
        """The same time of year, within the period that is followed."""
        return self.start + (t - self.start) % self.period

    @cached_property
    def stretches(self) -> list[Stretch]:
        return [
            Stretch(start, end, self.in_force((start + end) / 2), tuple(self._pulses(end)))
            for start, end in itertools.pairwise(self._edges.tolist())
        ]

    def _pulses(self, t: float) -> Iterator[Matrix]:
        """A move at an instant is its flow acting alone, for as long as it takes."""
        system, timeline = self.system, self.system.timeline
        tables = enumerate(timeline.timetables if timeline else ())
        touched: set[str | None] = set()
        for k in [k for k, table in tables for _ in range(table.moves_at(t))]:
            measure, values = timeline.measures[k], timeline.values_at(t, frozenset())
            source, x = measure.move[0], self.at(t - 1e-12 * self.period)
            was_touched, touched = source in touched, touched | set(measure.move)
            # In a household or a pair, the moves of the uninfected change infected states too.
            is_ill = source in system.model.roles.infected
            if not (is_ill or (source and system.channels.people is not None)):
                continue
            share = values[measure.number(measure.amount)]
            if measure.amount == "people":
                if was_touched and not is_ill:
                    raise NotApplicable(
                        f"the periodic R0 is not given: '{measure.name}' moves a number of people "
                        f"just as another move changes {source}",
                        "Give it a share, or a time of its own.",
                    )
                waiting = system.by_stratum(x)[system.compartments.index(source)]
                share = min(share / max((waiting * timeline.masks[k]).sum(), 1e-300), 1.0)
            with np.errstate(divide="ignore"):
                hazard = np.minimum(-np.log1p(-share), ALL_BUT_NONE)
            shut, wide = (
                self._built(timeline.with_gates(values, gates))
                for gates in ({}, {k: hazard * timeline.gate(k)})
            )
            yield wide.next_generation(t, x).v - shut.next_generation(t, x).v


def imported() -> NotApplicable:
    return NotApplicable(
        "the periodic R0 is not defined: cases arise even when nobody is infected",
        "Set the rate of imported cases to 0 to get it for local spread.",
    )


def _never_repeats() -> NotApplicable:
    return NotApplicable(
        "there is no periodic R0: without infection, the population does not come to repeat with "
        "the period of the rates",
        "Balance births and deaths over a period, or use solve.",
    )
