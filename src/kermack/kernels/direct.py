"""Gillespie's (1977) direct method, written out for a small model whose state fits in registers.

The source depends on the model's structure and on no value, so one compilation serves all
parameters and initial states. It holds only numbered slots, never a user's names.
"""

from __future__ import annotations

import functools
from math import cos, exp, inf, log, nan, sin, tanh  # noqa: F401
from typing import Any

import numpy as np
import sympy
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import floor  # noqa: F401

from kermack.kernels import assembler as op
from kermack.kernels.assembler import Assembler
from kermack.kernels.compiler import generated
from kermack.kernels.layout import Layout
from kermack.kernels.machine import difference, quotient, times  # noqa: F401
from kermack.kernels.random import exponential, generator, start_stream, uniform  # noqa: F401
from kermack.kernels.recording import is_set, piece_at  # noqa: F401
from kermack.kernels.timetable import accepts, timetable  # noqa: F401
from kermack.model.functions import TIME
from kermack.system import faults
from kermack.system.process import Batch, Span

# Beyond these the tables' kernel is as fast, and it needs no compiling.
_MOST_CHANNELS, _MOST_COUNTS, _MOST_LINES = 24, 16, 160
_MOST_MASKED = 3

_SOURCES = {
    op.MULTIPLY: "{a}*{b}",
    op.DIVIDE: "quotient({a}, {b})",
    op.ADD: "{a} + {b}",
    op.SUBTRACT: "difference({a}, {b})",
    op.TIMES: "times({a}, {b})",
    op.POWER: "{a}**{b}",
    op.CHOOSE: "{b} if {a} != 0.0 else {c}",
    op.LESS: "1.0*({a} < {b})",
    op.AT_MOST: "1.0*({a} <= {b})",
    op.EQUAL: "1.0*({a} == {b})",
    op.EXP: "exp({a})",
    op.LOG: "log({a})",
    op.SIN: "sin({a})",
    op.COS: "cos({a})",
    op.TANH: "tanh({a})",
    op.FLOOR: "floor({a})",
}

# The channel is chosen without a branch, which would be mispredicted about every other event.
_TEMPLATE = """
def run(
    seed, streams, outputs, nows, untils, budget, stop, starts, start, steps, paths, ends, table,
    tally, gauge_steps, gauges,
):
    rng = generator()
    for row in range(len(ends)):
        if is_set(stop):
            return
        start_stream(rng, seed, streams[row])
        since, until = nows[row], untils[row]
        is_open = until == inf
        which = row % len(starts)
        {load}
        t = limit = peak_time = duration = since
        peak = infected
        slot = attempts = rejected = piece = culprit = pause = 0
        {begin}
        status = {finished}
        end = since if is_open and infected == 0.0 else until
        while True:
            {rates}
            t += exponential(rng)/total
            if t >= limit or pause == 0:
                {edge}
                while slot < len(outputs) - 1 and (outputs[slot] < min(t, edge) or edge == -inf):
                    {write}
                    slot += 1
                if edge == -inf:
                    break
                if is_set(stop):
                    return
                if attempts - pause - rejected > budget:
                    status = {endless}
                    break
                attempts, pause = attempts + 65536 - pause, 65536
                {cross}
            pause -= 1
            u = uniform(rng)*total
            channel = {choose}
            {thin}
            {step}
            tally[row, slot, channel] += 1
            {gauge}
            if {emptied}:
                status, culprit = {below_zero}, channel
                break
            peak_time = t if infected > peak else peak_time
            peak = infected if infected > peak else peak
            if infected == 0.0 and steps[channel*{stride}] != 0.0:
                duration = t
                if is_open:
                    end = limit = since
        events = attempts - pause - rejected
        {save}
        if status != {finished}:
            return
"""
_STEADY = {
    "begin": [],
    "edge": ["edge = -inf if t >= end else inf"],
    "cross": ["limit = min(outputs[slot], until)"],
    "thin": [],
}
_TIMED = {
    "begin": ["piece = piece_at(table.edges, t)"],
    "edge": ["edge = table.edges[piece + 1]", "if min(t, edge) >= end:", "    edge = -inf"],
    "cross": [
        "if t >= edge:",
        "    t, piece, limit = edge, piece + 1, since",
        "    continue",
        "limit = min(min(outputs[slot], until), edge)",
    ],
    "thin": ["if not accepts(table, rng, piece, channel, t):", "    rejected += 1", "    continue"],
}
_GAUGE = [
    "for gauge in range(gauges.shape[1]):",
    "    moved = gauge_steps[channel, gauge]",
    "    gauges[row, gauge, 0] += moved",
    "    gauges[row, gauge, 1] -= moved",
    "    if moved != 0.0 and min(gauges[row, gauge, 0], gauges[row, gauge, 1]) <= 0.0:",
    "        until = t",
    "        end = limit = since",
]
_ENDS = ("status", "culprit", "min(t, until)", "events", "peak", "peak_time")


