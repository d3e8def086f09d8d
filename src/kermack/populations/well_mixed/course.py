"""A solution that is kept, for equations that are then solved backwards along it."""

from __future__ import annotations

import bisect

import numpy as np

from kermack.system.integrate import Step

_NODES = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2
_POWERS = np.arange(len(_NODES))
_FIT = np.linalg.inv(_NODES[:, None] ** _POWERS)


class Course:
    """A polynomial for each step, since a step's own interpolant does not outlast it."""

    def __init__(self, start: float) -> None:
        self.times = [start]
        self._pieces: list[np.ndarray] = []

    def add(self, step: Step, end: float) -> None:
        start = self.times[-1]
        if end > start:
            self._pieces.append(_FIT @ [step.at(start + (end - start) * node) for node in _NODES])
            self.times.append(end)

    def __call__(self, t: float) -> np.ndarray:
        k = bisect.bisect(self.times, t, 1, len(self._pieces)) - 1
        share = (t - self.times[k]) / (self.times[k + 1] - self.times[k])
        return np.maximum(share**_POWERS @ self._pieces[k], 0.0)
