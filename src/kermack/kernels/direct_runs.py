"""Machine code that tends the lanes of the direct method. It is the same for every model.

The model's own loop (`direct_source`) makes events in all lanes until one of them needs something
else: an output, the next piece of time, a look at its gauges, or a new run. That is done here, to
that lane alone. So no lane waits for another, and a run is the same in whichever company.

The work area has a row for each quantity, and in it an entry for each lane. A lane's next event is
drawn and not yet made: it is at the time NEXT, in the channel whose share of the sums holds POINT.
"""

from __future__ import annotations

from math import inf, nan

from kermack.engine.language import (
    Floats,
    Ints,
    call,
    floats_at,
    ints_at,
    trailing_zeros,
    wrapping,
)
from kermack.system.faults import BELOW_ZERO, ENDLESS, FINISHED, NEGATIVE_RATE, UNBOUNDED_RATE

ROOM = 8  # for lanes, in each row; a loop may use fewer

# The job: whole numbers, then addresses. Those from STREAMS on are the Batch's arrays.
TAKEN, LIVE, SPENT, ROWS, SEED, BUDGET, CHANNELS, COMPARTMENTS, STRATA = range(9)
START_STEP, TIME_COUNT, COUNTERS, COLUMNS, GAUGE_COUNT, PIECES, TIMED = range(9, 16)
EVENTS_OF, CURVE_OF, WORK, FACTS, STEPS, CONSTANTS, EDGES, UPPERS, LOWERS = range(16, 25)
STARTS, PLACE_INFECTIONS, PLACE_FINAL, PLACE_PATHS = range(25, 29)
STREAMS, NOWS, TIMES, STOP, COUNTER_OF, COUNTS, GAUGE_STEPS, GAUGES, PATHS, FINAL = range(29, 39)
EVENTS, INFECTIONS, PEAKS, PEAK_TIMES, DURATIONS, ENDS, STATUS, CULPRIT = range(39, 47)
# The rows of the work area: four words of the generator, these, the channels', and the people.
ROW, SLOT, PIECE, NOW, NEXT, POINT, LIMIT, LEFT, FLOOR, DOUBT = range(4, 14)
INFECTED, PEAK, PEAK_TIME, DURATION, FIRST_CHANNEL = range(14, 19)
SUM, TALLY, COST, UPPER, LOWER, CHANNEL_ROWS = range(6)
# The facts of a channel. CURVE is its column in the timetable, or -1.
FLOW, INFECTS, TARGET, CURVE, FACT_COUNT = range(5)

_NO_EVENT = -1.0  # a point below every channel
_LEAST_COST = 2.0**-16
_SPELL = 2**21  # events, after which Python gets to hear Ctrl-C
_MOST = 2.0**62


def _scrambled(z: int) -> int:
    z = wrapping(z ^ (z >> 30), 0xBF58476D1CE4E5B9, 0)
    z = wrapping(z ^ (z >> 27), 0x94D049BB133111EB, 0)
    return z ^ (z >> 31)


def _start_stream(own: Ints, left: int, right: int) -> int:
    """As `random.start_stream`, from the seed and the run."""
    for step in (1, 2, 3, 4, 5, 6, 7):
        mixed = left ^ _scrambled(wrapping(step, 0x9E3779B97F4A7C15, right))
        left = right
        right = mixed
        if step == 4:
            own[0] = left
            own[ROOM] = right
    own[2 * ROOM] = left
    own[3 * ROOM] = right | 1
    return 0


def count(job: Ints, w: Floats, row: int, slot: int) -> int:
    """Enter the events since the last count. Gives 1 if they have taken a gauge to a bound.

    Each event uses up its COST of what is LEFT, and the lane comes back when nothing is. A cost is
    at least the share of the way to the nearest bound, so no earlier event can have reached one.
    """
    is_reached = 0
    for j in range(job[CHANNELS]):
        w[(FIRST_CHANNEL + j * CHANNEL_ROWS + COST) * ROOM] = _LEAST_COST
    for gauge in range(job[GAUGE_COUNT]):
        steps = floats_at(job[GAUGE_STEPS])[gauge:]
        bounds = floats_at(job[GAUGES])[2 * (row * job[GAUGE_COUNT] + gauge) :]
        moved = 0.0
        for j in range(job[CHANNELS]):
            flow = ints_at(job[FACTS])[j * FACT_COUNT + FLOW]
            if flow >= 0:
                tally = w[(FIRST_CHANNEL + j * CHANNEL_ROWS + TALLY) * ROOM]
                moved += tally * steps[flow * job[GAUGE_COUNT]]
        bounds[0] += moved
        bounds[1] -= moved
        is_reached |= moved != 0.0 and min(bounds[0], bounds[1]) <= 0.0
        for j in range(job[CHANNELS]):
            flow = ints_at(job[FACTS])[j * FACT_COUNT + FLOW]
            if flow >= 0:
                step = steps[flow * job[GAUGE_COUNT]]
                cost = w[(FIRST_CHANNEL + j * CHANNEL_ROWS + COST) * ROOM :]
                way = min(bounds[0], bounds[1])
                if step != 0.0:
                    cost[0] = max(cost[0], abs(step) / max(abs(step), way))
    w[LEFT * ROOM] = 0.999999  # for rounding

    first = (row * (job[TIME_COUNT] + 1) + slot) * job[COUNTERS] * job[COLUMNS]
    events = infections = 0
    for j in range(job[CHANNELS]):
        facts = ints_at(job[FACTS])[j * FACT_COUNT :]
        number = int(w[(FIRST_CHANNEL + j * CHANNEL_ROWS + TALLY) * ROOM])
        w[(FIRST_CHANNEL + j * CHANNEL_ROWS + TALLY) * ROOM] = 0.0
        counts = ints_at(job[COUNTS])[first + min(facts[TARGET], job[COLUMNS] - 1) :]
        events += number
        if facts[INFECTS]:
            cases = number * facts[INFECTS]
            infections += cases
            counts[0] += cases
            if job[PLACE_INFECTIONS]:
                ints_at(job[PLACE_INFECTIONS])[row * job[STRATA] + facts[TARGET]] += cases
        if facts[FLOW] >= 0:
            counter = ints_at(job[COUNTER_OF])[facts[FLOW]]
            if counter >= 0:
                counts[counter * job[COLUMNS]] += number
    ints_at(job[EVENTS])[row] += events
    ints_at(job[INFECTIONS])[row] += infections
    job[SPENT] += events
    return is_reached


