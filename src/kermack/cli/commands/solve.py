from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import kermack
from kermack.cli import common


def command(
    file: common.File,
    until: Annotated[str, typer.Option(metavar="T", help="The end time or date.")],
    every: common.Every = None,
    points: Annotated[int, typer.Option(metavar="N", help="The number of output times.")] = 201,
    tolerance: Annotated[
        float, typer.Option(metavar="X", help="How near its equilibrium counts as settled.")
    ] = 1e-3,
    settings: common.Settings = None,
    without: common.Without = None,
    as_json: common.AsJson = False,
    out: Annotated[Path | None, typer.Option(metavar="PATH", help="Save as CSV or JSON.")] = None,
    plot: common.Plot = None,
    panels: common.Panels = None,
) -> None:
    """The deterministic trajectory."""
    common.check_destination(out, ".csv", ".json")
    common.check_panels(panels, plot)
    scenario = common.load(file, settings, without)
    result = kermack.solve(scenario, until, points=points, tolerance=tolerance, every=every)
    common.finish(result, as_json, out, to_csv=result.to_csv, plot=plot, panel=panels)
