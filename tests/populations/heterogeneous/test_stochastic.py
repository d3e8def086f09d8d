import itertools
from collections import Counter

import numpy as np
import pytest
from populations.heterogeneous.differing import INFECTION, family, gamma, scenario
from scipy import optimize, sparse, special, stats
from scipy.sparse.linalg import expm_multiply

import kermack as km
from kermack.kernels.sellke import threshold_table
from kermack.populations.heterogeneous.families import family_member
from kermack.system.process import Request, new_batch

LEVELS = {0.3: 0.6, 2.5: 0.4}
CLASSES = {"values": list(LEVELS), "weights": list(LEVELS.values())}
RUNS = 20_000


def runs_of(subject, until=np.inf, runs=RUNS, first=0):
    process = subject.population._process(subject._setting)
    process.prepare(Request(until))
    batch, extras = new_batch(process, 7, range(first, first + runs), np.empty(0))
    process.run(batch, extras)
    assert (batch.status == 1).all()
    return batch


def master_equation(start, moves, stages):
    """A person is (compartment, lifelong value, infectivity), and `start` lists each one's chances.

    `moves(person, people, beta)` yields rates and what the person becomes. `stages` holds pairs of
    beta and how long it lasts. The result maps the numbers in S and I to their probability.
    """
    chances = Counter()
    for draw in itertools.product(*[person.items() for person in start]):
        chances[tuple(sorted(p for p, _ in draw))] += np.prod([chance for _, chance in draw])
    states = list(chances)
    index = {state: k for k, state in enumerate(states)}
    vector = None
    for beta, length in stages:
        entries = []
        for k, people in enumerate(states):  # it grows as states are found
            for position, person in enumerate(people):
                for rate, new in moves(person, people, beta):
                    after = tuple(sorted([*people[:position], new, *people[position + 1 :]]))
                    if index.setdefault(after, len(states)) == len(states):
                        states.append(after)
                    entries += [(rate, index[after], k), (-rate, k, k)]
        rates, rows, columns = zip(*entries, strict=True)
        vector = np.array([chances[state] for state in states]) if vector is None else vector
        generator = sparse.csc_array((rates, (rows, columns)), (len(states),) * 2)
        vector = expm_multiply(generator * length, vector)
    found = Counter()
    for people, chance in zip(states, vector, strict=True):
        found[tuple(sum(p[0] == name for p in people) for name in "SI")] += chance
    return found


def assert_fits(batch, expected):
    seen = Counter(map(tuple, batch.final[:, :2].tolist()))
    assert set(seen) <= set(expected)
    keys = [key for key, chance in expected.items() if chance * RUNS > 5]
    statistic = sum((seen[k] - RUNS * expected[k]) ** 2 / (RUNS * expected[k]) for k in keys)
    assert stats.chi2.sf(statistic, len(keys) - 1) > 1e-3


@pytest.mark.parametrize(
    ("model", "mode"),
    [
        ("sir", None),
        ("sis", None),
        ("lockdown", None),
        ("sir", "tied"),
        ("sis", "tied"),
        ("sis", "drawn"),
        ("sis", "inherited"),
        ("sir", "trait"),
    ],
)
def test_five_people_against_their_master_equation(model, mode):
    def moves(person, people, beta):
        name, own, _ = person
        if name == "I":
            yield own if mode == "trait" else 1.0, ("S" if model == "sis" else "R", own, 0)
        for _, other, power in [p for p in people if p[0] == "I" and name == "S"]:
            rate = beta / 5 * (1 if mode == "trait" else own) * (other if mode == "tied" else power)
            for new, chance in (LEVELS if mode == "drawn" else {power: 1}).items():
                yield rate * chance, ("I", own, new)

    powers = LEVELS if mode in ("drawn", "inherited") else {1: 1}
    healthy = {("S", own, 0): chance for own, chance in LEVELS.items()}
    case = {("I", w, v): p * q for w, p in LEVELS.items() for v, q in powers.items()}
    stages = [(2, 2), (2 / 3 if model == "lockdown" else 2, 1)]
    expected = master_equation([healthy] * 3 + [case] * 2, moves, stages)
    options = {
        None: {"susceptibility": CLASSES},
        "tied": {"susceptibility": CLASSES, "infectivity": "tied"},
        "drawn": {"susceptibility": CLASSES, "infectivity": CLASSES},
        "inherited": {"susceptibility": CLASSES, "infectivity": CLASSES, "inherited": True},
        "trait": {"trait": {"gamma": CLASSES}},
    }[mode]
    assert_fits(runs_of(scenario(model, initial={"S": 3, "I": 2}, **options), 3.0), expected)


