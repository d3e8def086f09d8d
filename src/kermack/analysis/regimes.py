"""R0 and the long-run behaviour over two parameters. Each row of the map is a sweep."""

from __future__ import annotations

from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kermack.analysis.continuation.diagram import Diagram
from kermack.analysis.continuation.family import Family, pieces
from kermack.analysis.continuation.subspace import DENSE_UP_TO
from kermack.analysis.mapping import Mapper
from kermack.analysis.ranges import (
    Ranges,
    checked_count,
    checked_ranges,
    factor_notes,
    time_notes,
    varied_scenario,
    with_values,
)
from kermack.analysis.tabular import Table, Tabular
from kermack.errors import InputError, KermackError
from kermack.model.model import Model
from kermack.scenario import Scenario

if TYPE_CHECKING:
    import xarray

REGIMES = ("disease-free", "epidemic", "endemic", "bistable", "oscillating")


@dataclass(frozen=True, repr=False, eq=False)
class RegimeMap(Tabular):
    """`r0` and `regime` have a row for each `y` and a column for each `x`.

    A regime is None where the model is refused, or where no equilibrium explains what happens.
    """

    topic: ClassVar[str] = "regimes"

    parameters: tuple[str, str]
    x: np.ndarray
    y: np.ndarray
    r0: np.ndarray
    r0_kind: str | None
    regime: np.ndarray
    bifurcations: tuple[dict[str, Any], ...]  # `type`, `direction`, `value` of x, and `y`
    notes: tuple[str, ...]
    _scenario: Scenario = field(compare=False)

    @property
    def shares(self) -> dict[str, float]:
        """How much of the grid each regime takes."""
        found = {name: float(np.mean(self.regime == name)) for name in REGIMES}
        return {name: share for name, share in found.items() if share}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"shares": self.shares}

    def _table(self) -> Table:
        rows = (
            (float(self.x[column]), float(self.y[row]), float(self.r0[row, column]), regime)
            for (row, column), regime in np.ndenumerate(self.regime)
        )
        return [*self.parameters, "r0", "regime"], rows

    def to_xarray(self) -> xarray.Dataset:
        import xarray

        # A variable cannot share its name with a dimension.
        x, y = (name + "_" * (name in ("r0", "regime")) for name in self.parameters)
        data = {"r0": ((y, x), self.r0), "regime": ((y, x), self.regime)}
        return xarray.Dataset(data, {x: self.x, y: self.y})


@dataclass
class _Row:
    r0: list[float]
    regime: list[str | None]
    bifurcations: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    r0_kind: str | None = None
    refusal: KermackError | None = None


