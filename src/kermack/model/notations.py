"""Which notation a model's text is in: the model language, LaTeX, or Python and R."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

from kermack.errors import InputError, SourceLocation
from kermack.model.code import changed_by, read_code
from kermack.model.grammar import canonical, parse, undotted
from kermack.model.latex import is_latex, read_latex
from kermack.model.source import Line, Reading

_OWN_STATEMENT = re.compile(r"[^=:(]*(->|→|⟶)|\s*(d[^=]*[/÷∕⁄]\s*dt|\w+\s*['′’](\(t\))?)\s*=")
_CODE = re.compile(r"<-|\b(def|return|function)\b|^\s*(d\w+|\w+dot)\s*(\[\d+\]\s*)?=")
_MOST_SHOWN = 40


def read(lines: Sequence[SourceLocation], parameters: Collection[str]) -> tuple[Reading, list[Any]]:
    """The statements, and the syntax tree of each. The model language comes first."""
    if is_latex(lines):
        return _parsed(read_latex(lines, parameters))
    own = Reading(lines=[Line(undotted(line.text, parameters), line) for line in lines])
    if not any(_OWN_STATEMENT.match(line.text.partition("#")[0]) for line in lines):
        try:
            return _parsed(read_code(lines, parameters, is_mixed=False))
        except InputError:
            if not any(_CODE.search(line.text) for line in lines):
                _parsed(own)  # it was meant as the model language, whose error says more
            raise
    try:
        _, trees = _parsed(own)
    except InputError as error:
        try:
            return _parsed(read_code(lines, parameters, is_mixed=True))
        except InputError as other:
            raise max(error, other, key=lambda e: (e.place and e.place.line) or 0) from None
    if _lacks_equations(trees, parameters):
        return _parsed(read_code(lines, parameters, is_mixed=True))
    return own, trees


def _parsed(reading: Reading) -> tuple[Reading, list[Any]]:
    trees = []
    for line in reading.lines:
        with line.located() as place:
            trees.append(parse(place, "statement"))
    return reading, trees


def _lacks_equations(trees: list[Any], parameters: Collection[str]) -> bool:
    """Whether a dIdt among them is all that there is to say what I is."""
    heads = [str(tree.children[0]) for tree in trees if tree.data == "definition"]
    states = set(filter(None, map(changed_by, heads))) - {*parameters, *heads}
    if not states:
        return False
    used = {canonical(n.children[0]) for tree in trees for n in tree.find_data("name")}
    declared = {canonical(n.children[-1]) for tree in trees for n in tree.find_data("member")}
    equations = " ".join(tree.children[0] for tree in trees if tree.data == "equation")
    return any(not re.search(rf"\bd?{name}\b", equations) for name in states & used - declared)


def how_it_was_read(reading: Reading) -> list[str]:
    if not reading.notation:
        return []
    shown = [f"Read from {reading.notation}: {line.text}" for line in reading.lines[:_MOST_SHOWN]]
    if more := len(reading.lines) - len(shown):
        shown.append(f"{more:,} more statements were read in the same way.")
    return [*shown, *dict.fromkeys(reading.notes)]
