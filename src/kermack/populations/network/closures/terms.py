"""Closures whose equations are linear but for a few ratios, such as the share of S-I edges.

The right-hand side is a sum of terms: a rule's rate, times up to two ratios of sums over the
state, times a constant matrix applied to the state. The Jacobian follows from that form: it is
sparse, plus a part of low rank from the ratios.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from kermack.numerics.matrix import Matrix
from kermack.populations.network.closures.base import NetworkSystem
from kermack.system.reduced import Reduced

_EMPTY = 1e-280  # a smaller denominator would overflow the slopes
_DENSE_UP_TO = 40_000  # entries


@dataclass(frozen=True, eq=False)
class Ratio:
    """`top @ x / bottom @ x`. Beyond `most` it is made of rounding errors, and is cut off."""

    top: np.ndarray
    bottom: np.ndarray
    most: float


@dataclass(frozen=True, eq=False)
class Term:
    """`first` and `second` index the ratios; -1 stands for 1. `moved` gives people by place."""

    rule: int
    matrix: Any
    first: int = -1
    second: int = -1
    moved: Any = None


class Equations:
    """All that depends on neither parameters nor the start, so that systems can share it.

    `people` maps the state to compartments by places, flattened. `conserved` holds the totals
    that are kept. `ties` holds rows that are zero at the start and stay so, though a value other
    than zero would not be kept: they say that nodes and edges belong to the same network.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        ratios: Sequence[Ratio],
        *,
        people: Any,
        conserved: Any,
        ties: Any,
    ) -> None:
        self.terms, self.ratios = terms, ratios
        self.size = size = people.shape[1]
        self.people, self.conserved, self.ties = _quickest(people), conserved, ties
        self.factors = [(term.rule, term.first, term.second) for term in terms]
        self.limits = [2 * ratio.most for ratio in ratios]
        self.tops = np.array([ratio.top for ratio in ratios]).reshape(-1, size)
        self.bottoms = np.array([ratio.bottom for ratio in ratios]).reshape(-1, size)
        matrices = sparse.vstack([term.matrix for term in terms], format="coo")
        matrices.eliminate_zeros()
        self._entries = matrices
        self.stack = _quickest(sparse.vstack([self.tops, self.bottoms, matrices]))
        self.moving = [k for k, term in enumerate(terms) if term.moved is not None]
        self.moved = _quickest(sparse.vstack([terms[k].moved for k in self.moving]))

    def combined(self, weights: np.ndarray) -> Any:
        """The weighted sum of the terms' matrices."""
        size, entries = self.size, self._entries
        terms, rows = np.divmod(entries.row, size)
        values = entries.data * weights[terms]
        if size * size <= _DENSE_UP_TO:
            return np.bincount(rows * size + entries.col, values, size * size).reshape(size, size)
        return sparse.csr_array((values, (rows, entries.col)), shape=(size, size))


def _quickest(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix)
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _DENSE_UP_TO else matrix


