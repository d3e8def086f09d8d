"""Waits in every population and question, against stages that are written as compartments."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import kermack as km

WAITS = "S -> E : beta*S*I/N\nE -> I after erlang(L, 2)\nI -> R after erlang(D, 2)"
BY_HAND = """
S -> E : beta*S*(I + J)/N
E -> F : 2*E/L
F -> I : 2*F/L
I -> J : 2*I/D
J -> R : 2*J/D
"""
VALUES = {"beta": 0.6, "L": 2, "D": 4}
START = {"S": 290, "I": 10}
LINKS = [[0, 0.1], [0.3, 0]]
SEEDED = {"S": [195, 100], "I": [5, 0]}
BY_PLACE = {"D": [3, 6], "beta": [0.9, 0.3]}


def patches(staged, **keys):
    return km.Patches(sizes=[200, 100], **keys), SEEDED, BY_PLACE


POPULATIONS = {
    "migration": lambda own: patches(own, migration=dict.fromkeys(own("I"), LINKS)),
    "commuters": lambda own: patches(own, commuting=[[0, 40], [10, 0]], commuters=own("SI")),
    "ageing": lambda own: (
        km.Groups(contacts=[[2, 1], [2, 1]], sizes={"0-4": 200, "5+": 100}, ageing=own("SEI")),
        SEEDED,
        BY_PLACE,
    ),
    "households": lambda own: (
        km.Households({2: 1}, within=dict.fromkeys(own("I"), 0.4)),
        START,
        {},
    ),
    "network": lambda own: (km.Network(degrees={2: 0.5, 4: 0.5}), START, {}),
    "heterogeneous": lambda own: (
        km.Heterogeneous(susceptibility={"values": [0.5, 1.5], "weights": [1, 1]}),
        START,
        {},
    ),
}


def both(kind=None, **options):
    """The scenario with waits, and the one with stages written by hand."""
    found = []
    for text, stages in ((WAITS, {}), (BY_HAND, {"E": "EF", "I": "IJ"})):
        population, initial, values = None, START, {}
        if kind:
            own = lambda names, s=stages: [each for n in names for each in s.get(n, n)]  # noqa: E731
            population, initial, values = POPULATIONS[kind](own)
        found.append(
            km.Scenario(km.Model(text, VALUES | values), population, initial=initial, **options)
        )
    return found


def hides_stages(result):
    return "(stage" not in json.dumps(result.to_dict()) + repr(result)


@pytest.mark.parametrize("kind", POPULATIONS)
def test_every_population_carries_them(kind):
    scenario, by_hand = both(kind)
    found, expected = km.solve(scenario, 30, points=7), km.solve(by_hand, 30, points=7)
    assert list(found.totals) == ["S", "E", "I", "R"]
    assert found["I"] == pytest.approx(expected["I"] + expected["J"], rel=1e-6)
    if found.places:
        assert np.allclose(found.by_place["E"], expected.by_place["E"] + expected.by_place["F"])
    assert hides_stages(found)
    if kind == "ageing":  # without births it has no R0
        return
    r0, other = km.r0(scenario), km.r0(by_hand)
    assert (r0.value, r0.growth_rate) == pytest.approx((other.value, other.growth_rate))
    if kind in ("migration", "heterogeneous"):
        assert np.abs(np.linalg.eigvals(r0.F @ np.linalg.inv(r0.V))).max() == pytest.approx(
            r0.value
        )
    assert hides_stages(r0)


def test_runs_add_up_the_stages_before_they_are_summed_up(tmp_path):
    text = "I -> H after erlang(4, 3) : 0.25\nI -> R after erlang(8, 2) : 0.75"
    scenario = km.Scenario(
        km.Model(text), km.Patches(sizes=[40, 10]), initial={"I": [40, 10]}, outputs={"a": "I -> H"}
    )
    found = km.simulate(scenario, 6, runs=2000, seed=1, points=3, by_place=True, paths=True)
    admitted = 0.25 * stats.gamma(3, scale=4 / 3).cdf(6)
    left = 1 - admitted - 0.75 * stats.gamma(2, scale=4).cdf(6)
    assert found["I"].mean[-1] == pytest.approx(50 * left, rel=0.015)
    assert found["I"].sd[-1] == pytest.approx((50 * left * (1 - left)) ** 0.5, rel=0.06)
    assert found.outputs["a"].mean.sum() == pytest.approx(50 * admitted, rel=0.03)
    found.save(tmp_path / "runs.nc")
    saved = km.load_ensemble(tmp_path / "runs.nc")
    assert list(saved.to_xarray().compartment) == ["I", "H", "R"]
    assert hides_stages(saved)


def test_a_trigger_watches_the_whole_compartment():
    scenario, by_hand = both()
    found, expected = (
        km.solve(s.with_interventions({"name": "cut", "when": when, "scale": {"D": 0.5}}), 40)
        for s, when in ((scenario, "I > 30"), (by_hand, "I + J > 30"))
    )
    assert found.interventions["cut"][0][0] == pytest.approx(expected.interventions["cut"][0][0])
    assert found["R"] == pytest.approx(expected["R"], rel=1e-6)


def test_impact_counts_all_who_are_infected():
    scenario, by_hand = both(interventions=[{"from": 5, "scale": {"beta": 0.7}}])
    found, expected = (km.impact(each, 60).to_dict()["rows"] for each in (scenario, by_hand))
    (peak,), (other,) = found[1]["peaks"].values(), expected[1]["peaks"].values()
    assert peak == pytest.approx(other, rel=1e-5)


def test_people_are_moved_into_a_wait_but_not_out_of_one():
    scenario, by_hand = both(interventions=[{"at": 3, "move": "S -> E", "people": 20}])
    assert km.solve(scenario, 20)["R"] == pytest.approx(km.solve(by_hand, 20)["R"], rel=1e-6)
    with pytest.raises(km.InputError, match=r"removal\*I"):
        scenario.with_interventions({"move": "I -> R", "rate": 0.1})


def spread(sd=2.8, population=None, initial=START, **options):
    model = km.Model("S -> I : beta*S*I/N\nI -> R after gamma(5, sd)", {"beta": 0.5, "sd": sd})
    return km.Scenario(model, population, initial=initial, **options)


def growth(sd):
    from scipy.optimize import brentq

    return brentq(lambda r: 0.5 * (1 - (1 + r * sd**2 / 5) ** (-25 / sd**2)) / r - 1, 1e-3, 1)


def test_the_stages_grow_with_a_narrower_law_and_outputs_follow():
    scenario = spread(outputs={"ill": "I"}).with_parameters(sd=1.3)
    assert km.r0(scenario).growth_rate == pytest.approx(growth(1.3), rel=1e-3)
    found = km.solve(pickle.loads(pickle.dumps(scenario)), 20)
    assert found["ill"] == pytest.approx(found["I"])
    many = km.solve_many(spread(), {"sd": np.linspace(2.4, 3.4, 9)}, 20, points=3)
    one = km.solve(spread(2.4), 20, points=3)
    assert many.totals["I"][0] == pytest.approx(one["I"], rel=5e-3)


def test_a_spread_differs_by_stratum_or_is_set_by_an_intervention():
    apart = spread([2, 4], km.Patches(sizes=[300, 300]), {"S": [290, 290], "I": [10, 10]})
    found = km.solve(apart, 15, points=2).by_place["R"][-1]
    alone = [km.solve(spread(sd), 15, points=2)["R"][-1] for sd in (2, 4)]
    assert found == pytest.approx(alone, rel=3e-3)
    changed = spread(4, interventions=[{"from": 0, "set": {"sd": 2}}])
    assert km.solve(changed, 15, points=2)["R"][-1] == pytest.approx(alone[0], rel=3e-3)
    with pytest.raises(km.InputError, match="the sd is 0"):
        spread(interventions=[{"from": 5, "scale": {"sd": 0}}])
    with pytest.raises(km.InputError, match="linear series"):
        spread({"times": [0, 9], "values": [2, 3], "interpolate": "linear"})


def test_a_spread_is_swept_with_the_same_states():
    text = "-> S : 0.1\nS -> I : 0.3*S*I\nI -> after gamma(5, sd)\nS -> : 0.1*S\nI -> : 0.1*I"
    scenario = km.Scenario(km.Model(text, {"sd": 4}), initial={"S": 0.9, "I": 0.1})
    found = km.sweep(scenario, {"sd": (3.5, 6)}, workers=1)
    (point,) = found.bifurcations
    assert 3 * (1 - (1 + point.value**2 / 50) ** (-25 / point.value**2)) == pytest.approx(1, 1e-3)
    assert list(point.totals) == ["S", "I"]
    assert hides_stages(found)


def test_crowded_households_are_offered_fewer_stages():
    def crowded(law):
        model = km.Model(f"S -> I : S*I/N\nI -> R after {law}")
        return km.Scenario(model, km.Households({9: 1}, within=1), initial=START)

    with pytest.raises(km.InputError, match="further stages") as caught:
        km.r0(crowded("fixed(5)"))
    # Nine people in 11 compartments have 92,378 states, and in 12 they have 167,960.
    assert "fixed(5, stages = 9)" in caught.value.remedy


def test_the_report_and_the_exported_model(cli):
    km.copy_example("measured_periods", ".")
    run = cli("analyze", "measured_periods.toml", "--report", "page.html", "--out", "all.json")
    assert run.status == 0, run.err
    page = Path("page.html").read_text("utf-8")
    assert "lognormal(latent, 0.45*latent)" in page
    assert "(stage" not in run.out + page + Path("all.json").read_text("utf-8")
    km.to_sbml(scenario := km.load("measured_periods.toml"), "model.xml")
    found, expected = (km.solve(s, 60, points=3) for s in (km.load("model.xml"), scenario))
    assert found["R"] == pytest.approx(expected["R"], rel=1e-6)


def test_a_mean_is_fitted():
    import pandas

    scenario, by_hand = both()
    truth = km.solve(by_hand, 30, every=3)
    table = pandas.DataFrame({"time": truth.time, "value": truth["I"] + truth["J"]})
    data = {"file": table, "model": "I", "noise": "normal", "sd": 1}
    found = km.fit(scenario.with_parameters(D=7), data, {"D": (1, 10)}, workers=1)
    assert found.estimates["D"].value == pytest.approx(4, rel=1e-4)
