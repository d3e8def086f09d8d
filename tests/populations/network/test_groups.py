"""Groups on a network, against the same model flattened by hand and exact master equations."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import chisquare

import kermack as km

CLOSURES = ["annealed", "individual", "pairwise", "edge-based"]
SIR = "S -> I : beta*v*S*I/N\nI -> R : gamma*I"
SIS = SIR.replace("-> R", "-> S")
BETA, V, GAMMA = np.array([0.3, 0.15]), np.array([0.5, 1.4]), np.array([0.4, 0.7])
VALUES = {"beta": {"group": list(BETA)}, "v": {"a": V[0], "default": V[1]}, "gamma": GAMMA}
GRAPH = nx.stochastic_block_model([12, 18], [[0.5, 0.08], [0.08, 0.25]], seed=3)
nx.set_node_attributes(GRAPH, {node: "ab"[node >= 12] for node in GRAPH}, "role")


def grouped(text, closure="pairwise", initial=None, values=VALUES, graph=GRAPH, groups="role"):
    network = km.Network(graph, closure=closure, groups=groups, of_infector=["v"])
    return km.Scenario(km.Model(text, values), network, initial=initial or {"S": "rest", "I": 3})


def flattened(text, closure):
    """Each group has compartments of its own, and each node is named."""
    lines, end = [], text[-11]
    for g, own in enumerate("ab"):
        force = f"({V[0]}*Ia + {V[1]}*Ib)/N"
        lines += [f"S{own} -> I{own} : {BETA[g]}*S{own}*{force}"]
        lines += [f"I{own} -> {end}{own} : {GAMMA[g]}*I{own}"]
    initial = {"Ia": [0], "Ib": [20], "Sa": [*range(1, 12)], "Sb": [*{*range(12, 30)} - {20}]}
    model = km.Model("\n".join([*lines, "N = Sa + Sb + Ia + Ib" + " + Ra + Rb" * (end == "R")]))
    return km.Scenario(model, km.Network(GRAPH, closure=closure), initial=initial)


@pytest.mark.parametrize(
    ("text", "closure"), [*[(SIR, name) for name in CLOSURES], (SIS, "pairwise"), (SIS, "annealed")]
)
def test_it_is_the_model_flattened_by_hand(text, closure):
    ours, flat = grouped(text, closure, {"S": "rest", "I": [0, 20]}), flattened(text, closure)
    found, expected = km.solve(ours, 6, points=2), km.solve(flat, 6, points=2)
    assert found.places == ("a", "b")
    assert_allclose(found.by_place["I"][-1], [expected["Ia"][-1], expected["Ib"][-1]], rtol=1e-6)
    assert km.r0(ours).growth_rate == pytest.approx(km.r0(flat).growth_rate, rel=1e-9)
    late = km.solve(flat, 300, points=2)
    if text == SIR:
        by_group = list(km.final_size(ours).by_place.values())
        assert_allclose(by_group, [late["Ra"][-1] / 12, late["Rb"][-1] / 18], rtol=1e-6)
    else:
        endemic = km.equilibria(ours)[-1]
        assert_allclose(endemic.state["I"], [late["Ia"][-1], late["Ib"][-1]], rtol=1e-6)
        assert endemic.stability == "stable"
    if closure == "annealed":
        assert km.outbreak_probability(ours) == pytest.approx(km.outbreak_probability(flat))
    other = ours.with_parameters(beta=np.array([0.1, 0.2]))
    assert other._system.channels is ours._system.channels


@pytest.mark.parametrize("closure", CLOSURES)
def test_one_group_changes_nothing(closure):
    values = {"beta": 0.3, "v": 1, "gamma": 0.5}
    ours = grouped(SIR, closure, values=values | {"beta": [0.3]}, groups=["all"] * 30)
    plain = km.Scenario(
        km.Model(SIR, values), km.Network(GRAPH, closure=closure), initial=ours.initial
    )
    found, expected = km.analyze(ours), km.analyze(plain)
    assert found.r0.value == pytest.approx(expected.r0.value, rel=1e-10)
    assert found.final_size.by_place["all"] == pytest.approx(expected.final_size.attack_rate)
    limit = expected.final_size.attack_rate_limit
    assert found.final_size.attack_rate_limit == pytest.approx(limit)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 2), min_size=30, max_size=30), st.sampled_from(CLOSURES[:2]))
def test_identical_groups_change_nothing_in_mean_field(labels, closure):
    values = {"beta": 0.3, "v": 1, "gamma": 0.5}
    ours = grouped(SIS, closure, values=values | {"v": {"default": 1}}, groups=labels)
    plain = km.Scenario(
        km.Model(SIS, values), km.Network(GRAPH, closure=closure), initial=ours.initial
    )
    assert_allclose(km.solve(ours, 4)["I"], km.solve(plain, 4)["I"], rtol=1e-6)
    found, expected = (km.equilibria(each)[-1].details["by_degree"] for each in (ours, plain))
    assert_allclose(found["prevalence"], expected["prevalence"], rtol=1e-8)


def test_runs_follow_the_master_equation():
    graph, of = nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3)]), [0, 1, 1, 0]
    states = list(itertools.product(range(3), repeat=4))
    generator = np.zeros((81, 81))
    for (k, state), node in itertools.product(enumerate(states), graph):
        force = sum(V[of[other]] for other in graph[node] if state[other] == 1)
        if state[node] < 2:
            after = states.index((*state[:node], state[node] + 1, *state[node + 1 :]))
            generator[k, after] = 3 * BETA[of[node]] * force if not state[node] else GAMMA[of[node]]
    start = np.array([0.5 * (state in ((0, 1, 0, 0), (0, 0, 1, 0))) for state in states])
    expected = 6_000 * start @ expm(2 * (generator - np.diag(generator.sum(axis=1))))
    initial = {"S": "rest", "I": {"b": 1}}
    text = SIR.replace("beta", "3*beta")
    scenario = grouped(text, initial=initial, graph=graph, groups={"a": [0, 3], "b": [1, 2]})
    process, rng = scenario.population._process(scenario._setting), np.random.default_rng(0)
    first = np.repeat(np.unique(process.start(40, rng), axis=0), 3_000, axis=0)
    last = process.advance(first, 0.0, 2.0, process.p, rng)
    seen, common = np.bincount(last.states // 2 @ [27, 9, 3, 1], minlength=81), expected > 1e-9
    assert not seen[~common].any()
    assert chisquare(seen[common], expected[common]).pvalue > 1e-3
    assert (last.flows[:, 1] == last.totals[:, 2]).all()

    runs = km.simulate(
        scenario, 2, runs=3_000, seed=1, workers=1, by_place=True, transmissions=True
    )
    ever = expected @ (np.array(states) > 0) / 6_000
    found = runs.to_xarray()["place_infections_mean"].to_numpy()[0]
    assert_allclose(found, np.bincount(of, ever), atol=0.05)
    assert len(runs.transmissions) == round(3_000 * found.sum())


def test_groups_come_from_attributes_and_tables_alike(tmp_path):
    nx.write_graphml(nx.Graph(GRAPH.edges), tmp_path / "plain.graphml")
    with_roles = nx.Graph(GRAPH.edges)
    nx.set_node_attributes(with_roles, dict(GRAPH.nodes(data="role")), "role")
    nx.write_gexf(with_roles, tmp_path / "roles.gexf")
    rows = "".join(f"{role},{node}\n" for node, role in GRAPH.nodes(data="role"))
    (tmp_path / "roles.csv").write_text(f"role,person\n{rows}b,99\n")
    expected = km.r0(grouped(SIR, "individual")).value
    for edges, groups in [("roles.gexf", "role"), ("plain.graphml", "roles.csv")]:
        (path := tmp_path / "s.toml").write_text(
            f'model = """\n{SIR}\n"""\n[parameters]\nbeta = [0.3, 0.15]\n'
            "v = { a = 0.5, b = 1.4 }\n"
            f'gamma = {{ group = [0.4, 0.7] }}\n[population]\nkind = "network"\nedges = "{edges}"\n'
            f'groups = "{groups}"\nof_infector = ["v"]\nclosure = "individual"\n'
        )
        assert km.r0(km.load(path)).value == pytest.approx(expected)
    assert "were left out: 99" in " ".join(km.load(path)._system.notes)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"closure": "super-compact"}, "no groups\nSet closure .*pairwise"),
        ({"groups": "rol"}, "Did you mean 'role'"),
        ({"groups": {0: "a", 1: "b"}}, "no group is given for node 2"),
        ({"groups": {"a": range(20), "b": range(19, 30)}}, "node '19' is in two groups"),
        ({"groups": ["a", "b"]}, "each of the 30 nodes"),
        ({"values": VALUES | {"beta": {"a": 1, "c": 2}}}, "unknown group 'c'"),
        ({"values": VALUES | {"gamma": [1, 2, 3]}}, "3 values for 2 groups"),
        ({"initial": {"S": "rest", "I": {"a": 13}}}, "13 nodes in the group 'a'"),
        ({"initial": {"S": {"a": 10, "b": 19}, "I": {"a": 1}}}, "19 nodes in the group 'b'"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(km.InputError, match=cause):
        km.r0(grouped(SIS, **options))
