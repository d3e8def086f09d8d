"""Machine code that runs the stages of any channels, and their derivatives in forward mode.

All numbers lie in one array `w`: the state, the time, then parameters and computed fields. The
*plan* has a row for each stage. The *job* holds the addresses of a plan and of its arrays.
"""

from __future__ import annotations

from kermack.engine.language import (
    Floats,
    Ints,
    Lanes,
    call,
    floats_at,
    ints_at,
    lanes,
    lanes_at,
    largest,
)

# A sum's row. Its weights are an address if it is FIXED, and else a position in `w`.
# The columns of one that is WEIGHTED count from its SHIFT.
# Its first sums, IN_FOURS, share their columns with their neighbours, as in a contact matrix.
KIND, SIZE, OUT, STEADY, STARTS, COLUMNS, WEIGHTS, UNROLLED, SHIFT, IN_FOURS = range(10)
# A map's row, after the first four. Each link is an output, an operand and its stride.
OPERANDS, VALUES, SLOPES, FIRST_SLOPE, LINKS, LINK_COUNT = range(4, 10)
ROW = 10
FIXED, WEIGHTED, MAP = range(3)
# The job. It gives the sums that the plan's row at RESULT describes.
PLAN, STAGES, RESULT, STATES, WIDTH, WORK, PARTIALS, TANGENTS, DIRECTIONS, BY_ALL = range(10)
# After the state in `w`. While HELD is 1, conditions on the state keep their modes.
# STEADY stages depend on parameters alone, and run only when these are FRESH.
CLOCK, HELD, FRESH = range(3)


def _product(row: Ints, weights: Floats, source: Lanes, out: Lanes) -> int:
    starts = ints_at(row[STARTS])
    columns = ints_at(row[COLUMNS])
    for i in range(row[SIZE]):
        total = lanes(0.0)
        for k in range(starts[i], starts[i + 1]):
            total += weights[k] * source[columns[k]]
        out[i] = total
    return 0


def weighted(row: Ints, weights: Lanes, source: Lanes, out: Lanes, adds: int) -> int:
    starts = ints_at(row[STARTS])
    columns = ints_at(row[COLUMNS])
    i = 0
    totals = {}
    while i < row[IN_FOURS]:
        count = starts[i + 1] - starts[i]
        for q in (0, 1, 2, 3):
            totals[q] = out[i + q] if adds else 0.0
        for k in range(starts[i], starts[i + 1]):
            entry = source[columns[k]]
            for q in (0, 1, 2, 3):
                totals[q] += weights[k + q * count] * entry
        for q in (0, 1, 2, 3):
            out[i + q] = totals[q]
        i += 4
    for i in range(row[IN_FOURS], row[SIZE]):
        total = out[i] if adds else 0.0
        for k in range(starts[i], starts[i + 1]):
            total += weights[k] * source[columns[k]]
        out[i] = total
    return 0


def _is_finite(result: Ints, w: Lanes, out: Lanes) -> int:
    """It takes the sums, by code of their own if they have been unrolled."""
    if result[UNROLLED]:
        return call(result[UNROLLED], w, out)
    _product(result, floats_at(result[WEIGHTS]), w, out)
    is_wrong = lanes(0.0) > 0.0
    for i in range(result[SIZE]):
        is_wrong = is_wrong or out[i] - out[i] != 0.0
    if is_wrong:
        return 0
    return 1


def _evaluate(job: Ints, t: float, x: Lanes, out: Lanes) -> int:
    """Rounding below 0, or a condition held past its switch, must not spoil a root or a power."""
    w = lanes_at(job[WORK])
    n = job[STATES]
    result = ints_at(job[RESULT])
    held = w[n + HELD]
    w[n + CLOCK] = t
    for attempt in range(3):
        for i in range(n):
            w[i] = x[i]
        for i in range(n if attempt else 0):
            w[i] = max(x[i], 0.0)
        w[n + HELD] = held if attempt < 2 else 0.0
        for stage in range(job[STAGES]):
            row = ints_at(job[PLAN])[stage * ROW :]
            if row[STEADY] and w[n + FRESH] == 0.0:
                continue
            if row[KIND] == MAP:
                call(row[VALUES], row[SIZE], w, w[row[OUT] :], row[OPERANDS])
            elif row[KIND] == FIXED:
                _product(row, floats_at(row[WEIGHTS]), w, w[row[OUT] :])
            else:
                weighted(row, w[row[WEIGHTS] :], w[row[SHIFT] :], w[row[OUT] :], 0)
        if _is_finite(result, w, out):
            break
    w[n + HELD] = held
    w[n + FRESH] = 0.0
    return 0


