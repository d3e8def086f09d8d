"""What is known of a quantity over many runs, in memory that does not grow with their number."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kermack.engine.machine import compiled
from kermack.engine.program import address
from kermack.errors import InputError, NotApplicable
from kermack.result import plain
from kermack.simulation import binning

_FINEST = 2.0**-40  # the narrowest bin for values that are not whole, beside their size


@dataclass
class Tally:
    """Running moments and histograms of an array of values, entry by entry.

    An entry's bin k starts at `(floor(least/width) + k)*width`. The width is the smallest power
    of two with which the bins reach from the least value to the most, so bins only ever merge.
    """

    count: int
    mean: np.ndarray
    squares: np.ndarray | None = None  # summed squared distances from the mean
    least: np.ndarray | None = None
    most: np.ndarray | None = None
    width: np.ndarray | None = None
    bins: np.ndarray | None = None
    is_whole: bool = True

    @classmethod
    def empty(
        cls, shape: tuple[int, ...], bins: int = 0, *, spread: bool = True, is_whole: bool = True
    ) -> Tally:
        tally = cls(0, np.zeros(shape), np.zeros(shape) if spread else None, is_whole=is_whole)
        if bins:
            tally.least, tally.most = np.full(shape, np.inf), np.full(shape, -np.inf)
            tally.width, tally.bins = np.ones(shape), np.zeros((*shape, bins), dtype=np.int64)
        return tally

    def add(self, rows: np.ndarray) -> None:
        """Take in some runs, one to a row."""
        if not len(rows):
            return
        if self.bins is not None:
            self._sort(rows := np.ascontiguousarray(rows, dtype=float))
        mean, total = rows.mean(axis=0, dtype=float), self.count + len(rows)
        shift = mean - self.mean
        if self.squares is not None:
            apart = rows - mean
            self.squares += np.einsum("i...,i...->...", apart, apart)
            self.squares += shift**2 * (self.count * len(rows) / total)
        self.mean += shift * (len(rows) / total)
        self.count = total

    def _sort(self, rows: np.ndarray) -> None:
        assert self.bins is not None and self.least is not None and self.width is not None
        size = self.bins.shape[-1]
        least = np.minimum(self.least, rows.min(axis=0))
        most = np.maximum(self.most, rows.max(axis=0))  # type: ignore[arg-type]
        finest = 1.0 if self.is_whole else _FINEST * np.maximum(most, -least) + 1e-300
        width = 2.0 ** np.ceil(np.log2(np.maximum((most - least) / size, finest)))
        while (is_short := np.floor(most / width) - np.floor(least / width) >= size).any():
            width = np.where(is_short, 2 * width, width)
        self.bins = np.ascontiguousarray(self.bins, dtype=np.int64)
        bins = (address(self.bins), self.least.size, size)
        new = np.array([width, np.floor(least / width)], order="C")
        if self.count:
            old = np.array([self.width, np.floor(self.least / self.width)], order="C")
            spare = np.empty(size, dtype=np.int64)
            compiled(binning.merge)(*bins, address(old), address(new), address(spare))
        compiled(binning.count)(*bins, address(new), address(rows), len(rows))
        self.least, self.most, self.width = np.asarray(least), np.asarray(most), np.asarray(width)

    def __getitem__(self, key: Any) -> Tally:
        arrays = {name: a for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        picked: dict[str, Any] = {name: np.asarray(a[key]) for name, a in arrays.items()}
        return replace(self, **picked)

    def points(self) -> np.ndarray:
        """The value that stands for each bin. Those of the first and the last are exact."""
        assert self.bins is not None and self.least is not None and self.most is not None
        width, least, most = (np.expand_dims(a, -1) for a in (self.width, self.least, self.most))  # type: ignore[arg-type]
        index = np.floor(least / width) + np.arange(self.bins.shape[-1])
        points = (index + 0.5) * width - 0.5 * self.is_whole
        points = np.where(index >= np.floor(most / width), most, points)
        points[..., 0] = least[..., 0]
        return points


class Distribution:
    """A quantity over the runs of an ensemble: a number, or an array such as one entry a time.

    `major` and `minor` are the same for the major outbreaks and for the other runs alone. What
    needs more runs than there are is NaN.
    """

    def __init__(
        self, tallies: Sequence[Tally], scale: Any = 1.0, *, is_whole: bool = False
    ) -> None:
        self._is_whole = is_whole  # although it shares its tally with what is not
        self._tallies, self._scale = tuple(tallies), scale  # the minor runs, then the major

    @property
    def major(self) -> Distribution:
        return self._only(1)

    @property
    def minor(self) -> Distribution:
        return self._only(0)

    @property
    def runs(self) -> int:
        return sum(tally.count for tally in self._tallies)

    @property
    def mean(self) -> Any:
        return self._shown(self._mean)

    @property
    def sd(self) -> Any:
        """The standard deviation between runs."""
        if self.runs < 2 or self._tallies[0].squares is None:
            return self._shown(np.nan * self._mean)
        mean = self._mean
        squares = sum(t.squares + t.count * (t.mean - mean) ** 2 for t in self._filled)
        return self._shown(np.sqrt(squares / (self.runs - 1)))

    @property
    def se(self) -> Any:
        """The standard error of the mean."""
        return self.sd / max(self.runs, 1) ** 0.5

    def quantile(self, q: float | Sequence[float]) -> Any:
        """The least value that a share `q` of the runs do not exceed, to within one bin.

        For several shares there is a row for each.
        """
        shares = np.asarray(q, dtype=float)
        if shares.ndim > 1 or not np.all((shares >= 0) & (shares <= 1)):
            raise InputError("a quantile takes shares from 0 to 1", "For the median, give 0.5.")
        points, counts = self._points()
        if not self.runs:
            return self._shown(np.full((*shares.shape, *self._mean.shape), np.nan))
        order = np.argsort(points, axis=-1, kind="stable")
        points = np.take_along_axis(points, order, -1)
        reached = np.cumsum(np.take_along_axis(counts, order, -1), axis=-1)
        ranks = np.maximum(np.ceil(shares.ravel() * self.runs - 1e-9), 1)
        rows = [np.take_along_axis(points, (reached < r).sum(-1, keepdims=True), -1) for r in ranks]
        found = np.floor(rows) if self._is_whole else rows
        return self._shown(np.reshape(found, shares.shape + points.shape[:-1]))

    def histogram(self, bins: int = 50) -> tuple[np.ndarray, np.ndarray]:
        """The runs in each of at most about `bins` equal bins, and the bins' edges."""
        if self._mean.ndim:
            raise NotApplicable("a histogram is of one number", "Pick an entry, as in [0].")
        points, counts = self._points()
        if not self.runs:
            return np.zeros(0, dtype=np.int64), np.zeros(1)
        points, counts = points[counts > 0], counts[counts > 0]
        # Whole multiples of the bins that were kept, or the bars would be uneven.
        unit = max(float(tally.width) for tally in self._filled)  # type: ignore[arg-type]
        span = np.ptp(points) or (0.0 if self._tallies[0].is_whole else points[0] or 1.0)
        width = unit * max(np.ceil(span / max(bins, 1) / unit), 1)
        index = np.floor(points / width).astype(np.int64)
        found = np.bincount(index - index.min(), counts).astype(np.int64)
        edges = (index.min() + np.arange(len(found) + 1)) * width - 0.5 * self._tallies[0].is_whole
        return found, edges * self._scale

    def to_dict(self) -> dict[str, Any]:
        data = {"runs": self.runs, "mean": self.mean, "sd": self.sd, "se": self.se}
        if self._tallies[0].bins is not None:
            shares = (0.0, 0.025, 0.25, 0.5, 0.75, 0.975, 1.0)
            data["quantiles"] = {
                f"{q:g}": v for q, v in zip(shares, self.quantile(shares), strict=True)
            }
        return plain(data)

    def __getitem__(self, key: Any) -> Distribution:
        scale = np.broadcast_to(self._scale, self._tallies[0].mean.shape)[key]
        return Distribution([tally[key] for tally in self._tallies], scale, is_whole=self._is_whole)

    def __repr__(self) -> str:
        if self._mean.ndim:
            return f"<Distribution of shape {self._mean.shape} over {self.runs:,} runs>"
        return f"<Distribution over {self.runs:,} runs: mean {self.mean:.6g}, sd {self.sd:.4g}>"

    def _times(self, factor: Any) -> Distribution:
        return Distribution(self._tallies, self._scale * factor)

    def _only(self, which: int) -> Distribution:
        none = replace(self._tallies[1 - which], count=0)
        pair = (none, self._tallies[1]) if which else (self._tallies[0], none)
        return Distribution(pair, self._scale, is_whole=self._is_whole)

    @property
    def _filled(self) -> list[Tally]:
        return [tally for tally in self._tallies if tally.count]

    @property
    def _mean(self) -> np.ndarray:
        if not self.runs:
            return np.full(self._tallies[0].mean.shape, np.nan)
        first, last = self._filled[0], self._filled[-1]
        return np.asarray(first.mean + (last.mean - first.mean) * (last.count / self.runs))

    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        if self._tallies[0].bins is None:
            raise NotApplicable("only the mean and the spread of this quantity are kept")
        if not self.runs:
            return np.zeros(0), np.zeros(0)
        points = np.concatenate([tally.points() for tally in self._filled], axis=-1)
        return points, np.concatenate([tally.bins for tally in self._filled], axis=-1)

    def _shown(self, values: Any) -> Any:
        values = values * self._scale
        return float(values) if np.ndim(values) == 0 else values
