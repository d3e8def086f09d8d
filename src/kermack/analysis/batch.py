"""The trajectories of many parameter sets at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from sympy import Expr

from kermack.analysis.trajectory import MAX_OUTPUT_VALUES, output_times, solve
from kermack.engine.stepper import LANES, SideBySide
from kermack.engine.switches import has_switches
from kermack.errors import ComputationError, InputError, KermackError, listing
from kermack.model.model import Model
from kermack.model.parameters import Target, Values, names_in, read_value
from kermack.model.stages import fold
from kermack.model.waits import check_waits
from kermack.numerics.matrix import DENSE_UP_TO
from kermack.numerics.tolerances import NEGATIVE, TRAJECTORY
from kermack.result import Result, plain
from kermack.scenario import Scenario, as_scenario
from kermack.system.dynamics import program_of

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, repr=False, eq=False)
class Trajectories(Result):
    """`totals` holds each compartment, sets by times; `trajectories["I"]` is short for one.

    A set that could not be solved is NaN, and the notes say why.
    """

    topic: ClassVar[str] = "trajectories"

    time: np.ndarray
    parameters: Mapping[str, np.ndarray]
    totals: Mapping[str, np.ndarray]
    notes: tuple[str, ...]
    _scenario: Scenario = field(compare=False)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.totals[name]

    def to_dict(self) -> dict[str, Any]:
        return plain({key: getattr(self, key) for key in ("time", "parameters", "totals", "notes")})

    def to_xarray(self) -> xarray.Dataset:
        import xarray

        data = {
            "totals": (("compartment", "set", "time"), np.array(list(self.totals.values()))),
            "parameters": (("parameter", "set"), np.array(list(self.parameters.values()))),
        }
        labels = {"compartment": list(self.totals), "parameter": list(self.parameters)}
        return xarray.Dataset(data, {"time": self.time, **labels})


def solve_many(
    subject: Scenario | Model,
    parameters: Mapping[str, Any],
    until: float | None = None,
    *,
    points: int = 201,
    times: Sequence[float] | np.ndarray | None = None,
) -> Trajectories:
    """As `solve`, for each of many sets of parameters.

    Parameters and initial values that are computed from these follow them.

    Args:
        subject: A scenario, or a model on its own.
        parameters: Equally long arrays by name, or a DataFrame.
        until: The last time or date.
        points: The number of evenly spaced output times.
        times: The output times or dates, in place of `until`.

    Examples:
        >>> solve_many(load("sir"), {"beta": [1.0, 1.5, 2.0]}, 20)["I"].shape
        (3, 201)
    """
    scenario = as_scenario(subject)
    grid = output_times(scenario, until, times, points)
    sets = _read_sets(scenario, parameters)
    count, names = len(next(iter(sets.values()))), scenario.model.compartments
    if count * len(grid) * len(names) > MAX_OUTPUT_VALUES:
        raise InputError(
            f"{count:,} sets of {len(grid):,} times pass the limit of {MAX_OUTPUT_VALUES:,} values",
            "Ask for fewer points, or for fewer sets at a time.",
        )
    table, notes = np.empty((len(grid), len(names), count)), list(scenario._system.notes)
    faults: dict[str, list[int]] = {}
    for index in _left_by_lanes(scenario, sets, grid, table):
        try:
            found = solve(_member(scenario, sets, index), times=grid)
            table[..., index] = np.transpose([found.totals[name] for name in names])
            fault = found._negative and "a compartment goes below 0"
        except ComputationError as error:
            table[..., index], fault = (
                np.nan,
                f"there is no solution; solve says why: {error.remedy}",
            )
        if fault:
            faults.setdefault(fault, []).append(index)
    notes += [
        f"For set {listing(found, 6)}, {fault.rstrip('.')}." for fault, found in faults.items()
    ]
    totals = dict(zip(names, table.transpose(1, 2, 0), strict=True))
    return Trajectories(grid, sets, totals, tuple(notes), scenario)


def _read_sets(scenario: Scenario, given: Any) -> dict[str, np.ndarray]:
    remedy = 'Give an array of one length for each, as in {"beta": [0.4, 0.5]}.'
    try:
        pairs = [(str(name), np.array(values, dtype=float)) for name, values in given.items()]
    except (AttributeError, TypeError, ValueError):
        raise InputError("the parameter sets are not numbers by name", remedy) from None
    shapes = {values.shape for _, values in pairs}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError("the parameter sets are not equally long lists", remedy)
    return {scenario._parameters.known(name): values for name, values in pairs}


def _member(scenario: Scenario, sets: Mapping[str, np.ndarray], index: int) -> Scenario:
    try:
        member = scenario.with_parameters({n: float(values[index]) for n, values in sets.items()})
        _ = member._system
    except InputError as error:
        error.cause = f"in set {index}, {error.cause}"
        raise
    return member


def _left_by_lanes(
    scenario: Scenario, sets: Mapping[str, np.ndarray], grid: np.ndarray, table: np.ndarray
) -> Iterator[int]:
    """Fill in what can be solved side by side, and give the other sets."""
    system, count = scenario._system, table.shape[2]
    program, model = system.program, system.model
    is_plain = not (
        program.schedules or has_switches(program) or model.events or model.written.volumes
    )
    is_plain &= not (system.timeline or scenario._parameters.of_type(Target))
    if not is_plain or system.size > DENSE_UP_TO or count < LANES // 2:
        yield from range(count)
        return
    stepper = SideBySide(program_of(system.channels, LANES), TRAJECTORY, grid)
    every_p = _numbers(scenario, sets)
    for first in range(0, count, LANES):
        lanes = np.minimum(np.arange(first, first + LANES), count - 1)
        own = range(first, min(first + LANES, count))
        if every_p is not None:
            states = stepper.solve(system.initial[:, None], every_p[lanes].T)
        else:
            each = [_member(scenario, sets, k)._system for k in lanes]
            fits = all(one.channels is system.channels for one in each)
            x, p = zip(*[(one.initial, one.p) for one in each], strict=True)
            states = stepper.solve(np.transpose(x), np.transpose(p)) if fits else None
        lowest = stepper.lowest[0]
        if states is None or (lowest and lowest < -NEGATIVE * states.max(axis=(0, 1)).min()):
            yield from own
            continue
        totals = fold(system.compartments, system.totals(states.swapaxes(1, 2)))
        totals = totals.swapaxes(1, 2)[..., : len(own)]
        np.maximum(totals, 0.0, out=table[..., own.start : own.stop])


def _numbers(scenario: Scenario, sets: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """A `p` for each set, all at once, if the sets change nothing but the model's rates."""
    parameters = scenario._parameters.updated(dict.fromkeys(sets, 1.0))
    affected = parameters.affected_by(set(sets))
    if scenario.population._has_numbers or "N" in affected:
        return None
    waits = scenario.model.waits
    if any(wait.counting_names & affected for wait in waits.values()):
        return None
    try:
        for given in scenario.initial.values():
            value = given if given == "rest" else read_value(given, parameters, "", None)
            if isinstance(value, Expr) and names_in(value) & affected:
                return None
        kept = {name: value for name, value in scenario._values.items() if name not in affected}
        values = parameters.evaluated(scenario.population._spread, Values({**kept, **sets}))
        check_waits(waits, values)
        scenario.model.kinetics.check_signs(values, {})
    except KermackError:
        return None  # the set at fault will say so
    return (
        scenario._system.numbers_at(values)
        if all(np.isfinite(v).all() for v in sets.values())
        else None
    )
