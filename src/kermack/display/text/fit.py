from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack.display import words
from kermack.display.words import number
from kermack.fitting.result import Estimate, Fit

_NAMES = {"r0": "R0", "growth_rate": "growth rate"}
_MOST_ROWS = 8


def describe(result: Fit) -> str:
    rows = sum(each["rows"] for each in result.data)
    kind = "" if result.likelihood == "deterministic" else f" ({result.likelihood})"
    height = f"{result.log_likelihood:.2f}" if result.log_likelihood is not None else "n/a"
    height += f" ± {result.log_likelihood_se:.2g}" if result.log_likelihood_se else ""
    head = f"{result.method.capitalize()}{kind} on {rows:,} rows of data: log-likelihood {height}"
    head += "." if result.aic is None else f", AIC {result.aic:.2f}."
    if not result.converged and not result.interrupted:
        head += " It has not converged."
    return words.blocks(
        words.paragraph(head),
        _estimates(result),
        *map(_forecast, result.forecast),
        words.notes(result.notes),
    )


def _estimates(result: Fit) -> str:
    unit = f" per {result.time_unit}" if result.time_unit else ""
    derived = {_NAMES[n] + unit * (n == "growth_rate"): e for n, e in result.derived.items()}
    named = [*result.estimates.items(), *derived.items()]
    if not named:
        return ""
    if result.method == "evaluation":
        return words.table(("", "value"), [[name, number(each.value)] for name, each in named])
    header = ["", "estimate", "95% profile interval"]
    rows = [
        [name, "not identifiable" if each.value is None else number(each.value), _interval(each)]
        for name, each in named
    ]
    if result.method == "posterior":
        header = ["", "median", "central 95%", "mean", "sd", "ESS", "R-hat"]
        for row, (_, each) in zip(rows, named, strict=True):
            row += [number(each.mean), number(each.sd, 3)]
            row += [f"{each.ess:,.0f}", f"{each.rhat:.3f}"] if each.ess else ["", ""]
    return words.table(header, rows)


def _interval(estimate: Estimate) -> str:
    ends = ("open" if end is None else number(end) for end in (estimate.low, estimate.high))
    return " to ".join(ends)


def _forecast(series: Mapping[str, Any]) -> str:
    count = len(series["time"])
    shown = np.unique(np.linspace(0, count - 1, _MOST_ROWS).round().astype(int)).tolist()
    when = series["dates"] or [number(t) for t in series["time"]]
    strata = series["stratum"] or [""] * count
    rows = [
        [
            f"{when[k]} {strata[k]}".strip(),
            number(series["median"][k]),
            f"{number(series['low'][k])} to {number(series['high'][k])}",
        ]
        for k in shown
    ]
    title = words.paragraph(f"Forecast of {series['name']}, with observation noise")
    return f"{title}\n" + words.table(("", "median", "95%"), rows)
