from __future__ import annotations

from collections.abc import Callable
from typing import Any

from kermack.analysis.compare import Comparison
from kermack.display import words
from kermack.display.words import number, paragraph, percent


def describe(result: Comparison) -> str:
    name = result.parameter
    shown: dict[str, tuple[str, Callable[[Any], str]]] = {
        "population": ("population", str),
        "value": (str(name), number),
        "r0": ("R0", number),
        "r0_kind": ("  of kind", lambda kind: kind or "n/a"),
        "growth_rate": ("growth rate", number),
        "threshold": (f"threshold in {name}", number),
        "endemic_level": ("endemic level", percent),
        "attack_rate": ("ever infected", percent),
        "peak": ("infected at the peak", percent),
        "peak_time": ("time of the peak", number),
        "outbreak_probability": ("outbreak probability", percent),
    }
    if len({row.r0_kind for row in result} - {None, "basic"}) == 0:
        del shown["r0_kind"]
    lines = [
        [label, *(show(getattr(row, key)) for row in result)]
        for key, (label, show) in shown.items()
        if any(getattr(row, key) is not None for row in result)
    ]
    lines += [[output_label(key), *map(number, cells)] for key, cells in result._outputs.items()]
    head = ""
    if result.match is not None:
        what = "R0" if result.match == "r0" else "growth rate"
        aim = number(result.target, 7) if result._is_given else result[0].name
        head = f"In each, {name} is set to give the {what} of {aim}. "
    if result.until is not None:
        head += f"Outputs run to {words.moment(result.until, result[0].scenario._clock)}."
    tables = _tables([["", *(row.name for row in result)], *lines])
    return words.blocks(paragraph(head), *tables, words.notes([*result.notes, *_notes(result)]))


def output_label(key: str) -> str:
    kind, _, name = key.partition("_")
    return f"{'peak' if kind == 'peak' else 'total'} {name}"


def _tables(lines: list[list[str]]) -> list[str]:
    """A column for each scenario, in as many tables as the width takes."""
    widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
    groups: list[list[int]] = [[0]]
    for column in range(1, len(widths)):
        if groups[-1][1:] and sum(widths[k] for k in (*groups[-1], column)) > words.WIDTH:
            groups.append([0])
        groups[-1].append(column)
    parts = ([[line[k] for k in group] for line in lines] for group in groups)
    return [words.table(part[0], part[1:]) for part in parts]


def _notes(result: Comparison) -> list[str]:
    owners: dict[str, list[str]] = {}
    for row in result:
        for note in row.notes:
            owners.setdefault(note, []).append(row.name)
    return [
        note if len(names) == len(result) else f"{', '.join(names)}: {note}"
        for note, names in owners.items()
    ]
