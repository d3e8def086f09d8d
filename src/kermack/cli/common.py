"""The arguments that commands share, and the way in and out of each command."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import kermack
from kermack.errors import InputError, SourceLocation

if TYPE_CHECKING:
    from kermack.result import Result
    from kermack.scenario import Scenario

File = Annotated[
    str, typer.Argument(metavar="FILE", help="A scenario file, an SBML file or an example's name.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter or an initial value."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
Without = Annotated[
    list[str] | None, typer.Option("--without", metavar="NAME", help="Leave an intervention out.")
]
At = Annotated[str, typer.Option(metavar="T", help="Hold changing rates as they are at T.")]
Every = Annotated[
    str | None, typer.Option(metavar="DT", help="The time from one output to the next.")
]
Out = Annotated[Path | None, typer.Option(metavar="PATH", help="Save the result as JSON.")]


def _checked_figure(path: Path | None) -> Path | None:
    check_destination(path, ".png", ".svg", ".pdf")
    return path


Plot = Annotated[
    Path | None,
    typer.Option(metavar="PATH", callback=_checked_figure, help="Draw it as PNG, SVG or PDF."),
]
Panels = Annotated[
    list[str] | None,
    typer.Option("--panel", metavar="NAME", help="What --plot draws, such as course or phase."),
]


def load(file: str, settings: list[str] | None, without: list[str] | None = None) -> Scenario:
    scenario = kermack.load(file)
    scenario = scenario.without(*without) if without else scenario
    if not settings:
        return scenario
    from kermack.cli.settings import with_settings

    return with_settings(scenario, settings)


def check_destination(path: Path | None, *suffixes: str) -> None:
    """Before the work is done, so that none is lost to a wrong name."""
    if path is not None:
        from kermack.formats.atomic import check_writable

        if path.suffix.lower() not in suffixes:
            remedy = f"End the name in {' or '.join(suffixes)}."
            raise InputError(
                "the file type is not one that can be written", remedy, SourceLocation(str(path))
            )
        check_writable(path)


def check_panels(panels: list[str] | None, plot: Path | None) -> None:
    if panels and plot is None:
        raise InputError("--panel chooses what --plot draws", "Add --plot PATH.")


def finish(
    result: Result,
    as_json: bool,
    out: Path | None = None,
    *,
    to_csv: Callable[[Path], None] | None = None,
    plot: Path | None = None,
    **plot_options: Any,
) -> None:
    """Print the result, save it as the JSON or CSV file that `out` names, and draw it."""
    if to_csv and out and out.suffix.lower() == ".csv":
        to_csv(out)
    saving = out is not None and out.suffix.lower() == ".json"
    text = json.dumps(result.to_dict(), allow_nan=False) if as_json or saving else ""
    try:
        print(text if as_json else result, flush=True)
    except BrokenPipeError:  # as under `| head`, which must not cost the files
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if saving and out:
        from kermack.formats.atomic import write_text

        write_text(out, text + "\n")
    draw(result, plot, **plot_options)


def draw(result: Result, plot: Path | None, **options: Any) -> None:
    if plot is not None:
        from kermack.display.figures.style import save

        save(result, plot, **options)
