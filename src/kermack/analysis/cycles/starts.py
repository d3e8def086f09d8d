"""Cycles to start from: those that the initial state leads to, value by value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kermack.analysis.continuation.family import Family
from kermack.analysis.cycles.motion import Motion, forcing_of
from kermack.analysis.cycles.search import fate
from kermack.analysis.cycles.shooting import Orbit
from kermack.errors import KermackError
from kermack.numerics.tolerances import ROUGH
from kermack.system.forcing import Forcing
from kermack.system.integrate import integrate


@dataclass(eq=False)
class Mark:
    """A cycle of which only the outline is kept."""

    value: float
    period: float
    least: np.ndarray
    most: np.ndarray
    strobes: np.ndarray | None = None
    stability: str | None = "neutral"


@dataclass(eq=False)
class Seed(Mark):
    states: tuple[np.ndarray, ...] = ()  # the first, the lowest and the highest
    multiple: int = 1


class Sighting(NamedTuple):
    seed: Seed | None
    wanders: bool = False
    strobes: np.ndarray | None = None
    failure: str = ""


class Rates:
    """The motion at each value. Rates that change only for a while are held as at `family.at`."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self.typical = forcing_of(family.scenario_at(family.generic))
        self._is_fixed = self.typical.period is None or all(
            self._own(value) == self.typical for value in (family.low, family.high)
        )

    def _own(self, value: float) -> Forcing:
        own = forcing_of(self.family.scenario_at(value))
        return own if own.period else self.typical  # the waves have no height there

    def motion(self, value: float) -> Motion:
        rates = self.typical if self._is_fixed else self._own(value)
        if rates.period:  # the family's systems hold their interventions still
            return Motion(self.family.scenario_at(value)._system, rates)
        return Motion(self.family.system(value), Forcing(None, self.family.at))


def seed_of(orbit: Orbit, value: float) -> Seed:
    outline = value, orbit.period, orbit.least, orbit.most, orbit.strobes, orbit.stability
    return Seed(*outline, (orbit.x, orbit.low, orbit.high), orbit.shooting.turns)


def sighting(rates: Rates, value: float) -> Sighting:
    try:
        motion = rates.motion(value)
        x = motion.system.initial
        for step in integrate(
            motion.system, x, 0.0, motion.start if motion.period else 0.0, rtol=ROUGH
        ):
            x = step.state
        found = fate(motion, x)
    except KermackError as error:
        where = f"{rates.family.name} = {value:.5g}"
        return Sighting(None, failure=f"No cycle was looked for at {where}: {error.reason}")
    seed = seed_of(found.orbit, value) if found.orbit else None
    return Sighting(seed, found.wanders, found.strobes)
