"""The bifurcation diagram; where every epidemic ends, the final size."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import PchipInterpolator

from kermack.analysis.continuation.branches import Branch
from kermack.analysis.sweep import Sweep
from kermack.display.figures import cycles, style
from kermack.errors import InputError

MARKS: dict[str, dict[str, Any]] = {
    "transcritical": {"marker": "o", "markerfacecolor": "white", "label": "transcritical"},
    "fold": {"marker": "s", "markerfacecolor": style.INK, "label": "fold"},
    "hopf": {"marker": "D", "markerfacecolor": style.ORANGE, "label": "Hopf"},
    "branch-point": {"marker": "^", "markerfacecolor": style.GREEN, "label": "branch point"},
}
_COLOURS = {"disease-free": style.BLUE, "endemic": style.RED}
_POINT: dict[str, Any] = {"linestyle": "", "color": style.INK, "markersize": 5.5, "zorder": 5}


@style.drawing
def draw(
    result: Sweep, ax: Axes | None = None, *, show: str | None = None, strobed: bool | None = None
) -> Axes:
    """`show` names a compartment to draw in place of the infected.

    Forced cycles are drawn as their envelope and `strobed`; on given axes, as one of the two.
    """
    name = None if show is None else result._scenario.model.compartment(show)
    if strobed and result.strobed is None:
        raise InputError("there is no strobed diagram", "Sweep a forced model with cycles=True.")
    if result.strobed is not None:
        return _forced(result, ax, name, strobed)
    ax = style.axes(ax, (6.6, 3.8))
    by_size = result.attack_rate is not None and name is None
    handles = _final_size(result, ax) if by_size else _branches(result, ax, name)
    if result.cycles:
        handles += cycles.envelope(result, ax, name)
        ax.set_ylabel(_counted(result, name))
    _finish(result, ax, handles)
    _r0_axis(result, ax)
    style.title(ax, result._scenario.title)
    return ax


def _forced(result: Sweep, ax: Axes | None, name: str | None, strobed: bool | None) -> Axes:
    """The equilibria of rates that are held still are no solutions, and are left out."""
    wanted = [False, True] if ax is None and strobed is None else [bool(strobed)]
    made = style.panels(ax, len(wanted), columns=1, size=(7.2, 3.2), sharex=True)
    for axes, is_strobed in zip(made, wanted, strict=True):
        _finish(
            result, axes, (cycles.strobed if is_strobed else cycles.envelope)(result, axes, name)
        )
        when = "once in each period" if is_strobed else "least and most"
        axes.set_ylabel(f"{_counted(result, name)}, {when}")
        low, high = axes.dataLim.intervaly
        if 0 < 30 * low < high:
            axes.set_yscale("log")
            if low < 1e-12 * high:
                axes.set_ylim(1e-12 * high, 3 * high)
    style.title(made[0], result._scenario.title)
    return made[0]


def _counted(result: Sweep, name: str | None) -> str:
    return style.text(
        name or (" + ".join(result.infected) if len(result.infected) <= 4 else "infected")
    )


def _finish(result: Sweep, ax: Axes, handles: list[Any]) -> None:
    low, high = result.range
    for gap in result.skipped:
        if gap.high - gap.low > 1e-3 * (high - low):
            shade = ax.axvspan(gap.low, gap.high, color=style.PALE, linewidth=0, label="refused")
            handles += [shade] * (shade.get_label() not in [h.get_label() for h in handles])
    if 0 < 300 * low < high:
        ax.set_xscale("log")
    ax.set_xlim(low, high)
    factor = "factor on " * bool(np.ndim(result._scenario._values[result.parameter]))
    ax.set_xlabel(factor + style.text(result.parameter))
    style.legend(ax, list({handle.get_label(): handle for handle in handles}.values()))


def _branches(result: Sweep, ax: Axes, name: str | None) -> list[Any]:
    handles: dict[str, Any] = {}
    for branch in result.branches:
        heights = branch.infected if name is None else branch[name]
        for first, last, kind in branch.stretches if len(branch.values) > 1 else ():
            label = f"{branch.kind}, {kind or 'stability unknown'}"
            look: dict[str, Any] = {
                "color": _COLOURS[branch.kind],
                "linestyle": style.STABILITY_LINES[kind],
            }
            part = slice(first, last + 1)
            handles[label] = ax.plot(
                *_smooth(branch.values[part], heights[part]), label=label, **look
            )[0]
        handles |= _loose_ends(ax, branch, heights)
    handles = dict(sorted(handles.items()))
    for point in result.bifurcations:
        height = point.infected if name is None else point.totals[name]
        handles[point.type] = ax.plot(point.value, height, **_POINT, **MARKS[point.type])[0]
    ax.set_ylabel(f"{_counted(result, name)} at equilibrium")
    if any("unbounded" in branch.ends for branch in result.branches):
        ax.set_yscale("symlog", linthresh=result._scenario._system.initial.max() or 1.0)
    return list(handles.values())


def _smooth(values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """A curve through the points that never leaves the box between two neighbours."""
    curve = np.array([values, heights])
    steps = np.hypot(*np.diff(curve) / (np.ptp(curve, axis=1, keepdims=True) + 1e-300))
    along = np.r_[0, np.cumsum(steps + 1e-9)]
    if len(values) < 4 or not np.isfinite(along).all():
        return curve
    finer = np.interp(np.arange(5 * len(steps) + 1) / 5, np.arange(len(along)), along)
    return PchipInterpolator(along, curve, axis=1)(finer)


def _loose_ends(ax: Axes, branch: Branch, heights: np.ndarray) -> dict[str, Line2D]:
    ends = [-side for side in (0, 1) if branch.ends[side] == "lost"]
    if not ends:
        return {}
    label = "not followed further"
    return {
        label: ax.plot(branch.values[ends], heights[ends], marker="x", label=label, **_POINT)[0]
    }


def _final_size(result: Sweep, ax: Axes) -> list[Any]:
    assert result.attack_rate is not None and result.attack_rate_limit is not None
    handles = ax.plot(
        result.values, result.attack_rate, color=style.RED, label="from the initial cases"
    )
    if np.isfinite(result.attack_rate_limit).any():
        look: dict[str, Any] = {"color": style.INK, "linewidth": 1, "linestyle": ":"}
        handles += ax.plot(
            result.values, result.attack_rate_limit, label="from very few cases", **look
        )
    if values := [point.value for point in result.bifurcations if point.type == "transcritical"]:
        mark: dict[str, Any] = MARKS["transcritical"] | {"label": "threshold"}
        handles += ax.plot(values, np.zeros(len(values)), **_POINT, **mark)
    ax.set_ylabel("ever infected")
    style.as_percent(ax.yaxis)
    return list(handles)


def _r0_axis(result: Sweep, ax: Axes) -> None:
    """R0 along the top, as long as it only rises or only falls."""
    known = np.isfinite(result.r0)
    values, r0 = result.values[known], result.r0[known]
    steps = np.diff(r0) / (r0.max(initial=0.0) or 1.0)
    if len(r0) < 4 or not (np.all(steps > 1e-12) or np.all(steps < -1e-12)):
        return
    order = np.argsort(r0)
    values, r0 = values[order], r0[order]
    even = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(r0[0], r0[-1])
    spread = [digit * 10.0**power for power in range(-2, 5) for digit in (1, 2, 5)]
    wanted = [tick for tick in (1.0, *even, *spread) if r0[0] <= tick <= r0[-1]]
    to_axes = ax.transData + ax.transAxes.inverted()
    ticks: dict[float, tuple[float, float]] = {}
    for tick, value in zip(wanted, PchipInterpolator(r0, values)(wanted).tolist(), strict=True):
        place = to_axes.transform((value, 0))[0]
        if all(abs(place - other) > 0.09 for _, other in ticks.values()):
            ticks[tick] = (value, place)
    top = ax.secondary_xaxis("top")
    top.set_xticks([value for value, _ in ticks.values()], [f"{tick:g}" for tick in ticks])
    top.minorticks_off()
    top.set_xlabel(r0_label(result.r0_kind))


def r0_label(kind: str | None) -> str:
    return "R₀" if kind in ("basic", None) else f"reproduction number ({kind})"
