"""Machine code for Newton's method on a few states, from many starts, in relative changes."""

from __future__ import annotations

from kermack.engine.language import Floats, Ints, call, floats_at, ints_at

# `ORDER` lists the free states and then those that the conserved totals give. Row k of `BASIS` is
# the change of the state with the k-th free one. `IS_INFECTED` is 1 or 0 for each state.
SAMPLE, JOB, SLOTS, ORDER, BASIS, IS_INFECTED, STATES, NUMBERS, FREE, GIVEN = range(10)
ITERATIONS = 10


def _residual(ints: Ints, point: Floats, change: Floats, out: Floats) -> int:
    """The infected change per case, which removes the root without infection."""
    call(ints[SAMPLE], ints[JOB], 1, point, ints[NUMBERS], ints[SLOTS], change)
    is_infected = floats_at(ints[IS_INFECTED])
    cases = 0.0
    for i in range(ints[STATES]):
        cases += is_infected[i] * point[1 + i]
    for k in range(ints[FREE]):
        i = ints_at(ints[ORDER])[k]
        out[k] = change[i] / (cases if is_infected[i] > 0.0 else 1.0)
    return 0


def _solve(n: int, columns: Floats) -> int:
    """By Gauss and Jordan, with the n columns of a matrix and then one that takes the answer."""
    for k in range(n):
        best = k
        for i in range(k, n):
            if abs(columns[k * n + i]) > abs(columns[k * n + best]):
                best = i
        pivot = columns[k * n + best]
        if not abs(pivot) > 0.0:
            return 0
        for j in range(k, n + 1):
            entry = columns[j * n + best]
            columns[j * n + best] = columns[j * n + k]
            columns[j * n + k] = entry / pivot
        for j in range(k + 1, n + 1):
            for i in range(n):
                if i != k:
                    columns[j * n + i] -= columns[k * n + i] * columns[j * n + k]
    return 1


def _step(ints: Ints, point: Floats, moved: Floats, change: Floats, columns: Floats) -> int:
    """Returns 1 if it has converged, -1 if it cannot go on, and else 0."""
    n = ints[FREE]
    size = ints[STATES]
    order = ints_at(ints[ORDER])
    basis = floats_at(ints[BASIS])
    _residual(ints, point, change, columns[n * n :])
    for k in range(n):
        for i in range(size):
            moved[1 + i] = point[1 + i] + 1e-7 * point[1 + order[k]] * basis[k * size + i]
        _residual(ints, moved, change, columns[k * n :])
        for i in range(n):
            columns[k * n + i] = (columns[n * n + i] - columns[k * n + i]) * 1e7
    if not _solve(n, columns):
        return -1
    status = 1
    for i in range(size):
        change[i] = 0.0
    for k in range(n):
        if not abs(columns[n * n + k]) < 1e-4:
            status = 0
        step = point[1 + order[k]] * min(max(columns[n * n + k], -0.95), 100.0)
        for i in range(size):
            change[i] += step * basis[k * size + i]
    damping = 1.0  # no state falls by more than 95%
    for k in range(n, n + ints[GIVEN]):
        damping = max(damping, -change[order[k]] / (0.95 * point[1 + order[k]]))
    for i in range(size):
        point[1 + i] += change[i] / damping
    return status


def newton(ints: Ints, count: int, points: Floats, scratch: Floats, converged: Ints) -> int:
    """Each of the `points` is a time, a state and the numbers. The states are moved."""
    width = 1 + ints[STATES] + ints[NUMBERS]
    for start in range(count):
        point = points[start * width :]
        for i in range(width):
            scratch[i] = point[i]
        status = steps = 0
        while status == 0 and steps < ITERATIONS:
            status = _step(ints, point, scratch, scratch[width:], scratch[2 * width :])
            steps += 1
        converged[start] = status
    return 0
