from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

import kermack
from kermack.cli import common, ranges
from kermack.cli.parallel import Scheduler, Seed, Workers
from kermack.errors import NotApplicable


def _table(what: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="PATH", help=f"Save {what} as CSV.")


def command(
    file: common.File,
    until: Annotated[
        str | None, typer.Option(metavar="T", help="The end time. Else: when infection dies out.")
    ] = None,
    every: common.Every = None,
    runs: Annotated[int, typer.Option(metavar="R", help="The number of runs.")] = 100,
    draws: ranges.Draws = None,
    seed: Seed = None,
    points: Annotated[int, typer.Option(metavar="N", help="The number of output times.")] = 101,
    major: Annotated[
        int | None, typer.Option(metavar="N", help="New infections that make an outbreak major.")
    ] = None,
    leap: Annotated[
        float | None,
        typer.Option(metavar="TOL", help="Approximate by tau-leaping, with a tolerance like 0.03."),
    ] = None,
    by_place: Annotated[
        bool, typer.Option("--by-place", help="Follow each patch or group through time.")
    ] = False,
    annealed: Annotated[
        bool, typer.Option("--annealed", help="On a network, draw partners afresh at each contact.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    settings: common.Settings = None,
    without: common.Without = None,
    as_json: common.AsJson = False,
    out: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Save as NetCDF (.nc), CSV or JSON.")
    ] = None,
    paths: Annotated[Path | None, _table("every run's path")] = None,
    risk: Annotated[Path | None, _table("each node's chance of infection")] = None,
    transmissions: Annotated[Path | None, _table("who infected whom on a network")] = None,
    plot: common.Plot = None,
    panels: common.Panels = None,
) -> None:
    """Exact stochastic runs. Ctrl-C stops them and keeps those that are finished."""
    common.check_destination(out, ".nc", ".csv", ".json")
    common.check_panels(panels, plot)
    for table in (paths, risk, transmissions):
        common.check_destination(table, ".csv")
    scenario, drawn = ranges.load_with_draws(file, settings, without, draws)
    if risk and scenario.population.kind != "network":
        raise NotApplicable("each node's risk is known only on a network", "Leave --risk out.")
    from kermack.simulation import exports
    from kermack.simulation.parallel import connect

    with connect(scheduler) as executor:
        result = kermack.simulate(
            scenario,
            until,
            runs=runs,
            draws=drawn,
            seed=seed,
            points=points,
            every=every,
            major=major,
            paths=paths is not None,
            by_place=by_place,
            transmissions=transmissions is not None,
            annealed=annealed,
            leap=leap,
            workers=workers,
            executor=executor,
            progress=True,
        )
    if result.interrupted:
        print(result.notes[0], file=sys.stderr)
    if out and out.suffix.lower() != ".json":
        result.save(out)
    if paths:
        exports.write_paths(result, paths)
    if risk:
        exports.write_table(result.risk.reset_index(), risk)
    if transmissions:
        exports.write_table(result.transmissions, transmissions)
    common.finish(result, as_json, out, plot=plot, panel=panels)
    if result.interrupted:
        raise typer.Exit(130)
