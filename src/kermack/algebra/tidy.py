"""Rewriting formulas so that they read well."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy
from sympy import Expr

from kermack.algebra.field import Field, NotRational, TooMuchWork, generators_of


def factored(expression: Expr, values: Mapping[str, Any]) -> Expr:
    """In factors, with the signs that make them positive at the parameters' `values`."""
    field = Field(generators_of([expression]))
    point = {sympy.Symbol(name): v for name, v in values.items() if isinstance(v, float)}
    return field.expression(field.of(expression), point)


def in_terms_of_r0(expression: Expr, r0: Expr, values: Mapping[str, Any]) -> Expr:
    """The shortest of the forms c, c/R0, c*(R0 - 1) and c*(1 - 1/R0)."""
    symbol = sympy.Symbol("R0")
    if "R0" in values or not r0.free_symbols:
        return expression
    if r0.is_Pow and r0.exp == sympy.S.Half:
        r0, symbol = r0.base, symbol**2
    forms = [expression]
    try:
        for shape in (lambda r: 1 / r, lambda r: r - 1, lambda r: 1 - 1 / r):
            forms.append(factored(expression / shape(r0), values) * shape(symbol))
    except (TooMuchWork, NotRational):
        pass
    return min(
        forms, key=lambda form: len(form.atoms()) + len(list(sympy.preorder_traversal(form)))
    )
