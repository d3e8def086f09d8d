"""How uncertain R0 is, and which parameters make it so, by Latin hypercube sampling."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from kermack.analysis.mapping import Mapper
from kermack.analysis.ranges import checked_count, time_notes, varied_scenario
from kermack.analysis.reproduction import invasion
from kermack.analysis.samples import as_fitted, checked_level, refusals, sampled, with_sample
from kermack.analysis.tabular import Table, Tabular
from kermack.errors import KermackError, listing
from kermack.model.model import Model
from kermack.result import plain
from kermack.scenario import Scenario, as_scenario


@dataclass(frozen=True)
class Correlation:
    """A partial rank correlation, and the probability of one as large if there were no effect."""

    value: float | None
    p_value: float | None

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))


@dataclass(frozen=True, repr=False, eq=False)
class Uncertainty(Tabular):
    """`values` holds the `quantity` for each sample: R0, or the growth rate if there is no R0."""

    topic: ClassVar[str] = "uncertainty"

    quantity: str  # "r0" or "growth_rate"
    r0_kind: str | None
    mean: float
    sd: float
    median: float
    interval: tuple[float, float]
    level: float
    probability_above_threshold: float
    standard_error: float  # of that probability; an upper bound
    correlations: Mapping[str, Correlation]  # strongest first
    distributions: Mapping[str, str]
    samples: Mapping[str, np.ndarray]
    values: np.ndarray
    refused: int  # samples that were left out
    seed: int
    notes: tuple[str, ...]
    _scenario: Scenario = field(compare=False)

    def to_dict(self) -> dict[str, Any]:
        data = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        del data["values"]
        return plain({**data, "samples": len(self.values)})

    def _table(self) -> Table:
        columns = [*self.samples.values(), self.values]
        return [*self.samples, self.quantity], np.column_stack(columns).tolist()


def uncertainty(
    subject: Scenario | Model,
    vary: Mapping[str, Any] | None = None,
    *,
    draws: Any = None,
    samples: int | None = None,
    seed: int | None = None,
    level: float = 0.95,
    at: Any = 0.0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Uncertainty:
    """R0's distribution over uncertain parameters.

    Args:
        subject: A scenario, or a model on its own.
        vary: Parameters that are drawn independently, each as `(low, high)`, as text such as
            "gamma(0.25, 0.05)", or as a SciPy distribution.
        draws: Joint samples: equally long arrays by name, a DataFrame, or a fit.
        samples: How many to take: by default 1,000, or all the draws.
        seed: Repeats the random numbers of an earlier result.
        level: The share that an interval holds.
        at: The time or date at which rates that change are held.
        workers: How many cores to use. By default all.
        executor: A `concurrent.futures` executor or a Dask client to do the work.
        progress: Whether to show progress. By default it is shown on a terminal or in a notebook.

    Examples:
        >>> spread = uncertainty(load("sir"), {"beta": (1, 2)}, samples=50, seed=1)
    """
    subject = as_fitted(as_scenario(subject), draws)
    at = subject._time(at)
    scenario, level = varied_scenario(subject, at), checked_level(level)
    seed = secrets.randbits(32) if seed is None else checked_count(seed, "the seed", 0, 2**64 - 1)
    given = sampled(scenario, vary, draws, samples, 1_000, seed, 9)
    drawn, names, samples = given.table, list(given.sources), len(given.table)

    chunks = np.array_split(drawn, min(samples // 5, max(50, samples // 500)))
    mapper = Mapper(workers, executor, progress)
    answers = [a for c in mapper(_evaluate, (scenario, names, at), chunks, "sampling") for a in c]
    notes = [*scenario._notes, *given.notes, *time_notes(scenario, at)]
    notes += refusals([a for a in answers if isinstance(a, KermackError)], samples, "R0")
    kept = [k for k, answer in enumerate(answers) if not isinstance(answer, KermackError)]
    results = [answer for answer in answers if not isinstance(answer, KermackError)]
    drawn, values, kind = drawn[kept], np.array([value for value, _ in results]), results[0][1]
    if kind is None:
        notes.append("This population has no reproduction number, so the growth rate is given.")

    correlations = dict(zip(names, partial_rank_correlations(drawn, values), strict=True))
    if bent := [name for k, name in enumerate(names) if _turns(drawn, values, k)]:
        notes.append(
            f"The result rises and falls with {listing(bent)}, so a rank correlation understates "
            "the effect. Sweep it to see the shape."
        )
    if draws is not None:
        notes.append(
            "The standard error and the p-values take the draws as independent of each other."
        )
    above = float(np.mean(values > (0 if kind is None else 1)))
    low, median, high = np.quantile(values, [(1 - level) / 2, 0.5, (1 + level) / 2]).tolist()
    return Uncertainty(
        quantity="growth_rate" if kind is None else "r0",
        r0_kind=kind,
        mean=float(values.mean()),
        sd=float(values.std(ddof=1)),
        median=median,
        interval=(low, high),
        level=level,
        probability_above_threshold=above,
        standard_error=(above * (1 - above) / (len(values) - 1)) ** 0.5,
        correlations=dict(sorted(correlations.items(), key=lambda item: -abs(item[1].value or 0))),
        distributions=given.sources,
        samples=dict(zip(names, drawn.T, strict=True)),
        values=values,
        refused=samples - len(values),
        seed=seed,
        notes=tuple(notes),
        _scenario=scenario,
    )


def _evaluate(
    shared: tuple[Scenario, list[str], float], rows: np.ndarray
) -> list[tuple[float, str | None] | KermackError]:
    scenario, names, at = shared
    answers: list[tuple[float, str | None] | KermackError] = []
    for row in rows.tolist():
        try:
            system, matrices = invasion(with_sample(scenario, dict(zip(names, row))), at)  # noqa: B905
            kind = system.r0_kind
            answers.append((matrices.growth_rate if kind is None else matrices.radius, kind))
        except KermackError as error:
            answers.append(error.with_traceback(None))
    return answers


def _ranks(table: np.ndarray) -> np.ndarray:
    """Centred, so that a regression needs no constant."""
    from scipy.stats import rankdata

    ranks = rankdata(table, axis=0)
    return ranks - ranks.mean(axis=0)


def partial_rank_correlations(inputs: np.ndarray, output: np.ndarray) -> list[Correlation]:
    """For each column, the correlation of ranks that is left once the others are regressed out."""
    from scipy.stats import t

    count, columns = inputs.shape
    ranks, outcome = _ranks(inputs), _ranks(output)
    is_constant = np.ptp(output) <= 1e-9 * np.abs(output).max()
    found = []
    for k in range(columns):
        others, pair = np.delete(ranks, k, axis=1), np.column_stack([ranks[:, k], outcome])
        left = pair - others @ np.linalg.lstsq(others, pair)[0] if columns > 1 else pair
        sizes = np.linalg.norm(left, axis=0)
        if is_constant or sizes[0] <= 1e-9 * count:
            found.append(Correlation(None, None))
        elif sizes[1] <= 1e-9 * count:  # the others explain everything
            found.append(Correlation(0.0, 1.0))
        else:
            value = float(np.clip(left[:, 0] @ left[:, 1] / sizes.prod(), -1, 1))
            freedom = count - columns - 1
            statistic = abs(value) * (freedom / max(1 - value**2, 1e-300)) ** 0.5
            found.append(Correlation(value, float(2 * t.sf(statistic, freedom))))
    return found


def _turns(inputs: np.ndarray, output: np.ndarray, column: int) -> bool:
    """Whether the mean rank, over fifths of one input, clearly goes both up and down."""
    if len(output) < 100 or np.ptp(output) <= 1e-9 * np.abs(output).max():
        return False
    fifths = np.array_split(_ranks(output)[np.argsort(inputs[:, column])], 5)
    means = np.array([part.mean() for part in fifths])
    noise = max(part.std() * (2 / len(part)) ** 0.5 for part in fifths)
    rise = (means - np.minimum.accumulate(means)).max()
    fall = (np.maximum.accumulate(means) - means).max()
    return bool(min(rise, fall) > 4 * noise)
