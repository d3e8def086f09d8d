"""What the readers of patches and groups share."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, TypeVar

from kermack.files.toml import Section
from kermack.populations.strata.axis import Axis
from kermack.populations.strata.coupling import is_expression

Kind = TypeVar("Kind", bound=Axis)


def read_strata(section: Section, kind: type[Kind], keys: Collection[str], matrix: str) -> Kind:
    """`keys` are those beside names, sizes, migration and the population's own `matrix`."""
    given = section.read(["names", "sizes", "migration", matrix, *keys])
    lines = {key: section.where(key) for key in given}
    for key in given.keys() & {"sizes", matrix}:
        given[key] = _with_files(section, key, given[key])
    if isinstance(migration := given.get("migration"), dict) and "file" not in migration:
        lines |= {f"migration.{key}": section.where(f"migration.{key}") for key in migration}
        if "matrix" not in migration:
            given["migration"] = {
                key: _with_files(section, f"migration.{key}", value)
                for key, value in migration.items()
            }
    elif migration is not None:
        given["migration"] = _with_files(section, "migration", migration)
    population = kind._located(lines, **given)
    population._folder = section.folder
    return population


def _with_files(section: Section, key: str, value: Any) -> Any:
    if key == "contacts" and isinstance(value, list):
        return [section.file(key, layer) for layer in value]
    if key.startswith("migration") and is_expression(value, section.folder):
        return {"matrix": 1.0, "scale": value}
    return section.file(key, value)
