"""Counts whose factor changes within a row's interval."""

import numpy as np
import pandas
import pytest

import kermack as km
from kermack.fitting.likelihood import Deterministic
from kermack.fitting.problem import Problem

ROWS = pandas.DataFrame({"t": [7, 14, 21], "n": [50, 60, 40]})


def problem(rho, population=None, people=1000, **more):
    model = km.Model("A -> B : k*A", {"k": 0.1, "rho": rho})
    scenario = km.Scenario(model, population, initial={"A": people}, **more)
    return Problem(scenario, [{"file": ROWS, "model": "rho*(A -> B)", "noise": "poisson"}], ["k"])


@pytest.mark.parametrize("is_quick", [False, True])
@pytest.mark.parametrize("how", ["series", "date", "trigger", "patches"])
def test_a_jump_within_a_row_is_followed(how, is_quick):
    steps = {"times": [0, 10], "values": [0.1, 0.4]}
    when = {"from_": 10} if how == "date" else {"when": f"A < {1000 / np.e}"}
    if how == "patches":
        found = problem(steps, km.Patches([600, 400]), [600, 400])
    elif how == "series":
        found = problem(steps)
    else:
        found = problem(0.1, interventions=[km.Intervention("more", **when, scale={"rho": 4})])
    moved = -np.diff(1000 * np.exp(-0.1 * np.array([0, 7, 10, 14, 21])))
    expected = [0.1 * moved[0], 0.1 * moved[1] + 0.4 * moved[2], 0.4 * moved[3]]
    (means,) = Deterministic(found).means(np.array([0.1]), is_quick=is_quick)
    assert means[0] == pytest.approx(expected, rel=1e-6)
    assert not any("end of each" in note for note in found.notes)


def test_a_factor_that_drifts_is_said_to_bias_the_fit():
    found = problem({"times": [0, 21], "values": [0.1, 0.4], "interpolate": "linear"})
    assert any("end of each row's interval" in note for note in found.notes)
