from __future__ import annotations

from typing import Annotated

import typer

import kermack
from kermack.cli import common


def command(
    file: common.File,
    parameter: Annotated[str, typer.Option("--for", metavar="NAME", help="The parameter.")],
    at: common.At = "0",
    periodic: Annotated[
        bool, typer.Option("--periodic", help="Solve for a periodic R0 of 1, under forcing.")
    ] = False,
    settings: common.Settings = None,
    without: common.Without = None,
    as_json: common.AsJson = False,
    out: common.Out = None,
    plot: common.Plot = None,
) -> None:
    """The value of a parameter at which infection can just invade."""
    common.check_destination(out, ".json")
    scenario = common.load(file, settings, without)
    result = kermack.threshold(scenario, parameter, at=at, periodic=periodic)
    common.finish(result, as_json, out, plot=plot)
