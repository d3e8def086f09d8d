"""Every equilibrium of a small model with rational rates."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.algebra.elimination import nonnegative_solutions
from kermack.algebra.field import Field, NotRational, Polynomial, Ratio, TooMuchWork, value_at
from kermack.errors import KermackError, listing
from kermack.model.codegen import evaluate
from kermack.model.flows import owners
from kermack.model.functions import If, nodes
from kermack.numerics.tolerances import ROUNDING
from kermack.system.reduced import Reduced, is_at_rest
from kermack.system.search import EquilibriumStates
from kermack.system.system import System

_MAX_STATES = 40
_WORK = 700_000  # for each of two attempts


def all_equilibria(system: System, t: float) -> EquilibriumStates:
    found = by_elimination(system, t, system.model.states, list(system.model.equations.values()))

    def is_feasible(x: np.ndarray) -> bool:
        """A pool such as 1 - I has no compartment of its own, but cannot be negative either."""
        rates = system.fluxes(t, x)
        return bool(
            np.all(rates[list(system.model.roles.drawing)] >= -ROUNDING * np.abs(rates).max())
        )

    return replace(found, states=[x for x in found.states if is_feasible(x)])


def by_elimination(
    system: System, t: float, states: Sequence[Expr], equations: Sequence[Expr]
) -> EquilibriumStates:
    """Solve `equations`, the system's right-hand side in symbols, or else search numerically."""
    reason = "The exact search for equilibria passed its bound on work."
    points: list[np.ndarray] = []
    for name_totals in (False, True) if system.size <= _MAX_STATES else ():
        try:
            found = _Equations(system, t, states, equations, name_totals).solve(points)
        except NotRational:
            reason = "The rates are not ratios of polynomials, so equilibria cannot be enumerated."
            break
        except TooMuchWork:
            continue
        if found is not None:
            return found
        reason = "The equilibria may form a continuum, of which only some points are listed."
    searched = System.equilibria(system, t, points)
    return replace(searched, notes=(reason, *searched.notes))


