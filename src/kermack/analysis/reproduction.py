"""The reproduction number by the next-generation method."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np
import sympy
from sympy import Expr

from kermack.analysis.elasticities import elasticities
from kermack.analysis.grouped import Grouped, grouped, text, with_plain_symbols
from kermack.analysis.r0_formula import missing_values, r0_formula
from kermack.analysis.ranges import checked_time
from kermack.analysis.without_stages import Folded, reproduction_formulas
from kermack.errors import KermackError, NotApplicable, listing
from kermack.model.immunity import is_proportional
from kermack.model.model import Model
from kermack.numerics import spectrum
from kermack.numerics.matrix import DENSE_UP_TO
from kermack.numerics.next_generation import NextGeneration
from kermack.result import Result, plain
from kermack.scenario import Scenario, as_scenario
from kermack.system.integrate import system_at
from kermack.system.reduced import is_at_rest
from kermack.system.system import Formulas, System

_LISTED_UP_TO = 60  # infected states; larger matrices stay out of JSON
_STAGES_UP_TO = 1_500  # likewise, with the hidden stages of waiting times


@dataclass(frozen=True)
class Cycle:
    """A strain, or any set of infected states that sustains infection without the others."""

    infected: tuple[str, ...]
    value: float
    formula: Expr | None

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {"infected": self.infected, "value": self.value, "formula": text(self.formula)}
        )


@dataclass(frozen=True, repr=False, eq=False)
class Reproduction(Result):
    """R0 and what follows from F and V. Formulas and elasticities are computed on first use."""

    topic: ClassVar[str] = "reproduction"
    missing: ClassVar[tuple[str, ...]] = ()  # the parameters without a value

    value: float | None  # None where a population has a threshold but no reproduction number
    kind: str | None
    at: float
    infected: tuple[str, ...]
    new_infections: tuple[str, ...]
    disease_free: Mapping[str, float]
    _scenario: Scenario = field(compare=False)
    _system: System
    _matrices: NextGeneration

    def __float__(self) -> float:
        if self.value is None:
            raise NotApplicable("this population has no reproduction number", "Use threshold.")
        return self.value

    @cached_property
    def _formulas(self) -> Formulas:
        if self.value is None:
            return Formulas()
        if self._system.model.waits:
            return reproduction_formulas(self._scenario, self._system, self.at, self._matrices)
        return self._system.formulas(self.at)

    @cached_property
    def _folded(self) -> Folded:
        return Folded.of(self._scenario, self._system, self._matrices)

    @cached_property
    def _size(self) -> float:
        """Of F, V and K. It is infinite where they are not given."""
        if not self._system.model.waits:
            return self._matrices.size
        try:
            return len(self.states) if self._matrices.size <= _STAGES_UP_TO else math.inf
        except NotApplicable:
            return math.inf

    @property
    def formula(self) -> Expr | None:
        """R0 in the parameters, and in any symbols that `where` explains."""
        return self._formulas.r0

    @property
    def general_formula(self) -> Expr | None:
        """`formula` with a symbol, not a number, for each conserved total."""
        return self._formulas.general

    @property
    def where(self) -> Mapping[str, float]:
        """The disease-free values of the formulas' symbols that are not parameters."""
        return self._formulas.where

    @cached_property
    def grouped(self) -> Grouped | None:
        """`general_formula` for a paper: the author's groups whole, recurring exit rates named."""
        if self.general_formula is None:
            return None
        formulas = {"R*" if self.kind == "household" else "R0": self.general_formula}
        return grouped(self._scenario.model, formulas, self.where, self._system.values)

    @property
    def _with_plain_symbols(self) -> tuple[dict[str, Expr], dict[str, float]]:
        return with_plain_symbols(self._scenario.model, {"R0": self.general_formula}, self.where)

    @property
    def latex(self) -> str | None:
        return None if self.general_formula is None else str(sympy.latex(self.general_formula))

    @property
    def states(self) -> tuple[str, ...]:
        """The labels of the rows and columns of F, V and K."""
        return self._folded.states

    @property
    def F(self) -> np.ndarray:
        return self._folded.f

    @property
    def V(self) -> np.ndarray:
        return self._folded.v

    @property
    def K(self) -> np.ndarray:
        return self.F @ self._folded.times

    @property
    def symbolic(self) -> dict[str, Any]:
        """F, V and K as SymPy matrices, for small models."""
        found = {"F": self._formulas.f, "V": self._formulas.v, "K": self._formulas.k}
        return {name: matrix for name, matrix in found.items() if matrix is not None}

    @property
    def right_eigenvector(self) -> dict[str, float]:
        """The shares of new infections by state, after many generations."""
        return dict(zip(self.states, self._folded.right.tolist(), strict=True))

    @property
    def left_eigenvector(self) -> dict[str, float]:
        """What a new infection in each state adds to later generations, as shares."""
        return dict(zip(self.states, self._folded.left.tolist(), strict=True))

    @property
    def growth_rate(self) -> float:
        return self._matrices.growth_rate

    @property
    def doubling_time(self) -> float | None:
        return math.log(2) / self.growth_rate if self.growth_rate > 0 else None

    @cached_property
    def cycles(self) -> tuple[Cycle, ...]:
        if self._size > _LISTED_UP_TO or self.value is None:
            return ()
        formulas, states = self._formulas.cycles, self.states
        found = [(self._folded.positions(block), r) for block, r in self._matrices.cycles()]
        return tuple(
            Cycle(tuple(states[i] for i in block), value, formulas.get(block))
            for block, value in found
        )

    @cached_property
    def _elasticities(self) -> tuple[dict[str, float | None], tuple[str, ...]]:
        if not self.value:
            return {}, ()
        tie = sum(math.isclose(c.value, self.value, rel_tol=1e-9) for c in self.cycles) > 1
        return elasticities(self._scenario, self.at, self._system, self._matrices, tie)

    @property
    def elasticities(self) -> Mapping[str, float | None]:
        """The percent change in R0 for one percent more of each parameter."""
        return self._elasticities[0]

    @cached_property
    def herd_immunity_by_pool(self) -> Mapping[str, float | None]:
        """The share to immunise if only one pool is immunised; None where that is not enough."""
        if self.value is None or not self._can_immunise:
            return {}
        return self._system.herd_immunity(self.at, self.value)

    @cached_property
    def _can_immunise(self) -> bool:
        return self._system.immunises_any_rate or is_proportional(self._system.model)

    @property
    def herd_immunity(self) -> float | None:
        """The share of all who are susceptible to immunise at random, to bring R0 to 1."""
        return self.herd_immunity_by_pool.get("all")

    @cached_property
    def r_initial(self) -> float | None:
        """The reproduction number at the initial state itself."""
        return effective(self._system, self.at, self._system.initial)

    @cached_property
    def conditions(self) -> Mapping[str, bool]:
        """The method's conditions. Those without which no number is given always hold here."""
        system, t = self._system, self.at
        x = system.disease_free(t)
        return {
            "no_infection_without_infected": True,
            "f_is_nonnegative": True,
            "v_is_nonsingular_m_matrix": True,
            "disease_free_is_equilibrium": is_at_rest(system, t, x),
            "disease_free_is_stable_without_infection": _stable_without_infection(system, t, x),
        }

    @property
    def notes(self) -> tuple[str, ...]:
        notes = [*self._formulas.notes, *self._elasticities[1]]
        if self._system.model.depends_on_time:
            notes.append(
                f"Rates change in time. R0 and the equilibria hold them as they are at t = "
                f"{self.at:g}, so R0 is no threshold for the changing model."
            )
        if timeline := self._scenario._timeline:
            notes += timeline.held_notes(self.at)
        if not self.conditions["disease_free_is_equilibrium"]:
            notes.append(
                "The disease-free state that was used is not an equilibrium. In a population that "
                "grows or shrinks, R0 is the threshold for the number infected, not their share."
            )
        elif not self.conditions["disease_free_is_stable_without_infection"]:
            notes.append(
                "The disease-free state is unstable even without infection, so R0 below 1 does "
                "not make it stable."
            )
        if self.value is None:
            notes.append("This population has a threshold but no reproduction number of its own.")
        elif not self._can_immunise:
            notes.append(
                "No share to immunise is given: infection is not in proportion to its pool."
            )
        elif self.value == 0:
            notes.append("R0 is 0: at the disease-free state nobody can be infected by one case.")
        return (*notes, *self._scenario._system.notes)

    def to_dict(self) -> dict[str, Any]:
        listed = self._size <= _LISTED_UP_TO and self.value is not None
        matrices = {"states": lambda: self.states, "F": lambda: self.F, "V": lambda: self.V}
        matrices |= {
            "K": lambda: self.K,
            "right_eigenvector": lambda: self.right_eigenvector,
            "left_eigenvector": lambda: self.left_eigenvector,
        }
        data = {
            "value": self.value,
            "formula": text(self.formula),
            "kind": self.kind,
            "elasticities": self.elasticities,
            "general_formula": text(self.general_formula),
            "latex": self.latex,
            "grouped": self.grouped,
            "where": self.where,
            "at": self.at,
            "new_infections": self.new_infections,
            "disease_free": self.disease_free,
            "cycles": self.cycles,
            "herd_immunity": self.herd_immunity,
            "herd_immunity_by_pool": self.herd_immunity_by_pool,
            "conditions": self.conditions,
            **{name: get() if listed else None for name, get in matrices.items()},
            "symbolic": {
                name: [[text(entry) for entry in row] for row in matrix.tolist()]
                for name, matrix in self.symbolic.items()
            },
        }
        return plain(data)


