"""The periodic R0 and growth rate, with the orbit on which they are taken."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from kermack.analysis.outbreak import _require_independent_cases
from kermack.analysis.periodic.floquet import Floquet
from kermack.analysis.periodic.linearisation import Linearisation
from kermack.analysis.periodic.orbit import Orbit
from kermack.analysis.periodic.outbreak import by_time
from kermack.errors import ComputationError, NotApplicable
from kermack.result import Result, plain
from kermack.scenario import Scenario
from kermack.system.forcing import forcing
from kermack.system.integrate import system_at

_TIMES = 48  # in a period


@dataclass(frozen=True, repr=False, eq=False)
class Periodic(Result):
    """Curves have an entry for each of the `times`, and are computed on first use."""

    topic: ClassVar[str] = "periodic"

    period: float
    r0: float | None  # None if some infection never ends
    kind: str | None
    averaged_r0: float | None  # from the means of F and V over a period, which is no threshold
    _floquet: Floquet
    _scenario: Scenario = field(compare=False)

    @property
    def growth_rate(self) -> float:
        """That of cases from one period to the next, for each unit of time."""
        return self._floquet.growth_rate

    @property
    def _orbit(self) -> Orbit:
        return self._floquet.rates.orbit

    @property
    def times(self) -> np.ndarray:
        """From the start of a period. At a pulse, curves show its outcome."""
        return self.period * np.arange(_TIMES) / _TIMES

    @property
    def _phases(self) -> np.ndarray:
        return self._orbit.phase(self.times + 1e-11 * self.period)

    @cached_property
    def disease_free(self) -> Mapping[str, np.ndarray]:
        """The orbit by compartment, summed over strata. One that only accumulates is NaN."""
        orbit, system = self._orbit, self._orbit.system
        totals = np.array([system.totals(orbit.at(t)) for t in self._phases]) / system.volumes
        if len(system.tallies):
            tallies = system.indices(system.model.roles.tallies)
            ends = system.totals(orbit.at(orbit.end) - orbit.at(orbit.start))
            totals[:, tallies[ends[tallies] != 0]] = np.nan
        return system.named(totals.T)

    @cached_property
    def _outbreaks(self) -> tuple[np.ndarray | None, int | None, str]:
        if self.r0 is None:
            return None, None, ""
        orbit = self._orbit
        try:
            _require_independent_cases(system_at(orbit.system, orbit.start), orbit.start)
            return *by_time(orbit, self._phases, self.r0 > 1), ""
        except (NotApplicable, ComputationError) as error:
            return None, None, error.reason[0].upper() + error.reason[1:]

    @property
    def outbreak_probability(self) -> np.ndarray | None:
        """That the line of the `first_cases` never dies out, by the time at which they arrive."""
        return self._outbreaks[0]

    @property
    def first_cases(self) -> int | None:
        return self._outbreaks[1]

    @property
    def notes(self) -> tuple[str, ...]:
        endless = "There is no periodic R0: some infection never ends, or multiplies by itself."
        return tuple(filter(None, [endless * (self.r0 is None), self._outbreaks[2]]))

    def to_dict(self) -> dict[str, Any]:
        names = "period r0 growth_rate kind averaged_r0 times disease_free outbreak_probability"
        return plain({name: getattr(self, name) for name in [*names.split(), "first_cases"]})


def floquet_of(scenario: Scenario) -> Floquet | None:
    """None if the rates are constant, or become so."""
    system = scenario._system
    if not scenario.model.depends_on_time and not system.timeline:
        return None
    if scenario.model.events:
        raise NotApplicable(
            "no periodic R0 is computed in a model with SBML events",
            "Write what the events do as conditions in the rates.",
        )
    if (rates := forcing(system, scenario._period)).period is None:
        return None
    if system.r0_kind is None:
        raise NotApplicable(
            "there is no periodic R0: this population has no reproduction number",
            "On a network, use the annealed closure; or use solve.",
        )
    return Floquet(Linearisation(Orbit(system, rates)))


def periodic(scenario: Scenario) -> Periodic | None:
    """None if the rates are constant, or become so."""
    if (floquet := floquet_of(scenario)) is None:
        return None
    rates, value = floquet.rates, floquet.r0
    averaged = None if value is None else rates.averaged.radius
    return Periodic(rates.period, value, scenario._system.r0_kind, averaged, floquet, scenario)
