"""Telling titles, a header and footnotes from a table's data."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence

from kermack.errors import InputError, SourceLocation
from kermack.formats.cells import Row
from kermack.formats.numbers import looks_numeric

YEAR_WORDS = ("year", "isoyear", "epiyear", "mmwryear", "yr")
WEEK_WORDS = ("week", "yearweek", "isoweek", "epiweek", "mmwrweek", "wk")
DAY_WORDS = ("day", "doy", "yday")
PART_OF_YEAR_WORDS = ("month", *WEEK_WORDS, *DAY_WORDS)


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


SOURCE_WORDS = _set(
    "source src from origin ori orig residence home sender infector contactor respondent"
)
TARGET_WORDS = _set(
    "target tgt dst to destination dest work workplace receiver recipient contactee cotactee"
)
VALUE_WORDS = _set(
    "value values weight weights count counts amount flow flows rate rates commuters travellers "
    "travelers trips population pop people persons residents inhabitants share shares percent "
    "percentage proportion fraction probability frequency freq number households duration size"
)
ID_WORDS = _set(
    "id ids name names code label region county state patch place city town district country "
    "zone area fips geoid subpop age ages group band class node nodes vertex person degree"
)
_OTHER_WORDS = _set("time date datetime timestamp year sex household of the in")
_KNOWN = SOURCE_WORDS | TARGET_WORDS | VALUE_WORDS | ID_WORDS | _OTHER_WORDS
_MISSING = _set("na n/a nan null none - -- – — ? .. ... inf -inf infinity unknown missing")


def words(name: str) -> list[str]:
    """`FromNodeId` and `from_node_id` both give from, node, id."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def is_column_name(cell: str) -> bool:
    parts = [word for word in words(cell) if len(word) > 1 and not word.isdigit()]
    return bool(parts) and all(word in _KNOWN for word in parts)


def _is_spoiled_number(cell: str) -> bool:
    return cell.casefold() in _MISSING or re.match(r"#|[<>~$€£(]? ?[-−]?[\d.]+\b", cell) is not None


def _is_spoiled_row(row: list[str], sound: list[str]) -> bool:
    """Data with a remark for its number: its id is counted like the others, or it is a guess."""
    is_counted = row[0][:1].isdigit() and sound[0][:1].isdigit()
    guess = r"(about|approx\w*|around|ca?|over|under|nearly)\.? \d[\d,. ]*"
    return is_counted or any(re.fullmatch(guess, cell, re.IGNORECASE) for cell in row[1:])


