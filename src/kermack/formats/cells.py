"""A text file or a workbook as rows of text cells. What the cells mean is decided elsewhere."""

from __future__ import annotations

import collections
import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, unknown
from kermack.formats.kinds import graph_format, other_format
from kermack.formats.text import MAX_FILE_BYTES, decode, read_bytes, too_long

MAX_CELLS = 100_000_000
_MAX_SHEET_CELLS = 20_000_000
_MAX_LINE_LENGTH = 2_000_000
_SEPARATORS = ("\t", ";", ",", "|", " ")
_FILLED = re.compile(rb"""[<:]c\s[^<>]*?\br=["']([A-Za-z]{1,3})(\d{1,12})["'][^<>]*(?<!/)>""")

Row = tuple[int, list[str]]  # the line in the file, and its cells


@dataclass
class Cells:
    """`rows` can be walked once. It has no comments or empty rows."""

    rows: Iterator[Row]
    separator: str = ","
    comments: list[str] = field(default_factory=list)  # those above the first row
    notes: list[str] = field(default_factory=list)
    line_ends: int = 0  # in a text file


def read_cells(path: Any, options: Mapping[str, Any]) -> Cells:
    data = read_bytes(path)
    if kind := other_format(data):
        remedy = "Unpack it." if kind.endswith("archive") else "Save its table as CSV or as .xlsx."
        if kind in ("a web page", "a Git LFS pointer"):
            remedy = "Download the raw file, or save its table as CSV."
        raise InputError(f"this is {kind}, and not a table", remedy, SourceLocation(str(path)))
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return Cells(_filled(_workbook_rows(data, str(path), options.get("sheet"))))
    text, note = decode(data, str(path), options.get("encoding"))
    del data
    if kind := graph_format(text[:20_000], path):
        raise InputError(
            f"this file is in the {kind} format, and is not a table",
            "Save it as CSV with a row for each link: from, to and any weight. For a network's "
            "edges, GraphML, GEXF, GML, Pajek and Matrix Market are read too.",
            SourceLocation(str(path)),
        )
    cells = Cells(iter(()), notes=[note] if note else [], line_ends=text.count("\n"))
    head: list[str] = []
    for line in text[:1_000_000].split("\n")[:300]:
        if _is_comment(line):
            cells.comments += [line.strip()] * (not head)
        elif line.strip():
            head.append(line)
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0]) if head else None
    cells.separator = options.get("separator") or (declared[1] if declared else _separator(head))
    if not (isinstance(cells.separator, str) and re.fullmatch(r'[^"\n\r]', cells.separator)):
        raise InputError(
            "the separator must be one character", 'Try ";".', SourceLocation(str(path))
        )
    if len(text) > MAX_CELLS and _cell_count(text, cells.separator) > MAX_CELLS:
        raise too_many_cells(str(path), MAX_CELLS)
    cells.rows = _filled(_text_rows(text, cells.separator, str(path)))
    if declared:
        next(cells.rows, None)
    return cells


def _cell_count(text: str, separator: str) -> int:
    if separator != " ":
        return text.count("\n") + text.count(separator)
    count = 0
    for start in range(0, len(text), 2**20):  # a run of spaces separates once
        piece = text[start : start + 2**20 + 1].encode(errors="replace")
        blank = np.frombuffer(piece, np.uint8) <= ord(" ")
        count += int(np.count_nonzero(blank[1:] > blank[:-1]))
    return max(count, text.count("\n"))


def too_many_cells(name: str, limit: int) -> InputError:
    return InputError(
        f"the table has more than the limit of {limit:,} cells",
        "Remove the rows and columns that are not needed, or pass the data from Python.",
        SourceLocation(name),
    )


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(("#", "%", "```"))


def _separator(lines: list[str]) -> str:
    """The one that splits the most lines into the same number of cells."""

    def agreement(separator: str) -> float:
        try:
            widths = [len(row) for _, row in _text_rows("\n".join(lines), separator, "")]
        except InputError:
            return 0.0
        counts = collections.Counter(width for width in widths if width > 1)
        if not counts or max(counts.values()) * 2 < len(widths):
            # Rows of unequal length are an error to report, not a reason to read one column.
            return 0.1 * (separator != " " and counts.total() * 2 > len(widths))
        share = max(counts.values()) / len(widths)
        # Spaces and commas also occur within cells, so they have to do clearly better.
        return share + {"\t": 0.35, ";": 0.34, "|": 0.1, " ": -0.01}.get(separator, 0.0)

    best = max(_SEPARATORS, key=agreement)
    return best if agreement(best) else "\t"


