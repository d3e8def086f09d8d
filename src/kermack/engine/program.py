"""Channels compiled: sums over their fluxes, and the derivatives of those, at any point."""

from __future__ import annotations

import threading
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kermack.engine import evaluator as ev
from kermack.engine import machine
from kermack.engine.channels import Channels, Map, Sum
from kermack.engine.maps import By, Kernel
from kermack.engine.sparse_derivative import sparse_derivative
from kermack.model.functions import TIME
from kermack.model.schedule import Schedule, distinct
from kermack.numerics.matrix import DENSE_UP_TO, Matrix

_DENSE_WORK = 1_000_000  # operations for a derivative column by column
_MOST_UNROLLED = 400  # terms


def address(array: np.ndarray) -> int:
    return array.ctypes.data


class Rows:
    """Sums over positions, which is what a job gives."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.size = matrix, matrix.shape[0]
        self._arrays = (
            matrix.indptr.astype(np.int64, copy=False),
            matrix.indices.astype(np.int64, copy=False),
            matrix.data,
        )
        self.row = np.zeros(ev.ROW, dtype=np.int64)
        self.row[[ev.SIZE, ev.STARTS, ev.COLUMNS, ev.WEIGHTS]] = (
            self.size,
            *map(address, self._arrays),
        )
        self.address, self.is_used = address(self.row), False

    def unroll(self, lanes: int) -> None:
        """Worth its compiling for small sums that are taken again and again. The digits stay."""
        if self.row[ev.UNROLLED] or self.matrix.nnz > _MOST_UNROLLED:
            return
        starts, columns, weights = (array.tolist() for array in self._arrays)
        lines = ["def run(w: Lanes, out: Lanes) -> int:", "a = b = lanes(0.0)"]
        for i in range(self.size):
            terms = [f"{weights[k]!r}*w[{columns[k]}]" for k in range(starts[i], starts[i + 1])]
            lines += [f"out[{i}] = {' + '.join(terms) or 0.0}", f"{'ab'[i % 2]} += out[{i}]"]
        lines += ["if a + b - (a + b) != 0.0:", "    return 0", "return 1"]
        self._code = machine.generated("\n    ".join(lines), lanes)
        self.row[ev.UNROLLED] = self._code.address("run")


def _shifted(stage: Sum, by_weights: dict[Any, Rows]) -> tuple[Rows, int]:
    """Sums that differ only in the field that they read share their columns, and so the cache."""
    new, first = stage.matrix, by_weights.get(stage.weights)
    if first is not None and new.nnz and np.array_equal(new.indptr, first.matrix.indptr):
        shifts = new.indices - first.matrix.indices
        if shifts.min() == shifts.max() >= 0:
            return first, int(shifts[0])
    rows = Rows(new)
    if stage.weights is not None:
        by_weights[stage.weights] = rows
    return rows, 0


def _in_fours(matrix: Any) -> int:
    count, lengths = matrix.shape[0] // 4 * 4, np.diff(matrix.indptr)
    if not (count and lengths[0] and np.all(lengths == lengths[0])):
        return 0
    columns = matrix.indices[: count * lengths[0]].reshape(-1, 4, lengths[0])
    return count * bool(np.all(columns == columns[:, :1]))


class _Plan:
    """The stages with their kernels, and with those of their derivatives if they are `by` some."""

    def __init__(self, channels: Channels, by: By | None, plain: _Plan | None, lanes: int) -> None:
        self._lanes = lanes
        self.table = np.zeros((len(channels.stages), ev.ROW), dtype=np.int64)
        self.address, self.slopes = address(self.table), 0
        self.links: dict[Map, tuple[int, np.ndarray]] = {}
        self._kept: list[Any] = [plain]
        if plain is not None:
            self.table[:] = plain.table
        by_weights: dict[Any, Rows] = {}
        for row, stage in zip(self.table, channels.stages, strict=True):
            if isinstance(stage, Map):
                self._map(row, stage, Kernel(stage, channels.held, by), by)
            elif plain is None:
                rows, shift = _shifted(stage, by_weights)
                self._kept.append(rows)
                row[:], row[ev.SHIFT] = rows.row, shift
                if stage.weights is not None:
                    row[[ev.KIND, ev.WEIGHTS]] = ev.WEIGHTED, stage.weights.start
                    row[ev.IN_FOURS] = _in_fours(rows.matrix)
            row[[ev.OUT, ev.STEADY]] = stage.out.start, stage.out.is_steady

    def _map(self, row: np.ndarray, stage: Map, kernel: Kernel, by: By | None) -> None:
        if by is None:
            operands = np.array([field.start for field in kernel.operands], dtype=np.int64)
            self._kept += [operands, code := machine.generated(kernel.source, self._lanes)]
            row[[ev.KIND, ev.SIZE]] = ev.MAP, stage.size
            row[[ev.OPERANDS, ev.VALUES]] = address(operands), code.address("run")
        elif kernel.links:
            links = np.array([(k, f.start, f.size > 1) for k, f in kernel.links], dtype=np.int64)
            self._kept.append(code := machine.generated(kernel.source, self._lanes))
            self.links[stage] = self.slopes, links
            row[[ev.SLOPES, ev.FIRST_SLOPE]] = code.address("run"), self.slopes
            row[[ev.LINKS, ev.LINK_COUNT]] = address(links), len(links)
            self.slopes += len(links) * stage.size


class Program:
    """It compiles what is asked for, when it is first asked for. Threads can share it.

    With several `lanes` it serves a `Stepper` alone.
    """

    def __init__(self, channels: Channels, lanes: int = 1) -> None:
        self.channels, self.lanes = channels, lanes
        self._plans: dict[By | None, _Plan] = {}
        self.local = threading.local()  # for what serves one thread
        self._named: dict[Any, Rows] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.channels, self.lanes)

    def zeros(self, *shape: int) -> np.ndarray:
        """With a last axis for the lanes, if there are several."""
        return np.zeros(shape if self.lanes == 1 else (*shape, self.lanes))

    def plan(self, by: By | None) -> _Plan:
        if by not in self._plans:
            self._plans.setdefault(by, _Plan(self.channels, by, by and self.plan(None), self.lanes))
        return self._plans[by]

    def rows(self, key: Any, build: Any) -> Rows:
        """Sums over the fluxes, from a matrix with a column for each channel, kept under `key`."""
        if key not in self._named:
            matrix = sparse.csr_array(build(), dtype=float, copy=True)
            matrix.eliminate_zeros()
            parts = (matrix.data, self.channels.fluxes[matrix.indices], matrix.indptr)
            shape = (matrix.shape[0], self.channels.width)
            self._named.setdefault(key, Rows(sparse.csr_array(parts, shape)))
        return self._named[key]

    def picks(self, positions: np.ndarray) -> Rows:
        count = len(positions)
        parts = (np.ones(count), positions, np.arange(count + 1))
        return Rows(sparse.csr_array(parts, (count, self.channels.width)))

    @cached_property
    def change(self) -> Rows:
        """The right-hand side."""
        return self.rows("change", lambda: self.channels.changes)

    def change_with(self, counts: tuple[Any, Any] | None) -> Rows:
        """And then `counts`, which has a key and a function that gives rows over the channels."""
        if counts is None:
            return self.change
        return self.rows(
            ("after", counts[0]), lambda: sparse.vstack([self.channels.changes, counts[1]()])
        )

    def used(self, counts: tuple[Any, Any] | None) -> None:
        """From its second trajectory on, `change_with` these gets code of its own."""
        if (rows := self.change_with(counts)).is_used:
            rows.unroll(self.lanes)
        rows.is_used = True

    @cached_property
    def fluxes(self) -> Rows:
        return self.picks(self.channels.fluxes)

    @cached_property
    def maps(self) -> list[Map]:
        return [stage for stage in self.channels.stages if isinstance(stage, Map)]

    @cached_property
    def work(self) -> int:
        """About the operations in one evaluation."""
        sums = [s for s in self.channels.stages if isinstance(s, Sum) and not s.out.is_steady]
        return sum(s.matrix.nnz for s in sums) + sum(3 * stage.out.size for stage in self.maps)

    @cached_property
    def schedules(self) -> dict[Map, Schedule]:
        """How the maps that read the clock depend on it."""
        return {
            stage: Schedule(
                stage.expressions,
                {s for s, field in stage.operands.items() if not field.is_steady} - {TIME},
            )
            for stage in self.maps
            if TIME in stage.operands
        }

    def at(self, p: np.ndarray) -> Evaluator:
        """This thread's evaluator, for these numbers, which must not be changed in place."""
        try:
            evaluator = self.local.evaluator
        except AttributeError:
            evaluator = self.local.evaluator = Evaluator(self)
        if evaluator.p is not p:
            evaluator.load(p)
        return evaluator


