"""One period without infection: the reproduction number, the outbreak probability, the orbit."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.periodic.result import Periodic
from kermack.analysis.reproduction import effective
from kermack.display.figures import style
from kermack.display.figures.panels import Choice, Panel, arrange
from kermack.display.figures.reproduction import symbol
from kermack.display.text.periodic import first_cases
from kermack.display.words import near_one


@style.drawing
def draw(result: Periodic, ax: Axes | None = None, *, panel: Choice = None) -> Axes:
    return arrange(panels(result), ax, panel, result._scenario.title)


def panels(result: Periodic) -> list[Panel]:
    caption = (
        "The reproduction number with each moment's rates held, on the disease-free orbit. Only "
        "the periodic one says whether infection can invade."
    )
    found = [Panel("seasons", "Through the period", caption, partial(_seasons, result))]
    if (chances := result.outbreak_probability) is not None and chances.any():
        caption = "The probability that the chain of infection outlasts the low seasons."
        title = f"Outbreak from {first_cases(result)}"
        found.append(Panel("outbreak_by_time", title, caption, partial(_outbreaks, result)))
    if _moving(result):
        caption = "The compartments that change in a period while nobody is infected."
        found.append(Panel("orbit", "Disease-free orbit", caption, partial(_orbit, result), False))
    return found


def _curve(result: Periodic, ax: Axes, values: Any, axis: str, **look: Any) -> None:
    """It is carried on to the end of the period, where it starts again."""
    ax.plot(np.r_[result.times, result.period], np.r_[values, values[0]], **look)
    unit = result._scenario._clock.unit
    ax.set_xlabel(axis + (f" ({unit}s)" if unit else ""))
    ax.margins(x=0)


def _seasons(result: Periodic, ax: Axes) -> None:
    orbit = result._orbit
    values = np.array([effective(orbit.in_force(t), t, orbit.at(t)) for t in result._phases], float)
    _curve(result, ax, values, "time in the period", color=style.RED, label="rates held")
    ax.axhline(1, color=style.GREY, linestyle=":", linewidth=0.9)
    for name, value, dashes in (
        ("periodic", result.r0, "-"),
        ("averaged", result.averaged_r0, "--"),
    ):
        if value is not None:
            label = f"{name}: {near_one(value)}"
            ax.axhline(value, color=style.INK, linestyle=dashes, linewidth=1, label=label)
    ax.set_ylabel(symbol(result.kind))
    ax.set_ylim(bottom=0)
    style.legend_below(ax, columns=2)


def _outbreaks(result: Periodic, ax: Axes) -> None:
    _curve(result, ax, result.outbreak_probability, "time of arrival", color=style.RED)
    ax.set_ylabel("probability")
    ax.set_ylim(0, min(1.15 * ax.get_ylim()[1], 1.02))
    style.as_percent(ax.yaxis)


def _moving(result: Periodic) -> list[str]:
    return [name for name, x in result.disease_free.items() if np.ptp(x) > 1e-6 * x.max()]


def _orbit(result: Periodic, ax: Axes) -> None:
    looks = style.compartment_styles(result._scenario.model)
    for name in _moving(result)[:8]:
        look = looks[name] | {"label": style.text(name)}
        _curve(result, ax, result.disease_free[name], "time in the period", **look)
    ax.set_ylim(bottom=0)
    style.with_commas(ax.yaxis, ax.get_ylim()[1])
    style.legend(ax)
