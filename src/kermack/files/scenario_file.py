"""Scenario files."""

from __future__ import annotations

import importlib
import pkgutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from kermack.errors import InputError, SourceLocation, unknown
from kermack.files import populations
from kermack.files.toml import Section, read_toml
from kermack.formats.text import MAX_MODEL_BYTES, decode, read_bytes
from kermack.model.model import Model
from kermack.model.parameters import Parameters
from kermack.model.statements import read_statements
from kermack.populations.population import Population
from kermack.scenario import Scenario

FORMAT = 1
KINDS = [module.name.replace("_", "-") for module in pkgutil.iter_modules(populations.__path__)]
_TABLES = ("parameters", "initial", "population", "disease_free", "time", "outputs", "fit")
_LISTS = ("intervention", "data")
_KEYS = ("format", "title", "model", "sbml", "infected", "new_infections", *_TABLES, *_LISTS)


def scenario_from_toml(text: str, file: str, folder: Path) -> Scenario:
    top = read_toml(text, file, folder)
    given = top.read(_KEYS)
    if given.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"this file has format {given['format']!r}, and this version reads format {FORMAT}",
            "Upgrade kermack.",
            top.where("format"),
        )
    tables = {key: top.section(key, given.get(key, {})) for key in _TABLES}
    values = {key: _values(tables[key]) for key in _TABLES if key != "population"}
    locations = {name: tables["parameters"].where(name) for name in values["parameters"]}
    title = str(given.get("title", ""))
    if ("model" in given) == ("sbml" in given):
        misplaced = any("model" in section.entries for section in tables.values())
        raise InputError(
            "the file needs exactly one of 'model' and 'sbml'",
            "Move model = above the first [table]."
            if misplaced
            else 'Start it with model = """, the flows, and """.',
            top.where(),
        )
    if "model" in given:
        parameters = Parameters(values["parameters"], locations)
        source = _text(given, "model", top)
        statements = read_statements(source, parameters, _first_line(top.where("model")))
    else:
        from kermack.model.sbml_import import read_sbml

        path = folder / _text(given, "sbml", top)
        sbml = decode(read_bytes(path, MAX_MODEL_BYTES), str(path))[0]
        statements, parameters, initial, name = read_sbml(sbml, str(path), locations)
        parameters = Parameters(
            {**parameters, **values["parameters"]}, parameters.locations | locations
        )
        source, title = None, title or name
        values["initial"] = initial | values["initial"]
    model = Model._from_statements(
        statements,
        parameters,
        text=source,
        infected=given.get("infected"),
        new_infections=given.get("new_infections"),
        origin=top.locations,
    )
    return Scenario._located(
        top.locations,
        model,
        _population(tables["population"]),
        initial=values["initial"],
        disease_free=values["disease_free"],
        title=title,
        time=values["time"],
        outputs=values["outputs"],
        data=[
            each | {"file": top.file(f"data.{k}.file", each.get("file"))}
            for k, each in enumerate(_listed(top, "data", given))
        ],
        fit=values["fit"],
        interventions=_listed(top, "intervention", given),
    )


def _text(given: dict[str, Any], key: str, top: Section) -> str:
    if not isinstance(given[key], str):
        raise InputError(f"'{key}' must be text", "Put it in quotes.", top.where(key))
    return str(given[key])


def _first_line(key: SourceLocation) -> SourceLocation:
    """TOML drops a line end that directly follows the opening quotes."""
    skipped = (
        key.text.endswith(('"""', "'''")) and key.text.count('"""') + key.text.count("'''") == 1
    )
    return replace(key, line=(key.line or 1) + skipped, text="")


def _values(section: Section) -> dict[str, Any]:
    """The entries, with each `{ file = ... }` or `{ series = ... }` knowing its folder."""

    def located(name: str, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "file" in value:
            return section.file(name, value)
        if isinstance(value.get("series"), str):
            return value | {"series": section.file(name, value["series"])}
        return {key: located(f"{name}.{key}", entry) for key, entry in value.items()}

    return {name: located(name, value) for name, value in section.entries.items()}


def _listed(top: Section, key: str, given: dict[str, Any]) -> list[dict[str, Any]]:
    """The tables under [[key]], or the one under [key]."""
    tables = given.get(key, [])
    if not isinstance(tables, list):
        prefix = f"{key}."
        own = {k: place for k, place in top.locations.items() if f"{k}.".startswith(prefix)}
        top.locations.update({k.replace(key, f"{key}.0", 1): p for k, p in own.items()})  # type: ignore[attr-defined]
        tables = [tables]
    return [_values(top.section(f"{key}.{k}", table)) for k, table in enumerate(tables)]


def _population(section: Section) -> Population:
    key = next((key for key in section.entries if key.casefold() == "kind"), "kind")
    kind = (
        str(section.entries.get(key, "well-mixed"))
        .strip()
        .casefold()
        .replace("_", "-")
        .replace(" ", "-")
    )
    if kind not in KINDS:
        raise unknown("kind of population", kind, KINDS, section.where("kind"))
    reader = importlib.import_module(f"kermack.files.populations.{kind.replace('-', '_')}")
    rest = {name: value for name, value in section.entries.items() if name != key}
    try:
        return reader.read(replace(section, entries=rest))
    except InputError as error:
        error.place = error.place or section.where()
        raise
