"""Each kernel against the master equation of a small system."""

import math

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from simulation.chains import SIR, SIS, assert_drawn_from, master_equation, scenario

import kermack as km
from kermack.kernels import direct
from kermack.kernels.assembler import Assembler
from kermack.kernels.compiler import kernel
from kermack.kernels.machine import compute, enclose
from kermack.kernels.random import below, bits, exponential, generator, poisson, start_stream
from kermack.kernels.strata import StratifiedProcess, Sum, Term
from kermack.model.codegen import evaluate
from kermack.model.expressions import read_expression
from kermack.system.faults import FINISHED
from kermack.system.process import Request, new_batch

RUNS = 10_000


@pytest.fixture(params=["direct", "rejection"])
def method(request, monkeypatch):
    if request.param == "rejection":
        monkeypatch.setattr(direct, "fits", lambda structure: False)
    return request.param


@pytest.fixture
def tables(monkeypatch):
    monkeypatch.setattr(direct, "fits", lambda structure: False)


def last_states(subject, until, method="", **options):
    found = km.simulate(subject, until, runs=RUNS, seed=1, points=3, paths=True, **options)
    assert method in found.method
    return np.array([paths[:, -1] for paths in found.paths.values()]).T


def by_stratum(process, until, runs=RUNS, **options):
    process.prepare(Request(until, **options))
    batch, extras = new_batch(process, 2, range(runs), np.array([until]))
    process.run(batch, extras)
    assert (batch.status == FINISHED).all()
    assert (extras["place_final"].sum(axis=2) == batch.paths[:, 0]).all()
    return extras["place_final"].reshape(runs, -1)


@kernel
def draws(out):
    rng = generator()
    rng[0], rng[1], rng[2], rng[3] = 1, 2, 3, 4
    first = (bits(rng), bits(rng), bits(rng))
    for row in range(len(out)):
        start_stream(rng, 7, row)
        out[row, 0], out[row, 1] = exponential(rng), below(rng, 7)
        out[row, 2], out[row, 3], out[row, 4] = (
            poisson(rng, 3.0),
            poisson(rng, 40.0),
            poisson(rng, 1e14),
        )
    return first


def test_random_numbers_of_neighbouring_streams():
    out = np.zeros((300_000, 5))
    # The reference implementation's first outputs from the state 1, 2, 3, 4.
    assert draws(out) == (41943041, 58720359, 3588806011781223)
    assert stats.kstest(out[:, 0], "expon").pvalue > 1e-3
    assert (out[:, 0] > 8).sum() == pytest.approx(len(out) * math.exp(-8), abs=35)
    assert abs(np.corrcoef(out[1:, 0], out[:-1, 0])[0, 1]) < 0.008
    assert stats.kstest((out[:, 4] - 1e14) / 1e7, "norm").pvalue > 1e-3
    counts = np.arange(120)
    for column, law in enumerate((stats.randint(0, 7), stats.poisson(3), stats.poisson(40)), 1):
        assert_drawn_from(out[:, column, None].astype(int), counts[:, None], law.pmf(counts))


@kernel
def value_and_bounds(code, programs, memory, low, high):
    return compute(code, programs, 0, memory, 0), enclose(code, programs, 0, low, high, 0)


FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "(a + 2)", "(b - 1.5)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *["({}+{})", "({}-{})", "({}*{})", "({}/{})", "min({},{})", "(a+3)^({}/{})"],
                *["sin({})", "cos(3*{})", "tanh({})", "exp(-{})", "({})^2", "({})^3", "abs({})"],
                *["log({})", "sqrt({})", "if({}<=b,{},a)", "({}=={})"],
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=5,
)


@given(st.lists(FORMULAS, min_size=8, max_size=8), st.integers(0, 1000))
def test_programs_compute_and_bound_any_formula(texts, seed):
    random = np.random.default_rng(seed)
    for text in texts:
        try:
            expression = read_expression(text, {"a", "b"}, None)
        except km.InputError:
            continue
        assembler = Assembler(sympy.symbols("a b"), {})
        assembler.add(expression)
        code, programs, memory = assembler.tables()
        for _ in range(10):
            low, memory_, high = np.repeat(memory, 3, axis=0)
            low[:2], memory_[:2], high[:2] = np.sort(random.uniform(0, 3, (3, 2)), axis=0)
            expected = evaluate(expression, dict(zip("ab", memory_[:2], strict=True)))
            value, (least, most) = value_and_bounds(code, programs, memory_, low, high)
            if abs(expected) < 1e6:
                assert value == pytest.approx(expected, rel=1e-6, abs=1e-9), text
                assert least - 1e-9 <= value <= most + 1e-9, text


def test_sir(method):
    def moves(x, t):
        return [((-1, 1, 0), 2 * x[0] * x[1] / 30), ((0, -1, 1), x[1])]

    found = last_states(scenario(SIR, S=27, I=3), 1.5, method)
    assert_drawn_from(found, *master_equation((27, 3, 0), moves, 1.5))


