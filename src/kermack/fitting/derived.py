"""What follows from the unknowns: R0 and the growth rate, at the start and along the trajectory."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from kermack.analysis.solution import solved
from kermack.errors import KermackError
from kermack.fitting.problem import Problem
from kermack.numerics.next_generation import NextGeneration, radii_and_rates
from kermack.system.calibration import measured
from kermack.system.integrate import held, system_at


@dataclass(frozen=True)
class Derived:
    """At t = 0, with what is then in force; R0 as its logarithm. NaN where there is none."""

    problem: Problem
    quantity: str

    def __call__(self, theta: np.ndarray) -> float:
        with suppress(KermackError, ValueError, np.linalg.LinAlgError):
            found = measured(system_at(self.problem.at(theta)._system, 0.0), self.quantity, 0.0)
            return math.log(found) if self.quantity == "r0" else found
        return math.nan

    def shown(self, value: float) -> float:
        return float(np.exp(value)) if self.quantity == "r0" else value


def both(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """R0 and the growth rate for each row of values."""
    found, each = np.full((len(rows), 2), np.nan), {}
    for k, theta in enumerate(rows):
        with suppress(KermackError, np.linalg.LinAlgError):
            system = system_at(problem.at(theta)._system, 0.0)
            each[k] = system.next_generation(0.0, system.disease_free(0.0))
    found[list(each)] = _summed_up(problem, list(each.values()))
    return found


def along(shared: tuple[Problem, np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Rows by times by the effective reproduction number and the growth rate."""
    problem, times = shared
    found = np.full((len(rows), len(times), 2), np.nan)
    for table, theta in zip(found, rows, strict=True):
        with suppress(KermackError, np.linalg.LinAlgError):
            solution, each, frozen = solved(problem.at(theta), times), [], {}
            for t, x, system, on in zip(
                times.tolist(), solution.states, solution.systems, solution.on, strict=True
            ):
                if system.timeline and not system.timeline.has_other_states:
                    key = t if system.timeline.drifting else id(system)
                    system = frozen[key] = frozen.get(key) or held(system, t, on)
                each.append(system.next_generation(t, np.maximum(x, 0)))
            table[:] = _summed_up(problem, each)
    return found


def _summed_up(problem: Problem, each: list[NextGeneration]) -> np.ndarray:
    return radii_and_rates(each) * [1.0 if problem.scenario._system.r0_kind else np.nan, 1.0]
