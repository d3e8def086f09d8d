import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kermack as km
from kermack.system.search import search_equilibria


def test_measles_against_its_closed_forms():
    scenario = km.load("measles")
    beta, sigma, gamma, mu = scenario.parameters.values()
    r0 = beta * sigma / ((gamma + mu) * (sigma + mu))
    free, endemic = found = km.equilibria(scenario)
    assert found.complete
    assert (free.stability, endemic.stability) == ("unstable", "stable")
    assert endemic.totals["I"] == pytest.approx(1e6 * mu * (r0 - 1) / beta, rel=1e-12)
    assert len(endemic.eigenvalues) == 3  # the total is conserved, though births enter
    assert float(endemic.formulas["S"].subs(scenario.parameters)) == pytest.approx(1e6 / r0)


def test_period_and_damping_of_sir_with_births():
    scenario = km.load("sir_births")
    beta, gamma, mu = scenario.parameters.values()
    r0 = beta / (gamma + mu)
    frequency = math.sqrt(mu * (gamma + mu) * (r0 - 1) - (mu * r0 / 2) ** 2)
    endemic = km.equilibria(scenario)[1]
    assert endemic.period == pytest.approx(2 * math.pi / frequency)
    assert endemic.damping_time == pytest.approx(2 / (mu * r0))


@given(st.floats(1, 6), st.floats(0.05, 0.5), st.floats(0.05, 0.5))
def test_the_leaky_vaccine_has_the_roots_of_its_quadratic(beta, sigma, phi):
    scenario = km.load("leaky_vaccine").with_parameters(beta=beta, sigma=sigma, phi=phi)
    theta, n = 0.02, 10_000
    roots = np.roots(
        [
            sigma * beta**2,
            beta * (theta + sigma * phi + sigma - sigma * beta),
            theta + phi - beta * (theta + sigma * phi),
        ]
    )
    expected = sorted(n * r.real for r in roots if r.imag == 0 and r.real > 1e-12)
    found = km.equilibria(scenario)
    assert found.complete
    assert [e.totals["I"] for e in found] == pytest.approx([0, *expected], rel=1e-6)


def test_the_numerical_search_finds_what_elimination_finds():
    for name in ("leaky_vaccine", "malaria", "avian_influenza", "measles"):
        system = km.load(name)._system
        exact = sorted(system.total_infected(e._x) for e in km.equilibria(km.load(name)))
        searched = sorted(map(system.total_infected, search_equilibria(system, 0).states))
        assert searched == pytest.approx(exact, rel=1e-7)


def test_endemic_states_that_no_branch_from_r0_leads_to():
    model = km.Model("S -> I : 8*S*I^2\nI -> S : I")
    found = km.equilibria(km.Scenario(model, initial={"S": 0.5, "I": 0.5}))
    low, high = (1 - math.sqrt(0.5)) / 2, (1 + math.sqrt(0.5)) / 2
    assert [e.totals["I"] for e in found] == pytest.approx([0, low, high])
    assert [e.stability for e in found] == ["stable", "unstable", "stable"]


def test_rates_that_are_not_rational_say_that_the_list_may_be_short():
    model = km.Model("S -> I : 3*S*I*exp(-I)\nI -> S : I")
    found = km.equilibria(km.Scenario(model, initial={"S": 0.9, "I": 0.1}))
    infected = found[1].totals["I"]
    assert 3 * (1 - infected) * math.exp(-infected) == pytest.approx(1)
    assert not found.complete


def test_a_continuum_of_endemic_states_is_not_called_complete():
    model = km.Model("S -> A : 2*S*A\nS -> B : 2*S*B\nA -> S : A\nB -> S : B")
    found = km.equilibria(km.Scenario(model, initial={"S": 0.8, "A": 0.1, "B": 0.1}))
    assert not found.complete
    assert "continuum" in found.notes[0]


def test_a_closed_epidemic_below_threshold_is_neutral():
    (free,) = km.equilibria(km.load("sir").with_parameters(beta=0.1))
    assert free.stability == "neutral"


def test_a_count_of_deaths_has_no_equilibrium_value():
    model = km.Model("-> S : 1\nS -> : S\nS -> I : 3*S*I\nI -> D : I")
    free, endemic = km.equilibria(model).to_dict()["equilibria"]
    assert free["totals"] == {"S": 1, "I": 0, "D": 0}
    assert endemic["totals"] == {"S": pytest.approx(1 / 3), "I": pytest.approx(2 / 3), "D": None}


def test_coefficients_with_many_digits():
    """python-flint overflows when it sorts integer factors with large coefficients."""
    text = "-> S : m\nS -> A : a*S*A\nS -> B : b*S*B\nS -> : m*S\nA -> : g*A\nB -> : h*B"
    values = {
        "m": math.pi / 100,
        "a": math.e,
        "b": math.sqrt(5),
        "g": 1 / math.e,
        "h": math.tau / 9,
    }
    found = km.equilibria(km.Model(text, values))
    assert found.complete
    assert sorted(e.totals["S"] for e in found) == pytest.approx(
        sorted([1, values["g"] / values["a"], values["h"] / values["b"]])
    )


def test_a_state_that_overdraws_an_unnamed_pool_is_not_listed():
    found = km.equilibria(km.Model("-> I : 2*I*(1 - I)\nI -> : I\n-> I : I^3/2"))
    assert [e.totals["I"] for e in found] == pytest.approx([0, 2 - math.sqrt(2)])
