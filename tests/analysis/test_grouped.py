"""Formulas for a paper are evaluated from their text, and held against the numbers."""

import html
import re
import shutil
import subprocess

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import kermack as km
from kermack.algebra.grouping import regrouped
from kermack.analysis.grouped import jacobian
from kermack.display.page import derivation
from kermack.display.text.equilibria import short_formulas
from kermack.files.examples import example_paths
from kermack.model.codegen import evaluate
from kermack.model.expressions import read_expression


def value(text, values):
    return evaluate(read_expression(text.replace("Max", "max"), values), values)


def values_of(grouped, known):
    data = grouped.to_dict()
    known = {**known, **data["where"]}
    for name, text in data["definitions"].items():
        known[name] = value(text, known)
    return {name: value(text, known) for name, text in data["formulas"].items()}


@pytest.mark.parametrize("name", example_paths())
def test_every_formula_of_the_gallery_gives_the_number(name):
    scenario = km.load(name)
    r0, known, model = km.r0(scenario), scenario.parameters, scenario.model
    assert (r0.grouped is None) == (r0.formula is None)
    if r0.grouped is not None:
        assert [*values_of(r0.grouped, known).values()] == [pytest.approx(r0.value)]
        assert value(r0.to_dict()["formula"], known | r0.where) == pytest.approx(r0.value)
        assert not re.search(r"\d{5}", str(r0.grouped.to_dict()["formulas"]))
        named = [n for n in r0.grouped.definitions if n not in model.definitions]
        assert [int(n[1:]) for n in named] == list(range(1, len(named) + 1))
    if scenario.population.kind != "well-mixed" or len(model.compartments) > 6:
        return
    for point in km.equilibria(scenario):
        for forms in (point.grouped, short_formulas(point, r0)):
            found = values_of(forms, known | {"R0": known.get("R0", r0.value)})
            assert found == pytest.approx({state: point.totals[state] for state in found})
            assert found.keys() >= point.formulas.keys()
    if scenario._system.size > len(model.compartments):  # with stages, no Jacobian is written
        return
    state = {name: 1.0 + 0.1 * k for k, name in enumerate(model.compartments)}
    known |= state
    known |= {name: evaluate(each, known) for name, each in model.definitions.items()}
    slopes = jacobian(model, r0.grouped)
    known |= {name: evaluate(each, known) for name, each in slopes.definitions.items()}
    numbers = scenario._system.jacobian(
        0.0, scenario._system.initial * 0 + [*state.values()]
    ).dense()
    found = [evaluate(entry, known) for entry in slopes.formulas.values()]
    assert found == pytest.approx(numbers.ravel(), rel=1e-8, abs=1e-12 * abs(numbers).max())


def test_a_denominator_is_written_once_and_as_its_author_did():
    data = km.r0(km.load("ebola_legrand2007")).to_dict()["grouped"]
    assert data["formulas"]["R0"].endswith("beta_H*gamma_h*theta1/(k1*k2) + beta_I/k1")
    assert data["definitions"]["k2"] == "delta2*gamma_dh + gamma_ih*(1 - delta2)"


@pytest.mark.parametrize(
    "form",
    ["S -> I : b*q*S*I/N\nI -> : g*I + mu*I", "S' = -b*q*S*I/N\nI' = b*q*S*I/N - (g + mu)*I"],
)
def test_definitions_stay_whole(form):
    text = f"b = c*p\nq = exp(-mu*tau)\ng = 1/D\n{form}"
    found = km.r0(km.Model(text, {"c": 9, "p": 0.1, "mu": 0.02, "tau": 3, "D": 4})).grouped
    assert str(found.formulas["R0"]) == "b*q/(g + mu)"
    assert set(found.definitions) == {"b", "q", "g"}


def test_no_value_leaks_from_a_total_that_is_conserved_only_at_these_values():
    scenario = km.load("west_nile_wonham2004")
    formula = km.r0(scenario).formula
    other = scenario.with_parameters(a=0.2, k=0.3)
    assert float(formula.subs(other.parameters)) == pytest.approx(km.r0(other).value)
    assert not re.search(r"\d{7}", str(km.analyze(scenario)))


def test_a_disease_free_value_is_not_named_like_its_compartment():
    text = "T' = s + p*T*(1 - T/M) - k*V*T\nI' = k*V*T - d*I\nV' = n*I - c*V"
    values = {"s": 10, "p": 0.03, "M": 1500, "k": 2.4e-5, "d": 0.24, "n": 120, "c": 2.4}
    result = km.analyze(km.Scenario(km.Model(text, values), initial={"T": 1000, "V": 1}))
    assert "T = T_0/R0" in str(result)


SYMBOLS = sympy.symbols("a b c d")
SUMS = st.lists(
    st.tuples(st.sampled_from([1, 1, 2, -1]), st.lists(st.sampled_from(SYMBOLS), max_size=2)),
    min_size=1,
    max_size=3,
).map(lambda terms: sympy.Add(*[sympy.Mul(n, *factors) for n, factors in terms]))


@given(SUMS, SUMS, SUMS, SUMS)
@settings(max_examples=40)
def test_regrouping_changes_no_value(one, two, three, four):
    groups = dict(zip(sympy.symbols("k1 k2"), (one, two), strict=True))
    formula = sympy.expand(one * three + two * four) / sympy.expand(one**2 + 7)
    [found] = regrouped([formula], [(k, v) for k, v in groups.items() if v.args], {})
    point = dict(zip(SYMBOLS, (3, 11, 17, 29), strict=True))
    assert found.xreplace(groups).subs(point) == formula.subs(point)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is not installed")
def test_the_latex_compiles(tmp_path):
    odd = km.Model(
        "S_h_1 -> Ĩ : β_0*contact_rate*S_h_1*Ĩ/N*if(t < 3, 1, 0.5)\nĨ -> S_h_1 : (k_1 + k1 + κ)*Ĩ",
        {"β_0": 2, "contact_rate": 1, "k_1": 0.1, "k1": 0.1, "κ": 0.1},
    )
    names = ["ebola_legrand2007", "malaria", "coinfection_gao2016", "two_patches", "couples"]
    formulas = []
    for subject in [odd, *map(km.load, names)]:
        result = km.analyze(subject)
        page = "".join(part for _, part in derivation.steps(result))
        formulas += map(html.unescape, re.findall(r"<pre>(.*?)</pre>", page, re.DOTALL))
        formulas += [result.r0.grouped.latex, *[p.grouped.latex for p in result.equilibria]]
    assert len(formulas) > 60
    body = "\n".join(f"\\[{formula}\\]" for formula in formulas)
    source = f"\\documentclass{{article}}\\usepackage{{amsmath}}\\begin{{document}}\n{body}\n"
    (tmp_path / "all.tex").write_text(source + "\\end{document}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout.decode(errors="replace")[-800:]
