import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from simulation.chains import SIR, SIS, scenario

import kermack as km
from kermack.kernels import direct
from kermack.simulation.distribution import Distribution, Tally

SAVED = Path(__file__).parent / "saved"
TOWN = scenario(SIR, S=499, I=1)


@pytest.fixture
def tables(monkeypatch):
    """Spares compiling a kernel for a model that is used once."""
    monkeypatch.setattr(direct, "fits", lambda structure: False)


@given(st.integers(0, 10**6), st.sampled_from([3, 10**3, 10**12, 0.01]), st.integers(1, 9))
def test_streamed_summaries_agree_with_numpy(seed, size, pieces):
    random, is_whole = np.random.default_rng(seed), size >= 1
    values = size * (random.integers(3) + random.exponential(1, (200, 2)))
    values = values.astype(np.int64) if is_whole else values
    tallies = [Tally.empty((2,), 64, is_whole=is_whole) for _ in range(2)]
    for k, rows in enumerate(np.array_split(values[np.argsort(values[:, 0])], pieces)):
        tallies[k % 3 == 1].add(rows)
    found, shares = Distribution(tallies), [0, 0.1, 0.5, 0.975, 1]
    assert found.mean == pytest.approx(values.mean(axis=0))
    assert found.sd == pytest.approx(values.std(axis=0, ddof=1))
    error = found.quantile(shares) - np.quantile(values, shares, axis=0, method="inverted_cdf")
    assert (np.abs(error) <= np.ptp(values, axis=0) / 31 * (size != 3)).all()
    assert found[0].histogram(10)[0].sum() == 200


def test_summaries_are_those_of_the_paths():
    found = km.simulate(TOWN, runs=3000, seed=4, paths=True)
    each, recovered = found.each_run, found.paths["R"]
    assert found["R"].mean == pytest.approx(recovered.mean(axis=0))
    assert found["R"].major.sd == pytest.approx(recovered[each["major"]].std(axis=0, ddof=1))
    assert (
        found["R"].quantile(0.75) == np.quantile(recovered, 0.75, 0, method="inverted_cdf")
    ).all()
    assert found.events == (2 * each["size"] - 1).sum()
    assert (each["peak"] >= found.paths["I"].max(axis=1)).all()
    assert ((found.paths["I"] > 0) == (found.time < each["duration"].to_numpy()[:, None])).all()
    assert found.outbreaks.duration.mean == pytest.approx(each["duration"][each["major"]].mean())
    exact = km.final_size_distribution(TOWN)
    assert found.outbreaks.interval[0] < exact.major_probability < found.outbreaks.interval[1]
    assert found.size.mean == pytest.approx(exact.mean, abs=3 * found.size.se)


@pytest.mark.parametrize(
    ("subject", "options", "words"),
    [
        (scenario(SIR, S=0.99, I=0.01), {}, "whole people"),
        (scenario("S -> 0.5 I : S", S=9), {"until": 1}, "fraction of a person"),
        (scenario(SIS, S=990, I=10), {}, "--until"),
        (scenario(SIS, S=10**8, I=10), {}, "endemic"),
        (scenario(SIR + "\nS -> I : S/100", S=9), {}, "brings infection back"),
        (scenario("S -> V : S", S=9), {}, "needs an end"),
        (scenario("I -> 2 I : I", I=9), {"until": 100}, "grows past"),
        (scenario("S -> I : cos(t)*S", S=900), {"until": 9}, "S -> I is negative"),
        (TOWN, {"runs": 0}, "runs must be"),
        (TOWN, {"seed": -1}, "seed must be"),
        (TOWN, {"until": float("nan")}, "end time"),
        (TOWN, {"times": [2, 1]}, "rising"),
        (TOWN, {"runs": 10**9, "paths": True}, "GB"),
        (TOWN, {"workers": 0}, "workers"),
        (TOWN, {"transmissions": True}, "only on networks"),
        (TOWN, {"leap": 1}, "tolerance"),
    ],
)
def test_refusals(subject, options, words):
    with pytest.raises(km.InputError, match=words):
        km.simulate(subject, **{"seed": 1, **options})


