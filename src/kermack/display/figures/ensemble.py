from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kermack.analysis.trajectory import solve
from kermack.display.figures import outputs, style, timing
from kermack.display.figures.panels import Choice, Panel, arrange
from kermack.display.text.timing import clock_of, periods_of
from kermack.errors import KermackError, NotApplicable, unknown
from kermack.simulation.distribution import Distribution
from kermack.simulation.ensemble import Ensemble
from kermack.simulation.saved import QUANTILES

_MOST_CURVES, _MOST_PATHS, _MOST_STRATA = 6, 20, 20


@style.drawing
def draw(
    result: Ensemble,
    ax: Axes | None = None,
    *,
    panel: Choice = None,
    compartments: Sequence[str] | str | None = None,
    deterministic: bool = True,
) -> Axes:
    """The panels are "course", "infected", "size", "duration", "peak" and "places".

    Each output has one of its name, and a count also "NAME_cumulative" and "NAME_by_place".
    """
    infected, outbreaks = result._about["infected"], result.outbreaks
    chosen = [compartments] if isinstance(compartments, str) else list(compartments or ())
    names = chosen or list(result.totals)
    if len(names) > _MOST_CURVES and not chosen:
        names = (infected or names)[:_MOST_CURVES]
    for name in names:
        if name not in result.totals:
            raise unknown("compartment", str(name), result.totals)
    # The equations describe an outbreak that has taken off, so that is what they are set beside.
    is_mixed = outbreaks is not None and 0 < outbreaks.count < result.runs
    over = f"{outbreaks.count:,} major outbreaks" if outbreaks and is_mixed else "all runs"
    curves = _solution(result) if deterministic else None
    solution = partial(_trajectory, result=result, curves=curves, only_major=is_mixed)
    offered = [Panel("course", f"Trajectory, over {over}", "", partial(solution, names=names))]
    reported = _outputs(result, over, is_mixed)
    offered += [panel for panel in reported if panel.usual][:2]
    if infected and len(names) > len(infected):
        own = partial(solution, names=infected[:_MOST_CURVES])
        offered.append(Panel("infected", f"The infected, over {over}", "", own))
    if outbreaks:
        unit = f"{one}s" if (one := clock_of(result).unit) else "time"
        size = partial(_histogram, whole=result.size, label="infections, with the first cases")
        if result.attack_rate is not None:
            size = partial(_histogram, whole=result.attack_rate, label="attack rate", share=True)
        lasted = partial(
            _histogram, whole=result.duration, label=f"{unit} until nobody is infected"
        )
        peak = partial(_histogram, whole=result.peak, label="most infected at one time")
        has_ended = bool(result.duration.runs)
        offered += [
            Panel("size", "Final size" if has_ended else "Infections so far", "", size),
            Panel("duration", "Duration", "", lasted, has_ended),
            Panel("peak", "Peak", "", peak, not has_ended and result.places is None),
        ]
        if "place_infections" in result._tallies:
            draw_places = partial(_strata, result=result, only_major=is_mixed)
            title = f"By {result._about['place_kind']}, over {over}"
            offered.append(Panel("places", title, "", draw_places))
    offered += [panel for panel in reported if panel not in offered]
    heading = (
        f"{result.scenario['title'] or 'Simulation'}: {result.runs:,} runs, seed {result.seed}"
    )
    panel = "course" if chosen and not panel else panel
    return arrange(offered, ax, panel, heading, compartments=chosen)


def _solution(result: Ensemble) -> tuple[np.ndarray, Mapping[str, np.ndarray]] | None:
    scenario = result._scenario
    try:
        if scenario is None or scenario._system.size > 50_000:
            return None
        found = solve(scenario, float(result.time[-1]), points=201)
    except KermackError:
        return None
    # A network's equations may be in fractions, while its runs count nodes.
    volumes = dict(zip(scenario._system.compartments, scenario._system.volumes, strict=True))
    curves = {name: found[name] * volumes.get(name, 1.0) for name in result.totals}
    people = sum(curve[0] for curve in curves.values())
    counted = sum(whole.mean[0] for whole in result.totals.values())
    scale = counted / people if people and result.time[0] == 0 and counted > 1.5 * people else 1.0
    return found.time, {name: scale * curve for name, curve in curves.items()}


def _trajectory(
    ax: Axes, result: Ensemble, names: Sequence[str], curves: Any, only_major: bool
) -> None:
    roles = SimpleNamespace(infected=result._about["infected"])
    looks = style.compartment_styles(SimpleNamespace(roles=roles, compartments=result.totals))
    handles: list[Any] = []
    for name in names:
        whole = result[name].major if only_major else result[name]
        low, lower, median, upper, high = whole.quantile(QUANTILES)
        colour = looks[name]["color"]
        ax.fill_between(result.time, low, high, color=colour, alpha=0.16, linewidth=0)
        ax.fill_between(result.time, lower, upper, color=colour, alpha=0.3, linewidth=0)
        if result._kept is not None and len(names) <= 2:
            paths = result.paths[name]
            paths = paths[result.each_run["major"]] if only_major else paths
            ax.plot(result.time, paths[:_MOST_PATHS].T, color=colour, alpha=0.35, linewidth=0.5)
        handles += ax.plot(result.time, median, label=style.text(name), **looks[name])
        if curves:
            ax.plot(curves[0], curves[1][name], color=style.INK, linewidth=1.0, linestyle="--")
    handles.append(Patch(color=style.GREY, alpha=0.3, linewidth=0, label="median, 50%, 95%"))
    if curves:
        dashed = {"color": style.INK, "linewidth": 1.0, "linestyle": "--"}
        handles.append(Line2D([], [], label="deterministic", **dashed))  # type: ignore[arg-type]
    ax.set(xlabel="time", ylabel="people", ylim=(0, None))
    ax.margins(x=0)
    style.with_commas(ax.yaxis, ax.get_ylim()[1])
    style.legend_below(ax, handles, columns=min(len(handles), 5 if len(names) < 4 else 4))
    _timed(ax, result)


