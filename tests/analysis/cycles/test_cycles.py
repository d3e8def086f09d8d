import csv
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import cumulative_simpson, solve_ivp
from scipy.optimize import fsolve

import kermack as km
from kermack.analysis.continuation.subspace import Lost
from kermack.analysis.cycles import follow
from kermack.analysis.cycles.motion import Motion, forcing_of
from kermack.analysis.cycles.search import fate

SIS = km.Model(
    "S -> I : b*(1 + a*cos(2*pi*t/P))*S*I/N\nI -> S : g*I", {"b": 2, "a": 0.5, "g": 1, "P": 5}
)
# I is 1/2 on average. The radius of (u, v) then changes by r*(m + s*r^2 - r^4).
CIRCLE = km.Model(
    """
    u = log(x)
    v = log(y)
    grow = m + 4*I - 2 + s*(u^2 + v^2) - (u^2 + v^2)^2
    dS/dt = (1 + a*cos(2*pi*t))*I - 2*S*I
    dI/dt = 2*S*I - (1 + a*cos(2*pi*t))*I
    dx/dt = x*(grow*u - w*v)
    dy/dt = y*(grow*v + w*u)
    """,
    {"m": 0.5, "s": 1, "w": 2, "a": 0},
    infected=["I"],
)
MEASLES = km.Model(
    """
    -> S : mu
    S -> E : b*(1 + a*cos(2*pi*t))*S*I
    E -> I : 35.84*E
    I -> : (100 + mu)*I
    S -> : mu*S
    E -> : mu*E
    """,
    {"b": 1575, "a": 0.05, "mu": 0.02},
)


def sis(population=None, **parameters):
    return km.Scenario(SIS, population, initial={"S": 990, "I": 10}, parameters=parameters)


def circle(**parameters):
    initial = {"S": 0.9, "I": 0.1, "x": 2, "y": 1}
    return km.Scenario(CIRCLE, initial=initial, parameters=parameters)


def measles(**parameters):
    return km.Scenario(MEASLES, initial={"S": 0.064, "E": 5e-4, "I": 2e-4}, parameters=parameters)


def waning(beta=0.8):
    stages = [f"R{k}" for k in range(20)]
    lines = ["S -> I : beta*S*I", "I -> R0 : 0.25*I"]
    lines += [f"{a} -> {b} : 0.2*{a}" for a, b in zip(stages, [*stages[1:], "S"], strict=True)]
    return km.Scenario(km.Model("\n".join(lines), {"beta": beta}), initial={"S": 0.99, "I": 0.01})


def reached(scenario):
    return fate(Motion(scenario._system, forcing_of(scenario)), scenario._system.initial)


def bernoulli(b, a, period):
    """The share infected over a period. Its reciprocal solves a linear equation."""
    t = np.linspace(0, period, 20_001)
    growth = np.exp((b - 1) * t + a * b * period / (2 * np.pi) * np.sin(2 * np.pi * t / period))
    contact = b * (1 + a * np.cos(2 * np.pi * t / period))
    summed = cumulative_simpson(contact * growth, x=t, initial=0)
    return growth / (summed[-1] / (growth[-1] - 1) + summed)


@settings(max_examples=8)
@given(st.floats(1.2, 4), st.floats(0.05, 1), st.floats(0.5, 4))
def test_a_forced_cycle_agrees_with_its_closed_form(b, a, period):
    orbit, share = reached(sis(b=b, a=a, P=period)).orbit, bernoulli(b, a, period)
    assert orbit.period == pytest.approx(period)
    assert orbit.multipliers == pytest.approx([math.exp((1 - b) * period)], rel=1e-5)
    assert [orbit.least[1], orbit.most[1]] == pytest.approx([1e3 * share.min(), 1e3 * share.max()])
    assert orbit.strobes[0, 1] == pytest.approx(1e3 * share[0])


@pytest.mark.parametrize(
    "population",
    [
        km.Households({2: 0.5, 3: 0.5}, within=0.3),
        km.Network(degrees={2: 0.5, 4: 0.5}),
        km.Heterogeneous(susceptibility={"distribution": "gamma", "cv": 0.5}),
    ],
    ids=lambda population: population.kind,
)
def test_every_population_gets_the_cycle_that_solve_approaches(population):
    (cycle,) = km.analyze(sis(population)).limit_cycles
    late = km.solve(sis(population), 40, points=8_001)["I"][-1_001:]
    assert (cycle.period, cycle.stability) == (pytest.approx(5), "stable")
    assert [cycle.min["I"], cycle.max["I"]] == pytest.approx([late.min(), late.max()], rel=1e-5)


def test_many_patches_need_no_dense_monodromy_matrix():
    ring = km.Patches([1_000] * 40, migration=0.05 * np.roll(np.eye(40), 1, axis=1))
    scenario = km.Scenario(SIS, ring, initial={"S": "rest", "I": [10] * 40}, parameters={"P": 1})
    orbit = reached(scenario).orbit
    assert orbit.monodromy._matrix is None
    assert orbit.most[1] == pytest.approx(40_000 * bernoulli(2, 0.5, 1).max())
    # The slowest mode is that of the people going round the ring.
    slowest = math.exp(0.05 * (math.cos(2 * math.pi / 40) - 1))
    assert abs(orbit.multipliers[0]) == pytest.approx(slowest, abs=1e-6)


