from __future__ import annotations

from typing import Annotated

import typer

import kermack
from kermack.cli import common, parallel, ranges
from kermack.errors import InputError


def command(
    file: common.File,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOW:HIGH", help=ranges.UNCERTAIN)
    ] = None,
    draws: ranges.Draws = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="The number of samples. 1,000, unless given.")
    ] = None,
    level: ranges.Level = 0.95,
    seed: parallel.Seed = None,
    at: common.At = "0",
    settings: common.Settings = None,
    without: common.Without = None,
    workers: parallel.Workers = None,
    scheduler: parallel.Scheduler = None,
    as_json: common.AsJson = False,
    out: ranges.Table = None,
    plot: common.Plot = None,
) -> None:
    """R0's interval when parameters are uncertain, and which of them matter most."""
    from kermack.simulation.parallel import connect

    ranges.check_table(out)
    if not (vary or draws):
        raise InputError("nothing is uncertain", "Give --vary NAME=LOW:HIGH, or --draws PATH.")
    given = ranges.distributions(vary or [])
    scenario, drawn = ranges.load_with_draws(file, settings, without, draws)
    with connect(scheduler) as executor:
        result = kermack.uncertainty(
            scenario,
            given,
            draws=drawn,
            samples=samples,
            seed=seed,
            level=level,
            at=at,
            workers=workers,
            executor=executor,
        )
    ranges.finish(result, as_json, out, plot=plot)
