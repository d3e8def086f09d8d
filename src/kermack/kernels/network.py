"""Exact runs on a graph, by thinning: the phantom processes of Cota and Ferreira (2017).

Nodes that can do anything are kept in lists, by compartment and band of degree. An attempt draws a
position in a list and, for a contact, one of as many slots as the band's largest node has edges. It
is discarded if the position or the slot is empty, or if it meets nobody to infect. So an event
costs the same whatever the node's degree.

Each list is given a few more positions than it has members. The rate of attempts then stays the
same over many events, and a block of them can be drawn ahead. Their reads from memory overlap,
which is where the time goes on a large graph.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint64

from kermack.kernels.compiler import inline, kernel, subroutine
from kermack.kernels.contacts import Contacts, drawn_edge, partner, prefetch
from kermack.kernels.random import below, exponential, generator, start_stream, uniform
from kermack.kernels.recording import (
    finish,
    followed,
    happened,
    must_stop,
    piece_at,
    prevalence,
    record,
)
from kermack.kernels.thinning import accepts
from kermack.system.process import Batch

BAND_BITS = 4
BANDS = 1 << BAND_BITS
MOST_COMPARTMENTS = (1 << (16 - BAND_BITS)) - 1
BLOCK = 128
_UNPLACED = MOST_COMPARTMENTS << BAND_BITS
_HEARTBEAT = 4096


class Moves(NamedTuple):
    """The rules. A channel is what one compartment's nodes do by themselves, or to others."""

    actor: np.ndarray  # by channel
    is_contact: np.ndarray
    first_rule: np.ndarray  # by channel and compartment of the node that would move; -1 if none
    next_rule: np.ndarray  # by rule: another for the same channel and compartment, or -1
    flow: np.ndarray
    target: np.ndarray
    infects: np.ndarray
    infected: np.ndarray  # by compartment
    case: np.ndarray  # whether a node that starts there has been infected
    listed: np.ndarray  # whether it is an actor
    indexed: np.ndarray  # whether it is an actor that a contact can move
    homes: np.ndarray  # by tag: where its list begins among the members


class Placement(NamedTuple):
    nodes: np.ndarray  # those whose compartment is given
    states: np.ndarray
    spread: np.ndarray  # how many of the others start in each compartment


class Nodes(NamedTuple):
    """The state of a run."""

    tags: np.ndarray  # of each node: compartment * BANDS + band
    members: np.ndarray
    positions: np.ndarray  # of an indexed node among the members
    counts: np.ndarray  # by tag, if listed
    totals: np.ndarray


class Plan(NamedTuple):
    """Rates that hold while each count is from `fewest` to `most`, and a block of attempts."""

    unit_rates: np.ndarray  # by channel: for one node or one slot
    shares: np.ndarray  # by rule: its share of the channel's attempts on such a node
    fewest: np.ndarray  # by tag
    most: np.ndarray
    cell_channel: np.ndarray  # a cell is a channel in one band
    cell_tag: np.ndarray
    through: np.ndarray  # the rates up to and including each cell
    wait: np.ndarray  # by attempt
    cell: np.ndarray
    rank: np.ndarray  # in the cell's list
    actor: np.ndarray  # who was there when it was drawn, or -1
    subject: np.ndarray  # whom that node would move
    contacts: np.ndarray  # the attempts that need a partner


class Log(NamedTuple):
    """Who infected whom, run after run. Empty if that is not wanted."""

    time: np.ndarray
    source: np.ndarray
    target: np.ndarray


@inline
def _enter(s: Nodes, m: Moves, node: Any, tag: Any) -> None:
    compartment = tag >> uint64(BAND_BITS)
    s.tags[node] = tag
    s.totals[compartment] += 1
    if m.listed[compartment]:
        position = uint64(m.homes[tag] + s.counts[tag])
        s.members[position] = node
        s.counts[tag] += 1
        if m.indexed[compartment]:
            s.positions[node] = position


