from __future__ import annotations

from typing import Annotated

import typer

import kermack
from kermack.cli import common, parallel, ranges


def command(
    file: common.File,
    vary: Annotated[list[str], typer.Option(metavar="NAME=LOW:HIGH", help=ranges.UNCERTAIN)],
    samples: Annotated[int, typer.Option(metavar="N", help="The number of samples.")] = 1_000,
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
    given = ranges.distributions(vary)
    scenario = common.load(file, settings, without)
    with connect(scheduler) as executor:
        result = kermack.uncertainty(
            scenario,
            given,
            samples=samples,
            seed=seed,
            level=level,
            at=at,
            workers=workers,
            executor=executor,
        )
    ranges.finish(result, as_json, out, plot=plot)
