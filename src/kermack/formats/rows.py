"""Choosing a table's rows by what a column holds."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import Any

from kermack.errors import InputError, SourceLocation, listing, nearest
from kermack.formats.cells import cell_text


def matching(cells: Sequence[str], values: Sequence[Any], column: str, file: str) -> list[int]:
    """The positions of the cells that hold one of the values, each of which has to occur."""
    distinct, found = list(dict.fromkeys(cells)), set[str]()
    for value in values:
        text = cell_text(value).strip()
        same = [c for c in distinct if _is_alike(c, value, text)]
        if not same:
            guess = nearest(text, distinct[:20_000])
            raise InputError(
                f"no row has {column} = {text!r}",
                f"Did you mean '{guess}'? " * bool(guess) + f"There are: {listing(distinct)}.",
                SourceLocation(file),
            )
        found.update(same)
    if not found:
        raise InputError(f"rows has no value for {column}", "Give one.", SourceLocation(file))
    return [row for row, cell in enumerate(cells) if cell in found]


def _is_alike(cell: str, value: Any, text: str) -> bool:
    """Whatever its letter case and spacing, or however a number is written."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        try:
            return float(cell) == value
        except ValueError:
            return False
    return _folded(cell) == _folded(text)


def _folded(text: str) -> list[str]:
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".").split()
