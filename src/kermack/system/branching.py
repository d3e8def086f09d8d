"""The branching process that an outbreak follows while cases are few."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kermack.errors import ComputationError, NotApplicable
from kermack.numerics.matrix import Matrix


@dataclass(frozen=True, eq=False)
class Branching:
    """At `rates[k]`, an individual of type `parents[k]` is replaced by row k of `offspring`.

    So one who infects and carries on is among its own offspring. `cases` counts the first cases.
    """

    parents: np.ndarray
    rates: np.ndarray
    offspring: Any  # sparse, events by types
    cases: np.ndarray

    def survival(self) -> np.ndarray:
        """For each type, the chance that the line of one individual grows without end.

        One who stays infected for ever and infects nobody is no outbreak.
        """
        types, events = len(self.cases), len(self.rates)
        total = np.bincount(self.parents, self.rates, types)
        chance = self.rates / np.where(total > 0, total, 1.0)[self.parents]
        choose = sparse.csr_array((chance, (self.parents, np.arange(events))), (types, events))
        offspring = sparse.csr_array(self.offspring)
        # Newton's method falls monotonically to the largest root. Working with survival, not
        # extinction, keeps the digits next to the threshold.
        is_fertile = self._fertile(offspring)
        choose = sparse.diags_array(1.0 * is_fertile) @ choose
        alive = 1.0 * is_fertile
        for count in range(300):
            capped = np.minimum(alive, 1 - 1e-15)
            log_lost = offspring @ np.log1p(-capped)
            excess = choose @ -np.expm1(log_lost) - alive
            slopes = choose @ offspring.multiply(np.exp(log_lost)[:, None]).multiply(
                1 / (1 - capped)
            )
            try:
                step = Matrix(-sparse.csr_array(slopes)).plus_identity(1 + 1e-15).solver()(excess)
            except np.linalg.LinAlgError:
                step = excess
            alive = np.clip(alive + step, 0.0, 1.0) * is_fertile
            # Rates of very different sizes leave more rounding than the strict test allows.
            if np.all(np.abs(step) <= (1e-10 if count < 100 else 1e-6) * alive + 1e-15):
                return np.where(alive > 1e-13, alive, 0.0)
        raise ComputationError("the outbreak probability did not converge", "Use simulate.")

    def _fertile(self, offspring: Any) -> np.ndarray:
        """The types from which a line can come to an event that multiplies it."""
        types, happens = len(self.cases), self.rates > 0
        links = sparse.coo_array(offspring)
        kept = happens[links.row] & (links.data > 0)
        multiply = self.parents[happens & (offspring.sum(axis=1) > 1 + 1e-12)]
        children = np.r_[links.col[kept], np.full(len(multiply), types)]
        parents = np.r_[self.parents[links.row[kept]], multiply]
        backward = sparse.csr_array((np.ones(len(parents)), (children, parents)), (types + 1,) * 2)
        is_fertile = np.zeros(types + 1, dtype=bool)
        is_fertile[csgraph.breadth_first_order(backward, types, return_predecessors=False)] = True
        return is_fertile[:types]

    def outbreak_probability(self) -> float:
        require_counted_cases(float(self.cases.sum()))
        return outbreak_probability(self.survival(), self.cases)


def outbreak_probability(survival: np.ndarray, cases: np.ndarray) -> float:
    """The chance that at least one of the first cases' lines survives."""
    require_counted_cases(float(cases.sum()))
    with np.errstate(divide="ignore"):
        return float(-np.expm1(cases[cases > 0] @ np.log1p(-survival[cases > 0]))) + 0.0


def require_counted_cases(cases: float) -> None:
    if cases < 1 - 1e-9 or abs(cases - round(cases)) > 1e-6:
        raise NotApplicable(
            f"the outbreak probability needs a whole number of first cases, not {cases:g}",
            "Give [initial] as counts of people.",
        )
