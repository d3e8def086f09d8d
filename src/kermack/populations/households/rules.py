"""A model's flows as moves of one member of a household."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import NotApplicable, listing
from kermack.model.codegen import Compiled
from kermack.model.flows import Flow, graph, owner, owners, reachable
from kermack.model.functions import TIME, If
from kermack.model.model import Model
from kermack.model.population_size import N, has_fixed_size
from kermack.model.rules import Rule, individual_rules
from kermack.populations.households.strata import PLAIN, Strata

PEOPLE = sympy.Dummy("all people")  # a name that no parameter can have
REPLACE_DEATHS = (
    "Replace each death by a birth, as in '-> S : mu*N' with deaths at rate mu in every "
    "compartment, or write the two as one flow, such as 'I -> S : mu*I'."
)
Pair = tuple[int, int]  # a compartment that is infected by contact, and the one that infects it


@dataclass(frozen=True)
class MoveRate:
    """One person makes `move` at rate `coefficient`, times the exposure of `channel` if any."""

    move: int
    channel: int | None
    coefficient: Expr  # of parameters, time and PEOPLE
    flow: int
    theirs: Expr = sympy.S.One  # its factor that is taken in the infector's stratum


@dataclass(frozen=True)
class Link:
    """Inside, each person in `partner` drives `move` at a rate times a ratio of outside rates."""

    move: int
    partner: int
    contact: int  # the ratio is that of this entry of `Rules.contacts`...
    reference: Pair  # ...to this pair's hazard
    given: int  # which of the rates in `within` it takes


@dataclass(frozen=True, eq=False)
class Moves:
    """The arrays of `Rules` with each compartment, move and channel in every stratum in turn."""

    names: tuple[str, ...]
    infected: np.ndarray
    source: np.ndarray
    target: np.ndarray
    infects: np.ndarray
    partner: np.ndarray


class Rules:
    """Compartments are given by their index in the model.

    A *move* takes a person from `source` to `target`. A *channel* is a way to be exposed from
    outside: the people in its `partner` compartment, as a share of those that `over` marks (of
    everybody if it marks none). `moves` has the same by stratum. `staying` names the compartments
    that do not commute.
    """

    def __init__(
        self,
        model: Model,
        strata: Strata = PLAIN,
        of_infector: tuple[str, ...] = (),
        staying: tuple[str, ...] = (),
    ) -> None:
        _refuse_what_is_not_a_person(model)
        self.strata, self.of_infector = strata, {*map(sympy.Symbol, of_infector)}
        self.commutes = [bool(strata.commuting) and n not in staying for n in model.compartments]
        self.names, self.flows, self.model = model.compartments, model.flows, model
        self.rationed: dict[int, str] = getattr(model, "rationed", {})
        self.parameters = [sympy.Symbol(name) for name in model.parameters]
        self.infected = np.array([name in model.roles.infected for name in self.names])
        index = {name: k for k, name in enumerate(self.names)}
        rules = individual_rules(model, "households")
        fixed = [r for r in rules if strata.axes and has_fixed_size(model, r.coefficient)]
        rules = [_with_own_size(rule, self.names) if rule in fixed else rule for rule in rules]
        replacements, self.balances = _replacements(model, rules)
        moves: dict[tuple[int, int, bool], int] = {}
        channels: dict[tuple[int, tuple[str, ...]], int] = {}
        self.terms: list[MoveRate] = []
        self.individual = [*rules, *replacements]
        for rule in self.individual:
            if not rule.source or not rule.target or rule.source == rule.target:
                continue
            infects = rule.flow in model.roles.infections and bool(model.flows[rule.flow].source)
            move = moves.setdefault((index[rule.source], index[rule.target], infects), len(moves))
            channel, coefficient = None, rule.coefficient
            if rule.partner:
                over = () if len(rule.over) == len(self.names) and not staying else rule.over
                channel = channels.setdefault((index[rule.partner], over), len(channels))
            parts = {sympy.S.One: coefficient}
            if rule.partner and strata.axes:
                parts = {}
                for own, theirs in map(self.sides, sympy.Add.make_args(coefficient)):
                    parts[theirs] = parts.get(theirs, 0) + own
            for theirs, own in parts.items():
                theirs *= PEOPLE if rule.partner and not rule.over else 1
                self.terms.append(MoveRate(move, channel, own * theirs, rule.flow, theirs))
        self.source, self.target, infects_ = np.array(list(moves), dtype=int).reshape(-1, 3).T
        self.infects = infects_.astype(bool)
        self.partner = np.array([partner for partner, _ in channels], dtype=int)
        self.over = np.array(
            [[name in over for name in self.names] for _, over in channels], dtype=float
        ).reshape(len(channels), len(self.names))
        self.order = self._order(model)
        self.own = self.compile([term.coefficient / term.theirs for term in self.terms])
        self.theirs = self.compile([term.theirs for term in self.terms])
        self.notes = _notes(model, rules, bool(replacements))
        self.notes += ("The parameter N was read as each stratum's own total.",) * bool(fixed)
        self._relative: dict[Pair, tuple[list[Expr], Compiled]] = {}

    def compile(self, expressions: Sequence[Expr]) -> Compiled:
        return Compiled(expressions, [PEOPLE], self.parameters)

    def sides(self, product: Expr) -> tuple[Expr, Expr]:
        """Its factors that belong to the susceptible, and those that belong to the infector."""
        return product.as_independent(PEOPLE, *self.of_infector, as_Add=False)

    @cached_property
    def moves(self) -> Moves:
        strata, each = self.strata, self.strata.each
        labels = [f"[{label}]" for label in strata.axes.names.all] if strata.axes else [""]
        return Moves(
            names=tuple(name + label for name in self.names for label in labels),
            infected=np.repeat(self.infected, strata.size),
            source=each(self.source),
            target=each(self.target),
            infects=np.repeat(self.infects, strata.size),
            partner=each(self.partner),
        )

    def _order(self, model: Model) -> tuple[int, ...]:
        """The compartments in the order of infection, so that few moves lead backwards."""
        done: list[int] = []
        seen: set[int] = set()
        first = [self.names.index(name) for name in model.roles.susceptible]
        for root in [*first, *range(len(self.names))]:
            path = [] if root in seen else [root]
            while path:
                seen.add(path[-1])
                onward = [k for k in self.target[self.source == path[-1]].tolist() if k not in seen]
                if onward:
                    path.append(onward[0])
                else:
                    done.append(path.pop())
        return tuple(done[::-1])

    @cached_property
    def contacts(self) -> dict[tuple[int, int], MoveRate]:
        """By move and infected partner, the whole rate outside. These act inside too."""
        found: dict[tuple[int, int], MoveRate] = {}
        for term in self.terms:
            if term.channel is not None and self.infected[self.partner[term.channel]]:
                key = (term.move, int(self.partner[term.channel]))
                before = found[key].coefficient if key in found else 0
                found[key] = MoveRate(term.move, None, before + term.coefficient, term.flow)
        return found

    @cached_property
    def hazards(self) -> dict[Pair, Expr]:
        """The rate of infection outside for each pair, whichever compartment it leads to."""
        found: dict[Pair, Expr] = {}
        for (move, partner), term in self.contacts.items():
            if self.infects[move]:
                pair = (int(self.source[move]), partner)
                found[pair] = found.get(pair, 0) + term.coefficient
        return {pair: sympy.factor(rate) for pair, rate in found.items()}

    def plainest(self, pairs: Sequence[Pair]) -> Pair | None:
        """The pair whose rate the others repeat with further factors, as I in (I + 0.5*A)."""
        factors = {p: set(sympy.Mul.make_args(self.hazards[p])) - {sympy.S.One} for p in pairs}
        return next((p for p in pairs if all(factors[p] <= f for f in factors.values())), None)

    def relative_to(self, pair: Pair) -> tuple[list[Expr], Compiled]:
        """Each of `contacts` as a multiple of the pair's rate, and the `sides` of these compiled.

        Common factors cancel here, so the ratios hold where the rate outside is 0.
        """
        if pair not in self._relative:
            whole = self.hazards[pair]
            ratios = [sympy.factor(term.coefficient) / whole for term in self.contacts.values()]
            self._relative[pair] = ratios, self.compile([s for r in ratios for s in self.sides(r)])
        return self._relative[pair]

    def ratio(self, link: Link) -> Expr:
        return self.relative_to(link.reference)[0][link.contact]

    def terms_of(self, move: int, partner: int) -> list[MoveRate]:
        terms = [t for t in self.terms if t.move == move]
        return [t for t in terms if t.channel is not None and self.partner[t.channel] == partner]

    def share(self, link: Link, flow: int) -> Expr:
        """A flow's part in the link's contact."""
        terms = self.terms_of(*list(self.contacts)[link.contact])
        return sympy.Add(*[share for term, share in shares_of(terms) if term.flow == flow])

    @cached_property
    def exits(self) -> tuple[int, ...]:
        """For each compartment, the uninfected one in which its people end their infection."""
        rank = {compartment: k for k, compartment in enumerate(self.order)}
        fallback = next((k for k in self.order if not self.infected[k]), 0)
        moves = graph(zip(map(str, self.source), map(str, self.target), strict=True))
        within = {k: ends for k, ends in moves.items() if self.infected[int(k)]}
        ends = [[int(e) for e in reachable([str(k)], within)] for k in range(len(self.names))]
        return tuple(
            max((e for e in found if not self.infected[e]), key=rank.__getitem__, default=fallback)
            for found in ends
        )


household_rules = lru_cache(maxsize=32)(Rules)


def shares_of(terms: Sequence[Any]) -> list[tuple[Any, Expr]]:
    """Each term with its share of the coefficients. They add up to 1 even where all are 0."""
    if len(terms) == 1:
        return [(terms[0], sympy.S.One)]
    total = sympy.Add(*[term.coefficient for term in terms])
    shares = [sympy.factor(term.coefficient / total) for term in terms]
    even = sympy.S.One / (len(terms) or 1)
    return [(t, If(sympy.denom(s), s, even)) for t, s in zip(terms, shares, strict=True)]


def _with_own_size(rule: Rule, compartments: tuple[str, ...]) -> Rule:
    """Among strata, a parameter N stands for the people who are met."""
    if rule.partner and not rule.over and not (rule.coefficient * N).has(N):
        return replace(rule, coefficient=rule.coefficient * N, over=compartments)
    return replace(rule, coefficient=rule.coefficient.xreplace({N: PEOPLE}))


def _refuse_what_is_not_a_person(model: Model) -> None:
    if model.events:
        raise NotApplicable(
            f"households cannot carry the event '{model.events[0].name}'",
            "Write the change as a rate that depends on t, or use a well-mixed population.",
        )
    model.roles.require_transmission(model)
    for flow in model.flows:
        if sorted(step for _, step in flow.changes) not in ([-1], [1], [-1, 1], []):
            raise NotApplicable(
                f"households cannot carry the flow {flow.arrow}: it does not move one person",
                "Write it as 'A -> B'. A count of cases is not needed: solve reports "
                "cumulative_infections.",
                flow.place,
            )
    for group in model.roles.populations:
        entering = [flow for flow in model.flows if flow.target in group and not flow.source]
        if entering and not set(group) & set(model.roles.susceptible):
            raise NotApplicable(
                f"households cannot carry {listing(owners(group))}: a reservoir or a running "
                "count is no member of a household",
                "Leave it out, or use a well-mixed population or patches.",
                entering[0].place,
            )


def _replacements(
    model: Model, rules: list[Rule]
) -> tuple[list[Rule], list[tuple[str, Expr, Expr, Flow]]]:
    """Births as moves of those who die, and for each compartment the rates that have to match."""
    vital = [rule for rule in rules if not rule.source or not rule.target]
    for rule in vital:
        if rule.flow >= len(getattr(model, "undriven", model).flows):
            raise NotApplicable(
                "people who are moved in or out would change the size of a household",
                "Move those who live there: 'S -> I' for imported cases, 'I -> R' for removals.",
                model.flows[rule.flow].place,
            )
        if rule.partner:
            flow = model.flows[rule.flow]
            raise NotApplicable(
                f"households cannot carry the flow {flow.arrow}: it would change their size",
                "Give an infection its source, as in 'S -> I'. " + REPLACE_DEATHS,
                flow.place,
            )
    moves, balances = [], []
    for name in model.compartments if vital else ():
        deaths = [rule for rule in vital if rule.source == name]
        births = [
            Rule(r.flow, name, r.target, r.coefficient / (1 if r.actor else PEOPLE), name)
            for r in vital
            if r.target and r.actor in (name, None)
        ]
        moves += births
        lost, born = (sympy.Add(*[rule.coefficient for rule in part]) for part in (deaths, births))
        gap = sympy.expand(model.parameters.written_out(lost - born))
        if gap != 0:
            flow = model.flows[(deaths or births)[-1].flow]
            if gap.has(TIME):
                raise size_would_change(name, str(lost), str(born.subs(PEOPLE, "N")), flow)
            balances.append((name, lost, born, flow))
    return moves, balances


def size_would_change(name: str, deaths: str, births: str, flow: Flow) -> NotApplicable:
    return NotApplicable(
        f"births or deaths would change the size of a household: a person in {owner(name)} dies "
        f"at rate {deaths}, and is replaced at rate {births}",
        REPLACE_DEATHS,
        flow.place,
    )


def _notes(model: Model, rules: list[Rule], replaced: bool) -> tuple[str, ...]:
    notes = ["Each death is replaced by a birth in the same household."] * replaced
    contacts = [r for r in rules if r.partner and r.flow in model.roles.infections]
    groups = model.roles.populations
    for group in groups:
        own = [rule for rule in contacts if rule.source in group]
        infectious = any(rule.partner in group for rule in contacts)
        if own and infectious and not any(rule.partner in group for rule in own):
            raise NotApplicable(
                f"households cannot carry {listing(owners(group))}: they are infected only by "
                "another population, as hosts and vectors are",
                "Use a well-mixed population, groups or patches.",
                model.flows[own[0].flow].place,
            )
    if len(groups) > 1:
        kinds = listing(["{" + listing(owners(group)) + "}" for group in groups], 4)
        notes.append(f"No flows join {kinds}. These kinds of people share households at random.")
    counted = {name for rule in contacts for name in rule.over}
    if counted and (absent := [name for name in model.compartments if name not in counted]):
        notes.append(
            f"People in {listing(owners(absent))} are left out of the total outside, but keep "
            "their place in the household: its size does not change."
        )
    return tuple(notes)