class _Equations:
    """The conditions for rest as polynomials. The unknowns are the states that are no tallies."""

    def __init__(
        self,
        system: System,
        t: float,
        states: Sequence[Expr],
        equations: Sequence[Expr],
        name_totals: bool,
    ) -> None:
        self.system, self.t = system, t
        self.acting = acting = [i for i in range(system.size) if i not in system.tallies]
        unknowns = [states[i] for i in acting]
        rates = [_at_time(equations[i], system.values, t, set(states)) for i in acting]
        # With a symbol of its own for N, the equations are often linear in everything else.
        parts = nodes(*rates) if name_totals else []
        totals = {n: sympy.Dummy() for n in parts if n.is_Add and set(n.args) <= set(unknowns)}
        self.field = field = Field(
            [*unknowns, *totals.values()], lambda part: evaluate(part, system.values, t), _WORK
        )
        self.last = range(len(unknowns), len(field.generators))
        self.infected = [acting.index(i) for i in system.infected]
        self.rates = {i: field.of(r.xreplace(totals)) for i, r in zip(acting, rates, strict=True)}
        self.open = dict(self.rates)  # those that no total implies
        self.sums = [field.of(symbol - total).top for total, symbol in totals.items()]

        laws = system.conserved(t)
        for law in laws.toarray() if hasattr(laws, "toarray") else laws:
            weights = {i: field.number(float(f"{w:.12g}")) for i, w in enumerate(law) if w}
            if _cancel([w * field.of(rates[acting.index(i)]) for i, w in weights.items()]):
                excess = -field.number(float(f"{law @ system.initial:.15g}"))
                for i, weight in weights.items():
                    excess = excess + weight * field.of(states[i])
                self.sums.append(excess.top)
                del self.open[next(i for i in weights if i in self.open)]

    def solve(self, points: list[np.ndarray]) -> EquilibriumStates | None:
        """None if the list cannot be closed. What is found on the way goes into `points`."""
        field, polynomials = self.field, [*self.sums, *_with_sums(self.open, self.system)]
        infected = [field.variables[k] for k in self.infected]
        # Without infection most denominators cancel, and with them the false solutions they add.
        zeros = dict.fromkeys(self.infected, 0)
        healthy = [
            field.ratio(r.top.subs(zeros), r.bottom.subs(zeros) or None).top
            for r in self.open.values()
        ]
        free = nonnegative_solutions(field, [*self.sums, *healthy, *infected], last=self.last)
        resting = self._states(free.points)
        points += resting
        endemic = []
        for k in reversed(range(len(infected))):  # the easiest first
            found = nonnegative_solutions(
                field, [*polynomials, *infected[:k]], [infected[k]], self.last
            )
            endemic += (new := self._states(found.points))
            points += new
            if found.has_family:
                return None

        is_linear = all(polynomial.total_degree() <= 1 for polynomial in healthy)
        notes = self._below_zero(polynomials, free.has_family and is_linear)
        if not free.has_family:
            return EquilibriumStates([*resting, *endemic], not notes, notes)
        note = "The disease-free states form a continuum, which is listed once."
        if not is_linear:
            searched = System.equilibria(self.system, self.t, resting).states
            resting = [x for x in searched if not x[self.system.infected].any()]
            note += " Other disease-free states may exist apart from it."
            return EquilibriumStates([*resting, *endemic], False, (note, *notes))
        # Linear equations have one connected set of solutions, so any of them stands for all.
        member = self._member(resting)
        return EquilibriumStates([*member, *endemic], not notes, (note, *notes)) if member else None

    def _member(self, corners: list[np.ndarray]) -> list[np.ndarray]:
        """A disease-free equilibrium, if one can be found."""
        system, t = self.system, self.t
        with suppress(KermackError):
            if is_at_rest(system, t, x := system.disease_free(t)):
                return [x]
        start = system.initial.copy()
        start[system.infected] = 0.0
        near = Reduced(system, t, start, fixed=system.infected, like=system.initial).nearby(start)
        return corners[:1] if near is None else [near]

    def _states(self, points: list[list[float]]) -> list[np.ndarray]:
        """Clearing denominators adds points where one is zero, so there the rates decide."""
        found = []
        for point in points:
            x = np.zeros(self.system.size)
            x[self.acting] = point[: len(self.acting)]
            bottoms = [value_at(rate.bottom, point) for rate in self.rates.values()]
            if any(abs(value) <= 1e-9 * size for value, size in bottoms):
                found += [x] * is_at_rest(self.system, self.t, x)
            elif np.isfinite(self.system.rhs(self.t, x)[self.acting]).all():
                found.append(x)
        return found

    def _below_zero(self, polynomials: list[Polynomial], continuum_listed: bool) -> tuple[str, ...]:
        """A note if a state that counts nobody, such as a rate, can be at rest below zero."""
        system, field, roles = self.system, self.field, self.system.model.roles
        hosts = {*roles.infected, *roles.susceptible}
        hosts = hosts.union(*[group for group in roles.populations if hosts & set(group)])
        signed = [
            k
            for k, i in enumerate(self.acting)
            if system.compartments[i * len(system.compartments) // system.size] not in hosts
            and any(c < 0 for c in (self.rates[i].top * self.rates[i].bottom).subs({k: 0}).coeffs())
        ]
        infected = [field.variables[k] for k in self.infected]
        for count in range(1, len(signed) + 1):
            for chosen in itertools.combinations(signed, count):
                note = (
                    f"{listing(owners(system.label(self.acting[k]) for k in chosen))} can fall "
                    "below zero. Equilibria with negative values may exist, and are not listed."
                )
                if self.last:  # named totals would have to change sign too
                    return (note,)
                mirror = [-v if k in chosen else v for k, v in enumerate(field.variables)]
                mirrored = [polynomial.compose(*mirror) for polynomial in polynomials]
                negative = [field.variables[k] for k in chosen]
                for k in range(len(infected) + 1):
                    present = infected[k : k + 1]
                    found = nonnegative_solutions(
                        field, [*mirrored, *infected[:k]], [*negative, *present]
                    )
                    # A disease-free continuum that goes on below zero is listed already.
                    if found.points or (found.has_family and (present or not continuum_listed)):
                        return (note,)
        return ()


def _cancel(ratios: list[Ratio]) -> bool:
    """Whether the sum is zero term by term, but for rounding in the parameters.

    Totals are found from samples, in which a fast flow can hide a slow leak.
    """
    field, common = ratios[0].field, ratios[0].bottom
    for ratio in ratios:
        common = field.times(common, field.cancelled(common, ratio.bottom)[1])
    terms = defaultdict(list)
    for ratio in ratios:
        for powers, c in field.times(ratio.top, common / ratio.bottom).terms():
            terms[powers].append(int(c))
    return all(abs(sum(each)) * 10**9 <= sum(map(abs, each)) for each in terms.values())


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
