from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import kermack
from kermack.cli import common
from kermack.cli.parallel import Scheduler, Seed, Workers


def command(
    file: common.File,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="auto, exact, linear-noise or simulation.")
    ] = "auto",
    runs: Annotated[
        int | None, typer.Option(metavar="R", help="The number of runs, if it simulates.")
    ] = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    settings: common.Settings = None,
    without: common.Without = None,
    as_json: common.AsJson = False,
    out: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Save as JSON, or the distribution as CSV.")
    ] = None,
    plot: common.Plot = None,
) -> None:
    """The quasi-stationary distribution, and the mean time to extinction."""
    common.check_destination(out, ".json", ".csv")
    scenario = common.load(file, settings, without)
    from kermack.formats.spreadsheet import write_csv
    from kermack.simulation.parallel import connect

    with connect(scheduler) as executor:
        result = kermack.persistence(
            scenario,
            method=method,
            runs=runs,
            seed=seed,
            workers=workers,
            executor=executor,
            progress=True,
        )
    if out and out.suffix.lower() == ".csv":
        rows = zip(result.infected.tolist(), result.probabilities.tolist(), strict=True)
        write_csv(out, ["infected", "probability"], rows)
    common.finish(result, as_json, out, plot=plot)
