"""Strata with several axes, and values that are given along one of them or for all."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing, unknown
from kermack.formats.joint import Joint, read_joint
from kermack.formats.reference import as_reference
from kermack.populations.strata.names import (
    DEFAULT,
    MAX_STRATA,
    Names,
    Numbers,
    as_names,
    is_number,
    is_pandas,
    listed,
)

_BETWEEN = " / "


class Grid(Names):
    """All combinations of the axes' names, the last axis running fastest."""

    def __init__(self, axes: Mapping[str, Names], place: SourceLocation | None) -> None:
        if (count := math.prod(map(len, axes.values()))) > MAX_STRATA:
            sizes = " by ".join(each.counted() for each in axes.values())
            raise InputError(
                f"{sizes} make {count:,} strata, above the limit of {MAX_STRATA:,}",
                "Merge groups or patches, or leave out an axis.",
                place,
            )
        self._axes = dict(axes)
        combinations = itertools.product(*[each.all for each in axes.values()])
        super().__init__([*map(_BETWEEN.join, combinations)], "stratum", place)

    @property
    def axes(self) -> Mapping[str, Names]:
        return self._axes

    def counted(self, count: int | None = None) -> str:
        return super().counted(count).replace("stratums", "strata")


@dataclass(frozen=True, eq=False)
class Arranged:
    """`numbers` by stratum or, if strata share them, with each stratum's position in `entries`."""

    numbers: Numbers
    entries: np.ndarray | None = None
    notes: tuple[str, ...] = ()


def named_axis(names: Names, given: Any, what: str, place: SourceLocation | None) -> str | None:
    """That of `{axis: values}`."""
    if not isinstance(given, Mapping) or as_reference(given) is not None:
        return None
    keys = [key for key in given if key in names.axes and key not in names]
    if keys and len(given) > 1:
        raise InputError(
            f"{what} is given by {listing(map(str, given))} at once",
            "Give one axis, and multiply two parameters for two. Or name each stratum, such as "
            f'"{names.all[0]}", or give a file with a column for each axis.',
            place,
        )
    if keys and is_number(given[keys[0]]):
        raise InputError(
            f"{what} has one number for the whole axis '{keys[0]}'",
            "Give a list or a table by name, or the number alone.",
            place,
        )
    return keys[0] if keys else None


def arranged(
    names: Names, given: Any, what: str, place: SourceLocation | None, missing: float | None
) -> Arranged:
    """Strata that are left out get "default", or else `missing`."""
    axes, on = names.axes, names
    if (axis := named_axis(names, given, what, place)) is not None:
        given, on = given[axis], axes[axis]
    elif len(axes) > 1:
        if hasattr(given, "dims"):  # from xarray
            given = given.rename("value").to_series()
        if as_reference(given) is not None or (
            is_pandas(given) and given.ndim + given.index.nlevels > 2
        ):
            known = {axis: each.all for axis, each in axes.items()}
            return from_joint(names, read_joint(given, known, every=False), what, missing)
        given, axis = _without_axis(names, given, what, place)
        on = names if axis is None else axes[axis]
    found = listed(given, what, place)
    if missing is not None:
        found.require_nonnegative(what)
    numbers = on.arranged(found, what, place, missing)
    return Arranged(numbers, None if on is names else _entries(names, [axis]), found.notes)


def _without_axis(
    names: Names, given: Any, what: str, place: SourceLocation | None
) -> tuple[Any, str | None]:
    """As a flat list or a table by name, and the one axis that its names belong to."""
    example = f"{{ {next(iter(names.axes))} = ... }}"
    if is_pandas(given):
        given = given.to_numpy() if type(given.index).__name__ == "RangeIndex" else given.to_dict()
    if isinstance(given, Mapping):
        keys = as_names(_BETWEEN.join(map(str, k)) if isinstance(k, tuple) else k for k in given)
        labels = set(keys) - {DEFAULT}
        for key, value in zip(keys, given.values(), strict=True):
            if not (is_number(value) or isinstance(value, str)):
                raise unknown("axis", key, names.axes, place)
        holders = [axis for axis, each in names.axes.items() if any(n in each for n in labels)]
        whole = [axis for axis in holders if all(n in names.axes[axis] for n in labels)]
        if len(whole or holders) > 1:
            cause = f"the names in {what} belong to the axes {listing(whole or holders)}"
            raise InputError(cause, f"Name the axis, as in {example}.", place)
        return dict(zip(keys, given.values(), strict=True)), next(iter(whole or holders), None)
    if not isinstance(given, list | tuple | np.ndarray):
        return given, None
    table = given if isinstance(given, np.ndarray) else np.array(given, dtype=object)
    if table.shape not in (names.shape, (len(names),)):
        raise InputError(
            f"{what} has {' by '.join(map(str, table.shape))} values, and the strata are "
            + " by ".join(f"{len(each):,} of {axis}" for axis, each in names.axes.items()),
            f"Name the axis, as in {example}, or give a value for each stratum.",
            place,
        )
    return table.ravel(), None


def _entries(names: Names, axes: Any) -> np.ndarray:
    """For each stratum, its position among the combinations of these axes."""
    shape = [len(each) if axis in axes else 1 for axis, each in names.axes.items()]
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), names.shape).ravel()


def from_joint(names: Names, joint: Joint, what: str, missing: float | None) -> Arranged:
    axes = {axis: each for axis, each in names.axes.items() if axis in joint.labels}
    shape = [*map(len, axes.values())]
    positions = [each.positions(joint.labels[axis], joint.where) for axis, each in axes.items()]
    require_distinct(joint, codes := np.ravel_multi_index(positions, shape), what)
    values = np.full(math.prod(shape), np.nan if missing is None else missing)
    values[codes] = joint.values
    if len(lacking := np.flatnonzero(np.isnan(values))):
        first = zip(axes.items(), np.unravel_index(lacking[0], shape), strict=True)
        row = " and ".join(f"{axis} '{each.all[k]}'" for (axis, each), k in first)
        more = f", nor for {len(lacking) - 1:,} more" * (len(lacking) > 1)
        raise InputError(
            f"{what} has no row for {row}{more}",
            "Give a row for each combination, with 0 where there is nobody.",
            SourceLocation(joint.table.name),
        )
    if missing is not None:
        require_nonnegative(joint, what)
    found = Arranged(Numbers(values), None, tuple(joint.table.notes))
    return found if len(axes) == len(names.axes) else replace(found, entries=_entries(names, axes))


def require_nonnegative(joint: Joint, what: str) -> None:
    for entry in np.flatnonzero(joint.values < 0)[:1].tolist():
        cause = f"a value of {what} is negative ({joint.values[entry]:g})"
        raise InputError(cause, "Give a value of 0 or more.", joint.where(entry))


def require_distinct(joint: Joint, codes: np.ndarray, what: str) -> None:
    _, first, same = np.unique(codes, return_index=True, return_inverse=True)
    for entry in np.flatnonzero(first[same] != np.arange(len(codes)))[:1].tolist():
        row = " and ".join(f"{axis} '{each[entry]}'" for axis, each in joint.labels.items())
        raise InputError(
            f"duplicate row for {row} in {what}, which is on line "
            f"{joint.where(int(first[same[entry]])).line} too",
            'Keep one, or choose rows as in { file = "...", rows = { year = 2020 } }.',
            joint.where(entry),
        )
