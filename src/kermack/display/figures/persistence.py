from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.persistence import Persistence
from kermack.display.figures import style
from kermack.display.text.persistence import power
from kermack.display.words import number


@style.drawing
def draw(result: Persistence, ax: Axes | None = None, *, log: bool = False) -> Axes:
    """The quasi-stationary distribution of the number infected. `log` shows its tails."""
    ax = style.axes(ax)
    seen = np.flatnonzero(result.probabilities > (0 if log else 1e-4) * result.probabilities.max())
    counts = result.infected[seen[0] : seen[-1] + 1]
    stride = counts[1] - counts[0] if len(counts) > 1 else 1
    edges = np.r_[counts, counts[-1] + stride] - stride / 2
    heights = result.probabilities[seen[0] : seen[-1] + 1]
    ax.stairs(heights, edges, fill=True, color=style.RED, alpha=0.8, label=result.method)
    mean = sum(result.mean[name] for name in result._scenario.model.roles.infected)
    ax.axvline(mean, color=style.INK, linewidth=1.0, linestyle="--", label=f"mean {number(mean)}")
    ax.set(xlabel="number infected", ylabel="probability", yscale="log" if log else "linear")
    style.with_commas(ax.xaxis, edges[-1])
    ax.locator_params(axis="x", nbins=6, integer=True)
    if (exponent := result.log10_mean_extinction_time) is not None:
        ax.plot([], [], " ", label=f"mean time to extinction {power(exponent)}")
    style.title(ax, "Quasi-stationary distribution")
    style.legend_below(ax, columns=3 if result.method == "exact" else 2)
    return ax
