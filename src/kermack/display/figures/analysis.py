"""An analysis at a glance, and every panel that its parts offer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from matplotlib.axes import Axes

from kermack.analysis.analyze import Analysis
from kermack.analysis.trajectory import Trajectory
from kermack.display.figures import (
    equilibria,
    final_size,
    generation_time,
    heterogeneous,
    households,
    model,
    periodic,
    reproduction,
    strata,
    style,
    trajectory,
)
from kermack.display.figures.horizon import whole_trajectory
from kermack.display.figures.panels import Choice, Panel, arrange
from kermack.errors import KermackError

_FIRST = (
    "course infected seasons outbreak_by_time seroprevalence phase elasticities spread prevalence "
    "attack_rates households household_final_size household_course selection transmission variance "
    "r final_size"
)


@style.drawing
def draw(
    result: Analysis,
    ax: Axes | None = None,
    *,
    panel: Choice = None,
    plane: Sequence[str] | None = None,
) -> Axes:
    """`plane` names the two quantities of the phase portrait."""
    scenario = result._scenario
    if panel in ("flows", ["flows"], ("flows",)) and not plane:
        return model.diagram(scenario.model, ax)[0]
    offered = panels(result, plane)
    usual = [each.name for each in offered if each.usual]
    kept = usual[: 4 if len(usual) == 5 else 6]
    offered = [replace(each, usual=each.name in kept) for each in offered]
    offered.append(Panel("flows", "Flows", "", partial(model.diagram, scenario.model), False))
    return arrange(offered, ax, panel or ("phase" if plane else None), scenario.title, plane=plane)


def panels(result: Analysis, plane: Sequence[str] | None = None) -> list[Panel]:
    """The most telling first."""
    solution: Trajectory | KermackError
    try:
        solution = whole_trajectory(result._scenario)
    except KermackError as error:
        solution = error

    def needed(_: Axes | None = None) -> Trajectory:
        if isinstance(solution, KermackError):
            raise solution
        return solution

    solved = solution if isinstance(solution, Trajectory) else None
    found = (
        trajectory.panels(solved) if solved else [Panel("course", "Trajectory", "", needed, False)]
    )
    if result.equilibria is not None:
        found += equilibria.panels(result.equilibria, lambda: solved, plane)
    if result.r0 is not None and result.r0.value:
        found += reproduction.panels(result.r0)
    if result.periodic is not None:
        found += periodic.panels(result.periodic)
    if result.generation_time is not None:
        found += generation_time.panels(result.generation_time)
    if result.final_size is not None and solved:
        found += final_size.panels(result.final_size, needed)
    limit = None if result.final_size is None else result.final_size.attack_rate_limit
    found += households.panels(result.details) + heterogeneous.panels(result.details, limit)
    found += strata.panels(result.details, result._scenario._system)
    order = _FIRST.split()
    ranks = {name: rank for rank, name in enumerate(order)}
    return sorted(found, key=lambda p: ranks.get(p.name.partition("_by_")[0], len(order)))
