"""What it changes that people differ."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kermack.display.figures import style
from kermack.display.figures.panels import Panel

_MOMENTS = ("susceptibility", "trait", "infectivity")


def has_moments(observables: Mapping[str, np.ndarray]) -> bool:
    """Whether there is anything to see: infectivity drawn afresh selects nobody."""
    means = [observables[key] for name in _MOMENTS if (key := f"mean_{name}") in observables]
    return any(np.ptp(np.nan_to_num(mean, nan=mean[0])) > 1e-9 for mean in means)


def moments(ax: Axes, time: np.ndarray, observables: Mapping[str, np.ndarray]) -> None:
    keys = [key for name in _MOMENTS for key in (f"mean_{name}", f"{name}_variance")]
    for k, key in enumerate(key for key in keys if key in observables):
        values, label = observables[key], key.replace("_", " ")
        if key.endswith("_variance"):
            values, label = np.sqrt(np.maximum(values, 0)), "its standard deviation"
        ax.plot(time, values, color=style.COLOURS[k], linestyle=style.DASHES[k % 4], label=label)
    ax.set(xlabel="time", ylabel="multiplier", xlim=(time[0], None), ylim=(0, None))
    style.legend_below(ax)


def panels(details: Mapping[str, Any], attack_rate: float | None) -> list[Panel]:
    """From the findings of an analysis."""
    data = details.get("heterogeneity") or {}
    found = []
    curve = data.get("transmission") or {}
    if curve.get("effective") is not None and not np.allclose(
        curve["effective"], curve["susceptible"]
    ):
        caption = (
            "The most susceptible are infected first, so transmission falls faster than the "
            "number of susceptible people does."
        )
        draw = partial(_transmission, curve=curve)
        found.append(Panel("transmission", "Transmission as the pool shrinks", caption, draw))
    if curves := data.get("final_size_by_variance"):
        caption = "The final size from a few cases, for distributions of the same mean and R₀."
        cv = (data.get("susceptibility") or {}).get("cv")
        here = None if cv is None or attack_rate is None else (cv**2, attack_rate)
        draw = partial(_by_variance, curves=curves, here=here)
        found.append(Panel("variance", "Final size against variance", caption, draw))
    return found


def _transmission(ax: Axes, curve: Mapping[str, Any]) -> None:
    ax.plot(curve["susceptible"], curve["effective"], color=style.RED, label="this population")
    ax.plot([0, 1], [0, 1], color=style.GREY, linestyle="--", linewidth=1, label="all alike")
    ax.set(xlabel="share still susceptible", ylabel="transmission, relative to the start")
    ax.set(xlim=(0, 1), ylim=(0, None))
    style.as_percent(ax.xaxis)
    ax.legend(loc="upper left")


def _by_variance(ax: Axes, curves: Mapping[str, Any], here: tuple[float, float] | None) -> None:
    for k, (family, shares) in enumerate(curves["attack_rate"].items()):
        look = {"color": style.COLOURS[k % 7], "linestyle": style.DASHES[k % 4], "linewidth": 1.4}
        ax.plot(curves["variance"], np.array(shares, float), label=style.text(family), **look)  # type: ignore[arg-type]
    if here:
        ax.plot(*here, "o", color=style.INK, label="this population", clip_on=False, zorder=5)
    ax.set(xlabel="variance of susceptibility", ylabel="share ever infected")
    ax.set(xlim=(0, None), ylim=(0, None))
    style.as_percent(ax.yaxis)
    style.legend_below(ax, columns=3)