class TermSystem(NetworkSystem):
    equations: Equations

    @abstractmethod
    def _when_empty(self, t: float, x: np.ndarray, ratio: int) -> float:
        """The value of a ratio where it is 0/0."""

    def _evaluated(self, t: float, x: np.ndarray) -> tuple[list[float], list[float], np.ndarray]:
        """The ratios and then a 1, their denominators, and each term's matrix applied to `x`."""
        count = len(self.equations.ratios)
        products = self.equations.stack @ x
        sums = products[: 2 * count].tolist()
        ratios = [
            max(-limit, min(sums[k] / sums[count + k], limit))
            if abs(sums[count + k]) > _EMPTY
            else self._when_empty(t, x, k)
            for k, limit in enumerate(self.equations.limits)
        ]
        return [*ratios, 1.0], sums[count:], products[2 * count :].reshape(-1, len(x))

    def _weights(self, t: float, ratios: list[float]) -> np.ndarray:
        rates = self.rates(t).tolist()
        return np.array([rates[r] * ratios[a] * ratios[b] for r, a, b in self.equations.factors])

    def rhs(self, t: float, x: np.ndarray) -> np.ndarray:
        ratios, _, changes = self._evaluated(t, x)
        return self._weights(t, ratios) @ changes

    def jacobian(self, t: float, x: np.ndarray) -> Matrix:
        equations, rates = self.equations, self.rates(t)
        ratios, bottoms, changes = self._evaluated(t, x)
        by_ratio = np.zeros((len(changes), len(ratios)))
        for k, (rule, first, second) in enumerate(equations.factors):
            by_ratio[k, first] += rates[rule] * ratios[second]
            by_ratio[k, second] += rates[rule] * ratios[first]
        direct = equations.combined(self._weights(t, ratios))
        smooth = [
            k
            for k, limit in enumerate(equations.limits)
            if abs(bottoms[k]) > _EMPTY and abs(ratios[k]) < limit
        ]
        if not smooth:
            return Matrix(direct)
        left = changes.T @ by_ratio[:, smooth] / np.take(bottoms, smooth)
        right = (
            equations.tops[smooth] - np.take(ratios, smooth)[:, None] * equations.bottoms[smooth]
        )
        if sparse.issparse(direct):
            return Matrix(direct, sparse.csr_array(left), sparse.csr_array(right))
        return Matrix(direct, left, right)

    def by_place(self, x: np.ndarray) -> np.ndarray:
        return (self.equations.people @ x).reshape(len(self.compartments), -1)

    def totals(self, x: np.ndarray) -> np.ndarray:
        return self.by_place(x).sum(axis=1)

    def incidence(self, t: float, x: np.ndarray) -> np.ndarray:
        equations = self.equations
        counted = self._counted[[equations.terms[k].rule for k in equations.moving]]
        weights = self._weights(t, self._evaluated(t, x)[0])[equations.moving] * counted
        return weights @ (equations.moved @ x).reshape(len(weights), -1)

    def new_infections(self, t: float, x: np.ndarray) -> Matrix:
        return self.next_generation(t, x).f

    def conserved(self, t: float) -> Any:
        return self.equations.conserved

    def is_consistent(self, x: np.ndarray) -> bool:
        ties = self.equations.ties
        return bool(np.all(np.abs(ties @ x) <= 1e-7 * (abs(ties) @ np.abs(x)) + 1e-12 * x.max()))

    def eigenvalues(self, t: float, x: np.ndarray) -> np.ndarray:
        """Without the modes that break a tie: no network can move along those."""
        x = np.where(x > 1e-13 * x[self.infected].sum(), x, 0.0)  # no ratios of rounding errors
        tied = _Tied(self, x)
        return Reduced(tied, t, tied.weights).eigenvalues(x)  # type: ignore[arg-type]


class _Tied:
    """A system whose ties count as conserved totals, near the state `x`."""

    def __init__(self, system: TermSystem, x: np.ndarray) -> None:
        self._system, self.weights = system, np.abs(x) + 1e-6 * np.abs(x).max()
        self.weights[system.infected] *= 1e-3

    def __getattr__(self, name: str) -> Any:
        return getattr(self._system, name)

    def conserved(self, t: float) -> Any:
        """Rewritten so that each row has a state of its own. No two totals share a state."""
        totals, ties = self._system.equations.conserved, self._system.equations.ties.toarray()
        if not len(ties):
            return totals
        own = np.ravel(sparse.csr_array(totals.multiply(self.weights)).argmax(axis=1))
        ties = ties - ties[:, own] / totals[np.arange(len(own)), own] @ totals
        own = scipy.linalg.qr(ties * self.weights, mode="r", pivoting=True)[1][: len(ties)]
        solved = np.linalg.solve(ties[:, own], ties)
        solved[:, own] = np.eye(len(own))
        ties = sparse.csr_array(solved)
        return sparse.vstack([totals - totals[:, own] @ ties, ties], format="csr")
