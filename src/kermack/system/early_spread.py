"""The branching process that an outbreak follows while cases are few, from the channels.

Each infected state is a type. The probabilities s that a case's line survives obey the backward
equation -ds/dt = f(s), and rest at its largest root if nothing changes (Athreya and Ney 1972).
Working with survival, not extinction, keeps the digits next to the threshold.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from kermack.engine.interpreted import solution
from kermack.errors import ComputationError, NotApplicable
from kermack.numerics.chebyshev import interpolated
from kermack.numerics.linear_solve import linear_solver
from kermack.numerics.matrix import DENSE_UP_TO, Matrix
from kermack.numerics.tolerances import ROUNDING
from kermack.system.dynamics import Dynamics
from kermack.system.integrate import Run, Step, along, integrate
from kermack.system.reduced import is_at_rest

_MOST_STEPS = 5_000  # that are kept; ten times as many of a small system
_STIFF = 5_000  # sojourns in the briefest state, from the start to the decision
_DIED_OUT, _NEVER_LARGE = 1e-11, 10.0  # the growth in expected cases


class EarlySpread:
    """From `cases`, by infected state, who arrive among the `healthy` at the time `start`.

    `settled` gives the state in which the uninfected come to rest.
    """

    def __init__(
        self,
        system: Dynamics,
        start: float,
        healthy: np.ndarray,
        cases: np.ndarray,
        settled: Callable[[float, np.ndarray], np.ndarray],
    ) -> None:
        if system.model.events:
            raise NotApplicable(
                "the outbreak probability is not computed for a model with events", "Use simulate."
            )
        if system.timeline:
            healthy = _after_campaigns(system, start, healthy)
        if system.rhs(start, healthy)[system.infected].any():
            raise NotApplicable(
                "the outbreak probability does not apply while cases keep coming from outside",
                "Set their rate to 0, or use simulate.",
            )
        self.system, self.start, self.healthy, self.cases = system, start, healthy, cases
        self._settled, self._events = settled, _Events(system)
        self._now = self._events.backward(start, healthy)
        self._now.require_branching()

    @cached_property
    def survival(self) -> np.ndarray:
        """For each infected state, the probability that a case there starts a major outbreak."""
        if (assumed := self.system._kept.get(("survival", self.start))) is not None:
            return assumed
        return self._while_changing() if self.is_changing else self.survival_if_held

    def assume(self, survival: np.ndarray) -> None:
        """For every early spread in this system from this time, where it was found otherwise."""
        self.system._kept["survival", self.start] = survival

    def rates(self, t: float, healthy: np.ndarray) -> Matrix:
        return self._events.rates(t, healthy)

    def change(self, rates: Matrix, alive: np.ndarray) -> np.ndarray:
        """The backward equation's ds/dt."""
        return -_Backward(self._events, rates)(alive.clip(0.0, 1.0))

    @cached_property
    def survival_if_held(self) -> np.ndarray:
        return self._now.survival()

    @cached_property
    def is_changing(self) -> bool:
        """Whether cases will fare otherwise than now. The uninfected may move without that."""
        system = self.system
        if system.model.depends_on_time or is_at_rest(system, self.start, self.healthy, 1e-9):
            return system.model.depends_on_time
        # A place that drains still has its people for as long as it matters.
        with suppress(NotApplicable):
            rest = self._settled(self.start, self.healthy) + ROUNDING * self.healthy
            probe = np.random.default_rng(0).uniform(0, 1, len(system.infected))
            now, later = self._now(probe), self._events.backward(self.start, rest)(probe)
            return not np.abs(now - later).max() <= 1e-9 * np.abs(now).max()
        return True

    def _while_changing(self) -> np.ndarray:
        """Backwards from when the expected cases would fill the population.

        What happens later cannot undo an outbreak, although it can end a branching process.
        """
        system, events, (trajectory, end) = self.system, self._events, self._until_decided()

        def rates(t: float) -> Matrix:
            now, x = trajectory(t)
            x[system.infected] = 0.0
            return events.rates(t, x, now)

        def change(rates: Callable[[float], Matrix], t: float, alive: np.ndarray) -> np.ndarray:
            return self.change(rates(t), alive)

        last = _Backward(events, rates(end))
        rtol, atol = (1e-8, 1e-13) if len(self.cases) <= DENSE_UP_TO else (1e-7, 1e-11)
        is_stiff = max(last.ending.max(), self._now.ending.max()) * (end - self.start) > _STIFF
        # Sparse rates are costly to derive, and smooth between restarts unless the state switches.
        interpolates = sparse.issparse(events.born) and not system.model.schedule.state_steps
        alive = last.survival()
        marks = np.unique([self.start, *system.restarts(self.start, end), end])
        for early, late in zip(marks[-2::-1], marks[:0:-1], strict=True):
            margin = ROUNDING * (late - early)
            inside = (late - margin, early + margin)
            field = partial(change, interpolated(rates, *inside, rtol) if interpolates else rates)
            if (found := solution(field, alive, inside, rtol, atol, is_stiff=is_stiff)) is None:
                raise _not_converged()
            alive = np.clip(found, 0.0, 1.0)
        return np.where(alive > 1e-9, alive, 0.0)

    def _until_decided(self) -> tuple[Callable[[float], tuple[Dynamics, np.ndarray]], float]:
        """The trajectory with a trace of the cases, and when they would be everywhere or gone."""
        system, x = self.system, self.healthy.copy()
        cases = self.cases if self.cases.any() else np.full(len(self.cases), 1 / len(self.cases))
        people = system.totals(x)[system.indices(system.model.hosts)].sum()
        enough = max(max(people, 1e3) / cases.sum(), 100)
        trace = 1e-12 * (people or x.sum() or 1.0) / enough
        x[system.infected] = trace * cases / cases.sum()
        pace = float(np.abs(system.jacobian(self.start, x).diagonal()).max()) or 1.0
        marks = self.start + 4.0 ** np.arange(3, 21) / pace
        steps: list[Step[Dynamics]] = []
        highest = 1.0
        following = integrate(system, x, self.start, marks[-1], rtol=1e-8, checkpoints=marks)
        for step in itertools.islice(following, _MOST_STEPS * (10 if len(x) <= DENSE_UP_TO else 1)):
            steps.append(step)
            grown = step.state[system.infected].sum() / trace
            highest = max(highest, grown)
            if grown >= enough or (grown < _DIED_OUT and highest <= _NEVER_LARGE):
                times = np.linspace(step.start, step.end, 65)
                sizes = np.maximum(step.at(times)[:, system.infected].sum(axis=1), 1e-300) / trace
                end = np.interp(np.log(enough), np.log(sizes), times) if grown > 1 else step.end
                return along(steps), float(end)
            if grown < 1 / _NEVER_LARGE and highest > _NEVER_LARGE:
                break
        raise NotApplicable(
            "the outbreak probability is not given: conditions change so that the first cases "
            f"grow about {highest:,.0f}-fold and no further, so it depends on what "
            "counts as major",
            "Use simulate, with --major.",
        )


