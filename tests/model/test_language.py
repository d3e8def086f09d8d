import contextlib
import math
import pickle

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import kermack as km
from kermack.model.codegen import Compiled, evaluate
from kermack.model.expressions import read_expression
from kermack.model.functions import TIME

P = {"beta": 0.5, "sigma": 0.3, "gamma": 0.2, "mu": 0.01, "p": 0.6}


def value(text, **values):
    return evaluate(read_expression(text, values), values, t=3.0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4), ("2^-1", 0.5), ("2^3^2", 512), ("2**3*2", 16), ("8/2/2", 2), ("1-2-3", -4),
        ("1e-3 + .5", 0.501), ("[1 + 2]*3", 9), ("t", 3), ("cos(pi)", -1), ("mod(t, 2)", 1),
        ("min(3, 1, 2) + max(t, 5)", 6), ("abs(1 - t)", 2), ("2*(t < 4)", 2), ("1 < t < 2", 0),
        ("if(t > 1 and not t > 2 or t == 3, 7, 8)", 7), ("t != 3", 0), ("t ≥ 3", 1),
        ("2 × 3 − 4 · t²", -30), ("10⁻³", 0.001), ("sqrt(4)*tanh(0) + log(exp(2))", 2),
    ],
)  # fmt: skip
def test_expressions(text, expected):
    assert value(text) == pytest.approx(expected)


def test_the_users_names_win():
    names = {"pi": 2.0, "t": 5.0, "E": 7.0, "I": 1.0, "lambda": 3.0, "exp": 4.0, "order": 6.0}
    assert value("pi + t + E + I + lambda + exp*exp(0) + order", **names) == 28


def test_equations_pasted_from_a_paper():
    model = km.Model(
        "dS(t)/dt = µ − β₁·S(t)·I(t) − μ·S(t),\nI′ = β₁ × S × I − (γ + μ) ⋅ I",
        {"β1": 0.5, "γ": 0.2, "μ": 0.05},
    )
    assert km.r0(model).value == pytest.approx(2)


FLOWS = """
  -> S : mu*N
S -> E : beta*S*(I + A)/N
E -> I : p*sigma*E
E -> A : (1 - p)*sigma*E
I -> R : gamma*I
A -> R : gamma*A
S -> : mu*S
E -> : mu*E
I -> : mu*I
A -> : mu*A
R -> : mu*R
"""
EQUATIONS = """
dS/dt = {births} - beta*S*(I + A)/{N} - mu*S
dE/dt = beta*S*I/{N} + beta*S*A/{N} - (sigma + mu)*E
dI/dt = p*sigma*E - (gamma + mu)*I
dA/dt = (1 - p)*sigma*E - gamma*A - mu*A
dR/dt = gamma*(I + A) - mu*R
"""


@pytest.mark.parametrize(
    "text",
    [
        EQUATIONS.format(births="mu*N", N="N"),
        EQUATIONS.format(births="mu*(S + E + I + A + R)", N="(S + E + I + A + R)"),
        EQUATIONS.format(births="mu*M", N="M") + "M = S + E + I + A + R",
    ],
)
def test_equations_give_the_same_flows(text):
    paired = {flow.arrow: flow.rate for flow in km.Model(text, P).flows}
    written = {flow.arrow: flow.rate for flow in km.Model(FLOWS, P).flows}
    assert paired.keys() == written.keys()
    assert all(sympy.cancel(paired[arrow] - written[arrow]) == 0 for arrow in written)


TERMS = st.lists(
    st.tuples(
        st.sampled_from("+-"),
        st.sampled_from(["beta", "p*sigma", "(1 - p)*sigma", "sigma", "(gamma + mu)", "0.3", "2"]),
        st.sampled_from(["X", "Y", "X*Y", "Z*(X + Y)", "X*(1 - X)", "1", "Z/(X + Y + Z)"]),
    ),
    min_size=1,
    max_size=4,
).map(lambda terms: " ".join(f"{sign} {rate}*{state}" for sign, rate, state in terms))


@given(st.tuples(TERMS, TERMS, TERMS))
@settings(max_examples=100)
def test_pairing_never_changes_the_equations(sides):
    model = km.Model("\n".join(f"{n}' = {side}" for n, side in zip("XYZ", sides, strict=True)), P)
    point = P | {"X": 0.37, "Y": 1.9, "Z": 0.71}
    for name, side in zip("XYZ", sides, strict=True):
        assert evaluate(model.equations[name], point) == pytest.approx(value(side, **point))


