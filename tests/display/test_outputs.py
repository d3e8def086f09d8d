"""Outputs, dates and periods in text and figures."""

import io

import pytest

import kermack as km
from kermack.display.figures import style
from kermack.display.figures.horizon import whole_trajectory


@pytest.fixture(scope="module")
def scenario():
    return km.Scenario(
        km.Model("S -> I : beta*S*I/N\nI -> R : I/5", {"beta": 0.5}),
        km.Groups([600, 400], [[0.6, 0.4], [0.6, 0.4]], names=["young", "$old$"]),
        initial={"S": "rest", "I": 10},
        time={"unit": "day", "start": "2020-03-01"},
        outputs={"recoveries": "I -> R", "ill": "I"},
        interventions=[
            {"name": "_masks", "from": 10, "until": 31, "scale": {"beta": 0.5}},
            {"name": "doses", "at": 5, "every": 40, "move": "S -> R", "share": 0.1},
            {"name": "lockdown", "when": "I > 900", "set": {"beta": 0}},
        ],
    )


def drawn(result, **options):
    with style.off_screen():
        ax = result.plot(**options)
    style.render(ax.figure, io.BytesIO(), "svg")
    return ax


def test_a_count_is_a_step_for_each_week_on_an_axis_of_dates(scenario):
    found = km.solve(scenario, 94, every=7)
    ax = drawn(found, panel="recoveries")
    counts = found.outputs["recoveries"]
    assert ax.lines[0].get_ydata()[1:] == pytest.approx([*counts[1:-1], counts[-1] * 7 / 3])
    assert ax.get_ylabel() == "recoveries per week"
    ticks = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
    assert (ticks["Apr"], ticks["May"]) == (31, 61)
    shaded = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert (shaded.min(), shaded.max()) == (10, 31)


def test_the_text_of_a_trajectory(scenario):
    text = " ".join(repr(km.solve(scenario, 94, every=7)).split())
    assert "incidence is that of the 7 days up to each time, and the last of 3 days" in text
    assert "_masks: from 10 (2020-03-11) to 31 (2020-04-01)" in text
    assert "lockdown: never on" in text


def test_an_ensemble_keeps_its_dates_in_a_file(scenario, tmp_path):
    found = km.simulate(scenario, 70, every=7, runs=20, seed=1, workers=1)
    text = " ".join(repr(found).split())
    assert "doses: at 5 (2020-03-06), at 45 (2020-04-15)" in text and "total recoveries" in text
    found.save(tmp_path / "runs.nc")
    ax = drawn(km.load_ensemble(tmp_path / "runs.nc"), panel=["ill", "recoveries_by_place"])
    assert ax.get_xlabel() == "date, from 1 Mar 2020"
    assert ax.lines[0].get_ydata() == pytest.approx(found.outputs["ill"].major.quantile(0.5))


def test_the_bars_of_an_impact_are_what_is_averted(scenario):
    found = km.impact(scenario, 94, runs=5, seed=1, workers=1)
    ax = drawn(found, panel=["recoveries_averted", "recoveries_by_place", "ill"])
    expected = [row.averted["recoveries"] for row in found.rows[1:]]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx(expected)
    assert "confidence interval of its mean" in " ".join(repr(found).split())


def test_the_figure_of_a_search_marks_its_answer(scenario):
    short = scenario.without("lockdown", "doses")
    found = km.control(short, {"_masks.beta": (0, 1)}, until=20, keep="S > 600")
    ax = drawn(found, panel=["S_scan", "S"])
    assert ax.lines[1].get_xydata()[0] == pytest.approx(
        [found.parameters["_masks.beta"], 600], 1e-5
    )


def test_a_whole_trajectory_outlasts_a_long_lockdown(scenario):
    paused = scenario.without("doses").with_parameters({"_masks.beta": 0.1, "_masks.until": 150})
    assert whole_trajectory(paused)["R"][-1] > 700
