"""Machine code for a whole log-likelihood and its gradient: numbers, trajectory, observations.

All *numbers* (the initial state, `p` in each regime, the parameters that observations use) are
sums of products of *features*, which are expressions of the unknowns. Whatever has derivatives
keeps its value first and then one for each unknown.
"""

from __future__ import annotations

import math

from kermack.engine.evaluator import FRESH
from kermack.engine.language import Floats, Ints, call, floats_at, ints_at
from kermack.engine.runge_kutta import (
    ALLOWED,
    ARRIVED,
    BLOCK,
    CALM,
    END,
    FIELD,
    FIRST,
    FLOOR,
    JOB,
    LAST,
    LOWEST,
    MOST_STEPS,
    NEXT_TIME,
    NOW,
    OUTPUT,
    OWN,
    PAUSED,
    SCRATCH,
    SIZE,
    STATES,
    STEP,
    STEPS,
    STUCK,
    TIME_COUNT,
    TIMES,
    WIDTH,
)

POISSON, NEGATIVE_BINOMIAL, NORMAL, LOGNORMAL, BINOMIAL, EXACT = range(6)
FEWEST = 1e-280  # a mean below this stands for none
DONE, IMPOSSIBLE, UNDECIDED = range(3)  # the last leaves the point to the general solver
# The job: counts, then addresses.
UNKNOWNS, DIRECTIONS, FEATURES, PRODUCTS, TERMS, NUMBERS, SLOTS, FIXED, WINDOWS, KNOTS = range(10)
SUMS, ROWS, FLUXES, BUDGET, ADVANCE, FEATURE_CODE, FEATURE_TABLE, PRODUCT_STARTS = range(10, 18)
PRODUCT_MEMBERS, PRODUCT_TABLE, TERM_TABLE, TERM_FACTORS, BASE, NUMBER_TABLE = range(18, 24)
DIRECTION_OF, SLOT_TABLE, FIXED_TIMES, REGIMES, FLUX_TABLE, STEPPERS = range(24, 30)
SUM_STARTS, SUM_COLUMNS, SUM_WEIGHTS, SUM_TABLE, ROW_INTS, ROW_REALS, CELLS = range(30, 37)
WORK, MEANS, JOB_SIZE = range(37, 40)
# A stepper, without derivatives and then with them.
INTS, REALS, STATE, MEMORY, MEMORY_SIZE, TANGENTS, STEPPER_SIZE = range(7)
# A row of data. Its cells each have a pair for each input: the kind, and an index.
NOISE, CODE, INPUTS, CELL_COUNT, FIRST_CELL, AT, SINCE, ROW_SIZE = range(8)
VALUE, OUT_OF, CONSTANT, TIME = range(4)
AT_END, OVER_INTERVAL, A_NUMBER, THE_TIME = range(4)


def _add_digamma(x: float, sign: float, out: Floats) -> int:
    """To `out[2]`, by the recurrence and then Stirling's series."""
    total = 0.0
    while x < 8.0:
        total -= 1.0 / x
        x += 1.0
    s = 1.0 / (x * x)
    series = s * (1.0 / 12 - s * (1.0 / 120 - s * (1.0 / 252 - s * (1.0 / 240 - s / 132))))
    out[2] += sign * (total + math.log(x) - 0.5 / x - series)
    return 0


