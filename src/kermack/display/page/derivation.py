"""From the equations to R0, the equilibria and their stability, step by step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy
from markupsafe import Markup
from sympy import Expr

from kermack.analysis.analyze import Analysis
from kermack.analysis.equilibria import Equilibria, Equilibrium
from kermack.analysis.grouped import Grouped, grouped, jacobian
from kermack.analysis.reproduction import Reproduction
from kermack.display import typeset, words, written
from kermack.display.figures import marks
from kermack.display.page import blocks, findings, model
from kermack.display.page.blocks import equations, html, paragraph
from kermack.display.text.equilibria import short_formulas
from kermack.display.typeset import Math, Typesetter, letter, row, sign
from kermack.errors import listing
from kermack.model.flows import owners
from kermack.model.model import Model
from kermack.system.integrate import system_at
from kermack.system.system import System

_LARGEST_MATRIX = 12
_LARGEST_SYMBOLIC = 8
_MOST_EIGENVALUES = 12
_MOST_POINTS = 6
_F, _V, _K, _J = (Math(f'<mi mathvariant="normal">{c}</mi>', rf"\mathrm{{{c}}}", c) for c in "FVKJ")
_CONDITIONS = {
    "no_infection_without_infected": "Nobody is infected unless someone already is",
    "f_is_nonnegative": "F has no negative entry",
    "v_is_nonsingular_m_matrix": "V is a nonsingular M-matrix: each infection ends",
    "disease_free_is_equilibrium": "The disease-free state is an equilibrium",
    "disease_free_is_stable_without_infection": "It is stable as long as nobody is infected",
}


def steps(result: Analysis) -> Iterator[tuple[str, Markup]]:
    """Each with its heading."""
    scenario, r0, points = result._scenario, result.r0, result.equilibria
    at = points.at if points is not None else r0.at if r0 is not None else 0.0
    system = system_at(scenario._system, at)
    write = written.typesetter(scenario.model)
    given = html(
        model.equations(scenario.model),
        model.setting(scenario, system),
        blocks.folded("The flows, one by one", model.flows(scenario.model)),
    )
    yield "The equations", given
    if values := model.parameters(scenario, system):
        many = len(scenario.parameters) > 16
        yield "The parameters", blocks.folded("Their values", values) if many else values
    if r0 is None:
        yield "The reproduction number", paragraph("It cannot be derived; the notes say why.")
    else:
        yield "The disease-free state", _disease_free(r0)
        if r0.value is None:
            yield "The threshold", _threshold(r0)
        else:
            yield "New infections and transitions", _split(r0, write)
            yield "The next-generation matrix", _next_generation(r0, write)
            yield "The reproduction number", _radius(r0, write)
    if points is None:
        yield "The equilibria", paragraph("They could not be found; the notes say why.")
        return
    yield "The equilibria", _equilibria(points, r0, write)
    if len(points):
        yield "The Jacobian", _jacobian(points, r0, system, write)
        yield "The eigenvalues", _eigenvalues(points, system)


def _symbol(r0: Reproduction) -> Math:
    return typeset.below(
        letter("R"), sign("*", spaced=False) if r0.kind == "household" else letter("0")
    )


def _numbers(table: np.ndarray) -> Math:
    """What is zero but for rounding, beside its row and its column, is shown as zero."""
    sizes = np.nan_to_num(np.abs(table), posinf=0.0)
    floor = 1e-14 * np.minimum(sizes.max(axis=1)[:, None], sizes.max(axis=0))
    rows = np.where(np.abs(table) < floor, 0.0, table).tolist()
    return typeset.matrix([[typeset.number(value) for value in line] for line in rows])


def _symbols(table: Any, write: Typesetter) -> Math | None:
    if table is None or any(typeset.is_longer(entry, 150) for entry in table):
        return None
    return typeset.matrix([[write(entry) for entry in line] for line in table.tolist()])


def _matrices(symbols: dict[str, Math], r0: Reproduction, write: Typesetter) -> Markup:
    """Each as a formula, if it has one, and in numbers. Then what their symbols stand for."""
    tables = {name: r0.symbolic[name] for name in symbols if name in r0.symbolic}
    found = _grouped(r0, {f"{n}{k}": e for n, table in tables.items() for k, e in enumerate(table)})
    parts, is_shown = [], False
    for name, symbol in symbols.items():
        formula, values = None, _numbers(getattr(r0, name))
        if (table := tables.get(name)) is not None:
            entries = [found.formulas[f"{name}{k}"] for k in range(len(table))]
            formula = _symbols(sympy.Matrix(*table.shape, entries), write)
        is_shown |= formula is not None
        parts.append(
            equations([(symbol, [formula, row(sign("="), values)] if formula else [values])])
        )
    return html(*parts, model.where(found) if is_shown else "")


def _grouped(r0: Reproduction, formulas: dict[str, Expr]) -> Grouped:
    return grouped(r0._scenario.model, formulas, r0.where, r0._system.values, like=r0.grouped)


def _disease_free(r0: Reproduction) -> Markup:
    how = "Without infection, and with its cases and its recovered susceptible again, the initial "
    how += "state settles at"
    if r0._system.given_disease_free is not None:
        how = "The state without infection was given as"
    when = f" Rates are held as they are at t = {r0.at:g}." * r0._system.model.depends_on_time
    return paragraph(f"{how} {words.values(r0.disease_free, 30)}.{when}")


def _threshold(r0: Reproduction) -> Markup:
    return html(
        paragraph(
            "This population has no reproduction number of its own. Infection can invade if a "
            "few cases near the disease-free state grow, which they do at the rate"
        ),
        equations([(letter("r"), [typeset.number(r0.growth_rate, 6)])]),
    )


def _split(r0: Reproduction, write: Typesetter) -> Markup:
    system, size = r0._system, r0._size
    flows = system.model.flows
    arrows = dict.fromkeys(
        flows[k].arrow.replace("->", "→").replace(" ", "\xa0")
        for k in system.model.roles.new_infections
    )
    if size == math.inf:
        return paragraph("F and V hold the hidden stages of the waiting times, and are not shown.")
    labels = (
        r0.states if size <= _LARGEST_MATRIX else owners(map(system.label, system.infected[:4]))
    )
    states = ", ".join(labels) + (", …" if size > len(labels) else "")
    law = row(
        letter("x"),
        sign("′", spaced=False),
        sign("="),
        typeset.fenced(row(_F, sign("−"), _V)),
        letter("x"),
    )
    new = "new households" if r0.kind == "household" else f"new infections ({listing(arrows, 6)})"
    opening = paragraph(
        f"Near that state the infected, x = ({states}), obey ",
        law,
        f". F holds the {new}, and V all other movement into, out of and among these states.",
    )
    if system.model.waits:
        opening = paragraph(
            f"For the infected ({states}), F holds the {new}. V is the inverse of the mean times "
            "that one who enters each of these states spends in each, given the waiting times."
        )
    if size > _LARGEST_MATRIX:
        return opening + paragraph(
            f"With {size:,} infected states, F and V are too large to print. In Python they are "
            "the attributes F and V of kermack.r0(scenario)."
        )
    return html(opening, _matrices({"F": _F, "V": _V}, r0, write))


def _next_generation(r0: Reproduction, write: Typesetter) -> Markup:
    product = row(_K, sign("="), _F, typeset.above(_V, typeset.number(-1)))
    meaning = " the entry in row i and column j counts the new infections in state i that one "
    opening = paragraph("In ", product, f"{meaning}new infection in state j causes.")
    small = r0._size <= _LARGEST_MATRIX
    return opening + (_matrices({"K": _K}, r0, write) if small else "")


def formula(r0: Reproduction, *, copy: bool = True) -> Markup:
    """R0 = ρ(K) = its formula = its value."""
    radius = [row(letter("ρ"), typeset.fenced(_K))]
    explained = Markup()
    if r0.grouped and (general := next(iter(r0.grouped.formulas.values()))).free_symbols:
        explained = model.where(r0.grouped, copy=copy)
        first, *rest = model.pieces(written.typesetter(r0._scenario.model), general)
        radius += [row(sign("="), first), *rest]
    value = row(sign("="), typeset.number(r0.value or 0.0, 7))
    return equations([(_symbol(r0), [*radius, value])], copy=copy) + explained


def _radius(r0: Reproduction, write: Typesetter) -> Markup:
    parts = [
        paragraph(f"The {r0.kind} reproduction number is the largest eigenvalue of K:"),
        formula(r0),
    ]
    if len(r0.cycles) > 1:
        each = {str(k): c.formula for k, c in enumerate(r0.cycles) if c.formula is not None}
        found = _grouped(r0, each)
        rows: list[list[blocks.Content]] = [
            [
                listing(cycle.infected, 6),
                "" if cycle.formula is None else row(*model.pieces(write, found.formulas[str(k)])),
                words.number(cycle.value, 6),
            ]
            for k, cycle in enumerate(r0.cycles)
        ]
        parts += [
            paragraph("It is the largest among the cycles that each sustain infection alone:"),
            blocks.table(["Cycle", "Formula", "Value"], rows),
            model.where(found) if r0.grouped is None else Markup(),
        ]
    growth = words.number(r0.growth_rate, 6)
    how = "the rightmost eigenvalue of F − V"
    if r0._system.model.waits:
        how = "which depends on the shapes of the waiting times too"
    checks = [
        f"{_CONDITIONS.get(name, name)}: {'holds' if holds else 'fails'}."
        for name, holds in r0.conditions.items()
    ]
    outcome = "all hold" if all(r0.conditions.values()) else "do not all hold"
    return html(
        *parts,
        paragraph(f"The growth rate, {how}, is {growth}."),
        blocks.folded(f"The method's conditions {outcome}", blocks.bullets(checks)),
    )


def _equilibria(points: Equilibria, r0: Reproduction | None, write: Typesetter) -> Markup:
    others = "There is no other." if points.complete else "There may be others."
    opening = f"These are the states at which nothing changes, summed by compartment. {others}"
    parts = [paragraph(opening if len(points) else findings.long_run(points)[0])]
    parts.append(findings.equilibria_table(points))
    system = points._scenario._system
    for name, point in _named(points):
        if system.strata:
            table = findings.by_stratum(point, system.strata, system.stratum_kind)
            parts.append(blocks.folded(f"By {system.stratum_kind} ({name})", table))
        forms = short_formulas(point, r0)
        disease = points._scenario.model
        is_free = "R0" not in {*disease.parameters, *disease.definitions, *disease.compartments}
        symbols = {sympy.Symbol("R0"): typeset.R0} if is_free else {}
        lines = [
            (written.left_side(k, disease), model.pieces(write, v.xreplace(symbols)))
            for k, v in forms.formulas.items()
        ]
        if lines:
            parts += [paragraph(f"In closed form ({name}):"), equations(lines), model.where(forms)]
    return html(*parts)


def _named(points: Equilibria) -> list[tuple[str, Equilibrium]]:
    return list(zip(marks.names(list(points)), points, strict=True))[:_MOST_POINTS]


def _symbolic_jacobian(disease: Model, like: Grouped | None, write: Typesetter) -> Markup:
    sides = list(disease.equations.values())
    if len(sides) > _LARGEST_SYMBOLIC or any(typeset.is_longer(side, 300) for side in sides):
        return Markup()
    found = jacobian(disease, like)
    table = _symbols(sympy.Matrix(len(sides), len(sides), list(found.formulas.values())), write)
    return html(equations([(_J, [table])]), model.where(found)) if table else Markup()


def _jacobian(
    points: Equilibria, r0: Reproduction | None, system: System, write: Typesetter
) -> Markup:
    meaning = "J holds the slope of each rate of change (rows) by each state (columns)"
    if system.model.waits:
        return paragraph(f"{meaning}. It holds the waiting times' hidden stages, and is not shown.")
    if system.size > _LARGEST_MATRIX:
        return paragraph(f"{meaning}. With {system.size:,} states it is too large to print.")
    parts = [
        paragraph(f"{meaning}, in the order {', '.join(map(system.label, range(system.size)))}.")
    ]
    if points._scenario.population.kind == "well-mixed":
        parts.append(_symbolic_jacobian(system.model, None if r0 is None else r0.grouped, write))
    for name, point in _named(points):
        with np.errstate(all="ignore"):
            table = system.jacobian(points.at, point._x).dense()
        parts += [paragraph(f"At the equilibrium ({name}):"), equations([(_J, [_numbers(table)])])]
    return html(*parts)


def _eigenvalues(points: Equilibria, system: System) -> Markup:
    opening = "An equilibrium is stable if all eigenvalues of J have a negative real part."
    if system.conserved(points.at).shape[0] or len(system.tallies):
        opening += (
            " A total that is conserved, or a compartment that only accumulates, adds an "
            "eigenvalue 0 that says nothing about stability; those are left out."
        )
    parts = [paragraph(opening)]
    for name, point in _named(points):
        values = [z for z in point.eigenvalues.tolist() if z.imag >= 0]
        partial = len(values) > _MOST_EIGENVALUES or system.size > _LARGEST_MATRIX
        which = " Rightmost first:" if partial else ""
        parts.append(
            paragraph(f"{name.capitalize()}: {marks.type_of(point)}.{which * bool(values)}")
        )
        listed = [_complex(z) for z in values[:_MOST_EIGENVALUES]]
        listed += [Math("<mo>…</mo>", r"\dots", "…")] * (len(values) > _MOST_EIGENVALUES)
        comma = Math('<mo rspace="0.6em">,</mo>', r",\;", ", ")
        pieces = [row(value, comma) for value in listed[:-1]] + listed[-1:]
        parts.append(equations([(letter("λ"), pieces)] if pieces else []))
    return html(*parts)


def _complex(value: complex) -> Math:
    real = typeset.number(value.real)
    return row(real, sign("±"), typeset.number(value.imag), letter("i")) if value.imag else real
