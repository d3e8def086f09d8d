from __future__ import annotations

from typing import Annotated

import typer

import kermack
from kermack.cli import common


def command(
    file: common.File,
    parameter: Annotated[str, typer.Option("--for", metavar="NAME", help="The parameter.")],
    at: common.At = "0",
    settings: common.Settings = None,
    without: common.Without = None,
    as_json: common.AsJson = False,
    out: common.Out = None,
    plot: common.Plot = None,
) -> None:
    """The value of a parameter at which infection can just invade."""
    common.check_destination(out, ".json")
    result = kermack.threshold(common.load(file, settings, without), parameter, at=at)
    common.finish(result, as_json, out, plot=plot)
