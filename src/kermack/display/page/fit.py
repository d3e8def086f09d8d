"""A fit as one HTML page that needs no other file and no network, and in a notebook."""

from __future__ import annotations

import os
from collections import Counter
from importlib import metadata, resources

from markupsafe import Markup

from kermack.display.figures import fit as figures
from kermack.display.figures import style
from kermack.display.page.blocks import bullets, folded, html, image, paragraph, table, tag
from kermack.display.text import fit as text
from kermack.display.words import number
from kermack.fitting.result import Fit
from kermack.formats.atomic import check_writable, write_text

_PANEL = (4.6, 3.7)  # inches: legible on a phone, and two abreast on a desktop
_MOST_OF_A_KIND = 12
_PAGE = Markup("""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>{styles}</style>
</head>
<body>
<header><h1>{title}</h1><nav>{links}</nav></header>
<main>{sections}</main>
<footer class="quiet">Made with kermack {version}, with seed {seed}.</footer>
</body>
</html>
""")
_IN_NOTEBOOK = Markup(
    "<style>.kermack .wide{overflow:auto hidden}.kermack summary{cursor:pointer}"
    ".kermack td,.kermack th{text-align:left;padding:.2em 1.2em .2em .4em}</style>"
)


def write_report(result: Fit, path: str | os.PathLike[str]) -> None:
    check_writable(path)
    write_text(path, page(result))


def page(result: Fit) -> str:
    parts = {
        "Findings": html(
            paragraph(text.headline(result)), _key_numbers(result), _estimates(result)
        ),
        "Figures": _figures(result),
        "Forecast": _forecasts(result),
        "Data": _data(result),
        "Source": _source(result),
    }
    parts = {name: body for name, body in parts.items() if body}
    section = Markup('<section id="{}"><h2>{}</h2>{}</section>\n')
    styles = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return _PAGE.format(
        policy=Markup("default-src 'none'; img-src data:; style-src 'unsafe-inline'"),
        title=html(result._origin.title or "Fit of a model"),
        styles=Markup(styles),
        links=html(*[Markup('<a href="#{}">{}</a> ').format(n.lower(), n) for n in parts]),
        sections=html(*[section.format(n.lower(), n, body) for n, body in parts.items()]),
        version=metadata.version("kermack"),
        seed=result.seed,
    )


def notebook(result: Fit) -> str:
    with style.off_screen():
        figure = tag("div", image(result.plot().figure, "The data and the fit"))
    body = html(paragraph(text.headline(result)), _estimates(result), figure, _forecasts(result))
    # The two other classes keep MathJax from reading dollar signs in a name as a formula.
    return _IN_NOTEBOOK + tag("div", body, style="kermack tex2jax_ignore mathjax_ignore")


def _key_numbers(result: Fit) -> Markup:
    boxes = []
    for name, each in result.derived.items():
        label = text.derived_name(result, name)
        label += f" (95%: {text.interval(result, each)})" * (result.method != "evaluation")
        boxes.append(tag("div", tag("b", number(each.value, 3)), tag("span", label)))
    return tag("div", *boxes, style="numbers") if boxes else Markup()


def _estimates(result: Fit) -> Markup:
    (header, rows), known = text.estimates(result), text.assumptions(result)
    return html(
        table(header, rows) if rows else "",
        paragraph(known) if known else "",
        bullets(result.notes),
    )


def _figures(result: Fit) -> Markup:
    drawn, counts = [], Counter[str]()
    with style.off_screen(), style.our_look():
        for panel in figures.panels(result):
            kind = figures.kind_of(panel)
            counts[kind] += kind != "traces" or result.method == "posterior"
            if 0 < counts[kind] <= _MOST_OF_A_KIND:
                caption = panel.on(ax := style.axes(None, _PANEL))
                drawn.append(
                    tag("figure", image(ax.figure, panel.title), tag("figcaption", caption))
                )
    rest = [
        tag("p", f"Of {count:,} {kind}, the first {_MOST_OF_A_KIND} are drawn.", style="quiet")
        for kind, count in counts.items()
        if count > _MOST_OF_A_KIND
    ]
    return html(tag("div", *drawn, style="gallery"), *rest)


def _forecasts(result: Fit) -> Markup:
    return html(
        *[folded(text.forecast_title(f), table(*text.forecast(f))) for f in result.forecast]
    )


def _data(result: Fit) -> Markup:
    return html(
        *[
            folded(
                f"Observed and fitted: {text.name_of(each)}",
                table(*(text.households if text.is_homes(each) else text.observations)(each)),
            )
            for each in result.data
        ]
    )


def _source(result: Fit) -> Markup:
    """SBML is for programs to read."""
    origin = result._origin
    source = origin.source or (origin.arguments or {}).get("text") or ""
    ranges = [
        [name, " to ".join(map(number, each.range)), each.prior or ""]
        for name, each in result.estimates.items()
        if each.range
    ]
    header = ["", "range", "prior" * (result.method == "posterior")]
    is_shown = source and not source.lstrip().startswith("<")
    return html(
        folded("The ranges of the unknowns", table(header, ranges)) if ranges else "",
        paragraph(f"Left out: {', '.join(origin.without)}.") if origin.without else "",
        folded("The scenario as it was written", tag("pre", source)) if is_shown else "",
    )
