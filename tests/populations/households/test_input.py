import numpy as np
import pandas as pd
import pytest
from populations.households.household_cases import SEIRS, SIR, SIS, VALUES, town
from scipy import stats

import kermack as km

SCENARIO = """
model = '''
S -> I : alpha*S*I/N
I -> R : gamma*I
'''
[parameters]
alpha = 0.4
gamma = 0.25
[initial]
S = 995
I = 5
[population]
kind = "households"
within = 0.3
sizes = SIZES
"""


def shares(sizes, **options):
    system = town(SIS, sizes, **options)._system
    return dict(zip(system.states.sizes.tolist(), system.shares, strict=True))


def notes(sizes, **options):
    return " ".join(town(SIS, sizes, **options)._system.notes)


@pytest.mark.parametrize(
    "sizes",
    [
        {1: 0.25, 3: 0.75},
        {"3": 75, "1": 25},
        {1: "gamma", 3: "1 - gamma"},
        {"One person": 250, "2 people": 0, "3 or more people": 750, "All households": 1000},
        [1, 0, 3],
        np.array([0.25, 0, 0.75]),
        pd.Series({1: 5, 3: 15}),
        pd.DataFrame({"households": [5, 15], "size": [1, 3]}),
        stats.rv_discrete(values=([1, 3], [0.25, 0.75])),
    ],
)
def test_sizes_in_every_form(sizes):
    assert shares(sizes) == pytest.approx({1: 0.25, 3: 0.75})


@pytest.mark.parametrize(
    "text",
    [
        "household_size,percent\n1,25\n3,75\n",
        "Size;Share\n1;0,25\n3+;0,75\n",
        "size\thouseholds\n0 people\t0\n1 person\t1000\nmore than 2\t3000\nTotal\t4000\n",
        "persons,share\n1,25%\n≥3,75%\n",
        "E92000001\n0.25\n0\n0.75\n",
        "household size\n3\n1\n3\n3\n",
    ],
)
def test_census_files(text, tmp_path):
    (tmp_path / "sizes.csv").write_text(text, encoding="utf-8")
    assert shares(tmp_path / "sizes.csv") == pytest.approx({1: 0.25, 3: 0.75})


def test_public_census_files(data):
    assert shares(data / "households/Malawi_household_sizes.csv")[9] == pytest.approx(0.039)
    england = data / "households/england_hh_size_dist.csv"
    assert shares(england)[2] == pytest.approx(0.342365943)
    assert "households of 1 to 8 people" in notes(england)


def test_assumptions_are_stated():
    assert "taken to have exactly 3" in notes({1: 1, "3+": 1})
    assert shares({1: 1, "3+": 1}, open_mean=4.25) == pytest.approx({1: 0.5, 4: 0.375, 5: 0.125})
    assert "sum to 0.9" in notes({1: 0.4, 2: 0.5})
    assert "below 1 (13.5%" in notes(stats.poisson(2))
    assert shares(stats.poisson(1.5, loc=1))[2] == pytest.approx(stats.poisson(1.5).pmf(1))


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ({0: 1}, "not a positive whole number"),
        ({-2: 1}, "not a positive whole number"),
        ({2.5: 1}, "not a positive whole number"),
        ({"big": 1}, "not a positive whole number"),
        ({"3-2": 1}, "not a single size"),
        ({"2-4": 1, 4: 1}, "'2-4' overlaps size 4"),
        ({1: -0.5, 2: 1.5}, "negative"),
        ({1: float("nan")}, "not a finite number"),
        ({1: "gamma - 1", 2: 1}, "negative"),
        ({1: 0}, "no households"),
        ({}, "no households"),
        ({2: 1, "2": 1}, "given twice"),
        ({"2+": 1, 3: 1}, "overlaps"),
        (None, "'sizes' is missing"),
        (object(), "not a table"),
        (stats.poisson, "with its parameters"),
        ({10**12: 1}, "1,000,000,000,001 states"),
    ],
)
def test_bad_sizes(sizes, cause):
    with pytest.raises(km.InputError, match=cause):
        shares(sizes)


def test_classes_of_sizes_are_split_evenly(tmp_path):
    expected = {1: 0.3, 2: 0.2, 3: 0.2, 4: 0.1, 5: 0.1, 6: 0.1}
    assert shares({1: 30, "2–3": 40, "4 to 5 people": 20, "6+": 10}) == pytest.approx(expected)
    header = (
        "Country or area,Average household size (number of members),1 member,2-3 members,"
        "4-5 members,6 or more members,Under age 15 years,Aged 60 or over\n"
    )
    (path := tmp_path / "un.csv").write_text(header + "Utopia,2.9,30,40,20,10,35.5,..\n")
    assert shares(path) == pytest.approx(expected)
    assert "2-3, 4-5 are split evenly" in " ".join(town(SIR, path)._system.notes)
    path.write_text(path.read_text() + "Erewhon,2.2,40,40,15,5,30,20\n")
    with pytest.raises(km.InputError, match="Choose one row"):
        shares(path)
    chosen = {"file": path, "rows": {"Country or area": "Utopia"}}
    assert shares(chosen) == pytest.approx(expected)


