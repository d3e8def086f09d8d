"""Whether infection can invade, against one parameter."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.periodic.result import floquet_of
from kermack.analysis.ranges import is_factor, with_values
from kermack.analysis.threshold import Threshold
from kermack.display.figures import style
from kermack.display.figures.reproduction import symbol
from kermack.display.words import number
from kermack.errors import KermackError
from kermack.system.integrate import system_at


@style.drawing
def draw(result: Threshold, ax: Axes | None = None) -> Axes:
    """R0 where there is one, and otherwise the growth rate."""
    ax, system = style.axes(ax), result._scenario._system
    crossings = [value for value in (result.value, *result.others) if value is not None]
    marked = np.array([result.current, *crossings])
    count = (31 if result.periodic else 61) if system.size <= 60 else 15
    if marked.min() > 0 and marked.max() > 30 * marked.min():
        ax.set_xscale("log")
        grid = np.geomspace(marked.min() / 3, marked.max() * 3, count)
    else:
        end = marked.max() * (1.5 if crossings else 3) or 1.0
        grid = np.linspace(1.5 * min(marked.min(), 0), end, count)
    grid = np.union1d(grid, marked)
    by_r0 = system.r0_kind is not None and np.isfinite(_measure(result, result.current, True))
    values = np.array([_measure(result, value, by_r0) for value in grid])
    level, now = float(by_r0), values[np.searchsorted(grid, result.current)]

    ax.axhline(level, color=style.GREY, linestyle="--", linewidth=0.9)
    shade = {"color": style.RED, "alpha": 0.12, "linewidth": 0, "interpolate": True}
    ax.fill_between(grid, level, values, values >= level, label="infection can invade", **shade)  # type: ignore[arg-type]
    ax.plot(grid, values, color=style.RED)
    dot = {"color": style.INK, "linestyle": "none", "clip_on": False, "zorder": 5}
    if crossings:
        label = f"threshold: {', '.join(map(number, crossings[:3]))}"
        ax.plot(crossings, [level] * len(crossings), marker="o", mfc="white", label=label, **dot)  # type: ignore[arg-type]
    ax.plot(result.current, now, marker="o", label=f"now: {number(result.current)}", **dot)  # type: ignore[arg-type]
    name = style.text(result.parameter)
    varies = is_factor(result._scenario, result.parameter)
    ax.set_xlabel(f"factor on {name}" if varies else name)
    measure = symbol(system.r0_kind) if by_r0 else "growth rate"
    ax.set_ylabel("periodic " * result.periodic + measure)
    ax.margins(x=0)
    if by_r0:  # R0 soars as a rate of recovery nears zero
        ax.set_ylim(0, min(ax.get_ylim()[1], 2.5 * max(now, 1.0)))
    style.title(ax, f"Threshold in {result.parameter}" if crossings else "No threshold")
    style.legend_below(ax, columns=3)
    return ax


def _measure(result: Threshold, value: float, by_r0: bool) -> float:
    """NaN where the model breaks down."""
    t = result._at
    try:
        scenario = with_values(result._scenario, {result.parameter: value})
        if result.periodic and (floquet := floquet_of(scenario)):
            found = floquet.r0 if by_r0 else floquet.growth_rate
            return np.nan if found is None else found
        system = system_at(scenario._system, t)
        matrices = system.next_generation(t, system.disease_free(t))
        if not (matrices.is_finite and matrices.f_is_nonnegative):
            return np.nan
        if by_r0:
            return matrices.radius if matrices.v_is_m_matrix else np.nan
        return matrices.growth_rate
    except KermackError:
        return np.nan
