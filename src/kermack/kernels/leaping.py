"""Tau-leaping (Gillespie 2001): many events in one step, for counts too large to follow singly.

A step lets no count turn over more than the share `tolerance` of itself, and it is halved until
the rates halfway along differ from those at its start by no more than that share. The halfway
rates are the ones used. Channels that touch a small count fire one at a time, as in an exact run,
so the start and the end of an outbreak keep their odds (Cao, Gillespie and Petzold 2006). With many
strata, `pooled_runs` takes the steps instead.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from kermack.kernels.compiler import inline
from kermack.kernels.layout import Layout
from kermack.kernels.leap_gauges import count_events, is_at_a_bound, move_gauges, until_a_bound
from kermack.kernels.leap_rates import NEGLIGIBLE, Leaps, all_rates, fire, leaps_of, visits_of
from kermack.kernels.native import Native
from kermack.kernels.random import exponential, generator, poisson, start_stream, uniform
from kermack.kernels.recording import Prevalence, conclude, fail, followed, must_stop, output_time
from kermack.kernels.tables import (
    StratumOutputs,
    Tables,
    begin_run,
    infected_in,
    stacked,
    stratum_outputs,
    tables_of,
    write_outputs,
)
from kermack.kernels.timed_events import carry_out
from kermack.system.faults import BAD_ASSIGNMENT, BELOW_ZERO, NEGATIVE_RATE, UNBOUNDED_RATE
from kermack.system.process import Batch, Span

FROM_STRATA = 100


class Work(NamedTuple):
    """The working memory of one thread: by entry of the memory, then by channel."""

    memory: np.ndarray
    trial: np.ndarray
    gained: np.ndarray
    lost: np.ndarray
    noise: np.ndarray
    now: np.ndarray
    halfway: np.ndarray
    fired: np.ndarray
    cells: np.ndarray  # for events
    each: np.ndarray  # by stratum
    is_single: np.ndarray


def leaping(layout: Layout, span: Span, tolerance: float) -> Any:
    if layout.strata < FROM_STRATA or layout.model.events:  # only this kernel carries them out
        return Leaping(layout, span, tolerance)
    from kermack.kernels.pooled_runs import PooledLeaping

    return PooledLeaping(layout, span, tolerance)


class Leaping:
    def __init__(self, layout: Layout, span: Span, tolerance: float) -> None:
        self._tables = tables = tables_of(layout, span)
        self._leaps = leaps_of(layout, tables, tolerance, stacked(visits_of(layout)))

    def run(self, batch: Batch, extras: Any, starts: np.ndarray) -> None:
        tables, channels = self._tables, len(self._leaps.kind)
        sizes: list[Any] = [len(tables.memory)] * 5 + [channels] * 3
        sizes += [len(tables.agenda.time), tables.strata]
        work = Work._make([*map(np.zeros, sizes), np.zeros(channels, dtype=np.bool_)])
        _runs(batch, stratum_outputs(extras), tables, self._leaps, starts, work)


@Native
def _runs(
    batch: Batch,
    strata: StratumOutputs,
    tables: Tables,
    leaps: Leaps,
    starts: np.ndarray,
    work: Work,
) -> None:
    rng = generator()
    memory, trial, now, halfway, fired = work.memory, work.trial, work.now, work.halfway, work.fired
    is_single, cells = work.is_single, work.cells
    for row in range(len(batch.status)):
        start_stream(rng, batch.seed, batch.streams[row])
        begin_run(tables, starts, row, memory)
        t, until = batch.now[row], batch.end[row]
        infected = Prevalence(0, 0, t, t)
        slot = events = infections = step = piece = 0
        while True:
            infected = followed(infected, infected_in(tables, memory) - infected.now, t)
            if tables.agenda.time[step] <= t:
                step, is_sound = carry_out(tables, step, memory, cells, rng)
                if not is_sound:
                    return fail(batch, row, BAD_ASSIGNMENT, tables.agenda.event[step], t)
                infected = followed(infected, infected_in(tables, memory) - infected.now, t)
            is_over = t >= until or (infected.now == 0 and until == np.inf)
            upto = np.inf if is_over else np.nextafter(t, np.inf)
            slot = write_outputs(batch, strata, row, slot, upto, memory, tables.slots)
            if is_over:
                break
            # Leaps are cheap, so they count towards the budget, and not their events.
            if must_stop(batch, row, batch.events[row], t):
                return None
            batch.events[row] += 100
            while tables.edges[piece + 1] <= t:
                piece += 1
            end = min(tables.edges[piece + 1], output_time(batch, slot), until)

            span, is_first = 0.0, True
            while True:
                if is_first:
                    rates, state, moment = now, memory, t + 4e-15 * t + 1e-300
                else:
                    _advance(leaps, memory, now, span / 2, is_single, trial)
                    rates, state, moment = halfway, trial, t + min(span / 2, 1e300)
                wrong = all_rates(tables, leaps, state, moment, work.each, rates)
                if is_first and wrong >= 0:
                    fault = NEGATIVE_RATE if now[wrong] < 0.0 else UNBOUNDED_RATE
                    return fail(batch, row, fault, tables.flow[leaps.kind[wrong]], t)
                if is_first:
                    span = _span(leaps, memory, now, is_single, work)
                    span = min(span, end - t, until_a_bound(batch, row, tables, leaps, now))
                    is_first = False
                    continue
                is_steady = wrong < 0 and _is_steady(leaps, now, halfway, span)
                if span > 1e-13 * t and not is_steady:
                    span = min(span, 1e300) / 2
                    continue
                taken, single = _draw(now, halfway, span, is_single, fired, rng)
                for channel in range(len(fired)):
                    if fired[channel] > 0.0:
                        fired[channel] = poisson(rng, min(fired[channel], 2.0**55))
                _advance(leaps, memory, fired, 1.0, is_single, trial)
                if single >= 0 and not fire(leaps, single, trial, 1.0):
                    if not fire(leaps, single, memory, 1.0):
                        return fail(batch, row, BELOW_ZERO, tables.flow[leaps.kind[single]], t)
                    fire(leaps, single, memory, -1.0)
                elif _is_feasible(leaps, trial):
                    break
                span = taken / 2

            t = end if taken >= end - t else t + taken
            for index in range(len(memory)):
                memory[index] = trial[index]
            before = events
            for channel in range(len(fired)):
                count = int(fired[channel]) + (channel == single)
                if count:
                    kind, stratum = leaps.kind[channel], leaps.target[channel]
                    new = count * tables.infects[kind]
                    events, infections = events + count, infections + new
                    if len(strata.infections):
                        strata.infections[row, stratum] += new
                    count_events(batch, row, slot, tables.flow[kind], stratum, count, new)
                    move_gauges(batch, row, tables.flow[kind], count)
            if events > before and is_at_a_bound(batch, row):
                until = batch.end[row] = t
        conclude(batch, row, events, infections, infected)
    return None


@inline
def _span(
    leaps: Leaps, memory: np.ndarray, rates: np.ndarray, is_single: np.ndarray, work: Work
) -> float:
    """Mark the channels that fire singly, and give the longest step for the others."""
    steps, gained, lost, noise = leaps.steps, work.gained, work.lost, work.noise
    for index in range(len(memory)):
        gained[index] = lost[index] = noise[index] = 0.0
    for channel in range(len(rates)):
        is_single[channel] = False
        for entry in range(steps.start[channel], steps.start[channel + 1]):
            index = steps.column[entry]
            is_small = memory[index] * leaps.tolerance < 3 * abs(steps.value[entry])
            is_single[channel] |= is_small and leaps.is_watched[index]
        for entry in range(steps.start[channel], steps.start[channel + 1]):
            index, size = steps.column[entry], steps.value[entry] * (not is_single[channel])
            gained[index] += max(size, 0.0) * rates[channel]
            lost[index] += max(-size, 0.0) * rates[channel]
            noise[index] += size * size * rates[channel]
    span = np.inf
    for index in range(len(memory)):
        if noise[index] > 0.0 and leaps.is_watched[index]:
            room = leaps.tolerance * memory[index]
            span = min(span, room / max(gained[index], lost[index]), room * room / noise[index])
    return span


@inline
def _is_steady(leaps: Leaps, now: np.ndarray, halfway: np.ndarray, span: float) -> bool:
    for channel in range(len(now)):
        change = abs(halfway[channel] - now[channel])
        if change > leaps.tolerance * now[channel] and change * span > NEGLIGIBLE * leaps.tolerance:
            return False
    return True


@inline
def _draw(
    now: np.ndarray,
    halfway: np.ndarray,
    span: float,
    is_single: np.ndarray,
    fired: np.ndarray,
    rng: Any,
) -> tuple[float, int]:
    """The step, cut short at the first single event, and its channel. Rates change linearly.

    `fired` gets the events to expect of the other channels.
    """
    hazard = slope = 0.0
    for channel in range(len(now)):
        hazard += now[channel] * is_single[channel]
        slope += 2 * (halfway[channel] - now[channel]) / span * is_single[channel]
    clock = exponential(rng)
    wait = 2 * clock / (hazard + math.sqrt(hazard * hazard + 2 * slope * clock))
    taken, single = wait if wait < span else span, -1
    point = uniform(rng) * (hazard + slope * taken) if wait < span else -1.0
    for channel in range(len(now)):
        change = 0.0 if span == np.inf else (halfway[channel] - now[channel]) * taken / span
        fired[channel] = 0.0
        if not is_single[channel] and now[channel] + change > 0.0:
            fired[channel] = (now[channel] + change) * taken
        elif point >= 0.0 and now[channel] + 2 * change > 0.0:
            single, point = channel, point - (now[channel] + 2 * change)
    return taken, single


@inline
def _advance(
    leaps: Leaps,
    memory: np.ndarray,
    amounts: np.ndarray,
    factor: float,
    is_single: np.ndarray,
    trial: np.ndarray,
) -> None:
    for index in range(len(memory)):
        trial[index] = memory[index]
    for channel in range(len(amounts)):
        if amounts[channel] > 0.0 and not is_single[channel]:
            for entry in range(leaps.steps.start[channel], leaps.steps.start[channel + 1]):
                change = leaps.steps.value[entry] * amounts[channel] * min(factor, 1e300)
                trial[leaps.steps.column[entry]] += change


@inline
def _is_feasible(leaps: Leaps, memory: np.ndarray) -> bool:
    is_feasible = True
    for entry in range(len(leaps.steps.column)):
        is_feasible &= memory[leaps.steps.column[entry]] >= 0.0
    return is_feasible
