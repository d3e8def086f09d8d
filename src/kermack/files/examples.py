"""The scenarios that ship with the package."""

from __future__ import annotations

import os
import tomllib
from pathlib import Path

from kermack.errors import InputError, SourceLocation, unknown
from kermack.formats.atomic import write_text

FOLDER = Path(__file__).parent.parent / "examples"


def example_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}


def list_examples() -> dict[str, str]:
    """The title of each shipped example, by the name that `load` takes.

    Examples:
        >>> "measles" in list_examples()
        True
    """
    paths = example_paths().items()
    return {name: tomllib.loads(path.read_text("utf-8"))["title"] for name, path in paths}


def data_files(name: str) -> list[Path]:
    """The tables that ship with an example."""
    tables = tomllib.loads(example_paths()[name].read_text("utf-8")).get("data", [])
    return [FOLDER / table["file"] for table in tables]


def copy_example(name: str, destination: str | os.PathLike[str] | None = None) -> Path:
    """Copy an example out to edit. An existing file is never replaced.

    Args:
        name: As `list_examples` gives it.
        destination: The file or the folder to copy it to.

    Examples:
        >>> path = copy_example("sir", "my_sir.toml")
    """
    paths = example_paths()
    if name not in paths:
        raise unknown("example", name, paths)
    target = Path(destination or ".")
    if target.is_dir():
        target /= paths[name].name
    texts = {target: paths[name].read_text("utf-8")}
    for source in data_files(name):
        copy = target.parent / source.name
        if not (copy.is_file() and copy.read_bytes() == source.read_bytes()):
            texts[copy] = source.read_text("utf-8")
    for path in filter(Path.exists, texts):
        remedy = f"Choose another {'name' if path == target else 'folder'}, or remove it."
        raise InputError("the file exists", remedy, SourceLocation(str(path)))
    for path, text in texts.items():
        write_text(path, text)
    return target