def test_runs_that_end_by_themselves(tables):
    assert km.simulate(scenario(SIS, beta=0.5, S=99, I=1), seed=1).final["I"].mean == 0
    everyone = km.simulate(scenario("S -> I : S*I/N", S=99, I=1), seed=1)
    assert everyone.attack_rate.mean == 1 and everyone.duration.runs == 0
    assert km.simulate(scenario(SIR, S=5), runs=1).events == 0


def numbers(data):
    if isinstance(data, dict | list):
        return [
            n for item in (data.values() if isinstance(data, dict) else data) for n in numbers(item)
        ]
    return [float(f"{data:.9g}") if isinstance(data, float) else data]


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
@pytest.mark.parametrize("count", [1, 60])
def test_saved_ensembles_load_again(tmp_path, tables, suffix, count):
    patches = km.Patches(names=["=1+1", "007"], migration={"all": [[0, 1], [1, 0]]})
    subject = km.Scenario(
        TOWN.model, patches, initial={"S": [40, 9], "I": [1, 0]}, title="é, " * 9000
    )
    found = km.simulate(subject, runs=count, seed=2**64 - 1, points=5, by_place=True, paths=True)
    found.save(path := tmp_path / f"runs{suffix}")
    loaded = km.load_ensemble(path)
    assert numbers(loaded.to_dict()) == numbers(found.to_dict())
    assert loaded.scenario == found.scenario and loaded.seed == 2**64 - 1
    if suffix == ".nc":
        assert (loaded.paths["I"] == found.paths["I"]).all()
    else:
        assert ",=1+1" not in path.read_text(encoding="utf-8")
    path.write_bytes(path.read_bytes()[:-700])
    with pytest.raises(km.InputError, match="damaged"):
        km.load_ensemble(path)


@pytest.mark.parametrize("name", ["format_1.nc", "format_1.csv"])
def test_files_of_the_first_format_still_open(name):
    loaded = km.load_ensemble(SAVED / name)
    assert (loaded.runs, loaded.seed, loaded.version) == (20, 1, "0.1.0")
    assert loaded.scenario["parameters"] == {"beta": 2.0, "gamma": 1.0}
    assert loaded.final["R"].mean == pytest.approx(loaded.size.mean)
    assert loaded["S"].quantile(0.5)[0] == 29 and "Major outbreaks" in repr(loaded)


def test_other_files_are_refused(tmp_path):
    path, text = tmp_path / "other.csv", (SAVED / "format_1.csv").read_text()
    for content, words in (
        ("time,S\n0,1\n", "not an ensemble"),
        ("", "not an ensemble"),
        (text.replace('""format"": 1', '""format"": 2'), "Upgrade"),
    ):
        path.write_text(content)
        with pytest.raises(km.InputError, match=words):
            km.load_ensemble(path)


def test_the_command(cli):
    arguments = ("simulate", "sir", "--runs", 30, "--seed", 3, "--set", "S=300", "--set", "I=2")
    data = cli(*arguments, "--json", "--out", "a.nc", "--paths", "p.csv", "--plot", "a.svg").json
    assert sum(data["final"]["mean"].values()) == pytest.approx(302)
    loaded = km.load_ensemble("a.nc")
    assert json.loads(json.dumps(loaded.to_dict())) == data
    assert (
        loaded.scenario["changes"] == {"S": "300", "I": "2"}
        and "model" in loaded.scenario["source"]
    )
    assert len(Path("p.csv").read_text().splitlines()) == 1 + 30 * 101
    assert "deterministic" in Path("a.svg").read_text(encoding="utf-8")
    assert cli(*arguments, "--out", "a.txt").status == 2
