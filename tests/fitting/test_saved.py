import json
import shutil
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import pytest
from fitting.fits import ILL, SIR, fitted, plain, same, scaled, ward, with_chains
from hypothesis import given
from hypothesis import strategies as st

import kermack as km
from kermack.fitting.encoding import decoded, encoded

TOWNS = f'''
model = """
{SIR}
"""
parameters = {{ beta = 1.2, gamma = 0.4, p = 1 }}
initial = {{ S = "rest", I = 2 }}

[population]
kind = "groups"
sizes = {{ "65+ / city" = 200, "rest" = 200 }}
contacts = "contacts.csv"

[[intervention]]
name = "lockdown"
from = 5
scale = {{ beta = 0.5 }}

[[data]]
file = "ill.csv"
model = "p*I"
noise = "poisson"
'''


@pytest.mark.parametrize("make", [plain, scaled])
def test_all_of_a_fit_comes_back(make, tmp_path):
    fit = make()
    fit.save(tmp_path / "a.nc")
    km.load_fit(tmp_path / "a.nc").save(tmp_path / "b.nc")
    again = km.load_fit(tmp_path / "b.nc")
    for name in {each.name for each in fields(fit)} - {"_scenario", "_saved_origin"}:
        assert same(getattr(fit, name), getattr(again, name)), name
    assert repr(again) == repr(fit)
    ill = km.solve(again.scenario, "2025-03-11", every=1)["I"][1:]
    assert ill == pytest.approx(fit.data[0]["fitted"], rel=1e-5)


def test_names_arviz_and_a_scenario_whose_files_move(tmp_path):
    arviz = pytest.importorskip("arviz")
    (home := tmp_path / "first").mkdir()
    (home / "towns.toml").write_text(TOWNS)
    (home / "contacts.csv").write_text("0.6,0.4\n0.4,0.6\n")
    (home / "ill.csv").write_text("day,ill\n" + "".join(f"{t},{n}\n" for t, n in enumerate(ILL, 1)))
    scenario = km.load(home / "towns.toml").with_parameters(gamma="beta/3")
    estimate = {"lockdown.from": (5.0, 9.0), "p[65+ / city]": (1.0, 5.0)}
    fit = with_chains(km.fit(scenario, evaluate=True, workers=1), estimate)
    fit.save(home / "a.nc")
    with arviz.rc_context({"data.load": "eager"}):
        theirs = arviz.from_netcdf(home / "a.nc")
    assert np.array_equal(theirs.posterior["p[65+,city]"], fit.chains["p[65+ / city]"])
    assert theirs.posterior["lockdown.from"].dims == ("chain", "draw")
    assert theirs.observed_data["p*I"].values.tolist() == ILL

    moved = Path(shutil.move(home, tmp_path / "second"))
    again = km.load_fit(moved / "a.nc")
    assert list(again.chains) == list(estimate)
    assert km.solve(again.scenario, 20)["R"] == pytest.approx(km.solve(fit.scenario, 20)["R"])
    assert again.scenario.with_parameters(beta=3).parameters["gamma"] == 1
    (moved / "contacts.csv").write_text("0.7,0.3\n0.3,0.7\n")
    changed = km.load_fit(moved / "a.nc")
    assert changed.scenario is None and "differs" in changed.notes[-1]
    (moved / "contacts.csv").unlink()
    lost = km.load_fit(moved / "a.nc")
    assert lost.scenario is None and "contacts.csv" in lost.notes[-1]
    assert same(lost.draws, fit.draws)


def test_an_evaluation_is_saved_and_has_no_draws(tmp_path):
    fit = fitted(ward(beta={"r0": 3}), None, evaluate=True)
    fit.save(tmp_path / "a.nc")
    again = km.load_fit(tmp_path / "a.nc")
    assert again.to_dict() == fit.to_dict()
    assert km.r0(again.scenario.with_parameters(gamma=1)).value == pytest.approx(3)
    with pytest.raises(km.InputError, match="no draws"):
        km.uncertainty(again.scenario, draws=again)


def test_format_1_still_opens():
    fit = km.load_fit(Path(__file__).parent / "saved/format_1.nc")
    assert fit.data[0]["observed"].tolist() == ILL
    assert fit.forecast[0]["dates"][-1] == "2025-03-16"
    assert fit["r0"].value == pytest.approx(fit["beta"].value / fit["gamma"].value)
    assert km.r0(fit.scenario).value == pytest.approx(fit["r0"].value)
    assert fit["beta"].low < np.median(fit.draws["beta"]) < fit["beta"].high


def test_damaged_and_foreign_files_are_refused(tmp_path):
    path = tmp_path / "a.nc"

    def refused(words, file=path):
        with pytest.raises(km.InputError, match=words):
            km.load_fit(file)

    refused("cannot read")
    refused("an ensemble", Path(__file__).parents[1] / "simulation/saved/format_1.nc")
    path.write_text("beta\n1\n")
    refused("not a fit")
    plain().save(path)
    with h5py.File(path, "r+") as file:
        file["posterior/beta"][0, 0] = 1.0
    refused("checksum")
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 2
    refused("Upgrade")
    path.write_bytes(path.read_bytes()[:5000])
    refused("damaged")
    with pytest.raises(km.InputError, match=r"End the name in \.nc"):
        plain().save(tmp_path / "a.csv")


_TEXTS = st.sampled_from(["", "array", "date", 'β / "\n'])
_LEAVES = st.none() | _TEXTS | st.integers() | st.floats(allow_nan=False) | st.datetimes()
_ARRAYS = st.lists(st.floats()).map(np.array)


@given(
    st.recursive(
        _LEAVES | _ARRAYS,
        lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(_TEXTS, inner),
        max_leaves=8,
    )
)
def test_values_read_back_as_they_were(value):
    assert same(value, decoded(json.loads(json.dumps(encoded(value)))))
