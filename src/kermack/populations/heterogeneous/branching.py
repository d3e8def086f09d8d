"""The early spread among people who differ, as a branching process.

Besides the infected of each kind there are types that only stand for a draw from a distribution.
When a draw happens does not matter for extinction, and with them the events stay few.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from kermack.errors import NotApplicable
from kermack.populations.heterogeneous.laws import Law, Nodes
from kermack.populations.heterogeneous.people import INHERITED, TIED, Kinds, People
from kermack.populations.heterogeneous.terms import Term
from kermack.system.branching import Branching

if TYPE_CHECKING:
    from kermack.populations.heterogeneous.system import HeterogeneousSystem

_MOST_TYPES = 5_000  # in one compartment


def branching(system: HeterogeneousSystem, t: float, people: People) -> Branching:
    system.alike.branching(t)  # raises if the model's own early spread is no branching process
    (system if people.trait else system.alike).require_steady_start(t)
    return _Builder(system, t, people).build()


def _nodes(law: Law, most: int) -> Nodes:
    return law.fine if len(law.fine) <= most else law.classes(min(most, 96))


class _Builder:
    def __init__(self, system: HeterogeneousSystem, t: float, people: People) -> None:
        terms = system.terms
        self.system, self.terms, self.infected = system, terms, system.model.roles.infected
        self.inherited = people.mode == INHERITED
        tracked = bool(terms.carriers(people.mode == TIED).intersection(self.infected))
        both = tracked and people.differ_for_life and not people.infectivity.is_held_by(1)
        self.kinds: Kinds = people.kinds(_nodes(people.lifelong, 48 if both else _MOST_TYPES))
        self.lines = _nodes(people.infectivity, 96 if both else _MOST_TYPES)
        if self.inherited and not both and len(people.infectivity.fine) <= _MOST_TYPES:
            self.lines = people.infectivity.at_least(2_048)  # survival has a kink at R = 1
        self.shape = (len(self.kinds) if tracked else 1, len(self.lines))
        self.count = 0
        self.types = {name: self._new_types(*self.shape) for name in self.infected}
        self.events: list[tuple[np.ndarray, np.ndarray, list[Any]]] = []
        self.totals = system.alike.without_cases()
        self.coefficients = terms.coefficients(t, self.totals, system.alike.p)
        self.slopes = np.zeros((len(terms.all), len(self.totals)))
        self.slopes[terms.slopes.rows, terms.slopes.columns] = terms.slopes(
            t, self.totals, system.alike.p
        )

    def build(self) -> Branching:
        for index, term in enumerate(self.terms.all):
            self._add_term(index, term)
        cases = {}
        for name in self.infected:
            first = self._draw(name, self.kinds.weights, by_line=False)
            cases[int(first[0])] = self.system.alike.initial[self.system.compartments.index(name)]
        parents, rates = (np.concatenate([event[k] for event in self.events]) for k in (0, 1))
        rows, columns, start = [], [], 0
        for own, _, children in self.events:
            rows += [start + np.arange(len(own))] * len(children)
            columns += children
            start += len(own)
        entries = (np.concatenate(rows), np.concatenate(columns))
        offspring = sparse.csr_array((np.ones(len(entries[0])), entries), (start, self.count))
        first_cases = np.bincount(list(cases), list(cases.values()), self.count)
        return Branching(parents, rates, offspring, first_cases)

    def _new_types(self, *shape: int) -> np.ndarray:
        types = self.count + np.arange(int(np.prod(shape))).reshape(shape)
        self.count += types.size
        return types

    def _event(self, parents: Any, rates: Any, children: list[Any]) -> None:
        parents, rates, *children = (
            part.ravel() for part in np.broadcast_arrays(parents, rates, *children)
        )
        self.events.append((parents, rates, children))

    def _draw(self, name: str, by_kind: np.ndarray, *, by_line: bool) -> np.ndarray:
        """The type of a new case in `name`: one for each line if that is inherited."""
        by_kind = by_kind[:, None] if self.shape[0] > 1 else np.ones((1, 1))
        draws = self._new_types(self.shape[1] if by_line else 1)
        self._event(draws, by_kind * (1.0 if by_line else self.lines.weights), [self.types[name]])
        return draws

    def _own(self, name: str, factors: np.ndarray, infects: bool) -> np.ndarray:
        """What each type in a compartment counts for."""
        if name not in self.terms.people:
            return np.ones((1, 1))
        by_kind = factors[:, None] if self.shape[0] > 1 else self.kinds.weights @ factors
        return by_kind * (self.lines.values if infects else 1.0)

    def _add_term(self, index: int, term: Term) -> None:
        system = self.system
        steps = dict(system.model.flows[term.flow].changes)
        gains = [name for name in self.infected for _ in range(int(max(steps.get(name, 0), 0)))]
        if not gains and term.source not in self.infected:
            return
        factors = self.terms.factors(term, self.kinds, system.values)
        rate = self.coefficients[index]
        if term.partner is not None:
            if term.actor in self.infected:
                return  # it takes two cases
            rate *= self.totals[system.compartments.index(term.actor or "")]
            rate *= self.kinds.weights @ factors
            rates = rate * self._own(term.partner, self.kinds.infectivity, True)
            born = [
                self._draw(n, self.kinds.weights * factors, by_line=self.inherited) for n in gains
            ]
            self._event(self.types[term.partner], rates, [self.types[term.partner], *born])
        elif term.actor in self.infected:
            self._add_own(
                term, term.actor, rate * self._own(term.actor, factors, term.sheds), gains
            )
        elif term.source in self.infected:  # a rate such as min(gamma*I, beds)
            slope = self.slopes[index, system.compartments.index(term.source)]
            self._add_own(term, term.source, slope, gains)
        elif rate * (self.totals[system.compartments.index(term.actor)] if term.actor else 1) > 0:
            raise NotApplicable(
                "the outbreak probability does not apply: cases arise without other cases",
                "Set the rate of imported cases to 0.",
            )

    def _add_own(self, term: Term, actor: str, rates: Any, gains: list[str]) -> None:
        """What a case does by itself: it moves on, or it sheds or gives birth and stays."""
        children = [] if term.source else [self.types[actor]]
        for position, name in enumerate(gains):
            if term.source and name == term.target and name not in gains[:position]:
                children.append(self.types[name])
            else:
                children.append(self._draw(name, self.kinds.weights, by_line=self.inherited))
        self._event(self.types[actor], rates, children)
