"""The basic reproduction number of individuals who live in households.

It is the factor by which cases grow from one generation to the next (Pellis, Ball and Trapman
2012). With mu_i cases in generation i of a household's outbreak, each of whom starts G others, it
solves sum_i G mu_i / R0^(i + 1) = 1. A case's generation is the length of the shortest chain of
infectious contacts to it, so the outbreak can be built one generation at a time. With several
kinds of susceptible these are matrices, and the sum has the spectral radius 1.
"""

from __future__ import annotations

import math

import numpy as np

from kermack.errors import NotApplicable
from kermack.populations.households.final_size import is_timeless
from kermack.populations.households.invasion import spectral_radius
from kermack.populations.households.master_equation import MasterEquation

_MOST_WORK = 3e9


def individual_r0(system: MasterEquation, t: float) -> float:
    from scipy.optimize import brentq

    if not is_timeless(system, system.rates(t)):
        raise NotApplicable(
            "generations inside a household are defined only if nobody is infected twice, the "
            "susceptible change only by infection, and each case infects independently"
        )
    if not (total := system.next_generation(t, system.disease_free(t)).radius):
        return 0.0
    caused = _Generations(system, t).caused()
    powers = np.arange(1.0, len(caused) + 1)

    def excess(log_r0: float) -> float:
        weights = np.exp(np.minimum(-powers * log_r0, 300.0))
        return math.log(spectral_radius(np.tensordot(weights, caused, 1)) or 1e-300)

    # It lies between R* and that number's root for the longest chain.
    low, high = sorted(math.log(total) / power for power in powers[[0, -1]])
    return math.exp(brentq(excess, low - 1e-6, high + 1e-6, xtol=1e-14))


class _Generations:
    """A *pool* is a compartment, in one stratum, that can be infected without cases about."""

    def __init__(self, system: MasterEquation, t: float) -> None:
        self.system, self.free, moves = system, system.disease_free(t), system.moves
        self.rates = rates = system.rates(t)
        self.people, count = system.members(self.free), len(moves.names)
        reached = rates.outside.sum(axis=1) + rates.inside.sum(axis=1)
        self.pools = np.unique(moves.source[(reached > 0) & (self.people[moves.source] > 0)])
        from_pool = 1.0 * (moves.source == self.pools[:, None])
        self.outside, self.inside = from_pool @ rates.outside, from_pool @ rates.inside
        # Pools by compartments: where the newly infected go.
        self.entry = np.zeros((len(self.pools), count))
        np.add.at(self.entry.T, moves.target, (from_pool * reached).T)
        self.entry /= self.entry.sum(axis=1, keepdims=True)
        self.leaving = np.zeros((count, count))  # from row to column, with the sign of V
        np.add.at(self.leaving, (moves.source, moves.source), rates.spontaneous)
        np.add.at(self.leaving, (moves.source, moves.target), -rates.spontaneous)

    def caused(self) -> np.ndarray:
        """By generation, pools by pools: the force of infection from outside that follows from
        one unit of it."""
        system, states = self.system, self.system.states
        strata, transmission = system.rules.strata.size, system.transmission
        layouts = []
        for block in range(len(states.blocks)):
            own = np.arange(*states.starts[block : block + 2])
            own = own[self.free[own] > 0]
            counts = states.counts[own][:, self.pools].astype(int)
            if len(present := np.flatnonzero(counts.any(axis=0))):
                layouts.append((block, own, present, counts[:, present]))
        if sum(np.prod(n.max(axis=0) + 1.0) ** 4 for *_, n in layouts) > _MOST_WORK:
            raise NotApplicable("the households are too large to follow by generation")
        cases = np.zeros((states.sizes.max(), len(self.pools), len(self.pools)))
        for block, own, present, counts in layouts:
            found = self._in_block(block, present, counts, self.free[own])
            cases[: len(found), present[:, None], present] += found
        times = np.zeros(self.entry.shape)
        for k, pool in enumerate(self.pools.tolist()):
            ill = self._course(pool % strata)
            times[k, ill] = np.linalg.solve(self.leaving[np.ix_(ill, ill)].T, self.entry[k, ill])
        exposure = transmission.per_partner(self.people)[:, None] * transmission.partners
        return self.outside @ (exposure @ times.T) @ cases

    def _course(self, stratum: int) -> np.ndarray:
        """The infected compartments of a stratum."""
        rules = self.system.rules
        return np.flatnonzero(rules.infected) * rules.strata.size + stratum

    def _in_block(
        self, block: int, present: np.ndarray, counts: np.ndarray, households: np.ndarray
    ) -> np.ndarray:
        """Generations by the cases' pool by the first case's: the cases that a unit force makes.

        A *point* is the number who are left in each pool.
        """
        states, shape = self.system.states, tuple(counts.max(axis=0) + 1)
        points = np.indices(shape).reshape(len(shape), -1).T
        strides, size = np.cumprod((1, *shape[:0:-1]))[::-1], len(points)
        dilution = states.others[block] ** -self.system.transmission.mixing.exponent
        if self.system.transmission.mixing.saturates:  # only in couples, where it is the same
            dilution = 1.0
        one = [self._one_case(k, present, points, strides, dilution) for k in present]
        # By the cases of a generation: from the point before it to the point after.
        steps = np.empty((size, size, size))
        steps[0] = np.eye(size)
        for k in range(1, size):
            pool = int(np.argmax(points[k] > 0))
            steps[k] = steps[k - strides[pool]] @ one[pool]
        now = np.zeros((len(shape), size, size))  # by first pool, the cases and those left
        for pool, stride in enumerate(strides):
            some = counts[:, pool] > 0
            left = counts[some] @ strides - stride
            np.add.at(now[pool, stride], left, households[some] * counts[some, pool])
        before, after = np.nonzero((points[:, None] >= points).all(axis=2))
        found = []
        for _ in range(states.sizes[block]):
            found.append((now.sum(axis=2) @ points).T)
            passed = np.einsum("pas,ast->pst", now, steps)
            now = np.zeros_like(now)
            now[:, before - after, after] = passed[:, before, after]
        return np.array(found)

    def _one_case(
        self, pool: int, present: np.ndarray, points: np.ndarray, strides: np.ndarray, scale: float
    ) -> np.ndarray:
        """From row to column: the points before and after one case's whole infection."""
        ill = self._course(self.pools[pool] % self.system.rules.strata.size)
        leaving, size = self.leaving[np.ix_(ill, ill)], len(points)
        hazards = scale * self.inside[np.ix_(present, ill)]
        healthy = np.flatnonzero(~self.system.moves.infected)
        ending = -self.leaving[np.ix_(ill, healthy)].sum(axis=1)
        ends = np.zeros((size, len(ill), size))
        for k, left in enumerate(points):
            gain = np.zeros((len(ill), size))
            gain[:, k] = ending
            for other in np.flatnonzero(left):
                gain += left[other] * hazards[other, :, None] * ends[k - strides[other]]
            ends[k] = np.linalg.solve(leaving + np.diag(left @ hazards), gain)
        # Some may pass straight to a compartment that infects nobody.
        return self.entry[pool, ill] @ ends + self.entry[pool, healthy].sum() * np.eye(size)
