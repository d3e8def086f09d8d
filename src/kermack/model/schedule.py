"""When rates switch or peak in time, found by interval arithmetic so that none is missed."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import ComputationError
from kermack.model.codegen import evaluate
from kermack.model.functions import TIME, WHOLE, Comparison, Equal, Floor, If, Step, nodes

Interval = tuple[Any, Any]
_MAX_PIECES = 400_000


def enclose(expression: Expr, values: Mapping[str, Any], start: Any, end: Any) -> Interval:
    """Bounds on an expression over each interval [start, end]. A value may be an Interval too."""
    known: dict[Expr, Interval] = {TIME: (start, end)}
    with np.errstate(all="ignore"):
        for node in nodes(expression):
            if node.is_Atom and node != TIME:
                value = values[node.name] if node.is_Symbol else float(node)
                known[node] = value if isinstance(value, tuple) else (value, value)
            elif node != TIME:
                low, high = _bounds(node, [known[argument] for argument in node.args])
                known[node] = (
                    np.where(np.isnan(low), -np.inf, low),
                    np.where(np.isnan(high), np.inf, high),
                )
    low, high, _ = np.broadcast_arrays(*known[expression], start)
    return low, high


def _hull(*values: Any) -> Interval:
    stacked = np.array(np.broadcast_arrays(*values))
    return stacked.min(axis=0), stacked.max(axis=0)


def _bounds(node: Expr, parts: list[Interval]) -> Interval:
    low, high = parts[0]
    if node.is_Add:
        return sum(part[0] for part in parts), sum(part[1] for part in parts)
    if node.is_Mul:
        for other in parts[1:]:
            corners = [np.multiply(a, b) for a in (low, high) for b in other]
            low, high = _hull(*[np.where(np.isnan(corner), 0.0, corner) for corner in corners])
        return low, high
    if node.is_Pow:
        least, most = _hull(*[np.float_power(a, b) for a in (low, high) for b in parts[1]])
        spans_zero, pole = (low < 0) & (high > 0), parts[1][0] < 0
        least = np.where(spans_zero, np.where(pole, -np.inf, np.minimum(least, 0)), least)
        return least, np.where(spans_zero & pole, np.inf, most)
    if isinstance(node, If):
        sure, never = (low > 0) | (high < 0), (low == 0) & (high == 0)
        hull = _hull(*parts[1], *parts[2])
        least, most = (
            np.where(sure, parts[1][side], np.where(never, parts[2][side], hull[side]))
            for side in (0, 1)
        )
        return least, most
    if isinstance(node, Equal):
        overlap = (low <= parts[1][1]) & (parts[1][0] <= high)
        return 1.0 * ((low == parts[1][1]) & (high == parts[1][0])), 1.0 * overlap
    if isinstance(node, Comparison):
        holds = type(node).holds
        return 1.0 * holds(high, parts[1][0]), 1.0 * holds(low, parts[1][1])
    if isinstance(node, sympy.sin | sympy.cos):
        shift = np.pi / 2 if isinstance(node, sympy.sin) else 0.0
        first, last = (low - shift) / (2 * np.pi), (high - shift) / (2 * np.pi)
        wave = np.sin if shift else np.cos
        least, most = _hull(wave(low), wave(high))
        has_crest, has_trough = np.floor(last) >= first, np.floor(last - 0.5) >= first - 0.5
        return np.where(has_trough, -1.0, least), np.where(has_crest, 1.0, most)
    rising = np.floor if isinstance(node, Floor) else getattr(np, node.func.__name__)
    return rising(low), rising(high)


class Schedule:
    """How a set of rates depends on time. Parameter values may be arrays, one entry a patch."""

    def __init__(self, expressions: Sequence[Expr], states: Set[Expr]) -> None:
        every = nodes(*expressions)
        steps = [node for node in every if isinstance(node, Step)]
        self.state_steps = [step for step in steps if step.free_symbols & states]
        self._time_steps = [s for s in steps if s.has(TIME) and not s.free_symbols & states]
        curves = dict.fromkeys(
            curve for expression in expressions for curve in _time_parts(expression, states)
        )
        self._curves = [curve for curve in curves if varies_smoothly(curve)]
        # The pieces of a series hide nothing.
        self._wavy = [c for c in self._curves if varies_smoothly(c.xreplace({WHOLE: sympy.S.Zero}))]

    @property
    def is_smoothly_forced(self) -> bool:
        """Whether a rate changes in time other than by jumps."""
        return bool(self._curves)

    def switches(self, values: Mapping[str, Any], start: float, end: float) -> np.ndarray:
        """The times in (start, end] at which a condition on time changes."""
        found = [
            _jumps(step, case, start, end)
            for step in self._time_steps
            for case in _cases(step, values)
        ]
        return distinct(found, start, end)

    def restarts(self, values: Mapping[str, Any], start: float, end: float) -> np.ndarray:
        """The switches, and the crests and flanks of smooth forcing: no pulse hides between."""
        found = [
            _features(curve, case, start, end)
            for curve in self._wavy
            for case in _cases(curve, values)
        ]
        return distinct([self.switches(values, start, end), *found], start, end)


def _time_parts(expression: Expr, states: Set[Expr]) -> list[Expr]:
    """The largest parts that depend on time and on no state."""
    if not expression.has(TIME):
        return []
    if not expression.free_symbols & states:
        return [expression]
    free = [part for part in expression.args if not part.free_symbols & states]
    found = [c for part in expression.args if part not in free for c in _time_parts(part, states)]
    if expression.is_Add or expression.is_Mul:
        free = [expression.func(*free)]
    return found + [part for part in free if part.has(TIME)]


def varies_smoothly(curve: Expr) -> bool:
    return curve == TIME or (
        not isinstance(curve, Step) and any(varies_smoothly(part) for part in curve.args)
    )


def _cases(expression: Expr, values: Mapping[str, Any]) -> list[dict[str, float]]:
    names = [symbol.name for symbol in expression.free_symbols - {TIME}]
    columns = np.broadcast_arrays(*[np.atleast_1d(values[name]) for name in names])
    table = np.array(columns).T
    rows: Any = (table if len(table) == 1 else np.unique(table, axis=0)) if names else [[]]
    return [dict(zip(names, row, strict=True)) for row in rows]


def distinct(found: list[np.ndarray], start: float, end: float) -> np.ndarray:
    times = np.unique(np.concatenate([np.empty(0), *found]))
    times = times[(times > start) & (times <= end)]
    return times[np.diff(times, prepend=-np.inf) > 8 * np.spacing(np.abs(times))]


def _too_many(expression: Expr) -> ComputationError:
    return ComputationError(
        f"{expression} changes too often to follow over this stretch of time",
        "Solve over a shorter time, or replace it by its average.",
    )


@functools.lru_cache(maxsize=4096)
def _as_line(step: Expr) -> tuple[Expr, Expr] | None:
    """The offset and the slope of a comparison that is linear in time."""
    if not isinstance(step, Comparison):
        return None
    offset, moving = (step.args[0] - step.args[1]).as_independent(TIME, as_Add=True)
    slope, rest = moving.as_independent(TIME, as_Add=False)
    return (offset, slope) if rest == TIME else None


def _jumps(step: Expr, values: Mapping[str, float], start: float, end: float) -> np.ndarray:
    if line := _as_line(step):
        offset, speed = (evaluate(part, values) for part in line)
        return np.array([-offset / speed] if speed else [])
    low, high = np.array([start]), np.array([end])
    found = [np.empty(0)]
    while len(low):
        least, most = enclose(step, values, low, high)
        low, high = low[least != most], high[least != most]
        middle = (low + high) / 2
        done = (middle <= low) | (middle >= high) | (high - low < 1e-30 * (end - start))
        found.append(high[done])
        # A pass costs the same for few intervals as for a thousand, so cut few into many.
        low, high = low[~done], high[~done]
        cuts = np.linspace(low, high, max(3, min(257, 1024 // max(len(low), 1) | 1)))
        cuts[-1] = high
        low, high = cuts[:-1].ravel(), cuts[1:].ravel()
        low, high = low[low < high], high[low < high]
        if len(low) > _MAX_PIECES:
            raise _too_many(step)
    return np.concatenate(found)


def _features(curve: Expr, values: Mapping[str, float], start: float, end: float) -> np.ndarray:
    times = np.linspace(start, end, 33)
    for _ in range(60):
        heights = np.broadcast_to(evaluate(curve, values, times), times.shape)
        finite = heights[np.isfinite(heights)]
        if not len(finite):
            return np.empty(0)
        least, most = enclose(curve, values, times[:-1], times[1:])
        lower, upper = _hull(heights[:-1], heights[1:])
        with np.errstate(invalid="ignore"):
            hidden = np.maximum(most - upper, lower - least) > 0.01 * np.abs(finite).max()
        hidden &= np.diff(times) > 1e-12 * (end - start)
        if not hidden.any():
            break
        if len(times) > _MAX_PIECES:
            raise _too_many(curve)
        times = np.unique(np.r_[times, (times[:-1] + times[1:])[hidden] / 2])
    else:
        heights = np.broadcast_to(evaluate(curve, values, times), times.shape)
    with np.errstate(invalid="ignore"):
        moves = np.flatnonzero(np.abs(np.diff(heights)) > 1e-9 * np.abs(finite).max())
        rising = np.diff(heights)[moves] > 0
    turns = times[moves[1:][rising[1:] != rising[:-1]]]
    # A pulse may be the difference of two steep ramps in different flows.
    level = (finite.min() + finite.max()) / 2
    above = heights > level
    flanks = np.flatnonzero(above[1:] != above[:-1])
    low, high = times[flanks], times[flanks + 1]
    for _ in range(50 if len(flanks) else 0):
        middle = (low + high) / 2
        before = (evaluate(curve, values, middle) > level) == above[flanks]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return np.r_[turns, high]
