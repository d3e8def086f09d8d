"""Whole stochastic fits, on a cohort that only recovers: each count is binomial given the last."""

import copy
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import kermack as km
from kermack.analysis.mapping import Mapper
from kermack.fitting import chain_predictions, predictions
from kermack.fitting.estimation import Estimation
from kermack.fitting.exact_filter import ExactFilter
from kermack.fitting.likelihood import Deterministic
from kermack.fitting.noisy_estimation import NoisyEstimation
from kermack.fitting.noisy_profiles import Path, adjusted
from kermack.fitting.particle_filter import RULED_OUT, ParticleFilter
from kermack.fitting.problem import Problem

LEFT = np.array([40, 27, 21])
COHORT = km.Scenario(km.Model("I -> R : rate*I", {"rate": 1.0}), initial={"I": 40})
DATA = [{"file": pd.DataFrame({"time": [1, 2], "cases": LEFT[1:]}), "model": "I", "noise": "none"}]
RANGE = {"rate": (0.01, 3)}
BEST = -np.log(48 / 67)


def height(rate):
    return stats.binom.logpmf(LEFT[1:], LEFT[:-1], np.exp(-np.c_[rate])).sum(axis=1).squeeze()


def interval():
    ends = ((0.01, BEST), (BEST, 3))
    return [optimize.brentq(lambda r: height(r) - height([BEST]) + 1.9207, *end) for end in ends]


@pytest.fixture(autouse=True)
def _few_draws(monkeypatch):
    monkeypatch.setattr(chain_predictions, "_DRAWS", 20)


def test_an_exact_fit_has_the_binomial_interval():
    work = Estimation(ExactFilter(Problem(COHORT, DATA, RANGE)), Mapper(1), 0)
    work.maximise()
    work.profile()
    found = work.estimates["rate"]
    assert [found.value, found.low, found.high] == pytest.approx([BEST, *interval()], rel=1e-3)


def test_a_noisy_fit_agrees_with_it():
    found = km.fit(COHORT, DATA, RANGE, stochastic=True, particles=400, forecast=1, workers=1)
    rate = found["rate"]
    assert found.converged
    assert found.likelihood == "particle filter"
    assert [rate.value, rate.low, rate.high] == pytest.approx([BEST, *interval()], abs=0.025)
    assert found.log_likelihood == pytest.approx(height([BEST]), abs=4 * found.log_likelihood_se)
    assert 0.02 < found.log_likelihood_se < 0.15
    assert found.forecast[0]["median"] == pytest.approx([21 * 48 / 67], abs=1)


@pytest.mark.parametrize("kind", [ExactFilter, ParticleFilter])
def test_predictions_start_from_the_data(kind):
    problem, rng = Problem(COHORT, DATA, RANGE), np.random.default_rng(0)
    model, theta, share = kind(problem), np.array([0.5]), np.exp(-0.5)
    ahead = [predictions.future(problem.series[0], 2)]
    (past, future), _ = chain_predictions.bands(model, ahead, theta[None], rng, Mapper(1))
    quantiles = np.c_[list(predictions.QUANTILES)]
    assert past == pytest.approx(stats.binom.ppf(quantiles, LEFT[:2], share), abs=1)
    assert future == pytest.approx(stats.binom.ppf(quantiles, 21, [share, share**2]), abs=1)
    variances = LEFT[:2] * share * (1 - share)
    found = chain_predictions.moments(model, theta, rng)[0]
    assert found == pytest.approx(np.array([LEFT[:2] * share, variances**0.5]), rel=0.04)


def test_the_reproduction_number_follows_the_observed_susceptibles():
    sir = km.Scenario(
        km.Model("S -> I : beta*S*I/N \n I -> R : I", {"beta": 2}), initial={"S": 9, "I": 1}
    )
    frame = pd.DataFrame({"time": [1, 1.0001], "cases": [3, 3]})
    model = ExactFilter(Problem(sir, [{"file": frame, "model": "S", "noise": "none"}], ["beta"]))
    draws, rng = np.array([[2.0], [3.0]]), np.random.default_rng(0)
    times, table = chain_predictions.bands(model, [], draws, rng, Mapper(1), with_spread=True)[1]
    assert times.tolist() == [0, 1, 1.0001]
    assert table[:, ::2, 0] == pytest.approx(draws * [0.9, 0.3])


def test_a_seed_gives_the_same_however_the_work_is_shared():
    options = {"stochastic": True, "evaluate": True, "particles": 3_000, "seed": 3}
    scenario = COHORT.with_parameters(rate=0.3)
    with ThreadPoolExecutor(2) as executor:
        shared = km.fit(scenario, DATA, executor=executor, **options)
    assert shared.to_dict() == km.fit(scenario, DATA, workers=1, **options).to_dict()


