"""Leaps for so many strata that some count is always small, and no step could wait for each.

Only a compartment that is small in all strata together has its channels fire one at a time. The
others draw binomial numbers from their source, which cannot take more people than there are
(Tian and Burrage 2004). They take turns, forwards or backwards at random, so that somebody can pass
through two compartments in one step as often as they should, to second order in the step.

A kind's channels in different strata touch different counts, so they take their turn together, in
lanes. Moves along links do not, and go one by one.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from kermack.kernels.compiler import inline, subroutine
from kermack.kernels.lane_draws import Draws, draw_all, draw_one
from kermack.kernels.lanes import LANES, lane, load, magnitude, marked, spread, store, total, where
from kermack.kernels.leap_rates import Leaps, fire
from kermack.kernels.pooled_rates import Pools
from kermack.kernels.random import exponential, uniform

_LOCALLY = 4.0  # a count in one stratum may turn over this many times the tolerance
_GAINED, _LOST, _NOISE = range(3)


class Work(NamedTuple):
    """The working memory of one thread."""

    memory: np.ndarray
    middle: np.ndarray  # the memory halfway along a step
    gained: np.ndarray  # by count and stratum, as is the next
    lost: np.ndarray
    now: np.ndarray  # by channel, as are the next three
    halfway: np.ndarray
    fired: np.ndarray
    tally: np.ndarray  # events that are not yet in the results
    each: np.ndarray  # by stratum
    shown: np.ndarray  # the counts by stratum
    people: np.ndarray  # by count, as is the next
    turnover: np.ndarray
    whole: np.ndarray  # by kind, as are the next two: the sum of `now`
    change: np.ndarray  # from that to the sum of `halfway`
    is_single: np.ndarray
    draws: Draws


@subroutine
def added(values: np.ndarray, first: int, last: int) -> float:
    whole = spread(0.0)
    for i in range(first, last, LANES):
        whole += load(values, i)
    return total(whole)


@subroutine
def unsound(rates: np.ndarray) -> int:
    """A channel whose rate is negative or not finite, or -1."""
    for i in range(0, len(rates), LANES):
        sound = marked((load(rates, i) >= 0.0) & (load(rates, i) < 1e30))
        for k in range(LANES if sound != 2**LANES - 1 else 0):
            if not sound >> k & 1:
                return i + k
    return -1


@subroutine
def overdrawn(pools: Pools, memory: np.ndarray, rates: np.ndarray) -> int:
    """A channel of a kind that would take somebody from an empty compartment, or -1."""
    leaps = pools.leaps
    for kind in range(len(pools.last)):
        first, source = leaps.first[kind], leaps.source[leaps.first[kind]]
        if not pools.has_links[kind] and source >= 0:  # a move's rate is per person
            for i in range(0, pools.width, LANES):
                if marked((load(rates, first + i) > 0.0) & (load(memory, source + i) == 0.0)):
                    return first
    return -1


@subroutine
def pooled_span(pools: Pools, work: Work) -> float:
    """Mark the kinds that fire singly, and give the longest step for the others."""
    leaps, steps, width = pools.leaps, pools.leaps.steps, pools.width
    gained, lost, rates, turnover = work.gained, work.lost, work.now, work.turnover
    for count in range(len(work.people)):
        turnover[count, _GAINED] = turnover[count, _LOST] = turnover[count, _NOISE] = 0.0
    for i in range(0, len(gained), LANES):
        store(gained, i, 0.0)
        store(lost, i, 0.0)
    for kind in range(len(pools.last)):
        first, singly = leaps.first[kind], False
        for entry in range(steps.start[first], steps.start[first + 1]):
            index = steps.column[entry]
            is_small = work.people[index // width] * leaps.tolerance < 3 * abs(steps.value[entry])
            singly |= is_small and leaps.is_watched[index] != 0.0
        whole = added(rates, first, leaps.first[kind + 1])
        work.is_single[kind], work.whole[kind] = singly, whole
        if singly:
            continue
        for entry in range(steps.start[first], steps.start[first + 1]):
            index, size = steps.column[entry], steps.value[entry]
            turnover[index // width, _GAINED if size > 0 else _LOST] += abs(size) * whole
            turnover[index // width, _NOISE] += size * size * whole
            side = gained if size > 0 else lost
            for i in range(0, 0 if pools.has_links[kind] else width, LANES):
                store(side, index + i, load(side, index + i) + abs(size) * load(rates, first + i))
        for channel in range(first, pools.last[kind] if pools.has_links[kind] else first):
            if rates[channel] > 0.0:
                for entry in range(steps.start[channel], steps.start[channel + 1]):
                    size = steps.value[entry] * rates[channel]
                    gained[steps.column[entry]] += max(size, 0.0)
                    lost[steps.column[entry]] += max(-size, 0.0)
    pace = 0.0
    for count in range(len(work.people)):
        room = leaps.tolerance * work.people[count]
        if turnover[count, _NOISE] > 0.0 and leaps.is_watched[count * width]:
            most = max(turnover[count, _GAINED], turnover[count, _LOST])
            pace = max(pace, most / room, turnover[count, _NOISE] / (room * room))
    paces = spread(pace)
    for i in range(0, len(gained), LANES):
        rooms = _LOCALLY * leaps.tolerance * load(work.memory, i)
        filling = load(gained, i) * load(leaps.is_watched, i) / (rooms + 3.0)
        emptying = where(rooms > 0.0, load(lost, i) / rooms, 0.0)
        faster = where(filling > emptying, filling, emptying)
        paces = where(faster > paces, faster, paces)
    for k in range(LANES):
        pace = max(pace, lane(paces, k))
    return 1 / pace


@inline
def go_halfway(work: Work, span: float) -> None:
    for i in range(0, len(work.gained), LANES):
        drift = load(work.gained, i) - load(work.lost, i)
        store(work.middle, i, load(work.memory, i) + drift * min(span / 2, 1e300))


@subroutine
def pools_are_steady(leaps: Leaps, work: Work, least: float) -> bool:
    """Whether no kind's rates change by more than the tolerance, or else than `least`, in all."""
    is_steady = True
    for kind in range(len(work.whole)):
        net = gross = spread(0.0)
        for i in range(leaps.first[kind], leaps.first[kind + 1], LANES):
            now, halfway = load(work.now, i), load(work.halfway, i)
            # A rate such as I*(I - 1) is negative at a fraction.
            halfway = where((halfway >= 0.0) & (halfway < 1e30), halfway, now)
            store(work.halfway, i, halfway)
            net, gross = net + (halfway - now), gross + magnitude(halfway - now)
        work.change[kind] = total(net)
        is_steady &= total(gross) <= max(leaps.tolerance * work.whole[kind], least)
    return is_steady


