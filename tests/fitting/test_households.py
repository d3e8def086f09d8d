import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import kermack as km
from kermack.fitting.households import FinalSizes
from kermack.fitting.maximum import climb
from kermack.fitting.problem import Problem
from kermack.fitting.unknowns import Space

SIR = km.Model("S -> I : alpha*S*I/N \n I -> R : I", {"alpha": 1.5, "a": 0.5, "q": 0.7})
SEIR = km.Model("S -> E : alpha*S*I/N \n E -> I : E/3 \n I -> R : I", SIR.parameters)
ROWS = [(1, 0, 6), (1, 1, 2), (2, 0, 9), (2, 1, 3), (2, 2, 2), (3, 0, 5), (3, 1, 2), (3, 3, 4)]
LONG = pd.DataFrame(ROWS, columns=["size", "infected", "households"])


def town(model=SIR, sizes=(1, 1, 1), rule="per-pair", **more):
    population = km.Households(list(sizes), within="a", within_rule=rule)
    return km.Scenario(model, population, initial={"S": 1e6, "I": 1}, **more)


def block(file=LONG, **keys):
    return {"file": file, "kind": "households", "escape": "q"} | keys


def shares(size, q, force):
    """By the jump chain of one household. `force(i, size)` acts on each susceptible."""
    mass = {(size - i, i): stats.binom.pmf(i, size, 1 - q) for i in range(size + 1)}
    for s, i in itertools.product(range(size, -1, -1), range(size, 0, -1)):
        share = s * force(i, size) / (s * force(i, size) + i) if s + i <= size and s else 0
        for after, part in (((s - 1, i + 1), share), ((s, i - 1), 1 - share)):
            mass[after] = mass.get(after, 0) + part * mass.get((s, i), 0)
    return [mass[size - k, 0] for k in range(size + 1)]


def expected(q=0.7, force=lambda i, n: 0.5 * i):
    return sum(count * math.log(shares(n, q, force)[k]) for n, k, count in ROWS)


def height(scenario, *data):
    return km.fit(scenario, list(data), evaluate=True).log_likelihood


FORCES = {
    "per-pair": lambda i, n: i,
    "frequency": lambda i, n: i / (n - 1),
    "constant": lambda i, n: 1,
}


@given(st.sampled_from(list(FORCES)), st.floats(0, 5), st.floats(0.01, 0.99))
def test_the_likelihood_is_that_of_the_jump_chain(rule, a, q):
    scenario = town(rule=rule, parameters={"a": a, "q": q})
    force = FORCES[rule]
    assert height(scenario, block()) == pytest.approx(expected(q, lambda i, n: a * force(i, n)))


def test_latency_the_towns_sizes_and_the_rate_outside_change_nothing():
    lockdown = km.Intervention("lockdown", from_=5, scale={"alpha": 0.2})
    for scenario in (
        town(SEIR, [0, 1]),
        town(parameters={"alpha": 0}),
        town(interventions=[lockdown]),
    ):
        assert height(scenario, block()) == pytest.approx(expected())


def test_without_escape_the_epidemic_decides():
    q = 0.5
    for _ in range(200):
        cases = sum(np.arange(n + 1) @ shares(n, q, lambda i, n: 0.5 * i) for n in (1, 2, 3))
        q = math.exp(-1.5 * cases / 6)
    assert height(town(), block(escape=None)) == pytest.approx(expected(q), rel=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "infected,1,2,3\n0,6,9,5\n1,2,3,2\n2,,2,0\n3,-,-,4\nTotal,8,14,11\n",
        "No. infected,size 1,size 2,size 3,total\n0,6,9,5,20\n1,2,3,2,7\n2,0,2,0,2\n3,0,0,4,4\n",
        "size,0,1,2,3\n1,6,2,,\n2,9,3,2,\n3,5,2,0,4\n",
        "household_id,household size,cases\n"
        + "".join(f"{n}{k}{j},{n},{k}\n" for n, k, count in ROWS for j in range(count)),
        "n,k,count\n" + "".join(f"{n},{k},{count}\n" for n, k, count in ROWS),
    ],
)
def test_each_layout_reads_the_same(text, tmp_path):
    (path := tmp_path / "survey.csv").write_text(text)
    assert height(town(), block(path)) == pytest.approx(expected())


def test_final_sizes_add_to_a_series():
    series = {"file": pd.DataFrame({"time": [1, 2], "cases": [2, 5]}), "noise": "poisson"}
    found = km.fit(town(), [block(), series], evaluate=True)
    assert found.log_likelihood == pytest.approx(expected() + height(town(), series))
    own = found.to_dict()["data"][0]
    assert (own["kind"], own["rows"], own["total"]) == ("households", 8, 33)
    assert own["size"][-4:] == [3] * 4
    assert own["infected"][-4:] == [0, 1, 2, 3]
    assert own["observed"][-4:] == [5, 2, 0, 4]
    assert own["fitted"][-4:] == pytest.approx(11 * np.array(shares(3, 0.7, lambda i, n: i / 2)))


def test_the_maximum_for_couples_has_a_closed_form():
    problem = Problem(town(), [block(rows={"size": 2}, size="size")], {"a": (0, 9), "q": (0, 1)})
    space = Space(problem.unknowns)
    density = FinalSizes(problem, problem.others[0]).density(space)
    found = space.values(climb(density, space.point(problem.present)).x)
    q = (9 / 14) ** 0.5
    assert found == pytest.approx([2 * q * (1 - q) * 14 / 3 - 1, q], rel=1e-3)


@pytest.mark.parametrize(
    ("scenario", "data", "words"),
    [
        (town, block(LONG.replace({"infected": {3: 4}})), "line 8: a household of 3 cannot have 4"),
        (town, block(LONG.replace({"households": {9: -9}})), "line 3: -9 is negative"),
        (town, block(LONG.assign(households=LONG.households / 2)), "not a whole number"),
        (town, block(LONG.rename(columns={"infected": "x"})), "which column holds the infected"),
        (
            town,
            block(LONG.rename(columns={"households": "x"})),
            "which column holds the households",
        ),
        (town, block(escape=1.2), "escape is a chance"),
        (town, block(escape=1), "line 2: the data is impossible"),
        (town, block(escape="p"), "'p'"),
        (town, block(noise="poisson"), "unknown key"),
        (lambda: town(sizes=[1, 1]), block(escape=None), "no households of 3"),
        (lambda: km.Scenario(SIR, initial={"S": 9, "I": 1}), block(), "this population has none"),
        (
            lambda: town(km.Model("S -> I : alpha*S*I/N \n I -> S : I", SIR.parameters)),
            block(),
            "infected again",
        ),
        (
            lambda: town(interventions=[km.Intervention("masks", from_=5, scale={"a": 0.5})]),
            block(),
            "changes in time",
        ),
    ],
)
def test_bad_input(scenario, data, words):
    with pytest.raises(km.InputError, match=words):
        height(scenario(), data)


def test_a_profile_ends_where_the_ranges_end_its_quantity():
    found = km.fit(town(), [block(rows={"size": 2}, size="size")], {"a": (0, 9), "q": (0, 1)})
    assert found["q"].value == pytest.approx((9 / 14) ** 0.5, rel=1e-3)
    q = found["q"].value
    assert found["a"].value == pytest.approx(2 * q * (1 - q) * 14 / 3 - 1, rel=1e-2)
