"""Rates with the infected who drive them told apart from the totals that they are part of."""

from __future__ import annotations

from collections.abc import Mapping

import sympy
from sympy import Expr

from kermack.model.functions import If
from kermack.model.roles import needed_groups
from kermack.model.terms import split_terms


def with_drivers_marked(rate: Expr, states: frozenset[Expr], marks: Mapping[Expr, Expr]) -> Expr:
    """The rate with `marks` for the infected in the one factor of each term that needs them.

    Its slope by the marks at zero is the rate for each case, with all else held where it is:
    `beta*S*I/N` gives `beta*S/N`, and `beta*I*(1 - I)` gives `beta*(1 - I)`.
    """
    infected = {state.name for state in marks}
    terms = []
    for term in split_terms(rate, states):
        factors = list(sympy.Mul.make_args(term))
        driving = [
            index
            for index, factor in enumerate(factors)
            if any(group <= infected for group in needed_groups(factor, states))
        ]
        for index in driving:
            factors[index] = _marked(factors[index], states, marks)
        if driving:
            terms.append(sympy.Mul(*factors))
    return sympy.Add(*terms)


def _marked(factor: Expr, states: frozenset[Expr], marks: Mapping[Expr, Expr]) -> Expr:
    if isinstance(factor, If):
        branches = [with_drivers_marked(branch, states, marks) for branch in factor.args[1:]]
        return If(factor.args[0], *branches)
    if factor.is_Atom:
        return marks.get(factor, factor)
    if factor.is_Pow and factor.exp.is_negative:
        return factor
    return factor.func(*[_marked(part, states, marks) for part in factor.args])
