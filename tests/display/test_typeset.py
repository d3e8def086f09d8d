"""Formulas are read back from their MathML and their text, and must keep their value."""

import math
from xml.etree import ElementTree

import pytest
import sympy
from hypothesis import assume, given
from hypothesis import strategies as st

import kermack as km
from kermack.display import typeset, written
from kermack.display.typeset import Typesetter

VALUES = {"beta": 0.7, "k_in": 1.9, "rate": 0.31, "S": 2.3, "I": 0.57}
SHOWN = {"β": 0.7, "k_in": 1.9, "rate": 0.31, "S": 2.3, "I": 0.57}
write = Typesetter(["S", "I"], VALUES)
beta, k_in, rate, S, I = sympy.symbols(list(VALUES))

numbers = st.sampled_from(["2", "-1", "-3", "1/3", "3/20", "-7/2", "1/40000"]).map(sympy.Rational)
formulas = st.recursive(
    st.sampled_from([beta, k_in, rate, S, I]) | numbers,
    lambda part: st.one_of(
        st.builds(lambda a, b: a + b, part, part),
        st.builds(lambda a, b: a - b, part, part),
        st.builds(lambda a, b, c: a * b / c, part, part, part),
        st.builds(lambda a, b: a**b, part, st.sampled_from([2, -1, -2, sympy.S.Half, -beta])),
        st.builds(lambda a: 2 * 3**a, st.sampled_from([S, -I])),
        st.builds(lambda a: sympy.exp(-a), st.sampled_from([S, beta * I])),
    ),
    max_leaves=9,
)


def as_python(element):
    parts = [as_python(child) for child in element]
    signs = {"−": "-", "\u2062": "*", "·": "*", "×": "*", "\u2061": ""}
    shapes = {"mfrac": "(({})/({}))", "msup": "(({})**({}))", "msub": "{}_{}", "msqrt": "sqrt({})"}
    if element.tag in shapes:
        return shapes[element.tag].format(*parts)
    return "".join(parts) if element.tag == "mrow" else signs.get(element.text, element.text)


@given(st.lists(formulas, min_size=6, max_size=6))
def test_mathml_has_the_value_of_the_formula(several):
    values = {formula: formula.subs(VALUES) for formula in several}
    real = {formula: float(v) for formula, v in values.items() if v.is_real and abs(v) < 1e30}
    assume(real)
    for formula, value in real.items():
        code = as_python(ElementTree.fromstring(write(formula).mathml))
        read = eval(code, {"sqrt": lambda x: x**0.5, "exp": math.exp, **SHOWN})
        assert read == pytest.approx(value, rel=1e-5, abs=1e-9), code


@pytest.mark.parametrize(
    ("formula", "text", "latex"),
    [
        (I * S * beta / (S + I), "βSI/(S + I)", r"\frac{\beta S I}{S + I}"),
        (-rate * I + 1, "1 − rate·I", r"1 - \text{rate} \, I"),
        (S / (beta * I), "S/(βI)", r"\frac{S}{\beta I}"),
        (sympy.Rational(3, 20) * k_in, "0.15·k_in", r"0.15 \, k_{\text{in}}"),
        (2 * 3**S, "2·3^S", r"2 \cdot {3}^{S}"),
    ],
)
def test_parameters_come_first_and_nothing_is_ambiguous(formula, text, latex):
    assert (write(formula).text, write(formula).latex) == (text, latex)


def test_different_names_never_look_the_same():
    names = ["beta", "β", "I1", "I_1", "I_", "_I", "xhat", "x_beta", "x_β", "I__1"]
    shown = [Typesetter([], names).name(name) for name in names]
    assert len({each.mathml for each in shown}) == len({each.latex for each in shown}) == len(names)


def test_words_are_escaped_in_both_notations():
    shown = typeset.words(r"<b>&\input{x}_$")
    assert ElementTree.fromstring(shown.mathml).text == r"<b>&\input{x}_$"
    assert shown.latex == r"\text{<b>\&\textbackslash{}input\{x\}\_\$}"


@pytest.mark.parametrize("example", ["measles", "malaria", "hiv", "avian_influenza"])
def test_the_equations_shown_are_the_model(example):
    model = km.load(example).model
    full = {sympy.Symbol(name): value for name, value in model.definitions.items()}
    for name, terms in written.equations(model).items():
        assert sympy.expand(sympy.Add(*terms).xreplace(full) - model.equations[name]) == 0


def test_a_loss_that_is_a_sum_keeps_its_brackets():
    model = km.Model("S -> I : a*S + b*S*I", {"a": 1, "b": 2})
    terms = written.typesetter(model).in_order(written.equations(model)["S"])
    assert typeset.row(*terms).text == "−(aS + bSI)"
