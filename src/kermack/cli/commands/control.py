from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from kermack.cli import common, ranges

_VARY = (
    "A parameter, beta[place], beta[*], migration.I or migration.I[from,to], and its bounds. "
    "50%:100% is relative to now."
)


def command(
    file: common.File,
    vary: Annotated[
        list[str] | None, typer.Option("--vary", metavar="NAME=LOW:HIGH", help=_VARY)
    ] = None,
    target: Annotated[
        float | None, typer.Option(metavar="R0", help="Find the smallest change that reaches it.")
    ] = None,
    at: common.At = 0.0,
    settings: common.Settings = None,
    as_json: common.AsJson = False,
    out: Annotated[Path | None, typer.Option(metavar="PATH", help="Save as CSV or JSON.")] = None,
    plot: common.Plot = None,
) -> None:
    """The lowest R0 within bounds, and migration links by their effect on it."""
    common.check_destination(out, ".csv", ".json")
    bounds = ranges.ranges(vary or [])
    from kermack.analysis.control import control

    result = control(common.load(file, settings), bounds, target=target, at=at)
    common.finish(result, as_json, out, to_csv=result.to_csv, plot=plot)
