"""What R0 depends on."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.reproduction import Reproduction
from kermack.display.figures import strata, style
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
    if result.value and strata.has_strata(system):
        caption = "Where new cases arise early on, once the first generations have passed."
        draw = partial(_early_cases, result)
        found.append(Panel("early_cases", f"Early cases by {system.stratum_kind}", caption, draw))
    small = result.kind != "household" and result._size <= _LARGEST_MATRIX
    if result.value and small and len(_entries(result)) > 1:
        caption = "The new infections in each row's state that one in the column's state causes."
        usual = strata.has_strata(system) and system.stratum_kind != "degree"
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
    style.signed_bars(ax, names, [known[name] for name in names])
    ax.set_xlabel(f"% change in {symbol(result.kind)} for 1% more")
    if len(names) < len(known):
        ax.set_ylabel(f"the {len(names)} largest of {len(known)}")


def _early_cases(result: Reproduction, ax: Axes) -> None:
    """The leading eigenvector of K, carried to places as people are."""
    system, matrices = result._system, result._matrices
    x = system.disease_free(result.at).copy()
    sojourn = np.maximum(matrices.sojourn(matrices.right), 0)
    x[system.infected] = 1e-9 * np.abs(x).max() * sojourn / sojourn.max()
    cases = system.incidence(result.at, x)
    if len(cases) != len(system.strata or ()) or not cases.sum() > 0:
        new = np.zeros(system.size)
        new[system.infected] = matrices.right
        cases = system.by_stratum(new)[system.infected_compartments].sum(axis=0)
    strata.profile(ax, system, {"": cases / cases.sum()}, "share of new cases")


def _entries(result: Reproduction) -> np.ndarray:
    """The states in which infections start. The other rows of K are zero."""
    return np.flatnonzero(np.abs(result.F).sum(axis=1) > 0)


def _matrix(result: Reproduction, ax: Axes) -> None:
    table, starts, states = result.K, _entries(result), result.states
    strata.matrix(ax, table[np.ix_(starts, starts)], [states[k] for k in starts], "new infections")
    ax.set(xlabel="caused by one in", ylabel="new infections in")
