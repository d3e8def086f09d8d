"""[population] kind = "households"."""

from __future__ import annotations

from kermack.files.toml import Section
from kermack.populations.households.population import Households

_KEYS = ("sizes", "members", "within", "within_rule", "within_exponent", "open_mean", "people")


def read(section: Section) -> Households:
    given = section.read(_KEYS, required=("within",))
    for key in given.keys() & {"sizes", "members"}:
        given[key] = section.file(key, given[key])
    return Households._located({key: section.where(key) for key in given}, **given)
