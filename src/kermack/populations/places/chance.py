"""The branching process of the first cases, with a type for each infected state and place.

The chances s that one case's line survives obey the backward equation -ds/dt = f(s). Infection
across places enters f as a product of sparse matrices, so its pairs are never listed.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from kermack.errors import ComputationError, NotApplicable
from kermack.numerics.matrix import DENSE_UP_TO, Matrix
from kermack.populations.places.blocks import Entries, assembled
from kermack.populations.places.dynamics import Slopes
from kermack.system.branching import require_counted_cases
from kermack.system.integrate import integrate

if TYPE_CHECKING:
    from kermack.populations.places.system import PlacesSystem


class _Backward:
    """f and its Jacobian, with the uninfected held as they are at `x`."""

    def __init__(self, system: PlacesSystem, x: np.ndarray) -> None:
        self.system, among = system, system.infected_rows
        linear, steps = system.per_case(0.0, x), system.steps[among]
        local = linear.local
        used = (
            np.isin(local.by, among) & steps[:, local.rates].any(axis=0) & local.values.any(axis=1)
        )
        self.parents = np.searchsorted(among, local.by[used])
        self.rates = local.values[used]
        self.offspring = steps[:, local.rates[used]].T + np.eye(len(among))[self.parents]
        across = linear._replace(local=Slopes(*[part[:0] for part in local]))
        self.births = system.dynamics.matrix(across, steps, among).T
        born = np.maximum(steps[:, system.dynamics.rates.flows], 0)
        sound = (
            np.all(self.offspring >= 0) and not np.any(self.offspring % 1) and np.all(born % 1 == 0)
        )
        if not (sound and np.all(self.rates >= 0) and np.all(born.sum(axis=0) <= 1)):
            raise NotApplicable(
                "the early spread of this model is not a branching process",
                "Each flow out of an infected compartment has to be proportional to it.",
            )

    def _lost(self, alive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of the chance that all of each event's offspring die out."""
        capped = np.minimum(self.system.by_place(alive), 1 - 1e-15)
        return self.offspring @ np.log1p(-capped), capped

    def __call__(self, alive: np.ndarray) -> np.ndarray:
        system, own = self.system, self.system.by_place(alive)
        change = system.by_place((1 - alive) * (self.births @ alive))
        gains = self.rates * (-np.expm1(self._lost(alive)[0]) - own[self.parents])
        np.add.at(change, self.parents, gains)
        for position, row in enumerate(system.infected_rows.tolist()):
            if routes := system.migration.by_row.get(row):
                change[position] += routes.change.T @ own[position]
        return change.ravel()

    def jacobian(self, alive: np.ndarray) -> Matrix:
        system, size, births = self.system, len(alive), self.births
        lost, capped = self._lost(alive)
        events, children = np.nonzero(self.offspring)
        slopes = self.offspring[events, children, None] * (self.rates * np.exp(lost))[events]
        own = np.arange(size)
        parts = [
            Entries.diagonals(self.parents[events], children, slopes / (1 - capped[children])),
            Entries.diagonals(self.parents, self.parents, -self.rates),
            Entries(own, own, -(births @ alive)),
            *[Entries(m.columns, m.rows, m.values) for m in system.moves(system.infected_rows)],
        ]
        direct = assembled(parts, (size, size), dense=size <= DENSE_UP_TO)
        spared = sparse.diags_array(1 - alive)
        left = None if births.left is None else spared @ births.left
        return Matrix(direct + spared @ births.direct, left, births.right, own % system.count)

    def survival(self) -> np.ndarray:
        """Newton's method falls monotonically to the largest root."""
        alive = np.ones(len(self.system.infected))
        for _ in range(200):
            slopes = self.jacobian(alive)
            slopes = slopes.plus_identity(-1e-15 * (np.abs(slopes.diagonal()).max() or 1.0))
            try:
                step = -slopes.solver(tolerance=1e-9)(self(alive))
            except np.linalg.LinAlgError:
                break
            alive = np.clip(alive + step, 0.0, 1.0)
            if np.all(np.abs(step) <= 1e-10 * alive + 1e-14):
                return np.where(alive > 1e-12, alive, 0.0)
        raise ComputationError("the outbreak probability did not converge", "Use simulate.")


