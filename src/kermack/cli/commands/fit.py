from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import kermack
from kermack.cli import common, parallel, ranges
from kermack.errors import InputError, SourceLocation


def _text(metavar: str, words: str, *names: str) -> typer.models.OptionInfo:
    return typer.Option(*names, metavar=metavar, help=words)


def command(
    file: common.File,
    data: Annotated[Path | None, _text("PATH", "A table of data, in place of the file's.")] = None,
    value: Annotated[str | None, _text("COLUMN", "The column of counts.")] = None,
    time: Annotated[str | None, _text("COLUMN", "The column of times or dates.")] = None,
    rows: Annotated[list[str] | None, _text("COLUMN=VALUE", "Use only such rows.")] = None,
    cumulative: Annotated[
        bool, typer.Option("--cumulative", help="They are running totals.")
    ] = False,
    dates: Annotated[str | None, _text("day-first|month-first", "Where that is unclear.")] = None,
    first: Annotated[str | None, _text("T", "The first time or date to use.", "--from")] = None,
    until: Annotated[str | None, _text("T", "The last time or date to use.")] = None,
    population: Annotated[str | None, _text("N", "The number of people: --set N=...")] = None,
    estimate: Annotated[
        list[str] | None, _text("NAME[=LOW:HIGH]", "Fit these, with a range or a prior.")
    ] = None,
    posterior: Annotated[bool, typer.Option("--posterior", help="Sample the posterior.")] = False,
    stochastic: Annotated[
        bool, typer.Option("--stochastic", help="Use the likelihood of the Markov chain.")
    ] = False,
    evaluate: Annotated[
        bool, typer.Option("--evaluate", help="Only the likelihood at the present values.")
    ] = False,
    forecast: Annotated[str | None, _text("T", "Forecast so far past the data.")] = None,
    ess: Annotated[int | None, _text("N", "The effective sample size to reach.")] = None,
    particles: Annotated[int | None, _text("N", "The particles of --stochastic.")] = None,
    seed: parallel.Seed = None,
    settings: common.Settings = None,
    without: common.Without = None,
    workers: parallel.Workers = None,
    scheduler: parallel.Scheduler = None,
    as_json: common.AsJson = False,
    out: Annotated[
        Path | None, _text("PATH", "Save all as .nc or .json, or a table as .csv, .md or .tex.")
    ] = None,
    plot: common.Plot = None,
    panels: common.Panels = None,
    report: Annotated[Path | None, _text("PATH", "Write an HTML page.")] = None,
) -> None:
    """Fit to data: estimates and R0 with intervals, and forecasts. Ctrl-C keeps what is done."""
    from kermack.simulation.parallel import connect

    common.check_destination(out, ".nc", ".csv", ".json", ".md", ".tex")
    common.check_destination(report, ".html", ".htm")
    common.check_panels(panels, plot)
    scenario = common.load(
        file, [*[f"N={population}"] * bool(population), *(settings or [])], without
    )
    keys: dict[str, Any] = {"file": data, "value": value, "time": time, "dates": dates}
    keys |= {"rows": _rows(rows or []), "cumulative": cumulative, "from": first, "until": until}
    unknowns = {
        name: text
        if text.endswith(")")
        else ranges.ends(name, text, "--estimate")
        if text
        else True
        for name, text in ranges.by_name(estimate or [], "--estimate").items()
    }
    with connect(scheduler) as executor:
        result = kermack.fit(
            scenario,
            {key: given for key, given in keys.items() if given} or None,
            unknowns or None,
            posterior=posterior,
            stochastic=stochastic,
            evaluate=evaluate,
            forecast=forecast,
            ess=ess,
            particles=particles,
            seed=seed,
            workers=workers,
            executor=executor,
            progress=True,
        )
    if result.interrupted:
        print(result.notes[0], file=sys.stderr)
    if out and out.suffix.lower() == ".nc":
        result.save(out)
    ranges.finish(result, as_json, out)
    if report is not None:
        result.report(report)
    common.draw(result, plot, panel=panels)
    if result.interrupted:
        raise typer.Exit(130)


def _rows(texts: list[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for text in texts:
        column, equals, wanted = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(
                "the value is missing",
                "Write --rows COLUMN=VALUE.",
                SourceLocation(f"--rows {text}"),
            )
        found.setdefault(column, []).append(wanted)
    return found
