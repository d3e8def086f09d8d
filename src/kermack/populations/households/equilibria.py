"""Equilibria as fixed points of the force from outside.

Under a fixed force each household is a Markov chain, whose stationary distribution gives a force
in return. The equilibria are where the two agree.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from kermack.errors import ComputationError, NotApplicable
from kermack.numerics.matrix import Matrix
from kermack.numerics.tolerances import ROUNDING, SAME_STATE
from kermack.populations.households.classes import Classes, closed_classes
from kermack.populations.households.invasion import spectral_radius
from kermack.populations.households.master_equation import MasterEquation
from kermack.populations.households.passage import passage
from kermack.system.search import EquilibriumStates

_FAINT = 1e-14  # of the largest force
_SCANNED = (
    "The whole range of the force of infection from outside was scanned for equilibria. No proof "
    "rules out a further pair very close together."
)
_SEARCHED = "Equilibria were searched for numerically, so the list may be incomplete."
_FORKED = (
    "Some people end in one of several classes that they never leave. How many end in each can "
    "depend on the epidemic's trajectory, and the equilibrium then does too."
)


class Stationary:
    """The households at rest under given exposures."""

    def __init__(self, system: MasterEquation, t: float) -> None:
        self.system, self.t = system, t
        self._known: dict[Classes, np.ndarray] = {}

    def __call__(self, exposure: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state, and the derivatives of its exposures along each column of `changes`."""
        system, states = self.system, self.system.states
        rates = system.edge_rates(self.t, exposure)
        classes = closed_classes(states, rates)
        if classes not in self._known:
            self._known[classes] = classes.households(system.initial, rates)
        households, members, label = self._known[classes], classes.recurrent, classes.label
        weights = self._guess(exposure)[members]
        chain = passage(states, members, classes.active)
        # A leak out of one state of each class makes the matrix regular, and an equal inflow there
        # keeps the balance. The state has to be a common one, or the derivatives lose digits.
        for _ in range(3):
            leak = np.zeros(len(members))
            leak[classes.largest(weights)] = rates.max() or 1.0
            try:
                times = chain.factorised(rates, leak, plain_up_to=1e7)
            except np.linalg.LinAlgError:
                raise _not_found() from None
            weights = np.maximum(times.spent(leak), 0.0)
            sums = np.bincount(label, weights)
            if sums.max() < 1e7:
                break
        shares = weights / sums[label]
        x, derivatives = np.zeros(states.size), np.zeros((states.size, changes.shape[1]))
        x[members] = shares * households[label]
        if changes.size:
            pushed = system.response(system.rates(self.t).outside @ changes, x)
            for k, column in enumerate(times.spent(pushed[members]).T):
                derivatives[members, k] = column - shares * np.bincount(label, column)[label]
        by_totals = system.transmission.exposure_derivatives(system.members(x))
        return x, by_totals @ system.members(derivatives)

    def _guess(self, exposure: np.ndarray) -> np.ndarray:
        """The logarithm of each state's probability if members did not infect each other."""
        system, rules, rates = self.system, self.system.moves, self.system.rates(self.t)
        moves = np.zeros((len(rules.names),) * 2)
        np.add.at(moves, (rules.target, rules.source), rates.spontaneous + rates.outside @ exposure)
        leaving = moves.sum(axis=0)
        matrix = np.diag(leaving + 1e-10 * (leaving.max() or 1.0)) - moves
        shares = np.linalg.solve(matrix, system.start.totals)
        logarithms = np.log(np.maximum(shares / shares.sum(), 1e-300))
        return system.states.log_arrangements + system.states.counts @ logarithms

    def exposure(self, x: np.ndarray) -> np.ndarray:
        return self.system.transmission.exposure(self.system.members(x))


class _Point(NamedTuple):
    """`excess` is the force that is applied over the force that returns, less 1."""

    force: float
    excess: float
    slope: float
    x: np.ndarray


