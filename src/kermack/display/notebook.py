"""Results, models and scenarios in Jupyter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from markupsafe import Markup

from kermack.display import words
from kermack.display.figures import style
from kermack.display.page import blocks, derivation, findings, model
from kermack.errors import KermackError
from kermack.model.model import Model
from kermack.result import Result
from kermack.scenario import Scenario

_DRAWN_UP_TO = 500  # states; beyond them a figure could keep the notebook waiting
_STYLES = (
    ".kermack .wide{overflow:auto hidden}.kermack .line{padding:.3em 0}"
    ".kermack math{font-size:1.15em;width:max-content}.kermack pre{overflow:auto}"
    ".kermack td,.kermack th{text-align:left;padding:.2em 1.2em .2em .4em}"
    ".kermack h3{font-size:1em;margin:.8em 0 .2em}.kermack summary{font-size:.85em;cursor:pointer}"
)


def render(subject: Result | Model | Scenario) -> str:
    """Any result shows its words and its figure; some have tables and formulas of their own."""
    if isinstance(subject, Result):
        body = _OWN.get(subject.topic, _words_and_figure)(subject)
    else:
        body = _model(subject)
    # The two other classes keep MathJax from reading dollar signs in a title as a formula.
    wrapped = blocks.tag("div", body, style="kermack tex2jax_ignore mathjax_ignore")
    return f"<style>{_STYLES}</style>{wrapped}"


def _figure(subject: Any, **options: Any) -> Markup:
    try:
        with style.off_screen():
            figure = subject.plot(**options).figure
    except KermackError:
        return Markup()
    return blocks.tag("div", blocks.image(figure, "A figure of the same"))


def _words_and_figure(result: Any, **options: Any) -> Markup:
    scenario = getattr(result, "_scenario", None)
    built = vars(scenario).get("_system") if scenario is not None else None
    light = built is None or built.size <= _DRAWN_UP_TO
    drawn = _figure(result, **options) if light and style.has_figure(result.topic) else ""
    return blocks.html(blocks.tag("pre", repr(result)), drawn)


def _heading(text: str) -> Markup:
    return blocks.paragraph(blocks.tag("b", text)) if text else Markup()


def _notes(result: Any) -> Markup:
    return blocks.tag("h3", "Notes") + blocks.bullets(result.notes) if result.notes else Markup()


def _model(subject: Model | Scenario) -> Markup:
    if isinstance(subject, Model):
        return blocks.html(_figure(subject), model.equations(subject))
    start = {name: style.shortened(value, 40) for name, value in subject.initial.items()}
    initial = ", ".join(f"{name} = {value}" for name, value in list(start.items())[:12])
    more = " and more" * (len(start) > 12)
    line = f"Population: {subject.population.kind}. At the start: {initial or 'nobody'}{more}."
    return blocks.html(_heading(subject.title), blocks.paragraph(line), _model(subject.model))


def _analysis(result: Any) -> Markup:
    known = result.r0 is not None and result.r0.value is not None
    return blocks.html(
        _heading(result._scenario.title),
        blocks.paragraph(findings.verdict(result)),
        derivation.formula(result.r0) if known else "",
        findings.statements(result),
    )


def _reproduction(result: Any) -> Markup:
    where = f"Here {words.values(result.where)}." if result.where else ""
    return blocks.html(
        derivation.formula(result) if result.value is not None else "",
        blocks.paragraph(where) if where else "",
        blocks.bullets(findings.early_spread(result, result.growth_rate)),
        _notes(result),
    )


def _equilibria(result: Any) -> Markup:
    lines = blocks.bullets(findings.long_run(result))
    return blocks.html(findings.equilibria_table(result), lines, _notes(result))


_OWN: dict[str, Callable[[Any], Markup]] = {
    "analysis": _analysis,
    "reproduction": _reproduction,
    "equilibria": _equilibria,
    "trajectory": lambda result: _words_and_figure(result, panel="course"),
}
