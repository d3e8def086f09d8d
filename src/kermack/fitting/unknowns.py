"""What is fitted: each number's range and prior, and the coordinates in which it is sought."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.analysis.entries import Entry, entries, is_scaled, value_of
from kermack.errors import InputError, SourceLocation, unknown
from kermack.fitting import chain_code as code
from kermack.scenario import Scenario

ARGUMENTS = {
    **dict.fromkeys(("normal", "lognormal", "gamma", "beta"), "mean, sd"),
    **dict.fromkeys(("uniform", "loguniform"), "low, high"),
    "exponential": "mean",
}
_FAR = 1e9  # times its usual size: where the search of an unbounded number ends


@dataclass(frozen=True)
class Prior:
    """Its log density is the sum of `terms` times log x, (log x)², x, x² and log(1 - x)."""

    words: str = "uniform"
    terms: tuple[float, ...] = (0, 0, 0, 0, 0)
    support: tuple[float, float] = (-math.inf, math.inf)
    bulk: tuple[float, float] | None = None  # where most of it lies


@dataclass(frozen=True, eq=False)
class Unknown:
    """`bulk` is where searches start. `is_noise` marks one that the scenario does not name."""

    entry: Entry
    present: float
    low: float
    high: float
    prior: Prior
    bulk: tuple[float, float]
    is_noise: bool = False

    @property
    def name(self) -> str:
        return self.entry.name


def read_unknowns(
    scenario: Scenario, given: Any, locations: Mapping[str, SourceLocation]
) -> tuple[list[Unknown], list[str]]:
    """From a [fit] table, or a list of names; and notes."""
    if isinstance(given, str | list | tuple):
        given = dict.fromkeys([given] if isinstance(given, str) else given, True)
    found: dict[str, Unknown] = {}
    for written, rule in _flat(scenario, given):
        place = locations.get(f"fit.{written}") or locations.get("fit")
        try:
            named = entries(scenario, written, place)
        except InputError as error:
            error.remedy += " If it is new, give it a value under [parameters]." * (
                "[" not in written
            )
            raise
        for entry in named:
            try:
                found[entry.name] = unknown_of(scenario, entry, rule)
            except InputError as error:
                error.place = place
                raise
    factors = [each.name for each in found.values() if is_scaled(scenario, each.entry)]
    notes = [
        f'{n} is fitted as a factor on all its values; "{n}[*]" would fit each.' for n in factors
    ]
    return list(found.values()), notes


def _flat(scenario: Scenario, given: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """TOML reads lockdown.from, without quotes, as a table in a table."""
    return [
        pair
        for name, rule in given.items()
        for pair in (
            [(f"{name}.{key}", inner) for key, inner in rule.items()]
            if isinstance(rule, Mapping) and any(m.name == name for m in scenario._measures)
            else [(str(name), rule)]
        )
    ]


def unknown_of(scenario: Scenario, entry: Entry, rule: Any, *, is_noise: bool = False) -> Unknown:
    name, present = entry.name, value_of(scenario, entry)
    keys = (
        rule
        if isinstance(rule, Mapping)
        else {}
        if rule is True
        else {"prior" if isinstance(rule, str) else "range": rule}
    )
    for key in keys.keys() - {"prior", "range"}:
        raise unknown("key", str(key), ("prior", "range"))
    prior = _prior(scenario, name, keys["prior"]) if "prior" in keys else Prior()
    ends = keys.get(
        "range", (0.0, math.inf) if "prior" not in keys and not present < 0 else prior.support
    )
    if not (isinstance(ends, list | tuple | np.ndarray) and len(ends) == 2):
        raise InputError(f"the range of {name} is not two numbers", f"Write {name} = [low, high].")
    low, high = (
        float(end)
        if end in (math.inf, -math.inf, "inf", "-inf")
        else scenario._number(end, f"an end of the range of {name}")
        for end in ends
    )
    low, high = max(low, prior.support[0]), min(high, prior.support[1])
    if not low < high:
        raise InputError(
            f"the range of {name}, {low:g} to {high:g}, is empty",
            "Give the lower end first, then a higher one, where the prior is above 0.",
        )
    size = abs(present) if present and math.isfinite(present) else 1.0
    usual = (size / 30, size * 30) if low >= 0 else (-3 * size, 3 * size)
    first, last = prior.bulk or (
        low if low > -math.inf else min(usual[0], high - size),
        high if high < math.inf else max(usual[1], 30 * low),
    )
    first, last = max(first, low), min(last, high)
    if not first < last:  # the range lies in a tail of the prior
        first = low if low > -math.inf else high - size
        last = high if high < math.inf else low + size
    if first == 0:
        first = min(last / 1000, size / 30)
    inside = low <= present <= high and (present > 0 or low <= 0)
    return Unknown(
        entry, present if inside else (first + last) / 2, low, high, prior, (first, last), is_noise
    )


def _prior(scenario: Scenario, name: str, given: Any) -> Prior:
    written = re.fullmatch(r"\s*([\w-]+)\s*\((.*)\)\s*", given) if isinstance(given, str) else None
    forms = ", ".join(f"{family}({numbers})" for family, numbers in ARGUMENTS.items())
    if not written:
        raise InputError(f"{given!r} is not a prior for {name}", f"Give one of {forms}.")
    family = re.sub("[-_]", "", written[1].casefold())
    if family not in ARGUMENTS:
        raise unknown("prior", written[1], ARGUMENTS)
    numbers = [
        scenario._number(n, f"a number in the prior of {name}") for n in written[2].split(",")
    ]
    words = f"{family}({', '.join(f'{number:g}' for number in numbers)})"
    m, sd = numbers[0], numbers[-1]
    is_sound = {
        "normal": sd > 0,
        "uniform": m < sd,
        "loguniform": 0 < m < sd,
        "beta": sd > 0 and sd * sd < m * (1 - m),
    }.get(family, m > 0 and sd > 0)
    if len(numbers) != ARGUMENTS[family].count(",") + 1 or not is_sound:
        raise InputError(
            f"{name} cannot be {words}",
            f"Write {family}({ARGUMENTS[family]}), with numbers that such a distribution can have.",
        )
    if family in ("uniform", "loguniform"):
        return Prior(words, (-1.0 * (family != "uniform"), 0, 0, 0, 0), (m, sd), (m, sd))
    if family == "normal":
        return Prior(words, (0, 0, m / sd**2, -0.5 / sd**2, 0), bulk=(m - 2.5 * sd, m + 2.5 * sd))
    variance = math.log1p((sd / m) ** 2)
    centre = math.log(m) - variance / 2
    bulk = math.exp(centre - 3.5 * variance**0.5), math.exp(centre + 2.5 * variance**0.5)
    if family == "lognormal":
        return Prior(words, (centre / variance - 1, -0.5 / variance, 0, 0, 0), (0, math.inf), bulk)
    if family == "beta":
        count = m * (1 - m) / sd**2 - 1
        return Prior(words, (m * count - 1, 0, 0, 0, (1 - m) * count - 1), (0, 1), bulk)
    return Prior(words, ((m / sd) ** 2 - 1, 0, -m / sd**2, 0, 0), (0, math.inf), bulk)


class Space:
    """Coordinates in which a step of 1 is a large one: logarithms, or near 0 their like.

    For a search they lie in a box, whose faces are the ranges' ends. For sampling (`is_open`) they
    have no ends, and the prior counts; with `is_flat`, one that is even on the search's scale.
    """

    def __init__(
        self, unknowns: Sequence[Unknown], *, is_open: bool = False, is_flat: bool = False
    ) -> None:
        self.unknowns, self.is_open, self.is_flat = unknowns, is_open, is_flat
        self.table = np.zeros((len(unknowns), code.ROW))
        ends = np.zeros((2, len(unknowns)))
        for row, each, own in zip(self.table, unknowns, ends.T, strict=True):
            low, high, (first, last) = each.low, each.high, each.bulk
            size = max(abs(first), abs(last))
            row[[code.BEND, code.SCALE]] = (
                (code.EXPONENTIAL, 1.0)
                if low > 0
                else (code.HYPERBOLIC, first if first > 0 else size / 10)
            )
            own[:] = max(low, -_FAR * size), min(high, _FAR * size)
            row[code.PRIOR :] = (-1.0 * (low > 0), 0, 0, 0, 0) if is_flat else each.prior.terms
            if is_open and high - low < math.inf:
                row[code.SQUEEZE] = 1.0
            elif is_open and (low > -math.inf or high < math.inf):
                row[[code.BEND, code.SHIFT, code.SCALE]] = (
                    code.EXPONENTIAL,
                    *((low, 1.0) if low > -math.inf else (high, -1.0)),
                )
        with np.errstate(divide="ignore"):
            self.table[:, [code.LOW, code.HIGH]] = self._unbent(ends).T
        self.ranges = np.array([[each.low, each.high] for each in unknowns]).reshape(-1, 2).T
        box = np.where(is_open, [-200.0, 200.0], self.table[:, [code.LOW, code.HIGH]])
        self.low, self.high = box[:, 0].copy(), box[:, 1].copy()

    def _unbent(self, theta: np.ndarray) -> np.ndarray:
        bend, shift, scale = self.table[:, [code.BEND, code.SHIFT, code.SCALE]].T
        value = (theta - shift) / scale
        return np.where(
            bend == code.EXPONENTIAL, np.log(np.maximum(value, 1e-300)), np.arcsinh(value / 2)
        )

    def point(self, theta: np.ndarray) -> np.ndarray:
        u, (squeeze, low, high) = (
            self._unbent(theta),
            self.table[:, [code.SQUEEZE, code.LOW, code.HIGH]].T,
        )
        if not self.is_open:
            return np.clip(u, low, high)
        share = np.clip((u - low) / (high - low), 1e-6, 1 - 1e-6)
        return np.where(
            squeeze, np.log(share / (1 - share)), np.maximum(u, np.minimum(low, high).clip(-30))
        )

    def values(self, x: np.ndarray) -> np.ndarray:
        """Of the unknowns. `x` may have rows."""
        squeeze, bend, low, high, shift, scale = self.table[:, : code.PRIOR].T
        with np.errstate(over="ignore", invalid="ignore"):
            u = np.where(squeeze, low + (high - low) / (1 + np.exp(-x)), x)
            theta = shift + scale * np.where(bend == code.EXPONENTIAL, np.exp(u), 2 * np.sinh(u))
        return np.clip(theta, *self.ranges)
