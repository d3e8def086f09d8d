"""Formulas and matrices of a model with waiting times, in the user's compartments and means."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from kermack.algebra.closed_form import ClosedForms
from kermack.analysis.grouped import replaced
from kermack.errors import KermackError, NotApplicable
from kermack.model.equivalent import equivalent_model
from kermack.model.flows import owner, owners
from kermack.model.functions import TIME, exact
from kermack.model.parameters import Values, names_in
from kermack.model.stages import fold
from kermack.numerics.next_generation import NextGeneration
from kermack.scenario import Scenario
from kermack.system.reduced import is_at_rest
from kermack.system.system import Formulas, System

_NO_FORMULA = "R0 has no short formula with these waiting times."


class _Equivalent(NamedTuple):
    """Each share that survives a wait has a formula, or else a value."""

    system: System
    formulas: dict[Expr, Expr]
    where: dict[str, float]

    def written(self, formula: Expr) -> Expr:
        return replaced(formula, self.formulas)


def _follows_people(scenario: Scenario, system: System) -> bool:
    """Whether its states are people by compartment, and not households or pairs."""
    return system.r0_kind != "household" and scenario.population.kind != "network"


def _equivalent(scenario: Scenario, system: System, t: float) -> _Equivalent | None:
    # Those who travel or age during a wait are somewhere else at its end.
    if not _follows_people(scenario, system) or getattr(system, "migration", None):
        return None
    if (found := equivalent_model(system.model.plain)) is None:
        return None
    model, survivals = found
    values = {name: each.value(system.model, system.values, t) for name, each in survivals.items()}
    if not all(isinstance(value, float) and value < 1 - 1e-9 for value in values.values()):
        return None
    formulas = {
        sympy.Symbol(name): each.formula.xreplace({TIME: exact(t)})
        for name, each in survivals.items()
        if each.formula is not None
    }
    where = {name: value for name, value in values.items() if sympy.Symbol(name) not in formulas}
    given = Values(
        {n: v for n, v in system.values.items() if n not in system.model.hidden} | values
    )
    with suppress(KermackError):
        return _Equivalent(scenario._built(model.at(given), given), formulas, where)
    return None


def reproduction_formulas(
    scenario: Scenario, system: System, t: float, matrices: NextGeneration
) -> Formulas:
    """Its `cycles` are by the positions of the user's states."""
    if (like := _equivalent(scenario, system, t)) is not None:
        found = like.system.formulas(t)
        with suppress(KermackError):
            radius = like.system.next_generation(t, like.system.disease_free(t)).radius
            if np.isclose(radius, matrices.radius, rtol=1e-7, atol=0):
                return _written(found, like)
    if not all(wait.is_erlang for wait in system.model.waits.values()):
        return Formulas(notes=(_NO_FORMULA,))
    found = system.formulas(t)
    if any(owner(name) != name for name in [*found.where, *found.notes]):
        return Formulas(notes=(_NO_FORMULA,))
    states = Folded([system.label(k) for k in system.infected], matrices)
    cycles = {states.positions(block): formula for block, formula in found.cycles.items()}
    return replace(found, cycles=cycles, f=None, v=None, k=None)


def _written(found: Formulas, like: _Equivalent) -> Formulas:
    parts = {key: part for key in ("r0", "general") if (part := getattr(found, key)) is not None}
    tables = {key: part for key in "fvk" if (part := getattr(found, key)) is not None}
    used = set().union(*map(names_in, [*parts.values(), *tables.values(), *found.cycles.values()]))
    return replace(
        found,
        where={**found.where, **{n: value for n, value in like.where.items() if n in used}},
        cycles={block: like.written(formula) for block, formula in found.cycles.items()},
        **{key: like.written(part) for key, part in parts.items()},
        **{key: table.applyfunc(like.written) for key, table in tables.items()},
    )


def closed_forms(scenario: Scenario, system: System, t: float, x: np.ndarray) -> Mapping[str, Expr]:
    """Of an equilibrium."""
    if system.channels.people is not None or (like := _equivalent(scenario, system, t)) is None:
        return {}
    x = fold(system.compartments, system.by_stratum(x), 0).ravel()
    if not is_at_rest(like.system, t, x, 1e-7):
        return {}
    forms = like.system.closed_forms(t, x)
    found = ClosedForms(
        {n: like.written(f) for n, f in forms.items() if not names_in(f) & like.where.keys()}
    )
    found.general = {n: like.written(f) for n, f in getattr(forms, "general", forms).items()}
    found.where = {**getattr(forms, "where", {}), **like.where}
    return found


@dataclass(frozen=True)
class Folded:
    """F and V over the user's states, with the same K.

    V is the inverse of the mean times that one who enters each state spends in each.
    """

    labels: list[str]
    matrices: NextGeneration

    @classmethod
    def of(cls, scenario: Scenario, system: System, matrices: NextGeneration) -> Folded:
        if system.model.waits and not _follows_people(scenario, system):
            raise NotApplicable(
                "here F, V and K hold the hidden stages of the waiting times, and are not given",
                "Write the stages as compartments to see them.",
            )
        return cls([system.label(k) for k in system.infected], matrices)

    @property
    def states(self) -> tuple[str, ...]:
        return owners(self.labels) if self._has_stages else tuple(self.labels)

    @property
    def _has_stages(self) -> bool:
        return len(self._entries) < len(self.labels)

    @cached_property
    def _entries(self) -> list[int]:
        return [k for k, label in enumerate(self.labels) if owner(label) == label]

    @cached_property
    def _rows(self) -> np.ndarray:
        order = {label: k for k, label in enumerate(self.states)}
        return np.array([order[owner(label)] for label in self.labels])

    def positions(self, block: Any) -> tuple[int, ...]:
        """Of some states, among the user's."""
        rows = np.unique(self._rows[list(block)]) if self._has_stages else block
        return tuple(map(int, rows))

    def _summed(self, rows: np.ndarray) -> np.ndarray:
        found = np.zeros((len(self._entries), *rows.shape[1:]))
        np.add.at(found, self._rows, rows)
        return found

    @property
    def times(self) -> np.ndarray:
        found = self.matrices.sojourn(np.eye(len(self.labels))[:, self._entries])
        return self._summed(found) if self._has_stages else found

    @property
    def f(self) -> np.ndarray:
        found = self.matrices.f.dense()
        return self._summed(found[:, self._entries]) if self._has_stages else found

    @property
    def v(self) -> np.ndarray:
        if not self._has_stages:
            return self.matrices.v.dense()
        found = np.linalg.inv(self.times)
        return np.where(np.abs(found) > 1e-13 * np.abs(found.diagonal()), found, 0.0)

    @property
    def right(self) -> np.ndarray:
        return self._summed(self.matrices.right) if self._has_stages else self.matrices.right

    @property
    def left(self) -> np.ndarray:
        found = self.matrices.left[self._entries]
        return found / (found.sum() or 1.0) if self._has_stages else found
