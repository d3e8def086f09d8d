"""Where people come to be without infection."""

from __future__ import annotations

import numpy as np

from kermack.errors import NotApplicable
from kermack.numerics.matrix import DENSE_UP_TO
from kermack.numerics.tolerances import ROUNDING
from kermack.populations.strata.base import Strata
from kermack.system.settle import NeverSettles, make_up, settle


def settled(system: Strata, t: float, start: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
    if system.migration and _only_migration_acts(system, t, system.by_stratum(start)):
        people = system.by_stratum(start).copy()
        for row, routes in system.migration.by_row.items():
            if people[row].any():
                people[row] = routes.settled(people[row])
        return people.ravel()
    small = system.size <= DENSE_UP_TO
    if not small and not system.rhs(t, start).any():
        return start
    try:
        rest = settle(system, t, start, guess)
    except NeverSettles:
        if not small:
            raise
        return make_up(system, t, start)
    if small and start.any() and not np.delete(rest, system.tallies).any():
        return make_up(system, t, start)
    return rest


def require_no_drained_group(system: Strata, t: float) -> None:
    """A group that dwindles keeps its prevalence, and so infects others however small it gets."""
    if not system.migration or system.contacts is None or not system.contacts.groups:
        return
    start = system.without_history()
    try:
        people = system.by_stratum(system.settled(t, start)).sum(axis=0)
    except NotApplicable:
        return
    remains = people > ROUNDING * people.sum()
    is_met = system.contacts.met(1.0 * remains, backwards=True) > 0
    for group in np.flatnonzero(~remains & is_met & system.by_stratum(start).any(axis=0)).tolist():
        ageing = system.migration.ageing
        raise NotApplicable(
            f"R0 and the equilibria are not defined: {'ageing' if ageing else 'migration'} "
            "empties the group "
            f"'{(system.strata or ())[group]}', while others keep their contacts with it",
            "Add births and deaths to the model, or leave out ageing."
            if ageing
            else "Refill it, for example with a birth rate that is above 0 only in that group.",
        )


def _only_migration_acts(system: Strata, t: float, people: np.ndarray) -> bool:
    """Whether flows cancel within each place, however the occupied compartments are spread."""
    if system.migration.births:
        return False
    weights = np.random.default_rng(0).uniform(0.5, 1.5, people.shape)
    flows = system.flows(t, (people.mean(axis=1, keepdims=True) * weights).ravel())
    steps = system.model.kinetics.stoichiometry[system.acting_rows]
    return bool(np.all(np.abs(steps @ flows) <= 1e-14 * (np.abs(steps) @ np.abs(flows))))
