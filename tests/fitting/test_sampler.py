"""The sampler against conjugate posteriors and by calibration; the diagnostics against ArviZ."""

import numpy as np
import pandas
import pytest
from scipy import signal, stats

import kermack as km
from kermack.analysis.mapping import Mapper
from kermack.fitting import diagnostics, sampler
from kermack.fitting.likelihood import Deterministic
from kermack.fitting.maximum import climb
from kermack.fitting.problem import Problem
from kermack.fitting.unknowns import Space


def test_thirty_levels_of_a_series_have_their_gamma_posteriors():
    counts = np.random.default_rng(1).poisson(np.linspace(1, 40, 30))
    rate = {"times": np.arange(30.0), "values": np.full(30, 10.0)}
    scenario = km.Scenario(km.Model("-> A : rate", {"rate": rate}), initial={"A": 0})
    frame = pandas.DataFrame({"t": np.arange(1, 31), "n": counts})
    data = [{"file": frame, "model": "-> A", "noise": "poisson"}]
    found = km.fit(scenario, data, {"rate[*]": "gamma(20, 10)"}, posterior=True)
    assert found.converged
    for estimate, count in zip(found.estimates.values(), counts, strict=True):
        exact = stats.gamma(4 + count, scale=1 / 1.2)
        assert abs(estimate.mean - exact.mean()) < 4 * exact.std() / estimate.ess**0.5
        assert estimate.sd == pytest.approx(exact.std(), rel=0.15)


def test_the_truth_has_even_ranks_among_the_draws():
    """Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman 2018)."""
    model = km.Model("S -> I : beta*S*I/N\nI -> R : gamma*I", {"beta": 1.0, "gamma": 0.3})
    scenario, rng = km.Scenario(model, initial={"S": 190, "I": 10}), np.random.default_rng(1)
    priors, ranks = {"beta": "gamma(1, 0.5)", "gamma": (0.1, 0.6)}, []
    for _ in range(60):
        truth = {"beta": rng.gamma(4, 0.25), "gamma": rng.uniform(0.1, 0.6)}
        mean = km.solve(scenario.with_parameters(truth), 8, every=2)["I"][1:] / 5
        frame = pandas.DataFrame({"t": [2, 4, 6, 8], "n": rng.poisson(mean)})
        problem = Problem(scenario, [{"file": frame, "model": "I/5", "noise": "poisson"}], priors)
        likelihood, space = Deterministic(problem), Space(problem.unknowns, is_open=True)
        top = climb(likelihood.density(space), space.point(problem.present))
        draws = sampler.sample(likelihood, space, [top], rng, Mapper(1), 100).draws
        ranks.append((draws < [*truth.values()]).mean(axis=(0, 1)))
    for own in np.transpose(ranks):
        assert stats.kstest(own, "uniform").pvalue > 0.01
        assert stats.kstest(2 * np.abs(own - 0.5), "uniform").pvalue > 0.01


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("memory", "apart"), [(0, 0), (0.9, 0), (-0.5, 0), (0.6, 0.7)])
def test_diagnostics_are_those_of_arviz(memory, apart):
    arviz = pytest.importorskip("arviz")
    noise = np.random.default_rng(1).standard_t(4, (4, 801))
    chains = np.round(signal.lfilter([1], [1, -memory], noise) + apart * np.arange(4)[:, None], 2)
    assert diagnostics.rhat(chains) == pytest.approx(arviz.rhat(chains), rel=1e-6)
    assert diagnostics.bulk_ess(chains) == pytest.approx(arviz.ess(chains), rel=0.01)
    assert diagnostics.tail_ess(chains) == pytest.approx(arviz.ess(chains, method="tail"), rel=0.01)