def all_equilibria(system: MasterEquation, t: float) -> EquilibriumStates:
    outside, at_rest = system.rates(t).outside, Stationary(system, t)
    exposures = outside.shape[1]
    classes = closed_classes(system.states, system.edge_rates(t, np.ones(exposures)))
    factors = rank_one(outside)
    has_free_state = _has_disease_free_state(system, t)
    ends = not classes.holds_infection and (factors is not None or system.has_lasting_immunity)
    if ends and has_free_state and system.rules.infected[system.rules.partner].all():
        return EquilibriumStates([], complete=True)
    if factors is None:
        parts = _parts(system, t) if has_free_state and system.rules.strata.size > 1 else []
        found, note = _searched(at_rest, outside, [part for part, r in parts if r > 1]), _SEARCHED
        # A rising, concave and irreducible map has one positive fixed point at most.
        is_single = len(parts) == len(system.rules.partner) == 1 and _is_concave(system, t)
        complete = is_single and len(found) == (parts[0][1] > 1)
    else:
        found = _scanned(at_rest, factors[1]) if outside.any() else []
        complete, note = ends or _is_concave(system, t), _SCANNED
    unforced = at_rest(np.zeros(exposures), np.zeros((exposures, 0)))[0]
    if not np.any(outside @ at_rest.exposure(unforced)):
        found.append(unforced)
    if has_free_state and system.rules.infected[system.rules.partner].all():
        found = [x for x in found if x[system.infected].any()]
    notes = [] if complete else [note]
    if found and classes.forks and system.conserved(t).shape[0] < classes.count:
        complete, notes = False, [*notes, _FORKED]
    return EquilibriumStates(found, complete, tuple(notes))


