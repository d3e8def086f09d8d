from __future__ import annotations

import numpy as np

from kermack.analysis.regimes import RegimeMap
from kermack.display import words
from kermack.display.words import number, paragraph, percent

_MEANINGS = {
    "disease-free": (".", "infection dies out"),
    "epidemic": ("+", "infection spreads, then dies out"),
    "endemic": ("#", "infection settles at one level"),
    "bistable": ("B", "the outcome depends on the start"),
    "oscillating": ("~", "no equilibrium is stable"),
}


def describe(result: RegimeMap) -> str:
    across, up = result.parameters
    lines = [
        f"  {_MEANINGS[name][0]} {name}, {percent(share)} of the map: {_MEANINGS[name][1]}"
        for name, share in result.shares.items()
    ]
    if (blank := 1 - sum(result.shares.values())) > 1e-9:
        lines.append(f"  ? not determined, {percent(blank)} of the map")
    known = result.r0[np.isfinite(result.r0)]
    r0 = f"R0 lies between {number(known.min())} and {number(known.max())}." if len(known) else ""
    head = paragraph(f"The regimes by {across} (across) and {up} (up). {r0}")
    return words.blocks(head, _sketch(result), "\n".join(lines), words.notes(result.notes))


def _sketch(result: RegimeMap) -> str:
    rows = np.linspace(len(result.y) - 1, 0, min(len(result.y), 11)).round().astype(int)
    columns = np.linspace(0, len(result.x) - 1, 41).round().astype(int)
    lines = [
        f"{number(result.y[row]):>10} |"
        + "".join(_MEANINGS.get(name, "?")[0] for name in result.regime[row, columns])
        for row in rows
    ]
    return "\n".join([*lines, f"{'':12}{number(result.x[0]):<20} {number(result.x[-1]):>20}"])
