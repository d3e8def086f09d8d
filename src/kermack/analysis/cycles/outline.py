"""One turn of an orbit, as its extremes."""

from __future__ import annotations

import bisect

import numpy as np

from kermack.model.stages import fold
from kermack.system.integrate import Step
from kermack.system.system import System

_COARSE, _FINE = np.linspace(0, 1, 5), np.linspace(0, 1, 257)


def reported(system: System, states: np.ndarray) -> np.ndarray:
    """For each row, its compartments and then all the infected. Tallies have no value."""
    totals = system.totals(states) / system.volumes
    infected = totals[:, system.infected_compartments].sum(axis=1)
    totals[:, system.indices(system.model.roles.tallies)] = np.nan
    return np.c_[fold(system.compartments, totals), infected]


class Path:
    def __init__(self, system: System, steps: list[Step[System]]) -> None:
        self.system, self.steps = system, steps
        self.ends = [step.end for step in steps]
        self.states = np.array([step.state for step in steps])

    def at(self, t: float) -> np.ndarray:
        return self.steps[min(bisect.bisect(self.ends, t), len(self.steps) - 1)].at(t)

    def strobes(self, period: float) -> np.ndarray:
        """What is `reported` at each whole multiple of the period."""
        turns = np.arange(np.ceil(self.steps[0].start / period), self.ends[-1] / period)
        return reported(self.system, np.array([self.at(turn * period) for turn in turns.tolist()]))

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most of what is `reported`, between the steps too."""
        coarse = self._sampled(list(range(len(self.steps))), _COARSE)
        known = coarse[:, ~np.isnan(coarse[0])]
        rows = np.r_[known.argmin(axis=0), known.argmax(axis=0)]
        # An extreme at the end of a step may lie just inside the next, which may be the first.
        beside = np.unique((rows[:, None] + [-1, 0, 1]) % len(coarse) // len(_COARSE))
        fine = self._sampled(beside.tolist(), _FINE)
        return fine.min(axis=0), fine.max(axis=0)

    def _sampled(self, chosen: list[int], shares: np.ndarray) -> np.ndarray:
        steps = map(self.steps.__getitem__, chosen)
        states = [step.at(step.start + shares * (step.end - step.start)) for step in steps]
        return reported(self.system, np.concatenate(states))
