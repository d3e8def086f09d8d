from __future__ import annotations

import numpy as np

from kermack.display import words
from kermack.populations.heterogeneous.remaining import Remaining


def describe(result: Remaining) -> str:
    rows = np.unique(np.linspace(0, len(result.time) - 1, 6).round().astype(int))
    columns = [result.time, result.people, result.mean, result.variance]
    cells = [[words.number(column[k]) for column in columns] for k in rows]
    quantiles = [result.quantile(share) for share in (0.1, 0.5, 0.9)]
    for row, k in zip(cells, rows, strict=True):
        row += [words.number(column[k], 2) for column in quantiles]
    return words.blocks(
        words.paragraph(f"The distribution of {result.of} among those who are still susceptible"),
        words.table(["t", "people", "mean", "variance", "10%", "median", "90%"], cells),
    )
