"""`Process.advance` in every population, against a master equation over single people.

A person is a compartment and a label: their place, household, node or multiplier.
"""

import itertools
import math
import pickle
import signal
import threading
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytest
from kernels.test_kernels import sbml
from scipy import sparse
from scipy.integrate import solve_ivp
from simulation.chains import assert_drawn_from

import kermack as km
from kermack.engine import machine
from kermack.kernels import direct
from kermack.kernels.chain import ChainProcess
from kermack.simulation.simulate import ensemble_of
from kermack.system.process import Request, new_batch

RUNS = 20_000
BEFORE = {"beta": 2.0, "gamma": 0.7, "own": 0.0}
AFTER = {"beta": 3.5, "gamma": 1.1, "own": 0.6}  # `own` is the population's, and opens links
TIMES = (-0.3, 0.5, 1.4)
FORCING = {
    "steady": ("1", lambda t: 1.0),
    "smooth": ("(1 + 0.9*sin(4*t))", lambda t: 1 + 0.9 * math.sin(4 * t)),
    "steps": (
        "if(t < -0.1, 2, if(t < 0.9, 0.3, 1.5))",
        lambda t: 2 if t < -0.1 else 0.3 if t < 0.9 else 1.5,
    ),
}
LEVELS = {0.2: 0.6, 2.2: 0.4}
CLASSES = {"values": list(LEVELS), "weights": list(LEVELS.values())}
EDGES = [(0, 1), (1, 2), (1, 3), (2, 3)]
DEGREES = [1, 3, 2, 2]


def sick(people, weight):
    return sum(weight(label) for compartment, label in people if compartment == "I")


def in_contact(me, people, p):
    contacts, sizes = [[1, p["own"]], [2 * p["own"], 0.5]], (3, 2)
    return sick(people, lambda j: contacts[me][j] / sizes[j])


def commuting(me, people, p):
    time = np.array([[1 - p["own"] * 2 / 3, p["own"] * 2 / 3], [0, 1]])
    return sick(people, lambda j: time[me] @ (time[j] / ((3, 2) @ time)))


def in_patch(me, people, p):
    return sick(people, lambda j: j == me) / sum(label == me for _, label in people)


def migrating(person, people, p):
    yield (p["own"], 0.5)[person[1]], (person[0], 1 - person[1]), ()


def at_home(person, people, p):
    if person[0] == "S":
        yield 3 * p["own"] * sick(people, lambda j: j == person[1]) / 2, ("I", person[1]), (0,)


def drawn(*compartments):
    return [{(name, level): share for level, share in LEVELS.items()} for name in compartments]


def placed(compartments, labels):
    return [{person: 1.0} for person in zip(compartments, labels, strict=True)]


@dataclass
class Case:
    population: Any
    initial: dict
    people: list  # for each, the probabilities of what they start as
    exposure: Any  # of a susceptible with this label, for each unit of beta
    others: Any = lambda person, people, p: ()  # further rates, outcomes and flows
    method: str = "exact"
    flows: str = ""
    request: dict = field(default_factory=dict)