def test_rates_that_are_not_monotone(method):
    text = "S -> I : S*I*(1.2 + sin(I))/(10 + I^2/50)\nI -> S : if(I > 30, 3, 1)*I^0.9"

    def moves(x, t):
        s, i = x
        return [
            ((-1, 1), s * i * (1.2 + math.sin(i)) / (10 + i * i / 50)),
            ((1, -1), (3 if i > 30 else 1) * i**0.9),
        ]

    found = last_states(scenario(text, S=45, I=15), 1.0, method)
    assert_drawn_from(found, *master_equation((45, 15), moves, 1.0))


def test_rates_that_change_in_time(method):
    text = "S -> I : 3*t*(1 + sin(9*t))*S*I/N\nI -> S : if(t < 0.7, 1, 3)*I"

    def moves(x, t):
        force = 3 * t * (1 + math.sin(9 * t)) * x[1] / 9
        return [((-1, 1), force * x[0]), ((1, -1), (1 if t < 0.7 else 3) * x[1])]

    found = last_states(scenario(text, S=6, I=3), 1.0, method)
    assert_drawn_from(found, *master_equation((6, 3), moves, 1.0, timed=True))


def test_time_inside_a_function_of_the_state():
    def moves(x, t):
        return [((-1, 1), 4 * x[0] * math.exp(-t * x[1]))]

    found = last_states(scenario("S -> I : 4*S*exp(-t*I)", S=9), 0.5, "rejection")
    assert_drawn_from(found, *master_equation((9, 0), moves, 0.5, timed=True))


@pytest.mark.parametrize(
    "rate", ["if(t >= 50, if(t < 50.001, 1000, 0), 0)", "56.419*exp(-1e4*(t - 50)^2)"]
)
def test_a_short_pulse_is_not_missed(tables, rate):
    found = last_states(scenario(f"S -> V : {rate}*S", S=12), 1000.0)
    left = np.arange(13)
    assert_drawn_from(found[:, :1], left[:, None], stats.binom.pmf(left, 12, math.exp(-1)))


def test_migration(method):
    model = km.Model(SIS, {"beta": 1, "gamma": 1})
    migration = {"S": np.array([[0, 2.0], [1, 0]]), "I": np.array([[0, 0.5], [3, 0]])}

    def moves(x, t):
        eye = np.eye(4, dtype=int)
        for p, beta in enumerate((3, 1)):
            yield eye[2 + p] - eye[p], beta * x[p] * x[2 + p] / max(x[p] + x[2 + p], 1)
            yield eye[p] - eye[2 + p], x[2 + p]
            for first, name in ((0, "S"), (2, "I")):
                yield eye[first + 1 - p] - eye[first + p], migration[name][p, 1 - p] * x[first + p]

    values, start = {"beta": np.array([3.0, 1]), "gamma": 1.0}, np.array([[4, 0], [1, 1]])
    process = StratifiedProcess(model, values, start, strata="ab", migration=migration)
    found = by_stratum(process, 1.0, 10 * RUNS)
    assert_drawn_from(found, *master_equation((4, 0, 1, 1), moves, 1.0))
    assert method in process.method


@pytest.mark.parametrize(
    ("method", "leap"), [("direct", 0.0), ("rejection", 0.0), ("leap", 0.03)], indirect=["method"]
)
@pytest.mark.parametrize("mixing", ["contacts", "commuting"])
def test_sums_over_places(mixing, method, leap):
    model, beta, sizes = km.Model(SIS, {"beta": 1, "gamma": 1}), np.array([3.0, 1]), (14, 9)
    shares = np.array([[0.7, 0.3], [0.4, 0.6]])
    (S, I), (s, i, n), b = (
        model.states,
        sympy.symbols("s i n", cls=sympy.Dummy),
        sympy.Symbol("beta"),
    )
    if mixing == "contacts":
        sums, term = {i: Sum(shares, I / (S + I))}, Term(0, b * S * i)
    else:
        sums = {s: Sum(shares.T, S), i: Sum(shares.T, I), n: Sum(shares.T, S + I)}
        term = Term(0, b * s * i / n, among=s)

    def moves(x, t):
        eye, sick = np.eye(4, dtype=int), np.array(x[2:])
        force = beta * (shares @ (sick / sizes))
        if mixing == "commuting":
            force = shares @ (beta * (sick @ shares) / (sizes @ shares))
        for p in range(2):
            yield eye[2 + p] - eye[p], force[p] * x[p]
            yield eye[p] - eye[2 + p], sick[p]

    process = StratifiedProcess(
        model,
        {"beta": beta, "gamma": 1.0},
        np.array([[12, 9], [2, 0]]),
        strata="ab",
        terms=[term, Term(1, I)],
        sums=sums,
    )
    found = by_stratum(process, 1.0, leap=leap)
    assert_drawn_from(found, *master_equation((12, 9, 2, 0), moves, 1.0))
    assert method in process.method


