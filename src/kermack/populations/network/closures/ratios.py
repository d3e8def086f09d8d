"""Closures whose equations are linear but for a few ratios, such as the share of S-I edges.

A term is a rule's rate, times some ratios of sums over the state, times a constant matrix applied
to the state. Each column of that matrix is a channel.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import sympy
from scipy import sparse
from sympy import Expr

from kermack.engine.channels import Channels, Field
from kermack.engine.program import Program
from kermack.model.functions import If, Less, absolute, maximum, minimum
from kermack.numerics.matrix import Matrix
from kermack.populations.network.closures import percolation
from kermack.populations.network.closures.closure import Closure
from kermack.populations.network.rules import network_rules
from kermack.system.reduced import Reduced

# A ratio's derivative squares its denominator, which must not underflow in a deep trough.
_MAGNIFIED, _EMPTY = 1e135, 1e-150


def ratio(top: Expr, bottom: Expr, most: float | None, otherwise: Any, whole: Any = 0) -> Expr:
    """Of sums. Far beyond `most` it is made of rounding errors, and is cut off.

    So it is below 0, once next to nothing is left of the `whole`: it would run the flows backwards
    and blow those errors up.
    """
    value = top / bottom
    if most is not None:
        least = -2 * most * Less(1e-6 * sympy.S(whole), absolute(bottom))
        value = maximum(minimum(value, sympy.S(2 * most)), sympy.S(least))
    return If(Less(sympy.Float(_EMPTY), absolute(bottom)), value, sympy.S(otherwise))


class RatioEquations:
    """They depend on neither parameters nor the start, so systems share them."""

    conserved: Any

    def __init__(self, channels: Channels) -> None:
        self.channels, self.rules = channels, network_rules(channels.model)
        self._fields: dict[Expr, Field] = {}

    def symbol(self, field: Field) -> Expr:
        symbol = sympy.Symbol(f" {len(self._fields)}")  # no user's name
        # Closures give their own F and V, so which ratios vanish with the cases need not be found.
        self._fields[symbol] = replace(field, is_infected=False)
        return symbol

    def rate(self, rule: int) -> Expr:
        return self.rules.coefficients[rule]

    def total(self, row: np.ndarray) -> Expr:
        """`row @ x`, for use in a `ratio`."""
        return self.symbol(self.channels.sum(_MAGNIFIED * row[None, :]))

    def build(self, terms: list[tuple[int, Any, Any]], kept: Collection[Expr] = ()) -> None:
        """Each term is a rule, its ratios' product and its matrix. Ratios to read are `kept`."""
        channels, rules = self.channels, self.rules
        self.matrices = [sparse.csr_array(matrix) for _, _, matrix in terms]
        weights = [self.rate(rule) * factor for rule, factor, _ in terms]
        fields = channels.apply([*weights, *kept], self._fields, shared=True, switches=False)
        self.weights = Program(channels).picks(np.array([field.start for field in fields]))
        weight, state = sympy.symbols("weight state", cls=sympy.Dummy)
        for (rule, _, _), matrix, field in zip(terms, self.matrices, fields, strict=False):
            first, end = (matrix.indices.min(), matrix.indices.max() + 1) if matrix.nnz else (0, 1)
            operands = {weight: field, state: channels.state(int(first), int(end - first))}
            changes = matrix[:, first:end]
            arrived = sparse.coo_array((channels.people @ changes).maximum(0))
            strata, people = np.zeros(end - first, dtype=int), np.zeros(end - first)
            strata[arrived.col], people[arrived.col] = arrived.row % channels.strata, arrived.data
            (flux,) = channels.apply([weight * state], operands)
            flow = rules.flow[rule] // (channels.strata if rules.origins else 1)
            channels.add(flux, changes, flow=flow, strata=strata, people=people)

    @cached_property
    def among_infected(self) -> list[Any]:
        """Each term's matrix."""
        infected = self.channels.infected
        blocks = [Matrix(matrix[infected][:, infected]) for matrix in self.matrices]
        return [block.dense() if block.is_small else block.direct for block in blocks]


class RatioClosure(Closure):
    """`constraints` holds rows that are zero at the start and stay so, though any other value
    would not be kept: they say that nodes and edges belong to the same network."""

    equations: RatioEquations
    constraints: np.ndarray

    def _weights(self, t: float, x: np.ndarray) -> np.ndarray:
        """What multiplies each term's matrix, and then the kept ratios."""
        return self.program.at(self.p).values(self.equations.weights, t, x)

    def _leaving(self, weights: Any) -> Matrix:
        """V, from the weights of the terms in it."""
        return Matrix(
            -sum(w * m for w, m in zip(weights, self.equations.among_infected, strict=True))
        )

    def new_infections(self, t: float, x: np.ndarray, flows: Collection[int]) -> Matrix:
        return self.next_generation(t, x).f

    def conserved(self, t: float) -> Any:
        return self.equations.conserved

    def outbreak_probability(self, t: float) -> float:
        raise percolation.no_tree(self.rules)

    def is_consistent(self, x: np.ndarray) -> bool:
        constraints = self.constraints
        return bool(
            np.all(
                np.abs(constraints @ x) <= 1e-7 * (abs(constraints) @ np.abs(x)) + 1e-12 * x.max()
            )
        )

    def eigenvalues(self, t: float, x: np.ndarray) -> np.ndarray:
        """Without the modes that break a constraint: no network can move along those."""
        x = np.where(x > 1e-13 * x[self.infected].sum(), x, 0.0)  # no ratios of rounding errors
        weights = np.abs(x) + 1e-6 * np.abs(x).max()
        weights[self.infected] *= 1e-3
        laws = _with_constraints(self.equations.conserved, self.constraints, weights)
        return Reduced(self, t, weights, laws=laws).eigenvalues(x)


def _with_constraints(totals: Any, constraints: np.ndarray, weights: np.ndarray) -> Any:
    """Rewritten so that each row has a state of its own. No two totals share a state."""
    if not len(constraints):
        return totals
    own = np.ravel(sparse.csr_array(totals.multiply(weights)).argmax(axis=1))
    constraints = constraints - constraints[:, own] / totals[np.arange(len(own)), own] @ totals
    own = scipy.linalg.qr(constraints * weights, mode="r", pivoting=True)[1][: len(constraints)]
    solved = np.linalg.solve(constraints[:, own], constraints)
    solved[:, own] = np.eye(len(own))
    kept = sparse.csr_array(solved)
    return sparse.vstack([totals - totals[:, own] @ kept, kept], format="csr")
