from __future__ import annotations

from kermack.analysis.r0_formula import R0Formula
from kermack.display import words
from kermack.display.text.reproduction import formula_lines, roles
from kermack.display.words import paragraph
from kermack.errors import listing


def describe(result: R0Formula) -> str:
    lines = formula_lines(result.grouped)
    lacking = f"No value is given for {listing(result.missing, 30)}"
    if result.value is None:
        outcome = f"{lacking}, so there are no numbers."
    else:
        outcome = f"It is {words.near_one(result.value)}. {lacking}, so there are no other numbers."
    return words.blocks(
        "\n".join(paragraph(line, 0, 4) for line in lines),
        paragraph(f"{outcome} Give values under [parameters], or with --set."),
        "How it was found\n" + paragraph(roles(result._scenario.model), 2, 2),
        words.notes(result.notes),
    )
