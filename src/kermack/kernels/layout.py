"""A model repeated over strata, as the tables that all kernels for counts of people work from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from scipy import sparse
from sympy import Expr

from kermack.kernels.assembler import Assembler
from kermack.model.codegen import evaluate
from kermack.model.functions import TIME, nodes
from kermack.model.model import Model
from kermack.system.process import infected_mask, infection_weights, whole_steps


@dataclass(frozen=True, eq=False)
class Sum:
    """At stratum p, the sum over q of `matrix[p, q]` times `expression` at q.

    The expression may hold sums that come earlier, up to three deep.
    """

    matrix: Any
    expression: Expr


@dataclass(frozen=True)
class Term:
    """Part of a flow's rate in each stratum. It may hold symbols that stand for a Sum.

    With `among`, a Sum of one compartment that is a factor of the rate, the flow happens in a
    stratum that is drawn in proportion to the terms of that sum.
    """

    flow: int
    rate: Expr
    among: Expr | None = None


@dataclass(frozen=True, eq=False)
class Kind:
    """What can happen in each stratum: a term of a flow, or somebody leaving along a link."""

    rate: Expr
    steps: np.ndarray  # by counts; for a move, what it adds where it ends
    flow: int = -1
    among: int = -1
    links: Any = None  # for a move: each destination's share, by origin
    infects: int = 0


@dataclass(frozen=True, eq=False)
class Channels:
    """Everything that can happen, one by one.

    The rate is that of `kind` at `stratum`, times `weight`. Where `target` is drawn among a sum, it
    is also multiplied by the compartment there and divided by the sum.
    """

    kind: np.ndarray
    stratum: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    steps: Any  # sparse, channels by (stratum, count)


class Layout:
    """The counts of a stratum are its compartments, then the totals such as N that rates hold.

    A total is followed as a count of its own, or becomes a constant if nothing changes it. That
    saves adding it up, and keeps its bounds tight. Each stratum has slots for its counts, the time,
    the sums and the parameters that events set, in this order. Programs come in the order of
    `kinds`, then of `sums`.
    """

    def __init__(
        self,
        model: Model,
        values: Mapping[str, Any],
        initial: np.ndarray,
        terms: Sequence[Term],
        sums: Mapping[Expr, Sum],
        migration: Mapping[str, Any],
        shifts: np.ndarray,
        resumes: bool,
    ) -> None:
        """Each row of `shifts` is a change that may be made to `initial` before a run.

        If it `resumes`, no total is constant and closed links stay, so any state and numbers fit.
        """
        self.model, self.values, self.resumes = model, dict(values), resumes
        self.compartments, self.strata = initial.shape
        links = {
            name: matrix if resumes else _positive(matrix) for name, matrix in migration.items()
        }
        links = {name: matrix for name, matrix in links.items() if matrix.nnz}
        flow_steps = whole_steps(model)

        self.counts = list(model.states)
        members = [sparse.eye_array(self.compartments, dtype=np.int64)]
        replaced: dict[Expr, Expr] = {}
        expressions = [term.rate for term in terms] + [part.expression for part in sums.values()]
        for total, holders in ({} if model.events else _totals(expressions, model)).items():
            symbol = sympy.Symbol(f"total {len(replaced)}")
            row = np.array([state in total for state in model.states], dtype=np.int64)
            moves = any(sympy.Symbol(name) in total for name in links)
            is_kept = not (resumes or moves or (flow_steps @ row).any() or (shifts @ row).any())
            if not is_kept or not (row @ initial).all():
                self.counts.append(symbol)
                members.append(sparse.csr_array(row[None]))
            else:
                self.values[symbol.name] = self._by_stratum(row @ initial)
            replaced |= {node: sympy.Add(symbol, *set(node.args) - total) for node in holders}
        self.members = sparse.csr_array(sparse.vstack(members))  # counts by compartments

        self.sums: dict[Expr, Sum] = {}
        self.summands: dict[Expr, Expr] = {}  # of every sum, even if it has become a constant
        for key, part in sums.items():
            symbol = replaced[key] = sympy.Symbol(f"sum {len(replaced)}")
            matrix, summand = _positive(part.matrix), _rewritten(part.expression, replaced)
            self.summands[symbol] = summand
            if summand.free_symbols & {*self.counts, *self.sums, TIME}:
                self.sums[symbol] = Sum(matrix, summand)
            else:
                each = np.broadcast_to(evaluate(summand, self.values), self.strata)
                self.values[symbol.name] = self._by_stratum(matrix @ each)

        infects = infection_weights(model)
        self.kinds = [
            Kind(
                _rewritten(term.rate, replaced),
                self.members @ flow_steps[term.flow],
                flow=term.flow,
                among=-1 if term.among is None else list(self.sums).index(replaced[term.among]),
                infects=int(infects[term.flow]),
            )
            for term in terms
        ]
        self.kinds += [self._move(name, matrix) for name, matrix in links.items()]
        self.infected = np.zeros(len(self.counts), dtype=np.int64)
        self.infected[: self.compartments] = infected_mask(model)

        targets = {name for event in model.events for name, _ in event.assignments}
        settable = [sympy.Symbol(name) for name in values if name in targets]
        self.assembler = Assembler([*self.counts, TIME, *self.sums, *settable], self.values)
        self.assembler.constants |= {self.assembler.slots[s]: values[s.name] for s in settable}
        self.people = initial.sum(axis=0)
        for expression in [k.rate for k in self.kinds] + [s.expression for s in self.sums.values()]:
            self.assembler.add(expression)

    def starts(self, people: np.ndarray) -> np.ndarray:
        """From runs by compartments by strata, runs by strata by counts."""
        flat = self.members @ people.transpose(1, 0, 2).reshape(self.compartments, -1)
        counts = flat.reshape(len(self.counts), len(people), self.strata).transpose(1, 2, 0)
        return np.ascontiguousarray(counts, dtype=float)

    def _by_stratum(self, values: np.ndarray) -> Any:
        return float(values[0]) if self.strata == 1 else values.astype(float)

    def _move(self, name: str, matrix: Any) -> Kind:
        leaving, out = sympy.Symbol(f"leaving {name}"), matrix.sum(axis=1)
        self.values[leaving.name] = out
        shares = matrix.copy()
        shares.data /= np.repeat(np.where(out > 0, out, 1.0), np.diff(matrix.indptr))
        one = np.array([other == name for other in self.model.compartments], dtype=np.int64)
        return Kind(leaving * sympy.Symbol(name), self.members @ one, links=shares)

    def spread_of(self, kind: Kind) -> Any:
        """Where a kind takes effect, by where its rate is taken. None if in the same stratum."""
        return list(self.sums.values())[kind.among].matrix if kind.among >= 0 else kind.links

    @cached_property
    def channels(self) -> Channels:
        return self.listed(by_link=True)

    def listed(self, *, by_link: bool) -> Channels:
        """Unless `by_link`, what is drawn among a sum has one channel where it takes effect."""
        columns, blocks = [], []
        for index, kind in enumerate(self.kinds):
            spread = self.spread_of(kind) if by_link else kind.links
            pairs = sparse.coo_array(sparse.eye_array(self.strata) if spread is None else spread)
            count = pairs.nnz
            columns.append((np.full(count, index), pairs.row, pairs.col, pairs.data))
            where = self._indicator(pairs.col)
            if kind.links is not None:
                where = where - self._indicator(pairs.row)
            blocks.append(sparse.kron(where, sparse.csr_array(kind.steps[None]), format="csr"))
        kinds, strata, targets, weights = map(np.concatenate, zip(*columns, strict=True))
        steps = sparse.csr_array(sparse.vstack(blocks), dtype=float)
        return Channels(kinds, strata.astype(np.int64), targets.astype(np.int64), weights, steps)

    def _indicator(self, strata: np.ndarray) -> Any:
        count = len(strata)
        return sparse.csr_array(
            (np.ones(count), strata, np.arange(count + 1)), (count, self.strata)
        )

    @property
    def curves(self) -> list[Expr]:
        """The largest parts of the rates that depend on time and on no count."""
        varying = {*self.counts, *self.sums}
        found: dict[Expr, None] = {}
        rates = [kind.rate for kind in self.kinds] + [s.expression for s in self.sums.values()]
        for node in nodes(*[rate for rate in rates if rate.has(TIME)]):
            if node.free_symbols & varying:
                free = [part for part in node.args if not part.free_symbols & varying]
                is_joint = node.is_Add or node.is_Mul
                found |= dict.fromkeys([node.func(*free)] if is_joint else free)
        found |= {rate: None for rate in rates if not rate.free_symbols & varying}
        return [curve for curve in found if curve.has(TIME)]


def _positive(matrix: Any) -> Any:
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    return matrix


def _totals(expressions: Sequence[Expr], model: Model) -> dict[frozenset[Expr], list[Expr]]:
    """Each set of compartments that is added up, with the sums in which that happens."""
    states = frozenset(model.states)
    found: dict[frozenset[Expr], list[Expr]] = {}
    for node in nodes(*expressions):
        if node.is_Add and len(members := states.intersection(node.args)) > 1:
            found.setdefault(members, []).append(node)
    return found


def _rewritten(expression: Expr, replaced: Mapping[Expr, Expr]) -> Expr:
    """A replacement may itself hold what is to be replaced."""
    while (new := expression.xreplace(replaced)) != expression:
        expression = new
    return expression
