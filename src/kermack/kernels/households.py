"""Gillespie's (1977) direct method, for households that are told apart only by their state.

The population is a count of households for each state, so neither memory nor the cost of an event
grows with it. A reaction draws its household from a tree of whole-number weights, which never
drift.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint64

from kermack.kernels.compiler import Fixed, inline, subroutine
from kermack.kernels.native import Native
from kermack.kernels.random import exponential, generator, start_stream, uniform
from kermack.kernels.recording import (
    finish,
    followed,
    happened,
    must_stop,
    piece_at,
    prevalence,
    ration,
    record,
)
from kermack.kernels.thinning import accepts
from kermack.kernels.timetable import Timetable
from kermack.system.process import Batch

_BRANCHES = 8


class HouseholdTables(NamedTuple):
    """Reaction r is tried at rate `scale[r]` * (coefficient r) * (the total of `tree[r]`).

    That is multiplied by the people in `partner[r]` unless it is -1, and divided by those whom row
    r of `over` marks if `divides[r]`. In the state s that is drawn, the edges from `first[r, s]` on
    share the range from 0 to 1 by `reach`. What they leave of it is no event.
    """

    weights: np.ndarray  # trees by states
    levels: Fixed  # where each level starts in a tree, the leaves first; then its length
    tree: Fixed
    scale: np.ndarray
    partner: Fixed
    divides: Fixed
    over: Fixed
    flows: Fixed  # by reaction: its flow, and that of the death which a birth replaces, or -1
    first: np.ndarray
    reach: np.ndarray
    destination: np.ndarray
    move: np.ndarray
    changes: np.ndarray  # by move: its source, its target, the change in cases, whether it infects
    # A run starts from `households`, and draws `scattered[c]` people out of a pool into c.
    households: np.ndarray
    in_pool: np.ndarray  # one row: the members of each state who are in the pool
    scattered: np.ndarray
    onward: np.ndarray  # compartments by states: the state after such a draw
    totals: np.ndarray
    is_infected: np.ndarray
    members: np.ndarray  # states by compartments


class Work(NamedTuple):
    """The working memory of one thread."""

    trees: np.ndarray
    roots: np.ndarray
    counts: np.ndarray  # by state
    totals: np.ndarray
    bounds: np.ndarray  # the rate of attempts, up to each reaction


def tree_levels(states: int) -> np.ndarray:
    lengths = [-(-states // _BRANCHES)]
    while lengths[-1] > 1:
        lengths.append(-(-lengths[-1] // _BRANCHES))
    return (_BRANCHES * np.cumsum([0, *lengths])).astype(np.uint64)


@subroutine
def _fill(
    trees: np.ndarray,
    roots: np.ndarray,
    weights: np.ndarray,
    levels: np.ndarray,
    counts: np.ndarray,
) -> None:
    for j in range(len(weights)):
        roots[j] = 0
        for node in range(trees.shape[1]):
            trees[j, node] = 0
        for state in range(len(counts)):
            weight, node = counts[state] * weights[j, state], uint64(state)
            roots[j] += weight
            for level in range(len(levels) - 1):
                trees[j, levels[level] + node] += weight
                node >>= uint64(3)


@inline
def _shift(
    trees: np.ndarray,
    roots: np.ndarray,
    weights: np.ndarray,
    levels: np.ndarray,
    old: Any,
    new: Any,
) -> None:
    """One household goes from state `old` to state `new`."""
    for j in range(len(weights)):
        lost, gained = weights[j, old], weights[j, new]
        roots[j] += gained - lost
        left, entered = old, new
        for level in range(len(levels) - 1):
            trees[j, levels[level] + left] -= lost
            trees[j, levels[level] + entered] += gained
            left >>= uint64(3)
            entered >>= uint64(3)


@inline
def _draw(trees: np.ndarray, j: Any, total: int, levels: np.ndarray, rng: Any) -> Any:
    """A state in proportion to its weight. There are no branches to mispredict."""
    rest = min(int64(uniform(rng) * total), total - 1)
    node = uint64(0)
    for up in range(2, len(levels) + 1):
        node <<= uint64(3)
        start = levels[uint64(len(levels) - up)] + node
        running = passed = 0
        for child in range(_BRANCHES - 1):
            weight = trees[j, start + uint64(child)]
            running += weight
            beyond = (running - rest - 1) >> 63
            passed += weight & beyond
            node += uint64(beyond & 1)
        rest -= passed
    return node


@inline
def _rate(tables: HouseholdTables, r: int, roots: np.ndarray, totals: np.ndarray) -> float:
    rate = tables.scale[r] * roots[tables.tree[r]]
    if tables.partner[r] >= 0:
        rate *= totals[uint64(tables.partner[r])]
        if tables.divides[r]:
            among = 0
            for compartment in range(tables.over.shape[1]):
                among += tables.over[r, compartment] * totals[compartment]
            rate = rate / among if among else 0.0
    return rate


@inline
def _run(
    batch: Batch, row: int, tables: HouseholdTables, table: Timetable, rng: Any, work: Work
) -> bool:
    """False if the batch has to stop."""
    trees, roots, counts, totals = work.trees, work.roots, work.counts, work.totals
    bounds = work.bounds
    t, until, slot, due = batch.now[row], batch.end[row], 0, -np.inf
    piece = piece_at(table.edges, t)
    infected = prevalence(totals, tables.is_infected, t)
    events = infections = attempts = 0
    while infected.now or until < np.inf:
        attempts += 1
        if attempts & 4095 == 0 and must_stop(batch, row, events, t):
            return False
        total = 0.0
        for r in range(len(tables.tree)):
            rate = table.upper[uint64(piece), r] * _rate(tables, r, roots, totals)
            total += rate * ration(batch, tables.flows[r, 0], totals) if batch.resumes else rate
            bounds[r] = total
        t += exponential(rng) / total
        if t >= min(table.edges[uint64(piece + 1)], until):
            if table.edges[piece + 1] >= until:
                break
            piece += 1
            t = table.edges[piece]
            continue
        if t > due:
            slot, due = record(batch, row, slot, t, totals)
        mark, reaction = uniform(rng) * total, uint64(0)
        for earlier in range(len(tables.tree) - 1):
            reaction += uint64(bounds[earlier] <= mark)
        if mark >= total or not accepts(table, rng, uint64(piece), reaction, t):
            continue
        tree = tables.tree[reaction]
        state = _draw(trees, tree, roots[tree], tables.levels, rng)
        edge, end = tables.first[reaction, state], tables.first[reaction, state + uint64(1)]
        mark = uniform(rng)
        while edge < end and tables.reach[edge] <= mark:
            edge += uint64(1)
        if edge == end:
            continue
        _shift(trees, roots, tables.weights, tables.levels, state, tables.destination[edge])
        move = tables.move[edge]
        totals[uint64(tables.changes[move, 0])] -= 1
        totals[uint64(tables.changes[move, 1])] += 1
        events += 1
        infections += tables.changes[move, 3]
        infected = followed(infected, tables.changes[move, 2], t)
        if len(batch.states):
            counts[state] -= 1
            counts[tables.destination[edge]] += 1
            if happened(batch, row, slot, tables.flows[reaction, 1], 0, 0, t):
                until = t
        if happened(batch, row, slot, tables.flows[reaction, 0], tables.changes[move, 3], 0, t):
            until = t
    finish(batch, row, slot, totals, events, infections, infected)
    for index in range(len(counts) if len(batch.states) else 0):
        batch.states[row, index] = counts[index]
    return True


def runs(batch: Batch, tables: HouseholdTables, table: Timetable) -> None:
    """A run's state is the number of households in each of theirs."""
    shapes: list[Any] = [(len(tables.weights), tables.levels[-1]), len(tables.weights)]
    shapes += [len(tables.households), len(tables.totals)]
    work = Work._make(
        [*(np.zeros(shape, np.int64) for shape in shapes), np.zeros(len(tables.tree))]
    )
    _runs.simulate(tables.totals.sum(), batch, tables, table, work)


