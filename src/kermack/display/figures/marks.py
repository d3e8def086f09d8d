"""Equilibria by type: filled if stable, empty if unstable, half filled if a saddle."""

from __future__ import annotations

from typing import Any

import numpy as np

from kermack.analysis.equilibria import Equilibrium
from kermack.display.figures import style

_SHAPES: dict[str, dict[str, Any]] = {
    "stable node": {"marker": "o"},
    "stable focus": {"marker": "D", "markersize": 6.5},
    "stable": {"marker": "o"},
    "saddle": {"marker": "o", "fillstyle": "left", "markerfacecoloralt": "white"},
    "unstable node": {"marker": "o", "markerfacecolor": "white"},
    "unstable focus": {"marker": "D", "markersize": 6.5, "markerfacecolor": "white"},
    "unstable": {"marker": "o", "markerfacecolor": "white"},
    "neutral": {"marker": "s", "markerfacecolor": style.PALE},
    "stability unknown": {"marker": "X", "markerfacecolor": style.PALE},
}


def type_of(point: Equilibrium) -> str:
    """A focus is approached or left in a spiral; a saddle attracts in some directions only."""
    values = point.eigenvalues
    if point.stability is None or point.stability == "neutral":
        return point.stability or "stability unknown"
    if len(values) == 1:
        return point.stability
    spirals = abs(values[0].imag) > 1e-6 * abs(values[0].real)
    if point.stability == "unstable" and not spirals:
        if np.any(values.real < 0):
            return "saddle"
        return "unstable" if np.any(values.real == 0) else "unstable node"
    spirals = spirals or point.period is not None  # a slow, plain decay may lead the spiral
    return f"{point.stability} {'focus' if spirals else 'node'}"


def marker(point: Equilibrium) -> dict[str, Any]:
    """Options for `plot`."""
    shared = {"color": style.INK, "linestyle": "none", "markersize": 8, "markeredgewidth": 1.2}
    return shared | {"clip_on": False, "zorder": 6} | _SHAPES[type_of(point)]


def names(points: list[Equilibrium]) -> list[str]:
    """Equilibria of the same kind are told apart by number."""
    kinds = [point.kind for point in points]
    return [
        f"{kind} {kinds[: k + 1].count(kind)}" if kinds.count(kind) > 1 else kind
        for k, kind in enumerate(kinds)
    ]
