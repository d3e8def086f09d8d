"""The deterministic trajectory."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kermack.analysis.peak import Peak, PeakWatch
from kermack.analysis.reproduction import effective
from kermack.analysis.solution import Reported, Solution, reported, solved
from kermack.errors import InputError
from kermack.formats.spreadsheet import write_csv
from kermack.model.flows import owner
from kermack.model.model import Model
from kermack.numerics.tolerances import NEGATIVE
from kermack.result import Result, plain
from kermack.scenario import Scenario, as_scenario
from kermack.system.integrate import held, integrate
from kermack.system.negative import negative_host
from kermack.system.strata import along_axes, axes_of
from kermack.system.system import Finding, System

if TYPE_CHECKING:
    import pandas
    import xarray

MAX_OUTPUT_VALUES = 200_000_000
MAX_OUTPUT_TIMES = 2_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Trajectory(Result):
    """`totals` holds each compartment over `time`; `trajectory["I"]` is short for one of them.

    `outputs` holds the scenario's outputs and "infections". A count is that of the interval which
    ends at each time, and `cumulative` has its running total. What is by place is times by places.
    The peak, the notes and R along the way are computed when they are first asked for.
    """

    topic: ClassVar[str] = "trajectory"

    time: np.ndarray
    totals: Mapping[str, np.ndarray]
    places: tuple[str, ...] | None
    _scenario: Scenario = field(compare=False)
    _solution: Solution
    _negative: str | None  # the note, if a compartment went below 0
    _tolerance: float = 1e-3
    _lists_outputs: bool = False  # in tables, where they were asked for in some way

    @property
    def _states(self) -> np.ndarray:
        return self._solution.states

    @property
    def _systems(self) -> Sequence[System]:
        return self._solution.systems

    @cached_property
    def dates(self) -> list[str] | None:
        """Of each time, as ISO text, if the scenario has a start."""
        return self._scenario._clock.dates(self.time)

    @cached_property
    def _reported(self) -> Reported:
        return reported(self._scenario, self._solution)

    @property
    def outputs(self) -> Mapping[str, np.ndarray]:
        return self._reported.outputs

    @property
    def cumulative(self) -> Mapping[str, np.ndarray]:
        return self._reported.cumulative

    @property
    def outputs_by_place(self) -> Mapping[str, np.ndarray]:
        return self._reported.outputs_by_place if self.places else {}

    @property
    def cumulative_by_place(self) -> Mapping[str, np.ndarray]:
        return self._reported.cumulative_by_place if self.places else {}

    @property
    def interventions(self) -> Mapping[str, list[list[Any]]]:
        """For each, the periods [on, off] in which it acted. `off` is None if it is still on."""
        names = [measure.name for measure in self._scenario._measures]
        return dict(zip(names, self._solution.periods, strict=True))

    @cached_property
    def by_axis(self) -> Mapping[str, Mapping[str, np.ndarray]]:
        """Where strata have several axes: for each, compartments and outputs as times by labels."""
        axes = axes_of(self._systems[0])
        found: dict[str, dict[str, np.ndarray]] = {}
        tables = {**self.by_place, **self.outputs_by_place} if len(axes) > 1 else {}
        for name, table in tables.items():
            if name in self.by_place or self._scenario._outputs.is_sum(name):
                for axis, sums in along_axes(axes, table).items():
                    found.setdefault(axis, {})[name] = sums
        return found

    @cached_property
    def observables(self) -> Mapping[str, np.ndarray]:
        """What only this kind of population has."""
        return self._scenario._system.observables(self.time, self._states)

    @cached_property
    def peak(self) -> Peak | None:
        system = self._scenario._system
        watch = PeakWatch(system)
        for step in integrate(system, system.initial, 0.0, float(self.time[-1])):
            if negative_host(step.system, step.state):
                return None
            watch.see(step)
        return watch.peak()

    @cached_property
    def notes(self) -> tuple[str, ...]:
        system = self._scenario._system
        if timeline := system.timeline:
            own = timeline.notes
        else:
            own = system.trajectory_notes(self.time, system.totals(self._states).T)
        return (*system.notes, *filter(None, [self._negative]), *own)

    @cached_property
    def _findings(self) -> list[Finding]:
        system = self._systems[0]
        return [] if system.timeline else system.trajectory_findings(self._tolerance)

    @property
    def details(self) -> Mapping[str, Any]:
        """What only this kind of population has, as it appears in JSON."""
        return {finding.key: finding.data for finding in self._findings}

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.totals:
            return self.totals[name]
        return (
            self.outputs[name] if name in self._scenario._outputs.named else self.observables[name]
        )

    @cached_property
    def by_place(self) -> Mapping[str, np.ndarray]:
        """For each compartment, an array of times by places. Empty if there are no places."""
        if self.places is None:
            return {}
        system = self._systems[0]
        table = system.by_stratum(self._states)
        return system.named(table.transpose(1, 0, 2))

    @cached_property
    def r_effective(self) -> np.ndarray:
        """The reproduction number at each time, with the rates and the pools of that time.

        It is NaN while the state is held at a threshold, where the rates flip without pause.
        """
        if not self._scenario.model.roles.new_infections:
            return np.full(len(self.time), np.nan)
        return np.array([*map(self._effective, range(len(self.time)))], dtype=float)

    def _effective(self, k: int) -> float | None:
        t = float(self.time[k])
        system = held(self._systems[k], t, self._solution.on[k])
        x = np.maximum(self._states[k], 0)
        if self._systems[k].timeline and self._systems[k].timeline.has_other_states:
            system = self._systems[k]
        return effective(system, t, x)

    def to_dict(self) -> dict[str, Any]:
        # Thousands of eigenproblems, or millions of numbers, are left to those who ask for them.
        light = len(self.time) * len(self._systems[0].infected) <= 20_000
        is_listed = bool(self.places) and self._states.size <= 500_000

        def turned(tables: Mapping[str, np.ndarray]) -> dict[str, np.ndarray] | None:
            return {name: table.T for name, table in tables.items()} if is_listed else None

        data = {
            "time": self.time,
            "dates": self.dates,
            "time_unit": self._scenario._clock.unit,
            "totals": self.totals,
            "outputs": self.outputs,
            "cumulative": self.cumulative,
            "outputs_by_place": turned(self.outputs_by_place),
            "cumulative_by_place": turned(self.cumulative_by_place),
            "by_axis": {
                axis: {name: table.T for name, table in tables.items()}
                for axis, tables in self.by_axis.items()
            },
            "interventions": [{"name": n, "periods": p} for n, p in self.interventions.items()],
            "observables": self.observables,
            "places": self.places,
            "by_place": self.by_place if is_listed else None,
            "r_effective": self.r_effective if light else None,
            "peak": self.peak,
            **self.details,
            "notes": self.notes,
        }
        return plain(data)

    def _columns(self, *, by_place: bool = False) -> dict[str, np.ndarray]:
        columns = dict(self.by_place if by_place else {**self.totals, **self.observables})
        if self._lists_outputs:
            running = self.cumulative_by_place if by_place else self.cumulative
            columns |= self.outputs_by_place if by_place else self.outputs
            columns |= {f"cumulative_{name}": values for name, values in running.items()}
        return columns

    def to_pandas(self) -> pandas.DataFrame:
        """A row for each time."""
        import pandas

        dated = {"date": pandas.to_datetime(self.dates)} if self.dates else {}
        return pandas.DataFrame(dated | self._columns(), index=pandas.Index(self.time, name="time"))

    def to_xarray(self) -> xarray.Dataset:
        """Where strata have several axes, `by_axis` and its like have a dimension for each."""
        import xarray

        data = xarray.Dataset(coords={"time": self.time})
        if self.dates:
            data.coords["date"] = ("time", np.array(self.dates, dtype="datetime64[s]"))
        groups = [
            ("totals", "compartment", self.totals),
            ("observables", "observable", self.observables),
        ]
        groups += [("outputs", "output", self.outputs), ("cumulative", "count", self.cumulative)]
        for name, dimension, columns in groups:
            if columns:
                data[name] = (("time", dimension), np.array(list(columns.values())).T)
                data.coords[dimension] = list(columns)
        if not self.places:
            return data
        blank, axes = np.full((len(self.time), len(self.places)), np.nan), axes_of(self._systems[0])
        data.coords["place"] = list(self.places)
        for prefix, dimension, tables in (
            ("by", "compartment", {name: self.by_place.get(name, blank) for name in self.totals}),
            ("outputs_by", "output", self.outputs_by_place),
            ("cumulative_by", "count", self.cumulative_by_place),
        ):
            table = np.reshape(list(tables.values()), (-1, *blank.shape))
            data[f"{prefix}_place"] = ((dimension, "time", "place"), table)
            if len(axes) > 1:
                shaped = table.reshape(*table.shape[:2], *map(len, axes.values()))
                data[f"{prefix}_axis"] = ((dimension, "time", *axes), shaped)
                data.coords.update({axis: list(labels) for axis, labels in axes.items()})
        return data

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """A row for each time, or for each time and place."""
        columns, axes = self._columns(by_place=bool(self.places)), axes_of(self._systems[0])
        when = zip(self.time.tolist(), *[self.dates] if self.dates else [], strict=True)
        table = np.moveaxis(np.atleast_3d(np.array(list(columns.values()))), 0, -1)
        strata = list(itertools.product(*axes.values()))
        write_csv(
            path,
            ["time", *["date"] * bool(self.dates), *axes, *columns],
            (
                [*moment, *labels, *row]
                for moment, rows in zip(when, table, strict=True)
                for labels, row in zip(strata, rows.tolist(), strict=True)
            ),
        )


def output_times(
    scenario: Scenario, until: Any, times: Any, points: int, every: Any = None
) -> np.ndarray:
    """The checked times at which to report."""
    until, times = scenario._time(until), scenario._time(times)
    if (until is None) == (times is None):
        raise InputError("give either until or times", "For example: until=100.")
    if until is not None:
        if not (isinstance(until, int | float | np.number) and 0 < until < math.inf):
            raise InputError(f"the end time {until} is not a positive number", "Give one above 0.")
        if every is not None:
            return scenario._clock.grid(float(until), scenario._time(every), MAX_OUTPUT_TIMES)
        if not (isinstance(points, int | np.integer) and 2 <= points <= MAX_OUTPUT_TIMES):
            raise InputError(
                f"{points} output times are outside the limits",
                f"Ask for 2 to {MAX_OUTPUT_TIMES:,} points.",
            )
        return _even_times(float(until), points).copy()
    try:
        grid = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        grid = np.empty(0)
    ordered = grid.ndim == 1 and len(grid) and np.all(np.diff(grid) > 0)
    if not (ordered and grid[0] >= 0 and grid[-1] < math.inf):
        raise InputError("the times do not ascend from 0 or later", "Give finite, rising times.")
    return grid


@lru_cache(maxsize=1)
def _even_times(until: float, points: int) -> np.ndarray:
    """Making them takes a tenth as long as solving a small model."""
    return np.linspace(0, until, points)


def solve(
    subject: Scenario | Model,
    until: Any = None,
    *,
    points: int = 201,
    times: Sequence[Any] | np.ndarray | None = None,
    tolerance: float = 1e-3,
    every: Any = None,
) -> Trajectory:
    """The deterministic trajectory from time 0.

    Args:
        subject: A scenario, or a model on its own.
        until: The last time or date.
        points: The number of evenly spaced output times.
        times: The output times or dates, in place of `until`.
        tolerance: How near the equilibrium counts as settled, where a population reports that.
        every: The time from one output to the next, in place of `points`.

    Examples:
        >>> weekly = solve(load("sir"), 140, every=7).outputs["infections"]
    """
    if not 1e-8 <= tolerance < 1:
        raise InputError(f"the tolerance {tolerance} is out of range", "Give 1e-8 to below 1.")
    scenario = as_scenario(subject)
    grid = output_times(scenario, until, times, points, every)
    system = scenario._system
    if len(grid) * system.size > MAX_OUTPUT_VALUES:
        raise InputError(
            f"{len(grid):,} times of {system.size:,} states pass the limit of "
            f"{MAX_OUTPUT_VALUES:,} values",
            "Ask for fewer points.",
        )
    solution = solved(scenario, grid)
    table = system.totals(solution.states).T.copy()
    negative = _negative(system, grid, table, solution.lowest)
    shown = table / system.volumes[:, None] if scenario.model.written.volumes else table
    totals = system.named(shown)
    if scenario.model.outputs:
        own = zip(solution.systems, grid, table.T, strict=True)
        values = [s.model.output_values(t, x, s.model.kinetics.pack(s.values)) for s, t, x in own]
        totals |= dict(zip(scenario.model.outputs, np.transpose(values), strict=True))
    lists = every is not None or scenario._outputs.is_given or bool(scenario._timeline)
    return Trajectory(grid, totals, system.strata, scenario, solution, negative, tolerance, lists)


def _negative(
    system: System, times: np.ndarray, table: np.ndarray, lowest: tuple[float, float, int]
) -> str | None:
    """The note on a compartment below 0. Rounding below 0 is cleared from `table`."""
    if table.min() >= 0 and not lowest[0]:
        return None
    least = -NEGATIVE * np.abs(table).max()
    below = table < least
    table[(table < 0) & ~below.any(axis=1)[:, None]] = 0.0
    if below.any():
        column = int(below.any(axis=0).argmax())
        name = owner(system.compartments[below[:, column].argmax()])
        what = f"{name} is negative from t = {times[column]:g}"
    elif lowest[0] < least and system.channels.people is None:
        what = f"{owner(system.label(lowest[2]))} is negative at t = {lowest[1]:g}"
    else:
        return None
    return f"{what}: a flow out of it does not stop when it is empty."
