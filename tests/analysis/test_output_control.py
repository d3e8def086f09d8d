"""`control` aimed at outputs, against the closed forms of the SIR model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize

import kermack as km
from kermack.numerics.scan import Scan


def sir(**lockdown):
    return km.Scenario(
        km.Model("S -> I : beta*S*I/N\nI -> R : gamma*I", {"beta": 0.5, "gamma": 0.2}),
        initial={"S": 990, "I": 10},
        time={"unit": "day", "start": "2020-03-01"},
        outputs={"beds": "I/10"},
        interventions=[{"name": "lockdown", "from": 0, "scale": {"beta": 0.1}} | lockdown],
    )


def infected(s, level=400):
    return 1000 - s + level * np.log(s / 990)


def time_of(s):
    return integrate.quad(lambda s: 2000 / s / infected(s), s, 990)[0]


def test_the_latest_start_is_when_the_limit_is_met():
    vary = {"lockdown.from": ("2020-03-01", "2020-04-01")}
    found = km.control(sir(), vary, until=200, keep="beds < 15", maximize="lockdown.from")
    start = time_of(optimize.brentq(lambda s: infected(s) - 150, 400, 990))
    assert found.parameters["lockdown.from"] == pytest.approx(start, rel=1e-6)
    assert found.dates["lockdown.from"].startswith(f"2020-03-{int(start) + 1:02}")
    assert found.reached and 15 - 1e-4 < found.outputs[0].value < 15
    assert km.solve(found.scenario, 200, points=2001)["beds"].max() < 15


@pytest.mark.parametrize(
    ("keep", "s"),
    [("S > 700", 700), ("infections < 290", 700), ("rate(infections) <= 40", None)],
)
def test_limits_from_below_on_totals_and_on_rates(keep, s):
    s = s or optimize.brentq(lambda s: s * infected(s) / 2000 - 40, 700, 990)
    stop = sir(scale={"beta": 0})
    found = km.control(
        stop, {"lockdown.from": (0, 30)}, until=60, keep=keep, maximize="lockdown.from"
    )
    assert found.parameters["lockdown.from"] == pytest.approx(time_of(s), rel=1e-6)


def test_the_lowest_peak_of_a_short_lockdown_has_two_equal_waves():
    def second_wave(s):
        return infected(s) * np.exp(-2) + s - 400 * (1 + np.log(s / 400))

    s = optimize.brentq(lambda s: infected(s) - second_wave(s), 400, 990)
    subject = sir(duration=10, scale={"beta": 0})
    found = km.control(subject, {"lockdown.from": (0, 30)}, until=200, minimize="I")
    assert found.outputs[0].value == pytest.approx(infected(s), rel=1e-5)
    limit = f"I < {infected(s) * 1.002}"  # met only within far less than a step of the scan
    found = km.control(
        subject, {"lockdown.from": (0, 30)}, until=200, keep=limit, maximize="lockdown.from"
    )
    assert found.reached and "Not every lower value" in found.notes[-1]


def test_the_smallest_change_of_two_numbers_shares_it_equally():
    subject = sir(scale={"beta": 1}).with_interventions({"name": "masks", "scale": {"beta": 1}})
    level = optimize.brentq(lambda level: infected(level, level) - 100, 400, 980)
    vary = {"lockdown.beta": (0.3, 1), "masks.beta": (0.5, 1)}
    found = km.control(subject, vary, until=80, keep="I < 100")
    assert list(found.parameters.values()) == pytest.approx([(400 / level) ** 0.5] * 2, rel=1e-3)
    assert found.reached and "a better answer may exist" in found.notes[-1]


def test_a_limit_out_of_reach_and_one_that_is_met_already():
    found = km.control(sir(until=20), {"lockdown.from": (10, 30)}, until=99, keep="I < 5")
    assert found.reached is False and "comes before the start" in " ".join(found.notes)
    found = km.control(sir(), {"lockdown.from": (0, 30)}, until=99, keep="I < 50")
    assert found.parameters == found.before and "nothing has to change" in repr(found)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"minimize": "beds", "until": None}, "needs an end time"),
        ({"minimize": "bed"}, "Did you mean 'beds'"),
        ({"minimize": "gamma"}, "not varied"),
        ({"maximize": "lockdown.from"}, "nothing limits"),
        ({"keep": "I -> R"}, "not a limit"),
        ({"keep": "(I -> R)^2 < 4"}, "neither a total nor a peak"),
        ({"keep": "beds < 4", "target": 1}, "are for R0"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(km.InputError, match=words):
        km.control(sir(), {"lockdown.from": (0, 30)}, **{"until": 50} | options)


@settings(max_examples=20)
@given(st.floats(0.01, 0.99), st.floats(1e-4, 0.3))
def test_the_scan_finds_the_far_edge_of_a_window(middle, half):
    scan = Scan(lambda z: (-z[0], np.array([abs(z[0] - middle) - half])), 1)
    assert scan.best(np.zeros(1)).z[0] == pytest.approx(min(middle + half, 1), abs=1e-6)
