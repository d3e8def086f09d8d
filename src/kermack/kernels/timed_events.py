"""SBML events whose times are known beforehand, as a list of steps for a kernel."""

from __future__ import annotations

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import sympy

from kermack.errors import NotApplicable
from kermack.kernels.assembler import Assembler
from kermack.kernels.compiler import inline
from kermack.kernels.machine import compute
from kermack.kernels.random import uniform
from kermack.model.model import Model
from kermack.model.parameters import names_in
from kermack.model.schedule import Schedule
from kermack.system.events import Events, Queue

_MOST_STEPS = 1_000_000


class Agenda(NamedTuple):
    """A step computes `program` into `cell` or, if that is -1, copies `cell` into `slot`."""

    time: np.ndarray  # ascending, and infinite after the last step
    program: np.ndarray
    cell: np.ndarray
    slot: np.ndarray
    event: np.ndarray


class _Values(dict[str, float]):
    """An event's new values, as far as they are known, and the cells that will hold them."""

    event: int
    cells: range


class _Rehearsal(Queue):
    """Goes through the events without the compartments, and notes what a run has to do."""

    def __init__(self, model: Model, assembler: Assembler) -> None:
        super().__init__(Events(model.events, self._note_assignment))
        self._slots = assembler.slots
        self._programs = [[assembler.add(v) for _, v in e.assignments] for e in model.events]
        self.steps: list[tuple[float, int, int, int, int]] = []
        self.now = 0.0

    def _values(self, index: int, known: dict[str, Any], t: float) -> _Values:
        values = _Values(super()._values(index, known, t))
        values.event = index
        values.cells = range(len(self.steps), len(self.steps) + len(self._programs[index]))
        for program, cell in zip(self._programs[index], values.cells, strict=True):
            self.steps.append((t, program, cell, -1, index))
        return values

    def _note_assignment(self, system: Any, x: np.ndarray, values: Any) -> tuple[Any, np.ndarray]:
        for (name, value), cell in zip(values.items(), values.cells, strict=True):
            self.steps.append((self.now, -1, cell, self._slots[sympy.Symbol(name)], values.event))
            if name in system.values:
                system.values[name] = value
        return system, x


def agenda(
    model: Model, values: dict[str, Any], assembler: Assembler, until: float
) -> tuple[Agenda, np.ndarray]:
    """The steps up to `until`. It adds the assignments' programs to the assembler."""
    steps: list[tuple[float, int, int, int, int]] = []
    if model.events:
        _require_timed(model)
        rehearsal = _Rehearsal(model, assembler)
        system: Any = SimpleNamespace(
            values=dict(values), compartments=model.compartments, totals=lambda x: x
        )
        schedule = Schedule([event.trigger for event in model.events], set())
        steps, unknown = rehearsal.steps, np.full(len(model.compartments), np.nan)
        while rehearsal.now <= until:
            rehearsal.fire(system, rehearsal.now, unknown)
            switches = schedule.switches(system.values, rehearsal.now, until)
            rehearsal.now = min(switches.min(initial=np.inf), rehearsal.next_time())
            if len(steps) > _MOST_STEPS:
                raise NotApplicable(
                    f"the events take more than {_MOST_STEPS:,} steps", "Simulate a shorter time."
                )
    time, *rest = zip(*steps, (np.inf, 0, 0, 0, 0), strict=True)
    found = Agenda(np.array(time), *(np.array(column, dtype=np.int64) for column in rest))
    return found, np.unique(found.time[:-1])


def _require_timed(model: Model) -> None:
    random = set(model.compartments)
    assignments = [pair for event in model.events for pair in event.assignments]
    while more := {name for name, value in assignments if names_in(value) & random} - random:
        random |= more
    for event in model.events:
        parts = (event.trigger, event.delay, event.priority)
        if found := sorted(set().union(*map(names_in, parts)) & random):
            raise NotApplicable(
                f"the event '{event.name}' is set off by {found[0]}, and only events at set times "
                "can be simulated",
                "Write it as a condition in a rate, such as if(I > 100, low, high), or use solve.",
            )


@inline
def carry_out(
    steps: Agenda,
    step: int,
    code: np.ndarray,
    programs: np.ndarray,
    memory: np.ndarray,
    cells: np.ndarray,
    counts: int,
    rng: Any,
) -> tuple[int, bool]:
    """Do all that is due at the time of `step`. Gives the next step, or the one that failed.

    People come whole, so counts are rounded at random. One running remainder keeps both the mean
    of each count and, if the event keeps it, their total.
    """
    now, remainder = steps.time[step], uniform(rng)
    memory[counts] = now
    while steps.time[step] == now:
        if steps.program[step] >= 0:
            cells[steps.cell[step]] = compute(code, programs, steps.program[step], memory, 0)
        else:
            value = cells[steps.cell[step]]
            if steps.slot[step] < counts:
                if not -1e-9 <= value < math.inf:
                    return step, False
                whole = np.floor(value + 0.5)
                if abs(value - whole) > 1e-9:
                    whole = np.floor(value + remainder)
                    remainder += value - whole
                value = whole
            memory[steps.slot[step]] = value
        step += 1
    return step, True
