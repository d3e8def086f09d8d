"""[population] kind = "combined", with a table such as [population.age] for each axis."""

from __future__ import annotations

import importlib

from kermack.errors import InputError
from kermack.files.toml import Section
from kermack.populations.combined.population import Combined
from kermack.populations.combined.refusals import check_kinds


def read(section: Section) -> Combined:
    # It finds this module by its name, so it cannot be imported first.
    scenario_file = importlib.import_module("kermack.files.scenario_file")
    sizes, tables, kinds, lines = None, {}, {}, {}
    for key, value in section.entries.items():
        if key.casefold() == "sizes":
            sizes, lines["sizes"] = section.file(key, value), section.where(key)
            continue
        lines[key] = section.where(key)
        given = value.items() if isinstance(value, dict) else ()
        kind = next((str(entry) for name, entry in given if name.casefold() == "kind"), None)
        if kind is None:
            raise InputError(
                f"'{key}' is not an axis, since it is no table with a kind",
                "A combined population has sizes, and a table for each axis: [population.age] with "
                'kind = "groups". Other keys go under their axis.',
                lines[key],
            )
        tables[key] = section.section(key, value)
        kinds[key] = kind.strip().casefold().replace("_", "-").replace(" ", "-")
    if set(kinds.values()) <= set(scenario_file.KINDS):  # else reading names the unknown one
        check_kinds(kinds, lines.get)
    axes = {key: scenario_file._population(table) for key, table in tables.items()}
    return Combined._located(lines, axes=axes, sizes=sizes)
