"""The derivatives of R0 by every link and every place at once, by the adjoint method.

With w and r the leading eigenvectors of K, w·r = 1 and u = V⁻¹r, a change in F and V changes R0 by
w·(dF - R0 dV)u. A change that moves the disease-free state adds a term, for which one linear
solve serves all links.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from kermack.errors import ComputationError
from kermack.numerics.linear_solve import linear_solver
from kermack.populations.strata.base import Strata
from kermack.populations.strata.conservation import conserved_totals
from kermack.populations.strata.mixing import Mixing
from kermack.system.links import Links
from kermack.system.reduced import Reduced, is_at_rest


class Sensitivity:
    def __init__(self, system: Strata, t: float) -> None:
        self.system, self.t = system, t
        self.x = system.disease_free(t)
        matrices = system.next_generation(t, self.x)
        overlap = float(matrices.left @ matrices.right)
        if not overlap > 1e-14:
            raise ComputationError("R0 has no slope here, as separate cycles tie for it")
        self.r0 = matrices.radius
        self.worth = system.in_rows(matrices.left / overlap)
        self.sojourn = system.in_rows(matrices.occupancy)
        # What each flow in each place adds to w·(F - R0 V)u.
        self.steps, model = system.model.kinetics.stoichiometry, system.model
        steps = self.steps[system.infected_rows]
        gains = np.maximum(steps, 0) * np.isin(range(len(model.flows)), model.roles.new_infections)
        self.flow_worth = system.entered((gains + self.r0 * (steps - gains)).T @ self.worth)
        # Rates are linear in so few cases, and vanish without them, so no digits cancel.
        people = system.by_stratum(self.x).sum(axis=0)
        self.few = 1e-12 * people[people > 0].min(initial=people.max() or 1.0) / self.sojourn.max()
        self.seeded = self.x.copy()
        self.seeded[system.infected] = self.few * matrices.occupancy

    @cached_property
    def _prices(self) -> np.ndarray:
        """What a steady inflow of one uninfected person to each state would add to R0."""
        system, t, x = self.system, self.t, self.x
        prices = np.zeros(system.size)
        if system.given_disease_free is not None:
            return system.by_stratum(prices)
        shape = (self.flow_worth.size, system.channels.count)
        flows = system.program.rows("flows", lambda: sparse.eye_array(*shape))
        direct = system.derivatives(flows, t, self.seeded).T @ self.flow_worth.ravel() / self.few
        healthy = np.setdiff1d(system.acting_rows, system.infected_rows)
        if not is_at_rest(system, t, x):
            raise ComputationError("the population grows or shrinks, so no adjoint applies")
        laws = conserved_totals(system, t, healthy)
        reduced = Reduced(system, t, x, laws=laws, fixed=system.infected)
        if len(reduced.free):
            try:
                solve = linear_solver(reduced.jacobian(x).T, tolerance=1e-10)
                prices[reduced.free] = -solve(reduced.gradient(direct))
            except np.linalg.LinAlgError:
                raise ComputationError("the disease-free state is not isolated") from None
        return system.by_stratum(prices)

    def by_links(self, row: int, links: Links) -> np.ndarray:
        system = self.system
        if row in system.infected_rows:
            position = system.infected_rows.tolist().index(row)
            people, worth = self.r0 * self.sojourn[position], self.worth[position]
        elif (people := system.by_stratum(self.x)[row]).any():
            worth = self._prices[row]
        else:
            return np.zeros(len(links.rates))
        return people[links.sources] * (worth[links.targets] - worth[links.sources])

    def by_stratum(self, changed: Strata) -> np.ndarray:
        """`changed` differs in the parameters of its rates alone."""
        effects = self._attributed(changed, self.seeded, self.flow_worth) / self.few
        if np.any(changed.flows(self.t, self.x) != self.system.flows(self.t, self.x)):
            prices = self.system.entered(self.steps.T @ self._prices)
            effects += self._attributed(changed, self.x, prices)
        return effects

    def _attributed(self, changed: Strata, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The change in the weighted sum of flows, by the place whose parameters bring it."""
        system, t = self.system, self.t
        effects = (weights * (changed.flows(t, x) - system.flows(t, x))).sum(axis=0)
        if (mixing := system.contacts) is None:
            return effects
        # A change counts where people meet or, in infectiousness, in the stratum of the cases.
        before, after = system.sides(t, x), changed.sides(t, x)
        for k, contact in enumerate(system.rates.contacts):
            (pool, exposure, cases), (_, more_exposure, more_cases) = (
                before[:, k],
                after[:, k] - before[:, k],
            )
            among = mixing if contact.mixes else Mixing()
            exposed = present = weights[contact.flow] * pool
            by_exposure = more_exposure * among.met(cases)
            force = by_exposure + exposure * among.met(more_cases)
            if contact.reaches and mixing.commuting:
                present, force = mixing.commuting.T @ exposed, mixing.commuting @ force
            effects += present * by_exposure - exposed * force
            effects += among.met(present * exposure, backwards=True) * more_cases
        return effects
