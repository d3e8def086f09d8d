"""Newton's method for equilibria in which a fixed set of states is empty.

Each branch lies in such a subspace: nobody infected, one strain absent, or nothing empty. Without
the empty states the Jacobian stays regular where two branches cross, so that neither is lost
for the other. A point `u` is the full state with the parameter's value appended.
"""

from __future__ import annotations

import copy
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeev, dgesv

from kermack.analysis.continuation.family import Family, scattered
from kermack.errors import KermackError
from kermack.numerics import spectrum
from kermack.numerics.linear_solve import linear_solver
from kermack.numerics.matrix import Matrix
from kermack.system.dynamics import Dynamics
from kermack.system.reduced import Reduced

DENSE_UP_TO = 120  # states
MOST_INVADERS = 8  # more sets of empty states than this are watched as one


class Lost(Exception):
    """Newton's method did not reach the branch."""


FAILURES = (Lost, KermackError, np.linalg.LinAlgError)


@dataclass(eq=False)
class Point:
    """`tangent` points along the branch; its largest weighted entry has size 1."""

    space: Subspace
    u: np.ndarray
    tangent: np.ndarray
    weights: np.ndarray
    event: str | None = None

    @property
    def value(self) -> float:
        return float(self.u[-1])

    @cached_property
    def turn(self) -> float:
        """Changes sign at a fold. It is 0 where the branch stands upright."""
        slope = float(self.tangent[-1] * self.weights[-1])
        return slope if abs(slope) > 1e-11 else 0.0

    @cached_property
    def spectra(self) -> tuple[list[complex], list[float]]:
        """The eigenvalues within the subspace, and the growth rate of each set of empty states."""
        return self.space.spectra(self.u)

    @cached_property
    def swing(self) -> float:
        """Rises to 0 as the most lasting oscillation ceases to fade."""
        return max((z.real / abs(z) for z in self.spectra[0] if z.imag > 0), default=-1.0)

    @cached_property
    def stability(self) -> str | None:
        rates = [z.real for z in self.spectra[0][:1]] + self.spectra[1]
        if not rates or any(rate != rate for rate in rates):
            return None
        return "unstable" if max(rates) > 0 else "stable" if max(rates) < 0 else "neutral"


def largest(values: np.ndarray) -> float:
    """As `max`, which takes five times as long on the few states that most models have."""
    return values.item(values.argmax())


def support(family: Family, x: np.ndarray) -> np.ndarray:
    """Which states are filled in `x`, or are fed by those that are."""
    system = family.typical
    filled = x > 0
    filled[system.tallies] = False
    sample = x.max() * (0.15 + 0.5 * scattered(len(x)))
    while filled.sum() + len(system.tallies) < len(x):
        fed = (system.rhs(family.at, sample * filled) != 0) & ~filled
        fed[system.tallies] = False
        if not fed.any():
            break
        filled |= fed
    return filled


