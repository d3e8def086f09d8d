"""Patches or groups with their numbers. The state lists each compartment's strata in turn."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from kermack.engine.program import Evaluator
from kermack.model.parameters import Values
from kermack.populations.strata.channels import StrataChannels, strata_channels
from kermack.populations.strata.contacts import Rates
from kermack.populations.strata.coupling import Coupling
from kermack.populations.strata.migration import Migration
from kermack.populations.strata.mixing import Mixing
from kermack.populations.strata.names import Names
from kermack.populations.strata.start import Start
from kermack.system.links import Linked


class Strata(Linked):
    """What the routes of this package work on. `StrataSystem` plugs them in."""

    channels: StrataChannels
    written: Mapping[str, Coupling] = {}  # migration as it was given, for formulas

    def __init__(
        self,
        rates: Rates,
        values: Values,
        names: Names,
        start: Start,
        contacts: Mixing | None,
        migration: Migration,
    ) -> None:
        self.rates, self.names, self.start, self.migration = rates, names, start, migration
        self.contacts, self.count = contacts if rates.contacts else None, len(names)
        numbers = [factor.weights for factor in self.contacts.factors] if self.contacts else []
        numbers += [routes.rates for routes, _ in migration.parts]
        shapes = tuple(getattr(values[name], "size", 1) for name in rates.model.parameters)
        pattern = self.contacts.pattern if self.contacts else None
        channels = strata_channels(rates, names, shapes, pattern, migration.moves, migration.births)
        super().__init__(channels, values, start.people.flatten(), numbers)

    @cached_property
    def owners(self) -> np.ndarray:  # type: ignore[override]
        return np.arange(self.size) % self.count

    @cached_property
    def infected_rows(self) -> np.ndarray:
        return self.infected[:: self.count] // self.count

    @cached_property
    def acting_rows(self) -> np.ndarray:
        """Of the compartments that are no tallies."""
        tallies = self.tallies[:: self.count] // self.count
        return np.setdiff1d(np.arange(len(self.compartments)), tallies)

    def in_rows(self, vector: np.ndarray) -> np.ndarray:
        """With a column for each stratum, from a vector over some compartments or flows."""
        return vector.reshape(-1, self.count)

    def flows(self, t: float, x: np.ndarray) -> np.ndarray:
        """The model's flows, by strata."""
        return self.in_rows(self.fluxes(t, x)[: len(self.model.flows) * self.count])

    def entered(self, by_flow: np.ndarray) -> np.ndarray:
        """From flows by the strata that they change, flows by the strata whose rates they have."""
        if births := self.migration.births:
            by_flow[list(births[1])] = by_flow[list(births[1])][:, births[0].first]
        return by_flow

    def sides(self, t: float, x: np.ndarray) -> np.ndarray:
        """The susceptibility, the exposure and the infectiousness, each as contacts by strata."""
        program, channels = self.program, self.channels
        fields = [*channels.susceptibility, *channels.infectiousness, *channels.exposure.values()]
        evaluator = Evaluator(program)  # of its own, since it keeps the rows that it is asked for
        evaluator.load(self.p)
        rows = program.picks(np.concatenate([field.positions for field in fields]))
        found, count = self.in_rows(evaluator.values(rows, t, x)), len(self.rates.contacts)
        exposure = np.ones((count, self.count))
        exposure[list(channels.exposure)] = found[2 * count :]
        return np.array([found[:count], exposure, found[count : 2 * count]])

    @property
    def coupled_entries(self) -> int:
        """About those of the Jacobian's larger factor, where groups commute."""
        if not (self.contacts and self.contacts.commuting and self.contacts.groups):
            return 0
        met = [len(each.weights) / each.links.pairs.size for each in self.contacts.groups]
        return math.ceil(self.contacts.commuting.links.count * max(met))
