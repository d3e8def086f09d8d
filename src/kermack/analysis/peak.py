"""The height and the time of the epidemic's peak."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.model.flows import owners
from kermack.numerics.matrix import DENSE_UP_TO
from kermack.numerics.tolerances import ROUGH, ROUNDING, TRAJECTORY
from kermack.result import plain
from kermack.system.integrate import Step, integrate
from kermack.system.negative import require_nonnegative
from kermack.system.system import System


@dataclass(frozen=True)
class Peak:
    """The most that are infected at once, summed over `of`, and each compartment's own peak."""

    size: float
    time: float
    of: tuple[str, ...]
    by_compartment: Mapping[str, Mapping[str, float]]

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))


class PeakWatch:
    """Follows the steps of an integration, and finds each maximum between them."""

    def __init__(self, system: System) -> None:
        model = system.model
        infected = model.roles.infected
        cases = model.cohort.cases or infected
        # People are not added to mosquitoes.
        each = [[name for name in cases if name in species] for species in model.species]
        self.of = owners(next(filter(None, each), infected))
        self._names = owners([*infected, *cases])
        rows = system.named(np.eye(len(system.compartments)))
        whole = sum((rows[name] for name in self.of), np.zeros(len(system.compartments)))
        self.weights = np.vstack([whole, *[rows[name] for name in self._names]])
        self.sizes = self.weights @ system.totals(system.initial)
        self.times = np.zeros(len(self.sizes))
        self.now, self._was_rising = self.sizes.copy(), np.ones(len(self.sizes), dtype=bool)

    def see(self, step: Step[System]) -> None:
        system = step.system
        before, self.now = self.now, self.weights @ system.totals(step.state[: system.size])
        near = np.maximum(before, self.now) > 0.5 * self.sizes
        if not near.any():
            self._was_rising[:] = True  # unknown
            return

        def slopes(t: float, x: np.ndarray) -> np.ndarray:
            inside = t + 1e-9 * ((step.start + step.end) / 2 - t)
            return self.weights @ system.totals(system.rhs(inside, x[: system.size]))

        # A fall too small to show is the solver's noise on a plateau.
        rising = slopes(step.end, step.state) * (step.end - step.start) >= -ROUNDING * self.sizes
        for row in np.flatnonzero(near & self._was_rising & ~rising).tolist():
            # Closer in on the highest point, until a parabola fits.
            low, high = step.start, step.end
            for _ in range(3):
                times = np.linspace(low, high, 17)
                sizes = system.totals(step.at(times)[:, : system.size]) @ self.weights[row]
                k = int(np.clip(sizes.argmax(), 1, 15))
                low, high = times[k - 1], times[k + 1]
            left, middle, right = sizes[k - 1 : k + 2]
            bend = 2 * middle - left - right
            shift = np.clip((right - left) / (2 * bend), -1, 1) if bend > 0 else 0.0
            if (size := middle + shift * (right - left) / 2 - bend * shift**2 / 2) > self.sizes[
                row
            ]:
                self.sizes[row], self.times[row] = size, times[k] + shift * (high - low) / 2
        higher = self.now > self.sizes
        self.sizes[higher], self.times[higher] = self.now[higher], step.end
        self._was_rising = rising

    @property
    def passed(self) -> np.ndarray:
        return self.now < self.sizes * (1 - 1e-6)

    def peak(self) -> Peak | None:
        """None if the number infected has not come down from its highest."""
        if not self.passed[0]:
            return None
        own = {
            name: {"size": float(self.sizes[row]), "time": float(self.times[row])}
            for row, name in enumerate(self._names, 1)
            if self.passed[row]
        }
        return Peak(float(self.sizes[0]), float(self.times[0]), self.of, own)


def first_wave(system: System) -> Peak | None:
    """The peak in a model with births or reinfection. None if cases never rise and then fall."""
    watch = PeakWatch(system)
    if system.model.depends_on_time or not system.initial[system.infected].any():
        return None
    mark_time, mark = 0.0, system.initial
    # Near stops keep a large system from taking the far end for stiffness.
    large = system.size > DENSE_UP_TO
    stops, rtol, still = (
        (2.0 ** np.arange(-4, 50), ROUGH, 1e-3) if large else (None, TRAJECTORY, 1e-6)
    )
    steps = integrate(system, system.initial, 0.0, 2e15, rtol=rtol, checkpoints=stops)
    for count, step in enumerate(steps):
        require_nonnegative(step, "the peak")
        watch.see(step)
        if step.end > 1.5 * mark_time:
            moved = np.abs(step.state - mark)
            moved[system.tallies] = 0.0
            if count > 20 and moved.sum() < still * np.abs(step.state[system.infected]).sum():
                break  # at rest
            mark_time, mark = step.end, step.state
        over = watch.passed[0] and 0 < 2 * watch.times[0] < step.end
        if over or watch.now[0] < 1e-9 * watch.sizes[0] or count > 3_000 or watch.now[0] > 1e100:
            break
    return watch.peak() if watch.times[0] else None
