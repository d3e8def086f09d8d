"""The panels of a fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from kermack.display.figures import fit_data, fit_unknowns, style
from kermack.display.figures.panels import Choice, Panel, arrange
from kermack.display.text.fit import derived_name, is_homes, name_of, strata
from kermack.errors import unknown
from kermack.fitting.result import Fit

_MOST_USUAL, _MOST_IN_GROUP = 6, 36


@style.drawing
def draw(result: Fit, ax: Axes | None = None, *, panel: Choice = None, log: bool = False) -> Axes:
    """`panel` names some of data, strata, residuals, r, growth, profiles, pairs and traces, or one
    of a kind, such as "profiles:beta". `log` draws the data on a logarithmic axis."""
    offered, chosen = panels(result, log), []
    for name in [panel] if isinstance(panel, str) else panel or ():
        own = [each.name for each in offered if name in (each.name, kind_of(each))]
        if not own:
            known = [*map(kind_of, offered), *(each.name for each in offered)]
            raise unknown("panel", str(name), dict.fromkeys(known))
        chosen += own[:_MOST_IN_GROUP]
    return arrange(offered, ax, chosen, result._origin.title)


def kind_of(panel: Panel) -> str:
    return panel.name.partition(":")[0]


def panels(result: Fit, log: bool = False) -> list[Panel]:
    order = ["data", "strata", "residuals", "r", "growth", "profiles", "pairs", "traces"]
    found = [*_of_data(result, log), *_over_time(result), *_of_unknowns(result)]
    found.sort(key=lambda panel: order.index(kind_of(panel)))
    # With several series, the usual figure gives up its least panels to keep R and the unknowns.
    for kind in ("growth", "traces", "residuals"):
        for k in reversed(range(len(found))):
            if kind_of(found[k]) == kind and sum(panel.usual for panel in found) > _MOST_USUAL:
                found[k] = replace(found[k], usual=False)
    return found


def _of_data(result: Fit, log: bool) -> Iterator[Panel]:
    forecasts, is_one = iter(result.forecast), len(result.data) == 1
    for k, data in enumerate(result.data, 1):
        if is_homes(data):
            caption = "Households by their size and the number infected, and what the fit expects."
            yield Panel(f"data:{k}", "Final sizes", caption, partial(fit_data.households, data))
            continue
        ahead, of = next(forecasts, None), "" if is_one else f": {name_of(data)}"
        title = "Data, fit and forecast" if ahead else "Data and fit"
        caption = "The band holds 95% of what would be observed, with the noise of the data."
        drawn = partial(fit_data.series, result, data, ahead)
        yield Panel(f"data:{k}", title + of, caption, partial(drawn, None, log))
        for label in strata(data) if data["stratum"] else ():
            name = f"strata:{label}" if is_one else f"strata:{k}:{label}"
            yield Panel(name, label + of, caption, partial(drawn, label, log), usual=False)
        if data.get("residuals") is not None and np.isfinite(data["residuals"]).any():
            yield Panel(
                f"residuals:{k}",
                f"Residuals{of}",
                "Observed less fitted. About 95% should lie in the grey band, with no pattern.",
                partial(fit_data.residuals, result, data),
            )


def _over_time(result: Fit) -> Iterator[Panel]:
    for name, key, title, edge in (
        ("r", "r_effective", "Effective reproduction number", 1),
        ("growth", "growth_rate", "Growth rate", 0),
    ):
        if result.over_time and np.isfinite(result.over_time[key]["median"]).any():
            caption = f"The median and 95% of the draws. Infection grows while it is above {edge}."
            yield Panel(name, title, caption, partial(fit_data.over_time, result, key))


def _of_unknowns(result: Fit) -> Iterator[Panel]:
    named = {name: (name, each) for name, each in result.estimates.items()}
    named = {n: (derived_name(result, n), e) for n, e in result.derived.items()} | named
    profiled = [name for name, (_, each) in named.items() if len(each.profile) > 1]
    for name in profiled:
        label, estimate = named[name]
        yield Panel(
            f"profiles:{name}",
            f"Profile of {label}",
            "The best fit with this number held. The 95% interval ends at the dashed line.",
            partial(fit_unknowns.profile, estimate, label),
            usual=name == profiled[0],
        )
    if not any(each.size for each in result.chains.values()):
        return
    is_posterior, count = result.method == "posterior", len(fit_unknowns.paired(result))
    yield Panel(
        "pairs",
        f"Draws from the {'posterior' if is_posterior else 'likelihood'}"
        + f": {count} of {len(result.chains)} unknowns" * (count < len(result.chains)),
        "A narrow, slanting cloud shows two numbers that the data can hardly tell apart.",
        partial(fit_unknowns.pairs, result),
    )
    worst = max(result.chains, key=lambda name: result.estimates[name].rhat or 0)
    for name, chains in result.chains.items():
        yield Panel(
            f"traces:{name}",
            f"Chains of {name}",
            "Each colour is a chain. They should overlap, and not drift.",
            partial(fit_unknowns.trace, chains, name),
            usual=is_posterior and name == worst,
        )
