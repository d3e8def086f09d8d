"""Machine code for first cases that fall in a different stratum in each run."""

from __future__ import annotations

from kermack.engine.language import Floats, Ints, wrapping

# The job. Each order is a compartment, how many join it, and the one that they leave, or -1.
SEED, FIRST, RUNS, COMPARTMENTS, STRATA, ORDER_COUNT, ORDERS = range(7)
_GOLDEN = 0x9E3779B97F4A7C15
_OTHER_STREAM = 2**62  # beyond any run's number


def _scrambled(z: int) -> int:
    z = wrapping(z ^ (z >> 30), 0xBF58476D1CE4E5B9, 0)
    z = wrapping(z ^ (z >> 27), 0x94D049BB133111EB, 0)
    return z ^ (z >> 31)


def scatter(job: Ints, people: Ints, shares: Floats) -> int:
    """`people` is runs by compartments by strata, and `shares` has each order's running sums.

    The random numbers are SplitMix64's (Steele, Lea and Flood 2014).
    """
    strata = job[STRATA]
    for row in range(job[RUNS]):
        own = people[row * job[COMPARTMENTS] * strata :]
        state = _scrambled(wrapping(1, _scrambled(job[SEED]), _OTHER_STREAM + job[FIRST] + row))
        for k in range(job[ORDER_COUNT]):
            order = job[ORDERS + 3 * k :]
            left = order[1]
            while left:
                state = wrapping(1, state, _GOLDEN)
                point = (_scrambled(state) >> 12) / (1 << 52) * shares[(k + 1) * strata - 1]
                stratum = 0
                size = strata
                while size > 1:
                    half = size >> 1
                    stratum += half * (shares[k * strata + stratum + half - 1] <= point)
                    size -= half
                source = max(order[2], 0) * strata + stratum
                if order[2] < 0 or own[source] > 0:
                    own[order[0] * strata + stratum] += 1
                    own[source] -= order[2] >= 0
                    left -= 1
    return 0
