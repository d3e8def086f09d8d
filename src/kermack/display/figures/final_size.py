"""The share of people who are ever infected."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.final_size import FinalSize
from kermack.analysis.trajectory import Trajectory
from kermack.display.figures import heterogeneous, households, strata, style
from kermack.display.figures.horizon import whole_trajectory
from kermack.display.figures.panels import Choice, Panel, arrange
from kermack.display.words import percent
from kermack.numerics.tolerances import ROUGH
from kermack.system.integrate import integrate


@style.drawing
def draw(result: FinalSize, ax: Axes | None = None, *, panel: Choice = None) -> Axes:
    scenario = result._scenario
    offered = panels(result, cache(partial(whole_trajectory, scenario)))
    if scenario.population.kind == "heterogeneous" or scenario._system.r0_kind == "household":
        details = {finding.key: finding.data for finding in scenario._system.findings(0.0)}
        offered += households.panels(details)
        offered += heterogeneous.panels(details, result.attack_rate_limit)
    return arrange(offered, ax, panel, scenario.title)


def panels(result: FinalSize, solution: Callable[[], Trajectory]) -> list[Panel]:
    system = result._scenario._system
    caption = "The share of people infected so far, the first cases included, and where it ends."
    found = [Panel("final_size", "Final size", caption, partial(_cumulative, result, solution))]
    if result.by_place and strata.has_strata(system):
        caption = f"The share of people ever infected, by {system.stratum_kind}."
        shares = {"": list(result.by_place.values())}
        draw = partial(strata.profile, system=system, series=shares, quantity="share ever infected")
        title, axes = f"Final size by {system.stratum_kind}", strata.several_axes(system)
        for axis in axes:
            along = partial(draw, series={"": [*(result.by_axis or {})[axis].values()]}, axis=axis)
            words = f"The share of people ever infected, by {axis}."
            found.append(Panel(f"attack_rates_by_{axis}", f"Final size by {axis}", words, along))
        found.append(Panel("attack_rates", title, caption, draw))
    return found


def _cumulative(result: FinalSize, solution: Callable[[], Trajectory], ax: Axes) -> None:
    system, time = result._scenario._system, solution().time
    first = system.totals(system.initial)[system.indices(system.model.cohort.cases)].sum()
    start = np.concatenate([system.initial, 0 * system.incidence(0.0, system.initial)])
    later = np.zeros(len(time))
    for step in integrate(system, start, 0.0, float(time[-1]), rtol=ROUGH, count_infections=True):
        for k in np.flatnonzero((time > step.start) & (time <= step.end)):
            later[k] = step.at(time[k])[system.size :].sum()
    shares = (first + later) / result.people
    ax.fill_between(time, shares, color=style.RED, alpha=0.12, linewidth=0)
    ax.plot(time, shares, color=style.RED)
    ax.axhline(result.attack_rate, color=style.INK, linestyle="--", linewidth=0.9)
    look = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    label = f"{percent(result.attack_rate)} in the end"
    ax.annotate(label, (0, result.attack_rate), (6, 4), **look)  # type: ignore[arg-type]
    ax.set(xlabel="time", ylabel="share infected so far", xlim=(0, time[-1]))
    ax.set_ylim(0, 1.12 * result.attack_rate or 1)
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(1, ax.get_ylim()[1])])
    style.as_percent(ax.yaxis)
