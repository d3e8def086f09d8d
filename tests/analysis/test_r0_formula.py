import json

import pytest
import sympy
from typer.testing import CliRunner

import kermack as km
from kermack.cli.main import app

SEIRS = r"""
\dot S = \Lambda - \beta SI - \mu S + \omega R \\
\dot E = \beta SI - (\sigma + \mu) E \\
\dot I = \sigma E - (\gamma + \mu + d) I \\
\dot R = \gamma I - (\mu + \omega) R
"""
P = {"Lambda": 3, "beta": 0.01, "mu": 0.02, "sigma": 0.3, "gamma": 0.2, "d": 0.1, "omega": 0.05}
R0 = 3 * 0.01 * 0.3 / (0.02 * 0.32 * 0.32)


def without(*names):
    return km.Model(SEIRS, {name: value for name, value in P.items() if name not in names})


@pytest.mark.parametrize("missing", [tuple(P), ("gamma",), ("beta", "d")])
def test_the_formula_needs_no_values(missing):
    result = km.r0(without(*missing))
    assert (result.value, set(result.missing)) == (None, set(missing))
    assert float(result.formula.subs({sympy.Symbol(n): v for n, v in P.items()})) == pytest.approx(
        R0
    )
    assert "no numbers" in str(result)
    with pytest.raises(km.InputError, match="no value is given"):
        float(result)


def test_a_number_that_needs_none_of_them_is_given():
    assert km.r0(without("omega")).value == pytest.approx(R0)


@pytest.mark.parametrize(
    "question",
    [
        km.equilibria,
        km.final_size,
        km.outbreak_probability,
        km.to_sbml,
        lambda s: km.solve(s, until=5),
        lambda s: km.simulate(s, until=5),
        lambda s: km.threshold(s, "beta"),
    ],
)
def test_no_other_question_gets_a_number(question):
    with pytest.raises(km.InputError, match=r"line 4: no value is given for 'gamma'"):
        question(km.Scenario(without("gamma"), initial={"S": 100, "I": 1}))


def test_values_can_follow():
    partly = km.Scenario(without("gamma", "d"), parameters={"d": 0.1})
    assert km.r0(partly).missing == ("gamma",)
    assert km.r0(partly.with_parameters(gamma=0.2)).value == pytest.approx(R0)


def test_a_disease_free_value_that_needs_one_is_withheld():
    text = "S' = A + r*S*(1 - S/K) - b*S*I\nI' = b*S*I - g*I"
    result = km.r0(km.Model(text, {"r": 1, "K": 9, "b": 1, "g": 1}))
    assert (result.where, result.grouped.where) == ({"S": None}, {"S_0": None})


def test_a_condition_is_not_decided_by_a_guess():
    with pytest.raises(km.InputError, match="depends on a condition"):
        km.r0(km.Model("S -> I : if(t < tau - 5, b, 2*b)*S*I\nI -> : g*I", {"b": 1, "g": 1}))


@pytest.mark.parametrize(
    ("rate", "is_typo"),
    [
        ("gama*gamma", True),
        ("Gamma", True),
        ("gamma2", True),
        ("gamma*beta_v", False),
        ("gamma*eta", False),
    ],
)
def test_a_typo_is_still_an_error(rate, is_typo):
    text, values = f"S -> I : beta*S*I\nI -> : {rate}*I", {"beta": 1, "gamma": 1}
    if is_typo:
        with pytest.raises(km.InputError, match="Did you mean 'gamma'"):
            km.Model(text, values)
    else:
        assert km.r0(km.Model(text, values)).missing == (rate.removeprefix("gamma*"),)


def test_the_command(tmp_path):
    path = tmp_path / "paper.toml"
    path.write_text(f"model = '''{SEIRS}'''\n[initial]\nS = 100\nI = 1")
    found = json.loads(CliRunner().invoke(app, ["analyze", str(path), "--json"]).stdout)
    assert (found["r0"]["value"], found["equilibria"], set(found["missing"])) == (
        None,
        None,
        set(P),
    )
    assert found["r0"]["formula"] == "Lambda*beta*sigma/(mu*(mu + sigma)*(d + gamma + mu))"
