from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

import typer

import kermack
from kermack.cli import common


def command(
    file: common.File,
    settings: common.Settings = None,
    without: common.Without = None,
    as_json: common.AsJson = False,
    out: Annotated[Path | None, typer.Option(metavar="PATH", help="The file to write.")] = None,
) -> None:
    """A well-mixed scenario as SBML."""
    common.check_destination(out, ".xml", ".sbml")
    text = kermack.to_sbml(common.load(file, settings, without), out)
    print(json.dumps({"sbml": text}) if as_json else f"Wrote {out}." if out else text)
