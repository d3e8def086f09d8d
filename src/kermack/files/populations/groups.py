"""[population] kind = "groups"."""

from __future__ import annotations

from kermack.files.strata import read_strata
from kermack.files.toml import Section
from kermack.populations.groups.population import Groups


def read(section: Section) -> Groups:
    keys = ["reciprocal", "bands", "contact_bands", "of_infector", "ageing"]
    return read_strata(section, Groups, keys, "contacts")
