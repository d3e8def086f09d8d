"""Machine code for the posterior density in any coordinates, and for Markov chains on it.

A chain mixes three kinds of step, each of which leaves the posterior as it is: a random walk
(Metropolis et al. 1953), a fresh draw from a Student's t (Tierney 1994), and a Hamiltonian path
(Duane et al. 1987). Its random numbers are handed to it.
"""

from __future__ import annotations

import math

from kermack.engine.language import Floats, Ints, call, floats_at, ints_at
from kermack.fitting.likelihood_code import DONE, IMPOSSIBLE, UNDECIDED

# The target. Its LIKELIHOOD is machine code, and GENERAL a function of Python's for the rest.
COUNT, TABLE, WITH_PRIOR, LIKELIHOOD, LIKELIHOOD_JOB, GENERAL, WORK, STOP = range(8)
# A coordinate's row of the table. It is squeezed between two ends or not, then bent.
SQUEEZE, BEND, LOW, HIGH, SHIFT, SCALE, PRIOR, ROW = 0, 1, 2, 3, 4, 5, 6, 11
STRAIGHT, EXPONENTIAL, HYPERBOLIC = range(3)
WALK, FRESH, PATH = range(3)
FREEDOM = 6.0  # of the Student's t


def _unknowns(target: Ints, x: Floats, theta: Floats, seeds: Floats, prior: Floats) -> int:
    """The unknowns and their derivatives by `x`; and the log prior of `x`, with its gradient."""
    prior[0] = 0.0
    for j in range(target[COUNT]):
        row = floats_at(target[TABLE])[j * ROW :]
        u = x[j]
        pace = 1.0
        bend = 0.0
        if row[SQUEEZE] != 0.0:
            share = 1.0 / (1.0 + math.exp(-u))
            rest = 1.0 / (1.0 + math.exp(u))
            u = row[LOW] + (row[HIGH] - row[LOW]) * share
            pace = (row[HIGH] - row[LOW]) * share * rest
            bend = rest - share
        value = u
        slope = 1.0
        if row[BEND] != STRAIGHT:
            up = math.exp(u)
            down = 1.0 / up if row[BEND] == HYPERBOLIC else 0.0
            value = up - down
            slope = up + down
            bend += pace * value / slope
        theta[j] = v = row[SHIFT] + row[SCALE] * value
        seeds[j] = seed = row[SCALE] * slope * pace
        if target[WITH_PRIOR]:
            # Every prior is a sum of these five terms.
            c = row[PRIOR:]
            logarithm = math.log(v) if c[0] != 0.0 or c[1] != 0.0 else 0.0
            prior[0] += (c[0] + c[1] * logarithm) * logarithm + (c[2] + c[3] * v) * v
            prior[0] += math.log(abs(seed)) + (c[4] * math.log1p(-v) if c[4] != 0.0 else 0.0)
            by_log = (c[0] + 2.0 * c[1] * logarithm) / v if logarithm != 0.0 or v == 1.0 else 0.0
            by_rest = c[4] / (1.0 - v) if c[4] != 0.0 else 0.0
            prior[j + 1] = (by_log + c[2] + 2.0 * c[3] * v - by_rest) * seed + bend
    return 0


def density(target: Ints, x: Floats, slopes: int, out: Floats) -> int:
    """The log density, and with `slopes` its gradient. It is UNDECIDED if that needs Python."""
    count = target[COUNT]
    theta = floats_at(target[WORK])
    prior = theta[2 * count :]
    _unknowns(target, x, theta, theta[count:], prior)
    status = UNDECIDED
    if target[LIKELIHOOD]:
        status = call(target[LIKELIHOOD], target[LIKELIHOOD_JOB], theta, theta[count:], slopes, out)
    if status == UNDECIDED and not slopes:
        call(target[GENERAL])
        out[0] = theta[3 * count + 1]
        status = DONE
    for j in range((count + 1 if slopes else 1) if target[WITH_PRIOR] else 0):
        out[j] += prior[j]
    for j in range((count + 1 if slopes else 1) if status == DONE else 0):
        status = status if out[j] - out[j] == 0.0 else IMPOSSIBLE
    if status != DONE:
        out[0] = math.log(0.0)
    return status


def _located(count: int, centre: Floats, root: Floats, z: Floats, x: Floats) -> int:
    for i in range(count):
        total = centre[i]
        for j in range(i + 1):
            total += root[i * count + j] * z[j]
        x[i] = total
    return 0


def _path(
    target: Ints, shape: Floats, z: Floats, momentum: Floats, size: float, steps: int, out: Floats
) -> int:
    """Leapfrog steps. `out` gets the log density at the end; `x` follows its gradient."""
    count = target[COUNT]
    x = out[count + 1 :]
    for step in range(steps + 1):
        _located(count, shape, shape[count:], z, x)
        if density(target, x, 1, out) != DONE:
            return 0
        for j in range(count):
            force = 0.0
            for i in range(j, count):
                force += shape[count + i * count + j] * out[i + 1]
            momentum[j] += (0.5 if step == 0 or step == steps else 1.0) * size * force
            z[j] += size * momentum[j] if step < steps else 0.0
    return 1


def chain(
    target: Ints, shape: Floats, length: int, plan: Floats, state: Floats, work: Floats, out: Floats
) -> int:
    """Gives the steps made. The `state` is a log density and a point z, which stands for
    centre + root z; the `shape` has that centre and lower triangle.

    A step's row of the `plan` has its kind, size, leapfrog steps, a log uniform and normals. Its
    row of `out` gets the log density, the point, and the probability with which it was accepted.
    """
    count = target[COUNT]
    z = state[1:]
    trial = work[2 * count + 1 :]
    for step in range(length):
        if ints_at(target[STOP])[0]:
            return step
        row = plan[step * (count + 4) :]
        normals = row[4:]
        here = there = energy = 0.0
        for j in range(count):
            trial[j] = (0.0 if row[0] == FRESH else z[j]) + (
                0.0 if row[0] == PATH else row[1] * normals[j]
            )
            here += z[j] * z[j]
            there += trial[j] * trial[j]
            energy += 0.5 * normals[j] * normals[j]
        ratio = 0.0
        is_open = 1
        if row[0] == PATH:
            steps = 1
            while steps < row[2]:
                steps += 1
            is_open = _path(target, shape, trial, normals, row[1], steps, work)
            ratio = energy
            for j in range(count):
                ratio -= 0.5 * normals[j] * normals[j]
        elif row[0] == FRESH:
            ratio = 0.5 * (FREEDOM + count) * math.log((FREEDOM + there) / (FREEDOM + here))
        work[0] = math.log(0.0)
        if is_open:  # after a path too, so that a point has one density however it was reached
            _located(count, shape, shape[count:], trial, work[count + 1 :])
            density(target, work[count + 1 :], 0, work)
        ratio += work[0] - state[0]
        if ratio > row[3]:
            state[0] = work[0]
            for j in range(count):
                z[j] = trial[j]
        kept = out[step * (count + 2) :]
        for j in range(count + 1):
            kept[j] = state[j]
        kept[count + 1] = math.exp(min(ratio, 0.0)) if ratio == ratio else 0.0
    return length
