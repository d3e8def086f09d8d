"""Which compartments are infected, and which flows are new infections, from structure alone.

A *contact* is a term of a rate that needs a pool to draw on (its source, or a factor such as
1 - I) and somebody else to drive it. It is an infection if its target leads, without further
contacts, to the driver of an infection. The infected compartments lie on those paths.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import sympy
from sympy import Expr

from kermack.errors import InputError, NotApplicable, Place, listing
from kermack.model.expressions import read_expression
from kermack.model.flows import graph, joined, reachable
from kermack.model.functions import If, Step
from kermack.model.grammar import canonical
from kermack.model.parameters import names_in
from kermack.model.terms import is_negative, split_terms, subtracted_from_pool

if TYPE_CHECKING:
    from kermack.model.model import Model

Group = frozenset[str]


@dataclass(frozen=True)
class Roles:
    """Compartments by name, in the model's order; flows by index."""

    infected: tuple[str, ...]
    susceptible: tuple[str, ...]
    new_infections: tuple[int, ...]  # the flows that make up F
    drawing: frozenset[int]  # those of them that draw on a pool, unlike an infected birth
    infections: tuple[int, ...]  # flows that infect somebody, dead-end hosts included
    tallies: tuple[str, ...]  # compartments that no rate depends on
    populations: tuple[tuple[str, ...], ...]  # compartments that flows join

    def require_transmission(self, model: Model) -> None:
        if not self.infected or not self.new_infections:
            raise NotApplicable(
                "the model has no transmission: no flow both draws on a susceptible pool and "
                "needs infected people who came from it",
                "Add one, such as 'S -> I : beta*S*I/N', or name the roles with "
                "infected = [...] and new_infections = [...].",
                model.flows[0].place if model.flows else None,
            )


@dataclass(frozen=True)
class _Gain:
    """One term of a flow's rate, seen from a compartment that it fills."""

    flow: int
    source: str | None
    target: str
    drivers: Group  # without any of these the term is zero
    pool: Group | None  # what it draws on; None for what happens by itself


def find_roles(
    model: Model,
    infected: Sequence[str] | None,
    new_infections: Sequence[str] | None,
    origin: Mapping[str, Place],
) -> Roles:
    gains = _without_population_growth(_gains(model))
    chosen = None
    if new_infections is not None:
        place = origin.get("new_infections")
        chosen = {index for text in new_infections for index in _matching(model, text, place)}
        gains = [
            replace(gain, pool=gain.pool or frozenset()) if gain.flow in chosen and gain.drivers
            else gain
            for gain in gains
        ]  # fmt: skip
    populations = joined(model.compartments, model.flows)
    carriers = set(infected) if infected is not None else _infected(gains, populations)
    if chosen is None:
        chosen = _new_infections(model, gains, carriers)
    infections, susceptible = _infections(model, gains, carriers, chosen, populations)
    used = {name for flow in model.flows for name in names_in(flow.rate)}
    return Roles(
        infected=tuple(name for name in model.compartments if name in carriers),
        susceptible=tuple(name for name in model.compartments if name in susceptible),
        new_infections=tuple(sorted(i for i in chosen if carriers & set(model.flows[i].gains))),
        drawing=frozenset(chosen & {g.flow for g in gains if g.source or g.pool is not None}),
        infections=tuple(sorted(infections)),
        tallies=tuple(name for name in model.compartments if name not in used | carriers),
        populations=tuple(populations),
    )


def needed_groups(term: Expr, states: frozenset[Expr]) -> list[Group]:
    """The smallest sets of compartments whose being empty makes the term zero."""
    if term in states:
        return [frozenset([term.name])]
    if isinstance(term, Step) or not term.free_symbols & states:
        return []
    if term.is_Pow and not term.exp.free_symbols & states:
        return [] if is_negative(term.exp) else needed_groups(term.base, states)
    parts = [part for part in (term.args[1:] if isinstance(term, If) else term.args) if part != 0]
    inner = [needed_groups(part, states) for part in parts]
    if term.is_Mul:
        return _smallest([group for groups in inner for group in groups])
    if all(inner) and (term.is_Add or isinstance(term, If)):
        combined = inner[0]
        for groups in inner[1:]:
            combined = _smallest([a | b for a, b in itertools.product(combined, groups)])
        if term.is_Add:
            return combined
    else:
        combined = []
    # Forms such as 1 - exp(-beta*I) and min(I, c) vanish with what is inside them.
    inside = _smallest([group for part in parts for group in _inner_groups(part, states)])
    return _smallest(combined + [group for group in inside if _vanishes(term, group)])


