"""The intervals around the counts, and the bounds on the rates that follow from them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from kermack.kernels.compiler import inline, subroutine
from kermack.kernels.machine import enclose
from kermack.kernels.pieces import MARGIN
from kermack.kernels.tables import Rows, Tables
from kermack.kernels.urn import HEAVIEST, Urn, empty, weigh
from kermack.system.faults import NEGATIVE_RATE, UNBOUNDED_RATE


class Dependencies(NamedTuple):
    """What each kind does, and the dependency graph (Gibson and Bruck 2000)."""

    steps: Rows  # by kind: counts, and what is added to them
    prevalence_steps: np.ndarray  # by kind: what is added to the infected
    first_link: np.ndarray  # by kind: its first row in `links`, or -1
    links: Rows  # destinations, with the running sum of their shares
    reads: Rows  # by program: counts
    readers: Rows  # by slot: programs
    feeds: Rows  # row sum*strata + q: the strata whose sums hold q


class State(NamedTuple):
    """The working memory of one thread. Lists keep their length in their first entry."""

    memory: np.ndarray
    low: np.ndarray
    high: np.ndarray
    bounds: np.ndarray  # channels by (lower, upper)
    summands: np.ndarray  # sum*strata + q by (lower, upper)
    present: np.ndarray  # sum*strata + p: how many of its terms may be above zero
    stale: np.ndarray  # the channels, then the summands, whose bounds are to be renewed
    stale_summands: np.ndarray  # a heap
    is_stale: np.ndarray
    cells: np.ndarray


@subroutine
def begin_piece(
    tables: Tables, graph: Dependencies, state: State, urn: Urn, piece: int, is_new: bool
) -> None:
    """Move the time's interval on. If the state `is_new`, forget all bounds as well."""
    if is_new:
        empty(urn)
        for index in range(len(state.memory)):
            state.low[index] = state.high[index] = state.memory[index]
        for index in range(len(state.present)):
            state.present[index] = state.summands[index, 0] = state.summands[index, 1] = 0
        for index in range(len(state.is_stale)):
            state.is_stale[index] = False
        state.stale[0] = state.stale_summands[0] = 0
    start, end = tables.edges[piece], tables.edges[piece + 1]
    start = start * (1 + math.copysign(MARGIN, start)) + 1e-300
    end = max(end * (1 - math.copysign(MARGIN, end)), start)
    for stratum in range(tables.strata):
        time = stratum * tables.slots + tables.counts
        state.low[time], state.high[time] = start, end
        _mark_readers(tables, graph, state, tables.counts, stratum)
        if is_new:
            for count in range(tables.counts):
                _centre(state, stratum * tables.slots + count)
            for which in range(tables.sums):
                state.low[time + 1 + which] = state.high[time + 1 + which] = 0.0
            for program in range(tables.kinds + tables.sums):
                mark(tables, state, program, stratum)


@inline
def _centre(state: State, index: int) -> None:
    """Wider intervals are left less often, and narrower ones need fewer rates computed."""
    count = state.memory[index]
    width = np.floor(min(count / 6, 0.75 * math.sqrt(count)))
    state.low[index], state.high[index] = count - width, count + width


@subroutine
def shrink(graph: Dependencies, state: State, program: int, base: int) -> bool:
    """Make points of the intervals that a program reads. False if they already are."""
    has_shrunk = False
    for entry in range(graph.reads.start[program], graph.reads.start[program + 1]):
        index = base + graph.reads.column[entry]
        has_shrunk |= state.low[index] < state.high[index]
        state.low[index] = state.high[index] = state.memory[index]
    return has_shrunk


@inline
def mark(tables: Tables, state: State, program: int, stratum: int) -> None:
    if program < tables.kinds:
        flag = item = stratum * tables.kinds + program
        waiting = state.stale
    else:
        item = (program - tables.kinds) * tables.strata + stratum
        flag, waiting = len(state.bounds) + item, state.stale_summands
    if not state.is_stale[flag]:
        state.is_stale[flag] = True
        waiting[0] += 1
        at = waiting[0]
        while program >= tables.kinds and at > 1 and waiting[at >> 1] > item:
            waiting[at], at = waiting[at >> 1], at >> 1
        waiting[at] = item