class EarlySpread:
    def __init__(self, system: PlacesSystem) -> None:
        if system.model.depends_on_time:
            raise NotApplicable(
                "the outbreak probability is not computed for rates that change in time",
                "Use simulate.",
            )
        self.system = system

    @cached_property
    def survival(self) -> np.ndarray:
        """Infected compartments by places: the chance that one case starts a major outbreak."""
        system = self.system
        x = system.without_cases()
        now = _Backward(system, x)
        if any(row not in system.infected_rows for row in system.migration.by_row):
            # The uninfected may still be spreading out while the first cases' fate is decided.
            probe = np.random.default_rng(0).uniform(0, 1, len(system.infected))
            here, later = now(probe), _Backward(system, system.settled(0.0, x))(probe)
            if np.abs(here - later).max() > 1e-9 * np.abs(here).max():
                return system.by_place(self._while_settling(x))
        return system.by_place(now.survival())

    def _while_settling(self, x: np.ndarray) -> np.ndarray:
        from scipy.integrate import solve_ivp
        from scipy.interpolate import CubicHermiteSpline

        system = self.system
        times, states = self._until_decided(x)
        path = CubicHermiteSpline(times, states, [system.rhs(0.0, state) for state in states])

        def equation(t: float) -> _Backward:
            return _Backward(system, np.maximum(path(t), 0.0))

        found = solve_ivp(
            lambda t, alive: -equation(t)(alive),
            (times[-1], 0.0),
            equation(times[-1]).survival(),
            method="LSODA" if len(system.infected) <= DENSE_UP_TO else "RK45",
            t_eval=[0.0],
            rtol=1e-7,
            atol=1e-11,
        )
        if not found.success:
            raise ComputationError("the outbreak probability did not converge", "Use simulate.")
        return np.where(found.y[:, 0] > 1e-9, np.minimum(found.y[:, 0], 1.0), 0.0)

    def _until_decided(self, x: np.ndarray) -> tuple[list[float], list[np.ndarray]]:
        """The course without infection, until a line would have filled the population or ended."""
        system, rest = self.system, self.system.settled(0.0, x)
        enough = math.log(max(x.sum(), 1e3))
        times, states, grown, checked = [0.0], [x], 0.0, 0.0
        rate = system.next_generation(0.0, x).growth_rate
        for step in integrate(system, x, 0.0, 1e12, rtol=1e-9, frozen_at=0.0):
            times += [(step.start + step.end) / 2, step.end]
            states += [step.at(times[-2]), step.state.copy()]
            if abs(rate) * (step.end - checked) > 2 or step.end > 2 * checked:
                rate = system.next_generation(0.0, np.maximum(states[-1], 0.0)).growth_rate
                grown, checked = grown + rate * (step.end - checked), step.end
            if not -25 < grown < enough or np.abs(step.state - rest).max() <= 1e-8 * rest.max():
                break
        return times, states

    def outbreak_probability(self) -> float:
        """Cases that were given as a total, and do not divide evenly, fall at random."""
        system = self.system
        cases = system.start.people[system.infected_rows]
        require_counted_cases(float(cases.sum()))
        log_lost = 0.0
        for row, counts, alive in zip(system.infected_rows, cases, self.survival, strict=True):
            whole, left_over, weights = divided(counts)
            if weights.any() and (
                row not in system.start.spread or abs(counts.sum() - whole.sum() - left_over) > 1e-6
            ):
                require_counted_cases(float(counts[weights > 0][0]))
            with np.errstate(divide="ignore"):
                log_lost += whole[whole > 0] @ np.log1p(-alive[whole > 0])
                log_lost += left_over * np.log1p(-min(weights @ alive, 1.0))
        return float(-np.expm1(log_lost)) + 0.0


def divided(counts: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
    """The whole people in each place, how many are left over, and their chances of each place."""
    whole = np.floor(counts + 1e-6)
    parts = np.where(counts - whole > 1e-6, counts - whole, 0.0)
    return whole, round(float((counts - whole).sum())), parts / (parts.sum() or 1.0)
