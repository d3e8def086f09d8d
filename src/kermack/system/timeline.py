"""Series and interventions: the values and the system that are in force at each time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from sympy import Expr

from kermack.errors import ComputationError, InputError, NotApplicable, listing
from kermack.model.driven import FEWEST, DrivenModel, Move, driven, idle_flows, slope_name
from kermack.model.functions import ORIGIN
from kermack.model.interventions import Measure
from kermack.model.model import Model
from kermack.model.outputs import Outputs
from kermack.model.parameters import Parameters, Spread, Target, Values, names_in
from kermack.model.series import Series
from kermack.system.dynamics import Dynamics
from kermack.system.strata import chosen_strata
from kermack.system.timeline_checks import check_changes, series_notes
from kermack.system.timetable import Timetable

On = frozenset[int]  # the measures that are in force
_MOST_KNOTS = 100_000
_MOST_KEPT = 20_000_000  # numbers in the systems that are kept
_FEWEST = 1e-10  # of all people
_POLYNOMIAL = 1e-10  # how well a piece follows a curve
_NODES = {1: np.array([-1.0, 1.0, 0.0]), 3: np.array([-1.0, -0.5, 0.5, 1.0, 0.0])}


class Builder(Protocol):
    """`values` may be those of a later time; the initial values stay those of the start."""

    varying: set[str]

    @property
    def spread(self) -> Spread: ...

    def system(self, model: Model, values: Values) -> Any: ...

    def process(self, model: Model, values: Values) -> Any: ...

    def fixed_parameters(self, model: Model) -> set[str]: ...


class Piece(NamedTuple):
    """The values between two times. Drifting ones are those at the middle, and have `slopes`."""

    start: float
    end: float
    values: Values
    slopes: Mapping[str, Any]
    population: np.ndarray | None = None  # the slopes of its own numbers, by power


class Timeline:
    """`values` are those at t = 0 without interventions."""

    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        values: Values,
        measures: Sequence[Measure],
        outputs: Outputs,
        builder: Builder,
    ) -> None:
        self.parameters, self.values, self.measures = parameters, values, measures
        self.outputs, self.builder, self._written = outputs, builder, model
        series = parameters.of_type(Series)
        self.curves = {name: parameters.curve(name, builder.spread, values) for name in series}
        self.timetables = [Timetable(measure, values) for measure in measures]
        self.triggered = [k for k, measure in enumerate(measures) if measure.is_triggered]
        self._following = parameters.affected_by(set(series))
        numbers = {name for measure in measures for name in measure.numbers}
        self._changed = parameters.affected_by({n for m in measures for n in m.changes}) - numbers
        self.varying = builder.varying = self._following | self._changed
        check_changes(parameters, values, self.curves, measures, self.varying)
        outputs.require_steady_totals(self.varying)
        ones = dict.fromkeys(self.varying, 1.0)
        self._idle = idle_flows(model, Values(values | ones))
        self.held_model: Model = driven(model, self._idle)
        self._pieces: dict[Any, Piece] = {}
        self._systems: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        kept = {k: v for k, v in vars(self).items() if k not in ("baseline", "first")}
        return kept | {"_pieces": {}, "_systems": {}}

    @cached_property
    def baseline(self) -> Any:
        """The system of the model as it is written, at t = 0 without interventions."""
        system = self.builder.system(self.held_model, self.values)
        for name in sorted(self.varying & self.builder.fixed_parameters(self.held_model)):
            raise self._is_structure(name)
        return system

    @cached_property
    def masks(self) -> list[Any]:
        """For each measure, 1 in the strata where it acts."""
        return [
            chosen_strata(m, self.baseline) if "where" in m.keys else 1.0 for m in self.measures
        ]

    @cached_property
    def _start(self) -> Values:
        """A parameter that will differ by stratum does so throughout, so that the channels stay."""
        wide = {
            name
            for measure, mask in zip(self.measures, self.masks, strict=True)
            for name, (_, number) in measure.changes.items()
            if np.ndim(mask) or np.ndim(self.values[number])
        }
        if not wide:
            return self.values
        ones = np.ones(self.baseline.channels.strata)
        return self._recomputed(self.values, wide, lambda n, v: v * ones if n in wide else v)

    def _recomputed(self, values: Values, names: set[str], adjusted: Any) -> Values:
        stale = self.parameters.affected_by(names) & self._changed
        known = {name: value for name, value in values.items() if name not in stale}
        # A series or a target is not computed anew: its value at this time is the one to adjust.
        roots = self.parameters.of_type(Series | Target)
        return self.parameters.evaluated(
            self.builder.spread, known, lambda n, v: adjusted(n, values[n] if n in roots else v)
        )

    def scheduled(self, t: float) -> On:
        """Those without a trigger that are on at `t`."""
        tables = enumerate(self.timetables)
        return frozenset(k for k, table in tables if k not in self.triggered and table.is_open(t))

    def next_knot(self, t: float) -> float:
        """The first time after `t` at which a series or a timetable has something new."""
        knots = [table.next_knot(t) for table in self.timetables]
        for curve in self.curves.values():
            knots += curve.times[(k := curve.piece(t)) : k + 1].tolist()
        return min(knots, default=math.inf)

    def knots(self, start: float, end: float) -> np.ndarray:
        if sum(table.count(start, end) for table in self.timetables) > _MOST_KNOTS:
            raise ComputationError("an intervention is repeated too often", "Take a shorter time.")
        found = [start]
        while found[-1] <= end and found[-1] < math.inf:
            found.append(self.next_knot(found[-1]))
        return np.array(found[1:-1])

    def values_at(self, t: float, on: On) -> Values:
        values = self._start
        if self.curves:
            known = {name: value for name, value in values.items() if name not in self._following}
            known |= {n: _shaped(curve(t), values[n]) for n, curve in self.curves.items()}
            values = self.parameters.evaluated(
                self.builder.spread, known, lambda name, value: _shaped(value, self._start[name])
            )
        changes = [(k, *item) for k in sorted(on) for item in self.measures[k].changes.items()]
        if not changes:
            return values

        def adjusted(name: str, value: Any) -> Any:
            own = [(k, how, values[number]) for k, n, (how, number) in changes if n == name]
            self._refuse_two_sets([k for k, how, _ in own if how == "set"], name, t)
            for k, how, number in sorted(own, key=lambda change: change[1] == "scale"):
                new = number if how == "set" else value * number
                value = np.where(self.masks[k], new, value) if np.ndim(self.masks[k]) else new
            return _shaped(value, self._start[name])

        return self._recomputed(values, {name for _, name, _ in changes}, adjusted)

    @cached_property
    def reaches_outputs(self) -> bool:
        return any(names_in(output) & self.varying for output in self.outputs.named.values())

    def values_along(
        self, times: np.ndarray, on: Sequence[On], expressions: Sequence[Expr]
    ) -> Values:
        """What the expressions need of them, with a row for each time where they vary."""
        names = self.varying & {name for e in expressions for name in names_in(e)}
        each = [*map(self.values_at, times.tolist(), on)] if names else []
        rows = {name: np.reshape([v[name] for v in each], (len(times), -1)) for name in names}
        return Values(self.values | rows)

    def _refuse_two_sets(self, setters: list[int], name: str, t: float) -> None:
        for first, second in [(a, b) for a in setters for b in setters if a < b]:
            if np.any(self.masks[first] * self.masks[second]):
                raise self.measures[second].error(
                    f"{name} is set while '{self.measures[first].name}' sets it too, at t = {t:g}",
                    "Let one end before the other starts, or use scale, whose factors multiply.",
                    f"set.{name}",
                )

    def held(self, t: float, on: On) -> Any:
        """With the values of this moment for ever, and a flow for each move at a rate."""
        flowing = [k for k in sorted(on) if self._is_flow(self.measures[k])]
        model, values = self.held_model, self.values_at(t, on)
        if flowing:
            gates = {k: self.measures[k].gate * np.ndim(self.masks[k]) for k in flowing}
            moves = tuple(_move(self.measures[k])._replace(gate=gates[k]) for k in flowing)
            model = driven(self._written, self._idle, moves)
            values = Values(values | {gates[k]: self.masks[k] for k in flowing if gates[k]})
        return self._built(model, values, is_held=bool(flowing))

    def held_notes(self, t: float) -> tuple[str, ...]:
        return series_notes(self.curves) + tuple(
            f"R0 and equilibria leave out the people whom '{measure.name}' moves. Use solve for "
            "the effective reproduction number."
            for measure, table in zip(self.measures, self.timetables, strict=True)
            if measure.move and not self._is_flow(measure) and table.start <= t
        )

    def _is_flow(self, measure: Measure) -> bool:
        """Imported cases are none: they would leave no disease-free state."""
        infected, (source, target) = self._written.roles.infected, measure.move or (None, None)
        return measure.amount == "rate" and (source in infected or target not in infected)

    def _built(self, model: Model, values: Values, *, is_held: bool = False) -> Any:
        """Plain states see the gates of moves only through `p`, which `system` sets."""
        names = sorted(self.varying)
        if is_held or self.baseline.channels.people is not None:
            names += [m.gate for m in self.measures if m.gate in model.parameters]
        key = (model, is_held, *(np.asarray(values[name]).tobytes() for name in names))
        if (system := self._systems.get(key)) is None:
            system = self.builder.system(model, values)
            first = self._systems.setdefault(model, system)
            same = system.p.shape == first.p.shape and system.size == first.size
            base = self._totals
            if not (same and (abs(system.totals(system.initial) - base) <= 1e-9 * abs(base)).all()):
                raise self._is_structure(listing(sorted(self.varying & set(model.parameters))))
            if len(self._systems) * (len(system.p) + system.size + 500) < _MOST_KEPT:
                self._systems[key] = system
        return system

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.baseline.totals(self.baseline.initial)

    def _is_structure(self, names: str) -> NotApplicable:
        return NotApplicable(
            f"{names} cannot change in time, because it says who the people are",
            "Give what changes a parameter of its own, or move people with an intervention.",
        )

    # The system that is solved has a flow for each move, and follows linear series exactly.

    @cached_property
    def drifting(self) -> set[str]:
        found = self.parameters.affected_by({n for n, c in self.curves.items() if c.is_linear})
        changes = [item for measure in self.measures for item in measure.changes.items()]
        return self.parameters.affected_by(found | {n for n, (_, by) in changes if by in found})

    @cached_property
    def numbers_drift(self) -> bool:
        """Whether a linear series reaches the population's own numbers."""
        if not (self.drifting and self._own(self.baseline).size):
            return False
        times = [t for curve in self.curves.values() for t in curve.extremes]
        each = [frozenset(), *[frozenset([k]) for k, m in enumerate(self.measures) if m.changes]]
        for on in each:
            for t in times:
                now, then = self.values_at(t, on), self.values_at(0.0, on)
                mixed = Values(now | {name: then[name] for name in self.drifting})
                one, other = (self._own(self._built(self.held_model, v)) for v in (now, mixed))
                if not np.array_equal(one, other):
                    return True
        return False

    def _own(self, system: Dynamics) -> np.ndarray:
        parts = system.channels.entries_of.values()
        return system.p[max((part.stop for part in parts), default=0) :]

    @cached_property
    def model(self) -> DrivenModel:
        moves = [_move(measure) for measure in self.measures if measure.move]
        used = {name for flow in self._written.flows for name in names_in(flow.rate)}
        self._curved = sorted(self.drifting & (used | {move.amount for move in moves}))
        is_plain = set(self._curved) <= self.curves.keys() and not self.numbers_drift
        is_plain &= not any(
            by in self.drifting for m in self.measures for _, by in m.changes.values()
        )
        self._degree = (1 if is_plain else 3) if self._curved or self.numbers_drift else 0
        if not (moves or self._degree):
            return driven(self._written, self._idle)
        return driven(
            self._written,
            self._idle,
            tuple(moves),
            tuple(self._curved),
            self._degree,
            self.numbers_drift,
        )

    @cached_property
    def people(self) -> np.ndarray:
        """By stratum, at the start."""
        return self.baseline.by_stratum(self.baseline.initial).sum(axis=0)

    def flow(self, k: int) -> int:
        """That of measure k's move, in the `model`."""
        return len(self._written.flows) + sum(bool(measure.move) for measure in self.measures[:k])

    def gate(self, k: int) -> Any:
        """Of measure k, while it is open. Arrivals are shared by the sizes of the strata."""
        move, mask = self.measures[k].move, self.masks[k]
        if move and not move[0] and len(self.people) > 1:
            return mask * self.people / (mask * self.people).sum()
        return mask

    def with_gates(self, values: Values, gates: Mapping[int, Any]) -> Values:
        """With the hidden parameters of the `model`. Other gates are shut, and nothing drifts."""
        return Values(values | self._shut | {self.measures[k].gate: gates[k] for k in gates})

    @cached_property
    def _shut(self) -> dict[str, Any]:
        hidden = {m.gate: 0 * self.gate(k) for k, m in enumerate(self.measures) if m.move}
        hidden |= {FEWEST: _FEWEST * float(self.people.sum() or 1.0)} if hidden else {}
        hidden[ORIGIN.name] = 0.0
        for name in self._curved if self.model else ():
            hidden |= {slope_name(name, k + 1): 0 * self._start[name] for k in range(self._degree)}
        return hidden

    def piece(self, t: float, on: On, idle: On = frozenset(), *, in_steps: float = 0.0) -> Piece:
        """What holds from `t` on. The `idle` measures have nobody left to move.

        With `in_steps`, the population's own numbers change by at most that share in a piece.
        """
        measures = self.measures
        gates = {
            k: self.gate(k) for k in on - idle if measures[k].move and not measures[k].is_instant
        }
        low, high = -math.inf, math.inf
        for curve in self.curves.values():
            k = curve.piece(t)
            low = max([low, *curve.times[max(k - 1, 0) : k].tolist()])
            high = min([high, *curve.times[k : k + 1].tolist()])
        while True:
            if (key := (low, high, on, idle, in_steps)) not in self._pieces:
                if len(self._pieces) > _MOST_KNOTS:
                    self._pieces.clear()
                self._pieces[key] = self._fitted(t, low, high, on, gates, in_steps)
            if (found := self._pieces[key]).end > low:
                return found
            middle = (low + high) / 2
            low, high = (low, middle) if t < middle else (middle, high)

    def _fitted(
        self, t: float, low: float, high: float, on: On, gates: Mapping[int, Any], in_steps: float
    ) -> Piece:
        """It ends at `low` if a polynomial does not follow the values all the way."""
        if not (self.model and self._degree and high - low < math.inf):
            return Piece(low, high, self.with_gates(self.values_at(t, on), gates), {})
        middle, half, nodes = (low + high) / 2, (high - low) / 2, _NODES[self._degree]
        times = np.clip(middle + half * nodes, low, math.nextafter(high, low))
        samples = [self.values_at(time, on) for time in times.tolist()]
        tables = {name: np.array([sample[name] for sample in samples]) for name in self._curved}
        if self.numbers_drift:
            tables[""] = np.array([self._own(self._built(self.held_model, s)) for s in samples])
        inverse, fits = np.linalg.inv(np.vander(nodes[:-1], increasing=True)), {}
        for name, table in tables.items():
            found, size = inverse @ table[:-1], np.abs(table).max()
            is_poor = np.abs(found[0] - table[-1]).max() > _POLYNOMIAL * size
            if not name and in_steps:
                is_poor = np.ptp(table, axis=0).max() > in_steps * max(
                    size, self._own(self.baseline).max()
                )
            if is_poor and half > 1e-9 * max(abs(middle), 1.0):
                return Piece(low, low, Values(), {})
            fits[name] = [found[k] / half**k for k in range(1, len(found))]
        own = np.concatenate(fits.pop("")) if "" in fits else None
        slopes = {slope_name(n, k): c for n, each in fits.items() for k, c in enumerate(each, 1)}
        values = self.with_gates(samples[-1], gates)
        return Piece(low, high, values, slopes | {ORIGIN.name: middle}, own)

    def system(self, piece: Piece) -> Any:
        system = self._built(self.model, piece.values)
        p, gates = system.p.copy(), {m.gate: piece.values[m.gate] for m in self.measures if m.move}
        for name, value in (gates | dict(piece.slopes)).items():
            p[system.channels.entries_of[name]] = value
        if piece.population is not None:
            p[len(p) - len(piece.population) :] = piece.population
        system = system.with_numbers(p)
        system.values, system.timeline = piece.values, self
        return system

    @cached_property
    def first(self) -> Any:
        """The system from which `integrate` starts. It has the values of the baseline."""
        self._refuse_clashes()
        start = Piece(0.0, 0.0, self.with_gates(self._start, {}), {})
        try:
            return self.system(start)
        except InputError as error:
            for measure in [m for m in self.measures if m.changes and "where" in m.keys][:1]:
                raise measure.error(
                    f"where cannot be followed: {error.cause}",
                    "Leave where out, or use it on a parameter of the model's own rates.",
                    "where",
                ) from None
            raise

    @property
    def has_other_states(self) -> bool:
        """Whether the moves need states that the model as it is written does not."""
        return bool(self.first.size != self.baseline.size)

    @property
    def notes(self) -> tuple[str, ...]:
        used = {name for flow in self._written.flows for name in names_in(flow.rate)}
        return series_notes(self.curves) + tuple(
            f"'{measure.name}' changes {name}, and so {listing(sorted(following))} as well, which "
            f"is computed from it."
            for measure in self.measures
            for name in used.intersection(measure.changes)
            if (following := self.parameters.affected_by({name}) & used - {name})
        )

    def _refuse_clashes(self) -> None:
        """Before any work, where the timetables show them."""
        for table in self.timetables * (sum("set" in m.keys for m in self.measures) > 1):
            self.values_at(table.start, self.scheduled(table.start))


def _move(measure: Measure) -> Move:
    assert measure.move
    amount = None if measure.is_instant else measure.number(measure.amount or "")
    return Move(measure.move, measure.gate, amount, measure.is_rationed, measure.place("move"))


def _shaped(value: Any, like: Any) -> Any:
    return np.full(np.shape(like), value) if np.ndim(like) > np.ndim(value) else value