def _after_campaigns(system: Dynamics, start: float, healthy: np.ndarray) -> np.ndarray:
    """The uninfected as moves have left them just before the first cases arrive."""
    for measure in system.timeline.measures:
        if measure.is_triggered or set(measure.move or ()) & set(system.model.roles.infected):
            raise NotApplicable(
                f"the outbreak probability is not given: '{measure.name}' "
                + ("has a trigger" if measure.is_triggered else "moves infected people"),
                "Use simulate.",
            )
    if not (start and any(measure.move for measure in system.timeline.measures)):
        return healthy
    return Run(system, healthy, 0.0).sampled(np.nextafter([start], 0.0))[0][0]


class _Events:
    """The channels that change the infected. In one that `ends` a case, that case is the parent."""

    def __init__(self, system: Dynamics) -> None:
        changes = sparse.csc_array(system.channels.changes[system.infected])
        changes.eliminate_zeros()
        used = np.flatnonzero(np.diff(changes.indptr))
        every = sparse.eye_array(changes.shape[1], format="csr")
        self.system, self.rows = system, system.program.rows("events", lambda: every[used])
        changes = sparse.csr_array(changes[:, used].T)
        self.born, self.lost = changes.maximum(0), -changes.minimum(0)
        if max(changes.shape) <= DENSE_UP_TO:
            self.born, self.lost = self.born.toarray(), self.lost.toarray()
        self.ends = self.lost.sum(axis=1)

    def rates(self, t: float, x: np.ndarray, system: Dynamics | None = None) -> Matrix:
        """Types by events: the rate for each case, among the uninfected of `x`."""
        return (system or self.system).derivatives_per_case(self.rows, t, x).T

    def backward(self, t: float, x: np.ndarray) -> _Backward:
        return _Backward(self, self.rates(t, x))


