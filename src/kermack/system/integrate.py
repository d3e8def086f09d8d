"""A system's trajectory, step by step, with its events and interventions."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from kermack.errors import NotApplicable
from kermack.model.driven import DrivenModel
from kermack.model.outputs import Ends
from kermack.model.parameters import Values
from kermack.numerics.tolerances import TRAJECTORY
from kermack.system.dynamics import Dynamics
from kermack.system.events import Queue
from kermack.system.steering import Steering, counter
from kermack.system.timeline import On

AnySystem = TypeVar("AnySystem", bound=Dynamics)


class Step(NamedTuple, Generic[AnySystem]):
    """`at` gives the state at a time within the step, or a row for each of several times."""

    start: float
    end: float
    state: np.ndarray
    at: Callable[[Any], np.ndarray]
    system: AnySystem  # events and interventions replace it
    on: On = frozenset()
    is_waiting: bool = False  # for a triggered measure to run out


class Run(Generic[AnySystem]):
    """A trajectory in the making. After the system's state, `y` counts the `moves` by stratum.

    With `frozen_at`, rates stay as they are at that time, and nothing is switched or fired.
    """

    def __init__(
        self,
        system: AnySystem,
        y: np.ndarray,
        t: float,
        moves: Sequence[Ends | None] = (),
        *,
        rtol: float = TRAJECTORY,
        frozen_at: float | None = None,
    ) -> None:
        self.system, self.t, is_live = system, t, frozen_at is None
        if is_live and isinstance(system.model, DrivenModel) and not system.timeline:
            raise NotApplicable(
                "this is not computed under series or interventions", "Use solve or simulate."
            )
        self.steering = Steering(system.timeline, moves) if system.timeline and is_live else None
        self._queue = Queue(system.model.events) if system.model.events and is_live else None
        self._shown = system.size + len(moves) * system.channels.strata
        moves = self.steering.moves if self.steering else moves
        self._y = np.zeros(system.size + len(moves) * system.channels.strata)
        self._y[: len(y)] = y
        counts = counter(system, moves) if moves else None
        self._solver = system.solver(rtol=rtol, frozen_at=frozen_at, counts=counts)
        system.program.used(counts)
        self._solver.halts = self.steering.has_run_out if self.steering else None
        self._assigned: dict[str, float] = {}  # by events
        self.lowest = (0.0, 0.0, 0)

    @property
    def _until(self) -> float:
        due = self._queue.next_time() if self._queue else np.inf
        return min(due, self.steering.until) if self.steering else due

    def _settle(self, is_due: bool = False) -> bool:
        """Carry out what is due now. Whether anything was."""
        system, t, y = self.system, self.t, self._y
        is_due = bool(self.steering) and (is_due or t >= self._until)
        if self.steering and is_due:
            self.steering.settle(t, y)
            system = self.steering.system
            system = (
                system.with_values(Values(system.values | self._assigned))
                if self._assigned
                else system
            )
        if self._queue and (after := self._queue.fire(system, t, y[: system.size])):
            self._assigned |= {n: v for n, v in after[0].values.items() if v != system.values[n]}
            (system, y[: system.size]), is_due = after, True
        self.system = system
        return is_due

    def steps(self, end: float, checkpoints: Iterable[float] = ()) -> Iterator[Step[AnySystem]]:
        """Switches are sought from one of the `checkpoints` to the next, so `end` may be far."""
        solver, steering, shown = self._solver, self.steering, self._shown

        def jump() -> Step[AnySystem]:
            y = self._y[:shown].copy()
            return made(
                self.t, self.t, y, lambda times: np.broadcast_to(y, (*np.shape(times), shown))
            )

        def made(start: float, stop: float, y: np.ndarray, at: Any) -> Step[AnySystem]:
            own = at if len(y) == shown else lambda times: at(times)[..., :shown]
            on, is_waiting = (
                (steering.on, steering.is_waiting) if steering else (frozenset(), False)
            )
            return Step(start, stop, y[:shown], own, self.system, on, is_waiting)

        if self._settle():
            yield jump()
        solver.start(self._y, self.t, self.system.p)
        for horizon in [*checkpoints, end]:
            while self.t < min(horizon, end):
                near, when = min(horizon, end, steering.until if steering else end), None
                for step in solver.stretch(near, self._until):
                    if steering and steering.watched and (when := steering.crossing(step)):
                        yield made(step.start, when, y := step.at(when), step.at)
                        break
                    yield made(*step)
                self.t, self._y = (when, y.copy()) if when else (solver.t, solver.state)
                self.lowest = min(self.lowest, solver.lowest)
                if self._settle(bool(when) or solver.has_halted):
                    solver.start(self._y, self.t, self.system.p)
                    yield jump()

    def sampled(self, times: np.ndarray) -> tuple[np.ndarray, list[AnySystem], list[On], list[On]]:
        """At each time: `y`, the system, and the measures in force then and just before.

        The time of a jump shows its outcome.
        """
        states = np.tile(self._y[: self._shown], (len(times), 1))
        systems, now, before = [self.system] * len(times), [On()] * len(times), [On()] * len(times)
        is_stepped = self._queue or (self.steering and self.system.timeline.triggered)
        for step in self.steps(float(times[-1])) if is_stepped else self._stretches(times):
            side: Any = "right" if step.end > step.start else "left"
            first, last = (
                times.searchsorted(step.start, side),
                times.searchsorted(step.end, "right"),
            )
            if last > first:
                states[first:last] = step.at(times[first:last])[:, : self._shown]
                systems[first:last] = [step.system] * (last - first)
                now[first:last] = [step.on] * (last - first)
                before[first:last] = now[first:last] if side == "right" else before[first:last]
        return states, systems, now, before

    def _stretches(self, times: np.ndarray) -> Iterator[Step[AnySystem]]:
        """From one knot to the next without returning to Python. `at` serves only `times`."""
        wanted = set(times.tolist())
        while True:
            self._settle(self._solver.has_halted)
            start, y, on = self.t, self._y, self.steering.on if self.steering else On()
            if start in wanted:
                yield Step(start, start, y, partial(_first_rows, y[None]), self.system, on)
            if start >= times[-1]:
                return
            self.t = min(float(times[-1]), self._until)
            inside = times[times.searchsorted(start, "right") : times.searchsorted(self.t, "right")]
            found = self._solver.advance(y, start, self.t, self.system.p, inside)
            self.t = self._solver.t if self._solver.has_halted else self.t
            self._y, self.lowest = self._solver.state, min(self.lowest, self._solver.lowest)
            yield Step(start, self.t, self._y, partial(_first_rows, found), self.system, on)


def _first_rows(states: np.ndarray, times: np.ndarray) -> np.ndarray:
    return states[: len(times)]


def integrate(
    system: AnySystem,
    state: np.ndarray,
    start: float,
    end: float,
    *,
    rtol: float = TRAJECTORY,
    frozen_at: float | None = None,
    count_infections: bool = False,
    checkpoints: Iterable[float] | None = None,
) -> Iterator[Step[AnySystem]]:
    """The steps of a `Run` from `start` to `end`. A jump is a step of no length.

    With `count_infections`, `state` carries the cohort's infections so far after the system's own.
    """
    counted = None if system.model.cohort.infections else (None, None)  # that is nobody's move
    run = Run(system, state, start, [counted] * count_infections, rtol=rtol, frozen_at=frozen_at)
    return run.steps(end, () if checkpoints is None else checkpoints)


def state_at(system: AnySystem, t: float) -> tuple[AnySystem, np.ndarray]:
    """The system with what is in force at `t` held for ever, and the state at that time."""
    states, systems, on, _ = Run(system, system.initial, 0.0).sampled(np.array([t]))
    return held(systems[0], t, on[0]), states[0]


def system_at(system: AnySystem, t: float) -> AnySystem:
    if system.model.events or (system.timeline and system.timeline.triggered):
        return state_at(system, t)[0]
    return held(system, t, system.timeline.scheduled(t)) if system.timeline else system


def held(system: AnySystem, t: float, on: On) -> AnySystem:
    """Without its timeline, but with what events have assigned."""
    if not system.timeline:
        return system
    found = system.timeline.held(t, on)
    assigned = {name for event in system.model.events for name, _ in event.assignments}
    changed = {name: system.values[name] for name in assigned & system.values.keys()}
    return found.with_values(Values(found.values | changed)) if changed else found


def along(steps: list[Step[Any]]) -> Callable[[float], tuple[Any, np.ndarray]]:
    """The system and the state at any time of these steps, for equations solved backwards."""
    ends = [step.end for step in steps[:-1]]

    def at(t: float) -> tuple[Any, np.ndarray]:
        step = steps[bisect.bisect(ends, t)]
        return step.system, np.maximum(step.at(t), 0.0)

    return at
