"""Which parts of a model's rates reach across strata.

Such a part has the rate `susceptibility[i] * sum_j weights[i, j] * infectiousness[j]` in stratum i.
Among groups, these are the susceptible's side of the rate and the infector's. Among commuters,
they are the susceptible themselves, and their per-capita rate among those present in j (the
residence times of Bichara, Kang, Castillo-Chavez, Horan and Perrings 2015). Groups who commute
meet at the place j: there the sum over groups is taken, and multiplied by `exposure`, which is the
rest of the susceptible's side.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr

from kermack.errors import NotApplicable, listing
from kermack.model.flows import Flow
from kermack.model.model import Model
from kermack.model.population_size import N, counted_by_size, has_fixed_size, host_populations
from kermack.model.rules import who_meets
from kermack.model.stages import restaged
from kermack.model.terms import needed_groups, plain_terms

Driven = tuple[int, Expr, Expr]  # a flow, who meets, and a per-capita rate


@dataclass(frozen=True)
class Contact:
    flow: int
    susceptibility: Expr
    infectiousness: Expr
    reaches: bool = False  # whether the susceptible commute, and do not only receive visitors
    mixes: bool = False  # whether it goes by the contacts between groups
    exposure: Expr = sympy.S.One


@dataclass(frozen=True, eq=False)
class Rates:
    """A model's flows as `local` rates and `contacts`."""

    model: Model
    local: Sequence[Expr]
    contacts: Sequence[Contact] = ()
    notes: Sequence[str] = ()
    size: tuple[str, ...] = ()  # the compartments whose total a parameter N was read as
    commuters: tuple[str, ...] = ()  # those that are met where they spend their time

    def present(self, expression: Expr, total: Callable[[Expr], Expr]) -> Expr:
        """Among those in the place. Each sum of commuters, such as N, becomes one `total`."""
        commuters = set(map(sympy.Symbol, self.commuters))
        if set(sympy.Add.make_args(expression)) <= commuters:
            return total(expression)
        if not expression.free_symbols & commuters:
            return expression
        return expression.func(*[self.present(part, total) for part in expression.args])


@functools.lru_cache(maxsize=16)
def apart(model: Model) -> Rates:
    """Every rate as it is written, in each place."""
    notes = []
    if any(has_fixed_size(model, flow.rate) for flow in model.flows):
        notes.append(
            "N is a parameter, so it does not follow each place's own total. Remove it from the "
            "parameters if it should."
        )
    return Rates(model, [flow.rate for flow in model.flows], notes=notes)


@functools.lru_cache(maxsize=16)
def among_groups(model: Model, of_infector: tuple[str, ...]) -> Rates:
    local, driven, notes, size = _driven_terms(model, "groups")
    sides, within = _sides(model, driven, of_infector, notes)
    for index, source, term in within:
        local[index] += term * source
    contacts = [
        Contact(index, source * exposure, infectiousness, mixes=True)
        for (index, source, exposure), infectiousness in sides.items()
    ]
    return Rates(model, local, contacts, notes, size)


def _sides(
    model: Model, driven: Sequence[Driven], of_infector: tuple[str, ...], notes: list[str]
) -> tuple[dict[Driven, Expr], list[Driven]]:
    """The infector's side by the susceptible's, and the terms that stay within a group."""
    states = frozenset(model.states)
    theirs = {sympy.Symbol(name) for name in (*model.roles.infected, *of_infector)}
    people = {sympy.Symbol(name) for group in host_populations(model) for name in group}
    sides: dict[Driven, Expr] = {}
    within = []
    for index, source, term in driven:
        if not _drivers(term, model) & people:
            within.append((index, source, term))
            if (shown := restaged(term * source, model.plain)) != 0:
                notes.append(
                    f"In {model.flows[index].arrow}, {shown} needs no contact between people, "
                    "so it stays within each group."
                )
            continue
        factors = [
            factor
            for factor in sympy.Mul.make_args(term)
            if factor.free_symbols & theirs or _is_one_over_a_total(factor, states)
        ]
        key = (index, source, term / sympy.Mul(*factors))
        sides[key] = sides.get(key, sympy.S.Zero) + sympy.Mul(*factors)
    pairs = [
        (restaged(key[1] * key[2], model.plain), restaged(side, model.plain))
        for key, side in sides.items()
    ]
    readings = [f"{own} * sum of contacts * ({side})" for own, side in pairs if own != 0]
    if readings:
        notes.append(
            f"Between groups the rates are {listing(dict.fromkeys(readings), 4)}, with the last "
            "factor taken in the group that is met."
        )
    return sides, within


