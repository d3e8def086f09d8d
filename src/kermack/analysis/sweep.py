"""The bifurcation diagram: every equilibrium, and its stability, as one parameter changes."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from kermack.analysis.continuation.branches import Bifurcation, Branch
from kermack.analysis.continuation.diagram import Diagram
from kermack.analysis.continuation.family import Family, Gap, pieces
from kermack.analysis.cycles.branches import CycleBifurcation, CycleBranch, Strobed
from kermack.analysis.cycles.diagram import CycleDiagram
from kermack.analysis.cycles.motion import forcing_of
from kermack.analysis.final_size import final_size
from kermack.analysis.mapping import Mapper
from kermack.analysis.ranges import (
    Ranges,
    checked_count,
    checked_ranges,
    factor_notes,
    time_notes,
    varied_scenario,
)
from kermack.analysis.tabular import Table, Tabular
from kermack.errors import InputError, KermackError, listing
from kermack.model.model import Model
from kermack.scenario import Scenario


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Tabular):
    """`r0` and the attack rates are given at `values`, and are NaN where they are not defined."""

    topic: ClassVar[str] = "sweep"

    parameter: str
    range: tuple[float, float]
    branches: tuple[Branch, ...]
    bifurcations: tuple[Bifurcation, ...]  # ascending
    infected: tuple[str, ...]  # the compartments that a branch's `infected` adds up
    values: np.ndarray
    r0: np.ndarray
    r0_kind: str | None
    attack_rate: np.ndarray | None  # only where every epidemic ends
    attack_rate_limit: np.ndarray | None
    skipped: tuple[Gap, ...]
    notes: tuple[str, ...]
    _scenario: Scenario = field(compare=False)
    cycles: tuple[CycleBranch, ...] | None = None  # these three only if cycles were asked for
    cycle_bifurcations: tuple[CycleBifurcation, ...] | None = None  # by `multiple`, then ascending
    strobed: Strobed | None = None  # under forcing

    def _table(self) -> Table:
        """A row for each point of each branch; where every epidemic ends, for each value."""
        if self.attack_rate is not None and self.attack_rate_limit is not None:
            columns = (self.values, self.r0, self.attack_rate, self.attack_rate_limit)
            header = [self.parameter, "r0", "attack_rate", "attack_rate_limit"]
            return header, zip(*(column.tolist() for column in columns), strict=True)
        names = self._scenario.model.compartments
        rows = (
            (number, branch.kind, value, kind, *(float(branch[name][k]) for name in names))
            for number, branch in enumerate(self.branches)
            for k, (value, kind) in enumerate(zip(branch.values.tolist(), branch.stability))  # noqa: B905
        )
        header = ["branch", "kind", self.parameter, "stability", *names]
        if self.cycles is None:
            return header, rows
        extremes = (
            (number, f"cycle {side}", value, branch.stability[k], *numbers)
            for number, branch in enumerate(self.cycles, len(self.branches))
            for side, table in (("min", branch.min), ("max", branch.max))
            for k, (value, *numbers) in enumerate(
                np.column_stack([branch.values, *table.values(), branch.period]).tolist()
            )
        )
        return [*header, "period"], [*((*row, None) for row in rows), *extremes]


def sweep(
    subject: Scenario | Model,
    vary: Ranges,
    *,
    at: Any = 0.0,
    starts: int | None = None,
    cycles: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Follow all equilibria over a parameter's range, and locate where they change.

    Args:
        subject: A scenario, or a model on its own.
        vary: One parameter with its range, as `{"beta": (1, 6)}`.
        at: The time or date at which rates that change are held.
        starts: The number of values at which all equilibria are searched for, to start from.
        cycles: Follow periodic orbits too.
        workers: How many cores to use. By default all.
        executor: A `concurrent.futures` executor or a Dask client to do the work.
        progress: Whether to show progress. By default it is shown on a terminal or in a notebook.

    Examples:
        >>> found = sweep(load("sis"), {"beta": (0.01, 5)}).bifurcations
    """
    scenario = varied_scenario(subject, at)
    at = scenario._time(at)
    ranges = checked_ranges(scenario, vary)
    if len(ranges) > 1:
        raise InputError("sweep varies one parameter", "For two, use regime_map.")
    if starts is not None:
        checked_count(starts, "the number of starts", 2, 1_000)
    name, low, high = ranges[0]
    mapper = Mapper(workers, executor, progress)
    if cycles:
        forcing_of(scenario)  # rates without a period are refused before any work is done
    families, gaps = pieces(Family(scenario, name, low, high, at))
    diagrams = [Diagram(family, starts, mapper) for family in families]
    if not diagrams:
        raise InputError(f"{name} cannot be varied: {gaps[0].reason}", "Try another range.")
    notes = [
        *families[0].scenario._notes,
        *factor_notes(scenario, [name]),
        *time_notes(scenario, at),
    ]
    for gap in gaps:
        ends = " to ".join(dict.fromkeys(f"{end:.5g}" for end in (gap.low, gap.high)))
        notes.append(f"{name} = {ends} was left out: {gap.reason}.")

    closed, values = diagrams[0].dies_out, []
    r0: list[float] = []
    for diagram in diagrams:
        own = _epidemic_values(diagram) if closed else [sample.value for sample in diagram.samples]
        values += own
        r0 += map(diagram.invasion.r0, own)
        notes += diagram.notes
        notes += [f"R0 is not given where {reason}." for reason in diagram.unexplained[:1]]
    sizes = None
    if closed:
        answers = mapper(_final_size, families[0], values, "sweeping")
        sizes = np.array([answer[:2] for answer in answers], dtype=float).T
        notes += [f"A final size is missing: {answer[2]}" for answer in answers if answer[2]][:1]

    branches = [branch for diagram in diagrams for branch in diagram.branches]
    branches.sort(key=lambda branch: (not branch.complete, branch.kind != "disease-free"))
    points = sorted((p for d in diagrams for p in d.bifurcations), key=lambda point: point.value)
    periodic = _cycles(diagrams, starts, mapper, notes) if cycles else {}
    return Sweep(
        parameter=name,
        range=(low, high),
        branches=tuple(branches),
        bifurcations=tuple(points),
        infected=diagrams[0].infected,
        values=np.array(values),
        r0=np.array(r0),
        r0_kind=families[0].typical.r0_kind,
        attack_rate=None if sizes is None else sizes[0],
        attack_rate_limit=None if sizes is None else sizes[1],
        skipped=tuple(gaps),
        notes=tuple(dict.fromkeys([*notes, *_warnings(name, branches, points)])),
        _scenario=scenario,
        **periodic,
    )


