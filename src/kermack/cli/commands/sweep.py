from __future__ import annotations

from typing import Annotated, Any

import typer

import kermack
from kermack.cli import common, parallel, ranges
from kermack.errors import InputError


def command(
    file: common.File,
    vary: ranges.Vary,
    points: Annotated[
        int | None, typer.Option(metavar="N", help="The grid of a map has N by N points.")
    ] = None,
    starts: Annotated[
        int | None, typer.Option(metavar="N", help="Search for all equilibria at N values.")
    ] = None,
    cycles: Annotated[
        bool, typer.Option("--cycles", help="Follow limit cycles and forced cycles too.")
    ] = False,
    show: Annotated[
        str | None, typer.Option(metavar="NAME", help="Draw this compartment, not the infected.")
    ] = None,
    at: common.At = "0",
    settings: common.Settings = None,
    without: common.Without = None,
    workers: parallel.Workers = None,
    scheduler: parallel.Scheduler = None,
    as_json: common.AsJson = False,
    out: ranges.Table = None,
    plot: common.Plot = None,
) -> None:
    """Equilibria and bifurcations as a parameter changes; with two, a map of the regimes."""
    from kermack.simulation.parallel import connect

    ranges.check_table(out)
    varied, scenario = ranges.ranges(vary), common.load(file, settings, without)
    is_map = len(varied) > 1
    if points is not None and not is_map:
        raise InputError("--points is for a map", "A sweep of one parameter sets its own steps.")
    if show is not None and is_map:
        raise InputError("--show is for a sweep of one parameter", "A map shows the regimes.")
    if cycles and is_map:
        raise InputError("--cycles is for a sweep of one parameter", "Fix the other with --set.")
    drawn: dict[str, Any] = {} if show is None else {"show": scenario.model.compartment(show)}
    with connect(scheduler) as executor:
        options: dict[str, Any] = {"at": scenario._time(at), "starts": starts, "workers": workers}
        result = (
            kermack.regime_map(scenario, varied, points=points, executor=executor, **options)
            if is_map
            else kermack.sweep(scenario, varied, cycles=cycles, executor=executor, **options)
        )
    ranges.finish(result, as_json, out, plot=plot, **drawn)
