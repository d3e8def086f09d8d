"""Both filters against a dense matrix exponential of a master equation that is written out here."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import kermack as km
from kermack.fitting.exact_filter import ExactFilter
from kermack.fitting.fit import likelihood_of
from kermack.fitting.particle_filter import ParticleFilter
from kermack.fitting.problem import Problem
from kermack.fitting.stochastic import drawn

SIR = km.Model(
    "S -> I : beta*S*I/N \n I -> R : gamma*I", {"beta": 2.0, "gamma": 0.7, "rho": 0.6, "first": 2}
)
START = {"S": 6, "I": 2}


def table(times, values, **keys):
    return {"file": pd.DataFrame({"time": times, "cases": values}), **keys}


def dense(start, moves, rows, jumps=None):
    """`moves(state, t)` yields rates and results. `rows` has, by time, the chance of the data given
    the states at the last such time and at this one. `jumps` has a map of states by time."""
    jumps, states = jumps or {}, [start]
    for state in states:
        after = [new for t in (0, *rows) for rate, new in moves(state, t) if rate]
        after += [jump(state) for jump in jumps.values()]
        states += [new for new in dict.fromkeys(after) if new not in states]
    index, unit = {state: k for k, state in enumerate(states)}, np.eye(len(states))
    shares, passage = unit[0], unit
    for t, end in itertools.pairwise([0, *sorted({*rows, *jumps})]):
        generator = 0 * unit
        for state in states:
            for rate, new in moves(state, t):
                if rate:
                    generator[index[state]] += rate * (unit[index[new]] - unit[index[state]])
        passage = passage @ expm(generator * (end - t))
        if end in jumps:
            passage = passage @ unit[[index[jumps[end](state)] for state in states]]
        if end in rows:
            columns = np.array(states).T
            shares = shares @ (passage * rows[end](columns[:, :, None], columns[:, None]))
            passage = unit
    return np.log(shares.sum())


def sir(beta=lambda state, t: 2.0, gamma=0.7):
    def moves(state, t):
        s, i = state
        yield beta(state, t) * s * i / 8, (s - 1, i + 1)
        yield gamma * i, (s, i - 1)

    return moves


def poisson(value, mean):
    return stats.poisson.pmf(value, np.maximum(mean, 0))


def each(values, chance):
    return {t: lambda a, b, y=y: chance(y, a, b) for t, y in enumerate(values, 1)}


def prevalence(y, before, now):
    return poisson(y, now[1])


PREVALENCE = table([1, 2, 3], [3, 2, 2], model="I", noise="poisson")


def plain():
    return (
        km.Scenario(SIR, initial=START),
        [PREVALENCE],
        dense((6, 2), sir(), each([3, 2, 2], prevalence)),
    )


def counts_with_a_gap():
    data = table([1, 2, 4], [2, 1, 1], model="rho*infections", dispersion=3)
    rows = each(
        [2, 1, 0, 1], lambda y, a, b: stats.nbinom.pmf(y, 3, 3 / (3 + 0.6 * (a[0] - b[0]).clip(0)))
    )
    rows[3] = lambda a, b: 1
    return km.Scenario(SIR, initial=START), [data], dense((6, 2), sir(), rows)


def exact_counts_and_a_share():
    data = [table([1, 2, 3], [3, 1, 0], model="S -> I", noise="none")]
    survey = pd.DataFrame({"time": [3], "cases": [4], "tested": [9]})
    data += [{"file": survey, "model": "R/N", "out_of": "tested"}]
    rows = each([3, 1], lambda y, a, b: a[0] - b[0] == y)
    rows[3] = lambda a, b: (a[0] == b[0]) * stats.binom.pmf(4, 9, 1 - (b[0] + b[1]) / 8)
    return km.Scenario(SIR, initial=START), data, dense((6, 2), sir(), rows)


def running_total_and_overlapping_counts():
    data = [table([1, 2, 3], [1, 3, 4], model="cumulative(I -> R)", noise="none")]
    data += [table([2, 3], [3, 2], model="I -> R", interval=2, noise="poisson")]
    rows = each([1, 3, 4], lambda y, a, b: 8 - b[0] - b[1] == y)
    expected = dense((6, 2), sir(), rows) + np.log(poisson(3, 3) * poisson(2, 3))
    return km.Scenario(SIR, initial=START), data, expected


def counts_that_the_state_does_not_show():
    model = km.Model("S -> I : S*I/2 \n I -> S : I")

    def moves(state, t):
        i, cases = state
        yield (4 - i) * i / 2 * (cases < 4), (i + 1, cases + 1)
        yield i, (i - 1, cases)

    rows = each([2, 1], lambda y, a, b: b[1] - a[1] == y)
    data = table([1, 2], [2, 1], noise="none")
    return km.Scenario(model, initial={"S": 3, "I": 1}), [data], dense((1, 0), moves, rows)


def a_series_and_an_intervention():
    scenario = km.Scenario(
        SIR,
        initial=START,
        parameters={"rho": {"times": [0, 2], "values": [1, 0.5]}},
        interventions=[km.Intervention("pause", from_=0.5, until=1.25, scale={"beta": 0})],
    )
    moves = sir(lambda state, t: 0 if 0.5 <= t < 1.25 else 2)
    rows = each([3, 2], prevalence) | {3: lambda a, b: poisson(2, b[1] / 2)}
    knots = dict.fromkeys([0.5, 1.25], lambda state: state)
    return scenario, [PREVALENCE | {"model": "rho*I"}], dense((6, 2), moves, rows, knots)


def by_group():
    groups = km.Groups([3, 2], [[2, 1], [1.5, 0.5]], names=["a", "b"])
    scenario = km.Scenario(SIR, groups, initial={"S": [2, 2], "I": [1, 0]})
    frame = pd.DataFrame({"time": [1, 1, 2, 2], "age": [*"abab"], "cases": [1, 2, 1, 0]})

    def moves(state, t):
        s, i, z, j = state
        yield 2 * s * (2 * i / 3 + j / 2), (s - 1, i + 1, z, j)
        yield 2 * z * (1.5 * i / 3 + 0.5 * j / 2), (s, i, z - 1, j + 1)
        yield 0.7 * i, (s, i - 1, z, j)
        yield 0.7 * j, (s, i, z, j - 1)

    rows = each(
        [(1, 2), (1, 0)], lambda y, a, b: poisson(y[0], a[0] - b[0]) * poisson(y[1], a[2] - b[2])
    )
    rows[2.5] = lambda a, b: poisson(1, b[3])
    data = [{"file": frame, "by": "age", "noise": "poisson"}]
    data += [table([2.5], [1], model="I", where="b", noise="poisson")]
    return scenario, data, dense((2, 1, 2, 0), moves, rows)


def a_move_at_the_time_of_a_row():
    cull = km.Intervention("doses", at=1, move="S -> R", people=2)
    jumps = {1: lambda state: (max(state[0] - 2, 0), state[1])}
    expected = dense((6, 2), sir(), each([3, 2, 2], prevalence), jumps)
    return km.Scenario(SIR, initial=START, interventions=[cull]), [PREVALENCE], expected


def a_trigger():
    alarm = km.Intervention("alarm", when="I > 3", until="I < 2", scale={"beta": 0.05})

    def moves(state, t):
        for rate, (s, i) in sir(lambda *_: 0.1 if state[2] else 2)(state[:2], t):
            yield rate, (s, i, int(i > 3 or (state[2] and i >= 2)))

    expected = dense((6, 2, 0), moves, each([3, 2, 2], prevalence))
    return km.Scenario(SIR, initial=START, interventions=[alarm]), [PREVALENCE], expected


def a_rate_that_reads_the_clock():
    model = km.Model("S -> I : if(t < 1.5, 2, 0.2)*S*I/N \n I -> R : 0.7*I")
    moves, knots = sir(lambda state, t: 2 if t < 1.5 else 0.2), {1.5: lambda state: state}
    expected = dense((6, 2), moves, each([3, 2, 2], prevalence), knots)
    return km.Scenario(model, initial=START), [PREVALENCE], expected


def households_that_add_nothing():
    scenario = km.Scenario(SIR, km.Households(2, within=0), initial=START)
    return scenario, *plain()[1:]


def traits_that_hardly_differ():
    population = km.Heterogeneous(susceptibility={"distribution": "gamma", "cv": 0.01})
    return km.Scenario(SIR, population, initial=START), *plain()[1:]


def a_complete_graph():
    import networkx as nx

    model = km.Model("S -> I : S*I/4 \n I -> R : 0.7*I")
    return km.Scenario(model, km.Network(nx.complete_graph(8)), initial=START), *plain()[1:]


LISTED = [
    plain,
    counts_with_a_gap,
    exact_counts_and_a_share,
    running_total_and_overlapping_counts,
    counts_that_the_state_does_not_show,
    a_series_and_an_intervention,
    by_group,
]
UNLISTED = [
    a_move_at_the_time_of_a_row,
    a_trigger,
    a_rate_that_reads_the_clock,
    households_that_add_nothing,
    traits_that_hardly_differ,
    a_complete_graph,
]


@pytest.mark.parametrize("case", LISTED + UNLISTED)
def test_each_filter_gives_the_likelihood_of_the_master_equation(case):
    scenario, data, expected = case()
    problem = Problem(scenario, data, {})
    chosen = pickle.loads(pickle.dumps(likelihood_of(problem, stochastic=True)))
    assert isinstance(chosen, ExactFilter if case in LISTED else ParticleFilter)
    if case in LISTED:
        assert chosen.log_likelihood(np.empty(0)) == pytest.approx(expected, abs=1e-10)
    estimate = ParticleFilter(problem, count=60_000).log_likelihood(np.empty(0))
    assert estimate == pytest.approx(expected, abs=0.05)


@pytest.fixture(scope="module")
def exact_prevalence():
    data = table([1, 2, 3], [3, 2, 2], model="I", noise="none")
    return ExactFilter(Problem(km.Scenario(SIR, initial=START), [data], ["beta", "gamma"]))


@given(st.floats(0.1, 20), st.floats(0.05, 3))
def test_one_listing_serves_all_values(exact_prevalence, beta, gamma):
    assert exact_prevalence.log_likelihood(np.array([0.0, gamma])) == -np.inf
    expected = dense(
        (6, 2), sir(lambda *_: beta, gamma), each([3, 2, 2], lambda y, a, b: b[1] == y)
    )
    assert exact_prevalence.log_likelihood(np.array([beta, gamma])) == pytest.approx(expected)


@pytest.mark.parametrize(("rate", "left"), [(1e-3, 200), (3.0, 299), (1.0, 110)])
def test_rare_data_keeps_its_digits(rate, left):
    scenario = km.Scenario(km.Model(f"I -> R : {rate}*I"), initial={"I": 300})
    problem = Problem(scenario, [table([1], [left], model="I", noise="none")], {})
    expected = stats.binom.logpmf(left, 300, np.exp(-rate))
    assert ExactFilter(problem).log_likelihood(np.empty(0)) == pytest.approx(expected, rel=1e-11)


def test_few_particles_and_a_fractional_start_leave_the_likelihood_unbiased():
    scenario = km.Scenario(SIR, initial={"S": "8 - first", "I": "first"})
    noisy = ParticleFilter(Problem(scenario, [PREVALENCE], {"first": (1, 4)}), count=5)
    found = np.exp([noisy.attempt((np.array([1.25]), seed)) for seed in range(150)])
    ends = np.exp([dense((8 - i, i), sir(), each([3, 2, 2], prevalence)) for i in (1, 2)])
    assert found.mean() == pytest.approx(ends @ [0.75, 0.25], abs=3.5 * stats.sem(found))


@given(st.lists(st.sampled_from([0, 1e-9, 0.3, 1]), min_size=1, max_size=9), st.integers(1, 50))
def test_resampling_gives_each_its_share_to_within_one(weights, count):
    weights = np.array([*weights, 0.5, 0])
    copies = np.bincount(
        drawn(weights, count, np.random.default_rng(count)), minlength=len(weights)
    )
    assert np.all(np.abs(copies - count * weights / weights.sum()) < 1 + 1e-9)
    assert copies.sum() == count
    assert not copies[weights == 0].any()


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (table([1, 2], [3, 5], model="S", noise="none"), {}, "line 2: the data is impossible"),
        (table([0, 2], [3, 2], model="I", noise="none"), {}, "line 1: the data is impossible"),
        (table([1, 2], [3, 5], model="S", noise="none"), {"particles": 50}, "none of 50 particles"),
        (PREVALENCE, {"particles": 1}, "the number of particles"),
        (PREVALENCE, {"particles": 50, "stochastic": False}, "Add --stochastic"),
    ],
)
def test_what_cannot_be_is_refused(data, options, words):
    with pytest.raises(km.InputError, match=words):
        km.fit(
            km.Scenario(SIR, initial=START), [data], evaluate=True, **{"stochastic": True} | options
        )


def test_unknowns_that_the_chain_cannot_have_are_refused():
    scenario = km.Scenario(SIR, initial={"S": "1000*rho", "I": 2})
    with pytest.raises(km.InputError, match="rho changes the initial values by fractions"):
        km.fit(scenario, [PREVALENCE], {"rho": (0.1, 1)}, stochastic=True)
    data = table([1, 2], [3, 2], model="rho*I", noise="none")
    with pytest.raises(km.InputError, match="hardly any value of rho"):
        km.fit(km.Scenario(SIR, initial=START), [data], ["rho"], stochastic=True)
