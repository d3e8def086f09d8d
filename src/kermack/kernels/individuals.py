"""People with multipliers of their own, for any model: births, waning, traits, superspreading.

Those with the same multipliers share a cell, so the work for an event does not grow with the
population. A gauge is a compartment's sum of one multiplier; where a person has to be picked in
proportion to it, it is a binary tree of partial sums over the cells.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from kermack.kernels.compiler import inline, subroutine
from kermack.kernels.machine import times
from kermack.kernels.native import Native
from kermack.kernels.random import exponential, generator, poisson, start_stream, uniform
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
from kermack.kernels.term_tables import TermTables, Work, chosen, update_coefficients, work_for
from kermack.kernels.thinning import accepts
from kermack.kernels.timetable import Timetable
from kermack.system.faults import BELOW_ZERO, NEGATIVE_RATE
from kermack.system.process import Batch

# Where someone who enters a compartment gets their kind, and their line of infectivity.
NOT_NEEDED, FROM_ACTOR, FROM_PARTNER, AT_RANDOM = range(4)


class GuideTable(NamedTuple):
    """`guide[j]` is the first outcome whose cumulative share exceeds j/len(guide).

    The method is that of Chen and Asau (1974).
    """

    shares: np.ndarray
    cumulative: np.ndarray
    guide: np.ndarray


def guide_table(shares: np.ndarray) -> GuideTable:
    shares, cumulative = np.ascontiguousarray(shares), np.cumsum(shares)
    cumulative /= cumulative[-1]
    steps = 1 << (4 * len(shares)).bit_length()
    return GuideTable(
        shares, cumulative, np.searchsorted(cumulative, np.arange(steps) / steps, "right")
    )


class Cells(NamedTuple):
    """A cell is `kind << shift | line`. The channels' actors and partners are gauges' roots."""

    kinds: np.ndarray  # by compartment: 1 where they are not told apart
    lines: np.ndarray
    shift: np.ndarray
    first_cell: np.ndarray
    first_gauge: np.ndarray
    root: np.ndarray  # by gauge; node n of its tree is at root - 1 + n
    leaves: np.ndarray  # a power of two; 0 for a plain sum
    first_weight: np.ndarray
    weights: np.ndarray
    sums: int  # the room for all trees; the last entry stands for nobody
    actor_gauge: np.ndarray  # by channel: -1 if nobody has to be picked
    partner_gauge: np.ndarray
    actor_shift: np.ndarray
    partner_shift: np.ndarray
    kind_from: np.ndarray  # by change
    line_from: np.ndarray


@inline
def _drawn(rng: Any, table: GuideTable) -> int:
    height = uniform(rng)
    outcome = table.guide[int(height * len(table.guide))]
    while table.cumulative[outcome] <= height:
        outcome += 1
    return outcome


@inline
def _picked(rng: Any, cells: Cells, sums: np.ndarray, gauge: Any) -> Any:
    """Down three levels at a time where it can, so that few steps wait for each other."""
    base, leaves = cells.root[gauge] - 1, cells.leaves[gauge]
    while True:
        node = 1
        while 8 * node < 2 * leaves:
            height, below = uniform(rng) * sums[base + node], base + 8 * node
            quarter, half = sums[base + 4 * node], sums[base + 2 * node]
            more = half + sums[base + 4 * node + 2]
            even = (height >= quarter) + (height >= half) + (height >= more)
            odd = (height >= sums[below]) + (height >= quarter + sums[below + 2])
            odd += (height >= half + sums[below + 4]) + (height >= more + sums[below + 6])
            node = 8 * node + even + odd
        while node < leaves:
            node = 2 * node + (uniform(rng) * sums[base + node] >= sums[base + 2 * node])
        if sums[base + node] > 0.0:  # rounding can lead to an empty cell
            return node - leaves


@inline
def _add(
    cells: Cells,
    counts: np.ndarray,
    sums: np.ndarray,
    compartment: int,
    cell: int,
    step: int,
    total: int,
) -> None:
    position, one = np.uint64(cells.first_cell[compartment] + cell), np.uint64(1)
    people = counts[position] = counts[position] + step
    for gauge in range(cells.first_gauge[compartment], cells.first_gauge[compartment + 1]):
        weight = cells.weights[np.uint64(cells.first_weight[gauge] + cell)]
        base = np.uint64(cells.root[gauge] - 1)
        if cells.leaves[gauge] == 0:
            sums[base + one] = max(sums[base + one] + step * weight, 0.0) if total else 0.0
            continue
        node, value = np.uint64(cells.leaves[gauge] + cell), people * weight
        sums[base + node] = value
        while node > one:
            value += sums[base + (node ^ one)]
            node >>= one
            sums[base + node] = value


@subroutine
def _scatter(
    rng: Any,
    cells: Cells,
    kinds: GuideTable,
    lines: GuideTable,
    counts: np.ndarray,
    compartment: int,
    people: int,
) -> None:
    """A multinomial draw: Poisson numbers for nearly all, and the rest one by one."""
    first, last = cells.first_cell[compartment], cells.first_cell[compartment + 1]
    by_kind, by_line = cells.kinds[compartment] > 1, cells.lines[compartment] > 1
    shift, placed = cells.shift[compartment], 0
    while True:
        for cell in range(first, last):
            counts[cell] = 0
        if last - first == 1:
            counts[first] = people
            return
        if people < 4 * (last - first) + 100:
            break
        placed, expected = 0, people - 3 * math.sqrt(people)
        for kind in range(cells.kinds[compartment]):
            for line in range(cells.lines[compartment]):
                share = kinds.shares[kind] if by_kind else 1.0
                share *= lines.shares[line] if by_line else 1.0
                number = counts[first + (kind << shift | line)] = poisson(rng, expected * share)
                placed += number
        if placed <= people:
            break
    for _ in range(people - placed):
        kind = _drawn(rng, kinds) if by_kind else 0
        line = _drawn(rng, lines) if by_line else 0
        counts[first + (kind << shift | line)] += 1


@subroutine
def _sum_up(cells: Cells, counts: np.ndarray, sums: np.ndarray, compartment: int) -> None:
    first, last = cells.first_cell[compartment], cells.first_cell[compartment + 1]
    for gauge in range(cells.first_gauge[compartment], cells.first_gauge[compartment + 1]):
        base, leaves, whole = cells.root[gauge] - 1, cells.leaves[gauge], 0.0
        for cell in range(last - first):
            value = counts[first + cell] * cells.weights[cells.first_weight[gauge] + cell]
            whole += value
            if leaves:
                sums[base + leaves + cell] = value
        sums[base + 1] = whole
        for node in range(leaves - 1, 0, -1):
            sums[base + node] = sums[base + 2 * node] + sums[base + 2 * node + 1]


def individual_runs(
    batch: Batch,
    channels: TermTables,
    cells: Cells,
    kinds: GuideTable,
    lines: GuideTable,
    table: Timetable,
) -> None:
    """A state is the people in each cell."""
    counts, sums = np.zeros(cells.first_cell[-1], np.int64), np.zeros(cells.sums)
    sums[-1] = 1.0
    _runs(batch, channels, cells, kinds, lines, table, work_for(channels), counts, sums)


@Native
def _runs(
    batch: Batch,
    channels: TermTables,
    cells: Cells,
    kinds: GuideTable,
    lines: GuideTable,
    table: Timetable,
    work: Work,
    counts: np.ndarray,
    sums: np.ndarray,
) -> None:
    rng = generator()
    count, totals = len(channels.flow), work.totals
    rates, coefficients = work.rates, work.coefficients
    for row in range(len(batch.status)):
        if must_stop(batch, row, 0, 0.0):
            return
        start_stream(rng, batch.seed, batch.streams[row])
        for compartment in range(len(totals)):
            if not batch.resumes:
                _scatter(
                    rng, cells, kinds, lines, counts, compartment, channels.initial[compartment]
                )
            totals[compartment] = 0
            for index in range(cells.first_cell[compartment], cells.first_cell[compartment + 1]):
                counts[index] = batch.states[row, index] if batch.resumes else counts[index]
                totals[compartment] += counts[index]
            _sum_up(cells, counts, sums, compartment)
        t, until, slot, due, attempts = batch.now[row], batch.end[row], 0, -np.inf, 0
        piece = piece_at(table.edges, t)
        infected, events, infections = prevalence(totals, channels.is_infected, t), 0, 0
        while infected.now or until < np.inf:
            attempts += 1
            if attempts % 4096 == 0 and must_stop(batch, row, events, t):
                return
            update_coefficients(channels, work)
            total = 0.0
            for k in range(count):
                people = sums[channels.actor[k]] * sums[channels.partner[k]] * table.upper[piece, k]
                people *= ration(batch, channels.flow[k], totals) if batch.resumes else 1.0
                rate = rates[k] = times(coefficients[k], people)
                if not 0.0 <= rate < np.inf:
                    fail(batch, row, NEGATIVE_RATE, channels.flow[k], t)
                    return
                total += rate
            t += exponential(rng) / total
            if t >= table.edges[piece + 1] and table.edges[piece + 1] < until:
                piece += 1
                t = table.edges[piece]
                continue
            if t >= until:
                break
            k = np.uint32(chosen(rates, 0, count, uniform(rng) * total))  # type: ignore[assignment]
            if not accepts(table, rng, piece, k, t):
                continue
            if t > due:
                slot, due = record(batch, row, slot, t, totals)
            actor = partner = 0
            if cells.actor_gauge[k] >= 0:
                actor = _picked(rng, cells, sums, cells.actor_gauge[k])
            if cells.partner_gauge[k] >= 0:
                partner = _picked(rng, cells, sums, cells.partner_gauge[k])
            for change in range(channels.first_change[k], channels.first_change[k + 1]):
                compartment, step = channels.changed[change], channels.steps[change]
                totals[compartment] += step
                if totals[compartment] < 0:
                    fail(batch, row, BELOW_ZERO, channels.flow[k], t)
                    return
                kind = line = 0
                if cells.kind_from[change] == FROM_ACTOR:
                    kind = actor >> cells.actor_shift[k]
                elif cells.kind_from[change] == AT_RANDOM:
                    kind = _drawn(rng, kinds)
                if cells.line_from[change] == FROM_ACTOR:
                    line = actor & ((1 << cells.actor_shift[k]) - 1)
                elif cells.line_from[change] == FROM_PARTNER:
                    line = partner & ((1 << cells.partner_shift[k]) - 1)
                elif cells.line_from[change] == AT_RANDOM:
                    line = _drawn(rng, lines)
                cell = kind << cells.shift[compartment] | line
                _add(cells, counts, sums, compartment, cell, step, totals[compartment])
            events += 1
            infections += channels.infections[k]
            if happened(batch, row, slot, channels.flow[k], channels.infections[k], 0, t):
                until = t
            infected = followed(infected, channels.infected[k], t)
        finish(batch, row, slot, totals, events, infections, infected)
        for index in range(len(counts) if len(batch.states) else 0):
            batch.states[row, index] = counts[index]
