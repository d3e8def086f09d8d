"""A Layout as flat arrays, for the kernels that are the same for every model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from kermack.kernels.compiler import inline, subroutine
from kermack.kernels.layout import Layout
from kermack.kernels.machine import compute
from kermack.kernels.pieces import cut
from kermack.kernels.timed_events import Agenda, agenda
from kermack.system.process import Batch, Span


class Rows(NamedTuple):
    """Row r of a sparse table is `column` and `value` from `start[r]` to `start[r + 1]`."""

    start: np.ndarray
    column: np.ndarray
    value: np.ndarray


class Tables(NamedTuple):
    """Slot s of stratum p is `memory[p*slots + s]`. The time is in slot `counts`, then the sums."""

    strata: int
    slots: int
    compartments: int
    counts: int
    kinds: int
    sums: int
    memory: np.ndarray  # the constants
    code: np.ndarray
    programs: np.ndarray
    infected: np.ndarray  # by count
    flow: np.ndarray  # by kind, as are the next three
    infects: np.ndarray
    among: np.ndarray
    sums_read: Rows
    terms: Rows  # row sum*strata + p: the strata that it adds up, the largest first
    edges: np.ndarray
    agenda: Agenda


class StratumOutputs(NamedTuple):
    """Results by stratum, with a row for each run. One that is not wanted has no rows."""

    infections: np.ndarray
    final: np.ndarray
    paths: np.ndarray


def tables_of(layout: Layout, span: Span) -> Tables:
    assembler, counts, kinds = layout.assembler, len(layout.counts), layout.kinds
    steps, times = agenda(layout.model, layout.values, assembler, span.until)
    code, programs, memory = assembler.tables(layout.strata)
    sums = range(counts + 1, counts + 1 + len(layout.sums))
    edges = cut(layout.curves, layout.values, span)[:-1]  # the last is moved past the end
    return Tables(
        strata=layout.strata,
        slots=memory.shape[1],
        compartments=layout.compartments,
        counts=counts,
        kinds=len(kinds),
        sums=len(sums),
        memory=memory.ravel(),
        code=code,
        programs=programs,
        infected=layout.infected,
        flow=np.array([kind.flow for kind in kinds], dtype=np.int64),
        infects=np.array([kind.infects for kind in kinds], dtype=np.int64),
        among=np.array([kind.among for kind in kinds], dtype=np.int64),
        sums_read=listed([s - sums.start for s in reads if s in sums] for reads in assembler.reads),
        terms=stacked([part.matrix for part in layout.sums.values()], layout.people),
        edges=np.unique(np.r_[edges, times, np.nextafter(span.until, np.inf)]),
        agenda=steps,
    )


def stratum_outputs(extras: Any) -> StratumOutputs:
    shapes = {"place_infections": (0, 0), "place_final": (0, 0, 0), "place_paths": (0, 0, 0, 0)}
    return StratumOutputs(
        *[extras.get(name, np.zeros(none, np.int64)) for name, none in shapes.items()]
    )


def listed(rows: Iterable[Sequence[int]]) -> Rows:
    rows = list(rows)
    index = np.array([entry for row in rows for entry in row], dtype=np.uint32)
    return Rows(np.cumsum([0, *map(len, rows)]).astype(np.uint32), index, np.ones(len(index)))


def stacked(matrices: Sequence[Any], sizes: np.ndarray | None = None) -> Rows:
    """The matrices' rows. With `sizes` of the columns, each row has its largest terms first."""
    if not matrices:
        return listed([])
    matrix = sparse.csr_array(sparse.vstack([sparse.csr_array(m) for m in matrices]), dtype=float)
    order: Any = slice(None)
    if sizes is not None:
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        order = np.lexsort((-matrix.data * sizes[matrix.indices], rows))
    start, index = matrix.indptr.astype(np.uint32), matrix.indices[order].astype(np.uint32)
    return Rows(start, index, matrix.data[order])


@subroutine
def _sum(tables: Tables, memory: np.ndarray, which: int, stratum: int, t: float) -> None:
    """Put a sum in its slot. Those that its terms read have to be in theirs."""
    terms, row, total = tables.terms, which * tables.strata + stratum, 0.0
    code, programs, program = tables.code, tables.programs, tables.kinds + which
    for entry in range(terms.start[row], terms.start[row + 1]):
        base = terms.column[entry] * tables.slots
        memory[base + tables.counts] = t
        total += terms.value[entry] * compute(code, programs, program, memory, base)
    memory[stratum * tables.slots + tables.counts + 1 + which] = total


@subroutine
def _inner_sums(tables: Tables, memory: np.ndarray, which: int, stratum: int, t: float) -> None:
    """Those that the terms of a sum read, and those that theirs do."""
    terms, read, strata, kinds = tables.terms, tables.sums_read, tables.strata, tables.kinds
    row = which * strata + stratum
    for k in range(read.start[kinds + which], read.start[kinds + which + 1]):
        middle = np.int64(read.column[k])
        for entry in range(terms.start[row], terms.start[row + 1]):
            other = np.int64(terms.column[entry])
            below = middle * strata + other
            for j in range(read.start[kinds + middle], read.start[kinds + middle + 1]):
                for term in range(terms.start[below], terms.start[below + 1]):
                    _sum(tables, memory, np.int64(read.column[j]), np.int64(terms.column[term]), t)
            _sum(tables, memory, middle, other, t)


@inline
def rate_of(tables: Tables, memory: np.ndarray, kind: int, stratum: int, t: float) -> float:
    """The exact rate. It leaves the sums that it needs in their slots."""
    base, read = stratum * tables.slots, tables.sums_read
    memory[base + tables.counts] = t
    for entry in range(read.start[kind], read.start[kind + 1]):
        which = np.int64(read.column[entry])
        if read.start[tables.kinds + which] < read.start[tables.kinds + which + 1]:
            _inner_sums(tables, memory, which, stratum, t)
        _sum(tables, memory, which, stratum, t)
    return compute(tables.code, tables.programs, kind, memory, base)


@subroutine
def begin_run(tables: Tables, starts: np.ndarray, row: int, memory: np.ndarray) -> None:
    """`starts` is runs by strata by counts. A single one serves all runs."""
    for index in range(len(memory)):
        memory[index] = tables.memory[index]
    for stratum in range(tables.strata):
        for count in range(tables.counts):
            memory[stratum * tables.slots + count] = starts[row % len(starts), stratum, count]


@inline
def infected_in(tables: Tables, memory: np.ndarray) -> int:
    infected = 0
    for stratum in range(tables.strata):
        for count in range(tables.compartments):
            infected += tables.infected[count] * int(memory[stratum * tables.slots + count])
    return infected


@subroutine
def write_outputs(
    batch: Batch,
    strata: StratumOutputs,
    row: int,
    slot: int,
    t: float,
    memory: np.ndarray,
    slots: int,
) -> int:
    """Write the state for the output times before `t`, which is infinite at the run's end."""
    first = slot
    while slot < len(batch.times) and batch.times[slot] < t:
        slot += 1
    for count in range(batch.final.shape[1] if slot > first or t == np.inf else 0):
        total = 0.0
        for stratum in range(len(memory) // slots):
            people = memory[stratum * slots + count]
            total += people
            for output in range(first, slot if len(strata.paths) else first):
                strata.paths[row, output, count, stratum] = people
            if len(strata.final):
                strata.final[row, count, stratum] = people
        batch.final[row, count] = min(total, 2.0**62)
        for output in range(first, slot):
            batch.paths[row, output, count] = batch.final[row, count]
    return slot
