"""Which compartments are infected, and which flows are new infections, from structure alone.

A contact is an infection if its target leads, without further contacts, to the driver of an
infection, unless it is feeding. The infected compartments lie on those paths.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import sympy
from sympy import Expr

from kermack.errors import InputError, NotApplicable, SourceLocation, listing
from kermack.model.expressions import read_expression
from kermack.model.flows import Flow, graph, joined, reachable
from kermack.model.gains import Gain, find_gains, without_population_growth
from kermack.model.grammar import canonical
from kermack.model.parameters import Parameters, names_in
from kermack.model.predation import FoodWeb, without_breeding
from kermack.model.statements import Statements
from kermack.model.terms import split_terms


class Structure(Protocol):
    """What roles are found from."""

    compartments: tuple[str, ...]
    states: tuple[Expr, ...]
    flows: tuple[Flow, ...]
    parameters: Parameters
    definitions: dict[str, Expr]
    written: Statements


@dataclass(frozen=True)
class Roles:
    """Compartments by name, in the model's order; flows by index."""

    infected: tuple[str, ...]
    susceptible: tuple[str, ...]
    new_infections: tuple[int, ...]  # the flows that make up F
    drawing: frozenset[int]  # those of them that draw on a pool, unlike an infected birth
    infections: tuple[int, ...]  # flows that infect somebody, dead-end hosts included
    tallies: tuple[str, ...]  # compartments that no rate depends on
    populations: tuple[tuple[str, ...], ...]  # compartments that `moves` join
    moves: tuple[tuple[str | None, str | None], ...]  # by flow; prey does not move to its predator
    doubtful: tuple[str, ...] = ()  # compartments that may be predators, or infected

    def require_transmission(self, model: Structure) -> None:
        if self.doubtful:
            others = [name for name in model.compartments if name not in self.doubtful]
            guess = [name for name in self.infected if name in others] or others[-1:]
            example = json.dumps(guess, ensure_ascii=False)
            raise NotApplicable(
                f"the equations do not show whether {listing(self.doubtful)} is infected or a "
                "predator: both grow by contact with what they draw on",
                f"Name the infected compartments, as in infected = {example}.",
                model.written.locations.get(self.doubtful[0]),
            )
        if not self.infected or not self.new_infections:
            raise NotApplicable(
                "the model has no transmission: no flow both draws on a susceptible pool and "
                "needs infected people who came from it",
                "Add one, such as 'S -> I : beta*S*I/N', or name the roles with "
                "infected = [...] and new_infections = [...].",
                model.flows[0].place if model.flows else None,
            )


def find_roles(
    model: Structure,
    infected: Sequence[str] | None,
    new_infections: Sequence[str] | None,
    origin: Mapping[str, SourceLocation],
) -> Roles:
    states = frozenset(model.states)
    gains = without_breeding(model.flows, states, find_gains(model.flows, states))
    gains = without_population_growth(gains)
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
    web = FoodWeb(model.flows, gains)
    carriers = set(infected or ())
    doubtful: tuple[str, ...] = ()
    if infected is None:
        carriers, doubtful = web.infected(lambda kept: _infected(kept, populations))
    if feeding := web.feeding(carriers):
        apart = [flow for index, flow in enumerate(model.flows) if index not in feeding]
        populations = joined(model.compartments, apart)
        gains = [replace(g, source=None, pool=None) if g.flow in feeding else g for g in gains]
    if chosen is None:
        chosen = _new_infections(model, gains, carriers)
    infections, susceptible = _infections(model, gains, carriers, chosen, populations)
    used = {name for flow in model.flows for name in names_in(flow.rate)}
    return Roles(
        infected=tuple(name for name in model.compartments if name in carriers),
        susceptible=tuple(name for name in model.compartments if name in susceptible),
        new_infections=tuple(sorted(i for i in chosen if carriers & set(model.flows[i].gains))),
        drawing=frozenset(chosen & {g.flow for g in gains if g.source or _draws(g, gains)}),
        infections=tuple(sorted(infections)),
        tallies=tuple(name for name in model.compartments if name not in used | carriers),
        populations=tuple(populations),
        moves=tuple(
            (None if index in feeding else flow.source, flow.target)
            for index, flow in enumerate(model.flows)
        ),
        doubtful=doubtful,
    )


def _draws(gain: Gain, gains: list[Gain]) -> bool:
    """The logistic growth of a reservoir has a pool too, but nobody in it can be immunised."""
    inflows = [other for other in gains if other.target == gain.target]
    is_shed = any(
        not other.source and other.pool is None and other.drivers - {gain.target}
        for other in inflows
    )
    is_own = all(other.drivers == {gain.target} for other in inflows if other.pool is not None)
    return gain.pool is not None and not (is_shed and is_own)


def _infected(gains: list[Gain], populations: list[tuple[str, ...]]) -> set[str]:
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


def _new_infections(model: Structure, gains: list[Gain], infected: set[str]) -> set[int]:
    entering = [gain for gain in gains if gain.target in infected and gain.source not in infected]
    drawn = [gain for gain in entering if gain.source or gain.pool is not None]
    moves = [(gain.source, model.flows[gain.flow].target) for gain in gains]
    hosts = reachable([gain.target for gain in drawn], graph(moves))
    hosts = reachable(hosts & infected, graph((end, start) for start, end in moves))
    births = [gain for gain in entering if gain.target in hosts or not drawn]
    return {gain.flow for gain in drawn} | {g.flow for g in births if g.drivers & infected}


def _infections(
    model: Structure,
    gains: list[Gain],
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


def _vaccinated(gain: Gain, gains: list[Gain], onward: Mapping[str, set[str]]) -> bool:
    """Whether the target is also reached without contact, or leads straight back."""
    direct = any(
        other.pool is None and (other.source, other.target) == (gain.source, gain.target)
        for other in gains
    )
    return direct or gain.source in onward.get(gain.target, set())


def _sides(arrow: str) -> list[set[str]]:
    return [set(side.replace("+", " ").split()) for side in arrow.split("->", 1)]


def _matching(model: Structure, text: str, place: SourceLocation | None) -> list[int]:
    """The flows that an entry of `new_infections` names, by their arrow or their rate."""
    start, arrow, end = canonical(text).replace("→", "->").partition("->")
    if arrow:
        end, _, rate_text = end.partition(":")
        ends = (start.strip() or None, end.strip() or None)
        found = [i for i, flow in enumerate(model.flows) if (flow.source, flow.target) == ends]
        sides = _sides(f"{start}->{end}")
        found = found or [
            i
            for i, flow in enumerate(model.flows)
            if all(
                own >= named and bool(own) == bool(named)
                for own, named in zip(_sides(flow.arrow), sides, strict=True)
            )
        ]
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
