"""The limit cycle that the initial state leads to."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kermack.analysis.cycles.motion import Motion, forcing_of
from kermack.analysis.cycles.search import fate
from kermack.analysis.equilibria import Equilibria
from kermack.analysis.long_run import LongRun
from kermack.errors import NotApplicable
from kermack.numerics.tolerances import ROUGH
from kermack.result import plain
from kermack.scenario import Scenario
from kermack.system.integrate import integrate

_MULTIPLIERS_LISTED = 50
_CHEAP, _MOST_WORK = 2_000, 30_000  # operations of a right-hand side


@dataclass(frozen=True, eq=False)
class LimitCycle:
    """`min` and `max` are by compartment. One that only accumulates is NaN."""

    kind: str  # "disease-free" or "endemic"
    period: float
    forcing_period: float | None
    stability: str | None
    multipliers: np.ndarray  # Floquet's, largest first, without those that are always 1
    min: Mapping[str, float]
    max: Mapping[str, float]

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self) | {"multipliers": self.multipliers[:_MULTIPLIERS_LISTED]})


class Reached(NamedTuple):
    cycles: tuple[LimitCycle, ...] = ()
    notes: tuple[str, ...] = ()


def limit_cycles(scenario: Scenario, run: LongRun, points: Equilibria | None) -> Reached:
    """It goes on from where `run` stopped. Where that shows no cycle to be possible, it is free."""
    system, cohort = scenario._system, scenario.model.cohort
    is_single_wave = bool(cohort.compartments) and not cohort.left_out
    if run.is_at_rest or run.negative or is_single_wave or run.time >= 2.0**60:
        return Reached()
    try:
        rates = forcing_of(scenario)
    except NotApplicable as error:
        where = f" ({error.place})" if error.place and str(error.place) else ""
        return Reached(
            (), (f"No limit cycle was looked for, as {error.cause}{where}. {error.remedy}",)
        )
    work = system.program.work + system.size
    spirals = any(p.stability == "unstable" and p.period for p in points or ())
    # A run that has used up its steps before the last switch shows each of them to be dear.
    is_cheap = work <= _CHEAP and not run.failure and run.time >= rates.start
    if not (rates.period or spirals or is_cheap):
        return Reached()
    if work > _MOST_WORK:
        return Reached((), (f"With {system.size:,} states, no limit cycle was looked for.",))

    motion, x = Motion(system, rates), run.state
    end = max(motion.start, run.time)
    if rates.period:
        end = motion.start + rates.period * math.ceil((end - motion.start) / rates.period)
    for step in integrate(system, x, run.time, end, rtol=ROUGH):
        x = step.state
    rests = not (rates.period or spirals) and any(p.stability == "stable" for p in points or ())
    found = fate(motion, x, may_rest=rests)
    if (orbit := found.orbit) is None:
        note = (
            f"No limit cycle was found: after {found.turns:,} more oscillations the trajectory has "
            "neither settled nor repeated. It may be chaotic, quasi-periodic or slow to settle."
        )
        return Reached((), (note,) * found.wanders)
    least, most = (
        dict(zip(scenario.model.compartments, row[:-1].tolist(), strict=True))
        for row in (orbit.least, orbit.most)
    )
    kind = "endemic" if orbit.most[-1] > 0 else "disease-free"
    cycle = LimitCycle(
        kind, orbit.period, rates.period, orbit.stability, orbit.multipliers, least, most
    )
    return Reached((cycle,))
