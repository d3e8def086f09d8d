from __future__ import annotations

import math
from dataclasses import replace
from typing import Annotated

import typer

from kermack.cli import common
from kermack.errors import InputError


def command(
    file: common.File,
    growth_rate: Annotated[
        float | None, typer.Option(metavar="RATE", help="Give R0 for this growth rate.")
    ] = None,
    doubling_time: Annotated[
        float | None, typer.Option(metavar="T", help="Give R0 for this doubling time.")
    ] = None,
    r0: Annotated[
        float | None, typer.Option("--r0", metavar="R0", help="Give the growth rate for this R0.")
    ] = None,
    at: common.At = "0",
    settings: common.Settings = None,
    without: common.Without = None,
    as_json: common.AsJson = False,
    out: common.Out = None,
    plot: common.Plot = None,
) -> None:
    """The generation time, and R0 from an observed growth rate or the reverse."""
    common.check_destination(out, ".json")
    if sum(given is not None for given in (growth_rate, doubling_time, r0)) > 1:
        raise InputError(
            "--growth-rate, --doubling-time and --r0 each decide the others", "Give one of them."
        )
    if doubling_time is not None:
        if not doubling_time > 0:
            raise InputError(
                f"the doubling time cannot be {doubling_time:g}",
                "Give a time above 0. For a decline, give a negative --growth-rate.",
            )
        growth_rate = math.log(2) / doubling_time
    from kermack.analysis.generation_time import generation_time

    result = generation_time(common.load(file, settings, without), at=at)
    if growth_rate is not None:
        r0 = result.r0(growth_rate)
    else:
        r0 = result._matrices.radius if r0 is None else r0
        growth_rate = result.growth_rate(r0)
    result = replace(result, _conversion={"r0": r0, "growth_rate": growth_rate})
    common.finish(result, as_json, out, plot=plot)