@subroutine
def first_single(leaps: Leaps, work: Work, span: float, rng: Any) -> tuple[float, int]:
    """The step, cut short at the first single event, and its channel. Rates change linearly."""
    hazard = slope = 0.0
    for kind in range(len(work.whole)):
        if work.is_single[kind]:
            hazard, slope = hazard + work.whole[kind], slope + 2 * work.change[kind] / span
    clock = exponential(rng)
    wait = 2 * clock / (hazard + math.sqrt(hazard * hazard + 2 * slope * clock))
    if not wait < span:
        return span, -1
    point, single = uniform(rng) * (hazard + slope * wait), -1
    for kind in range(len(work.whole)):
        for i in range(leaps.first[kind], leaps.first[kind + 1] * work.is_single[kind], LANES):
            now = load(work.now, i)
            rates = now + (load(work.halfway, i) - now) * (2 * wait / span)
            for k in range(LANES if marked(rates > 0.0) else 0):
                if lane(rates, k) > 0.0:
                    single, point = i + k, point - lane(rates, k)
                    if point < 0.0:
                        return wait, single
    return wait, single


@subroutine
def fire_in_turn(pools: Pools, work: Work, taken: float, span: float, rng: Any) -> None:
    """Move the memory on by the part `taken` of a step. `fired` gets the events."""
    leaps, memory, fired, kinds = pools.leaps, work.memory, work.fired, len(pools.last)
    for kind in range(kinds):
        if not work.is_single[kind]:
            _hazards(pools, work, kind, taken, 0.0 if span == np.inf else taken / span)
    is_backwards = uniform(rng) < 0.5
    for turn in range(kinds):
        kind = kinds - 1 - turn if is_backwards else turn
        if work.is_single[kind]:
            continue
        first, last, steps = leaps.first[kind], pools.last[kind], leaps.steps
        if pools.has_links[kind]:
            for link in range(last - first):
                channel = last - 1 - link if is_backwards else first + link
                if fired[channel] > 0.0:
                    source = leaps.source[channel]
                    people = memory[source] if source >= 0 else -1.0
                    fired[channel] = draw_one(rng, people, fired[channel])
                    if fired[channel] > 0.0:
                        fire(leaps, channel, memory, fired[channel])
            continue
        draw_all(work.draws, fired, first, memory, leaps.source[first], rng)
        for entry in range(steps.start[first], steps.start[first + 1]):
            index, size = steps.column[entry], steps.value[entry]
            for p in range(last - first if size < 0.0 and leaps.source[first] < 0 else 0):
                fired[first + p] = min(fired[first + p], np.floor(-memory[index + p] / size))
        for entry in range(steps.start[first], steps.start[first + 1]):
            index, size = steps.column[entry], steps.value[entry]
            for i in range(0, pools.width, LANES):
                store(memory, index + i, load(memory, index + i) + size * load(fired, first + i))


@inline
def _hazards(pools: Pools, work: Work, kind: int, taken: float, share: float) -> None:
    """`fired` gets the events to expect, for each person in the source if there is one."""
    leaps, memory, middle, fired = pools.leaps, work.memory, work.middle, work.fired
    first = leaps.first[kind]
    source = -1 if pools.has_links[kind] else leaps.source[first]
    for i in range(0, leaps.first[kind + 1] - first, LANES):
        now = load(work.now, first + i)
        rates = now + (load(work.halfway, first + i) - now) * share
        expected = where(rates > 0.0, rates * taken, 0.0)
        if source >= 0:
            before = load(memory, source + i)
            crowds = before + share * (load(middle, source + i) - before)
            expected = where(crowds > 0.0, expected / crowds, 0.0)
        store(fired, first + i, expected)
    for channel in range(first, pools.last[kind] if pools.has_links[kind] else first):
        source = leaps.source[channel]
        if source >= 0 and fired[channel] > 0.0:
            people = memory[source] + share * (middle[source] - memory[source])
            fired[channel] = fired[channel] / people if people > 0.0 else 0.0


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
