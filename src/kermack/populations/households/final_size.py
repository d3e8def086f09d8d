"""How many members of a household are infected: by one case, and by the whole epidemic."""

from __future__ import annotations

from typing import Any

import numpy as np

from kermack.model.flows import graph, reachable
from kermack.populations.households.equilibria import rank_one
from kermack.populations.households.invasion import PLAIN_UP_TO, Invasion
from kermack.populations.households.master_equation import MasterEquation
from kermack.populations.households.passage import passage
from kermack.populations.households.rates import Rates
from kermack.populations.households.states import binomial
from kermack.system.integrate import integrate

_MOST_CELLS = 5_000_000  # states times members
_MOST_GENERATIONS = 1_000


def can_list_sizes(system: MasterEquation) -> bool:
    return system.has_lasting_immunity and system.size * system.states.sizes.max() <= _MOST_CELLS


def further_cases(system: MasterEquation, outbreak: Invasion) -> np.ndarray:
    """From each infected state, the expected infections inside until the household is free."""
    states = system.states
    infecting = np.bincount(states.origin, outbreak.rates * system.infecting, states.size)
    return outbreak.times.gathered(infecting[states.infected])


def final_counts(system: MasterEquation, outbreak: Invasion, start: np.ndarray) -> np.ndarray:
    """Households by size and by members ever infected, with no more infection from outside.

    `start` has the households by state and by the members who have been infected so far.
    """
    states, infects = system.states, system.infecting > 0
    between_infections = passage(states, states.infected, (outbreak.rates > 0) & ~infects)
    times = between_infections.factorised(outbreak.rates, plain_up_to=PLAIN_UP_TO)
    free = states.cases == 0
    ending = free[states.destination] & ~infects
    counts = np.zeros((len(states.sizes), start.shape[1]))
    spent = np.zeros(states.size)
    arriving: np.ndarray = np.zeros(states.size)
    for k in range(start.shape[1]):
        arriving = arriving + start[:, k]
        spent[states.infected] = times.spent(arriving[states.infected])
        flux = outbreak.rates * spent[states.origin]
        ended = np.bincount(states.destination, flux * ending, states.size)
        counts[:, k] = states.by_block(arriving * free + ended)
        arriving = np.bincount(states.destination, flux * infects, states.size)
    return counts


class Escape:
    """An epidemic whose outcome depends on the total exposure from outside, and not on its timing.

    All who are infected from outside can then be infected at the start (Sellke 1983).
    """

    def __init__(self, system: MasterEquation, outbreak: Invasion) -> None:
        self.system, self.outbreak = system, outbreak
        self.outside = system.rates(0.0).outside
        # Where one number sets every force, that number is the exposure.
        if system.rules.strata.size == 1 and (factors := rank_one(self.outside)):
            self.outside, self.worth = factors[0][:, None], outbreak.worth @ factors[1][:, None]
        else:
            self.worth = outbreak.worth

    @property
    def is_scalar(self) -> bool:
        return self.worth.shape[1] == self.system.rules.strata.size == 1

    @classmethod
    def of(cls, system: MasterEquation) -> Escape | None:
        changes = system.model.depends_on_time or system.transmission.totals_vary
        if changes or not is_timeless(system, system.rates(0.0)):
            return None
        outbreak = system.next_generation(0.0, system.without_cases())
        return cls(system, outbreak) if outbreak.v_is_m_matrix else None

    def struck(self, start: np.ndarray, exposure: Any) -> np.ndarray:
        """`start` after the infections from outside. Further columns count them, if it has any."""
        states, source = self.system.states, self.system.moves.source
        forces = self.outside @ np.atleast_1d(exposure)
        hazards, waiting = np.bincount(source, forces), forces.copy()
        for move in np.flatnonzero(forces).tolist():
            hazard = hazards[source[move]]
            caught, spared = -np.expm1(-hazard), np.exp(-hazard)
            left = spared + caught * waiting[source == source[move]].sum() / hazard
            probability = min(caught * forces[move] / hazard / left, 1.0)
            waiting[move] = 0.0
            onward = np.zeros(states.size, dtype=int)
            edges = states.edges_of(move)
            onward[states.origin[edges]] = states.destination[edges]
            origin = now = states.origin[edges][start[states.origin[edges]].any(axis=1)]
            after = start.copy()
            after[origin] = 0.0
            for k in range(int(states.sizes.max()) + 1):
                pool = states.counts[origin, source[move]]
                moved = start[origin] * binomial(k, pool, probability)[:, None]
                after[now] += np.roll(moved, k, axis=1)
                origin, now = origin[pool > k], onward[now[pool > k]]
            start = after
        return start

    def total_exposure(self, x: np.ndarray) -> float:
        """From the state `x`; if that has no cases, in the limit of few."""
        from scipy.optimize import brentq

        infected, worth = self.system.infected, self.worth[:, 0]

        def surplus(logarithm: float) -> float:
            exposure = np.exp(logarithm)
            return float(worth @ self.struck(x[:, None], exposure)[infected, 0] / exposure - 1)

        most = 2 * float(worth.max() * x.sum())
        least = float(worth @ x[infected]) / 2 or most * 1e-16
        if not least or surplus(np.log(least)) <= 1e-13:
            return 0.0
        return float(np.exp(brentq(surplus, np.log(least), np.log(most), xtol=1e-14)))

    def exposures(self, x: np.ndarray) -> np.ndarray | None:
        """Several, from a state with cases: generation by generation. None if that is too slow."""
        exposure, before = np.zeros(self.worth.shape[1]), 0.0
        for _ in range(_MOST_GENERATIONS):
            further = self.worth.T @ self.struck(x[:, None], exposure)[self.system.infected, 0]
            step, exposure = np.max(np.abs(further - exposure) / further.clip(1e-300)), further
            if step < 1e-14 or step * before < 1e-10 * (before - step):  # the geometric tail
                return exposure
            before = step
        return None

    def outcome(self, exposure: Any) -> tuple[np.ndarray, np.ndarray]:
        """As `epidemic_counts`."""
        system, states, outbreak = self.system, self.system.states, self.outbreak
        is_case = np.isin(system.compartments, system.model.cohort.cases)
        cases = states.by_kind @ is_case
        start = np.zeros((states.size, states.sizes.max() + 1))
        start[np.arange(states.size), cases.sum(axis=1)] = system.initial
        x = (struck := self.struck(start, exposure)).sum(axis=1)
        spent = np.zeros(states.size)
        spent[states.infected] = outbreak.times.spent(x[states.infected])
        by_kind, strata = states.by_block(x[:, None] * cases), system.rules.strata
        edges = (states.block[states.origin], strata.kind_of[states.move % strata.size])
        np.add.at(by_kind, edges, outbreak.rates * system.infecting * spent[states.origin])
        return final_counts(system, outbreak, struck), by_kind


