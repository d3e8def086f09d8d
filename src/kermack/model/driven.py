"""A model as series and interventions drive it: with a flow for each move, and rates that drift."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import sympy
from sympy import Expr

from kermack.errors import SourceLocation
from kermack.model.cohort import find_cohort
from kermack.model.flows import Flow, joined
from kermack.model.functions import ORIGIN, TIME, WHOLE, If
from kermack.model.grammar import canonical
from kermack.model.interventions import Measure
from kermack.model.model import Model
from kermack.model.outputs import Ends
from kermack.model.parameters import Values, names_in
from kermack.model.roles import Roles

FEWEST = "the fewest to move"  # a hidden parameter: among fewer, doses are given more slowly


class Move(NamedTuple):
    ends: Ends
    gate: str
    amount: str | None  # a parameter, unless the move is at an instant
    is_rationed: bool  # whether the amount is for all who can be moved, and not for each
    place: SourceLocation | None


def slope_name(name: str, power: int) -> str:
    return f"{name}: {power}"


def drift(value: Expr, slopes: list[Expr]) -> Expr:
    """A polynomial in the time since ORIGIN. Its terms may be negative, so it is kept whole."""
    curve = functools.reduce(lambda rest, c: c + (TIME - ORIGIN) * rest, [value, *slopes][::-1])
    return If(WHOLE, curve, value)


class DrivenModel(Model):
    """It keeps the roles of the `model`, and takes the `idle` flows never to happen.

    The `drifting` parameters, and with `numbers_drift` the population's own numbers, become
    polynomials of this `degree`, whose coefficients are further entries of `p`.
    """

    def __init__(
        self,
        model: Model,
        idle: frozenset[int],
        moves: tuple[Move, ...] = (),
        drifting: tuple[str, ...] = (),
        degree: int = 0,
        numbers_drift: bool = False,
    ) -> None:
        derived = [n for n, m in vars(Model).items() if isinstance(m, functools.cached_property)]
        vars(self).update({name: v for name, v in vars(model).items() if name not in derived})
        self.undriven, self.depends_on_time = model, True
        self.drift_degree = degree * numbers_drift
        added = [_flow(move) for move in moves]
        slopes = {name: [slope_name(name, k + 1) for k in range(degree)] for name in drifting}
        curves = {
            sympy.Symbol(name): drift(sympy.Symbol(name), [*map(sympy.Symbol, slopes[name])])
            for name in drifting
        }
        self.flows = tuple(replace(f, rate=f.rate.xreplace(curves)) for f in (*model.flows, *added))
        self.rationed = {k: m.gate for k, m in enumerate(moves, len(model.flows)) if m.is_rationed}
        hidden = [name for move in moves for name in (move.amount, move.gate) if name]
        hidden += [name for names in slopes.values() for name in names]
        hidden += [ORIGIN.name] * bool(degree) + [FEWEST] * bool(self.rationed)
        self.parameters = model.parameters.extended(dict.fromkeys(hidden, 0.0), {})
        self.roles = _with_moves(model, added)
        self.cohort = find_cohort(self.flows, self.roles, idle)

    def at(self, values: Values) -> Model:
        return self


driven = functools.lru_cache(maxsize=32)(DrivenModel)


def _flow(move: Move) -> Flow:
    rate = sympy.Mul(*map(sympy.Symbol, filter(None, [move.amount, move.gate, move.ends[0]])))
    return Flow.between(*move.ends, rate, move.place or SourceLocation())


def _with_moves(model: Model, added: list[Flow]) -> Roles:
    """Susceptible people who are moved among the infected count as infections."""
    roles = model.roles
    imported = [
        index
        for index, flow in enumerate(added, len(model.flows))
        if flow.source in roles.susceptible and flow.target in roles.infected
    ]
    together = [
        Flow.between(group[0], name, sympy.S.Zero, SourceLocation())
        for group in roles.populations
        for name in group[1:]
    ]
    return replace(
        roles,
        infections=(*roles.infections, *imported),
        tallies=tuple(name for name in roles.tallies if all(f.source != name for f in added)),
        moves=(*roles.moves, *[(flow.source, flow.target) for flow in added]),
        populations=tuple(joined(model.compartments, [*together, *added])),
    )


def with_destinations(model: Model, measures: Sequence[Measure], declared: Sequence[Any]) -> Model:
    """With the compartments that only moves fill, which have to be `declared` as initial values."""
    model = model.undriven if isinstance(model, DrivenModel) else model
    taken = {*map(str.casefold, model.compartments), *model.parameters, *model.definitions}
    new = [n for n in map(canonical, declared) if not {n, n.casefold()} & taken]
    moves = {move: m for m in measures if (move := m.move_in(model, new))}
    members = names_in(model.definitions.get("N", sympy.S.Zero))
    is_automatic = "N" in model.definitions and "N" not in model.written.definitions
    # A flow that never happens makes them part of the population, and so of an undefined N.
    joining = [
        Flow.between(*move, sympy.S.Zero, measure.place("move") or SourceLocation())
        for move, measure in moves.items()
        if set(move) & set(new) or (is_automatic and all(move) and len(set(move) - members) == 1)
    ]
    if not joining:
        return model
    added = {name: flow.place for flow in joining for name, _ in flow.changes if name in new}
    written = replace(
        model.written,
        compartments=[*model.compartments, *added],
        flows=[*model.written.flows, *joining],
        locations=model.written.locations | added,
    )
    roles = {"infected": model._infected, "new_infections": model._new_infections}
    return Model._from_statements(
        written, model.parameters, text=model.text, origin=model._origin, **roles
    )


def idle_flows(model: Model, values: Values) -> frozenset[int]:
    """Those that these values stop, if that lets more people be followed as a cohort."""
    variant = model.at(values)
    return next((idle for idle, kept in model._variants.items() if kept is variant), frozenset())
