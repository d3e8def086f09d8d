"""Each term of each rate, seen from a compartment that it fills.

A *contact* is a term that needs a pool to draw on (its source, or a factor such as 1 - I) and
somebody else to drive it. Any other term happens by itself.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import sympy
from sympy import Expr

from kermack.model.flows import Flow, graph, reachable
from kermack.model.terms import (
    Group,
    is_negative,
    needed_groups,
    split_terms,
    subtracted_from_pool,
)


@dataclass(frozen=True)
class Gain:
    flow: int
    source: str | None
    target: str
    drivers: Group  # without any of these the term is zero
    pool: Group | None  # what it draws on; None for what happens by itself
    is_lossy: bool  # the pool loses more than the target gains
    needs: tuple[Group, ...]  # it is zero if one of these is empty
    may_be_prevalence: bool = False  # it grows as `i*(1 - i)` does, and nothing draws on it


def leads_to(gains: Iterable[Gain]) -> dict[str, set[str]]:
    """What each compartment fills without a contact."""
    return graph((d, gain.target) for gain in gains if gain.pool is None for d in gain.drivers)


def find_gains(flows: Sequence[Flow], states: frozenset[Expr]) -> list[Gain]:
    terms = [
        (index, flow, term)
        for index, flow in enumerate(flows)
        for term in split_terms(flow.rate, states)
        if not is_negative(term)
    ]
    losses: dict[Expr, set[str]] = {}
    for _, flow, term in terms:
        if flow.source and not flow.target:
            losses.setdefault(term.as_independent(*states)[1], set()).add(flow.source)
    rescalings = _rescalings(terms, states)
    gains = []
    for index, flow, term in terms:
        groups = needed_groups(term, states)
        source = flow.source
        lost = losses.get(term.as_independent(*states)[1], set()) if groups[1:] else set()
        for target in flow.gains:
            if source:
                others = [g for g in groups if source not in g and target not in flow.burst]
                pool = frozenset([source]) if others else None
                drivers = frozenset().union(*others) if others else frozenset([source])
            elif groups[1:] and not lost and term / sympy.Symbol(target) in rescalings:
                drivers, pool = frozenset(), None
            else:
                drivers, pool = _without_source(term, target, groups, lost, states)
            is_lossy = bool(lost & (pool or set()))
            gains.append(Gain(index, source, target, drivers, pool, is_lossy, tuple(groups)))
    return _resolve_pools(gains)


def _rescalings(terms: list[tuple[int, Flow, Expr]], states: frozenset[Expr]) -> set[Expr]:
    """Among proportions, deaths such as `alpha*i` swell every share, the susceptible too."""
    drawn_on, deaths = set(), set()
    for _, flow, term in terms:
        if flow.target and needed_groups(term, states)[1:]:
            drawn_on.add(flow.source)
        elif not flow.target and len(needed_groups(term, states)) == 1:
            deaths |= {(flow.source, symbol) for symbol in term.free_symbols}
    found = set()
    for _, flow, term in terms:
        if flow.target and not flow.source:
            number, who = (rate := term / sympy.Symbol(flow.target)).as_independent(*states)
            is_death = who in states and {(str(who), s) for s in number.free_symbols} <= deaths
            if is_death and (number.free_symbols or flow.target in drawn_on):
                found.add(rate)
    return found


def _without_source(
    term: Expr, target: str, groups: list[Group], lost: set[str], states: frozenset[Expr]
) -> tuple[Group, Group | None]:
    """The drivers and the pool of a gain that is written without a source."""
    needed = frozenset().union(*groups)
    for factor in sympy.Mul.make_args(term):
        subtracted = {symbol.name for symbol in subtracted_from_pool(factor, states)}
        drivers = frozenset().union(*needed_groups(term / factor, states)) if subtracted else None
        if drivers and target in subtracted:
            whole = frozenset(symbol.name for symbol in factor.free_symbols & states)
            return drivers, whole - subtracted
    if len(groups) < 2:
        return needed, None
    pools = [group for group in groups if group & lost and target not in group]
    return (needed - pools[0], pools[0]) if pools else (needed, needed)


def _resolve_pools(gains: list[Gain]) -> list[Gain]:
    """In a bare product such as `-> I : beta*S*I`, the pool is what infection does not fill."""
    products = [gain for gain in gains if gain.pool and gain.pool == gain.drivers]
    if not products:
        return gains
    sources = {gain.source for gain in gains if gain.pool}
    filled = reachable([gain.target for gain in products], leads_to(gains))

    def resolved(gain: Gain) -> Gain:
        drivers = gain.drivers & filled
        if drivers == gain.drivers:
            drivers &= {other.target for other in products}
        if not drivers or drivers == gain.drivers or gain.target in sources:
            return replace(gain, pool=None)
        return replace(gain, drivers=drivers, pool=gain.drivers - drivers)

    return [resolved(gain) if gain in products else gain for gain in gains]


def without_population_growth(gains: list[Gain]) -> list[Gain]:
    """Logistic growth `r*S*(1 - S/K)` looks like the infection `beta*I*(1 - I)`."""
    contacts = [gain for gain in gains if gain.pool is not None]
    pools = frozenset().union(*[gain.pool for gain in contacts if gain.pool])
    others = [gain for gain in contacts if gain.source or gain.drivers != {gain.target}]
    edges = graph((driver, gain.target) for gain in gains for driver in gain.drivers)
    downstream = reachable([gain.target for gain in others], edges)

    def is_growth(gain: Gain) -> bool:
        if gain.source or gain.pool is None:
            return False
        return bool(gain.drivers & pools) or (bool(others) and gain.target not in downstream)

    return [
        replace(gain, pool=None, may_be_prevalence=not gain.drivers & pools)
        if is_growth(gain)
        else gain
        for gain in gains
    ]
