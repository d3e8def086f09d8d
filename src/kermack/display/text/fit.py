"""A fit in words and tables, which the report shows too."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack.display import words
from kermack.display.words import number
from kermack.errors import listing
from kermack.fitting.result import Estimate, Fit

Cells = tuple[list[str], list[list[str]]]  # a header and rows
Columns = Mapping[str, Any]

_MOST_ROWS, _MOST_STRATA, _MOST_CLASSES = 8, 12, 30


def describe(result: Fit) -> str:
    header, rows = estimates(result)
    tables = [(f"Final sizes of {name_of(d)}", households(d)) for d in result.data if is_homes(d)]
    tables += [(forecast_title(each), forecast(each, is_short=True)) for each in result.forecast]
    return words.blocks(
        words.paragraph(headline(result)),
        words.table(header, rows) if rows else "",
        words.paragraph(assumptions(result)),
        *[f"{words.paragraph(title)}\n{_shortened(cells)}" for title, cells in tables],
        words.notes(result.notes),
    )


def _shortened(cells: Cells) -> str:
    header, rows = cells
    more = len(rows) - _MOST_CLASSES
    return words.table(header, rows[:_MOST_CLASSES]) + f"\n  and {more:,} more rows" * (more > 0)


def is_homes(data: Columns) -> bool:
    return data.get("kind") == "households"


def name_of(data: Columns) -> str:
    return str(data.get("name") or "the data")


def headline(result: Fit) -> str:
    rows = sum(len(each["observed"]) for each in result.data if not is_homes(each))
    homes = sum(np.sum(each["observed"]) for each in result.data if is_homes(each))
    data = [f"{rows:,} row{'s' * (rows != 1)} of data"] * bool(rows)
    data += [f"{homes:,.0f} households"] * bool(homes)
    kind = "" if result.likelihood == "deterministic" else f" ({result.likelihood})"
    height = f"{result.log_likelihood:.2f}" if result.log_likelihood is not None else "n/a"
    height += f" ± {result.log_likelihood_se:.2g}" if result.log_likelihood_se else ""
    highest = "highest " * (result.method == "posterior")
    head = f"{result.method.capitalize()}{kind} on {' and '.join(data)}: "
    head += f"{highest}log-likelihood {height}"
    head += "." if result.aic is None else f", AIC {result.aic:.2f}."
    return head + " It has not converged." * (not (result.converged or result.interrupted))


def assumptions(result: Fit) -> str:
    """The intervals leave out any doubt about these."""
    fixed = {} if result.method == "evaluation" else result._origin.fixed
    shown = [f"{name}\xa0=\xa0{number(value)}" for name, value in list(fixed.items())[:12]]
    more = f" and {len(fixed) - len(shown)} more" * (len(fixed) > len(shown))
    flat = [name for name, each in result.estimates.items() if each.prior == "uniform"]
    priors = [f"The prior is uniform over the range of {listing(flat, 12)}."] * bool(flat)
    return " ".join([f"Taken as known: {', '.join(shown)}{more}."] * bool(fixed) + priors)


def derived_name(result: Fit, name: str) -> str:
    unit = f" per {result.time_unit}" if result.time_unit else ""
    return {"r0": "R0", "growth_rate": f"growth rate{unit}"}.get(name, name)


def estimates(result: Fit) -> Cells:
    derived = [(derived_name(result, name), each) for name, each in result.derived.items()]
    named = [*result.estimates.items(), *derived]
    if result.method == "evaluation":
        return ["", "value"], [[name, number(each.value)] for name, each in named]
    rows = [
        [name, "not identifiable" if e.value is None else number(e.value), interval(result, e)]
        for name, e in named
    ]
    for row, (_, each) in zip(rows, named, strict=True):
        if result.method == "posterior":
            row += [number(each.mean), number(each.sd, 3)]
            row += [f"{each.ess:,.0f}", f"{each.rhat:.3f}"] if each.ess else ["", ""]
        else:
            is_free = result.converged and each.low is None and each.high is None
            remark = "any value in its range fits" if is_free else "on a bound" * each.at_bound
            row.append(remark)
    if result.method == "posterior":
        return ["", "median", "central 95%", "mean", "sd", "ESS", "R-hat"], rows
    return ["", "estimate", "95% profile interval", ""], rows


def interval(result: Fit, estimate: Estimate) -> str:
    """An end is known to be open only if the search for it was finished."""
    missing = "open" if result.converged else "n/a"
    ends = (missing if end is None else number(end) for end in (estimate.low, estimate.high))
    return " to ".join(ends)


def households(data: Columns) -> Cells:
    columns = zip(*[data[key] for key in ("size", "infected", "observed", "fitted")], strict=True)
    return ["size", "infected", "observed", "fitted"], [[*map(number, row)] for row in columns]


def strata(series: Columns) -> dict[str, np.ndarray]:
    """The rows of each stratum, in the order of time. The whole population has no label."""
    labels, order = series["stratum"] or [""] * len(series["time"]), np.argsort(series["time"])
    found: dict[str, list[int]] = {label: [] for label in labels}
    for row in order.tolist():
        found[labels[row]].append(row)
    return {label: np.array(rows) for label, rows in found.items()}


def _label(series: Columns, row: int) -> list[str]:
    when = series["dates"][row] if series["dates"] else number(series["time"][row], 6)
    return [when, *(series["stratum"] or ())[row : row + 1]]


def _heads(series: Columns) -> list[str]:
    return ["date" if series["dates"] else "time", *["stratum"] * bool(series["stratum"])]


def _band(series: Columns, row: int) -> str:
    if series["low"] is None:
        return "n/a"
    return f"{number(series['low'][row])} to {number(series['high'][row])}"


def forecast_title(series: Columns) -> str:
    return f"Forecast of {series['name']}, with observation noise"


def forecast(series: Columns, *, is_short: bool = False) -> Cells:
    groups = list(strata(series).values())
    if is_short:  # the same times for each stratum, and always the last
        count = _MOST_ROWS if len(groups) == 1 else max(_MOST_STRATA // len(groups), 1)
        groups = [own[:: -max(-(-len(own) // count), 1)][::-1] for own in groups]
    rows = [
        [*_label(series, row), number(series["median"][row]), _band(series, row)]
        for own in groups
        for row in own.tolist()
    ]
    return [*_heads(series), "median", "95%"], rows


def observations(series: Columns) -> Cells:
    rows = [
        [*_label(series, row), number(seen), number(fitted), _band(series, row)]
        for row, (seen, fitted) in enumerate(zip(series["observed"], series["fitted"], strict=True))
    ]
    return [*_heads(series), "observed", "fitted", "95%"], rows
