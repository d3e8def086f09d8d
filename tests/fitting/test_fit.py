"""Estimates and intervals, against closed forms and against the truth behind simulated data."""

import numpy as np
import pandas
import pytest
from scipy import optimize, stats

import kermack as km
from kermack.analysis.mapping import Mapper
from kermack.fitting import profiles
from kermack.fitting.estimation import Estimation
from kermack.fitting.likelihood import Deterministic
from kermack.fitting.problem import Problem

DAYS = np.arange(1.0, 31)
SIR = km.Scenario(
    km.Model("S -> I : beta*S*I/N\nI -> R : gamma*I", {"beta": 0.6, "gamma": 0.25, "rho": 0.5}),
    initial={"S": 9_980, "I": 20},
)
RANGES = {"beta": (0.05, 5), "gamma": (0.02, 2)}


def observed(counts, times=DAYS, **keys):
    return [{"file": pandas.DataFrame({"t": times, "n": counts}), "noise": "poisson"} | keys]


def outbreak(seed):
    mean = km.solve(SIR, 30, every=1).outputs["infections"][1:] / 2
    return observed(np.random.default_rng(seed).poisson(mean), model="rho*infections")


def test_a_rate_of_arrivals_has_the_poisson_interval_and_forecast():
    counts = np.random.default_rng(1).poisson(4, 30)
    arrivals = km.Scenario(km.Model("-> A : rate", {"rate": 1.0}), initial={"A": 0})
    data, total = observed(counts, model="-> A"), counts.sum()
    found = km.fit(arrivals, data, {"rate": (0.1, 100)}, forecast=2)

    def fall(rate):
        return total * np.log(total / 30 / rate) - total + 30 * rate - stats.chi2.ppf(0.95, 1) / 2

    ends = [optimize.brentq(fall, total / 30, far) for far in (1, 10)]
    assert found["rate"].value == pytest.approx(total / 30, rel=1e-4)
    assert [found["rate"].low, found["rate"].high] == pytest.approx(ends, rel=1e-4)
    assert found.aic == pytest.approx(2 - 2 * stats.poisson.logpmf(counts, total / 30).sum())
    ahead = stats.nbinom(total, 30 / 31).ppf([0.025, 0.5, 0.975])
    assert [found.forecast[0][key][1] for key in ("low", "median", "high")] == ahead.tolist()


def test_the_profile_of_r0_is_that_of_a_model_written_with_it():
    found = km.fit(SIR, outbreak(1), RANGES)
    model = km.Model(SIR.model.text, {"beta": "R0*gamma", "R0": 2.0, "gamma": 0.25, "rho": 0.5})
    other = km.fit(km.Scenario(model, initial=SIR.initial), outbreak(1), ["R0", "gamma"])
    for key in ("value", "low", "high"):
        assert getattr(found["r0"], key) == pytest.approx(getattr(other["R0"], key), rel=2e-4)
    best = km.solve(found.scenario, times=found.over_time["time"])
    assert found.over_time["r_effective"]["median"] == pytest.approx(best.r_effective, rel=0.01)
    assert found.converged and not found.unidentifiable


def test_intervals_cover_the_truth_in_200_outbreaks():
    covered = []
    for seed in range(200):
        work = Estimation(Deterministic(Problem(SIR, outbreak(seed), RANGES)), Mapper(1), seed)
        work._settle(work.space.point(np.array([0.6, 0.25])))
        setting = profiles.Setting(work.likelihood, work.space, work._surface.root, work.found)
        low, high = (profiles.side(setting, (0, sign)).end for sign in (-1, 1))
        covered.append(low < np.log(0.6) < high)
    assert stats.binomtest(int(sum(covered)), 200, 0.95).pvalue > 0.01


def test_what_the_data_cannot_tell_apart_has_no_value_and_a_bound_is_named():
    model = km.Model(SIR.model.text, {"beta": "a*b", "a": 1, "b": 1, "gamma": 0.25, "rho": 0.4})
    ranges = {"a": (0.1, 9), "b": (0.1, 9), "rho": (0.1, 0.45)}
    found = km.fit(km.Scenario(model, initial=SIR.initial), outbreak(2), ranges)
    assert found.unidentifiable == ("a", "b") and found["a"].value is None
    assert found["r0"].value == pytest.approx(2.4, rel=0.03)
    assert found["rho"].at_bound and found["rho"].high is None
    assert any("rho sits on a bound" in note for note in found.notes)


def test_a_seed_gives_the_same_fit_on_any_number_of_cores():
    one, two = (km.fit(SIR, outbreak(3), RANGES, posterior=True, workers=n) for n in (1, 2))
    assert one.to_dict() == two.to_dict()


def test_noise_that_is_too_narrow_is_named():
    mean = km.solve(SIR, 30, every=1).outputs["infections"][1:]
    counts = stats.nbinom.rvs(3, 3 / (3 + mean), random_state=1)
    assert any("too narrow" in note for note in km.fit(SIR, observed(counts), RANGES).notes)
