"""[population] kind = "network"."""

from __future__ import annotations

from kermack.errors import InputError
from kermack.files.toml import Section
from kermack.populations.network.fit import closure_name
from kermack.populations.network.population import Network


def read(section: Section) -> Network:
    given = section.read(("edges", "degrees", "closure", "size", "weight", "directed"))
    if "closure" in given:
        closure_name(given["closure"], section.where("closure"))
    sources = [key for key in ("edges", "degrees") if key in given]
    for key in sources:
        given[key] = section.file(key, given[key])
    if isinstance(degrees := given.get("degrees"), dict) and "edges" in degrees:
        given["degrees"] = degrees | {"edges": section.file("degrees", degrees["edges"])}
    try:
        return Network(**given)
    except InputError as error:
        error.place = error.place or section.where(sources[0] if len(sources) == 1 else "")
        raise
