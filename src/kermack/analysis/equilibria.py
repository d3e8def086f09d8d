"""The equilibria and their stability."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import sympy
from sympy import Expr

from kermack.algebra.grouping import length
from kermack.analysis.grouped import Grouped, explained, grouped, text
from kermack.analysis.long_run import long_run
from kermack.analysis.ranges import checked_time
from kermack.analysis.without_stages import closed_forms
from kermack.errors import ComputationError, NotApplicable, listing
from kermack.model.model import Model
from kermack.numerics.tolerances import AT_REST, ROUNDING, SAME_STATE
from kermack.result import Result, plain
from kermack.scenario import Scenario, as_scenario
from kermack.system.integrate import system_at
from kermack.system.reduced import Reduced, is_at_rest
from kermack.system.search import same_state
from kermack.system.system import System

_EIGENVALUES_LISTED = 50
_LONGEST_FORMULA = 40  # symbols


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A compartment that only accumulates, and has no value of its own here, is NaN."""

    kind: str  # "disease-free" or "endemic"
    totals: Mapping[str, float]
    state: Mapping[str, Any]  # like `totals`, or an array over the places
    stability: str | None  # "stable", "unstable" or "neutral"; None if it cannot be judged
    eigenvalues: np.ndarray  # rightmost first, without those of conserved totals
    formulas: Mapping[str, Expr]
    details: Mapping[str, Any]  # what only this kind of population has
    _x: np.ndarray = field(repr=False)
    # The formulas with symbols for totals, and the values of those and of the parameters.
    _general: Mapping[str, Expr] = field(repr=False)
    _where: Mapping[str, float] = field(repr=False)
    _values: Mapping[str, Any] = field(repr=False)
    _model: Model = field(repr=False)

    @cached_property
    def grouped(self) -> Grouped:
        """`formulas` for a paper, with symbols for the totals and the author's groups whole."""
        return self._grouped(self._general, self._where)

    def _grouped(
        self, forms: Mapping[str, Expr], where: Mapping[str, float], like: Grouped | None = None
    ) -> Grouped:
        found = grouped(self._model, forms, where, self._values, like=like)
        short = {
            name: form
            for name, form in found.formulas.items()
            if name in self.formulas or length(form) <= _LONGEST_FORMULA
        }
        definitions = {sympy.Symbol(name): value for name, value in found.definitions.items()}
        return explained(self._model, short, definitions, found.where)

    @property
    def leading_eigenvalue(self) -> complex | None:
        return complex(self.eigenvalues[0]) if len(self.eigenvalues) else None

    @property
    def _oscillation(self) -> complex | None:
        """The leading mode if it oscillates, or else one that lasts long enough to be seen."""
        seen = [
            z for k, z in enumerate(self.eigenvalues) if z.imag > (1.0 if k else 1e-6) * abs(z.real)
        ]
        return complex(seen[0]) if seen and self.kind == "endemic" else None

    @property
    def period(self) -> float | None:
        return 2 * math.pi / self._oscillation.imag if self._oscillation else None

    @property
    def damping_time(self) -> float | None:
        """The time in which oscillations shrink by a factor e. There is none if it is unstable."""
        mode = self._oscillation
        return -1 / mode.real if mode and mode.real < 0 and self.stability != "unstable" else None

    def to_dict(self) -> dict[str, Any]:
        data = {
            "kind": self.kind,
            "totals": self.totals,
            "state": self.state,
            "stability": self.stability,
            "leading_eigenvalue": self.leading_eigenvalue,
            "eigenvalues": self.eigenvalues[:_EIGENVALUES_LISTED],
            "period": self.period,
            "damping_time": self.damping_time,
            "formulas": {name: text(formula) for name, formula in self.formulas.items()},
            "grouped": self.grouped if self._general else None,
            **self.details,
        }
        return plain(data)


@dataclass(frozen=True, repr=False, eq=False)
class Equilibria(Result):
    """A sequence, by ascending total infected. `complete` is true only if none can be missing."""

    topic: ClassVar[str] = "equilibria"

    points: tuple[Equilibrium, ...]
    complete: bool
    at: float
    notes: tuple[str, ...]
    _scenario: Scenario

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: int) -> Equilibrium:
        return self.points[index]

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self.points)

    def to_dict(self) -> dict[str, Any]:
        data = {
            "equilibria": self.points,
            "equilibria_complete": self.complete,
            "notes": self.notes,
        }
        return plain(data)


