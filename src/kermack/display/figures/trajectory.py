"""The trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.equilibria import Equilibrium, equilibria
from kermack.analysis.trajectory import Trajectory
from kermack.display.figures import heterogeneous, households, outputs, phase, strata, style, timing
from kermack.display.figures.panels import Choice, Panel, arrange
from kermack.errors import KermackError, NotApplicable, unknown

_MOST_CURVES = 12


@style.drawing
def draw(
    result: Trajectory,
    ax: Axes | None = None,
    *,
    panel: Choice = None,
    compartments: Sequence[str] | None = None,
    log: bool = False,
    plane: Sequence[str] | None = None,
) -> Axes:
    """`compartments` and `log` apply to the curves, and `plane` to the phase portrait."""

    def portrait(ax: Axes) -> None:
        points: Sequence[Equilibrium] = ()
        with suppress(KermackError):
            points = equilibria(result._scenario).points
        phase.portrait(ax, result._scenario._system, 0.0, points, result, plane)

    offered = panels(result, compartments, log)
    offered.append(Panel("phase", "Phase portrait", phase.CAPTION, portrait, False))
    if panel is None:
        panel = ["phase"] * bool(plane) + ["course"] * bool(compartments or (log and plane))
    given = {"compartments": compartments, "log": log, "plane": plane}
    return arrange(offered, ax, panel, result._scenario.title, **given)


def panels(
    result: Trajectory, compartments: Sequence[str] | None = None, log: bool = False
) -> list[Panel]:
    system, roles = result._scenario._system, result._scenario.model.roles
    chosen = [compartments] if isinstance(compartments, str) else list(compartments or ())
    for name in chosen:
        if name not in result.totals and name not in result.observables:
            raise unknown("compartment", str(name), [*result.totals, *result.observables])
    shown = chosen or _on_one_scale(result)
    curves = partial(_curves, result=result, log=log)
    caption = "The deterministic trajectory from the initial state."
    found = [Panel("course", "Trajectory", caption, partial(curves, names=shown, cut=not chosen))]
    own = outputs.panels(result)
    found += [panel for panel in own if panel.usual][:3]
    if roles.infected:
        alike = [name for name in roles.infected if name in shown] or list(roles.infected)
        small = max(_top(result, n) for n in alike) < 0.15 * max(_top(result, n) for n in shown)
        caption = "The infected compartments alone, on their own scale."
        draw = partial(curves, names=alike, cut=True)
        found.append(Panel("infected", "The infected", caption, draw, small and not log))
    # R* counts households as their cases will leave them, which says nothing without immunity.
    telling = system.r0_kind != "household" or result._scenario.model.cohort.compartments
    if roles.new_infections and system.r0_kind is not None and telling:
        caption = "With the susceptible pools and the rates as they are at each time."
        found.append(
            Panel("r", "Effective reproduction number", caption, partial(_along, result=result))
        )
    if strata.has_strata(system) and roles.infected:
        caption = f"The share of people infected, by {system.stratum_kind} and over time."
        draw = partial(strata.heat_map, system=system, time=result.time, states=result._states)
        found.append(Panel("spread", f"Prevalence by {system.stratum_kind}", caption, draw))
        found += strata.axis_panels(system, result.time, result._states)
    kind = result._scenario.population.kind
    if system.r0_kind == "household" and (
        shares := households.shares_over_time(result.observables)
    ):
        caption = "The share of households with each number of infected members."
        draw = partial(households.over_time, time=result.time, shares=shares)
        found.append(Panel("household_course", "Households by number infected", caption, draw))
    if kind == "heterogeneous" and heterogeneous.has_moments(result.observables):
        caption = "Infection takes the most susceptible first, which changes those who are left."
        draw = partial(heterogeneous.moments, time=result.time, observables=result.observables)
        found.append(Panel("selection", "Among those still susceptible", caption, draw))
    found += [panel for panel in own if panel not in found]
    return [replace(panel, draw=partial(_timed, result, panel)) for panel in found]


def _timed(result: Trajectory, panel: Panel, ax: Axes) -> object:
    """Every panel here runs over time."""
    added = panel.draw(ax)
    timing.time_axis(ax, result._scenario._clock)
    if panel.name != "spread":
        timing.shade(ax, result.interventions)
    return added


def _top(result: Trajectory, name: str) -> float:
    return float(np.nanmax(np.abs(result[name]), initial=0.0))


def _on_one_scale(result: Trajectory) -> list[str]:
    """The compartments, without a reservoir whose other units would flatten all the rest."""
    model = result._scenario.model
    apart = [group[0] for group in model.roles.populations if len(group) == 1]
    hosts = [name for name in model.compartments if name not in apart]
    limit = 5 * max((_top(result, name) for name in hosts), default=np.inf)
    return [name for name in model.compartments if name in hosts or _top(result, name) <= limit]


def _curves(ax: Axes, result: Trajectory, names: Sequence[str], log: bool, cut: bool) -> None:
    model = result._scenario.model
    styles = style.compartment_styles(model)
    largest = sorted(names, key=lambda name: -_top(result, name))[: _MOST_CURVES if cut else None]
    if len({tuple(styles.get(name, {}).values()) for name in largest}) < len(largest):
        styles = {name: style.line_style(k) for k, name in enumerate(largest)}
    labels = dict(zip(largest, style.texts(largest, 40), strict=True))
    single: dict[str, Any] = {"marker": "o"} if len(result.time) == 1 else {}
    for k, name in enumerate(names):
        if name in largest:
            look = styles.get(name, style.line_style(k)) | single
            ax.plot(result.time, result[name], label=labels[name], **look)
        else:
            ax.plot(result.time, result[name], color=style.PALE, linewidth=0.7, zorder=1)
    if len(largest) < len(names):
        ax.plot([], [], color=style.PALE, label=f"{len(names) - len(largest):,} smaller ones")
    people = sum(result[name][0] for name in model.compartments)
    unit = "number" if people > 1.001 else "share of the population" if people > 0.999 else "value"
    ax.set(xlabel="time", ylabel=unit if set(names) <= set(model.compartments) else "value")
    ax.margins(x=0)
    top = max(_top(result, name) for name in names)
    if log and top:
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(max(ax.get_ylim()[0], 1e-12 * top), 2 * top)
    else:
        style.with_commas(ax.yaxis, top)
        if all(np.nanmin(result[name]) >= 0 for name in names):
            ax.set_ylim(0, 1.04 * top or None)
    longest = max(map(len, largest))
    if longest > 8:
        style.legend_below(ax, columns=3 if longest <= 12 else 2 if longest <= 24 else 1)
    else:
        style.legend(ax)


def _along(ax: Axes, result: Trajectory) -> None:
    """Each value is an eigenproblem, so a large system gets fewer."""
    size = len(result._systems[0].infected)
    count = 401 if size <= 10 else 101 if size <= 100 else 41 if size <= 10_000 else 21
    kept = np.unique(np.linspace(0, len(result.time) - 1, count).round().astype(int))
    values = np.array([*map(result._effective, kept)], dtype=float)
    if not np.isfinite(values).any():
        raise NotApplicable("the reproduction number is not defined along this trajectory")
    ax.axhline(1, color=style.GREY, linestyle="--", linewidth=0.9)
    ax.plot(result.time[kept], values, color=style.INK, marker="o" if len(kept) == 1 else "")
    household = result._systems[0].r0_kind == "household"
    ax.set(xlabel="time", ylabel="effective R*" if household else "effective reproduction number")
    ax.margins(x=0)
    if np.nanmax(values) > 1.5 or np.nanmin(values) < 0.5:
        ax.set_ylim(0, None)