def test_slow_waning_has_the_cycle_that_another_solver_reaches():
    def change(t, x):
        flows = np.r_[0.8 * x[0] * x[1], 0.25 * x[1], 0.2 * x[2:]]
        return np.roll(flows, 1) - flows

    def peak(t, x):
        return 0.8 * x[0] - 0.25

    peak.direction = -1
    start = np.r_[0.99, 0.01, np.zeros(20)]
    run = solve_ivp(change, (0, 3_500), start, "DOP853", events=peak, rtol=1e-9, atol=1e-16)
    analysis = km.analyze(waning())
    (cycle,) = analysis.to_dict()["limit_cycles"]
    assert cycle["period"] == pytest.approx(np.diff(run.t_events[0])[-1])
    assert cycle["max"]["I"] == pytest.approx(run.y_events[0][-1, 1])
    assert cycle["stability"] == "stable" and len(cycle["multipliers"]) == 20
    assert "stable: period 135." in repr(analysis)


def test_hosts_can_cycle_after_the_infection_has_gone():
    text = """
    dS/dt = S*(1 - (S + I)/3.5) - 0.1*S*I - S*P/(1 + S)
    dI/dt = 0.1*S*I - 0.5*I
    dP/dt = S*P/(1 + S) - 0.5*P
    """
    scenario = km.Scenario(km.Model(text, infected=["I"]), initial={"S": 1, "I": 0.1, "P": 1})
    orbit = reached(scenario).orbit
    prey = km.solve(
        scenario.with_initial(S=orbit.x[0], I=0, P=orbit.x[2]), orbit.period, points=401
    )
    assert orbit.most[1] == 0 and orbit.stability == "stable"
    invasion = math.exp((0.1 * prey["S"][1:].mean() - 0.5) * orbit.period)
    assert orbit.outer == pytest.approx([invasion], rel=1e-4)


def test_a_cycle_may_slide_along_a_threshold():
    text = "S -> I : (2 + cos(2*pi*t/5))*if(I > 400, 0.2, 1)*S*I/N\nI -> S : I"
    scenario = km.Scenario(km.Model(text), initial={"S": 990, "I": 10})
    orbit, late = reached(scenario).orbit, km.solve(scenario, 15, points=3_001)["I"][-1_001:]
    assert [orbit.least[1], orbit.most[1]] == pytest.approx([late.min(), 400], rel=1e-5)


def test_chaos_is_no_cycle():
    analysis = km.analyze(measles(b=1800, a=0.28))
    assert analysis.limit_cycles == ()
    assert any(note.startswith("No limit cycle was found") for note in analysis.notes)


@pytest.mark.parametrize("scenario", [sis(b=0.9), sis(a=0), measles(a=0)])
def test_rest_is_no_cycle(scenario):
    analysis = km.analyze(scenario)
    assert analysis.limit_cycles == () and not any("cycle" in note for note in analysis.notes)


@pytest.fixture(scope="module")
def bautin():
    return km.sweep(circle(), {"m": (-0.5, 0.5)}, cycles=True, starts=2, workers=1)


def test_cycles_are_followed_from_a_subcritical_hopf_point_around_their_fold(bautin):
    assert {p.criticality for p in bautin.bifurcations if p.type == "hopf"} == {"subcritical"}
    (branch,) = bautin.cycles
    square = np.log(branch.max["x"]) ** 2
    assert branch.values == pytest.approx(square**2 - square, abs=1e-5)
    assert branch.period == pytest.approx(math.pi) and branch.ends == ("joins", "range")
    assert [kind for _, _, kind in branch.stretches] == ["unstable", "stable"]
    (fold,) = bautin.cycle_bifurcations
    assert (fold.type, fold.value) == ("fold", pytest.approx(-0.25))


@pytest.mark.parametrize(("s", "expected"), [(-0.01, "supercritical"), (0, None)])
def test_criticality_is_the_sign_of_the_cubic_term(s, expected):
    diagram = km.sweep(circle(s=s), {"m": (-0.4, 0.5)}, workers=1)
    assert {p.criticality for p in diagram.bifurcations if p.type == "hopf"} == {expected}
    assert diagram.cycles is None


def test_a_branch_between_two_hopf_points_is_listed_once():
    diagram = km.sweep(waning(), {"beta": (0.3, 1)}, cycles=True, starts=3, workers=1)
    first, last = diagram.bifurcations
    (branch,) = diagram.cycles
    assert (first.criticality, last.criticality) == ("supercritical", "subcritical")
    assert (branch.values[0], branch.values[-1]) == (first.value, last.value)
    assert [kind for _, _, kind in branch.stretches] == ["stable", "unstable"]
    (fold,) = diagram.cycle_bifurcations
    assert reached(waning(fold.value - 0.005)).orbit.stability == "stable"
    assert reached(waning(fold.value + 0.005)).orbit is None


