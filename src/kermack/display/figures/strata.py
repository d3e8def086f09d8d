"""Results by patch, group, degree or node."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from kermack.analysis.peak import PeakWatch
from kermack.display.figures import style
from kermack.display.figures.panels import Panel
from kermack.model.flows import owner
from kermack.system.system import System

_NAMED = 20  # places whose names fit along an axis
_CURVES = 6  # that can be told apart


def has_strata(system: System) -> bool:
    return system.strata is not None and len(system.strata) > 1


class _Strata(NamedTuple):
    """All of a system's strata, or the labels of one of its axes."""

    labels: Sequence[str]
    kind: str
    is_ranked: bool  # groups, such as ages, and degrees have an order of their own

    @property
    def degrees(self) -> np.ndarray | None:
        try:
            return np.array(self.labels, dtype=float) if self.kind == "degree" else None
        except ValueError:
            return None

    def names(self, indices: np.ndarray) -> list[str]:
        return style.texts([self.labels[k] for k in indices], 20)


def _strata(system: System, axis: str | None) -> _Strata:
    labels = system.channels.axes[axis] if axis else system.strata or ()
    kind, ordered = axis or system.stratum_kind, getattr(system, "ordered_axes", ())
    return _Strata(labels, kind, len(labels) > _NAMED and kind not in ("group", "degree", *ordered))


def several_axes(system: System) -> list[str]:
    """The axes that are worth a panel beside that of all strata."""
    axes = [axis for axis, labels in system.channels.axes.items() if len(labels) > 1]
    return axes if len(system.channels.axes) > 1 else []


def _along(system: System, axis: str | None, counts: np.ndarray) -> np.ndarray:
    axes = system.channels.axes
    if axis is None:
        return counts
    others = tuple(k for k, name in enumerate(axes) if name != axis)
    return counts.reshape([*map(len, axes.values())]).sum(axis=others)


def prevalence(system: System, states: np.ndarray, axis: str | None = None) -> np.ndarray:
    """The share of each place's people who are infected, for each row of `states`."""
    cases = PeakWatch(system).of
    people = [
        n for group in system.model.roles.populations if set(group) & set(cases) for n in group
    ]
    top, bottom, along = (
        system.indices([name for name in system.compartments if owner(name) in cases]),
        system.indices(people),
        partial(_along, system, axis),
    )
    tables = (system.by_stratum(x) for x in np.atleast_2d(states))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.array(
            [
                np.maximum(along(t[top].sum(axis=0)), 0) / along(t[bottom].sum(axis=0))
                for t in tables
            ]
        )


def _ticks(count: int, most: int = 10) -> np.ndarray:
    return np.arange(0, count, 1 if count <= _NAMED else -(-count // most))


def axis_panels(system: System, time: np.ndarray, states: np.ndarray) -> list[Panel]:
    """For a trajectory: the prevalence along each of several axes."""
    return [
        Panel(
            f"spread_by_{axis}",
            f"Prevalence by {axis}",
            f"The share of people infected, by {axis} and over time.",
            partial(_over_time, system=system, time=time, states=states, axis=axis),
        )
        for axis in several_axes(system)
    ]


def _over_time(ax: Axes, system: System, time: np.ndarray, states: np.ndarray, axis: str) -> None:
    strata = _strata(system, axis)
    if len(strata.labels) > _CURVES:
        return heat_map(ax, system, time, states, axis)
    curves = prevalence(system, states, axis).T
    for k, name in enumerate(strata.names(np.arange(len(curves)))):
        ax.plot(time, curves[k], color=style.COLOURS[k], label=name)
    ax.set(xlabel="time", ylabel="share infected", xlim=(time[0], time[-1]), ylim=(0, None))
    style.as_percent(ax.yaxis)
    style.legend_below(ax)
    return None


def heat_map(
    ax: Axes, system: System, time: np.ndarray, states: np.ndarray, axis: str | None = None
) -> None:
    """Prevalence by place and time. Many places stand in the order in which they peak."""
    kept = np.unique(np.linspace(0, len(time) - 1, 300).round().astype(int))
    shares, strata = prevalence(system, states[kept], axis).T, _strata(system, axis)
    count, kind, degrees, ranked = len(shares), strata.kind, strata.degrees, strata.is_ranked
    order = np.arange(count)
    if ranked:
        known = np.nan_to_num(shares)
        half = (known >= 0.5 * known.max(axis=1, keepdims=True)).argmax(axis=1)
        order = np.lexsort((half, known.argmax(axis=1), ~known.any(axis=1)))
    rows = order[np.unique(np.linspace(0, count - 1, 1_000).round().astype(int))]
    ranks = np.linspace(0, count - 1, len(rows))
    look = {"shading": "nearest", "rasterized": True, "vmin": 0, "cmap": style.SEQUENTIAL}
    mesh = ax.pcolormesh(time[kept], ranks, shares[rows], **look)  # type: ignore[arg-type]
    style.colour_bar(ax, mesh, "share infected", shares=True)
    ax.set(xlabel="time", ylabel=kind)
    ticks = _ticks(count)
    ax.set_yticks(ticks, strata.names(order[ticks]), fontsize="small")
    if ranked:
        ax.set_ylabel(f"{kind}: {count:,}, in the order of their peaks")
    if degrees is None:
        ax.invert_yaxis()


def profile(
    ax: Axes, system: System, series: Mapping[str, Any], quantity: str, axis: str | None = None
) -> None:
    """Shares by place: against the degree, as bars by name, or ranked where places are many."""
    values = {label: np.array(shares, dtype=float) for label, shares in series.items()}
    first = next(iter(values.values()))
    strata = _strata(system, axis)
    count, kind, degrees = len(first), strata.kind, strata.degrees
    colours = (style.RED, style.BLUE, style.GREEN, style.ORANGE)
    if degrees is None and count <= _NAMED:
        thick = 0.8 / len(values)
        for k, (label, shares) in enumerate(values.items()):
            middles = np.arange(count) + (k + 0.5) * thick - 0.4
            ax.barh(middles, shares, thick, color=colours[k % 4], label=label)
        ax.set_yticks(range(count), strata.names(np.arange(count)), fontsize="small")
        ax.set(xlabel=quantity, ylabel=kind, ylim=(count - 0.5, -0.5))
        style.as_percent(ax.xaxis)
    else:
        ranked = strata.is_ranked
        order = np.argsort(-np.nan_to_num(first), kind="stable") if ranked else np.arange(count)
        across = np.arange(1, count + 1) if degrees is None else degrees
        for k, (label, shares) in enumerate(values.items()):
            look = {"marker": "osD^"[k % 4] if count <= 60 else "", "markersize": 3.5}
            ax.plot(across, shares[order], color=colours[k % 4], label=label, **look)  # type: ignore[arg-type]
        top = np.nan_to_num([*values.values()]).max()
        ax.set(xlabel=kind + ", by rank" * ranked, ylabel=quantity)
        ax.set_ylim(0, 1.08 * top or None)
        style.as_percent(ax.yaxis)
        if ranked:
            _name_the_highest(ax, strata.labels, order[:4], first)
        elif degrees is None:
            ticks = _ticks(count, 6)
            ax.set_xticks(ticks + 1, strata.names(ticks), fontsize="small")
        elif degrees.min() > 0 and degrees.max() > 30 * degrees.min():
            ax.set_xscale("log")
        else:
            ax.locator_params(axis="x", integer=True)
    if len(values) > 1:
        style.legend_below(ax)


def _name_the_highest(
    ax: Axes, names: Sequence[str], highest: np.ndarray, shares: np.ndarray
) -> None:
    if np.nanmax(shares) > 1.001 * np.nanmin(shares):
        lines = [f"{style.text(names[k], 24)}: {100 * shares[k]:.3g}%" for k in highest]
        ax.set_ylim(0, 1.45 * np.nanmax(shares))
        look = {"ha": "right", "va": "top", "fontsize": "small", "transform": ax.transAxes}
        ax.text(0.99, 0.99, "\n".join(["Highest", *lines]), **look)  # type: ignore[arg-type]
        ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(1, ax.get_ylim()[1])])


