"""CSV that a spreadsheet opens without running anything."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterable, Sequence
from typing import Any

from kermack.formats.atomic import replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text(cell: Any) -> Any:
    """Text that would be taken for a formula gets the apostrophe that marks it as text."""
    is_risky = isinstance(cell, str) and cell.lstrip("' ").startswith(_FORMULA_STARTS)
    return "'" + cell if is_risky else cell


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    with replacing(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, header))
        writer.writerows(map(as_text, row) for row in rows)
