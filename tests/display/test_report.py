"""The report and the notebook views, as text and in a browser."""

import html
import re

import pytest
from display import browser, scenes

import kermack as km
from kermack.display.page.findings import verdict


def text_of(page):
    return html.unescape(re.sub(r"<[^>]*>", "", page)).replace("\xa0", " ")


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")

    def made(kind):
        path = folder / f"{kind}.html"
        if not path.exists():
            scenes.analysis(kind).report(path)
        return path

    return made


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    if browser.CHROMIUM is None:
        pytest.skip("Chromium is not on PATH")
    with browser.chromium(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


@pytest.mark.parametrize("kind", scenes.KINDS)
def test_every_population_has_every_figure_and_its_title_as_text(reports, kind):
    page = reports(kind).read_text(encoding="utf-8")
    assert page.count("<img") >= 5 and "not drawn" not in page
    assert page.count("<script") == 1 and scenes.MARKUP in text_of(page)
    assert ("The threshold</h3>" in page) == (scenes.analysis(kind).r0.value is None)


@pytest.mark.parametrize("kind", scenes.KINDS)
def test_it_opens_offline_and_fits_a_phone(reports, chromium, kind):
    path = reports(kind)
    chromium.open(path, 360)
    assert chromium.value("document.querySelector('h1').textContent") == scenes.MARKUP
    assert chromium.value("[...document.images].every(image => image.naturalWidth > 0)")
    assert chromium.value("document.documentElement.scrollWidth <= innerWidth")
    assert (chromium.console, chromium.requests) == ([], [path.resolve().as_uri()])


def test_a_wide_matrix_scrolls_and_keeps_its_digits(reports, chromium):
    widths = "[...document.querySelectorAll('mtable')].map(t => t.getBoundingClientRect().width)"
    chromium.open(reports("network"), 1400)
    roomy = chromium.value(f"document.head.innerHTML += '<style>math{{font-size:16px}}';{widths}")
    chromium.open(reports("network"), 320)
    tight = chromium.value(f"document.head.innerHTML += '<style>math{{font-size:16px}}';{widths}")
    assert max(roomy) > 320 and tight == pytest.approx(roomy, abs=1)


def test_the_button_takes_the_latex(reports, chromium):
    chromium.open(reports("well-mixed"), 1200)
    taken = chromium.value(
        "document.querySelector('.latex').open = true;"
        "document.querySelector('button').click(); getSelection().toString()"
    )
    assert r"\frac{d I}{d t} &= \frac{\beta S I}{N} - \gamma I" in taken
    assert chromium.console == []


def test_findings_come_first_and_the_derivation_is_whole(cli, tmp_path):
    assert cli("analyze", "measles", "--report", "m.html", "--set", "beta=600").status == 0
    text = text_of((tmp_path / "m.html").read_text(encoding="utf-8").partition("</style>")[2])
    expected = [
        "Changed from the source: beta = 600",
        "Infection can invade, and it can persist.",
        "The flows.",
        r"\frac{d E}{d t} &= \frac{\beta S I}{N} - \sigma E - \mu E",
        "S = 1,000,000",
        "0 & 600",
        r"- \sigma & \gamma + \mu",
        r"\frac{\beta \sigma}{\left(\gamma + \mu\right) \left(\mu + \sigma\right)} = 8.21",
        r"\frac{N}{R_{0}}",
        "The Jacobian",
        "Endemic: stable focus",
    ]
    places = [text.index(part) for part in expected]
    assert places == sorted(places)


def test_what_is_missing_is_explained(tmp_path):
    endless = km.Model("S -> I : beta*S*I/N", {"beta": 1})
    result = km.analyze(km.Scenario(endless, initial={"S": 100}))
    assert result.r0 is None
    result.report(tmp_path / "a.html")
    text = text_of((tmp_path / "a.html").read_text(encoding="utf-8"))
    assert "It cannot be derived" in text and "R0 is not defined" in text
    assert "not drawn: nobody is infected at the start" in text


@pytest.mark.parametrize(
    ("example", "changes", "sentence"),
    [
        ("leaky_vaccine", {}, "Infection cannot invade, but once established it can persist."),
        ("sis", {"beta": 0.001}, "Infection cannot invade."),
        ("sis", {"beta": "gamma"}, "Infection is exactly at its threshold."),
        ("sir", {}, "Infection can invade, and the epidemic ends by itself."),
    ],
)
def test_the_verdict(example, changes, sentence):
    assert verdict(km.analyze(km.load(example).with_parameters(changes))) == sentence


def test_notebooks_show_formulas_tables_and_figures_with_names_as_text():
    result = scenes.analysis("groups")
    scenario = result._scenario
    views = [
        (result, "<math"),
        (result.r0, "<math"),
        (result.equilibria, "<table>"),
        (result.final_size, "<img"),
        (km.solve(scenario, 10, points=3), "<img"),
        (scenario, "<mfrac>"),
    ]
    for subject, part in views:
        shown = subject._repr_html_()
        assert part in shown and "<script" not in shown and "tex2jax_ignore" in shown
    assert scenes.MARKUP in text_of(result._repr_html_())
