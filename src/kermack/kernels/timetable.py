"""Coefficients that change in time, bounded piecewise for thinning (Lewis and Shedler 1979)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, S

from kermack.errors import InputError
from kermack.kernels.assembler import Assembler
from kermack.kernels.pieces import bounds, cut
from kermack.model.codegen import evaluate
from kermack.model.flows import Flow
from kermack.model.functions import TIME
from kermack.numerics.tolerances import ROUNDING
from kermack.system.process import Span

MOST_SLOTS = 8192
_CEILING = 1e100  # stands for a bound that grows without end, at times that no run reaches


class Timetable(NamedTuple):
    """From `edges[piece]` to the next edge, coefficient k is in [lower, upper][piece, k]."""

    edges: np.ndarray  # from the start to infinity
    upper: np.ndarray
    lower: np.ndarray
    code: np.ndarray
    programs: np.ndarray
    memory: np.ndarray


def timetable(
    coefficients: Sequence[Expr], flows: Sequence[Flow], values: Mapping[str, Any], span: Span
) -> Timetable:
    """For expressions of the parameters and time. A negative one is refused as its flow's rate."""
    if span.start == span.until:  # no time passes, so no value can be wrong
        coefficients = [S.Zero] * len(flows)
    edges = cut(list(dict.fromkeys(coefficients)), values, span)
    lower, upper = np.empty((2, len(edges) - 1, len(coefficients)))
    assembler = Assembler([TIME], values)
    for k, (coefficient, flow) in enumerate(zip(coefficients, flows, strict=True)):
        lower[:, k], upper[:, k] = bounds(coefficient, values, edges)
        _check(coefficient, flow, values, edges, upper[:, k])
        assembler.add(coefficient if coefficient.has(TIME) else TIME)
        if len(assembler.slots) > MOST_SLOTS:
            raise InputError(
                f"the rates depend on time through more than {MOST_SLOTS:,} operations",
                "Describe their change in time with fewer terms.",
                flow.place,
            )
    code, programs, memory = assembler.tables()
    edges[-1] = np.inf
    upper, lower = np.clip(upper, 0, _CEILING), np.clip(lower, 0, _CEILING)
    return Timetable(edges, upper, lower, code, programs, memory[0])


def _check(
    coefficient: Expr, flow: Flow, values: Mapping[str, Any], edges: np.ndarray, upper: np.ndarray
) -> None:
    middles = np.where(np.isfinite(edges[1:]), (edges[:-1] + edges[1:]) / 2, edges[:-1])
    heights = np.broadcast_to(evaluate(coefficient, values, middles), middles.shape)
    is_wild = ~np.isfinite(upper)
    if edges[-1] == np.inf and not is_wild[0]:
        is_wild &= ~np.logical_and.accumulate(is_wild[::-1])[::-1]
    is_negative = heights < -ROUNDING * np.abs(np.nan_to_num(heights[:64], posinf=0.0)).max()
    for wrong, fault in ((is_negative, "is negative"), (is_wild, "has no finite bound")):
        if wrong.any():
            raise InputError(
                f"the rate of {flow.arrow} {fault} from about t = {edges[:-1][wrong][0]:.4g}",
                "Keep it in range with max(0, ...) or min(...), or simulate up to an earlier time.",
                flow.place,
            )
