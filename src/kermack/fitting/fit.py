"""Fit a scenario to data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from kermack.analysis.mapping import Mapper
from kermack.analysis.ranges import checked_count
from kermack.analysis.samples import central
from kermack.errors import InputError, NotApplicable
from kermack.fitting import chain_predictions, derived, predictions
from kermack.fitting.data import AT_THE_END, Observed
from kermack.fitting.estimation import Estimation
from kermack.fitting.exact_filter import ExactFilter
from kermack.fitting.households import FinalSizes
from kermack.fitting.likelihood import Deterministic, Likelihood
from kermack.fitting.means import has_jumps_within
from kermack.fitting.noisy_estimation import NoisyEstimation
from kermack.fitting.particle_filter import ParticleFilter
from kermack.fitting.problem import Problem
from kermack.fitting.result import Fit
from kermack.fitting.stochastic import Stochastic
from kermack.formats.dates import as_date
from kermack.model.model import Model
from kermack.scenario import Scenario, as_scenario

_NO_BANDS = "There are no bands or forecasts: no run came through the data. Give more --particles."


def fit(
    subject: Scenario | Model,
    data: Any = None,
    estimate: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    posterior: bool = False,
    stochastic: bool = False,
    evaluate: bool = False,
    forecast: Any = None,
    ess: int | None = None,
    particles: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Fit:
    """The values that fit the data best, with their intervals, R0, and perhaps a forecast.

    Ctrl-C returns what is done.

    Args:
        subject: A scenario. Its [[data]] and [fit] tables are used, unless they are given here.
        data: A file, a pandas object, a mapping with the keys of [[data]], or a list of those.
        estimate: The names of the unknowns, or for each a range `(low, high)` or a prior such as
            "gamma(0.2, 0.05)".
        posterior: Sample the posterior, in place of profiling the likelihood.
        stochastic: Use the likelihood of the Markov chain itself.
        evaluate: Only give the likelihood at the present values.
        forecast: How far past the data to forecast: a length of time, or the last date.
        ess: The effective sample size to reach with `posterior`.
        particles: With `stochastic`, use a particle filter of this size. By default the likelihood
            is exact where the states can be listed, and else the filter chooses its size.
        seed: Gives the same result however the work is shared out. By default it is 0.
        workers: How many cores to use.
        executor: A `concurrent.futures` executor or a Dask client to do the work.
        progress: Whether to show progress. By default it is shown on a terminal or in a notebook.

    Examples:
        >>> found = fit(load("seir"), forecast=14)
        >>> found["r0"].low < found["r0"].value < found["r0"].high
        True
    """
    if evaluate and posterior:
        raise InputError("evaluate and posterior do not go together", "Keep one.")
    seed = 0 if seed is None else checked_count(seed, "the seed", 0, 2**64 - 1)
    ess = None if ess is None else checked_count(ess, "the effective sample size", 50, 1_000_000)
    if particles is not None:
        particles = checked_count(particles, "the number of particles", 2, 10_000_000)
        if not stochastic:
            raise InputError("particles are for a stochastic fit", "Add --stochastic.")
    mapper = Mapper(workers, executor, progress)
    problem = Problem(as_scenario(subject), data, {} if evaluate else estimate)
    if not evaluate:
        problem.require_unknowns()
    ahead = [] if forecast is None else _ahead(problem, forecast)
    surveys = [FinalSizes(problem, block) for block in problem.others]
    problem.notes += [note for each in surveys for note in each.notes]
    likelihood = likelihood_of(problem, surveys, stochastic=stochastic, particles=particles)
    work = _estimation(likelihood, mapper, seed)
    bands: list[Any] = []
    over_time = None
    try:
        work.maximise()
        if posterior:
            work.sample(ess)
        elif not evaluate:
            work.profile()
        if not evaluate:
            work.judge(is_posterior=posterior)
        if not (evaluate or posterior):
            work.scatter()
        rows = work.best[None] if work.draws is None else work.draws
        if isinstance(work.model, Stochastic):
            bands, course = chain_predictions.bands(
                work.model, ahead, rows, work.rng, mapper, with_spread=bool(work.derived)
            )
            work.notes += [_NO_BANDS] * (not bands)
        else:
            bands = predictions.bands(problem, [*problem.series, *ahead], rows, work.rng, mapper)
            course = _course(work, [*problem.series, *ahead], rows)
        over_time = _over_time(problem, *course) if course and work.derived else None
    except KeyboardInterrupt:
        if not work.found:
            raise
        if not work.estimates:
            work.note_points()
        work.is_converged, work.is_interrupted = False, True
        work.notes.insert(
            0, "Interrupted: this is what was done, and a missing end is no open one."
        )
    method = "posterior" if posterior and work.draws is not None else "maximum likelihood"
    return _result(
        work, "evaluation" if evaluate else method, surveys, ahead, bands, over_time, seed
    )


def likelihood_of(
    problem: Problem,
    others: Sequence[Likelihood] = (),
    *,
    stochastic: bool,
    particles: int | None = None,
) -> Likelihood:
    """Final sizes on their own are those of the Markov chain in any case."""
    if not (stochastic and problem.series):
        return Deterministic(problem, others)
    if particles is None:
        with suppress(NotApplicable):
            return ExactFilter(problem, others)
    return ParticleFilter(problem, others, particles)


def _estimation(likelihood: Likelihood, mapper: Mapper, seed: int) -> Estimation:
    if isinstance(likelihood, ParticleFilter):
        return NoisyEstimation(likelihood, mapper, seed)
    return Estimation(likelihood, mapper, seed)


def _ahead(problem: Problem, given: Any) -> list[Observed]:
    scenario = problem.scenario
    if not problem.series:
        raise InputError("there is no series in time to forecast", "Leave the forecast out.")
    is_date = hasattr(given, "year") or as_date(given) is not None
    length = scenario._time(given)
    lengths = [length - each.time.max() if is_date else length for each in problem.series]
    if not all(isinstance(each, int | float) and 0 < each < np.inf for each in lengths):
        raise InputError(
            f"cannot forecast {given}", "Give a time above 0, or a date after the data."
        )
    return [*map(predictions.future, problem.series, lengths)]


def _course(work: Estimation, series: Sequence[Observed], draws: np.ndarray) -> Any:
    """Times, and `derived.along` at them."""
    problem = work.problem
    if not (series and work.derived):
        return None
    size = len(problem.scenario._system.infected)
    rows = predictions.spaced(draws, 200 if size <= 10 else 100 if size <= 100 else 40)
    last, timeline = max(float(each.time.max()) for each in series), problem.at(work.best)._timeline
    knots = timeline.knots(0.0, last) if timeline else np.empty(0)
    knots = knots[knots < last][: 0 if len(knots) > 40 else None]
    times = np.union1d(
        np.linspace(0, last, 21 if size <= 1_000 else 6), np.r_[knots, knots * (1 - 1e-9)]
    )
    parts = np.array_split(rows, min(len(rows), 20))
    return times, np.concatenate(work.mapper(derived.along, (problem, times), parts, "R over time"))


def _over_time(problem: Problem, times: np.ndarray, table: np.ndarray) -> Any:
    table = table[np.isfinite(table).any(axis=(1, 2))]
    if not len(table):
        return None
    bands = np.quantile(table, predictions.QUANTILES, axis=0)
    found: dict[str, Any] = {"time": times, "dates": problem.scenario._clock.dates(times)}
    for k, name in enumerate(("r_effective", "growth_rate")):
        found[name] = dict(zip(("low", "median", "high"), bands[:, :, k], strict=True))
    return found


def _result(
    work: Estimation,
    method: str,
    surveys: Sequence[FinalSizes],
    ahead: Sequence[Observed],
    bands: list[Any],
    over_time: Any,
    seed: int,
) -> Fit:
    problem, clock = work.problem, work.problem.scenario._clock
    theta = work.best if method != "posterior" else _central(work)

    def rows(series: Observed, k: int) -> dict[str, Any]:
        found = {"name": series.name, "time": series.time, "dates": clock.dates(series.time)}
        found["stratum"] = [series.labels[g] for g in series.group] if any(series.labels) else None
        return found | dict(
            zip(("low", "median", "high"), bands[k] if bands else [None] * 3, strict=True)
        )

    data = {each.block.index: each.table(theta) for each in surveys}
    if isinstance(work.model, Stochastic):
        moments = chain_predictions.moments(work.model, theta, work.rng)
        work.notes.append("Fitted values and bands are the chain's, given the rows before each.")
        work.notes += [
            AT_THE_END.format("A factor that jumps", series.name)
            for series in problem.series
            if has_jumps_within(problem.scenario, series)
        ]
    else:
        moments = predictions.moments(problem, theta)
    for k, (series, (fitted, sd)) in enumerate(zip(problem.series, moments, strict=True)):
        with np.errstate(divide="ignore", invalid="ignore"):
            noise, residuals = series.noise, (series.value - fitted) / sd
        data[series.index] = rows(series, k) | {
            "rows": len(series.value),
            "total": float(series.value.sum()),
            "observed": series.value,
            "fitted": fitted,
            "residuals": residuals,
            "noise": noise.name,
            "out_of": series.out_of if noise.key == "out_of" else None,
        }
        work.notes += _misfit(series, residuals) * (method != "evaluation")
    height = work.log_likelihood
    return Fit(
        method=method,
        likelihood=work.likelihood.method,
        estimates=work.estimates,
        derived=work.derived,
        log_likelihood=height,
        log_likelihood_se=work.log_likelihood_se,
        aic=None if height is None or method == "evaluation" else 2 * (len(problem.names) - height),
        converged=work.is_converged,
        interrupted=work.is_interrupted,
        unidentifiable=tuple(work.unidentifiable),
        data=tuple(data[k] for k in sorted(data)),
        forecast=tuple(
            rows(each, k) for k, each in enumerate(ahead if bands else (), len(problem.series))
        ),
        over_time=over_time,
        time_unit=clock.unit,
        seed=seed,
        notes=tuple(
            dict.fromkeys([*work.remarks, *problem.notes, *problem.scenario._system.notes])
        ),
        chains=work.chains,
        _noise=tuple(each.name for each in problem.unknowns if each.is_noise),
        _scenario=problem.at(theta, problem.given),
    )


def _central(work: Estimation) -> np.ndarray:
    assert work.draws is not None
    rows = work.draws.reshape(-1, work.draws.shape[2])
    return rows[central(rows)]


def _misfit(series: Observed, residuals: np.ndarray) -> list[str]:
    """Intervals hold only if the noise is as it was declared."""
    residuals = residuals[np.isfinite(residuals)]
    if len(residuals) < 8 or series.noise.name == "none" or np.abs(residuals).max() < 1e-2:
        return []
    spread, count = float(np.mean(np.minimum(residuals**2, 25))), len(residuals)
    if spread > 1 + 5 * (2 / count) ** 0.5:
        return [
            f"{series.name} scatters about {np.mean(residuals**2):.2g} times as much, in variance, "
            f"as {series.noise.name} noise allows, so the intervals are too narrow."
            + ' Try noise = "negative-binomial".'
            * (series.noise.name == "poisson")
        ]
    ordered = residuals - residuals.mean()
    if (linked := float(ordered[1:] @ ordered[:-1] / (ordered @ ordered))) > max(
        3 / count**0.5, 0.4
    ):
        return [
            f"The residuals of {series.name} run in streaks (correlation {linked:.2f}): the model "
            "misses the shape of the data, and the intervals are too narrow."
        ]
    return []
