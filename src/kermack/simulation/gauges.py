"""Conditions on the state of stochastic runs, as bounds at which a kernel has to stop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import NotApplicable
from kermack.model.codegen import evaluate
from kermack.model.functions import TIME, Comparison, Step, nodes
from kermack.model.outputs import is_linear
from kermack.model.parameters import names_in
from kermack.model.schedule import Schedule, enclose

_EARLY = 1e-9  # to stop too soon is harmless


class Gauges:
    """`steps` says what each flow adds to each variable: a total, or a running count.

    A comparison that is linear is one gauge, bounded where its sign changes. For any other, its
    variables are each bounded as widely as interval arithmetic shows that it cannot change.
    """

    def __init__(self, conditions: Sequence[Expr], steps: Mapping[str, np.ndarray]) -> None:
        self._steps, variables = steps, {sympy.Symbol(name) for name in steps}
        self.schedule = Schedule(conditions, variables)
        self._lines: list[tuple[Expr, dict[str, Expr]]] = []
        self._others: list[Expr] = []
        for part in nodes(*conditions):
            if not (isinstance(part, Step) and part.free_symbols & variables):
                continue
            if part.has(TIME):
                raise NotApplicable(
                    f"the condition {part} compares people with the time, and cannot be simulated",
                    "Join two conditions, as in I > 100 and t > 30, or use solve.",
                )
            level = _level(part, variables) if isinstance(part, Comparison) else None
            if level is None:
                self._others.append(part)
            else:
                own = level.free_symbols & variables
                self._lines.append((level, {symbol.name: level.diff(symbol) for symbol in own}))
        self._boxed = sorted(
            {name for part in self._others for name in names_in(part)} & set(steps)
        )

    def at(self, known: Mapping[str, Any], runs: int) -> tuple[np.ndarray, np.ndarray]:
        """Flows by gauges, and runs by gauges by the distances to their bounds."""
        steps, bounds = [], []
        for level, slopes in self._lines:
            steps.append(sum(evaluate(s, known) * self._steps[name] for name, s in slopes.items()))
            value = np.broadcast_to(evaluate(level, known), runs)
            slack = _EARLY * np.abs(steps[-1]).max()
            sides = [np.where(side >= -slack, side - slack, np.inf) for side in (value, -value)]
            bounds.append(np.column_stack(sides))
        if self._boxed:
            steps += [self._steps[name] for name in self._boxed]
            bounds += [np.repeat(self._width(known, runs)[:, None] + 0.5, 2, 1)] * len(self._boxed)
        flows = len(next(iter(self._steps.values())))
        return (
            np.ascontiguousarray(np.reshape(steps, (len(steps), flows)).T, dtype=float),
            np.ascontiguousarray(np.reshape(bounds, (len(steps), runs, 2)).swapaxes(0, 1)),
        )

    def _width(self, known: Mapping[str, Any], runs: int) -> np.ndarray:
        widths = np.r_[0.0, 2.0 ** np.arange(0, 30)][:, None]
        box = {n: (np.maximum(known[n] - widths, 0), known[n] + widths) for n in self._boxed}
        is_same = np.ones((len(widths), runs), dtype=bool)
        for part in self._others:
            is_same &= np.equal(*enclose(part, {**known, **box}, 0.0, 0.0))
        return (widths * is_same).max(axis=0)


def _level(comparison: Expr, variables: set[Expr]) -> Expr | None:
    """Its sides' difference, without a total that divides it, if that is linear."""
    level = comparison.args[1] - comparison.args[0]
    numerator, denominator = level.as_numer_denom()
    if is_linear(denominator, variables) and not any(
        t.could_extract_minus_sign() for t in sympy.Add.make_args(denominator)
    ):
        level = numerator
    varying = level.as_independent(*variables, as_Add=True)[1]
    if not is_linear(varying, variables) and sympy.count_ops(level) < 100:
        varying = (level := sympy.expand_mul(level)).as_independent(*variables, as_Add=True)[1]
    return level if is_linear(varying, variables) else None