def test_scattered_cases_fall_by_their_weights(tables):
    model, weights = km.Model(SIS, {"beta": 0, "gamma": 0}), np.array([0.5, 0.3, 0.15, 0.05])
    start, scattered = np.array([[5] * 4, [0] * 4]), [(1, 1, weights, 0)]
    process = StratifiedProcess(model, model.parameters, start, strata="abcd", scattered=scattered)
    eye = np.eye(4, dtype=int)
    assert_drawn_from(by_stratum(process, 1.0), np.c_[5 - eye, eye], weights)


def test_leaping_agrees_with_theory_for_a_billion_people():
    people = 10**9
    found = km.simulate(scenario(SIR, S=people - 1, I=1), runs=600, seed=1, leap=0.03).outbreaks
    z = 0.20318786997998
    sd = math.sqrt(z * (1 - z) * (1 + 4 * z) / people) / (1 - 2 * z)
    assert found.probability == pytest.approx(0.5, abs=0.07)
    assert found.attack_rate.mean == pytest.approx(1 - z, rel=1e-4)
    assert found.attack_rate.sd == pytest.approx(sd, rel=0.15)


def test_leaping_never_goes_negative_and_follows_time():
    subject = scenario("S -> I : 2*t*S\nI -> : 5*I", S=10**6)
    found = km.simulate(subject, 5, runs=200, seed=1, leap=0.2, paths=True, points=6)
    assert min(paths.min() for paths in found.paths.values()) == 0
    assert found["S"].mean[:3] == pytest.approx(1e6 * np.exp(-(np.arange(3) ** 2)), rel=0.02)


def sbml(tmp_path, *events):
    """Decay of 40 people at rate k, with events given as a trigger, a delay and assignments."""
    import libsbml

    path = tmp_path / "model.xml"
    km.to_sbml(km.Scenario(km.Model("S -> R : k*S", {"k": 0, "due": 1}), initial={"S": 40}), path)
    document = libsbml.readSBMLFromFile(str(path))
    model = document.getModel()
    for parameter in model.getListOfParameters():
        parameter.setConstant(False)
    for trigger, delay, assignments in events:
        event = model.createEvent()
        event.setUseValuesFromTriggerTime(True)
        made = event.createTrigger()
        made.setInitialValue(True), made.setPersistent(True)
        made.setMath(libsbml.parseL3Formula(trigger))
        event.createDelay().setMath(libsbml.parseL3Formula(delay))
        for name, value in assignments.items():
            assignment = event.createEventAssignment()
            assignment.setVariable(name), assignment.setMath(libsbml.parseL3Formula(value))
    libsbml.writeSBMLToFile(document, str(path))
    return km.load(path)


@pytest.mark.parametrize("leap", [None, 0.03])
def test_timed_events(tmp_path, leap):
    subject = sbml(tmp_path, ("time >= 1", "0.5", {"k": "2"}), ("time >= 2", "0", {"k": "0"}))
    left = np.arange(41)
    found = last_states(subject, 3.0, leap=leap)
    assert_drawn_from(found[:, :1], left[:, None], stats.binom.pmf(left, 40, math.exp(-1)))


def test_recurring_events_keep_the_mean_and_the_total(tmp_path):
    pulse = {"S": "S/3", "R": "R + 2*S/3", "due": "due + 1"}
    found = km.simulate(
        sbml(tmp_path, ("time >= due", "0", pulse)), 2, runs=4000, seed=1, points=5, paths=True
    )
    assert (found.paths["S"] + found.paths["R"] == 40).all()
    assert found["S"].mean == pytest.approx([40, 40, 40 / 3, 40 / 3, 40 / 9], rel=0.01)


def test_events_that_cannot_be_simulated(tmp_path):
    with pytest.raises(km.InputError, match="negative"):
        km.simulate(sbml(tmp_path, ("time > 1", "0", {"S": "S - 50"})), 2)


@pytest.mark.parametrize(
    ("rate", "words"),
    [("gamma", "I -> R would take a compartment below zero"), ("2.5 - R", "I -> R.*is negative")],
)
def test_a_faulty_flow_is_named(method, rate, words):
    with pytest.raises(km.InputError, match=words):
        km.simulate(scenario(f"S -> S2 : S\nI -> R : {rate}", S=1, I=5), 100)


def test_an_undefined_rate_is_named(tables):
    with pytest.raises(km.InputError, match=r"I -> R.*undefined"):
        km.simulate(scenario("S -> S2 : S\nI -> R : I/S", S=1, I=500), 100, seed=1)


def test_rounding_and_emptiness_are_no_faults(tables):
    full = km.simulate(scenario(" -> I : 9*I*(1 - I/49)", I=1), 10, runs=5)
    assert full.final["I"].mean == 49
    gone = km.simulate(scenario("S -> I : S*I/N\nS -> : S\nI -> : I", S=3, I=2), 100, runs=5)
    assert gone.final["S"].mean == gone.final["I"].mean == 0
