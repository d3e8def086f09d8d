"""[population] kind = "groups"."""

from __future__ import annotations

from kermack.files.places import read_places
from kermack.files.toml import Section
from kermack.populations.groups.population import Groups


def read(section: Section) -> Groups:
    return read_places(section, Groups, ["reciprocal", "bands", "of_infector"], "contacts")