def is_timeless(system: MasterEquation, rates: Rates) -> bool:
    """Whether it matters only who would infect whom at home, and not when."""
    moves, forces = system.moves, np.c_[rates.outside, rates.inside]
    contact, by_itself = forces.any(axis=1), rates.spontaneous > 0
    pools = moves.source[contact]
    return bool(
        system.has_lasting_immunity
        # Under the constant rule, cases that overlap in time infect fewer.
        and not (system.transmission.mixing.saturates and system.states.sizes.max() > 2)
        and moves.infects[contact].all()
        and moves.infected[moves.partner].all()
        and not np.isin(np.r_[moves.source[by_itself], moves.target[by_itself]], pools).any()
        and not np.any(by_itself & moves.infects)
        # What becomes of an infected person does not depend on who infected them.
        and all(rank_one(forces[moves.source == pool]) is not None for pool in np.unique(pools))
    )


def attack_rate_limit(system: MasterEquation) -> np.ndarray | None:
    if (escape := Escape.of(system)) is None or not escape.is_scalar:
        return None
    free = system.without_cases()
    exposure = escape.total_exposure(free)
    hazards = np.bincount(system.rules.source, escape.outside[:, 0], len(system.compartments))
    from_outside = system.totals(free) @ -np.expm1(-hazards * exposure)
    struck = escape.struck(free[:, None], exposure)[system.infected, 0]
    return np.array([from_outside + further_cases(system, escape.outbreak) @ struck])


def epidemic_counts(system: MasterEquation) -> tuple[np.ndarray, np.ndarray] | None:
    """Households by block and by members ever infected; and these members by block and kind."""
    escape, x = Escape.of(system), system.initial
    if escape and escape.is_scalar:
        return escape.outcome(escape.total_exposure(x) if x[system.infected].any() else 0.0)
    if (found := _from_last_state(system)) or not escape:
        return found
    return None if (exposures := escape.exposures(x)) is None else escape.outcome(exposures)


def _from_last_state(system: MasterEquation) -> tuple[np.ndarray, np.ndarray] | None:
    """It tells, if only infection leads to the compartments that follow it."""
    states, model, width = system.states, system.model, int(system.states.sizes.max()) + 1
    rules, names = system.rules, np.array(system.compartments)
    moves = graph(zip(names[rules.source].tolist(), names[rules.target].tolist(), strict=True))
    after = np.isin(names, list(reachable(model.cohort.cases, moves)))
    immune = after & ~np.isin(names, model.cohort.cases)
    bypassed = np.any(~after[rules.source] & after[rules.target] & ~rules.infects)
    starts_immune = system.totals(system.initial)[immune].any()
    if bypassed or starts_immune or (x := _last_state(system)) is None:
        return None
    x, by_kind = np.maximum(x, 0.0), states.by_kind @ after
    cells = states.block * width + by_kind.sum(axis=1)
    counts = np.bincount(cells, x, len(states.sizes) * width).reshape(-1, width)
    return counts, states.by_block(x[:, None] * by_kind)


def _last_state(system: MasterEquation) -> np.ndarray | None:
    """The state when the cases are gone for good. None if that cannot be told."""
    if system.model.schedule.is_smoothly_forced:
        return None
    switches = system.model.schedule.switches(system.values, 0.0, 1e5)
    last_switch, highest = float(switches.max(initial=0.0)), 0.0
    for count, step in enumerate(integrate(system, system.initial, 0.0, 1e15)):
        x = step.state
        cases = float(np.abs(x[system.infected]).sum())
        highest = max(highest, cases)
        if step.end > last_switch and cases <= 1e-10 * highest:
            early = system.next_generation(step.end, np.maximum(x, 0.0))
            if not cases or (early.v_is_m_matrix and early.radius < 1):
                return x
        if count > 20_000:
            break
    return None
