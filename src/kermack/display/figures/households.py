"""How infection is spread over households."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from kermack.display.figures import style
from kermack.display.figures.panels import Panel


def distribution(ax: Axes, by_size: Mapping[Any, Sequence[float]], counted: str) -> None:
    """For each size of household, the shares with 0, 1, ... members who are `counted`."""
    sizes = sorted(by_size, key=int)
    if len(sizes) == 1:
        shares = by_size[sizes[0]]
        bars = ax.bar(range(len(shares)), shares, color=style.RED)
        if len(shares) <= 9:
            ax.bar_label(bars, [_percent(share) for share in shares], fontsize="small", padding=2)
        ax.set(xlabel=f"members {counted}, of {sizes[0]}", ylabel="share of households")
        ax.locator_params(axis="x", integer=True)
        style.as_percent(ax.yaxis)
        return
    table = np.full((len(sizes), int(sizes[-1]) + 1), np.nan)
    for row, size in zip(table, sizes, strict=True):
        row[: len(by_size[size])] = by_size[size]
    image = ax.imshow(table, cmap=style.SEQUENTIAL, vmin=0, origin="lower", aspect="auto")
    style.colour_bar(ax, image, "share of households of that size", shares=True)
    ticks = range(0, len(sizes), -(-len(sizes) // 12))
    ax.set_yticks(ticks, [str(sizes[k]) for k in ticks])
    ax.set(xlabel=f"members {counted}", ylabel="size of household")
    ax.locator_params(axis="x", integer=True)
    for (i, j), share in np.ndenumerate(table if table.shape[1] <= 10 else table[:0]):
        if np.isfinite(share):
            colour = "white" if share < 0.6 * np.nanmax(table) else style.INK
            ax.text(j, i, _percent(share), ha="center", va="center", color=colour, size=6.5)


def by_composition(ax: Axes, rows: Sequence[Mapping[str, Any]]) -> None:
    """The attack rate of each kind of member in the commonest households, over all patches."""
    kinds = list(rows[0]["members"])
    sums: dict[tuple[int, ...], np.ndarray] = {}
    for row in rows:
        rates = [1.0, *(row["attack_rate"].get(kind, np.nan) for kind in kinds)]
        members = tuple(row["members"].values())
        sums[members] = sums.get(members, 0) + row["households"] * np.array(rates)
    shown = sorted(sorted(sums, key=lambda members: -sums[members][0])[:12], key=sum)
    for k, kind in enumerate(kinds):
        rates = [sums[members][k + 1] / sums[members][0] for members in shown]
        ax.plot(rates, range(len(shown)), "osD^v"[k % 5], label=style.texts([kind], 20)[0])
    ax.set_yticks(range(len(shown)), [" + ".join(map(str, members)) for members in shown])
    ax.set(xlabel="share ever infected", ylabel=style.texts([" + ".join(kinds)], 40)[0])
    ax.set(xlim=(0, None), ylim=(len(shown) - 0.5, -0.5))
    style.as_percent(ax.xaxis)
    style.legend(ax)


def _percent(share: float) -> str:
    return "<1%" if 0 < share < 0.005 else f"{share:.0%}"


def shares_over_time(observables: Mapping[str, np.ndarray]) -> dict[int, np.ndarray]:
    """The shares of all households by the number infected; empty for other populations."""
    found = {re.fullmatch(r"P_(\d+)", name): values for name, values in observables.items()}
    return {int(match[1]): values for match, values in found.items() if match}


def over_time(ax: Axes, time: np.ndarray, shares: Mapping[int, np.ndarray]) -> None:
    """Households without infection are left out where they would dwarf the others."""
    curves = {str(count): values for count, values in shares.items() if count < 6}
    if rest := [values for count, values in shares.items() if count >= 6]:
        curves["6 or more" if len(rest) > 1 else "6"] = np.sum(rest, axis=0)
    if curves["0"].min() > 0.7:
        del curves["0"]
    tones = colormaps[style.SEQUENTIAL](np.linspace(0, 0.85, len(curves)))
    for k, (label, values) in enumerate(curves.items()):
        ax.plot(time, values, color=tones[k], linestyle=style.DASHES[k % 2], label=label)
    ax.set(xlabel="time", ylabel="share of households", xlim=(time[0], None), ylim=(0, None))
    style.as_percent(ax.yaxis)
    style.legend(ax, title="Infected", title_fontsize="small")


def panels(details: Mapping[str, Any]) -> list[Panel]:
    """From the findings of an analysis."""
    found = []
    if ends := details.get("household_final_size"):
        by_size = {size: part["distribution"] for size, part in ends.items()}
        caption = "How many members of a household have been infected when the epidemic is over."
        draw = partial(distribution, by_size=by_size, counted="ever infected")
        found.append(Panel("household_final_size", "Households at the end", caption, draw))
    if (rows := details.get("household_compositions")) and len(rows[0]["members"]) > 1:
        caption = "The attack rate of each kind of member, by the members of their household."
        draw = partial(by_composition, rows=rows)
        found.append(Panel("household_compositions", "By who lives together", caption, draw))
    outbreaks = (details.get("household_outbreak") or {}).get("by_size") or {}
    spread = {size: part["final_size"] for size, part in outbreaks.items()}
    if by_size := {size: shares for size, shares in spread.items() if shares is not None}:
        caption = "The outbreak that one case starts at home, with no more infection from outside."
        draw = partial(distribution, by_size=by_size, counted="ever infected")
        found.append(Panel("household_outbreak", "After one case at home", caption, draw, False))
    return found
