"""The final size against the variance of susceptibility."""

from __future__ import annotations

from matplotlib.axes import Axes

from kermack.display.figures import style
from kermack.populations.heterogeneous.variance_curves import VarianceCurves


@style.drawing
def draw(result: VarianceCurves, ax: Axes | None = None) -> Axes:
    ax = style.axes(ax)
    for index, (family, rates) in enumerate(result.attack_rate.items()):
        look = style.line_style(index)
        if family == "uniform":  # it all but coincides with beta
            look |= {"linestyle": "--", "zorder": 3}
        ax.plot(result.variance, rates, label=family, **look)
    ax.fill_between(
        result.variance, result.lower, result.upper, color=style.PALE, lw=0, label="bounds"
    )
    ax.set(
        xlabel="variance of susceptibility (mean 1)", ylabel="infected in the end", ylim=(0, None)
    )
    ax.margins(x=0)
    style.as_percent(ax.yaxis)
    style.title(ax, f"Final size at R₀ = {result.r0:.4g}")
    style.legend(ax)
    return ax