@pytest.mark.parametrize(
    "text", ["x^y*exp(-x*y)/(1 + x)", "log(x + y)*tanh(y) - sin(x*t)*cos(y)", "max(x, y)^2*abs(x)"]
)
def test_compiled_derivatives_match_sympy(text):
    import numpy as np

    expression, states = read_expression(text, "xy"), sympy.symbols("x y")
    compiled = Compiled([expression], states, [], derivatives=True)
    expected = [expression.diff(s).subs({"x": 0.7, "y": 1.3, TIME: 2}) for s in states]
    found = dict(zip(compiled.columns, compiled(2, np.array([0.7, 1.3]), []), strict=True))
    assert [found[0], found[1]] == pytest.approx([float(slope) for slope in expected])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("I -> R : gama*I", ["line 2", "'gama'", "Did you mean 'gamma'", "^^^^"]),
        ("I -> R : γ*I", ["Did you mean 'gamma'"]),
        ("I -> R : beta S I", ["operator is missing", "I -> R : beta*S*I"]),
        ("I -> R : betaSI", ["beta*S*I"]),
        ("I -> R : 2gamma*I", ["2*gamma*I"]),
        ("I -> R : gamma(1 - p)*I", ["not a function", "gamma*("]),
        ("I -> R : (gamma*I", ["never closed"]),
        ("I -> R : 0,2*I", ["decimal point"]),
        ("I -> R gamma*I", ["S -> I : rate"]),
        ("I -> R :", ["ends too early"]),
        ("I -> R : I.real", ["unexpected '.'"]),
        ("I -> R : __import__('os')", ["unexpected"]),
        ("I -> R : 9^9^9^9*I", ["not a finite"]),
        ("I -> R : ((2*I)^999)^999", ["not a finite"]),
        ("x = 9\nI -> R : x^x^x^x*I", ["not a finite"]),
        ("I -> R : I/0", ["not a finite"]),
        ("I -> R : 1e999*I", ["not a finite"]),
        ("I -> R : sqrt(-1)*I", ["not a finite"]),
        ("I -> R : exp(exp(exp(exp(9))))*I", ["not a finite"]),
        ("I -> R : " + "-" * 500 + "I", ["nested deeper"]),
        ("I -> R : exp(I, 2)", ["takes 1 argument"]),
        ("I -> I : gamma*I", ["changes nothing"]),
        ("a = b\nb = a + 1", ["circular", "a needs b"]),
        ("I' = -gamma*I", ["both an equation and flows"]),
        ("gamma = 2", ["both a parameter and a definition"]),
        ("U -> W : gamma*U/N", ["N is not defined", "N = "]),
        (
            "a0 = I + S\n" + "\n".join(f"a{k + 1} = exp(a{k}) + sin(a{k})" for k in range(40)),
            ["limit of 50,000"],
        ),
    ],
)
def test_errors_show_the_line_and_the_remedy(line, words):
    with pytest.raises(km.InputError) as caught:
        km.Model("S -> I : beta*S*I\n" + line, P)
    assert [word for word in words if word not in str(caught.value)] == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"gamma": -1}, "'gamma' is negative"),
        ({"gamma": math.nan}, "not a finite"),
        ({"gamma": "1/(p - 0.6)"}, "not a finite"),
        ({"gamma": None}, "no value"),
        ({"gamma": "mu", "mu": "gamma"}, "circular"),
        ({"gamma": "t"}, "depends on time"),
        ({"gamma": [1, 2]}, "Only patches and groups"),
        ({"p": 1.5}, "E -> A.* is negative"),
    ],
)
def test_bad_parameters(change, words):
    with pytest.raises(km.InputError, match=words):
        km.Scenario(km.Model(FLOWS, P | change))


def test_derived_parameters_follow_a_change():
    model = km.Model(
        "S -> I : beta*S*I\nI -> R : gamma*I", {"R0": 2, "gamma": 1, "beta": "R0*gamma"}
    )
    scenario = km.Scenario(model)
    assert scenario.with_parameters(gamma=3).parameters["beta"] == 6
    assert scenario.with_parameters(beta=5).with_parameters(gamma=3).parameters["beta"] == 5
    assert km.r0(scenario).elasticities == {"R0": 1, "gamma": 0, "beta": 1}


def test_scenarios_pickle_after_use():
    scenario = km.load("measles")
    before = km.analyze(scenario).to_dict()
    assert km.analyze(pickle.loads(pickle.dumps(scenario))).to_dict() == before


PIECES = [
    *"SI+-*/^()[],:=<>'#. \n09e",
    "->",
    "beta",
    "dS/dt",
    "if(",
    "exp(",
    "t",
    "N",
    "²",
    "1e308",
]


@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=20))
@settings(max_examples=400)
def test_any_text_gives_a_model_or_an_input_error(noise):
    for text in (noise, "S -> I : beta*S*I\nI -> S : " + noise):
        with contextlib.suppress(km.InputError):
            assert km.Scenario(km.Model(text, P)).model.compartments


def test_names_are_plain_text():
    assert {type(name) for name in km.Model(FLOWS, P).compartments} == {str}
