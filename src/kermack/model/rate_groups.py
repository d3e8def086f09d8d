"""The groups of parameters that a paper keeps whole: definitions, brackets and exit rates."""

from __future__ import annotations

from dataclasses import dataclass

import sympy
from sympy import Expr

from kermack.model.functions import TIME, exact, nodes
from kermack.model.model import Model
from kermack.model.parameters import in_order, names_in


@dataclass(frozen=True)
class RateGroups:
    """All are as the author wrote them, and so may use the definitions."""

    definitions: dict[Expr, Expr]  # those of parameters alone, each after the ones it needs
    brackets: list[Expr]
    exits: dict[str, Expr]  # the constant part of the rate at which one person leaves
    others: dict[str, Expr]  # the rest of each compartment's equation
    names: dict[Expr, Expr]  # k1, k2, ... for the exit rates that are sums


def rate_groups(model: Model) -> RateGroups:
    written = model.written
    constant = set(model.parameters)
    needs = {name: names_in(value) for name, value in written.definitions.items()}
    rates = [flow.rate for flow in written.flows] + list(written.equations.values())
    order, used = in_order(needs, written.locations), set().union(*map(names_in, rates))
    for name in reversed(order):
        used |= needs[name] if name in used else set()
    definitions = {}
    for name in order:
        value = written.definitions[name]
        if name in used and needs[name] <= constant and not value.has(TIME):
            constant.add(name)
            definitions[sympy.Symbol(name)] = value

    def is_constant(part: Expr) -> bool:
        return names_in(part) <= constant and not part.has(TIME)

    exits, others = {}, {}
    for name, terms in _terms(model).items():
        state, leaving, rest = sympy.Symbol(name), [], []
        for term in terms:
            factors = sympy.Mul.make_args(term)
            rate = sympy.Mul(*[factor for factor in factors if factor != state])
            if state not in factors:
                rest.append(term)
            elif is_constant(rate) and term.as_coeff_Mul()[0] < 0:
                leaving.append(-rate)
            else:
                for part in _opened(rate):
                    if is_constant(part) and part.as_coeff_Mul()[0] < 0:
                        leaving.append(-part)
                    else:
                        rest.append(part * state)
        exits[name], others[name] = _shorter(sympy.Add(*leaving)), sympy.Add(*rest)

    first = sorted(model.compartments, key=lambda name: name not in model.roles.infected)
    sums = dict.fromkeys(exits[name] for name in first if exits[name].is_Add)
    taken = {*model.compartments, *model.parameters, *model.definitions}
    numbered = {name.replace("_", "").rstrip("0123456789") for name in taken if name[-1].isdigit()}
    stem = next((s for s in ("k", "q", "K", "Q") if s not in numbered), "k" * max(map(len, taken)))
    inner = [written.definitions[name] for name in order if name in used]
    return RateGroups(
        definitions=definitions,
        brackets=[node for node in nodes(*rates, *inner) if node.is_Add and is_constant(node)],
        exits=exits,
        others=others,
        names={sympy.Symbol(f"{stem}{k}"): value for k, value in enumerate(sums, 1)},
    )


def _terms(model: Model) -> dict[str, list[Expr]]:
    terms: dict[str, list[Expr]] = {name: [] for name in model.compartments}
    for flow in model.written.flows:
        for name, step in flow.changes:
            terms[name] += [exact(step) * part for part in sympy.Add.make_args(flow.rate)]
    for name, value in model.written.equations.items():
        terms[name] += sympy.Add.make_args(value)
    return {name: list(map(_unsigned, own)) for name, own in terms.items()}


def _unsigned(term: Expr) -> Expr:
    """SymPy writes -(a + b)*X also as (-a - b)*X."""
    factors = sympy.Mul.make_args(term)
    for factor in factors:
        if factor.is_Add and all(part.as_coeff_Mul()[0] < 0 for part in factor.args):
            return sympy.Mul(-1, -factor, *[other for other in factors if other is not factor])
    return term


def _opened(rate: Expr) -> tuple[Expr, ...]:
    number, rest = rate.as_coeff_Mul()
    return tuple(number * part for part in sympy.Add.make_args(rest))


def _shorter(rate: Expr) -> Expr:
    """p*sigma + (1 - p)*sigma is sigma."""
    if len(nodes(rate)) > 40 or any(node.is_Pow for node in nodes(rate)):
        return rate
    whole = sympy.expand_mul(rate)
    return whole if whole.free_symbols < rate.free_symbols else rate
