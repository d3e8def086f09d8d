"""Parameters that a question varies, and their ranges."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack.errors import InputError, listing
from kermack.model.model import Model
from kermack.model.parameters import Target
from kermack.model.series import Series
from kermack.scenario import Scenario, as_scenario

Ranges = Mapping[str, Any]  # for each parameter, its lowest and its highest value


def checked_time(scenario: Scenario, at: Any) -> float:
    """From a number or a date."""
    if not (isinstance(at := scenario._time(at), int | float) and 0 <= at < math.inf):
        raise InputError(f"the time {at} is negative or not finite", "Give a time of 0 or more.")
    return at


def varied_scenario(subject: Scenario | Model, at: float) -> Scenario:
    scenario = as_scenario(subject)
    checked_time(scenario, at)
    scenario.model.roles.require_transmission(scenario.model)
    return scenario


def checked_range(scenario: Scenario, name: str, bounds: Any) -> tuple[str, float, float]:
    """The parameter's own spelling and the two ends, which may be given as expressions."""
    name = scenario._parameters.known(str(name))
    if not isinstance(bounds, list | tuple | np.ndarray) or np.shape(bounds) != (2,):
        raise InputError(f"the range of {name} is not two numbers", "Give it as (low, high).")
    low, high = (one_number(scenario, end, f"an end of the range of {name}") for end in bounds)
    if not high - low > 1e-9 * max(abs(low), abs(high), 1e-200):
        now = "" if is_factor(scenario, name) else f" Now {name} = {scenario._values[name]:g}."
        raise InputError(
            f"the range of {name}, {low:g} to {high:g}, is empty",
            f"Give the lower end first, then a higher one.{now}",
        )
    return name, low, high


def checked_ranges(scenario: Scenario, vary: Ranges) -> list[tuple[str, float, float]]:
    return [checked_range(scenario, *item) for item in by_parameter(scenario, vary).items()]


def by_parameter(scenario: Scenario, vary: Ranges) -> dict[str, Any]:
    """`vary` under the parameters' own spellings."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(
            "no parameter to vary is given",
            'Give {"name": (low, high)}. The choices are: ' + f"{listing(scenario._values, 30)}.",
        )
    found = {scenario._parameters.known(str(name)): given for name, given in vary.items()}
    if len(found) < len(vary):
        raise InputError("a parameter is varied twice", "Give each once.")
    return found


def one_number(scenario: Scenario, given: Any, what: str) -> float:
    return scenario._number(given, what)


def checked_count(given: Any, what: str, least: int, most: int) -> int:
    if not isinstance(given, int | np.integer) or not least <= given <= most:
        raise InputError(
            f"{what} cannot be {given}", f"Give a whole number from {least:,} to {most:,}."
        )
    return int(given)


def is_factor(scenario: Scenario, name: str) -> bool:
    """A parameter that differs by place or follows a series is varied by a factor on all of it."""
    return bool(np.ndim(scenario._values[name])) or isinstance(scenario._parameters[name], Series)


def varied(scenario: Scenario, values: Mapping[str, float]) -> dict[str, Any]:
    """The parameters for these values, some of which are factors."""

    def given(name: str, value: float) -> Any:
        if isinstance(series := scenario._parameters[name], Series):
            return series.scaled(value)
        return scenario._values[name] * value if is_factor(scenario, name) else float(value)

    return {name: given(name, value) for name, value in values.items()}


def with_values(
    scenario: Scenario, values: Mapping[str, float], tables: Mapping[str, Any] | None = None
) -> Scenario:
    """With `varied` values, and `tables` as they are.

    One that was set from a target keeps its value, unless the target is among those varied.
    """
    parameters = scenario._parameters
    kept = {
        name: scenario._values[name]
        for name in parameters.of_type(Target)
        if name not in parameters.affected_by(set(values))
    }
    return scenario.with_parameters(kept | varied(scenario, values) | dict(tables or {}))


def factor_notes(scenario: Scenario, names: Any) -> list[str]:
    return [
        f"{name} varies {'by place' if np.ndim(scenario._values[name]) else 'in time'}: its values "
        "are factors on all of it."
        for name in names
        if is_factor(scenario, name)
    ]


def present_value(scenario: Scenario, name: str) -> float:
    return 1.0 if is_factor(scenario, name) else float(scenario._values[name])


def time_notes(scenario: Scenario, at: float) -> list[str]:
    note = f"Rates change in time. R0 and the equilibria hold them as they are at t = {at:g}."
    own = scenario._timeline.held_notes(at) if scenario._timeline else ()
    return [note, *own] if scenario.model.depends_on_time else []
