"""What the likelihoods of the Markov chain itself have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy

from kermack.analysis.solution import solved
from kermack.errors import KermackError, NotApplicable
from kermack.fitting.checkpoints import Checkpoints, Seen
from kermack.fitting.likelihood import Deterministic, Likelihood
from kermack.fitting.noise import NOISES
from kermack.fitting.problem import Problem
from kermack.model.parameters import names_in
from kermack.scenario import Scenario


class Stochastic(Likelihood):
    """`others` are likelihoods of further data. `rough` is one of the equations, as a guide."""

    def __init__(self, problem: Problem, others: Sequence[Likelihood] = ()) -> None:
        super().__init__(problem)
        # A rate of 0 would hide what the chain can do.
        self.typical = np.array([each.present or each.bulk[0] for each in problem.unknowns])
        scenario = problem.at(self.typical)
        _require_observable(problem, scenario)
        self.others, self.plan = others, Checkpoints(scenario, problem.series)
        series = [
            replace(each, noise=NOISES["normal"], spread=sympy.Float(each.value.max() ** 0.5 + 1))
            if each.noise.name == "none"
            else each
            for each in problem.series
        ]
        self.rough = Deterministic(problem.with_series(series), others)

    @abstractmethod
    def forecasts(
        self, theta: np.ndarray, plan: Checkpoints, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[Scenario, Seen]]:
        """At each step of the plan, at least `count` states of the chain given the earlier data.

        It ends early if the data is impossible.
        """

    def signature(self, theta: np.ndarray, scale_at: np.ndarray) -> np.ndarray:
        """Chance blurs the means. It also shows a little of each flow, where two of them cancel."""
        scenario = self.problem.at(theta)
        moves = list(dict.fromkeys((flow.source, flow.target) for flow in scenario._written.flows))
        counts = solved(scenario, self.plan.times, moves).counts
        assert counts is not None
        flows = np.sqrt(1 + np.abs(counts.sum(axis=2))).ravel()
        return np.r_[0.3 * self.rough.signature(theta, scale_at), 0.01 * flows]


def _require_observable(problem: Problem, scenario: Scenario) -> None:
    for event in scenario.model.events:
        raise NotApplicable(
            f"the Markov chain cannot be fitted with the event '{event.name}'",
            "Write it as an intervention, or leave --stochastic out.",
        )
    following = scenario._parameters.affected_by
    triggered = following({n for m in scenario._measures if m.is_triggered for n in m.changes})
    fitted = following({each.entry.base for each in problem.unknowns} & scenario._values.keys())
    for series in problem.series:
        for name in sorted(triggered & (names_in(series.model) | names_in(series.spread))):
            raise NotApplicable(
                f"{series.name} is modelled with {name}, which a trigger changes run by run",
                f"Put {name} into the rate of a flow, and count that flow.",
                series.places[0],
            )
        for name in sorted(fitted & names_in(series.model)) if series.noise.name == "none" else ():
            raise NotApplicable(
                f"{series.name} has no noise, so hardly any value of {name} can meet it",
                'Use noise = "poisson", or put the share that is seen into a flow of its own.',
                series.places[0],
            )


def numbers_of_people(problem: Problem, theta: np.ndarray) -> list[int]:
    """The unknowns that change the start. Each has to do so by a whole person for each unit."""

    def start(theta: np.ndarray) -> np.ndarray:
        system = problem.at(theta)._system
        return system.totals(system.initial)

    found, here = [], start(theta)
    for k, (each, unit) in enumerate(zip(problem.unknowns, np.eye(len(theta)), strict=True)):
        step, slopes = 1e-3 * abs(theta[k]) * (-1 if theta[k] * 1.001 > each.high else 1), 0 * here
        with suppress(KermackError):
            change = start(theta + step * unit) - here
            slopes = np.where(np.abs(change) > 1e-13 * here.sum(), change / step, 0.0)
        if not np.allclose(slopes, slopes.round(), 0, 1e-3) or np.abs(slopes).max() > 20:
            raise NotApplicable(
                f"{each.name} changes the initial values by fractions, and the chain counts people",
                "Fit a number of people in its place, such as the first cases, or fix it.",
            )
        found += [k] * bool(slopes.any())
    return found


def drawn(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices in proportion to the weights, by systematic resampling (Kitagawa 1996)."""
    sums = weights.cumsum()
    ends = np.minimum(sums / sums[-1] * count + rng.random(), count).astype(np.int64)
    return np.bincount(ends[:-1], minlength=count + 1)[:count].cumsum()