def _density(
    noise: int, y: float, n: float, mean: float, k: float, slopes: int, out: Floats
) -> int:
    """Without its constant; then its derivatives by the mean and by the spread `k`."""
    mu = max(mean, FEWEST)
    out[1] = out[2] = 0.0
    if noise == POISSON:
        out[0] = y * math.log(mu) - mu
        out[1] = y / mu - 1.0
    elif noise == NEGATIVE_BINOMIAL:
        odds = math.log1p(mu / k)
        out[0] = math.lgamma(y + k) - math.lgamma(k) + y * (math.log(mu / k) - odds) - k * odds
        out[1] = y / mu - (y + k) / (mu + k)
        if slopes:
            out[2] = (mu - y) / (mu + k) - odds
            _add_digamma(y + k, 1.0, out)
            _add_digamma(k, -1.0, out)
    elif noise == BINOMIAL:
        rest = max(1.0 - mean, FEWEST)
        out[0] = y * math.log(min(mu, 1.0)) + (n - y) * math.log(min(rest, 1.0))
        out[1] = y / mu - ((n - y) / rest if rest > FEWEST else 0.0)
    elif noise == EXACT:
        out[0] = math.log(1.0 if abs(y - mean) < 1e-9 else 0.0)
    else:
        z = (y - mean if noise == NORMAL else math.log(y / mu)) / k
        out[0] = -0.5 * z * z - math.log(k)
        out[1] = z / k if noise == NORMAL else z / (k * mu)
        out[2] = (z * z - 1.0) / k
    if mean < FEWEST and noise != NORMAL:
        out[1] = 0.0
    if not (k > 0.0 and mean - mean == 0.0):
        out[0] = math.log(0.0)
    return 0


def log_densities(noise: int, count: int, table: Floats, out: Floats) -> int:
    """Each row of the table has a value, what it is out of, the mean and the spread."""
    for i in range(count):
        row = table[4 * i :]
        _density(noise, row[0], row[1], row[2], row[3], 0, row)
        out[i] = row[0]
    return 0


def _numbers(job: Ints, theta: Floats, seeds: Floats, count: int) -> int:
    """With `count` derivatives, in the direction of each unknown's seed."""
    size = job[UNKNOWNS] + 1
    features = floats_at(job[FEATURE_TABLE])
    call(job[FEATURE_CODE], theta, seeds, features)
    products = floats_at(job[PRODUCT_TABLE])
    starts = ints_at(job[PRODUCT_STARTS])
    for m in range(job[PRODUCTS]):
        product = products[m * size :]
        for j in range(count + 1):
            product[j] = 1.0 * (j == 0)
        for k in range(starts[m], starts[m + 1]):
            feature = features[ints_at(job[PRODUCT_MEMBERS])[k] * size :]
            for j in range(1, count + 1):
                product[j] = product[j] * feature[0] + product[0] * feature[j]
            product[0] *= feature[0]
    numbers = floats_at(job[NUMBER_TABLE])
    terms = ints_at(job[TERM_TABLE])
    last = -1
    for k in range(job[TERMS]):
        entry = terms[2 * k]
        factor = floats_at(job[TERM_FACTORS])[k]
        for j in range(count + 1):
            base = floats_at(job[BASE])[entry] if j == 0 else 0.0
            before = numbers[j * job[NUMBERS] + entry] if entry == last else base
            numbers[j * job[NUMBERS] + entry] = (
                before + factor * products[terms[2 * k + 1] * size + j]
            )
        last = entry
    return 0


def _load(job: Ints, stepper: Ints, first: int, directions: int) -> int:
    """The `p` that starts at this entry of the numbers."""
    slots = ints_at(job[SLOT_TABLE])
    w = floats_at(stepper[MEMORY])
    for d in range(directions + 1):
        numbers = floats_at(job[NUMBER_TABLE])[
            ints_at(job[DIRECTION_OF])[d] * job[NUMBERS] + first :
        ]
        target = floats_at(
            stepper[TANGENTS] + 8 * (d - 1) * stepper[MEMORY_SIZE] if d else stepper[MEMORY]
        )
        for i in range(job[SLOTS]):
            target[slots[i]] = numbers[i]
    w[ints_at(stepper[INTS])[STATES] + FRESH] = 1.0
    return 0


