from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.final_size_distribution import FinalSizeDistribution
from kermack.display.figures import style
from kermack.display.words import percent


@style.drawing
def draw(result: FinalSizeDistribution, ax: Axes | None = None, *, log: bool = False) -> Axes:
    ax = style.axes(ax)
    chances, split = result.probabilities, result.first_cases + result.threshold
    edges, major = np.arange(len(chances) + 1) - 0.5, result.major_probability
    label = f"minor, {percent(1 - major)}"
    ax.stairs(chances[:split], edges[: split + 1], fill=True, color=style.SKY, label=label)
    if major:
        label = f"major, {percent(major)}"
        ax.stairs(chances[split:], edges[split:], fill=True, color=style.RED, label=label)
    if log:
        ax.set(yscale="log", ylim=(max(chances[chances > 0].min(), 1e-12) / 2, 1))
    elif major > 0.05 and chances.max() > 2.5 * chances[split:].max():
        ax.set_ylim(0, top := 1.5 * chances[split:].max())
        words = f"   reaches {chances.max():.2g}"
        ax.text(int(chances.argmax()), top, words, va="top", fontsize="small", color=style.GREY)
    ax.set(xlabel="people ever infected", ylabel="probability")
    style.title(ax, "Exact distribution of the final size")
    style.legend_below(ax)
    return ax
