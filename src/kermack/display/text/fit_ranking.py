from __future__ import annotations

from kermack.analysis.ranking import Ranking
from kermack.display import words
from kermack.display.words import number, percent

_CLOSE = 2.0  # in AIC


def describe(result: Ranking) -> str:
    best, second = result[0], result[1]
    head = f"{best.name} has the lowest AIC, by {second.delta_aic:.2f}."
    head += f" That is too little to prefer it to {second.name}." * (second.delta_aic < _CLOSE)
    rows = [
        [
            row.name,
            str(row.parameters),
            *(f"{value:.2f}" for value in (row.log_likelihood, row.aic, row.delta_aic)),
            percent(round(row.weight, 4)),
            number(row.r0),
        ]
        for row in result
    ]
    header = ["", "unknowns", "log-likelihood", "AIC", "above the best", "weight", "R0"]
    return words.blocks(words.paragraph(head), words.table(header, rows), words.notes(result.notes))
