"""Patches and groups as a Markov chain on whole people."""

from __future__ import annotations

import functools

import numpy as np
import sympy
from sympy import Expr

from kermack.kernels.strata import StratifiedProcess, Sum, Term
from kermack.populations.population import Setting
from kermack.populations.strata.base import Strata
from kermack.populations.strata.migration import Routes
from kermack.populations.strata.mixing import Factor, Mixing, Repeated
from kermack.system.process import whole_counts

_MOST_SCATTERED = 50  # totals; with cases in more places than this, chance has no say


def strata_process(system: Strata, setting: Setting) -> StratifiedProcess:
    initial, scattered = _whole_people(system, setting)
    terms, sums = _terms(system)
    parts = system.migration.parts
    routes = {
        row: Routes.together(system.count, [each for each, rows in parts if row in rows])
        for _, moving in parts
        for row in moving
    }
    process = StratifiedProcess(
        system.model,
        system.values,
        initial,
        strata=system.names.all,
        stratum_kind=system.stratum_kind,
        terms=terms,
        sums=sums,
        migration={  # closed links stay, so that `p` keeps its length
            system.compartments[row]: Factor(Repeated(each.links), each.rates).matrix
            for row, each in routes.items()
        },
        scattered=scattered,
    )
    process.notes = (*system.notes, *process.notes)
    return process


def _whole_people(
    system: Strata, setting: Setting
) -> tuple[np.ndarray, list[tuple[int, int, np.ndarray, int]]]:
    """Totals are divided as evenly as can be. Cases that are left over fall at random."""
    start, people, scattered = system.start, system.start.people.copy(), []
    groups = system.model.roles.populations
    for row in start.spread:
        name = system.compartments[row]
        whole_counts(people[row].sum(), name, setting.where(f"initial.{name}"))
        whole, left = start.shared_out(row)
        rest = start.rest if start.rest is not None else -1
        if not any(name in group and system.compartments[rest] in group for group in groups):
            rest = -1
        for strata, count, weights in left:
            if count < 0:
                whole_counts(people[row, strata].sum(), name, setting.where(f"initial.{name}"))
            elif count and row in system.infected_rows and len(left) <= _MOST_SCATTERED:
                scattered.append((row, count, np.bincount(strata, weights, system.count), rest))
            else:
                whole[strata[np.argsort(-weights, kind="stable")[:count]]] += 1
        if rest >= 0:
            people[rest] += people[row] - whole
        people[row] = whole
    return setting.whole(people), scattered


def _terms(system: Strata) -> tuple[list[Term] | None, dict[Expr, Sum]]:
    """A sum comes after those that it reads."""
    rates, mixing, births = system.rates, system.contacts or Mixing(), system.migration.births
    if not (mixing.factors or births):
        return None, {}
    sums: dict[Expr, Sum] = {}
    matrix_of = functools.cache(lambda factor: factor.matrix)

    @functools.cache
    def summed(factor: Factor, expression: Expr) -> Expr:
        sums[symbol := sympy.Symbol(f"summed {len(sums)}")] = Sum(matrix_of(factor), expression)
        return symbol

    def present(expression: Expr) -> Expr:
        if mixing.commuting is None:
            return expression
        return rates.present(expression, functools.partial(summed, mixing.commuting.T))

    local = list(rates.local)
    if births:
        youngest = births[0].youngest
        into_first = Factor(youngest.T, np.ones(youngest.pairs.size))
        for index in births[1]:
            local[index] = summed(into_first, local[index])
    terms = [Term(index, rate) for index, rate in enumerate(local) if rate != 0]
    for contact in rates.contacts:
        force = present(contact.infectiousness)
        for factor in mixing.groups if contact.mixes else ():
            force = summed(factor, force)
        among = present(contact.susceptibility) if contact.reaches else None
        exposed = contact.susceptibility if among is None else among
        terms.append(Term(contact.flow, exposed * present(contact.exposure) * force, among=among))
    return terms, sums
