import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import kermack as km
from kermack.display.figures import style

SIR = km.load("sir")
HIGH, LOW = (km.solve(SIR.with_parameters(beta=b), t) for b, t in ((1.8, 40), (0.9, 20)))


def legend(ax):
    made = ax.get_legend()
    pairs = zip(made.get_texts(), made.legend_handles, strict=True)
    return [(text.get_text(), to_hex(handle.get_color())) for text, handle in pairs]


def test_results_take_turns_in_the_users_cycle_and_all_stay_in_view():
    ax = Figure().subplots()
    ax.set_prop_cycle(color=["#111199", "#991111", "#119911"])
    ax.plot([0, 10], [5, 50], label="data")
    HIGH.plot(ax, compartments="I", label="high")
    LOW.plot(ax, compartments="I", label="low", ls=":")
    assert legend(ax) == [("data", "#111199"), ("high", "#991111"), ("low", "#119911")]
    assert ax.get_legend_handles_labels()[1] == ["data", "high", "low"]
    assert ax.lines[2].get_linestyle() == ":"
    assert ax.get_xlim()[1] >= 40 and ax.get_ylim()[1] > HIGH["I"].max()


def test_without_labels_no_two_curves_look_alike():
    ax = Figure().subplots()
    HIGH.plot(ax), LOW.plot(ax)
    names, colours = zip(*legend(ax), strict=True)
    assert names == (*"SIR", *"SIR") and len(set(colours)) == 6


def test_one_colour_for_several_curves_leaves_them_their_dashes():
    with style.off_screen():
        ax = HIGH.plot(panel="course", color="purple", label="high")
    assert legend(ax) == [(f"high: {name}", "#800080") for name in "SIR"]
    assert len({line.get_linestyle() for line in ax.lines}) == 3


def test_an_ensembles_bands_follow_its_colour():
    ax = km.simulate(SIR, 20, runs=20, seed=1).plot(Figure().subplots(), compartments="I", c="b")
    assert all(np.allclose(band.get_facecolor()[0][:3], (0, 0, 1)) for band in ax.collections)


@pytest.mark.parametrize(
    ("subject", "options", "words"),
    [
        (HIGH, {"panel": "r", "log": True}, "log has no effect"),
        (HIGH, {"panel": "phase", "compartments": ["I"]}, "compartments has no effect"),
        (HIGH, {"panel": "course", "plane": ("S", "I")}, "choose phase"),
        (HIGH, {"color": "reddish"}, "not a colour"),
        (SIR, {"color": "red"}, "no curve"),
    ],
)
def test_an_option_that_the_panel_cannot_use_is_refused(subject, options, words):
    with pytest.raises(km.InputError, match=words):
        subject.plot(Figure().subplots(), **options)
