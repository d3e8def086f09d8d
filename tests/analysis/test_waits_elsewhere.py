"""Waiting times in the questions that came with them, against stages written by hand."""

import json

import pytest

import kermack as km

WAIT, BY_HAND = "I -> R after erlang(4, 2)", "I -> J : I/2\nJ -> R : J/2"


def both(infection, start, **keys):
    return [
        km.Scenario(km.Model(f"{infection.format(cases)}\n{ending}"), initial=start, **keys)
        for cases, ending in (("I", WAIT), ("(I + J)", BY_HAND))
    ]


def test_the_generation_time_of_an_erlang_period():
    found = km.generation_time(both("S -> I : S*{}/N", {"S": 99, "I": 1})[0])
    assert (found.mean, found.infected) == (pytest.approx(4 * 3 / 4), ("I",))


def test_the_periodic_r0():
    text = "S -> I : (1 + cos(2*pi*t/20))*S*{}/N\nR -> S : R/10"
    waiting, by_hand = map(km.analyze, both(text, {"S": 99, "I": 1}))
    assert waiting.periodic.r0 == pytest.approx(by_hand.periodic.r0)
    assert list(waiting.periodic.disease_free) == ["S", "I", "R"]
    assert waiting.limit_cycles[0].max["S"] == pytest.approx(by_hand.limit_cycles[0].max["S"])
    assert "stage " not in json.dumps(waiting.to_dict())


def test_invasion_numbers():
    text = "S -> I : S*{}/N\nR -> S : R/10\nS -> K : S*K/N\nK -> R : K/3"
    found = km.analyze(both(text, {"S": 98, "I": 1, "K": 1})[0]).invasion_numbers
    values = {each.invader + each.resident: each.value for each in found}
    assert values == pytest.approx({("I", "K"): 4 / 3, ("K", "I"): 3 / 4})


def test_a_fit_and_runs_from_its_draws(tmp_path):
    scenario, by_hand = both("S -> I : 0.5*S*{}/N", {"S": 990, "I": 10})
    truth = km.solve(by_hand, 20, every=2)
    rows = [f"{t},{i + j}" for t, i, j in zip(truth.time, truth["I"], truth["J"], strict=True)]
    (path := tmp_path / "ill.csv").write_text("\n".join(["t,ill", *rows]))
    start = scenario.with_initial(I=4)
    found = km.fit(start, {"file": path, "model": "I", "sd": 1}, {"I": (1, 50)})
    assert found["I"].value == pytest.approx(10, rel=1e-4)
    runs = km.simulate(start, 20, runs=5, seed=1, draws=found)
    assert list(runs.totals) == ["S", "I", "R"]
