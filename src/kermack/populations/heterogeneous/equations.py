"""The equations of a heterogeneous population, by the exact reduction or on classes.

Each transition has the rate `coefficient * (A x) * (B x) * mean`. In the reduction the kinds of
people in a compartment are in proportion to `weight * exp(-sum of exposure * factor)`, and `mean`
is a factor's mean over them: the logarithmic derivative of the moment generating function.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from kermack.errors import InputError
from kermack.model.parameters import Values
from kermack.numerics.matrix import DENSE_UP_TO
from kermack.populations.heterogeneous.axes import Axis, Classes, Lines, Moments
from kermack.populations.heterogeneous.laws import Nodes
from kermack.populations.heterogeneous.people import Kinds
from kermack.populations.heterogeneous.terms import Term, Terms

MOST_STATES = 20_000


@dataclass(frozen=True)
class Plan:
    """Which equations to write. With `growth`, inherited gamma infectivity has one state."""

    kinds: Kinds
    lines: Nodes
    reduced: bool
    tied: bool
    growth: float | None = None  # the squared cv of that infectivity


@dataclass
class Pool:
    """A compartment that people only leave, each kind at its own pace."""

    name: str
    log_weights: np.ndarray
    exposures: slice  # its states
    factors: np.ndarray  # exposures by kinds
    averaged: Any = field(default_factory=list)  # what transitions need the mean of, by kinds
    rows: Any = field(default_factory=list)  # those transitions

    def shares(self, x: np.ndarray) -> np.ndarray:
        logs = self.log_weights - np.maximum(x[self.exposures], 0.0) @ self.factors
        shares = np.exp(logs - logs.max())
        return shares / shares.sum()


class _Entries:
    """A sparse matrix that is put together from Kronecker products."""

    def __init__(self) -> None:
        self._parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def add(self, row: int, column: int, outer: np.ndarray, inner: np.ndarray) -> None:
        (a, b), (c, d) = np.nonzero(outer), np.nonzero(inner)
        rows = np.add.outer(a * inner.shape[0] + row, c)
        columns = np.add.outer(b * inner.shape[1] + column, d)
        values = np.multiply.outer(outer[a, b], inner[c, d])
        self._parts.append((values.ravel(), rows.ravel(), columns.ravel()))

    def matrix(self, shape: tuple[int, int], dense: bool) -> Any:
        values, rows, columns = (np.concatenate(part) for part in zip(*self._parts, strict=True))
        if dense:
            flat = np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1])
            return flat.reshape(shape)
        return sparse.csr_array((values, (rows, columns)), shape)


class Equations:
    """`actors` and `partners` act on the state with a 1 appended, for what needs nobody."""

    def __init__(self, terms: Terms, plan: Plan, values: Values) -> None:
        self.terms, self.plan = terms, plan
        model = terms.model
        self.by_kind: Axis = (Moments if plan.reduced else Classes)(
            terms, plan.kinds, values, plan.tied
        )
        self.by_line: Axis = Lines(terms, plan.lines)
        self.states: dict[str, np.ndarray] = {}  # kinds by lines
        self.size = 0
        for name in model.compartments:
            shape = (len(self.by_kind.spread(name)), len(self.by_line.spread(name)))
            self.states[name] = self.size + np.arange(shape[0] * shape[1]).reshape(shape)
            self.size += shape[0] * shape[1]
        if self.size > MOST_STATES:
            raise InputError(
                f"the classes need {self.size:,} states, above the limit of {MOST_STATES:,}",
                "Give a smaller number as classes under [population].",
            )
        self._extra: list[str] = []
        self._exposure_of: dict[Term, int] = {}
        chosen = [name for name in model.compartments if name in terms.selected and plan.reduced]
        self.pools = {name: self._pool(name, values) for name in chosen}
        self.rise = None if plan.growth is None else self._new_state("rise in mean infectivity")
        self.totals = self._by_compartment("count")
        self.spread = self._by_compartment("spread").T
        self.infectivity = self._by_compartment("infectivity")
        self._write()

    def label(self, index: int) -> str:
        if index >= self.size - len(self._extra):
            return self._extra[index - self.size]
        name, states = next((n, s) for n, s in self.states.items() if index <= s[-1, -1])
        positions = np.unravel_index(index - states[0, 0], states.shape)
        axes = zip((self.by_kind, self.by_line), positions, states.shape, strict=True)
        parts = [axis.label(int(position)) for axis, position, width in axes if width > 1]
        return f"{name} ({', '.join(filter(None, parts))})" if any(parts) else name

    def means(self, x: np.ndarray) -> np.ndarray:
        """For each transition, the factor that is not linear in the state."""
        means = np.ones(len(self.term))
        for pool in self.pools.values():
            means[pool.rows] = pool.averaged @ pool.shares(x)
        return means if self.rise is None else means * (1 + x[self.rise]) ** self._powers

    def mean_slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivatives of `means` by the last states, the only ones that it depends on."""
        first = self.size - len(self._extra)
        slopes = np.zeros((len(self.term), len(self._extra)))
        for pool in self.pools.values():
            shares = pool.shares(x)
            centred = (pool.factors - (pool.factors @ shares)[:, None]) * shares
            columns = slice(pool.exposures.start - first, pool.exposures.stop - first)
            slopes[pool.rows, columns] = -pool.averaged @ centred.T
        if self.rise is not None:
            slopes *= ((1 + x[self.rise]) ** self._powers)[:, None]
            slopes[:, self.rise - first] = self.means(x) * self._powers / (1 + x[self.rise])
        return slopes

    def people_by_kind(self, name: str, x: np.ndarray) -> np.ndarray:
        held = x[self.states[name]].sum(axis=1)
        return held[0] * self.pools[name].shares(x) if name in self.pools else held

    def _new_state(self, label: str) -> int:
        self._extra.append(label)
        self.size += 1
        return self.size - 1

    def _pool(self, name: str, values: Values) -> Pool:
        first, factors = self.size, []
        found: dict[tuple[Any, bool], int] = {}
        for term in self.terms.all:
            key = (term.trait, term.exposed)
            if term.source == name and key != (1, False):
                if key not in found:
                    by = "" if term.trait == 1 else f" through {term.trait}"
                    found[key] = self._new_state(f"exposure of {name}{by}")
                    factors.append(self.terms.factors(term, self.plan.kinds, values))
                self._exposure_of[term] = found[key]
        with np.errstate(divide="ignore"):
            logs = np.log(self.plan.kinds.weights)
        return Pool(name, logs, slice(first, self.size), np.reshape(factors, (-1, len(logs))))

    def _by_compartment(self, what: str) -> np.ndarray:
        rows = np.zeros((len(self.states), self.size))
        for row, (name, states) in zip(rows, self.states.items(), strict=True):
            parts = (getattr(axis, what)(name) for axis in (self.by_kind, self.by_line))
            row[states] = np.outer(*parts)
        return rows

    def _first(self, name: str | None) -> int:
        return self.size if name is None else int(self.states[name][0, 0])

    def _write(self) -> None:
        actors, partners, changes = _Entries(), _Entries(), _Entries()
        owners: list[int] = []
        powers: list[int] = []
        one = np.ones((1, 1))
        for index, term in enumerate(self.terms.all):
            kind, line = self.by_kind.cases(term), self.by_line.cases(term)
            row, actor, partner = len(owners), self._first(term.actor), self._first(term.partner)
            actors.add(row, actor, kind.actor, line.actor)
            partners.add(row, partner, kind.partner, line.partner)
            for name, step in self.terms.model.flows[term.flow].changes:
                changes.add(row, self._first(name), step * kind.change(name), line.change(name))
            owners += [index] * (len(kind.actor) * len(line.actor))
            pool = self.pools.get(term.actor or "")
            if pool is not None and kind.averaged is not None:
                pool.averaged += list(np.repeat(kind.averaged, len(line.actor), axis=0))
                pool.rows += range(row, len(owners))
            if term in self._exposure_of:
                actors.add(len(owners), self.size, one, one)
                weights = self.by_line.infectivity(term.partner)[None]
                partners.add(len(owners), partner, kind.partner[:1], weights)
                changes.add(len(owners), self._exposure_of[term], one, one)
                owners.append(index)
            powers += [int(term.partner is not None)] * (len(owners) - row)
            if self.rise is not None and term.partner and term.target == term.partner:
                # Infectivity stays gamma among the infected, and its mean m obeys
                # m' = cv^2 m^2 x (infections per unit of infectivity).
                if pool is not None and kind.averaged is not None:
                    pool.averaged.append(kind.averaged[0])
                    pool.rows.append(len(owners))
                actors.add(len(owners), actor, kind.actor.sum(axis=0)[None], one)
                partners.add(len(owners), self.size, one, line.partner)
                changes.add(len(owners), self.rise, one, one * (self.plan.growth or 0.0))
                owners.append(index)
                powers.append(2)
        for pool in self.pools.values():
            pool.averaged = np.reshape(pool.averaged, (-1, len(self.plan.kinds)))
            pool.rows = np.array(pool.rows, dtype=int)
        self.term, self._powers = np.array(owners), np.array(powers)
        dense = self.size <= DENSE_UP_TO and len(owners) * self.size <= 40_000
        self.actors = actors.matrix((len(owners), self.size + 1), dense)
        self.partners = partners.matrix((len(owners), self.size + 1), dense)
        self.changes = changes.matrix((len(owners), self.size), dense).T
