"""Simulation under series, interventions and events, against exact master equations."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

import kermack as km
from kermack.simulation.driven import process_of

SIR = "S -> I : beta*S*I/N\nI -> R : gamma*I"
N, RUNS = 10, 6_000
STATES = [(s, i, on) for s in range(N + 1) for i in range(N + 1 - s) for on in (0, 1)]
INDEX = {state: k for k, state in enumerate(STATES)}
# Each of these is the same Markov chain, in another kernel.
POPULATIONS = {
    "well-mixed": lambda: (None, 2.0),
    "groups": lambda: (km.Groups([5, 5], [[0.5, 0.5], [0.5, 0.5]]), 2.0),
    "households": lambda: (km.Households({2: 1}, within=0), 2.0),
    "network": lambda: (km.Network(list(itertools.combinations(range(N), 2))), 2.0 / N),
    "heterogeneous": lambda: (
        km.Heterogeneous(susceptibility={"values": [1.0], "weights": [1.0]}),
        2.0,
    ),
}


def scenario(kind, *interventions, shape=None, **more):
    population, beta = POPULATIONS[kind]()
    beta = beta if shape is None else shape | {"values": [beta * v for v in shape["values"]]}
    initial = {"S": [4, 4], "I": [1, 1]} if kind == "groups" else {"S": 8, "I": 2}
    model = km.Model(SIR, {"beta": beta, "gamma": 1.0})
    return km.Scenario(model, population, initial=initial, interventions=interventions, **more)


def generator(beta=lambda on: 2.0, doses=0.0, switched=lambda s, i, on: on):
    """It acts on a distribution over STATES."""
    matrix = sparse.lil_array((len(STATES),) * 2)
    for (s, i, on), k in INDEX.items():
        moves = [(s - 1, i + 1, beta(on) * s * i / N), (s, i - 1, i), (s - 1, i, doses * (s > 0))]
        for *after, rate in moves:
            if rate:
                matrix[INDEX[(*after, switched(*after, on))], k] += rate
                matrix[k, k] -= rate
    return matrix.tocsr()


def start():
    return 1.0 * (np.arange(len(STATES)) == INDEX[8, 2, 0])


def assert_follows(ensemble, exact):
    """The joint distribution of S and I at the last time, by chi-square."""
    expected = exact.reshape(-1, 2).sum(axis=1) * ensemble.runs
    ends = zip(ensemble.paths["S"][:, -1], ensemble.paths["I"][:, -1], strict=True)
    seen = np.bincount([INDEX[s, i, 0] // 2 for s, i in ends], minlength=len(expected))
    assert not seen[expected < 1e-9].any()
    rare = expected < 8
    seen, expected = (np.r_[each[~rare], each[rare].sum() + 1] for each in (seen, expected))
    assert stats.chisquare(seen, expected * seen.sum() / expected.sum()).pvalue > 1e-4


def simulated(subject, until=2.0, **options):
    return km.simulate(
        subject, until, runs=RUNS, seed=3, points=5, paths=True, workers=1, **options
    )


@pytest.mark.parametrize("kind", POPULATIONS)
@pytest.mark.parametrize("when", ["I >= 4", "I^2/N > 1.5"])
def test_a_trigger_with_a_release(kind, when):
    lockdown = {"when": when, "until": "I/N < 0.15", "scale": {"beta": 0.1}}
    rates = generator(
        lambda on: 0.2 if on else 2.0, switched=lambda s, i, on: int(i > 1 if on else i >= 4)
    )
    assert_follows(simulated(scenario(kind, lockdown)), expm_multiply(2 * rates, start()))


@pytest.mark.parametrize("kind", POPULATIONS)
def test_doses_a_share_and_a_count(kind):
    campaigns = [
        {"at": 0.25, "move": "S -> R", "share": 0.2},
        {"at": 0.5, "move": "S -> R", "people": 2},
        {"from": 0.5, "until": 1.5, "move": "S -> R", "people": 3},
    ]
    share, count = np.zeros((2, len(STATES), len(STATES)))
    for (s, i, on), k in INDEX.items():
        count[INDEX[max(s - 2, 0), i, on], k] = 1
        for moved in range(s + 1):
            share[INDEX[s - moved, i, on], k] = stats.binom.pmf(moved, s, 0.2)
    exact = count @ expm_multiply(
        0.25 * generator(), share @ expm_multiply(0.25 * generator(), start())
    )
    exact = expm_multiply(0.5 * generator(), expm_multiply(generator(doses=3), exact))
    found = simulated(scenario(kind, *campaigns, outputs={"doses": "S -> R", "over": "I -> R"}))
    assert_follows(found, exact)
    counted = found.cumulative
    assert counted["doses"].mean + counted["over"].mean == pytest.approx(found["R"].mean)
    assert counted["doses"].mean + counted["infections"].mean == pytest.approx(8 - found["S"].mean)


@pytest.mark.parametrize("kind", POPULATIONS)
def test_a_linear_series(kind):
    shape = {"times": [0.2, 1, 1.5], "values": [2, 0, 1], "interpolate": "linear"}
    none, full = generator(lambda on: 0.0), generator()

    def change(t, p):
        return none @ p + np.interp(t, shape["times"], shape["values"]) * ((full - none) @ p)

    exact = solve_ivp(change, (0, 2), start(), rtol=1e-8, atol=1e-12, max_step=0.05).y[:, -1]
    assert_follows(simulated(scenario(kind, shape=shape)), np.maximum(exact, 0))


def test_a_trigger_on_a_running_total_in_runs_without_an_end():
    lockdown = {"when": "cumulative(infections) >= 3", "scale": {"beta": 0.1}}
    rates = generator(lambda on: 0.2 if on else 2.0, switched=lambda s, i, on: int(s <= 5))
    found = km.simulate(scenario("well-mixed", lockdown), runs=RUNS, seed=1, points=3)
    exact = expm_multiply(60 * rates, start()) @ [s for s, _, _ in STATES]
    assert abs(found.final["S"].mean - exact) < 4 * found.final["S"].se
    assert found.duration.runs == RUNS and found.size.mean == pytest.approx(
        10 - found.final["S"].mean
    )


def test_a_measure_lasts_its_duration_from_each_runs_own_trigger():
    """The first death stops all others for a time 1, and this starts anew while it holds."""
    model = km.Model("A -> B : k*A", {"k": 1.0})
    pause = {"when": "B == 1", "duration": 1, "set": {"k": 0.5}}
    found = km.simulate(
        km.Scenario(model, initial={"A": 3}, interventions=[pause]), 1, runs=RUNS, seed=2
    )
    times = np.linspace(0, 1, 2001)
    exact = 3 * np.exp(-3) + np.trapezoid(
        3 * np.exp(-3 * times) * 2 * np.exp(-0.5 * (1 - times)), times
    )
    assert abs(found.final["A"].mean - exact) < 4 * found.final["A"].se


def test_an_sbml_event_that_a_compartment_sets_off(tmp_path):
    text = km.to_sbml(scenario("well-mixed"))
    math = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'.format
    event = (
        '<listOfEvents><event useValuesFromTriggerTime="true">'
        '<trigger initialValue="false" persistent="true">'
        + math("<apply><geq/><ci>I</ci><cn>4</cn></apply>")
        + '</trigger><listOfEventAssignments><eventAssignment variable="beta">'
        + math("<cn>0.2</cn>")
        + "</eventAssignment></listOfEventAssignments></event></listOfEvents></model>"
    )
    (path := tmp_path / "event.xml").write_text(text.replace("</model>", event))
    rates = generator(lambda on: 0.2 if on else 2.0, switched=lambda s, i, on: int(on or i >= 4))
    found = km.simulate(km.load(path), 2, runs=1_500, seed=3, points=3, paths=True, workers=1)
    assert_follows(found, expm_multiply(2 * rates, start()))


def test_a_seed_gives_the_same_runs_however_they_are_shared_out_and_saved(tmp_path):
    subject = scenario(
        "groups",
        {"when": "I >= 4", "duration": 0.3, "scale": {"beta": 0.1}, "where": ["1"]},
        {"from": 0.5, "move": "S -> R", "people": 3, "where": ["2"]},
        outputs={"doses": "S -> R", "share": "I/N"},
        time={"unit": "week", "start": "2021-01-04"},
    )
    one, other = (km.simulate(subject, 2, runs=300, seed=5, every=1, workers=n) for n in (1, 3))
    assert one.to_dict() == other.to_dict()
    assert one.cumulative_by_place["doses"].mean[-1, 0] == 0 < one.cumulative["doses"].mean[-1]
    assert pickle.loads(pickle.dumps(process_of(subject))).totals.tolist() == [8, 2, 0]
    for name in ("runs.nc", "runs.csv"):
        one.save(tmp_path / name)
        loaded = km.load_ensemble(tmp_path / name)
        assert loaded.dates == one.dates
        assert loaded["share"].sd == pytest.approx(one["share"].sd)
        doses = [each.cumulative_by_place["doses"].quantile(0.5) for each in (loaded, one)]
        assert np.array_equal(*doses)
    assert one.dates[-1] == "2021-01-18"


@pytest.mark.parametrize("kind", POPULATIONS)
def test_infections_are_always_counted(kind):
    found = km.simulate(scenario(kind), 2, runs=200, seed=1, every=0.5)
    assert found.outputs["infections"].mean[1:] == pytest.approx(-np.diff(found["S"].mean))