def test_an_interrupted_search_keeps_its_best(monkeypatch):
    calls, attempt = itertools.count(), ParticleFilter.attempt

    def interrupted(self, task):
        if next(calls) == 100:
            raise KeyboardInterrupt
        return attempt(self, task)

    monkeypatch.setattr(ParticleFilter, "attempt", interrupted)
    found = km.fit(COHORT, DATA, RANGE, stochastic=True, particles=200, workers=1)
    assert found.interrupted
    assert not found.converged
    assert interval()[0] < found["rate"].value < interval()[1]


class Blurred(ParticleFilter):
    """The likelihood of the equations, times noise with a mean of 1."""

    sd = 1.0

    def sized(self, theta, sd, most_cost):
        new = copy.copy(self)
        new.sd, new.count = sd, int(100 / sd**2)
        return new

    def _terms(self, theta, seed):
        noise = np.random.default_rng(seed).normal(-(self.sd**2) / 2, self.sd)
        return [self.truth.density(self.space)(self.space.point(theta)), noise]

    def __getstate__(self):
        return vars(self)


def both(cases, estimate):
    model = km.Model("S -> I : beta*c*S*I/N \n I -> R : I/2", {"beta": 1, "c": 1, "k": 5})
    frame = pd.DataFrame({"time": range(1, len(cases) + 1), "cases": cases})
    data = [{"file": frame, "model": "I", "dispersion": "k"}]
    problem = Problem(km.Scenario(model, initial={"S": 500, "I": 2}), data, estimate)
    exact, blurred = Estimation(Deterministic(problem), Mapper(1), 0), Blurred(problem)
    blurred.truth, blurred.space = exact.likelihood, exact.space
    return exact, NoisyEstimation(blurred, Mapper(1), 0)


CASES = [5, 12, 40, 70, 150, 130, 135, 80, 62, 37]
SMOOTH = [5, 16, 40, 85, 140, 160, 135, 98, 66, 43]  # any large dispersion fits


@pytest.mark.parametrize("cases", [CASES, SMOOTH])
def test_a_noisy_surface_gives_the_profiles_of_the_true_one(cases):
    for work in (works := both(cases, {"beta": (0.1, 10), "k": (0.1, 1e4)})):
        work.maximise()
        work.profile()
    true, noisy = ({**work.estimates, **work.derived} for work in works)
    assert works[1].is_converged
    for name in ("beta", "r0"):
        width = true[name].high - true[name].low
        for key in ("value", "low", "high"):
            assert getattr(noisy[name], key) == pytest.approx(
                getattr(true[name], key), abs=width / 10
            )
    assert noisy["k"].low == pytest.approx(true["k"].low, rel=0.25)
    assert (true["k"].high is None) == (cases is SMOOTH)
    assert (noisy["k"].high or np.inf) == pytest.approx(true["k"].high or np.inf, rel=0.25)


def test_a_noisy_ridge_is_named():
    work = both(CASES, {"beta": (0.1, 10), "c": (0.3, 3)})[1]
    work.maximise()
    work.judge(is_posterior=False)
    assert work.unidentifiable == ["beta", "c"]
    assert work.estimates["beta"].value is None


def test_noise_leaves_the_posterior_as_it_is():
    for work in (works := both(CASES, {"beta": "gamma(1.2, 0.1)"})):
        work.maximise()
        work.derived.clear()
        work.sample(400)
    true, noisy = (work.estimates["beta"] for work in works)
    assert works[1].is_converged
    assert noisy.mean == pytest.approx(true.mean, abs=true.sd / 4)
    assert noisy.sd == pytest.approx(true.sd, rel=0.15)


def test_filters_that_lose_all_particles_far_out_do_not_narrow_an_interval():
    along, rng = np.linspace(-3.2, 3.2, 19), np.random.default_rng(0)
    path, ends = Path(along, along, -(along**2) / 2, along[:, None]), []
    for _ in range(60):
        hits = rng.poisson(40 * np.exp(path.heights)[:, None], (19, 2))
        found = np.where(hits, np.log(hits.clip(1) / 40), 2 * RULED_OUT)
        ends.append([side.end for side in adjusted(path, found)[0]])
    assert np.mean(ends, axis=0) == pytest.approx([-1.96, 1.96], abs=0.04)
    steeper = adjusted(path, path.heights[:, None] * [2.0, 2.0])[0]
    assert steeper[1].end == pytest.approx(1.96 / 2**0.5, abs=0.01)
    assert not adjusted(path, (path.heights + np.sin(3 * along))[:, None] * [1.0, 1.0])[1]
