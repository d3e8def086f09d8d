from __future__ import annotations

import numpy as np

from kermack.display import words
from kermack.populations.heterogeneous.variance_curves import VarianceCurves


def describe(result: VarianceCurves) -> str:
    rows = np.unique(np.linspace(0, len(result.variance) - 1, 9).round().astype(int))
    columns = [*result.attack_rate.values(), result.lower]
    cells = [
        [words.number(result.variance[k]), *[words.percent(column[k]) for column in columns]]
        for k in rows
    ]
    return words.blocks(
        words.paragraph(
            f"The share infected in the end, for R0 = {words.near_one(result.r0)} and "
            f"susceptibility with mean 1. None gives more than {words.percent(result.upper)}."
        ),
        words.table(["variance", *result.attack_rate, "lower bound"], cells),
    )
