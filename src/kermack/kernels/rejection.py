"""Exact simulation of any number of channels, by rejection (Thanh, Priami and Zunino 2014).

Each count has an interval around it, and so has the time. Interval arithmetic bounds every rate
over these, whatever its formula. Attempts are drawn from the upper bounds; one below the lower
bound is accepted at once, and only between the two is the rate computed. Bounds are renewed only
when a count leaves its interval, so most events touch nothing but the counts that they change.

A channel is a kind in a stratum, numbered `stratum*kinds + kind`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from kermack.kernels.bounds import Dependencies, State, begin_piece, change, mark, renew, shrink
from kermack.kernels.compiler import inline
from kermack.kernels.layout import Layout
from kermack.kernels.native import Native
from kermack.kernels.random import exponential, generator, start_stream, uniform
from kermack.kernels.recording import (
    Prevalence,
    conclude,
    fail,
    followed,
    happened,
    must_stop,
    output_time,
    piece_at,
)
from kermack.kernels.tables import (
    Rows,
    StratumOutputs,
    Tables,
    begin_run,
    infected_in,
    listed,
    rate_of,
    stacked,
    stratum_outputs,
    tables_of,
    write_outputs,
)
from kermack.kernels.timed_events import carry_out
from kermack.kernels.urn import Urn, draw, new_urn, total_of
from kermack.system.faults import BAD_ASSIGNMENT, BELOW_ZERO, NEGATIVE_RATE, UNBOUNDED_RATE
from kermack.system.process import Batch, Span

_LOOSE = 0.25  # a rate below this share of its bound has its intervals shrunk to points


class Rejection:
    def __init__(self, layout: Layout, span: Span) -> None:
        self._tables = tables = tables_of(layout, span)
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
        self._graph = Dependencies(
            steps=stacked([sparse.csr_array(steps)]),
            prevalence_steps=np.where(is_move, 0, steps @ layout.infected).astype(np.int64),
            first_link=np.where(is_move, (np.cumsum(is_move) - 1) * layout.strata, -1),
            links=links,
            reads=listed([slot for slot in slots if slot < tables.counts] for slots in reads),
            readers=listed(readers),
            feeds=stacked([part.matrix.T for part in layout.sums.values()]),
        )

    def run(self, batch: Batch, extras: Any, starts: np.ndarray) -> None:
        tables = self._tables
        channels, summands = tables.kinds * tables.strata, tables.sums * tables.strata
        state = State(
            memory=np.empty_like(tables.memory),
            low=np.empty_like(tables.memory),
            high=np.empty_like(tables.memory),
            bounds=np.zeros((channels, 2)),
            summands=np.zeros((summands, 2)),
            present=np.zeros(summands, dtype=np.int64),
            stale=np.zeros(channels + 1, dtype=np.int64),
            stale_summands=np.zeros(summands + 1, dtype=np.int64),
            is_stale=np.zeros(channels + summands, dtype=np.bool_),
            cells=np.zeros(len(tables.agenda.time)),
        )
        outputs, urn = stratum_outputs(extras), new_urn(channels)
        _runs(batch, outputs, tables, self._graph, starts, state, urn)


@Native
def _runs(
    batch: Batch,
    strata: StratumOutputs,
    tables: Tables,
    graph: Dependencies,
    starts: np.ndarray,
    state: State,
    urn: Urn,
) -> None:
    rng = generator()
    memory = state.memory
    for row in range(len(batch.status)):
        start_stream(rng, batch.seed, batch.streams[row])
        begin_run(tables, starts, row, memory)
        t, until, total, limit = batch.now[row], batch.end[row], 0.0, -np.inf
        coming, coming_height = np.uint32(0), 0.0
        slot = events = infections = step = pause = 0
        infected = followed(Prevalence(0, 0, t, t), infected_in(tables, memory), t)
        piece, is_at_edge, is_new = piece_at(tables.edges, t) - 1, True, True
        while True:
            if is_at_edge:
                if tables.agenda.time[step] <= t:
                    step, is_sound = carry_out(tables, step, memory, state.cells, rng)
                    if not is_sound:
                        return fail(batch, row, BAD_ASSIGNMENT, tables.agenda.event[step], t)
                    infected = followed(infected, infected_in(tables, memory) - infected.now, t)
                    is_new = True
                piece += 1
                begin_piece(tables, graph, state, urn, piece, is_new)
                is_new, limit = False, -np.inf
            if is_at_edge or state.stale[0] or state.stale_summands[0]:
                fault, kind, has_changed = renew(tables, graph, state, urn)
                if fault:
                    return fail(batch, row, fault, tables.flow[kind], t)
                if has_changed or is_at_edge:
                    total, is_at_edge = total_of(urn), False
                    coming, coming_height = draw(urn, uniform(rng) * total)

            t += exponential(rng) / total
            pause -= 1
            if t >= limit or pause < 0:
                if must_stop(batch, row, events, min(t, until)):
                    return None
                edge, pause = tables.edges[piece + 1], 1024
                is_at_edge = t >= edge and edge <= until and edge < np.inf
                t = edge if is_at_edge else t
                is_over = t >= until and not is_at_edge
                is_over |= infected.now == 0 and until == np.inf
                upto = np.inf if is_over else t
                slot = write_outputs(batch, strata, row, slot, upto, memory, tables.slots)
                if is_over:
                    break
                limit = min(output_time(batch, slot), edge, until)
                if is_at_edge:
                    continue

            # Drawn one attempt ahead, so that a mispredicted branch need not wait for the draw.
            channel, height = coming, coming_height
            coming, coming_height = draw(urn, uniform(rng) * total)
            if height >= state.bounds[channel, 1]:
                continue
            stratum = np.int64(channel // np.uint32(tables.kinds))
            kind = channel - stratum * tables.kinds
            if height >= state.bounds[channel, 0]:
                rate = rate_of(tables, memory, kind, stratum, t)
                if not rate >= 0.0:
                    fault = NEGATIVE_RATE if rate < 0.0 else UNBOUNDED_RATE
                    return fail(batch, row, fault, tables.flow[kind], t)
                if height >= rate:
                    is_loose = rate < _LOOSE * state.bounds[channel, 1]
                    if is_loose and shrink(graph, state, kind, stratum * tables.slots):
                        mark(tables, state, kind, stratum)
                    continue

            origin = stratum
            if tables.among[kind] >= 0:
                stratum = _home(tables, state, tables.among[kind], stratum, rng)
            elif graph.first_link[kind] >= 0:
                stratum = _destination(graph.links, graph.first_link[kind] + stratum, rng)
                if not change(tables, graph, state, kind, origin, -1.0):
                    return fail(batch, row, BELOW_ZERO, tables.flow[kind], t)
            if not change(tables, graph, state, kind, stratum, 1.0):
                return fail(batch, row, BELOW_ZERO, tables.flow[kind], t)
            events += 1
            if graph.first_link[kind] >= 0:  # a move changes no total
                continue
            infections += tables.infects[kind]
            if len(strata.infections):
                strata.infections[row, stratum] += tables.infects[kind]
            if happened(batch, row, slot, tables.flow[kind], tables.infects[kind], stratum, t):
                until, limit = t, -np.inf
            infected = followed(infected, graph.prevalence_steps[kind], t)
            if infected.now == 0 and graph.prevalence_steps[kind] != 0:
                limit = -np.inf
        conclude(batch, row, events, infections, infected)
    return None


@inline
def _home(tables: Tables, state: State, which: int, stratum: int, rng: Any) -> Any:
    """A stratum in proportion to the terms of a sum of one compartment."""
    terms, row = tables.terms, which * tables.strata + stratum
    count = tables.programs[tables.kinds + which, 2]
    while True:
        point = uniform(rng) * state.high[stratum * tables.slots + tables.counts + 1 + which]
        for entry in range(terms.start[row], terms.start[row + 1]):
            home = np.int64(terms.column[entry])
            point -= terms.value[entry] * state.memory[home * tables.slots + count]
            if point < 0.0:
                return home


@inline
def _destination(links: Rows, row: int, rng: Any) -> Any:
    first, size = np.int64(links.start[row]), np.int64(links.start[row + 1] - links.start[row])
    point = uniform(rng)
    while size > 4:
        half = size >> 1
        first += half * (point >= links.value[first + half - 1])
        size -= half
    passed = 0  # counted, since the compiler gives the halving a branch that is mispredicted
    for entry in range(first, first + size - 1):
        passed += point >= links.value[entry]
    return np.int64(links.column[first + passed])
