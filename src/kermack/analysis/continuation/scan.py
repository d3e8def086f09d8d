"""Endemic states at many values at once, so that a closed loop inside the range is not missed."""

from __future__ import annotations

import numpy as np

from kermack.analysis.continuation import scan_newton
from kermack.analysis.continuation.family import Family
from kermack.engine import evaluator, machine
from kermack.engine.program import Evaluator, Job, address
from kermack.system.dynamics import Dynamics
from kermack.system.reduced import Reduced

MOST_STATES = 12
_VALUES, _STARTS = 32, 4


def scan(family: Family) -> np.ndarray:
    """Rows of a state and its value, by Newton's method from random starts. Some may be wrong."""
    system, t = family.typical, family.at
    reduced = Reduced(system, t, system.initial)
    free, pivots, count = reduced.free, reduced.pivots, len(reduced.free)
    grid = family.grid(_VALUES + 1)
    values = np.repeat((grid[1:] + grid[:-1]) / 2, _STARTS)
    origin = reduced.expand(np.zeros(count))
    origin[system.tallies] = 0.0
    basis = np.eye(system.size)[:, free]
    basis[pivots] = -reduced._laws

    random = np.random.default_rng(0)
    x = 10 ** random.uniform(-1.5, 0, (system.size, len(values)))
    x[system.infected] *= np.resize(np.geomspace(0.02, 5, _STARTS), len(values))
    y = x[free] * (system.initial.sum() or 1.0) / x.sum(axis=0)
    for _ in range(40):
        outside = ((origin[:, None] + basis @ y)[pivots] < 0).any(axis=0)
        if not outside.any():
            break
        y[:, outside] *= 0.7

    p = np.repeat([family.numbers(v) for v in values[::_STARTS].tolist()], _STARTS, axis=0)
    points = np.ascontiguousarray(np.c_[np.full(len(values), t), origin + (basis @ y).T, p])
    converged = _newton(system, points, free, pivots, np.ascontiguousarray(basis.T))
    x = points[:, 1 : 1 + system.size].T
    is_endemic = (x[system.infected] > 1e-7 * x.max(axis=0)).all(axis=0)
    return np.vstack([x, values]).T[converged & is_endemic & (x >= 0).all(axis=0)]


def _newton(
    system: Dynamics, points: np.ndarray, free: np.ndarray, pivots: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Moves the states in `points`, and says which have converged."""
    at, order = Evaluator(system.program), np.r_[free, pivots].astype(np.int64)
    job, is_infected = Job(at, system.program.change, None), np.zeros(system.size)
    is_infected[system.infected] = 1.0
    arrays = map(address, (system.channels.slots, order, basis, is_infected))
    sizes = system.size, len(system.p), len(free), len(pivots)
    ints = np.array([machine.address_of(evaluator.sample), job.address, *arrays, *sizes], np.int64)
    scratch = np.empty(2 * points.shape[1] + len(free) * (len(free) + 1))
    status = np.empty(len(points), dtype=np.int64)
    machine.compiled(scan_newton.newton)(
        address(ints), len(points), address(points), address(scratch), address(status)
    )
    return status == 1