def _inner_groups(term: Expr, states: frozenset[Expr]) -> list[Group]:
    return needed_groups(term, states) or [
        group for part in term.args for group in _inner_groups(part, states)
    ]


def _vanishes(term: Expr, group: Group) -> bool:
    value = term.xreplace({sympy.Symbol(name): sympy.S.Zero for name in group})
    if (
        isinstance(value, If)
        and 0 in value.args[1:]
        and set(value.args[0].args) == set(value.args[1:])
    ):
        return bool(value.args[0].args[0] == value.args[1])  # min(0, c), with c not negative
    return bool(value == 0)


def _smallest(groups: list[Group]) -> list[Group]:
    unique = list(dict.fromkeys(groups))
    return [group for group in unique if not any(other < group for other in unique)][:16]


def _gains(model: Model) -> list[_Gain]:
    states = frozenset(model.states)
    terms = [
        (index, flow, term)
        for index, flow in enumerate(model.flows)
        for term in split_terms(flow.rate, states)
        if not is_negative(term)
    ]
    losses: dict[Expr, set[str]] = {}
    for _, flow, term in terms:
        if flow.source and not flow.target:
            losses.setdefault(term.as_independent(*states)[1], set()).add(flow.source)
    gains = []
    for index, flow, term in terms:
        groups = needed_groups(term, states)
        source = flow.source
        for target in flow.gains:
            if source:
                others = [group for group in groups if source not in group]
                pool = frozenset([source]) if others else None
                drivers = frozenset().union(*others) if others else frozenset([source])
            else:
                lost = losses.get(term.as_independent(*states)[1], set()) if groups[1:] else set()
                drivers, pool = _without_source(term, target, groups, lost, states)
            gains.append(_Gain(index, source, target, drivers, pool))
    return _resolve_pools(gains)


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


def _resolve_pools(gains: list[_Gain]) -> list[_Gain]:
    """In a bare product such as `-> I : beta*S*I`, the pool is what infection does not fill."""
    products = [gain for gain in gains if gain.pool and gain.pool == gain.drivers]
    if not products:
        return gains
    sources = {gain.source for gain in gains if gain.pool}
    edges = graph((d, gain.target) for gain in gains if gain.pool is None for d in gain.drivers)
    filled = reachable([gain.target for gain in products], edges)

    def resolved(gain: _Gain) -> _Gain:
        drivers = gain.drivers & filled
        if drivers == gain.drivers:
            drivers &= {other.target for other in products}
        if not drivers or drivers == gain.drivers or gain.target in sources:
            return replace(gain, pool=None)
        return replace(gain, drivers=drivers, pool=gain.drivers - drivers)

    return [resolved(gain) if gain in products else gain for gain in gains]


def _without_population_growth(gains: list[_Gain]) -> list[_Gain]:
    """Logistic growth `r*S*(1 - S/K)` looks like the infection `beta*I*(1 - I)`."""
    contacts = [gain for gain in gains if gain.pool is not None]
    pools = frozenset().union(*[gain.pool for gain in contacts if gain.pool])
    others = [gain for gain in contacts if gain.source or gain.drivers != {gain.target}]
    edges = graph((driver, gain.target) for gain in gains for driver in gain.drivers)
    downstream = reachable([gain.target for gain in others], edges)

    def is_growth(gain: _Gain) -> bool:
        if gain.source or gain.pool is None:
            return False
        return bool(gain.drivers & pools) or (bool(others) and gain.target not in downstream)

    return [replace(gain, pool=None) if is_growth(gain) else gain for gain in gains]


