"""Interventions and outputs by stratum, in households and on networks, against plain groups."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kermack as km

SIZES, NAMES = [30_000, 20_000], ["a", "b"]
MODEL = "S -> I : beta*S*I/N\nI -> R : gamma*I"
GROUPS = km.Groups(SIZES, [[0.6, 0.4]] * 2, names=NAMES)


def scenario(population, where, contacts=1):
    ramp = {"times": [0, 6], "values": [0.9 / contacts, 0.5 / contacts], "interpolate": "linear"}
    interventions = [
        {"name": "care", "when": "I > 2000", "scale": {"gamma": 2}, "where": ["a"]},
        {"name": "doses", "from": 1, "move": "S -> R", "people": 1_500, **where},
        {"name": "campaign", "at": 2, "move": "S -> R", "share": 0.2, "where": ["b"]},
    ]
    return km.Scenario(
        km.Model(MODEL, {"beta": ramp, "gamma": {"a": 0.2, "b": 0.3}}),
        population,
        initial={"S": "rest", "I": 1_000},
        interventions=interventions,
        outputs={"ended": "I -> R"},
    )


def singles():
    members = {"a": [1, 0], "b": [0, 1], "households": SIZES}
    return km.Combined({"home": km.Households(members=members, within=0), "group": GROUPS})


def network():
    graph = km.random_graph({4: 1}, sum(SIZES), seed=1)
    return km.Network(graph, groups=np.repeat(NAMES, SIZES), closure="annealed")


@pytest.mark.parametrize(
    ("population", "where", "contacts"),
    [(singles, {}, 1), (singles, {"where": ["b"]}, 1), (network, {"where": ["b"]}, 4)],
)
def test_the_equations_and_the_runs_are_those_of_groups(population, where, contacts):
    expected = km.solve(scenario(GROUPS, where), 6, points=3).to_dict()
    ours = scenario(population(), where, contacts)
    found = km.solve(ours, 6, points=3).to_dict()
    options = {"runs": 12, "seed": 1, "workers": 1, "by_place": True, "annealed": contacts > 1}
    runs = km.simulate(ours, 6, points=3, **options).to_dict()
    for name in ("infections", "ended"):
        counts = expected["cumulative_by_place"][name]
        assert_allclose(found["cumulative_by_place"][name], counts, rtol=1e-6)
        assert_allclose(runs["cumulative_by_place"][name]["mean"], counts, rtol=0.05)


def test_a_network_says_what_it_cannot_share_out():
    with pytest.raises(km.NotApplicable, match="among groups"):
        km.simulate(scenario(network(), {}, 4), 6, runs=1, workers=1)
