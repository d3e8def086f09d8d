"""The periodic R0, against closed forms, SciPy, and the growth of a trace of cases."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

import kermack as km
from kermack.analysis.periodic import floquet, linearisation
from kermack.analysis.periodic.iteration import fixed_point
from kermack.analysis.periodic.result import periodic

WAVE = "(1 + a*cos(2*pi*t/10))"
SIR = f"S -> I : beta*{WAVE}*S*I/N\nI -> R : gamma*I"
SEIR = "S -> E : beta*{}*S*I/N\nE -> I : 0.8*E\nI -> R : gamma*I\nV -> S : 0.3*V"
POPULATIONS = {
    "well-mixed": lambda: km.WellMixed(),
    "patches": lambda: km.Patches([6e3, 4e3], migration={"all": [[0, 0.1], [0.15, 0]]}),
    "groups": lambda: km.Groups([6e3, 4e3], contacts=[[1, 0.4], [0.6, 0.8]]),
    "households": lambda: km.Households({1: 1, 2: 1}, within=0.5),
    "pairwise": lambda: km.Network(degrees={2: 0.5, 3: 0.5}),
    "annealed": lambda: km.Network(degrees={1: 0.5, 2: 0.5}, closure="annealed"),
    "heterogeneous": lambda: km.Heterogeneous({"values": [0.5, 1.5], "weights": [1, 1]}),
}
TERM = {"name": "holiday", "from": 2, "duration": 3, "every": 10, "scale": {"beta": 0.3}}
TREAT = {"name": "treat", "at": 3, "every": 10, "move": "I -> R", "share": 0.6}
SCREEN = {"name": "screen", "from": 4, "duration": 2, "every": 10, "move": "E -> R", "rate": 0.7}
VACCINATE = {"name": "vaccinate", "at": 0, "every": 10, "move": "S -> V", "share": 0.5}


def scenario(text, population=None, interventions=(), cases=1, **values):
    values = {"beta": 1.0, "gamma": 0.5} | ({"a": 0.8} if "a*cos" in text else {}) | values
    initial = {"S": 1e4 - cases, "I": cases}
    model = km.Model(text, values)
    return km.Scenario(model, population, initial=initial, interventions=interventions)


def seir(kind, forcing, **options):
    text = SEIR.format(WAVE if forcing is None else 1)
    if forcing is not VACCINATE:
        text = text.rpartition("\n")[0]
    return scenario(text, POPULATIONS[kind](), [forcing] if forcing else [], **options)


@pytest.mark.parametrize(
    "forcing", [None, TERM, TREAT, SCREEN, VACCINATE], ids=lambda f: f and f["name"]
)
@pytest.mark.parametrize("kind", POPULATIONS)
def test_a_trace_of_cases_grows_at_the_growth_rate(kind, forcing):
    case = seir(kind, forcing, cases=1e-30, beta=0.9)
    found = periodic(case)
    cases = km.solve(case, 81, points=82).totals["I"]
    assert found.period == 10
    assert found.growth_rate == pytest.approx(math.log(cases[81] / cases[71]) / 10, abs=2e-5)
    assert (found.r0 > 1) == (found.growth_rate > 0)


@pytest.mark.parametrize("kind", ["groups", "heterogeneous"])
def test_dividing_transmission_by_it_gives_the_threshold(kind):
    case = seir(kind, None)
    value = km.threshold(case, "beta", periodic=True).value
    assert value == pytest.approx(1 / periodic(case).r0, rel=1e-6)


def test_the_monodromy_matrix_by_scipy_has_radius_one():
    found = periodic(km.load("seasonal_vectors"))
    speed = 2 * math.pi / 365

    def vectors(t):
        return 1000 + 80 * (0.1 * np.cos(speed * t) + speed * np.sin(speed * t)) / (0.01 + speed**2)

    def field(t, w):
        matrix = [[-0.02, 0.06 / found.r0], [0.05e-3 * vectors(t) / found.r0, -0.1]]
        return (matrix @ w.reshape(2, 2)).ravel()

    end = solve_ivp(field, (0, 365), [1.0, 0, 0, 1], "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
    assert np.abs(np.linalg.eigvals(end.reshape(2, 2))).max() == pytest.approx(1, abs=1e-7)
    assert found.disease_free["Sv"] == pytest.approx(vectors(found.times), rel=1e-7)
    assert found.averaged_r0 == pytest.approx(1.5**0.5)


@pytest.mark.parametrize(("cover", "every"), [(0.5, 2), (0.02, 0.01), (1, 30)])
def test_pulse_vaccination_has_its_closed_form(cover, every):
    """In the last, cases grow by more than a float holds."""
    case = km.load("pulse_vaccination").with_parameters({"cover": cover, "campaigns.every": every})
    lost = -math.expm1(-0.02 * every)
    mean = 1 - cover * lost / (0.02 * every * (1 - (1 - cover) * (1 - lost)))
    found = periodic(case)
    assert found.r0 == pytest.approx(1800 * mean / 100.02, rel=1e-6)
    assert found.growth_rate == pytest.approx(1800 * mean - 100.02, rel=1e-5)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_with_constant_rates_it_is_r0(seed):
    """The season acts only on a compartment that has nothing to do with infection."""
    rates = 10 ** np.random.default_rng(seed).uniform(-2, 1, 8)
    flows = ["S -> E : k0*S*I/100", "E -> I : k1*E", "I -> R : k2*I", "-> W : k3*I", "W -> : k4*W"]
    extras = ["S -> I : k5*S*W/100", "R -> I : k6*R\nR -> S : R", "I -> E : k7*I"]
    flows += [flow for k, flow in enumerate(extras) if seed >> k & 1]
    text = "\n".join([*flows, "-> X : 2 + sin(t)", "X -> : X"])
    values = {f"k{k}": rate for k, rate in enumerate(rates.tolist()) if f"k{k}" in text}
    case = km.Scenario(km.Model(text, values), initial={"S": 99, "I": 1})
    found, constant = periodic(case), km.r0(case)
    assert found.r0 == pytest.approx(constant.value, rel=1e-7)
    assert found.growth_rate == pytest.approx(constant.growth_rate, rel=1e-7, abs=1e-9)


def test_products_with_vectors_agree_with_the_matrices(monkeypatch):
    monkeypatch.setattr(linearisation, "_ENTRYWISE_UP_TO", 0)
    moves = 0.05 * np.roll(np.eye(3), 1, axis=0)
    text = SEIR.format("(1 + 0.8*cos(2*pi*t/10 + shift))")
    values = {"beta": [1, 0.4, 0.7], "shift": [0, 2, 5]}
    case = scenario(text, km.Patches([1e4 / 3] * 3, migration={"all": moves}), [TREAT], **values)
    dense = periodic(case)
    assert [len(basis) for basis in dense._floquet.rates.bases] == [3, 2]
    case = scenario(text, case.population, [TREAT], 1e-40, **values)
    monkeypatch.setattr(floquet, "_ALWAYS_DENSE", 0)
    products = periodic(case)
    assert products.r0 == pytest.approx(dense.r0, rel=1e-6)
    assert products.growth_rate == pytest.approx(dense.growth_rate, abs=1e-6)
    cases = km.solve(case, 151, points=152).totals["I"]
    assert dense.growth_rate == pytest.approx(math.log(cases[151] / cases[141]) / 10, abs=1e-5)


def test_a_narrow_pulse_and_a_fast_stage_are_followed():
    text = "S -> E : beta*exp(-2000*sin(pi*t/10)^2)*S*I/N\nE -> I : 1e7*E\nI -> R : gamma*I"
    mean = quad(lambda t: math.exp(-2000 * math.sin(math.pi * t) ** 2), -0.5, 0.5, points=[0])[0]
    assert periodic(scenario(text, beta=50)).r0 == pytest.approx(100 * mean, rel=1e-5)


def test_vectors_that_start_few_are_not_taken_for_extinct():
    text = f"S -> I : beta*S*I*M/100\nI -> S : gamma*I\n-> M : 0.005*{WAVE}*M\nM -> : 0.005*M^2"
    model = km.Model(text, {"beta": 1, "gamma": 0.5, "a": 0.8}, infected=["I"])
    found = periodic(km.Scenario(model, initial={"S": 99, "I": 1, "M": 1e-4}))
    assert found.r0 == pytest.approx(2, rel=1e-6)  # the mean of M is 1


def test_whom_a_measure_that_has_ended_moved_stay_moved():
    once = {"name": "once", "from": 1, "until": 6, "set": {"nu": 0.1}}
    text = SIR.replace(WAVE, "1") + "\nS -> R : nu*S"
    found = periodic(scenario(text, None, [once, TERM], nu=0))
    assert found.r0 == pytest.approx(2 * 0.79 * math.exp(-0.5))


def test_acceleration_keeps_totals_and_finds_a_slow_limit():
    matrix = np.array([[0.9999, 0.0003], [0.0001, 0.9997]])
    found = fixed_point(lambda x: matrix @ x, np.array([0.0, 4.0]), 1e-12, 20)
    assert found.x == pytest.approx([3, 1])


@pytest.mark.parametrize("treated", [0, 0.6])
def test_the_outbreak_probability_is_kendalls(treated):
    found = periodic(scenario(SIR, None, [TREAT] * bool(treated), cases=2))

    def survival(start):
        def weight(t):
            waves = 0.8 * 5 / math.pi * (math.sin(math.pi * t / 5) - math.sin(math.pi * start / 5))
            rounds = (t - 3) // 10 - (start - 3) // 10
            beta = 1 + 0.8 * math.cos(math.pi * t / 5)
            return beta * math.exp(-0.5 * (t - start) - waves) / (1 - treated) ** rounds

        pulses = [t for t in range(3, 70, 10) if t > start]
        return 1 / quad(weight, start, 70, points=pulses, limit=200)[0]

    expected = [1 - (1 - survival(t)) ** 2 for t in found.times[::7]]
    assert found.first_cases == 2
    assert found.outbreak_probability[::7] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kind", list(POPULATIONS)[1:])
def test_the_outbreak_probability_agrees_with_that_for_one_time(kind):
    case = seir(kind, None, beta=3)
    found = periodic(case)
    expected = km.outbreak_probability(case, at=found.times[20])
    assert found.outbreak_probability[20] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("kind", ["pairwise", "heterogeneous", "households"])
def test_terms_give_the_same_as_a_condition_in_the_rate(kind):
    text = SEIR.format("(1 - 0.7*(mod(t - 2, 10) < 3))").rpartition("\n")[0]
    one, other = (
        periodic(seir(kind, TERM, beta=3)),
        periodic(scenario(text, POPULATIONS[kind](), beta=3)),
    )
    assert one.r0 == pytest.approx(other.r0, rel=1e-7)
    assert one.outbreak_probability == pytest.approx(other.outbreak_probability, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "measures", "words"),
    [
        (SIR + "\nS -> I : 0.01*S*(mod(t, 10) > 9)", [], "cases arise"),
        (SIR + "\n-> S : 0.1*(1 + sin(pi*t/5))*N", [], "does not come to repeat"),
        (SIR + "\n-> S : 1 + sin(pi*t/5)", [], "does not come to repeat"),
        (SIR, [VACCINATE | {"move": "S -> R"}], "nobody is susceptible"),
        (SIR + "\nS -> R : 0.1*S", [], "nobody is susceptible"),
        (SIR, [VACCINATE | {"move": "S -> I"}], "cases arise"),
        (SIR.replace("a*cos", "2*a*cos"), [], "negative"),
        (SIR.replace("gamma*I", "gamma*I*(2 + sin(t))"), [], "no common period"),
    ],
)
def test_where_there_is_none_it_says_why(text, measures, words):
    with pytest.raises(km.NotApplicable, match=words):
        periodic(scenario(text, None, measures))


def test_constant_rates_have_none_and_no_periodic_threshold(cli):
    assert km.analyze(km.load("sir")).periodic is None
    run = cli("threshold", "sir", "--for", "beta", "--periodic")
    assert (run.status, "no rate or intervention repeats" in run.err) == (2, True)


def test_it_leads_the_text_and_the_report(tmp_path):
    result = km.analyze(km.load("seasonal_vectors"))
    assert repr(result).splitlines()[2].startswith("Periodic R0 = 1.197: infection can invade")
    data = result.to_dict()["periodic"]
    assert (
        len(data["times"]) == len(data["outbreak_probability"]) == len(data["disease_free"]["Sv"])
    )
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for words in ("Over whole periods", "Outbreak from one case", "Limit cycle that", "Generation"):
        assert words in page
