"""Endemic equilibria of any closure."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from kermack.errors import ComputationError, NotApplicable
from kermack.numerics.linear_solve import linear_solver
from kermack.numerics.tolerances import ROUNDING, SAME_STATE
from kermack.populations.network.closures.base import NetworkSystem
from kermack.populations.network.closures.infection import find_infection
from kermack.system.reduced import Reduced, is_at_rest
from kermack.system.search import EquilibriumStates, share_continuum
from kermack.system.system import System

_SEARCH_UP_TO = 3_000  # states
_NOTE = "Equilibria were searched for numerically, so the list may be incomplete."


def endemic_states(system: NetworkSystem, t: float) -> EquilibriumStates:
    """Where a large epidemic comes to rest; for unusual models, a wider search as well."""
    end = _end_without_recovery(system, t)
    rest = _come_to_rest(system, t, system.seeded(0.5)) if end is None else end
    states = [] if rest is None else [rest]
    usual = find_infection(system.rules, system.rates(t), system.is_infected) is not None
    missing = usual and rest is None and _invades(system, t) and _everyone_returns(system, t)
    if (missing or not usual) and system.size <= _SEARCH_UP_TO:
        scale = system.network.people
        for x in System.equilibria(system, t, states).states:
            gaps = [np.abs(system.by_stratum(x - other)).sum() for other in states]
            new = min(gaps, default=np.inf) > SAME_STATE * system.total_infected(x)
            if new and system.total_infected(x) > 1e-11 * scale and system.is_consistent(x):
                others = [y for y in states if not share_continuum(system, t, x, y)]
                if end is None or len(others) == len(states):
                    states = [*others, x]
    if missing and not states:
        note = "Infection can invade, but the search for its endemic state did not converge."
        return EquilibriumStates([], complete=False, notes=(note,))
    return EquilibriumStates(states, complete=False, notes=(_NOTE,))


def _end_without_recovery(system: NetworkSystem, t: float) -> np.ndarray | None:
    """If no case ever ends, the equilibria form a continuum, and the initial state picks one."""
    rules, rates, ill = system.rules, system.rates(t), system.is_infected
    recovers = rates[ill[rules.source] & ~ill[rules.target]].any()
    if recovers or not (rates.any() and system.total_infected(system.initial)):
        return None
    with suppress(ComputationError):
        long = 1e4 / rates[rates > 0].min()
        x = system.solver(frozen_at=t).advance(system.initial, 0.0, long, system.p)
        x = np.where(x > ROUNDING * x.max(), x, 0.0)
        return x if is_at_rest(system, t, x) else None
    return None


def _invades(system: NetworkSystem, t: float) -> bool:
    with suppress(NotApplicable, ComputationError):
        growth = system.next_generation(t, system.disease_free(t)).growth_rate
        return bool(growth > 1e-9 * system.rates(t).max())
    return False


def _everyone_returns(system: NetworkSystem, t: float) -> bool:
    history = find_infection(system.rules, system.rates(t), system.is_infected)
    return history is not None and history.time_away() is not None


def _come_to_rest(system: NetworkSystem, t: float, x: np.ndarray) -> np.ndarray | None:
    """Implicit steps that lengthen until they are Newton's. None if infection dies out."""
    rates, infected = system.rates(t), system.infected
    if not (rates.any() and x[infected].any()):
        return None
    reduced = Reduced(system, t, x)
    y, whole = x[reduced.free], x.sum()
    length = 1 / (rates.max() * system.degrees.moment(2) / system.degrees.mean)
    longest = 1e11 / rates[rates > 0].min()
    for _ in range(300):
        cases = x[infected].sum()
        if cases < ROUNDING * whole:
            return None
        try:
            matrix = (reduced.jacobian(x) * -1.0).plus_identity(1 / length)
            step = linear_solver(matrix)(reduced.residual(y))
        except (np.linalg.LinAlgError, ComputationError):
            step = np.full(len(y), np.nan)
        new = reduced.expand(y + step)
        left = new[infected].sum()
        if not (left > 0.01 * cases and np.minimum(new, 0).sum() > -0.02 * left):
            length /= 5
            continue
        moved = np.abs(new - x)
        change = max(moved[infected].sum() / cases, moved.sum() / whole)
        x, y = new, y + step
        if change < 1e-8 and length >= 1e-5 * longest:
            return np.maximum(x, 0.0) if x.min() > -1e-9 * cases else None
        length = min(length * (100 if change < 0.01 else 4), longest)
    return None
