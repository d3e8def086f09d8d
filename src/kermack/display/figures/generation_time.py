"""The density of the generation time."""

from __future__ import annotations

from functools import partial

from matplotlib.axes import Axes

from kermack.analysis.generation_time import GenerationTime
from kermack.display.figures import style
from kermack.display.figures.panels import Panel, arrange
from kermack.display.words import number


@style.drawing
def draw(result: GenerationTime, ax: Axes | None = None) -> Axes:
    return arrange(panels(result), ax, None, "")


def panels(result: GenerationTime) -> list[Panel]:
    caption = "When a case causes its infections, counted from its own, early in an outbreak."
    return [Panel("generation_time", "Generation time", caption, partial(_density, result), False)]


def _density(result: GenerationTime, ax: Axes) -> None:
    times, unit = result.times, result._scenario._clock.unit
    density = result.density(times)
    ax.fill_between(times, density, color=style.RED, alpha=0.12, linewidth=0)
    ax.plot(times, density, color=style.RED)
    label = f"mean {number(result.mean, 3)}, sd {number(result.sd, 3)}"
    ax.axvline(result.mean, color=style.INK, linestyle="--", linewidth=0.9, label=label)
    ax.set_xlabel("time since infection" + (f" ({unit}s)" if unit else ""))
    ax.set_ylabel("density")
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    ax.legend(loc="upper right")
