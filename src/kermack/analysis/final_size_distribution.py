"""The exact distribution of the final size in a small closed population.

Probability is pushed forward through the jump chain, one event at a time. Nothing is subtracted,
so the smallest probabilities keep their digits.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kermack.analysis.state_space import TooManyStates, Walk
from kermack.errors import NotApplicable
from kermack.model.model import Model
from kermack.result import Result, plain
from kermack.scenario import Scenario, as_scenario
from kermack.simulation.ending import importing_flow
from kermack.simulation.simulate import major_threshold
from kermack.system.process import first_cases, hosts, infection_weights

if TYPE_CHECKING:
    import pandas

MAX_WORK = 30_000_000  # states visited
_LEFT_OVER = 1e-16  # where people can move in circles, the probability that is not followed up


@dataclass(frozen=True, repr=False, eq=False)
class FinalSizeDistribution(Result):
    """`probabilities[k]` is that of k people being ever infected, the first cases included.

    An outbreak is major if it has at least `threshold` new infections.
    """

    topic: ClassVar[str] = "final_size_distribution"

    probabilities: np.ndarray
    people: int
    first_cases: int
    threshold: int
    _scenario: Scenario = field(compare=False)
    notes: tuple[str, ...] = ()

    @property
    def mean(self) -> float:
        return self._moments(0)[0]

    @property
    def sd(self) -> float:
        return self._moments(0)[1]

    @property
    def major_probability(self) -> float:
        return float(self.probabilities[self.first_cases + self.threshold :].sum())

    @property
    def major_mean(self) -> float:
        return self._moments(self.first_cases + self.threshold)[0]

    @property
    def major_sd(self) -> float:
        return self._moments(self.first_cases + self.threshold)[1]

    def _moments(self, least: int) -> tuple[float, float]:
        weights, sizes = self.probabilities[least:], np.arange(least, self.people + 1)
        if not weights.sum():
            return np.nan, np.nan
        mean = float(np.average(sizes, weights=weights))
        return mean, float(np.average((sizes - mean) ** 2, weights=weights) ** 0.5)

    def to_dict(self) -> dict[str, Any]:
        keys = ("people", "first_cases", "mean", "sd", "threshold", "major_probability")
        keys += ("major_mean", "major_sd", "probabilities", "notes")  # type: ignore[assignment]
        return plain({key: getattr(self, key) for key in keys})

    def to_pandas(self) -> pandas.Series:
        import pandas

        return pandas.Series(self.probabilities, name="probability").rename_axis("size")


def final_size_distribution(
    subject: Scenario | Model, *, major: int | None = None
) -> FinalSizeDistribution:
    """Exact, for a few thousand people with SIR and a few hundred with SEIR.

    Args:
        subject: A scenario, or a model on its own.
        major: The new infections from which an outbreak is major. By default n^(2/3) of n people.

    Examples:
        >>> chances = final_size_distribution(load("sir").with_initial(S=50)).probabilities
    """
    scenario = as_scenario(subject)
    model = scenario._setting.model
    model.roles.require_transmission(model)
    model.cohort.require()
    if importing_flow(scenario) or any(not flow.source for flow in model.flows):
        raise NotApplicable(
            "the exact final size needs a closed population, without births, shedding or "
            "infection from outside",
            "Use simulate.",
        )
    process = scenario.population._process(scenario._setting)
    people, cases = (int(mask(model) @ process.totals) for mask in (hosts, first_cases))
    threshold = major_threshold(people, major)
    try:
        chain = process.chain()
        infects = np.append(infection_weights(model), 0)[chain.flows]
        if not chain.is_start_fixed:
            raise NotApplicable("the first cases fall at random")
        if people**2 > 2 * MAX_WORK:
            raise TooManyStates(f"there are {people:,} people")
        new = _new_infections(Walk(chain), infects, people - cases)
    except NotApplicable as error:
        raise NotApplicable(
            f"the final size has no exact distribution here, because {error.cause}",
            "Use simulate, or analyze for the normal approximation.",
        ) from None
    return FinalSizeDistribution(np.r_[np.zeros(cases), new], people, cases, threshold, scenario)


def _new_infections(walk: Walk, infects: np.ndarray, most: int) -> np.ndarray:
    """A state here ends in the number of infections so far."""
    ended, work = np.zeros(most + 1), 0
    states = np.append(walk.start, 0)[None]
    weights: np.ndarray = np.ones(1)
    goes_round = False
    for count in range(MAX_WORK):
        rows, channels, rates, after = walk.moves(states[:, :-1])
        total = np.bincount(rows, rates, len(states))
        is_over = (total == 0) | (states[:, :-1] @ walk.infected == 0)
        ended += np.bincount(states[is_over, -1], weights[is_over], most + 1)
        going = ~is_over[rows]
        after = np.column_stack([after, states[rows, -1] + infects[channels]])
        rows, after = rows[going], after[going]
        _, first, merged = np.unique(walk.keys(after), return_index=True, return_inverse=True)
        weights = np.bincount(merged, weights[rows] * rates[going] / total[rows], len(first))
        states, work = after[first], work + len(first) + 500
        # Without circles, nobody makes more moves than there are counts.
        goes_round = goes_round or count > walk.start.sum() * len(walk.start)
        if not len(states) or (goes_round and weights.sum() < _LEFT_OVER):
            return ended
        if work > MAX_WORK or len(states) > MAX_WORK // 100:
            break
    raise TooManyStates(f"following them takes more than {MAX_WORK:,} steps")
