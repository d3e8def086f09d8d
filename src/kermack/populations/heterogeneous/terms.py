"""A model's rates as terms: (function of the totals) x (function of the trait) x people."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import NotApplicable, listing
from kermack.model.codegen import evaluate
from kermack.model.flows import Flow, graph, owners, reachable
from kermack.model.functions import TIME
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.model.rules import who_meets
from kermack.model.terms import needed_groups, plain_terms
from kermack.populations.heterogeneous.people import Kinds

_ONE = sympy.S.One


@dataclass(frozen=True)
class RateTerm:
    """Part of a flow, at the total rate `coefficient * [actor] * [partner]`.

    The actor moves, or else gives birth or sheds. Each actor counts with their own `trait`
    factor, times their susceptibility if `exposed` and their infectivity if `sheds`. The partner
    is the one who infects.
    """

    flow: int
    source: str | None
    target: str | None
    coefficient: Expr  # of parameters, time and totals
    actor: str | None
    partner: str | None
    trait: Expr
    exposed: bool
    sheds: bool


class RateTerms:
    """What does not depend on the numbers. `people` are the compartments of those who differ."""

    def __init__(self, model: Model, among: str | None, trait: str | None) -> None:
        if model.events:
            raise NotApplicable(
                f"a heterogeneous population cannot carry the event '{model.events[0].name}'",
                "Write it as a rate that depends on t, or use a well-mixed population.",
            )
        roles = model.roles
        self.model, self.trait = model, trait
        self.hosts = [g for g in roles.populations if set(g) & set(roles.susceptible)]
        chosen = [g for g in roles.populations if among in g] or self.hosts or roles.populations
        self.people = frozenset(name for group in chosen for name in group)
        self.all = tuple(term for index in range(len(model.flows)) for term in self._of(index))
        self._backward = graph((flow.target, flow.source) for flow in model.flows)

    @cached_property
    def selected(self) -> frozenset[str]:
        """Where a person's lifelong value sets their own rates, now or later."""
        now = {t.actor for t in self.all if t.actor and (t.exposed or t.trait != 1)}
        return frozenset(reachable(now, self._backward))

    @cached_property
    def spreading(self) -> frozenset[str]:
        """Where a person's infectivity matters, now or later."""
        now = {t.actor if t.sheds else t.partner for t in self.all}
        return frozenset(reachable([n for n in self.people if n in now], self._backward))

    def carriers(self, tied: bool) -> frozenset[str]:
        """The compartments in which people have to be told apart."""
        return self.selected | self.spreading if tied else self.selected

    def obstacle(self, tied: bool) -> str | None:
        """Why the reduction does not hold, if it does not."""
        susceptible = self.model.roles.susceptible
        for flow in sorted(self.model.flows, key=lambda flow: flow.target not in susceptible):
            for name in sorted(self.selected.intersection(flow.gains)):
                if flow.source is None:
                    return f"people are born into {name}"
                return f"people enter {name} from {flow.source}"
        for term in self.all if tied else ():
            if (name := (term.actor if term.sheds else term.partner) or "") in self.selected:
                return f"people in {name} both infect and differ in their own rates"
        return None

    def factors(self, term: RateTerm, kinds: Kinds, values: Values) -> np.ndarray:
        """What each kind of actor counts for."""
        factors = np.ones(len(kinds))
        if self.trait and term.trait != 1:
            own = values | {self.trait: values[self.trait] * kinds.lifelong}
            factors = factors * evaluate(term.trait, own)
            if not np.all((factors >= 0) & (factors < 1e200)):
                flow = self.model.flows[term.flow]
                raise NotApplicable(
                    f"for some people's {self.trait}, the factor {term.trait} in the rate of "
                    f"{flow.arrow} is negative or not finite",
                    "Use a distribution with narrower bounds, such as uniform or beta.",
                    flow.place,
                )
        if term.exposed:
            factors = factors * kinds.susceptibility
        return factors * kinds.infectivity if term.sheds else factors

    def _of(self, index: int) -> list[RateTerm]:
        flow, roles = self.model.flows[index], self.model.roles
        states = frozenset(self.model.states)
        infects = index in roles.infections or index in roles.drawing
        if infects and not flow.source and index in roles.drawing:
            raise _refusal(flow, "it takes people from no compartment")
        steps = dict(flow.changes)
        for name in self.people.intersection(steps):
            if steps[name] < 0 and (name != flow.source or steps[name] != -1):
                raise _refusal(flow, "it does not move one person at a time")
        symbol = sympy.Symbol(self.trait) if self.trait else None
        merged: dict[tuple[str | None, str | None, Expr], Expr] = {}
        for part in plain_terms(flow.rate, states, by_state=False):
            if not flow.source and (met := who_meets(self.model, flow, part)) is not None:
                raise NotApplicable(
                    f"in a heterogeneous population {flow.target} cannot count infections with a "
                    "rate of its own, since their rate depends on who is left",
                    f"Let the infection change it, as in '{met} -> ... + {flow.target} : rate'.",
                    flow.place,
                )
            varies = symbol is not None and part.has(symbol)
            actor, partner, rest = self._people_in(part, flow, infects, varies)
            steady, varying = rest.as_independent(*states, TIME, as_Add=False)
            key = (actor, partner, varying)
            merged[key] = merged.get(key, sympy.S.Zero) + steady
        terms = []
        for (actor, partner, varying), steady in merged.items():
            trait, mine = _ONE, actor in self.people
            if symbol is not None and (mine or (actor is None and set(steps) & self.people)):
                if varying.has(symbol) or (actor is None and steady.has(symbol)):
                    reason = f"its rate is no sum of (function of {symbol}) x (rate for a person)"
                    raise _refusal(flow, reason)
                steady, trait = sympy.factor_terms(steady).as_independent(symbol, as_Add=False)
                if steady.could_extract_minus_sign():
                    steady, trait = -steady, -trait
            from_outside = (
                actor in roles.susceptible
                and actor not in roles.infected
                and (infects or flow.target in roles.infected)
            )
            exposed = mine and bool(flow.source) and (partner is not None or from_outside)
            into_environment = flow.target in roles.infected and not flow.source
            into_environment &= not any(flow.target in group for group in self.hosts)
            sheds = mine and actor in roles.infected and into_environment
            if steady != 0:
                ends = (index, flow.source, flow.target)
                terms.append(
                    RateTerm(*ends, steady * varying, actor, partner, trait, exposed, sheds)
                )
        return terms

    def _people_in(
        self, part: Expr, flow: Flow, infects: bool, varies: bool
    ) -> tuple[str | None, str | None, Expr]:
        """The actor, the partner, and what is left of the term without them."""
        infected = self.model.roles.infected
        actor = partner = None
        if flow.source:
            actor, part = _take(part, [flow.source])
        elif varies or set(flow.gains) & set(infected):
            actor, part = _take(part, [*infected, *self.model.compartments])
        if flow.source and infects:
            if actor is None:
                raise _refusal(
                    flow,
                    f"its rate, {flow.written.rate}, is not proportional to {flow.written.source}",
                )
            partner, part = _take(part, infected)
        needs = needed_groups(part, frozenset(self.model.states))
        feeds = infects or (not flow.source and set(flow.gains) & set(infected))
        driven = partner is not None or (actor in infected and not flow.source)
        if feeds and not driven and any(group <= set(infected) for group in needs):
            reason = (
                f"its rate, {flow.written.rate}, is not proportional to {listing(owners(infected))}"
            )
            raise _refusal(flow, reason)
        return actor, partner, part

    def require_actors(self, compartments: frozenset[str]) -> None:
        """Those who are told apart have to leave one by one."""
        for term in self.all:
            if term.source in compartments and term.actor is None:
                flow = self.model.flows[term.flow]
                raise _refusal(
                    flow,
                    f"its rate, {flow.written.rate}, is not proportional to {flow.written.source}",
                )


terms_of = functools.lru_cache(maxsize=32)(RateTerms)


def _take(part: Expr, names: tuple[str, ...] | list[str]) -> tuple[str | None, Expr]:
    """The first of these compartments that is a factor, and the term without it."""
    powers = dict(factor.as_base_exp() for factor in sympy.Mul.make_args(part))
    for name in names:
        power = powers.get(sympy.Symbol(name))
        if power is not None and power.is_number and power >= 1:
            return name, part / sympy.Symbol(name)
    return None, part


def _refusal(flow: Flow, reason: str) -> NotApplicable:
    return NotApplicable(
        f"a heterogeneous population cannot carry the flow {flow.arrow}: {reason}",
        "Write it as a flow with terms such as gamma*I and beta*S*I/N, or use a well-mixed "
        "population.",
        flow.place,
    )
