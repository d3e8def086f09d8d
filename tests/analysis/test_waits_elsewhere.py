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


@pytest.mark.parametrize("particles", [None, 20_000])
def test_the_likelihood_of_the_chain(particles, tmp_path):
    (path := tmp_path / "ill.csv").write_text("t,ill\n2,4\n4,6\n7,3")
    waiting, by_hand = both("S -> I : 0.8*S*{}/N", {"S": 10, "I": 2})
    found, exact = (
        km.fit(
            s, {"file": path, "model": m, "noise": "none"}, evaluate=True, stochastic=True, **own
        )
        for s, m, own in ((waiting, "I", {"particles": particles}), (by_hand, "I + J", {}))
    )
    assert found.log_likelihood == pytest.approx(
        exact.log_likelihood, abs=0.15 if particles else 1e-8
    )


def test_household_final_sizes(tmp_path):
    (path := tmp_path / "homes.csv").write_text("size,infected,households\n3,0,9\n3,1,5\n3,3,4")
    data = {"file": path, "kind": "households", "escape": 0.8}
    homes = km.Households({3: 1}, within=0.3)
    found = [
        km.fit(scenario, data, evaluate=True).log_likelihood
        for scenario in both("S -> I : 0.1*S*{}/N", {"S": 297, "I": 3}, population=homes)
    ]
    assert found[0] == pytest.approx(found[1])
