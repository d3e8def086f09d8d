"""The outbreak probability, from the branching process whose individuals are households."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from kermack.errors import ComputationError, NotApplicable
from kermack.populations.households.invasion import Invasion
from kermack.system import branching as general
from kermack.system.reduced import is_at_rest

if TYPE_CHECKING:
    from kermack.populations.households.system import HouseholdSystem

_DIED_OUT, _NOTICED = 1e-11, 10.0  # the growth in expected cases
_MOST_EVALUATIONS = 40_000

Piece = tuple[float, float, Callable[[float], Invasion]]  # a stretch of time, and F and V in it


def outbreak_probability(system: HouseholdSystem, t: float) -> float:
    """For first cases that arrive at `t`."""
    states, start, free = system.states, system.start, system.without_cases()
    system.require_no_imports(t, free)
    general.require_counted_cases(float(start.totals[system.infected_compartments].sum()))
    if start.placed is None:  # each case is a random person, in a household of their own
        shares, people = system.totals(free) / start.people, system.households * states.sizes
        given = np.eye(len(shares))[system.infected_compartments]
        draws = np.array([states.at_random(shares, case) for case in given])
        draws = (draws * people[states.block])[:, states.infected] / start.people
        cases = start.totals[system.infected_compartments]
    else:
        draws, cases = sparse.eye_array(len(states.infected)), system.initial[states.infected]
    if system.model.depends_on_time or not is_at_rest(system, t, free, 1e-9):
        alive = _Changing(system).survival(t, cases @ draws)
    else:
        alive = _survival(system.next_generation(t, free))
    with np.errstate(divide="ignore"):
        lost = np.log1p(-np.minimum(draws @ alive, 1.0))
    return float(-np.expm1(cases[cases > 0] @ lost[cases > 0])) + 0.0


def _survival(early: Invasion) -> np.ndarray:
    """By infected state. A further type for each channel draws the household that it reaches."""
    states, size = early.states, early.size
    kind = np.full(states.size, -1)
    kind[states.infected] = np.arange(size)
    edges = np.flatnonzero((early.rates > 0) & (kind[states.origin] >= 0))
    # Each part has parents, rates and up to two offspring, with -1 for none.
    parts: list[tuple[Any, ...]] = [
        (kind[states.origin[edges]], early.rates[edges], kind[states.destination[edges]], -1)
    ]
    for k, (seeds, exposure) in enumerate(zip(early.seeds.T, early.exposure, strict=True), size):
        reached, causing = np.flatnonzero(seeds > 0), np.flatnonzero(exposure)
        parts.append((k, seeds[reached] / (seeds.sum() or 1.0), reached, -1))
        parts.append((causing, exposure[causing] * seeds.sum(), causing, k))
    columns = zip(*[np.broadcast_arrays(*part) for part in parts], strict=True)
    parents, rates, *children = (np.concatenate(column) for column in columns)
    slots, events = np.nonzero(np.array(children) >= 0)
    types = size + len(early.exposure)
    offspring = sparse.csr_array(
        (np.ones(len(events)), (events, np.array(children)[slots, events])), (len(rates), types)
    )
    return general.Branching(parents, rates, offspring, np.zeros(types)).survival()[:size]


class _Changing:
    """The backward equations, while rates or the uninfected change.

    They start when the expected cases would fill the population: nothing later undoes an outbreak.
    """

    def __init__(self, system: HouseholdSystem) -> None:
        self.system, self.states, self.evaluations = system, system.states, 0

    def survival(self, start: float, first: np.ndarray) -> np.ndarray:
        pieces = self._until_decided(start, first)
        if not pieces:
            return np.zeros(len(first))
        alive = _survival(pieces[-1][2](pieces[-1][1]))
        for begin, end, early in reversed(pieces):
            alive = self._solved(self._backward, early, end, begin, alive).y[:, -1]
        return np.clip(alive, 0.0, 1.0)

    def _forward(self, early: Invasion, expected: np.ndarray) -> np.ndarray:
        moved = self.states.change @ (early.rates * self._padded(expected)[self.states.origin])
        return moved[self.states.infected] + early.seeds @ (early.exposure @ expected)

    def _backward(self, early: Invasion, alive: np.ndarray) -> np.ndarray:
        states = self.states
        gains = early.rates * (states.change.T @ self._padded(alive))
        inside = np.bincount(states.origin, gains, states.size)[states.infected]
        return -inside - (alive @ early.seeds) @ early.exposure * (1 - alive)

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.states.infected, values, self.states.size)

    def _solved(
        self, change: Any, early: Any, start: float, end: float, y: np.ndarray, **options: Any
    ) -> Any:
        from scipy.integrate import solve_ivp

        def rhs(t: float, y: np.ndarray) -> np.ndarray:
            self.evaluations += 1
            if self.evaluations > _MOST_EVALUATIONS:
                raise _not_solved()
            return change(early(t), y)

        floor = 1e-10 * max(np.abs(y).max(), 1e-20)
        found = solve_ivp(rhs, (start, end), y, t_eval=[end], rtol=1e-8, atol=floor, **options)
        if not found.success:
            raise _not_solved()
        return found

    def _piece(self, begin: float, end: float, totals: np.ndarray) -> tuple[Any, np.ndarray]:
        """F and V over a stretch without a switch, and the uninfected at its end."""
        from scipy.integrate import solve_ivp

        system, kinetics, margin = self.system, self.system.model.kinetics, 1e-12 * end

        def inside(t: float) -> float:
            return min(max(t, begin + margin), end - margin)

        def rhs(t: float, x: np.ndarray) -> np.ndarray:
            return kinetics.stoichiometry @ kinetics.rates(inside(t), x, system.transmission.p)

        options = {"rtol": 1e-9, "atol": 1e-12 * totals.sum(), "dense_output": True}
        course = solve_ivp(rhs, (begin, end), totals, **options)
        if np.any(course.y[system.infected_compartments]):
            raise NotApplicable(
                "the outbreak probability does not apply while cases come from outside",
                "Set their rate to 0, or use simulate.",
            )
        # Without infection members are independent, so the totals give the households.
        fixed = system.at_random(totals) if np.all(totals == course.y.T) else None

        def early(t: float) -> Invasion:
            x = system.at_random(np.maximum(course.sol(t), 0.0)) if fixed is None else fixed
            return system.next_generation(inside(t), x)

        return early, course.y[:, -1]

    def _until_decided(self, start: float, expected: np.ndarray) -> list[Piece]:
        """The stretches up to where the expected cases are many; none if they fade first."""
        system, cases = self.system, self.states.cases[self.states.infected]
        first = float(cases @ expected)
        enough, highest = max(max(system.start.people, 1e3) / first, 100), 1.0
        totals = system.totals(system.without_cases())
        exposed = np.ones(len(system.rules.partner))
        per_person = system.edge_rates(start, exposed) / self.states.movers
        marks = start + np.r_[0, 2.0 ** np.arange(0, 24, 0.5)] / (per_person.max() or 1.0)

        def is_large(t: float, expected: np.ndarray) -> float:
            return float(cases @ expected / first - enough)

        is_large.terminal = True  # type: ignore[attr-defined]
        pieces: list[Piece] = []
        for low, high in itertools.pairwise(marks):
            cuts = system.restarts(low, high * (1 - 1e-9))
            for begin, end in itertools.pairwise([low, *cuts, high]):
                early, totals = self._piece(begin, end, totals)
                found = self._solved(self._forward, early, begin, end, expected, events=is_large)
                if found.status == 1:
                    return [*pieces, (begin, float(found.t_events[0][0]), early)]
                pieces.append((begin, end, early))
                expected = found.y[:, -1]
                grown = float(cases @ expected / first)
                highest = max(highest, grown)
                if grown < 1 / _NOTICED < _NOTICED < highest:
                    raise _undecided(highest)
                if grown < _DIED_OUT:
                    return []
        raise _undecided(highest)


def _undecided(highest: float) -> NotApplicable:
    return NotApplicable(
        f"the outbreak probability is not given: the first cases grow about {math.ceil(highest):,}"
        "-fold and no further, so it depends on what counts as major",
        "Use simulate.",
    )


def _not_solved() -> ComputationError:
    return ComputationError("the early course is too long to follow", "Use simulate.")
