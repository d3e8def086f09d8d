"""The model as it was given: flows, equations, parameters and population."""

from __future__ import annotations

import numpy as np
import sympy
from markupsafe import Markup
from sympy import Expr

from kermack.analysis.grouped import Grouped
from kermack.display import typeset, written
from kermack.display.page import blocks
from kermack.display.typeset import Math, Typesetter
from kermack.display.words import number
from kermack.errors import listing
from kermack.model.flows import owners
from kermack.model.model import Model
from kermack.scenario import Scenario
from kermack.system.system import System

_LONGEST = 600  # parts of a formula
_MOST_EQUATIONS = 60
_CARRIED = {
    "patches": "Each patch has these flows, and people migrate or commute between the patches.",
    "groups": "Each group has these flows, and its infection is weighted by its contacts.",
    "combined": "Each stratum has these flows, and infection is weighted along each axis.",
    "households": (
        "The rate of infection above acts between households, and members of a household also "
        "infect one another. The states are the households with each count in each compartment."
    ),
    "network": "On the network, the rate of infection acts along each edge and N counts as 1.",
    "heterogeneous": "The rate of infection is multiplied by the two people's own multipliers.",
}


def pieces(write: Typesetter, *terms: Expr) -> list[Math]:
    """The sum of the terms in the order given, or words in place of a formula too long to read."""
    if len(terms) > _LONGEST or any(typeset.is_longer(term, _LONGEST) for term in terms):
        return [typeset.words("a formula too long to show")]
    return write.terms(terms[0]) if len(terms) == 1 else write.in_order(terms)


def equations(model: Model, *, copy: bool = True) -> Markup:
    write, d = written.typesetter(model), typeset.letter("d")
    lines = [
        (
            typeset.over(typeset.row(d, write.name(name)), typeset.row(d, typeset.letter("t"))),
            pieces(write, *terms),
        )
        for name, terms in list(written.equations(model).items())[:_MOST_EQUATIONS]
    ]
    named = list(written.definitions(model).items())
    defined = [(write.name(name), pieces(write, value)) for name, value in named[:_MOST_EQUATIONS]]
    more = len(model.compartments) - len(lines) + len(named) - len(defined)
    return blocks.html(
        blocks.equations(lines, copy=copy),
        blocks.paragraph("where") if defined else "",
        blocks.equations(defined, copy=copy),
        *[
            blocks.paragraph(
                write(written.rate(flow)),
                f" counts, for each unit of time, those who make the move {flow}.",
            )
            for flow in model.written.flows
            if flow.wait
        ],
        blocks.paragraph(f"{more:,} more lines are left out.") if more else "",
    )


def where(grouped: Grouped, *, copy: bool = True) -> Markup:
    """What the symbols of these formulas stand for."""
    write = written.typesetter(grouped._model)
    lines = [(write.name(name), pieces(write, v)) for name, v in grouped.definitions.items()]
    lines += [
        (write.name(name), [typeset.number(value, 6)])
        for name, value in grouped.where.items()
        if value is not None
    ]
    opening = blocks.paragraph("where") if lines else ""
    return blocks.html(opening, blocks.equations(lines, copy=copy))


def flows(model: Model) -> Markup:
    """Numbered as in the diagram."""
    write = written.typesetter(model)
    rows = [
        [
            f"({k + 1}) {flow.arrow.replace('->', '→')}",
            str(flow.wait or "") or (typeset.row(*pieces(write, rate)) if k < 200 else ""),
            "new infection" * (k in model.roles.new_infections),
        ]
        for k, (flow, rate) in enumerate(zip(model.flows, written.rates(model), strict=True))
    ]
    return blocks.table(["Flow", "Rate", ""], rows)


def parameters(scenario: Scenario, system: System) -> Markup:
    write = written.typesetter(scenario.model)
    rows: list[list[blocks.Content]] = []
    for name, given in scenario._parameters.items():
        value = system.values[name]
        low, high = number(float(np.min(value)), 6), number(float(np.max(value)), 6)
        symbol = write.name(name)
        if isinstance(given, sympy.Expr):
            symbol = typeset.row(symbol, typeset.sign("="), *pieces(write, given))
        rows.append([name, symbol, low if low == high else f"{low} to {high}"])
    return blocks.table(["Parameter", "Symbol", "Value"], rows) if rows else Markup()


def setting(scenario: Scenario, system: System) -> Markup:
    """How the population and any events change the equations."""
    lines = []
    if carried := _CARRIED.get(scenario.population.kind):
        labels = owners(system.label(k) for k in range(min(system.size, 6)))
        which = listing(labels) + (", …" if system.size > 6 else "")
        lines.append(
            f"These are the equations of the disease alone. {carried} That gives a system of "
            f"{system.size:,} states ({which}), to which the steps below apply."
        )
    if events := scenario.model.events:
        changed = dict.fromkeys(name for event in events for name, _ in event.assignments)
        lines.append(f"Events, which the equations do not show, change {listing(changed)}.")
    return blocks.html(*map(blocks.paragraph, lines))