@pytest.mark.parametrize("infectivity", [None, family("gamma", 1.5)])
def test_final_sizes_against_thresholds_drawn_for_each_person(infectivity):
    random, size = np.random.default_rng(3), 30
    own = gamma(2).rvs((RUNS, size - 1), random)
    thresholds = np.sort(random.exponential(size=own.shape) / own, axis=1)
    output = random.exponential(size=own.shape) * 4 / size
    output *= gamma(1.5).rvs(own.shape, random) if infectivity else 1
    expected = np.logical_and.accumulate(thresholds < output.cumsum(axis=1), axis=1).sum(axis=1)
    ours = scenario("seir", family("gamma", 2), infectivity, initial={"S": size - 1, "E": 1})
    found = runs_of(ours.with_parameters(beta=4)).infections
    table = [np.bincount(np.minimum(sample, 16)) for sample in (expected, found)]
    assert stats.chi2_contingency(table).pvalue > 1e-3


@pytest.mark.parametrize(("start", "slope"), [(1, 0.002), (2, -0.001)])
def test_bounds_that_last_for_many_events_leave_no_bias(start, slope):
    """The number recovered is a pure birth chain. A bound taken for the rate would be 2% off."""
    text = f"S -> I : beta*S*I/N\nI -> R : I/({start} + {slope}*R)"
    ours = scenario(text, None, CLASSES, initial={"S": 0, "I": 1000})
    recovered, gone = runs_of(ours, 1.0, 2000).final[:, 2], np.arange(1001)
    rates = (1000 - gone) / (start + slope * gone)
    generator = sparse.diags_array([-rates, rates[:-1]], offsets=[0, -1], format="csc")
    chances = expm_multiply(generator, 1.0 * (gone == 0))
    mean = chances @ gone
    variance = chances @ (gone - mean) ** 2
    assert recovered.mean() == pytest.approx(mean, abs=3.5 * np.sqrt(variance / 2000))
    assert recovered.var() == pytest.approx(variance, rel=0.1)


def test_a_growing_sum_of_infectivity_leaves_no_bias():
    """Each of 200 inherited lines is a Yule process, and so has a geometric size."""
    text = "S -> I : beta*S*I/10^12\nI -> R : I/10^12"
    ours = scenario(text, None, CLASSES, inherited=True, initial={"S": 10**12, "I": 200})
    cases = runs_of(ours, 0.4, 2000).final[:, 1]
    sizes, shares = np.exp(0.8 * np.array(list(LEVELS))), np.array(list(LEVELS.values()))
    mean = shares @ sizes
    variance = 200 * (shares @ (2 * sizes**2 - sizes) - mean**2)
    assert cases.mean() == pytest.approx(200 * mean, abs=3.5 * np.sqrt(variance / 2000))
    assert cases.var() == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize("cv", [0.2, 3])
def test_thresholds_invert_the_generating_function(cv):
    nodes = family_member("gamma", cv).fine
    table = threshold_table(nodes.values, nodes.weights)[:-2]
    table = table[(table[:, 2] < 1e6) & (table[:, 0] < 12)]
    hazard = table[:, 0] + 0.5 / table[:, 1]
    expected = np.expm1(cv**2 * hazard) / cv**2
    assert table[:, 2:] @ [1, 0.5, 0.25, 0.125] == pytest.approx(expected, rel=1e-8)


