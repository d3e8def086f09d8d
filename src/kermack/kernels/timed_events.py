"""SBML events whose times are known beforehand, as a list of steps for a kernel."""

from __future__ import annotations

import collections
import copy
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
from kermack.system.events import Queue, moments

_MOST_STEPS = 1_000_000
_MOST_FORKS_AT_ONCE = 5_000
_COPY, _FORK, _JUMP = -1, -2, -3


class Agenda(NamedTuple):
    """A step computes `program` into `cell`, copies `cell` into `slot`, or jumps to step `cell`.

    Where events compete, a fork takes one of the `cell` jumps that follow it, at random.
    """

    time: np.ndarray  # ascending along each way through, and infinite at its end
    program: np.ndarray
    cell: np.ndarray
    slot: np.ndarray
    event: np.ndarray


class _Values(dict[str, float]):
    """An event's new values, as far as they are known, and the cells that will hold them."""

    event: int
    cells: list[int]


class _Rehearsal(Queue):
    """Goes through the events without the compartments, and notes what a run has to do.

    At a fork it is copied for each choice. Copies that come to the same fork join again.
    """

    def __init__(self, model: Model, values: dict[str, Any], assembler: Assembler) -> None:
        super().__init__(model.events, self._note_assignment)
        self._slots = assembler.slots
        self._programs = [[assembler.add(v) for _, v in e.assignments] for e in model.events]
        self._schedule = Schedule([event.trigger for event in model.events], set())
        self._system: Any = SimpleNamespace(
            values=dict(values), compartments=model.compartments, totals=lambda x: x
        )
        self._unknown = np.full(len(model.compartments), np.nan)
        self._now = self._moment = 0.0
        # Only what bears on the events' times tells one way through from another.
        steering = set().union(*self._timing)
        pairs = [pair for event in model.events for pair in event.assignments]
        while more := {n for name, v in pairs if name in steering for n in names_in(v)} - steering:
            steering |= more
        self._steering = sorted(steering & {name for name, _ in pairs})
        # The copies share these.
        self.steps: list[tuple[float, int, int, int, int]] = []
        self._cells: dict[Any, int] = {}
        self._forks: dict[Any, int] = {}
        self._forks_at: collections.Counter[float] = collections.Counter()

    def follow(self, until: float) -> list[tuple[int, _Rehearsal, Any]]:
        """Up to the end or a fork. Gives each choice there: its jump, a copy and the event."""
        while self._now <= until:
            if len(self.steps) > _MOST_STEPS:
                raise NotApplicable(
                    f"the events take more than {_MOST_STEPS:,} steps", "Simulate a shorter time."
                )
            drawn = self._drawn(self._next(self._system, self._now, self._unknown, self._moment))
            if len(drawn) > 1:
                return self._fork(drawn)
            if drawn:
                self.take(drawn[0])
            elif self._moment == self._now:
                self._moment = moments(self._now)[1]
            else:
                switches = self._schedule.switches(self._system.values, self._now, until)
                self._now = self._moment = min(switches.min(initial=np.inf), self.next_time())
                self._fired = 0
        self.steps.append((np.inf, 0, 0, 0, 0))
        return []

    def take(self, pending: Any) -> None:
        self._carry_out(pending, self._system, self._now, self._unknown)

    def _fork(self, rivals: list[Any]) -> list[tuple[int, _Rehearsal, Any]]:
        def summary(values: Any) -> tuple[Any, ...]:
            return (*map(values.get, self._steering), *getattr(values, "cells", ()))

        waiting = sorted(repr((p.time, p.index, summary(p.values or {}))) for p in self._pending)
        key = (self._moment, self._fired, *self._was_true, summary(self._system.values), *waiting)
        if key in self._forks:
            self.steps.append((self._now, _JUMP, self._forks[key], 0, 0))
            return []
        self._forks_at[self._now] += 1
        if self._forks_at[self._now] > _MOST_FORKS_AT_ONCE:
            raise NotApplicable(
                f"at t = {self._now:g} events of equal priority, such as "
                f"'{self._events[rivals[0].index].name}', can fire in too many orders",
                "Give them unequal priorities.",
            )
        self._forks[key] = first = len(self.steps)
        self.steps += [(self._now, _FORK, len(rivals), 0, 0)] * (1 + len(rivals))
        return [(first + k, self._copy(), pending) for k, pending in enumerate(rivals, 1)]

    def _copy(self) -> _Rehearsal:
        new = copy.copy(self)
        new._was_true, new._pending = list(self._was_true), list(self._pending)
        new._system, new._assign = copy.copy(self._system), new._note_assignment
        new._system.values = dict(self._system.values)
        return new

    def _values(self, index: int, known: dict[str, Any], t: float) -> _Values:
        values = _Values(super()._values(index, known, t))
        values.event, values.cells = index, []
        for program in self._programs[index]:
            cell = self._cells.setdefault((program, self._moment, self._fired), len(self._cells))
            values.cells.append(cell)
            self.steps.append((t, program, cell, -1, index))
        return values

    def _note_assignment(self, system: Any, x: np.ndarray, values: Any) -> tuple[Any, np.ndarray]:
        for (name, value), cell in zip(values.items(), values.cells, strict=True):
            slot = self._slots[sympy.Symbol(name)]
            self.steps.append((self._now, _COPY, cell, slot, values.event))
            if name in system.values:
                system.values[name] = value
        return system, x


def agenda(
    model: Model, values: dict[str, Any], assembler: Assembler, until: float
) -> tuple[Agenda, np.ndarray]:
    """The steps up to `until`. It adds the assignments' programs to the assembler."""
    steps = [(np.inf, 0, 0, 0, 0)]
    if model.events:
        rehearsal = _Rehearsal(model, values, assembler)
        steps, choices = rehearsal.steps, collections.deque(rehearsal.follow(until))
        while choices:
            jump, rehearsal, pending = choices.popleft()
            steps[jump] = (steps[jump][0], _JUMP, len(steps), 0, 0)
            rehearsal.take(pending)
            choices += rehearsal.follow(until)
    time, *rest = zip(*steps, strict=True)
    found = Agenda(np.array(time), *(np.array(column, dtype=np.int64) for column in rest))
    return found, np.unique(found.time[found.time < np.inf])


@inline
def carry_out(
    tables: Any, step: int, memory: np.ndarray, cells: np.ndarray, rng: Any
) -> tuple[int, bool]:
    """Do all that is due at the time of `step`. Gives the next step, or the one that failed.

    People come whole, so counts are rounded at random. One running remainder keeps both the mean
    of each count and, if the event keeps it, their total.
    """
    steps, code, programs, counts = tables.agenda, tables.code, tables.programs, tables.counts
    now, remainder = steps.time[step], uniform(rng)
    memory[counts] = now
    while steps.time[step] == now:
        if steps.program[step] >= 0:
            cells[steps.cell[step]] = compute(code, programs, steps.program[step], memory, 0)
        elif steps.program[step] == _FORK:
            step += int(uniform(rng) * steps.cell[step])
        elif steps.program[step] == _JUMP:
            step = steps.cell[step] - 1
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
