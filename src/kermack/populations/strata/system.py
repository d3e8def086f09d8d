"""The System of patches and groups, with the routes that are better than the general ones."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from kermack.errors import ComputationError, InputError, listing
from kermack.model.flows import owner
from kermack.model.parameters import Values
from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.populations.strata import factored, settling
from kermack.populations.strata.base import Strata
from kermack.populations.strata.conservation import conserved_totals
from kermack.populations.strata.migration import Migration, Routes
from kermack.populations.strata.sensitivity import Sensitivity
from kermack.system.early_spread import EarlySpread, require_counted_cases
from kermack.system.links import Linked, Links
from kermack.system.search import EquilibriumStates
from kermack.system.system import Finding, Formulas, System

_MOST_COUPLED = 100_000_000  # entries of a Jacobian, which take about 10 GB to work with


class StrataSystem(Strata):
    def conserved(self, t: float) -> Any:
        if ("conserved", t) not in self._kept:
            self._kept["conserved", t] = conserved_totals(self, t, self.acting_rows)
        return self._kept["conserved", t]

    def next_generation(self, t: float, x: np.ndarray) -> NextGeneration:
        """That of the disease-free state is kept, since many questions need its eigenvectors."""
        if x is not self._kept.get(("disease-free", t)) and x is not self.given_disease_free:
            return self._next_generation(t, x)
        if ("invasion", t) not in self._kept:
            self._kept["invasion", t] = self._next_generation(t, x)
        return self._kept["invasion", t]

    def _next_generation(self, t: float, x: np.ndarray) -> NextGeneration:
        found = super().next_generation(t, x)
        is_chained = isinstance(found.f, factored.Chained)
        return factored.ChainedGeneration(found.f, found.v) if is_chained else found

    def new_infections(self, t: float, x: np.ndarray, flows: Collection[int]) -> Matrix:
        if (chained := factored.new_infections(self, t, x, flows)) is not None:
            return chained
        self._require_room()
        return super().new_infections(t, x, flows)

    def jacobian(self, t: float, x: np.ndarray) -> Matrix:
        self._require_room()
        return super().jacobian(t, x)

    def early_spread(self, t: float) -> EarlySpread:
        self._require_room()
        return super().early_spread(t)

    def _require_room(self) -> None:
        if self.coupled_entries > _MOST_COUPLED:
            raise ComputationError(
                f"the Jacobian would have {self.coupled_entries:,} entries, one for each link of "
                f"commuting and each two groups, above the limit of {_MOST_COUPLED:,}",
                "Merge groups into wider bands, or leave out the smallest links.",
            )

    def disease_free(self, t: float, like: System | None = None) -> np.ndarray:
        if ("disease-free", t) not in self._kept and like is None:
            settling.require_no_drained_group(self, t)
        return super().disease_free(t, like)

    def settled(self, t: float, start: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        return settling.settled(self, t, start, guess)

    def equilibria(self, t: float, starts: Iterable[np.ndarray] = ()) -> EquilibriumStates:
        from kermack.populations.strata.equilibria import all_equilibria

        settling.require_no_drained_group(self, t)
        if ("equilibria", t) not in self._kept:
            self._kept["equilibria", t] = all_equilibria(self, t)
        return self._kept["equilibria", t]

    def formulas(self, t: float) -> Formulas:
        from kermack.populations.strata.formulas import reproduction_formulas

        return reproduction_formulas(self, t)

    def attack_rate_limit(self) -> np.ndarray | None:
        from kermack.populations.strata.final_size import limit_by_fixed_point

        return limit_by_fixed_point(self)

    def outbreak_probability(self, t: float) -> float:
        """Cases that were given as a total, and do not divide evenly, fall at random."""
        early, log_lost = self.early_spread(t), 0.0
        require_counted_cases(float(early.cases.sum()))
        for row, alive in zip(self.infected_rows, self.in_rows(early.survival), strict=True):
            whole, left = self.start.shared_out(row)
            with np.errstate(divide="ignore"):
                log_lost += whole[whole > 0] @ np.log1p(-alive[whole > 0])
                for strata, count, weights in left:
                    if count < 0:
                        require_counted_cases(float(self.start.people[row, strata[0]]))
                    elif count:
                        log_lost += count * np.log1p(-min(weights @ alive[strata], 1.0))
        return float(-np.expm1(log_lost)) + 0.0

    def findings(self, t: float) -> list[Finding]:
        from kermack.populations.strata.findings import findings

        return findings(self, t)

    @property
    def ordered_axes(self) -> tuple[str, ...]:
        """Those of groups, such as ages, which figures show in their own order."""
        return tuple(axis for axis, names in self.names.axes.items() if names.kind == "group")

    @property
    def link_keys(self) -> tuple[str, ...]:
        return tuple(self.migration.routes)

    def _moving_by(self, key: str) -> list[int]:
        """The compartments that the links of `key` would move."""
        keys = self.migration.keys
        rows = [row for row in keys if keys[row] == key]
        rows = rows or [row for row in keys if owner(self.compartments[row]) == key]
        if not rows:
            raise InputError(
                f"there is no migration.{key}",
                f"Migration is given for: {listing(self.link_keys) or 'no compartment'}.",
            )
        return rows

    def links(self, key: str) -> Links:
        routes = self.migration.routes[self.migration.keys[self._moving_by(key)[0]]]
        return Links(routes.sources, routes.targets, routes.rates)

    def _with(self, values: Values, migration: Migration) -> StrataSystem:
        new = StrataSystem(self.rates, values, self.names, self.start, self.contacts, migration)
        new.given_disease_free, new.notes = self.given_disease_free, self.notes
        return new

    def with_links(self, rates: Mapping[str, np.ndarray]) -> StrataSystem:
        old = self.migration
        routes, keys = dict(old.routes), dict(old.keys)
        for key in sorted(rates, key=lambda key: key not in old.routes):
            rows = self._moving_by(key)
            routes[key] = Routes(old.routes[old.keys[rows[0]]].links, rates[key])
            keys |= dict.fromkeys(rows, key)
        return self._with(self.values, Migration(self.count, routes, keys, old.ageing))

    def _sensitivity(self, t: float) -> Sensitivity:
        if ("sensitivity", t) not in self._kept:
            self._kept["sensitivity", t] = Sensitivity(self, t)
        return self._kept["sensitivity", t]

    def link_slopes(self, t: float, key: str) -> np.ndarray:
        if key in self.migration.routes and key not in self.migration.keys.values():
            return np.zeros(len(self.migration.routes[key].rates))  # all have links of their own
        links = self.links(key)
        return np.sum(
            [self._sensitivity(t).by_links(row, links) for row in self._moving_by(key)], axis=0
        )

    def effects_by_stratum(self, t: float, changed: Linked) -> np.ndarray:
        return self._sensitivity(t).by_stratum(self._with(changed.values, self.migration))