def test_those_who_cannot_be_infected_are_left():
    half = {"kind": "all-or-nothing", "coverage": 1, "efficacy": 0.5}
    left = runs_of(scenario("si", protection=half, initial={"S": 40, "I": 1}), 1e6, 4_000).final[
        :, 0
    ]
    assert (left.mean(), left.var()) == pytest.approx((20, 10), rel=0.06)
    assert not runs_of(scenario("sir", [0.0]), runs=5).infections.any()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("stages", {"susceptibility": family("lognormal", 3)}),
        ("fatal", {"susceptibility": family("weibull", 1)}),
        ("water", {"susceptibility": family("gamma", 1), "infectivity": "tied"}),
        ("births", {"susceptibility": family("gamma", 1), "infectivity": family("gamma", 1)}),
        ("trait", {"trait": {"x": family("gamma", 0.5)}}),
        (
            "S -> I : beta*(1 + sin(t))*S*I/(N + I)\nI -> R : gamma*I - I*I/N/2",
            {"susceptibility": family("uniform", 0.5)},
        ),
    ],
)
def test_a_large_population_follows_the_equations(model, options):
    large = scenario(model, initial={"S": 95_000, "I": 5_000}, **options)
    expected = [values[-1] for values in km.solve(large, 4).totals.values()]
    assert runs_of(large, 4.0, 8).final.mean(axis=0) == pytest.approx(expected, rel=0.02, abs=100)


@pytest.mark.parametrize("infectivity", [None, "tied"])
def test_a_run_depends_only_on_its_seed_and_number(infectivity):
    ours = scenario("sir", family("gamma", 1), infectivity)
    assert np.array_equal(
        runs_of(ours, runs=6).duration[3:], runs_of(ours, runs=3, first=3).duration
    )


def probability(*arguments, model="sir", **options):
    return scenario(model, *arguments, initial={"S": 9_999, "I": 1}, **options)


@pytest.mark.parametrize("cv", [0.5, 3])
def test_superspreading_against_the_offspring_distribution(cv):
    """Someone with infectivity v infects a geometric number with mean 2 v."""

    def lost(p):
        z = 1 / (2 * p * cv**2)
        return z * special.hyperu(1, 2 - cv**-2, z)

    expected = optimize.brentq(lambda p: 1 - lost(p) - p, 1e-3, 1, xtol=1e-14)
    result = km.analyze(probability(family("gamma", 1), family("gamma", cv)))
    assert result.outbreak_probability == pytest.approx(expected, rel=1e-7)
    assert result.details["heterogeneity"]["outbreak_probability_if_alike"] == pytest.approx(0.5)


def test_inherited_lines_survive_by_themselves():
    expected = gamma(1).expect(lambda v: 1 - 1 / (2 * v), lb=0.5)
    inherited = probability(None, family("gamma", 1), inherited=True)
    assert inherited._system.outbreak_probability(0) == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("seir", {"susceptibility": family("gamma", 1), "infectivity": "tied"}),
        ("water", {"infectivity": family("lognormal", 2)}),
        ("sir", {"trait": {"gamma": CLASSES}, "infectivity": CLASSES}),
    ],
)
def test_the_branching_process_against_simulation(model, options):
    ours = scenario(model, initial={"S": 599, "I": 1}, **options).with_parameters(beta=4)
    share = (runs_of(ours, runs=2_500).infections > 60).mean()
    assert share == pytest.approx(ours._system.outbreak_probability(0), abs=0.035)


def test_a_negative_rate_is_reported():
    crowded = scenario(INFECTION + "I -> R : gamma*I - I*I/50", [0.5, 1.5])
    with pytest.raises(km.KermackError, match="I -> R"):
        km.simulate(crowded, 10, runs=5, seed=1)