def equilibria(subject: Scenario | Model, *, at: Any = 0.0) -> Equilibria:
    """All feasible equilibria that share the initial state's conserved totals.

    Args:
        subject: A scenario, or a model on its own.
        at: The time or date at which rates that change are held.

    Examples:
        >>> [each.stability for each in equilibria(load("measles"))]
        ['unstable', 'stable']
    """
    scenario = as_scenario(subject)
    at = checked_time(scenario, at)
    system = system_at(scenario._system, at)
    states, complete, notes = equilibrium_states(system, at)
    points = [_described(scenario, system, at, x, notes) for x in states]
    if (held := _held_at_threshold(system)) is not None:
        point = replace(_described(scenario, system, at, held, []), formulas={}, _general={})
        points.append(replace(point, stability="stable", eigenvalues=point.eigenvalues[:0]))
        points.sort(key=lambda point: system.total_infected(point._x))
        complete = False
        notes.append(
            "The equilibrium that the initial state reaches lies on a threshold, where the rates "
            "of both sides hold it. It has no eigenvalues."
        )
    notes += _unsteady_total(system, at, states)
    if open_ended := {n: None for p in points for n, v in p.totals.items() if math.isnan(v)}:
        notes.append(
            f"{listing(open_ended)} only accumulate{'s' * (len(open_ended) == 1)}: no value is "
            "given where it keeps growing or depends on the past."
        )
    return Equilibria(tuple(points), complete, at, tuple(dict.fromkeys(notes)), scenario)


def equilibrium_states(system: System, t: float) -> tuple[list[np.ndarray], bool, list[str]]:
    """The distinct states in order, whether that is all of them, and notes."""
    states: list[np.ndarray] = []
    with suppress(NotApplicable):
        if is_at_rest(system, t, free := system.disease_free(t)):
            states.append(free)
    found = system.equilibria(t)
    acting = np.setdiff1d(np.arange(system.size), system.tallies)
    for x in sorted(found.states, key=lambda x: (system.total_infected(x), -x.sum())):
        if not any(same_state(x, other, acting) for other in states):
            states.append(x)
    return states, found.complete, list(found.notes)


def _held_at_threshold(system: System) -> np.ndarray | None:
    """A pseudo-equilibrium: the rates on neither side vanish there."""
    if not system.model.schedule.state_steps or system.model.depends_on_time:
        return None
    run = long_run(system)
    is_held = run.is_at_rest and system.total_infected(run.state) > 1e-6 * run.most
    return run.state if is_held and system.is_held(0.0, run.state) else None


def _unsteady_total(system: System, t: float, states: list[np.ndarray]) -> list[str]:
    """Equations for proportions keep their sum at 1, and may be unstable only to another sum."""
    size, total = system.size, system.initial.sum()
    if size != len(system.compartments) or not math.isclose(total, 1) or size < 2:
        return []
    with np.errstate(all="ignore"):
        changes = [system.rhs(t, x) for x in np.random.default_rng(0).dirichlet(np.ones(size), 3)]
    if not all(abs(change.sum()) <= ROUNDING * np.abs(change).sum() for change in changes):
        return []
    on_plane = [x for x in states if math.isclose(x.sum(), 1, rel_tol=SAME_STATE)]
    jacobians = [system.jacobian(t, x).dense() for x in on_plane]
    jacobians = [each for each in jacobians if np.isfinite(each).all()]
    if not any(each.sum() > AT_REST * np.abs(each).sum() for each in jacobians):
        return []
    first, *others = system.model.plain.compartments
    return [
        "The compartments add up to 1 for ever, but any other total drifts away. Equilibria, their "
        "stability and long solutions allow for other totals. For proportions, replace the "
        f"equation of {first} by {first} = 1 - {' - '.join(others)}."
    ]


def stability(eigenvalues: np.ndarray) -> str | None:
    if not len(eigenvalues):
        return None
    leading = eigenvalues[0].real
    return "unstable" if leading > 0 else "stable" if leading < 0 else "neutral"


def _described(
    scenario: Scenario, system: System, t: float, x: np.ndarray, notes: list[str]
) -> Equilibrium:
    try:
        values = system.eigenvalues(t, x)
    except ComputationError as error:
        values = np.empty(0, dtype=complex)
        notes.append(f"Stability is not given: {error.reason}")
    else:
        if not len(values) and len(Reduced(system, t, x).free):
            notes.append("Stability is not given where a rate has no finite slope.")
    endemic = bool(np.any(x[system.infected]))
    totals, places = system.totals(x) / system.volumes, np.array(system.by_stratum(x))
    open_ended = _open_ended(system, t, x, endemic)
    totals[open_ended] = places[open_ended] = np.nan
    by_name = system.named(totals.tolist())
    volumes = system.model.written.volumes
    forms = (
        closed_forms(scenario, system, t, x) if system.model.waits else system.closed_forms(t, x)
    )
    return Equilibrium(
        kind="endemic" if endemic else "disease-free",
        totals=by_name,
        state=system.named(places) if system.strata else by_name,
        stability=stability(values),
        eigenvalues=values,
        formulas={n: f / volumes.get(n, 1) for n, f in forms.items()},
        details=system.describe(x),
        _x=x,
        _general={n: f / volumes.get(n, 1) for n, f in getattr(forms, "general", forms).items()},
        _where=getattr(forms, "where", {}),
        _values=system.values,
        _model=system.model.plain,
    )


def _open_ended(system: System, t: float, x: np.ndarray, endemic: bool) -> np.ndarray:
    """The compartments that only accumulate and have no value at this equilibrium."""
    tallies = system.indices(system.model.roles.tallies)
    if not len(tallies) or not len(system.tallies):
        return tallies[:0]
    return tallies if endemic else tallies[system.totals(system.rhs(t, x))[tallies] != 0]
