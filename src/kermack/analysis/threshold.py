"""The value of a parameter at which the disease-free state changes stability."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from kermack.analysis.periodic.result import floquet_of
from kermack.analysis.ranges import factor_notes, present_value, varied_scenario, with_values
from kermack.errors import ComputationError, KermackError, NotApplicable, listing
from kermack.model.model import Model
from kermack.result import Result, plain
from kermack.scenario import Scenario
from kermack.system.forcing import forcing
from kermack.system.integrate import system_at

_RANGE = 1e12  # times the present value, up and down
_PERIODIC_RANGE = 1e4  # each value costs an orbit
Excess = Callable[[float], float | None]


@dataclass(frozen=True, repr=False, eq=False)
class Threshold(Result):
    """`value` is None if nothing changes. For a parameter that varies by place it is a factor."""

    topic: ClassVar[str] = "threshold"

    parameter: str
    value: float | None
    current: float
    spreads: str | None  # infection can invade "above" or "below" the value
    others: tuple[float, ...]
    notes: tuple[str, ...]
    _scenario: Scenario = field(compare=False)
    _at: float = 0.0
    periodic: bool = False  # whether it is where the periodic R0 is 1

    def to_dict(self) -> dict[str, Any]:
        return plain({k: v for k, v in vars(self).items() if not k.startswith("_")})


def threshold(
    subject: Scenario | Model, parameter: str, *, at: Any = 0.0, periodic: bool = False
) -> Threshold:
    """The threshold nearest to the parameter's present value, all others staying as they are.

    Args:
        subject: A scenario, or a model on its own.
        parameter: Its name.
        at: The time or date at which rates that change are held.
        periodic: Take the threshold of the periodic R0, in place of holding the rates.

    Examples:
        >>> round(threshold(load("sir"), "beta").value, 4)
        0.4545
    """
    from scipy.optimize import brentq

    scenario = varied_scenario(subject, at)
    at = scenario._time(at)
    name = scenario._parameters.known(parameter)
    current, notes = present_value(scenario, name), factor_notes(scenario, [name])
    measure = _periodic_growth if periodic else _excess
    if periodic and floquet_of(scenario) is None:
        raise NotApplicable(
            "there is no periodic threshold: no rate or intervention repeats",
            "Leave out --periodic, or give the forcing an amplitude above 0.",
        )
    here = measure(scenario, at)

    def excess(value: float) -> float | None:
        try:
            return measure(with_values(scenario, {name: value}), at)
        except KermackError:
            return None

    small = scenario._system.size <= 60
    reach = _PERIODIC_RANGE if periodic else _RANGE
    sides = [
        _brackets(excess, current, here, factor, small, reach)
        for factor in ((2.0, 0.5) if small else (4.0, 0.25))
    ]
    found: dict[float, str] = {}
    for bracket in itertools.chain.from_iterable(itertools.zip_longest(*sides)):
        if bracket is not None:
            (low, at_low), (high, _) = sorted(bracket)
            rtol = 1e-8 if periodic else 1e-12
            root = brentq(lambda v: _defined(excess(v)), low, high, xtol=1e-300, rtol=rtol)
            found[float(root)] = "above" if at_low <= 0 else "below"
            if periodic or not small:
                break
    ranked = sorted(found, key=lambda value: abs(np.log(abs(value / (current or 1.0)) + 1e-300)))
    if not found:
        state = "can" if here > 0 else "cannot"
        notes.append(
            f"No value of {name} changes the outcome: infection {state} invade at all tried."
        )
    if ranked[1:]:
        notes.append(
            f"Stability also changes at {name} = {listing(f'{v:.6g}' for v in ranked[1:])}."
        )
    if scenario.model.depends_on_time and not periodic:
        advice = " If they repeat, --periodic gives the threshold over a whole period."
        notes.append(f"Rates change in time; they were held as they are at t = {at:g}.{advice}")
        notes += scenario._timeline.held_notes(at) if scenario._timeline else ()
    value = ranked[0] if ranked else None
    spreads = None if value is None else found[value]
    others = tuple(ranked[1:])
    return Threshold(name, value, current, spreads, others, tuple(notes), scenario, at, periodic)


def _defined(value: float | None) -> float:
    if value is None:
        raise ComputationError(
            "the model breaks down between two values on either side of the threshold",
            "Use sweep to see where.",
        )
    return value


def _excess(scenario: Scenario, at: float) -> float:
    """Has the sign of the growth rate. For a large system R0 - 1 is the cheaper of the two."""
    system = system_at(scenario._system, at)
    matrices = system.next_generation(at, system.disease_free(at))
    if not (matrices.is_finite and matrices.f_is_nonnegative):
        raise KermackError("the disease-free state has no threshold here")
    if matrices.f.is_small or not matrices.v_is_m_matrix:
        return matrices.growth_rate
    return matrices.radius - 1


def _periodic_growth(scenario: Scenario, at: float) -> float:
    """At an amplitude of 0 there is no period, and the constant rates decide."""
    if (floquet := floquet_of(scenario)) is not None:
        return floquet.growth_rate
    at = max(at, forcing(scenario._system).start)
    system = system_at(scenario._system, at)
    return system.next_generation(at, system.disease_free(at)).growth_rate


def _brackets(
    excess: Excess, start: float, here: float, factor: float, thorough: bool, reach: float
) -> Iterator[tuple[tuple[float, float], tuple[float, float]] | None]:
    """Walk away from `start`. Yields each step's ends if the sign changes in it, else None."""
    base = start or 1e-6
    steps = int(np.log(reach if start else _RANGE) / abs(np.log(factor)))
    values = [base * factor**k for k in range(1 if start else 0, steps + 1)]
    if thorough and start:  # shares have their threshold near 1, where doubling would leap past
        values = [base * factor ** (k / 4) for k in range(1, 12) if k % 4] + values
        values.sort(key=lambda value: abs(np.log(value / base)))
    last = (start, here)
    for value in values:
        found = excess(value)
        at_edge = found is None
        if found is None:  # the model breaks down in between: close in on where
            good, bad, found = last[0], value, last[1]
            for _ in range(40 if thorough else 12):
                middle = (good + bad) / 2
                if (result := excess(middle)) is None:
                    bad = middle
                else:
                    good, found = middle, result
                    if (found > 0) != (last[1] > 0):
                        break
            value = good
        yield (last, (value, found)) if (found > 0) != (last[1] > 0) else None
        if at_edge:
            return
        last = (value, found)
