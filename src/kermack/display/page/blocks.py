"""Pieces of HTML. Every `str` that goes in is escaped, so users' text stays text."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from typing import Any

from markupsafe import Markup

from kermack.display import typeset, words
from kermack.display.typeset import Math

Content = str | Math
_MOST_ROWS = 200


def html(*parts: Content) -> Markup:
    """Text, finished HTML and inline formulas, one after another."""
    return Markup().join(
        Markup(f"<math>{part.mathml}</math>")
        if isinstance(part, Math)
        else part
        if isinstance(part, Markup)
        else words.printable(part)
        for part in parts
    )


def tag(name: str, *parts: Content, style: str = "") -> Markup:
    opening = (
        Markup('<{} class="{}">').format(name, style) if style else Markup("<{}>").format(name)
    )
    return opening + html(*parts) + Markup("</{}>").format(name)


def paragraph(*parts: Content) -> Markup:
    return tag("p", *parts)


def bullets(items: Iterable[Content]) -> Markup:
    listed = [tag("li", item) for item in items]
    return tag("ul", *listed) if listed else Markup()


def folded(summary: str, *parts: Content) -> Markup:
    return tag("details", tag("summary", summary), *parts)


def table(header: Sequence[Content], rows: Sequence[Sequence[Content]]) -> Markup:
    head = tag("thead", tag("tr", *[tag("th", cell) for cell in header]))
    body = [tag("tr", *[tag("td", cell) for cell in row]) for row in rows[:_MOST_ROWS]]
    more = len(rows) - _MOST_ROWS
    rest = paragraph(f"{more:,} more rows are left out.") if more > 0 else ""
    return html(tag("div", tag("table", head, tag("tbody", *body)), style="wide"), rest)


def equations(lines: Sequence[tuple[Math, Sequence[Math]]], *, copy: bool = True) -> Markup:
    """Each line is a left side and the pieces after its `=`, between which a line may break."""
    if not lines:
        return Markup()
    shown = []
    for left, pieces in lines:
        parts = [typeset.row(left, typeset.sign("=")), *pieces]
        maths = [f'<math displaystyle="true">{part.mathml}</math>' for part in parts]
        shown.append(tag("div", Markup("<wbr>".join(maths)), style="line"))
    written = [f"{left.latex} &= {typeset.row(*pieces).latex}" for left, pieces in lines]
    latex = "\\begin{aligned}\n" + " \\\\\n".join(written) + "\n\\end{aligned}"
    if len(lines) == 1:
        latex = written[0].replace(" &= ", " = ", 1)
    source = tag("details", tag("summary", "LaTeX"), tag("pre", latex), style="latex")
    return tag("div", tag("div", *shown, style="wide"), source if copy else "", style="formula")


def image(figure: Any, description: str, *, legible_at: float = 0.0) -> Markup:
    """As SVG inside the page. It shrinks with the page, down to `legible_at` of its size."""
    from kermack.display.figures import style

    drawn = io.BytesIO()
    style.render(figure, drawn, "svg")
    width = round(figure.get_figwidth() * 96)
    return Markup(
        '<img alt="{}" width="{}" style="max-width:100%;min-width:{}px;height:auto" '
        'src="data:image/svg+xml;base64,{}">'
    ).format(
        words.printable(description),
        width,
        round(legible_at * width),
        base64.b64encode(drawn.getvalue()).decode(),
    )
