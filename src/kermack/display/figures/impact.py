"""Each output with and without the interventions, and what they avert."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.impact import Impact
from kermack.display.figures import style, timing
from kermack.display.figures.outputs import Curves
from kermack.display.figures.panels import Choice, Panel, arrange
from kermack.display.text.impact import distinct_rows
from kermack.display.words import number, percent

_MOST_STRATA = 20
_OF = {"mean": "confidence interval of the mean", "samples": "of the samples"}


@style.drawing
def draw(result: Impact, ax: Axes | None = None, *, panel: Choice = None) -> Axes:
    """Each output has a panel of its name, and a count "NAME_averted" and "NAME_by_place"."""
    first, offered = result.rows[0], []
    usual = [*list(first.cumulative)[:1], *list(first.peaks)[:1]]
    for name in dict.fromkeys([*usual, *first.outputs]):
        own = {"result": result, "name": name}
        offered.append(Panel(name, name, "", partial(_curves, **own), name in usual))
        if name in first.averted:
            title = f"{name} averted"
            offered.append(
                Panel(f"{name}_averted", title, "", partial(_averted, **own), name in usual)
            )
        if name in first.averted_by_place:
            title = f"{name} averted, by {result._scenario._system.stratum_kind}"
            offered.append(
                Panel(f"{name}_by_place", title, "", partial(_strata, **own), name in usual)
            )
    return arrange(offered, ax, panel, result._scenario.title)


def _looks(result: Impact) -> list[dict[str, Any]]:
    """For each distinct row."""
    each = [
        {"color": timing.tone(k), "linestyle": style.DASHES[k // 5 % 4]}
        for k in range(len(result) - 2)
    ]
    return [{"color": style.GREY}, *each, *[{"color": style.RED}] * (len(each) > 1)]


def _curves(ax: Axes, result: Impact, name: str) -> None:
    rows, clock = distinct_rows(result), result._scenario._clock
    curves = Curves(ax, result.time, name in rows[0].cumulative)
    for row, look in zip(rows, _looks(result), strict=True):
        curves.line(row.outputs[name], label=style.text(row.name, 24), **look)
        if row._bands and (row is rows[0] or row is rows[-1]):
            curves.band(row._bands[name][0], row._bands[name][1], look["color"])
    curves.label(name, clock)
    timing.time_axis(ax, clock)
    periods = {m.name: rows[-1].periods.get(m.name) for m in result._scenario._measures}
    timing.shade(ax, periods, named=False)
    if result.intervals_of:
        style.title(
            ax, f"{name}: mean, and {percent(result.level)} of {result.intervals_of['peaks']}"
        )
    style.legend_below(ax, columns=2 if len(rows) > 3 else 3)


def _averted(ax: Axes, result: Impact, name: str) -> None:
    rows, colours = distinct_rows(result)[1:], [look["color"] for look in _looks(result)[1:]]
    values = np.array([row.averted[name] for row in rows])
    ends = np.array(
        [r.intervals["averted"][name] if r.intervals else [r.averted[name]] * 2 for r in rows]
    )
    ax.barh(range(len(rows)), values, 0.6, color=colours)
    ax.hlines(range(len(rows)), ends[:, 0], ends[:, 1], color=style.INK, linewidth=1.2)
    for k, row in enumerate(rows):
        label = f"{number(values[k], 3)} ({percent(row.averted_share[name])})"
        look: Any = {"textcoords": "offset points", "va": "center", "fontsize": "small"}
        ax.annotate(label, (max(ends[k, 1], values[k], 0), k), (4, 0), **look)
    low, high = min(ends.min(), values.min(), 0), max(ends.max(), values.max(), 0)
    ax.set_xlim(1.05 * low, high + 0.45 * ((high - low) or 1))
    _rows(ax, [row.name for row in rows])
    kind = (
        result.intervals_of
        and f"; lines: {percent(result.level)} {_OF[result.intervals_of['averted']]}"
    )
    ax.set_xlabel(f"averted{kind or ''}")


def _strata(ax: Axes, result: Impact, name: str) -> None:
    rows, places = distinct_rows(result)[1:], result.places or ()
    shown = np.sort(np.argsort(-rows[-1].averted_by_place[name], kind="stable")[:_MOST_STRATA])
    thick = 0.8 / len(rows)
    for k, (row, look) in enumerate(zip(rows, _looks(result)[1:], strict=True)):
        middles, label = np.arange(len(shown)) + (k + 0.5) * thick - 0.4, style.text(row.name, 24)
        ax.barh(middles, row.averted_by_place[name][shown], thick, color=look["color"], label=label)
    _rows(ax, [places[k] for k in shown])
    most = f", the {len(shown)} highest of {len(places):,}" * (len(shown) < len(places))
    ax.set_xlabel(f"averted{most}")
    style.legend_below(ax)


def _rows(ax: Axes, names: list[str]) -> None:
    spare = max(0, 3 - len(names)) / 2
    ax.axvline(0, color=style.INK, linewidth=0.7)
    ax.set_yticks(range(len(names)), style.texts(names, 20))
    ax.set_ylim(len(names) - 0.5 + spare, -0.5 - spare)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.locator_params(axis="x", nbins=4)
    style.with_commas(ax.xaxis, max(map(abs, ax.get_xlim())))
