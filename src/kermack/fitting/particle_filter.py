"""The bootstrap filter (Gordon, Salmond and Smith 1993) on the exact simulator.

Its estimate of the likelihood is unbiased, so the logarithm is low by about half its variance.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from kermack.errors import InputError, KermackError, NotApplicable
from kermack.fitting.checkpoints import Checkpoints, Row, Seen, log_density
from kermack.fitting.likelihood import Likelihood
from kermack.fitting.particles import particles
from kermack.fitting.problem import Problem
from kermack.fitting.stochastic import Stochastic, drawn, numbers_of_people
from kermack.scenario import Scenario

FEWEST_PARTICLES, _MOST_BYTES = 100, 2e8
_MOST_EVENTS = 2e7  # in one run
RULED_OUT = -1e15  # no log-likelihood of possible data is lower


class Step(NamedTuple):
    """The particles before they meet the step's data, and its log-likelihood given the earlier."""

    scenario: Scenario
    seen: Seen
    term: float
    culprit: Row | None = None  # a row that no particle can give


class ParticleFilter(Stochastic):
    """`count` is the number of particles. Costs are in about seconds, and depend on no timing."""

    method, is_noisy = "particle filter", True

    def __init__(
        self, problem: Problem, others: Sequence[Likelihood] = (), count: int | None = None
    ) -> None:
        super().__init__(problem, others)
        self.count, self.is_count_given = count or FEWEST_PARTICLES, count is not None
        self._whole = numbers_of_people(problem, self.typical)
        self.shape: tuple[Any, np.ndarray] | None = None  # a Space, and a covariance's root in it
        self._events = 0.0
        self.notes = [
            f"{problem.names[k]} counts people: a value between two whole numbers stands for a "
            "mixture of them."
            for k in self._whole
        ]
        self.notes += self._try(self.typical, 4)

    def _try(self, theta: np.ndarray, count: int) -> Sequence[str]:
        """Learn the cost of a particle. It gives the simulator's notes."""
        rng = np.random.default_rng(0)
        scenario = self._scenario(theta, rng)
        swarm = particles(scenario, self.plan, count, rng)
        for step in range(len(self.plan.times)):
            swarm.advance(step)
            if swarm.events > _MOST_EVENTS and not self.is_count_given:
                raise NotApplicable(
                    f"one run has over {_MOST_EVENTS:.0e} events, too many for a particle filter",
                    "Leave --stochastic out: chance plays little part at that size. To go on all "
                    "the same, give --particles.",
                )
        self._events, self._bytes = swarm.events, swarm.states[0].nbytes + 200
        rows, steps = sum(map(len, self.plan.rows)), len(self.plan.times)
        is_driven = bool(scenario._timeline) or self.plan.is_split
        self._overhead = 2e-3 + 1e-4 * rows + (1e-3 if is_driven else 3e-4) * steps
        self._each = 1.5e-8 * self._events + 1e-7 * rows + 1e-9 * self._bytes * steps
        return swarm.process.notes

    @property
    def cost(self) -> float:
        return self._overhead + self._each * self.count

    @property
    def affordable(self) -> float:
        return float(np.clip(180 / self.cost, 6_000, 40_000))

    def sized(self, theta: np.ndarray, sd: float, most_cost: float) -> ParticleFilter:
        """With enough particles for this sd of the log-likelihood, as far as they cost no more."""
        new = copy.copy(self)
        with suppress(KermackError):
            new._try(theta, 20)
        if self.is_count_given:
            return new
        most = max(min(most_cost / new._each, _MOST_BYTES / new._bytes), FEWEST_PARTICLES)
        count = min(max(new._overhead / new._each, FEWEST_PARTICLES), most)  # these are free
        while True:
            new.count = int(float(f"{count:.2g}"))
            if count >= most:
                return new
            found = np.array([new.attempt((theta, [self.seed, new.count, k])) for k in range(12)])
            excess = min(found.var(ddof=1) / sd**2, 8.0) if found.min() > RULED_OUT else 8.0
            count = min(count * max(excess, 1.0), most)
            if excess < 3:
                new.count = int(float(f"{count:.2g}"))
                return new

    def _scenario(self, theta: np.ndarray, rng: np.random.Generator) -> Scenario:
        theta = theta.copy()
        theta[self._whole] = np.floor(theta[self._whole] + rng.random(len(self._whole)))
        return self.problem.at(theta)

    def steps(
        self, theta: np.ndarray, plan: Checkpoints, count: int, rng: np.random.Generator
    ) -> Iterator[Step]:
        scenario = self._scenario(theta, rng)
        swarm = particles(scenario, plan, count, rng)
        for step, rows in enumerate(plan.rows):
            seen, logs, top = swarm.advance(step), 0.0, 0.0
            if not any(row.is_data for row in rows):
                yield Step(scenario, seen, 0.0)
                continue
            for row, mean, spread in plan.means(scenario, step, seen):
                if row.is_data:
                    logs = logs + log_density(row, mean, spread)
                    if not (top := float(np.max(logs))) > -math.inf:
                        yield Step(scenario, seen, -math.inf, row)
                        return
            weights = np.exp(logs - top)
            yield Step(scenario, seen, top + math.log(weights.mean()))
            swarm.keep(drawn(weights, count, rng))

    def forecasts(
        self, theta: np.ndarray, plan: Checkpoints, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[Scenario, Seen]]:
        count = max(self.count, min(count, int(_MOST_BYTES / self._bytes), int(1 / self._each)))
        return (step[:2] for step in self.steps(theta, plan, count, rng))

    def _terms(self, theta: np.ndarray, seed: Any) -> list[float]:
        steps = self.steps(theta, self.plan, self.count, np.random.default_rng(seed))
        return [step.term for step in steps] + [each.log_likelihood(theta) for each in self.others]

    def _mixed(self, theta: np.ndarray, seed: Any) -> float:
        """Among few people, one more matters too much for rounding at random, so both are run."""
        for k in [k for k in self._whole if theta[k] < 20 and theta[k] % 1][:1]:
            ends, share = np.array([theta, theta]), theta[k] % 1
            ends[:, k] = math.floor(theta[k]), math.ceil(theta[k])
            found = [self._mixed(end, seed) for end in ends]
            return float(np.logaddexp(*found + np.log([1 - share, share])))
        terms = self._terms(theta, seed)
        if math.isfinite(total := sum(terms)):
            return max(total, RULED_OUT)
        return RULED_OUT * (2 - np.isfinite(terms).sum() / (len(self.plan.times) + len(terms)))

    def log_likelihood(self, theta: np.ndarray) -> float:
        return found if (found := self._mixed(theta, self.seed)) > RULED_OUT else -math.inf

    def attempt(self, task: tuple[np.ndarray, Any]) -> float:
        """At values and with a seed. Below RULED_OUT, it is the lower the sooner that happened."""
        with suppress(KermackError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            return self._mixed(*task)
        return 3 * RULED_OUT

    def signature(self, theta: np.ndarray, scale_at: np.ndarray) -> np.ndarray:
        """For a sampler, the `shape` that a search has found gives the better scale."""
        if self.shape is None:
            return super().signature(theta, scale_at)
        return np.linalg.solve(self.shape[1], self.shape[0].point(theta))

    def explain(self, theta: np.ndarray) -> None:
        for other in self.others:
            other.explain(theta)
        for step in self.steps(theta, self.plan, self.count, np.random.default_rng(self.seed)):
            if row := step.culprit:
                raise InputError(
                    f"the data is impossible, or too rare: none of {self.count:,} particles can "
                    f"give this value of {row.series.name}",
                    "Check the initial values and the rates, allow for more noise, or give more "
                    "--particles.",
                    row.series.places[row.at],
                )
