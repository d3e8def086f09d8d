from __future__ import annotations

from typing import Annotated

import typer

import kermack
from kermack.cli import common
from kermack.cli.parallel import Seed, Workers


def command(
    file: common.File,
    until: Annotated[
        float | None, typer.Option(metavar="T", help="The end time. Else: when infection dies out.")
    ] = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="CLOSURE", help="Check this one. Repeatable.")
    ] = None,
    runs: Annotated[int, typer.Option(metavar="R", help="The number of exact runs.")] = 100,
    seed: Seed = None,
    points: Annotated[int, typer.Option(metavar="N", help="The number of times compared.")] = 101,
    workers: Workers = None,
    settings: common.Settings = None,
    without: common.Without = None,
    as_json: common.AsJson = False,
    out: common.Out = None,
    plot: common.Plot = None,
) -> None:
    """Each closure's error against exact simulation on your network."""
    common.check_destination(out, ".json")
    result = kermack.check_closures(
        common.load(file, settings, without),
        until,
        closures=only,
        runs=runs,
        seed=seed,
        points=points,
        workers=workers,
        progress=True,
    )
    common.finish(result, as_json, out, plot=plot)
