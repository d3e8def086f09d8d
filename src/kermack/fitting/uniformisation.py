"""Machine code that takes a distribution over listed states forward in time (Jensen 1953)."""

from __future__ import annotations

from kermack.engine.language import Floats, Ints

_LARGE = 2.0**64


def propagate(
    size: int, mean: float, starts: Ints, sources: Ints, shares: Floats, work: Floats, out: Floats
) -> int:
    """`out` becomes the sum over k of (mean P)^k / k! times itself, over 2 to the power returned.

    Row i of P has the `shares` from `starts[i]` on, in the columns `sources`. No term is negative,
    and the sum ends when the last changes no entry, so even the rarest state keeps its digits.
    """
    for i in range(size):
        work[i] = out[i]
    k = 0
    side = 0
    power = 0
    is_open = 1
    while is_open:
        term = work[side:]
        side = size - side
        k += 1
        following = work[side:]
        factor = mean / k
        total = 0.0
        is_open = 0
        for i in range(size):
            value = 0.0
            for j in range(starts[i], starts[i + 1]):
                value += shares[j] * term[sources[j]]
            value = value * factor if value > 1e-280 else 0.0
            following[i] = value
            out[i] += value
            total += value
            is_open = 1 if value > 1e-15 * out[i] else is_open
        if total > _LARGE:
            power += 64
            for i in range(size):
                following[i] /= _LARGE
                out[i] = out[i] / _LARGE if out[i] > 1e-280 else 0.0
    return power
