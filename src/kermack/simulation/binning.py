"""Machine code for the histograms of a Tally. With NumPy they took as long as the runs."""

from __future__ import annotations

from math import floor

from kermack.engine.language import Floats, Ints


def _bin(place: float, size: int) -> int:
    return int(min(max(0.0, place), size - 1.0))


def merge(bins: Ints, entries: int, size: int, old: Floats, new: Floats, spare: Ints) -> int:
    """`old` and `new` have each entry's width, and then where its bins start, in widths."""
    for entry in range(entries):
        if old[entry] != new[entry] or old[entries + entry] != new[entries + entry]:
            own = bins[entry * size :]
            ratio = old[entry] / new[entry]
            for k in range(size):
                spare[k] = own[k]
                own[k] = 0
            for k in range(size):
                if spare[k]:
                    place = floor((old[entries + entry] + k) * ratio) - new[entries + entry]
                    own[_bin(place, size)] += spare[k]
    return 0


def count(bins: Ints, entries: int, size: int, scales: Floats, rows: Floats, runs: int) -> int:
    """A few entries at a time, whose bins then stay in the cache."""
    for first in range(0, entries, 8):
        for run in range(runs):
            for entry in range(first, min(first + 8, entries)):
                place = floor(rows[run * entries + entry] / scales[entry]) - scales[entries + entry]
                bins[entry * size + _bin(place, size)] += 1
    return 0
