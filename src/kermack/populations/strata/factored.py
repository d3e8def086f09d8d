"""F for groups who commute, as the chain of its factors.

Two factors, which a `Matrix` has, leave one with an entry for each link and each two groups.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from kermack.numerics.linear_solve import linear_solver
from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.numerics.spectrum import leading_pair
from kermack.populations.strata.base import Strata
from kermack.populations.strata.mixing import Factor, product

WORTH_FACTORING = 200_000  # entries


class Chained(Matrix):
    """`direct` plus the product of `factors`. They are multiplied out only if `left` is read."""

    factors: Sequence[Any]

    def __init__(self, direct: Any, factors: Sequence[Any], owners: np.ndarray | None) -> None:
        self.__dict__.update(direct=direct, factors=factors, right=factors[-1], owners=owners)

    @cached_property
    def left(self) -> Any:
        return product(self.factors[:-1])

    @property
    def T(self) -> Chained:
        return Chained(self.direct.T, [factor.T for factor in self.factors[::-1]], self.owners)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        through = x
        for factor in self.factors[::-1]:
            through = factor @ through
        return self.direct @ x + through

    def __abs__(self) -> Chained:
        return Chained(abs(self.direct), [*map(abs, self.factors)], None)

    def __mul__(self, factor: float) -> Chained:
        first, *rest = self.factors
        return Chained(self.direct * factor, [first * factor, *rest], self.owners)

    def __add__(self, other: Matrix) -> Matrix:
        if other.left is not None:
            return super().__add__(other)
        return Chained(self.direct + sparse.csr_array(other.direct), self.factors, self.owners)


class ChainedGeneration(NextGeneration):
    @cached_property
    def growth_rate(self) -> float:
        """F - V has no negative entry off its diagonal, so products with it are enough."""
        if not (self.f_is_nonnegative and self.v_is_m_matrix):
            return super().growth_rate
        lift = 2 * float(self.v.diagonal().max())
        lifted = self.f - self.v.plus_identity(-lift)

        def resolvent(shift: float) -> Any:
            return linear_solver((lifted * -1.0).plus_identity(shift))

        return leading_pair(lifted.operator(), resolvent)[0] - lift


def new_infections(
    system: Strata, t: float, x: np.ndarray, flows: Collection[int]
) -> Chained | None:
    """The part of F that these flows make. None if it is small, or is more than contact."""
    mixing, rates, channels = system.contacts, system.rates, system.channels
    if mixing is None or mixing.commuting is None or system.coupled_entries < WORTH_FACTORING:
        return None
    chosen = [k for k, contact in enumerate(rates.contacts) if contact.flow in flows]
    contacts = [rates.contacts[k] for k in chosen]
    infected = [sympy.Symbol(name) for name in system.model.roles.infected]
    if (
        not chosen
        or any(rates.local[flow] != 0 for flow in flows)
        or not all(c.mixes and c.reaches and not c.susceptibility.has(*infected) for c in contacts)
    ):
        return None
    susceptibility, exposure = (side[chosen].ravel() for side in system.sides(t, x)[:2])
    positions = np.concatenate([channels.infectiousness[k].positions for k in chosen])
    cases = system.derivatives_per_case(system.program.picks(positions), t, x)
    steps = system.model.kinetics.stoichiometry[system.infected_rows]
    gains = np.maximum(steps[:, [contact.flow for contact in contacts]], 0)

    def for_each_contact(factor: Factor) -> Factor:
        links = replace(factor.links, before=len(chosen) * factor.links.before)
        return Factor(links, factor.weights)

    entering = sparse.kron(gains, sparse.eye_array(system.count), format="csr")
    factors = [
        entering @ sparse.diags_array(susceptibility),
        for_each_contact(mixing.commuting),
        sparse.diags_array(exposure, format="csr"),
        *map(for_each_contact, mixing.groups),
        *([cases.direct] if cases.left is None else [cases.left, cases.right]),
    ]
    none = sparse.csr_array((len(system.infected),) * 2)
    return Chained(none, factors, system.owners[system.infected])
