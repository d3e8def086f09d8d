"""The outputs before and after, and how they depend on what was varied."""

from __future__ import annotations

from functools import partial

from matplotlib.axes import Axes

from kermack.analysis.output_control import Aim, OutputControl
from kermack.display.figures import style, timing
from kermack.display.figures.outputs import Curves
from kermack.display.figures.panels import Choice, Panel, arrange


@style.drawing
def draw(result: OutputControl, ax: Axes | None = None, *, panel: Choice = None) -> Axes:
    """Each output has a panel of its name and, if one thing is varied, "NAME_scan"."""
    offered = []
    for k, aim in enumerate(result.outputs):
        offered.append(Panel(aim.name, aim.name, "", partial(_curves, result=result, aim=aim)))
        if len(result.parameters) == 1:
            scan = partial(_scan, result=result, index=k)
            offered.append(Panel(f"{aim.name}_scan", "What was tried", "", scan))
    return arrange(offered, ax, panel, result.scenario.title)


def _limit(ax: Axes, aim: Aim) -> None:
    if aim.limit is not None:
        ax.axhline(aim.limit, color=style.INK, linestyle="--", linewidth=0.9, label="limit")


def _curves(ax: Axes, result: OutputControl, aim: Aim) -> None:
    curves, clock = Curves(ax, result._times, False), result.scenario._clock
    looks = (("now", style.GREY), ("after", style.RED))
    for found, (label, colour) in zip(result._outcomes, looks, strict=True):
        if found:
            values = (
                -found.curves[f"-({aim.name})"] if aim.kind == "lowest" else found.curves[aim.name]
            )
            curves.line(
                values.cumsum() if aim.kind == "total" else values, color=colour, label=label
            )
    _limit(ax, aim)
    curves.label(aim.name + " so far" * (aim.kind == "total"), clock)
    timing.time_axis(ax, clock)
    style.legend_below(ax, columns=3)
    timing.shade(ax, result._outcomes[1].periods)


def _scan(ax: Axes, result: OutputControl, index: int) -> None:
    aim, ((name, value),) = result.outputs[index], result.parameters.items()
    tried = result._tried[result._tried[:, 0].argsort()]
    ax.plot(tried[:, 0], tried[:, 1 + index], ".-", color=style.BLUE, markersize=4, linewidth=1)
    ax.plot(value, aim.value, "o", color=style.RED, label="the answer")
    _limit(ax, aim)
    ax.set(xlabel=style.text(name), ylabel=style.text(f"{aim.kind} {aim.name}"))
    style.with_commas(ax.yaxis, ax.get_ylim()[1])
    style.legend_below(ax)