def panels(details: Mapping[str, Any], system: System) -> list[Panel]:
    """From the findings of an analysis."""
    found, kind = [], system.stratum_kind
    if has_strata(system) and (chances := details.get("outbreak_probability_by_place")):
        series = {f"one case in {style.text(name)}": v for name, v in list(chances.items())[:4]}
        caption = f"The chance that one case in each {kind} starts a major outbreak."
        draw = partial(profile, system=system, series=series, quantity="chance")
        found.append(Panel("chances", f"Outbreak probability by {kind}", caption, draw, False))
    if by_age := details.get("ageing"):
        axis = next(a for a, labels in system.channels.axes.items() if labels == by_age["bands"])
        caption = f"The share in {' + '.join(by_age['seropositive'])} in the endemic state."
        series = {"": by_age["seroprevalence"]}
        draw = partial(profile, system=system, series=series, quantity="seropositive", axis=axis)
        found.append(Panel("seroprevalence", "Seroprevalence by age", caption, draw))
    links = [link for link in details.get("migration_links") or () if link["elasticity"]]
    if links:
        caption = "The migration rates that matter most to R₀."
        draw = partial(_links, links=links[:12])
        found.append(Panel("links", "Elasticities by link", caption, draw, False))
    return found


def _links(ax: Axes, links: Sequence[Mapping[str, Any]]) -> None:
    ends = [[style.shortened(link[end], 9) for end in ("source", "target")] for link in links]
    names = [f"{link['key']}: {' → '.join(pair)}" for link, pair in zip(links, ends, strict=True)]
    style.signed_bars(ax, names, [link["elasticity"] for link in links])
    ax.set_xlabel("% change in R₀ for 1% more")


def matrix(ax: Axes, table: np.ndarray, labels: Sequence[str], quantity: str) -> None:
    """A square table of values that are not negative. Zeros stay blank."""
    shown = np.ma.masked_less_equal(table, 1e-13 * table.max())
    wide = shown.count() and shown.max() > 300 * shown.min()
    norm = LogNorm(max(shown.min(), 1e-6 * shown.max())) if wide else Normalize(0)
    image = ax.imshow(shown, cmap=style.SEQUENTIAL, norm=norm, aspect="auto", interpolation="none")
    style.colour_bar(ax, image, quantity)
    ticks = _ticks(len(labels))
    names = style.texts([labels[k] for k in ticks], 16)
    slanted = len(names) * max(map(len, names)) > 36
    ax.set_xticks(ticks, names, rotation=90 if slanted else 0, fontsize="small")
    ax.set_yticks(ticks, names, fontsize="small")
    if len(labels) <= 6:
        for (i, j), value in np.ndenumerate(table):
            dark = not np.ma.is_masked(shown[i, j]) and norm(value) < 0.6
            colour = "white" if dark else style.INK
            ax.text(j, i, f"{abs(value):.3g}", ha="center", va="center", color=colour, size="small")