def write(job: Ints, w: Floats, totals: int, by_place: int, first: int, last: int) -> int:
    """The people, into these rows of the arrays at two addresses. The second may be 0."""
    people = w[(FIRST_CHANNEL + job[CHANNELS] * CHANNEL_ROWS) * ROOM :]
    size = job[COMPARTMENTS] * job[STRATA]
    for compartment in range(job[COMPARTMENTS]):
        total = 0.0
        for entry in range(compartment * job[STRATA], (compartment + 1) * job[STRATA]):
            total += people[entry * ROOM]
            for k in range(first, last if by_place else first):
                ints_at(by_place)[k * size + entry] = int(min(people[entry * ROOM], _MOST))
        for k in range(first, last):
            ints_at(totals)[k * job[COMPARTMENTS] + compartment] = int(min(total, _MOST))
    return 0


def _enter(job: Ints, w: Floats, piece: int) -> int:
    """Take the bounds of this piece of time."""
    for j in range(job[CHANNELS] if job[TIMED] else 0):
        curve = ints_at(job[FACTS])[j * FACT_COUNT + CURVE]
        rows = w[(FIRST_CHANNEL + j * CHANNEL_ROWS) * ROOM :]
        if curve >= 0:
            rows[UPPER * ROOM] = floats_at(job[UPPERS])[piece * job[TIMED] + curve]
            rows[LOWER * ROOM] = floats_at(job[LOWERS])[piece * job[TIMED] + curve]
    return piece


def _set_limit(job: Ints, w: Floats, own: Ints) -> int:
    limit = min(floats_at(job[ENDS])[own[ROW * ROOM]], floats_at(job[EDGES])[own[PIECE * ROOM] + 1])
    if own[SLOT * ROOM] < job[TIME_COUNT]:
        limit = min(limit, floats_at(job[TIMES])[own[SLOT * ROOM]])
    w[LIMIT * ROOM] = limit
    return 0


def _begin(job: Ints, w: Floats, own: Ints, row: int) -> int:
    _start_stream(own, job[SEED], ints_at(job[STREAMS])[row])
    people = w[(FIRST_CHANNEL + job[CHANNELS] * CHANNEL_ROWS) * ROOM :]
    for entry in range(job[COMPARTMENTS] * job[STRATA]):
        people[entry * ROOM] = ints_at(job[STARTS])[row * job[START_STEP] + entry]
    now = floats_at(job[NOWS])[row]
    w[NEXT * ROOM] = w[DURATION * ROOM] = now
    w[POINT * ROOM] = _NO_EVENT
    w[PEAK * ROOM] = -1.0
    w[FLOOR * ROOM] = 0.0 if floats_at(job[ENDS])[row] == inf else -inf
    piece = 0
    pieces = job[PIECES]
    while pieces > 1:
        half = pieces >> 1
        piece += half * (floats_at(job[EDGES])[piece + half] <= now)
        pieces -= half
    own[ROW * ROOM] = row
    own[SLOT * ROOM] = 0
    own[PIECE * ROOM] = _enter(job, w, piece)
    if job[GAUGE_COUNT] or row < ROOM:  # else the lane's last run has left it ready
        count(job, w, row, 0)
    return _set_limit(job, w, own)


def fail(job: Ints, row: int, status: int, channel: int, t: float) -> int:
    """Earlier runs go on, since one of them may fail too. Later ones are dropped."""
    ints_at(job[STATUS])[row] = status
    ints_at(job[CULPRIT])[row] = ints_at(job[FACTS])[channel * FACT_COUNT + FLOW]
    floats_at(job[ENDS])[row] = t
    job[ROWS] = row
    return 1


