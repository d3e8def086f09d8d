from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from fitting.fits import ILL, plain, scaled

import kermack as km
from kermack.display.figures import style

HOMES = {
    "kind": "households",
    "size": np.array([1, 1, 2, 2, 2]),
    "infected": np.array([0, 1, 0, 1, 2]),
    "observed": np.array([45.0, 18, 52, 11, 8]),
    "fitted": np.array([50.5, 12.5, 46.25, 17.75, 7]),
}


@pytest.fixture(autouse=True)
def _off_screen():
    with style.off_screen():
        yield


def lines(ax):
    return {
        line.get_label(): line.get_ydata().tolist()
        for line in ax.lines
        if line.get_label()[0] != "_"
    }


def test_the_panels_show_the_fit():
    fit = plain()
    ax = fit.plot()
    assert len(ax.figure.axes) == 6 and "1 Mar 2025" in ax.get_xlabel()
    assert lines(ax) == {
        "observed": ILL,
        "fitted": fit.data[0]["fitted"].tolist(),
        "median forecast": fit.forecast[0]["median"].tolist(),
    }
    assert len(fit.plot(panel="profiles").figure.axes) == 4
    x, y = fit.plot(panel="profiles:beta").lines[1].get_data()
    ends = np.interp([fit["beta"].low, fit["beta"].high], x, y)
    assert ends == pytest.approx(-1.9207, abs=0.02)
    assert len(scaled().plot(panel="traces").lines) == len(scaled().chains["beta"])
    with pytest.raises(km.InputError, match="Did you mean 'residuals'"):
        fit.plot(panel="residual")


def test_strata_are_drawn_apart():
    (data,) = plain().data
    fit = replace(plain(), data=({**data, "stratum": ["a", "b"] * 5},), forecast=())
    assert lines(fit.plot(panel="data")) == {"a": ILL[::2], "b": ILL[1::2]}
    assert lines(fit.plot(panel="strata:b"))["observed"] == ILL[1::2]


def test_households_are_drawn_printed_and_saved(tmp_path):
    fit = replace(plain(), data=(HOMES,), forecast=(), over_time=None)
    assert "on 134 households" in repr(fit) and "2 1 11 17.75" in " ".join(repr(fit).split())
    ax = fit.plot(panel="data")
    assert [bar.get_height() for bar in ax.patches] == HOMES["observed"].tolist()
    fit.save(tmp_path / "a.nc")
    assert km.compare([fit, km.load_fit(tmp_path / "a.nc")])[1].delta_aic == 0


def test_an_end_that_was_not_sought_is_not_called_open():
    beta = replace(plain()["beta"], high=None)
    assert "to open" in repr(replace(plain(), estimates={"beta": beta}))
    stopped = replace(plain(), estimates={"beta": beta}, converged=False, interrupted=True)
    assert "to n/a" in repr(stopped)


def test_the_report_stands_alone_and_keeps_text_as_text(tmp_path):
    scaled().report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "Ward &lt;b&gt;$1$" in page and "http" not in page.replace("http-equiv", "")
    assert page.count("<img") == 6 and f"{scaled()['r0'].value:.4g}" in page
    assert "<td>R0</td>" in scaled()._repr_html_()


def test_the_short_way_finds_the_r0_of_early_counts(cli):
    """A growth rate r means R0 = (1 + r latent)(1 + r infectious)."""
    days = np.datetime64("2024-05-01") + np.arange(21)
    counts = np.random.default_rng(1).poisson(20 * np.exp(0.15 * np.arange(21)))
    Path("cases.csv").write_text("Date,New\n" + "".join(map("{},{}\n".format, days, counts)))
    asked = ["fit", "seir", "--data", "cases.csv", "--population", 5_000_000, "--workers", 1]
    found = cli(*asked, "--json", "--out", "a.nc").json
    r0 = found["derived"]["r0"]
    assert 2.1 < r0["low"] < 1.45 * 1.6 < r0["high"] < 2.6
    assert found["converged"] and not found["unidentifiable"]
    assert km.load_fit("a.nc").scenario.parameters["N"] == 5e6


def test_the_example_is_copied_with_its_data(cli):
    assert cli("examples", "seir", "--json").json["data"] == ["seir_simulated.csv"]
    assert Path("seir_simulated.csv").read_text().startswith("# Simulated")
    assert cli("fit", "seir.toml", "--evaluate", "--json").json["data"][0]["rows"] == 70
    assert cli("examples", "seir", "--out", "second.toml").status == 0
    Path("seir_simulated.csv").write_text("mine")
    assert cli("examples", "seir", "--out", "third.toml").status == 2
    assert Path("seir_simulated.csv").read_text() == "mine" and not Path("third.toml").exists()