def regime_map(
    subject: Scenario | Model,
    vary: Ranges,
    *,
    points: int | None = None,
    at: Any = 0.0,
    starts: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> RegimeMap:
    """R0 and the regime on a grid over two parameters.

    Args:
        subject: A scenario, or a model on its own.
        vary: Two parameters, each with its range.
        points: Along each side of the grid.
        at: The time or date at which rates that change are held.
        starts: As for `sweep`.
        workers: How many cores to use. By default all.
        executor: A `concurrent.futures` executor or a Dask client to do the work.
        progress: Whether to show progress. By default it is shown on a terminal or in a notebook.

    Examples:
        >>> grid = regime_map(load("sis"), {"beta": (0.1, 3), "gamma": (0.1, 3)}, points=5).regime
    """
    scenario = varied_scenario(subject, at)
    at = scenario._time(at)
    ranges = checked_ranges(scenario, vary)
    if len(ranges) != 2:
        raise InputError(
            f"a map varies two parameters, not {len(ranges)}",
            "For one, use sweep. For many at once, use uncertainty.",
        )
    if points is None:
        size = scenario._system.size
        points = 41 if size <= 20 else 21 if size <= DENSE_UP_TO else 9
    checked_count(points, "the number of points", 2, 1_000)
    if starts is not None:
        checked_count(starts, "the number of starts", 2, 1_000)
    names = (ranges[0][0], ranges[1][0])
    x, y = (np.linspace(low, high, points) for _, low, high in ranges)
    shared = (scenario, names, x.tolist(), at, starts)
    rows = Mapper(workers, executor, progress)(_row, shared, y.tolist(), "mapping")
    if all(row.refusal for row in rows):
        raise next(row.refusal for row in rows if row.refusal)
    notes = [*scenario._notes, *factor_notes(scenario, names), *time_notes(scenario, at)]
    notes += list(dict.fromkeys(note for row in rows for note in row.notes))[:6]
    return RegimeMap(
        parameters=names,
        x=x,
        y=y,
        r0=np.array([row.r0 for row in rows]),
        r0_kind=next((row.r0_kind for row in rows if row.r0_kind), None),
        regime=np.array([row.regime for row in rows], dtype=object),
        bifurcations=tuple(point for row in rows for point in row.bifurcations),
        notes=tuple(notes),
        _scenario=scenario,
    )


def _row(
    shared: tuple[Scenario, tuple[str, str], list[float], float, int | None], y: float
) -> _Row:
    scenario, names, x, at, starts = shared
    row = _Row([np.nan] * len(x), [None] * len(x))
    try:
        families, gaps = pieces(Family(_held(scenario, names, x, y), names[0], x[0], x[-1], at))
        diagrams = [Diagram(family, starts, Mapper(1, None, False)) for family in families]
    except KermackError as error:
        row.notes, row.refusal = [f"Part of the map is blank: {error.reason}"], error
        return row
    row.notes += [f"Part of the map is blank: {gap.reason}." for gap in gaps]
    for diagram in diagrams:
        row.notes += diagram.notes
        row.r0_kind = diagram.family.typical.r0_kind
        if not all(branch.complete for branch in diagram.branches):
            row.notes += ["Some branches could not be followed, so a stable state may be missed."]
        row.bifurcations += [
            {"type": point.type, "direction": point.direction, "value": point.value, "y": y}
            for point in diagram.bifurcations
        ]
        for column, value in enumerate(x):
            if diagram.family.low <= value <= diagram.family.high:
                row.r0[column] = diagram.invasion.r0(value)
                row.regime[column] = _regime(diagram, value, row.notes)
    return row


def _held(scenario: Scenario, names: tuple[str, str], x: list[float], y: float) -> Scenario:
    """The first parameter's present value may be refused beside `y`, though others are not."""
    for value in () if np.ndim(scenario._values[names[0]]) else (x[0], x[len(x) // 2], x[-1]):
        with suppress(KermackError):
            return with_values(scenario, {names[0]: value, names[1]: y})
    return with_values(scenario, {names[1]: y})


def _regime(diagram: Diagram, value: float, notes: list[str]) -> str | None:
    family = diagram.family
    inset = 1e-4 * family.scale(value)  # a branch may stop just short of an end
    value = min(max(value, family.low + inset), family.high - inset)
    attractors, spirals, kinds = [], False, []
    for branch in diagram.branches:
        above = branch.values > value
        for k in np.flatnonzero(above[1:] != above[:-1]).tolist():
            kinds.append(next(kind for _, last, kind in branch.stretches if k < last))
            if kinds[-1] in ("stable", "neutral"):
                attractors.append(branch.kind)
            spirals |= kinds[-1] == "unstable" and any(branch._oscillates[k : k + 2])
    if not kinds or None in kinds:
        return None
    if not attractors:
        return "oscillating" if spirals else "epidemic" if diagram.dies_out else None
    if spirals:
        notes.append(
            "In places an unstable spiral exists beside a stable state. A lasting oscillation may "
            "surround it, which the map does not show."
        )
    if "endemic" not in attractors:
        return "disease-free"
    return "bistable" if len(attractors) > 1 else "endemic"
