"""The channels of tau-leaping, and all their rates at once."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from kermack.kernels.compiler import inline, subroutine
from kermack.kernels.layout import Layout
from kermack.kernels.machine import compute
from kermack.kernels.tables import Rows, Tables, stacked

NEGLIGIBLE = 1e-3  # events in a step; a rate may change by this much whatever its size


class Leaps(NamedTuple):
    tolerance: float
    first: np.ndarray  # by kind: its first channel; and then their number
    kind: np.ndarray  # by channel, as are the next five
    stratum: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    source: np.ndarray  # the entry of the memory that it takes one person from, or -1
    steps: Rows  # into the memory
    is_watched: np.ndarray  # by entry of the memory: whether it can fall, or a rate reads it
    visits: Rows  # row sum*strata + q: the strata where q counts towards a sum that is drawn among
    cancels: np.ndarray  # by sum: whether it is only a factor of rates that are drawn among it


def visits_of(layout: Layout) -> list[Any]:
    """By sum: its matrix transposed if a flow is drawn among it, or else an empty one."""
    drawn, none = {kind.among for kind in layout.kinds}, sparse.csr_array((layout.strata,) * 2)
    return [part.matrix.T if k in drawn else none for k, part in enumerate(layout.sums.values())]


def leaps_of(layout: Layout, tables: Tables, tolerance: float, visits: Rows) -> Leaps:
    channels = layout.listed(by_link=False)
    steps = sparse.coo_array(channels.steps)
    counts = steps.col % tables.counts
    entries = steps.col // tables.counts * tables.slots + counts
    shape = (len(channels.kind), len(tables.memory))
    is_watched = np.zeros((tables.strata, tables.slots), dtype=np.bool_)
    is_watched[:, [s for reads in layout.assembler.reads for s in reads]] = True
    is_watched.ravel()[entries[steps.data < 0]] = True
    takes = (steps.data < 0) & (counts < tables.compartments)
    source = np.full(shape[0], -1)
    source[steps.row[takes]] = entries[takes]
    source[np.bincount(steps.row[takes], steps.data[takes], shape[0]) != -1] = -1
    return Leaps(
        float(tolerance),
        np.searchsorted(channels.kind, np.arange(tables.kinds + 1)),
        *(channels.kind, channels.stratum, channels.target, channels.weight, source),
        stacked([sparse.csr_array((steps.data, (steps.row, entries)), shape)]),
        is_watched.ravel(),
        visits,
        np.array(
            [
                not any(other.expression.has(symbol) for other in layout.sums.values())
                and not any(
                    (kind.rate / symbol if kind.among == k else kind.rate).has(symbol)
                    for kind in layout.kinds
                )
                for k, symbol in enumerate(layout.sums)
            ],
            dtype=np.bool_,
        ),
    )


@inline
def fire(leaps: Leaps, channel: int, memory: np.ndarray, sign: float) -> bool:
    is_feasible = True
    for entry in range(leaps.steps.start[channel], leaps.steps.start[channel + 1]):
        memory[leaps.steps.column[entry]] += sign * leaps.steps.value[entry]
        is_feasible &= memory[leaps.steps.column[entry]] >= 0.0
    return is_feasible


@subroutine
def all_rates(
    tables: Tables, leaps: Leaps, memory: np.ndarray, t: float, each: np.ndarray, rates: np.ndarray
) -> int:
    """Gives a channel whose rate is negative or not finite, or -1. `each` is room by stratum."""
    strata, slots, wrong = tables.strata, tables.slots, -1
    for stratum in range(strata):
        memory[stratum * slots + tables.counts] = t
    for which in range(tables.sums):
        slot = tables.counts + 1 + which
        if leaps.cancels[which]:
            for stratum in range(strata):
                memory[stratum * slots + slot] = 1.0
            continue
        _by_stratum(tables, tables.kinds + which, memory, each)
        for stratum in range(strata):
            memory[stratum * slots + slot] = _row(tables.terms, which * strata + stratum, each)
    for kind in range(tables.kinds):
        _by_stratum(tables, kind, memory, each)
        which = tables.among[kind]
        for stratum in range(strata if which >= 0 else 0):
            if each[stratum] != 0.0:
                each[stratum] /= memory[stratum * slots + tables.counts + 1 + which]
        count = tables.programs[tables.kinds + which, 2] if which >= 0 else 0
        for channel in range(leaps.first[kind], leaps.first[kind + 1]):
            stratum = leaps.stratum[channel]
            if which >= 0:
                rate = memory[stratum * slots + count]
                rate *= _row(leaps.visits, which * strata + stratum, each) if rate else 0.0
            else:
                rate = each[stratum] * leaps.weight[channel]
            rates[channel] = rate
            if not 0.0 <= rate < 1e30 and wrong < 0:
                wrong = channel
    return wrong


@subroutine
def _by_stratum(tables: Tables, program: int, memory: np.ndarray, each: np.ndarray) -> None:
    code, programs, slots = tables.code, tables.programs, tables.slots
    for stratum in range(tables.strata):
        each[stratum] = compute(code, programs, program, memory, stratum * slots)


@inline
def _row(rows: Rows, row: int, each: np.ndarray) -> float:
    """In four partial sums, so that no addition waits for the one before."""
    entry, end = np.uint64(rows.start[row]), np.uint64(rows.start[row + 1])
    value, column = rows.value, rows.column
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    a = b = c = d = 0.0
    while entry + three < end:
        a += value[entry] * each[column[entry]]
        b += value[entry + one] * each[column[entry + one]]
        c += value[entry + two] * each[column[entry + two]]
        d += value[entry + three] * each[column[entry + three]]
        entry += four
    while entry < end:
        a += value[entry] * each[column[entry]]
        entry += one
    return (a + b) + (c + d)
