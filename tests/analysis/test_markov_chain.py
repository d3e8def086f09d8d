"""The outbreak probability, the final size and persistence, against independent calculations."""

import math
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special
from simulation.chains import SIR, SIS, generator, scenario

import kermack as km
from kermack.kernels import direct

SIRS = SIR + "\nR -> S : R/2"


@pytest.fixture
def tables(monkeypatch):
    monkeypatch.setattr(direct, "fits", lambda layout: False)


@given(st.floats(-9, 3), st.integers(1, 5))
def test_outbreak_probability_of_sir(log_excess, cases):
    excess = 10**log_excess
    found = km.outbreak_probability(scenario(SIR, beta=1 + excess, S=1000, I=cases))
    assert found == pytest.approx(-math.expm1(-cases * math.log1p(excess)), rel=1e-5)


def test_outbreak_probability_with_two_stages():
    text = "S -> A : 3*S*(A + B)/N\nA -> B : 2*A\nB -> R : 2*B"
    lost = min(root.real for root in np.roots([9, -30, 25, -4]))  # q (1 + 1.5 (1 - q))^2 = 1
    assert km.outbreak_probability(scenario(text, S=999, A=1)) == pytest.approx(1 - lost)


@pytest.mark.parametrize(
    ("beta", "gamma", "expected"), [(1, 1, 0), (0.5, 1, 0), (1, 0, 1), (0, 0, 0)]
)
def test_outbreak_probability_at_the_edges(beta, gamma, expected):
    assert km.outbreak_probability(scenario(SIR, beta, gamma, S=99, I=1)) == expected


@pytest.mark.parametrize(
    ("text", "at", "growth"),
    [
        (SIR.replace("beta", "(2 + 1.5*sin(t))"), 0, lambda t: t + 1.5 * (1 - math.cos(t))),
        (SIR.replace("beta", "(2 + 1.5*sin(t))"), math.pi, lambda t: t - 1.5 * (1 - math.cos(t))),
        (SIR + "\nS -> V : S/200", 0, lambda t: 400 * (1 - math.exp(-t / 200)) - t),
    ],
)
def test_outbreak_probability_follows_a_changing_background(text, at, growth):
    """A birth-death process with death rate 1 survives with 1/(1 + integral of exp(-growth))."""
    expected = 1 / (1 + integrate.quad(lambda t: math.exp(-growth(t)), 0, 60, limit=200)[0])
    found = km.outbreak_probability(scenario(text, S=10**7, I=1), at=at)
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_late_lockdown_does_not_undo_an_outbreak():
    def chance(day):
        text = SIR.replace("beta", f"if(t < {day}, 2, 0.5)")
        return km.outbreak_probability(scenario(text, S=9999, I=1))

    assert chance(30) == pytest.approx(0.5)
    assert chance(0.5) == 0
    with pytest.raises(km.NotApplicable, match="what counts as major"):
        chance(4)


@pytest.mark.parametrize(
    ("text", "words"),
    [(SIR.replace("*I/N", "*sqrt(I)"), "not a branching"), (SIR + "\nS -> I : S/99", "outside")],
)
def test_no_outbreak_probability(text, words):
    with pytest.raises(km.NotApplicable, match=words):
        km.outbreak_probability(scenario(text, S=99, I=1))


@pytest.mark.parametrize(
    ("stages", "text"), [(1, SIR), (2, "S -> I : 2*S*(I + J)/N\nI -> J : 2*I\nJ -> R : 2*J")]
)
def test_final_size_against_the_triangular_equations_in_fractions(stages, text):
    n, cases, chances = 40, 2, []
    for size in range(n + 1):
        escape = (1 + Fraction(2 * (n - size), (n + cases) * stages)) ** -stages
        known = sum(
            math.comb(n - k, size - k) * p / escape ** (k + cases) for k, p in enumerate(chances)
        )
        chances.append((math.comb(n, size) - known) * escape ** (size + cases))
    found = km.final_size_distribution(scenario(text, S=n, I=cases))
    assert found.probabilities[cases:] == pytest.approx([float(p) for p in chances], rel=1e-10)

    z = 0.20318786997998
    normal = km.analyze(scenario(text, S=10**6 - 1, I=1)).details["major_attack_rate"]
    sd = math.sqrt(z * (1 - z) * (1 + 4 * z / stages) / 10**6) / (1 - 2 * z)
    assert (normal["mean"], normal["sd"]) == pytest.approx((1 - z, sd), rel=1e-3)


def test_no_exact_final_size():
    for subject in (scenario(SIR, S=10**6, I=1), scenario(SIS, S=9, I=1)):
        with pytest.raises(km.NotApplicable):
            km.final_size_distribution(subject)


def test_analyze_does_not_load_numba():
    code = "import sys, kermack as km; km.analyze(km.load('sir')); sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(("people", "beta"), [(50, 0.5), (50, 1.5), (1000, 2), (20_000, 3)])
def test_sis_extinction_time_against_its_sum(people, beta):
    k = np.arange(1, people + 1)
    weights = np.cumsum(np.r_[0, np.log(beta * (1 - k[:-1] / people))]) - np.log(k)
    found = km.persistence(scenario(SIS, beta, S=people - 1, I=1))
    expected = special.logsumexp(weights) / math.log(10)
    assert found.log10_mean_extinction_time_from_start == pytest.approx(expected, rel=1e-10)
    if people >= 1000:  # one case takes off with probability 1 - 1/R0
        settled = expected - math.log10(1 - 1 / beta)
        assert found.log10_mean_extinction_time == pytest.approx(settled, abs=2e-3)
    assert (found.to_dict()["mean_extinction_time"] is None) == (expected > 308)