def r0(subject: Scenario | Model, *, at: Any = 0.0) -> Reproduction:
    """The basic reproduction number, with its formula.

    If parameters have no value, the result has only the formula, and names them as `missing`.

    Args:
        subject: A scenario, or a model on its own.
        at: The time or date at which rates that change are held.

    Examples:
        >>> r0(load("sir")).formula
        beta/gamma
    """
    scenario = as_scenario(subject)
    at = checked_time(scenario, at)
    if missing_values(scenario):
        return cast(Reproduction, r0_formula(scenario, lambda full: r0(full, at=at)))
    system, matrices = invasion(scenario, at)
    require_pools(system, at)
    model = scenario.model
    totals = (system.totals(system.disease_free(at)) / system.volumes).tolist()
    return Reproduction(
        value=None if system.r0_kind is None else matrices.radius,
        kind=system.r0_kind,
        at=at,
        infected=model.roles.infected,
        new_infections=tuple(str(model.flows[index]) for index in model.roles.new_infections),
        disease_free=system.named(totals),
        _scenario=scenario,
        _system=system,
        _matrices=matrices,
    )


def invasion(scenario: Scenario, at: float) -> tuple[System, NextGeneration]:
    """F and V at the disease-free state, refused if the method's conditions fail."""
    checked_time(scenario, at)
    scenario.model.roles.require_transmission(scenario.model)
    system = system_at(scenario._system, at)
    x = system.disease_free(at)
    if np.any(system.rhs(at, x)[system.infected]):
        raise NotApplicable(
            "R0 is not defined: cases arise even when nobody is infected",
            "Set the rate of imported cases to 0 to get R0 for local spread.",
        )
    matrices = system.next_generation(at, x)
    if not matrices.is_finite:
        raise NotApplicable(
            "R0 is not defined: a rate has no finite slope at the disease-free state",
            "Look for a power of the infected below 1, or a population of size 0.",
        )
    if not matrices.f_is_nonnegative:
        raise NotApplicable(
            "R0 is not defined: a rate of new infections is negative",
            "Check the parameters and the choice of new_infections.",
        )
    if not matrices.v_is_m_matrix:
        raise NotApplicable(
            "R0 is not defined: V is not a nonsingular M-matrix, so some infection never ends or "
            "multiplies without new infections",
            "Give each infected compartment a way out, or list more flows under new_infections.",
        )
    return system, matrices


