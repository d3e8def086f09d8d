"""What it takes to bring R* to 1: vaccination, or a lower rate outside or inside."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kermack.populations.households.invasion import Invasion, invasion, spectral_radius
from kermack.populations.households.master_equation import MasterEquation
from kermack.populations.households.start import shares_within
from kermack.populations.households.states import (
    binomial,
    count_states,
    household_states,
    most_states,
)


def random_coverage(system: MasterEquation, t: float) -> float | None:
    """The share of people to make immune, chosen one by one. None if there are too many states.

    The immune keep their place in the household, so they take up contacts under the frequency rule.
    """
    rules, transmission = system.rules, system.transmission
    whole, blocks = [], []
    for b, block in enumerate(system.states.blocks):
        for members in filter(any, itertools.product(*[range(n + 1) for n in block.members])):
            whole.append(b)
            blocks.append(block._replace(members=members))
    most = most_states(rules) * (4 if rules.strata.size == 1 else 2)
    if count_states((block.members for block in blocks), len(rules.names)) > most:
        return None
    states, everyone = household_states(rules, tuple(blocks)), system.states.members[whole]
    totals = system.members(system.disease_free(t))
    free = system.households[whole][states.block] * states.at_random(shares_within(totals, states))
    local = transmission.local(states, system.rates(t))
    return _coverage(
        invasion(transmission, system.rates(t), states, free, local, totals),
        lambda coverage: binomial(everyone - states.members, everyone, coverage).prod(axis=1),
    )


def largest_first_coverage(system: MasterEquation, t: float) -> float:
    """The share of people to make immune, if whole households are taken from the largest down."""
    sizes = system.states.sizes
    people = system.by_size(system.shares * sizes / (system.shares @ sizes))
    of_block = np.searchsorted(system.sizes, sizes)
    return _coverage(
        system.next_generation(t, system.disease_free(t)),
        lambda coverage: (
            np.clip((1 - coverage - people.cumsum()) / people + 1, 0, 1)[of_block] * (coverage < 1)
        ),
    )


def _coverage(early: Invasion, left: Callable[[float], np.ndarray]) -> float:
    """That brings R* to 1, where `left` gives the share of each block's households that remain."""
    from scipy.optimize import brentq

    block = early.states.block[early.states.infected]

    def excess(coverage: float) -> float:
        return spectral_radius(early.worth.T @ (left(coverage)[block, None] * early.seeds)) - 1

    return float(brentq(excess, 0, 1, xtol=1e-14, maxiter=500)) if excess(0.0) > 0 else 0.0


def inside_reduction(system: MasterEquation, t: float) -> tuple[float | None, float]:
    """The share by which the rate inside has to fall (None if no fall is enough), and R* at 0."""
    from scipy.optimize import brentq

    free, rates = system.disease_free(t), system.rates(t)

    def radius(cut: float) -> float:
        lowered = replace(rates, inside=rates.inside * (1 - cut))
        local = system.transmission.local(system.states, lowered)
        return invasion(system.transmission, lowered, system.states, free, local).radius

    floor = radius(1.0)
    if system.next_generation(t, free).radius <= 1:
        return 0.0, floor
    if floor > 1:
        return None, floor
    return float(brentq(lambda cut: 1 - 1 / max(radius(cut), 1e-300), 0, 1, xtol=1e-12)), floor
