"""`impact`, and the totals and peaks behind it, against closed forms and SciPy."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import kermack as km

SIR = "S -> I : beta*S*I/N\nI -> R : gamma*I"
MASKS = {"name": "masks", "scale": {"beta": 0.8}}
DOSES = {"name": "doses", "at": 0, "move": "S -> R", "share": 0.2}
TREATED = {"name": "treatment", "from": 1, "scale": {"gamma": 3}}


def sir(*interventions, outputs=None, population=None, **changes):
    model = km.Model(SIR, {"beta": 0.5, "gamma": 0.2} | changes)
    initial = {"S": "rest" if population else 990, "I": 10}
    return km.Scenario(
        model, population, initial=initial, outputs=outputs, interventions=[*interventions]
    )


def decay(*interventions, outputs=None, **changes):
    """Each of 100 people recovers independently."""
    model = km.Model(SIR, {"beta": 0, "gamma": 0.2} | changes)
    outputs = outputs or {"ends": "I -> R", "immune": "R"}
    return km.Scenario(
        model, initial={"S": 1, "I": 100}, outputs=outputs, interventions=[*interventions]
    )


def size(beta, s=990.0):
    return optimize.brentq(lambda z: z - s * (1 - np.exp(-beta / 200 * (z + 10))), 0, s)


def peak(beta, s=990.0):
    level = 200 / beta
    return 10 + s - level * (1 + np.log(s / level))


def test_rows_follow_the_final_size_and_the_peak_of_the_sir_model():
    found = km.impact(sir(MASKS, DOSES, outputs={"ill": "I"}), 600, every=300)
    cases = {"none": (0.5, 990), "masks": (0.4, 990), "doses": (0.5, 792), "all": (0.4, 792)}
    assert [row.name for row in found] == list(cases)
    for name, case in cases.items():
        assert found[name].cumulative["infections"] == pytest.approx(size(*case), rel=1e-8)
        assert found[name].averted["infections"] == pytest.approx(size(0.5) - size(*case), abs=1e-5)
        assert found[name].peaks["ill"]["size"] == pytest.approx(peak(*case), rel=1e-8)
        assert found[name].peaks["infected"] == found[name].peaks["ill"]
    time = integrate.quad(lambda s: 2000 / s / (1000 - s + 400 * np.log(s / 990)), 400, 990)[0]
    assert found["none"].peaks["ill"]["time"] == pytest.approx(time, rel=1e-5)
    assert found.intervals_of is None and found.notes == ()


@settings(max_examples=4)
@given(st.floats(20, 200), st.floats(30, 3000))
def test_a_peak_at_a_trigger_is_the_triggers_level(level, until):
    lockdown = {"when": f"I > {level}", "set": {"beta": 0}}
    assert km.impact(sir(lockdown), until)[1].peaks["infected"]["size"] == pytest.approx(level)


def test_of_equal_peaks_the_first_is_given():
    lockdown = {"when": "I > 30", "until": "I < 20", "set": {"beta": 0}}
    row = km.impact(sir(lockdown), 30)["all"]
    (periods,) = row.periods.values()
    assert len(periods) > 3 and row.peaks["infected"]["time"] == pytest.approx(periods[0][0])


def test_a_peak_just_before_a_jump_and_one_of_a_changed_parameter():
    culled = {"at": 5.5, "move": "R ->", "share": 1}
    brief = {"from": 2.123, "duration": 1e-6, "set": {"k": 50}}
    outputs = {"immune": "R", "cost": "k*I", "so_far": "cumulative(I -> R)"}
    peaks = km.impact(decay(culled, brief, outputs=outputs, k=1), 7)["all"].peaks
    assert peaks["immune"] == pytest.approx({"size": 100 * (1 - np.exp(-1.1)), "time": 5.5})
    assert peaks["cost"] == pytest.approx({"size": 5000 * np.exp(-0.4246), "time": 2.123})
    assert peaks["so_far"] == pytest.approx({"size": 100 * (1 - np.exp(-1.4)), "time": 7})


@pytest.mark.parametrize(
    ("factor", "k", "weight"),
    [
        ("k", {"times": [0, 2.345], "values": [1, 3]}, lambda t: 1 + 2 * (t > 2.345)),
        ("k", {"times": [0, 9], "values": [1, 10], "interpolate": "linear"}, lambda t: 1 + t),
        ("if(t < 2.345, 1, 3)", 1, lambda t: 1 + 2 * (t > 2.345)),
        ("I", 1, lambda t: 100 * np.exp(-0.2 * t)),
    ],
)
def test_a_total_with_a_changing_factor_is_the_integral(factor, k, weight):
    subject = decay(TREATED, outputs={"seen": f"{factor}*(I -> R)"}, k=k)
    exact = integrate.quad(lambda t: weight(t) * 20 * np.exp(-0.2 * t), 0, 9, points=[2.345])[0]
    row = km.impact(subject, 9, every=4)["none"]
    assert row.cumulative["seen"] == pytest.approx(exact, rel=1e-6)
    assert row.outputs["seen"].sum() == pytest.approx(exact, rel=1e-6)


def test_a_factor_that_a_trigger_changes():
    testing = {"when": "R > 30", "set": {"k": 2}}
    found = km.impact(decay(testing, outputs={"seen": "k*(I -> R)"}, k=1), 200, every=100)
    assert found["all"].cumulative["seen"] == pytest.approx(30 + 2 * 70)


def test_strata_that_do_not_meet_are_each_their_own_epidemic():
    apart = km.Groups([1000, 1000], np.eye(2), names=["a", "b"])
    subject = sir(MASKS | {"where": ["b"]}, population=apart).with_initial(I=20)
    found = km.impact(subject, 600)
    assert found.places == ("a", "b")
    expected = [0, size(0.5) - size(0.4)]
    assert found["masks"].averted_by_place["infections"] == pytest.approx(expected, abs=1e-5)
    split = found["all"].outputs_by_place["infections"]
    assert split[:, 0] == pytest.approx(
        km.solve(sir(), times=found.time).outputs["infections"], rel=1e-7, abs=1e-6
    )
    drawn = km.impact(subject, 600, draws={"beta[a]": [0.3, 0.6]}, workers=1)["none"]
    expected = [(size(0.3) + size(0.6)) / 2, size(0.5)]
    assert drawn.cumulative_by_place["infections"] == pytest.approx(expected)


@pytest.mark.parametrize("wrap", [dict, pandas.DataFrame, lambda d: SimpleNamespace(draws=d)])
def test_draws_are_joint_and_paired(wrap):
    betas, kept = np.linspace(0.4, 0.9, 5), np.linspace(0.9, 0.5, 5)
    draws = wrap({"beta": betas, "masks.beta": kept})
    found = km.impact(sir(MASKS), 600, draws=draws, level=0.5, workers=1)
    averted = [size(beta) - size(beta * k) for beta, k in zip(betas, kept, strict=True)]
    assert found["masks"].averted["infections"] == pytest.approx(np.mean(averted))
    assert found["masks"].intervals["averted"]["infections"] == pytest.approx(sorted(averted)[1::2])
    assert found.intervals_of["averted"] == "samples"


def test_a_seed_gives_the_same_samples_wherever_they_run():
    from concurrent.futures import ThreadPoolExecutor

    options = {"vary": {"beta": (0.4, 0.9)}, "samples": 12, "seed": 3}
    one = km.impact(sir(MASKS), 600, workers=1, **options)
    with ThreadPoolExecutor(2) as pool:
        assert km.impact(sir(MASKS), 600, executor=pool, **options).to_dict() == one.to_dict()
    mean = integrate.quad(size, 0.4, 0.9)[0] / 0.5
    assert one["none"].cumulative["infections"] == pytest.approx(mean, rel=3e-3)


def test_runs_against_the_binomial_law():
    runs, shares = 1500, 1 - np.exp([-0.6, -1.4])
    found = km.impact(decay(TREATED), 3, runs=runs, seed=1, workers=1)
    for row, share in zip(found, shares, strict=False):
        law = stats.binom(100, share)
        assert row.cumulative["ends"] == pytest.approx(law.mean(), abs=4 * law.std() / runs**0.5)
        assert row.intervals["cumulative"]["ends"] == pytest.approx(law.interval(0.95), abs=1.01)
        assert row.peaks["immune"]["size"] == row.cumulative["ends"]
        assert row.peaks["infected"] == {"size": 100, "time": 0}
    assert found.intervals_of == {"cumulative": "runs", "averted": "mean", "peaks": "runs"}


def test_the_interval_of_the_mean_has_the_width_of_its_error():
    exact = 100 * (np.exp(-1.4) - np.exp(-0.6))
    rows = [km.impact(decay(TREATED), 3, runs=30, seed=s, workers=1)[1] for s in range(30)]
    scores = [(row.averted["ends"] - exact) / row.averted_se["ends"] for row in rows]
    assert stats.kstest(scores, stats.t(29).cdf).pvalue > 0.01 and 0.7 < np.std(scores) < 1.4
    low, high = rows[0].intervals["averted"]["ends"]
    assert (high - low) / 2 == pytest.approx(stats.t(29).ppf(0.975) * rows[0].averted_se["ends"])


def test_runs_for_each_sample():
    gammas = np.array([0.05, 0.1, 0.2])
    found = km.impact(decay(TREATED), 3, runs=400, draws={"gamma": gammas}, seed=1, workers=1)
    exact = 100 * (np.exp(-7 * gammas) - np.exp(-3 * gammas))
    row = found["all"]
    assert row.averted["ends"] == pytest.approx(exact.mean(), abs=4 * row.averted_se["ends"])
    assert row.intervals["averted"]["ends"] == pytest.approx(
        np.quantile(exact, [0.025, 0.975]), abs=1
    )
    assert found.intervals_of["cumulative"] == "runs and samples"


def test_a_wave_that_is_only_put_off_gets_a_note():
    found = km.impact(sir({"name": "pause", "until": 80, "set": {"beta": 0.2}}), 100)
    assert "not over at the end (in: pause)" in found.notes[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"until": -1}, "not a positive number"),
        ({"runs": 1}, "runs cannot be 1"),
        ({"samples": 9}, "uncertain parameters"),
        ({"leap": 0.03}, "number of runs"),
        ({"draws": {"beta": [1, 2], "gamma": [1, 2, 3]}}, "not equally long"),
        ({"draws": {"bta": [1, 2]}}, "Did you mean 'beta'"),
        ({"draws": {"beta": [1, np.nan]}}, "finite numbers"),
        ({"draws": [1, 2]}, "arrays by name"),
        ({"draws": {"beta": [1, 2]}, "vary": {"beta": (1, 2)}}, "both varied and drawn"),
        ({"draws": {"beta": [1, -2]}, "workers": 1}, "1 of 2 samples have no result"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(km.InputError, match=words):
        km.impact(sir(MASKS), **{"until": 50} | options)


def test_a_scenario_without_interventions_is_refused():
    with pytest.raises(km.NotApplicable, match="no interventions"):
        km.impact(sir(), 50)


def test_uncertainty_takes_a_fits_draws():
    gamma = np.linspace(0.1, 0.5, 20)
    fit = SimpleNamespace(draws={"beta": 3 * gamma**2, "gamma": gamma, "dispersion": gamma})
    found = km.uncertainty(sir(), draws=fit, workers=1)
    assert found.values == pytest.approx(3 * gamma)
    assert "dispersion were not used" in found.notes[0]


def test_compare_matches_a_number_and_gives_outputs():
    both = {"plain": sir(), "masks": sir(MASKS | {"from": 1e-9}, beta=1)}
    found = km.compare(
        both, match="r0=3", by="beta", outputs=["infections", "I"], until=600, workers=1
    )
    assert [row.scenario.parameters["beta"] for row in found] == pytest.approx([0.6, 0.6])
    table = found.to_pandas()
    assert list(table["cumulative_infections"]) == pytest.approx([size(0.6), size(0.48)])
    assert list(table["peak_I"]) == pytest.approx([peak(0.6), peak(0.48)])
    grown = km.compare(both, match={"growth_rate": 0.1}, by="beta", workers=1)
    assert [row.value for row in grown] == pytest.approx([0.3, 0.3])
    with pytest.raises(km.InputError, match=r"plain: .*'beds'"):
        km.compare(both, outputs="beds", until=9)


def test_the_command_saves_each_kind_of_table(cli):
    for suffix, words in {
        "md": "| none |",
        "tex": "none &",
        "csv": "none,",
        "json": '"none"',
    }.items():
        run = cli(
            "impact",
            "school_closure",
            "--until",
            "2026-01-01",
            "--without",
            "vaccination",
            "--out",
            f"x.{suffix}",
        )
        assert run.status == 0 and words in Path(f"x.{suffix}").read_text()
    data = json.loads(Path("x.json").read_text())
    assert [row["name"] for row in data["rows"]] == ["none", "schools closed", "all"]
    assert data["until"] == 122 and data["dates"][-1] == "2026-01-01"
