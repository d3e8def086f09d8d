"""The likelihood of a Markov chain whose states can be listed, by forward filtering."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from kermack.analysis.state_space import TooManyStates
from kermack.engine import machine
from kermack.engine.program import address
from kermack.errors import ComputationError, InputError, NotApplicable
from kermack.fitting.checkpoints import Checkpoints, Seen, log_density
from kermack.fitting.likelihood import Likelihood
from kermack.fitting.particles import particles
from kermack.fitting.problem import Problem
from kermack.fitting.stages import Course, Links, Stage
from kermack.fitting.stochastic import Stochastic, drawn, numbers_of_people
from kermack.fitting.uniformisation import propagate
from kermack.scenario import Scenario

# Multiplications in one evaluation. Particles seldom meet exact data, so that is worth more.
_WORTH, _WORTH_IF_EXACT, _WORTH_ONCE, _MOST_WORK = 6e7, 1e9, 1.5e9, 3e10


class _Filtered(NamedTuple):
    """The shares of a stage's `ends`, given the data so far; and that of the step's data."""

    shares: np.ndarray
    term: float


class ExactFilter(Stochastic):
    """It raises NotApplicable where the states cannot be listed, or would take too long."""

    method = "exact"

    def __init__(self, problem: Problem, others: Sequence[Likelihood] = ()) -> None:
        super().__init__(problem, others)
        if numbers_of_people(problem, self.typical):
            raise NotApplicable("the start is not known")
        self._listings: dict[Any, list[Stage]] = {}
        self._latest: tuple[bytes | None, list[float]] = None, []
        course = Course(problem.at(self.typical), self.plan)
        self._work = sum(
            _work(stage, links, _fastest(own) * length)
            for (stage, rates), legs in zip(self._rated(course), course.legs, strict=True)
            for links, own, (_, length) in zip(stage.links, rates, legs, strict=False)
        )
        is_exact = any(each.noise.name == "none" for each in problem.series)
        worth = _WORTH_ONCE if not problem.unknowns else _WORTH_IF_EXACT if is_exact else _WORTH
        if self._work > worth:
            raise TooManyStates("they would take too long")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_listings": {}}

    @property
    def affordable(self) -> float:
        return float(np.clip(1e11 / (self._work + 1e7), 4_000, 40_000))

    def _rated(self, course: Course) -> list[tuple[Stage, list[np.ndarray]]]:
        """Each stage with its rates in each regime. A listing holds until a new move can happen."""
        key = course.plan.times.tobytes(), course.plan.is_counting.tobytes(), course.structure

        def rated(stages: list[Stage]) -> list[tuple[Stage, list[np.ndarray]]]:
            return [
                (stage, [regime.walk.rates(entries) for regime, _ in legs[: len(stage.links)]])
                for stage, legs in zip(stages, course.legs, strict=True)
                for entries in [stage.states[:, : course.entries]]
            ]

        found = rated(stages) if (stages := self._listings.get(key)) else []
        if found and all(
            0 <= own.min() <= own.max() < np.inf and not np.any(own, where=~links.is_listed)
            for stage, rates in found
            for links, own in zip(stage.links, rates, strict=True)
        ):
            return found
        if len(self._listings) > 20:
            self._listings.clear()
        stages = self._listings[key] = course.listed()
        return rated(stages)

    def _filtered(self, course: Course) -> Iterator[tuple[Stage, _Filtered]]:
        """It ends with the first step whose data is impossible."""
        shares: np.ndarray = np.ones(1)
        for step, (stage, rates) in enumerate(self._rated(course)):
            shares, term = np.bincount(stage.entries, shares, len(stage.states)), 0.0
            for links, own, (_, length) in zip(stage.links, rates, course.legs[step], strict=False):
                term += _forward(shares, stage, links, own, length)
            with np.errstate(divide="ignore"):
                logs = np.log(shares[stage.ends])
            for row, mean, spread in course.plan.means(course.scenario, step, stage.seen):
                if row.is_data and not row.is_exact:
                    logs += log_density(row, mean, spread)
            if not (top := logs.max(initial=-np.inf)) > -np.inf:
                yield stage, _Filtered(shares, -math.inf)
                return
            shares = np.exp(logs - top)
            term += top + math.log(total := shares.sum())
            yield stage, _Filtered(shares := shares / total, term)

    def _terms(self, theta: np.ndarray) -> list[float]:
        key, terms = self._latest
        if key != theta.tobytes():
            terms = [f.term for _, f in self._filtered(Course(self.problem.at(theta), self.plan))]
            self._latest = theta.tobytes(), terms
        return terms

    def log_likelihood(self, theta: np.ndarray) -> float:
        return float(sum(self._terms(theta)) + sum(o.log_likelihood(theta) for o in self.others))

    def signature(self, theta: np.ndarray, scale_at: np.ndarray) -> np.ndarray:
        """With the terms, whose slopes' products estimate the information (Berndt et al. 1974)."""
        if not np.isfinite(terms := self._terms(theta)).all():
            raise ComputationError("the data is impossible")
        return np.r_[terms, super().signature(theta, scale_at)]

    def explain(self, theta: np.ndarray) -> None:
        if (terms := self._terms(theta))[-1] == -math.inf:
            row = next(row for rows in self.plan.rows[len(terms) - 1 :] for row in rows)
            raise InputError(
                "the data is impossible: the chain cannot get here from its start and the rows "
                "before",
                "Check this row against the initial values and the flows, or allow for noise.",
                row.series.places[row.at],
            )
        for other in self.others:
            other.explain(theta)

    def forecasts(
        self, theta: np.ndarray, plan: Checkpoints, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[Scenario, Seen]]:
        """Simulated from the filtered states, since those that miss the data were not listed."""
        course = Course(scenario := self.problem.at(theta), plan)
        swarm, filtered = particles(scenario, plan, count, rng), self._filtered(course)
        for step in range(len(plan.times)):
            yield scenario, swarm.advance(step)
            if step <= plan.last:
                stage, (shares, term) = next(filtered)
                if term == -math.inf:
                    return
                states = stage.states[stage.ends[drawn(shares, count, rng)]]
                swarm.place(states[:, : course.entries], course.seen(states).counts)


def _fastest(rates: np.ndarray) -> float:
    return float(rates.sum(axis=1).max())


def _work(stage: Stage, links: Links, mean: float) -> float:
    return len(links.cells) * (mean + 10 * mean**0.5 + stage.depth + 10)


def _forward(
    shares: np.ndarray, stage: Stage, links: Links, rates: np.ndarray, length: float
) -> float:
    """In place, but for a factor whose logarithm is returned."""
    leaving = rates.sum(axis=1)
    if not (fastest := float(leaving.max())):
        return 0.0
    if _work(stage, links, mean := fastest * length) > _MOST_WORK:
        raise ComputationError(
            "at these values the chain moves too fast for its exact likelihood",
            "Narrow the ranges, or give --particles.",
        )
    moves = np.column_stack([rates, fastest - leaving]).ravel()[links.cells] / fastest
    arrays = links.starts, links.sources, moves, np.empty(2 * len(shares)), shares
    return (
        machine.compiled(propagate)(len(shares), mean, *map(address, arrays)) * math.log(2) - mean
    )
