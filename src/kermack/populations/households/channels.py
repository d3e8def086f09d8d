"""The master equation of households as channels: one for each edge between their states.

The force from outside is taken over all households (Ball 1999; House and Keeling 2008).
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from kermack.engine.channels import Channels, Field
from kermack.model.functions import If, Less, maximum
from kermack.model.model import Model
from kermack.model.population_size import N, has_fixed_size
from kermack.populations.households.rules import PEOPLE, Link, MoveRate, Rules
from kermack.populations.households.states import States

_EXPONENT, _HOUSEMATES = sympy.Dummy(), sympy.Dummy()


@functools.lru_cache(maxsize=8)
def household_channels(
    model: Model,
    states: States,
    links: tuple[Link, ...],
    rates: int,
    saturates: bool,
    shapes: tuple[int, ...],
) -> Channels:
    """The edges, then channels that change nothing: the number of cases, and counts of flows.

    After the model's parameters, `p` has as many entries of `within` as `rates`, the exponent of
    the rule, the residents by stratum, and for each block the housemates who share a member's
    contacts. Strata add the people present, and their contacts and time shares if they have any.
    """
    rules, strata, edges = states.rules, states.rules.strata, np.arange(len(states.move))
    channels = Channels(
        model,
        strata.axes.labels if strata.axes else None,
        shapes=shapes,
        people=sparse.csr_array(states.counts.T),
        infected=states.infected,
        tallies=edges[:0],
    )
    within = [channels.number(strata.neighbours.size) for _ in range(rates)]
    exponent, people = channels.number(), channels.number(strata.size)
    numbers = {PEOPLE: people, _EXPONENT: exponent, _HOUSEMATES: channels.number(len(states.sizes))}
    outside = _Outside(channels, rules, people)
    housemates = _Housemates(channels, states, links, within, numbers, saturates)
    inside = housemates.rates

    by_term = [outside.per_person(term) for term in rules.terms]
    per_person = [sympy.S.Zero] * len(rules.source)
    for term, rate in zip(rules.terms, by_term, strict=True):
        per_person[term.move] += rate
    forces = channels.apply(per_person, outside.fields, shared=True, switches=False)
    movers = _matrix(states.movers, edges, states.move, len(edges), len(states.moves.source))

    count, at_home, otherwise = sympy.Dummy(), sympy.Dummy(), sympy.Dummy()
    fields = {
        count: channels.gather(None, states.origin),
        at_home: inside,
        otherwise: channels.sum(movers, forces),
    }
    (flux,) = channels.apply([count * (at_home + otherwise)], fields)
    # Flows that make the same move share its edges, and a birth is one move with a death.
    named = [(term.move, term.flow) for term in rules.terms]
    flows = np.array([flow for _, flow in sorted(dict(named).items())])
    apart = {flow for move, flow in named if flow != flows[move]}
    apart |= {flows[move] for move, flow in named if flow in apart}
    apart |= {k for k, flow in enumerate(model.flows) if not (flow.source and flow.target)}
    is_counted = ~np.isin(flows, list(apart))
    move, stratum = np.divmod(states.move, strata.size)
    channels.add(flux, states.change, flow=flows[move], strata=stratum, people=is_counted[move])
    nothing = sparse.coo_array((states.size, 1))
    channels.add(channels.sum(states.cases[None]), nothing)
    for index in sorted(apart):
        flow = model.flows[index]
        empty = [sympy.Symbol(flow.source)] if flow.source else []
        own = [rate for term, rate in zip(rules.terms, by_term, strict=True) if term.flow == index]
        # A rate as it is written knows neither the contacts nor the totals of strata.
        rate, known = flow.rate, dict(channels.compartments)
        if strata.axes and flow.source and own:
            rate, known = empty[0] * sympy.Add(*own), outside.fields | known
        elif strata.axes and has_fixed_size(model, rate):
            rate, known = rate.xreplace({N: PEOPLE}), known | {PEOPLE: people}
        counts = channels.apply([rate], known, empty=empty, switches=False)
        for part in [*counts, *housemates.counts(index, fields[count])]:
            channels.add(part, nothing, flow=index)
    return channels


def _matrix(entries: Any, rows: np.ndarray, columns: np.ndarray, *shape: int) -> Any:
    return sparse.coo_array((entries * np.ones(len(rows)), (rows, columns)), shape)


class _Outside:
    """The rates for one person, as expressions of `fields`. Contacts and commuting stay factors."""

    def __init__(self, channels: Channels, rules: Rules, people: Field) -> None:
        self._channels, self._rules, strata = channels, rules, rules.strata
        self.fields: dict[sympy.Expr, Field] = {PEOPLE: people}
        self._met = {PEOPLE: channels.number(strata.size)} if strata.axes else self.fields
        self._contacts = channels.number(strata.neighbours.size) if strata.kinds else None
        self._shares = channels.number(len(strata.trips[0])) if strata.commuting else None
        for k in np.union1d(rules.partner, np.flatnonzero(rules.over.any(axis=0))).tolist():
            state = channels.model.states[k]
            self._met[state] = field = channels.compartments[state]
            if rules.commutes[k]:
                self._met[state] = self._across(strata.trips[::-1], self._shares, field)

    def _across(self, ends: Sequence[np.ndarray], weights: Field | None, field: Field) -> Field:
        pattern = _matrix(1.0, ends[0], ends[1], field.size, field.size)
        return self._channels.sum(pattern, field, weights=weights)

    def per_person(self, term: MoveRate) -> sympy.Expr:
        if term.channel is None:
            return term.coefficient
        channels, rules, strata = self._channels, self._rules, self._rules.strata
        people = channels.model.states
        among = sum(people[k] for k in np.flatnonzero(rules.over[term.channel])) or PEOPLE
        exposure = If(Less(1e-290, among), people[rules.partner[term.channel]] / among, 0)
        if not strata.axes:
            return term.coefficient * exposure
        (force,), name = (
            channels.apply([term.theirs * exposure], self._met, switches=False),
            sympy.Dummy(),
        )
        if strata.kinds:
            force = self._across(strata.meetings, self._contacts, force)
        rate = term.coefficient / term.theirs * name
        if rules.commutes[rules.source[term.move]]:
            (force,) = channels.apply([rate], {name: force}, switches=False)
            rate, force = name, self._across(strata.trips, self._shares, force)
        self.fields[name] = force
        return rate


class _Housemates:
    """`rates` has, for each edge, the rate that is due to housemates.

    A rate for one pair of members is found for each block, kind of susceptible and of infector.
    """

    def __init__(
        self,
        channels: Channels,
        states: States,
        links: tuple[Link, ...],
        within: Sequence[Field],
        numbers: dict[sympy.Expr, Field],
        saturates: bool,
    ) -> None:
        self._channels, self._states, self._saturates = channels, states, saturates
        self._links, self._given, self._people = (
            links,
            [sympy.Dummy() for _ in within],
            numbers[PEOPLE],
        )
        self._kinds = kinds = states.members.shape[1]
        block, own, other = np.indices((len(states.sizes), kinds, kinds)).reshape(3, -1)
        self._sides = states.strata[block, own], states.strata[block, other]
        if states.rules.strata.axes:
            within = [channels.gather(field, self._sides[0] * kinds + other) for field in within]
            housemates = channels.gather(numbers[_HOUSEMATES], block)
            numbers = {_EXPONENT: numbers[_EXPONENT], _HOUSEMATES: housemates}
        self._numbers = numbers | dict(zip(self._given, within, strict=True))
        rivals = [(link, kind) for link in links for kind in range(kinds)]
        groups: dict[Any, dict[tuple[Link, int], Any]] = {}
        for link, kind in sorted(rivals, key=lambda rival: rival[0].partner * saturates):
            groups.setdefault(saturates and (link.partner, kind), {})[link, kind] = 1
        parts = {sympy.Dummy(): self._summed(group) for group in groups.values()}
        self.rates, *others = parts.values()
        if others:
            (self.rates,) = channels.apply(
                [functools.reduce(maximum, parts)], parts, switches=False
            )

    def _by_pair(self, product: sympy.Expr) -> sympy.Expr:
        """With each of its sides taken in the stratum that it belongs to."""
        rules, channels = self._states.rules, self._channels
        if not rules.strata.axes:
            return product
        names = list(rules.sides(product))
        for k, side in enumerate(names):
            if side.free_symbols:
                (field,) = channels.apply([side], {PEOPLE: self._people})
                names[k] = sympy.Dummy()
                self._numbers[names[k]] = channels.gather(field, self._sides[k])
        return sympy.Mul(*names)

    def _summed(self, shares: Mapping[tuple[Link, int], Any]) -> Field:
        """Over links, each with a kind of infector."""
        states, rules, kinds = self._states, self._states.rules, self._kinds
        given = [self._given[link.given] for link, _ in shares]
        dilution = 1 if self._saturates else _HOUSEMATES**-_EXPONENT
        rates = [
            rate * self._by_pair(share * rules.ratio(link)) * dilution
            for rate, ((link, _), share) in zip(given, shares.items(), strict=True)
        ]
        by_pair, matrices = self._channels.apply(rates, self._numbers, empty=given), []
        move, stratum = np.divmod(states.move, rules.strata.size)
        for link, kind in shares:
            edges = np.flatnonzero(move == link.move)
            origin, own = states.origin[edges], rules.strata.kind_of[stratum[edges]]
            is_self = (own == kind) & (link.partner == rules.source[link.move])
            others = states.by_kind[origin, kind, link.partner] - is_self
            pairs = states.movers[edges] * (others > 0 if self._saturates else others)
            columns = (states.block[origin] * kinds + own) * kinds + kind
            matrices.append(_matrix(pairs, edges, columns, len(move), len(self._sides[0])))
        return self._channels.sum(sparse.hstack(matrices), by_pair)

    def counts(self, flow: int, households: Field) -> list[Field]:
        """How often a flow happens at home, if at all. Flows share a link as they do outside."""
        rules, kinds = self._states.rules, range(self._kinds)
        shares = {(link, k): rules.share(link, flow) for link in self._links for k in kinds}
        if all(share == 0 for share in shares.values()):
            return []
        count, own, most, whole = sympy.symbols("count own most whole", cls=sympy.Dummy)
        fields, flux = {count: households, own: self._summed(shares)}, count * own
        if self._saturates:  # the most infectious sets the rate, and all present share in it
            fields |= {most: self.rates, whole: self._summed(dict.fromkeys(shares, 1))}
            flux *= If(Less(0, whole), most / whole, 1)
        (by_edge,) = self._channels.apply([flux], fields, switches=False)
        size, edges = rules.strata.size, np.arange(by_edge.size)
        by_stratum = _matrix(1.0, self._states.move % size, edges, size, len(edges))
        return [self._channels.sum(by_stratum, by_edge)]
