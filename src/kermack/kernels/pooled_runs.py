"""Runs of tau-leaping in many strata, by the steps of `pooled_leaps`."""

from __future__ import annotations

from typing import Any

import numpy as np

from kermack.kernels.compiler import kernel, subroutine
from kermack.kernels.lane_draws import draws_for, start_lanes
from kermack.kernels.lanes import LANES, aligned, load, store
from kermack.kernels.layout import Layout
from kermack.kernels.leap_gauges import count_events, is_at_a_bound, move_gauges, until_a_bound
from kermack.kernels.leap_rates import NEGLIGIBLE, fire
from kermack.kernels.pooled_leaps import (
    Work,
    added,
    elsewhere,
    fire_in_turn,
    first_single,
    go_halfway,
    overdrawn,
    pooled_span,
    pools_are_steady,
    unsound,
)
from kermack.kernels.pooled_rates import Pools, pooled_rates, pools_of
from kermack.kernels.random import generator, start_stream
from kermack.kernels.raw_array import raw
from kermack.kernels.recording import Prevalence, conclude, fail, followed, must_stop, output_time
from kermack.kernels.tables import StratumOutputs, Tables, stratum_outputs, tables_of, write_outputs
from kermack.system.faults import BELOW_ZERO, NEGATIVE_RATE, UNBOUNDED_RATE
from kermack.system.process import Batch, Span


class PooledLeaping:
    def __init__(self, layout: Layout, span: Span, tolerance: float) -> None:
        self._tables = tables_of(layout, span)
        self._pools = pools_of(layout, self._tables, tolerance)

    def run(self, batch: Batch, extras: Any, starts: np.ndarray) -> None:
        tables, pools = self._tables, self._pools
        sizes = [len(pools.constants)] * 2 + [tables.counts * pools.width] * 2
        sizes += [len(pools.leaps.kind)] * 4 + [pools.width, tables.counts * tables.strata]
        small: list[Any] = [tables.counts, (tables.counts, 3), tables.kinds, tables.kinds]
        flags, draws = np.zeros(tables.kinds, dtype=np.bool_), draws_for(pools.width)
        work = Work._make([*map(aligned, sizes), *map(np.zeros, small), flags, draws])
        _runs(*map(raw, (batch, stratum_outputs(extras), tables, pools, starts, work)))


