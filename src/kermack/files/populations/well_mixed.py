"""[population] kind = "well-mixed"."""

from __future__ import annotations

from kermack.errors import InputError
from kermack.files.toml import Section
from kermack.populations.well_mixed.population import WellMixed


def read(section: Section) -> WellMixed:
    for key in section.entries:
        raise InputError(
            f"a well-mixed population has no key '{key}'",
            'Name the kind of population, such as kind = "patches".',
            section.where(key),
        )
    return WellMixed()