def fits(layout: Layout) -> bool:
    """Whether the model is small, and depends on time only through a factor of each rate."""
    if layout.sums or layout.model.events or not 0 < layout.channel_count <= _MOST_CHANNELS:
        return False
    lines = len(layout.assembler.instructions) * layout.strata
    if len(layout.counts) * layout.strata > _MOST_COUNTS or lines > _MOST_LINES:
        return False
    timed = [kind.rate for kind in layout.kinds if kind.rate.has(TIME)]
    return not timed or (
        layout.strata == 1 and not any(_split(rate, layout)[1].has(TIME) for rate in timed)
    )


class Direct:
    def __init__(self, layout: Layout, span: Span) -> None:
        channels, kinds = layout.channels, layout.kinds
        self._shape = (layout.strata, len(layout.counts))
        self._compartments = layout.compartments
        self._flows, self._targets = (
            np.array([kinds[k].flow for k in channels.kind]),
            channels.target,
        )
        self._infects = np.array([kinds[k].infects for k in channels.kind])
        parts = [_split(kind.rate, layout) for kind in kinds]
        self._table = None
        if any(curve != 1 for curve, _ in parts):
            flows = [layout.model.flows[kind.flow] for kind in kinds]
            self._table = timetable([curve for curve, _ in parts], flows, layout.values, span)

        assembler = Assembler(layout.counts, layout.values)
        for _, rate in parts:
            assembler.add(rate)
        memory = assembler.tables(layout.strata)[2]

        # What a channel adds to the infected, to the infections in each stratum, and to each count.
        steps, infected = channels.steps.toarray(), np.tile(layout.infected, layout.strata)
        infections = np.eye(layout.strata)[channels.target]
        infections *= self._infects[:, None]
        steps = np.column_stack([steps @ infected, infections, steps])
        self._steps = np.pad(steps, ((0, 0), (0, _stride(steps) - steps.shape[1]))).ravel()
        self._start = np.r_[channels.weight, memory.ravel()]
        self._source = _source(layout, assembler, memory, steps, self._table is not None)

    def run(self, batch: Batch, extras: Any, starts: np.ndarray) -> None:
        runs, strata, compartments = len(batch.status), self._shape[0], self._compartments
        size = strata * compartments
        paths = batch.paths
        if strata > 1:
            paths = np.zeros((runs, len(batch.times), size), dtype=np.int64)
        ends = np.zeros((runs, len(_ENDS) + 1 + strata + size))
        outputs = np.r_[batch.times, inf]
        tally = np.zeros((runs, len(outputs), len(self._flows)), dtype=np.int64)
        gauge_steps = batch.gauge_steps[self._flows] * (self._flows >= 0)[:, None]
        _compiled(self._source)(
            *(batch.seed, batch.streams, outputs, batch.now, batch.end, batch.budget, batch.stop),
            *(starts, self._start, self._steps, paths, ends, self._table),
            *(tally, gauge_steps, batch.gauges),
        )
        columns = np.minimum(self._targets, batch.counts.shape[3] - 1)
        for channel, (flow, column) in enumerate(zip(self._flows, columns, strict=True)):
            if self._infects[channel]:
                batch.counts[:, :, 0, column] += self._infects[channel] * tally[:, :, channel]
            if flow >= 0 and batch.counter_of[flow] >= 0:
                batch.counts[:, :, batch.counter_of[flow], column] += tally[:, :, channel]
        status, culprit, end, events, peak, peak_time, duration = ends.T[: len(_ENDS) + 1]
        ends = np.minimum(ends, 2.0**62)
        infections = ends[:, -size - strata : -size].astype(np.int64)
        final = ends[:, -size:].astype(np.int64).reshape(runs, compartments, strata)
        batch.status[:], batch.culprit[:] = status, self._flows[culprit.astype(int)]
        batch.end[:], batch.events[:] = end, events
        batch.peak[:], batch.peak_time[:] = np.minimum(peak, 2.0**62), peak_time
        batch.duration[:], batch.infections[:] = duration, infections.sum(axis=1)
        batch.final[:] = final.sum(axis=2)
        by_stratum = paths.reshape(runs, len(batch.times), compartments, strata)
        if strata > 1:
            batch.paths[:] = by_stratum.sum(axis=3)
        found = {"place_infections": infections, "place_final": final, "place_paths": by_stratum}
        for name, rows in extras.items():
            rows[:] = found[name] + (rows if name == "place_infections" else 0)


