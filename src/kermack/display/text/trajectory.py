from __future__ import annotations

import numpy as np

from kermack.analysis.trajectory import Trajectory
from kermack.display import words
from kermack.display.text import final_size
from kermack.display.words import number


def describe(result: Trajectory) -> str:
    names = list(result.totals)
    across = sum(max(len(name), 10) + 2 for name in names) < words.WIDTH - 10
    rows = np.unique(np.linspace(0, len(result.time) - 1, 11 if across else 5).round().astype(int))
    times = [number(result.time[k]) for k in rows]
    cells = [[number(result.totals[name][k]) for k in rows] for name in names]
    if across:
        table = words.table(["t", *names], zip(times, *cells, strict=True))
    else:
        table = words.table(["t", *times], [[n, *row] for n, row in zip(names, cells, strict=True)])
    peak = [words.paragraph(line) for line in final_size.peak(result.peak)]
    own = [words.paragraph(line) for finding in result._findings for line in finding.lines]
    return words.blocks(table, "\n".join(peak + own), words.notes(result.notes))
