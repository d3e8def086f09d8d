"""The one table reader: columns of text under an optional header. Ids stay text."""

from __future__ import annotations

import array
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing
from kermack.formats.cells import MAX_CELLS, Cells, Row, cell_text, read_cells, too_many_cells
from kermack.formats.headers import (
    PART_OF_YEAR_WORDS,
    YEAR_WORDS,
    aligned,
    find_header,
    is_column_name,
    without_footnotes,
    words,
)
from kermack.formats.numbers import looks_numeric, read_numbers
from kermack.formats.reference import FileReference, as_reference
from kermack.formats.rows import matching

FORMAT_OPTIONS = ("header", "separator", "decimal", "sheet", "encoding", "rows")
_ROWS_TO_JUDGE_BY = 2_000
_BATCH = 100  # rows; with more alive at once, the garbage collector keeps walking the whole table


@dataclass
class Table:
    name: str
    header: list[str] | None
    columns: list[list[str]]
    lines: Sequence[int]  # of each row in the file
    options: dict[str, Any]
    separator: str
    comments: list[str]  # those above the table
    notes: list[str]  # what had to be decided in reading it
    positions: list[int]  # of each column in the file, from 1; empty columns are left out

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def konect_kind(self) -> str | None:
        """What a file from the KONECT collection declares itself to be."""
        found = (re.match(r"%\s*(a?sym|bip)\b", line) for line in self.comments)
        return next((match[1] for match in found if match), None)

    def where(self, row: int) -> SourceLocation:
        cells = [column[row] for column in self.columns[:12]]
        return SourceLocation(self.name, int(self.lines[row]), ", ".join(cells))

    def chosen(self, key: str) -> int | None:
        """The column that the option `key` names, by header or by position from 1."""
        wanted = self.options.get(key)
        return None if wanted is None else self.column(wanted, f"{key} = {wanted!r}")

    def added(self, key: str) -> list[int]:
        """As `chosen`, for an option that may list several columns."""
        wanted = self.options.get(key, [])
        listed = wanted if isinstance(wanted, list | tuple) else [wanted]
        found = [self.column(each, f"{key} = {each!r}") for each in listed]
        if len(set(found)) < len(found):
            raise InputError(f"{key} lists a column twice", "Keep one.", SourceLocation(self.name))
        return found

    def column(self, wanted: Any, what: str) -> int:
        if isinstance(wanted, str):
            found = [k for k, name in enumerate(self.header or []) if name == wanted]
            found = found or [
                k for k, n in enumerate(self.header or []) if words(n) == words(wanted)
            ]
        else:
            found = [
                k for k, at in enumerate(self.positions) if at == wanted and wanted is not True
            ]
        if len(found) != 1:
            cause = f"{what} names {'several columns' if found else 'no column'}"
            raise InputError(
                cause, f"The columns are: {self.choices()}.", SourceLocation(self.name)
            )
        return found[0]

    def headed(self, vocabulary: Collection[str]) -> list[int]:
        """The columns whose header holds one of these words."""
        return [k for k, name in enumerate(self.header or []) if set(words(name)) & set(vocabulary)]

    def choices(self) -> str:
        names = self.header or [""] * len(self.columns)
        return listing(
            f"{at}{f' {name!r}' * bool(name)} ({', '.join(cell[:20] for cell in column[:2])}, ...)"
            for at, name, column in zip(self.positions, names, self.columns, strict=True)
        )

    def ambiguous(self, keys: Sequence[str], cause: str = "") -> InputError:
        example = ", ".join(f"{key} = ..." for key in keys)
        return InputError(
            cause or f"it is not clear which columns hold {' and '.join(keys)}",
            f'Choose by header or by number with {{ file = "...", {example} }}. '
            + 'To add columns up, list them: value = ["men", "women"]. ' * ("value" in keys)
            + f"The columns are: {self.choices()}.",
            SourceLocation(self.name),
        )

    @property
    def has_row_numbers(self) -> bool:
        """Whether the first column only counts the rows, as R and pandas write it."""
        if not self.header or self.header[0] not in ("", "X", "...1", "Unnamed: 0"):
            return False
        first = 1 * (self.columns[0][0] in ("1", "1.0"))
        return all(
            cell in (str(row), f"{row}.0") for row, cell in enumerate(self.columns[0], first)
        )

    def numbered_columns(self) -> list[int]:
        """Those that hold numbers, other than the rows' own."""
        return [k for k in range(self.has_row_numbers, len(self.columns)) if self.is_numeric(k)]

    def total(self, columns: Sequence[int]) -> np.ndarray:
        """Row by row."""
        if len(columns) == 1:
            return self.numbers(*columns)
        numbers = self.numbers(*columns)
        for row in np.flatnonzero((numbers < 0).any(axis=1))[:1].tolist():
            raise InputError("a number to add up is negative", "Correct it.", self.where(row))
        names = [self.header[k] if self.header else str(self.positions[k]) for k in columns]
        self.notes.append(f"In {self.name}, the columns {listing(names)} were added up.")
        return numbers.sum(axis=1)

    def is_numeric(self, column: int) -> bool:
        sample = [cell for cell in self.columns[column][:200] if cell]
        return 2 * sum(map(looks_numeric, sample)) > len(sample)

    def ids(self, column: int) -> list[str]:
        cells = self.columns[column]
        if "" in cells:
            raise InputError("a name is missing", "Fill it in.", self.where(cells.index("")))
        return clean_ids(cells)

    def numbers(self, *columns: int) -> np.ndarray:
        """One column's numbers, or for several columns an array of rows by columns."""
        cells = list(itertools.chain.from_iterable(self.columns[k] for k in columns))
        values, note = read_numbers(
            cells, self.options.get("decimal"), self.separator, lambda i: self.where(i % len(self))
        )
        if note:
            self.notes.append(f"In {self.name}, {note}.")
        return values if len(columns) == 1 else values.reshape(len(columns), -1).T


