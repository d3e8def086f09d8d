from __future__ import annotations

from typing import Annotated

import typer

import kermack
from kermack.cli import common, parallel, ranges


def command(
    file: common.File,
    until: Annotated[str, typer.Option(metavar="T", help="The end time or date.")],
    every: common.Every = None,
    runs: Annotated[
        int | None, typer.Option(metavar="R", help="Simulate each row R times, for each sample.")
    ] = None,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOW:HIGH", help=ranges.UNCERTAIN)
    ] = None,
    draws: ranges.Draws = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="Samples of what is varied. 200, unless given.")
    ] = None,
    level: ranges.Level = 0.95,
    seed: parallel.Seed = None,
    leap: Annotated[
        float | None,
        typer.Option(metavar="TOL", help="Approximate by tau-leaping, with a tolerance like 0.03."),
    ] = None,
    settings: common.Settings = None,
    without: common.Without = None,
    workers: parallel.Workers = None,
    scheduler: parallel.Scheduler = None,
    as_json: common.AsJson = False,
    out: ranges.Table = None,
    plot: common.Plot = None,
    panels: common.Panels = None,
) -> None:
    """What each intervention averts, alone and together."""
    from kermack.simulation.parallel import connect

    ranges.check_table(out)
    common.check_panels(panels, plot)
    given = ranges.distributions(vary or [])
    scenario, drawn = ranges.load_with_draws(file, settings, without, draws)
    with connect(scheduler) as executor:
        result = kermack.impact(
            scenario,
            until,
            every=every,
            runs=runs,
            vary=given,
            draws=drawn,
            samples=samples,
            level=level,
            seed=seed,
            leap=leap,
            workers=workers,
            executor=executor,
            progress=True if runs else None,
        )
    ranges.finish(result, as_json, out, plot=plot, panel=panels)