@Native
def _runs(batch: Batch, tables: HouseholdTables, table: Timetable, work: Work) -> None:
    rng = generator()
    trees, roots, counts, totals = work.trees, work.roots, work.counts, work.totals
    for row in range(len(batch.status)):
        if must_stop(batch, row, 0, 0.0):
            return
        start_stream(rng, batch.seed, batch.streams[row])
        for state in range(len(counts)):
            counts[state] = batch.states[row, state] if batch.resumes else tables.households[state]
        _fill(trees, roots, tables.in_pool, tables.levels, counts)
        for compartment in range(len(totals)):
            totals[compartment] = 0 if batch.resumes else tables.totals[compartment]
            for state in range(len(counts) if batch.resumes else 0):
                totals[compartment] += counts[state] * tables.members[state, compartment]
            for person in range(0 if batch.resumes else tables.scattered[compartment]):
                if person & 4095 == 4095 and must_stop(batch, row, 0, 0.0):
                    return
                old = _draw(trees, uint64(0), roots[0], tables.levels, rng)
                new = tables.onward[compartment, old]
                _shift(trees, roots, tables.in_pool, tables.levels, old, new)
                counts[old] -= 1
                counts[new] += 1
        _fill(trees, roots, tables.weights, tables.levels, counts)
        if not _run(batch, row, tables, table, rng, work):
            return