@inline
def _leave(s: Nodes, m: Moves, node: Any, tag: Any, drawn_position: Any) -> None:
    compartment = tag >> uint64(BAND_BITS)
    s.totals[compartment] -= 1
    if m.listed[compartment]:
        s.counts[tag] -= 1
        last = uint64(s.members[uint64(m.homes[tag] + s.counts[tag])])
        position = drawn_position
        if m.indexed[compartment]:
            position = uint64(s.positions[node])
            s.positions[last] = position
        s.members[position] = last


@inline
def _place(s: Nodes, m: Moves, bands: np.ndarray, start: Placement, rng: Any, risk: Any) -> None:
    """Draw the compartments of the nodes that have none, and list all."""
    for k in range(len(s.counts)):
        s.counts[k] = s.totals[k >> BAND_BITS] = 0
    for k in range(len(start.nodes)):
        s.tags[start.nodes[k]] = start.states[k] << BAND_BITS
    commonest = 0
    for compartment in range(len(start.spread)):
        if start.spread[compartment] > start.spread[commonest]:
            commonest = compartment
    for compartment in range(len(start.spread)):
        left = 0 if compartment == commonest else start.spread[compartment]
        while left:
            node = below(rng, len(s.tags))
            if s.tags[node] == _UNPLACED:
                s.tags[node] = compartment << BAND_BITS
                left -= 1
    is_idle = not (m.listed[commonest] or m.case[commonest])
    s.totals[commonest] = start.spread[commonest] * is_idle
    for node in range(len(s.tags)):
        unplaced = s.tags[node] == _UNPLACED
        compartment = commonest if unplaced else int64(s.tags[node] >> BAND_BITS)
        tag = uint64((compartment << BAND_BITS) + int64(bands[node]))
        if unplaced and is_idle:
            s.tags[node] = tag
        else:
            risk[node] = m.case[compartment]
            _enter(s, m, uint64(node), tag)


@subroutine
def _set_rates(
    p: Plan,
    m: Moves,
    unit: float,
    upper: np.ndarray,
    piece: int,
    rationed: np.ndarray,
    totals: np.ndarray,
    fewest: np.ndarray,
) -> None:
    """A channel runs at the rate for the compartment that needs it most.

    A rule that is rationed is tried as if it were shared among the `fewest`, and thinned.
    """
    for rule in range(len(m.flow)):
        among = rationed[m.flow[rule]]
        fewest[rule] = 1 if among < 0 else max(totals[among] - (totals[among] >> 3), 1)
    for channel in range(len(m.actor)):
        most = 0.0
        for moved in range(len(m.listed)):
            rule, rate = m.first_rule[channel, moved], 0.0
            while rule >= 0:
                rate += upper[piece, rule] / fewest[rule]
                rule = m.next_rule[rule]
            most = max(most, rate)
        p.unit_rates[channel] = most * unit if m.is_contact[channel] else most
        for moved in range(len(m.listed)):
            rule = m.first_rule[channel, moved]
            while rule >= 0:
                p.shares[rule] = upper[piece, rule] / fewest[rule] / most if most > 0 else 0.0
                rule = m.next_rule[rule]


@inline
def _make_plan(p: Plan, s: Nodes, m: Moves, widths: np.ndarray, with_contacts: bool) -> int:
    """Returns the number of cells, all of which have a rate above 0."""
    cells, total = uint64(0), 0.0
    for channel in range(len(m.actor)):
        is_contact = m.is_contact[channel]
        for band in range(len(widths)):
            tag = uint64((m.actor[channel] << BAND_BITS) + band)
            count = s.counts[tag]
            slack = (count >> 4) + min(count >> 2, 4)
            p.fewest[tag], p.most[tag] = count - slack, count + slack
            slots = widths[band] * with_contacts if is_contact else 1
            rate = p.unit_rates[channel] * ((count + slack) * slots)
            total += rate
            p.cell_channel[cells], p.cell_tag[cells], p.through[cells] = channel, tag, total
            cells += uint64(rate > 0)
    return int64(cells)


