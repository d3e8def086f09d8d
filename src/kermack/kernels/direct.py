"""Gillespie's (1977) direct method for small models, with a run in each lane of a vector."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from kermack.engine import machine
from kermack.engine.program import address
from kermack.kernels import direct_runs
from kermack.kernels.direct_plan import Plan, Structure, plan_of
from kermack.kernels.direct_source import LIBRARY_CALLS, source_of
from kermack.kernels.timetable import timetable
from kermack.system.process import Batch, Numbers, Span

# Beyond these the tables' kernel is about as fast for many runs, and much faster for one.
_MOST_CHANNELS, _MOST_COUNTS, _MOST_LINES, _MOST_CALLS = 48, 48, 200, 4
_FEW = 4  # lanes; a step of eight takes half as long again

_OF_BATCH = (
    *("streams", "now", "times", "stop", "counter_of", "counts", "gauge_steps", "gauges", "paths"),
    *("final", "events", "infections", "peak", "peak_time", "duration", "end", "status", "culprit"),
)
_ALL_TIME = np.array([-np.inf, np.inf])


@functools.lru_cache(maxsize=64)
def _calls(plan: Plan) -> int:
    """How often an event calls the mathematical library."""
    programs, kinds = plan.assembler.programs, len(plan.rates)
    lines = {
        line
        for first, last, _ in programs[:kinds] + programs[2 * kinds :]
        for line in plan.assembler.instructions[first:last]
    }
    return plan.strata * sum(line[0] in LIBRARY_CALLS for line in lines)


def fits(structure: Structure) -> bool:
    """Whether the model is small, and depends on time only through a factor of each rate."""
    model, strata = structure.model, structure.strata
    is_small = len(model.compartments) * strata <= _MOST_COUNTS
    if model.events or not is_small or not 0 < len(structure.terms) <= _MOST_CHANNELS:
        return False
    plan = plan_of(structure)
    lines = len(plan.assembler.instructions) * strata + sum(map(len, plan.links.values()))
    is_small = 0 < len(plan.channels) <= _MOST_CHANNELS and lines <= _MOST_LINES
    if not (is_small and plan.is_separable and _calls(plan) <= _MOST_CALLS):
        return False
    return len(source_of(plan, False)) <= machine.OPTIMISED_UP_TO


def lanes_for(plan: Plan) -> int:
    """A run is the same with any number. The library's functions take one lane at a time."""
    return 2 if _calls(plan) else max(machine.register_lanes(), _FEW)


class Direct:
    """`matrices` has the stored entries of each matrix of the structure."""

    def __init__(
        self, structure: Structure, numbers: Numbers, matrices: Sequence[np.ndarray], span: Span
    ) -> None:
        plan, entries = plan_of(structure), np.concatenate([np.empty(0), *matrices])
        values = plan.values(numbers, entries)
        constants = plan.constants(values, entries)
        self._source = source_of(plan, bool(((constants >= 0) & (constants < np.inf)).all()))
        self.lanes, self._timed = lanes_for(plan), len(plan.timed)
        pieces = (_ALL_TIME,) * 3
        if plan.timed:
            kinds = [plan.layout.kinds[plan.channels[j].kind] for j in plan.timed]
            curves, single = plan.timed_curves(values)
            flows = [structure.model.flows[kind.flow] for kind in kinds]
            pieces = timetable(curves, flows, single, span)[:3]
        self._tables = (*plan.tables, constants, *pieces)

    def run(self, batch: Batch, extras: Mapping[str, np.ndarray], people: np.ndarray) -> None:
        """`people` is runs by compartments by strata at the start. A single one serves all runs."""
        lanes = min(self.lanes, _FEW) if 0 < len(batch.status) <= _FEW else self.lanes
        code = machine.generated(self._source, lanes)
        channels, compartments, strata = self._tables[1].shape
        people, size = np.ascontiguousarray(people, dtype=np.int64), compartments * strata
        rows = direct_runs.FIRST_CHANNEL + channels * direct_runs.CHANNEL_ROWS + size
        work = np.zeros((rows + 1, direct_runs.ROOM))
        arrays: list[np.ndarray | None] = [*self._tables, people]
        arrays += [extras.get(f"place_{name}") for name in ("infections", "final", "paths")]
        arrays += [getattr(batch, name) for name in _OF_BATCH]
        if not all(a is None or (a.flags.c_contiguous and a.itemsize == 8) for a in arrays):
            raise ValueError("a kernel's arrays have to be contiguous, with 64 bits to an entry")
        job = np.array(
            [
                *(0, 2**lanes - 1, 0, len(batch.status), np.uint64(batch.seed).astype(np.int64)),
                *(batch.budget, channels, compartments, strata, size * (len(people) > 1)),
                *(len(batch.times), *batch.counts.shape[2:], batch.gauges.shape[1]),
                *(len(self._tables[3]) - 1, self._timed),
                *(code.address("events"), code.address("is_under_curve")),
                -(-address(work) // 64) * 64,  # so that no row straddles two cache lines
                *[0 if array is None else address(array) for array in arrays],
            ],
            dtype=np.int64,
        )
        while machine.compiled(direct_runs.advance)(address(job)):
            pass
