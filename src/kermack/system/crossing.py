"""The first moment within a step at which some conditions change."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from sympy import Expr

from kermack.model.functions import Comparison, nodes

_NODES = -np.cos(np.linspace(0, np.pi, 11))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))

Values = Callable[[Sequence[Expr], np.ndarray], np.ndarray]  # expressions by times


def levels_of(conditions: Sequence[Expr]) -> list[Expr]:
    """What passes through 0 when one of them may change."""
    parts = nodes(*conditions)
    return [part.args[1] - part.args[0] for part in parts if isinstance(part, Comparison)]


def first_change(
    conditions: Sequence[Expr], levels: Sequence[Expr], values: Values, start: float, end: float
) -> Any:
    """The first time after `start` at which one has changed, if only for a moment; or None.

    Over a step the state is a polynomial, so a brief crossing lies between two roots of one.
    """
    middle, half = (start + end) / 2, (end - start) / 2
    times = np.r_[start, middle + half * _NODES[1:-1], end]
    table = values([*conditions, *levels], times)
    for series in np.nan_to_num(table[len(conditions) :]) @ _TO_SERIES.T:
        if abs(series[0]) < np.abs(series[1:]).sum():
            roots = chebyshev.chebroots(chebyshev.chebtrim(series, 1e-14 * np.abs(series).max()))
            inside = np.sort(roots.real[(np.abs(roots.imag) < 1e-3) & (np.abs(roots.real) < 1)])
            times = np.union1d(times, middle + half * (inside[1:] + inside[:-1]) / 2)
    truths = table[: len(conditions)] if len(times) == len(_NODES) else values(conditions, times)
    before = truths[:, :1]
    if not (has_changed := (truths != before).any(axis=0)).any():
        return None
    while True:
        first = int(has_changed.argmax()) if has_changed.any() else len(times) - 1
        low, high = times[max(first - 1, 0)], times[first]
        if high - low <= 4e-15 * max(abs(high), end - start):
            return float(high)
        times = np.linspace(low, high, 129)
        has_changed = (values(conditions, times) != before).any(axis=0)
