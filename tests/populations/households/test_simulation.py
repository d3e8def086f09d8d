import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from populations.households.household_cases import (
    SEIR,
    SEIRS,
    SILENT_CASES,
    SIR,
    SIR_BIRTHS,
    SIS,
    VALUES,
    inside,
    town,
)
from scipy.linalg import expm
from scipy.stats import chisquare

import kermack as km
from kermack.populations.households.apportion import whole_households
from kermack.populations.households.strata import Block
from kermack.system.faults import FINISHED
from kermack.system.process import Request, new_batch


def runs(scenario, count, until=math.inf, times=(), first=0):
    process = scenario.population._process(scenario._setting)
    process.prepare(Request(until))
    batch, extras = new_batch(process, 1, range(first, first + count), np.array(times))
    pickle.loads(pickle.dumps(process)).run(batch, extras)
    assert np.all(batch.status == FINISHED)
    return batch


@pytest.mark.parametrize("rule", ["frequency", "per-pair", "constant"])
def test_a_tiny_town_has_the_exact_distribution(rule):
    homes = [0, 0, 1, 1, 1]
    states = list(itertools.product("SIR", repeat=5))
    index = {state: k for k, state in enumerate(states)}
    generator = np.zeros((len(states), len(states)))
    for state, k in itertools.product(states, range(5)):
        mates = [own for own, home in zip(state, homes, strict=True) if home == homes[k]]
        force = 0.5 * state.count("I") / 5 + inside(rule, 0.3, mates.count("I"), len(mates))
        if state[k] != "R":
            target, rate = ("I", force) if state[k] == "S" else ("R", 0.25)
            generator[index[state], index[(*state[:k], target, *state[k + 1 :])]] = rate
    start = np.array([(s.count("I"), s.count("R")) == (2, 0) for s in states]) / 10
    chances = start @ expm(3 * (generator - np.diag(generator.sum(axis=1))))
    expected = np.bincount([6 * s.count("S") + s.count("I") for s in states], chances, 36)

    final = runs(town(SIR, {2: 1, 3: 1}, {"S": 3, "I": 2}, within_rule=rule), 100_000, 3.0).final
    seen, possible = np.bincount(6 * final[:, 0] + final[:, 1], minlength=36), expected > 1e-12
    assert not seen[~possible].any()
    assert chisquare(seen[possible], 100_000 * expected[possible]).pvalue > 1e-3


CHANGING = km.Model(
    """
    N = S + I + A + R
    S -> I : alpha*(1 + 0.5*sin(t))*S*(I + if(t < 8, 0.2, 1.5)*A)/N
    I -> A : sigma*I
    A -> R : if(t < 5, gamma, 2*gamma)*A
    A -> D : 0.1*A
    """,
    VALUES,
)


@pytest.mark.parametrize("model", [SIS, SEIR, SEIRS, SIR_BIRTHS, SILENT_CASES, CHANGING])
def test_a_large_town_follows_the_master_equation(model):
    scenario = town(model, {1: 3, 2: 3, 4: 2, 7: 1}, {"S": 48_000, "I": 2_000})
    times = [5.0, 10.0, 20.0]
    paths, course = runs(scenario, 20, 20.0, times).paths, km.solve(scenario, times=times)
    expected = np.array([course[name] for name in model.compartments]).T
    assert np.all(np.abs(paths.mean(axis=0) - expected) < 4.5 * paths.std(axis=0) / 20**0.5 + 5)


def test_the_outbreak_probability_and_the_final_size_are_those_of_the_analysis():
    scenario = town(SEIR, initial={"S": 2_399, "R": 600, "I": 1}, parameters={"alpha": 0.7})
    batch, expected = runs(scenario, 2_000), km.analyze(scenario)
    major = batch.infections > 300
    assert major.mean() == pytest.approx(expected.outbreak_probability, abs=0.035)
    attack = (batch.infections[major].mean() + 1) / 3_000
    assert attack == pytest.approx(expected.final_size.attack_rate, rel=0.005)
    assert np.array_equal(batch.infections, 2_399 - batch.final[:, 0])
    assert np.array_equal(batch.events, 3 * batch.infections + 1)


def test_cases_start_in_the_households_that_were_given():
    alone = {"parameters": {"alpha": 0, "beta": 1e6}, "people": 100}
    together = runs(town(SIR, 2, {"S": "rest", "I": [0.9, 0, 0.1]}, **alone), 20)
    apart = runs(town(SIR, 2, {"S": "rest", "I": [0.8, 0.2, 0]}, **alone), 20)
    assert np.all(together.final == [90, 0, 10])
    assert np.all(apart.final == [80, 0, 20])


def test_a_run_depends_only_on_its_seed_and_its_number():
    scenario = town(SIR, initial={"S": 490, "I": 10})
    assert np.array_equal(runs(scenario, 6).duration[4:], runs(scenario, 2, first=4).duration)


@given(st.dictionaries(st.integers(1, 12), st.floats(0.01, 1), min_size=1), st.integers(1, 10**7))
def test_the_town_holds_everybody_in_the_right_mix(amounts, people):
    shares = {size: amount / sum(amounts.values()) for size, amount in amounts.items()}
    blocks = {Block(size, (size,)): share for size, share in shares.items()}
    counts = {block.size: count for block, count in whole_households(blocks, people).items()}
    assert sum(size * count for size, count in counts.items()) == people
    assert len(counts.keys() - shares.keys()) <= 1
    households = people / sum(size * share for size, share in shares.items())
    assert all(abs(counts.get(size, 0) - households * shares[size]) < 12 for size in shares)


@pytest.mark.parametrize("initial", [{"S": 0.99, "I": 0.01}, {"S": "rest", "I": [0.98, 0.02]}])
def test_fractions_cannot_be_simulated(initial):
    with pytest.raises(km.InputError, match="whole people"):
        runs(town(SIS, 2, initial), 1, 1.0)
