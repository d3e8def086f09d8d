"""Leaps for so many strata that some count is always small, and no step could wait for each.

Only a compartment that is small in all strata together has its channels fire one at a time. The
others draw binomial numbers from their source, which cannot take more people than there are
(Tian and Burrage 2004). They take turns, forwards or backwards at random, so that somebody can pass
through two compartments in one step as often as they should, to second order in the step.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from kermack.kernels.compiler import inline, subroutine
from kermack.kernels.leap_rates import Leaps
from kermack.kernels.random import poisson, uniform
from kermack.kernels.tables import Tables

FROM_STRATA = 100
_LOCALLY = 4.0  # a count in one stratum may turn over this many times the tolerance
_TOTAL, _GAINED, _LOST, _NOISE = range(4)


@subroutine
def pooled_span(
    tables: Tables,
    leaps: Leaps,
    memory: np.ndarray,
    rates: np.ndarray,
    is_single: np.ndarray,
    work: Any,
) -> float:
    """Mark the channels that fire singly, and give the longest step for the others."""
    steps, gained, lost, pools, slots = (
        leaps.steps,
        work.gained,
        work.lost,
        work.pools,
        tables.slots,
    )
    for count in range(tables.counts):
        pools[count, _TOTAL] = pools[count, _GAINED] = pools[count, _LOST] = 0.0
        pools[count, _NOISE] = 0.0
    for stratum in range(tables.strata):
        for count in range(tables.counts):
            index = stratum * slots + count
            pools[count, _TOTAL] += memory[index]
            gained[index] = lost[index] = 0.0
    for kind in range(tables.kinds):
        first, last, singly, whole = leaps.first[kind], leaps.first[kind + 1], False, 0.0
        if first == last:
            continue
        for entry in range(steps.start[first], steps.start[first + 1]):
            index = int(steps.column[entry])
            is_small = pools[index % slots, _TOTAL] * leaps.tolerance < 3 * abs(steps.value[entry])
            singly |= is_small and leaps.is_watched[index]
        for channel in range(first, last):
            is_single[channel] = singly
            if not singly and rates[channel] > 0.0:
                whole += rates[channel]
                for entry in range(steps.start[channel], steps.start[channel + 1]):
                    size = steps.value[entry] * rates[channel]
                    gained[steps.column[entry]] += max(size, 0.0)
                    lost[steps.column[entry]] += max(-size, 0.0)
        for entry in range(steps.start[first], steps.start[first + 1]):
            count, size = int(steps.column[entry]) % slots, steps.value[entry]
            pools[count, _GAINED if size > 0 else _LOST] += abs(size) * whole
            pools[count, _NOISE] += size * size * whole
    pace = 0.0
    for count in range(tables.counts):
        room = leaps.tolerance * pools[count, _TOTAL]
        if pools[count, _NOISE] > 0.0 and leaps.is_watched[count]:
            turnover = max(pools[count, _GAINED], pools[count, _LOST])
            pace = max(pace, turnover / room, pools[count, _NOISE] / (room * room))
    for stratum in range(tables.strata):
        for index in range(stratum * slots, stratum * slots + tables.counts):
            room = _LOCALLY * leaps.tolerance * memory[index]
            if gained[index] > pace * (room + 3.0) and leaps.is_watched[index]:
                pace = gained[index] / (room + 3.0)
            if lost[index] > pace * room and room > 0.0:
                pace = lost[index] / room
    return 1 / pace


@subroutine
def overdrawn(leaps: Leaps, memory: np.ndarray, rates: np.ndarray) -> int:
    """A channel that would take somebody from an empty compartment, or -1."""
    for channel in range(len(rates)):
        source = leaps.source[channel]
        if rates[channel] > 0.0 and source >= 0 and memory[source] == 0.0:
            return channel
    return -1


@subroutine
def pools_are_steady(leaps: Leaps, now: np.ndarray, halfway: np.ndarray, least: float) -> bool:
    """Whether no kind's rates change by more than the tolerance, or else than `least`, in all."""
    for kind in range(len(leaps.first) - 1):
        whole = change = 0.0
        for channel in range(leaps.first[kind], leaps.first[kind + 1]):
            if not 0.0 <= halfway[channel] < 1e30:  # a rate such as I*(I - 1), at a fraction
                halfway[channel] = now[channel]
            whole += now[channel]
            change += abs(halfway[channel] - now[channel])
        if change > leaps.tolerance * whole and change > least:
            return False
    return True