def _trajectory(job: Ints, stepper: Ints, directions: int) -> int:
    """From knot to knot. Where unknowns move a knot, the derivatives jump with the field."""
    ints = ints_at(stepper[INTS])
    reals = floats_at(stepper[REALS])
    y = floats_at(stepper[STATE])
    scratch = floats_at(ints[SCRATCH])
    size = job[UNKNOWNS] + 1
    knots = floats_at(job[FEATURE_TABLE])[job[FEATURES] * size :]
    direction_of = ints_at(job[DIRECTION_OF])
    for d in range(directions + 1):
        for i in range(ints[BLOCK]):
            number = floats_at(job[NUMBER_TABLE])[
                direction_of[d] * job[NUMBERS] + min(i, ints[STATES] - 1)
            ]
            y[d * ints[BLOCK] + i] = number if i < ints[STATES] else 0.0
            scratch[ALLOWED * ints[WIDTH] + d * ints[BLOCK] + i] = 0.0
    scale = 0.0
    for i in range(ints[STATES]):
        scale = max(scale, y[i])
        if not y[i] >= 0.0:
            return UNDECIDED
    own = reals[OWN]
    reals[STEP] = reals[FLOOR] = reals[LOWEST] = t = 0.0
    ints[CALM] = ints[NEXT_TIME] = ints[STEPS] = segment = 0
    last = floats_at(ints[TIMES])[ints[TIME_COUNT] - 1]
    moved = -1
    status = ARRIVED
    while t < last and status == ARRIVED:
        end = last
        if segment < job[FIXED]:
            end = min(end, floats_at(job[FIXED_TIMES])[segment])
        was_moved = moved
        moved = -1
        for k in range(job[KNOTS]):
            if knots[k * size] > t and knots[k * size] <= end:
                end = knots[k * size]
                moved = k
        regime = segment
        for k in range(job[WINDOWS]):
            regime = 2 * regime + (knots[2 * k * size] <= t and t < knots[(2 * k + 1) * size])
            if knots[(2 * k + 1) * size] < knots[2 * k * size]:
                return IMPOSSIBLE
        first = ints_at(job[REGIMES])[regime]
        if first < 0:
            return IMPOSSIBLE
        margin = min(2e-15 * end, (end - t) / 4)
        if was_moved >= 0 and directions:
            call(ints[FIELD], ints[JOB], reals[LAST], y, scratch)
        _load(job, stepper, first, directions)
        if was_moved >= 0 and directions:
            call(ints[FIELD], ints[JOB], t + margin, y, scratch[ints[WIDTH] :])
            for d in range(1, directions + 1):
                shift = knots[was_moved * size + direction_of[d]]
                for i in range(ints[BLOCK]):
                    y[d * ints[BLOCK] + i] += shift * (scratch[i] - scratch[ints[WIDTH] + i])
        reals[NOW] = t
        reals[END] = end
        reals[FIRST] = t + margin
        reals[LAST] = end - margin
        ints[MOST_STEPS] = job[BUDGET]
        status = call(job[ADVANCE], ints, reals, y)
        for i in range(job[FLUXES]):
            if floats_at(stepper[MEMORY])[ints_at(job[FLUX_TABLE])[i]] < -1e-9 * scale / last:
                status = PAUSED
        t = end
        if segment < job[FIXED]:
            segment += floats_at(job[FIXED_TIMES])[segment] <= t
    reals[OWN] = own
    for k in range(ints[NEXT_TIME], ints[TIME_COUNT]):
        for i in range(ints[SIZE]):
            floats_at(ints[OUTPUT])[k * ints[WIDTH] + i] = y[i]
    if status == ARRIVED:
        return DONE
    return IMPOSSIBLE if status >= STUCK else UNDECIDED


def _sums(job: Ints, ints: Ints, directions: int) -> int:
    """Each sum over the state that observations use, at each time."""
    starts = ints_at(job[SUM_STARTS])
    out = floats_at(job[SUM_TABLE])
    for k in range(ints[TIME_COUNT]):
        for s in range(job[SUMS]):
            for d in range(directions + 1):
                y = floats_at(ints[OUTPUT])[k * ints[WIDTH] + d * ints[BLOCK] :]
                total = 0.0
                for i in range(starts[s], starts[s + 1]):
                    total += floats_at(job[SUM_WEIGHTS])[i] * y[ints_at(job[SUM_COLUMNS])[i]]
                out[(k * job[SUMS] + s) * (directions + 1) + d] = total
    return 0


