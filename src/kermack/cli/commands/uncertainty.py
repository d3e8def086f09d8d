from __future__ import annotations

from typing import Annotated

import typer

import kermack
from kermack.cli import common, parallel, ranges


def command(
    file: common.File,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=LOW:HIGH",
            help="A parameter and its range, or its distribution: normal, lognormal, gamma or "
            "beta as in 'NAME=gamma(MEAN,SD)', triangular(LOW,MODE,HIGH), loguniform(LOW,HIGH).",
        ),
    ],
    samples: Annotated[int, typer.Option(metavar="N", help="The number of samples.")] = 1_000,
    level: Annotated[float, typer.Option(metavar="P", help="The interval's share.")] = 0.95,
    seed: parallel.Seed = None,
    at: common.At = 0.0,
    settings: common.Settings = None,
    workers: parallel.Workers = None,
    scheduler: parallel.Scheduler = None,
    as_json: common.AsJson = False,
    out: ranges.Table = None,
    plot: common.Plot = None,
) -> None:
    """R0's interval when parameters are uncertain, and which of them matter most."""
    from kermack.simulation.parallel import connect

    common.check_destination(out, ".csv", ".json")
    given = {
        name: text if text.endswith(")") and ":" not in text else ranges.ends(name, text)
        for name, text in ranges.by_name(vary).items()
    }
    scenario = common.load(file, settings)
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
    common.finish(result, as_json, out, to_csv=result.to_csv, plot=plot)
