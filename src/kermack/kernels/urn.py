"""Drawing one of many weighted items, at a cost that does not grow with their number.

Items are grouped by weight, four groups to each power of two. A draw picks a group in proportion
to its size times its cap, then a member, and a height below the cap. The caller accepts the item
if the height is below its true weight. That is composition and rejection (Slepoy, Thompson and
Plimpton 2008).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import int64

from kermack.kernels.compiler import inline, subroutine

_GROUPS = 512
_LOWEST = 4 * (1023 - 64)  # the exponent and the first two bits of 2^-64
_CAPS = (np.arange(_LOWEST + 1, _LOWEST + _GROUPS + 1) << 50).view(np.float64)
_INVERSES = 1 / _CAPS
_AT_ONCE = 8  # groups that a draw compares without a branch
HEAVIEST = float(_CAPS[-1])


class Urn(NamedTuple):
    members: np.ndarray  # groups by items; only the pages that are used take memory
    size: np.ndarray
    group: np.ndarray  # of each item, or -1
    position: np.ndarray
    span: np.ndarray  # the lightest and the heaviest group that may have members
    listed: np.ndarray  # the groups that have, the heaviest first
    starts: np.ndarray  # where the share of each begins; infinite after the last


def new_urn(items: int) -> Urn:
    return Urn(
        np.empty((_GROUPS, items), dtype=np.uint32),
        np.zeros(_GROUPS, dtype=np.int64),
        np.full(items, -1, dtype=np.int16),
        np.zeros(items, dtype=np.uint32),
        np.zeros(2, dtype=np.int64),
        np.zeros(_GROUPS + 1, dtype=np.int64),
        np.zeros(_GROUPS + _AT_ONCE + 1),
    )


@inline
def empty(urn: Urn) -> None:
    for group in range(_GROUPS):
        urn.size[group] = 0
    for item in range(len(urn.group)):
        urn.group[item] = -1
    urn.span[0], urn.span[1] = _GROUPS, -1


@inline
def weigh(urn: Urn, item: int, weight: float) -> bool:
    """Give an item a weight below HEAVIEST. True if that changes the total."""
    new: Any = max((np.float64(weight).view(np.int64) >> 50) - _LOWEST, 0) if weight > 0.0 else -1
    old = urn.group[item]
    if new == old:
        return False
    if old >= 0:
        urn.size[old] -= 1
        last = urn.members[old, urn.size[old]]
        urn.members[old, urn.position[item]] = last
        urn.position[last] = urn.position[item]
    if new >= 0:
        urn.members[new, urn.size[new]] = item
        urn.position[item] = urn.size[new]
        urn.size[new] += 1
        urn.span[0], urn.span[1] = min(urn.span[0], new), max(urn.span[1], new)
    urn.group[item] = new
    return True


@subroutine
def total_of(urn: Urn) -> float:
    """The rate of attempts. It is added up afresh, so that no rounding builds up."""
    lightest, heaviest = urn.span[0], urn.span[1]
    while heaviest >= lightest and urn.size[heaviest] == 0:
        heaviest -= 1
    while lightest <= heaviest and urn.size[lightest] == 0:
        lightest += 1
    urn.span[0], urn.span[1] = (lightest, heaviest) if lightest <= heaviest else (_GROUPS, -1)
    total, count = 0.0, 0
    for group in range(heaviest, lightest - 1, -1):
        urn.listed[count], urn.starts[count] = group, total
        total += urn.size[group] * _CAPS[np.uint64(group)]
        count += urn.size[group] > 0
    for beyond in range(_AT_ONCE):
        urn.starts[max(count, 1) + beyond] = np.inf
    return total


@inline
def draw(urn: Urn, point: float) -> tuple[Any, float]:
    """The item and the height at a uniform point below the total. If that is 0, they are void."""
    first = 0
    while point >= urn.starts[first + _AT_ONCE]:
        first += _AT_ONCE
    place = first
    for step in range(1, _AT_ONCE):
        place += point >= urn.starts[first + step]
    group, point = np.uint64(urn.listed[place]), point - urn.starts[place]
    member = max(min(int64(point * _INVERSES[group]), urn.size[group] - 1), 0)
    return urn.members[group, member], abs(point - member * _CAPS[group])
