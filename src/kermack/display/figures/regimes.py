"""The regimes over two parameters, with the contours of R0."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from kermack.analysis.regimes import REGIMES, RegimeMap
from kermack.display.figures import style
from kermack.display.figures.sweep import MARKS, r0_label

# They differ in lightness too, so that they stay apart in grey.
_TINTS = {
    "disease-free": (style.SKY, 0.25),
    "epidemic": (style.RED, 0.3),
    "endemic": (style.RED, 0.45),
    "bistable": (style.BLUE, 0.62),
    "oscillating": (style.GREEN, 0.85),
}


@style.drawing
def draw(result: RegimeMap, ax: Axes | None = None) -> Axes:
    ax = style.axes(ax, (6.6, 4.4))
    colours = {
        name: tuple(1 - strength * (1 - np.array(to_rgb(colour))))
        for name, (colour, strength) in _TINTS.items()
    }
    codes = np.full(result.regime.shape, np.nan)
    for code, name in enumerate(REGIMES):
        codes[result.regime == name] = code
    palette = ListedColormap([colours[name] for name in REGIMES])
    ax.pcolormesh(
        result.x, result.y, codes, cmap=palette, vmin=-0.5, vmax=len(REGIMES) - 0.5, rasterized=True
    )
    handles: list[Any] = [Patch(color=colours[name], label=name) for name in result.shares]
    if np.isnan(codes).any():
        handles.append(Patch(facecolor="white", edgecolor=style.GREY, label="not determined"))
    handles += _contours(result, ax)
    for kind in ("fold", "hopf"):
        if points := [(p["value"], p["y"]) for p in result.bifurcations if p["type"] == kind]:
            look: dict[str, Any] = {"linestyle": "", "color": style.INK, "markersize": 3}
            handles += ax.plot(*np.transpose(points), markeredgewidth=0.5, **look, **MARKS[kind])
    across, up = map(style.text, result.parameters)
    ax.set(xlim=result.x[[0, -1]], ylim=result.y[[0, -1]], xlabel=across, ylabel=up)
    style.title(ax, result._scenario.title)
    style.legend(ax, handles)
    return ax


def _contours(result: RegimeMap, ax: Axes) -> list[Line2D]:
    known = result.r0[np.isfinite(result.r0)]
    if not len(known) or np.ptp(known) <= 1e-9 * known.max():
        return []
    handles, name = [], r0_label(result.r0_kind)
    even = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(*np.quantile(known, [0.02, 0.9]))
    if levels := [v for v in even if known.min() < v < known.max() and abs(v - 1) > 1e-9]:
        thin: dict[str, Any] = {"colors": style.INK, "linewidths": 0.4}
        ax.clabel(ax.contour(result.x, result.y, result.r0, levels, **thin), fmt="%g", fontsize=7)
        handles.append(Line2D([], [], color=style.INK, linewidth=0.4, label=name))
    if known.min() < 1 < known.max():
        ax.contour(result.x, result.y, result.r0, [1.0], colors=style.INK, linewidths=1.7)
        handles.append(Line2D([], [], color=style.INK, linewidth=1.7, label=f"{name} = 1"))
    return handles
