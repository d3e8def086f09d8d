"""What is particular to runs in lanes. Their distribution is in `test_kernels`."""

import ctypes
import subprocess
import sys
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from simulation.chains import SIR, SIS, assert_drawn_from, master_equation, scenario

import kermack as km
from kermack.engine import machine
from kermack.kernels import direct, direct_plan, direct_source
from kermack.simulation.driven import process_of
from kermack.system.faults import ENDLESS, FINISHED, NEGATIVE_RATE
from kermack.system.process import Request, Span, blank_batch, new_batch, outcome

RESULTS = ("paths", "final", "counts", "events", "peak", "peak_time", "duration", "end", "status")
MODELS = {
    "steady": SIR,
    "forced": "S -> I : beta*(1 + sin(3*t))*S*I/N\nI -> R : if(t < 1, gamma, 2*gamma)*I",
    "saturating": "S -> I : beta*S*I^0.9/N\nI -> R : gamma*I\nS -> V : if(S > 0, 2, 0)",
}


def prepared(subject, until):
    process = process_of(subject)
    process.prepare(Request(until))
    assert "direct" in process.method
    return process


def ran(process, runs, times=(), seed=1, **limits):
    batch, extras = new_batch(process, seed, runs, np.array(times), **limits)
    process.run(batch, extras)
    return batch


