"""How far each fit's AIC lies above the best."""

from __future__ import annotations

from matplotlib.axes import Axes

from kermack.analysis.ranking import Ranking
from kermack.display.figures import style
from kermack.display.words import percent


@style.drawing
def draw(result: Ranking, ax: Axes | None = None) -> Axes:
    ax = style.axes(ax, (5.6, 1.2 + 0.35 * len(result)))
    bars = ax.barh(range(len(result)), [row.delta_aic for row in result], 0.65, color=style.BLUE)
    labels = [f"{row.delta_aic:.1f} (weight {percent(round(row.weight, 4))})" for row in result]
    ax.bar_label(bars, labels, padding=3, fontsize="small")
    ax.set_yticks(range(len(result)), style.texts([row.name for row in result], 26))
    ax.tick_params(axis="y", length=0)
    ax.set(xlabel="AIC above the best", xlim=(0, 1.5 * max(result[-1].delta_aic, 2)))
    ax.invert_yaxis()
    return ax
