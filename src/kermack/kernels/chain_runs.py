"""Machine code for Gillespie's (1977) direct method, on the fluxes of any channels.

A run is a row of numbers that starts with the state. Each channel adds its steps to the row, so
whatever else is linear in the events, such as totals and counts of flows, follows by itself.
"""

from __future__ import annotations

import math

from kermack.engine.language import Floats, Ints, call, floats_at, ints_at, wrapping
from kermack.system.faults import BELOW_ZERO, ENDLESS, FINISHED, NEGATIVE_RATE, UNBOUNDED_RATE

# Whole numbers, then addresses. The number infected follows the STATES, and then what is SHOWN.
STATES, WIDTH, SHOWN, CHANNELS, TIME_COUNT, BUDGET, SEED, GAUGES, FIELD, JOB = range(10)
STARTS, COLUMNS, STEPS, RATES, TIMES, PATHS, STOP, STREAMS, GAUGE_STEPS, BOUNDS = range(10, 20)
# Each run's marks and moments.
STATUS, CULPRIT, EVENTS, SLOT, DRAWS, MARKS = range(6)
NOW, UNTIL, PEAK, PEAK_TIME, DURATION, MOMENTS = range(6)
_GOLDEN = 0x9E3779B97F4A7C15
_ROUNDING = 1e-13


def _scrambled(z: int) -> int:
    z = wrapping(z ^ (z >> 30), 0xBF58476D1CE4E5B9, 0)
    z = wrapping(z ^ (z >> 27), 0x94D049BB133111EB, 0)
    return z ^ (z >> 31)


def _draw(stream: int, marks: Ints) -> int:
    """52 bits, by SplitMix64 (Steele, Lea and Flood 2014)."""
    marks[DRAWS] += 1
    return _scrambled(wrapping(marks[DRAWS], _GOLDEN, stream)) >> 12


def _lacks_people(job: Ints, channel: int, y: Floats) -> int:
    for k in range(ints_at(job[STARTS])[channel], ints_at(job[STARTS])[channel + 1]):
        entry = ints_at(job[COLUMNS])[k]
        if entry < job[STATES] and y[entry] + floats_at(job[STEPS])[k] < 0.0:
            return 1
    return 0


def _accumulate(job: Ints, y: Floats, rates: Floats, marks: Ints) -> int:
    """Turn the rates into running sums, or give a fault. 0/0 is 0 where nobody is left to take."""
    total = lowest = 0.0
    for channel in range(job[CHANNELS]):
        rate = rates[channel]
        if not (rate >= 0.0 and total + rate < 1e300):
            if rate < lowest:
                lowest = rate
                marks[CULPRIT] = channel
            elif not (rate < 0.0 or (rate != rate and _lacks_people(job, channel, y))):
                marks[CULPRIT] = channel
                return UNBOUNDED_RATE
            rate = 0.0
        total += rate
        rates[channel] = total
    return NEGATIVE_RATE if lowest < -_ROUNDING * total else 0


def _piece(
    job: Ints, row: int, end: float, is_open: int, y: Floats, marks: Ints, at: Floats
) -> int:
    """One run up to `end`, while the rates do not change in time. Gives a fault or 0."""
    rates = floats_at(job[RATES])
    stream = _scrambled(wrapping(1, _scrambled(job[SEED]), ints_at(job[STREAMS])[row]))
    middle = min(at[NOW] / 2 + end / 2, 1e300)
    infected = job[STATES]
    while not ints_at(job[STOP])[0] and (y[infected] > 0.0 or not is_open):
        call(job[FIELD], job[JOB], middle, y, rates)
        fault = _accumulate(job, y, rates, marks)
        if fault:
            return fault
        total = rates[job[CHANNELS] - 1]
        t = at[NOW] - math.log((_draw(stream, marks) + 0.5) / 4503599627370496.0) / total
        if not t < end:
            at[NOW] = end
            break
        at[NOW] = t
        while floats_at(job[TIMES])[marks[SLOT]] < t:
            path = floats_at(job[PATHS])[(row * job[TIME_COUNT] + marks[SLOT]) * job[SHOWN] :]
            for k in range(job[SHOWN]):
                path[k] = y[infected + 1 + k]
            marks[SLOT] += 1
        point = _draw(stream, marks) / 4503599627370496.0 * total
        channel = 0
        for k in range(job[CHANNELS] - 1):
            channel += rates[k] <= point
        marks[CULPRIT] = channel
        if _lacks_people(job, channel, y):
            return BELOW_ZERO
        before = y[infected]
        for k in range(ints_at(job[STARTS])[channel], ints_at(job[STARTS])[channel + 1]):
            y[ints_at(job[COLUMNS])[k]] += floats_at(job[STEPS])[k]
        at[PEAK_TIME] = t if y[infected] > at[PEAK] else at[PEAK_TIME]
        at[PEAK] = max(at[PEAK], y[infected])
        at[DURATION] = t if y[infected] == 0.0 and before > 0.0 else at[DURATION]
        marks[EVENTS] += 1
        if marks[EVENTS] > job[BUDGET]:
            return ENDLESS
        for k in range(job[GAUGES]):
            step = floats_at(job[GAUGE_STEPS])[channel * job[GAUGES] + k]
            bounds = floats_at(job[BOUNDS])[2 * (row * job[GAUGES] + k) :]
            bounds[0] += step
            bounds[1] -= step
            if step != 0.0 and min(bounds[0], bounds[1]) <= 0.0:
                at[UNTIL] = end = t
    return 0


def advance(job: Ints, count: int, edges: Floats, pieces: int, rows: Floats, marks: Ints) -> int:
    """The first `count` runs, past these edges. Gives the number before the first that failed."""
    for row in range(count):
        y = rows[row * job[WIDTH] :]
        own = marks[row * MARKS :]
        at = y[job[WIDTH] - MOMENTS :]
        is_open = 1 * (at[UNTIL] - at[UNTIL] != 0.0)
        for piece in range(pieces):
            end = min(edges[piece], at[UNTIL])
            if not own[STATUS] and end > at[NOW]:
                own[STATUS] = _piece(job, row, end, is_open, y, own, at)
        if own[STATUS] > FINISHED:
            return row
        if at[NOW] == at[UNTIL] or (is_open and y[job[STATES]] == 0.0):
            own[STATUS] = FINISHED
    return count
