import pickle
from pathlib import Path

import numpy as np
import pytest
from fitting.fits import SIR, fitted, plain, scaled, ward, with_chains

import kermack as km
from kermack.analysis.drawn_runs import DrawnRuns

DECAY = km.Scenario(
    km.Model("A -> B : k*A", {"k": 1, "share": 1}), initial={"A": 100}, outputs={"seen": "share*A"}
)


def test_a_factor_is_applied_once_whether_or_not_the_scenario_has_it():
    fit, given = scaled(), ward(beta={"times": [0, 6], "values": [0.5, 0.4]}, gamma=0.45)
    expected = np.sort(fit.draws["beta"] * 0.5 / 0.45)
    for scenario in (given, fit.scenario):
        found = km.uncertainty(scenario, draws=fit, samples=20, seed=1, workers=1)
        nearest = np.abs(found.values[:, None] - expected).min(axis=1)
        assert nearest.max() < 1e-9
        assert not any("differs from" in note for note in found.notes)
    with pytest.raises(km.InputError, match="one number in only one"):
        km.uncertainty(ward(), draws=fit)


def test_a_target_holds_in_every_draw():
    fit = with_chains(fitted(ward(beta={"r0": 3}), None, evaluate=True), {"gamma": (0.3, 2)})
    assert km.uncertainty(fit.scenario, draws=fit, workers=1).values == pytest.approx(3)


def test_the_clock_and_the_settings_of_the_fit_carry_over(cli):
    Path("ward.toml").write_text(
        f'model = """\n{SIR}\n"""\nparameters = {{ beta = 1, gamma = 0.3, N = 9000 }}\n'
        'initial = { S = "rest", I = 1 }\n'
        '[[intervention]]\nname = "closure"\nfrom = 11\nset = { beta = 0 }\n'
    )
    fit = fitted(km.load("ward.toml").with_parameters(N=400), ["beta", "gamma"])
    fit.save("a.nc")
    asked = ["impact", "ward.toml", "--draws", "a.nc", "--until", "2025-06-01", "--workers", 1]
    found = cli(*asked, "--samples", 10, "--json").json
    assert (found["until"], found["dates"][0]) == (92, "2025-03-01")
    assert "As in the fit, N = 400." in found["notes"]
    ever = 400 * km.final_size(fit.scenario.without("closure")).attack_rate
    assert found["rows"][0]["cumulative"]["infections"] == pytest.approx(ever, rel=0.03)
    other = cli(*asked, "--samples", 2, "--set", "N=800", "--json").json
    assert other["rows"][0]["cumulative"]["infections"] > 600
    assert any("differs from the fitted one in N" in note for note in other["notes"])
    assert "both set and drawn" in cli(*asked, "--set", "beta=2").err

    text = Path("ward.toml").read_text()
    Path("ward.toml").write_text(text + '[time]\nunit = "day"\nstart = 2025-02-01\n')
    assert "start = 2025-03-01" in cli(*asked).err
    Path("ward.toml").write_text(text.replace("from = 11", "from = 2025-03-12"))
    assert "start = 2025-03-01" in cli(*asked).err


def test_a_table_of_draws(cli):
    rows = [f"{k},1,{k},-3.5,{1 + k / 10},0.5" for k in range(1, 13)]
    Path("d.csv").write_text("\n".join([",.chain,draw,lp__,beta,gamma", *rows]))
    found = cli("uncertainty", "sir", "--draws", "d.csv", "--workers", 1, "--json").json
    assert (found["samples"], found["mean"]) == (12, pytest.approx(3.3))
    assert "Read 12 draws of beta, gamma from d.csv." in found["notes"]
    Path("d.csv").write_text("bta\n1\n2\n")
    assert "Did you mean 'beta'" in cli("simulate", "sir", "--draws", "d.csv").err
    Path("d.csv").write_text("1,2\n3,4\n")
    assert "needs a name" in cli("simulate", "sir", "--draws", "d.csv").err
    assert "--draws" in cli("uncertainty", "sir").err


def test_runs_follow_the_mixture_of_their_draws_however_they_are_shared_out():
    draws = {"k": [0.2, 2.0], "share": [1.0, 0.5]}
    one, two = (km.simulate(DECAY, 1, runs=2_000, draws=draws, seed=1, workers=n) for n in (1, 2))
    assert one.to_dict() == two.to_dict()
    left = np.exp(-np.array(draws["k"]))
    assert one["A"].mean[-1] == pytest.approx(100 * left.mean(), abs=0.3)
    variance = (100 * left * (1 - left)).mean() + (100 * left).var()
    assert one["A"].sd[-1] == pytest.approx(variance**0.5, rel=0.01)
    assert one["seen"].mean[-1] == pytest.approx(100 * (left * draws["share"]).mean(), abs=0.3)
    assert pickle.loads(pickle.dumps(DrawnRuns(DECAY, draws, 5, 1))).scenario.initial == {"A": 100}


def test_each_run_has_its_own_draw_in_whole_people():
    starts = np.arange(20, 220) + 0.25
    found = km.simulate(DECAY, 1, runs=200, draws={"A": starts}, seed=1, paths=True, workers=1)
    first = found.paths["A"][:, 0]
    assert set(np.sort(first) - np.floor(starts)) == {0, 1}
    assert first.mean() == pytest.approx(starts.mean(), abs=0.1)
    assert any("rounded" in note for note in found.notes)


def test_the_attack_rate_needs_one_population_size():
    found = km.simulate(ward(), 5, runs=4, draws={"S": [100, 900]}, seed=1, workers=1)
    assert found.attack_rate is None
    found = km.simulate(ward(), "2025-03-06", runs=4, draws=plain(), seed=1, workers=1)
    assert (found.until, found.attack_rate.mean) == (5, pytest.approx(found.size.mean / 400))
    with pytest.raises(km.InputError, match="with beta = -1"):
        km.simulate(ward(), 5, draws={"beta": [1, -1]})
