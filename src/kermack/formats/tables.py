"""The two shapes that tables come in: a value for each id, and links between ids."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing
from kermack.formats.headers import ID_WORDS, SOURCE_WORDS, TARGET_WORDS, VALUE_WORDS, words
from kermack.formats.table import Table, read_table


@dataclass(frozen=True)
class Column:
    """`table.where(k)` is the place of row k, and `table.notes` says what had to be decided."""

    ids: list[str] | None  # distinct; None if the table holds only numbers
    values: np.ndarray
    heading: str  # of the values
    table: Table


@dataclass(frozen=True)
class Links:
    """Long form: one link for each row of `table`."""

    sources: list[str]
    targets: list[str]
    weights: np.ndarray | None
    table: Table


@dataclass(frozen=True)
class Square:
    """Matrix form, from row to column. The columns are put in the order of the rows."""

    ids: list[str] | None
    values: np.ndarray
    table: Table
    blank: SourceLocation | None = (
        None  # the first cell of the diagonal that is blank, and was read as 0
    )


def read_values(source: Any, *, id_words: Collection[str] = ID_WORDS) -> Column:
    """Options: `id`, and `value`, whose columns are added up if it lists several.

    `id_words` are the headers that mark the ids. In a table with the ids along its header, `rows`
    chooses the one row, and `columns` may choose among the ids.
    """
    table = read_table(source, ("id", "value", "columns"))
    ids, added = table.chosen("id"), table.added("value")
    across = table.added("columns")
    if "rows" in table.options and len(table) == 1 and ids is None and not added and not across:
        numeric = table.numbered_columns()
        across = numeric if len(numeric) > 1 else []
    if across:
        return _along_header(table, across)
    value = added[0] if added else None
    if len(table.columns) > max(len(added), 1) and (ids is None or value is None):
        ids, value = _id_and_value(table, ids, added, id_words)
    value = value or 0
    names = None if ids is None or ids == value else _distinct(table, table.ids(ids))
    heading = table.header[value] if table.header else ""
    return Column(names, table.total(added or [value]), heading, table)


def _along_header(table: Table, columns: list[int]) -> Column:
    if len(table) != 1 or not table.header:
        raise InputError(
            f"columns needs one row under a header, and there are {len(table):,} rows",
            'Choose it as in rows = { country = "Italy" }.',
            SourceLocation(table.name),
        )
    heads, cells = [table.header[k] for k in columns], [table.columns[k][0] for k in columns]
    table.notes.append(f"In {table.name}, the names were taken from the header: {listing(heads)}.")
    turned = replace(
        table,
        header=["name", "value"],
        columns=[heads, cells],
        lines=[table.lines[0]] * len(heads),
        positions=[1, 2],
    )
    return Column(_distinct(turned, heads), turned.numbers(1), "", turned)


def _id_and_value(
    table: Table, ids: int | None, added: list[int], id_words: Collection[str]
) -> tuple[int, int]:
    value = added[0] if added else None
    open_ = [k for k in _informative(table, 1 + max(len(added), 1)) if k not in (ids, *added)]
    named_ids = [k for k in table.headed(id_words) if k in open_]
    if value is None:
        numeric = [k for k in open_ if table.is_numeric(k)]
        named = [k for k in table.headed(VALUE_WORDS) if k in numeric and k not in named_ids]
        if len(numeric) == 1 or len(named) == 1:
            value = (named or numeric)[0]
        elif len(table.columns) == 2:
            value = open_[0] if ids is not None else 0 if named_ids == [1] else 1
    others = [k for k in open_ if k != value]
    if ids is None and len(others) > 1:
        others = [k for k in others if len(set(table.columns[k])) == len(table)]
        others = [k for k in others if k in named_ids] if len(others) > 1 else others
    if ids is None and len(others) == 1:
        ids = others[0]
    if ids is None or value is None:
        raise table.ambiguous(("id", "value"))
    return ids, value


def _informative(table: Table, needed: int) -> list[int]:
    """The columns, less those that say the same in every row if there are more than needed."""
    every = list(range(len(table.columns) > needed and table.has_row_numbers, len(table.columns)))
    varied = [k for k in every if any(cell != table.columns[k][0] for cell in table.columns[k])]
    kept = [k for k in every if k in varied or table.is_numeric(k)]
    return kept if len(every) > needed and len(kept) >= needed else every


def _distinct(table: Table, ids: list[str]) -> list[str]:
    first: dict[str, int] = {}
    for row, name in enumerate(ids):
        if first.setdefault(name, row) != row:
            raise InputError(
                f"duplicate id '{name}', which is on line {table.lines[first[name]]} too",
                'Keep one row for each. For numbers with decimal commas, add separator = ";".'
                if name.isdigit() and not table.header
                else "Keep one row for each.",
                table.where(row),
            )
    return ids


def read_links(
    source: Any, *, weighted: bool, ids: Collection[str] = (), more_options: Collection[str] = ()
) -> Links | Square:
    """Options: `source`, `target`, `weight`, and `form` ("long" or "matrix").

    With `weighted` a weight is needed; without, it is read only if the option names its column.
    The known `ids`, if any, help to tell three rows of links from a matrix.
    """
    table = read_table(source, ("source", "target", "weight", "form", *more_options))
    form = table.options.get("form")
    if form not in (None, "long", "matrix"):
        raise InputError(
            f"unknown form {form!r}", 'Give "long" or "matrix".', SourceLocation(table.name)
        )
    by_columns = form == "long" or any(key in table.options for key in ("source", "target"))
    if not by_columns and (square := _square(table, weighted, ids, form == "matrix")):
        return square
    if form == "matrix":
        raise InputError(
            f"a matrix has to be square, and this has {len(table)} rows and {len(table.columns)} "
            "columns",
            "Give a row and a column for each.",
            SourceLocation(table.name),
        )
    start, end, weight = link_columns(table, weighted)
    weights = None if weight is None else table.numbers(weight)
    return Links(table.ids(start), table.ids(end), weights, table)


def _square(table: Table, weighted: bool, ids: Collection[str], stated: bool) -> Square | None:
    if (
        table.header
        and words(table.header[-1]) == ["total"]
        and len(table.columns) == len(table) + 2
    ):
        table.header, table.columns = table.header[:-1], table.columns[:-1]
        table.positions.pop()
        table.notes.append(f"In {table.name}, the last column was skipped as a total.")
    header, size, width = table.header, len(table), len(table.columns)
    if (
        not header
        and width == size > 2
        and set(table.columns[0][1:]) == {c[0] for c in table.columns[1:]}
    ):
        labelled = len(set(table.columns[0])) == size and (not table.is_numeric(0) or size > 8)
        if labelled and not table.columns[0][0][:1].isdigit():  # the ids are numbers
            header = table.header = [column[0] for column in table.columns]
            table.columns, table.lines = [c[1:] for c in table.columns], table.lines[1:]
            size -= 1
    has_ends = bool(table.headed(SOURCE_WORDS) and set(table.headed(TARGET_WORDS)) - {0})
    labels = table.columns[0]
    spelling = {label.casefold(): label for label in labels}
    if header and len(spelling) == size:
        header = [spelling.get(name.casefold(), name) for name in header]
    is_square = width == size + 1 and not has_ends and len(table.numbered_columns()) == size
    if header and is_square and table.has_row_numbers and set(header[1:]) != set(labels):
        is_long = size <= 3 and (not weighted or table.headed(VALUE_WORDS))
        if stated or not is_long:
            unnamed = all(re.fullmatch(r"[VXvx]\.?\d+", name) for name in header[1:])
            table.notes.append(f"In {table.name}, the first column was skipped as row numbers.")
            return _matrix(table, None if unnamed else header[1:], list(range(1, width)))
    if header and width > 2 and not has_ends and set(header[1:]) & set(labels):
        clean = _distinct(table, table.ids(0))
        for name in sorted(set(header[1:]) ^ set(clean)):
            has, lacks = ("row", "column") if name in clean else ("column", "row")
            place = table.where(clean.index(name)) if name in clean else SourceLocation(table.name)
            raise InputError(
                f"'{name}' has a {has} but no {lacks}", "Give each a row and a column.", place
            )
        if width != size + 1:
            raise InputError(
                "a column of the matrix is there twice", "Keep one.", SourceLocation(table.name)
            )
        return _matrix(table, clean, [header.index(name, 1) for name in clean])
    if has_ends or not all(table.is_numeric(k) for k in range(1, width)):
        return None
    if width == size + 1 and not header and (stated or (width > 2 and not table.is_numeric(0))):
        return _matrix(table, _distinct(table, table.ids(0)), list(range(1, width)))
    if width != size or not table.is_numeric(0):
        return None
    if header and not header[0] and table.has_row_numbers and weighted and size > 2:
        raise InputError(
            f"a matrix has to be square, and this has {size} rows and {width - 1} columns beside "
            "its row numbers",
            "Give a row and a column for each.",
            SourceLocation(table.name),
        )
    if not stated and size <= (3 if weighted else 5):
        ends = {*table.columns[0], *table.columns[min(1, width - 1)]}
        if not weighted:
            return None
        if size == 3 and ends <= set(ids):
            raise InputError(
                "three rows of three numbers could be links or a matrix",
                'Say which with { file = "...", form = "long" } or form = "matrix".',
                SourceLocation(table.name),
            )
    return _matrix(table, header, list(range(width)))


def _matrix(table: Table, ids: list[str] | None, columns: list[int]) -> Square:
    blank = None
    for row, column in enumerate(columns):
        if table.columns[column][row] in ("", "-", "–", "—"):
            blank = blank or table.where(row)
            table.columns[column][row] = "0"
    return Square(ids, table.numbers(*columns).reshape(len(columns), -1), table, blank)


def link_columns(table: Table, weighted: bool) -> tuple[int, int, int | None]:
    keys = ("source", "target", "weight")
    start, end, weight = (table.chosen(key) for key in keys)
    if len(table.columns) < 2 + weighted:
        raise table.ambiguous(keys[: 2 + weighted], f"links need {2 + weighted} columns")
    open_ = [k for k in _informative(table, 2 + weighted) if k not in (start, end, weight)]
    if start is None and end is None:
        start, end = _ends(table, open_, weighted and weight is None)
    elif (start is None or end is None) and len(open_) == 1:
        start, end = (open_[0] if k is None else k for k in (start, end))
    if start is None or end is None or start == end:
        raise table.ambiguous(keys[: 2 + weighted])
    if weighted and weight is None:
        rest = [k for k in open_ if k not in (start, end)]
        rest = [k for k in rest if table.is_numeric(k)] if len(rest) > 1 else rest
        rest = [k for k in rest if k in table.headed(VALUE_WORDS)] if len(rest) > 1 else rest
        if len(rest) != 1:
            raise table.ambiguous(keys)
        weight = rest[0]
    return start, end, weight


def _ends(table: Table, open_: list[int], needs_weight: bool) -> tuple[int | None, int | None]:
    starts = [k for k in table.headed(SOURCE_WORDS) if k in open_]
    ends = [k for k in table.headed(TARGET_WORDS) if k in open_]
    if len(starts) == len(ends) == 1 and starts != ends:
        return starts[0], ends[0]
    names = {k: words(table.header[k]) for k in open_} if table.header else {}
    for marks in (("a", "b"), ("1", "2"), ("i", "j"), ("u", "v")):  # node_a and node_b
        pairs = [
            (k, other)
            for k, name in names.items()
            for other in names
            if name[-1:] == [marks[0]] and names[other] == [*name[:-1], marks[1]]
        ]
        if len(pairs) == 1 or (pairs and set(names[pairs[0][0]]) & ID_WORDS):
            return pairs[0]
    text = [k for k in open_ if not table.is_numeric(k)]
    if len(text) == 2 and len(open_) == 3:
        if table.header and all("age" in names[k] for k in text):
            first, second = (table.header[k] for k in text)
            table.notes.append(f"In {table.name}, the source is {first}, and the target {second}.")
        return text[0], text[1]
    values = [k for k in table.headed(VALUE_WORDS) if k in open_]
    if len(open_) == 3 and len(values) == 1 and not table.headed(("time", "t", "date")):
        open_ = [k for k in open_ if k != values[0]]
    # Three bare columns may be `t i j`, unless a weight is needed or only the third has fractions.
    fractions = [any(re.search(r"[.,]\d*[1-9]", c) for c in table.columns[k][:1000]) for k in open_]
    has_weight = (needs_weight and len(open_) == 3) or fractions == [False, False, True]
    if len(open_) == 2 or (len(open_) > 2 and (table.konect_kind or has_weight)):
        return open_[0], open_[1]
    return None, None
