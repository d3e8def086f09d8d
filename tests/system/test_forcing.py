import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kermack as km
from kermack.system.forcing import forcing


def system(contact, recovery="1", population=None, **parameters):
    text = f"I -> S : ({recovery})*I\nS -> I : ({contact})*S*I/N"
    model = km.Model(text, dict.fromkeys(parameters, 1.0))
    initial = {"S": 99, "I": 1}
    return km.Scenario(model, population, initial=initial, parameters=parameters)._system


@pytest.mark.parametrize(
    ("contact", "period"),
    [
        ("2", None),
        ("2 + cos(2*pi*(t - 30)/365)", 365),
        ("exp(sin(t))", 2 * math.pi),
        ("3 + cos(2*pi*t/4) + sin(2*pi*t/6)", 12),
        ("3 + cos(2*pi*t/365)*(mod(t, 7) < 5)", 2555),
        ("1 + (mod(t, 365) > 100 and mod(t, 365) < 100.01)", 365),
        ("2 + cos(2*pi*floor(t)/30)", 30),
        ("1 + t - floor(t)", 1),
        ("1 + sin(pi*t)^2", 1),
        ("1 + abs(sin(pi*t/3))", 3),
        ("2 + (cos(t) > I/N)", 2 * math.pi),
    ],
)
def test_the_least_period_is_found(contact, period):
    assert forcing(system(contact)) == (period and pytest.approx(period, rel=1e-13), 0)


@settings(max_examples=10)
@given(st.integers(1, 12), st.integers(1, 12), st.floats(0.01, 100))
def test_two_rates_repeat_after_the_least_common_multiple(first, second, unit):
    both = system("2 + cos(2*pi*t/p)", "1 + (mod(t, q) < q/3)", p=first * unit, q=second * unit)
    assert forcing(both).period == pytest.approx(math.lcm(first, second) * unit)


def test_what_ends_only_puts_off_the_start():
    period, start = forcing(system("2 + min(t, 30)/30*cos(2*pi*t/7)"))
    assert period == pytest.approx(7) and 30 < start <= 44 and start / 7 == pytest.approx(6)
    period, start = forcing(system("2 + (t < 30)*cos(t)"))
    assert period is None and start > 30


def test_a_wave_of_no_height_has_no_period():
    assert forcing(system("2 + a*cos(t) + cos(2*pi*t)/2", a=0.0)).period == pytest.approx(1)


def test_each_patch_may_have_its_own_period():
    patches = km.Patches([100, 100], migration=[[0, 0.1], [0.1, 0]])
    waves = system("2 + cos(2*pi*t/p)", population=patches, p=[2.0, 3.0])
    assert forcing(waves).period == pytest.approx(6)


@pytest.mark.parametrize(
    ("contact", "words"),
    [("2 + cos(t)", "no common period"), ("2*exp(-t)", "no period"), ("2 + cos(t^2)", "no period")],
)
def test_rates_without_a_period_get_their_line_and_a_remedy(contact, words):
    with pytest.raises(km.NotApplicable, match=words) as caught:
        forcing(system(contact, "2 + cos(2*pi*t/50)"))
    assert caught.value.place.line == 2 and caught.value.remedy


def test_a_stated_period_is_checked():
    wave = system("2 + cos(2*pi*t/5)")
    assert forcing(wave, 10.0).period == 10
    with pytest.raises(km.NotApplicable, match="do not repeat"):
        forcing(wave, 7.0)


def campaigns(contact="2", **keys):
    model = km.Model(f"S -> I : ({contact})*S*I/N\nI -> S : I")
    treat = {"name": "treat", "move": "I -> S", "share": 0.5, **keys}
    return km.Scenario(model, initial={"S": 99, "I": 1}, interventions=[treat])._system


def test_repeated_interventions_count_until_they_end():
    assert forcing(campaigns(at=0, every=2)).period == 2
    assert forcing(campaigns("2 + cos(2*pi*t/3)", at=1, every=2)).period == pytest.approx(6)
    period, start = forcing(campaigns(at=0, every=2, until=9))
    assert period is None and start > 9
    with pytest.raises(km.NotApplicable, match="set off by the state"):
        forcing(campaigns(when="I > 30"))
