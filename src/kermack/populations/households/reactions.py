"""The rules as the reactions that the kernel draws from: sets of edges with a common factor."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import NotApplicable
from kermack.model.codegen import evaluate
from kermack.model.functions import TIME
from kermack.model.parameters import Values
from kermack.populations.households.rates import Transmission, exact
from kermack.populations.households.rules import PEOPLE, Link, MoveRate, shares_of
from kermack.populations.households.states import States


@dataclass(frozen=True, eq=False)
class Reaction:
    """Each of `edges` has the rate `factor * coefficient * rates`, and moves one of `stratum`.

    That is multiplied by the people in `partner` and divided by `over @ people`, if there are
    such. Edges from `len(states.move)` on lead from each state back to itself. As a `partner`,
    the index after the last compartment stands for the number 1.
    """

    coefficient: Expr
    flow: int
    stratum: int
    edges: np.ndarray
    rates: np.ndarray
    factor: float = 1.0
    partner: int = -1
    over: np.ndarray | None = None
    death: int = -1  # that a birth replaces


class Reactions:
    """Constant rates within a household are merged into the first, unless flows are counted."""

    def __init__(
        self, values: Values, transmission: Transmission, states: States, t: float, counts: bool
    ) -> None:
        self._values, self._transmission, self._states = values, transmission, states
        self._rules, self._counts = states.rules, counts
        self._rationed = states.rules.rationed if states.rules.strata.axes else {}
        self._size, self._every = states.rules.strata.size, np.arange(len(states.move))
        self._steady, inside = np.zeros(len(self._every)), transmission.at(t).inside.copy()
        found = [
            reaction
            for term in self._rules.terms
            for reaction in (self._alone(term) if term.channel is None else self._outside(term))
        ]
        found += [*self._changing_inside(inside), *self._steady_inside(inside)]
        steady = Reaction(sympy.S.One, self._rules.terms[0].flow, 0, self._every, self._steady)
        self.all = [steady, *(self._with_deaths(found) if counts else found)]

    def _in(self, expression: Expr, stratum: int, people: np.ndarray | None = None) -> Expr:
        """With what varies by stratum as numbers."""
        people = self._transmission.between.residents if people is None else people
        known = {**self._values, PEOPLE.name: people}
        varying = [s for s in expression.free_symbols - {TIME} if np.ndim(known[s.name])]
        return expression.xreplace({s: exact(known[s.name][stratum]) for s in varying})

    def _between(self, product: Expr, stratum: int, other: int) -> Expr:
        own, theirs = self._rules.sides(product)
        return self._in(own, stratum) * self._in(theirs, other)

    def _of(self, move: int, stratum: int) -> tuple[np.ndarray, np.ndarray]:
        edges = self._every[self._states.edges_of(move * self._size + stratum)]
        return edges, self._states.movers[edges]

    def _alone(self, term: MoveRate) -> Iterator[Reaction]:
        shared: dict[str, Any] = {}
        if gate := self._rationed.get(term.flow):  # among all strata, which the kernel cannot do
            over = np.zeros((len(self._rules.names), self._size))
            over[self._rules.source[term.move]] = self._values[gate]
            shared = {"partner": over.size, "over": over.ravel()}
        for stratum in range(self._size):
            (edges, movers), rate = (
                self._of(term.move, stratum),
                self._in(term.coefficient, stratum),
            )
            if not (rate.has(TIME) or self._counts):
                self._steady[edges] += evaluate(rate, self._values) * movers
            elif len(edges) and (rate.has(TIME) or evaluate(rate, self._values)):
                yield Reaction(rate, term.flow, stratum, edges, movers, **shared)

    def _factors(self, side: Expr, people: np.ndarray) -> list[tuple[float, Expr]]:
        """By stratum: a number that is not negative, and what changes in time."""
        steady, changing = side.as_independent(TIME, as_Add=False)
        values = evaluate(steady, {**self._values, PEOPLE.name: people}) * np.ones(self._size)
        return [
            (abs(value), self._in(changing if value >= 0 else -changing, g, people))
            for g, value in enumerate(values.tolist())
        ]

    def _outside(self, term: MoveRate) -> Iterator[Reaction]:
        """One for each two strata whose people meet, summed over where they do if that can be."""
        assert term.channel is not None
        rules, transmission, size = self._rules, self._transmission, self._size
        between, first = transmission.between, term.channel * size
        own = self._factors(term.coefficient / term.theirs, between.residents)
        theirs = self._factors(term.theirs, between.present)
        visits = between.visits if rules.commutes[rules.source[term.move]] else np.eye(size)
        divides = rules.over[term.channel].any()
        sums: dict[tuple[Expr, int], dict[Any, float]] = defaultdict(lambda: defaultdict(float))
        for here, met in np.argwhere(between.meets).tolist():
            rate = own[here][0] * between.meets[here, met] * theirs[met][0]
            rate /= 1.0 if divides else between.present[met]
            pairs = sums[own[here][1] * theirs[met][1], first + met if divides else -1]
            partners = transmission.partners[first + met]
            for stratum in np.flatnonzero(visits[:, here] * rate).tolist():
                for partner in np.flatnonzero(partners).tolist():
                    pairs[stratum, partner] += visits[stratum, here] * rate * partners[partner]
        for (changing, channel), pairs in sums.items():
            over = transmission.over[channel] if divides else None
            for (stratum, partner), rate in pairs.items():
                edges, movers = self._of(term.move, stratum)
                if len(edges):
                    yield Reaction(changing, term.flow, stratum, edges, movers, rate, partner, over)

    def _infections(
        self, link: Link, stratum: int, other: int, coefficient: Expr, rates: np.ndarray
    ) -> Iterator[Reaction]:
        """Flows that make the same move share it as they do outside."""
        terms = self._rules.terms_of(*list(self._rules.contacts)[link.contact])
        edges = self._of(link.move, stratum)[0]
        for term, share in shares_of(terms if self._counts else terms[-1:]) if len(edges) else ():
            part = coefficient * self._between(share, stratum, other)
            yield Reaction(part, term.flow, stratum, edges, rates)

    def _changing_inside(self, inside: np.ndarray) -> Iterator[Reaction]:
        """Those that it yields are cleared from `inside`."""
        rules, transmission, states = self._rules, self._transmission, self._states
        for link in transmission.links:
            within, ratio = np.ravel(transmission.within[link.given]), rules.ratio(link)
            if not (within.any() and ratio.has(TIME)):
                continue
            rivals = sum(other.move == link.move for other in transmission.links)
            rivals *= states.members.shape[1]
            if rivals > 1 and transmission.mixing.saturates and states.sizes.max() > 2:
                raise NotApplicable(
                    "the constant rule cannot be simulated while the infectious compartments "
                    "change their relative infectiousness in time",
                    "Give within as a rate for each of them, or use another rule.",
                    transmission.mixing.place,
                )
            for rate, stratum, other in zip(within, *rules.strata.meetings, strict=True):
                move, partner = link.move * self._size + stratum, link.partner * self._size + other
                inside[move, partner] = 0.0
                one = 1.0 * (np.arange(inside.shape[1]) == partner)
                pairs = transmission.from_housemates(states, move, one)
                formula = exact(rate) * self._between(ratio, stratum, other)
                yield from self._infections(link, stratum, other, formula, pairs)

    def _steady_inside(self, inside: np.ndarray) -> Iterator[Reaction]:
        states, force = self._states, self._transmission.from_housemates
        links = {(link.move, link.partner): link for link in self._transmission.links}
        for move in np.flatnonzero(inside.any(axis=1)).tolist():
            if not self._counts:
                self._steady[states.edges_of(move)] += force(states, move, inside[move])
                continue
            # Each partner gets what it adds to stronger ones, which suits a force that saturates.
            before, counted = np.zeros(1), np.zeros(inside.shape[1])
            for partner in sorted(np.flatnonzero(inside[move]), key=lambda k: -inside[move, k]):
                counted[partner] = inside[move, partner]
                after = force(states, move, counted)
                ends, (stratum, other) = np.divmod(np.array([move, partner]), self._size)
                gain, before = np.maximum(after - before, 0), after
                yield from self._infections(links[tuple(ends)], stratum, other, sympy.S.One, gain)

    def _with_deaths(self, reactions: list[Reaction]) -> list[Reaction]:
        """A birth is also the death that it replaces, and both count if they change nothing."""
        rules, states = self._rules, self._states
        found = [r for r in reactions if rules.flows[r.flow].source]
        births = [
            (rules.names[rules.source[states.move[r.edges[0]] // self._size]], r)
            for r in reactions
            if not rules.flows[r.flow].source
        ]
        loops = len(states.move) + np.arange(states.size)
        for rule in rules.individual:
            for stratum in range(self._size) if rule.source and rule.source == rule.target else ():
                name = rule.source or ""
                members = states.counts[:, rules.names.index(name) * self._size + stratum]
                rate = self._in(rule.coefficient, stratum)
                births.append((name, Reaction(rate, rule.flow, stratum, loops, members)))
        for name, birth in births:
            deaths = [r for r in rules.individual if r.source == name and not r.target]
            for rule, share in shares_of(deaths):
                part = birth.coefficient * self._in(share, birth.stratum)
                found.append(replace(birth, coefficient=part, death=rule.flow))
        return found
