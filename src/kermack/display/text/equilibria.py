from __future__ import annotations

from kermack.analysis.equilibria import Equilibria, Equilibrium
from kermack.display import words
from kermack.display.words import number, paragraph

_SHOWN = 8


def describe(result: Equilibria) -> str:
    return words.blocks(findings(result), words.notes(result.notes))


def findings(result: Equilibria) -> str:
    count = f"{len(result) or 'No'} equilibri{'um' if len(result) == 1 else 'a'}"
    lines = [f"{count} ({'there is no other' if result.complete else 'there may be others'})"]
    for point in result.points[:_SHOWN]:
        head = f"{point.kind}, {point.stability or 'stability unknown'}"
        lines.append(paragraph(f"{head}: {words.values(point.totals)}", 2, 6))
        lines += [paragraph(line, 6, 2) for line in _details(point)]
    if len(result) > _SHOWN:
        lines.append(f"  and {len(result) - _SHOWN} more, which --json lists")
    if sum(point.stability == "stable" for point in result) > 1:
        lines.append("  More than one is stable: where the system ends depends on where it starts.")
    return "\n".join(lines)


def _details(point: Equilibrium) -> list[str]:
    lines = [f"{name} = {words.formula(formula)}" for name, formula in point.formulas.items()]
    if point.period is not None:
        fate = f"fade in {number(point.damping_time)}" if point.damping_time else "do not fade"
        lines.append(f"Oscillations around it have period {number(point.period)} and {fate}.")
    elif point.kind == "endemic" and point.leading_eigenvalue is not None:
        lines.append(f"Leading eigenvalue {number(point.leading_eigenvalue.real)}.")
    return lines
