"""How many people each stratum has: from a joint table, or from independent axes."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation
from kermack.formats.joint import read_joint
from kermack.formats.reference import as_reference
from kermack.populations.strata import by_axis
from kermack.populations.strata.axis import Axis
from kermack.populations.strata.by_axis import Grid
from kermack.populations.strata.names import Listed, is_pandas


def joint_sizes(
    axes: Mapping[str, Axis], given: Any, place: SourceLocation | None
) -> tuple[Grid, np.ndarray, list[str]]:
    """The strata, which the table may name, their sizes, and notes."""
    if hasattr(given, "dims"):  # from xarray
        given = given.rename("people").to_series()
    if as_reference(given) is None and not is_pandas(given):
        grid = Grid({name: axis._names for name, axis in axes.items()}, place)
        found = by_axis.arranged(grid, given, "sizes", place, None)
        if found.entries is not None or found.numbers.expressions:
            raise InputError(
                "the joint sizes are not a number for each stratum",
                "Give a table with a column for each axis and one of people, or each axis's sizes.",
                place,
            )
        Listed(list(grid.all), found.numbers, lambda _: place).require_nonnegative("the size")
        return grid, found.numbers.fixed, []
    known = {name: () if axis._names.numbered else axis.names for name, axis in axes.items()}
    joint = read_joint(given, known, every=True)
    by_axis.require_nonnegative(joint, "sizes")
    codes = [np.unique(each, return_inverse=True)[1] for each in joint.labels.values()]
    by_axis.require_distinct(
        joint, np.unique(codes, axis=1, return_inverse=True)[1].ravel(), "sizes"
    )
    names, labels, notes = {}, {}, list(joint.table.notes)
    for name, axis in axes.items():
        names[name], labels[name] = axis._matched(name, joint.labels[name], joint.where, notes)
    grid = Grid(names, place)
    if labels == joint.labels:
        return grid, by_axis.from_joint(grid, joint, "sizes", None).numbers.fixed, notes
    # Single ages are added up into bands, once it is clear that none is missing.
    fine = {
        name: names[name] if labels[name] == each else names[name].like(dict.fromkeys(each))
        for name, each in joint.labels.items()
    }
    by_axis.from_joint(Grid(fine, place), joint, "sizes", None)
    positions = [names[name].positions(labels[name], joint.where) for name in axes]
    return grid, np.bincount(np.ravel_multi_index(positions, grid.shape), joint.values), notes


def independent(sizes: Mapping[str, np.ndarray]) -> tuple[np.ndarray, str]:
    """The product of the axes' shares, and the axis that gave the total.

    That is the first, unless it adds up to 1 and another to more than percentages would.
    """
    totals = {name: float(each.sum()) for name, each in sizes.items()}
    source = next(iter(totals))
    if abs(totals[source] - 1) < 0.02:
        source = next((name for name, total in totals.items() if total > 102), source)
    parts = [each if name == source else each / totals[name] for name, each in sizes.items()]
    return functools.reduce(np.multiply.outer, parts).ravel(), source


def rounded(sizes: np.ndarray) -> np.ndarray:
    """To whole people with the same total, by the largest remainders."""
    whole = np.floor(sizes + 1e-6)
    whole[np.argsort(whole - sizes, kind="stable")[: round(sizes.sum() - whole.sum())]] += 1
    return whole
