"""The rules' rates as numbers, outside and inside the household."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import InputError, NotApplicable, SourceLocation, listing, unknown
from kermack.model.codegen import Compiled, evaluate
from kermack.model.flows import owner, owners
from kermack.model.parameters import Values, read_value
from kermack.populations.households.rules import PEOPLE, Link, Pair, Rules, size_would_change
from kermack.populations.households.states import States
from kermack.populations.households.strata import Between


def exact(value: float | Expr) -> Expr:
    return value if isinstance(value, Expr) else sympy.Rational(f"{value:.15g}")


@dataclass(frozen=True)
class WithinRule:
    """How infection spreads inside: `within` is one rate, or one for each infectious compartment.

    With k infectious among n, the force is rate * k / (n - 1)^exponent. If `saturates`, it is the
    rate of the most infectious who is present.
    """

    within: Any
    exponent: float
    written_exponent: Any
    saturates: bool
    place: SourceLocation | None


@dataclass(frozen=True, eq=False)
class Rates:
    """Per person, at one time. Moves, channels and compartments are by stratum."""

    spontaneous: np.ndarray  # by move
    outside: np.ndarray  # moves by channels, for each unit of exposure
    inside: np.ndarray  # moves by the compartment of one housemate


class Transmission:
    """The rules with the parameters' values, and with the people and their mixing.

    Among strata, each entry of `within` is the susceptible's stratum by the infector's kind.
    """

    def __init__(self, rules: Rules, mixing: WithinRule, values: Values, between: Between):
        self.rules, self.mixing, self.between = rules, mixing, between
        self.parameters = [values[symbol.name] for symbol in rules.parameters]
        for name, *rates, flow in rules.balances:
            lost, born = (self._value(rate, values) * (between.people > 0) for rate in rates)
            for g in np.flatnonzero(~(abs(lost - born) <= 1e-9 * abs(lost))):
                raise size_would_change(name, f"{lost[g]:.10g}", f"{born[g]:.10g}", flow)
        self.within: list[Any] = []
        self.links = tuple(self._links(values))

    def with_values(self, values: Values, **mixing: Any) -> Transmission:
        return Transmission(self.rules, replace(self.mixing, **mixing), values, self.between)

    def _value(self, rate: Expr, values: Values) -> Any:
        return evaluate(rate, {**values, PEOPLE.name: self.between.residents})

    def _rate_inside(self, given: Any, values: Values, what: str) -> Any:
        strata = self.rules.strata
        if not strata.axes:
            return values.number(given, what, self.mixing.place)
        if not isinstance(given, np.ndarray):
            theirs = {symbol.name for symbol in self.rules.of_infector}
            by_pair = {
                name: value[strata.neighbours] if name in theirs else value[:, None]
                for name, value in values.items()
                if np.ndim(value)
            }
            given = Values(values | by_pair).number(given, what, self.mixing.place)
        return np.broadcast_to(given, strata.neighbours.shape)

    def _links(self, values: Values) -> list[Link]:
        rules, given, place = self.rules, self.mixing.within, self.mixing.place
        pairs, contacts = list(rules.hazards), list(enumerate(rules.contacts))
        if not pairs:
            raise NotApplicable(
                "households need an infection by contact with infected people",
                "Add one, such as 'S -> I : beta*S*I/N'.",
            )

        def reference(pairs: list[Pair]) -> Pair:
            return rules.plainest(pairs) or max(
                pairs, key=lambda pair: np.max(self._value(rules.hazards[pair], values))
            )

        first = reference(pairs)
        if not isinstance(given, Mapping):
            self.within.append(self._rate_inside(given, values, "within"))
            return [Link(*key, k, first, 0) for k, key in contacts]
        infected = owners(name for k, name in enumerate(rules.names) if rules.infected[k])
        if missing := sorted({owner(rules.names[k]) for _, k in pairs} - given.keys()):
            for name in given.keys() - set(rules.names):
                raise unknown("infected compartment", name, infected, place)
            raise InputError(
                f"within gives no rate for {listing(missing)}",
                "Give one for each infectious compartment, 0 if it infects nobody at home.",
                place,
            )
        links = []
        for name, written in given.items():
            if name not in rules.names:
                raise unknown("infected compartment", name, infected, place)
            if name not in infected:
                listed = json.dumps([*infected, name], ensure_ascii=False)
                raise InputError(
                    f"within gives a rate for {name}, which the model does not count as infected",
                    f"If it infects only at home, add infected = {listed}.",
                    place,
                )
            self.within.append(self._rate_inside(written, values, f"within.{name}"))
            for partner in [k for k, stage in enumerate(rules.names) if owner(stage) == name]:
                # One who infects nobody outside is like the reference case in whom it infects.
                like = reference([pair for pair in pairs if pair[1] == partner] or [first])
                links += [
                    Link(move, partner, k, like, len(self.within) - 1)
                    for k, (move, other) in contacts
                    if other == like[1]
                ]
        return links

    @property
    def notes(self) -> tuple[str, ...]:
        names = self.rules.names
        pairs = {(owner(names[source]), owner(names[by])) for source, by in self.rules.hazards}
        if len(pairs) == 1 or isinstance(self.mixing.within, Mapping):
            return ()
        source, partner = (owner(names[k]) for k in self.links[0].reference)
        return (
            f"Inside a household, within is the rate at which {partner} infects {source}. The "
            "other infections keep the ratio to it that they have outside.",
        )

    def formula(self, link: Link, values: Values) -> Expr:
        """The link's rate, with `within` as the user wrote it."""
        given = self.mixing.within
        written = list(given.values())[link.given] if isinstance(given, Mapping) else given
        return exact(read_value(written, values, "within", None)) * self.rules.ratio(link)

    @property
    def numbers(self) -> list[Any]:
        """The start of the channels' `p`."""
        return [*self.parameters, *self.within]

    def by_stratum(self, compiled: Compiled, t: float, people: np.ndarray, p: Any) -> np.ndarray:
        """Expressions by strata."""
        if self.rules.strata.axes:
            return compiled.many(t, people[None], p)
        return compiled(t, people, p)[:, None]

    def at(self, t: float, numbers: list[Any] | None = None) -> Rates:
        rules, numbers, count = self.rules, numbers or self.numbers, len(self.parameters)
        p, within, between, strata = numbers[:count], numbers[count:], self.between, rules.strata
        spontaneous = np.zeros((len(rules.source), strata.size))
        outside = np.zeros((*spontaneous.shape, len(rules.partner), strata.size))
        inside = np.zeros((*spontaneous.shape, len(rules.names), strata.size))
        own = self.by_stratum(rules.own, t, between.residents, p)
        theirs = self.by_stratum(rules.theirs, t, between.present, p)
        sides = np.hstack([own, theirs])
        if not (is_sound := (sides >= 0) & (sides < np.inf)).all():
            k, side = np.argwhere(~is_sound)[0]
            flow = rules.flows[rules.terms[k].flow]
            raise InputError(
                f"the rate of {flow.arrow} has a term that is {sides[k, side]:g} at t = {t:g}",
                "In households, each term of a rate has to be finite and 0 or more.",
                flow.place,
            )
        for k, term in enumerate(rules.terms):
            if term.channel is None:
                spontaneous[term.move] += own[k]
                continue
            force = own[k, :, None] * between.meets * theirs[k]
            commutes = rules.commutes[rules.source[term.move]]
            outside[term.move, :, term.channel] += between.visits @ force if commutes else force
        ratios = {
            pair: self.by_stratum(rules.relative_to(pair)[1], t, between.residents, p)
            for pair in {link.reference for link in self.links}
        }
        catching, infecting = strata.meetings
        for link in self.links:
            rate = np.ravel(within[link.given])
            own, theirs = ratios[link.reference][2 * link.contact : 2 * link.contact + 2]
            rate = rate * np.where(rate > 0, own[catching] * theirs[infecting], 0.0)
            inside[link.move, catching, link.partner, infecting] = rate
        if not np.isfinite(inside).all():
            raise NotApplicable(
                f"at t = {t:g} the rate outside that within refers to is 0, so the other "
                "infections have no ratio to it",
                'Give a rate for each infectious compartment: within = { I = "...", A = "..." }.',
                self.mixing.place,
            )
        moves = spontaneous.size
        return Rates(spontaneous.ravel(), outside.reshape(moves, -1), inside.reshape(moves, -1))

    def _present(self, marks: np.ndarray) -> np.ndarray:
        """Each row's compartments, as counted where they spend their time. All is by stratum."""
        if (size := self.rules.strata.size) == 1:
            return marks
        stays = np.eye(size)
        each = np.array([self.between.visits.T if c else stays for c in self.rules.commutes])
        return np.einsum("xc,cgh->xgch", marks, each).reshape(len(marks) * size, -1)

    @cached_property
    def partners(self) -> np.ndarray:
        """Channels by compartments: who is met."""
        return self._present(np.eye(len(self.rules.names))[self.rules.partner])

    @cached_property
    def over(self) -> np.ndarray:
        """Likewise, those whom they are a share of. A row is 0 where that total is constant."""
        return self._present(self.rules.over)

    def exposure(self, totals: np.ndarray) -> np.ndarray:
        """For each channel, the partners' share."""
        return self.partners @ totals * self.per_partner(totals)

    def per_partner(self, totals: np.ndarray) -> np.ndarray:
        """What one more partner adds to each exposure while its total stays the same."""
        among = self.between.present[self.rules.moves.partner % self.rules.strata.size]
        if self.totals_vary:
            among = np.where(self.over.any(axis=1), self.over @ totals, among)
        return np.divide(1, among, out=np.zeros(len(among)), where=among > 1e-290)

    def exposure_derivatives(self, totals: np.ndarray) -> np.ndarray:
        """Channels by compartments."""
        diluting = self.exposure(totals)[:, None] * self.over
        return (self.partners - diluting) * self.per_partner(totals)[:, None]

    @cached_property
    def totals_vary(self) -> bool:
        return bool(self.rules.over.any())

    def from_housemates(self, states: States, move: int, inside: np.ndarray) -> np.ndarray:
        """The rate of each of a move's edges, given the rate for a housemate by compartment."""
        edges = states.edges_of(move)
        origin, partners = states.origin[edges], np.flatnonzero(inside)
        others = states.housemates(move, partners)
        if self.mixing.saturates:
            force = ((others > 0) * inside[partners]).max(axis=1, initial=0.0)
        else:
            dilution = states.others**-self.mixing.exponent
            force = others @ inside[partners] * dilution[states.block[origin]]
        return states.movers[edges] * force

    def local(self, states: States, rates: Rates) -> np.ndarray:
        """The rate of each edge in a household that is cut off from the outside."""
        local = states.movers * rates.spontaneous[states.move]
        for move in np.flatnonzero(rates.inside.any(axis=1)).tolist():
            local[states.edges_of(move)] += self.from_housemates(states, move, rates.inside[move])
        return local