def test_a_torus_is_born_where_a_pair_of_multipliers_leaves():
    scenario = circle(a=0.3, s=-1)
    diagram = km.sweep(scenario, {"m": (-0.5, 0.4)}, cycles=True, starts=2, workers=1)
    (torus,) = diagram.cycle_bifurcations
    assert (torus.type, torus.value) == ("torus", pytest.approx(0, abs=1e-6))
    assert any("No cycle was found from the initial state at m = 0.4" in n for n in diagram.notes)


def test_forced_measles_doubles_its_period_where_another_solver_says():
    def year(z, a):
        def change(t, z):
            s, e, i = np.exp(z)
            force = 1575 * (1 + a * math.cos(2 * math.pi * t)) * i
            return [0.02 / s - 0.02 - force, force * s / e - 35.86, 35.84 * e / i - 100.02]

        return solve_ivp(change, (0, 1), z, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]

    def excess(a):
        z = fsolve(lambda z: year(z, a) - z, np.log([0.064, 5e-4, 2e-4]), epsfcn=1e-10)
        slopes = [(year(z + step, a) - year(z - step, a)) / 2e-4 for step in 1e-4 * np.eye(3)]
        return np.linalg.eigvals(slopes).real.min() + 1

    diagram = km.sweep(measles(), {"a": (0.1, 0.13)}, cycles=True, starts=2, workers=1)
    (doubling,) = diagram.cycle_bifurcations
    assert doubling.type == "period-doubling"
    assert excess(0.9999 * doubling.value) > 0 > excess(1.0001 * doubling.value)
    annual, biennial = diagram.cycles
    assert [kind for _, _, kind in annual.stretches] == ["stable", "unstable"]
    assert biennial.period == pytest.approx(2) and biennial.stability[-1] == "stable"
    assert diagram.strobed.values.tolist() == [0.1, 0.13, 0.13]
    assert len(diagram.plot().figure.axes) == 2


def test_the_forcing_period_itself_can_be_swept():
    (branch,) = km.sweep(sis(), {"P": (2, 2.2)}, cycles=True, starts=2, workers=1).cycles
    assert branch.period == pytest.approx(branch.values)
    peaks = [1e3 * bernoulli(2, 0.5, period).max() for period in branch.values]
    assert branch.max["I"] == pytest.approx(peaks)


def test_a_cycle_that_cannot_be_followed_is_marked(monkeypatch):
    step = follow._step

    def failing(family, here, *more):
        if here.value > 2.4:
            raise Lost
        return step(family, here, *more)

    monkeypatch.setattr(follow, "_step", failing)
    diagram = km.sweep(sis(), {"b": (2, 3)}, cycles=True, starts=2, workers=1)
    assert diagram.cycles[0].ends == ("range", "lost") and not diagram.cycles[0].complete
    assert "A cycle could not be followed beyond b = 2.4" in " ".join(diagram.notes)


def test_the_table_and_the_figure_show_the_envelope(bautin, tmp_path):
    bautin.to_csv(tmp_path / "cycles.csv")
    with open(tmp_path / "cycles.csv", encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["kind"] == "cycle max"]
    highest = math.exp(math.sqrt((1 + math.sqrt(3)) / 2))
    assert max(float(row["x"]) for row in rows) == pytest.approx(highest)
    lines = [line for line in bautin.plot(show="x").lines if line.get_label() == "cycle, stable"]
    assert max(line.get_ydata().max() for line in lines) == pytest.approx(highest)


def test_rates_with_no_common_period_are_refused_with_their_line(cli, tmp_path):
    (tmp_path / "two.toml").write_text(
        'model = """\nS -> I : b*(2 + cos(t))*S*I\nI -> S : (2 + cos(2*pi*t/9))*I/2\n"""\n'
        "[parameters]\nb = 1\n[initial]\nS = 0.9\nI = 0.1\n"
    )
    run = cli("sweep", "two.toml", "--vary", "b=1:2", "--cycles")
    assert run.status == 2 and "line 2" in run.err and "no common period" in run.err
    assert "line 2" in " ".join(km.analyze(km.load("two.toml")).notes)


def test_repeated_treatment_has_the_cycle_of_its_closed_form():
    treat = {"move": "I -> S", "share": "cover", "at": 0, "every": 2}
    model = km.Model("S -> I : 2*S*I\nI -> S : I", {"cover": 0.3})
    scenario = km.Scenario(model, initial={"S": 0.9, "I": 0.1}, interventions=[treat])
    (branch,) = km.sweep(scenario, {"cover": (0.2, 0.4)}, cycles=True, starts=2, workers=1).cycles
    left, fading = 1 - branch.values, math.exp(-2)  # logistic growth between two rounds
    peaks = (1 - fading / left) / (2 * (1 - fading))
    assert branch.max["I"] == pytest.approx(peaks) and branch.ends == ("range", "range")
    assert branch.min["I"] == pytest.approx(left * peaks)
    (cycle,) = km.analyze(scenario).limit_cycles
    assert cycle.multipliers == pytest.approx([fading / 0.7], rel=1e-4)