@inline
def _draw(p: Plan, s: Nodes, m: Moves, g: Contacts, rng: Any, cells: int, block: int) -> None:
    """Each pass asks the memory for what the next one reads."""
    total, contacts = p.through[cells - 1], 0
    for k in range(block):
        drawn, cell = uniform(rng) * total, uint64(0)
        for other in range(cells - 1):
            cell += uint64(p.through[other] <= drawn)
        tag = uint64(p.cell_tag[cell])
        p.cell[k], p.rank[k] = cell, int(uniform(rng) * p.most[tag])
        prefetch(s.members, m.homes[tag] + p.rank[k])
    for k in range(block):
        cell = uint64(p.cell[k])
        tag = uint64(p.cell_tag[cell])
        is_there = p.rank[k] < s.counts[tag]
        node = s.members[uint64(m.homes[tag] + p.rank[k] * is_there)]
        p.actor[k] = p.subject[k] = node if is_there else -1
        p.contacts[uint64(contacts)] = k
        contacts += is_there & m.is_contact[uint64(p.cell_channel[cell])]
        prefetch(g.starts, node)
    for entry in range(contacts):
        at = uint64(p.contacts[entry])
        width = g.widths[uint64(p.cell_tag[uint64(p.cell[at])] & (BANDS - 1))]
        p.subject[at] = drawn_edge(g, rng, p.actor[at], width)
        prefetch(g.neighbours, p.subject[at])
    for k in range(block):
        p.wait[k] = exponential(rng) / total
    for entry in range(contacts):
        at = uint64(p.contacts[entry])
        p.subject[at] = partner(g, p.actor[at], p.subject[at])
    for k in range(block):
        prefetch(s.tags, p.subject[k])


@subroutine
def _any_contact_matters(p: Plan, s: Nodes, m: Moves, g: Contacts) -> bool:
    """Without this look, an infection that has reached everyone it can would keep trying."""
    for channel in range(len(m.actor)):
        for node in range(len(s.tags) if m.is_contact[channel] else 0):
            first, last = g.starts[node], g.starts[node + 1]
            if s.tags[node] >> BAND_BITS != m.actor[channel] or first == last:
                continue
            if g.annealed:
                first, last = 0, len(g.neighbours)
            for edge in range(first, last):
                rule = m.first_rule[channel, s.tags[g.neighbours[edge]] >> BAND_BITS]
                while rule >= 0:
                    if p.shares[rule] > 0:
                        return True
                    rule = m.next_rule[rule]
            if g.annealed:
                break
    return False


@inline
def _chosen_rule(p: Plan, m: Moves, rng: Any, channel: Any, moved: Any) -> int:
    rule = m.first_rule[channel, moved]
    if rule >= 0 and p.shares[uint64(rule)] < 1:
        point = uniform(rng)
        while rule >= 0 and point >= p.shares[rule]:
            point -= p.shares[rule]
            rule = m.next_rule[rule]
    return rule


@inline
def _note(log: Log, entry: int, t: float, source: int, target: int) -> int:
    if entry < len(log.time):
        log.time[entry], log.source[entry], log.target[entry] = t, source, target
    return entry + 1


