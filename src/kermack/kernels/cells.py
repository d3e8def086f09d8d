"""People with multipliers of their own. Those with the same ones share a cell.

So the work for an event does not grow with the population. A gauge is a compartment's sum of one
multiplier; where a person has to be picked in proportion to it, it is a binary tree of partial sums
over the cells.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from kermack.kernels.compiler import Fixed, inline, subroutine
from kermack.kernels.random import poisson, uniform
from kermack.kernels.term_tables import TermTables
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

    kinds: Fixed  # by compartment: 1 where they are not told apart
    lines: Fixed
    shift: Fixed
    first_cell: Fixed
    first_gauge: Fixed
    root: Fixed  # by gauge; node n of its tree is at root - 1 + n
    leaves: Fixed  # a power of two; 0 for a plain sum
    first_weight: Fixed
    weights: np.ndarray
    sums: int  # the room for all trees; the last entry stands for nobody
    actor_gauge: Fixed  # by channel: -1 if nobody has to be picked
    partner_gauge: Fixed
    actor_shift: Fixed
    partner_shift: Fixed
    kind_from: Fixed  # by change
    line_from: Fixed


class Crowd(NamedTuple):
    """The people of one run, and what newcomers draw from."""

    totals: np.ndarray  # by compartment
    counts: np.ndarray  # by cell
    sums: np.ndarray
    kinds: GuideTable
    lines: GuideTable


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
        node, span = 1, leaves
        while span >= 8:
            span >>= 3
            height, below = uniform(rng) * sums[base + node], base + 8 * node
            quarter, half = sums[base + 4 * node], sums[base + 2 * node]
            more = half + sums[base + 4 * node + 2]
            even = (height >= quarter) + (height >= half) + (height >= more)
            odd = (height >= sums[below]) + (height >= quarter + sums[below + 2])
            odd += (height >= half + sums[below + 4]) + (height >= more + sums[below + 6])
            node = 8 * node + even + odd
        while span > 1:
            span >>= 1
            node = 2 * node + (uniform(rng) * sums[base + node] >= sums[base + 2 * node])
        if sums[base + node] > 0.0:  # rounding can lead to an empty cell
            return node - leaves


@inline
def _add(cells: Cells, crowd: Crowd, compartment: int, cell: int, step: int) -> None:
    counts, sums, total = crowd.counts, crowd.sums, crowd.totals[compartment]
    position, one = np.uint64(cells.first_cell[compartment] + cell), np.uint64(1)
    people = counts[position] = counts[position] + step
    for gauge in range(cells.first_gauge[compartment], cells.first_gauge[compartment + 1]):
        weight = cells.weights[np.uint64(cells.first_weight[gauge] + cell)]
        base = np.uint64(cells.root[gauge] - 1)
        if cells.leaves[gauge] == 0:
            sums[base + one] = max(sums[base + one] + step * weight, 0.0) if total else 0.0
            continue
        node, value = np.uint64(cells.leaves[gauge] + cell), people * weight
        span = cells.leaves[gauge]  # counts the levels, so that a compiler can too
        sums[base + node] = value
        while span > 1:
            span >>= 1
            value += sums[base + (node ^ one)]
            node >>= one
            sums[base + node] = value


@subroutine
def _scatter(rng: Any, cells: Cells, crowd: Crowd, compartment: int, people: int) -> None:
    """A multinomial draw: Poisson numbers for nearly all, and the rest one by one."""
    counts, kinds, lines = crowd.counts, crowd.kinds, crowd.lines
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


@subroutine
def begin_run(
    rng: Any, batch: Batch, row: int, initial: np.ndarray, cells: Cells, crowd: Crowd
) -> None:
    """Deal everyone their multipliers, or take the cells of the run that is resumed."""
    counts, totals = crowd.counts, crowd.totals
    for compartment in range(len(totals)):
        if not batch.resumes:
            _scatter(rng, cells, crowd, compartment, initial[compartment])
        totals[compartment] = 0
        for index in range(cells.first_cell[compartment], cells.first_cell[compartment + 1]):
            counts[index] = batch.states[row, index] if batch.resumes else counts[index]
            totals[compartment] += counts[index]
        _sum_up(cells, counts, crowd.sums, compartment)


@inline
def move(rng: Any, channels: TermTables, k: int, cells: Cells, crowd: Crowd) -> bool:
    """Carry out an event of channel `k`. False if it takes a compartment below zero."""
    actor = partner = 0
    if cells.actor_gauge[k] >= 0:
        actor = _picked(rng, cells, crowd.sums, cells.actor_gauge[k])
    if cells.partner_gauge[k] >= 0:
        partner = _picked(rng, cells, crowd.sums, cells.partner_gauge[k])
    for change in range(channels.first_change[k], channels.first_change[k + 1]):
        compartment = channels.changed[change]
        crowd.totals[compartment] += channels.steps[change]
        if crowd.totals[compartment] < 0:
            return False
        kind = line = 0
        if cells.kind_from[change] == FROM_ACTOR:
            kind = actor >> cells.actor_shift[k]
        elif cells.kind_from[change] == AT_RANDOM:
            kind = _drawn(rng, crowd.kinds)
        if cells.line_from[change] == FROM_ACTOR:
            line = actor & ((1 << cells.actor_shift[k]) - 1)
        elif cells.line_from[change] == FROM_PARTNER:
            line = partner & ((1 << cells.partner_shift[k]) - 1)
        elif cells.line_from[change] == AT_RANDOM:
            line = _drawn(rng, crowd.lines)
        cell = kind << cells.shift[compartment] | line
        _add(cells, crowd, compartment, cell, channels.steps[change])
    return True
