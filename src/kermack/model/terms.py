"""Splitting a rate into the terms that a modeller would read in it."""

from __future__ import annotations

import itertools
from collections.abc import Set

import sympy
from sympy import Expr

from kermack.model.functions import TIME, If

_MAX_TERMS = 500


def split_terms(expression: Expr, states: Set[Expr]) -> list[Expr]:
    """Terms that sum to the expression. Shares such as `1 - p` and `N - I` stay whole."""
    if expression.is_Add:
        return [term for part in expression.args for term in split_terms(part, states)]
    if not expression.is_Mul:
        return [expression]
    choices, count = [], 1
    varying = [factor for factor in expression.args if factor.free_symbols & states]
    for factor in expression.args:
        parts = [factor]
        if factor.is_Add and not _stays_whole(factor, states, varying):
            parts = split_terms(factor, states)
        count *= len(parts)
        if count > _MAX_TERMS:
            return [expression]
        choices.append(parts)
    return [sympy.Mul(*factors) for factors in itertools.product(*choices)]


def plain_terms(rate: Expr, states: Set[Expr]) -> list[Expr]:
    """Terms in which no condition hides a compartment in its branches."""
    terms = []
    for term in split_terms(rate, states):
        factors = sympy.Mul.make_args(term)
        hiding = [
            f for f in factors if isinstance(f, If) and any(b.has(*states) for b in f.args[1:])
        ]
        if not hiding:
            terms.append(term)
            continue
        condition, then, otherwise = hiding[0].args
        for gate, branch in ((If(condition, 1, 0), then), (If(condition, 0, 1), otherwise)):
            if branch != 0:
                terms += plain_terms(sympy.Mul(term / hiding[0], gate, branch), states)
    return terms


def is_negative(term: Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def subtracted_from_pool(factor: Expr, states: Set[Expr]) -> set[Expr]:
    """For a factor such as `1 - I - R` or `N - I`, the states that are subtracted."""
    if not factor.is_Add:
        return set()
    negative = [term for term in factor.args if is_negative(term)]
    positive = [term for term in factor.args if not is_negative(term)]
    if not positive or not all(term.is_Atom for term in positive):
        return set()
    if not all(term.free_symbols & states for term in negative):
        return set()
    return {symbol for term in negative for symbol in term.free_symbols & states}


def _stays_whole(factor: Expr, states: Set[Expr], varying: list[Expr]) -> bool:
    if factor.free_symbols & states:
        return len(varying) > 1 and bool(subtracted_from_pool(factor, states))
    has_number = factor.as_coeff_Add()[0] != 0
    return has_number and (factor.has(TIME) or any(is_negative(term) for term in factor.args))
