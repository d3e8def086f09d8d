"""Models that break the assumptions behind a shortcut, in the populations that take it."""

import math

import numpy as np
import pytest

import kermack as km

SIR = "S -> I : 3*S*I/N\nI -> R : I"
STRAINS = "S -> I : 2*S*I/N\nI -> {0} : I\nS -> J : 3*S*J/N\nJ -> {0} : J"
VERTICAL = """S' = mu*(N - q*I) - b*S*I/N - mu*S
I' = b*S*I/N + q*mu*I - (g + mu)*I
R' = g*I - mu*R"""
GAMMA = {"distribution": "gamma", "cv": 0.5}


def scenario(text, population=None, parameters=None, **initial):
    return km.Scenario(
        km.Model(text, parameters), population, initial=initial or {"S": 999, "I": 1}
    )


@pytest.mark.parametrize(
    ("rate", "share"),
    [
        ("0.02*S*I/(1 + 0.009*S)", 1 - 1 / 11),
        ("4*(S/N)^2*I", 0.5),
        ("4*S*I/(1 + S + I + R)", 1 - 1.001 / 4),
        ("if(t < 5, 4*S*I/N, 0)", 0.75),
    ],
)
def test_the_share_to_immunise_follows_the_rate(rate, share):
    text = f"S -> I : {rate}\nI -> R : I"
    assert km.r0(scenario(text)).herd_immunity == pytest.approx(share)
    in_patches = km.r0(scenario(text, km.Patches([1000])))
    if in_patches.herd_immunity is None:
        assert any("not in proportion" in note for note in in_patches.notes)
    else:
        assert in_patches.herd_immunity == pytest.approx(share)


@pytest.mark.parametrize("population", [None, km.Groups([1000], [[1]])])
def test_infected_births_typed_as_equations(population):
    subject = scenario(VERTICAL, population, {"mu": 0.1, "b": 0.2, "g": 0.02, "q": 0.9})
    assert "-> I" in [flow.arrow for flow in subject.model.flows]
    assert km.r0(subject).value == pytest.approx(0.29 / 0.12)
    assert km.r0(subject).herd_immunity == pytest.approx(0.85)


def test_two_strains():
    initial = {"S": 998, "I": 1, "J": 1}
    varied = km.analyze(scenario(STRAINS.format("R"), km.Heterogeneous(GAMMA), **initial))
    assert varied.to_dict()["r0"]["value"] == pytest.approx(3)
    assert "major_attack_rate" not in km.analyze(scenario(STRAINS.format("R"), **initial)).details


def test_an_annealed_network_of_one_degree_is_well_mixed_while_conditions_change():
    annealed = km.Network(degrees={1: 1}, closure="annealed")
    for text in (SIR + "\nS -> V : S/50", SIR.replace("3", "if(t < 2, 0.8, 3)")):
        expected = km.outbreak_probability(scenario(text))
        assert km.outbreak_probability(scenario(text, annealed)) == pytest.approx(
            expected, rel=1e-3
        )


def test_susceptibility_that_differs_while_conditions_change():
    """By Kendall (1948), 1/p is 1 plus the integral of one over the expected cases."""
    late = scenario(SIR.replace("3", "if(t < 2, 0.8, 3)"), km.Heterogeneous(GAMMA))
    expected = 1 / (1 + math.expm1(0.4) / 0.2 + math.exp(0.4) / 2)
    assert km.outbreak_probability(late) == pytest.approx(expected, rel=1e-6)
    # As among people who are alike, vaccination ends the growth before it is an outbreak.
    for population in (None, km.Heterogeneous(GAMMA)):
        assert km.outbreak_probability(scenario(SIR + "\nS -> V : S/2", population)) == 0


def test_cases_that_travel_for_ever_without_infecting_are_no_outbreak():
    text = "S -> E : 3*S*I/N\nE -> I : sigma*E\nI -> R : I"
    patches = km.Patches([600, 400], migration={"all": 0.1})
    assert km.outbreak_probability(scenario(text, patches, {"sigma": 0}, S=990, I=10)) == 0


def test_a_kink_is_no_hopf_point():
    text = "S' = 100 - 0.1*S - b*S*I\nI' = b*S*I - 0.2*I - min(I, 20)"
    found = km.sweep(scenario(text, None, {"b": 0.001}), {"b": (0.0002, 0.002)}, workers=1)
    assert "hopf" not in [p.type for p in found.bifurcations if abs(p.value - 0.00157895) < 1e-7]
    assert "fold" in [point.type for point in found.bifurcations]


def test_persistence_leaves_out_what_the_first_cases_cannot_reach():
    absent = scenario(STRAINS.format("S"), S=99_990, I=10)
    found = km.persistence(absent, method="linear-noise")
    assert (found.mean["I"], found.mean["J"]) == pytest.approx((50_000, 0), abs=2)
    apart = scenario(
        "S -> I : b*S*I/N\nI -> S : I", km.Patches([15_000] * 2), {"b": [2, 3]}, S="rest", I=[10, 0]
    )
    assert km.persistence(apart, method="linear-noise").mean["I"] == pytest.approx(7_500, abs=2)