def _examine(job: Ints, w: Floats, row: int) -> int:
    """Thin the next event, and see that it has people to take. Gives 1 if the run fails."""
    rows = w[FIRST_CHANNEL * ROOM :]
    below = 0.0
    channel = 0
    while channel + 1 < job[CHANNELS] and rows[SUM * ROOM] <= w[POINT * ROOM]:
        below = rows[SUM * ROOM]
        rows = rows[CHANNEL_ROWS * ROOM :]
        channel += 1
    if ints_at(job[FACTS])[channel * FACT_COUNT + CURVE] >= 0:
        # Where the point lies within the channel's share is as good as another random number.
        height = (w[POINT * ROOM] - below) / (rows[SUM * ROOM] - below) * rows[UPPER * ROOM]
        if not call(job[CURVE_OF], job[CONSTANTS], channel, w[NEXT * ROOM], height):
            w[POINT * ROOM] = _NO_EVENT
            return 0
    people = w[(FIRST_CHANNEL + job[CHANNELS] * CHANNEL_ROWS) * ROOM :]
    size = job[COMPARTMENTS] * job[STRATA]
    for entry in range(size):
        if people[entry * ROOM] + floats_at(job[STEPS])[channel * size + entry] < 0.0:
            return fail(job, row, BELOW_ZERO, channel, w[NEXT * ROOM])
    return 0


def _tend(job: Ints, w: Floats, own: Ints) -> int:
    """Gives 1 if the lane is free for another run."""
    row = own[ROW * ROOM]
    if row < 0 or row >= job[ROWS]:
        return 1
    slot = own[SLOT * ROOM]
    now = w[NOW * ROOM]
    end = now if w[INFECTED * ROOM] <= w[FLOOR * ROOM] else floats_at(job[ENDS])[row]
    if w[LEFT * ROOM] <= 0.0:
        end = now if count(job, w, row, slot) else end
        if ints_at(job[EVENTS])[row] > job[BUDGET]:
            return fail(job, row, ENDLESS, 0, now)
    sums = w[(FIRST_CHANNEL + SUM) * ROOM :]
    if now < end and not abs(sums[(job[CHANNELS] - 1) * CHANNEL_ROWS * ROOM]) < inf:
        channel = 0
        while abs(sums[channel * CHANNEL_ROWS * ROOM]) < inf:
            channel += 1
        is_negative = sums[channel * CHANNEL_ROWS * ROOM] < 0.0
        return fail(job, row, NEGATIVE_RATE if is_negative else UNBOUNDED_RATE, channel, now)

    edge = floats_at(job[EDGES])[own[PIECE * ROOM] + 1]
    t = min(edge, w[NEXT * ROOM])
    is_over = now >= end or t >= end
    last = job[TIME_COUNT] if is_over else slot
    while last < job[TIME_COUNT]:
        if floats_at(job[TIMES])[last] >= t:
            break
        last += 1
    if last > slot or is_over:
        count(job, w, row, slot)
    if last > slot:
        first = row * job[TIME_COUNT]
        write(job, w, job[PATHS], job[PLACE_PATHS], first + slot, first + last)
    if is_over:
        write(job, w, job[FINAL], job[PLACE_FINAL], row, row + 1)
        ints_at(job[PEAKS])[row] = int(min(w[PEAK * ROOM], _MOST))
        floats_at(job[PEAK_TIMES])[row] = w[PEAK_TIME * ROOM]
        floats_at(job[DURATIONS])[row] = nan if w[INFECTED * ROOM] > 0.0 else w[DURATION * ROOM]
        floats_at(job[ENDS])[row] = end
        ints_at(job[STATUS])[row] = FINISHED
        return 1
    own[SLOT * ROOM] = last
    if t == edge:  # waiting has no memory, so it starts afresh there
        own[PIECE * ROOM] = _enter(job, w, own[PIECE * ROOM] + 1)
        w[NEXT * ROOM] = edge
        w[POINT * ROOM] = _NO_EVENT
    _set_limit(job, w, own)
    if t < edge and w[DOUBT * ROOM] > 0.0:
        return _examine(job, w, row)
    return 0


def advance(job: Ints) -> int:
    """Work for a spell. Gives 1 if there is more to do."""
    job[SPENT] = 0
    while job[LIVE] and job[SPENT] < _SPELL and not ints_at(job[STOP])[0]:
        due = job[LIVE]
        if job[TAKEN]:
            due = call(job[EVENTS_OF], job[WORK], job[CONSTANTS], job[LIVE])
        else:
            for lane in range(ROOM):
                ints_at(job[WORK])[ROW * ROOM + lane] = -1
        while due:
            lane = trailing_zeros(due)
            due ^= 1 << lane
            job[SPENT] += 16
            w = floats_at(job[WORK])[lane:]
            own = ints_at(job[WORK])[lane:]
            if _tend(job, w, own):
                if job[TAKEN] < job[ROWS]:
                    _begin(job, w, own, job[TAKEN])
                    job[TAKEN] += 1
                else:
                    job[LIVE] ^= 1 << lane
    return job[LIVE] and not ints_at(job[STOP])[0]
