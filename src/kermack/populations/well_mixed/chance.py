"""What chance adds to the analysis of a well-mixed model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from kermack.errors import ComputationError, KermackError, NotApplicable
from kermack.populations.well_mixed.course import Course
from kermack.system.branching import Branching
from kermack.system.integrate import Step, integrate
from kermack.system.process import first_cases, hosts
from kermack.system.reduced import is_at_rest
from kermack.system.system import Finding

if TYPE_CHECKING:
    from kermack.populations.well_mixed.system import WellMixedSystem

_MOST_STEPS = 5_000
_DIED_OUT, _NEVER_LARGE = -25.0, math.log(10)  # logarithms of the growth in expected cases


def branching(system: WellMixedSystem, t: float) -> Branching:
    """The early spread from cases that arrive at `t`."""
    if system.model.events:
        raise NotApplicable(
            "the outbreak probability is not computed for a model with events", "Use simulate."
        )
    x = system.without_cases()
    system.require_no_imports(t, x)
    now = _held(system, t, x)
    if system.model.depends_on_time or not is_at_rest(system, t, x, 1e-9):
        return _Changing(now.parents, now.rates, now.offspring, now.cases, system, t)
    return now


def findings(system: WellMixedSystem, t: float) -> list[Finding]:
    if np.any(system.initial % 1) or not system.initial[system.infected].any():
        return []
    try:
        early = branching(system, t)
        if isinstance(early, _Changing):
            return [_if_held(early)]
        # With several strains, the size depends on which takes off first, and is far from normal.
        matrices = system.next_generation(t, system.without_cases())
        is_single = matrices.v_is_m_matrix and len(matrices.cycles()) == 1
        return _normal_final_size(system) if system.model.cohort.compartments and is_single else []
    except KermackError:
        return []  # the outbreak probability and the final size give the reason


def _held(system: WellMixedSystem, t: float, x: np.ndarray) -> Branching:
    """With the rates and the pools held as they are."""
    slopes = system.slopes_per_case(t, x)
    steps = system.kinetics.stoichiometry[system.infected].T
    flows, parents = np.nonzero((slopes != 0) & steps.any(axis=1)[:, None])
    offspring = steps[flows] + np.eye(len(system.infected))[parents]
    rates = slopes[flows, parents]
    is_sound = np.all((rates >= 0) & (rates < np.inf))
    if not (is_sound and np.all(offspring >= 0) and np.all(offspring % 1 == 0)):
        raise NotApplicable(
            "the early spread of this model is not a branching process",
            "Each flow that a few cases cause has to be proportional to them. Use simulate.",
        )
    return Branching(parents, rates, sparse.csr_array(offspring), system.initial[system.infected])


@dataclass(frozen=True, eq=False)
class _Changing(Branching):
    """The backward equations, along the course that the population takes without infection.

    They start when the expected cases would fill the population: what happens later cannot undo an
    outbreak, although it can end a branching process.
    """

    system: WellMixedSystem
    start: float

    def survival(self) -> np.ndarray:
        from scipy.integrate import solve_ivp

        system = self.system
        course, has_grown = self._until_decided()
        if not has_grown:
            return np.zeros(len(self.cases))
        times = course.times
        changes = system.kinetics.stoichiometry[system.infected].T
        offspring = np.maximum(changes[:, None, :] + np.eye(len(self.cases)), 0)

        def pools(t: float) -> np.ndarray:
            x = course(t)
            x[system.infected] = 0.0
            return x

        def backward(t: float, alive: np.ndarray) -> np.ndarray:
            gained = -np.expm1(offspring @ np.log1p(-np.clip(alive, 0.0, 1 - 1e-15))) - alive
            return -(system.slopes_per_case(t, pools(t)) * gained).sum(axis=0)

        alive = _held(system, times[-1], pools(times[-1])).survival()
        marks = np.unique([self.start, *system.restarts(self.start, times[-1]), times[-1]])
        for early, late in zip(marks[-2::-1], marks[:0:-1], strict=True):
            inside = (late - 1e-12 * (late - early), early + 1e-12 * (late - early))
            found = solve_ivp(backward, inside, alive, "LSODA", rtol=1e-8, atol=1e-13)
            if not found.success:
                raise ComputationError("the outbreak probability did not converge", "Use simulate.")
            alive = np.clip(found.y[:, -1], 0.0, 1.0)
        return alive

    def _until_decided(self) -> tuple[Course, bool]:
        """The course without infection, and whether the expected cases grow large along it."""
        system, x = self.system, self.system.without_cases()
        enough = math.log(max(max(float(hosts(system.model) @ x), 1e3) / self.cases.sum(), 100))
        changes = system.kinetics.stoichiometry[system.infected]
        pace = float(np.abs(changes @ system.slopes_per_case(self.start, x)).max()) or 1.0
        marks = self.start + 2.0 ** np.arange(0, 30, 0.5) / pace
        expected, grown, highest = self.cases / self.cases.sum(), 0.0, 0.0
        course = Course(self.start)
        for step in integrate(system, x, self.start, marks[-1], rtol=1e-8, checkpoints=marks):
            t = step.start
            while t < step.end and _DIED_OUT < grown < enough:
                t, expected = _grown(system, step, t, expected)
                grown, expected = grown + math.log(expected.sum()), expected / expected.sum()
                highest = max(highest, grown)
            course.add(step, t)
            has_faded = grown < -_NEVER_LARGE < _NEVER_LARGE < highest
            if has_faded or not _DIED_OUT < grown < enough or len(course.times) > _MOST_STEPS:
                break
        if grown < enough and (grown > _DIED_OUT or highest > _NEVER_LARGE):
            raise NotApplicable(
                "the outbreak probability is not given: conditions change so that the first cases "
                f"grow about {math.exp(highest):,.0f}-fold and no further, and it depends on what "
                "counts as major",
                "Use simulate, with --major.",
            )
        return course, grown >= enough


def _grown(
    system: WellMixedSystem, step: Step, t: float, expected: np.ndarray
) -> tuple[float, np.ndarray]:
    """The expected cases a little later, by the exponential midpoint rule."""
    from scipy.linalg import expm

    changes, span = system.kinetics.stoichiometry[system.infected], step.end - t
    while True:
        x = np.maximum(step.at(t + span / 2), 0.0)
        x[system.infected] = 0.0
        with np.errstate(all="ignore"):
            later = expm(changes @ system.slopes_per_case(t + span / 2, x) * span) @ expected
        is_short = span <= max((t - step.start) / 2, (step.end - step.start) / 4)
        if (0.1 < later.sum() < 10 and is_short) or span < 1e-9 * (step.end - step.start):
            if not 0 < later.sum() < np.inf:
                raise ComputationError("the first cases' rates are not finite", "Use simulate.")
            return min(t + span, step.end) if span < step.end - t else step.end, later
        span /= 2


def _if_held(early: _Changing) -> Finding:
    held = Branching(early.parents, early.rates, early.offspring, early.cases)
    chance = held.outbreak_probability()
    what = "rates change" if early.system.model.depends_on_time else "uninfected are not at rest"
    line = (
        f"The {what} while the first cases spread, and the outbreak probability allows for that. "
        f"If everything stayed as it is at the start, it would be {chance:.1%}."
    )
    return Finding("outbreak_probability_if_held", "A changing background", chance, (line,))


def _normal_final_size(system: WellMixedSystem) -> list[Finding]:
    from kermack.populations.well_mixed.final_size_noise import final_size_noise

    new, sd = final_size_noise(system)
    if not new > 4 * sd > 0:  # too near the threshold, or too few people
        return []
    people = float(hosts(system.model) @ system.initial)
    mean = new + float(first_cases(system.model) @ system.initial)
    low, high = mean - 1.96 * sd, min(mean + 1.96 * sd, people)
    line = (
        f"A major outbreak infects about {mean:,.0f} of the {people:,.0f} people, with a standard "
        f"deviation of {sd:,.{1 if sd < 100 else 0}f}: 95% infect {low:,.0f} to {high:,.0f} "
        "(normal approximation)."
    )
    data = {"mean": mean / people, "sd": sd / people}
    return [Finding("major_attack_rate", "Chance in the final size", data, (line,))]
