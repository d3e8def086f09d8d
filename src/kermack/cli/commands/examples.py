from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

import typer

import kermack
from kermack.cli import common


def command(
    name: Annotated[str | None, typer.Argument(help="The example to copy out.")] = None,
    as_json: common.AsJson = False,
    out: Annotated[Path | None, typer.Option(metavar="PATH", help="Where to copy it.")] = None,
) -> None:
    """List the shipped examples, or copy one out to edit."""
    if name is not None:
        from kermack.files.examples import data_files

        path = kermack.copy_example(name, out)
        data = [str(path.parent / each.name) for each in data_files(name)]
        written = {"file": str(path)} | ({"data": data} if data else {})
        print(json.dumps(written) if as_json else f"Wrote {' and '.join([str(path), *data])}.")
        return
    titles = kermack.list_examples()
    if as_json:
        print(json.dumps({"examples": titles}))
        return
    width = max(map(len, titles))
    for example, title in titles.items():
        print(f"{example:{width}}  {title}")
    print("\nRun one with 'kermack analyze NAME'; copy one out with 'kermack examples NAME'.")
