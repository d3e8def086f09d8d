"""Time stepping that restarts at every switch and keeps small numbers of infected accurate."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from kermack.errors import ComputationError
from kermack.numerics.matrix import DENSE_UP_TO, Matrix
from kermack.system.system import System

MAX_STEPS = 2_000_000
_MAX_STATE_SWITCHES = 5_000


@dataclass(frozen=True)
class Step:
    """One step. `at` interpolates within it, and is valid only until the next step is taken."""

    start: float
    end: float
    state: np.ndarray
    system: System  # events can replace it
    at: Callable[[float], np.ndarray]


def integrate(
    system: System,
    state: np.ndarray,
    start: float,
    end: float,
    *,
    rtol: float = 1e-9,
    frozen_at: float | None = None,
    count_infections: bool = False,
    checkpoints: np.ndarray | None = None,
) -> Iterator[Step]:
    """The steps from `start` to `end`. A jump by an event is a step of no length.

    With `frozen_at`, rates stay as they are at that time and nothing switches. With
    `count_infections`, `state` carries the cumulative incidence after the system's own entries.
    Switches are looked for from one of the `checkpoints` to the next, so `end` can be very far.
    """
    run = _Run(system, state.astype(float), start, rtol, frozen_at, count_infections)
    yield from run.fire_events()
    for horizon in [*(checkpoints if checkpoints is not None else []), end]:
        restarts: list[float] | None = None
        while run.t < min(horizon, end):
            if restarts is None:
                timed = frozen_at is None and run.system.model.depends_on_time
                restarts = list(run.system.restarts(run.t, horizon)[::-1]) if timed else []
            while restarts and restarts[-1] <= run.t:
                restarts.pop()
            before = run.system
            yield from run.advance(min(*restarts[-1:], horizon, end, run.next_event_time()))
            yield from run.fire_events()
            if run.system is not before:
                restarts = None


def state_at(system: System, t: float) -> tuple[System, np.ndarray]:
    """The system, as events have left it, and its state at time `t`."""
    state = system.initial
    for step in integrate(system, state, 0.0, t):
        system, state = step.system, step.state
    return system, state


def system_at(system: System, t: float) -> System:
    return system if system.events is None else state_at(system, t)[0]


class _Run:
    def __init__(
        self,
        system: System,
        x: np.ndarray,
        t: float,
        rtol: float,
        frozen_at: float | None,
        counting: bool,
    ) -> None:
        self.system, self.x, self.t, self.rtol = system, x, t, rtol
        self.frozen_at, self.counting = frozen_at, counting
        self.size = system.size
        self.queue = system.events.queue() if system.events and frozen_at is None else None
        self.steps = self.state_switches = self.held_back = 0
        self.stiff = False

    def next_event_time(self) -> float:
        return self.queue.next_time() if self.queue else np.inf

    def fire_events(self) -> Iterator[Step]:
        if self.queue and (fired := self.queue.fire(self.system, self.t, self.x[: self.size])):
            self.system = fired[0]
            x = self.x = np.concatenate([fired[1], self.x[self.size :]])
            yield Step(self.t, self.t, x, self.system, lambda _: x)

    def advance(self, stop: float) -> Iterator[Step]:
        """Step towards `stop`, until a condition on the state flips or tolerances are outdated."""
        system, size = self.system, self.size
        if stop - self.t <= 16 * np.spacing(abs(stop)):
            x = self.x
            yield Step(self.t, stop, x, system, lambda _: x)
            self.t = stop
            return
        # Inside the stretch, so that a rate's value at the switch itself never leaks in.
        margin = min(8 * np.spacing(max(abs(self.t), abs(stop))), (stop - self.t) / 4)
        first, last = self.t + min(margin, 8 * np.spacing(abs(self.t))), stop - margin

        def clock(t: float) -> float:
            return min(max(t, first), last) if self.frozen_at is None else self.frozen_at

        infected = float(np.abs(self.x[system.infected]).sum())
        solver = self._solver(clock, stop, infected)
        positions = system.switch_positions(clock(self.t), self.x[:size])
        while solver.status == "running":
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                solver.step()
            try:
                self._check(solver)
            except ComputationError:
                if not 0 < infected < 1e-100 * np.abs(self.x).max():
                    raise
                self.x = self.x.copy()
                self.x[system.infected] = 0.0  # so few that their products underflow
                return
            at = _lazy(solver)
            start, self.t, self.x = self.t, solver.t, solver.y

            def flipped(t: float, x: np.ndarray) -> bool:
                now = system.switch_positions(clock(t), x[:size])
                return not np.array_equal(now, positions)  # type: ignore[arg-type]

            switched = positions is not None and flipped(self.t, self.x)
            if switched:
                self._go_back_to_switch(start, at, flipped)
            yield Step(start, self.t, self.x, system, at)
            faded = np.abs(self.x[system.infected]).sum() < 1e-4 * infected and infected > 1e-270
            if switched or faded or self._turns_stiff(solver, stop):
                return

    def _solver(self, clock: Callable[[float], float], stop: float, infected: float) -> Any:
        from scipy.integrate import DOP853, LSODA

        system, size, extra = self.system, self.size, len(self.x) - self.size

        def rhs(t: float, x: np.ndarray) -> np.ndarray:
            change = system.rhs(clock(t), x[:size])
            if self.counting:
                return np.concatenate([change, system.incidence(clock(t), x[:size])])
            return change

        def jacobian(t: float, x: np.ndarray) -> Any:
            matrix = system.jacobian(clock(t), x[:size])
            # Rounding in the linear solver must not seed an infection that is absent.
            live = (x[:size] != 0) | (system.rhs(clock(t), x[:size]) != 0)
            if size <= DENSE_UP_TO:
                dense = np.nan_to_num(matrix.dense(), posinf=0, neginf=0)
                return np.pad(dense * np.outer(live, live), (0, extra))
            keep = sparse.diags_array(1.0 * live)
            direct = keep @ sparse.csr_array(matrix.direct) @ keep
            if matrix.left is None:
                return Matrix(direct, owners=matrix.owners)
            return Matrix(direct, keep @ matrix.left, matrix.right @ keep, matrix.owners)

        # A trough of 1e-20 cases decides when the next wave comes, so the infected are measured
        # against their own total and not against the population.
        scale = float(np.abs(self.x).max()) or 1.0
        fine = 1e-15 if size <= DENSE_UP_TO else 1e-3 * self.rtol
        atol = np.full(len(self.x), fine * scale * 1e-3)
        if infected:
            atol[system.infected] = np.minimum(atol[0], max(fine * infected, 1e-290))
            atol[size:] = atol[system.infected[0]]
        options = {"rtol": self.rtol, "atol": atol}
        with np.errstate(all="ignore"):
            if not np.isfinite(rhs(self.t, self.x)).all():
                raise self._not_finite(rhs(self.t, self.x))
            if size <= DENSE_UP_TO:
                return LSODA(rhs, self.t, self.x, stop, jac=jacobian, **options)
            if self.stiff:
                return _implicit(rhs, jacobian, self.t, self.x, stop, options)
            return DOP853(rhs, self.t, self.x, stop, **options)

    def _turns_stiff(self, solver: Any, stop: float) -> bool:
        if self.size <= DENSE_UP_TO or self.stiff or self.steps % 20:
            return False
        fastest = np.abs(self.system.jacobian(self.t, self.x[: self.size]).diagonal()).max()
        if solver.step_size * fastest > 1.5 and stop - self.t > 300 * solver.step_size:
            # Implicit steps are longer only if the solution itself changes little in a step. In
            # the tail of an epidemic it does not, and the run may soon be given up.
            self.held_back += 1
            pace = np.abs(solver.f) / (np.abs(solver.y) + solver.atol / solver.rtol)
            calm = solver.step_size * np.sqrt(np.mean(pace**2)) < self.rtol**0.2
            self.stiff = bool(calm or self.held_back >= 20)
        return self.stiff

    def _go_back_to_switch(
        self, start: float, at: Callable[[float], np.ndarray], flipped: Callable[..., bool]
    ) -> None:
        low, high = start, self.t
        while high - low > 1e-13 * max(abs(high), self.t - start):
            middle = (low + high) / 2
            low, high = (low, middle) if flipped(middle, at(middle)) else (middle, high)
        if high < self.t:
            self.t, self.x = high, at(high)
        self.state_switches += 1
        if self.state_switches > _MAX_STATE_SWITCHES:
            raise ComputationError(
                f"near t = {self.t:g} a condition on the state flips back and forth without end",
                "Replace the sharp switch by a steep curve, such as (1 + tanh(k*(I - c)))/2.",
            )

    def _check(self, solver: Any) -> None:
        self.steps += 1
        if not np.abs(solver.y).max() < 1e290:
            raise self._not_finite(np.where(np.abs(solver.y) < 1e290, 0, np.nan))
        stuck = solver.t == self.t and solver.status == "running" and self.steps % 1_000 == 0
        crawling = self.steps % 50_000 == 0 and solver.step_size < 1e-9 * abs(solver.t)
        if solver.status == "failed" or stuck or crawling or self.steps > MAX_STEPS:
            raise ComputationError(
                f"the solver did not converge: it could not get past t = {solver.t:g}",
                "Look for a rate that grows without bound or a switch that flips back and forth, "
                "or solve over a shorter time.",
            )

    def _not_finite(self, values: np.ndarray) -> ComputationError:
        index = min(int(np.argmin(np.isfinite(values))), self.size - 1)
        return ComputationError(
            f"{self.system.label(index)} is no longer a finite number after t = {self.t:g}",
            "Look for growth without bound, a division by zero or the root of a negative number.",
        )


def _implicit(
    rhs: Any, jacobian: Any, t: float, x: np.ndarray, stop: float, options: dict[str, Any]
) -> Any:
    """SciPy's BDF with a `Matrix` in place of its sparse Jacobian, whose factors would fill in.

    The Jacobian may leave out trailing entries of the state on which nothing depends.
    """
    from scipy.integrate import BDF

    solver = BDF(rhs, t, x, stop, jac=lambda *_: sparse.csc_array((len(x), len(x))), **options)
    solver.jac, solver.J = jacobian, jacobian(t, x)
    size = solver.J.shape[0]
    solver.I = Matrix(sparse.eye_array(size, format="csr"))

    def prepare(matrix: Matrix) -> Any:
        sizes = (solver.atol + solver.rtol * np.abs(solver.y))[:size]
        with suppress(np.linalg.LinAlgError):
            return matrix.solver(tolerance=1e-4, sizes=sizes)
        return None

    def solve(prepared: Any, b: np.ndarray) -> np.ndarray:
        with suppress(np.linalg.LinAlgError):
            if prepared is not None:
                return np.concatenate([prepared(b[:size]), b[size:]])
        return np.full(len(b), np.nan)  # makes the solver shorten its step

    solver.lu, solver.solve_lu = prepare, solve
    return solver


def _lazy(solver: Any) -> Callable[[float], np.ndarray]:
    interpolants: list[Any] = []

    def at(t: float) -> np.ndarray:
        if not interpolants:
            interpolants.append(solver.dense_output())
        return interpolants[0](t)

    return at