MIXED = Case(None, {"S": 3, "I": 2}, placed("SSSII", [0] * 5), in_patch, method="direct")
TWO_PLACES = ({"S": [2, 1], "I": [1, 1]}, placed("SSISI", [0, 0, 0, 1, 1]))
PATCHES = Case(
    km.Patches([3, 2], migration=[[0, "own"], [0.5, 0]]), *TWO_PLACES, in_patch, migrating
)
NETWORK = Case(
    km.Network(EDGES),
    {"S": "rest", "I": {0: 1}},
    placed("ISSS", range(4)),
    lambda me, people, p: sick(people, lambda j: (me, j) in EDGES or (j, me) in EDGES),
)
SUSCEPTIBILITY = Case(
    km.Heterogeneous(susceptibility=CLASSES),
    {"S": 4, "I": 1},
    drawn(*"SSSSI"),
    lambda me, people, p: me * sick(people, lambda j: 1 / 5),
)
CASES = {
    "well mixed": MIXED,
    "well mixed, by rejection": replace(MIXED, method="rejection"),
    "patches": PATCHES,
    "patches, by rejection": replace(PATCHES, method="rejection"),
    "commuters": Case(
        km.Patches([3, 2], commuting=[[0, 2], [0, 0]], away="own"), *TWO_PLACES, commuting
    ),
    "groups": Case(km.Groups([3, 2], [[1, "own"], ["2*own", 0.5]]), *TWO_PLACES, in_contact),
    "households": Case(
        km.Households(3, within="3*own"),
        {"S": 5, "I": 1},
        placed("ISSSSS", [0, 0, 0, 1, 1, 1]),
        lambda me, people, p: sick(people, lambda j: 1 / 6),
        at_home,
    ),
    "network": NETWORK,
    "annealed": replace(
        NETWORK,
        exposure=lambda me, people, p: sick(people, lambda j: DEGREES[me] * DEGREES[j] / 8),
        request={"annealed": True},
    ),
    "susceptibility": SUSCEPTIBILITY,
    "susceptibility, waning": replace(
        SUSCEPTIBILITY,
        flows="\nR -> S : R",
        others=lambda person, people, p: [(1.0, ("S", person[1]), (2,))] * (person[0] == "R"),
        method="individual",
    ),
    "infectivity": Case(
        km.Heterogeneous(infectivity=CLASSES),
        {"S": 3, "I": 1},
        drawn(*"SSSI"),
        lambda me, people, p: sick(people, lambda j: j / 4),
        method="individual",
    ),
}
CASES |= {
    f"{name}, by rejection": replace(CASES[name], method="rejection")
    for name in ("commuters", "groups")
}
every_case = pytest.mark.parametrize("name", CASES)


def process_of(subject):
    return subject.population._process(subject._setting)


def scenario_of(case, forcing="steady"):
    text = f"S -> I : beta*{FORCING[forcing][0]}*S*I/N\nI -> R : gamma*I{case.flows}"
    return km.Scenario(km.Model(text, BEFORE), case.population, initial=case.initial)


def exact(case, forcing, flows):
    """The totals at the end with their probabilities, and the mean of each flow."""

    def moves(people, p):
        """Whether the rate is forced, the rate, the next state, and the flows that happen."""
        for k, person in enumerate(people):
            found = [(False, *move) for move in case.others(person, people, p)]
            if person[0] == "S":
                rate = p["beta"] * case.exposure(person[1], people, p)
                found.append((True, rate, ("I", person[1]), (0,)))
            if person[0] == "I":
                found.append((False, p["gamma"], ("R", person[1]), (1,)))
            for is_forced, rate, new, counted in found:
                yield is_forced, rate, tuple(sorted([*people[:k], new, *people[k + 1 :]])), counted

    start = Counter()
    for draw in itertools.product(*[person.items() for person in case.people]):
        start[tuple(sorted(person for person, _ in draw))] += math.prod(share for _, share in draw)
    states, index = list(start), {state: flows + k for k, state in enumerate(start)}
    for state in states:  # it grows as states are found
        for _, _, new, _ in moves(state, AFTER):
            if index.setdefault(new, flows + len(states)) == flows + len(states):
                states.append(new)
    y = np.r_[np.zeros(flows), [start[state] for state in states]]
    for p, span in zip((BEFORE, AFTER), itertools.pairwise(TIMES), strict=True):
        parts = np.zeros((2, len(y), len(y)))
        for state in states:
            for is_forced, rate, new, counted in moves(state, p):
                parts[int(is_forced), [index[new], *counted], index[state]] += rate
                parts[int(is_forced), index[state], index[state]] -= rate
        a, b = map(sparse.csr_array, parts)
        slope = lambda t, y, a=a, b=b: a @ y + FORCING[forcing][1](t) * (b @ y)  # noqa: E731
        y = solve_ivp(slope, span, y, rtol=1e-7, atol=1e-10).y[:, -1]
    totals = Counter()
    for state in states:
        totals[tuple(sum(c == name for c, _ in state) for name in "SIR")] += y[index[state]]
    return np.array(list(totals)), np.array(list(totals.values())), y[:flows]