def clean_ids(cells: list[str]) -> list[str]:
    """One spelling for names that look the same."""
    if all(map(str.isascii, cells)):
        return cells
    return [unicodedata.normalize("NFC", cell).replace("\xa0", " ") for cell in cells]


def read_table(source: Any, column_options: Collection[str] = ()) -> Table:
    """From a path, a `FileReference`, a mapping with the key "file" or a pandas DataFrame.

    `column_options` are the keys that the caller accepts beside `FORMAT_OPTIONS`.
    """
    reference = as_reference(source)
    if reference is None:
        return _from_frame(source)
    reference.allow([*column_options, *FORMAT_OPTIONS])
    options, name = dict(reference.options), str(reference.path)
    _check_options(reference)
    cells = read_cells(reference.path, options)
    head = list(itertools.islice(cells.rows, _ROWS_TO_JUDGE_BY))
    if not head:
        raise InputError(
            "the table is empty", "Check that it is the right file.", SourceLocation(name)
        )
    named = [v for k, v in options.items() if k in ("id", "value", "source", "target", "weight")]
    named = [each for value in named for each in (value if isinstance(value, list) else [value])]
    named = [value for value in (*named, *options.get("rows", ())) if isinstance(value, str)]
    judged = without_footnotes(head, []) if len(head) < _ROWS_TO_JUDGE_BY else head
    header_row, first = find_header(aligned(judged), named, options.get("header"), name)
    header = None if header_row is None else head[header_row][1]
    skipped = [str(line) for k, (line, _) in enumerate(head[:first]) if k != header_row]
    if skipped:
        cells.notes.append(f"In {name}, line {listing(skipped)} was skipped as a title.")
    if not judged[first:]:
        raise InputError(
            "the table has no rows of data", "Add them.", SourceLocation(name, head[-1][0])
        )
    table = _assembled(
        name, header, judged[first:], itertools.chain(head[first:], cells.rows), cells, options
    )
    return with_rows(table, options["rows"]) if options.get("rows") else table


def with_rows(table: Table, wanted: Mapping[Any, Any]) -> Table:
    """Those that hold one of the values in each of these columns. A column that then says the same
    throughout is left out, unless an option names it."""
    kept: Sequence[int] = range(len(table))
    spent = set()
    for name, values in wanted.items():
        column = table.column(name, f"rows = {{ {name} = ... }}")
        choices = values if isinstance(values, list | tuple) else [values]
        cells = clean_ids([table.columns[column][row] for row in kept])
        kept = [kept[k] for k in matching(cells, choices, str(name), table.name)]
        spent |= {column} if len(choices) == 1 else set()
    options = [value for value in table.options.values() if isinstance(value, str | int)]
    spent = {
        k
        for k in spent
        if table.positions[k] not in options
        and not (table.header and words(table.header[k]) in [words(str(o)) for o in options])
    }
    if table.headed(PART_OF_YEAR_WORDS):  # they need their year
        spent -= {*table.headed(YEAR_WORDS)}
    columns = [[column[row] for row in kept] for column in table.columns]
    used = [k for k, column in enumerate(columns) if k not in spent and any(column)]
    if not used:
        raise InputError("the chosen rows are empty", "Check rows.", SourceLocation(table.name))
    table.notes.append(f"In {table.name}, {len(kept):,} of {len(table):,} rows were chosen.")
    return replace(
        table,
        header=table.header and [table.header[k] for k in used],
        columns=[columns[k] for k in used],
        lines=[table.lines[row] for row in kept],
        positions=[table.positions[k] for k in used],
    )


