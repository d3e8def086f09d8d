"""Outputs over time: a count as a step for each interval, and a value as a curve."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.trajectory import Trajectory
from kermack.display import words
from kermack.display.figures import style
from kermack.display.figures.panels import Panel
from kermack.display.text.timing import interval
from kermack.model.clock import Clock

_MOST_NAMED = 16
_NAMED_LENGTHS = {("day", 7): "week", ("hour", 24): "day", ("month", 12): "year"}


class Curves:
    """A count is scaled to the usual interval, so that a shorter one does not look like a fall."""

    def __init__(self, ax: Axes, times: np.ndarray, is_count: bool) -> None:
        self._ax, self._times, self._is_count = ax, times, is_count
        self._every = interval(times) or 1.0
        # A sliver of an interval would show only rounding, so it joins the next.
        self._kept = np.diff(times, prepend=0.0) > 1e-7 * times[-1]
        self._edges = np.r_[0.0, times[self._kept]]

    def _heights(self, values: np.ndarray) -> np.ndarray:
        counts = np.bincount(self._kept.cumsum() - self._kept, values)[: self._kept.sum()]
        return counts * self._every / np.diff(self._edges)

    def line(self, values: np.ndarray, **look: Any) -> None:
        if self._is_count:
            heights = self._heights(values)
            heights = np.r_[heights[:1], heights] if len(heights) else values
            # Steps too fine to tell apart only look ragged.
            look["drawstyle"] = "steps-pre" if len(heights) <= 120 else "default"
            middles = np.r_[0, (self._edges[1:] + self._edges[:-1]) / 2]
            self._ax.plot(self._edges if len(heights) <= 120 else middles, heights, **look)
        else:
            self._ax.plot(self._times, values, **look)

    def band(self, low: np.ndarray, high: np.ndarray, colour: str, alpha: float = 0.16) -> None:
        look: dict[str, Any] = {"color": colour, "alpha": alpha, "linewidth": 0}
        if not self._is_count:
            self._ax.fill_between(self._times, low, high, **look)
        elif len(self._edges) > 1:
            low, high = self._heights(low), self._heights(high)
            self._ax.stairs(high, self._edges, baseline=low, fill=True, **look)

    def by_place(self, places: Sequence[str], table: np.ndarray) -> None:
        order = np.argsort(-np.nan_to_num(table).max(axis=0), kind="stable")
        named = sorted(order if len(order) <= _MOST_NAMED else order[:7])
        for k, label in enumerate(style.texts([places[k] for k in named], 20)):
            self.line(table[:, named[k]], label=label, linewidth=1.3, **style.line_style(k))
        for k in order[len(named) : 200]:
            self.line(table[:, k], color=style.PALE, linewidth=0.7, zorder=1)
        if len(named) < len(order):
            self._ax.plot([], [], color=style.PALE, label=f"{len(order) - len(named):,} smaller")
        style.legend(self._ax) if len(named) > 6 else style.legend_below(self._ax, columns=3)

    def label(self, name: str, clock: Clock) -> None:
        ax, label = self._ax, style.text(name)
        if self._is_count:
            length = f"{words.number(self._every)} {clock.unit or 'time unit'}s"
            length = (clock.unit or "unit of time") if self._every == 1 else length
            label += f" per {_NAMED_LENGTHS.get((clock.unit or '', self._every), length)}"  # type: ignore[arg-type]
        ax.set_ylabel(label)
        ax.margins(x=0)
        if ax.dataLim.ymin >= -1e-9 * abs(ax.dataLim.ymax):
            ax.set_ylim(0, None)
        style.with_commas(ax.yaxis, ax.get_ylim()[1])


def panels(result: Trajectory) -> list[Panel]:
    """For each output: NAME, and where they apply NAME_cumulative and NAME_by_place."""
    outputs, found, is_listed = result._scenario._outputs, [], result._lists_outputs
    kind = result._scenario._system.stratum_kind if len(result.places or ()) > 1 else None
    for k, name in enumerate(outputs.named):
        draw = partial(_output, result=result, name=name)
        caption = "In each interval." if name in outputs.running else "At each time."
        found.append(Panel(name, name, caption, partial(draw, table="outputs"), is_listed))
        if kind:
            split, title = partial(draw, table="outputs_by_place"), f"{name} by {kind}"
            found.append(Panel(f"{name}_by_place", title, caption, split, is_listed and not k))
        if name in outputs.running:
            total, caption = partial(draw, table="cumulative"), "The running total."
            found.append(Panel(f"{name}_cumulative", f"{name} so far", caption, total, False))
    return found


def _output(ax: Axes, result: Trajectory, name: str, table: str) -> None:
    values = getattr(result, table)[name]
    is_count = name in result.cumulative and table != "cumulative"
    curves = Curves(ax, result.time, is_count)
    if values.ndim > 1:
        curves.by_place(result.places or (), values)
    else:
        curves.line(values, color=style.RED)
        if is_count:
            curves.band(0 * values, values, style.RED)
    curves.label(name, result._scenario._clock)
