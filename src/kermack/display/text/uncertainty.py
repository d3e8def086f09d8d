from __future__ import annotations

from kermack.analysis.samples import DRAWN
from kermack.analysis.uncertainty import Correlation, Uncertainty
from kermack.display import words
from kermack.display.words import number, paragraph, percent


def describe(result: Uncertainty) -> str:
    name, edge = ("R0", 1) if result.quantity == "r0" else ("The growth rate", 0)
    kind = f" ({result.r0_kind})" if result.r0_kind not in ("basic", None) else ""
    low, high = result.interval
    count, above = len(result.values), result.probability_above_threshold
    chance = f"The chance that it exceeds {edge} is {percent(above)}"
    chance += f" (standard error at most {100 * result.standard_error:.2g} points)."
    if above in (0, 1):
        chance = f"It exceeds {edge} in {'all' if above else 'none'} of the samples."
    head = (
        f"{name}{kind} has median {number(result.median)}, and {percent(result.level)} of it lies "
        f"between {number(low)} and {number(high)}. {chance}"
    )
    rows = [
        [parameter, result.distributions[parameter], *_cells(correlation)]
        for parameter, correlation in result.correlations.items()
    ]
    table = words.table(["parameter", "distribution", "partial rank correlation", "p"], rows)
    source = "joint draws" if DRAWN in result.distributions.values() else "Latin hypercube samples"
    method = f"From {count:,} {source}, with seed {result.seed}."
    return words.blocks(paragraph(head), table, method, words.notes(result.notes))


def _cells(correlation: Correlation) -> tuple[str, str]:
    if correlation.value is None or correlation.p_value is None:
        return "n/a", "n/a"
    p = correlation.p_value
    return f"{correlation.value:+.3f}", "<0.001" if p < 0.001 else f"{p:.3f}"
