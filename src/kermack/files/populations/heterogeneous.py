"""[population] kind = "heterogeneous"."""

from __future__ import annotations

from typing import Any

from kermack.files.toml import Section
from kermack.populations.heterogeneous.distribution import word
from kermack.populations.heterogeneous.families import FAMILIES
from kermack.populations.heterogeneous.people import TIED
from kermack.populations.heterogeneous.population import Heterogeneous

_KEYS = ("susceptibility", "infectivity", "inherited", "protection", "trait", "among", "classes")


def read(section: Section) -> Heterogeneous:
    given = section.read(_KEYS)

    def distribution(key: str, value: Any) -> Any:
        is_word = isinstance(value, str) and word(value) in (TIED, *FAMILIES)
        return value if is_word else section.file(key, value)

    for key in given.keys() & {"susceptibility", "infectivity"}:
        given[key] = distribution(key, given[key])
    if isinstance(given.get("trait"), dict):
        given["trait"] = {name: distribution("trait", d) for name, d in given["trait"].items()}
    return Heterogeneous._located({key: section.where(key) for key in given}, **given)