class Job:
    def __init__(self, owner: Evaluator, rows: Rows, by: By | None, directions: int = 0) -> None:
        channels, plan = owner.channels, owner.program.plan(by)
        self.rows, self.plan = rows, plan
        self.partials = np.empty(plan.slopes)
        self.tangents = np.zeros((max(directions, 1) if by else 0, channels.width))
        self.out = np.empty(rows.size * (directions + 1))
        self._entries = np.array(
            [
                *(plan.address, len(plan.table), rows.address, channels.size, channels.width),
                *(owner.address, address(self.partials), address(self.tangents)),
                *(directions, by == "all"),
            ]
        )
        self.address, self.out_address = address(self._entries), address(self.out)


class Evaluator:
    """The arrays that one thread computes in."""

    def __init__(self, program: Program) -> None:
        self.program, self.channels = program, program.channels
        self.w, self._x = program.zeros(self.channels.width), np.empty(self.channels.size)
        self.address, self._x_address = address(self.w), address(self._x)
        self.p: np.ndarray | None = None
        self._jobs: dict[tuple[Rows, By | None], Job] = {}
        self._linearised: dict[tuple[int, bool], tuple[Job, np.ndarray, int]] = {}
        self._field = machine.compiled(ev.field)
        self._restarts: tuple[Any, np.ndarray] = (None, np.empty(0))

    def load(self, p: np.ndarray) -> None:
        self.w[self.channels.slots], self.w[self.channels.size + ev.FRESH], self.p = p, 1.0, p

    def _evaluated(self, rows: Rows, t: float, x: np.ndarray, by: By | None = None) -> Job:
        if (job := self._jobs.get((rows, by))) is None:
            job = self._jobs[rows, by] = Job(self, rows, by)
        self._x[:] = x
        self._field(job.address, t, self._x_address, job.out_address)
        return job

    def values(self, rows: Rows, t: float, x: np.ndarray) -> np.ndarray:
        return self._evaluated(rows, t, x).out.copy()

    def many(self, rows: Rows, t: Any, x: np.ndarray, p: np.ndarray | None = None) -> np.ndarray:
        """A row of values for each row of `x`, with its own time, and perhaps its own `p`."""
        size, numbers = self.channels.size, 0 if p is None else p.shape[1]
        points, out = np.empty((len(x), 1 + size + numbers)), np.empty((len(x), rows.size))
        points[:, 0], points[:, 1 : 1 + size] = t, x[:, :size]
        if p is not None:
            points[:, 1 + size :], self.p = p, None
        if (job := self._jobs.get((rows, None))) is None:
            job = self._jobs[rows, None] = Job(self, rows, None)
        slots = address(self.channels.slots)
        machine.compiled(ev.sample)(
            job.address, len(x), address(points), numbers, slots, address(out)
        )
        return out

    def change(
        self, rows: Rows, t: float, x: np.ndarray, dx: np.ndarray, dt: float = 0.0, dp: Any = 0.0
    ) -> np.ndarray:
        """The derivative in one direction of the state, the time and the numbers."""
        job, channels = self._evaluated(rows, t, x, "all"), self.channels
        dw = job.tangents[0]
        dw[: channels.size], dw[channels.clock.start], dw[channels.slots] = dx, dt, dp
        machine.compiled(ev.partials)(job.address)
        machine.compiled(ev.tangent)(job.address, address(dw), job.out_address)
        return job.out.copy()

    def linearised(
        self, t: float, x: np.ndarray, directions: np.ndarray, dp: np.ndarray | None = None
    ) -> np.ndarray:
        """Rows: the right-hand side, then its derivative along each row of `directions`.

        The last direction also changes the numbers, by `dp`.
        """
        if (key := (len(directions), dp is None)) not in self._linearised:
            job = Job(self, self.program.change, "state" if dp is None else "all", key[0])
            y = np.empty((key[0] + 1, len(x)))
            self._linearised[key] = job, y, address(y)
        job, y, start = self._linearised[key]
        y[0], y[1:] = x, directions
        if dp is not None:
            job.tangents[-1][self.channels.slots] = dp
        self._field(job.address, t, start, job.out_address)
        return job.out.reshape(y.shape).copy()

    def derivative(
        self, rows: Rows, t: float, x: np.ndarray, columns: np.ndarray, by: By = "state"
    ) -> Matrix:
        """Rows by the states at `columns`, which are 64-bit integers. Dense if it is small."""
        job, count = self._evaluated(rows, t, x, by), len(columns)
        is_small = max(rows.size, count) <= DENSE_UP_TO
        if is_small and count * self.program.work <= _DENSE_WORK:
            out = np.empty((count, rows.size))
            machine.compiled(ev.derivative)(job.address, count, address(columns), address(out))
            return Matrix(out.T)
        machine.compiled(ev.partials)(job.address)
        links = {
            stage: (links, job.partials[first : first + len(links) * stage.size])
            for stage, (first, links) in job.plan.links.items()
        }
        found = sparse_derivative(self.channels, rows.matrix, columns, self.w, links)
        return Matrix(found.dense()) if is_small else found

    def restarts(self, start: float, end: float, *, only_jumps: bool = False) -> np.ndarray:
        """The times in (start, end] at which rates jump, or their forcing has a crest or flank."""
        if not self.program.schedules:
            return np.empty(0)
        key = (start, end, only_jumps, self.w[self.channels.slots].tobytes())
        if key == self._restarts[0]:  # shooting asks again and again
            return self._restarts[1]
        found = []
        if self.w[self.channels.size + ev.FRESH]:
            self._evaluated(self.program.change, start, np.ones(self.channels.size))
        for stage, schedule in self.program.schedules.items():
            values = {
                symbol.name: self.w[field.positions] if field.size > 1 else self.w[field.start]
                for symbol, field in stage.operands.items()
                if field.is_steady
            }
            found.append(
                (schedule.switches if only_jumps else schedule.restarts)(values, start, end)
            )
        self._restarts = key, distinct(found, start, end)
        return self._restarts[1]
