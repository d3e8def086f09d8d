"""Channels with numbers and an initial state, and all that the engine derives from them."""

from __future__ import annotations

import copy
import functools
import threading
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from kermack.engine.channels import Channels
from kermack.engine.program import Evaluator, Program, Rows
from kermack.engine.solver import Solver
from kermack.engine.switches import Switches, has_switches
from kermack.model.model import Model
from kermack.model.naive import returned
from kermack.model.parameters import Values
from kermack.model.stages import completed, folded
from kermack.numerics.conservation import conserved_rows
from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration

_SMALL_PROGRAM = 50_000  # entries, which take a few megabytes
_small_program = functools.lru_cache(maxsize=32)(Program)
_large_programs: list[Program] = []  # the last two


def program_of(channels: Channels, lanes: int = 1) -> Program:
    if channels.entries * lanes <= _SMALL_PROGRAM:
        return _small_program(channels, lanes)
    kept = list(_large_programs)
    same = [old for old in kept if old.channels is channels and old.lanes == lanes]
    program = same[0] if same else Program(channels, lanes)
    others = [old for old in kept if old is not program]
    for old in others[1:]:
        old.local = threading.local()  # its arrays refer back to it, and would wait for the GC
    _large_programs[:] = [program, *others[:1]]
    return program


