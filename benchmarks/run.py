"""Run every bench_*.py, or those named, and print the table of docs/performance.md."""

from __future__ import annotations

import importlib
import os
import sys
from pathlib import Path

from harness import Row


def line(row: Row) -> str:
    unit = "×" if row.unit == "x" else f" {row.unit}"
    target = ""
    if row.at_least is not None or row.at_most is not None:
        bound = f"≥ {row.at_least:g}" if row.at_least is not None else f"≤ {row.at_most:g}"
        target = bound + unit + ("" if row.met else " **missed**")
    value = f"{row.value:,.0f}" if row.value >= 100 else f"{row.value:.3g}"
    return f"| {row.what} | {value}{unit} | {target} | {row.detail} |"


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # one core, for peers too
    names = sys.argv[1:] or [p.stem[6:] for p in sorted(Path(__file__).parent.glob("bench_*.py"))]
    print("| Benchmark | Measured | Target | Behind it |\n|---|--:|--:|---|")
    for name in names:
        for row in importlib.import_module(f"bench_{name}").measure():
            print(line(row), flush=True)


if __name__ == "__main__":
    main()
