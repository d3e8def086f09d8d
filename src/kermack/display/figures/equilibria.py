"""The equilibria: where they lie, and what happens near them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from kermack.analysis.equilibria import Equilibria
from kermack.analysis.trajectory import Trajectory
from kermack.display.figures import households, marks, phase, strata, style
from kermack.display.figures.horizon import trajectory_if_any
from kermack.display.figures.panels import Choice, Panel, arrange
from kermack.errors import NotApplicable
from kermack.system.integrate import system_at

_MOST_POINTS = 6


@style.drawing
def draw(
    result: Equilibria,
    ax: Axes | None = None,
    *,
    panel: Choice = None,
    plane: Sequence[str] | None = None,
) -> Axes:
    """`plane` names the two quantities of the phase portrait."""
    offered = panels(result, partial(trajectory_if_any, result._scenario), plane)
    panel = panel or ("phase" if plane else None)
    return arrange(offered, ax, panel, result._scenario.title, plane=plane)


def panels(
    result: Equilibria,
    solution: Callable[[], Trajectory | None],
    plane: Sequence[str] | None = None,
) -> list[Panel]:
    system = system_at(result._scenario._system, result.at)

    def portrait(ax: Axes) -> str:
        return phase.portrait(ax, system, result.at, result.points, solution(), plane)

    found = [Panel("phase", "Phase portrait", phase.CAPTION, portrait)]
    named = dict(zip(marks.names(list(result)), result, strict=True))
    endemic = {name: point for name, point in named.items() if point.kind == "endemic"}
    if endemic and strata.has_strata(system):
        shares = {
            f"{name}, {point.stability or 'stability unknown'}": strata.prevalence(
                system, point._x
            )[0]
            for name, point in list(endemic.items())[::-1][:4]
        }
        caption = f"The share of people infected at equilibrium, by {system.stratum_kind}."
        draw = partial(strata.profile, system=system, series=shares, quantity="share infected")
        found.append(
            Panel("prevalence", f"Endemic prevalence by {system.stratum_kind}", caption, draw)
        )
    if homes := [point for point in endemic.values() if "households" in point.details]:
        caption = "How many members of a household are infected at the highest endemic equilibrium."
        by_size = homes[-1].details["households"]
        draw = partial(households.distribution, by_size=by_size, counted="infected")
        found.append(Panel("households", "Households at equilibrium", caption, draw))
    caption = "An equilibrium is stable if all its eigenvalues lie left of the vertical line."
    found.append(Panel("eigenvalues", "Eigenvalues", caption, partial(_spectrum, result), False))
    return found


def _spectrum(result: Equilibria, ax: Axes) -> None:
    points = [point for point in result if len(point.eigenvalues)][:_MOST_POINTS]
    if not points:
        raise NotApplicable("no equilibrium has eigenvalues")
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.axhline(0, color=style.PALE, linewidth=0.8, zorder=0)
    for k, (name, point) in enumerate(zip(marks.names(points), points, strict=True)):
        values, label = point.eigenvalues[:200], f"{name}: {marks.type_of(point)}"
        look = {"color": style.COLOURS[k], "marker": "ox+sD^"[k], "fillstyle": "none"}
        ax.plot(values.real, values.imag, linestyle="none", label=label, **look)  # type: ignore[arg-type]
    sizes = np.abs(np.concatenate([point.eigenvalues[:200].real for point in points]))
    sizes = sizes[sizes > 0]
    ax.set(xlabel="real part", ylabel="imaginary part")
    if len(sizes) and sizes.max() > 100 * sizes.min():  # slow modes would sit on the line
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())))
        ax.xaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
        ax.set_xlabel("real part, on a logarithmic scale either side of 0")
    style.legend_below(ax)