def rank_one(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A column and a row, whose largest entry is 1, with the matrix as their product."""
    row, column = np.unravel_index(np.argmax(matrix), matrix.shape)
    factors = matrix[:, column], matrix[row] / (matrix[row, column] or 1.0)
    return factors if np.all(np.abs(np.outer(*factors) - matrix) <= 1e-13 * matrix) else None


def _has_disease_free_state(system: MasterEquation, t: float) -> bool:
    with suppress(NotApplicable):
        system.disease_free(t)
        return True
    return False


def _parts(system: MasterEquation, t: float) -> list[tuple[np.ndarray, float]]:
    """The sets of exposures that lead to one another, each with its own R*."""
    early = system.next_generation(t, system.disease_free(t))
    if not (early.v_is_m_matrix and system.rules.infected[system.rules.partner].all()):
        return []
    blocks = Matrix(early.between).irreducible_blocks()
    radii = [spectral_radius(early.between[np.ix_(block, block)]) for block in blocks]
    return [(block, radius) for block, radius in zip(blocks, radii, strict=True) if radius]


def _is_concave(system: MasterEquation, t: float) -> bool:
    """Whether the force that returns is known to be concave in the one that is applied.

    In SIS a member is infected unless none of a random set of outside contacts took place. People
    who are independent, with one susceptible compartment, give a ratio of linear functions.
    """
    rates, rules = system.rates(t), system.rules
    sources = set(system.moves.source[rates.outside.any(axis=1)] // rules.strata.size)
    if len(sources) > 1 or system.transmission.totals_vary:
        return False
    independent = system.states.sizes.max() == 1 or not rates.inside.any()
    simple = len(rules.names) == 2 and not rules.infected[list(sources)].any()
    return bool(not sources or independent or (simple and rules.infected[rules.partner].all()))


def _scanned(at_rest: Stationary, weights: np.ndarray) -> list[np.ndarray]:
    """All roots where one number, the exposures summed with these weights, sets every force."""
    direction = np.eye(len(weights))[:, [int(np.argmax(weights))]]

    def point(force: float) -> _Point:
        x, derivatives = at_rest(force * direction[:, 0], direction)
        back, rise = (
            max(float(weights @ at_rest.exposure(x)), 1e-100),
            float(weights @ derivatives[:, 0]),
        )
        return _Point(force, force / back - 1, (1 - force * rise / back) / back, x)

    faint = point(_FAINT)
    points = [point(1.0)]
    while points[0].excess < 0 and points[0].force < 1e12:  # the partners are not in the total
        points.insert(0, point(4 * points[0].force))
    # Down to where the ratio has all but reached its limit, and is a straight line.
    near = 0.1 * max(faint.excess + 1, 1.0)
    while (last := points[-1]).force > 100 * _FAINT and (
        abs(last.excess - faint.excess) > near or abs(last.force * last.slope) > near
    ):
        points.append(point(last.force / 4))
    points = [faint, *points[::-1]]
    for low, high in list(itertools.pairwise(points)):
        if (turn := _turn(point, low, high)) is not None:
            points.append(turn)
    points.sort(key=lambda p: p.force)
    if abs(faint.excess) < ROUNDING:  # at the threshold
        points = points[1:]
    crossings = [(a, b) for a, b in itertools.pairwise(points) if (a.excess < 0) != (b.excess < 0)]
    return [_root(point, low, high).x for low, high in crossings]


def _turn(point: Callable[[float], _Point], low: _Point, high: _Point) -> _Point | None:
    """Where the ratio turns back between two points that are on one side of 1, if it does."""
    from scipy.optimize import brentq

    side = np.sign(high.excess)
    if low.force == _FAINT:  # its slope is lost to rounding
        dips = side * high.slope > 0 and side * (high.excess - high.force * high.slope) < 0
        if not (dips and side * low.excess > 0):
            return None
        low = point(1e-6 * high.force)
    if not (side * low.excess > -ROUNDING and side * low.slope < 0 < side * high.slope):
        return None
    return point(
        brentq(lambda force: point(force).slope, low.force, high.force, rtol=1e-9, xtol=1e-300)
    )


def _root(point: Callable[[float], _Point], low: _Point, high: _Point) -> _Point:
    """Newton's method, kept inside the bracket."""
    best = high if low.force == _FAINT else min(low, high, key=lambda p: abs(p.excess))
    for _ in range(100):
        step = best.excess / best.slope if best.slope else np.inf
        narrow = high.force - low.force <= 1e-13 * high.force
        if abs(step) <= 1e-13 * best.force or abs(best.excess) <= 2e-15 or narrow:
            return best
        force = best.force - step
        best = point(force if low.force < force < high.force else np.sqrt(low.force * high.force))
        low, high = (best, high) if (best.excess < 0) == (low.excess < 0) else (low, best)
    raise _not_found()


def _searched(
    at_rest: Stationary, outside: np.ndarray, sustaining: list[np.ndarray]
) -> list[np.ndarray]:
    """Roots in several exposures: from each channel alone, each pair and all, at three heights.

    Where strata are not all linked, also from just the exposures that are `sustaining`.
    """
    is_used, strata = outside.any(axis=0), at_rest.system.rules.strata
    used = np.unique(np.flatnonzero(is_used) // strata.size)
    pairs = itertools.islice(itertools.combinations(used, 2), 10)
    faces = sorted({(k,) for k in used} | set(pairs) | {tuple(used)})
    starts = [(strata.each(np.array(face)), len(face)) for face in faces]
    if sustaining and len(live := np.concatenate(sustaining)) < is_used.sum():
        starts.append((live, len(used)))
    found: list[np.ndarray] = []
    for (face, count), height in itertools.product(starts, (0.5, 1e-2, 1e-4)):
        exposure, unchanged = np.zeros(outside.shape[1]), np.zeros((outside.shape[1], 0))
        exposure[face] = height / count
        for step in range(2 + strata.size):  # reaches other strata, and the infection's stages
            before = exposure > 0
            exposure = at_rest.exposure(at_rest(exposure, unchanged)[0]) * is_used
            if step > 1 and np.array_equal(before, exposure > 0):
                break
        x = _newton(at_rest, exposure, outside) if exposure.any() else None
        if x is not None and not any(
            np.allclose(x, y, SAME_STATE, ROUNDING * x.max()) for y in found
        ):
            found.append(x)
    return found


def _newton(at_rest: Stationary, exposure: np.ndarray, outside: np.ndarray) -> np.ndarray | None:
    """In the logarithms of the exposures that are present, so that 0 is no root."""
    present = exposure > 0
    for _ in range(40):
        x, derivatives = at_rest(exposure, np.diag(exposure)[:, present])
        back = at_rest.exposure(x) * outside.any(axis=0)
        if not np.array_equal(back > 0, present):
            return None
        gap = np.log(back[present] / exposure[present])
        if np.abs(gap).max() < ROUNDING:
            return x
        jacobian = derivatives[present] / back[present, None] - np.eye(len(gap))
        step = np.linalg.lstsq(jacobian, -gap, rcond=None)[0]
        exposure[present] *= np.exp(step / max(np.abs(step).max() / 2, 1.0))
        if exposure[present].min() < _FAINT or exposure.max() > 1e12:
            return None
    return None


def _not_found() -> ComputationError:
    return ComputationError(
        "the fixed point of the force of infection did not converge",
        "Rates that differ by many orders of magnitude can cause this; check their units.",
    )
