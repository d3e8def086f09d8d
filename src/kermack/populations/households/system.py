"""The System of households: their observables, and the routes that replace the general ones."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from kermack.populations.households import final_size, interventions, surveys
from kermack.populations.households.equilibria import all_equilibria
from kermack.populations.households.findings import findings
from kermack.populations.households.master_equation import MasterEquation
from kermack.populations.households.settling import settling
from kermack.populations.households.start import shares_within
from kermack.populations.quotas import Quota
from kermack.system.early_spread import EarlySpread, any_survives, require_counted_cases
from kermack.system.search import EquilibriumStates
from kermack.system.system import Finding, Formulas


class HouseholdSystem(MasterEquation):
    def describe(self, x: np.ndarray) -> dict[str, Any]:
        rows = zip(self.sizes.tolist(), self.distributions(x), strict=True)
        return {
            "households": {str(n): row[: n + 1].tolist() for n, row in rows},
            "mean_infected": float(x @ self.states.cases / self.households.sum()),
        }

    def observables(self, times: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        table = np.maximum([self.distributions(x) for x in states], 0.0).transpose(1, 2, 0)
        overall = np.tensordot(self.by_size(self.shares), table, 1)
        found = {f"P_{k}": row for k, row in enumerate(overall)}
        if len(table) > 1:
            for n, rows in zip(self.sizes.tolist(), table, strict=True):
                found |= {f"P_{k}(n={n})": rows[k] for k in range(n + 1)}
        infected, households = self.moves.infected, self.households.sum()
        ending = (infected[self.moves.source] & ~infected[self.moves.target])[self.states.move]
        now = self.program.rows("cases and recoveries", lambda: self._with_cases(ending))
        cases, recoveries = np.maximum(self.program.at(self.p).many(now, times, states).T, 0.0)
        if self.timeline:  # the others would need its rates; outputs count any move
            return found | {"mean_infected": cases / households}
        solver = self.solver(counts=("integrals", lambda: self._with_cases(self.infecting)))
        so_far = solver.advance(self.initial, 0.0, float(times[-1]), self.p, times)[:, self.size :]
        return found | {
            "mean_infected": cases / households,
            "recovery_flow": recoveries / households,
            "mean_infected_integral": so_far[:, 0] / households,
            "cumulative_infections": so_far[:, 1].copy(),
        }

    def _with_cases(self, edges: np.ndarray) -> Any:
        """Two rows over the channels: the number of cases, and the flux along these edges."""
        rows = np.zeros((2, self.channels.count))
        rows[0, len(edges)], rows[1, : len(edges)] = 1.0, edges
        return sparse.csr_array(rows)

    def outbreak_probability(self, t: float) -> float:
        """Each infected state of a household is a type of the branching process."""
        start, free = self.start, self.without_cases()
        cases = self.totals(self.initial)[self.infected_compartments]
        if start.placed is None:  # each case is a random person, in a household of their own
            draws, first = self._first_cases(free)
        else:
            draws, first = sparse.eye_array(len(self.infected)), self.initial[self.infected]
        early = EarlySpread(self, t, free, first @ draws, self.settled)
        return any_survives(np.minimum(draws @ early.survival, 1.0), first, float(cases.sum()))

    def _first_cases(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each quota of cases, the infected states that one of them makes; and their counts."""
        states, people = self.states, self.transmission.between.people
        shares, every = shares_within(self.members(free), states), np.arange(len(people))
        quotas = self.start.quotas or [Quota(c, n, every) for c, n in enumerate(self.start.totals)]
        quotas = [q for q in quotas if q.count and self.rules.infected[q.compartment]]
        draws = np.zeros((len(quotas), self.size))
        for draw, quota in zip(draws, quotas, strict=True):
            if self.start.quotas:
                require_counted_cases(quota.count)
            for kind, strata in enumerate(states.strata.T):
                given = np.zeros(shares.shape)
                given[quota.compartment, self.rules.strata.kind_of == kind] = 1.0
                seats = self.households * states.members[:, kind] * np.isin(strata, quota.strata)
                draw += seats[states.block] * states.at_random(shares, given)
            draw /= people[quota.strata].sum()
        return draws[:, self.infected], np.array([quota.count for quota in quotas])

    def equilibria(self, t: float, starts: Iterable[np.ndarray] = ()) -> EquilibriumStates:
        if ("equilibria", t) not in self._kept:
            self._kept["equilibria", t] = all_equilibria(self, t)
        return self._kept["equilibria", t]

    def formulas(self, t: float) -> Formulas:
        from kermack.populations.households.formulas import reproduction_formula

        return Formulas() if self.strata else reproduction_formula(self, t)

    def herd_immunity(self, t: float, r0: float) -> dict[str, float | None]:
        if ("coverage", t) not in self._kept:
            self._kept["coverage", t] = interventions.random_coverage(self, t) if r0 > 1 else 0.0
        return {} if (coverage := self._kept["coverage", t]) is None else {"all": coverage}

    def attack_rate_limit(self) -> np.ndarray | None:
        return final_size.attack_rate_limit(self)

    def household_final_sizes(self, t: float, sizes: Sequence[int], escape: Any) -> surveys.Survey:
        return surveys.survey(self, t, sizes, escape)

    def findings(self, t: float) -> list[Finding]:
        return findings(self, t)

    def trajectory_findings(self, tolerance: float) -> list[Finding]:
        return [settling(self, tolerance)]
