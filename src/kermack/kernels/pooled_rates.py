"""The channels of tau-leaping and their rates, laid out for lanes to run along the strata.

Slot s of stratum p is `memory[s*width + p]`. Each kind's channels are padded with some that never
fire. Unless a kind follows links, it has `width` of them, and stratum p's is the first one moved on
by p, in the channels and in the memory alike.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.kernels import assembler as op
from kermack.kernels.compiler import subroutine
from kermack.kernels.lane_sums import Blocks, blocks_of, multiply
from kermack.kernels.lanes import LANES, load, magnitude, padded, store, where
from kermack.kernels.layout import Layout
from kermack.kernels.leap_rates import Leaps, leaps_of, visits_of
from kermack.kernels.machine import apply
from kermack.kernels.tables import Rows, Tables, listed


class Pools(NamedTuple):
    width: int
    leaps: Leaps  # whose `is_watched` is 0.0 or 1.0
    has_links: np.ndarray  # by kind, as is the next
    last: np.ndarray  # where its padding begins
    matrices: Blocks  # of the sums, and then of their visits
    constants: np.ndarray  # the memory before a run


def pools_of(layout: Layout, tables: Tables, tolerance: float) -> Pools:
    leaps, width = leaps_of(layout, tables, tolerance, listed([])), padded(tables.strata)
    sizes = np.diff(leaps.first)
    first = np.cumsum([0, *map(padded, sizes)])
    places = np.arange(len(leaps.kind)) + (first - leaps.first)[leaps.kind]

    def by_channel(values: np.ndarray, padding: int = 0) -> np.ndarray:
        result = np.full(first[-1], padding, dtype=values.dtype)
        result[places] = values
        return result

    def moved(entries: np.ndarray) -> np.ndarray:
        return entries % tables.slots * width + entries // tables.slots

    def by_slot(values: np.ndarray) -> np.ndarray:
        result = np.zeros((tables.slots, width))
        result[:, : tables.strata] = values.reshape(tables.strata, -1).T
        return result.ravel()

    steps = leaps.steps
    starts = np.r_[0, np.cumsum(by_channel(np.diff(steps.start)))].astype(np.int64)
    in_lanes = leaps._replace(
        first=first,
        kind=np.repeat(np.arange(tables.kinds), np.diff(first)),
        stratum=by_channel(leaps.stratum),
        target=by_channel(leaps.target),
        weight=by_channel(leaps.weight),
        source=by_channel(np.where(leaps.source < 0, -1, moved(leaps.source)), -1),
        steps=Rows(starts, moved(steps.column.astype(np.int64)), steps.value),
        is_watched=by_slot(leaps.is_watched),
    )
    return Pools(
        width,
        in_lanes,
        np.array([kind.links is not None for kind in layout.kinds], dtype=np.bool_),
        first[:-1] + sizes,
        blocks_of([*(part.matrix for part in layout.sums.values()), *visits_of(layout)]),
        by_slot(tables.memory),
    )


@subroutine
def pooled_rates(
    tables: Tables, pools: Pools, memory: np.ndarray, t: float, each: np.ndarray, rates: np.ndarray
) -> None:
    """As `leap_rates.all_rates`, without its check. `each` is room by stratum."""
    leaps, width, sums = pools.leaps, pools.width, (tables.counts + 1) * pools.width
    for i in range(0, width, LANES):
        store(memory, tables.counts * width + i, t)
    for which in range(tables.sums):
        if leaps.cancels[which]:
            for i in range(0, width, LANES):
                store(memory, sums + which * width + i, 1.0)
        else:
            terms = _compute(tables, tables.kinds + which, memory, width)
            multiply(pools.matrices, which, memory, terms, memory, sums + which * width)
    for kind in range(tables.kinds):
        result = _compute(tables, kind, memory, width)
        first, which = leaps.first[kind], tables.among[kind]
        if which >= 0:
            for i in range(0, width, LANES):
                rate = load(memory, result + i)
                share = rate / load(memory, sums + which * width + i)
                store(each, i, where(rate == 0.0, 0.0, share))
            multiply(pools.matrices, tables.sums + which, each, 0, rates, first)
            drawn = tables.programs[tables.kinds + which, 2] * width
            for i in range(0, width, LANES):
                people = load(memory, drawn + i)
                store(rates, first + i, where(people == 0.0, 0.0, people * load(rates, first + i)))
        elif pools.has_links[kind]:
            for channel in range(first, pools.last[kind]):
                rates[channel] = memory[result + leaps.stratum[channel]] * leaps.weight[channel]
        else:
            for i in range(0, width, LANES):
                store(rates, first + i, load(memory, result + i))
        for channel in range(pools.last[kind], leaps.first[kind + 1]):
            rates[channel] = 0.0


@subroutine
def _compute(tables: Tables, program: int, memory: np.ndarray, width: int) -> int:
    """As `machine.compute`, in all strata. Gives where the results begin."""
    code = tables.code
    for line in range(tables.programs[program, 0], tables.programs[program, 1]):
        operation, to = code[line, 0], code[line, 1] * width
        one, two, three = code[line, 2] * width, code[line, 3] * width, code[line, 4] * width
        if operation not in (op.MULTIPLY, op.DIVIDE, op.ADD, op.SUBTRACT, op.TIMES):
            for p in range(tables.strata):
                memory[to + p] = apply(
                    operation, memory[one + p], memory[two + p], memory[three + p]
                )
            continue
        for i in range(0, width, LANES):
            a, b = load(memory, one + i), load(memory, two + i)
            if operation == op.MULTIPLY:
                result = a * b
            elif operation == op.DIVIDE:
                result = where(a == 0.0, 0.0, a / b)
            elif operation == op.ADD:
                result = a + b
            elif operation == op.SUBTRACT:
                result = where(magnitude(a - b) < op.ROUNDING * magnitude(a), 0.0, a - b)
            else:
                result = where((a == 0.0) | (b == 0.0), 0.0, a * b)
            store(memory, to + i, result)
    return tables.programs[program, 2] * width
