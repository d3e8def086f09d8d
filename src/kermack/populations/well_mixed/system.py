"""The model's own equations as a System."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from sympy import Expr

from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.numerics.conservation import conserved_rows
from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.populations.returning import returned
from kermack.populations.well_mixed import chance
from kermack.system.branching import Branching
from kermack.system.events import Events
from kermack.system.system import Finding, Formulas, Found, System


class WellMixedSystem(System):
    immunises_any_rate = True

    def __init__(self, model: Model, values: Values, initial: np.ndarray) -> None:
        super().__init__(model, values)
        self.initial = initial
        self.infected = self.indices(model.roles.infected)
        self.tallies = self.indices(model.roles.tallies)
        self.kinetics = model.kinetics
        self.p = self.kinetics.pack(values)
        self._conserved: dict[float, np.ndarray] = {}
        if model.events:
            self.events = Events(model.events, _assign)

    def varied(self, values: Values) -> System | None:
        if self.events or type(self) is not WellMixedSystem:
            return None
        new = object.__new__(WellMixedSystem)
        new.__dict__.update(self.__dict__, values=values, p=self.kinetics.pack(values))
        new._settled, new._conserved = {}, {}
        return new

    def label(self, index: int) -> str:
        return self.compartments[index]

    def rhs(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.kinetics.stoichiometry @ self.kinetics.rates(t, x, self.p)

    def jacobian(self, t: float, x: np.ndarray) -> Matrix:
        with np.errstate(invalid="ignore"):
            return Matrix(self.kinetics.stoichiometry @ self.kinetics.rate_jacobian(t, x, self.p))

    def totals(self, x: np.ndarray) -> np.ndarray:
        return x

    def conserved(self, t: float) -> np.ndarray:
        if t not in self._conserved:
            acting = np.setdiff1d(np.arange(self.size), self.tallies)
            self._conserved[t] = self.conserved_among(t, acting)
        return self._conserved[t]

    def conserved_among(self, t: float, members: np.ndarray) -> np.ndarray:
        """The totals that are kept while all compartments but `members` are empty."""
        random = np.random.default_rng(0)
        count = 4 * len(members) + 8
        # Fast flows hide slow ones, so some samples are small and some have nobody infected.
        sizes = 10 ** random.uniform(-3, 1, count) * (np.abs(self.initial).max() or 1.0)
        x = np.zeros((self.size, count))
        x[members] = random.uniform(0.05, 1, (len(members), count)) * sizes
        x[self.infected] *= 10.0 ** (-4 * (np.arange(count) % 4))
        rates = self.kinetics.rates(t, x, self.p)
        stoichiometry = self.kinetics.stoichiometry[members]
        with np.errstate(invalid="ignore"):
            found = conserved_rows(stoichiometry @ rates, np.abs(stoichiometry) @ np.abs(rates))
        laws = np.zeros((len(found), self.size))
        laws[:, members] = found
        return laws

    def new_infections(self, t: float, x: np.ndarray) -> Matrix:
        return self.next_generation(t, x).f

    def next_generation(self, t: float, x: np.ndarray) -> NextGeneration:
        slopes = self.slopes_per_case(t, x)
        steps = self.kinetics.stoichiometry[self.infected]
        with np.errstate(invalid="ignore"):
            return NextGeneration(
                Matrix(self.gains @ slopes), Matrix((self.gains - steps) @ slopes)
            )

    def slopes_per_case(self, t: float, x: np.ndarray) -> np.ndarray:
        """Each flow's rate for each infected individual, with the pools held as they are at x.

        Rates are linear in the infected at zero, so there this is the Jacobian. Elsewhere the
        Jacobian would count the infected's share of N, or of 1 - I, as a change in transmission.
        """
        if not x[self.infected].any():
            return self.kinetics.rate_jacobian(t, x, self.p)[:, self.infected]
        per_case = self.model.per_case
        slopes = np.zeros((len(self.model.flows), len(self.infected)))
        values = per_case(t, np.concatenate([np.zeros(len(self.infected)), x]), self.p)
        own = per_case.columns < len(self.infected)
        slopes[per_case.rows[own], per_case.columns[own]] = values[own]
        return slopes

    @cached_property
    def gains(self) -> np.ndarray:
        """What each flow adds to each infected compartment as a new infection."""
        gains = np.zeros((len(self.infected), len(self.model.flows)))
        new = list(self.model.roles.new_infections)
        gains[:, new] = np.maximum(self.kinetics.stoichiometry[self.infected][:, new], 0)
        return gains

    def incidence(self, t: float, x: np.ndarray) -> np.ndarray:
        return np.array([self._counted @ self.kinetics.rates(t, x, self.p)])

    @cached_property
    def _counted(self) -> np.ndarray:
        weights = np.zeros(len(self.model.flows))
        for index, people in self.model.cohort.infections.items():
            weights[index] = people
        return weights

    def without_cases(self) -> np.ndarray:
        return returned(self.model, self.initial, recovered=False)

    def without_history(self) -> np.ndarray:
        return returned(self.model, self.initial, recovered=True)

    def settled(self, t: float, start: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        from kermack.populations.well_mixed.settling import settled

        return settled(self, t, start, guess)

    def observables(self, t: float, x: np.ndarray) -> dict[str, float]:
        if not self.model.outputs:
            return {}
        return dict(zip(self.model.outputs, self.model.output_values(t, x, self.p), strict=True))

    def switch_positions(self, t: float, x: np.ndarray) -> np.ndarray | None:
        return self.model.state_switches(t, x, self.p) if self.model.schedule.state_steps else None

    def equilibria(self, t: float) -> Found:
        from kermack.populations.well_mixed.equilibria import all_equilibria

        return all_equilibria(self, t)

    def formulas(self, t: float) -> Formulas:
        from kermack.populations.well_mixed.formulas import reproduction_formulas

        return reproduction_formulas(self, t)

    def closed_forms(self, t: float, x: np.ndarray) -> Mapping[str, Expr]:
        from kermack.populations.well_mixed.formulas import equilibrium_formulas

        return equilibrium_formulas(self, t, x)

    def herd_immunity(self, t: float, r0: float) -> dict[str, float | None]:
        from kermack.populations.well_mixed.immunity import herd_immunity

        return herd_immunity(self, t, r0)

    def branching(self, t: float) -> Branching:
        return chance.branching(self, t)

    def findings(self, t: float) -> list[Finding]:
        return chance.findings(self, t)


def _assign(system: Any, x: np.ndarray, new: dict[str, float]) -> tuple[System, np.ndarray]:
    x = np.array([new.get(name, value) for name, value in zip(system.compartments, x, strict=True)])
    changed = {name: value for name, value in new.items() if name in system.values}
    if changed:
        given = system.given_disease_free
        system = WellMixedSystem(system.model, Values(system.values | changed), system.initial)
        system.given_disease_free = given
    return system, x