def _observe(job: Ints, row: Ints, t: float, count: int, directions: int, mean: Floats) -> int:
    """The row's mean, which is a sum over its cells, and after it the spread."""
    size = job[UNKNOWNS] + 1
    n = row[INPUTS]
    inputs = mean[2 * size :]
    outputs = inputs[n:]
    numbers = floats_at(job[NUMBER_TABLE])
    now = floats_at(job[SUM_TABLE])[row[AT] * job[SUMS] * (directions + 1) :]
    then = floats_at(job[SUM_TABLE])[row[SINCE] * job[SUMS] * (directions + 1) :]
    for j in range(count + 1):
        mean[j] = mean[size + j] = 0.0
    for cell in range(row[CELL_COUNT]):
        pairs = ints_at(job[CELLS])[row[FIRST_CELL] + 2 * n * cell :]
        for i in range(n):
            kind = pairs[2 * i]
            inputs[i] = t
            if kind == A_NUMBER:
                inputs[i] = numbers[pairs[2 * i + 1]]
            elif kind != THE_TIME:
                at = pairs[2 * i + 1] * (directions + 1)
                inputs[i] = now[at] - (then[at] if kind == OVER_INTERVAL else 0.0)
        call(row[CODE], inputs, outputs)
        mean[0] += outputs[0]
        mean[size] = outputs[1]
        for i in range(n if count else 0):
            kind = pairs[2 * i]
            by_mean = outputs[2 + 2 * i]
            by_spread = outputs[3 + 2 * i] / row[CELL_COUNT]
            for j in range(1, count + 1 if kind == A_NUMBER else 0):
                change = numbers[j * job[NUMBERS] + pairs[2 * i + 1]]
                mean[j] += by_mean * change
                mean[size + j] += by_spread * change
            for d in range(1, directions + 1 if kind < A_NUMBER else 0):
                at = pairs[2 * i + 1] * (directions + 1) + d
                change = now[at] - (then[at] if kind == OVER_INTERVAL else 0.0)
                mean[ints_at(job[DIRECTION_OF])[d]] += by_mean * change
                mean[size + ints_at(job[DIRECTION_OF])[d]] += by_spread * change
    return 0


def log_likelihood(job: Ints, theta: Floats, seeds: Floats, slopes: int, out: Floats) -> int:
    """Into `out`, and with `slopes` its derivatives after it. MEANS gets each mean and spread."""
    count = job[UNKNOWNS] if slopes else 0
    directions = job[DIRECTIONS] if slopes else 0
    stepper = ints_at(job[STEPPERS])[STEPPER_SIZE * (directions > 0) :]
    _numbers(job, theta, seeds, count)
    status = _trajectory(job, stepper, directions)
    if status != DONE:
        return status
    _sums(job, ints_at(stepper[INTS]), directions)
    size = job[UNKNOWNS] + 1
    density = floats_at(job[WORK])
    mean = density[3:]
    for j in range(count + 1):
        out[j] = 0.0
    for r in range(job[ROWS]):
        row = ints_at(job[ROW_INTS])[r * ROW_SIZE :]
        given = floats_at(job[ROW_REALS])[4 * r :]
        _observe(job, row, given[TIME], count, directions, mean)
        floats_at(job[MEANS])[r] = mean[0]
        floats_at(job[MEANS])[job[ROWS] + r] = mean[size]
        _density(row[NOISE], given[VALUE], given[OUT_OF], mean[0], mean[size], slopes, density)
        out[0] += density[0] + given[CONSTANT]
        for j in range(1, count + 1):
            out[j] += density[1] * mean[j] + density[2] * mean[size + j]
    return DONE if out[0] - out[0] == 0.0 else IMPOSSIBLE
