"""The --vary option, and the --out of commands that give a table."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kermack.cli import common
from kermack.errors import InputError, SourceLocation

if TYPE_CHECKING:
    from kermack.analysis.tabular import Tabular

Vary = Annotated[
    list[str], typer.Option("--vary", metavar="NAME=LOW:HIGH", help="A parameter and its range.")
]
UNCERTAIN = (
    "A parameter and its range, or its distribution: normal, lognormal, gamma or beta as in "
    "'NAME=gamma(MEAN,SD)', triangular(LOW,MODE,HIGH), loguniform(LOW,HIGH)."
)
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


def by_name(texts: list[str]) -> dict[str, str]:
    """What follows the name in each --vary."""
    found: dict[str, str] = {}
    for text in texts:
        name, _, rest = (part.strip() for part in text.partition("="))
        if name in found:
            raise InputError(
                f"'{name}' is varied twice", "Give it once.", SourceLocation(f"--vary {text}")
            )
        found[name] = rest
    return found


def ends(name: str, text: str) -> tuple[str, str]:
    """Each end may be an expression, which the library evaluates."""
    parts = [part.strip() for part in text.split(":")]
    if len(parts) != 2 or not all(parts):
        place = SourceLocation(f"--vary {name}={text}" if text else f"--vary {name}")
        raise InputError("this is not a range", "Write --vary NAME=LOW:HIGH.", place)
    return parts[0], parts[1]


def ranges(texts: list[str]) -> dict[str, tuple[str, str]]:
    return {name: ends(name, text) for name, text in by_name(texts).items()}


def distributions(texts: list[str]) -> dict[str, Any]:
    """Ranges, or text such as gamma(1, 0.5)."""
    return {
        name: text if text.endswith(")") and ":" not in text else ends(name, text)
        for name, text in by_name(texts).items()
    }