class Dynamics:
    """States may be of any kind: people, households, pairs. `numbers` go to `Channels.pack`."""

    notes: tuple[str, ...] = ()  # what was read or assumed in building it
    r0_kind: str | None = "basic"  # None if there is a threshold but no reproduction number
    owners: np.ndarray | None = None  # labels states that belong together, to speed up solving
    timeline: Any = None  # the `Timeline` of series and interventions, which `integrate` follows

    def __init__(
        self, channels: Channels, values: Values, initial: np.ndarray, numbers: Sequence[Any] = ()
    ) -> None:
        self.channels, self.program, self.initial = channels, program_of(channels), initial
        self.model: Model = channels.model
        self.compartments, self.size = self.model.compartments, channels.size
        self.infected, self.tallies = channels.infected, channels.tallies
        self.values, self.p = values, channels.pack(values, numbers)
        self._kept: dict[Any, Any] = {}  # results for these numbers

    def with_values(self, values: Values) -> Self:
        """A copy in which only the model's own rates see other values, each of them one number."""
        new = copy.copy(self)
        new.values, new.p, new._kept = completed(self.model, values), self.numbers_at(values), {}
        return new

    def with_numbers(self, p: np.ndarray) -> Self:
        """A copy in which only the channels see other numbers."""
        new = copy.copy(self)
        new.p, new._kept = p, {}
        return new

    def numbers_at(self, values: Values) -> np.ndarray:
        """`p` with the model's parameters replaced. It has a row for each entry of arrays."""
        values = completed(self.model, values)
        own = [values[name] for name in self.model.parameters]
        if all(isinstance(value, float) for value in own):
            return np.array([*own, *self.p[len(own) :]])
        return np.column_stack(np.broadcast_arrays(*own, *self.p[len(own) :]))

    @property
    def strata(self) -> tuple[str, ...] | None:
        """The strata's names, if results have strata."""
        return self.channels.labels

    @property
    def stratum_kind(self) -> str:
        return " and ".join(self.channels.axes) or "place"

    def label(self, index: int) -> str:
        """The name of one state."""
        if self.channels.people is not None:
            return f"state {index + 1}"
        row, stratum = divmod(int(index), self.channels.strata)
        return self.compartments[row] + (f"[{self.strata[stratum]}]" if self.strata else "")

    def state_of(self, people: np.ndarray) -> np.ndarray:
        """The state with these people, compartments by strata, who share it at random."""
        return people.ravel()

    def by_stratum(self, x: np.ndarray) -> np.ndarray:
        """People, compartments by strata, in the units of the initial values. `x` may have rows."""
        people = x if self.channels.people is None else (self.channels.people @ x.T).T
        return people.reshape(*x.shape[:-1], len(self.compartments), -1)

    def totals(self, x: np.ndarray) -> np.ndarray:
        """People by compartment. It is linear, so it also turns `rhs` into their change."""
        return (
            x
            if self.size == len(self.compartments) and self.channels.people is None
            else self.by_stratum(x).sum(axis=-1)
        )

    def named(self, rows: Any) -> dict[str, Any]:
        """A row for each of `compartments`, by the user's names: hidden stages are added up."""
        return folded(self.compartments, rows)

    @property
    def volumes(self) -> np.ndarray:
        """What `totals` are divided by in reports: 1, except for SBML's concentrations."""
        given = self.model.written.volumes
        if not given:
            return np.ones(len(self.compartments))
        return np.array(
            [self.values.number(given[n], n) if n in given else 1.0 for n in self.compartments]
        )

    def without_cases(self) -> np.ndarray:
        """The initial state with its cases susceptible instead. Immunity stays."""
        return self.state_of(returned(self.model, self.by_stratum(self.initial), recovered=False))

    def without_history(self) -> np.ndarray:
        """The initial state with its cases and its recovered susceptible instead."""
        return self.state_of(returned(self.model, self.by_stratum(self.initial), recovered=True))

    def rhs(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.program.at(self.p).values(self.program.change, t, x)

    def fluxes(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.program.at(self.p).values(self.program.fluxes, t, x)

    @cached_property
    def _every(self) -> np.ndarray:
        return np.arange(self.size)

    def derivatives(self, rows: Rows, t: float, x: np.ndarray) -> Matrix:
        """Of sums over the fluxes, by the state."""
        return self.program.at(self.p).derivative(rows, t, x, self._every)

    def jacobian(self, t: float, x: np.ndarray) -> Matrix:
        return self._owned(self.derivatives(self.program.change, t, x), self._every)

    def derivatives_per_case(self, rows: Rows, t: float, x: np.ndarray) -> Matrix:
        """By the infected states, with the pools held as they are at `x`.

        Rates are linear in the infected at zero, so there these are plain slopes. Elsewhere those
        would count the infected's share of N, or of 1 - I, as a change in transmission.
        """
        by: Any = "case" if x[self.infected].any() else "state"
        return self.program.at(self.p).derivative(rows, t, x, self.infected, by)

    def new_infections(self, t: float, x: np.ndarray, flows: Collection[int]) -> Matrix:
        """The part of F that these flows make."""
        rows = self.program.rows(("gains", *sorted(flows)), lambda: self.channels.gains(flows))
        return self._owned(self.derivatives_per_case(rows, t, x), self.infected)

    @property
    def infecting_flows(self) -> Collection[int]:
        """Those that make F. They are the same for all systems with these channels."""
        return self.model.roles.new_infections

    def next_generation(self, t: float, x: np.ndarray) -> NextGeneration:
        """F and V (van den Driessche and Watmough 2002)."""
        channels, new = self.channels, self.infecting_flows
        rows = self.program.rows("V", lambda: channels.gains(new) - channels.changes[self.infected])
        v = self._owned(self.derivatives_per_case(rows, t, x), self.infected)
        return NextGeneration(self.new_infections(t, x, new), v)

    def _owned(self, matrix: Matrix, states: np.ndarray) -> Matrix:
        if self.owners is None or matrix.is_small:
            return matrix
        return Matrix(matrix.direct, matrix.left, matrix.right, self.owners[states])

    @property
    def infections(self) -> tuple[str, Any]:
        """For the solver to count: those newly infected in the model's cohort, by stratum."""
        return "infections", lambda: self.channels.counted(self.model.cohort.infections)

    def incidence(self, t: float, x: np.ndarray) -> np.ndarray:
        return self.program.at(self.p).values(self.program.rows(*self.infections), t, x)

    def conserved(self, t: float) -> Any:
        """Independent rows L, dense or sparse, with L @ rhs = 0, and none on `tallies`."""
        if ("conserved", t) not in self._kept:
            acting = np.setdiff1d(self._every, self.tallies)
            self._kept["conserved", t] = self.conserved_among(t, acting)
        return self._kept["conserved", t]

    def conserved_among(self, t: float, members: np.ndarray) -> np.ndarray:
        """The totals that are kept while all states but `members` are empty. It is dense work."""
        random = np.random.default_rng(0)
        count = 4 * len(members) + 8
        # Fast flows hide slow ones, so some samples are small and some have nobody infected.
        sizes = 10 ** random.uniform(-3, 1, count) * (np.abs(self.initial).max() or 1.0)
        x = np.zeros((self.size, count))
        x[members] = random.uniform(0.05, 1, (len(members), count)) * sizes
        x[self.infected] *= 10.0 ** (-4 * (np.arange(count) % 4))
        fluxes = self.program.at(self.p).many(self.program.fluxes, t, x.T).T
        changes = self.channels.changes
        with np.errstate(invalid="ignore"):
            found = conserved_rows(
                (changes @ fluxes)[members], (abs(changes) @ np.abs(fluxes))[members]
            )
        laws = np.zeros((len(found), self.size))
        laws[:, members] = found
        return laws

    def solver(self, **options: Any) -> Solver:
        return Solver(self.program, self.label, **options)

    def trajectory(self, times: np.ndarray) -> tuple[np.ndarray, tuple[float, float, int]]:
        """The states at these times, without events or a timeline; and `Solver.lowest`."""
        local = self.program.local
        self.program.used(None)
        solver = getattr(local, "solver", None) or self.solver()
        local.solver = solver if type(solver) is Solver else None  # another holds its own system
        solver.label = self.label
        return solver.advance(self.initial, 0.0, float(times[-1]), self.p, times), solver.lowest

    def is_held(self, t: float, x: np.ndarray) -> bool:
        """Whether `x` slides along a threshold, where no one side's rates apply."""
        if not has_switches(self.program):
            return False
        at = Evaluator(self.program)
        at.load(self.p)
        return Switches(at, self.program.change).holds(t, x)

    def restarts(self, start: float, end: float) -> np.ndarray:
        """The times in (start, end] at which an integrator has to start afresh."""
        own = self.program.at(self.p).restarts(start, end)
        return np.union1d(own, self.timeline.knots(start, end)) if self.timeline else own

    @cached_property
    def infected_compartments(self) -> list[int]:
        return [self.compartments.index(name) for name in self.model.roles.infected]

    def total_infected(self, x: np.ndarray) -> float:
        return float(self.totals(x)[self.infected_compartments].sum())

    def indices(self, compartments: Sequence[str]) -> np.ndarray:
        return np.array([self.compartments.index(name) for name in compartments], dtype=int)
