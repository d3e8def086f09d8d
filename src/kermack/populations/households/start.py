"""The initial values, read as people who are placed in households."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing
from kermack.populations.households.states import States
from kermack.populations.population import Setting
from kermack.populations.well_mixed.population import initial_counts

if TYPE_CHECKING:
    from kermack.populations.quotas import Quota


@dataclass(frozen=True, eq=False)
class Start:
    """People are placed at random, but for those in the compartment `placed`, if there is one.

    Of the households of size n, the share `shares[n][k]` has k members in that compartment.
    With strata, `totals` has each compartment's strata in turn, and `quotas` is what was given.
    """

    totals: np.ndarray
    placed: int | None = None
    shares: Mapping[int, np.ndarray] | None = None
    quotas: tuple[Quota, ...] = ()

    @property
    def people(self) -> float:
        return float(self.totals.sum())

    @property
    def others(self) -> np.ndarray:
        """The shares by compartment of those who are placed at random."""
        others = self.totals * (np.arange(len(self.totals)) != self.placed)
        return others / (others.sum() or 1.0)

    def distribution(self, states: States) -> np.ndarray:
        """Each state's share of the households of its size."""
        if self.placed is None or self.shares is None:
            return states.at_random(shares_within(self.totals, states))
        found = np.zeros(states.size)
        one = np.eye(len(self.totals))[self.placed]
        for k in {k for shares in self.shares.values() for k in np.flatnonzero(shares).tolist()}:
            by_block = np.array([self.shares[n][k] if k <= n else 0.0 for n in states.sizes])
            found += by_block[states.block] * states.at_random(self.others, k * one)
        return found


def shares_within(people: np.ndarray, states: States) -> np.ndarray:
    """Compartments by strata, as shares of each stratum."""
    table = people.reshape(len(states.rules.names), -1)
    return table / np.where(table.any(axis=0), table.sum(axis=0), 1.0)


def read_start(setting: Setting, sizes: Mapping[int, float], people: float | None) -> Start:
    tables = [name for name, given in setting.initial.items() if _is_table(given)]
    if len(tables) > 1:
        raise InputError(
            f"{listing(tables)} are each given as shares of households",
            "Give shares for one compartment, and totals for the others.",
            setting.where(f"initial.{tables[1]}"),
        )
    start = (
        _placed(setting, tables[0], sizes, people) if tables else Start(_totals(setting, people))
    )
    if not start.people > 0:
        raise InputError(
            "nobody lives in the households: the initial values are all 0",
            "Give the people under [initial].",
            setting.where("initial"),
        )
    if people is None or math.isclose(start.people, people, rel_tol=1e-9):
        return start
    if not math.isclose(start.people, 1, rel_tol=1e-9):
        raise InputError(
            f"people is {people:.12g}, but the initial values add up to {start.people:.12g}",
            'Give them as fractions of 1, or one of them as "rest", or leave out people.',
            setting.where("population.people"),
        )
    return Start(start.totals * people, start.placed, start.shares)


def _totals(setting: Setting, people: float | None) -> np.ndarray:
    rest = setting.rest()
    if people is not None and rest is not None:
        given = sum(setting.initial_number(name) for name in setting.initial if name != rest)
        people = 1.0 if 0 < given < 1 - 1e-9 else people  # fractions, which are scaled later
    return initial_counts(setting, people)


def _is_table(given: Any) -> bool:
    return isinstance(given, Mapping | list | tuple) or np.ndim(given) > 0


def _placed(setting: Setting, name: str, sizes: Mapping[int, float], people: float | None) -> Start:
    names, rest = setting.model.compartments, setting.rest()
    shares = _shares(setting, name, sizes)
    part = sum(sizes[n] * (shares[n] @ np.arange(n + 1)) for n in sizes)
    part /= sum(n * share for n, share in sizes.items())
    totals = np.array([0.0 if n in (name, rest) else setting.initial_number(n) for n in names])
    given, place = totals.sum(), setting.where(f"initial.{name}")
    if rest is None and given and part < 1:
        whole = given / (1 - part)
    else:
        whole = 1.0 if 0 < given < 1 else people or setting.values.get("N", 1.0)
        left = whole * (1 - part) - given
        if left < -1e-9 * whole or (rest is None and left > 1e-9 * whole):
            raise InputError(
                f"with these shares {100 * (1 - part):.4g}% of {whole:g} people are not in {name}, "
                f"and the other compartments hold {given:g}",
                'Give one of them as "rest", and the size of the population as people under '
                "[population].",
                place,
            )
        if rest is not None:
            totals[names.index(rest)] = max(left, 0.0)
    totals[names.index(name)] = whole * part
    return Start(totals, names.index(name), shares)


def _shares(setting: Setting, name: str, sizes: Mapping[int, float]) -> dict[int, np.ndarray]:
    """One list serves all sizes. Sizes that a table leaves out have nobody in the compartment."""
    given, place = setting.initial[name], setting.where(f"initial.{name}")
    lists = dict.fromkeys(sizes, given)
    if isinstance(given, Mapping):
        by_text = {str(size): size for size in sizes}
        for size in given:
            if str(size) not in by_text:
                raise InputError(
                    f"there are no households of size '{size}'",
                    f"The sizes are: {listing(sizes)}.",
                    place,
                )
        lists = {size: [1.0] for size in sizes} | {by_text[str(n)]: v for n, v in given.items()}
    return {size: _list(setting, name, size, values, place) for size, values in lists.items()}


def _list(
    setting: Setting, name: str, size: int, given: Any, place: SourceLocation | None
) -> np.ndarray:
    remedy = f"List the shares of households with 0, 1, ... members in {name}: [0.98, 0.02, 0]."
    if isinstance(given, Mapping) or not _is_table(given):
        raise InputError(f"{name} has no list for households of {size}", remedy, place)
    shares = np.array([setting.values.number(v, f"a share of {name}", place) for v in given])
    if abs(shares.sum() - 1) > 1e-3:
        raise InputError(f"the shares of {name} sum to {shares.sum():g}, not to 1", remedy, place)
    if shares[size + 1 :].any():
        raise InputError(
            f"a household of {size} cannot have {np.flatnonzero(shares)[-1]} members in {name}",
            f"Give a list for each size: {name} = {{ 1 = [0.99, 0.01], 2 = [0.98, 0.02, 0] }}.",
            place,
        )
    return np.pad(shares, (0, size + 1))[: size + 1] / shares.sum()