@subroutine
def fire_in_turn(
    leaps: Leaps,
    memory: np.ndarray,
    share: float,
    is_single: np.ndarray,
    fired: np.ndarray,
    trial: np.ndarray,
    rng: Any,
) -> None:
    """`fired` comes as the events to expect, and `trial` as the state halfway along a step of
    which `share` is taken. They become the events and the state at its end."""
    steps, count = leaps.steps, len(fired)
    for channel in range(count):
        source = leaps.source[channel]
        if source >= 0 and fired[channel] > 0.0:
            people = memory[source] + share * (trial[source] - memory[source])
            fired[channel] = fired[channel] / people if people > 0.0 else 0.0
    for index in range(len(memory)):
        trial[index] = memory[index]
    is_backwards = uniform(rng) < 0.5
    for turn in range(count):
        channel = count - 1 - turn if is_backwards else turn
        if is_single[channel] or fired[channel] == 0.0:
            continue
        entries = range(steps.start[channel], steps.start[channel + 1])
        source = leaps.source[channel]
        if source >= 0:
            events = thinned(rng, trial[source], fired[channel])
        else:
            events = 1.0 * poisson(rng, min(fired[channel], 2.0**55))
            for entry in entries:
                if steps.value[entry] < 0.0:
                    events = min(events, np.floor(-trial[steps.column[entry]] / steps.value[entry]))
        fired[channel] = events
        if events > 0.0:
            for entry in entries:
                trial[steps.column[entry]] += steps.value[entry] * events


@subroutine
def elsewhere(leaps: Leaps, channel: int, rates: np.ndarray, rng: Any) -> int:
    """A channel of the same kind, in proportion to the rates; -1 if they are all 0."""
    first, last = leaps.first[leaps.kind[channel]], leaps.first[leaps.kind[channel] + 1]
    chosen, whole = -1, 0.0
    for other in range(first, last):
        if rates[other] > 0.0:
            whole += rates[other]
            chosen = other if uniform(rng) * whole < rates[other] else chosen
    return chosen


@inline
def thinned(rng: Any, people: float, hazard: float) -> float:
    """How many of them have an event: binomial, with the probability 1 - exp(-hazard).

    Each meets a Poisson number of events, and counts once. So all their events are drawn, and each
    falls on somebody new in proportion to those who are left. Where events are many, it is
    Hörmann's (1993) transformed rejection for the binomial.
    """
    if people * hazard < 20.0:
        struck = 0.0
        for _ in range(poisson(rng, people * hazard) if people else 0):
            struck += struck == 0.0 or uniform(rng) * people >= struck
        return struck
    spared = math.exp(-hazard)
    if spared >= 0.5:
        return _binomial(rng, people, -math.expm1(-hazard))
    return people - _binomial(rng, people, spared)


@subroutine
def _binomial(rng: Any, n: float, p: float) -> float:
    """With p of at most a half."""
    if n * p < 10.0:
        k, point, mass = 0.0, uniform(rng), math.exp(n * math.log1p(-p))
        while point >= mass and k < n:
            point, mass, k = point - mass, mass * (n - k) / (k + 1) * p / (1 - p), k + 1
        return k
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(rng) - 0.5, uniform(rng)
        margin = 0.5 - abs(u)
        k = np.floor((2 * a / margin + b) * u + n * p + 0.5)
        if margin >= 0.07 and v <= 0.92 - 4.2 / b:
            return k
        if 0.0 <= k <= n:
            mode = np.floor((n + 1) * p)
            ratio = _log_ratio(mode, k) + _log_ratio(n - mode, n - k)
            hat = v * (2.83 + 5.1 / b) * spread / (a / (margin * margin) + b)
            if math.log(hat) <= ratio + (k - mode) * math.log(p / (1 - p)):
                return k


@inline
def _log_ratio(a: float, b: float) -> float:
    """Of a! to b!, by Stirling's series where the two logarithms would cancel."""
    if min(a, b) < 1e5:
        return math.lgamma(a + 1) - math.lgamma(b + 1)
    gap = a - b
    return (b + 0.5) * math.log1p(gap / b) + gap * (math.log(a) - 1) + 1 / (12 * a) - 1 / (12 * b)
