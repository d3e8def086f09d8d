"""Tables of households by who lives in them: by kind of member, by size, and by patch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing, unknown
from kermack.formats.headers import words
from kermack.formats.reference import as_reference
from kermack.populations.households.sizes import size_class
from kermack.populations.households.strata import Block

if TYPE_CHECKING:
    from kermack.formats.table import Table
    from kermack.populations.strata.names import Names

_AMOUNTS = {"households", "household", "count", "number", "share", "percent", "frequency", "weight"}
_FORM = (
    "Give a column for each group and one of households, in a file or as "
    "{ children = [0, 2], adults = [1, 2], households = [60, 40] }."
)


def read_members(given: Any, place: SourceLocation | None) -> Table:
    """From a file, a DataFrame, a mapping of columns or a list of rows by name."""
    from kermack.formats.table import Table, read_table

    if as_reference(given) is not None or hasattr(given, "columns"):
        return read_table(given)
    if isinstance(given, Sequence) and given and all(isinstance(row, Mapping) for row in given):
        given = {key: [row.get(key, 0) for row in given] for each in given for key in each}
    listed = isinstance(given, Mapping) and all(np.ndim(cells) == 1 for cells in given.values())
    if not listed or len(lengths := {len(cells) for cells in given.values()}) != 1:
        raise InputError("the table does not have named columns of one length", _FORM, place)
    columns = [[str(cell) for cell in cells] for cells in given.values()]
    rows, positions = range(1, lengths.pop() + 1), list(range(1, len(columns) + 1))
    return Table("the table", [*map(str, given)], columns, rows, {}, ";", [], [], positions)


def _column(table: Table, name: str) -> int | None:
    header = table.header or []
    found = [k for k, own in enumerate(header) if own == name]
    found = found or [k for k, own in enumerate(header) if own.casefold() == name.casefold()]
    if len(found) > 1:
        raise InputError(f"the column '{name}' is there twice", "Keep one.", table.where(0))
    return found[0] if found else None


def _amounts(table: Table, column: int, *, whole: bool = False) -> np.ndarray:
    values = table.numbers(column)
    is_sound = (values >= 0) & (values < (1e6 if whole else np.inf))
    for row in np.flatnonzero(~is_sound | (whole & (np.nan_to_num(values, posinf=0) % 1 != 0))):
        raise InputError(
            f"'{(table.header or [])[column]}' is {values[row]:g} in this row",
            f"Give a {'whole ' * whole}number of 0 or more.",
            table.where(int(row)),
        )
    return values


def _patches(table: Table, column: int | None, patches: Names | None) -> list[int]:
    if column is None or patches is None:
        return [0] * len(table)
    found = patches.positions(table.ids(column), table.where).tolist()
    if missing := [name for k, name in enumerate(patches.all) if k not in set(found)]:
        raise InputError(
            f"{table.name} has no row for {listing(missing, 6)}",
            "Give the households of each patch.",
            SourceLocation(table.name),
        )
    return found


def compositions(
    table: Table, kinds: Names, axis: str | None, patches: Names | None
) -> tuple[dict[Block, float], bool]:
    """The households by block, and whether they are by patch. Rows that are alike add up."""
    header, place = table.header or [], SourceLocation(table.name)
    columns = [_column(table, name) for name in kinds.all]
    if missing := [name for name, k in zip(kinds.all, columns, strict=True) if k is None]:
        raise InputError(
            f"members has no column for {listing(missing)}",
            f"Name the groups as the columns are headed: {listing(header) or 'unnamed'}.",
            place,
        )
    by_patch = _column(table, axis) if axis else None
    others = [k for k in range(len(header)) if k not in (*columns, by_patch)]
    named = [k for k in others if header[k].casefold() == "households"]
    named = named or [k for k in others if set(words(header[k])) & _AMOUNTS] or others
    if not named:
        raise InputError("members has no column of households", _FORM, place)
    if extra := [k for k in others if k != named[-1]]:  # it may be a group that was left out
        known = [*kinds.all, *filter(None, [axis]), "households"]
        raise unknown("column of members", header[extra[0]], known, place)
    members = np.transpose([_amounts(table, k, whole=True) for k in columns if k is not None])
    found: dict[Block, float] = defaultdict(float)
    rows = zip(members, _patches(table, by_patch, patches), _amounts(table, named[-1]), strict=True)
    for row, (counts, patch, amount) in enumerate(rows):
        if amount and not counts.any():
            raise InputError("these households have no members", "Remove them.", table.where(row))
        if amount:
            found[Block(int(counts.sum()), tuple(map(int, counts)), patch)] += float(amount)
    if not found:
        raise InputError("there are no households: no row of members is above 0", _FORM, place)
    return found, by_patch is not None


def sizes_by_patch(table: Table, home: str, axis: str, patches: Names) -> dict[Block, float]:
    """From a table of people, or of households if it says so, by size of household and patch."""
    header, place = table.header or [], SourceLocation(table.name)
    size, patch = _column(table, home), _column(table, axis)
    size = _column(table, "size") if size is None else size
    others = [k for k in range(len(header)) if k not in (size, patch)]
    if size is None or patch is None or len(others) != 1:
        raise InputError(
            f"sizes needs the columns {home}, {axis} and people",
            f"Give the size of household under {home}. The columns are: {listing(header)}.",
            place,
        )
    counts_households = "households" in words(header[others[0]])
    found: dict[Block, float] = {}
    rows = zip(_patches(table, patch, patches), _amounts(table, others[0]).tolist(), strict=True)
    for row, (at, amount) in enumerate(rows):
        n, top = size_class(label := table.columns[size][row], table.where(row))
        if top > n or Block(n, (n,), at) in found:
            fault = "is not a single size" if top > n else "is given twice for this patch"
            raise InputError(f"'{label}' {fault}", "Give one row for each.", table.where(row))
        found[Block(n, (n,), at)] = amount if counts_households else amount / n
    if not any(found.values()):
        raise InputError("there are no households: no row of sizes is above 0", "Add some.", place)
    return {block: amount for block, amount in found.items() if amount}