def in_lanes(lines, numbers):
    """Runs the lines on each pair of `numbers`, which the variable `drawn` gets, for `wait`."""
    body = [f"s{k} = words(lanes(0.0)) + {k + 1}" for k in range(4)]
    body += ["for i in range(n):", "    drawn = wait = x[i]"]
    body += [f"    {line}" for line in [*lines, "x[i] = wait"]]
    source = "\n    ".join(["def run(x: Lanes, n: int) -> int:", *body])
    run = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(machine.generated(source, 2).address("run"))
    found = np.array(numbers, dtype=float)
    run(found.ctypes.data, len(found) // 2)
    return found


def test_the_generator_is_xoshiro():
    found = in_lanes([*direct_source.RANDOM, "wait = drawn - 1.0"], np.zeros(6))[::2]
    # The reference implementation's first outputs from the state 1, 2, 3, 4.
    assert (found * 2**52).tolist() == [n >> 12 for n in (41943041, 58720359, 3588806011781223)]


def test_the_logarithm_is_good_to_double_precision():
    random = np.random.default_rng(1)
    small = np.floor(2 ** random.uniform(0, 52, 1000))
    seams = [np.floor(2**power * 0.5**0.5) + step for power in (52, 51, 30) for step in (-1, 0)]
    steps = np.r_[0, 2**52 - 1, seams, small, 2**52 - small, random.integers(2**52, size=1000)]
    with localcontext(prec=60):
        exact = [float(-((Decimal(k) + Decimal("0.5")) / 2**52).ln()) for k in steps.tolist()]
    found = in_lanes(direct_source.EXPONENTIAL, 1 + steps / 2**52)
    assert np.abs(found / exact - 1).max() < 3 * 2.0**-52


@settings(max_examples=12)
@given(st.sampled_from(sorted(MODELS)), st.integers(0, 2**64 - 1), st.integers(1, 59))
def test_a_run_is_the_same_in_any_lanes_and_company(name, seed, cut):
    process, times = prepared(scenario(MODELS[name], S=200, I=1), 6.0), np.linspace(0, 6, 7)
    whole = ran(process, range(60), times, seed)
    assert (whole.status == FINISHED).all()
    for process._prepared[1].lanes in (2, 4, 8):
        parts = [ran(process, runs, times, seed) for runs in (range(cut), range(cut, 60))]
        for field in RESULTS:
            joined = np.concatenate([getattr(part, field) for part in parts])
            np.testing.assert_array_equal(joined, getattr(whole, field))
    assert (ran(process, range(60), (), seed).peak_time == whole.peak_time).all()


def test_peaks_and_durations_follow_closed_forms():
    found = ran(prepared(scenario(SIR, beta=0.0, S=5, I=6), np.inf), range(20_000))
    assert stats.kstest(found.duration, lambda t: (1 - np.exp(-t)) ** 6).pvalue > 1e-3
    assert (found.end == found.duration).all() and (found.events == 6).all()
    assert (found.peak == 6).all() and not found.peak_time.any()
    # One susceptible: infection comes first with probability 2/3, after a wait of rate 3.
    found = ran(prepared(scenario(SIR, beta=4.0, S=1, I=1), np.inf), range(20_000))
    assert stats.binomtest(int((found.peak == 2).sum()), 20_000, 2 / 3).pvalue > 1e-3
    assert stats.kstest(3 * found.peak_time[found.peak == 2], "expon").pvalue > 1e-3


def test_forcing_that_differs_by_place():
    text = "S -> I : 3*(1 + sin(9*t + shift))*S*I/N\nI -> S : I"
    subject = km.Scenario(
        km.Model(text, {"shift": [0.0, 3.0]}), km.Patches([4, 4]), initial={"S": 6, "I": 2}
    )

    def moves(x, t):
        for step, shift, p in (((-1, 0, 1, 0), 0, 0), ((0, -1, 0, 1), 3, 1)):
            yield step, 3 * (1 + np.sin(9 * t + shift)) * x[p] * x[2 + p] / 4
            yield -np.array(step), x[2 + p]

    process = prepared(subject, 0.4)
    batch, extras = new_batch(process, 1, range(40_000), np.empty(0))
    process.run(batch, extras)
    exact = master_equation((3, 3, 1, 1), moves, 0.4, timed=True)
    assert_drawn_from(extras["place_final"].reshape(-1, 4), *exact)


@settings(max_examples=20)
@given(st.integers(1, 300), st.floats(0.1, 3))
def test_a_gauge_stops_each_run_with_the_event_that_reaches_it(distance, size):
    process, span = process_of(scenario(SIS, beta=1.0, S=10**6, I=1000)), Span(0.0, 1e9, True)
    batch = blank_batch(process, 1, range(20), np.empty(0), span, Request(1e9))._replace(
        states=np.tile([10**6, 1000], (20, 1)),
        gauge_steps=np.array([[size], [-size]]),
        gauges=np.full((20, 1, 2), (distance - 0.5) * size),
    )
    process._run(process._tables(process.numbers, span), batch, {})
    assert (abs(batch.final[:, 1] - 1000) == distance).all()
    assert (batch.peak <= 1000 + distance).all() and (batch.end < 1e9).all()


def test_the_first_run_to_fail_is_reported_although_later_ones_fail_sooner():
    process = prepared(scenario("S -> I : S/20\nI -> R : (2.5 - R)*I", S=5), 8.0)
    alone = [outcome(ran(process, range(run, run + 1)))[1] for run in range(200)]
    for first in range(0, 100, 5):
        run = next(run for run in range(first, 200) if alone[run])
        assert alone[run][:2] == (NEGATIVE_RATE, 1)
        assert outcome(ran(process, range(first, 200))) == (run - first, alone[run])


def test_a_budget_ends_an_endless_run():
    batch = ran(prepared(scenario(SIS, S=500, I=500), np.inf), range(20), budget=10**5)
    count, (status, _, t) = outcome(batch)
    assert (count, status) == (0, ENDLESS) and 95 < t < 170  # 1,000 events in a unit of time


@pytest.mark.parametrize(
    ("rate", "value", "words"),
    [("k*I", -1.0, "I -> R.*is negative"), ("I/k", 0.0, "I -> R.*undefined")],
)
def test_new_numbers_that_are_wrong_name_their_flow(rate, value, words):
    model = km.Model(f"S -> I : S\nI -> R : {rate}", {"k": 1.0})
    process, rng = process_of(km.Scenario(model, initial={"S": 9})), np.random.default_rng(1)
    states = process.start(9, rng)
    process.advance(states, 0, 9, process.p, rng)
    with pytest.raises(km.InputError, match=words):
        process.advance(states, 0, 9, [value], rng)
    nobody = process.advance(0 * states, 0, 9, [value], rng)
    assert not nobody.flows.any()


@pytest.mark.parametrize("population", [None, km.Groups([50, 50], [[1, 2], [2, 1]])])
def test_new_values_need_no_new_plan(population):
    subject = km.Scenario(scenario(SIR).model, population, initial={"S": 98, "I": 2})
    km.simulate(subject, 1, runs=1)
    planned = direct_plan.plan_of.cache_info().misses
    km.simulate(subject.with_parameters(beta=0.0), 1, runs=1)
    assert direct_plan.plan_of.cache_info().misses == planned


def test_stretches_share_tables_and_depend_on_no_earlier_call(monkeypatch):
    """The rate turns negative at t = 40, which concerns no stretch before."""
    subject = scenario("S -> I : (40 - t)*S/1000", S=1000)
    process, built = process_of(subject), []
    states = process.start(2000, np.random.default_rng(1))
    plain = direct.timetable
    monkeypatch.setattr(direct, "timetable", lambda *given: built.append(1) or plain(*given))
    for t in range(40):
        before = states
        states = process.advance(before, t, t + 1, process.p, np.random.default_rng(t)).states
        if t == 31:
            assert len(built) == 2
    assert states[:, 0].mean() == pytest.approx(1000 * np.exp(-0.8), abs=1.5)
    afresh = process_of(subject).advance(before, 39, 40, process.p, np.random.default_rng(39))
    assert (afresh.states == states).all()
    with pytest.raises(km.InputError, match="negative"):
        process.advance(states, 40, 41, process.p, np.random.default_rng(1))


def test_a_small_model_needs_no_numba():
    code = f"""
import sys, kermack as km
model = km.Model({MODELS["forced"]!r}, dict(beta=2, gamma=1))
patches = km.Patches([9, 9], commuting=2)
assert km.simulate(km.Scenario(model, patches, initial=dict(S="rest", I=1)), 2).events
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