def _cycles(
    diagrams: list[Diagram], starts: int | None, mapper: Mapper, notes: list[str]
) -> dict[str, Any]:
    """The fields of a sweep that are about cycles. It adds to `notes`."""
    family = diagrams[0].family
    if not all(diagram.family.same_states for diagram in diagrams):
        notes.append(
            f"Cycles were not followed, as the number of states changes with {family.name}."
        )
    found = [
        CycleDiagram(diagram, starts, mapper)
        for diagram in diagrams
        if diagram.family.same_states and not diagram.dies_out
    ]
    branches = sorted((b for part in found for b in part.branches), key=lambda b: b.multiple)
    points = [point for part in found for point in part.bifurcations]
    points.sort(key=lambda point: (point.multiple, point.value))
    notes += [note for part in found for note in part.notes]
    if lost := _lost(branches):
        notes.append(
            f"A cycle could not be followed beyond {family.name} = {listing(lost, 6)}. One that "
            "is very unstable, or nears a saddle, or a rate that jumps, can cause this."
        )
    if rough := [f"{point.value:.6g}" for point in points if not point.exact]:
        notes.append(
            f"The change in a cycle near {family.name} = {listing(rough, 6)} was only bracketed."
        )
    strobed = None
    if seen := [pair for part in found for pair in part.strobes]:
        *totals, infected = np.concatenate([rows for _, rows in seen]).T
        values = np.array([value for value, rows in seen for _ in rows])
        by_name = dict(zip(family.scenario.model.compartments, totals, strict=True))
        strobed = Strobed(found[0].period or np.nan, values, by_name, infected)
    return {"cycles": tuple(branches), "cycle_bifurcations": tuple(points), "strobed": strobed}


def _lost(branches: list[Branch] | list[CycleBranch]) -> list[str]:
    ends = (b.values[-side] for b in branches for side in (0, 1) if b.ends[side] == "lost")
    return list(dict.fromkeys(f"{value:.6g}" for value in ends))


def _warnings(name: str, branches: list[Branch], points: list[Bifurcation]) -> Iterator[str]:
    if lost := _lost(branches):
        yield (
            f"A branch could not be followed beyond {name} = {listing(lost, 6)}. A continuum of "
            "equilibria, or a rate that jumps, can cause this."
        )
    if rough := [f"{point.value:.6g}" for point in points if not point.exact]:
        yield f"The bifurcation near {name} = {listing(rough, 6)} was only bracketed."


def _epidemic_values(diagram: Diagram) -> list[float]:
    """The final size rises steeply next to a threshold, so more values are put there."""
    family = diagram.family
    small = family.typical.size <= 60
    values = set(family.grid(21 if small else 9).tolist())
    for point in diagram.bifurcations:
        shares = (-0.4, -0.2, -0.08, 0, 0.08, 0.2, 0.4) if small else (-0.2, 0, 0.2)
        values |= {point.value + share * family.scale(point.value) for share in shares}
    return sorted(value for value in values if family.low <= value <= family.high)


def _final_size(family: Family, value: float) -> tuple[float | None, float | None, str]:
    try:
        size = final_size(family.scenario_at(value))
    except KermackError as error:
        return None, None, error.reason
    return size.attack_rate, size.attack_rate_limit, ""
