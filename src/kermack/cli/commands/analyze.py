from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import kermack
from kermack.cli import common


def command(
    file: common.File,
    at: common.At = "0",
    settings: common.Settings = None,
    without: common.Without = None,
    as_json: common.AsJson = False,
    out: common.Out = None,
    plot: common.Plot = None,
    panels: common.Panels = None,
    report: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Write an HTML page with the derivation.")
    ] = None,
) -> None:
    """R0, equilibria and their stability, final size and outbreak probability."""
    common.check_destination(out, ".json")
    common.check_destination(report, ".html", ".htm")
    common.check_panels(panels, plot)
    from kermack.analysis.r0_formula import OnlyR0, missing_values

    scenario = common.load(file, settings, without)
    if missing_values(scenario) and plot is None and report is None:
        common.finish(OnlyR0(kermack.r0(scenario, at=at)), as_json, out)
        return
    result = kermack.analyze(scenario, at=at)
    common.finish(result, as_json, out)
    if report is not None:
        result.report(report)
    common.draw(result, plot, panel=panels)