def assert_exact(process, later_p, case, forcing):
    rng = np.random.default_rng(1)
    states = process.start(RUNS, rng)
    first = process.advance(states, *TIMES[:2], process.p, rng)
    order = rng.permutation(RUNS)
    given = first.states[order]
    second = process.advance(given, *TIMES[1:], later_p, rng)
    assert (given == first.states[order]).all()

    steps = process.model.kinetics.stoichiometry.T
    assert (first.totals == process.totals + first.flows @ steps).all()
    assert (second.totals == first.totals[order] + second.flows @ steps).all()
    totals, probabilities, means = exact(case, forcing, len(steps))
    assert_drawn_from(second.totals, totals, probabilities)
    flows = first.flows[order] + second.flows
    assert (abs(flows.mean(axis=0) - means) <= 4 * flows.std(axis=0) / RUNS**0.5).all()


@pytest.mark.parametrize("forcing", FORCING)
@every_case
def test_two_stretches_follow_the_master_equation(name, forcing, monkeypatch):
    case = CASES[name]
    if case.method == "rejection":
        monkeypatch.setattr(direct, "fits", lambda structure: False)
    subject = scenario_of(case, forcing)
    process = process_of(subject)
    process.prepare(Request(1.0, **case.request))
    assert case.method in process.method
    assert ("Sellke" in process.method) == ((name, forcing) == ("susceptibility", "steady"))
    assert_exact(process, process_of(subject.with_parameters(AFTER)).p, case, forcing)


@every_case
def test_a_seed_repeats_after_pickling_and_no_time_changes_nothing(name):
    process = process_of(scenario_of(CASES[name], "steps"))
    states = process.start(50, np.random.default_rng(1))
    found = process.advance(states, 1, 2, process.p, np.random.default_rng(2))
    twin = pickle.loads(pickle.dumps(process))
    twin.advance(states, 0, 1, twin.p, np.random.default_rng(2))
    again = twin.advance(states, 1, 2, twin.p, np.random.default_rng(2))
    assert all(map(np.array_equal, found, again))
    still = process.advance(found.states, 2, 2, process.p, np.random.default_rng(3))
    assert (still.states == found.states).all() and not still.flows.any()
    none = process.advance(states[:0], 1, 2, process.p, np.random.default_rng(3))
    assert none.totals.shape == (0, 3)


@every_case
def test_wrong_arguments_are_refused(name):
    process, rng = process_of(scenario_of(CASES[name])), np.random.default_rng(1)
    states, p = process.start(2, rng), process.p
    for wrong in (p[1:], p * np.nan):
        with pytest.raises(km.InputError, match=f"p has to be {len(p)} finite"):
            process.advance(states, 0, 1, wrong, rng)
    for wrong in (states[:, 1:], states[0], states + 0.5, states - 9.0):
        with pytest.raises(km.InputError, match="not states"):
            process.advance(wrong, 0, 1, p, rng)
    with pytest.raises(km.InputError, match="cannot advance"):
        process.advance(states, 1, 0, p, rng)


def test_copies_of_one_state_part_ways_in_sellkes_construction():
    """At exposure u, a survivor escapes a further v with probability M(-u - v)/M(-u)."""
    subject = scenario_of(SUSCEPTIBILITY).with_parameters(gamma=0.0)
    process, rng = process_of(subject), np.random.default_rng(1)
    found = process.advance(np.tile([1, 9, 0, 0.8], (RUNS, 1)), 0, 0.5, process.p, rng)
    left = [sum(w * math.exp(-u * level) for level, w in LEVELS.items()) for u in (0.8, 1.7)]
    assert found.totals[:, 0].mean() == pytest.approx(left[1] / left[0], abs=0.012)


@pytest.mark.parametrize("name", ["well mixed", "infectivity"])
def test_each_row_has_its_own_total(name):
    process, rng = (
        process_of(scenario_of(CASES[name]).with_parameters(gamma=0.0)),
        np.random.default_rng(1),
    )
    states = process.start(RUNS, rng)
    states[:, 0], states[::2, -1] = 1, 20
    others = process.advance(states, 0, 0, process.p, rng).totals
    found = process.advance(states, 0, 0.1, process.p, rng)
    for rows in (slice(0, None, 2), slice(1, None, 2)):
        risk = 1 - math.exp(-0.1 * 2 * others[rows][0, 1] / others[rows][0].sum())
        assert found.flows[rows, 0].mean() == pytest.approx(risk, abs=4 * (risk * 2 / RUNS) ** 0.5)


