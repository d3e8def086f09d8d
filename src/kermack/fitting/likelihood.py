"""Log-likelihoods of a problem's unknowns, and the deterministic one in particular."""

from __future__ import annotations

import ctypes
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from kermack.engine import machine
from kermack.engine.program import address
from kermack.errors import InputError, KermackError, NotApplicable
from kermack.fitting import chain_code, likelihood_code
from kermack.fitting.compiled import Compiled, Job
from kermack.fitting.expansion import NotExpanded
from kermack.fitting.means import Grid, means
from kermack.fitting.problem import Problem
from kermack.fitting.unknowns import Space
from kermack.numerics.tolerances import TRAJECTORY
from kermack.system.process import stop_flag

_STEP = 1e-4  # of a difference, in the coordinates of a Space


class Likelihood(ABC):
    """A subclass writes `log_likelihood` and `signature`. It has to pickle."""

    method = "deterministic"
    is_noisy = False  # an estimate, for which `seed` chooses the random numbers
    seed = 0

    def __init__(self, problem: Problem) -> None:
        self.problem, self._local = problem, threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value for key, value in vars(self).items() if key not in ("compiled", "_local")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def density(self, space: Space, rtol: float = TRAJECTORY) -> Density:
        """This thread's."""
        kept = vars(self._local)
        if (key := f"{space.is_open} {space.is_flat} {rtol}") not in kept:
            kept[key] = Density(self, space, rtol)
        return kept[key]

    @property
    def affordable(self) -> float:
        """The evaluations that take about a minute. It depends on no timing."""
        system = self.problem.scenario._system
        if self.compiled is None:
            return float(np.clip(6e7 / (1_000 + system.program.work), 2_000, 40_000))
        rows = sum(len(each.time) for each in self.problem.series)
        return float(np.clip(1e8 / (system.program.work + system.size + rows / 5), 5_000, 4e6))

    @abstractmethod
    def log_likelihood(self, theta: np.ndarray) -> float:
        """With its constants. It may raise a KermackError, which costs a search that point."""

    @abstractmethod
    def signature(self, theta: np.ndarray, scale_at: np.ndarray) -> np.ndarray:
        """All that the likelihood sees of the unknowns, in about standard errors as at `scale_at`.

        Unknowns that leave it as it is cannot be told apart.
        """

    def explain(self, theta: np.ndarray) -> None:
        """Raise the error that says why the data is impossible here, if it is."""
        self.log_likelihood(theta)

    def or_impossible(self, theta: np.ndarray) -> float:
        with suppress(KermackError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            if math.isfinite(found := self.log_likelihood(theta)):
                return found
        return -math.inf

    @property
    def compiled(self) -> Compiled | None:
        return None


class Deterministic(Likelihood):
    """Noise around the solution of the equations. `others` are likelihoods of further data."""

    def __init__(self, problem: Problem, others: Sequence[Likelihood] = ()) -> None:
        super().__init__(problem)
        self.grid, self.others = Grid(problem.series, problem.scenario._outputs), others
        self.is_general = bool(others)  # whether machine code is out of the question
        self._starts = np.cumsum([len(each.value) for each in problem.series])[:-1]

    @cached_property
    def compiled(self) -> Compiled | None:
        with suppress(NotExpanded, KermackError):
            return None if self.is_general else Compiled(self.problem, self.grid)
        return None

    def without_machine_code(self) -> Deterministic:
        new = Deterministic(self.problem, self.others)
        new.is_general = True
        return new

    def means(self, theta: np.ndarray, *, is_quick: bool = False) -> list[np.ndarray]:
        """For each series, the means and the spreads of its rows."""
        if is_quick and self.compiled:
            if not hasattr(self._local, "job"):
                self._local.job = Job(self.compiled, TRAJECTORY / 10)
            job, given, out = self._local.job, np.r_[theta, 0 * theta], np.zeros(1)
            arguments = (job.address, address(given), address(given[len(theta) :]), 0, address(out))
            if machine.compiled(likelihood_code.log_likelihood)(*arguments) == likelihood_code.DONE:
                return np.split(job.means.copy(), self._starts, axis=1)
        series = self.problem.series
        found = means(self.problem.at(theta), series, self.grid) if series else np.empty((2, 0))
        return np.split(found, self._starts, axis=1)[: len(series)]

    def log_likelihood(self, theta: np.ndarray) -> float:
        each = zip(self.problem.series, self.means(theta), strict=True)
        own = sum(s.noise.log_density(s.value, s.out_of, *found).sum() for s, found in each)
        return float(own + sum(other.log_likelihood(theta) for other in self.others))

    def signature(self, theta: np.ndarray, scale_at: np.ndarray) -> np.ndarray:
        if getattr(self, "_scaled", (None,))[0] is not scale_at:
            self._scaled = scale_at, self.means(scale_at, is_quick=True)
        parts = [other.signature(theta, scale_at) for other in self.others]
        now = self.means(theta, is_quick=True)
        for series, (mean, spread), there in zip(
            self.problem.series, now, self._scaled[1], strict=True
        ):
            noise, out_of = series.noise, series.out_of
            sd = noise.sd(there[0], there[1], out_of)
            least = 1e-4 * np.abs(noise.expected(there[0], out_of)).max() + 1e-300
            parts += [noise.expected(mean, out_of) / np.maximum(sd, least), np.log(spread)]
        return np.concatenate(parts)

    def explain(self, theta: np.ndarray) -> None:
        for series, (mean, spread) in zip(self.problem.series, self.means(theta), strict=True):
            if series.noise.name == "none":
                raise NotApplicable(
                    f"{series.name} is observed without noise, which no solution meets",
                    "Add --stochastic, or choose a noise.",
                    series.places[0],
                )
            is_none = (
                (mean < likelihood_code.FEWEST)
                & (series.value > 0)
                & (series.noise.name != "normal")
            )
            is_all = (
                (mean >= 1) & (series.value < series.out_of) & (series.noise.name == "binomial")
            )
            faults = [
                (
                    ~np.isfinite(mean),
                    "the model is not a finite number",
                    "Look for a division by 0.",
                ),
                (~(spread > 0), f"{series.noise.key} is not above 0", "Give it a positive value."),
                (
                    is_none,
                    "the model gives none, and some were observed",
                    "Start with some cases, early enough for them to reach this row, or leave it "
                    "out with from.",
                ),
                (is_all, "the model's share is 1 or more", "Write model as a share, such as R/N."),
            ]
            for is_wrong, cause, remedy in faults:
                if is_wrong.any():
                    place = series.places[int(is_wrong.argmax())]
                    raise InputError(f"the data is impossible: here {cause}", remedy, place)
        for other in self.others:
            other.explain(theta)


class Density:
    """A likelihood in the coordinates of a space, with the prior if it is open. For one thread."""

    def __init__(self, likelihood: Likelihood, space: Space, rtol: float = TRAJECTORY) -> None:
        self.likelihood, self.space, self.count = likelihood, space, len(space.unknowns)
        count, compiled = self.count, likelihood.compiled
        self._job = compiled and Job(compiled, rtol)
        self._work, self.stop = np.zeros(3 * count + 2), stop_flag()
        self._x, self._out = np.zeros(count), np.zeros(count + 1)
        self._error: BaseException | None = None
        self._general = ctypes.CFUNCTYPE(ctypes.c_int64)(self._in_python)
        self.target = np.zeros(chain_code.STOP + 1, dtype=np.int64)
        self.target[: chain_code.LIKELIHOOD] = count, address(space.table), space.is_open
        if self._job:
            own = machine.address_of(likelihood_code.log_likelihood), self._job.address
            self.target[chain_code.LIKELIHOOD : chain_code.GENERAL] = own
        self.target[chain_code.GENERAL :] = (
            ctypes.cast(self._general, ctypes.c_void_p).value or 0,
            *map(address, (self._work, self.stop)),
        )
        self._density = machine.compiled(chain_code.density)
        self._arguments = [
            (*map(address, (self.target, self._x)), k, address(self._out)) for k in (0, 1)
        ]

    def _in_python(self) -> int:
        """An exception cannot pass through machine code, so it waits."""
        self._work[-1] = -math.inf
        try:
            self.likelihood.seed += self.likelihood.is_noisy
            self._work[-1] = self.likelihood.or_impossible(
                self._work[: self.count].clip(*self.space.ranges)
            )
        except BaseException as error:
            self._error = error
            ctypes.c_int64.from_address(int(self.target[chain_code.STOP])).value = 1
        return 0

    def check(self) -> None:
        if error := self._error:
            self._error, self.stop[0] = None, 0
            raise error

    def __call__(self, x: np.ndarray) -> float:
        self._x[:] = x
        self._density(*self._arguments[0])
        self.check()
        return float(self._out[0])

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self._x[:] = x
        status = self._density(*self._arguments[1])
        if status == likelihood_code.DONE:
            return self._out[0], self._out[1:].copy()
        value, gradient = (
            self(x) if status == likelihood_code.UNDECIDED else -math.inf,
            np.zeros(self.count),
        )
        for j, unit in enumerate(np.eye(self.count) if value > -math.inf else ()):
            ends = [
                np.clip(x + sign * _STEP * unit, self.space.low, self.space.high)
                for sign in (-1, 1)
            ]
            found = [(end[j], self(end) if end[j] != x[j] else -math.inf) for end in ends]
            (a, low), (b, high) = (pair if pair[1] > -math.inf else (x[j], value) for pair in found)
            gradient[j] = (high - low) / (b - a) if b > a else 0.0
        return value, gradient
