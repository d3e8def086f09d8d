"""The steps of a fit whose likelihood has a Monte Carlo error.

Walkers find where it is high, and a smooth surface through all their estimates gives the maximum
and the path of each profile. Fresh estimates along a path then give the interval. Where they
contradict the surface, it learns from them, and the profiles are done again.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.analysis.mapping import Mapper
from kermack.errors import ComputationError, KermackError
from kermack.fitting import derived, profiles
from kermack.fitting.estimation import Estimation
from kermack.fitting.maximum import Summit, Surface, climb, summits
from kermack.fitting.noisy_profiles import adjusted, path_of
from kermack.fitting.particle_filter import RULED_OUT, ParticleFilter
from kermack.fitting.sampler import GOOD_ESS, Chains, sample
from kermack.fitting.smoothing import Heights, Smoothed, Walkers
from kermack.fitting.unknowns import Space
from kermack.simulation.progress import progress_bar

# The sd of one estimate that each job wants, and about the most seconds that it may cost. For
# sampling, 1 is near the best (Doucet, Pitt, Deligiannidis and Kohn 2015).
_FINDING, _MAPPING, _PROFILING = (3.0, 0.1), (0.6, 0.25), (0.25, 0.5)
_SAMPLING, _FINAL = (1.0, 0.25), (0.15, 2.0)
_REPEATS, _MOST_GENERATIONS, _ROUNDS = 10, 80, 3


class NoisyEstimation(Estimation):
    """Once the maximum is found, `likelihood` is the smooth surface."""

    counts_starts = False

    def __init__(self, likelihood: ParticleFilter, mapper: Mapper, seed: int) -> None:
        super().__init__(likelihood, mapper, seed)
        self.filter, likelihood.seed = likelihood, int(self.rng.integers(2**62))
        self._is_mapped, self._about = True, list[str]()

    @property
    def model(self) -> ParticleFilter:
        return self.filter

    def _heights(self, noisy: ParticleFilter, label: str = "") -> Heights:
        mapper = self.mapper if label else replace(self.mapper, progress=False)

        def heights(points: np.ndarray) -> np.ndarray:
            seeds = self.rng.integers(2**62, size=len(points)).tolist()
            tasks = [*zip(self.space.values(points), seeds, strict=True)]
            return np.array(mapper(ParticleFilter.attempt, noisy, tasks, label))

        return heights

    def maximise(self) -> None:
        if not self.problem.unknowns:
            self.filter = self.filter.sized(self.problem.present, *_FINAL)
            self.found.append(Summit(self._measured(np.empty(0), self.filter), np.empty(0)))
            self.is_converged = self._is_mapped
            self.note_points()
            return
        walkers = self._cooled()
        size, x = len(self.problem.names), np.median(walkers.x, axis=0)
        x = walkers.x[np.argmin(((walkers.x - x) ** 2 / walkers.x.var(axis=0)).sum(axis=1))]
        self.filter = self.filter.sized(self.space.values(x), *_MAPPING)
        generations = (120 + 60 * size) // len(walkers.x)
        for _ in range(_ROUNDS):
            walkers.renew(self._heights(self.filter))
            levels = self._walk(walkers, generations, "Mapping the likelihood", lambda _: False)
            third = len(levels) // 3
            self._is_mapped = np.mean(levels[-third:]) < np.mean(levels[:third]) + 2 + size**0.5
            if self._is_mapped:
                break
        else:
            self.notes.append("The likelihood was still rising when the search ended.")
        self._known = [walkers.points, walkers.values, np.full(len(walkers.values), 1.0)]
        for _ in range(2):
            self._refine(self.filter)
        self._smooth()

    def _cooled(self) -> Walkers:
        """They start around the fit of the equations, around the present values, and anywhere."""
        space, rng, found = self.space, self.rng, list[Summit]()
        with suppress(KermackError):
            summits(self.filter.rough, space, self.mapper, rng, found)
        present = space.point(self.problem.present)
        guess, count = found[0].x if found else present, max(24, 6 * len(present))
        low, high = (space.point(np.array([u.bulk[k] for u in space.unknowns])) for k in (0, 1))
        steps = rng.standard_normal((count, len(guess))) * np.minimum((high - low) / 10, 0.2)
        with suppress(KermackError):  # along a narrow ridge, only its own shape finds it
            root = Surface(self.filter, space, guess).root
            steps[1::2] = rng.standard_normal(steps[1::2].shape) @ root.T
        x = guess + steps
        x[: count // 6] = present + steps[: count // 6]
        x[-count // 6 :] = rng.uniform(low, high, x[-count // 6 :].shape)
        walkers = Walkers(space, np.clip(x, space.low, space.high), rng)
        noisy = self.filter.sized(space.values(guess), *_FINDING)
        walkers.renew(self._heights(noisy))
        wait = 3 + len(guess)

        def is_level(levels: list[float]) -> bool:
            return len(levels) > wait and levels[-1] < levels[-wait] + 1

        self._walk(walkers, _MOST_GENERATIONS, "Searching", is_level)
        if np.median(walkers.heights) <= RULED_OUT:
            self._refuse(noisy, walkers.x[walkers.heights.argmax()])
        return walkers

    def _walk(
        self, walkers: Walkers, most: int, label: str, is_done: Callable[[list[float]], bool]
    ) -> list[float]:
        """The median height in each generation. After Ctrl-C, the best walker is the estimate."""
        levels = []
        with progress_bar(most, label, self.mapper.progress) as advance:
            for _ in range(most):
                is_cool = walkers.step()
                levels.append(float(np.median(walkers.heights)))
                if (top := float(walkers.heights.max())) > RULED_OUT:
                    self.found = [Summit(top, walkers.x[walkers.heights.argmax()].copy(), False)]
                advance(1)
                if is_done(levels) and (is_cool or (top <= RULED_OUT and len(levels) > 20)):
                    break
        return levels

    def _refuse(self, noisy: ParticleFilter, x: np.ndarray) -> None:
        for _ in range(_REPEATS):
            noisy.seed += 1
            noisy.explain(self.space.values(x))
        raise ComputationError(
            "the particles hardly ever meet the data",
            "Allow for more noise, or give more --particles.",
        )

    def _refine(self, noisy: ParticleFilter) -> None:
        """Look where the surface so far is high. That also finds where it is so by mistake."""
        points = Smoothed(self.filter, self.space, *self._known).high_points(self.rng)
        self._learn(points, self._heights(noisy, "Mapping the top")(points), noisy)

    def _smooth(self) -> None:
        self.likelihood = self._smoothed = smoothed = Smoothed(
            self.filter, self.space, *self._known
        )
        x = climb(smoothed.density(self.space), smoothed.start).x
        gap = self._measured(x, self.filter.sized(self.space.values(x), *_FINAL)) - smoothed.height(
            x
        )
        smoothed.level, self.found = smoothed.level + gap, []
        self._settle(x)
        self.is_converged = self._is_mapped and gap > -2
        if gap <= -2:
            self._about.append("A closer estimate at the maximum is far lower than those near it.")

    def _measured(self, x: np.ndarray, noisy: ParticleFilter) -> float:
        """The logarithm of the mean of several estimates, with its error by the jackknife."""
        found = self._heights(noisy, "Filtering")(np.tile(x, (_REPEATS, 1)))
        if np.count_nonzero(found > RULED_OUT) < 2:
            self._refuse(noisy, x)
        others = np.where(np.eye(_REPEATS), -np.inf, found)
        error = float(np.logaddexp.reduce(others, axis=1).std() * (_REPEATS - 1) ** 0.5)
        self.log_likelihood_se = error
        self._about = [
            f"The log-likelihood is that of the mean of {_REPEATS} filters with {noisy.count:,} "
            "particles each."
        ]
        if found.std() > 2:
            self._is_mapped = False
            self._about.append(
                "The filters disagree so much that it is probably too low, by more than its error: "
                "few particles come near the data. Allow for more noise, or give more --particles."
            )
        return float(np.logaddexp.reduce(found) - math.log(_REPEATS))

    @property
    def remarks(self) -> list[str]:
        return [*self.notes, *self._about, *self.filter.notes]

    def profile(self) -> None:
        every: list[Any] = [*range(len(self.problem.names))]
        every += [derived.Derived(self.problem, name) for name in self.derived]
        noisy, done = self.filter.sized(self.best, *_PROFILING), dict[int, profiles.Side]()
        try:
            for turn in range(_ROUNDS):
                shared, done, is_doubted = (self._smoothed, self.found[0]), {}, False
                paths = self.mapper(path_of, shared, every, "Profiles")
                for k, path in enumerate(paths):
                    points = np.repeat(path.points, 2, axis=0)
                    found = self._heights(noisy, f"Profile {k + 1} of {len(every)}")(points)
                    self._learn(points, found, noisy)
                    sides, is_sound = adjusted(path, found.reshape(-1, 2))
                    done[2 * k], done[2 * k + 1] = sides
                    is_doubted |= not is_sound
                if not is_doubted:
                    break
                if turn < _ROUNDS - 1:
                    self._refine(noisy)
                    self._smooth()
            else:
                self.is_converged = False
                self.notes.append(
                    "The profiles stayed rough, so the intervals may be too narrow. Use "
                    "--posterior, fit fewer unknowns, or give more --particles."
                )
        finally:
            self._note_profiles(every, done)

    def _learn(self, points: np.ndarray, values: np.ndarray, noisy: ParticleFilter) -> None:
        new = points, values, np.full(len(values), max(self.filter.count / noisy.count, 0.1))
        self._known = [*map(np.concatenate, zip(self._known, new, strict=True))]

    def judge(self, *, is_posterior: bool) -> None:
        try:
            self._surface = Surface(self.filter, self.space, self.found[0].x)
        except KermackError:  # the equations have no solution to judge by
            self.notes.append("Whether the data can tell the unknowns apart was not checked.")
        super().judge(is_posterior=is_posterior)

    def _chains(self, space: Space, found: list[Summit], wanted: int | None) -> Chains:
        """Pseudo-marginal (Andrieu and Roberts 2009), so the surface only says where to start."""
        theta = space.values(found[0].x)
        self.filter = self.filter.sized(theta, *_SAMPLING)
        noisy = copy.copy(self.filter)
        noisy.shape = self.space, self._smoothed.root
        patience = max((wanted or 0) / GOOD_ESS, 1.0)
        return sample(noisy, space, found[:1], self.rng, self.mapper, wanted, patience)
