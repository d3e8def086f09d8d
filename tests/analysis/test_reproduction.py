import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy

import kermack as km

SEIR = "S -> E : beta*S*I/N\nE -> I : sigma*E\nI -> R : gamma*I"
P = {"beta": 0.5, "sigma": 0.4, "gamma": 0.25}


def test_seir_against_its_closed_forms():
    result = km.r0(km.Model(SEIR, P))
    beta, sigma, gamma = sympy.symbols("beta sigma gamma")
    assert result.formula == beta / gamma
    assert result.latex == r"\frac{\beta}{\gamma}"
    assert result.symbolic["V"] == sympy.Matrix([[sigma, 0], [-sigma, gamma]])
    assert result.symbolic["K"] == sympy.Matrix([[beta / gamma, beta / gamma], [0, 0]])
    assert result.F.tolist() == [[0, 0.5], [0, 0]]
    growth = (-0.65 + math.sqrt(0.65**2 + 4 * 0.25 * 0.4)) / 2
    assert result.growth_rate == pytest.approx(growth)
    assert result.doubling_time == pytest.approx(math.log(2) / growth)
    assert result.herd_immunity == 0.5
    assert result.right_eigenvector == pytest.approx({"E": 1, "I": 0})
    assert result.left_eigenvector == pytest.approx({"E": 0.5, "I": 0.5})
    assert all(result.conditions.values())


def test_the_formula_is_a_sum_over_routes():
    formula = km.r0(km.load("avian_influenza")).formula
    assert str(formula) == "beta/(gamma + mu) + beta_V*omega/(rho*(gamma + mu))"


@pytest.mark.parametrize("name", ["measles", "leaky_vaccine", "malaria", "avian_influenza"])
def test_elasticities_match_the_formulas_derivatives(name):
    scenario = km.load(name)
    result, values = km.r0(scenario), scenario.parameters
    for parameter, value in values.items():
        slope = float(result.formula.diff(sympy.Symbol(parameter)).subs(values))
        assert result.elasticities[parameter] == pytest.approx(
            slope * value / result.value, abs=1e-7
        )


def test_each_strain_has_its_own_number():
    text = "S -> A : a*S*A\nS -> B : b*S*B\nA -> S : A\nB -> S : 2*B"
    result = km.r0(km.Model(text, {"a": 1.5, "b": 5}))
    assert [(c.infected, c.value, str(c.formula)) for c in result.cycles] == [
        (("A",), 1.5, "a"),
        (("B",), 2.5, "b/2"),
    ]
    assert result.elasticities == {"a": 0, "b": 1}
    tied = km.r0(km.Model(text, {"a": 2.5, "b": 5}))
    assert tied.elasticities == {"a": None, "b": None}
    assert "not smooth" in tied.notes[0]


def test_herd_immunity_of_one_host_needs_r0_squared():
    result = km.r0(km.load("malaria"))
    assert result.herd_immunity_by_pool["Sh"] == pytest.approx(1 - 1 / result.value**2)


def test_r_along_a_trajectory_follows_the_susceptible():
    course = km.solve(km.Scenario(km.Model(SEIR, P), initial={"S": 900, "I": 100}), 40)
    assert course.r_effective == pytest.approx(2 * course["S"] / 1000)
    reduced = km.Model("I' = beta*I*(1 - I) - gamma*I", P)
    course = km.solve(km.Scenario(reduced, initial={"I": 0.1}), 40)
    assert course.r_effective == pytest.approx(2 * (1 - course["I"]))


def test_changing_rates_are_held_at_a_stated_time():
    model = km.Model(SEIR.replace("beta", "beta*if(t < 10, 1, 0.25)"), P)
    assert km.r0(model, at=20).value == 0.5
    assert str(km.r0(model, at=20).formula) == "beta/(4*gamma)"
    assert "t = 20" in km.r0(model, at=20).notes[0]


def test_past_the_bound_on_algebra_the_numbers_still_come_in_any_thread():
    size = range(9)
    lines = [f"S -> I{i} : b{i}*S*I{i}\nI{i} -> S : g{i}*I{i}" for i in size]
    lines += [f"I{i} -> I{j} : m{i}{j}*I{i}" for i in size for j in size if i != j]
    values = {f"m{i}{j}": 0.1 + i / 50 + j / 70 for i in size for j in size}
    values |= {f"b{i}": 2.0 for i in size} | {f"g{i}": 1.0 for i in size}
    scenario = km.Scenario(km.Model("\n".join(lines), values), initial={"S": 0.9, "I0": 0.1})
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(km.analyze, scenario).result()
    assert result.r0.value == pytest.approx(2)
    assert result.r0.formula is None
    assert any("bound on work" in note for note in result.notes)
    assert result.equilibria[-1].totals["S"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("name", "parameter", "expected", "side"),
    [
        ("sis", "beta", 1 / 55, "above"),
        ("sis", "gamma", 0.025, "below"),
        ("leaky_vaccine", "sigma", (0.22 / 3 - 0.02) / 0.2, "above"),
        ("leaky_vaccine", "phi", 0.04 / 0.55, "below"),
    ],
)
def test_thresholds(name, parameter, expected, side):
    found = km.threshold(km.load(name), parameter)
    assert (found.value, found.spreads) == (pytest.approx(expected, rel=1e-9), side)


def test_a_threshold_at_the_edge_of_a_share_and_none_at_all():
    text = "-> S : 1 - p\nS -> : S\nS -> I : beta*S*I\nI -> : I"
    for start in (0, 0.3):
        model = km.Model(text, {"p": start, "beta": 500})
        assert km.threshold(model, "p").value == pytest.approx(0.998)
    found = km.threshold(km.Model(SEIR, P), "sigma")
    assert found.value is None
    assert "No value" in found.notes[0]
    assert np.isfinite(found.current)
