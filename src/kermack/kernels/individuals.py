"""Exact runs of people with multipliers of their own, for any model: births, waning, traits.

Attempts come at rates a little above the true ones, and each is accepted with the ratio of the two
(Thanh, Priami and Zunino 2014). The bounds last for many events, so choosing the next channel need
not wait until the last event's people are picked.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.kernels.cells import Cells, Crowd, GuideTable, begin_run, move
from kermack.kernels.compiler import inline, only
from kermack.kernels.machine import times
from kermack.kernels.native import Native
from kermack.kernels.random import exponential, generator, start_stream, uniform
from kermack.kernels.recording import (
    fail,
    finish,
    followed,
    happened,
    must_stop,
    piece_at,
    prevalence,
    ration,
    record,
)
from kermack.kernels.term_tables import TermTables, Work, update_coefficients, work_for
from kermack.kernels.thinning import accepts
from kermack.kernels.timetable import Timetable
from kermack.system.faults import BELOW_ZERO, NEGATIVE_RATE
from kermack.system.process import Batch

_HEADROOM = 1 + 1 / 64


class Bounds(NamedTuple):
    """They are renewed when a true value passes one, and after an attempt that they let fail."""

    sums: np.ndarray  # at the gauges' roots
    coefficients: np.ndarray  # by channel, as are the rest
    factors: np.ndarray  # from time and rationing
    starts: np.ndarray  # the rate of attempts in all channels before, with one more for the total


def individual_runs(
    batch: Batch,
    channels: TermTables,
    cells: Cells,
    kinds: GuideTable,
    lines: GuideTable,
    table: Timetable,
) -> None:
    """A state is the people in each cell."""
    work, counts = work_for(channels), np.zeros(cells.first_cell[-1], np.int64)
    sums = np.r_[np.zeros(cells.sums - 1), 1.0]
    crowd = Crowd(work.totals, counts, sums, kinds, lines)
    bounds = Bounds(sums.copy(), *np.zeros((3, len(channels.flow) + 1)))
    _runs.simulate(channels.initial.sum(), batch, channels, cells, table, work, crowd, bounds)


@inline
def _is_passed(
    bounds: Bounds, channels: TermTables, cells: Cells, work: Work, crowd: Crowd
) -> bool:
    is_passed = False
    for program in range(len(channels.varying)):
        k = channels.varying[program]
        is_passed |= not 0.0 <= work.coefficients[k] <= bounds.coefficients[k]
    for gauge in range(len(cells.root)):
        is_passed |= crowd.sums[cells.root[gauge]] > bounds.sums[cells.root[gauge]]
    return is_passed


@inline
def _renew(bounds: Bounds, channels: TermTables, cells: Cells, work: Work, crowd: Crowd) -> int:
    """Gives the first channel whose rate is negative or not finite, or -1."""
    for gauge in range(len(cells.root)):
        bounds.sums[cells.root[gauge]] = crowd.sums[cells.root[gauge]] * _HEADROOM
    for channel in range(len(channels.flow)):
        bounds.coefficients[channel] = work.coefficients[channel]
    for program in range(len(channels.varying)):
        bounds.coefficients[channels.varying[program]] *= _HEADROOM
    total = 0.0
    for k in range(len(channels.flow)):
        people = bounds.sums[channels.actor[k]] * bounds.sums[channels.partner[k]]
        rate = times(bounds.coefficients[k], people * bounds.factors[k])
        total = bounds.starts[k + 1] = total + rate
        if rate < 0.0 or not total < np.inf:
            return k
    return -1


@Native
def _runs(
    batch: Batch,
    channels: TermTables,
    cells: Cells,
    table: Timetable,
    work: Work,
    crowd: Crowd,
    bounds: Bounds,
) -> None:
    rng = generator()
    count = len(channels.flow)
    totals, sums, is_rationed = crowd.totals, crowd.sums, False
    for each in range(count if batch.resumes else 0):
        is_rationed |= batch.rationed[channels.flow[each]] >= 0
    for row in range(len(batch.status)):
        if must_stop(batch, row, 0, 0.0):
            return
        start_stream(rng, batch.seed, batch.streams[row])
        begin_run(rng, batch, row, channels.initial, cells, crowd)
        t, until, slot, due, attempts = batch.now[row], batch.end[row], 0, -np.inf, 0
        piece, is_stale, mean_wait = piece_at(table.edges, t), True, 0.0
        infected, events, infections = prevalence(totals, channels.is_infected, t), 0, 0
        while infected.now or until < np.inf:
            attempts += 1
            if attempts % 4096 == 0 and must_stop(batch, row, events, t):
                return
            update_coefficients(channels, work)
            if is_stale | is_rationed | _is_passed(bounds, channels, cells, work, crowd):
                for j in range(count):
                    share = ration(batch, channels.flow[j], totals) if is_rationed else 1.0
                    bounds.factors[j] = table.upper[piece, j] * share
                culprit = _renew(bounds, channels, cells, work, crowd)
                if culprit >= 0:
                    fail(batch, row, NEGATIVE_RATE, channels.flow[culprit], t)
                    return
                is_stale, mean_wait = False, 1 / bounds.starts[count]
            t += exponential(rng) * mean_wait
            if t >= table.edges[piece + 1] and table.edges[piece + 1] < until:
                piece, t, is_stale = piece + 1, table.edges[piece + 1], True
                continue
            if t >= until:
                break
            height, k = uniform(rng) * bounds.starts[count], 0
            for later in range(1, count):
                k += bounds.starts[later] <= height
            people = sums[channels.actor[k]] * sums[channels.partner[k]] * bounds.factors[k]
            if not height - bounds.starts[k] < work.coefficients[k] * people:
                is_stale = True
                continue
            if not accepts(table, rng, piece, k, t):
                continue
            if t > due:
                slot, due = record(batch, row, slot, t, totals)
            for channel in only(k, count):
                if not move(rng, channels, channel, cells, crowd):
                    fail(batch, row, BELOW_ZERO, channels.flow[channel], t)
                    return
            events += 1
            infections += channels.infections[k]
            if happened(batch, row, slot, channels.flow[k], channels.infections[k], 0, t):
                until = t
            infected = followed(infected, channels.infected[k], t)
        finish(batch, row, slot, totals, events, infections, infected)
        for index in range(len(crowd.counts) if len(batch.states) else 0):
            batch.states[row, index] = crowd.counts[index]
