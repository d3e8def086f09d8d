"""The generation time, against closed forms and the Euler-Lotka equation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import simpson

import kermack as km

SEIR = "S -> E : beta*S*I/N\nE -> I : sigma*E\nI -> R : gamma*I"
RATES = st.floats(0.05, 5)


def seir(population=None, **values):
    model = km.Model(SEIR, {"beta": 1.0, "sigma": 0.5, "gamma": 0.25} | values)
    return km.Scenario(model, population, initial={"S": 999, "I": 1})


@given(RATES, RATES, RATES)
def test_seir_has_its_closed_forms(sigma, gamma, rate):
    found = km.generation_time(seir(sigma=sigma, gamma=gamma))
    assert found.mean == pytest.approx(1 / sigma + 1 / gamma)
    assert found.sd == pytest.approx(np.hypot(1 / sigma, 1 / gamma))
    assert found.r0(rate) == pytest.approx((1 + rate / sigma) * (1 + rate / gamma))
    assert found.growth_rate(found.r0(rate)) == pytest.approx(rate)


@pytest.mark.parametrize("patches", [1, 210])
def test_the_density_at_any_times(patches):
    times = np.array([7.0, -1.0, 0.0, 2.5, 30.0])
    population = km.Patches([1000 / patches] * patches) if patches > 1 else None
    found = km.generation_time(seir(population))
    expected = 0.5 * (np.exp(-0.25 * times) - np.exp(-0.5 * times)) * (times > 0)
    assert found.density(times) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["couples", "influenza_network", "water_tien2010"])
def test_it_solves_the_euler_lotka_equation(name):
    found, r0 = km.generation_time(km.load(name)), km.r0(km.load(name))
    times = np.linspace(0, found.mean + 25 * found.sd, 4001)
    density = found.density(times)
    assert simpson(density * times, x=times) == pytest.approx(found.mean, rel=1e-5)
    discounted = simpson(density * np.exp(-r0.growth_rate * times), x=times)
    assert r0.value * discounted == pytest.approx(1, rel=1e-5)
    assert found.r0(r0.growth_rate) == pytest.approx(r0.value)


def test_with_vectors_each_infection_is_a_generation():
    found = km.generation_time(km.load("seasonal_vectors"))
    assert found.mean == pytest.approx((1 / 0.02 + 1 / 0.1) / 2)
    assert found.r0(0.01) ** 2 == pytest.approx((1 + 0.01 / 0.02) * (1 + 0.01 / 0.1))
    assert "vector to host" in " ".join(repr(found).split())


def test_it_is_that_of_the_strain_with_the_largest_r0():
    text = "S -> A : 3*S*A/N\nA -> R : 2*A\nS -> B : 0.2*S*B/N\nB -> R : 0.1*B"
    found = km.generation_time(km.Scenario(km.Model(text), initial={"S": 98, "A": 1, "B": 1}))
    assert (found.infected, found.mean) == (("B",), pytest.approx(10))
    assert found.growth_rate(3) == pytest.approx(0.2)


def test_the_command_converts_both_ways(cli):
    mean = cli("analyze", "sir", "--json").json["generation_time"]["mean"]
    found = cli("generation", "sir", "--doubling-time", 3, "--json").json
    assert found["r0"] == pytest.approx(1 + mean * np.log(2) / 3)
    found = cli("generation", "sir", "--r0", 4, "--json", "--plot", "density.png").json
    assert found["growth_rate"] == pytest.approx(3 / mean)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--growth-rate -1000", "fall no faster"),
        ("--growth-rate nan", "finite"),
        ("--r0 -1", "0 or more"),
        ("--doubling-time 0", "above 0"),
        ("--r0 2 --growth-rate 1", "Give one"),
        ("--set beta=0", "R0 is 0"),
    ],
)
def test_bad_input_gets_a_remedy(cli, options, words):
    run = cli("generation", "sir", *options.split())
    assert run.status == 2
    assert words in run.err
