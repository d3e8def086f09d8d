"""What R0 depends on."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.reproduction import Reproduction
from kermack.display.figures import places, style
from kermack.display.figures.panels import Choice, Panel, arrange
from kermack.errors import NotApplicable

_MOST_BARS = 14
_LARGEST_MATRIX = 400


@style.drawing
def draw(result: Reproduction, ax: Axes | None = None, *, panel: Choice = None) -> Axes:
    return arrange(panels(result), ax, panel, result._scenario.title)


def symbol(kind: str | None) -> str:
    return "R*" if kind == "household" else "R₀"


def panels(result: Reproduction) -> list[Panel]:
    name, system = symbol(result.kind), result._system
    caption = f"The percent change in {name} when one parameter rises by 1% and the others stay."
    found = [Panel("elasticities", f"Elasticities of {name}", caption, partial(_bars, result))]
    if result.value and places.has_places(system):
        caption = "Where new cases arise early on, once the first generations have passed."
        draw = partial(_early_cases, result)
        found.append(Panel("early_cases", f"Early cases by {system.place_kind}", caption, draw))
    if result.value and result.kind != "household" and 1 < len(system.infected) <= _LARGEST_MATRIX:
        caption = "The new infections in each row's state that one in the column's state causes."
        usual = places.has_places(system) and system.place_kind != "degree"
        draw = partial(_matrix, result)
        found.append(Panel("matrix", "Next-generation matrix", caption, draw, usual))
    return found


def _bars(result: Reproduction, ax: Axes) -> None:
    known = {name: value for name, value in result.elasticities.items() if value is not None}
    if not any(known.values()):
        why = "there is no reproduction number" if result.value is None else "none is defined"
        raise NotApplicable(f"there are no elasticities: {why}")
    if len(known) > _MOST_BARS:
        known = {name: value for name, value in known.items() if value}
    names = sorted(known, key=lambda name: -round(abs(known[name]), 9))[:_MOST_BARS]
    values = [known[name] for name in names]
    colours = [style.RED if value > 0 else style.BLUE for value in values]
    bars = ax.barh(range(len(names)), values, 0.65, color=colours)
    labels = [f"{v:+.3g}".replace("-", "−") if abs(v) >= 5e-7 else "0" for v in values]
    ax.bar_label(bars, labels, padding=3, fontsize="small")
    ax.axvline(0, color=style.INK, linewidth=0.7)
    ax.set_yticks(range(len(names)), [style.text(name, 24) for name in names])
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    reach = 0.4 * max(map(abs, values))
    spare = max(0, 4 - len(names)) / 2
    ax.set_xlim(min(*values, 0) - reach * (min(values) < 0), max(*values, 0) + reach)
    ax.set_ylim(len(names) - 0.5 + spare, -0.5 - spare)
    ax.set_xlabel(f"% change in {symbol(result.kind)} for 1% more")
    if len(names) < len(known):
        ax.set_ylabel(f"The {len(names)} largest of {len(known)}")


def _early_cases(result: Reproduction, ax: Axes) -> None:
    """The leading eigenvector of K, carried to places as people are."""
    system, matrices = result._system, result._matrices
    x = system.disease_free(result.at).copy()
    stay = np.maximum(matrices.stay(matrices.right), 0)
    x[system.infected] = 1e-9 * np.abs(x).max() * stay / stay.max()
    cases = system.incidence(result.at, x)
    if len(cases) != len(system.places or ()) or not cases.sum() > 0:
        new = np.zeros(system.size)
        new[system.infected] = matrices.right
        cases = system.by_place(new)[system.infected_compartments].sum(axis=0)
    places.profile(ax, system, {"": cases / cases.sum()}, "Share of new cases")


def _matrix(result: Reproduction, ax: Axes) -> None:
    """Only the states in which infections start: the other rows are zero."""
    table = result.K
    starts = np.flatnonzero(np.abs(table).sum(axis=1) > 0)
    starts = starts if len(starts) > 1 else np.arange(len(table))
    states = result.states
    places.matrix(ax, table[np.ix_(starts, starts)], [states[k] for k in starts], "New infections")
    ax.set(xlabel="Caused by one in", ylabel="New infections in")