def _check_options(reference: FileReference) -> None:
    if not isinstance(reference.options.get("rows", {}), Mapping):
        remedy = 'Write rows = { country = "Italy" }.'
        raise InputError("rows does not name columns and their values", remedy, reference.place)
    for key, allowed in (("header", (True, False)), ("decimal", (".", ","))):
        if reference.options.get(key, allowed[0]) not in allowed:
            remedy = "Give true or false." if key == "header" else 'Give "." or ",".'
            raise InputError(
                f"{key} = {reference.options[key]!r} is not understood", remedy, reference.place
            )


def _assembled(
    name: str,
    header: list[str] | None,
    sample: list[Row],
    rows: Iterator[Row],
    cells: Cells,
    options: dict[str, Any],
) -> Table:
    def extent(row: list[str]) -> int:
        return max(k for k, cell in enumerate(row) if cell) + 1

    extents = sorted(extent(row) for _, row in sample)
    width = extents[len(extents) // 2]
    if header and len(header) == width - 1 == len(sample) and len(header) > 1 and width > 3:
        header = ["", *header]  # R leaves out the corner of a matrix
    elif header:
        width = max(extent(header), min(width, len(header)))
    if cells.line_ends * width > MAX_CELLS:  # short rows are filled up
        raise too_many_cells(name, MAX_CELLS)
    flat: list[str] = []
    lines = array.array("q")
    seen: dict[str, str] = {}  # one copy of each id
    batch = list(itertools.islice(rows, _BATCH))
    while batch:
        following = list(itertools.islice(rows, _BATCH))
        if len(following) < 20:
            dropped: list[str] = []
            batch, following = without_footnotes(batch + following, dropped), []
            cells.notes += [f"In {name}, {note}." for note in dropped]
        for line, row in batch:
            if len(row) != width:
                if any(row[width:]) or (len(row) < width and cells.separator == " "):
                    raise InputError(
                        f"this row has {extent(row)} cells, where {width} are expected",
                        "Put quotes around a name or a number that holds the separator.",
                        SourceLocation(name, line, cells.separator.join(row)),
                    )
                row = (row + [""] * width)[:width]
            flat += map(seen.setdefault, row, row)
            lines.append(line)
        batch = following
    columns = [flat[k::width] for k in range(width)]
    kept = [k for k, column in enumerate(columns) if any(column)]
    if header and header[0] and 0 not in kept and is_column_name(header[0]):
        raise InputError(
            f"the column '{header[0]}' is empty", "Fill it in.", SourceLocation(name, lines[0])
        )
    return Table(
        name,
        header and clean_ids([(header + [""] * width)[k] for k in kept]),
        [columns[k] for k in kept],
        lines,
        options,
        cells.separator,
        cells.comments,
        cells.notes,
        [k + 1 for k in kept],
    )


def _from_frame(frame: Any) -> Table:
    if not hasattr(frame, "reset_index"):
        raise InputError(f"{type(frame).__name__} is not a table", "Give a path or a DataFrame.")
    numbered = list(frame.index) == list(range(len(frame))) and frame.index.name is None
    frame = frame.reset_index(drop=numbered and frame.ndim == 2)
    if frame.empty:
        raise InputError("the data frame is empty", "Give it rows.")
    columns = [
        ["" if cell != cell else cell_text(cell) for cell in frame.iloc[:, k].tolist()]
        for k in range(frame.shape[1])
    ]
    has_names = list(frame.columns) != list(range(len(columns)))
    header = [str(name) for name in frame.columns] if has_names else None
    positions = list(range(1, len(columns) + 1))
    return Table(
        "the data frame", header, columns, range(1, len(frame) + 1), {}, ",", [], [], positions
    )
