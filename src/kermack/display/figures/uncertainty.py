"""The distribution of R0, and each parameter's partial rank correlation with it."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.uncertainty import Uncertainty
from kermack.display.figures import style
from kermack.display.figures.sweep import r0_label
from kermack.display.words import number, percent
from kermack.errors import unknown

_MOST_BARS = 20


@style.drawing
def draw(result: Uncertainty, ax: Axes | None = None, *, show: str | None = None) -> Axes:
    """`show` picks one panel: "distribution" or "correlations"."""
    panels = {"distribution": _distribution, "correlations": _correlations}
    if show is not None and show not in panels:
        raise unknown("panel", show, panels)
    chosen = list(panels.values()) if show is None else [panels[show]]
    made = style.panels(ax, len(chosen))
    for panel, target in zip(chosen, made, strict=False):
        panel(result, target)
    return made[0]


def _distribution(result: Uncertainty, ax: Axes) -> None:
    is_r0 = result.quantity == "r0"
    edge, values = float(is_r0), result.values
    low, high = (
        np.quantile(values, [0.001, 0.999]) if len(values) > 500 else np.sort(values)[[0, -1]]
    )
    is_skewed = is_r0 and 0 < 50 * low < high and high > 10 * result.median
    onto = np.log10(values) if is_skewed and values.min() > 0 else values
    if onto is not values:
        low, high, edge = np.log10(low), np.log10(high), 0.0
    width = max(high - low, 1e-3 * abs(high), 1e-12) / min(40, int(len(values) ** 0.5) + 3)
    # One boundary is the threshold, so that no bar lies on both sides of it.
    bins = edge + width * np.arange((low - edge) // width, (high - edge) // width + 2)
    shares = np.histogram(onto, bins)[0] / len(values)
    colours = np.where(bins[:-1] >= edge, style.RED, style.BLUE).tolist()
    if onto is not values:
        bins = 10**bins
        ax.set_xscale("log")
    ax.bar(bins[:-1], shares, np.diff(bins), align="edge", color=colours, edgecolor="white", lw=0.4)
    height = 1.08 * shares.max()
    ax.plot(result.interval, [height] * 2, color=style.INK, marker="|")
    ax.plot(result.median, height, color=style.INK, marker="o", markersize=4)
    words = f"{percent(result.level)}: {' to '.join(number(v, 3) for v in result.interval)}"
    ax.annotate(words, (result.interval[0], height), (0, 6), textcoords="offset points")
    name = r0_label(result.r0_kind) if is_r0 else "growth rate"
    ax.set(xlabel=name, ylabel="share of the samples", ylim=(0, 1.15 * height))
    style.as_percent(ax.yaxis)
    ax.set_title(f"Above {is_r0:d} in {percent(result.probability_above_threshold)} of the samples")


def _correlations(result: Uncertainty, ax: Axes) -> None:
    shown = dict(list(result.correlations.items())[:_MOST_BARS])
    style.signed_bars(ax, list(shown), [round(c.value or 0.0, 2) for c in shown.values()])
    doubtful = [c.p_value is None or c.p_value > 0.05 for c in shown.values()]
    for bar in itertools.compress(ax.patches[-len(shown) :], doubtful):
        bar.set_color(style.GREY)
    ax.set(xlim=(-1.3, 1.3), xticks=[-1, -0.5, 0, 0.5, 1])
    ax.set_xlabel("partial rank correlation" + " (grey: p > 0.05)" * any(doubtful))
    ax.set_title("Which parameters matter")
