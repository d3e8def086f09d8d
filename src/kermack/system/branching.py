"""The branching process that an outbreak follows while cases are few."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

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
        """For each type, the chance that the line of one individual never dies out."""
        types, events = len(self.cases), len(self.rates)
        total = np.bincount(self.parents, self.rates, types)
        chance = self.rates / np.where(total > 0, total, 1.0)[self.parents]
        choose = sparse.csr_array((chance, (self.parents, np.arange(events))), (types, events))
        offspring = sparse.csr_array(self.offspring)
        # Newton's method falls monotonically to the largest root. Working with survival, not
        # extinction, keeps the digits next to the threshold.
        alive = np.ones(types)
        for _ in range(300):
            capped = np.minimum(alive, 1 - 1e-15)
            log_lost = offspring @ np.log1p(-capped)
            excess = choose @ -np.expm1(log_lost) + (total == 0) - alive
            slopes = choose @ offspring.multiply(np.exp(log_lost)[:, None]).multiply(
                1 / (1 - capped)
            )
            try:
                step = Matrix(-sparse.csr_array(slopes)).plus_identity(1 + 1e-15).solver()(excess)
            except np.linalg.LinAlgError:
                step = excess
            alive = np.clip(alive + step, 0.0, 1.0)
            if np.all(np.abs(step) <= 1e-10 * alive + 1e-15):
                return np.where(alive > 1e-13, alive, 0.0)
        raise ComputationError("the outbreak probability did not converge", "Use simulate.")

    def outbreak_probability(self) -> float:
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