def test_too_many_states_are_counted_and_refused():
    with pytest.raises(km.InputError, match=r"4,598,125 states, above the limit of 100,000"):
        km.r0(town(SEIRS, [1] * 100))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"within": -1}, "negative"),
        ({"within": "bta"}, "Did you mean 'beta'"),
        ({"within": [0.1, 0.2]}, "not a number"),
        ({"within": {"J": 1}}, "unknown infected compartment"),
        ({"within": {}}, "no rate for I"),
        ({"within": {"I": 1, "R": 1}}, "does not count as infected"),
        ({"within_rule": "frequncy"}, "Did you mean 'frequency'"),
        ({"within_rule": "constant", "within_exponent": 1}, "both given"),
        ({"open_mean": 7}, "no open class"),
        ({"people": 500}, "add up to 10000"),
        ({"initial": {"S": 0}}, "all 0"),
        ({"initial": {"S": "rest", "I": [0.5, 0.2]}}, "sum to 0.7"),
        ({"initial": {"S": "rest", "I": [0.5, 0.2, 0.3]}}, "household of 1 cannot have 2"),
        ({"initial": {"S": "rest", "I": {9: [1]}}}, "no households of size '9'"),
        ({"initial": {"I": [0.5, 0.5]}}, "are not in I"),
        ({"initial": {"R": [1], "I": [1]}}, "each given as shares"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(km.InputError, match=cause):
        km.r0(town(SIR, **options))


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("I -> : mu*I", "change the size of a household"),
        ("-> S : mu*S", "change the size of a household"),
        ("-> S : mu*(1 + sin(t))*I\nI -> : mu*I", "change the size of a household"),
        ("R -> S : mu*sqrt(R)", "not linear"),
        ("N = S + I + R\n-> C : gamma*I", "running count"),
        ("N = S + I + R\nR -> S + C : mu*R", "does not move one person"),
        ("N = S + I + R\nU -> W : mu*U*I\nS -> I : mu*S*W\nW -> U : mu*W", "hosts and vectors"),
    ],
)
def test_models_that_households_cannot_carry(more, cause):
    with pytest.raises(km.NotApplicable, match=cause):
        km.r0(town(km.Model(f"{SIR.text}\n{more}", VALUES)))


@pytest.mark.parametrize(
    ("initial", "people", "totals"),
    [
        ({"S": 0.99, "I": [0.98, 0.02, 0]}, None, [0.99, 0.01, 0]),
        ({"S": "rest", "I": {2: [0.98, 0.02]}, "R": 100}, 1000, [890, 10, 100]),
        ({"S": "rest", "I": 0.01}, 1000, [990, 10, 0]),
        ({"S": "rest", "I": 3}, 1000, [997, 3, 0]),
        ({"S": 0.99, "I": 0.01}, 1000, [990, 10, 0]),
    ],
)
def test_initial_values(initial, people, totals):
    system = town(SIR, 2, initial, people=people)._system
    assert system.totals(system.initial) == pytest.approx(totals)


def test_a_disease_free_state_of_another_size_is_refused():
    homes = km.Households(2, within=0.3)
    scenario = km.Scenario(SIR, homes, initial={"S": 99, "I": 1}, disease_free={"S": 1})
    with pytest.raises(km.InputError, match="same total"):
        km.r0(scenario)


def test_errors_name_the_line(cli, tmp_path):
    (tmp_path / "sizes.csv").write_text("size,share\n1,0.5\n2,-0.5\n")
    for sizes, place in (('"sizes.csv"', "sizes.csv, line 3"), ("{ 0 = 1 }", "town.toml, line 15")):
        (tmp_path / "town.toml").write_text(SCENARIO.replace("SIZES", sizes))
        run = cli("analyze", "town.toml")
        assert run.status == 2
        assert place in run.err


def test_the_commands(cli, tmp_path):
    (tmp_path / "town.toml").write_text(SCENARIO.replace("SIZES", '{ 1 = 1, "3+" = 1 }'))
    found = cli("analyze", "town.toml", "--json").json
    assert found["r0"]["kind"] == "household"
    assert found["equilibria"][0]["households"] == {"1": [1, 0], "3": [1, 0, 0, 0]}
    assert sum(found["household_final_size"]["3"]["distribution"]) == pytest.approx(1)
    endemic = cli("analyze", "couples", "--json").json
    assert endemic["household_prevalence"] == [{"2": pytest.approx(0.6513878)}]
    assert "secondary attack rate" in cli("analyze", "town.toml").out
    course = cli("solve", "couples", "--until", 5, "--json").json
    assert course["observables"]["P_1"][0] == pytest.approx(0.02)
    assert course["settling"]["kind"] == "endemic"


def test_imported_cases_are_refused_with_a_move_that_works():
    def seeded(move):
        seeds = km.Intervention("seeds", at=5, move=move, people=3)
        return town(SIR, initial={"S": 1000}).with_interventions(seeds)

    with pytest.raises(km.NotApplicable, match="'S -> I' for imported cases"):
        km.solve(seeded("-> I"), 6)
    assert km.solve(seeded("S -> I"), times=[4, 5])["I"] == pytest.approx([0, 3])
