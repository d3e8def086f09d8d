"""The closures' curves over the simulated one, and each closure's error."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.closure_check import ClosureCheck
from kermack.display.figures import style
from kermack.display.text.closure_check import MEASURES


@style.drawing
def draw(result: ClosureCheck, ax: Axes | None = None, *, log: bool = False) -> Axes:
    """`log` puts the share infected on a logarithmic axis."""
    main, *others = style.panels(ax, 1 + bool(result.closures), size=(4.8, 4.0))
    names = sorted([*result.closures, *result.skipped])
    colours = {name: style.COLOURS[names.index(name)] for name in result.closures}
    _curves(result, main, colours, log)
    for side in others:
        _values(result, side, colours)
    return main


def _curves(result: ClosureCheck, ax: Axes, colours: dict[str, str], log: bool) -> None:
    exact, time = result.simulation, result.time
    low, high = (exact.infected + sign * 2 * exact.infected_se for sign in (-1, 1))
    ax.fill_between(time, np.maximum(low, 0), high, color=style.PALE, linewidth=0)
    ax.plot(time, exact.infected, color=style.INK, linewidth=2.4, label="exact")
    redrawn = result.annealed_simulation.infected
    ax.plot(time, redrawn, color=style.GREY, linewidth=1, label="exact, partners redrawn")
    # Closures often agree, so each has its own dashes.
    for k, (name, closed) in enumerate(result.closures.items()):
        dashes = (2 * k, (2 + k, 2.5))
        ax.plot(time, closed.infected, color=colours[name], linestyle=dashes, label=name)
    if log:
        ax.set_yscale("log")
        ax.set_ylim(0.3 / result.nodes, 1.5 * max(np.max(line.get_ydata()) for line in ax.lines))
    else:
        ax.set_ylim(bottom=0)
        style.as_percent(ax.yaxis)
    ax.set(xlim=(0, time[-1]), xlabel="time", ylabel="share infected")
    style.title(ax, result._scenario.title or "Closures beside exact simulation")
    style.legend_below(ax, columns=3)


def _values(result: ClosureCheck, ax: Axes, colours: dict[str, str]) -> None:
    truth = result.simulation.values[result.measure]
    values = [closed.values[result.measure] for closed in result.closures.values()]
    rows, tones = np.arange(len(values)), list(colours.values())
    ax.axvline(truth, color=style.INK, linewidth=1.2, label="exact")
    band = (truth - result.resolution, truth + result.resolution)
    ax.axvspan(*band, color=style.PALE, linewidth=0, label="two standard errors")
    ax.hlines(rows, truth, values, colors=tones)
    ax.scatter(values, rows, color=tones, zorder=3)
    ax.set_yticks(rows, list(result.closures))
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=MEASURES[result.measure])
    ax.locator_params(axis="x", nbins=5)
    style.as_percent(ax.xaxis)
    style.title(ax, "Distance from the exact value")
    style.legend_below(ax)
