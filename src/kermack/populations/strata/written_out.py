"""A few places written out as one model, so that the algebra for small models applies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.algebra.field import simplest_fraction
from kermack.errors import SourceLocation
from kermack.model.flows import Flow
from kermack.model.model import Model
from kermack.model.parameters import Parameters, Values, read_value
from kermack.model.roles import Roles
from kermack.model.statements import Statements
from kermack.populations.strata.base import Strata
from kermack.populations.strata.mixing import Factor, product


def fraction(value: float) -> Expr:
    return sympy.Rational(simplest_fraction(float(value)))


def _times(matrix: Any, vector: Sequence[Expr]) -> list[Expr]:
    rows = matrix.tolist()
    return [sympy.Add(*[a * b for a, b in zip(row, vector, strict=True) if a != 0]) for row in rows]


class WrittenOut:
    """`states` and `flows`, in the system's order.

    Values by place, and with `named_couplings` migration rates and contacts, get symbols such as
    beta_1 and m_S_12, which `by_place` and `couplings` explain.
    """

    def __init__(self, system: Strata, *, named_couplings: bool) -> None:
        self.system, self._named_couplings = system, named_couplings
        model, strata = system.model, range(system.count)
        self._taken = {*system.values, *model.compartments, *model.definitions}
        self.by_place: dict[Expr, float] = {}
        self.couplings: dict[Expr, float] = {}
        self._people = [
            [self._new(f"{name}_{j + 1}") for j in strata] for name in model.compartments
        ]
        self.states = [state for row in self._people for state in row]
        self._local = [
            {s: row[j] for s, row in zip(model.states, self._people, strict=True)} for j in strata
        ]
        for name, value in system.values.items():
            for j in strata if np.ndim(value) else ():
                symbol = self._local[j][sympy.Symbol(name)] = self._new(f"{name}_{j + 1}")
                self.by_place[symbol] = float(value[j])
        self.flows = [*self._within(), *self._between()]

    def _new(self, name: str) -> Expr:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return sympy.Symbol(name)

    def _coupling(self, name: str, value: float) -> Expr:
        if not (self._named_couplings and value):
            return fraction(value)
        symbol = self._new(name)
        self.couplings[symbol] = float(value)
        return symbol

    def _matrix(self, letter: str, factors: Sequence[Factor]) -> Any:
        """Their product over the strata."""
        if not factors:
            return sympy.eye(self.system.count)
        numbers = product(factors).toarray()
        return sympy.Matrix(
            *numbers.shape, lambda i, j: self._coupling(f"{letter}_{i + 1}{j + 1}", numbers[i, j])
        )

    def _within(self) -> list[Flow]:
        system, strata = self.system, range(self.system.count)
        model, rates, contacts = system.model, system.rates, system.contacts
        table = [[rate.xreplace(self._local[j]) for j in strata] for rate in rates.local]
        if contacts is not None:
            met = self._matrix("C", contacts.groups)
            stays = self._matrix("p", [contacts.commuting] if contacts.commuting else [])
            present = [
                self._local[j]
                | {
                    model.states[row]: sum(stays[i, j] * self._people[row][i] for i in strata)
                    for row in system.indices(rates.commuters)
                }
                for j in strata
            ]
            for contact in rates.contacts:
                force = [contact.infectiousness.xreplace(present[j]) for j in strata]
                force = _times(met, force) if contact.mixes else force
                force = [contact.exposure.xreplace(present[j]) * force[j] for j in strata]
                force = _times(stays, force) if contact.reaches else force
                for i in strata:
                    pool = contact.susceptibility.xreplace(self._local[i])
                    table[contact.flow][i] += pool * force[i]
        if births := system.migration.births:
            for index in births[1]:
                born = list(zip(table[index], births[0].first, strict=True))
                table[index] = [sympy.Add(*[r for r, first in born if first == j]) for j in strata]
        return [
            replace(
                flow,
                changes=tuple((self._name(name, j), step) for name, step in flow.changes),
                rate=row[j],
            )
            for flow, row in zip(model.flows, table, strict=True)
            for j in strata
        ]

    def _name(self, compartment: str, place: int) -> str:
        return str(self._local[place][sympy.Symbol(compartment)].name)

    def _between(self) -> list[Flow]:
        migration = self.system.migration
        rates = [self._link_rates(key) for key in migration.routes]
        if ageing := migration.ageing:
            rates.append([self._coupling(f"a_{k}", rate) for k, rate in enumerate(ageing.rates, 1)])
        flows = []
        for (routes, rows), each in zip(migration.parts, rates, strict=True):
            for people in [self._people[row] for row in rows]:
                for start, end, rate in zip(routes.sources, routes.targets, each, strict=True):
                    move = (people[start].name, people[end].name, rate * people[start])
                    flows += [Flow.between(*move, SourceLocation())] if rate != 0 else []
        return flows

    def _link_rates(self, key: str) -> list[Expr]:
        """In the parameters where they were given so."""
        routes, values = self.system.migration.routes[key], self.system.values
        coupling = self.system.written.get(key)
        label = "m" if key not in self.system.compartments else f"m_{key}"
        names = [
            f"{label}_{i + 1}{j + 1}" for i, j in zip(routes.sources, routes.targets, strict=True)
        ]
        if coupling is None or coupling.options.get("counts"):
            return [
                self._coupling(name, rate) for name, rate in zip(names, routes.rates, strict=True)
            ]

        def read(given: Any) -> Expr:
            value = read_value(given, values, "", None)
            return value if isinstance(value, Expr) else fraction(value)

        rates = [
            self._coupling(name, rate)
            for name, rate in zip(names, coupling.numbers.fixed, strict=True)
        ]
        for text, positions in coupling.numbers.expressions.items():
            for position in positions:
                rates[position] = read(text)
        return [rate * read(coupling.options.get("scale", 1.0)) for rate in rates]

    def equations(self) -> list[Expr]:
        """In the scenario's own parameters and numbers."""
        numbers = {
            symbol: fraction(value) for symbol, value in (self.by_place | self.couplings).items()
        }
        terms: dict[str, list[Expr]] = {state.name: [] for state in self.states}
        for flow in self.flows:
            for name, step in flow.changes:
                terms[name].append(fraction(step) * flow.rate.xreplace(numbers))
        return [sympy.Add(*parts) for parts in terms.values()]

    def model(self) -> tuple[Model, Values]:
        system, roles, strata = self.system, self.system.model.roles, range(self.system.count)
        values = Values({name: v for name, v in system.values.items() if not np.ndim(v)})
        values.update({symbol.name: v for symbol, v in (self.by_place | self.couplings).items()})
        names = [state.name for state in self.states]
        statements = Statements(names, self.flows, locations=dict.fromkeys(names, SourceLocation()))
        model = Model._from_statements(statements, Parameters(values))

        def everywhere(compartments: Any) -> tuple[str, ...]:
            return tuple(self._name(name, j) for name in compartments for j in strata)

        def copies(flows: Any) -> tuple[int, ...]:
            return tuple(index * len(strata) + j for index in flows for j in strata)

        model.roles = Roles(
            infected=everywhere(roles.infected),
            susceptible=everywhere(roles.susceptible),
            new_infections=copies(roles.new_infections),
            drawing=frozenset(copies(roles.drawing)),
            infections=copies(roles.infections),
            tallies=tuple(names[index] for index in system.tallies),
            populations=tuple(map(everywhere, roles.populations)),
            moves=tuple((flow.source, flow.target) for flow in self.flows),
        )
        return model, values
