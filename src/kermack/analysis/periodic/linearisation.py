"""F(t) and V(t) along the disease-free orbit, from few samples.

In time they are Chebyshev series, piece by piece. A large matrix is a combination of a few of its
own samples, as a rule one to three, which products with random vectors pick out.
"""

from __future__ import annotations

import functools
import math
import operator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebvander

from kermack.analysis.periodic.orbit import Orbit, Stretch, imported
from kermack.errors import ComputationError, NotApplicable
from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.system.system import System

_ENTRYWISE_UP_TO = 24  # infected states
_POINTS = 12
_NODES = -np.cos(np.pi * (np.arange(_POINTS) + 0.5) / _POINTS)
_TO_SERIES = np.linalg.inv(chebvander(_NODES, _POINTS - 1))
_MEANS = np.array([0.0 if k % 2 else 1 / (1 - k * k) for k in range(_POINTS)])
_TOLERANCE = 1e-7  # of a series' last terms
_MOST_SAMPLES = 200_000
_COARSEST = 16  # steps in a period
Source = tuple[System, float, np.ndarray] | Matrix  # a point of the orbit, or a pulse


class Part(NamedTuple):
    """`series` has a row for each power, or only one if nothing changes. A pulse has no length."""

    length: float
    series: np.ndarray


class Linearisation:
    """A row of coefficients stands for F and V: their entries, or the weights of their `bases`."""

    def __init__(self, orbit: Orbit) -> None:
        self.orbit, self.period, self.size = orbit, orbit.period, len(orbit.system.infected)
        self.bases: list[list[Matrix]] | None = None
        self._probes = None
        if self.size > _ENTRYWISE_UP_TO:
            self._probes = np.random.default_rng(0).uniform(0.1, 1, (self.size, 3))
        self._sources: list[Source] = []
        self._rows: list[np.ndarray] = []
        self.parts: list[Part] = []
        for stretch in orbit.stretches:
            self._follow(stretch, stretch.start, stretch.end)
            self.parts += [Part(0.0, self._sample(pulse)[None]) for pulse in stretch.pulses]
        if self._probes is not None:
            self._compress()
        else:
            rows = np.array(self._rows)[:, : self.size**2]
            _require_nonnegative(rows.min() >= -1e-12 * rows.max())

    def _matrices(self, source: Source) -> tuple[Matrix, Matrix]:
        if isinstance(source, Matrix):
            return source * 0.0, source
        found = source[0].next_generation(*source[1:])
        if self._probes is not None and found.is_finite:
            _require_nonnegative(found.f_is_nonnegative)
        return found.f, found.v

    def _sample(self, source: Source) -> np.ndarray:
        f, v = self._matrices(source)
        if self._probes is None:
            row = np.concatenate([f.dense(), v.dense()], axis=None)
        else:
            row = np.concatenate([m @ self._probes for m in (f, f.T, v, v.T)], axis=None)
        self._sources.append(source)
        self._rows.append(row)
        return row

    def _follow(self, stretch: Stretch, start: float, end: float) -> None:
        system, middle, half = stretch.system, (start + end) / 2, (end - start) / 2
        is_steady = self.orbit.fixed is not None and not system.program.schedules
        is_steady |= half < 1e-10 * self.period
        times = middle + half * (np.zeros(1) if is_steady else _NODES)
        states = self.orbit.along(times)
        if system.rhs(times[0], states[0])[system.infected].any():
            raise imported()
        points = zip(times.tolist(), states, strict=True)
        rows = np.array([self._sample((system, t, x)) for t, x in points])
        if not np.isfinite(rows).all():
            raise NotApplicable(
                "the periodic R0 is not defined: a rate has no finite slope without infection",
                "Look for a power of the infected below 1, or a population of size 0.",
            )
        sizes = np.abs(rows).max(axis=0)
        if np.all(np.ptp(rows, axis=0) <= 1e-13 * sizes):
            self.parts.append(Part(2 * half, rows[:1]))
            return
        series = _TO_SERIES @ rows
        if np.all(np.abs(series[-2:]) <= _TOLERANCE * (sizes + 1e-5 * sizes.max())):
            self.parts.append(Part(2 * half, series))
        elif len(self._rows) > _MOST_SAMPLES or len(self._rows) * len(sizes) > 1e8:
            raise ComputationError("the rates change too often in one period", "Use solve.")
        else:
            del self._rows[-_POINTS:], self._sources[-_POINTS:]
            self._follow(stretch, start, middle)
            self._follow(stretch, middle, end)

    def _compress(self) -> None:
        self.bases, maps = [], []
        for side, rows in enumerate(np.hsplit(np.array(self._rows), 2)):
            sizes = np.abs(rows).max(axis=0)
            sizes += 1e-5 * sizes.max() + 1e-300
            r, order = scipy.linalg.qr((rows / sizes).T, mode="r", pivoting=True)
            chosen = order[: max(1, np.sum(np.abs(r.diagonal()) > 1e-9 * abs(r[0, 0])))]
            self.bases.append([self._matrices(self._sources[k])[side] for k in chosen])
            maps.append(np.linalg.pinv(rows[chosen] / sizes) / sizes[:, None])
        to_weights = scipy.linalg.block_diag(*maps)
        self.parts = [Part(length, series @ to_weights) for length, series in self.parts]
        self._rows, self._sources = [], []

    @property
    def is_stepwise(self) -> bool:
        return all(len(part.series) == 1 for part in self.parts)

    def exponents(self, level: int) -> np.ndarray:
        """Rows whose exponentials, one after the other, make a period. Each level halves the step.

        It is the commutator-free Magnus method of order 4 (Blanes and Moan 2006), which is exact
        where rates are constant.
        """
        rows = []
        for length, series in self.parts:
            if len(series) > 1:
                series = _magnus(math.ceil(_COARSEST * length / self.period) << level) @ series
            rows.append(series * (length or 1.0))
        return np.concatenate(rows)

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Those of F, and those of V."""
        first = self.size**2 if self.bases is None else len(self.bases[0])
        return [rows[..., :first], rows[..., first:]]

    @functools.cached_property
    def averaged(self) -> NextGeneration:
        row = sum((length or 1.0) * _MEANS[: len(series)] @ series for length, series in self.parts)
        sides = self.split(np.asarray(row) / self.period)
        if self.bases is None:
            return NextGeneration(*[Matrix(side.reshape(self.size, -1)) for side in sides])
        terms = (map(operator.mul, *pair) for pair in zip(self.bases, sides, strict=True))
        return NextGeneration(*[functools.reduce(operator.add, each) for each in terms])


@functools.lru_cache(maxsize=64)
def _magnus(steps: int) -> np.ndarray:
    """From a series on a piece of length 1 to the two exponents of each step."""
    spread = math.sqrt(3) / 6
    nodes = (np.arange(steps)[:, None] + [0.5 - spread, 0.5 + spread]) / steps
    weights = 0.25 + spread * np.array([[1, -1], [-1, 1]])
    return (weights @ chebvander(2 * nodes - 1, _POINTS - 1)).reshape(-1, _POINTS) / steps


def _require_nonnegative(holds: bool) -> None:
    if not holds:
        raise NotApplicable(
            "the periodic R0 is not defined: at some times a rate of new infections is negative",
            "Keep the amplitude of the forcing at or below 1.",
        )
