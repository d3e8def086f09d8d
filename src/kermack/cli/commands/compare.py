from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import kermack
from kermack.cli import common, parallel, ranges
from kermack.errors import InputError, SourceLocation, unknown

if TYPE_CHECKING:
    from kermack.scenario import Scenario


def command(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE FILE...", help="Scenario files, examples, or saved fits."),
    ],
    match: Annotated[
        str | None,
        typer.Option(
            metavar="growth_rate|r0",
            help="First calibrate each to the first scenario, or to a number, as in r0=2.5.",
        ),
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The parameter to calibrate, and to give thresholds in."),
    ] = None,
    outputs: Annotated[
        list[str] | None,
        typer.Option("--output", metavar="NAME", help="Add a count's total, or a value's peak."),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="T", help="The time or date up to which outputs run.")
    ] = None,
    at: common.At = "0",
    settings: common.Settings = None,
    without: common.Without = None,
    workers: parallel.Workers = None,
    scheduler: parallel.Scheduler = None,
    as_json: common.AsJson = False,
    out: ranges.Table = None,
    plot: common.Plot = None,
) -> None:
    """One disease in several populations, side by side. Or saved fits, ranked by AIC."""
    from kermack.analysis.compare import distinct
    from kermack.files.saved_fit import is_saved_fit
    from kermack.simulation.parallel import connect

    ranges.check_table(out)
    stems = [Path(file).stem for file in files]
    names = distinct(stems if len(set(stems)) == len(set(files)) else files)
    if (settings or without) and any(map(is_saved_fit, files)):
        raise InputError("--set and --without cannot change a saved fit", "Fit again with them.")
    scenarios: dict[str, Any] = {
        name: kermack.load_fit(file) if is_saved_fit(file) else _load(file, settings)
        for name, file in zip(names, files, strict=True)
    }
    scenarios = _without(scenarios, without) if without else scenarios
    with connect(scheduler) as executor:
        result = kermack.compare(
            scenarios,
            match=match,
            by=by,
            outputs=outputs or (),
            until=until,
            at=at,
            workers=workers,
            executor=executor,
        )
    ranges.finish(result, as_json, out, plot=plot)


def _load(file: str, settings: list[str] | None) -> Scenario:
    """An error in a setting says which of the files it does not fit."""
    try:
        return common.load(file, settings)
    except InputError as error:
        if error.place is not None and error.place.file.startswith("--set"):
            raise InputError(
                error.cause, error.remedy, SourceLocation(f"{file}, {error.place}")
            ) from None
        raise


def _without(scenarios: dict[str, Scenario], names: list[str]) -> dict[str, Scenario]:
    """Each intervention is left out of those that have it."""
    has = {
        key: {i.name.casefold(): i.name for i in s.interventions} for key, s in scenarios.items()
    }
    known = {folded: name for own in has.values() for folded, name in own.items()}
    for name in names:
        if name.casefold() not in known:
            raise unknown("intervention", name, known.values())
    gone = {key: [name for name in names if name.casefold() in own] for key, own in has.items()}
    return {key: s.without(*gone[key]) if gone[key] else s for key, s in scenarios.items()}
