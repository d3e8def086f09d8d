"""R0 as a formula: where all places are alike to a case, and for any two places."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import KermackError
from kermack.model.codegen import evaluate
from kermack.model.parameters import Values
from kermack.numerics.matrix import Matrix
from kermack.numerics.spectrum import growth_rate
from kermack.populations.strata.base import Strata
from kermack.populations.strata.written_out import WrittenOut, fraction
from kermack.populations.well_mixed.system import WellMixedSystem
from kermack.system.system import Formulas

_MOST_STATES = 16


def reproduction_formulas(system: Strata, t: float) -> Formulas:
    if not system.migration.ageing and (alike := _as_one_place(system, t)) is not None:
        return alike
    inhabited = system.by_stratum(system.disease_free(t)).any(axis=0)
    # An empty place beside an inhabited one has rates of 0/0.
    if system.count <= 2 and system.size <= _MOST_STATES and inhabited.all() == inhabited.any():
        for named_couplings in (True, False):
            if (found := _written_out(system, t, named_couplings)).r0 is not None:
                return found
    return Formulas(notes=("R0 has no short formula here: it is the leading eigenvalue of K.",))


def _written_out(system: Strata, t: float, named_couplings: bool) -> Formulas:
    written = WrittenOut(system, named_couplings=named_couplings)
    whole = WellMixedSystem(*written.model(), system.initial)
    whole.given_disease_free = system.disease_free(t)
    found = whole.formulas(t)
    if found.r0 is None or found.general is None:
        return found
    named = (written.by_place | written.couplings).items()
    where = {s.name: value for s, value in named if found.general.has(s)} | dict(found.where)
    general = _with_common_factor_outside(found.general, found.k, {**whole.values, **where}, t)
    totals = found.general.free_symbols - found.r0.free_symbols
    numbers = {symbol: fraction(where[symbol.name]) for symbol in totals if symbol.name in where}
    numbers |= {symbol: fraction(value) for symbol, value in written.couplings.items()}
    return replace(found, r0=general.xreplace(numbers), general=general, where=where)


def _with_common_factor_outside(radius: Expr, k: Any, values: Mapping[str, Any], t: float) -> Expr:
    """The radius of a K of order 2, as c*(a + d + sqrt((a - d)^2 + 4*b*c))/2 if that is shorter."""
    types = [] if k is None else [row for row in range(k.rows) if any(k[row, :])]
    if len(types) != 2 or not all(entries := [k[i, j] for i in types for j in types]):
        return radius
    powers = [sympy.factor_terms(entry).as_powers_dict() for entry in entries]
    bases = {base for entry in powers for base in entry if not base.is_number}
    if not all(sympy.S(entry.get(base, 0)).is_Rational for entry in powers for base in bases):
        return radius
    common = sympy.Mul(*[base ** min(entry.get(base, 0) for entry in powers) for base in bases])
    a, b, c, d = (sympy.factor_terms(entry) / common for entry in entries)
    short = common * (a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2
    agrees = math.isclose(evaluate(short, values, t), evaluate(radius, values, t), rel_tol=1e-9)
    return short if agrees and len(str(short)) < len(str(radius)) else radius


def _as_one_place(system: Strata, t: float) -> Formulas | None:
    """If a case fares the same wherever it is, moving it about changes nothing.

    That is so under balanced migration, and for transmission by frequency under any. Among
    groups, contacts multiply R0 by their matrix's spectral radius.
    """
    model, rates = system.model, system.rates
    used = {symbol.name for flow in model.flows for symbol in flow.rate.free_symbols}
    if any(
        np.ndim(value) and np.ptp(value) for name, value in system.values.items() if name in used
    ):
        return None
    values = Values({name: float(np.ravel(value)[0]) for name, value in system.values.items()})
    x = system.disease_free(t)
    people = system.by_stratum(x)
    one = WellMixedSystem(model, values, people.mean(axis=1))
    one.given_disease_free = one.initial
    factor, where = sympy.S.One, {}
    if system.contacts is not None and system.contacts.groups:
        healthy = values | dict(zip(model.compartments, one.initial, strict=True))
        seeded = healthy | dict.fromkeys(model.roles.infected, 1e-3 * one.initial.sum())
        local = [rates.local[index] for index in model.roles.new_infections]
        if any(evaluate(rate, seeded, t) != evaluate(rate, healthy, t) for rate in local):
            return None  # some infection needs no contact
        factor = sympy.Symbol("rho_C" + "_" * ("rho_C" in values))
        radii = [growth_rate(Matrix(each.small)) for each in system.contacts.groups]
        where = {factor.name: math.prod(radii)}
    try:
        expected = one.next_generation(t, one.initial).radius * math.prod(where.values())
    except (KermackError, np.linalg.LinAlgError):
        return None
    if not math.isclose(expected, system.next_generation(t, x).radius, rel_tol=1e-9):
        return None
    found = one.formulas(t)
    if found.r0 is None or found.general is None:
        return None
    notes = [f"{name} is the spectral radius of the contact matrix." for name in where]
    general, explained = found.general, dict(found.where)
    totals = [s for s in general.free_symbols if s.name in explained and not found.r0.has(s)]
    r0 = found.r0
    if totals and "J" not in values:
        # A conserved total is shared out equally.
        count = sympy.Symbol("J")
        whole = {s: float(f"{explained[s.name] * system.count:.14g}") for s in totals}
        general = general.xreplace({symbol: symbol / count for symbol in totals})
        numbers: dict[Expr, Expr] = {symbol: fraction(value) for symbol, value in whole.items()}
        r0 = general.xreplace(numbers | {count: sympy.Integer(system.count)})
        explained |= {s.name: value for s, value in whole.items()} | {"J": float(system.count)}
    if system.migration and np.allclose(people, one.initial[:, None]) and _size_matters(one, t):
        notes.append("The formula for R0 holds as long as migration spreads the uninfected evenly.")
    return Formulas(r0 * factor, general * factor, explained | where, notes=tuple(notes))


def _size_matters(one: WellMixedSystem, t: float) -> bool:
    here, doubled = (one.next_generation(t, k * one.initial).radius for k in (1, 2))
    return not math.isclose(here, doubled, rel_tol=1e-9)
