"""Samples of uncertain parameters: from distributions, or joint draws such as a fit's."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.analysis.distributions import distribution
from kermack.analysis.entries import assigned, entries
from kermack.analysis.ranges import by_parameter, checked_count, factor_notes, with_values
from kermack.analysis.ranking import is_fit
from kermack.errors import ComputationError, InputError, KermackError, listing, unknown
from kermack.model.parameters import Target
from kermack.scenario import Scenario

MOST_SAMPLES = 1_000_000
DRAWN = "given draws"
_MOST_REFUSED = 0.1


@dataclass(frozen=True)
class Samples:
    """`table` has a row for each sample, and a column for each name in `sources`."""

    table: np.ndarray
    sources: dict[str, str]  # each distribution in words
    notes: list[str]


def sampled(
    scenario: Scenario, vary: Any, draws: Any, count: int | None, usual: int, seed: int, spare: int
) -> Samples:
    """There are at least `spare` more samples than names.

    Without a `count`, all draws are used; of a fit's thousands, the `usual` number.
    """
    columns, notes = ({}, []) if draws is None else columns_of(scenario, draws)
    given = by_parameter(scenario, vary) if vary or not columns else {}
    for name in given.keys() & columns.keys():
        raise InputError(f"{name} is both varied and drawn", "Leave it out of one.")
    laws = {name: distribution(scenario, name, law) for name, law in given.items()}
    drawn = len(next(iter(columns.values()))) if columns else None
    least = len(laws) + len(columns) + spare if spare else 2
    if drawn is not None and drawn < least:
        raise InputError(f"{drawn} draws are too few", f"Give at least {least}.")
    count = min(drawn or usual, usual) if count is None and is_fit(draws) else count
    count = (drawn or usual) if count is None else count
    count = checked_count(count, "the number of samples", least, drawn or MOST_SAMPLES)
    # At random, as evenly spaced draws could fall in step with interleaved chains.
    rows = np.sort(np.random.default_rng([seed, 1]).permutation(drawn or 0)[:count])
    parts = [_hypercube({name: law[0] for name, law in laws.items()}, count, seed)] if laws else []
    table = np.column_stack([*parts, *[column[rows] for column in columns.values()]])
    sources = {name: law[1] for name, law in laws.items()} | dict.fromkeys(columns, DRAWN)
    notes += factor_notes(scenario, [name for name in sources if name in scenario._values])
    parameters = scenario._parameters
    following = parameters.affected_by(sources.keys() & parameters.keys())
    notes += [
        f"{name} keeps the value that its target gives in the scenario as written, and is not set "
        "anew for each sample."
        for name in parameters.of_type(Target).keys() - following
    ]
    return Samples(table, sources, notes)


def as_fitted(scenario: Scenario, draws: Any) -> Scenario:
    """If the draws are a fit, the scenario with its clock, settings and values."""
    return draws._origin.continued(scenario) if is_fit(draws) else scenario


def central(rows: np.ndarray) -> int:
    """The draw nearest to the medians, which themselves may lie off a curved ridge."""
    ranks = rows.argsort(axis=0).argsort(axis=0) / len(rows) - 0.5
    return int((ranks**2).sum(axis=1).argmin())


def columns_of(scenario: Scenario, draws: Any) -> tuple[dict[str, np.ndarray], list[str]]:
    """A fit may have estimated more than the scenario knows, such as the noise in its data."""
    is_result, notes = not hasattr(draws, "items") and hasattr(draws, "draws"), []
    if is_fit(draws):
        notes += ["The fit has not converged, so do not rely on its draws."] * (not draws.converged)
        draws = draws._draws_for(scenario)
    elif is_result:
        draws = draws.draws
    if not hasattr(draws, "items"):
        raise InputError(
            "the draws are not arrays by name",
            'Give {"beta": [0.4, 0.5, ...]}, a DataFrame, or a result that has draws.',
        )
    known, columns, others = [*scenario._values, *scenario.model.compartments], {}, []
    for written, given in draws.items():
        name = scenario._parameters.spelled(str(written))
        if name not in known and name.partition("[")[0] in known:
            entries(scenario, name)
        elif name not in known:
            others.append(name)
            continue
        try:
            column = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            column = np.array(np.nan)
        if column.ndim != 1 or not np.isfinite(column).all():
            raise InputError(
                f"the draws of {name} are not one list of finite numbers",
                "Give one number for each draw, with chains one after another.",
            )
        columns[name] = column
    if others and not (is_result and columns):
        error = unknown("parameter", others[0], known)
        raise InputError(
            f"the draws have a column for the {error.cause}", f"Remove or rename it. {error.remedy}"
        )
    if len({len(column) for column in columns.values()}) != 1:
        lengths = listing(f"{name} has {len(column):,}" for name, column in columns.items())
        cause = f"the draws are not equally long: {lengths}" if columns else "there are no draws"
        raise InputError(cause, "Give every parameter one number for each draw.")
    note = f"The draws of {listing(others)} were not used: the scenario has no such parameter."
    return columns, notes + [note] * bool(others)


def with_sample(scenario: Scenario, sample: Mapping[str, float]) -> Scenario:
    """Its names are parameters, compartments for their initial values, or such as "beta[city]"."""
    if scenario._parameters.of_type(Target):
        whole = {name: value for name, value in sample.items() if name in scenario._values}
        scenario = with_values(scenario, whole)
        sample = {name: value for name, value in sample.items() if name not in whole}
    return assigned(scenario, {e: v for name, v in sample.items() for e in entries(scenario, name)})


def _hypercube(quantiles: Mapping[str, Any], samples: int, seed: int) -> np.ndarray:
    """Each parameter falls once into each equally likely stratum (McKay et al. 1979)."""
    from scipy.stats import qmc

    shares = qmc.LatinHypercube(len(quantiles), rng=seed).random(samples)
    for column, (name, quantile) in zip(shares.T, quantiles.items(), strict=True):
        try:
            column[:] = quantile(column)
        except (TypeError, ValueError):
            column[:] = np.nan
        if not np.isfinite(column).all():
            raise InputError(
                f"the distribution of {name} gives no numbers",
                "Give it valid arguments, as in scipy.stats.gamma(4, scale=0.1).",
            )
    return shares


def checked_level(level: Any) -> float:
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"the level cannot be {level}", "Give a share such as 0.95.")
    return level


def refusals(errors: list[KermackError], samples: int, what: str) -> list[str]:
    """The note on a few samples that have no `what`. Many are an error."""
    if not errors:
        return []
    usual = Counter(error.remedy for error in errors).most_common(1)[0][0]
    error = next(error for error in errors if error.remedy == usual)
    if len(errors) == samples:
        raise error
    if len(errors) > _MOST_REFUSED * samples:
        raise (InputError if isinstance(error, InputError) else ComputationError)(
            f"{len(errors):,} of {samples:,} samples have no {what}, for example because "
            f"{error.cause}",
            "Narrow the ranges, or use a distribution that stays positive: gamma(mean, sd).",
        )
    return [
        f"{len(errors):,} of {samples:,} samples were left out, which cuts the distributions "
        f"short. In one, {error.cause}."
    ]