def partials(job: Ints) -> int:
    """Each map's derivatives by its operands, where the job was last evaluated."""
    for stage in range(job[STAGES]):
        row = ints_at(job[PLAN])[stage * ROW :]
        if row[KIND] == MAP and row[LINK_COUNT]:
            out = lanes_at(job[PARTIALS])[row[FIRST_SLOPE] :]
            call(row[SLOPES], row[SIZE], job[WORK], out, row[OPERANDS])
    return 0


def tangent(job: Ints, dw: Lanes, out: Lanes) -> int:
    """The results' change for the change `dw` of the state, the time and the parameters."""
    w = lanes_at(job[WORK])
    for stage in range(job[STAGES]):
        row = ints_at(job[PLAN])[stage * ROW :]
        if row[STEADY] and not job[BY_ALL]:
            continue
        size = row[SIZE]
        changed = dw[row[OUT] :]
        if row[KIND] == FIXED:
            _product(row, floats_at(row[WEIGHTS]), dw, changed)
        elif row[KIND] == WEIGHTED:
            weighted(row, w[row[WEIGHTS] :], dw[row[SHIFT] :], changed, 0)
            if job[BY_ALL]:
                weighted(row, dw[row[WEIGHTS] :], w[row[SHIFT] :], changed, 1)
        else:
            last = -1
            for k in range(row[LINK_COUNT]):
                link = ints_at(row[LINKS])[3 * k :]
                slopes = lanes_at(job[PARTIALS])[row[FIRST_SLOPE] + k * size :]
                target = changed[link[0] * size :]
                for i in range(size):
                    # An infinite slope by something that does not change adds nothing.
                    change = dw[link[1] + link[2] * i]
                    before = target[i] if link[0] == last else 0.0
                    target[i] = before + (slopes[i] * change if change != 0.0 else 0.0)
                last = link[0]
    result = ints_at(job[RESULT])
    _product(result, floats_at(result[WEIGHTS]), dw, out)
    return 0


def field(job: Ints, t: float, y: Lanes, out: Lanes) -> int:
    """The results at the state that `y` starts with, then their changes in each direction."""
    _evaluate(job, t, y, out)
    if job[DIRECTIONS]:
        partials(job)
    size = ints_at(job[RESULT])[SIZE]
    for direction in range(job[DIRECTIONS]):
        dw = lanes_at(job[TANGENTS])[direction * job[WIDTH] :]
        for i in range(job[STATES]):
            dw[i] = y[(direction + 1) * size + i]
        tangent(job, dw, out[(direction + 1) * size :])
    return 0


def derivative(job: Ints, count: int, columns: Ints, out: Lanes) -> int:
    """A row for each of the `columns` of `w`, where the job was last evaluated."""
    partials(job)
    dw = lanes_at(job[TANGENTS])
    for k in range(count):
        dw[columns[k]] = 1.0
        tangent(job, dw, out[k * ints_at(job[RESULT])[SIZE] :])
        dw[columns[k]] = 0.0
    return 0


def sample(job: Ints, count: int, points: Lanes, numbers: int, slots: Ints, out: Lanes) -> int:
    """The results at many points, each a time, a state, and `numbers` for the `slots` of `w`."""
    for k in range(count):
        point = points[k * (1 + job[STATES] + numbers) :]
        for i in range(numbers):
            lanes_at(job[WORK])[slots[i]] = point[1 + job[STATES] + i]
            lanes_at(job[WORK])[job[STATES] + FRESH] = 1.0
        field(job, largest(point[0]), point[1:], out[k * ints_at(job[RESULT])[SIZE] :])
    return 0
