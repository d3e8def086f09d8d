"""Who is still susceptible: the distribution at a few times, and its mean and spread."""

from __future__ import annotations

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from kermack.display.figures import style
from kermack.populations.heterogeneous.remaining import Remaining


@style.drawing
def draw(result: Remaining, ax: Axes | None = None) -> Axes:
    made = style.panels(ax, 2, columns=2)
    if np.isnan(result.mean).all():
        return style.message(made[0], "Nobody is susceptible.")
    for panel, paint in zip(made, (_distributions, _moments), strict=False):
        paint(result, panel)
    return made[0]


def _distributions(result: Remaining, ax: Axes) -> None:
    # Even steps in the people lost, since most of a trajectory may be flat.
    lost = np.r_[0.0, np.abs(np.diff(result.people)).cumsum()]
    rows = np.unique(np.searchsorted(lost, np.linspace(0, 0.999, 5) * lost[-1]))
    rows = rows[result.people[rows] > 0]
    colours = matplotlib.colormaps[style.SEQUENTIAL](np.linspace(0, 0.85, len(rows)))
    curves = result.shares.cumsum(axis=1) if result.discrete else result._below
    right = 1.1 * np.nanmax(result.quantile(0.98)) or 1.0
    for row, colour in zip(rows, colours, strict=True):
        ax.plot(
            np.r_[0, result.values, max(right, result.values[-1])],
            np.r_[0, curves[row], 1],
            color=colour,
            drawstyle="steps-post" if result.discrete else "default",
            label=f"t = {result.time[row]:.3g}",
        )
    ax.set(xlabel=style.text(result.of), ylabel="share at or below it", xlim=(0, right))
    style.as_percent(ax.yaxis)
    style.title(ax, "Those who are still susceptible")
    style.legend(ax)


def _moments(result: Remaining, ax: Axes) -> None:
    ax.plot(result.time, result.mean, label="mean", **style.line_style(0))
    ax.plot(result.time, result.variance, label="variance", **style.line_style(1))
    ax.set(xlabel="time", ylabel="mean, variance", ylim=(0, None))
    ax.margins(x=0)
    style.title(ax, f"Their {result.of} over time")
    style.legend(ax)
