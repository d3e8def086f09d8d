"""The deterministic engine: from any state, at any time, with any numbers.

Time is cut into smooth stretches, at the times that the schedule names and wherever a condition
on the state flips. Each starts with the compiled explicit method, and turns to an implicit one if
it proves stiff.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from kermack.engine import evaluator, machine, stiff
from kermack.engine import runge_kutta as rk
from kermack.engine.program import Program, address
from kermack.engine.stepper import Stepper
from kermack.engine.switches import Switches, has_switches
from kermack.errors import ComputationError
from kermack.numerics.tolerances import TRAJECTORY

_MOST_STEPS = 2_000_000  # in one stretch; a hundred times as many explicit ones of a small system
_MOST_SWITCHES = 200_000
_FALLS = np.arange(7) % 2 == 1


class Step(NamedTuple):
    """`at` gives the state at a time within the step, or a row for each of several times."""

    start: float
    end: float
    state: np.ndarray
    at: stiff.Interpolant


class Solver(Stepper):
    """It serves one thread. A state `y` is the channels' state and then any `counts`.

    `counts` has a key to keep it under, and a function that gives its rows over the channels.
    With `directions`, rows like `p`, the state's derivative in each follows it in `y` (the forward
    sensitivity equations). With `frozen_at`, rates stay as they are at that time.

    `halts` is asked of the state whenever machine code returns, as it does on meeting stiffness.
    """

    def __init__(
        self,
        program: Program,
        label: Callable[[int], str],
        *,
        rtol: float = TRAJECTORY,
        frozen_at: float | None = None,
        counts: tuple[Any, Any] | None = None,
        directions: np.ndarray | None = None,
    ) -> None:
        rows = program.change_with(counts)
        super().__init__(program, rows, rtol, directions)
        self._frozen_at, self._directions, self._rtol = frozen_at, directions, rtol
        self._is_timed = frozen_at is None and bool(program.schedules)
        self._switches = Switches(self._at, rows) if has_switches(program) else None
        self.label = label
        self.halts: Callable[[np.ndarray], bool] | None = None
        self.has_halted = False

    @property
    def state(self) -> np.ndarray:
        return self._y[: self.size].copy()

    def start(self, y: np.ndarray, t: float, p: np.ndarray) -> None:
        """Entries that `y` leaves out are 0."""
        self._begin(y, p)
        self.t, self.has_halted = t, False
        self._horizon, self._flips, self._flips_from, self._is_new = -np.inf, 0, t, True

    def advance(
        self,
        y: np.ndarray,
        start: float,
        end: float,
        p: np.ndarray,
        times: np.ndarray | None = None,
    ) -> np.ndarray:
        """The state at `end`, or a row for each of the ascending `times` from `start` to `end`."""
        self.start(y, start, p)
        wanted = np.ascontiguousarray([] if times is None else times, dtype=float)
        states, self._ints[rk.NEXT_TIME] = np.empty((len(wanted), self._width)), 0
        if len(wanted):
            self._ints[rk.TIMES : rk.OUTPUT + 1] = address(wanted), len(wanted), 0, address(states)
        try:
            while self.t < end and not self.has_halted:
                for step in self.stretch(end, every_step=False):
                    first, last = self._ints[rk.NEXT_TIME], wanted.searchsorted(step.end, "right")
                    if last > first:
                        states[first:last, : self.size] = step.at(wanted[first:last])
                        self._ints[rk.NEXT_TIME] = last
        finally:
            self._ints[rk.TIME_COUNT] = 0
        states[self._ints[rk.NEXT_TIME] :] = self._y
        return self.state if times is None else states[:, : self.size]

    def stretch(
        self, horizon: float, until: float = np.inf, *, every_step: bool = True
    ) -> Iterator[Step]:
        """The steps up to the next switch, or to `horizon` or `until`.

        Switches in time are looked for up to `horizon` at once.
        """
        stop = min(horizon, until)
        if self._is_timed:
            if horizon != self._horizon:
                self._horizon, self._restarts = (
                    horizon,
                    self._at.restarts(self.t, horizon).tolist()[::-1],
                )
            while self._restarts and self._restarts[-1] <= self.t:
                self._restarts.pop()
            stop = min([stop, *self._restarts[-1:]])
        if stop - self.t <= 4e-15 * abs(stop):
            start, self.t, y = self.t, stop, self.state
            yield Step(start, stop, y, lambda times: np.broadcast_to(y, (*np.shape(times), len(y))))
            return
        # Inside the stretch, so that a rate's value at the switch itself never leaks in.
        margin = min(2e-15 * max(abs(self.t), abs(stop)), (stop - self.t) / 4)
        self._clock = (self.t + min(margin, max(2e-15 * abs(self.t), 1e-300)), stop - margin)
        if self._frozen_at is not None:
            self._clock = (self._frozen_at, self._frozen_at)
        if self._switches is None:
            yield from self._smooth(stop, every_step)
        else:
            yield from self._watched(self._switches, stop, horizon)
        if self._is_timed and self.t == stop < horizon and np.any(self._directions):
            self._shift_with_switch(np.asarray(self._directions))

    def _now(self, t: Any) -> Any:
        return (
            np.clip(t, *self._clock) if np.ndim(t) else min(max(t, self._clock[0]), self._clock[1])
        )

    def _watched(self, switches: Switches, stop: float, horizon: float) -> Iterator[Step]:
        if self._is_new:
            switches.start(self._now(self.t), self._y)
        self._is_new, lowest = False, self._reals[rk.LOWEST]
        for step in self._smooth(stop, every_step=True):
            when = switches.first_crossing(step.start, step.end, step.at, self._now)
            if when is not None:
                self.t, self._y[: self.size] = when, step.at(when)
                self._reals[rk.LOWEST], self._reals[rk.STEP] = lowest, step.end - step.start
                self._note_lowest()
                switches.cross(self._now(when), self._y[: self.size], self._directions)
                yield Step(step.start, when, self.state, step.at)
                return self._count_flip(horizon, 2_000 + 4 * switches.count)
            lowest = min(lowest, step.state[: self._n].min())
            yield step

    def _count_flip(self, horizon: float, batch: int) -> None:
        self._flips += 1
        if self._flips == batch:
            if (horizon - self.t) * batch > _MOST_SWITCHES * (self.t - self._flips_from):
                raise ComputationError(
                    f"near t = {self.t:g} a condition on the state flips back and forth for ever",
                    "Replace the sharp switch by a steep curve, such as (1 + tanh(k*(I - c)))/2.",
                )
            self._flips, self._flips_from = 0, self.t

    def _smooth(self, stop: float, every_step: bool) -> Iterator[Step]:
        ints, reals, width = self._ints, self._reals, self._width
        reals[rk.NOW], reals[rk.END], reals[rk.FIRST], reals[rk.LAST] = self.t, stop, *self._clock
        ints[rk.STEPS] = ints[rk.RECORDS] = 0
        ints[rk.CALM] *= every_step
        # An implicit step costs as much as tens of compiled ones, unless Python sees those too.
        seen = 2_500 if self._switches is None else 300
        ints[rk.PATIENCE] = min(self._patience, seen) if every_step else self._patience
        wanted = ints[rk.TIME_COUNT]
        status = rk.STIFF if self._switches and self._switches.sliding else rk.PAUSED
        while status == rk.PAUSED:
            # Returning to Python now and then lets Ctrl-C through.
            ints[rk.MOST_STEPS] = most = max(
                1, min(16, 4_000 // width) if every_step else 1_000_000 // width
            )
            if every_step:
                records = np.empty((most, rk.RECORD_ROWS, width))
                ints[rk.RECORDS], ints[rk.TIME_COUNT] = address(records), 0
            status = self._advance(*self._arguments)
            ints[rk.TIME_COUNT], self.t = wanted, float(reals[rk.NOW])
            for record in records[: ints[rk.RECORDED]] if every_step else ():
                yield _recorded(record, self.size)
            if status in (rk.PAUSED, rk.STIFF) and self._is_halted():
                return
            # Starting a large system's implicit steps costs more than waiting for the end might.
            if status == rk.STIFF and not self._is_small and ints[rk.STEPS] < ints[rk.PATIENCE]:
                status = rk.PAUSED
            if status == rk.PAUSED and ints[rk.STEPS] > 100 * ints[rk.PATIENCE]:
                status = (
                    rk.STIFF if stop - self.t > 1e4 * ints[rk.PATIENCE] * reals[rk.STEP] else status
                )
        if status in (rk.STUCK, rk.NOT_FINITE):
            raise self._failure(is_finite=status == rk.STUCK)
        while self.t < stop and not self.has_halted:
            yield from self._implicit(stop)

    def _is_halted(self) -> bool:
        self.has_halted = self.halts is not None and self.halts(self._y)
        return self.has_halted

    def _field(self, t: float, y: np.ndarray) -> np.ndarray:
        if self._switches and self._switches.sliding:
            return self._switches.slide(self._now(t), y)[0]
        self._scratch[: self.size], job = y, self._job
        machine.compiled(evaluator.field)(
            job.address, self._now(t), int(self._ints[rk.SCRATCH]), job.out_address
        )
        return job.out.copy()

    def _implicit(self, stop: float) -> Iterator[Step]:
        """Until the infected have faded so far that the tolerances are out of date."""
        n, infected = self._n, self._at.channels.infected
        renew = functools.partial(machine.compiled(rk.tolerances), *self._arguments)
        renew(address(self._allowed))
        y, atol = self.state, self._allowed.copy()
        largest, cases = np.abs(y[:n]).max() or 1.0, np.abs(y[infected]).sum()
        followed = infected[atol[infected] < 1e-7 * np.abs(y[infected])]
        if self._reals[rk.OWN] == rk.UNFOLLOWED:
            followed = followed[:0]
        least = 1e-4 * np.abs(y[followed])
        atol[followed] = np.minimum(atol[followed], self._rtol * least)
        every, change = np.arange(n), self._at.program.change
        problem = stiff.Problem(
            self._field,
            lambda t, y: self._at.derivative(change, self._now(t), y[:n], every),
            not (self._switches and self._switches.sliding),
            self._rows.size,
            self._rtol,
            atol,
        )
        steps = stiff.small_steps if self._is_small else stiff.large_steps
        for count, (end, y, at) in enumerate(steps(problem, self.t, self.state, stop), 1):
            is_stuck = count % 1_000 == 0 and end - self.t < 1e-13 * abs(end)
            if is_stuck or count > _MOST_STEPS or not np.abs(y).max() < 1e290:
                break
            start, self.t, self._y[: self.size] = self.t, end, y
            self._note_lowest()
            yield Step(start, end, y, at)
            renew(address(self._allowed))
            has_faded = np.abs(y[infected]).sum() < 1e-4 * cases
            if end >= stop or has_faded or np.any(np.abs(y[followed]) < least) or self._is_halted():
                return
        if 0 < cases < 1e-100 * largest:
            self._y[infected] = 0.0  # so few that their products underflow
        elif not (np.abs(y).max() < 1e290 and rk.loosened(self._reals)):
            raise self._failure(is_finite=np.abs(y).max() < 1e290)

    def _note_lowest(self) -> None:
        index = int(self._y[: self._n].argmin())
        if self._y[index] < self._reals[rk.LOWEST]:
            self._reals[rk.LOWEST : rk.DEFECT], self._ints[rk.LOWEST_STATE] = (
                (self._y[index], self.t),
                index,
            )

    def _shift_with_switch(self, directions: np.ndarray) -> None:
        """Where numbers move a switch in time, the state gains the jump in the field meanwhile."""
        t, x, p, rows = self.t, self._y[: self._n], self._at.p, self._rows
        assert p is not None
        reach = 1e-4 * max(abs(t), 1e-3)
        if not len(own := self._at.restarts(t - reach, t + reach, only_jumps=True)):
            return
        if np.abs(own - t).min() > 1e-9 * reach:
            return
        for block, dp in zip(
            self._y[rows.size : self.size].reshape(-1, rows.size), directions, strict=True
        ):
            for nudge in (1e-8, -1e-8):
                self._at.load(p + nudge * dp)
                moved = self._at.restarts(t - reach, t + reach, only_jumps=True)
                marks = np.unique(
                    np.r_[
                        t,
                        moved[
                            np.abs(np.subtract.outer(moved, own)).argmin(axis=1)
                            == np.abs(own - t).argmin()
                        ],
                    ]
                )
                middles, states = (marks[1:] + marks[:-1]) / 2, np.tile(x, (len(marks) - 1, 1))
                changed = self._at.many(rows, middles, states)
                self._at.load(p)
                block += (
                    np.diff(marks) @ (changed - self._at.many(rows, middles, states)) / (2 * nudge)
                )

    def _failure(self, *, is_finite: bool) -> ComputationError:
        if is_finite:
            return ComputationError(
                f"the solver did not converge: it could not get past t = {self.t:g}",
                "Look for a rate that grows without bound or a switch that flips back and forth, "
                "or solve over a shorter time.",
            )
        x = self._y[: self._n]
        is_wrong = ~np.isfinite(self._at.values(self._at.program.change, self._now(self.t), x))
        index = int(is_wrong.argmax() if is_wrong.any() else np.abs(x).argmax())
        return ComputationError(
            f"{self.label(index)} is no longer a finite number after t = {self.t:g}",
            "Look for growth without bound, a division by zero or the root of a negative number.",
        )


def _recorded(record: np.ndarray, size: int) -> Step:
    start, end = record[0, :2].tolist()

    def at(times: Any) -> np.ndarray:
        share = (np.asarray(times)[..., None] - start) / (end - start)
        return (
            record[1, :size] + np.where(_FALLS, 1 - share, share).cumprod(-1) @ record[2:9, :size]
        )

    return Step(start, end, record[9, :size], at)
