"""An axis of time, with its unit or its dates, and the periods of interventions along it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from kermack.display.figures import style
from kermack.display.text.timing import Periods
from kermack.model.clock import Clock

_TONES = (style.BLUE, style.GREEN, style.ORANGE, style.PURPLE, style.SKY)
_STRIP, _MOST_STRIPS = 0.022, 8


def tone(index: int) -> str:
    """An intervention's colour."""
    return _TONES[index % len(_TONES)]


class _Dates(ticker.Locator):
    """The axis stays in the model's time, so that users can draw on it."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self.calendar = clock, dates.AutoDateLocator(minticks=3, maxticks=7)

    def __call__(self) -> list[float]:
        assert self.axis
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        ends: Any = [self._clock.moment(t).replace(tzinfo=dates.UTC) for t in sorted((vmin, vmax))]
        found = [dates.num2date(tick, dates.UTC) for tick in self.calendar.tick_values(*ends)]
        times = [self._clock.time(moment.replace(tzinfo=None)) for moment in found]
        return [t for t in times if vmin <= t <= vmax]


class _DateLabels(ticker.Formatter):
    def __init__(self, clock: Clock, locator: _Dates) -> None:
        self._clock = clock
        self._concise = dates.ConciseDateFormatter(locator.calendar, dates.UTC, show_offset=False)

    def __call__(self, x: float, pos: int | None = None) -> str:
        return (self._clock.dates([x]) or [""])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        moments = [self._clock.moment(t) for t in values]
        return self._concise.format_ticks(dates.date2num(moments)) if moments else []


def time_axis(ax: Axes, clock: Clock) -> None:
    if not (clock.start and clock.dates(ax.get_xlim())):
        ax.set_xlabel(f"time ({clock.unit}s)" if clock.unit else "time")
        return
    ax.xaxis.set_major_locator(locator := _Dates(clock))
    ax.xaxis.set_major_formatter(_DateLabels(clock, locator))
    ax.set_xlabel(f"date, from {clock.start.day} {clock.start:%b %Y}")


def shade(ax: Axes, periods: Periods, *, named: bool = True) -> None:
    """Each has a strip along the top, which tells overlapping ones apart. The first panel of a
    figure names them."""
    shown = [(k, name, own) for k, (name, own) in enumerate(periods.items()) if own][:_MOST_STRIPS]
    if not shown:
        return
    limits, (bottom, top), handles = ax.get_xlim(), ax.get_ylim(), []
    for row, (k, name, own) in enumerate(shown):
        spans = [(on, (limits[1] if off is None else off) - on) for on, off in own if on != off]
        instants, level = [on for on, off in own if on == off], 1 - (row + 1) * _STRIP
        look: dict[str, Any] = {"color": tone(k), "transform": ax.get_xaxis_transform()}
        ax.broken_barh(spans, (0, 1), alpha=0.09, linewidth=0, zorder=0, **look)
        ax.broken_barh(spans, (level, 0.8 * _STRIP), alpha=0.6, linewidth=0, zorder=0, **look)
        ax.vlines(instants, 0, 1, alpha=0.5, linewidth=0.8, zorder=0, **look)
        handles.append(Patch(color=tone(k), alpha=0.5, linewidth=0, label=style.text(name, 24)))
    room = (top - bottom) * _STRIP * (len(shown) + 1) * (ax.get_yscale() == "linear")
    ax.set(xlim=limits, ylim=(bottom, top + room))
    if named and not any(other.get_gid() == "periods" for other in ax.figure.axes):
        ax.set_gid("periods")
        made = ax.get_legend()
        earlier = [handle for handle in made.legend_handles if handle] if made else []
        for handle, label in zip(earlier, made.get_texts() if made else (), strict=True):
            handle.set_label(label.get_text())
        style.legend_below(ax, [*earlier, *handles], columns=3)
