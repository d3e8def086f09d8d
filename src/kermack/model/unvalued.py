"""Parameters that have no value yet. R0 has a formula without them, and nothing has a number."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from typing import Any

from kermack.errors import InputError, SourceLocation, listing, nearest
from kermack.model.expressions import as_product
from kermack.model.grammar import GREEK, canonical, spelled_out
from kermack.model.kinetics import Kinetics
from kermack.model.parameters import Parameters, Spread, Value, Values

MOST_UNVALUED = 200


def is_slip(name: str, known: Collection[str], used: Collection[str], *, alone: bool) -> bool:
    """Whether an unknown name is more likely mistyped than a parameter without a value."""
    spelled = {spelled_out(each): each for each in known}
    own = spelled_out(name)
    if own in spelled or as_product(name, known) or (name == "e" and alone):
        return True
    if nearest(own, [text for text, each in spelled.items() if each not in used]):
        return True
    # beta_v beside beta_h, eta beside beta, and r beside R are how models name things.
    stem = _stem(own)
    if stem in GREEK or (len(stem) == 1 and not alone):
        return False
    return bool(nearest(own, [text for text in spelled if _stem(text) != stem]))


def _stem(name: str) -> str:
    return re.split(r"(?<=.)[_\dA-Z]", name)[0]


def lacking(names: Collection[str], place: SourceLocation | None) -> InputError:
    quoted = listing([f"'{name}'" for name in names], 30)
    it = "it" if len(names) == 1 else "each"
    return InputError(
        f"no value is given for {quoted}",
        f"Give {it} a value under [parameters], or define it in the model. Without values there is "
        "only the formula for R0, from 'kermack analyze' or kermack.r0.",
        place,
    )


def unvalued(names: Collection[str], values: Mapping[str, Value]) -> list[str]:
    return [name for name in names if isinstance(values[name], float) and math.isnan(values[name])]


class OpenParameters(Parameters):
    """Those in `names` are None, and their values NaN, until they are set."""

    def __init__(self, given: Parameters, names: Collection[str]) -> None:
        super().__init__({**given, **dict.fromkeys(names, 1.0)}, given.locations)
        self._given |= dict.fromkeys(names)
        self._open = set(names)

    def updated(self, changes: Mapping[str, Any]) -> Parameters:
        new: Any = super().updated(changes)
        new._open = self._open - set(map(canonical, changes))
        return new

    def evaluated(
        self, spread: Spread, known: Mapping[str, Value] | None = None, adjusted: Any = None
    ) -> Values:
        blank = dict.fromkeys(sorted(self.affected_by(self._open)), math.nan)
        return super().evaluated(spread, {**(known or {}), **blank}, adjusted)


class OpenKinetics(Kinetics):
    """The signs of the rates can be judged only once all values are there."""

    def check_signs(
        self, values: Mapping[str, Any], locations: Mapping[str, SourceLocation]
    ) -> None:
        if not unvalued(values, values):
            super().check_signs(values, locations)