@functools.lru_cache(maxsize=64)
def _compiled(source: str) -> Any:
    return generated(source, globals())


def _split(rate: sympy.Expr, layout: Layout) -> tuple[sympy.Expr, sympy.Expr]:
    """The factor that depends on time and on no count, and the rest."""
    if not rate.has(TIME):
        return sympy.S.One, rate
    curve, rest = rate.as_independent(*layout.counts, as_Add=False)
    return (curve, rest) if curve.has(TIME) else (sympy.S.One, rate)


def _source(
    layout: Layout, assembler: Assembler, memory: np.ndarray, steps: np.ndarray, is_timed: bool
) -> str:
    strata, channels = range(layout.strata), range(len(steps))
    counts = [f"x{p}_{slot}" for p in strata for slot in range(len(layout.counts))]
    columns = ["infected", *[f"infections{p}" for p in strata], *counts]
    people = [f"x{p}_{slot}" for slot in range(layout.compartments) for p in strata]
    sick = [f"x{p}_{slot}" for p in strata for slot in np.flatnonzero(layout.infected)]

    load = [f"{name} = starts[which, {name[1:].replace('_', ', ')}]" for name in counts]
    load += [f"infected = {' + '.join(sick) or '0.0'}", *[f"infections{p} = 0.0" for p in strata]]
    load += [
        f"x{p}_{slot} = start[{len(steps) + p * memory.shape[1] + slot}]"
        for p in strata
        for slot in assembler.constants
    ]
    ends = [*_ENDS, "duration if infected == 0.0 else nan", *columns[1 : 1 + len(strata)], *people]
    blocks = {
        "load": load,
        "rates": _rates(layout, assembler, memory, is_timed),
        "write": [f"paths[row, slot, {k}] = {name}" for k, name in enumerate(people)],
        "step": [
            f"{name} += {_step(steps, k)}" for k, name in enumerate(columns) if steps[:, k].any()
        ],
        "gauge": _GAUGE * layout.resumes,
        "save": [f"ends[row, {k}] = {name}" for k, name in enumerate(ends)],
        **(_TIMED if is_timed else _STEADY),
    }
    lines = []
    for line in _TEMPLATE.splitlines():
        indent = line[: len(line) - len(line.lstrip())]
        block = blocks.get(line.strip(" {}")) if line.lstrip().startswith("{") else None
        lines += [line] if block is None else [indent + text for text in block]
    watched = [f"x{p}_{slot}" for slot in _can_run_out(layout) for p in strata]
    return "\n".join(lines).format(
        choose=" + ".join(f"1*(u >= sum{j})" for j in channels[:-1]) or "0",
        emptied=" | ".join(f"({name} < 0.0)" for name in watched) or "False",
        stride=_stride(steps),
        finished=faults.FINISHED,
        endless=faults.ENDLESS,
        below_zero=faults.BELOW_ZERO,
    )


