"""[population] kind = "patches"."""

from __future__ import annotations

from kermack.files.places import read_places
from kermack.files.toml import Section
from kermack.populations.patches.population import Patches


def read(section: Section) -> Patches:
    return read_places(section, Patches, ["away", "commuters"], "commuting")