class Subspace:
    """The smallest one that holds the state `x` and that no trajectory leaves."""

    def __init__(self, family: Family, x: np.ndarray) -> None:
        self.family, self.filled, self.t = family, support(family, x), family.at
        system = family.typical
        self.is_dense = system.size <= DENSE_UP_TO
        infected = np.zeros(system.size, dtype=bool)
        infected[system.infected] = True
        self.is_endemic = bool((self.filled & infected).any())
        groups = (np.flatnonzero(self.filled & part) for part in (infected, ~infected))
        self._groups = [group for group in groups if len(group)]
        self._fixed = _Coordinates(self, Reduced(system, self.t, x))

    def watch(self, states: np.ndarray) -> None:
        """Resolve these states however small they are beside the others."""
        if not any(np.array_equal(states, group) for group in self._groups):
            self._groups.append(states)

    def weights(self, u: np.ndarray) -> np.ndarray:
        """Changes count in proportion to each state, down to a floor."""
        sizes = np.abs(u)
        floor = 1e-3 * min([largest(sizes[group]) or np.inf for group in self._groups] or [np.inf])
        sizes += floor if floor < np.inf else 1.0
        sizes[-1] = self.family.scale(float(u[-1]))
        return 1 / sizes

    def correct(self, guess: np.ndarray, normal: np.ndarray, tolerance: float = 2e-5) -> Point:
        """The point of the branch on the plane through `guess`. Its tangent follows `normal`.

        The error that is left is about the square of `tolerance`.
        """
        u, weights, before = guess, self.weights(guess), np.inf
        with suppress(*FAILURES):
            for count in range(14):
                u, step, tangent = self.linearised(u, guess, normal)
                size = largest(np.abs(step * weights))
                u = u + step
                if size <= tolerance or before / 2 < size < 1e-6:  # or else rounding is reached
                    weights = self.weights(u)
                    return Point(self, u, tangent / largest(np.abs(tangent * weights)), weights)
                if not (size < before or (count < 3 and size < np.inf)):
                    break
                before = size
        raise Lost

    def correct_at(self, guess: np.ndarray, heading: float = 1.0) -> Point:
        """With the parameter held."""
        normal = np.zeros(len(guess))
        normal[-1] = heading
        point = self.correct(guess, normal)
        point.u[-1] = guess[-1]
        return point

    def frame(self, u: np.ndarray) -> tuple[Dynamics, np.ndarray, _Coordinates]:
        family = self.family
        system = family.rates(float(u[-1]))
        if system.size != len(u) - 1:
            raise Lost
        if family.same_totals:
            return system, u, self._fixed
        x = family.on_totals(system, u[:-1])
        return system, np.append(x, u[-1]), _Coordinates(self, Reduced(system, self.t, x))

    def linearised(
        self, u: np.ndarray, guess: np.ndarray, normal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`u` with its totals put right, Newton's step, and the tangent."""
        family, t = self.family, self.t
        system, u, frame = self.frame(u)
        x, value, rows = u[:-1], float(u[-1]), frame.rows
        dp = family.numbers_slope(value) if family.is_quick else None
        # The right-hand side, and its derivatives along the directions, the last the parameter's.
        found = system.program.at(system.p).linearised(t, x, frame.basis[:, :-1], dp).take(rows, 1)
        if dp is None or not math.isfinite(found[-1].dot(found[-1])):  # as by the power in 0^p
            other = family.rates(value + (nudge := family.nudge(value)))
            if other.size != len(x):
                raise Lost
            moved = x if family.same_totals else family.on_totals(other, x)
            frame.basis[-1, :-1] = (moved - x) / nudge
            found[-1] = (other.rhs(t, moved)[rows] - found[0]) / nudge
        off_plane = normal.dot(guess - u)
        if self.is_dense:
            matrix, known = frame.bordered, frame.known
            matrix[:, :-1], matrix[:, -1] = found[1:], frame.basis.dot(normal)
            known[:-1, 0], known[-1, 0] = -found[0], off_plane
            _, _, solved, singular = dgesv(matrix.T, known)
            if singular:
                raise Lost
            return u, solved[:, 0].dot(frame.basis), solved[:, 1].dot(frame.basis)
        solve = linear_solver(frame.jacobian(system, x), tolerance=1e-8)
        step = frame.lifted(solve(-found[0]))
        tangent = frame.lifted(solve(-found[-1])) + frame.basis[-1]
        tangent /= normal @ tangent
        return u, step + (off_plane - normal @ step) * tangent, tangent

    @cached_property
    def invaders(self) -> list[np.ndarray]:
        """The sets of empty states that grow or fade together."""
        system = self.family.typical
        empty = np.flatnonzero(~self.filled)
        empty = empty[~np.isin(empty, np.r_[system.tallies, self._fixed.reduced.pivots])]
        if len(empty) < 2:
            return [empty] if len(empty) else []
        sample = self.filled * (self._fixed.reduced.anchor.max() or 1.0) / 3
        blocks = system.jacobian(self.t, sample).block(empty, empty).irreducible_blocks()
        return [empty[block] for block in blocks] if len(blocks) <= MOST_INVADERS else [empty]

    def spectra(self, u: np.ndarray) -> tuple[list[complex], list[float]]:
        """Rates that are zero but for rounding are exactly zero; unknown ones are NaN."""
        try:
            system, u, frame = self.frame(u)
            x = u[:-1]
            if not (self.family.inherits("eigenvalues") or self.invaders):
                return self.family.system(float(u[-1])).eigenvalues(self.t, x).tolist(), []
            if self.is_dense:
                found = system.program.at(system.p).linearised(self.t, x, frame.basis[:, :-1])
                inner = _dense_eigenvalues(found[1:-1].take(frame.rows, 1).T)
            else:
                inner = spectrum.eigenvalues(frame.jacobian(system, x)).tolist()
            outer = []
            if self.invaders:
                full = system.jacobian(self.t, x)
                outer = [spectrum.growth_rate(full.block(b, b)) for b in self.invaders]
        except FAILURES:
            return [], [np.nan] * max(len(self.invaders), 1)
        noise = (1e-11 if self.is_dense else 1e-10) * max(map(abs, inner + outer), default=0.0)
        inner = [z if abs(z.real) > noise else complex(0.0, z.imag) for z in inner]
        return inner, [0.0 if abs(rate) <= noise else rate for rate in outer]

    def null_vector(self, u: np.ndarray) -> np.ndarray:
        """The direction within the subspace in which the equations are singular at `u`."""
        system, u, frame = self.frame(u)
        within = frame.jacobian(system, u[:-1])
        solve = linear_solver(within.plus_identity(1e-9 * np.abs(within.diagonal()).max()))
        vector = np.random.default_rng(0).normal(size=len(frame.rows))
        for _ in range(3):
            vector = solve(vector / np.abs(vector).max())
        return frame.lifted(vector)


class _Coordinates:
    """The coordinates that are left in a subspace once the conserved totals are fixed."""

    def __init__(self, space: Subspace, reduced: Reduced) -> None:
        self.reduced, self.inside = reduced, np.flatnonzero(space.filled[reduced.free])
        self.rows = reduced.free[self.inside]
        self._laws = reduced._laws[:, self.inside]
        # A row for each coordinate, unless they are too many, and then one for the parameter.
        count = len(self.rows) * space.is_dense
        self.basis = np.zeros((count + 1, len(space.filled) + 1))
        if count:
            self.basis[:-1] = self.lifted(np.eye(count)).T
        self.bordered, self.known = np.empty((count + 1, count + 1)), np.zeros((count + 1, 2))
        self.basis[-1, -1] = self.known[-1, 1] = 1.0

    def jacobian(self, system: Dynamics, x: np.ndarray) -> Matrix:
        reduced = copy.copy(self.reduced)
        reduced.system = system
        return reduced.jacobian(x).block(self.inside, self.inside)

    def lifted(self, change: np.ndarray) -> np.ndarray:
        """The change in a point that goes with one in the coordinates."""
        full = np.zeros((len(self.reduced.anchor) + 1, *change.shape[1:]))
        full[self.rows], full[self.reduced.pivots] = change, -(self._laws @ change)
        return full


def _dense_eigenvalues(matrix: np.ndarray) -> list[complex]:
    if not len(matrix):
        return []
    if not np.isfinite(matrix).all():
        raise Lost
    real, imaginary, _, _, failed = dgeev(matrix, compute_vl=0, compute_vr=0)
    if failed:
        raise Lost
    pairs = sorted(zip(real.tolist(), imaginary.tolist(), strict=True), reverse=True)
    return [complex(*pair) for pair in pairs]
