"""What a fit knows of each number: profiles, the chains' traces, and draws in pairs."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from kermack.display.figures import style
from kermack.fitting.profiles import LIMIT
from kermack.fitting.result import Estimate, Fit

_FALL = LIMIT**2 / 2
_MOST_PAIRED, _MOST_DOTS = 4, 800


def _is_wide(values: np.ndarray) -> bool:
    """Whether they need a logarithmic axis."""
    return bool(values.min() > 0 and values.max() > 30 * values.min())


def profile(estimate: Estimate, label: str, ax: Axes) -> None:
    values, heights = np.array(estimate.profile).T
    falls = heights - heights.max()
    is_kept = np.isfinite(falls) & np.r_[True, np.diff(values) > 1e-9 * np.abs(values[1:])]
    values, falls = values[is_kept], falls[is_kept]
    ax.plot(values, falls, "o", color=style.BLUE, markersize=3.5)
    is_wide = _is_wide(values)
    if len(values) > 1:
        # The signed root of the fall is nearly straight, so few points give a true curve.
        roots = np.sqrt(-falls) * np.where(np.arange(len(falls)) < falls.argmax(), -1, 1)
        x = np.log(values) if is_wide else values
        fine = np.union1d(np.linspace(x[0], x[-1], 200), x)
        curve = -(np.interp(fine, x, roots) ** 2)
        ax.plot(np.exp(fine) if is_wide else fine, curve, color=style.BLUE)
    ax.axhline(-_FALL, color=style.GREY, linewidth=0.7, linestyle="--")
    for end in (estimate.low, estimate.high):
        if end is not None:
            ax.vlines(end, -2 * _FALL, -_FALL, color=style.GREY, linewidth=0.7)
    ax.set(xlabel=style.text(label), ylabel="relative log-likelihood")
    ax.set(xscale="log" if is_wide else "linear", ylim=(-2 * _FALL, 0.2))
    if not is_wide:
        ax.locator_params(axis="x", nbins=5)


def trace(chains: np.ndarray, label: str, ax: Axes) -> None:
    shown = np.arange(0, chains.shape[1], -(-chains.shape[1] // 500))
    for k, chain in enumerate(chains):
        ax.plot(shown, chain[shown], linewidth=0.5, alpha=0.75, **style.line_style(k))
    ax.set(xlabel="draw", ylabel=style.text(label), yscale="log" if _is_wide(chains) else "linear")


def paired(result: Fit) -> list[str]:
    """Those that move most closely with another."""
    names = list(result.chains)
    if len(names) <= _MOST_PAIRED:
        return names
    ranks = [result.chains[name].ravel().argsort().argsort() for name in names]
    closest = np.abs(np.corrcoef(ranks) - np.eye(len(names))).max(axis=1)
    return [names[k] for k in sorted(np.argsort(-closest, kind="stable")[:_MOST_PAIRED])]


def pairs(result: Fit, ax: Axes) -> None:
    """A triangle of small axes within `ax`, with each one's histogram on the diagonal."""
    names = paired(result)
    columns = [result.chains[name].ravel() for name in names]
    width, side = 40 // len(names), 1 / len(names)
    labels = [style.text(name, 2 * width + 1, wrap=width) for name in names]
    ax.set_axis_off()
    for row, y in enumerate(columns):
        for column, x in enumerate(columns[: row + 1]):
            cell = ax.inset_axes((column * side, 1 - (row + 1) * side, 0.9 * side, 0.9 * side))
            cell.set_xscale("log" if _is_wide(x) else "linear")
            if row == column:
                spaced: Any = np.geomspace if _is_wide(x) else np.linspace
                edges = spaced(x.min(), x.max(), 31) if np.ptp(x) else 1
                cell.hist(x, edges, color=style.BLUE, alpha=0.6, histtype="stepfilled")
                cell.yaxis.set_visible(False)
                cell.spines["left"].set_visible(False)
            else:
                step = -(-len(x) // _MOST_DOTS)
                look: dict[str, Any] = {"markersize": 1.5, "alpha": 0.35, "rasterized": True}
                cell.plot(x[::step], y[::step], "o", color=style.BLUE, markeredgewidth=0, **look)
                cell.set_yscale("log" if _is_wide(y) else "linear")
                _edge(cell.yaxis, y, labels[row] if column == 0 else None)
            if np.ptp(x):
                cell.set_xlim(x.min(), x.max())
            _edge(cell.xaxis, x, labels[column] if row == len(names) - 1 else None)


def _edge(axis: Any, values: np.ndarray, label: str | None) -> None:
    """Only the outer axes have words."""
    axis.set_minor_locator(ticker.NullLocator())
    is_wide = _is_wide(values)
    axis.set_major_locator(ticker.LogLocator(numticks=3) if is_wide else ticker.MaxNLocator(2))
    axis.set_tick_params(labelsize="x-small", length=2, label1On=label is not None)
    axis.set_label_text(label or "", fontsize="x-small")