@pytest.mark.parametrize("rule", ["frequency", "constant"])
def test_households_count_flows_that_share_a_move_or_change_nothing(rule):
    text = """
        S -> I : beta*S*I/N
        S -> I : 3*beta*S*I/N
        I -> S : gamma*I
        -> S : mu*N + 2*mu*I
        S -> : mu*S
        I -> : mu*I
        I -> : 2*mu*I
    """
    model = km.Model(text, {"beta": 0.1, "gamma": 0.6, "mu": 0.2})
    homes = km.Households({2: 1, 4: 1}, within=2.0, within_rule=rule)
    subject = km.Scenario(model, homes, initial={"S": 20, "I": 4})
    process, rng = process_of(subject), np.random.default_rng(1)
    found = process.advance(process.start(RUNS, rng), 3, 5, process.p, rng)
    assert (found.totals == process.totals + found.flows @ model.kinetics.stoichiometry.T).all()
    means = found.flows.mean(axis=0)
    assert means[[1, 5, 6]] / means[[0, 2, 2]] == pytest.approx([3, 1 / 3, 2 / 3], rel=0.02)
    assert means[4] + means[5] == pytest.approx(0.2 * 24 * 2, rel=0.01)
    whole = km.simulate(subject, 2, runs=RUNS, seed=1).final["I"]
    assert found.totals[:, 1].mean() == pytest.approx(whole.mean, abs=6 * whole.se)


@pytest.mark.parametrize("rule", ["per-pair", "constant"])
def test_households_credit_an_infection_to_the_housemate_who_caused_it(rule):
    text = "S -> E : b*S*I/N\nS -> E : b*S*A/N\n"
    text += "E -> I : k*E\nE -> A : k*E\nI -> R : k*I\nA -> R : k*A"
    model = km.Model(text, {"b": 0.0, "k": 0.0})
    homes = km.Households(3, within={"I": 1.0, "A": 3.0}, within_rule=rule)
    process = process_of(km.Scenario(model, homes, initial={"S": 1, "I": 1, "A": 1}))
    rng = np.random.default_rng(1)
    found = process.advance(process.start(RUNS, rng), 0, 0.2, process.p, rng)
    rates = np.array([1.0, 3.0] if rule == "per-pair" else [0.0, 3.0])
    expected = rates / rates.sum() * (1 - math.exp(-0.2 * rates.sum()))
    assert found.flows[:, :2].mean(axis=0) == pytest.approx(expected, abs=0.012)


@pytest.mark.parametrize(
    ("population", "what"),
    [
        (km.Heterogeneous(susceptibility={"distribution": "gamma", "cv": "1 + own"}), "traits"),
        (km.Heterogeneous(infectivity={"distribution": "gamma", "cv": "1 + own"}), "traits"),
        (km.Network(degrees={1: "0.2 + own", 3: "0.8 - own"}), "degrees"),
        (km.Households({1: "0.2 + own", 3: "0.8 - own"}, within=1), "households"),
    ],
)
def test_structure_cannot_change_in_mid_run(population, what):
    subject = scenario_of(replace(MIXED, population=population, initial={"S": 59, "I": 1}))
    process, rng = process_of(subject), np.random.default_rng(1)
    with pytest.raises(km.NotApplicable, match=f"{what}.* cannot change"):
        process.advance(
            process.start(1, rng), 0, 1, process_of(subject.with_parameters(AFTER)).p, rng
        )


def test_cases_that_fall_at_random_start_in_each_patch_by_its_size():
    subject = scenario_of(replace(PATCHES, initial={"S": "rest", "I": 1}))
    states = process_of(subject).start(RUNS, np.random.default_rng(1))
    assert states.mean(axis=0) == pytest.approx([2.4, 1.6, 0.6, 0.4, 0, 0], abs=0.012)