def find_header(
    rows: Sequence[Row], named: Collection[str], stated: bool | None, file: str
) -> tuple[int | None, int]:
    """The index of the header among the first `rows`, if there is one, and of the first data.

    `named` are the column names that the user asked for, and `stated` is the option `header`.
    """
    table = [cells for _, cells in rows]
    body = table[len(table) // 2 :]
    width = max(map(len, body))
    numeric = [
        k
        for k in range(width)
        if 2 * sum(k < len(row) and looks_numeric(row[k]) for row in body) > len(body)
    ]
    filled = sorted(sum(map(bool, row)) for row in body)[len(body) // 2]

    def is_full(row: list[str]) -> bool:
        return sum(map(bool, row)) >= min(filled, 2)

    def is_data(row: list[str]) -> bool:
        present = [k for k in numeric if k < len(row) and looks_numeric(row[k])]
        if len(numeric) > 3:  # a matrix may have gaps, but its header has a gap in the corner
            return (
                2 * len(present) > len(numeric)
                and bool(row[0])
                and (0 in present or 0 not in numeric)
            )
        return is_full(row) and len(present) == len(numeric) and bool(row[0] or not body[-1][0])

    first = next((i for i, row in enumerate(table) if is_data(row)), len(table) - 1)
    while (
        first
        and len(numeric) < 3
        and is_full(table[first - 1])
        and _is_spoiled_row(table[first - 1], body[-1])
    ):
        first -= 1
    wanted = {name.casefold() for name in named}
    for index, row in enumerate(table[: first + 5]):
        if wanted and wanted <= {cell.strip().casefold() for cell in row}:
            return index, _after_units(table, index, first)
    if not numeric:
        return _among_text(rows, first, stated, file)

    above = [i for i in range(first) if is_full(table[i]) or is_column_name(table[i][0])]
    above = [i for i in above if len(table[i]) >= width - 1 and not table[i][0].endswith(":")]
    if not above and stated is not False and (stated or _heads_data(rows, first, numeric, file)):
        return first, first + 1
    if not above:
        # A row just above, with an id and a gap, may be data with its number missing.
        gap = first and len(table[first - 1]) > 1 and rows[first - 1][0] + 1 == rows[first][0]
        return None, first - bool(gap and " " not in table[first - 1][0])
    known = [i for i in above if any(map(is_column_name, table[i]))]
    worded = [i for i in above if not any(map(looks_numeric, table[i]))]
    header = max(
        known or worded or above[:1],
        key=lambda i: (sum(bool(cell) and cell[0] not in "([" for cell in table[i]), i),
    )
    # Of two rows of words the lower is the header, unless it is data with a spoiled number.
    while header - 1 in worded and _is_spoiled_number(table[header][-1]):
        header -= 1
    row = table[header]
    values = [row[k] for k in numeric if k < len(row)]
    spoiled = any(map(_is_spoiled_number, values)) and not (known or not row[0] or len(numeric) > 2)
    if stated is False or (spoiled and not stated):
        return None, header
    return header, _after_units(table, header, first)


def _after_units(table: list[list[str]], header: int, first: int) -> int:
    """Skip a row of units, such as `,(people)`, under the header."""
    below = table[header + 1] if header + 1 < first else []
    is_units = bool(below) and (
        not below[0] or all(re.fullmatch(r"([(\[]\D*[)\]])?", c) for c in below)
    )
    return header + 1 + is_units


def _heads_data(rows: Sequence[Row], first: int, numeric: list[int], file: str) -> bool:
    """Whether a row that would pass as data is a header, as in `region,2018`."""
    line, row = rows[first]
    later = [cells for _, cells in rows[first + 1 :]]
    texts = [(k, cell) for k, cell in enumerate(row) if k not in numeric]

    def is_unlike_the_rest(k: int, cell: str) -> bool:
        return not any(is_column_name(other[k]) for other in later[:5] if k < len(other))

    if any(is_column_name(cell) and is_unlike_the_rest(k, cell) for k, cell in texts):
        return True

    def is_year(cell: str) -> bool:
        return re.fullmatch(r"199\d|20[0-3]\d", cell) is not None and cell != "2000"

    repeated = any(cell in other for _, cell in texts for other in later)
    years_below = any(is_year(other[k]) for other in later for k in numeric if k < len(other))
    if texts and all(is_year(row[k]) for k in numeric) and not repeated and not years_below:
        raise _ambiguous(row, SourceLocation(file, line))
    return False


def _among_text(
    rows: Sequence[Row], first: int, stated: bool | None, file: str
) -> tuple[int | None, int]:
    """With no numbers to go by, a header has column names, or at least no cell that recurs."""
    for index in range(first, min(first + 5, len(rows))):
        row, later = rows[index][1], {cell for _, cells in rows[index + 1 :] for cell in cells}
        if stated is False or later & set(filter(None, row)):
            break
        names = all(map(is_column_name, filter(None, row[:2])))
        if (names and not any(map(is_column_name, later))) or row[:2] in (["i", "j"], ["u", "v"]):
            return index, index + 1
    line, row = rows[first]
    if stated is not None:
        return (first, first + 1) if stated else (None, first)
    later = {cell for _, cells in rows[first + 1 :] for cell in cells}
    shapes = {re.sub(r"\d+", "0", cell) for cell in later}
    alike = all(len(cell) == 1 or re.sub(r"\d+", "0", cell) in shapes for cell in row)
    if later and not alike and not later & set(row):
        raise _ambiguous(row, SourceLocation(file, line))
    return None, first


def _ambiguous(row: list[str], place: SourceLocation) -> InputError:
    return InputError(
        f"the first row ({', '.join(row[:5])}) could be a header or data",
        'Say which with { file = "...", header = true } or header = false.',
        place,
    )


def aligned(rows: list[Row]) -> list[Row]:
    """Without the columns that are empty throughout."""
    used = sorted({k for _, row in rows[len(rows) // 2 :] for k, cell in enumerate(row) if cell})
    kept = [[row[k] for k in used if k < len(row)] for _, row in rows]
    return [
        (line, cells if any(cells) else [next(filter(None, row))])
        for (line, row), cells in zip(rows, kept, strict=True)
    ]


def without_footnotes(rows: list[Row], notes: list[str]) -> list[Row]:
    """Drop remarks and a row of totals from the end."""
    rows = list(rows)
    while len(rows) > 1:
        (line, row), (previous, above) = rows[-1], rows[-2]
        filled = [cell for cell in row if cell]
        is_total = re.fullmatch(r"(grand )?totals?:?", filled[0], re.IGNORECASE)
        is_remark = re.match(r"(sources?|notes?):|[*©]\s", filled[0], re.IGNORECASE)
        stands_apart = len(filled) == 1 and " " in filled[0] and line > previous + 1 and above[1:]
        if not ((is_total and all(map(looks_numeric, filled[1:]))) or is_remark or stands_apart):
            break
        notes.append(f"line {line} was skipped as {'a total' if is_total else 'a footnote'}")
        rows.pop()
    return rows
