"""The lowest R0 within bounds, the smallest change that reaches a target, and links by effect."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kermack.analysis.levers import Lever, Levers
from kermack.analysis.output_control import OutputControl, output_control
from kermack.analysis.ranges import factor_notes, time_notes
from kermack.analysis.reproduction import invasion
from kermack.analysis.tabular import Table, Tabular
from kermack.errors import ComputationError, InputError, KermackError, listing
from kermack.formats.spreadsheet import write_csv
from kermack.model.model import Model
from kermack.numerics.matrix import DENSE_UP_TO
from kermack.numerics.next_generation import NextGeneration
from kermack.numerics.optimise import Optimum, Problem, lowest, nearest
from kermack.result import plain
from kermack.scenario import Scenario, as_scenario
from kermack.system.links import Linked, RankedLinks
from kermack.system.system import System

if TYPE_CHECKING:
    import pandas

_LINKS_IN_JSON = 1_000
_MOST_DIFFERENCES = 300  # entries whose derivatives may be found one by one
_STEP = 1e-6


@dataclass(frozen=True, repr=False, eq=False)
class Control(Tabular):
    """`parameters` give `r0`. With a `target` that is not `reached`, they give the lowest R0.

    Where a population has a threshold but no R0, the growth rate is lowered in its place.
    """

    topic: ClassVar[str] = "control"
    _index: ClassVar[str] = "name"

    r0: float | None
    r0_before: float | None
    growth_rate: float
    parameters: Mapping[str, float]
    before: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]]
    target: float | None
    reached: bool | None
    converged: bool
    notes: tuple[str, ...]
    _links: RankedLinks | None
    _kind: str | None
    _scenario: Scenario = field(compare=False)

    @property
    def links(self) -> pandas.DataFrame | None:
        """The migration links as they were given, by the size of their effect on R0."""
        import pandas

        return None if self._links is None else pandas.DataFrame(dict(self._links.columns))

    def to_dict(self) -> dict[str, Any]:
        links = None if self._links is None else self._links.rows(_LINKS_IN_JSON)
        return super().to_dict() | {"links": plain(links)}

    def _table(self) -> Table:
        rows = [(n, self.before[n], value, *self.bounds[n]) for n, value in self.parameters.items()]
        return ["name", "before", "after", "low", "high"], rows

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """A row for each thing that was varied or, if nothing was, for each link."""
        if self.parameters or self._links is None:
            super().to_csv(path)
        else:
            write_csv(
                path, list(self._links.columns), (list(r.values()) for r in self._links.rows())
            )


def control(
    subject: Scenario | Model,
    vary: Mapping[str, Any] | None = None,
    *,
    target: float | None = None,
    at: Any = 0.0,
    until: Any = None,
    minimize: str | None = None,
    maximize: str | None = None,
    keep: Sequence[str] | str = (),
) -> Control | OutputControl:
    """The lowest R0 within ranges, the smallest change that meets a target, or the best output.

    Change is measured as the sum of squared relative changes.

    Args:
        subject: A scenario, or a model on its own.
        vary: `(low, high)` by name; an end such as "50%" is a share of the present value. A name is
            a parameter, "beta[north]" for one place, "beta[*]" for each place on its own,
            "migration.I" for each link of a compartment, or "migration.I[north,south]" for one
            link. Without it, only the migration links are ranked.
        target: The R0 to get down to.
        at: The time or date at which rates that change are held.
        until: With this end time, the aim is an output: a count's total, or a value's peak.
        minimize: An output, or something in `vary`.
        maximize: Likewise.
        keep: Limits, such as "beds < 500".

    Examples:
        >>> vary = {"vaccination.from": (0, 100)}
        >>> aim = {"keep": "beds < 2000", "maximize": "vaccination.from"}
        >>> latest = control(load("school_closure"), vary, until=365, **aim).parameters
    """
    scenario = as_scenario(subject)
    at = scenario._time(at)
    if until is not None or minimize or maximize or keep:
        if target is not None or at:
            raise InputError(
                "a target and a time to hold are for R0, and this aims at an output",
                "Leave them out. A limit on an output is written as in --keep 'beds<500'.",
            )
        return output_control(scenario, vary or {}, until, minimize, maximize, keep)
    system, matrices = invasion(scenario, at)
    levers = Levers(scenario, {} if vary is None else vary, at)
    has_r0 = system.r0_kind is not None
    _check_target(target, has_r0)
    has_links = isinstance(system, Linked) and bool(system.link_keys)
    if not levers.all and (target is not None or not has_links):
        raise InputError(
            "nothing to vary is given",
            f"Give a range for one or more of: {listing(scenario._values, 30)}.",
        )
    whole = [lever.base for lever in levers.all if lever.at is None]
    notes = [*system.notes, *factor_notes(scenario, whole), *time_notes(scenario, at)]
    if not has_r0:
        notes.append("This population has no reproduction number, so its growth rate was lowered.")
    links = None
    if isinstance(system, Linked) and has_links and matrices.radius > 0:
        try:
            links = system.ranked_links(at)
        except ComputationError as error:
            notes.append(f"The links are not ranked: {error.reason}")

    objective = _Objective(levers, has_r0)
    level = None if target is None else target if has_r0 else 0.0
    found = _searched(objective, system.size <= DENSE_UP_TO, level)
    if objective.failure:
        notes.append(f"Part of the range was left out, because there {objective.failure}")
    if not found.converged:
        notes.append("The search reached its limit on steps, so a better answer may exist.")
    labels = [label for lever in levers.all for label in levers.labels(lever)]
    bounds = zip(levers.low.tolist(), levers.high.tolist(), strict=True)
    return Control(
        r0=found.value if has_r0 else None,
        r0_before=matrices.radius if has_r0 else None,
        growth_rate=objective.matrices(levers.system(found.x)).growth_rate,
        parameters=dict(zip(labels, found.x.tolist(), strict=True)),
        before=dict(zip(labels, levers.present.tolist(), strict=True)),
        bounds=dict(zip(labels, bounds, strict=True)),
        target=target,
        reached=None if level is None else bool(found.value <= level),
        converged=found.converged,
        notes=tuple(notes),
        _links=links,
        _kind=system.r0_kind,
        _scenario=scenario,
    )


def _check_target(target: Any, has_r0: bool) -> None:
    if target is None:
        return
    if not (isinstance(target, int | float | np.number) and 0 < target < math.inf):
        raise InputError(f"the target {target} is not a positive number", "Give an R0, such as 1.")
    if not has_r0 and target != 1:
        raise InputError(
            "this population has a threshold but no reproduction number",
            "Give the target 1, which stands for the threshold.",
        )


def _searched(objective: _Objective, small: bool, level: float | None) -> Optimum:
    levers = objective.levers
    problem = Problem(objective.value, objective.gradient, levers.low, levers.high, small)
    start = problem.clipped(levers.present)
    if not levers.all or (level is not None and problem.value(start) <= level):
        return Optimum(start, problem.value(start), converged=True)
    found = lowest(problem, start, -np.inf if level is None else level)
    if not np.isfinite(found.value):
        raise InputError(f"everywhere that was tried in these ranges, {objective.failure}")
    if level is None or found.value > level:
        return found
    return nearest(problem, levers.present, objective.units, level, found.x)


class _Objective:
    """R0, or the growth rate, as a function of the levers."""

    def __init__(self, levers: Levers, has_r0: bool) -> None:
        self.levers, self.at, self.has_r0 = levers, levers.at, has_r0
        width = levers.high - levers.low
        self.units = np.where(levers.present != 0, np.abs(levers.present), width + (width == 0))
        self.failure = ""
        self._values: dict[int, float] = {}
        self._last: tuple[int, System, NextGeneration] | None = None

    def matrices(self, system: System, like: System | None = None) -> NextGeneration:
        x = system.disease_free(self.at, like=like)
        if np.any(system.rhs(self.at, x)[system.infected]):
            raise KermackError("cases arise even when nobody is infected")
        matrices = system.next_generation(self.at, x)
        if not (matrices.is_finite and matrices.f_is_nonnegative):
            raise KermackError("a rate of infection is negative or not finite")
        if like is None and not matrices.v_is_m_matrix:
            raise KermackError("some infection never ends")
        return matrices

    def _of(self, matrices: NextGeneration) -> float:
        return matrices.radius if self.has_r0 else matrices.growth_rate

    def _built(self, x: np.ndarray) -> tuple[System, NextGeneration]:
        key = hash(x.tobytes())
        if self._last is None or self._last[0] != key:
            system = self.levers.system(x)
            self._last = (key, system, self.matrices(system))
        return self._last[1:]

    def value(self, x: np.ndarray) -> float:
        if (key := hash(x.tobytes())) not in self._values:
            try:
                self._values[key] = self._of(self._built(x)[1])
            except KermackError as error:
                self._values[key] = np.inf
                self.failure = self.failure or error.cause.rstrip(".") + "."
        return self._values[key]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        derivatives = np.zeros(len(x))
        if not 0 < abs(self.value(x)) < np.inf:
            return derivatives
        for lever, part in zip(self.levers.all, self.levers.slices, strict=True):
            entries = np.arange(part.start, part.stop)
            try:
                if lever.at is not None and (lever.is_link or len(entries) > 2):
                    derivatives[part] = self._all_at_once(x, lever, entries)
                    continue
            except ComputationError as error:
                if len(entries) > _MOST_DIFFERENCES:
                    raise ComputationError(
                        f"the slopes of R0 by {lever.name} cannot be found: {error.cause}",
                        f"Vary at most {_MOST_DIFFERENCES} entries, or a factor on all.",
                    ) from None
            derivatives[part] = [self._by_difference(x, entry) for entry in entries]
        return derivatives

    def _steps(self, x: np.ndarray) -> np.ndarray:
        """Small, and into the range."""
        low, high = self.levers.low, self.levers.high
        size = np.minimum(_STEP * np.maximum(np.abs(x), 0.01 * self.units), (high - low) / 2)
        return np.where(x + size <= high, size, -size)

    def _change(self, x: np.ndarray, other: System) -> float:
        system, matrices = self._built(x)
        changed = self.matrices(other, like=system)
        if self.has_r0 and not matrices.f.is_small and changed.size == matrices.size:
            return matrices.first_order(changed) - matrices.first_order(matrices)
        return self._of(changed) - self._of(matrices)

    def _by_difference(self, x: np.ndarray, entry: int) -> float:
        step = self._steps(x)[entry]
        for signed in (step, -step) if step else ():
            moved = x.copy()
            moved[entry] += signed
            with suppress(KermackError):
                change = self._change(x, self.levers.system(moved))
                return change / signed if abs(change) > 1e-14 * abs(self.value(x)) else 0.0
        return 0.0

    def _all_at_once(self, x: np.ndarray, lever: Lever, entries: np.ndarray) -> np.ndarray:
        system = self._built(x)[0]
        assert isinstance(system, Linked)
        if lever.is_link:
            return system.link_slopes(self.at, lever.base)[lever.at]
        # Uneven steps, so that effects which are not by place cannot cancel unnoticed.
        steps = self._steps(x)[entries] * np.random.default_rng(0).uniform(0.5, 1, len(entries))
        moved = x.copy()
        moved[entries] += steps
        try:
            other = self.levers.system(moved)
            assert isinstance(other, Linked)
            effects, whole = (
                system.effects_by_stratum(self.at, other)[lever.at],
                self._change(x, other),
            )
        except KermackError as error:
            raise ComputationError(error.cause) from None
        if abs(effects.sum() - whole) > 1e-3 * np.abs(effects).sum() + 1e-12 * self.value(x):
            raise ComputationError("it also acts through the population or the initial values")
        return np.divide(effects, steps, out=np.zeros(len(steps)), where=steps != 0)