@functools.lru_cache(maxsize=16)
def among_commuters(
    model: Model, commuters: tuple[str, ...], of_infector: tuple[str, ...] | None = None
) -> Rates:
    """With `of_infector`, even an empty one, they are in groups as well."""
    local, driven, notes, size = _driven_terms(model, "commuting")
    sides: dict[Driven, Expr] = {}
    if of_infector is not None:
        sides, driven = _sides(model, driven, of_infector, notes)
    contacts = [
        Contact(index, actor, infectiousness, actor.name in commuters, True, exposure)
        for (index, actor, exposure), infectiousness in sides.items()
    ]
    per_capita: dict[tuple[int, Expr], Expr] = {}
    for index, actor, term in driven:
        per_capita[index, actor] = per_capita.get((index, actor), sympy.S.Zero) + term
    contacts += [
        Contact(index, actor, rate, actor.name in commuters)
        for (index, actor), rate in per_capita.items()
    ]
    # What people shed stays where they are at the time.
    travelling = {sympy.Symbol(name) for name in commuters}
    for index, flow in enumerate(model.flows):
        sheds = not flow.source and flow.target in model.roles.infected
        if sheds and flow.target not in commuters and _drivers(local[index], model) & travelling:
            if any(flow.target in group for group in host_populations(model)):
                continue
            contacts.append(Contact(index, sympy.S.One, local[index]))
            local[index] = sympy.S.Zero
    return Rates(model, local, contacts, notes, size, commuters)


def _drivers(term: Expr, model: Model) -> set[Expr]:
    """The infected compartments without which the term is zero."""
    infected = set(model.roles.infected)
    groups = needed_groups(term, frozenset(model.states))
    return {sympy.Symbol(name) for group in groups if group <= infected for name in group}


def _is_one_over_a_total(factor: Expr, states: Collection[Expr]) -> bool:
    base, exponent = factor.as_base_exp()
    return bool(base.is_Add and exponent.is_negative and all(part in states for part in base.args))


def _driven_terms(
    model: Model, population: str
) -> tuple[list[Expr], list[Driven], list[str], tuple[str, ...]]:
    """What is left of each rate, the terms that need contact, notes, and what N was read as."""
    roles, states = model.roles, frozenset(model.states)
    local: list[Expr] = []
    driven: list[Driven] = []
    for index, flow in enumerate(model.flows):
        infects = index in roles.drawing or (index in roles.infections and flow.source)
        # Contact may also boost immunity, for one.
        exposed = flow.source and flow.source not in roles.infected and _drivers(flow.rate, model)
        rest, before = sympy.S.Zero, len(driven)
        for term in plain_terms(flow.rate, states):
            share = term / sympy.Symbol(flow.source) if flow.source else term
            if not (infects or exposed):
                actor = who_meets(model, flow, term)
            elif not _drivers(share, model):
                actor = None
            elif (actor := flow.source and sympy.Symbol(flow.source)) not in _bases(term):
                raise _not_per_capita(flow, population)
            if actor is None:
                rest += term
            else:
                driven.append((index, actor, term / actor))
        local.append(rest if len(driven) > before else flow.rate)
    if not any(has_fixed_size(model, term) for *_, term in driven):
        return local, driven, [], ()
    if not (size := counted_by_size(model, population)):
        return local, driven, list(apart(model).notes), ()
    total = sympy.Add(*map(sympy.Symbol, size))
    driven = [(index, actor, term.xreplace({N: total})) for index, actor, term in driven]
    note = (
        f"In infection, the parameter N was read as {restaged(total, model.plain)} among those met."
    )
    return local, driven, [note], size


def _bases(term: Expr) -> list[Expr]:
    powers = [factor.as_base_exp() for factor in sympy.Mul.make_args(term)]
    return [base for base, exponent in powers if exponent.is_Integer and exponent > 0]


def _not_per_capita(flow: Flow, population: str) -> NotApplicable:
    return NotApplicable(
        f"{population} cannot carry the flow {flow.arrow}: its rate, {flow.written.rate}, is not a "
        "susceptible compartment times a rate for each person in it",
        "Write it as a flow such as S -> I : beta*S*I/N, or join the places by migration alone.",
        flow.place,
    )