@inline
def _earliest(heap: np.ndarray) -> int:
    """Take out the first summand. A sum's bounds are then whole before a later sum reads them."""
    first, last, at = heap[1], heap[heap[0]], 1
    heap[0] -= 1
    while 2 * at <= heap[0]:
        child = 2 * at
        if child < heap[0] and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= last:
            break
        heap[at], at = heap[child], child
    heap[at] = last
    return int(first)


@subroutine
def _mark_readers(
    tables: Tables, graph: Dependencies, state: State, slot: int, stratum: int
) -> None:
    for entry in range(graph.readers.start[slot], graph.readers.start[slot + 1]):
        mark(tables, state, np.int64(graph.readers.column[entry]), stratum)


@inline
def change(
    tables: Tables, graph: Dependencies, state: State, kind: int, stratum: int, sign: float
) -> bool:
    """False if a count falls below zero."""
    for entry in range(graph.steps.start[kind], graph.steps.start[kind + 1]):
        count = np.int64(graph.steps.column[entry])
        index = np.uint64(stratum * tables.slots + count)
        value = state.memory[index] = state.memory[index] + sign * graph.steps.value[entry]
        if not state.low[index] <= value <= state.high[index]:
            if value < 0.0:
                return False
            _centre(state, index)
            _mark_readers(tables, graph, state, count, stratum)
    return True


@subroutine
def renew(tables: Tables, graph: Dependencies, state: State, urn: Urn) -> tuple[int, Any, bool]:
    """Renew all stale bounds. Gives a fault or 0, its kind, and whether the urn's total changed."""
    has_changed = False
    while state.stale[0] or state.stale_summands[0]:
        is_summand = state.stale_summands[0] > 0
        if is_summand:
            item = _earliest(state.stale_summands)
        else:
            item = state.stale[state.stale[0]]
            state.stale[0] -= 1
        state.is_stale[item + is_summand * len(state.bounds)] = False
        if is_summand:
            program, stratum = tables.kinds + item // tables.strata, item % tables.strata
        else:
            stratum = np.int64(np.uint32(item) // np.uint32(tables.kinds))
            program = item - stratum * tables.kinds
        base = stratum * tables.slots
        while True:
            lower, upper = enclose(
                tables.code, tables.programs, program, state.low, state.high, base
            )
            if (lower >= 0.0 and upper < HEAVIEST) or not shrink(graph, state, program, base):
                break
        if upper < 0.0 or upper >= HEAVIEST:
            while program >= tables.kinds:  # blame a flow that reads the sum
                slot = tables.counts + 1 + program - tables.kinds
                program = np.int64(graph.readers.column[graph.readers.start[slot]])
            return NEGATIVE_RATE if upper < 0.0 else UNBOUNDED_RATE, np.int64(program), True
        if is_summand:
            _feed(tables, graph, state, item, lower, upper)
        else:
            state.bounds[item, 0], state.bounds[item, 1] = lower, upper
            has_changed |= weigh(urn, item, upper)
    return 0, 0, has_changed


@inline
def _feed(
    tables: Tables, graph: Dependencies, state: State, item: int, lower: float, upper: float
) -> None:
    """Pass a summand's new bounds on to the sums that hold it."""
    which, feeds = item // tables.strata, graph.feeds
    slot = tables.counts + 1 + which
    lower_by, upper_by = lower - state.summands[item, 0], upper - state.summands[item, 1]
    arrived = 1 * (upper > 0.0) - 1 * (state.summands[item, 1] > 0.0)
    state.summands[item, 0], state.summands[item, 1] = lower, upper
    if lower_by == 0.0 and upper_by == 0.0:
        return
    for entry in range(feeds.start[item], feeds.start[item + 1]):
        stratum = np.int64(feeds.column[entry])
        index, row = stratum * tables.slots + slot, which * tables.strata + stratum
        state.present[row] += arrived
        # A sum of nothing is exactly 0, whatever rounding has left in it.
        kept = 1.0 if state.present[row] else 0.0
        state.high[index] = kept * max(state.high[index] + feeds.value[entry] * upper_by, 0.0)
        low = max(state.low[index] + feeds.value[entry] * lower_by, 0.0)
        state.low[index] = min(low, state.high[index])
        _mark_readers(tables, graph, state, slot, stratum)
