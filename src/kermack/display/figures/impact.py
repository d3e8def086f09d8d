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
    """Each output has a panel of its name. A count also has "NAME_averted" and, where there are
    strata, "NAME_averted_by_place" and "NAME_by_place"."""
    first, kind = result.rows[0], result._scenario._system.stratum_kind
    kinds = (
        ("", "{}", _curves, first.outputs),
        ("_averted", "{} averted", _averted, first.averted),
        ("_averted_by_place", f"{{}} averted, by {kind}", _strata, first.averted_by_place),
        ("_by_place", f"{{}} by {kind}, with all interventions", _split, first.outputs_by_place),
    )
    usual = [name + ending for name in list(first.cumulative)[:1] for ending, *_ in kinds]
    usual += ["infections_by_place", *list(first.peaks)[:1]]
    offered = [
        Panel(key, title.format(name), "", partial(draws, result=result, name=name), key in usual)
        for name in dict.fromkeys([*first.cumulative, *first.peaks])
        for ending, title, draws, names in kinds
        if name in names and (key := name + ending)
    ]
    return arrange(offered, ax, panel, result._scenario.title)


def _looks(result: Impact) -> list[dict[str, Any]]:
    """For each distinct row."""
    each = [
        {"color": timing.tone(k), "linestyle": style.DASHES[k // 5 % 4]}
        for k in range(len(result) - 2)
    ]
    return [{"color": style.GREY}, *each, *[{"color": style.RED}] * (len(each) > 1)]


def _curves(ax: Axes, result: Impact, name: str) -> None:
    rows = distinct_rows(result)
    curves = Curves(ax, result.time, name in rows[0].cumulative)
    for row, look in zip(rows, _looks(result), strict=True):
        curves.line(row.outputs[name], label=style.text(row.name, 24), **look)
        if row._bands and (row is rows[0] or row is rows[-1]):
            curves.band(row._bands[name][0], row._bands[name][1], look["color"])
    _timed(ax, result, curves, name)
    if result.intervals_of:
        style.title(
            ax, f"{name}: mean, and {percent(result.level)} of {result.intervals_of['peaks']}"
        )
    style.legend_below(ax, columns=2 if len(rows) > 3 else 3)


def _split(ax: Axes, result: Impact, name: str) -> None:
    curves = Curves(ax, result.time, True)
    curves.by_place(result.places or (), result.rows[-1].outputs_by_place[name])
    _timed(ax, result, curves, name)


def _timed(ax: Axes, result: Impact, curves: Curves, name: str) -> None:
    """The rows' colours name the periods."""
    scenario, periods = result._scenario, result.rows[-1].periods
    curves.label(name, scenario._clock)
    timing.time_axis(ax, scenario._clock)
    timing.shade(ax, {m.name: periods.get(m.name) for m in scenario._measures}, named=False)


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