def dense_solution(start, moves, infected):
    states, at = generator(start, moves)
    alive = states[:, infected].sum(axis=1) > 0
    values, vectors = np.linalg.eig(at(0).toarray()[np.ix_(alive, alive)].T)
    chances = vectors[:, values.real.argmax()].real
    return -1 / values.real.max(), chances @ states[alive] / chances.sum()


def test_sirs_against_a_dense_eigensolver():
    def moves(x, t):
        return [((-1, 1, 0), 4 * x[0] * x[1] / 20), ((0, -1, 1), x[1]), ((1, 0, -1), x[2] / 2)]

    time, mean = dense_solution((18, 2, 0), moves, [1])
    found = km.persistence(
        scenario(SIRS.replace("-> R", "-> R + Count") + "\nN = S + I + R", 4, S=18, I=2)
    )
    assert found.mean_extinction_time == pytest.approx(time, rel=1e-9)
    assert [found.mean[name] for name in "SIR"] == pytest.approx(mean, rel=1e-9)
    assert math.isnan(found.mean["Count"])


def test_births_against_a_dense_eigensolver():
    def moves(x, t):
        born = [((1, 0), 4.0)] * (sum(x) < 24)
        return [*born, ((-1, 0), x[0]), ((0, -1), x[1]), ((-1, 1), x[0] * x[1])]

    time, mean = dense_solution((3, 1), moves, [1])
    found = km.persistence(scenario("S -> I : S*I\n -> S : 4\nS -> : S\nI -> : I", S=3, I=1))
    assert [found.mean_extinction_time, *found.mean.values()] == pytest.approx(
        [time, *mean], rel=1e-7
    )


def test_the_methods_agree_on_patches(tables):
    patches = km.Patches(migration={"S": [[0, 2], [1, 0]], "I": [[0, 1], [3, 0]]})
    subject = km.Scenario(scenario(SIS, 1.8).model, patches, initial={"S": [8, 8], "I": [2, 2]})
    exact = km.persistence(subject)
    sampled = km.persistence(subject, method="simulation", seed=1, runs=600)
    assert (exact.method, sampled.method) == ("exact", "simulation")
    error = 3.5 * sampled.extinction_time_se
    assert sampled.mean_extinction_time == pytest.approx(exact.mean_extinction_time, abs=error)
    assert (sampled.mean, sampled.sd) == (
        pytest.approx(exact.mean, 0.03),
        pytest.approx(exact.sd, 0.03),
    )
    assert sampled.mean["I"] == pytest.approx(exact.mean["I"], abs=3.5 * sampled.mean_se["I"])
    assert exact.mean_by_place["I"].sum() == pytest.approx(exact.mean["I"])


def test_linear_noise():
    exact, normal = (
        km.persistence(scenario(SIS, S=99_000, I=1000), method=how)
        for how in ("exact", "linear-noise")
    )
    assert (normal.mean, normal.sd) == (
        pytest.approx(exact.mean, 1e-4),
        pytest.approx(exact.sd, 1e-4),
    )
    births = "S -> I : 3*S*I/1e6\n -> S : 1e6\nS -> : S\nI -> : I"
    found = km.persistence(scenario(births, S=10**6, I=10))
    assert found.method == "linear-noise approximation" and found.mean_extinction_time is None
    # With drift [[-3, -1], [2, 0]] and noise [[2, -2/3], [-2/3, 4/3]], S has variance 4/9.
    assert found.sd["S"] == pytest.approx(math.sqrt(4e6 / 9))


@pytest.mark.parametrize(
    ("subject", "words"),
    [
        (scenario(SIR, S=9, I=1), "burns out"),
        (scenario(SIS, S=9), "nobody is infected"),
        (scenario(SIS, gamma=0, S=9, I=1), "never dies out"),
        (scenario(SIS + "\nS -> I : S", S=9), "brings it back"),
        (scenario(SIS.replace("beta", "t"), S=9, I=1), "change in time"),
        (scenario(SIS.replace("beta", "(5.5 - I)"), S=9, I=1), "S -> I.*negative"),
    ],
)
def test_no_persistence(subject, words):
    with pytest.raises(km.InputError, match=words):
        km.persistence(subject)


def test_the_command(cli, tmp_path):
    settings = ("--set", "S=40", "--set", "I=5")
    data = cli("persistence", "sis", *settings, "--json", "--out", "q.csv", "--plot", "q.svg").json
    assert data["method"] == "exact" and sum(data["mean"].values()) == pytest.approx(45)
    assert np.loadtxt(tmp_path / "q.csv", delimiter=",", skiprows=1)[:, 1].sum() == pytest.approx(1)
    assert "mean time" in cli("persistence", "sis", *settings).out


@pytest.mark.parametrize("key", ["susceptibility", "infectivity"])
def test_people_who_differ_for_life_are_said_to_have_no_one_time_to_extinction(key):
    model = km.Model("S -> I : 1.5*S*I/N\nI -> S : I")
    people = km.Scenario(model, km.Heterogeneous(**{key: [0.5, 1.5]}), initial={"S": 27, "I": 3})
    notes = km.persistence(people, runs=400, seed=1).notes
    assert any("not exponential" in note for note in notes) == (key == "susceptibility")
