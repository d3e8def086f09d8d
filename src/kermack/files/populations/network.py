"""[population] kind = "network"."""

from __future__ import annotations

import os

from kermack.errors import InputError
from kermack.files.toml import Section
from kermack.populations.network.fit import closure_name
from kermack.populations.network.population import Network

_KEYS = ("edges", "degrees", "closure", "size", "weight", "directed", "groups", "of_infector")


def read(section: Section) -> Network:
    given = section.read(_KEYS)
    if "closure" in given:
        closure_name(given["closure"], section.where("closure"))
    sources = [key for key in ("edges", "degrees") if key in given]
    for key in sources:
        given[key] = section.file(key, given[key])
    if isinstance(degrees := given.get("degrees"), dict) and "edges" in degrees:
        given["degrees"] = degrees | {"edges": section.file("degrees", degrees["edges"])}
    # Text that names no file is an attribute of the nodes.
    if not isinstance(groups := given.get("groups"), str) or os.path.isfile(
        section.folder / groups
    ):
        given["groups"] = section.file("groups", groups) if groups else groups
    lines = {key: section.where(key) for key in ("groups", "of_infector") if given.get(key)}
    try:
        return Network._located(lines, **given)
    except InputError as error:
        error.place = error.place or section.where(sources[0] if len(sources) == 1 else "")
        raise
