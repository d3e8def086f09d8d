"""Tables by several axes: a column for each and one of values, or one axis along the header."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.errors import SourceLocation
from kermack.formats.headers import VALUE_WORDS, words
from kermack.formats.table import Table, read_table


@dataclass(frozen=True)
class Joint:
    labels: dict[str, list[str]]  # by axis, one for each of the values
    values: np.ndarray
    table: Table

    def where(self, entry: int) -> SourceLocation:
        return self.table.where(entry % len(self.table))


def read_joint(source: Any, axes: Mapping[str, Collection[str]], *, every: bool) -> Joint:
    """`axes` holds the labels that are known. Unless `every` axis is needed, some are enough.

    Options: `value`, and each axis's name, for its column.
    """
    table = read_table(source, ("value", *axes, *map(str.casefold, axes)))
    columns = _axis_columns(table, axes)
    labels = {axis: table.ids(column) for axis, column in columns.items()}
    missing = [axis for axis in axes if axis not in columns]
    numeric = [k for k in table.numbered_columns() if k not in columns.values()]
    chosen = table.added("value")
    if len(missing) == 1 and table.header and not chosen:
        heads, known = [table.header[k] for k in numeric], axes[missing[0]]
        if set(heads) & set(known) or (every and not known and len(heads) > 1):
            labels = {axis: each * len(heads) for axis, each in labels.items()}
            labels[missing[0]] = [head for head in heads for _ in range(len(table))]
            return Joint(labels, table.numbers(*numeric).T.ravel(), table)
    if missing and (every or not columns):
        raise table.ambiguous(missing, f"no column is headed {' or '.join(map(repr, missing))}")
    if not chosen:
        others = [k for k in range(len(table.columns)) if k not in columns.values()]
        named = [k for k in table.headed(VALUE_WORDS) if k in numeric]
        chosen = next((each for each in (others, numeric, named) if len(each) == 1), [])
    if not chosen:
        raise table.ambiguous(["value"], "it is not clear which column holds the values")
    return Joint(labels, table.total(chosen), table)


def _axis_columns(table: Table, axes: Mapping[str, Collection[str]]) -> dict[str, int]:
    """As the options say, else by the header, else by the labels that a column holds."""
    found: dict[str, int] = {}
    for axis in axes:
        column = table.chosen(axis if axis in table.options else axis.casefold())
        same = [k for k, name in enumerate(table.header or ()) if words(name) == words(axis)]
        if column is not None or len(same) == 1:
            found[axis] = same[0] if column is None else column
    for axis in [axis for axis in axes if axis not in found]:
        known, free = set(axes[axis]), set(range(len(table.columns))) - set(found.values())
        rivals = {label for other in axes.keys() - {axis, *found} for label in axes[other]}
        held = {k: set(table.columns[k]) for k in free}
        fitting = [k for k in free if 2 * len(held[k] & known) > len(held[k])]
        fitting = [k for k in fitting if not held[k] <= rivals] or (
            [] if known else [k for k in table.headed([axis.casefold()]) if k in free]
        )
        if len(fitting) == 1:
            found[axis] = fitting[0]
    return found
