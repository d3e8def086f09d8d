"""The period with which a system's rates and interventions repeat."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import NotApplicable, SourceLocation
from kermack.model.codegen import evaluate
from kermack.model.functions import TIME, Comparison, Floor, If, Step, nodes
from kermack.model.schedule import Schedule
from kermack.system.dynamics import Dynamics

_MOST_TURNS = 64  # of the slowest rate, in a common period
_STATE_IT = "If the rates do repeat, give their period as `period` under [time]."


class Forcing(NamedTuple):
    """From `start` on, the rates repeat with `period`. It is None if they are constant by then."""

    period: float | None
    start: float = 0.0


def forcing(system: Dynamics, given: float | None = None) -> Forcing:
    """Of the rates and the repeated interventions. A `given` period is checked, and then used.

    Raises NotApplicable, with the line of the rate or the intervention, if there is no period.
    """
    if not (system.program.schedules or system.timeline):
        return Forcing(None)
    if ("forcing", given) not in system._kept:
        waves = plain_waves(system)
        is_one = not given and len(waves) == 1
        system._kept["forcing", given] = Forcing(waves[0]) if is_one else _forcing(system, given)
    return system._kept["forcing", given]


def plain_waves(system: Dynamics) -> list[float]:
    """Their periods, ascending, if time enters only through sums of sines and cosines.

    Such rates hide no pulse, so nothing has to be searched for one.
    """
    if system.timeline:
        return []
    if "waves" not in system._kept:
        system._kept["waves"] = []
        system.rhs(0.0, system.initial)  # fills in the fields that depend on numbers alone
        w, periods = system.program.at(system.p).w, set()
        for stage, schedule in system.program.schedules.items():
            fields = stage.operands.items()
            values = {s.name: w[field.positions] for s, field in fields if field.is_steady}
            if (waves := _waves(schedule)) is None:
                return []
            for height, speed in waves:
                if not np.any(evaluate(height, values)):
                    return []
                speeds = np.abs(np.ravel(evaluate(speed, values))).tolist()
                periods |= {float(f"{2 * math.pi / s:.15g}") for s in set(speeds) if s}
        system._kept["waves"] = sorted(periods)
    return system._kept["waves"]


@functools.lru_cache(maxsize=64)
def _waves(schedule: Schedule) -> list[tuple[Expr, Expr]] | None:
    """The height and the angular speed of each."""
    if schedule.time_steps or schedule.state_steps:
        return None
    found = []
    for curve in schedule._curves:
        waves = {n: sympy.Dummy() for n in curve.atoms(sympy.sin, sympy.cos) if n.has(TIME)}
        if (plain := curve.xreplace(waves)).has(TIME, If, Step):
            return None
        for wave, symbol in waves.items():
            if wave.has(If, Step):
                return None
            height, speed = plain.diff(symbol), wave.args[0].diff(TIME)
            if height.has(*waves.values()) or speed.has(TIME):
                return None
            found.append((height.evalf(17), speed.evalf(17)))
    return found


def _forcing(system: Dynamics, given: float | None) -> Forcing:
    reader = _Reader(system)
    period = given if given and (reader.periods or reader.trends) else reader.common_period()
    start = 0.0 if reader.last_switch < 0 else reader.last_switch + (period or 1.0)
    if period is None:
        return Forcing(None, start)
    start = period * math.ceil(start / period)

    def repeats_after(shift: float) -> bool:
        turns = [shift / every for every in reader.rounds]
        is_whole = all(math.isclose(turn, round(turn), rel_tol=1e-11) for turn in turns)
        return is_whole and all(_repeats(held, start, period, shift) for held in reader.systems)

    if given and not repeats_after(given):
        raise NotApplicable(
            f"the rates do not repeat after the stated period of {given:g}",
            "Correct or remove `period` under [time], and write a wave as cos(2*pi*t/period).",
            _place(system, TIME),
        )
    halves = (period / 2**k for k in range(1, 1 if given else 4))  # as in sin(t)^2
    return Forcing(min([period, *itertools.takewhile(repeats_after, halves)]), start)


def phases(system: Dynamics, start: float, period: float) -> np.ndarray:
    """Times in one period, of which some lie in every pulse, however short."""
    edges = np.r_[start, system.restarts(start, start + period), start + period]
    spread = start + period * ((np.arange(16) + 1) * 0.6180339887 % 1)
    inside = edges[:-1] + 0.4142135624 * np.diff(edges)
    return np.r_[spread, inside[np.diff(edges) > 1e-9 * period]]


def _repeats(system: Dynamics, start: float, span: float, shift: float) -> bool:
    times = np.r_[phases(system, start, span), phases(system, start + shift, span) - shift]
    x = np.random.default_rng(0).uniform(0.1, 1, system.size) * (system.initial.max() or 1.0)
    gap = highest = np.zeros(system.channels.count)
    for t in times.tolist():
        now, later = (np.nan_to_num(system.fluxes(t + ahead, x)) for ahead in (0.0, shift))
        gap, highest = np.maximum(gap, np.abs(now - later)), np.maximum(highest, np.abs(now))
    return bool(np.all(gap <= 1e-9 * highest))


def _place(system: Dynamics, part: Expr) -> SourceLocation | None:
    flows = system.model.flows
    return next((f.place for wanted in (part, TIME) for f in flows if f.rate.has(wanted)), None)


class _Reader:
    """Each part of a rate is a slope times t, plus something periodic."""

    def __init__(self, system: Dynamics) -> None:
        self.last_switch = -math.inf
        self.periods: dict[float, SourceLocation | None] = {}
        self.trends: list[SourceLocation | None] = []
        self.rounds: list[float] = []  # the periods of interventions
        self.systems = self._held(system.timeline) if system.timeline else [system]
        for each in self.systems:
            self._read_rates(each)

    def _held(self, timeline: Any) -> list[Dynamics]:
        """The systems that take turns, once all that ends has ended."""
        ends = [float(curve.times[-1]) for curve in timeline.curves.values()]
        for measure, table in zip(timeline.measures, timeline.timetables, strict=True):
            if measure.is_triggered:
                raise NotApplicable(
                    f"'{measure.name}' is set off by the state, and so has no period",
                    f"Leave it out with --without '{measure.name}', or use solve.",
                    measure.place("when"),
                )
            times = (table.start, table.end, table.last, *table.instants)
            ends += [t for t in times if t < math.inf]
            if table.every and table.last == math.inf:
                self.rounds.append(table.every)
                self.periods.setdefault(table.every, measure.place("every"))
        self.last_switch = last = max(ends, default=0.0)
        span = self.common_period() or 1.0
        edges = np.r_[last, timeline.knots(last, last + span), last + span]
        each = {timeline.scheduled(t): t for t in ((edges[1:] + edges[:-1]) / 2).tolist()}
        return [timeline.held(t, on) for on, t in each.items()]

    def _read_rates(self, system: Dynamics) -> None:
        system.rhs(0.0, system.initial)  # fills in the fields that depend on numbers alone
        w = system.program.at(system.p).w
        for stage in system.program.schedules:
            fields = stage.operands.items()
            values = {s.name: w[field.positions] for s, field in fields if field.is_steady}
            for expression in stage.expressions:
                if expression.has(TIME):
                    self._read(system, self._in_the_end(expression, values), values)

    def _in_the_end(self, expression: Expr, values: Mapping[str, Any]) -> Expr:
        """With each condition such as `t < 30` as it stays, and without waves of no height."""
        if not expression.has(TIME) or expression == TIME:
            return expression
        node = expression.func(*[self._in_the_end(part, values) for part in expression.args])
        if node.is_Mul and any(
            _is_number(part, values) and not np.any(evaluate(part, values)) for part in node.args
        ):
            return sympy.S.Zero
        if isinstance(node, Comparison):
            lead = node.args[0] - node.args[1]
            slope = _slopes(lead, values)[lead]
            is_steady = all(s == TIME or s.name in values for s in lead.free_symbols)
            if is_steady and (np.all(slope > 0) or np.all(slope < 0)):
                # A periodic part, as in floor(t/365) < 3, can put the switch off by its period.
                delay = max((period for period, _ in _periods(lead, values)), default=0.0)
                crossing = float(np.max(-evaluate(lead, values) / slope)) + delay
                self.last_switch = max(self.last_switch, crossing)
                return sympy.Integer(int(type(node).holds(float(np.max(slope)), 0.0)))
        return node

    def _read(self, system: Dynamics, expression: Expr, values: Mapping[str, Any]) -> None:
        slopes = _slopes(expression, values)
        if np.any(slopes[expression] != 0):
            unknown = [node for node, slope in slopes.items() if np.isnan(slope).any()]
            self.trends.append(_place(system, [*unknown, expression][0]))
        for period, node in _periods(expression, values):
            self.periods.setdefault(period, _place(system, node))

    def common_period(self) -> float | None:
        if self.trends:
            raise NotApplicable(
                "a rate keeps changing in time and has no period",
                f"Replace the trend by a constant, or end it, as with min(t, 100). {_STATE_IT}",
                self.trends[0],
            )
        if not self.periods:
            return None
        longest, turns = max(self.periods), 1
        for period, place in self.periods.items():
            ratio = Fraction(longest / period).limit_denominator(_MOST_TURNS)
            turns = math.lcm(turns, ratio.denominator)
            if turns > _MOST_TURNS or not math.isclose(ratio, longest / period, rel_tol=1e-11):
                raise NotApplicable(
                    f"the rates have no common period: one repeats after {period:.10g}, another "
                    f"after {longest:.10g}",
                    "Make the longer period a whole multiple of the shorter, such as 364 and 7.",
                    place,
                )
        return float(f"{turns * longest:.15g}")


def _is_number(part: Expr, values: Mapping[str, Any]) -> bool:
    return all(symbol != TIME and symbol.name in values for symbol in part.free_symbols)


def _slopes(expression: Expr, values: Mapping[str, Any]) -> dict[Expr, Any]:
    """By part, children first. NaN where it is not a line plus something periodic."""
    slopes: dict[Expr, Any] = {}
    for node in nodes(expression):
        moving = [part for part in node.args if np.any(slopes[part] != 0)]
        slope: Any = np.nan
        if not moving:
            slope = float(node == TIME)
        elif node.is_Add:
            slope = sum(slopes[part] for part in moving)
            gross = sum(np.abs(slopes[part]) for part in moving)
            slope = np.where(np.abs(slope) <= 1e-12 * gross, 0.0, slope)  # as in mod(t, 365)
        elif node.is_Mul:
            others = [part for part in node.args if part != moving[0]]
            if all(_is_number(part, values) for part in others):
                slope = slopes[moving[0]] * math.prod(evaluate(part, values) for part in others)
        elif isinstance(node, Floor):
            slope = slopes[moving[0]]
        elif isinstance(node, sympy.sin | sympy.cos):
            slope = 0.0 * slopes[moving[0]]
        slopes[node] = slope
    return slopes


def _periods(expression: Expr, values: Mapping[str, Any]) -> Iterator[tuple[float, Expr]]:
    slopes = _slopes(expression, values)
    for node in slopes:
        if isinstance(node, Floor | sympy.sin | sympy.cos):
            turn = 1.0 if isinstance(node, Floor) else 2 * math.pi
            for speed in np.unique(np.abs(slopes[node.args[0]])).tolist():
                if speed > 0:
                    yield turn / speed, node
