"""Cycles in the bifurcation diagram: their envelope, and their states once in each period."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.cycles.branches import CycleBranch
from kermack.analysis.sweep import Sweep
from kermack.display.figures import style

_MARKS: dict[str, dict[str, Any]] = {
    "period-doubling": {"marker": "v", "markerfacecolor": "white", "label": "period doubling"},
    "fold": {"marker": "s", "markerfacecolor": "white", "label": "fold of cycles"},
    "torus": {"marker": "h", "markerfacecolor": style.SKY, "label": "torus"},
    "transcritical": {"marker": "o", "markerfacecolor": "white", "label": "transcritical"},
    "branch-point": {"marker": "^", "markerfacecolor": style.GREEN, "label": "branch point"},
}
_COLOURS = (style.GREEN, style.PURPLE, style.ORANGE, style.SKY, style.BLUE, style.RED)
_POINT: dict[str, Any] = {"linestyle": "", "color": style.INK, "markersize": 5, "zorder": 5}


def envelope(result: Sweep, ax: Axes, name: str | None) -> list[Any]:
    """The least and the most in each cycle. Returns the legend's entries."""
    handles = []
    for branch in result.cycles or ():
        low, high = _extremes(branch, name)
        handles += _lines(result, ax, branch, np.c_[low, high])
        for first, last, kind in branch.stretches:
            part, colour = slice(first, last + 1), _colour(result, branch)
            if kind == "stable":
                ax.fill_between(
                    branch.values[part], low[part], high[part], color=colour, alpha=0.1, lw=0
                )
    for point in result.cycle_bifurcations or ():
        handles += ax.plot(
            [point.value] * 2, _extremes(point, name), **_POINT, **_MARKS[point.type]
        )
    return sorted(handles, key=lambda handle: handle.get_linestyle() == "None")


def strobed(result: Sweep, ax: Axes, name: str | None) -> list[Any]:
    seen, handles = result.strobed, []
    assert seen is not None
    column = -1 if name is None else list(seen.totals).index(name)
    for branch in result.cycles or ():
        assert branch._strobes is not None
        handles += _lines(result, ax, branch, branch._strobes[:, :, column])
    heights = seen.infected if name is None else seen.totals[name]
    look: dict[str, Any] = _POINT | {"marker": ".", "markersize": 3}
    return handles + ax.plot(seen.values, heights, label="from the initial state", **look)


def _extremes(subject: Any, name: str | None) -> tuple[Any, Any]:
    if name is None:
        return subject.infected_min, subject.infected_max
    return subject.min[name], subject.max[name]


def _colour(result: Sweep, branch: CycleBranch) -> str:
    multiples = sorted({other.multiple for other in result.cycles or ()})
    return _COLOURS[multiples.index(branch.multiple) % len(_COLOURS)]


def _lines(result: Sweep, ax: Axes, branch: CycleBranch, heights: np.ndarray) -> list[Any]:
    """`heights` has a column for each line."""
    handles = []
    what = "cycle" if branch.multiple == 1 else f"{branch.multiple}-cycle"
    for first, last, kind in branch.stretches:
        look: dict[str, Any] = {
            "color": _colour(result, branch),
            "linestyle": style.STABILITY_LINES[kind],
            "linewidth": 1.6 if kind == "stable" else 0.9,
            "label": f"{what}, {kind or 'stability unknown'}",
        }
        handles += ax.plot(branch.values[first : last + 1], heights[first : last + 1], **look)[:1]
    if ends := [-side for side in (0, 1) if branch.ends[side] == "lost"]:
        look = _POINT | {"marker": "x", "label": "not followed further"}
        handles += ax.plot(branch.values[ends], heights[ends], **look)[:1]
    return handles
