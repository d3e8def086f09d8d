"""Formulas as a paper prints them: the author's groups whole, and recurring exit rates named."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import sympy
from sympy import Expr
from sympy.printing.str import StrPrinter

from kermack.algebra.field import NotRational, TooMuchWork
from kermack.algebra.grouping import length, regrouped
from kermack.model.codegen import evaluate
from kermack.model.functions import TIME
from kermack.model.model import Model
from kermack.model.parameters import names_in
from kermack.model.rate_groups import RateGroups, rate_groups
from kermack.result import display, plain

_MOST_COMPARTMENTS = 60
_MOST_GROUPS = 120


@dataclass(frozen=True)
class Grouped:
    """`formulas` use the parameters, the `definitions` (each after those that it needs), and the
    totals and disease-free values in `where`."""

    formulas: Mapping[str, Expr]
    definitions: Mapping[str, Expr]
    where: Mapping[str, float | None]
    _model: Model

    @property
    def latex(self) -> str:
        """With the definitions, for amsmath."""
        return str(display("written").latex(self))

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {
                "formulas": {name: gains_first(value) for name, value in self.formulas.items()},
                "definitions": {
                    name: gains_first(value) for name, value in self.definitions.items()
                },
                "where": self.where,
                "latex": self.latex,
            }
        )


def text(formula: Expr | None) -> str | None:
    return None if formula is None else str(sympy.sstr(formula, full_prec=False))


class _GainsFirst(StrPrinter):
    def _as_ordered_terms(self, expr: Expr, order: Any = None) -> list[Expr]:
        return sorted(expr.as_ordered_terms(), key=lambda term: bool(term.as_coeff_Mul()[0] < 0))


def gains_first(formula: Expr) -> str:
    """As `text`, but b - a in place of -a + b."""
    return str(_GainsFirst({"full_prec": False}).doprint(formula))


def with_plain_symbols(
    model: Model, formulas: Mapping[str, Expr], where: Mapping[str, float]
) -> tuple[dict[str, Expr], dict[str, float]]:
    """A compartment's disease-free value as S_0, so that it is not taken for the compartment."""
    taken = {*model.compartments, *model.parameters, *model.definitions, *where}
    names = {}
    for name in where.keys() & set(model.compartments):
        names[name] = f"{name}_0"
        while names[name] in taken:
            names[name] += "_0"
    symbols = {sympy.Symbol(old): sympy.Symbol(new) for old, new in names.items()}
    return (
        {name: replaced(formula, symbols) for name, formula in formulas.items()},
        {names.get(name, name): value for name, value in where.items()},
    )


def grouped(
    model: Model,
    formulas: Mapping[str, Expr],
    where: Mapping[str, float],
    values: Mapping[str, Any],
    *,
    like: Grouped | None = None,
) -> Grouped:
    """Exit rates are named if one of them recurs. Those that `like` names keep their names."""
    shown, where = with_plain_symbols(model, formulas, where)
    definitions: dict[Expr, Expr] = {}
    if len(model.compartments) <= _MOST_COMPARTMENTS and shown:
        groups = _numbered(rate_groups(model), _exits(like))
        known = {n: v for n, v in {**values, **where}.items() if isinstance(v, float)}
        with suppress(TooMuchWork, NotRational):
            found = _regrouped(list(shown.values()), groups, known, bool(_exits(like)))
            if like is None:  # k1, k2, ... without gaps
                old, used = groups.names, set().union(*[f.free_symbols for f in found])
                groups = _numbered(groups, [old[symbol] for symbol in old if symbol in used])
                new = {value: symbol for symbol, value in groups.names.items()}
                found = [replaced(f, {s: new[value] for s, value in old.items()}) for f in found]
            definitions = groups.definitions | groups.names
            if all(
                _agree(*pair, known, definitions)
                for pair in zip(shown.values(), found, strict=True)
            ):
                shown = dict(zip(shown, found, strict=True))
    return explained(model, shown, definitions, where)


def _exits(named: Grouped | None) -> list[Expr]:
    if named is None:
        return []
    return [
        value for name, value in named.definitions.items() if name not in named._model.definitions
    ]


def _numbered(groups: RateGroups, first: list[Expr]) -> RateGroups:
    rates = dict.fromkeys([*first, *groups.names.values()])
    return replace(groups, names=dict(zip(groups.names, rates, strict=True)))


