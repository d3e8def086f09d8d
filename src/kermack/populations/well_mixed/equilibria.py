"""Every equilibrium of a small model with rational rates."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from sympy import Expr

from kermack.algebra.elimination import nonnegative_solutions
from kermack.algebra.field import Field, NotRational, Polynomial, TooMuchWork
from kermack.model.codegen import evaluate
from kermack.model.functions import If, nodes
from kermack.system.reduced import is_at_rest
from kermack.system.search import search_equilibria
from kermack.system.system import Found, System

if TYPE_CHECKING:
    from kermack.populations.well_mixed.system import WellMixedSystem

_MAX_STATES = 40


def all_equilibria(system: WellMixedSystem, t: float) -> Found:
    found = by_elimination(system, t, system.model.states, list(system.model.equations.values()))

    def is_feasible(x: np.ndarray) -> bool:
        """A pool such as 1 - I has no compartment of its own, but cannot be negative either."""
        rates = system.kinetics.rates(t, x, system.p)
        return bool(np.all(rates[list(system.model.roles.drawing)] >= -1e-12 * np.abs(rates).max()))

    return replace(found, states=[x for x in found.states if is_feasible(x)])


def by_elimination(
    system: System, t: float, states: Sequence[Expr], equations: Sequence[Expr]
) -> Found:
    """Solve `equations`, the system's right-hand side in symbols, or else search numerically."""
    reason = "The exact search for equilibria passed its bound on work."
    for name_totals in (False, True) if system.size <= _MAX_STATES else ():
        try:
            found = _solve(system, t, states, equations, name_totals)
        except NotRational:
            reason = "The rates are not ratios of polynomials, so equilibria cannot be enumerated."
            break
        except TooMuchWork:
            continue
        if found is not None:
            return found
        reason = "The equilibria may form a continuum, of which only some points are listed."
    searched = search_equilibria(system, t)
    return replace(searched, notes=(reason, *searched.notes))


def _solve(
    system: System, t: float, states: Sequence[Expr], equations: Sequence[Expr], name_totals: bool
) -> Found | None:
    acting = [i for i in range(system.size) if i not in system.tallies]
    unknowns = [states[i] for i in acting]
    rates = [_at_time(equations[i], system.values, t, set(states)) for i in acting]
    # With a symbol of its own for N, the equations are often linear in everything else.
    parts = nodes(*rates) if name_totals else []
    totals = {n: sympy.Dummy() for n in parts if n.is_Add and set(n.args) <= set(unknowns)}
    field = Field([*unknowns, *totals.values()], lambda part: evaluate(part, system.values, t))
    ratios = {i: field.of(rate.xreplace(totals)) for i, rate in zip(acting, rates, strict=True)}

    laws = system.conserved(t)
    polynomials = [field.of(symbol - total).top for total, symbol in totals.items()]
    for law in laws.toarray() if hasattr(laws, "toarray") else laws:
        excess = -field.number(float(f"{law @ system.initial:.15g}"))
        for i in np.flatnonzero(law).tolist():
            excess = excess + field.number(float(f"{law[i]:.12g}")) * field.of(states[i])
        polynomials.append(excess.top)
        del ratios[next(i for i in np.flatnonzero(law).tolist() if i in ratios)]
    polynomials += _with_sums(ratios, system)

    last = range(len(unknowns), len(field.generators))
    infected = [field.variables[acting.index(i)] for i in system.infected]
    free = nonnegative_solutions(field, [*polynomials, *infected], last=last)
    points = [] if free.has_family else free.points
    for k, first in enumerate(infected):
        endemic = nonnegative_solutions(field, [*polynomials, *infected[:k]], [first], last)
        if endemic.has_family:
            return None
        points += endemic.points

    found = []
    for point in points:
        x = np.zeros(system.size)
        x[acting] = point[: len(acting)]
        if is_at_rest(system, t, x):  # clearing denominators adds points where one is zero
            found.append(x)
    if not free.has_family:
        return Found(found, complete=True)
    healthy = {acting.index(i): 0 for i in system.infected}
    degrees = [
        field.ratio(r.top.subs(healthy), r.bottom.subs(healthy) or None).top.total_degree()
        for r in ratios.values()
    ]
    note = "The disease-free states form a continuum, which is listed once."
    if max(degrees, default=0) > 1:
        return Found(found, False, (note + " Other disease-free states may exist apart from it.",))
    return Found(found, complete=True, notes=(note,))


def _with_sums(ratios: dict[int, Any], system: System) -> list[Polynomial]:
    """The equations, with one in each population replaced by their sum, where infection cancels."""
    if system.size == len(system.compartments):
        for group in system.model.roles.populations:
            members = [i for i in system.indices(group) if i in ratios]
            if len(members) > 1:
                total = ratios[members[0]]
                for member in members[1:]:
                    total = total + ratios[member]
                if total.top.total_degree() <= ratios[members[0]].top.total_degree():
                    ratios = {**ratios, members[0]: total}
    return [ratio.top for ratio in ratios.values()]


@functools.lru_cache(maxsize=4096)
def _may_change(expression: Expr) -> bool:
    is_open = isinstance(expression, If) or (expression.is_Pow and not expression.exp.is_Number)
    return is_open or any(map(_may_change, expression.args))


def _at_time(expression: Expr, values: Mapping[str, Any], t: float, states: set[Expr]) -> Expr:
    """Resolve conditions that depend on no state, and give exponents their values."""
    if not _may_change(expression) or not expression.free_symbols & states:
        return expression
    if isinstance(expression, If) and not expression.args[0].free_symbols & states:
        branch = expression.args[1 if evaluate(expression.args[0], values, t) else 2]
        return _at_time(branch, values, t, states)
    parts = [_at_time(part, values, t, states) for part in expression.args]
    if expression.is_Pow and not parts[1].is_Number and not parts[1].free_symbols & states:
        exponent = evaluate(parts[1], values, t)
        if exponent in range(-8, 9):
            parts[1] = sympy.Integer(exponent)
    return expression if tuple(parts) == expression.args else expression.func(*parts)
