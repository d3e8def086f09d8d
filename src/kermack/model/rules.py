"""A model as rules for individuals, for the populations that need to know who meets whom."""

from __future__ import annotations

from dataclasses import dataclass

import sympy
from sympy import Expr

from kermack.errors import NotApplicable
from kermack.model.flows import Flow
from kermack.model.model import Model
from kermack.model.terms import needed_groups, plain_terms


@dataclass(frozen=True)
class Rule:
    """Part of a flow, with total rate `coefficient * [actor] * [partner] / sum(over)`.

    The actor is the one who moves (the flow's source) or, for births and shedding, the one who
    produces. Without a partner it happens by itself; without an actor it is a constant inflow.
    The coefficient depends only on parameters and time.
    """

    flow: int
    source: str | None
    target: str | None
    coefficient: Expr
    actor: str | None
    partner: str | None = None
    over: tuple[str, ...] = ()


def individual_rules(model: Model, population: str) -> list[Rule]:
    """The model's rules. A rate of any other form is refused in the name of `population`."""
    states = frozenset(model.states)
    merged: dict[tuple[int, str | None, str | None, tuple[str, ...]], Expr] = {}
    for index, flow in enumerate(model.flows):
        for term in plain_terms(flow.rate, states):
            coefficient, varying = term.as_independent(*states, as_Add=False)
            key = (index, *_form(varying, flow, model, population))
            merged[key] = merged.get(key, sympy.S.Zero) + coefficient
    return [
        Rule(i, model.flows[i].source, model.flows[i].target, coefficient, actor, partner, over)
        for (i, actor, partner, over), coefficient in merged.items()
        if coefficient != 0
    ]


def who_meets(model: Model, flow: Flow, term: Expr) -> Expr | None:
    """The compartment that a force of infection acts on, in a count of cases or a reinfection."""
    roles, states = model.roles, frozenset(model.states)
    if flow.source:
        actors = [flow.source] if flow.target else []
    else:
        hosts = [group for group in roles.populations if set(group) & set(roles.susceptible)]
        is_birth = any(flow.target in group for group in hosts)
        actors = [] if is_birth else [*roles.susceptible, *roles.infected]
    varying = term.as_independent(*states, as_Add=False)[1]
    groups = needed_groups(varying, states)
    present = [sympy.Symbol(name) for name in actors if frozenset([name]) in groups]
    forces = _forces(model) if present and len(groups) > 1 else set()
    return next((actor for actor in present if varying / actor in forces), None)


def _forces(model: Model) -> set[Expr]:
    """The forces of infection, term by term, without their constant factors."""
    states, infected = frozenset(model.states), set(model.roles.infected)
    forces = {
        (term / sympy.Symbol(flow.source)).as_independent(*states, as_Add=False)[1]
        for flow in [model.flows[index] for index in model.roles.infections]
        if flow.source
        for term in plain_terms(flow.rate, states)
    }
    return {f for f in forces if any(group <= infected for group in needed_groups(f, states))}


def _form(
    varying: Expr, flow: Flow, model: Model, population: str
) -> tuple[str | None, str | None, tuple[str, ...]]:
    people: list[str] = []
    over: tuple[str, ...] = ()
    fits = True
    for factor in sympy.Mul.make_args(varying):
        base, exponent = factor.as_base_exp()
        members = set(sympy.Add.make_args(base))
        if base in model.states and exponent in (1, 2):
            people += [base.name] * int(exponent)
        elif exponent == -1 and members <= set(model.states) and not over:
            over = tuple(state.name for state in model.states if state in members)
        elif factor != 1:
            fits = False
    if flow.source in people:
        people.sort(key=lambda name: name != flow.source)
    elif flow.source:
        fits = False
    if not fits or len(people) > 2 or (over and len(people) < 2):
        raise NotApplicable(
            f"{population} cannot carry the flow {flow.arrow}: its rate, {flow.written.rate}, is "
            "not linear in its source and in the infectious",
            "Write it as a sum of terms such as gamma*I and beta*S*I/N, or use a well-mixed "
            "population.",
            flow.place,
        )
    actor, partner = (*people, None, None)[:2]
    return actor, partner, over
