"""[population] kind = "households"."""

from __future__ import annotations

from kermack.files.toml import Section
from kermack.populations.households.population import Households

_KEYS = ("sizes", "within", "within_rule", "within_exponent", "open_mean", "people")


def read(section: Section) -> Households:
    given = section.read(_KEYS, required=("sizes", "within"))
    given["sizes"] = section.file("sizes", given["sizes"])
    return Households._located({key: section.where(key) for key in given}, **given)
