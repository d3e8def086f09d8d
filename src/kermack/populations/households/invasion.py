"""The early spread from household to household: R* and the growth rate.

R* is that of Ball, Mollison and Scalia-Tomba (1997). A new infection is the first case in a
household. All that then happens inside belongs to V, so F has a column for each exposure only, and
FV⁻¹ has the eigenvalues of a matrix over the exposures.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.numerics.spectrum import leading_pair
from kermack.numerics.tolerances import ROUNDING
from kermack.populations.households.classes import closed_classes
from kermack.populations.households.passage import Sojourns, passage
from kermack.populations.households.rates import Rates, Transmission
from kermack.populations.households.states import States

PLAIN_UP_TO = 1e4  # elasticities divide the rounding error by their step


class Invasion(NextGeneration):
    """Over the infected states: F = seeds @ exposure, and V from the edges' `rates`."""

    def __init__(
        self, states: States, rates: np.ndarray, seeds: np.ndarray, exposure: np.ndarray
    ) -> None:
        self.states, self.rates, self.seeds, self.exposure = states, rates, seeds, exposure
        self.size = len(states.infected)

    @cached_property
    def f(self) -> Matrix:  # type: ignore[override]
        return Matrix(sparse.csr_array((self.size, self.size)), self.seeds, self.exposure)

    @cached_property
    def v(self) -> Matrix:  # type: ignore[override]
        infected = self.states.infected
        return Matrix(-self.states.generator(self.rates)).block(infected, infected)

    def _times(self, discount: float) -> Sojourns:
        outbreak = passage(self.states, self.states.infected, self.rates > 0)
        return outbreak.factorised(self.rates, discount, plain_up_to=PLAIN_UP_TO)

    @cached_property
    def times(self) -> Sojourns:
        return self._times(0.0)

    @cached_property
    def sojourn(self) -> Any:
        return self.times.spent

    @cached_property
    def worth(self) -> np.ndarray:
        """States by exposures: the exposure that a household causes until it is free again."""
        return self.times.gathered(self.exposure.T)

    @cached_property
    def between(self) -> np.ndarray:
        """The next-generation matrix over the exposures."""
        return self.worth.T @ self.seeds

    @cached_property
    def radius(self) -> float:
        return spectral_radius(self.between)

    @cached_property
    def right(self) -> np.ndarray:
        return _as_shares(self.seeds @ leading_pair(self.between)[1])

    @cached_property
    def left(self) -> np.ndarray:
        return _as_shares(self.worth @ leading_pair(self.between.T)[1])

    def first_order(self, changed: NextGeneration) -> float:
        return changed.radius if self.times.delicate else super().first_order(changed)

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.rates, self.seeds, self.exposure))

    @property
    def f_is_nonnegative(self) -> bool:
        return bool(self.seeds.min(initial=0.0) >= -ROUNDING * self.seeds.max(initial=0.0))

    @cached_property
    def v_is_m_matrix(self) -> bool:
        """Whether every outbreak in a household ends."""
        from_infected = self.rates * (self.states.cases[self.states.origin] > 0)
        if closed_classes(self.states, from_infected).holds_infection:
            return False
        try:
            return bool(np.isfinite(self.between).all())
        except np.linalg.LinAlgError:
            return False

    @cached_property
    def growth_rate(self) -> float:
        """The discount on later infections that brings R* to 1 (the Euler-Lotka equation)."""
        from scipy.optimize import brentq

        usable = self.v_is_m_matrix and self.radius > 0
        if not (usable and (self.times.delicate or (self.radius > 1 and not self.f.is_small))):
            return NextGeneration(self.f, self.v).growth_rate

        def shortfall(rate: float) -> float:
            try:
                worth = self._times(rate).gathered(np.c_[self.exposure.T, np.ones(self.size)])
            except np.linalg.LinAlgError:
                return -1.0
            if not worth[:, -1].min() > 0:  # outbreaks fade more slowly than this
                return -1.0
            return 1 / spectral_radius(worth[:, :-1].T @ self.seeds) - 1

        if self.radius > 1:
            bound = 1.01 * float((self.seeds.sum(axis=0) @ self.exposure).max())
        else:
            bound = -1.01 / float(self.times.gathered(np.ones(self.size)).max())
            while shortfall(bound) > 0:
                bound *= 2
        return float(brentq(shortfall, 0.0, bound, xtol=1e-300, rtol=1e-13, maxiter=500))


def spectral_radius(matrix: np.ndarray) -> float:
    return float(matrix[0, 0] if len(matrix) == 1 else np.abs(np.linalg.eigvals(matrix)).max())


def _as_shares(vector: np.ndarray) -> np.ndarray:
    return vector / vector.sum() if vector.any() else np.full(len(vector), 1 / len(vector))


def invasion(
    transmission: Transmission,
    rates: Rates,
    states: States,
    x: np.ndarray,
    local: np.ndarray,
    totals: np.ndarray | None = None,
) -> Invasion:
    """Into the households `x`, whose edges have the rates `local` without the outside.

    Where there are cases already, a new one meets the household as it will be after theirs.
    """
    moves, outside = states.moves, rates.outside
    totals = x @ states.counts if totals is None else totals
    catching = moves.infected[moves.partner]
    others = outside @ (transmission.exposure(totals) * ~catching)
    seeds = np.zeros((states.size, int(catching.sum())))
    entering = moves.infected[moves.target] & ~moves.infected[moves.source]
    for move in np.flatnonzero(entering).tolist():
        edges = states.edges_of(move)
        at_risk = np.bincount(states.cleared, x * states.counts[:, moves.source[move]], states.size)
        seeds[states.destination[edges]] += np.outer(
            at_risk[states.origin[edges]], outside[move, catching]
        )
    partners = states.counts[states.infected] @ transmission.partners[catching].T
    exposure = (partners * transmission.per_partner(totals)[catching]).T
    return Invasion(
        states, local + states.movers * others[states.move], seeds[states.infected], exposure
    )
