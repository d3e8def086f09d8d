"""Numbers as sums of products of features, found by trying the features one by one.

Nearly all that populations compute from a parameter is linear in it or in its inverse: a rate in
each stratum, a layer of contacts, the rest of a population. So a few trials give the numbers for
any values, without knowing how they came about. Further trials check that.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kermack.errors import InputError

_SAME = 1e-11
_MOST_TRIALS = 2_000


class NotExpanded(Exception):
    """The numbers are of no such form."""


@dataclass
class Expansion:
    """Feature k enters as `value**powers[k] - centre[k]**powers[k]`."""

    base: np.ndarray
    centre: np.ndarray
    powers: np.ndarray
    terms: dict[tuple[int, ...], np.ndarray]  # by the features of a product

    def __call__(self, features: np.ndarray) -> np.ndarray:
        shifts = features**self.powers - self.centre**self.powers
        return self.base + sum(shifts[list(k)].prod() * c for k, c in self.terms.items())


def expanded(numbers: Callable[[np.ndarray], np.ndarray], centre: np.ndarray) -> Expansion:
    base, count = numbers(centre), len(centre)
    found, steps = Expansion(base, centre, np.ones(count), {}), np.zeros(count)

    def tried(shift: np.ndarray) -> np.ndarray:
        if (result := numbers(centre + shift)).shape != base.shape:
            raise NotExpanded
        return result

    def rest(shift: np.ndarray) -> np.ndarray:
        """What the terms so far leave unexplained."""
        result = tried(shift)
        left = result - found(centre + shift)
        return np.where(np.abs(left) > _SAME * np.maximum(np.abs(result), np.abs(base)), left, 0.0)

    def add(members: tuple[int, ...]) -> None:
        shift = steps * np.isin(np.arange(count), members)
        if (left := rest(shift)).any():
            moved = (centre + shift) ** found.powers - centre**found.powers
            found.terms[members] = left / moved[list(members)].prod()

    for k, unit in enumerate(np.eye(count)):
        for share in (-0.25, 0.25, -0.01, 0.01):
            steps[k] = share * (centre[k] or 1.0)
            try:
                add((k,))
                break
            except InputError:
                continue
        if rest(0.4 * steps * unit).any() and centre[k]:
            found.powers[k] = -1.0
            found.terms.pop((k,), None)
            add((k,))
    # Features meet only in numbers that each of them moves, unless one of them is 0 here.
    moves = [(found.terms.get((k,), 0 * base) != 0) | (not centre.all()) for k in range(count)]
    level: list[tuple[int, ...]] = [(k,) for k in range(count)]
    trials = itertools.count()
    while level:
        level = [
            (*members, k)
            for members in level
            for k in range(members[-1] + 1, count)
            if np.all([moves[j] for j in (*members, k)], axis=0).any()
        ]
        rng = np.random.default_rng(0)
        if not any(rest(steps * rng.uniform(0.1, 0.9, count)).any() for _ in range(2)):
            return found
        for members in level:
            if next(trials) > _MOST_TRIALS:
                raise NotExpanded
            add(members)
    if count:
        raise NotExpanded
    return found
