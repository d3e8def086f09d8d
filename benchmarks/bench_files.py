"""Reading files: ten times the input should cost about ten times the time and memory."""

from __future__ import annotations

import functools
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

from harness import Row, interleaved
from sympy.core.cache import clear_cache

import kermack as km
from kermack.formats.tables import read_values


def _table(rows: int) -> str:
    return "place,population\n" + "".join(f"p{k},{1000 + k}\n" for k in range(rows))


def _pairs(edges: int) -> list[tuple[int, int]]:
    nodes = edges // 5
    return [(k % nodes, (k + 1 + 7 * (k // nodes)) % nodes) for k in range(edges)]


def _edge_list(edges: int) -> str:
    return "".join(f"{a} {b}\n" for a, b in _pairs(edges))


def _graphml(edges: int) -> str:
    body = [f'<node id="n{k}"/>' for k in range(edges // 5)]
    body += [f'<edge source="n{a}" target="n{b}"/>' for a, b in _pairs(edges)]
    return "<graphml><graph>" + "\n".join(body) + "</graph></graphml>"


def _model(stages: int) -> str:
    flows = "".join(f"E{k} -> E{k + 1} : a{k}*E{k}\n" for k in range(stages))
    rates = "".join(f"a{k} = {k + 1}\n" for k in range(stages))
    return f'model = """\nS -> E0 : S*E{stages}/N\n{flows}"""\n[parameters]\n{rates}'


def _load(path: Path) -> object:
    clear_cache()
    return km.load(path)


def _peak_megabytes(read: Callable[[], object]) -> float:
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure() -> Iterator[Row]:
    for what, unit, size, write, read in [
        ("a table", "rows", 15_000, _table, read_values),
        ("an edge list", "edges", 20_000, _edge_list, km.read_graph),
        ("GraphML", "edges", 10_000, _graphml, km.read_graph),
        ("model text", "flows", 150, _model, _load),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, "small"), Path(folder, "large")]
            for path, count in zip(paths, (size, 10 * size), strict=True):
                path.write_text(write(count))
            reads = [functools.partial(read, path) for path in paths]
            costs = [
                ("time", "s", interleaved(*reads, rounds=3, clock=time.process_time)),
                ("memory", "MB", [_peak_megabytes(one) for one in reads]),
            ]
        for cost, measure_of, (small, large) in costs:
            detail = f"{size:,} {unit}: {small:.3g} {measure_of}; {10 * size:,}: {large:.3g}"
            title = f"Reading {what}: {cost} for ten times the input"
            yield Row(title, large / small, "x", detail, at_most=15)
