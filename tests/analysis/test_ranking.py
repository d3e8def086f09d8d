import math
from dataclasses import replace

import pytest
from fitting.fits import ILL, WARD, fitted, plain, scaled, ward
from scipy.stats import poisson

import kermack as km


def test_fits_are_ranked_by_aic(cli):
    fits = {"free": plain(), "stepped": scaled()}
    found = km.compare(fits)
    assert [row.aic for row in found] == sorted(fit.aic for fit in fits.values())
    height = poisson.logpmf(ILL, plain().data[0]["fitted"]).sum()
    assert found["free"].aic == pytest.approx(4 - 2 * height, abs=1e-3)
    assert found[0].weight == pytest.approx(1 / (1 + math.exp(-found[1].delta_aic / 2)))
    for name, fit in fits.items():
        fit.save(f"{name}.nc")
    assert cli("compare", "free.nc", "stepped.nc", "--json").json == found.to_dict()
    run = cli("compare", "free.nc", "stepped.nc", "--plot", "a.svg", "--out", "a.csv")
    assert run.out.startswith(f"{found[0].name} has the lowest AIC")
    for more in (["sir"], ["stepped.nc", "--match", "r0"], ["stepped.nc", "--set", "beta=1"]):
        assert cli("compare", "free.nc", *more).status == 2


def test_the_same_dates_are_the_same_data_on_any_clock():
    (data,) = plain().data
    later = replace(plain(), data=({**data, "time": data["time"] + 3},), converged=False)
    found = km.compare([plain(), later])
    assert [row.weight for row in found] == [0.5, 0.5]
    assert "Not converged" in found.notes[0]


def test_other_data_and_evaluations_are_refused():
    (data,) = plain().data
    other = replace(plain(), data=({**data, "observed": data["observed"][::-1]},))
    with pytest.raises(km.InputError, match="different data"):
        km.compare([plain(), other])
    with pytest.raises(km.InputError, match="no AIC"):
        km.compare([plain(), fitted(ward(), None, WARD, evaluate=True)])