def test_events_are_refused_by_name(tmp_path):
    process = process_of(sbml(tmp_path, ("time >= 1", "0", {"k": "2"})))
    rng = np.random.default_rng(1)
    with pytest.raises(km.NotApplicable, match="resumed with the event"):
        process.advance(process.start(1, rng), 0, 2, process.p, rng)


def test_new_numbers_compile_nothing():
    subject = scenario_of(PATCHES)
    process, rng = process_of(subject), np.random.default_rng(1)
    states = process.advance(process.start(5, rng), 0, 1, process.p, rng).states
    compiled = machine.generated.cache_info().misses
    for changes in (AFTER, {"beta": 0.0}, {"beta": [1.0, 2.0]}):
        process.advance(states, 1, 2, process_of(subject.with_parameters(changes)).p, rng)
    assert machine.generated.cache_info().misses == compiled


@pytest.mark.parametrize("is_chain", [False, True])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S -> I : beta*(S - 1.5)", "is negative"),
        ("S -> I : beta", "below zero"),
        ("S -> I : beta*S/(S - 1)", "undefined"),
        ("-> 1000000 S : beta", "grows past"),
    ],
)
def test_a_failed_run_raises_what_simulate_raises(text, message, is_chain):
    people = 2**53 - 1 if message == "grows past" else 3
    subject = km.Scenario(km.Model(text, {"beta": 1.0}), initial={"S": people})
    process, rng = process_of(subject), np.random.default_rng(1)
    process = ChainProcess(subject._system) if is_chain else process
    with pytest.raises(km.InputError, match=message):
        km.simulate(subject, 50, runs=5, seed=1)
    with pytest.raises(km.InputError, match=message):
        process.advance(process.start(5, rng), 10, 60, process.p, rng)


@pytest.mark.parametrize("is_chain", [False, True])
def test_ctrl_c_interrupts_a_stretch_that_would_take_years(is_chain):
    subject = km.Scenario(km.Model("S -> I : S\nI -> S : I"), initial={"S": 1000})
    process = ChainProcess(subject._system) if is_chain else process_of(subject)
    rng = np.random.default_rng(1)
    states = process.advance(process.start(1, rng), 0, 1, process.p, rng).states
    others = set(threading.enumerate())
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
            process.advance(states, 1, 1e13, process.p, rng)
    finally:
        signal.signal(signal.SIGINT, before)
    for thread in set(threading.enumerate()) - others:
        thread.join(60)
        assert not thread.is_alive()
    assert process.advance(states, 1, 2, process.p, rng).totals.sum() == 1000


@pytest.mark.parametrize("forcing", ["steady", "steps"])
def test_any_chain_advances(forcing):
    subject = scenario_of(MIXED, forcing)
    later = ChainProcess(subject.with_parameters(AFTER)._system)
    assert_exact(pickle.loads(pickle.dumps(ChainProcess(subject._system))), later.p, MIXED, forcing)


def test_a_chain_refuses_smooth_forcing():
    with pytest.raises(km.NotApplicable, match="smoothly"):
        ChainProcess(scenario_of(MIXED, "smooth")._system)


@pytest.mark.parametrize("until", [1.5, math.inf])
@pytest.mark.parametrize("forcing", ["steady", "steps"])
def test_a_chain_gives_the_ensemble_of_the_compiled_kernel(forcing, until):
    subject = scenario_of(MIXED, forcing)
    found = []
    for process in (process_of(subject), ChainProcess(subject._system)):
        process.prepare(Request(until))
        batch, extras = new_batch(process, 1, range(RUNS), np.linspace(0, 1.5, 4))
        process.run(batch, extras)
        found.append(batch)
    for name in ("paths", "final", "events", "infections", "peak", "peak_time", "duration"):
        a, b = (np.nan_to_num(getattr(batch, name), nan=-1) for batch in found)
        assert (abs(a.mean(axis=0) - b.mean(axis=0)) <= 6 * a.std(axis=0) / RUNS**0.5).all(), name
    part, extras = new_batch(process, 1, range(5, 9), batch.times)
    process.run(part, extras)
    assert (part.paths == batch.paths[5:9]).all()
    grid = np.linspace(0, 1, 3)
    assert ensemble_of(subject, process, Request(until, 1), grid, 100).runs == 100
