"""The ways to split a compartment into states, and what each term does to those states.

A compartment is split by kind of person, and an infected one also by line of inherited
infectivity. Each axis resolves a term into cases; the equations take the product of the two.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kermack.model.parameters import Values
from kermack.populations.heterogeneous.laws import Nodes
from kermack.populations.heterogeneous.people import Kinds
from kermack.populations.heterogeneous.terms import Term, Terms

_ONE = np.ones(1)


@dataclass(frozen=True)
class Cases:
    """A row for each case, a column for each state of the compartment concerned."""

    actor: np.ndarray
    partner: np.ndarray
    change: Callable[[str], np.ndarray]
    averaged: np.ndarray | None = None  # by kind: its mean over those left multiplies each case


class Axis(ABC):
    @abstractmethod
    def spread(self, name: str | None) -> np.ndarray:
        """What a person chosen at random adds to each state of a compartment."""

    @abstractmethod
    def cases(self, term: Term) -> Cases: ...

    @abstractmethod
    def infectivity(self, name: str | None) -> np.ndarray:
        """What each state counts for in infecting others."""

    @abstractmethod
    def label(self, index: int) -> str: ...

    def count(self, name: str | None) -> np.ndarray:
        """What each state counts for in the compartment's total."""
        return np.ones(len(self.spread(name)))


def _rows(row: np.ndarray, count: int) -> np.ndarray:
    return np.broadcast_to(row, (count, len(row)))


class Classes(Axis):
    """A state for each kind of person. People keep their kind; the newborn draw theirs."""

    def __init__(self, terms: Terms, kinds: Kinds, values: Values, tied: bool) -> None:
        self._terms, self._kinds, self._values = terms, kinds, values
        self._carriers = terms.carriers(tied)

    def spread(self, name: str | None) -> np.ndarray:
        return self._kinds.weights if name in self._carriers else _ONE

    def infectivity(self, name: str | None) -> np.ndarray:
        return self._kinds.infectivity if name in self._carriers else _ONE

    def label(self, index: int) -> str:
        return f"class {index + 1}"

    def cases(self, term: Term) -> Cases:
        factors = _ONE
        if term.actor in self._carriers:
            factors = self._terms.factors(term, self._kinds, self._values)
        moves = term.source in self._carriers
        count = len(self._kinds) if moves else 1

        def change(name: str) -> np.ndarray:
            if moves and name in self._carriers and name in (term.source, term.target):
                return np.eye(count)
            return _rows(self.spread(name), count)

        actor = np.diag(factors) if moves else factors[None]
        return Cases(actor, _rows(self.infectivity(term.partner), count), change)


class Moments(Axis):
    """One state for all kinds, and a second for their summed infectivity where that is tied."""

    def __init__(self, terms: Terms, kinds: Kinds, values: Values, tied: bool) -> None:
        self._terms, self._kinds, self._values = terms, kinds, values
        self._weighted = terms.carriers(tied) - terms.selected
        self._fresh = np.array([1.0, kinds.weights @ kinds.infectivity])

    def spread(self, name: str | None) -> np.ndarray:
        return self._fresh if name in self._weighted else _ONE

    def count(self, name: str | None) -> np.ndarray:
        return np.array([1.0, 0.0]) if name in self._weighted else _ONE

    def infectivity(self, name: str | None) -> np.ndarray:
        return np.array([0.0, 1.0]) if name in self._weighted else _ONE

    def label(self, index: int) -> str:
        return "summed infectivity" if index else ""

    def cases(self, term: Term) -> Cases:
        both = term.source in self._weighted or bool(term.source and term.target in self._weighted)
        count, averaged = 1 + both, None
        if term.actor in self._terms.selected:
            factors = self._terms.factors(term, self._kinds, self._values)
            averaged = np.array([factors, factors * self._kinds.infectivity][:count])
            actor = np.ones((count, 1))
        elif both:
            actor = np.eye(2)
        else:
            actor = (self.infectivity if term.sheds else self.count)(term.actor)[None]

        def change(name: str) -> np.ndarray:
            if both and name in self._weighted and name in (term.source, term.target):
                return np.eye(2)
            return np.outer(np.eye(count)[0], self.spread(name))

        return Cases(actor, _rows(self.infectivity(term.partner), count), change, averaged)


class Lines(Axis):
    """A state for each value of infectivity, which passes from the infector to the infected.

    With a single value, this is infectivity that only acts through its mean.
    """

    def __init__(self, terms: Terms, nodes: Nodes) -> None:
        self._nodes, self._people = nodes, terms.people
        self._infected = terms.model.roles.infected

    def spread(self, name: str | None) -> np.ndarray:
        return self._nodes.weights if name in self._infected else _ONE

    def infectivity(self, name: str | None) -> np.ndarray:
        applies = name in self._infected and name in self._people
        return self._nodes.values if applies else self.count(name)

    def label(self, index: int) -> str:
        return f"line {index + 1}"

    def cases(self, term: Term) -> Cases:
        gains = term.target in self._infected
        by_actor = term.actor in self._infected and (term.source is not None or gains)
        by_partner = not by_actor and gains and term.partner is not None
        count = len(self._nodes) if by_actor or by_partner else 1
        actor = (self.infectivity if term.sheds else self.count)(term.actor)
        partner = self.infectivity(term.partner)

        def change(name: str) -> np.ndarray:
            if (by_actor or by_partner) and name in self._infected:
                return np.eye(count)
            return _rows(self.spread(name), count)

        return Cases(
            np.diag(actor) if by_actor else _rows(actor, count),
            np.diag(partner) if by_partner else _rows(partner, count),
            change,
        )
