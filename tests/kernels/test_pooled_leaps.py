"""Tau-leaping in many strata, whose counts are small."""

import numpy as np
import pytest
from scipy import stats

import kermack as km
from kermack.kernels.leaping import FROM_STRATA

COUNT = FROM_STRATA


def leaped(text, initial, until, runs, leap=0.03, **options):
    population = km.Patches(names=range(COUNT), **options)
    scenario = km.Scenario(km.Model(text, {}), population, initial=initial)
    return scenario, km.simulate(scenario, until, runs=runs, seed=1, points=2, workers=1, leap=leap)


@pytest.mark.parametrize("people", [3, 300, 10**5, 10**12])
def test_survivors_are_binomial_in_each_stratum(people):
    """Nothing refills A, so steps are exact at any tolerance, but for the hazard's midpoint."""
    runs = leaped("A -> : A", {"A": [people] * COUNT}, 0.4, 150, leap=0.2)[1]
    found = runs.to_xarray()
    mean, sd = (found[f"place_final_{key}"][0].to_numpy() for key in ("mean", "sd"))
    exact = stats.binom(people, np.exp(-0.4))
    assert mean.mean() == pytest.approx(exact.mean(), abs=4 * exact.std() / (150 * COUNT) ** 0.5)
    assert (sd**2).mean() == pytest.approx(exact.var(), rel=0.05)


def test_a_chain_of_single_people_has_no_error_of_first_order():
    """At this tolerance, a step that lets nobody pass two compartments would be 5% off."""
    text = "A -> B : A\nB -> C : 2*B\nC -> : C/2\nB -> : B\n-> A : 1"
    start = {name: [1] * COUNT for name in "ABC"}
    scenario, runs = leaped(
        text, start, 3, 300, leap=0.2, migration={"B": np.roll(np.eye(COUNT), 1, 1)}
    )
    for name, expected in km.solve(scenario, 3).totals.items():
        assert runs.final[name].mean == pytest.approx(expected[-1], rel=0.02)


def test_a_rare_flow_is_fed_by_strata_that_are_mostly_empty():
    start = {"A": [2] * COUNT, "B": [2, 0] * (COUNT // 2)}
    scenario, runs = leaped("A -> B : A\nB -> : B\nB -> C : B/20", start, 1, 1_000, leap=0.2)
    assert runs.final["C"].mean == pytest.approx(km.solve(scenario, 1).totals["C"][-1], rel=0.04)


def test_an_outbreak_among_commuters_keeps_its_odds_and_its_size():
    trips = 30 * np.roll(np.eye(COUNT // 2), 1, axis=1) + 1
    towns = km.Patches([600] * (COUNT // 2), commuting=trips, away=1)
    both = km.Combined({"region": towns, "age": km.Groups([1, 2], [[3, 1], [0.5, 1]])})
    model = km.Model("S -> I : 0.9*S*I/N\nI -> R : I", {})
    scenario = km.Scenario(model, both, initial={"S": "rest", "I": 1})
    seen = km.simulate(scenario, runs=150, seed=1, workers=1, leap=0.05).to_dict()["outbreaks"]
    assert seen["probability"] == pytest.approx(km.outbreak_probability(scenario), abs=0.12)
    limit = km.final_size(scenario).attack_rate_limit
    assert seen["attack_rate"]["mean"] == pytest.approx(limit, abs=0.003)


def test_a_flow_out_of_an_empty_compartment_is_refused():
    with pytest.raises(km.KermackError, match="below"):
        leaped("A -> B : 1", {"A": [0] + [900] * (COUNT - 1), "B": 10**5}, 5, 1)


@pytest.mark.parametrize("count", [2, COUNT])
def test_leaps_follow_interventions_and_count_outputs(count):
    ages = km.Groups([1, 1], [[3, 1], [1, 1]], names=["0-9", "10+"], ageing=True)
    towns = km.Patches([2e6 / count] * (count // 2), commuting=99 * np.eye(count // 2)[::-1])
    scenario = km.Scenario(
        km.Model("-> S : N/99\nS -> I : beta*S*I/N\nI -> R : I\nR -> : R/9", {"beta": 0.6}),
        km.Combined({"region": towns, "age": ages}),
        initial={"S": "rest", "I": 20_000},
        outputs={"recoveries": "I -> R"},
        interventions=[
            {"name": "lockdown", "when": "I > 60000", "scale": {"beta": 0.5}},
            {"name": "doses", "from": 2, "move": "S -> R", "people": 40_000, "where": ["10+"]},
        ],
    )
    expected = km.solve(scenario, 4, points=5).to_dict()
    runs = km.simulate(scenario, 4, runs=10, seed=1, points=5, workers=1, leap=0.03)
    found = runs.to_dict()
    for name in ("infections", "recoveries"):
        assert found["outputs"][name]["mean"] == pytest.approx(expected["outputs"][name], rel=0.02)
    assert runs.final["S"].mean == pytest.approx(expected["totals"]["S"][-1], rel=0.005)


def test_every_operation_in_a_rate_and_flows_that_take_two():
    text = "A -> B : A*exp(-t)*(1 - B/(A + B + 9))\n2 B -> C : B*B/4000\n-> A : 50*sqrt(C + 1)"
    start = {"A": np.linspace(2_000, 9_000, COUNT).round(), "B": [500] * COUNT}
    scenario, runs = leaped(text, start, 2, 5)
    for name, expected in km.solve(scenario, 2).totals.items():
        assert runs.final[name].mean == pytest.approx(expected[-1], rel=0.004)


def test_a_negative_rate_in_the_last_stratum_is_refused():
    with pytest.raises(km.KermackError, match="negative"):
        leaped("A -> B : A - 5", {"A": [900] * (COUNT - 1) + [1]}, 0.1, 1)


def test_a_seed_gives_the_same_runs_for_any_workers():
    scenario = leaped("A -> B : A\nB -> : B", {"A": [500] * COUNT}, 1, 1)[0]
    one, two = (
        km.simulate(scenario, 1, runs=70, seed=3, workers=workers, leap=0.1, paths=True).paths["B"]
        for workers in (1, 2)
    )
    assert (one == two).all()
    assert len(np.unique(one, axis=0)) == 70
