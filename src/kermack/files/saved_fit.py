"""Loading a saved fit, with its scenario; and draws from a fit or a table."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from kermack.errors import InputError, KermackError, SourceLocation, listing
from kermack.files.examples import example_paths
from kermack.files.sbml import scenario_from_sbml
from kermack.files.scenario_file import scenario_from_toml
from kermack.fitting import netcdf
from kermack.fitting.origin import Origin, changed
from kermack.fitting.result import Estimate, Fit
from kermack.formats.table import read_table
from kermack.model.model import Model
from kermack.scenario import Scenario

_NO_SCENARIO = "The scenario is not restored, though the draws still serve any that you give: "
_COUNTERS = {"chain", "draw", "iteration", "sample"}


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """A fit that was saved as NetCDF.

    Its `scenario` is built again from the stored text and values. If a file that this needs is gone
    or has changed, it is None, and a note says why.

    Args:
        path: The file.

    Examples:
        >>> fit(load("seir"), evaluate=True).save("seir.nc")
        >>> load_fit("seir.nc").method
        'evaluation'
    """
    try:
        record, chains = netcdf.read(path)
        origin, relative = Origin(**record.pop("origin")), record.pop("relative_file")
        for key in ("estimates", "derived"):
            record[key] = {name: Estimate(**each) for name, each in record[key].items()}
        fit = Fit(**record, chains=chains, _scenario=None, _saved_origin=origin)
    except KermackError:
        raise
    except Exception as error:
        raise InputError(
            f"the saved fit is damaged or was edited ({type(error).__name__}: {error})",
            "Use the file as it was written, or fit again.",
            SourceLocation(str(path)),
        ) from None
    notes = tuple(note for note in fit.notes if not note.startswith(_NO_SCENARIO))
    # The folder may have been moved with the fit in it, or the fit on its own.
    files = [os.path.abspath(Path(path).parent / relative)] if relative else []
    reasons = []
    for file in dict.fromkeys([*files, origin.file or ""]):
        try:
            return replace(fit, notes=notes, _scenario=_scenario(origin, file))
        except KermackError as error:
            reasons.append(error.cause + f" ({error.place})" * bool(str(error.place or "")))
    return replace(fit, notes=(*notes, f"{_NO_SCENARIO}{reasons[0]}."))


def _scenario(origin: Origin, file: str) -> Scenario:
    if origin.source is None:
        scenario = _from_arguments(origin)
    elif origin.source.lstrip().startswith("<"):
        scenario = scenario_from_sbml(origin.source, file)
    else:
        folder = example_paths().get(file, Path(file)).parent
        scenario = scenario_from_toml(origin.source, file, folder)
    scenario._source, scenario.title = origin.source, origin.title
    scenario, has = origin.dated(scenario), {measure.name for measure in scenario._measures}
    if added := [keys for keys in origin.interventions if keys["name"] not in has]:
        scenario = scenario.with_interventions(*added)
    scenario = changed(scenario, origin.changes)
    scenario = scenario.without(*origin.without) if origin.without else scenario
    if other := origin.differences(scenario):
        raise InputError(f"built again, it differs from the fitted one in {listing(other)}")
    return scenario


def _from_arguments(origin: Origin) -> Scenario:
    if origin.arguments is None:
        raise InputError("it was put together in Python from parts that have no text")
    given = dict(origin.arguments)
    model = Model(given.pop("text"), given.pop("parameters"), infected=given.pop("infected"))
    return Scenario(model, **given, interventions=origin.interventions)


def is_saved_fit(path: str | os.PathLike[str]) -> bool:
    """Whether it is meant as one, by its name or its first bytes."""
    if Path(path).suffix.lower() == ".nc":
        return True
    try:
        with open(path, "rb") as file:
            return file.read(len(netcdf.HDF5)) == netcdf.HDF5
    except OSError:
        return False


def read_draws(path: str | os.PathLike[str]) -> tuple[Fit | dict[str, Any], list[str]]:
    """A saved fit, or a table with a column for each name and a row for each sample; and notes."""
    if is_saved_fit(path):
        return load_fit(path), []
    table = read_table(path)
    header = table.header or []
    if not header or len(set(header)) < len(header):
        raise InputError(
            "each column of draws needs a name of its own",
            "Put the parameters' names in the first line.",
            SourceLocation(table.name),
        )
    # Samplers number their rows, and Stan ends the names of its diagnostics in __.
    columns = {
        name: table.numbers(k)
        for k, name in enumerate(header)
        if k >= table.has_row_numbers
        if name.lstrip(".").casefold() not in _COUNTERS and not name.endswith("__")
    }
    count = f"Read {len(table):,} draws of {listing(columns)} from {table.name}."
    return columns, [count, *table.notes]
