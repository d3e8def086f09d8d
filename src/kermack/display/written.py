"""A model's rates and equations as its author wrote them, with the definitions by name."""

from __future__ import annotations

import sympy
from sympy import Expr

from kermack.analysis.grouped import Grouped
from kermack.display import typeset
from kermack.display.typeset import Math, Typesetter
from kermack.model.flows import Flow
from kermack.model.functions import exact
from kermack.model.model import Model


def typesetter(model: Model) -> Typesetter:
    return Typesetter(model.compartments, [*model.parameters, *model.definitions])


def left_side(name: str, model: Model) -> Math:
    """A compartment at an equilibrium, or else a reproduction number."""
    star = typeset.sign("*", spaced=False)
    if name in model.compartments:
        return typeset.above(typesetter(model).name(name), star)
    return typeset.below(typeset.letter("R"), star if name == "R*" else typeset.letter("0"))


def latex(grouped: Grouped) -> str:
    model, write = grouped._model, typesetter(grouped._model)
    lines = [
        f"{left_side(n, model).latex} &= {write(v).latex}" for n, v in grouped.formulas.items()
    ]
    for k, (name, value) in enumerate(grouped.definitions.items()):
        opening = "" if k else r"\text{where}\quad "
        lines.append(f"{opening}{write.name(name).latex} &= {write(value).latex}")
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}" if lines else ""


def names_by_value(model: Model) -> dict[Expr, Expr]:
    """Turns definitions that were written out back into their names."""
    return {
        model.definitions[n]: sympy.Symbol(n)
        for n in definitions(model)
        if model.definitions[n].args
    }


def rate(flow: Flow) -> Expr:
    """Those who end a wait are not in proportion to those who wait, so they get a symbol."""
    return sympy.Symbol(f"exits_{flow.source}{flow.target or ''}") if flow.wait else flow.rate


def rates(model: Model) -> list[Expr]:
    """One for each flow. Those that came from equations get the definitions' names back."""
    given = [*map(rate, model.written.flows)]
    names = names_by_value(model)
    return given + [flow.rate.xreplace(names) for flow in model.flows[len(given) :]]


def equations(model: Model) -> dict[str, list[Expr]]:
    """For each compartment the terms of its rate of change, gains first."""
    terms: dict[str, list[Expr]] = {name: [] for name in model.compartments}
    for flow in sorted(model.written.flows, key=lambda flow: flow.target is None):
        for name, step in flow.changes:
            terms[name].append(exact(step) * rate(flow) if step != -1 else _negated(rate(flow)))
    for name, value in model.written.equations.items():
        terms[name] += sympy.Add.make_args(value)
    return {
        name: sorted(parts, key=lambda term: bool(term.as_coeff_Mul()[0].is_negative))
        for name, parts in terms.items()
    }


def _negated(rate: Expr) -> Expr:
    return sympy.Mul(-1, rate, evaluate=False) if rate.is_Add else -rate


def definitions(model: Model) -> dict[str, Expr]:
    """Those that the rates need, directly or through others."""
    known = model.definitions | model.written.definitions
    needed = [flow.rate for flow in model.written.flows] + list(model.written.equations.values())
    used: set[str] = set()
    while needed:
        new = {symbol.name for symbol in needed.pop().free_symbols} & known.keys() - used
        used |= new
        needed += [known[name] for name in new]
    return {name: value for name, value in known.items() if name in used}