def _stride(steps: np.ndarray) -> int:
    """A power of two, since each event waits for this multiplication."""
    return 1 << (steps.shape[1] - 1).bit_length()


def _step(steps: np.ndarray, column: int) -> str:
    """Between a few channels, masks are quicker than a look-up."""
    if len(steps) > _MOST_MASKED:
        return f"steps[channel*{_stride(steps)} + {column}]"
    source, values = repr(float(steps[0, column])), steps[:, column].tolist()
    for j in range(1, len(values)):
        if values[j] != values[j - 1]:
            source = f"pick(u, sum{j - 1}, {source}, {values[j]!r})"
    return source


@intrinsic
def pick(typing_context: Any, point: Any, edge: Any, under: Any, over: Any) -> Any:
    """`over if point >= edge else under`, on vectors so that it does not become a branch."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair, first = ir.VectorType(ir.DoubleType(), 2), ir.IntType(32)(0)
        a, b, under, over = (builder.insert_element(pair(None), x, first) for x in arguments)
        chosen = builder.select(builder.fcmp_ordered(">=", a, b), over, under)
        return builder.extract_element(chosen, first)

    return types.float64(*[types.float64] * 4), build


def _can_run_out(layout: Layout) -> list[int]:
    """The compartments that a flow takes from at a rate that may not be 0 when it has to be."""
    return [
        slot
        for slot, state in enumerate(layout.model.states)
        if any(
            kind.steps[slot] < (-1 if state in sympy.Mul.make_args(kind.rate) else 0)
            for kind in layout.kinds
        )
    ]


def _rates(layout: Layout, assembler: Assembler, memory: np.ndarray, is_timed: bool) -> list[str]:
    """Lines that give each running sum of the rates, and check those that could be wrong."""
    # Runs that resume may get other numbers, and these must not change the source.
    is_sound: Any = ((memory >= 0) & (memory < inf)).all(axis=0) & (not layout.resumes)
    is_safe = {slot: bool(is_sound[slot]) for slot in assembler.constants}
    is_safe |= dict.fromkeys(range(len(layout.counts)), True)
    for operation, result, a, b, _ in assembler.instructions:
        is_safe[result] = operation in (op.MULTIPLY, op.ADD) and is_safe[a] and is_safe[b]
    lines: dict[str, None] = {}
    channels = layout.channels
    for j, (kind, stratum) in enumerate(zip(channels.kind, channels.stratum, strict=True)):
        first, last, result = assembler.programs[kind]
        for operation, *slots in assembler.instructions[first:last]:
            name, *operands = (f"x{stratum}_{slot}" for slot in slots)
            value = _SOURCES[operation].format_map(dict(zip("abc", operands, strict=True)))
            lines[f"{name} = {value}"] = None
        rate = f"x{stratum}_{result}"
        if not is_safe[result]:
            fault = f"{faults.NEGATIVE_RATE} if {rate} < 0.0 else {faults.UNBOUNDED_RATE}"
            check = f"if not 0.0 <= {rate} < inf: status, culprit = {fault}, {j}; break"
            lines[check] = None
        if layout.kinds[kind].links is not None:
            rate += f"*start[{j}]"
        if is_timed:
            rate += f"*table.upper[piece, {j}]"
        lines[f"sum{j} = sum{j - 1} + {rate}" if j else f"sum0 = {rate}"] = None
    return [*lines, f"total = sum{len(channels.kind) - 1}"]