def require_pools(system: System, t: float) -> None:
    """After a campaign that goes on until nobody is susceptible, R0 is 0 for every disease."""
    model, pools = system.model, system.indices(system.model.roles.susceptible)
    if system.given_disease_free is not None or not model.cohort.compartments or not len(pools):
        return
    before = system.totals(start := system.without_history())
    if system.totals(system.disease_free(t))[pools].sum() <= 1e-9 * before[pools].sum() and (
        r := effective(system, t, start)
    ):
        state = listing(f"{n} = {v:.10g}" for n, v in system.named(before).items() if v)
        raise NotApplicable(
            f"R0 is not given: with the rates of t = {t:g} for ever, nobody stays susceptible even "
            "without infection, so at the disease-free state it would be 0 for any disease",
            f"Before that it is {r:.4g}; to take it there, give disease_free = {{ {state} }}.",
        )


def effective(system: System, t: float, x: np.ndarray) -> float | None:
    """The spectral radius of K with the susceptible pools as they are at `x`."""
    if system.r0_kind is None or system.is_held(t, x):
        return None
    try:
        matrices = system.next_generation(t, x)
        usable = matrices.is_finite and matrices.f_is_nonnegative and matrices.v_is_m_matrix
        return matrices.radius if usable else None
    except KermackError:
        return None


def _stable_without_infection(system: System, t: float, x: np.ndarray) -> bool:
    healthy = np.setdiff1d(np.arange(system.size), np.r_[system.infected, system.tallies])
    if not 0 < len(healthy) <= DENSE_UP_TO:  # a large state was reached by settling, which shows it
        return True
    block = system.jacobian(t, x).block(healthy, healthy)
    scale = float((abs(block) @ np.ones(len(healthy))).max())
    if not scale:
        return True
    return bool(spectrum.eigenvalues(block)[0].real <= 1e-9 * scale)
