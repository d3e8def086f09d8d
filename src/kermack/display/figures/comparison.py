"""The scenarios side by side: their trajectories, and a panel of bars for each result."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.compare import Comparison, share_infected
from kermack.analysis.trajectory import solve
from kermack.display.figures import style, timing
from kermack.display.text.comparison import output_label
from kermack.display.words import number, percent
from kermack.errors import KermackError, unknown
from kermack.model.clock import Clock

_SHARES = {
    "endemic_level": "Endemic level",
    "attack_rate": "Ever infected",
    "peak": "Infected at the peak",
    "outbreak_probability": "Outbreak probability",
}


@style.drawing
def draw(result: Comparison, ax: Axes | None = None, *, show: str | None = None) -> Axes:
    """`show` picks one panel: "course", or a column such as "attack_rate"."""
    titles = {"r0": "Reproduction number", "growth_rate": "Growth rate"}
    titles |= {"threshold": f"Threshold in {style.text(result.parameter, 14)}", **_SHARES}
    if result.match is not None:
        titles = {"value": f"Matched {style.text(result.parameter, 14)}"} | titles
    labels = {key: style.text(output_label(key), 26) for key in result._outputs}
    titles |= {key: label[0].upper() + label[1:] for key, label in labels.items()}
    if show is not None and show not in ("course", *titles):
        raise unknown("panel", show, ["course", *titles])
    if ax is not None or show is not None:
        ax = style.axes(ax)
        if show in titles:
            _bars(result, ax, str(show), titles[str(show)], named=True)
        else:
            _trajectories(result, ax)
        return ax
    keys = [k for k in titles if k != result.match and set(_column(result, k)) != {None}]
    rows, height = -(-len(keys) // 3), 0.55 + 0.24 * len(result)
    figure = style.new_figure((8.4, 2.9 + rows * height))
    grid = figure.add_gridspec(rows + 1, 3, height_ratios=[2.3] + [0.24 * len(result)] * rows)
    main = figure.add_subplot(grid[0, :])
    _trajectories(result, main)
    for k, key in enumerate(keys):
        _bars(
            result, figure.add_subplot(grid[1 + k // 3, k % 3]), key, titles[key], named=k % 3 == 0
        )
    return main


def _trajectories(result: Comparison, ax: Axes) -> None:
    rows = [(k, row) for k, row in enumerate(result) if row.matched is not False]
    times = [
        2.5 * row.peak_time if row.peak_time else 15 / abs(row.growth_rate or 1)
        for _, row in rows
        if row.peak_time or row.growth_rate
    ]
    until = min(max(times), 4 * float(np.median(times))) if times else 100.0
    until = result.until or until
    for k, row in rows:
        with suppress(KermackError):
            solution = solve(row.scenario, until)
            shares = share_infected(row.scenario, solution.totals)
            look = style.line_style(k)
            look["linestyle"] = style.DASHES[k % len(style.DASHES)]
            ax.plot(solution.time, shares, label=style.text(row.name), **look)
    ax.set(ylabel="infected", xlim=(0, until))
    clocks = {row.scenario._clock for row in result}
    timing.time_axis(ax, clocks.pop() if len(clocks) == 1 else Clock())
    ax.set_ylim(bottom=0)
    style.as_percent(ax.yaxis)
    if result.match is not None:
        what = "reproduction number" if result.match == "r0" else "growth rate"
        ax.set_title(f"With the same {what}, {number(result.target)}")
    style.legend(ax, loc="best", bbox_to_anchor=None, borderaxespad=0.5)


def _column(result: Comparison, key: str) -> list[float | None]:
    return result._outputs.get(key) or [getattr(row, key) for row in result]


def _bars(result: Comparison, ax: Axes, key: str, title: str, *, named: bool) -> None:
    values = _column(result, key)
    labels = [percent(v) if key in _SHARES else number(v, 3) for v in values]
    if key == "r0":
        labels = [
            label if row.r0_kind in ("basic", None) else f"{label} ({row.r0_kind})"
            for label, row in zip(labels, result, strict=True)
        ]
    positions = range(len(values))
    lengths = [value or 0.0 for value in values]
    ax.barh(positions, lengths, 0.7, color=[style.line_style(k)["color"] for k in positions])
    for k, label in enumerate(labels):
        look = {"textcoords": "offset points", "va": "center", "fontsize": "small"}
        ax.annotate(label, (max(lengths[k], 0), k), (3, 0), **look)  # type: ignore[arg-type]
    low, high = min(0, *lengths), max(0, *lengths)
    ax.set_xlim(low, high + 0.04 * max(map(len, labels)) * ((high - low) or 1) * 1.3)
    ax.set_yticks(positions, [style.text(row.name, 24) * named for row in result])
    ax.set_xticks([])
    ax.tick_params(length=0)
    ax.spines["bottom"].set_visible(False)
    ax.invert_yaxis()
    ax.set_title(title)
