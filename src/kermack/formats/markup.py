"""Tables as Markdown and LaTeX, in which a user's text stays text."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

_LATEX = {letter: "\\" + letter for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the \\ that ends a row, these two would be its arguments
    "*": "{*}",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
for _letter in _GREEK:
    _name = unicodedata.name(_letter).split()[-1].lower().replace("lamda", "lambda")
    _LATEX[_letter] = f"$\\{_name.title() if _letter.isupper() else _name}$"
# An underscore between two letters or digits is no emphasis.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|~&$]|(?<![^\W_])_|_(?![^\W_])")


def as_markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines, is_number = _cells(header, rows, lambda text: _MARKDOWN.sub(r"\\\g<0>", text), str)
    lines.insert(1, ["--:" if right else "---" for right in is_number])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def as_latex(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def escaped(text: str) -> str:
        return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(letter, letter) for letter in text))

    def figure(text: str) -> str:
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
        return "$" + text.replace("inf", r"\infty") + "$"

    lines, is_number = _cells(header, rows, escaped, figure)
    head, *body = (" & ".join(line) + r" \\" for line in lines)
    begin = r"\begin{tabular}{" + "".join("lr"[right] for right in is_number) + "}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def _cells(
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    escaped: Callable[[str], str],
    figure: Callable[[str], str],
) -> tuple[list[list[str]], list[bool]]:
    """Each as text, numbers to six digits, and whether each column holds no text."""

    def shown(cell: Any) -> str:
        if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
            value = float(cell) + 0.0
            digits = ".0f" if 1e5 <= abs(value) < 1e12 else ".6g"
            return "" if math.isnan(value) else figure(format(value, digits))
        text = "" if cell is None else str(cell)
        return escaped(" ".join("".join(c if c.isprintable() else " " for c in text).split()))

    table = list(rows)
    is_number = [not any(isinstance(row[k], str) for row in table) for k in range(len(header))]
    return [[*map(shown, row)] for row in (header, *table)], is_number
