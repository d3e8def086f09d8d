"""R0 and equilibria as formulas. Each is checked against the number before it is shown."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy
from sympy import Expr

from kermack.algebra.closed_form import ClosedForms, solve_near
from kermack.algebra.field import MAX_WORK, Field, NotRational, Ratio, TooMuchWork, generators_of
from kermack.algebra.spectral_radius import NextGeneration
from kermack.algebra.tidy import factored
from kermack.model.codegen import active_branches, evaluate
from kermack.model.functions import TIME, exact, nodes
from kermack.model.parameters import names_in
from kermack.system.system import Formulas, System

_MAX_INFECTED = 40
_LONGEST_CLOSED_FORM = 45  # parts of an expression
_CLOSED_FORM_WORK = 300_000  # a short formula is quickly found, and equilibria can be many


def reproduction_formulas(system: System, t: float) -> Formulas:
    try:
        if len(system.infected) <= _MAX_INFECTED:
            return _reproduction(system, t)
    except (TooMuchWork, NotRational):
        pass
    return Formulas(notes=("R0 has no formula here: the algebra passed its bound on work.",))


def equilibrium_formulas(system: System, t: float, x: np.ndarray) -> dict[str, Expr]:
    if system.size > 12:
        return {}
    try:
        point = _Point(system, t, x)
        solved = point.solve([], _CLOSED_FORM_WORK)
        general = {
            state.name: point.tidy(ratio)
            for state, ratio in solved.items()
            if len(ratio.top) + len(ratio.bottom) < 200 and _may_be_short(ratio)
        }
        formulas = {
            name: factored(form.xreplace(point.numbers), system.values)
            for name, form in general.items()
        }
    except (TooMuchWork, NotRational):
        return {}
    right = [
        name
        for name, value in zip(system.compartments, x, strict=True)
        if name in formulas
        and formulas[name].free_symbols
        and not formulas[name].free_symbols & set(system.model.states)
        and np.isclose(evaluate(formulas[name], system.values, t), value, rtol=1e-6, atol=0)
    ]
    forms = ClosedForms(
        {n: formulas[n] for n in right if len(nodes(formulas[n])) <= _LONGEST_CLOSED_FORM}
    )
    forms.general = {name: general[name] for name in right}
    forms.where = point.where(*forms.general.values())
    return forms


def _may_be_short(ratio: Ratio) -> bool:
    """Each distinct term is a part, and SymPy is slow to write them out."""
    factors = [f for side in (ratio.top, ratio.bottom) for f, _ in ratio.field.factors(side)[1]]
    return len({term for factor in factors for term in factor.monoms()}) < _LONGEST_CLOSED_FORM


def _reproduction(system: System, t: float) -> Formulas:
    x = system.disease_free(t)
    point = _Point(system, t, x)
    f, v = _linearised(system, point)
    solved = point.solve([entry for row in f + v for entry in row])
    field = point.field
    replacements = {field.index[state]: ratio for state, ratio in solved.items()}
    f, v = (
        [[field.of(entry).replaced(replacements) for entry in row] for row in m] for m in (f, v)
    )
    k = NextGeneration(field, f, v, point.tidy)

    cycles: dict[tuple[int, ...], Expr] = {}
    numeric = system.next_generation(t, x).cycles()
    for block, radius in numeric:
        formula = k.radius(block.tolist())
        if formula is not None and np.isclose(point.value(formula), radius, rtol=1e-7, atol=1e-12):
            cycles[tuple(block.tolist())] = formula
    size = range(len(f))
    matrices = {}
    if len(f) <= 8:
        matrices = {
            "f": sympy.ImmutableMatrix([[point.tidy(entry) for entry in row] for row in f]),
            "v": sympy.ImmutableMatrix([[point.tidy(entry) for entry in row] for row in v]),
            "k": sympy.ImmutableMatrix([[k.entry(i, j) for j in size] for i in size]),
        }
    if len(cycles) < len(numeric):
        note = "R0 has no short formula: it is a root of a polynomial of degree 3 or more."
        return Formulas(
            cycles=cycles, where=point.where(*matrices.values()), notes=(note,), **matrices
        )
    parts = list(dict.fromkeys(cycles.values())) or [sympy.S.Zero]
    general = parts[0] if len(parts) == 1 else sympy.Max(*parts, evaluate=False)
    closed = [part.xreplace(point.numbers) for part in parts]
    return Formulas(
        r0=closed[0] if len(parts) == 1 else sympy.Max(*closed, evaluate=False),
        general=general,
        where=point.where(general, *matrices.values()),
        cycles=cycles,
        **matrices,
    )


def _linearised(system: System, point: _Point) -> tuple[list[list[Expr]], list[list[Expr]]]:
    infected = [system.model.states[i] for i in system.infected]
    steps = system.model.kinetics.stoichiometry[system.infected]
    gains = system.channels.gains(system.model.roles.new_infections).toarray()
    f = [[sympy.S.Zero] * len(infected) for _ in infected]
    v = [[sympy.S.Zero] * len(infected) for _ in infected]
    for flow, rate in enumerate(point.rates):
        if not steps[:, flow].any():
            continue
        for j, state in enumerate(infected):
            if state in rate.free_symbols:
                others = {other: 0 for other in point.empty if other != state}
                slope = _slope_at_zero(sympy.S(rate.xreplace(others)), state)
                powers = [part for part in nodes(slope) if part.is_Pow and part.base == 0]
                slope = slope.xreplace({p: sympy.S.Zero for p in powers if not point.value(p)})
                for i in np.flatnonzero(steps[:, flow]):
                    f[i][j] += exact(gains[i, flow]) * slope
                    v[i][j] += exact(gains[i, flow] - steps[i, flow]) * slope
    return f, v


def _slope_at_zero(rate: Expr, state: Expr) -> Expr:
    factors = sympy.Mul.make_args(rate)
    if state in factors:  # the usual case, and far quicker than differentiating
        slope = sympy.Mul(*[factor for factor in factors if factor != state])
    else:
        slope = rate.diff(state)
    return slope.xreplace({state: sympy.S.Zero})


def _is_structural(law: np.ndarray, changes: dict[int, Expr]) -> bool:
    """Whether a conserved total has the same weights at all values of the parameters."""
    weights = {i: float(f"{law[i]:.12g}") for i in np.flatnonzero(law).tolist()}
    if all(abs(weight) == 1 for weight in weights.values()):
        return True
    change = sympy.Add(*[exact(weight) * changes[i] for i, weight in weights.items()])
    return not Field(generators_of([change])).of(change)


class _Point:
    """A state known in numbers, and the algebra that holds around it."""

    def __init__(self, system: System, t: float, x: np.ndarray) -> None:
        self.system, self.t, self.x = system, t, x
        model = system.model
        self.known = {**system.values, **dict(zip(model.compartments, x.tolist(), strict=True))}
        # A long definition in terms of parameters alone reads better by its name.
        named = {
            value: sympy.Symbol(name)
            for name, value in model.definitions.items()
            if value.is_Add
            and len(value.args) > 1
            and value.free_symbols
            and all(
                symbol.name in system.values and symbol != TIME for symbol in value.free_symbols
            )
            and len(nodes(value)) > 6
        }
        self.known |= {symbol.name: self.value(value) for value, symbol in named.items()}
        self.rates = [
            active_branches(flow.rate.xreplace(named), self.known, t).xreplace({TIME: exact(t)})
            for flow in model.flows
        ]
        # What the symbols that are not parameters stand for.
        self.numbers: dict[Expr, Expr] = {symbol: value for value, symbol in named.items()}
        self.empty = {state for state, value in zip(model.states, x, strict=True) if value == 0}
        # A compartment that is empty only at these parameter values stays an unknown.
        while True:
            zeros = dict.fromkeys(self.empty, sympy.S.Zero)
            self.face = [rate.xreplace(zeros) for rate in self.rates]
            filled = {
                sympy.Symbol(name)
                for flow, rate in zip(model.flows, self.face, strict=True)
                if rate != 0
                for name in flow.gains
                if name not in model.roles.infected + model.roles.tallies
            }
            if not filled & self.empty:
                break
            self.empty -= filled

    def solve(self, wanted: Sequence[Expr], work: int = MAX_WORK) -> dict[Expr, Ratio]:
        """The compartments in terms of parameters and totals, in a field that holds `wanted`."""
        system, states = self.system, self.system.model.states
        members = [
            i for i, s in enumerate(states) if s not in self.empty and i not in system.tallies
        ]
        equations = []
        if not wanted or any(entry.free_symbols & set(states) for entry in wanted):
            steps = system.model.kinetics.stoichiometry
            equations = [
                sympy.Add(*[exact(steps[i, k]) * self.face[k] for k in np.flatnonzero(steps[i])])
                for i in members
            ]
            laws = system.conserved_among(self.t, np.array(members, dtype=int))
            changes = dict(zip(members, equations, strict=True))
            for law in laws:
                if _is_structural(law, changes):
                    equations.append(self._law(law, len(laws)))
                elif wanted:
                    equations.append(self._anchor(law, laws, wanted))
        generators = generators_of([*wanted, *equations])
        self.field = Field(generators, work=work)
        self._at = {generator: self.value(generator) for generator in generators}
        hidden = set().union(*[g.free_symbols for g in generators if not g.is_Symbol])
        unknowns = [self.field.index[states[i]] for i in members if states[i] in self.field.index]
        ratios = [self.field.of(equation) for equation in equations]
        solved = solve_near(self.field, ratios, unknowns, list(self._at.values()))
        found = {generators[index]: ratio for index, ratio in solved.items()}
        # What stands inside a function such as exp is replaced when the formula is written.
        self._inside: dict[Expr, Expr] = {}
        self._inside = {state: self.tidy(found[state]) for state in hidden & found.keys()}
        return found

    def _law(self, law: np.ndarray, count: int) -> Expr:
        model, total = self.system.model, float(f"{law @ self.x:.14g}")
        members = np.flatnonzero(law)
        left = sympy.Add(*[exact(float(f"{law[i]:.12g}")) * model.states[i] for i in members])
        total = total if abs(total) > 1e-13 * self.x.max() else 0.0
        if total in (0, 1):
            return left - int(total)
        # A parameter stands for the total only where it dilutes its infection, not by probability.
        names = {model.compartments[i] for i in members}
        dividing = [
            self.rates[k] for k in model.roles.infections if names_in(self.rates[k]) & names
        ]
        divisors = {n.base.name for n in nodes(*dividing) if n.is_Pow and n.base.is_Symbol}
        for name in sorted((divisors | {"N"}) & self.system.values.keys()):
            if np.isclose(self.system.values[name], total, rtol=1e-12, atol=0):
                return left - sympy.Symbol(name)
        name = "N" if count == 1 else f"{model.compartments[members[0]]}_0"
        if count > 1 and len(members) > 1:
            name = f"N_{model.compartments[members[0]]}"
        return left - self._symbol(name, total)

    def _anchor(self, law: np.ndarray, laws: np.ndarray, wanted: Sequence[Expr]) -> Expr:
        """One member's own value, in place of a total whose weights hide parameters."""
        states, needed = self.system.model.states, set().union(*[w.free_symbols for w in wanted])
        index = min(
            np.flatnonzero(law),
            key=lambda i: (np.count_nonzero(laws[:, i]), states[i] not in needed),
        )
        return states[index] - self._symbol(f"{states[index]}_0", float(f"{self.x[index]:.10g}"))

    def _symbol(self, name: str, total: float) -> Expr:
        while name in self.known or name in self.system.model.written.definitions:
            name += "_0"
        self.known[name] = total
        self.numbers[sympy.Symbol(name)] = (
            exact(total) if total % 1 == 0 else sympy.Float(repr(total), 15)
        )
        return sympy.Symbol(name)

    def tidy(self, ratio: Ratio) -> Expr:
        if not ratio:
            return sympy.S.Zero
        return self.field.expression(ratio, self._at).xreplace(self._inside)

    def value(self, expression: Expr) -> float:
        return float(evaluate(expression, self.known, self.t))

    def where(self, *expressions: Expr) -> dict[str, float]:
        """The values of the symbols that are not parameters."""
        symbols = set().union(*[expression.free_symbols for expression in expressions])
        names = sorted(symbol.name for symbol in symbols if symbol.name not in self.system.values)
        return {name: self.known[name] for name in names}
