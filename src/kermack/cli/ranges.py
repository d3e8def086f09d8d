"""The --vary and --draws options, and the --out of commands that give a table."""

from __future__ import annotations

import copy
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kermack.cli import common
from kermack.errors import InputError, SourceLocation

if TYPE_CHECKING:
    from kermack.analysis.tabular import Tabular
    from kermack.scenario import Scenario

Vary = Annotated[
    list[str], typer.Option("--vary", metavar="NAME=LOW:HIGH", help="A parameter and its range.")
]
UNCERTAIN = (
    "A parameter and its range, or its distribution: normal, lognormal, gamma or beta as in "
    "'NAME=gamma(MEAN,SD)', triangular(LOW,MODE,HIGH), loguniform(LOW,HIGH)."
)
Draws = Annotated[
    Path | None,
    typer.Option(metavar="PATH", help="Joint samples: a saved fit (.nc), or a table by name."),
]
Level = Annotated[float, typer.Option(metavar="P", help="The interval's share.")]
Table = Annotated[
    Path | None, typer.Option(metavar="PATH", help="Save as .csv, .json, .md or .tex.")
]


def check_table(out: Path | None) -> None:
    common.check_destination(out, ".csv", ".json", ".md", ".tex")


def finish(result: Tabular, as_json: bool, out: Path | None, **options: Any) -> None:
    """As `common.finish`, for a table."""
    if out and (suffix := out.suffix.lower()) in (".md", ".tex"):
        (result.to_markdown if suffix == ".md" else result.to_latex)(out)
    common.finish(result, as_json, out, to_csv=result.to_csv, **options)


def load_with_draws(
    file: str, settings: list[str] | None, without: list[str] | None, path: Path | None
) -> tuple[Scenario, Any]:
    """As `common.load`, and what --draws names."""
    if path is None:
        return common.load(file, settings, without), None
    from kermack.cli.settings import with_settings
    from kermack.files.saved_fit import read_draws

    draws, notes = read_draws(path)
    origin = None if isinstance(draws, dict) else draws._origin
    try:
        scenario = common.load(file, None, without)
    except InputError as error:
        if origin and origin.start and "no date for t = 0" in error.cause:
            error.remedy = origin.clock_remedy
        raise
    scenario = copy.copy(scenario)
    scenario._notes += tuple(notes)
    drawn = draws if isinstance(draws, dict) else draws.estimates
    for text in settings or ():
        if (name := scenario._parameters.spelled(text.partition("=")[0].strip())) in drawn:
            raise InputError(
                f"{name} is both set and drawn",
                "Leave the setting out, or change it with an intervention.",
                SourceLocation(f"--set {text}"),
            )
    return with_settings(origin.dated(scenario) if origin else scenario, settings or []), draws


def by_name(texts: list[str], option: str = "--vary") -> dict[str, str]:
    """What follows the name in each --vary."""
    found: dict[str, str] = {}
    for text in texts:
        name, _, rest = (part.strip() for part in text.partition("="))
        if name in found:
            raise InputError(
                f"'{name}' is varied twice", "Give it once.", SourceLocation(f"{option} {text}")
            )
        found[name] = rest
    return found


def ends(name: str, text: str, option: str = "--vary") -> tuple[str, str]:
    """Each end may be an expression, which the library evaluates."""
    parts = [part.strip() for part in text.split(":")]
    if len(parts) != 2 or not all(parts):
        place = SourceLocation(f"{option} {name}={text}" if text else f"{option} {name}")
        raise InputError("this is not a range", f"Write {option} NAME=LOW:HIGH.", place)
    return parts[0], parts[1]


def ranges(texts: list[str]) -> dict[str, tuple[str, str]]:
    return {name: ends(name, text) for name, text in by_name(texts).items()}


def distributions(texts: list[str]) -> dict[str, Any]:
    """Ranges, or text such as gamma(1, 0.5)."""
    return {
        name: text if text.endswith(")") and ":" not in text else ends(name, text)
        for name, text in by_name(texts).items()
    }