@kernel
def _runs(
    batch: Batch,
    strata: StratumOutputs,
    tables: Tables,
    pools: Pools,
    starts: np.ndarray,
    work: Work,
) -> None:
    rng, leaps, memory, width = generator(), pools.leaps, work.memory, pools.width
    for row in range(len(batch.status)):
        start_stream(rng, batch.seed, batch.streams[row])
        start_lanes(work.draws, rng)
        for i in range(0, len(memory), LANES):
            store(memory, i, load(pools.constants, i))
            store(work.middle, i, load(pools.constants, i))
        for p in range(tables.strata):
            for count in range(tables.counts):
                memory[count * width + p] = starts[row % len(starts), p, count]
        t, until = batch.now[row], batch.end[row]
        infected = Prevalence(0, 0, t, t)
        slot = events = infections = piece = 0
        tallied = 0.0
        while True:
            prevalence = 0
            for count in range(tables.counts):
                work.people[count] = added(memory, count * width, (count + 1) * width)
                prevalence += int(work.people[count]) if tables.infected[count] else 0
            infected = followed(infected, prevalence - infected.now, t)
            is_over = t >= until or (infected.now == 0 and until == np.inf)
            # Beyond 2^53, a tally would no longer be exact.
            if is_over or output_time(batch, slot) <= t or tallied > 2.0**52:
                more, new = _record(batch, strata, row, slot, tables, pools, work)
                events, infections, tallied = events + more, infections + new, 0.0
                upto = np.inf if is_over else np.nextafter(t, np.inf)
                slot = write_outputs(batch, strata, row, slot, upto, work.shown, tables.counts)
            if is_over:
                break
            # Leaps are cheap, so they count towards the budget, and not their events.
            if must_stop(batch, row, batch.events[row], t):
                return None
            batch.events[row] += 100
            while tables.edges[piece + 1] <= t:
                piece += 1
            end = min(tables.edges[piece + 1], output_time(batch, slot), until)

            pooled_rates(tables, pools, memory, t + 4e-15 * t + 1e-300, work.each, work.now)
            wrong = unsound(work.now)
            if wrong >= 0:
                fault = NEGATIVE_RATE if work.now[wrong] < 0.0 else UNBOUNDED_RATE
                return fail(batch, row, fault, tables.flow[leaps.kind[wrong]], t)
            wrong = overdrawn(pools, memory, work.now)
            if wrong >= 0:
                return fail(batch, row, BELOW_ZERO, tables.flow[leaps.kind[wrong]], t)
            span = min(pooled_span(pools, work), end - t)
            span = min(span, until_a_bound(batch, row, tables, leaps, work.now))
            while True:
                go_halfway(work, span)
                moment = t + min(span / 2, 1e300)
                pooled_rates(tables, pools, work.middle, moment, work.each, work.halfway)
                is_steady = pools_are_steady(leaps, work, NEGLIGIBLE * leaps.tolerance / span)
                if is_steady or not span > 1e-13 * t:
                    break
                span = min(span, 1e300) / 2

            taken, single = first_single(leaps, work, span, rng)
            fire_in_turn(pools, work, taken, span, rng)
            if single >= 0 and not fire(leaps, single, memory, 1.0):
                # It was drawn for somebody who was only expected there.
                fire(leaps, single, memory, -1.0)
                pooled_rates(tables, pools, memory, t + taken, work.each, work.halfway)
                single = elsewhere(leaps, single, work.halfway, rng)
                if single >= 0 and not fire(leaps, single, memory, 1.0):
                    return fail(batch, row, BELOW_ZERO, tables.flow[leaps.kind[single]], t)
            t = end if taken >= end - t else t + taken
            happened = _tally(batch, row, tables, pools, work, single)
            tallied += happened
            if happened > 0.0 and is_at_a_bound(batch, row):
                until = batch.end[row] = t
        conclude(batch, row, events, infections, infected)
    return None


@subroutine
def _tally(batch: Batch, row: int, tables: Tables, pools: Pools, work: Work, single: int) -> float:
    """Note a step's events, and give their number."""
    leaps, happened = pools.leaps, 0.0
    for kind in range(tables.kinds):
        first, last, count = leaps.first[kind], leaps.first[kind + 1], 0.0
        if not work.is_single[kind]:
            count = added(work.fired, first, last)
            for i in range(first, last, LANES):
                store(work.tally, i, load(work.tally, i) + load(work.fired, i))
        elif first <= single < last:
            count = 1.0
            work.tally[single] += 1.0
        move_gauges(batch, row, tables.flow[kind], int(count))
        happened += count
    return happened


@subroutine
def _record(
    batch: Batch,
    strata: StratumOutputs,
    row: int,
    slot: int,
    tables: Tables,
    pools: Pools,
    work: Work,
) -> tuple[int, int]:
    """Fill `shown`, and move the tally to the results. Gives its events and its infections."""
    for count in range(tables.counts):
        for p in range(tables.strata):
            work.shown[p * tables.counts + count] = work.memory[count * pools.width + p]
    leaps, events, infections = pools.leaps, 0, 0
    for channel in range(len(work.tally)):
        if work.tally[channel] > 0.0:
            kind, stratum, fired = leaps.kind[channel], leaps.target[channel], work.tally[channel]
            new = int(fired) * tables.infects[kind]
            events, infections, work.tally[channel] = events + int(fired), infections + new, 0.0
            if len(strata.infections):
                strata.infections[row, stratum] += new
            count_events(batch, row, slot, tables.flow[kind], stratum, int(fired), new)
    return events, infections
