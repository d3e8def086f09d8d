"""One way in for scenario files, SBML files and shipped examples."""

from __future__ import annotations

import os
from pathlib import Path

from kermack.errors import InputError, SourceLocation, nearest
from kermack.files.examples import example_paths
from kermack.files.sbml import scenario_from_sbml
from kermack.files.scenario_file import scenario_from_toml
from kermack.formats.text import MAX_MODEL_BYTES, decode, read_bytes
from kermack.scenario import Scenario


def load(source: str | os.PathLike[str]) -> Scenario:
    """Read a scenario.

    Args:
        source: A scenario file, an SBML file, or the name of a shipped example.

    Examples:
        >>> load("sir").model.compartments
        ('S', 'I', 'R')
    """
    path, shown = Path(source), str(source)
    if not os.path.exists(path) or (path.is_dir() and shown in example_paths()):
        if shown not in example_paths():
            guess = nearest(path.stem, example_paths())
            raise InputError(
                "no such file or example",
                f"Check the path, or try the example '{guess}'."
                if guess
                else "Check the path, or run 'kermack examples' for the list.",
                SourceLocation(shown),
            )
        path = example_paths()[shown]
    text, note = decode(read_bytes(path, MAX_MODEL_BYTES), shown)
    if text.lstrip().startswith("<"):
        scenario = scenario_from_sbml(text, shown)
    else:
        scenario = scenario_from_toml(text, shown, path.parent)
    scenario._source = text
    scenario._notes += (note,) if note else ()
    scenario.title = scenario.title or path.stem
    return scenario