def _text_rows(text: str, separator: str, name: str) -> Iterator[Row]:
    if '"' not in text:
        split = None if separator == " " else separator
        for number, line in enumerate(_lines(text, name), 1):
            if not _is_comment(line[:20]):
                yield number, line.split(split)
        return

    def lines() -> Iterator[str]:
        for line in _lines(text, name):
            line = line.strip().replace("\t", " ") if separator == " " else line
            yield "\n" if _is_comment(line) else line + "\n"

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    first = 1
    try:
        for row in reader:
            if reader.line_num - first > 20 or (row and row[-1].endswith("\n")):
                raise csv.Error
            yield first, row
            first = reader.line_num + 1
    except csv.Error:
        raise InputError(
            "a quotation mark is never closed, or a cell is far too long",
            "Close it, or remove it.",
            SourceLocation(name, first),
        ) from None


def _lines(text: str, name: str) -> Iterator[str]:
    """In pieces, so that a large file is not held twice."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20)
        end = len(text) if end < 0 else end
        if end - max(start, text.rfind("\n", start, end) + 1) > _MAX_LINE_LENGTH:
            raise InputError(
                f"the line is longer than the limit of {_MAX_LINE_LENGTH:,} characters",
                "Check that it is the right file, with a line for each row.",
                SourceLocation(name, text.count("\n", 0, end) + 1),
            )
        yield from text[start:end].split("\n")
        start = end + 1


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    for number, row in rows:
        cells = list(map(str.strip, row))
        if any(cells):
            yield number, cells


def _workbook_rows(data: bytes, name: str, sheet: Any) -> list[Row]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(b"PK"):
            _check_unpacked_size(data, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        if sheet is not None:
            numbered = isinstance(sheet, int) and 0 < sheet <= len(names)
            matches = [n for n in names if n.casefold() == str(sheet).casefold()]
            if not (matches or numbered):
                raise unknown("sheet", str(sheet), names, SourceLocation(name))
            names = matches or [names[sheet - 1]]
        sheets = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        cause = f"the workbook cannot be read ({error})"
        raise InputError(cause, "Save it again as .xlsx or as CSV.", SourceLocation(name)) from None

    def is_table(rows: list[list[Any]]) -> bool:
        filled = [[cell for cell in row if cell != ""] for row in rows]
        return any(row[1:] or not isinstance(row[0], str) for row in filled if row)

    tables = [n for n, rows in sheets.items() if is_table(rows)] or names[:1]
    if len(tables) > 1:
        raise InputError(
            f"the workbook has several sheets with tables: {', '.join(tables)}",
            f'Choose one with {{ file = "...", sheet = "{tables[0]}" }}.',
            SourceLocation(name),
        )
    rows = [[cell_text(cell) for cell in row] for row in sheets[tables[0]]] if tables else []
    return [(n, row) for n, row in enumerate(rows, 1) if row and not _is_comment(row[0])]


def cell_text(cell: Any) -> str:
    """A workbook keeps the id 36061 as the float 36061.0."""
    whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15
    return str(int(cell)) if whole else str(cell)


def _check_unpacked_size(data: bytes, name: str) -> None:
    """The reader holds a sheet as a full rectangle, so one stray far cell could fill memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise too_long(name, MAX_FILE_BYTES)
        total = 0
        for member in archive.namelist():
            if "sheet" in member.lower():
                height, letters = 0, (0, b"")
                for column, row in map(re.Match.groups, _FILLED.finditer(archive.read(member))):
                    height, letters = max(height, int(row)), max(letters, (len(column), column))
                digits = enumerate(reversed(letters[1].upper()))
                total += height * sum((letter - 64) * 26**k for k, letter in digits)
            if total > _MAX_SHEET_CELLS:
                raise InputError(
                    f"the workbook spans more than the limit of {_MAX_SHEET_CELLS:,} cells",
                    "Delete stray cells far from the table, or save the table as CSV.",
                    SourceLocation(name),
                )