def _infected(gains: list[_Gain], populations: list[tuple[str, ...]]) -> set[str]:
    never: set[str] = set()
    cases: set[str] = set()
    while True:
        links = [
            (driver, gain.target)
            for gain in gains
            if gain.pool is None
            for driver in gain.drivers
            if driver not in never and gain.target not in never
        ]
        forward, backward = graph(links), graph((end, start) for start, end in links)
        contacts = [gain for gain in gains if gain.pool is not None]
        while True:
            filled = reachable({gain.target for gain in contacts} - never, forward)
            # What acts only on cases, as contact tracing does, is not thereby infected.
            drivers = filled & {n for g in contacts if g.source not in cases for n in g.drivers}
            leading = reachable(drivers, backward)
            kept = [gain for gain in contacts if gain.target in leading and gain.drivers & filled]
            if len(kept) == len(contacts):
                break
            contacts = kept
        infected = filled & leading
        # Imported cases make S lead to I by itself, but somebody has to be susceptible.
        stuck = set()
        for members in populations:
            sources = [gain.source for gain in contacts if gain.source and gain.source in members]
            pooled = any(gain.target in members and not gain.source for gain in contacts)
            if sources and not pooled and set(sources) <= infected:
                stuck.add(next((name for name in sources if name not in drivers), sources[0]))
        if not stuck and (cases or not infected):
            return infected
        never, cases = never | stuck, set() if stuck else infected


def _new_infections(model: Model, gains: list[_Gain], infected: set[str]) -> set[int]:
    entering = [gain for gain in gains if gain.target in infected and gain.source not in infected]
    drawn = [gain for gain in entering if gain.source or gain.pool is not None]
    moves = [(flow.source, flow.target) for flow in model.flows]
    hosts = reachable([gain.target for gain in drawn], graph(moves))
    hosts = reachable(hosts & infected, graph((end, start) for start, end in moves))
    births = [gain for gain in entering if gain.target in hosts or not drawn]
    return {gain.flow for gain in drawn} | {g.flow for g in births if g.drivers & infected}


def _infections(
    model: Model,
    gains: list[_Gain],
    infected: set[str],
    new: set[int],
    populations: list[tuple[str, ...]],
) -> tuple[set[int], set[str]]:
    """The flows that infect somebody and the pools that they draw on."""
    flows = set(new)
    susceptible = {
        name
        for gain in gains
        if gain.flow in new
        for name in gain.pool or ([gain.source] if gain.source else [])
    } - infected
    onward = graph((flow.source, flow.target) for flow in model.flows)
    entered = {model.flows[index].target for index in new}
    for gain in gains:
        if not gain.source or gain.source in infected or gain.target in infected | susceptible:
            continue
        if gain.pool and gain.drivers & infected and gain.target == model.flows[gain.flow].target:
            members = next(group for group in populations if gain.target in group)
            # A dead end: a host that passes nothing on, or a case that is isolated at once.
            falls_ill = onward.get(gain.target, set()) - susceptible - infected
            if not entered & set(members) or (falls_ill and not _vaccinated(gain, gains, onward)):
                flows.add(gain.flow)
                susceptible.add(gain.source)
    return flows, susceptible


def _vaccinated(gain: _Gain, gains: list[_Gain], onward: Mapping[str, set[str]]) -> bool:
    """Whether the target is also reached without contact, or leads straight back."""
    direct = any(
        other.pool is None and (other.source, other.target) == (gain.source, gain.target)
        for other in gains
    )
    return direct or gain.source in onward.get(gain.target, set())


def _matching(model: Model, text: str, place: Place | None) -> list[int]:
    """The flows that an entry of `new_infections` names, by their arrow or their rate."""
    start, arrow, end = canonical(text).replace("→", "->").partition("->")
    if arrow:
        end, _, rate_text = end.partition(":")
        ends = (start.strip() or None, end.strip() or None)
        found = [i for i, flow in enumerate(model.flows) if (flow.source, flow.target) == ends]
    else:
        rate_text, found = text, [i for i, flow in enumerate(model.flows) if flow.target]
    if rate_text.strip():
        names = {*model.compartments, *model.parameters, *model.definitions}
        definitions = {sympy.Symbol(name): value for name, value in model.definitions.items()}
        states = frozenset(model.states)
        rate = read_expression(rate_text, names, place).xreplace(definitions)
        wanted = set(split_terms(rate, states))
        terms = {i: set(split_terms(model.flows[i].rate, states)) for i in found}
        found = [i for i in found if terms[i] <= wanted]
        if wanted - set().union(*[terms[i] for i in found]):
            found = []
    if not found:
        choices = listing([f"'{flow}'" for flow in model.flows if flow.target], 8)
        raise InputError(
            f"new_infections names '{text}', which is not a flow of the model",
            f"Name a flow by its arrow, its rate or both. The model has {choices}.",
            place,
        )
    return found
