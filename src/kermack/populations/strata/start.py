"""The initial values of each compartment in each place."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation
from kermack.model.naive import naive_compartments
from kermack.model.population_size import stated_size
from kermack.numerics.tolerances import ROUNDING
from kermack.populations.population import Setting
from kermack.populations.strata.names import Names, Numbers, is_number


@dataclass(frozen=True, eq=False)
class Start:
    people: np.ndarray  # compartments by places
    spread: tuple[int, ...] = ()  # the compartments that were given as a total
    rest: int | None = None
    notes: tuple[str, ...] = ()
    labels: Mapping[int, np.ndarray] = field(default_factory=dict)  # if totals were by an axis

    def shared_out(self, row: int) -> tuple[np.ndarray, list[tuple[np.ndarray, int, np.ndarray]]]:
        """Whole people by stratum, and for each total that leaves some over: its strata, how many
        are left, and their probabilities of each. If the total is not whole, the number is -1."""
        people, labels = self.people[row], self.labels.get(row)
        whole, left = np.floor(people + 1e-6), []
        uneven = np.flatnonzero(people - whole > 1e-6)
        keys = 0 * uneven if labels is None else labels[uneven]
        order = np.argsort(keys, kind="stable")
        for strata in np.split(uneven[order], np.flatnonzero(np.diff(keys[order])) + 1):
            if total := float((parts := (people - whole)[strata]).sum()):
                is_whole = row in self.spread and abs(total - round(total)) <= 1e-6 * len(people)
                left.append((strata, round(total) if is_whole else -1, parts / total))
        return whole, left


def starting_state(
    setting: Setting,
    names: Names,
    sizes: np.ndarray | None,
    by_stratum: Callable[[Any, str, SourceLocation | None], tuple[Numbers, np.ndarray | None]],
) -> Start:
    """`by_stratum` reads a table: its entries, and each stratum's entry if they share some."""
    model, values = setting.model, setting.values
    shares = np.full(len(names), 1 / len(names)) if sizes is None else sizes / sizes.sum()
    people = np.zeros((len(model.compartments), len(names)))
    if not setting.initial:
        naive = naive_compartments(model)
        for group in model.roles.populations:
            for name in [name for name in group if name in naive][:1]:
                people[model.compartments.index(name)] = shares if sizes is None else sizes
        return Start(people, notes=("No initial values were given: everyone is susceptible.",))
    rest, spread, labels = setting.rest(), [], {}
    for name, given in setting.initial.items():
        row, place = model.compartments.index(name), setting.where(f"initial.{name}")
        if name == rest:
            continue
        if isinstance(given, str) or is_number(given) or given is None:
            value = setting.initial_number(name)
            people[row] = value if np.ndim(value) else value * shares
            spread += [] if np.ndim(value) else [row]
        else:
            what = f"the initial {name}"
            numbers, entries = by_stratum(given, what, place)
            totals = numbers.evaluated(values, what, place)
            if entries is None:
                people[row] = totals
                continue
            weights = shares + (np.bincount(entries, shares) == 0)[entries]
            people[row] = totals[entries] * weights / np.bincount(entries, weights)[entries]
            spread.append(row)
            labels[row] = entries
    if rest is None:
        return Start(people, tuple(spread), labels=labels)
    members = next(group for group in model.roles.populations if rest in group)
    others = people[[model.compartments.index(name) for name in members]].sum(axis=0)
    place = setting.where(f"initial.{rest}")
    if sizes is None:
        whole = stated_size(values, others.sum())
        if whole is None:
            raise InputError(
                f'"rest" needs the size of each {names.kind}',
                f"Give sizes under [population], or {rest} as a number.",
                place,
            )
        sizes = whole if np.ndim(whole) else whole * shares
    for at in np.flatnonzero(others > sizes * (1 + ROUNDING))[:1].tolist():
        raise InputError(
            f"{names.kind} '{names.all[at]}' has size {sizes[at]:g}, and the other compartments "
            f"already start with {others[at]:g} there",
            "Give the initial values in the units of the sizes.",
            place,
        )
    row = model.compartments.index(rest)
    people[row] = np.maximum(sizes - others, 0.0)
    return Start(people, tuple(spread), row, labels=labels)