class _Backward:
    """f, with the rates held as they are in `by_parent`."""

    def __init__(self, events: _Events, by_parent: Matrix) -> None:
        self.events, self.by_parent = events, by_parent

    @property
    def ending(self) -> np.ndarray:
        return self.by_parent @ self.events.ends

    def require_branching(self) -> None:
        events, rates = self.events, self.by_parent.T
        probe = np.random.default_rng(0).uniform(1, 2, rates.shape[1])
        with np.errstate(invalid="ignore"):
            each, weighted = rates @ np.ones(len(probe)), rates @ probe
            is_sound = (
                np.allclose(abs(rates) @ probe, weighted, 1e-9, 0) and each.max(initial=0) < np.inf
            )
            by_ended = np.where(events.ends > 0, each * (events.lost @ probe), weighted)
        is_whole = abs(events.born - events.born.astype(int)).sum(axis=1) == 0
        is_single = is_whole & ((events.ends == 0) | (events.ends == 1))
        if not (
            is_sound and np.allclose(by_ended, weighted, 1e-9, 0) and is_single[each > 0].all()
        ):
            raise NotApplicable(
                "the early spread of this model is not a branching process",
                "Each flow that a few cases cause has to be proportional to them. Use simulate.",
            )

    def _logs(self, alive: np.ndarray) -> np.ndarray:
        """For each event, the log probability that all its new cases' lines die out."""
        return self.events.born @ np.log1p(-alive.clip(0.0, 1 - 1e-15))

    def __call__(self, alive: np.ndarray) -> np.ndarray:
        gained, ends = -np.expm1(self._logs(alive)), self.events.ends
        replacing = gained * ends
        replaced = self.by_parent @ replacing - alive * self.ending
        return replaced + (1 - alive) * (self.by_parent @ (gained - replacing))

    def _jacobian(self, alive: np.ndarray, weights: np.ndarray) -> Matrix:
        """Of `weights * f`."""
        logs, ends, parts = self._logs(alive), self.events.ends, self.by_parent
        gains = _scaled(self.events.born, np.exp(logs), 1 / (1 - np.minimum(alive, 1 - 1e-15)))
        replacing, adding = _scaled(gains, ends), _scaled(gains, 1 - ends)
        leaving = weights * (self.ending + parts @ (-np.expm1(logs) * (1 - ends)))
        direct = _scaled(parts.direct @ replacing, weights)
        direct = direct + _scaled(parts.direct @ adding, weights * (1 - alive))
        direct = direct - (
            sparse.diags_array(leaving) if sparse.issparse(direct) else np.diag(leaving)
        )
        system = self.events.system
        owners = None if system.owners is None else system.owners[system.infected]
        if parts.left is None:
            return Matrix(direct, owners=owners)
        return Matrix(
            direct, _scaled(parts.left, weights * (1 - alive)), parts.right @ adding, owners
        )

    def _fertile(self) -> np.ndarray:
        """One who stays infected for ever and never comes to infect anybody is no outbreak."""
        events = self.events
        is_fertile = self.by_parent @ (1.0 * (events.born.sum(axis=1) > events.ends)) > 0
        while np.any(
            (reached := self.by_parent @ (events.born @ (1.0 * is_fertile)) > 0) & ~is_fertile
        ):
            is_fertile |= reached
        return is_fertile

    def survival(self) -> np.ndarray:
        """Newton's method falls monotonically to the largest root."""
        is_fertile = self._fertile()
        total = self.by_parent @ np.ones(len(self.events.ends))
        alive, weights = 1.0 * is_fertile, is_fertile / np.where(total > 0, total, 1.0)
        for count in range(300):
            excess = weights * self(alive)
            try:
                jacobian = self._jacobian(alive, weights).plus_identity(-1e-15)
                step = -linear_solver(jacobian, tolerance=1e-9)(excess) * is_fertile
            except np.linalg.LinAlgError:
                step = excess
            alive = np.clip(alive + step, 0.0, 1.0)
            # Rates of very different sizes leave more rounding than the strict test allows.
            if np.all(np.abs(step) <= (1e-10 if count < 100 else 1e-6) * alive + 1e-15):
                return np.where(alive > 1e-13, alive, 0.0)
        raise _not_converged()


def _scaled(matrix: Any, rows: np.ndarray, columns: np.ndarray | None = None) -> Any:
    if not sparse.issparse(matrix):
        return matrix * rows[:, None] * (1.0 if columns is None else columns)
    scaled = sparse.diags_array(rows) @ matrix
    return scaled if columns is None else scaled @ sparse.diags_array(columns)


def _not_converged() -> ComputationError:
    return ComputationError("the outbreak probability did not converge", "Use simulate.")


def any_survives(survival: np.ndarray, cases: np.ndarray, people: float | None = None) -> float:
    """The probability that at least one of the first cases' lines survives.

    `people` is their number, where `cases` counts something that need not be whole.
    """
    require_counted_cases(float(cases.sum()) if people is None else people)
    with np.errstate(divide="ignore"):
        return float(-np.expm1(cases[cases > 0] @ np.log1p(-survival[cases > 0]))) + 0.0


def require_counted_cases(cases: float) -> None:
    if cases < 1 - 1e-9 or abs(cases - round(cases)) > 1e-6:
        raise NotApplicable(
            f"the outbreak probability needs a whole number of first cases, not {cases:g}",
            "Give [initial] as counts of people.",
        )