def _timed(ax: Axes, result: Ensemble) -> None:
    timing.time_axis(ax, clock_of(result))
    timing.shade(ax, periods_of(result))


def _outputs(result: Ensemble, over: str, only_major: bool) -> list[Panel]:
    found, is_listed = [], bool(result._about.get("lists_outputs"))
    for name, whole in result.outputs.items():
        is_count = name in result.cumulative
        draw = partial(_output, result=result, name=name, only_major=only_major)
        own = partial(draw, whole=whole, is_count=is_count)
        found.append(Panel(name, f"{name}, over {over}", "", own, is_listed))
        if is_count:
            total = partial(draw, whole=result.cumulative[name], is_count=False)
            found.append(
                Panel(f"{name}_cumulative", f"{name} so far, over {over}", "", total, False)
            )
        if name in result.outputs_by_place:
            split = partial(draw, whole=result.outputs_by_place[name], is_count=is_count)
            title = f"{name} by {result._about['place_kind']}, mean over {over}"
            found.append(Panel(f"{name}_by_place", title, "", split, False))
    return found


def _output(
    ax: Axes, result: Ensemble, name: str, whole: Distribution, is_count: bool, only_major: bool
) -> None:
    whole = whole.major if only_major else whole
    curves = outputs.Curves(ax, result.time, is_count)
    if whole.mean.ndim > 1:
        curves.by_place(result.places or (), whole.mean)
    else:
        low, lower, median, upper, high = whole.quantile(QUANTILES)
        curves.band(low, high, style.RED)
        curves.band(lower, upper, style.RED, 0.3)
        curves.line(median, color=style.RED, label="median, 50%, 95%")
        style.legend_below(ax)
    curves.label(name, clock_of(result))
    _timed(ax, result)


def _histogram(ax: Axes, whole: Distribution, label: str, share: bool = False) -> None:
    if not whole.runs:
        raise NotApplicable("infection was still there at the end of every run")
    counts, edges = whole.histogram(int(np.clip(2 * whole.runs**0.5, 10, 80)))
    major = np.zeros(len(counts))
    if whole.major.runs:
        points, runs = whole.major._points()
        major = np.histogram(points * whole._scale, edges, weights=runs)[0]
    counts, major = counts / whole.runs, major / whole.runs
    if whole.minor.runs:
        ax.stairs(counts, edges, fill=True, color=style.SKY, label="minor")
    if whole.major.runs:
        ax.stairs(major, edges, fill=True, color=style.RED, label="major")
    if whole.major.runs and counts.max() > 2.5 * major.max():
        # The spike of outbreaks that die at once would flatten all else.
        top = 1.5 * major.max()
        ax.set_ylim(0, top)
        words = f" reaches {counts.max():.0%}"
        ax.text(
            edges[np.flatnonzero(counts > top)[-1] + 1],
            top,
            words,
            va="top",
            fontsize="small",
            color=style.GREY,
        )
    ax.set(xlabel=label, ylabel="share of runs")
    style.as_percent(ax.yaxis)
    if share:
        style.as_percent(ax.xaxis)
    else:
        style.with_commas(ax.xaxis, edges[-1])
    ax.locator_params(axis="x", nbins=5)
    style.legend_below(ax)


def _strata(ax: Axes, result: Ensemble, only_major: bool) -> None:
    rate = result.attack_rate_by_place
    whole = result.size_by_place if rate is None else rate
    whole = whole.major if only_major else whole
    mean, sd, names = whole.mean, np.nan_to_num(whole.sd), result.places or ()
    label = "infections" if rate is None else "attack rate"
    if len(names) > _MOST_STRATA:
        along = np.arange(1, len(names) + 1)
        order = np.argsort(-np.nan_to_num(mean)) if len(names) > 200 else along - 1
        low, high = np.maximum(mean - sd, 0)[order], (mean + sd)[order]
        ax.fill_between(along, low, high, color=style.RED, alpha=0.25, linewidth=0)
        ax.plot(along, mean[order], color=style.RED)
        how = "by rank" if len(names) > 200 else "in order"
        ax.set(xlabel=f"{result._about['place_kind']}, {how}", ylabel=f"{label}, mean ± sd")
        ax.set_ylim(0, None)
    else:
        ax.barh(range(len(names)), mean, xerr=sd, color=style.RED, ecolor=style.INK, height=0.7)
        ax.set_yticks(range(len(names)), [style.text(name, 20) for name in names])
        ax.set(xlabel=f"{label}, mean ± sd", ylim=(len(names) - 0.5, -0.5), xlim=(0, None))
    if rate is not None:
        style.as_percent(ax.yaxis if len(names) > _MOST_STRATA else ax.xaxis)
