"""A problem's trajectory as knots and regimes, and its numbers as features of the unknowns."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.analysis.entries import Entry, assigned
from kermack.engine.switches import has_switches
from kermack.errors import InputError
from kermack.fitting.expansion import NotExpanded
from kermack.fitting.problem import Problem
from kermack.model.codegen import evaluate
from kermack.model.parameters import Target, names_in, read_value
from kermack.model.schedule import as_line
from kermack.model.series import Series

_MOST_WINDOWS = 5
_MOST_NUMBERS = 2_000_000
_NEVER = sympy.Float(1e300)
Wanted = tuple[str, int, float]  # a parameter, in a stratum, just before a time


class Regimes:
    """Between two `fixed` knots there is a regime for each way in which the `windows` can be open.

    These are the measures whose times are fitted. `knots` has their starts and ends, and then the
    fitted times at which a rate switches by itself. All are expressions of the `symbols`.
    """

    def __init__(self, problem: Problem, last: float) -> None:
        self.problem, self.scenario = problem, problem.at(problem.present)
        scenario, system = self.scenario, self.scenario._system
        self.timeline = timeline = scenario._timeline
        is_plain = not any(m.is_triggered or m.is_instant for m in scenario._measures)
        if not is_plain or system.model.events or has_switches(system.program):
            raise NotExpanded
        self.symbols = [sympy.Symbol(f"unknown {k}") for k in range(len(problem.unknowns))]
        self.features: dict[Entry, Expr] = {}
        self._find_features()
        self.windows: list[int] = []
        self.knots: list[Expr] = []
        for k, measure in enumerate(scenario._measures):
            self._add_window(k, measure)
        fixed = self._own_switches(last)
        if timeline:
            tables = [table for k, table in enumerate(timeline.timetables) if k not in self.windows]
            t = 0.0
            while (
                t := min(
                    [timeline.piece(t, frozenset()).end, *(each.next_knot(t) for each in tables)]
                )
            ) < last:
                fixed.append(t)
            for name, series in scenario._parameters.of_type(Series).items():
                if any(isinstance(t, Expr) and names_in(t) & self._moved for t in series.times):
                    raise NotExpanded(name)
        self.fixed = np.unique([t for t in fixed if 0 < t < last])
        starts = np.r_[0.0, self.fixed].tolist()
        ways = list(itertools.product((False, True), repeat=min(len(self.windows), _MOST_WINDOWS)))
        if (
            len(self.windows) > _MOST_WINDOWS
            or len(starts) * len(ways) * len(system.p) > _MOST_NUMBERS
        ):
            raise NotExpanded
        self.regimes: dict[Any, int] = {}
        self.table = np.array([self._regime(t, way) for t in starts for way in ways])

    def _find_features(self) -> None:
        """The unknowns, and the single numbers that are computed from them."""
        scenario, parameters, unknowns = (
            self.scenario,
            self.scenario._parameters,
            self.problem.unknowns,
        )
        self.features = dict(zip([each.entry for each in unknowns], self.symbols, strict=True))
        targets = set(parameters.of_type(Target))
        self._moved = parameters.affected_by(
            {each.entry.base for each in unknowns} & scenario._values.keys() | targets
        )
        self._written = {
            e.base: s
            for e, s in self.features.items()
            if e.part is None and isinstance(scenario._parameters.get(e.base), float)
        }
        varying = self.timeline.varying if self.timeline else set()
        given = {name: parameters[name] for name in parameters.order}
        for name, text in scenario.initial.items():
            with suppress(InputError):
                given[name] = read_value(text, scenario._values, "", None)
        for name, value in given.items():
            if isinstance(value, Expr) and (names := names_in(value)) & self._moved:
                is_timed = (
                    name in scenario._values
                    and names & varying
                    and not name.endswith((".from", ".until", ".duration"))
                )
                if not is_timed and (whole := self._in_unknowns(value)) is not None:
                    self.features[Entry(name, name)] = self._written[name] = whole

    def _in_unknowns(self, expression: Expr) -> Expr | None:
        values, parts = self.scenario._values, {}
        for name in names_in(expression):
            if name in self._written:
                parts[sympy.Symbol(name)] = self._written[name]
            elif name in self._moved or np.ndim(values.get(name, [])):
                return None
            else:
                parts[sympy.Symbol(name)] = sympy.Float(values[name], 17)
        return expression.xreplace(parts)

    def _time(self, expression: Expr) -> Expr:
        if (found := self._in_unknowns(expression)) is None:
            raise NotExpanded
        return found

    def _add_window(self, k: int, measure: Any) -> None:
        names = {key: measure.number(key) for key in ("from", "until", "duration", "every")}
        if not self._moved & set(names.values()):
            return
        given = {
            key: self._time(sympy.Symbol(n)) for key, n in names.items() if n in measure.numbers
        }
        if "every" in given or given.keys() >= {"until", "duration"}:
            raise NotExpanded
        start = given.get("from", sympy.S.Zero)
        self.windows.append(k)
        self.knots += [
            start,
            start + given["duration"] if "duration" in given else given.get("until", _NEVER),
        ]

    def _own_switches(self, last: float) -> list[float]:
        """Those of the rates that stay where they are. Others join the `knots`."""
        model, varying = self.scenario._written, self.timeline.varying if self.timeline else set()
        for step in model.schedule.time_steps:
            if names_in(step) & varying:
                raise NotExpanded
            if names_in(step) & self._moved:
                if (line := as_line(step)) is None:
                    raise NotExpanded
                self.knots.append(self._time(-line[0] / line[1]))
        moving = [
            evaluate(knot, self.point(self.problem.present))
            for knot in self.knots[2 * len(self.windows) :]
        ]
        own = model.schedule.restarts(self.scenario._values, 0.0, last)
        return [t for t in own.tolist() if not np.isclose(t, moving, 1e-12, 0).any()]

    def point(self, theta: np.ndarray) -> dict[str, float]:
        return {
            symbol.name: value for symbol, value in zip(self.symbols, theta.tolist(), strict=True)
        }

    def _regime(self, t: float, way: Sequence[bool]) -> int:
        """Its number, or -1 if two measures would set one parameter."""
        if not (timeline := self.timeline):
            return self.regimes.setdefault((0.0, frozenset()), 0)
        on = (
            timeline.scheduled(t)
            .difference(self.windows)
            .union(itertools.compress(self.windows, way))
        )
        try:
            start = max(timeline.piece(t, on).start, 0.0)
        except InputError:
            return -1
        return self.regimes.setdefault((start, on), len(self.regimes))

    def numbers(self, features: np.ndarray, wanted: Sequence[Wanted]) -> np.ndarray:
        """The initial state, `p` in each regime, and the parameters that are `wanted`."""
        scenario = assigned(
            self.problem.scenario, dict(zip(self.features, features.tolist(), strict=True))
        )
        system, timeline = scenario._system, scenario._timeline
        parts = [system.initial]
        parts += [
            timeline.system(timeline.piece(*key)).p if timeline else system.p
            for key in self.regimes
        ]
        known: dict[float, Any] = {}
        for name, stratum, t in wanted:
            if t not in known:
                known[t] = (
                    timeline.values_at(t, timeline.scheduled(t))
                    if timeline and t >= 0
                    else scenario._values
                )
            parts.append(np.ravel(known[t][name])[[stratum if np.ndim(known[t][name]) else 0]])
        return np.concatenate(parts)

    def wanted(self, name: str, stratum: int, t: float) -> Wanted:
        """The time is -1 for one that never changes."""
        timeline, scenario = self.timeline, self.scenario
        if not (timeline and name in timeline.varying):
            return name, stratum if np.ndim(scenario._values[name]) else 0, -1.0
        if name in scenario._parameters.affected_by(
            {n for k in self.windows for n in scenario._measures[k].changes}
        ):
            raise NotExpanded
        return name, stratum, float(np.nextafter(t, 0.0))