def explained(
    model: Model,
    formulas: Mapping[str, Expr],
    definitions: Mapping[Expr, Expr],
    where: Mapping[str, float | None],
) -> Grouped:
    """With only the definitions and values that the formulas need."""
    needed = set().union(*[formula.free_symbols for formula in formulas.values()])
    for symbol in reversed(list(definitions)):
        needed |= definitions[symbol].free_symbols if symbol in needed else set()
    used = {symbol.name: value for symbol, value in definitions.items() if symbol in needed}
    numbers = {n: v for n, v in where.items() if sympy.Symbol(n) in needed and n not in used}
    return Grouped(formulas, used, numbers, model)


def _regrouped(
    formulas: list[Expr], groups: RateGroups, known: Mapping[str, float], name_exits: bool
) -> list[Expr]:
    present = set().union(*[formula.free_symbols for formula in formulas])
    inside: dict[Expr, Expr] = {}  # some definitions are already there by name
    for symbol, value in groups.definitions.items():
        if symbol not in present:
            inside[symbol] = value.xreplace(inside)
    brackets = {
        sympy.Dummy(): -b if names_in(b) <= known.keys() and evaluate(b, known) < 0 else b
        for b in groups.brackets
    }
    named = {symbol: groups.definitions[symbol] for symbol in inside}
    candidates = [
        (symbol, value.xreplace(inside))
        for symbol, value in (named | groups.names | brackets).items()
        if not value.xreplace(inside).is_Atom
    ]
    point = {sympy.Symbol(name): value for name, value in known.items()}
    found = regrouped(formulas, candidates[:_MOST_GROUPS], point)
    uses = [node for formula in found for node in sympy.preorder_traversal(formula)]
    is_named = name_exits or any(
        uses.count(symbol) > 1 or (symbol in uses and length(value) > 5)
        for symbol, value in groups.names.items()
    )
    return [replaced(f, brackets if is_named else brackets | groups.names) for f in found]


def replaced(formula: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """As `xreplace`, but roots, maxima and a number before a bracket stay as they are."""
    if not formula.free_symbols & values.keys():
        return formula
    if formula.is_Atom:
        return values[formula]
    parts = [replaced(part, values) for part in formula.args]
    is_root = formula.is_Pow and not formula.exp.is_Integer
    is_scaled = formula.is_Mul and len(parts) == 2 and parts[0].is_Number and parts[1].is_Add
    if is_root or is_scaled or isinstance(formula, sympy.Max):
        return formula.func(*parts, evaluate=False)
    return formula.func(*parts)


def _agree(
    old: Expr, new: Expr, known: Mapping[str, float], definitions: Mapping[Expr, Expr]
) -> bool:
    """A symbol without a single value, such as a parameter by group, gets an arbitrary one."""
    symbols = set().union(*[part.free_symbols for part in (old, new, *definitions.values())])
    names = sorted(symbol.name for symbol in symbols - {TIME})
    values = {name: known.get(name, 1 / (k + 3.7)) for k, name in enumerate(names)}
    for symbol, value in definitions.items():
        values[symbol.name] = evaluate(value, values)
    return math.isclose(evaluate(old, values), evaluate(new, values), rel_tol=1e-7)


def jacobian(model: Model, like: Grouped | None = None) -> Grouped:
    """Its entries by "row,column", from the equations as they were written."""
    groups = _numbered(rate_groups(model), _exits(like))
    constants = groups.definitions
    varying = {
        sympy.Symbol(name): value
        for name, value in (model.definitions | model.written.definitions).items()
        if sympy.Symbol(name) not in constants
    }

    def derivative(value: Expr, state: Expr) -> Expr:
        """The chain rule keeps N and a force of infection by name."""
        through = [value.diff(s) * slopes(s, state) for s in value.free_symbols & varying.keys()]
        return sympy.Add(value.diff(state), *through)

    known: dict[tuple[Expr, Expr], Expr] = {}

    def slopes(symbol: Expr, state: Expr) -> Expr:
        if (symbol, state) not in known:
            known[symbol, state] = derivative(varying[symbol], state)
        return known[symbol, state]

    names = {value: symbol for symbol, value in groups.names.items()}
    entries = {
        f"{row},{state}": derivative(groups.others[row], state)
        - (names.get(groups.exits[row], groups.exits[row]) if state.name == row else 0)
        for row in model.compartments
        for state in model.states
    }
    return explained(model, entries, constants | groups.names, {})
