"""Exact simulation of any number of channels, by rejection.

Each count has an interval around it, and so has the time. Interval arithmetic bounds every rate
over these, whatever its formula. Attempts are drawn from the upper bounds; one below the lower
bound is accepted at once, and only between the two is the rate computed. Bounds are renewed only
when a count leaves its interval, so most events touch nothing but the counts that they change.

A channel is a kind in a place, numbered `place*kinds + kind`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from kermack.kernels.compiler import inline, kernel
from kermack.kernels.layout import Layout
from kermack.kernels.machine import enclose
from kermack.kernels.pieces import MARGIN
from kermack.kernels.random import exponential, generator, start_stream, uniform
from kermack.kernels.recording import fail, finish, must_stop, output_time
from kermack.kernels.tables import (
    Places,
    Rows,
    Tables,
    begin_run,
    infected_in,
    listed,
    places_of,
    rate_of,
    stacked,
    tables_of,
    write_outputs,
)
from kermack.kernels.timed_events import carry_out
from kermack.kernels.urn import HEAVIEST, Urn, draw, empty, new_urn, total_of, weigh
from kermack.system.process import (
    BAD_ASSIGNMENT,
    BELOW_ZERO,
    NEGATIVE_RATE,
    UNBOUNDED_RATE,
    Batch,
)

_LOOSE = 0.25  # a rate below this share of its bound has its intervals shrunk to points


class Wiring(NamedTuple):
    """What each kind does, and what depends on what."""

    steps: Rows  # by kind: counts, and what is added to them
    sickens: np.ndarray  # by kind: what is added to the infected
    first_link: np.ndarray  # by kind: its first row in `links`, or -1
    links: Rows  # destinations, with the running sum of their shares
    reads: Rows  # by program: counts
    readers: Rows  # by slot: programs
    feeds: Rows  # row sum*places + q: the places whose sums hold q


class State(NamedTuple):
    """The working memory of one thread. Lists keep their length in their last entry."""

    memory: np.ndarray
    low: np.ndarray
    high: np.ndarray
    bounds: np.ndarray  # channels by (lower, upper)
    summands: np.ndarray  # sum*places + q by (lower, upper)
    present: np.ndarray  # sum*places + p: how many of its terms may be above zero
    stale: np.ndarray  # the channels, then the summands, whose bounds are to be renewed
    stale_summands: np.ndarray
    is_stale: np.ndarray
    cells: np.ndarray


class Rejection:
    def __init__(self, layout: Layout, until: float) -> None:
        self._tables = tables = tables_of(layout, until)
        kinds, reads = layout.kinds, layout.assembler.reads[: tables.kinds + tables.sums]
        is_move = np.array([kind.links is not None for kind in kinds], dtype=bool)
        links = stacked([kind.links for kind in kinds if kind.links is not None])
        for start, end in zip(links.start, links.start[1:], strict=False):
            links.value[start:end] = np.cumsum(links.value[start:end])
        readers: list[list[int]] = [[] for _ in range(tables.slots)]
        for program, slots in enumerate(reads):
            for slot in slots:
                readers[slot].append(program)
        steps = np.array([kind.steps for kind in kinds]).reshape(-1, tables.counts)
        self._wiring = Wiring(
            steps=stacked([sparse.csr_array(steps)]),
            sickens=np.where(is_move, 0, steps @ layout.infected).astype(np.int64),
            first_link=np.where(is_move, (np.cumsum(is_move) - 1) * layout.places, -1),
            links=links,
            reads=listed([slot for slot in slots if slot < tables.counts] for slots in reads),
            readers=listed(readers),
            feeds=stacked([part.matrix.T for part in layout.sums.values()]),
        )

    def run(self, batch: Batch, extras: Any, starts: np.ndarray) -> None:
        tables = self._tables
        channels, summands = tables.kinds * tables.places, tables.sums * tables.places
        state = State(
            *np.empty((3, len(tables.memory))),
            bounds=np.zeros((channels, 2)),
            summands=np.zeros((summands, 2)),
            present=np.zeros(summands, dtype=np.int64),
            stale=np.zeros(channels + 1, dtype=np.int64),
            stale_summands=np.zeros(summands + 1, dtype=np.int64),
            is_stale=np.zeros(channels + summands, dtype=np.bool_),
            cells=np.zeros(len(tables.agenda.time)),
        )
        _runs(batch, places_of(extras), tables, self._wiring, starts, state, new_urn(channels))


@kernel
def _runs(
    batch: Batch,
    places: Places,
    tables: Tables,
    wiring: Wiring,
    starts: np.ndarray,
    state: State,
    urn: Urn,
) -> None:
    rng = generator()
    memory = state.memory
    for row in range(len(batch.status)):
        start_stream(rng, batch.seed, batch.first + row)
        begin_run(tables, starts, row, memory)
        t = peak_time = duration = total = limit = 0.0
        slot = events = infections = step = pause = 0
        infected = peak = infected_in(tables, memory)
        piece, is_at_edge, is_new = -1, True, True
        while True:
            if is_at_edge:
                if tables.agenda.time[step] <= t:
                    step, is_sound = carry_out(
                        tables.agenda, step, tables.code, tables.programs,
                        memory, state.cells, tables.counts, rng,
                    )  # fmt: skip
                    if not is_sound:
                        return fail(batch, row, BAD_ASSIGNMENT, tables.agenda.event[step], t)
                    before, infected, is_new = infected, infected_in(tables, memory), True
                    duration = t if before and not infected else duration
                    peak, peak_time = max(peak, infected), t if infected > peak else peak_time
                piece += 1
                _begin_piece(tables, wiring, state, urn, piece, is_new)
                total, is_at_edge, is_new, limit = total_of(urn), False, False, 0.0
            if state.stale[-1] or state.stale_summands[-1]:
                fault, kind, has_changed = _renew(tables, wiring, state, urn)
                if fault:
                    return fail(batch, row, fault, tables.flow[kind], t)
                if has_changed:
                    total = total_of(urn)

            t += exponential(rng) / total
            pause -= 1
            if t >= limit or pause < 0:
                if must_stop(batch, row, events, min(t, batch.until)):
                    return None
                edge, pause = tables.edges[piece + 1], 1024
                is_at_edge = t >= edge and edge <= batch.until and edge < np.inf
                t = edge if is_at_edge else t
                is_over = t >= batch.until and not is_at_edge
                is_over |= infected == 0 and batch.until == np.inf
                upto = np.inf if is_over else t
                slot = write_outputs(batch, places, row, slot, upto, memory, tables.slots)
                if is_over:
                    break
                limit = min(output_time(batch, slot), edge, batch.until)
                if is_at_edge:
                    continue

            channel, height = draw(urn, uniform(rng) * total)
            if height >= state.bounds[channel, 1]:
                continue
            place = np.int64(channel // np.uint32(tables.kinds))
            kind = channel - place * tables.kinds
            if height >= state.bounds[channel, 0]:
                rate = rate_of(tables, memory, kind, place, t)
                if not rate >= 0.0:
                    fault = NEGATIVE_RATE if rate < 0.0 else UNBOUNDED_RATE
                    return fail(batch, row, fault, tables.flow[kind], t)
                if height >= rate:
                    is_loose = rate < _LOOSE * state.bounds[channel, 1]
                    if is_loose and _shrink(wiring, state, kind, place * tables.slots):
                        _mark(tables, state, kind, place)
                    continue

            origin = place
            if tables.among[kind] >= 0:
                place = _home(tables, state, tables.among[kind], place, rng)
            elif wiring.first_link[kind] >= 0:
                place = _destination(wiring.links, wiring.first_link[kind] + place, rng)
                if not _change(tables, wiring, state, kind, origin, -1.0):
                    return fail(batch, row, BELOW_ZERO, tables.flow[kind], t)
            if not _change(tables, wiring, state, kind, place, 1.0):
                return fail(batch, row, BELOW_ZERO, tables.flow[kind], t)
            events += 1
            infections += tables.infects[kind]
            if len(places.infections):
                places.infections[row, place] += tables.infects[kind]
            infected += wiring.sickens[kind]
            peak, peak_time = max(peak, infected), t if infected > peak else peak_time
            if infected == 0 and wiring.sickens[kind] != 0:
                duration, limit = t, 0.0
        duration = np.nan if infected else duration
        finish(batch, row, slot, batch.final[row], events, infections, peak, peak_time, duration)
    return None


@inline
def _begin_piece(
    tables: Tables, wiring: Wiring, state: State, urn: Urn, piece: int, is_new: bool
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
        state.stale[-1] = state.stale_summands[-1] = 0
    start = tables.edges[piece] * (1 + MARGIN) + 1e-300
    end = max(tables.edges[piece + 1] * (1 - MARGIN), start)
    for place in range(tables.places):
        time = place * tables.slots + tables.counts
        state.low[time], state.high[time] = start, end
        _mark_readers(tables, wiring, state, tables.counts, place)
        if is_new:
            for count in range(tables.counts):
                _centre(state, place * tables.slots + count)
            for which in range(tables.sums):
                state.low[time + 1 + which] = state.high[time + 1 + which] = 0.0
            for program in range(tables.kinds + tables.sums):
                _mark(tables, state, program, place)


@inline
def _centre(state: State, index: int) -> None:
    """Wider intervals are left less often, and narrower ones need fewer rates computed."""
    count = state.memory[index]
    width = np.floor(min(count / 6, 1.5 * math.sqrt(count)))
    state.low[index], state.high[index] = count - width, count + width


@inline
def _shrink(wiring: Wiring, state: State, program: int, base: int) -> bool:
    """Make points of the intervals that a program reads. False if they already are."""
    has_shrunk = False
    for entry in range(wiring.reads.start[program], wiring.reads.start[program + 1]):
        index = base + wiring.reads.index[entry]
        has_shrunk |= state.low[index] < state.high[index]
        state.low[index] = state.high[index] = state.memory[index]
    return has_shrunk


@inline
def _mark(tables: Tables, state: State, program: int, place: int) -> None:
    if program < tables.kinds:
        flag = item = place * tables.kinds + program
        waiting = state.stale
    else:
        item = (program - tables.kinds) * tables.places + place
        flag, waiting = len(state.bounds) + item, state.stale_summands
    if not state.is_stale[flag]:
        state.is_stale[flag] = True
        waiting[waiting[-1]] = item
        waiting[-1] += 1


@inline
def _mark_readers(tables: Tables, wiring: Wiring, state: State, slot: int, place: int) -> None:
    for entry in range(wiring.readers.start[slot], wiring.readers.start[slot + 1]):
        _mark(tables, state, np.int64(wiring.readers.index[entry]), place)


@inline
def _change(
    tables: Tables, wiring: Wiring, state: State, kind: int, place: int, sign: float
) -> bool:
    """False if a count falls below zero."""
    for entry in range(wiring.steps.start[kind], wiring.steps.start[kind + 1]):
        count = np.int64(wiring.steps.index[entry])
        index = np.uint64(place * tables.slots + count)
        value = state.memory[index] = state.memory[index] + sign * wiring.steps.value[entry]
        if not state.low[index] <= value <= state.high[index]:
            if value < 0.0:
                return False
            _centre(state, index)
            _mark_readers(tables, wiring, state, count, place)
    return True


@inline
def _renew(tables: Tables, wiring: Wiring, state: State, urn: Urn) -> tuple[int, int, bool]:
    """Renew all stale bounds. Gives a fault or 0, its kind, and whether the urn's total changed."""
    has_changed = False
    while state.stale[-1] or state.stale_summands[-1]:
        is_summand = state.stale_summands[-1] > 0
        waiting = state.stale_summands if is_summand else state.stale
        waiting[-1] -= 1
        item = waiting[waiting[-1]]
        state.is_stale[item + is_summand * len(state.bounds)] = False
        if is_summand:
            program, place = tables.kinds + item // tables.places, item % tables.places
        else:
            place = np.int64(np.uint32(item) // np.uint32(tables.kinds))
            program = item - place * tables.kinds
        base = place * tables.slots
        while True:
            lower, upper = enclose(
                tables.code, tables.programs, program, state.low, state.high, base
            )
            if (lower >= 0.0 and upper < HEAVIEST) or not _shrink(wiring, state, program, base):
                break
        if upper < 0.0 or upper >= HEAVIEST:
            if is_summand:
                time = tables.counts
                program = wiring.readers.index[
                    wiring.readers.start[time + 1 + item // tables.places]
                ]
            return NEGATIVE_RATE if upper < 0.0 else UNBOUNDED_RATE, np.int64(program), True
        if is_summand:
            _feed(tables, wiring, state, item, lower, upper)
        else:
            state.bounds[item, 0], state.bounds[item, 1] = lower, upper
            has_changed |= weigh(urn, item, upper)
    return 0, 0, has_changed


@inline
def _feed(
    tables: Tables, wiring: Wiring, state: State, item: int, lower: float, upper: float
) -> None:
    """Pass a summand's new bounds on to the sums that hold it."""
    which, feeds = item // tables.places, wiring.feeds
    slot = tables.counts + 1 + which
    lower_by, upper_by = lower - state.summands[item, 0], upper - state.summands[item, 1]
    arrived = 1 * (upper > 0.0) - 1 * (state.summands[item, 1] > 0.0)
    state.summands[item, 0], state.summands[item, 1] = lower, upper
    if lower_by == 0.0 and upper_by == 0.0:
        return
    for entry in range(feeds.start[item], feeds.start[item + 1]):
        place = np.int64(feeds.index[entry])
        index, row = place * tables.slots + slot, which * tables.places + place
        state.present[row] += arrived
        # A sum of nothing is exactly 0, whatever rounding has left in it.
        kept = 1.0 if state.present[row] else 0.0
        state.high[index] = kept * max(state.high[index] + feeds.value[entry] * upper_by, 0.0)
        low = max(state.low[index] + feeds.value[entry] * lower_by, 0.0)
        state.low[index] = min(low, state.high[index])
        _mark_readers(tables, wiring, state, slot, place)


@inline
def _home(tables: Tables, state: State, which: int, place: int, rng: Any) -> int:
    """A place in proportion to the terms of a sum of one compartment."""
    terms, row = tables.terms, which * tables.places + place
    count = tables.programs[tables.kinds + which, 2]
    while True:
        point = uniform(rng) * state.high[place * tables.slots + tables.counts + 1 + which]
        for entry in range(terms.start[row], terms.start[row + 1]):
            home = np.int64(terms.index[entry])
            point -= terms.value[entry] * state.memory[home * tables.slots + count]
            if point < 0.0:
                return home


@inline
def _destination(links: Rows, row: int, rng: Any) -> int:
    first, size = np.int64(links.start[row]), np.int64(links.start[row + 1] - links.start[row])
    point = uniform(rng)
    while size > 1:
        half = size >> 1
        first += half * (point >= links.value[first + half - 1])
        size -= half
    return np.int64(links.index[first])
