from __future__ import annotations

import math
from dataclasses import replace

import sympy

from kermack.algebra.tidy import in_terms_of_r0
from kermack.analysis.equilibria import Equilibria, Equilibrium
from kermack.analysis.grouped import Grouped
from kermack.analysis.reproduction import Reproduction
from kermack.display import words
from kermack.display.text.reproduction import formula_lines
from kermack.display.words import number, paragraph
from kermack.model.clock import Clock

_SHOWN = 8


def describe(result: Equilibria) -> str:
    return words.blocks(findings(result), words.notes(result.notes))


def findings(result: Equilibria, r0: Reproduction | None = None) -> str:
    count = f"{len(result) or 'No'} equilibri{'um' if len(result) == 1 else 'a'}"
    lines = [f"{count} ({'there is no other' if result.complete else 'there may be others'})"]
    for point in result.points[:_SHOWN]:
        head = f"{point.kind}, {point.stability or 'stability unknown'}"
        lines.append(paragraph(f"{head}: {words.values(point.totals)}", 2, 6))
        lines += [paragraph(line, 6, 2) for line in _details(point, r0, result._scenario._clock)]
    if len(result) > _SHOWN:
        lines.append(f"  and {len(result) - _SHOWN} more, which --json lists")
    if sum(point.stability == "stable" for point in result) > 1:
        lines.append("  More than one is stable: where the system ends depends on where it starts.")
    return "\n".join(lines)


def short_formulas(point: Equilibrium, r0: Reproduction | None) -> Grouped:
    """The closed forms, in terms of R0 where that is shorter, and with its names for exit rates."""
    if r0 is None or r0.grouped is None or not point._general:
        return point.grouped
    model, (formulas, known) = point._model, r0._with_plain_symbols
    forms, where = dict(point._general), dict(point._where)
    # The total of one population is S_0 without infection, and N_S with it.
    twins = {n: twin for n in where if (twin := f"{n.removeprefix('N_')}_0") in known}
    twins = {n: twin for n, twin in twins.items() if math.isclose(where[n], known[twin])}
    symbols = {sympy.Symbol(old): sympy.Symbol(new) for old, new in twins.items()}
    forms = {name: form.xreplace(symbols) for name, form in forms.items()}
    where = {twins.get(name, name): value for name, value in where.items()}
    is_consistent = all(math.isclose(where[n], known[n]) for n in where.keys() & known.keys())
    is_free = "R0" not in {*model.compartments, *model.definitions, *model.parameters}
    if point.kind == "endemic" and is_consistent and is_free:
        where = where | known | {"R0": r0.value or 0.0}
        values = {**point._values, **where}
        del values["R0"]
        forms = {name: in_terms_of_r0(form, formulas["R0"], values) for name, form in forms.items()}
    found = point._grouped(forms, where, like=r0.grouped)
    return replace(found, where={n: v for n, v in found.where.items() if n != "R0"})


def _details(point: Equilibrium, r0: Reproduction | None, clock: Clock) -> list[str]:
    lines = formula_lines(short_formulas(point, r0), said=None if r0 is None else r0.grouped)
    if point.period is not None and (point.damping_time or point.eigenvalues[0].imag):
        fade = point.damping_time
        fate = f"damping time {words.duration(fade, clock)}" if fade else "are not damped"
        lines.append(f"Oscillations have period {words.span(point.period, clock)} and {fate}.")
    elif point.kind == "endemic" and point.leading_eigenvalue is not None:
        lines.append(f"Leading eigenvalue {number(point.leading_eigenvalue.real)}.")
    return lines
