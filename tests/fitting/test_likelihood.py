"""The likelihood against SciPy's, and its machine code against the general solver."""

import numpy as np
import pandas
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import kermack as km
from kermack.fitting.likelihood import Deterministic
from kermack.fitting.problem import Problem
from kermack.fitting.unknowns import Space

DAYS = np.arange(1.0, 21)
SEEN = np.round(60 * np.exp(-(((DAYS - 12) / 6) ** 2))) + 1
FRAME = pandas.DataFrame({"t": DAYS, "n": SEEN})


def sir(population=None, interventions=(), **values):
    values = {"beta": 0.5, "gamma": 0.2, "rho": 0.8, "k": 3, "w": 0.3} | values
    has_sizes = population is not None and population.kind in ("groups", "patches")
    return km.Scenario(
        km.Model("S -> I : beta*S*I/N\nI -> R : gamma*I", values),
        population,
        initial={"S": "rest" if has_sizes else 990, "I": 10},
        interventions=interventions,
    )


@pytest.mark.parametrize(
    ("keys", "density"),
    [
        ({"noise": "poisson"}, lambda m: stats.poisson(m).logpmf),
        ({"dispersion": "k"}, lambda m: stats.nbinom(3, 3 / (3 + m)).logpmf),
        ({"sd": "k"}, lambda m: stats.norm(m, 3).logpdf),
        ({"noise": "lognormal", "sd": 0.5}, lambda m: stats.lognorm(0.5, scale=m).logpdf),
    ],
)
def test_each_noise_keeps_its_constants(keys, density):
    def change(_, y):
        return [-0.5e-3 * y[0] * y[1], 0.5e-3 * y[0] * y[1] - 0.2 * y[1]]

    left = solve_ivp(change, (0, 20), [990, 10], t_eval=[0, *DAYS], rtol=1e-11, atol=1e-11).y[0]
    found = km.fit(sir(), [{"file": FRAME, "model": "rho*infections"} | keys], evaluate=True)
    assert found.log_likelihood == pytest.approx(
        density(-0.8 * np.diff(left))(SEEN).sum(), rel=1e-7
    )


LOCKDOWN = {"name": "x", "from": 8.5, "duration": 4.2, "scale": {"beta": 0.6}}
PROBLEMS = {
    "initial values": (sir, ["beta", "gamma", "I", "rho", "k"]),
    "a target": (lambda: sir(R0=2.5, beta="R0*gamma"), ["R0", "gamma"]),
    "an intervention": (lambda: sir(None, [LOCKDOWN]), ["beta", "x.from", "x.duration", "x.beta"]),
    "a series": (lambda: sir(beta={"times": [0, 7.5], "values": [0.5, 0.4]}), ["beta[*]"]),
    "groups": (
        lambda: sir(
            km.Groups([400, 600], [[[1, 1], [0.5, 1]], {"matrix": np.eye(2), "scale": "w"}])
        ),
        ["beta", "w"],
    ),
    "households": (lambda: sir(km.Households({1: 0.3, 3: 0.7}, within="w")), ["beta", "w"]),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_machine_code_gives_the_general_solvers_value_and_slopes(name):
    scenario, unknowns = PROBLEMS[name]
    data = [{"file": FRAME, "model": "rho*infections", "dispersion": "k"}]
    likelihood = Deterministic(Problem(scenario(), data, unknowns))
    assert likelihood.compiled
    space = Space(likelihood.problem.unknowns)
    x = space.point(likelihood.problem.present * 1.07)

    def general(x):
        return likelihood.log_likelihood(space.values(x))

    value, gradient = likelihood.density(space).with_gradient(x)
    slopes = [(general(x + step) - general(x - step)) / 2e-4 for step in 1e-4 * np.eye(len(x))]
    assert value == pytest.approx(general(x), rel=1e-7)
    assert gradient == pytest.approx(slopes, rel=1e-4, abs=1e-4)


def test_data_that_no_values_allow_names_its_row():
    with pytest.raises(km.InputError, match=r"(?s)impossible.*some were observed"):
        km.fit(sir().with_initial(I=0), FRAME, ["beta"])
