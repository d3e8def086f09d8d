"""A log-likelihood that can only be estimated: where it is high, and a smooth surface for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kermack.fitting.likelihood import Likelihood
from kermack.fitting.particle_filter import RULED_OUT
from kermack.fitting.unknowns import Space

Heights = Callable[[np.ndarray], np.ndarray]  # noisy, of rows of points
_WARM = 2.0  # a temperature at which walkers reach well past the ends of the intervals
_MOST_POINTS = 1_000


@dataclass
class Walkers:
    """Differential evolution with Metropolis's rule (ter Braak 2006), cooled from any start.

    It only chooses where to look, so it need not keep a distribution exactly. `points` and
    `values` hold all that was tried since `renew`.
    """

    space: Space
    x: np.ndarray
    rng: np.random.Generator
    heights: np.ndarray = field(init=False)

    def renew(self, heights_of: Heights) -> None:
        """Forget any lucky estimates."""
        self._heights_of, self.heights = heights_of, heights_of(self.x)
        self.points, self.values = self.x.copy(), self.heights.copy()

    def step(self) -> bool:
        """Whether they have cooled down."""
        rng, x, heights, (count, size) = self.rng, self.x, self.heights, self.x.shape
        best = np.argsort(-heights)[: max(min(count // 2, np.sum(heights > RULED_OUT)), 2)]
        middle = heights[best[-1]]
        heat = max(_WARM, (heights.max() - middle) / (size + 2))
        for row in np.flatnonzero(heights < middle - heat * (3 + size) - 1e-9 * abs(middle)):
            x[row], heights[row] = x[other := rng.choice(best)], heights[other]
        one, two = x[rng.permutation(count)], x[rng.permutation(count)]
        scales = rng.choice([1.0, 1.7 / size**0.5, 0.6 / size**0.5], (count, 1))
        jitter = (0.05 * x.std(axis=0) + 1e-4) * rng.standard_normal(x.shape)
        trials = x + scales * (one - two) + jitter
        low, high = self.space.low, self.space.high
        trials = np.clip(2 * np.clip(trials, low, high) - trials, low, high)  # reflected
        found = self._heights_of(trials)
        is_taken = found - heights > -heat * rng.standard_exponential(count)
        x[is_taken], heights[is_taken] = trials[is_taken], found[is_taken]
        self.points, self.values = np.r_[self.points, trials], np.r_[self.values, found]
        return bool(heat == _WARM and middle > RULED_OUT)


class Smoothed(Likelihood):
    """A parabola, and a Gaussian process on what it leaves (Rasmussen and Williams 2006).

    `variances` are about those of the `values`. `root` is that of the covariance of the high
    points, as if they were drawn from the likelihood.
    """

    def __init__(
        self,
        noisy: Likelihood,
        space: Space,
        points: np.ndarray,
        values: np.ndarray,
        variances: np.ndarray,
    ) -> None:
        super().__init__(noisy.problem)
        self.noisy, self.space, self.method, size = noisy, space, noisy.method, points.shape[1]
        order = np.argsort(-values)[:_MOST_POINTS]
        self.level = float(values[order[len(order) // 20]])
        points, falls, deep = points[order], self.level - values[order], 6.0 + 2 * size
        # Far down, only the fact of being low matters.
        falls = np.minimum(falls, deep) + deep * np.log(np.clip(falls / deep, 1, 4))
        variances = (
            variances[order] * (1 + falls.clip(0) / (2 + size)) + (3 * falls.clip(0) / deep) ** 4
        )
        high = points[: max(np.count_nonzero(falls < deep / 2 + 1), 5 * size)]
        self.centre, widths = high.mean(axis=0), np.minimum(space.high - space.low, 1.0)
        spread = np.atleast_2d(np.cov(high.T)) + np.diag((1e-6 * widths) ** 2)
        self.root = np.linalg.cholesky(spread / 1.5)
        self._inverse = np.linalg.inv(self.root)
        self._z = z = (points - self.centre) @ self._inverse.T
        self._reach = float(np.linalg.norm(z[: len(high)], axis=1).max()) + 1
        self._fit_parabola(z, -falls, variances)
        self._fit_rest(z, -falls - self._parabola(z), variances)
        self._high, self.start = high, high[np.argmax([*map(self.height, high)])]

    def _fit_parabola(self, z: np.ndarray, heights: np.ndarray, variances: np.ndarray) -> None:
        def solved(terms: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            weights = variances**-0.5
            return np.linalg.lstsq(terms * weights[:, None], wanted * weights, rcond=1e-8)[0]

        size, line = z.shape[1], np.c_[np.ones(len(z)), z]
        products = (z[:, :, None] * z[:, None]).reshape(len(z), -1)
        bend = solved(np.c_[line, products], heights)[size + 1 :].reshape(size, size)
        lengths, axes = np.linalg.eigh(bend + bend.T)
        self._bend = axes * np.minimum(lengths / 2, 0.0) @ axes.T  # it must not rise far out
        self._line = solved(line, heights - products @ self._bend.ravel())

    def _parabola(self, z: np.ndarray) -> np.ndarray:
        return self._line[0] + z @ self._line[1:] + (z @ self._bend * z).sum(axis=-1)

    def _fit_rest(self, z: np.ndarray, rest: np.ndarray, variances: np.ndarray) -> None:
        """With the length, the amplitude and the factor on the noise that are most likely."""
        squares = (z**2).sum(axis=1)
        distances, scales = squares[:, None] + squares - 2 * z @ z.T, variances**-0.5
        ratios, lowest = np.geomspace(1e-3, 1e4, 22)[:, None], np.inf
        for length in np.array([0.7, 1.4, 2.8]) * z.shape[1] ** 0.5:
            kernel = np.exp(-distances / (2 * length**2)) * scales * scales[:, None]
            sizes, axes = np.linalg.eigh(kernel)
            along, totals = (rest * scales) @ axes, 1 + ratios * sizes.clip(0)
            misfits = len(z) * np.log((along**2 / totals).sum(axis=1) + 1e-300)
            misfits += np.log(totals).sum(axis=1)
            if misfits[k := int(misfits.argmin())] < lowest:
                lowest, self._length = misfits[k], length
                self._weights = ratios[k] * scales * (axes @ (along / totals[k]))

    def height(self, x: np.ndarray) -> float:
        z = self._inverse @ (x - self.centre)
        near = np.exp(((self._z - z) ** 2).sum(axis=1) / (-2 * self._length**2))
        beyond = max(float(z @ z) ** 0.5 - self._reach, 0.0)  # where nothing is known
        return float(self.level + self._parabola(z) + near @ self._weights - beyond**2)

    def high_points(self, rng: np.random.Generator) -> np.ndarray:
        """Spread over all that the intervals will reach."""
        size = len(self.start)
        walkers = Walkers(self.space, rng.choice(self._high, 40 + 45 * size), rng)
        walkers.renew(lambda points: 1.2 * np.array([*map(self.height, points)]))
        for _ in range(10 + 3 * size):
            walkers.step()
        return walkers.x

    def log_likelihood(self, theta: np.ndarray) -> float:
        return self.height(self.space.point(theta))

    def signature(self, theta: np.ndarray, scale_at: np.ndarray) -> np.ndarray:
        return self._inverse @ self.space.point(theta)

    @property
    def affordable(self) -> float:
        return 1.5e5
