"""Invasion numbers, against closed forms and the equilibria's own eigenvalues."""

import pytest

import kermack as km
from kermack.analysis.strains import invasion_numbers

TWO = "S -> A : 3*S*A/N\nA -> S : A\nS -> B : 1*S*B/N\nB -> S : 0.5*B"


def numbers(scenario):
    points = km.equilibria(scenario)
    return invasion_numbers(scenario._system, points), points


def two(text=TWO, population=None):
    return km.Scenario(km.Model(text), population, initial={"S": 98, "A": 1, "B": 1})


@pytest.mark.parametrize(
    "population",
    [None, km.Groups([60, 40], contacts=[[0.6, 0.4], [0.6, 0.4]]), km.Households({1: 1}, within=1)],
    ids=["well-mixed", "groups", "households"],
)
def test_with_full_cross_immunity_it_is_the_ratio_of_the_r0s(population):
    found = {(n.invader, n.resident): n.value for n in numbers(two(TWO, population))[0]}
    assert found == pytest.approx({(("A",), ("B",)): 3 / 2, (("B",), ("A",)): 2 / 3})


def test_superinfection_is_a_gain_for_one_and_a_loss_for_the_other():
    result = km.analyze(two(TWO + "\nA -> B : 0.6*A*B/N"))
    found = {n["invader"][0]: n["value"] for n in result.to_dict()["invasion_numbers"]}
    assert found == pytest.approx({"B": (1 / 3 + 0.6 * 2 / 3) / 0.5, "A": 1.5 / (1 + 0.3)})
    assert "B against endemic A: 1.467, so it can invade." in repr(result)


@pytest.mark.parametrize("name", ["coinfection_gao2016", "strains_restif2007", "hiv_tb_roeger2009"])
def test_it_grows_as_the_equilibrium_is_left(name):
    found, points = numbers(km.load(name))
    assert len(found) == 2
    for each in found:
        assert each.value > 1
        assert each.resident_is_stable
        assert each.growth_rate == pytest.approx(points[each.equilibrium].eigenvalues[0].real)


def test_a_pair_closure_says_that_it_has_none():
    with pytest.raises(km.NotApplicable, match="under this closure"):
        numbers(two(TWO, km.Network(degrees={3: 1})))


def test_one_strain_has_none():
    assert numbers(km.load("measles"))[0] == ()