@kernel
def runs(
    batch: Batch,
    g: Contacts,
    m: Moves,
    start: Placement,
    table: Any,
    s: Nodes,
    p: Plan,
    risks: np.ndarray,
    log: Log,
) -> None:
    """A state is the compartment of each node."""
    rng, entry, is_rationed = generator(), 0, batch.rationed.max() >= 0
    fewest = np.ones(len(m.flow), dtype=np.int64)
    for row in range(len(batch.status)):
        if must_stop(batch, row, 0, 0.0):
            return
        start_stream(rng, batch.seed, batch.streams[row])
        if batch.resumes:
            for index in range(len(s.tags)):
                s.tags[index] = batch.states[row, index] << BAND_BITS
        else:
            s.tags[:] = _UNPLACED
        risk = risks[row % len(risks)]
        _place(s, m, g.bands, start, rng, risk)
        for first_case in range(len(s.tags) if len(log.time) else 0):
            if risk[first_case]:
                entry = _note(log, entry, 0.0, -1, first_case)
        t, until, slot, due = batch.now[row], batch.end[row], 0, -np.inf
        infected, events, infections = prevalence(s.totals, m.infected, t), 0, 0
        piece, horizon, cells, block = piece_at(table.edges, t) - 1, t, 0, 1
        attempts, events_then, idle, is_stale, with_contacts = 0, 0, 0, True, True

        while infected.now or until < np.inf:
            if t >= horizon:
                if horizon >= until:
                    break
                t, piece, is_stale, with_contacts = horizon, piece + 1, True, True
                horizon = min(until, table.edges[piece + 1])
                _set_rates(p, m, g.unit, table.upper, piece, batch.rationed, s.totals, fewest)
            if attempts > _HEARTBEAT:
                if must_stop(batch, row, events, t):
                    return
                idle = idle + attempts if events == events_then else 0
                attempts, events_then = 0, events
                if 4 * idle > len(g.neighbours) + len(s.tags):
                    idle, is_stale, with_contacts = 0, True, _any_contact_matters(p, s, m, g)
            if is_stale:
                if is_rationed:
                    _set_rates(p, m, g.unit, table.upper, piece, batch.rationed, s.totals, fewest)
                cells, is_stale = _make_plan(p, s, m, g.widths, with_contacts), False
            if cells == 0:
                t = np.inf
                continue
            _draw(p, s, m, g, rng, cells, block)
            done = 0

            while done < block and not is_stale:
                k, done = uint64(done), done + 1
                t += p.wait[k]
                if t >= horizon:
                    break
                cell = uint64(p.cell[k])
                channel, tag = uint64(p.cell_channel[cell]), uint64(p.cell_tag[cell])
                if p.rank[k] >= s.counts[tag]:
                    continue
                position = uint64(m.homes[tag] + p.rank[k])
                actor, subject = int64(s.members[position]), p.subject[k]
                if actor != p.actor[k]:
                    subject, width = actor, g.widths[tag & uint64(BANDS - 1)]
                    if m.is_contact[channel]:
                        subject = partner(g, actor, drawn_edge(g, rng, actor, width))
                if subject < 0:
                    continue
                node = uint64(subject)
                old = uint64(s.tags[node])
                rule = _chosen_rule(p, m, rng, channel, old >> uint64(BAND_BITS))
                if rule < 0 or not accepts(table, rng, piece, rule, t):
                    continue
                flow = m.flow[uint64(rule)]
                among = batch.rationed[flow]
                if among >= 0 and uniform(rng) * s.totals[among] >= fewest[rule]:
                    continue

                if t > due:
                    slot, due = record(batch, row, slot, t, s.totals)
                target = uint64(m.target[uint64(rule)])
                new = (target << uint64(BAND_BITS)) | (old & uint64(BANDS - 1))
                _leave(s, m, node, old, position)
                _enter(s, m, node, new)
                events += 1
                if happened(batch, row, slot, flow, 1 * m.infects[uint64(rule)], 0, t):
                    until = horizon = t
                if m.infects[uint64(rule)]:
                    infections += 1
                    risk[node] = 1
                    entry = _note(log, entry, t, -1 if actor == subject else actor, subject)
                change = m.infected[target] - m.infected[old >> uint64(BAND_BITS)]
                infected = followed(infected, change, t)
                is_stale = (s.counts[old] < p.fewest[old]) | (s.counts[new] > p.most[new])
                is_stale |= (infected.now == 0) & (change < 0)
                for other in range(len(m.flow) if is_rationed else 0):
                    among = batch.rationed[m.flow[other]]
                    is_stale |= among >= 0 and 0 < s.totals[among] < fewest[other]
                if not with_contacts:
                    is_stale = with_contacts = True
            attempts += done
            was_cut = is_stale or t >= horizon
            block = max((block + done) >> 2, 1) if was_cut else min(2 * block, BLOCK)

        finish(batch, row, slot, s.totals, events, infections, infected)
        for index in range(len(s.tags) if len(batch.states) else 0):
            batch.states[row, index] = s.tags[index] >> BAND_BITS