def test_a_fixed_n_is_not_read_as_a_total_that_shrinks():
    groups = km.Groups([500, 500], [[0.5, 0.5], [0.5, 0.5]])
    with pytest.raises(km.NotApplicable, match="I -> R"):
        km.final_size(scenario("S -> I : 2*S*I/N\nI -> : I", groups, {"N": 1000}))
    kept = km.final_size(scenario("S -> I : 2*S*I/N\nI -> R : I", groups, {"N": 1000}))
    assert 1 - kept.attack_rate_limit == pytest.approx(math.exp(-2 * kept.attack_rate_limit))


def test_hosts_that_die_out_have_an_empty_disease_free_state():
    text = "-> S : S/2\nS -> : (1 + S + I)*S\nS -> I : 3*S*I\nI -> : (1.5 + S + I)*I"
    assert km.r0(scenario(text, S=1, I=0.1)).value == 0


@pytest.mark.parametrize("rest", ["I -> R : 0*I", "I -> R : I\nR -> I : R"])
def test_counted_cases_that_never_clear(rest):
    result = km.analyze(scenario("S -> I : 3*S*I/N\n" + rest))
    assert result.r0 is None
    assert result.final_size.attack_rate == pytest.approx(1)


def test_a_trait_whose_tail_decides_r0_is_not_cut_short():
    def with_cv(cv):
        people = km.Heterogeneous(trait={"g": {"distribution": "gamma", "cv": cv}})
        return scenario("S -> I : S*I/N/2\nI -> R : g*I", people, {"g": 1})

    assert km.r0(with_cv(0.4)).value == pytest.approx(0.5 / (1 - 0.4**2), rel=1e-4)
    result = km.analyze(with_cv(0.9))
    assert (result.r0, result.final_size) == (None, None)
    assert any("far tail" in note for note in result.notes)


def test_a_group_that_drains_while_others_meet_it():
    groups = km.Groups([300, 700], [[3, 1], [0.5, 1]], migration={"all": [[0, 0.05], [0, 0]]})
    result = km.analyze(scenario("S -> I : S*I/N\nI -> S : I", groups))
    assert (result.r0, result.equilibria) == (None, None)
    assert any("empties the group" in note for note in result.notes)


def test_solving_on_until_the_last_cases_underflow():
    text = "S -> I : 2*S*I/N\nI -> T : I\nI -> T : 3*I*T/N\nT -> R : T"
    subject = scenario(text, km.Network(degrees={2: 0.5, 4: 0.5}), S=498, I=2)
    assert km.solve(subject, 1500)["R"][-1] == pytest.approx(km.solve(subject, 100)["R"][-1])


def test_a_saturating_factor_among_people_who_differ():
    text = "S -> I : 3*S*I/N*(1 - exp(-I))\nI -> R : I"
    nearly_alike = km.Heterogeneous({"distribution": "gamma", "cv": 1e-4})
    expected = km.solve(scenario(text), 10)["R"]
    assert km.solve(scenario(text, nearly_alike), 10)["R"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("burst", ["100 V : I", "100 V + D : I", "100 V after erlang(1, 3)"])
def test_virions_of_a_burst_are_not_the_cells_that_they_came_from(burst):
    model = km.Model(f"T -> I : T*V/1e5\nI -> {burst}\nV -> : 2*V")
    found = km.analyze(km.Scenario(model, initial={"T": 1000, "V": 5000}))
    assert found.r0.value == pytest.approx(0.5)
    assert found.outbreak_probability == 0
    share = found.final_size.attack_rate  # each virion ever present infects for a time of 1/2
    assert 1 - share == pytest.approx(np.exp(-(5000 + 1e5 * share) / 2e5))


@pytest.mark.parametrize(
    "lysis", ["I*Z", "I*T/1000", "I*(1 + V/1e9)", "I/2 + I*Z/2", "2*I/(1 + Z)"]
)
def test_a_burst_may_be_brought_on_by_others(lysis):
    """Half of the cells burst, and a virion infects one with probability 1/20."""
    text = f"T -> I : T*V/1e4\nI -> 100 V : {lysis}\nI -> : I\nV -> : 2*V\n-> Z : 1\nZ -> : Z"
    found = km.analyze(km.Scenario(km.Model(text), initial={"T": 1000, "I": 1e-9, "Z": 1}))
    assert found.r0.value == pytest.approx(2.5)
    assert km.Model(text).roles.new_infections == (0,)


@pytest.mark.parametrize("entry", ["T + V -> I", "V + T -> I"])
@pytest.mark.parametrize(
    "release", ["I -> 100 V : I", "I -> 100 V : I*Z", "I -> : I\n-> V : 100*I"]
)
def test_a_virion_that_is_used_up_may_be_written_first(entry, release):
    """It enters a cell with probability 1/21."""
    text = f"{entry} : T*V/1e4\n{release}\nV -> : 2*V\n-> Z : 1\nZ -> : Z"
    for named in ({}, {"infected": ["I", "V"], "new_infections": [entry]}):
        model = km.Model(text, **named)
        assert model.roles.susceptible == ("T",)
        found = km.r0(km.Scenario(model, initial={"T": 1000, "V": 1e-9, "Z": 1}))
        assert found.value == pytest.approx(100 / 21)


def test_a_contact_that_gives_several_cases_is_no_burst():
    model = km.Model("S -> 5 I : 0.4*S*I/1000\nI -> : I")
    found = km.final_size(km.Scenario(model, initial={"S": 1000, "I": 1e-9}))
    assert found.attack_rate_limit == pytest.approx(0.79681213)
