"""Whole households for a given number of people."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kermack.populations.households.strata import Block


def whole_households(shares: Mapping[Block, float], people: int) -> dict[Block, int]:
    """Households by block, close to the shares and with exactly these people in them.

    If the sizes cannot add up to that, one smaller household takes those who are left.
    """
    mean = sum(block.size * share for block, share in shares.items())
    wanted = {block: people * share / mean for block, share in shares.items()}
    by_patch = np.bincount([b.patch for b in wanted], [b.size * n for b, n in wanted.items()])
    town: dict[Block, int] = {}
    for patch, residents in enumerate(apportioned(people, by_patch / by_patch.sum()).tolist()):
        own = {block: n for block, n in wanted.items() if block.patch == patch}
        town |= _in_one_patch(own, residents)
    return town


def _in_one_patch(wanted: Mapping[Block, float], people: int) -> dict[Block, int]:
    counts = {block: int(number + 1e-9) for block, number in wanted.items()}
    left = people - sum(block.size * count for block, count in counts.items())
    while left < 0:  # only by rounding
        commonest = max(counts, key=counts.__getitem__)
        counts[commonest] -= 1
        left += commonest.size
    while fitting := [block for block in counts if block.size <= left]:
        block = max(fitting, key=lambda block: wanted[block] - counts[block])
        counts[block] += 1
        left -= block.size
    if left:
        smallest = min(counts)
        members = apportioned(left, np.array(smallest.members) / smallest.size)
        counts[Block(left, tuple(members.tolist()), smallest.patch)] = 1
    return {block: counts[block] for block in sorted(counts) if counts[block]}


def apportioned(total: int, shares: np.ndarray) -> np.ndarray:
    """Whole numbers that sum to `total`, by the largest remainders."""
    counts = np.floor(total * shares).astype(np.int64)
    counts[np.argsort(counts - total * shares, kind="stable")[: total - counts.sum()]] += 1
    return counts
