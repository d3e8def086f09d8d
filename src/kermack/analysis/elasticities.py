"""How R0 responds to each parameter, the shift of the disease-free state included."""

from __future__ import annotations

import math

import numpy as np

from kermack.analysis.ranges import present_value, with_values
from kermack.errors import KermackError, listing
from kermack.numerics.next_generation import NextGeneration
from kermack.scenario import Scenario
from kermack.system.integrate import system_at
from kermack.system.system import System

_STEP = 1e-4  # in the parameter's logarithm, so that power laws come out exact


def elasticities(
    scenario: Scenario, at: float, system: System, matrices: NextGeneration, tie: bool
) -> tuple[dict[str, float | None], tuple[str, ...]]:
    """A parameter that varies by place is scaled everywhere at once.

    With a `tie` between cycles the eigenvectors are not unique, so R0 itself is recomputed.
    """

    def response(name: str, sign: int) -> float | None:
        try:
            value = present_value(scenario, name) * math.exp(sign * _STEP)
            other = system_at(with_values(scenario, {name: value})._system, at)
            changed = other.next_generation(at, other.disease_free(at, like=system))
            same_states = changed.size == matrices.size
            radius = matrices.first_order(changed) if same_states and not tie else changed.radius
            return sign * math.log(radius / matrices.radius) / _STEP
        except (KermackError, ValueError):
            return None

    found: dict[str, float | None] = {}
    for name in scenario.parameters:
        is_zero = not (np.any(scenario._values[name]) or np.any(system.values[name]))
        up = 0.0 if is_zero else response(name, 1)
        down = 0.0 if up is not None and abs(up) < 1e-10 and not tie else response(name, -1)
        if up is None or down is None or abs(up - down) > 0.02 * (abs(up) + abs(down)) + 0.01:
            found[name] = None
        else:
            found[name] = round((up + down) / 2, 11) if abs(up + down) > 2e-10 else 0.0
    rough = [name for name, value in found.items() if value is None]
    note = f"R0 is not smooth in {listing(rough, 6)} at these values, so no elasticity is given."
    return found, (note,) if rough else ()
