"""An ensemble as one plain CSV table.

The first rows say what was simulated. The others have a quantity's summary over all, minor or major
runs. The last column holds what is needed to load it again: JSON, or the histogram.
"""

from __future__ import annotations

import csv
import io
import itertools
import json
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kermack.formats.spreadsheet import as_text, write_csv
from kermack.formats.text import decode, read_bytes
from kermack.simulation.distribution import Distribution, Tally
from kermack.simulation.saved import OUTBREAKS, QUANTILES, EnsembleParts

_AXES = ("time", "compartment", "place")
_SUMMARY = ("runs", "mean", "sd", "se", "min", *[f"q{100 * q:g}" for q in QUANTILES], "max")
_HEADER = ("quantity", "outbreak", *_AXES, *_SUMMARY, "detail")
_LONGEST_CELL = 30_000  # characters; a spreadsheet cuts off longer ones
_MOST_BINS = 2**28


def write(ensemble: EnsembleParts, path: str | os.PathLike[str], mark: dict[str, Any]) -> None:
    write_csv(path, _HEADER, _rows(ensemble, mark))


def _column(axis: str) -> str:
    """Outputs are named where compartments are, and the labels of one axis where places are."""
    if axis in _AXES:
        return axis
    return (
        "compartment" if axis in ("output", "count", "sum") else "place" * axis.endswith("_label")
    )


def _rows(ensemble: EnsembleParts, mark: dict[str, Any]) -> Iterator[list[Any]]:
    saved = {n: t for n, t in ensemble.tallies.items() if all(map(_column, ensemble.axes[n]))}
    labels = {a: np.asarray(v).tolist() for a, v in ensemble.labels.items() if _column(a)}
    layout = {
        name: {
            "axes": ensemble.axes[name],
            "bins": 0 if pair[0].bins is None else pair[0].bins.shape[-1],
            "spread": pair[0].squares is not None,
            "is_whole": pair[0].is_whole,
        }
        for name, pair in saved.items()
    }
    about = {**mark, **ensemble.about, "labels": labels, "quantities": layout}
    for key, value in about.items():
        text = json.dumps({key: value})
        for start in range(0, len(text), _LONGEST_CELL):
            # The bar keeps a piece from being taken for a formula or losing its spaces.
            piece = text[start : start + _LONGEST_CELL]
            piece = piece if len(text) <= _LONGEST_CELL else f"|{piece}|"
            yield ["about", *[""] * (len(_HEADER) - 2), piece]
    for name, pair in saved.items():
        whole, axes = Distribution(pair), ensemble.axes[name]
        parts = (whole, whole.minor, whole.major)
        for outbreak, part, tally in zip(OUTBREAKS, parts, (None, *pair), strict=True):
            columns = [np.ravel(getattr(part, key)) for key in ("mean", "sd", "se")]
            if pair[0].bins is not None:
                columns += map(np.ravel, part.quantile([0, *QUANTILES, 1]))
            cells = itertools.product(*[labels[axis] for axis in axes])
            for k, values in enumerate(np.array(columns).T.tolist()):
                where = dict.fromkeys(_AXES, "") | dict(
                    zip(map(_column, axes), next(cells), strict=True)
                )
                shown = ["" if value != value else value for value in values]
                shown += [""] * (len(_SUMMARY) - 1 - len(shown))
                detail = _histogram(tally, k) if tally and tally.count else ""
                yield [name, outbreak, *where.values(), part.runs, *shown, detail]


def _histogram(tally: Tally, entry: int) -> str:
    """The bins' width, then "bin:runs" for each that is not empty."""
    if tally.bins is None or tally.width is None:
        return ""
    counts = tally.bins.reshape(-1, tally.bins.shape[-1])[entry]
    filled = np.flatnonzero(counts)
    pairs = map("{}:{}".format, filled.tolist(), counts[filled].tolist())
    return " ".join([f"width={float(tally.width.flat[entry])!r}", *pairs])


def read(path: str | os.PathLike[str], check: Callable[[dict[str, Any]], None]) -> EnsembleParts:
    text = decode(read_bytes(path), str(path))[0].lstrip()
    separator = text[len(_HEADER[0]) :].lstrip('"')[:1] if text[:1] != '"' else text[10:11]
    if not text.lstrip('"').startswith(_HEADER[0]) or separator not in (",", ";", "\t"):
        check({})
    rows = csv.DictReader(io.StringIO(text, newline=""), delimiter=separator)
    rows = (row for row in rows if any(row.values()))  # type: ignore[assignment]
    groups = itertools.groupby(rows, key=lambda row: (row["quantity"], row.get("outbreak")))
    first, top = next(groups, (("", ""), ()))
    pieces = [row["detail"].strip() for row in top] if first[0] == "about" else []
    about = _objects("".join(p[1:-1] if p.startswith("|") else p for p in pieces))
    check(about)
    labels, layout = about.pop("labels"), about.pop("quantities")
    del about["kind"], about["format"]
    axes = {name: tuple(recipe.pop("axes")) for name, recipe in layout.items()}
    shapes = {name: tuple(len(labels[axis]) for axis in axes[name]) for name in layout}
    claimed = sum(np.prod(shapes[n], dtype=float) * (r["bins"] + 1) for n, r in layout.items())
    if claimed > _MOST_BINS:
        raise ValueError("it claims more values than an ensemble can have")
    found: dict[tuple[str, Any], Tally] = {}
    for (name, outbreak), group in groups:
        if outbreak != "all":
            cells = itertools.product(*[labels[axis] for axis in axes[name]])
            found[name, outbreak] = tally = Tally.empty(shapes[name], **layout[name])
            for entry, (row, cell) in enumerate(zip(group, cells, strict=True)):
                for axis, label in zip(axes[name], cell, strict=True):
                    if not _is_same(written := row[_column(axis)], label):
                        raise ValueError(f"{name} has {written!r} where {label!r} belongs")
                _fill(tally, entry, row)
    tallies = {name: [found[name, "minor"], found[name, "major"]] for name in layout}
    return EnsembleParts(about, labels, axes, tallies)


def _objects(text: str) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    decoder, position = json.JSONDecoder(), 0
    while position < len(text):
        found, position = decoder.raw_decode(text, position)
        merged |= found
    return merged


def _is_same(cell: str, label: Any) -> bool:
    if isinstance(label, str):
        return cell.strip() in (label.strip(), as_text(label).strip())
    return bool(np.isclose(float(cell), label, rtol=1e-9, atol=0))


def _fill(tally: Tally, entry: int, row: dict[str, str]) -> None:
    tally.count = int(row["runs"])
    if not tally.count:
        return
    tally.mean.flat[entry] = float(row["mean"])
    if tally.squares is not None and tally.count > 1:
        tally.squares.flat[entry] = float(row["sd"]) ** 2 * (tally.count - 1)
    if tally.bins is not None:
        width, *pairs = row["detail"].removeprefix("width=").split()
        for part, cell in (("least", row["min"]), ("most", row["max"]), ("width", width)):
            getattr(tally, part).flat[entry] = float(cell)
        filled = np.array([pair.split(":") for pair in pairs], dtype=np.int64)
        tally.bins.reshape(-1, tally.bins.shape[-1])[entry, filled[:, 0]] = filled[:, 1]
