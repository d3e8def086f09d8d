from __future__ import annotations

from typing import Annotated

import typer

from kermack.cli import common, ranges
from kermack.errors import InputError

_VARY = (
    "A parameter, lockdown.from, beta[place], beta[*], migration.I or migration.I[from,to], and "
    "its bounds. 50%:100% is relative to now."
)
_AIM = "In place of R0: a count's total, a value's peak, or one of the things that are varied."


def command(
    file: common.File,
    vary: Annotated[
        list[str] | None, typer.Option("--vary", metavar="NAME=LOW:HIGH", help=_VARY)
    ] = None,
    target: Annotated[
        float | None, typer.Option(metavar="R0", help="Find the smallest change that reaches it.")
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="T", help="The time or date up to which outputs run.")
    ] = None,
    minimize: Annotated[
        str | None, typer.Option("--minimize", "--minimise", metavar="NAME", help=_AIM)
    ] = None,
    maximize: Annotated[
        str | None, typer.Option("--maximize", "--maximise", metavar="NAME", help="The opposite.")
    ] = None,
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="LIMIT", help="A limit on a peak or a total, such as 'beds<500'."),
    ] = None,
    latest: Annotated[bool, typer.Option("--latest", help="Maximize what is varied.")] = False,
    earliest: Annotated[bool, typer.Option("--earliest", help="Minimize what is varied.")] = False,
    at: common.At = "0",
    settings: common.Settings = None,
    without: common.Without = None,
    as_json: common.AsJson = False,
    out: ranges.Table = None,
    plot: common.Plot = None,
) -> None:
    """The lowest R0, peak or total within bounds, and migration links by their effect."""
    ranges.check_table(out)
    bounds = ranges.ranges(vary or [])
    if latest or earliest:
        if len(bounds) != 1 or minimize or maximize or (latest and earliest):
            raise InputError(
                "--latest and --earliest go with one --vary, and with no other aim",
                "Name what you want with --maximize NAME or --minimize NAME.",
            )
        (name,) = bounds
        minimize, maximize = (None, name) if latest else (name, None)
    from kermack.analysis.control import control

    result = control(
        common.load(file, settings, without),
        bounds,
        target=target,
        at=at,
        until=until,
        minimize=minimize,
        maximize=maximize,
        keep=keep or (),
    )
    ranges.finish(result, as_json, out, plot=plot)
