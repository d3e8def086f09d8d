"""A fit over time: the data with the fit and the forecast, the residuals, R and the growth rate."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from kermack.analysis.outcome import scheduled_periods
from kermack.display.figures import style, timing
from kermack.display.text.fit import Columns, derived_name, is_homes, strata
from kermack.fitting.result import Fit


def _shown(series: Columns, only: str | None) -> tuple[dict[str, np.ndarray], str]:
    """The strata for which there are colours, and words on the others."""
    groups = strata(series)
    if only is not None:
        return {only: groups[only]}, ""
    sizes = {label: -series["observed"][rows].sum() for label, rows in groups.items()}
    kept = sorted(groups, key=sizes.__getitem__)[: len(style.COLOURS)]
    words = f"The {len(kept)} largest of {len(groups):,} strata" * (len(kept) < len(groups))
    return {label: rows for label, rows in groups.items() if label in kept}, words


def _dots(count: int, colour: str) -> dict[str, Any]:
    size = 4.0 if count < 60 else 2.8 if count < 400 else 1.5
    return {"marker": "o", "linestyle": "none", "markersize": size, "color": colour}


def _band(ax: Axes, times: Any, low: Any, high: Any, colour: str, alpha: float = 0.2) -> None:
    if np.ptp(times):
        ax.fill_between(times, low, high, color=colour, alpha=alpha, linewidth=0)
    else:
        ax.vlines(times, low, high, color=colour, alpha=2 * alpha, linewidth=6)


def _along_time(result: Fit, ax: Axes) -> None:
    timing.time_axis(ax, result._origin.clock)
    if result.scenario:
        timing.shade(ax, scheduled_periods(result.scenario, ax.get_xlim()[1]))


def _end_of_data(ax: Axes, time: float) -> None:
    ax.axvline(time, color=style.GREY, linewidth=0.7, linestyle=":")


def series(
    result: Fit, data: Columns, ahead: Columns | None, only: str | None, log: bool, ax: Axes
) -> None:
    groups, others = _shown(data, only)
    is_one, later = len(groups) == 1, strata(ahead) if ahead else {}
    for colour, (label, rows) in zip(style.COLOURS, groups.items(), strict=False):
        times, name = data["time"][rows], "observed" if is_one else style.text(label, 20)
        dots = _dots(len(data["time"]) if others else len(rows), style.INK if is_one else colour)
        ax.plot(times, data["observed"][rows], label=name, zorder=3, **dots)
        mark = None if np.ptp(times) else "_"
        ax.plot(times, data["fitted"][rows], color=colour, marker=mark, label="fitted" * is_one)
        if data["low"] is not None:
            _band(ax, times, data["low"][rows], data["high"][rows], colour)
        if ahead and label in later:
            rows, colour = later[label], style.RED if is_one else colour
            look: dict[str, Any] = {"color": colour, "label": "median forecast" * is_one}
            look |= {"linestyle": "--", "marker": "_" if len(rows) == 1 else None}
            ax.plot(ahead["time"][rows], ahead["median"][rows], **look)
            _band(ax, ahead["time"][rows], ahead["low"][rows], ahead["high"][rows], colour)
    if ahead:
        _end_of_data(ax, data["time"].max())
    if log:
        ax.set_yscale("log")
        seen = data["observed"][data["observed"] > 0]
        ax.set_ylim(bottom=seen.min() / 3 if len(seen) else None)
    else:
        ax.set_ylim(bottom=0 if data["observed"].min() >= 0 else None)
        style.with_commas(ax.yaxis, ax.get_ylim()[1])
    ax.set_ylabel(style.text(data["name"]))
    band = Patch(color=style.BLUE if is_one else style.GREY, alpha=0.2, linewidth=0, label="95%")
    handles = [*ax.get_legend_handles_labels()[0], *[band] * (data["low"] is not None)]
    style.legend(ax, handles, loc="best", bbox_to_anchor=None, borderaxespad=0.3, title=others)
    _along_time(result, ax)


def residuals(result: Fit, data: Columns, ax: Axes) -> None:
    groups = _shown(data, None)[0]
    ax.axhspan(-2, 2, color=style.PALE, alpha=0.45, linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.7)
    for colour, (label, rows) in zip(style.COLOURS, groups.items(), strict=False):
        dots = _dots(len(data["time"]), colour)
        ax.plot(data["time"][rows], data["residuals"][rows], label=style.text(label, 20), **dots)
    reach = max(3.0, *np.abs(ax.get_ylim()))
    ax.set(ylabel="standard deviations", ylim=(-reach, reach))
    if len(groups) > 1:
        ax.set_ylim(top=1.4 * reach)
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": None, "ncols": 4}
        style.legend(ax, columnspacing=0.8, handletextpad=0, **place)
    timing.time_axis(ax, result._origin.clock)


def over_time(result: Fit, key: str, ax: Axes) -> None:
    assert result.over_time
    times, band = result.over_time["time"], result.over_time[key]
    ax.axhline(float(key == "r_effective"), color=style.GREY, linewidth=0.7)
    _band(ax, times, band["low"], band["high"], style.BLUE)
    ax.plot(times, band["median"], color=style.BLUE)
    if result.forecast:
        _end_of_data(ax, max(each["time"].max() for each in result.data if not is_homes(each)))
    if key == "r_effective":
        ax.set_ylim(bottom=0)
    ax.set_ylabel("R" if key == "r_effective" else derived_name(result, key))
    _along_time(result, ax)


def households(data: Columns, ax: Axes) -> None:
    """A group of bars for each size."""
    order = np.lexsort((data["infected"], data["size"]))
    size, infected, observed, fitted = (
        np.asarray(data[key], dtype=float)[order]
        for key in ("size", "infected", "observed", "fitted")
    )
    sizes, group = np.unique(size, return_inverse=True)
    places = np.arange(len(size)) + group
    ax.bar(places, observed, 0.8, color=style.SKY, label="observed")
    ax.plot(places, fitted, label="fitted", clip_on=False, **_dots(len(size), style.INK))
    is_named = (len(size) <= 30) | (infected % 5 == 0)
    ax.set_xticks(places[is_named], [f"{k:g}" for k in infected[is_named]], fontsize="small")
    middles = [places[group == k].mean() for k in range(len(sizes))]
    ax.xaxis.remove_overlapping_locs = False
    ax.set_xticks(middles, [f"of {each:g}" for each in sizes], minor=True)
    ax.tick_params(axis="x", which="minor", length=0, pad=17)
    ax.set(xlabel="infected, of those in the household", ylabel="households")
    style.legend(ax, loc="best", bbox_to_anchor=None, borderaxespad=0.3)
