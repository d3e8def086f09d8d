from __future__ import annotations

from kermack.analysis.threshold import Threshold
from kermack.display import words
from kermack.display.words import number


def describe(result: Threshold) -> str:
    name, kind = result.parameter, "periodic threshold" if result.periodic else "threshold"
    if result.value is None:
        head = f"There is no {kind} in {name}."
    else:
        head = (
            f"The {kind} is {name} = {number(result.value, 7)}: infection can invade "
            f"{result.spreads} it. Now {name} = {number(result.current, 7)}."
        )
    return words.blocks(words.paragraph(head), words.notes(result.notes))
