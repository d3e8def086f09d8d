"""Files that are no tables: graph formats that would pass for one, and binary formats."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

PAJEK, MATRIX_MARKET = "Pajek", "Matrix Market"

_LINE = r"(?m)^[ \t]*"
_MARKS = {
    MATRIX_MARKET: _LINE + r"%+ ?MatrixMarket[ \t]+(matrix|vector)\b",
    PAJEK: _LINE + r"\*vertices[ \t]+\d",
    "DIMACS": _LINE + r"p[ \t]+(edges?|col|sp|max|min|asn|mat|tw|td|ds)[ \t]+\d+[ \t]+\d+",
    "UCINET DL": r"\A\s*dl[\s,]+(n[rcm]?[ \t]*(=|[ \t]\d)|format[ \t]*=)",
    "LEDA": _LINE + r"LEDA\.GRAPH\b",
    "DOT": _LINE + r"""(strict\s+)?(di)?graph(\s+("[^"\n]*"|\w+))?\s*\{""",
    "GDF": _LINE + "(node|edge)def>",
    "VNA": _LINE + r"\*(node|tie) (data|properties)\b",
    "Tulip": r"\A\s*\(tlp\b",
    "LEMON": r"(?m)^@(nodes|arcs|edges)[ \t]*$",
    "graph6": r"\A>>(graph|sparse|digraph)6<<",
    "JSON": r"""\A\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])""",
}
# These have no mark of their own.
_SUFFIXES = {
    ".mtx": MATRIX_MARKET,
    ".metis": "METIS",
    ".adjlist": "adjacency list",
    ".lgl": "LGL",
    ".tgf": "TGF",
    ".g6": "graph6",
    ".s6": "graph6",
}
_SIGNATURES = {
    "a PDF document": rb"%PDF-",
    "a Parquet file": rb"PAR1[\x00-\x1f]",
    "an Arrow or Feather file": rb"ARROW1\x00|FEA1\x00",
    "an R data file": rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]",
    "an HDF5 or NetCDF file": rb"\x89HDF\r\n|CDF[\x01\x02\x05]",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a Stata file": rb"<stata_dta>",
    "an SPSS file": rb"\$FL[23]@",
    "an SQLite database": rb"SQLite format 3\x00",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "a bzip2, xz, zstd, 7z or RAR archive": (
        rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a"
    ),
    "a web page": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)\b",
    "an XML document": rb"(\xef\xbb\xbf)?\s*<\?xml\b",
    "a Git LFS pointer": rb"version https://git-lfs",
}


def other_format(data: bytes) -> str | None:
    """What a file is, if its first bytes show that it is neither text of a table nor a workbook."""
    if data.startswith(b"PK\x03\x04") and not re.search(rb"xl/|opendocument\.spreadsheet", data):
        return "a Word document" if b"word/" in data else "a zip archive"
    return next((name for name, mark in _SIGNATURES.items() if re.match(mark, data[:200])), None)


def graph_format(head: str, path: Any) -> str | None:
    """The format's name, from the start of the file or else from its name."""
    for name, mark in _MARKS.items():
        if re.search(mark, head, re.IGNORECASE):
            return name
    suffix = Path(str(path).lower().removesuffix(".gz")).suffix
    return _SUFFIXES.get(suffix) or ("METIS" if _is_metis(head, suffix) else None)


def _is_metis(head: str, suffix: str) -> bool:
    """The numbers of nodes and of edges, and then a line of neighbours for each node.

    Those of a ring are pairs, and so look like edges.
    """
    rows = [line.split() for line in head.split("\n") if not line.startswith("%")]
    if (
        not rows
        or len(rows[0]) < 2
        or not all(re.fullmatch("[0-9]{1,12}", c) for row in rows for c in row)
    ):
        return False
    size, edges = int(rows[0][0]), int(rows[0][1])
    if suffix == ".graph" and len({len(row) for row in rows[:-1] if row}) > 1:
        return True
    arcs = {(k, int(cell)) for k, row in enumerate(rows[1:], 1) for cell in row}
    fits = len(rows) > size and not any(rows[size + 1 :]) and 0 < len(arcs) == 2 * edges
    return fits and arcs == {(b, a) for a, b in arcs if a != b}
