"""The disease model: compartments, flows and parameters, with no population yet."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import InputError, SourceLocation, listing, unknown
from kermack.model.codegen import Compiled
from kermack.model.cohort import Cohort, find_cohort, find_species
from kermack.model.doubts import doubts
from kermack.model.expressions import check_size, substituted
from kermack.model.flows import Flow, joined, with_bursts, with_hosts_first
from kermack.model.functions import TIME, Equal, If, nodes
from kermack.model.grammar import canonical
from kermack.model.kinetics import Kinetics
from kermack.model.pairing import with_equations
from kermack.model.parameters import Parameters, Values, in_order, names_in
from kermack.model.roles import Roles, find_roles
from kermack.model.schedule import Schedule, varies_smoothly
from kermack.model.statements import MAX_COMPARTMENTS, Statements, read_statements, too_large
from kermack.model.terms import split_terms
from kermack.model.unvalued import OpenKinetics, OpenParameters, lacking, unvalued
from kermack.result import Drawable

_N = sympy.Symbol("N")


class Model(Drawable):
    """A disease, written as flows (`S -> I : beta*S*I/N`), equations and definitions.

    Args:
        text: In the model language, as LaTeX, or as a function in Python or R.
        parameters: Numbers, or expressions of other parameters.
        infected: The infected compartments, in place of those that the structure gives.
        new_infections: Likewise the flows, such as "S -> E", or their rates, that make up F.

    Examples:
        >>> Model("S -> I : beta*S*I/N; I -> R : I/5", {"beta": 0.5}).compartments
        ('S', 'I', 'R')
    """

    topic = "model"

    # Only a `StagedModel` has these.
    counts: Mapping[int, int] = {}  # of stages, for each of `waits`
    sums: Mapping[Expr, Expr] = {}  # of the stages of each compartment that has a wait
    hidden: Sequence[str] = ()  # parameters, which `completed` computes
    _unstaged: Model | None = None

    def __init__(
        self,
        text: str,
        parameters: Mapping[str, Any] | None = None,
        *,
        infected: Sequence[str] | None = None,
        new_infections: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(text, str):
            raise InputError("the model is not text", "Give its lines as one string.")
        given = Parameters(parameters or {})
        self._assemble(
            read_statements(text, given, SourceLocation()), given, infected, new_infections
        )
        self.text: str | None = text

    @classmethod
    def _from_statements(
        cls,
        statements: Statements,
        parameters: Parameters,
        *,
        text: str | None = None,
        infected: Sequence[str] | None = None,
        new_infections: Sequence[str] | None = None,
        origin: Mapping[str, SourceLocation] | None = None,
    ) -> Model:
        model = cls.__new__(cls)
        model._assemble(statements, parameters, infected, new_infections, origin)
        model.text = text
        return model

    def _assemble(
        self,
        written: Statements,
        parameters: Parameters,
        infected: Sequence[str] | None,
        new_infections: Sequence[str] | None,
        origin: Mapping[str, SourceLocation] | None = None,
    ) -> None:
        parameters = _completed(parameters, written)
        self.parameters, self.written = parameters, written
        self.compartments = tuple(written.compartments)
        self.states = tuple(sympy.Symbol(name) for name in self.compartments)
        self._origin = dict(origin or {})
        self._variants: dict[frozenset[int], Model] = {}
        if len(self.compartments) > MAX_COMPARTMENTS:
            place = SourceLocation(written.locations[self.compartments[0]].file)
            raise too_large(f"{len(self.compartments):,} compartments", MAX_COMPARTMENTS, place)

        definitions = _written_out(written)
        automatic = "N" in written.locations and "N" not in {
            *self.compartments,
            *written.definitions,
        }
        equations = {
            name: substituted(rhs, definitions, written.locations[name])
            for name, rhs in written.equations.items()
        }
        given = [
            replace(flow, rate=substituted(flow.rate, definitions, flow.place))
            for flow in written.flows
        ]
        states = frozenset(self.states)
        given = with_hosts_first(with_bursts(given, states))
        for name, rhs in equations.items():
            check_size(rhs, written.locations[name])
        totals: dict[Expr, Expr] = {}

        def paired(members: Sequence[str]) -> list[Flow]:
            if automatic and "N" not in parameters:
                totals[_N] = sympy.Add(*map(sympy.Symbol, members))
            return with_equations(given, equations, written.locations, states, totals, parameters)

        flows = paired(self.compartments)
        if totals:
            used = set().union(*map(names_in, [*equations.values(), *(f.rate for f in given)]))
            people = _one_population(self.compartments, flows, used, totals, written.locations["N"])
            flows = paired(people) if people != self.compartments else flows

        def full(expression: Expr) -> Expr:
            return expression.xreplace(definitions).xreplace(totals)

        self.flows = tuple(replace(flow, rate=flow.rate.xreplace(totals)) for flow in flows)
        self.waits = {k: f.wait.rewritten(full) for k, f in enumerate(self.flows) if f.wait}
        for wait in self.waits.values():
            wait.check_form(self.compartments)
        for flow in self.flows:
            _check_rate(flow, frozenset(self.states))
        self.definitions = {name: full(sympy.Symbol(name)) for name in written.definitions}
        self.definitions |= {symbol.name: total for symbol, total in totals.items()}
        self.outputs = {name: full(value) for name, value in written.outputs.items()}
        self.events = tuple(event.rewritten(full) for event in written.events)
        self._infected = self._names(infected, "infected")
        self.is_infected_given = infected is not None
        self._new_infections = self._names(new_infections, "new_infections")
        if self._infected is not None:
            self._infected = [
                self.compartment(n, self._origin.get("infected")) for n in infected or ()
            ]
        if infected is not None or new_infections is not None:
            _ = self.roles  # a wrong override is an error now, not at the first question

    @property
    def plain(self) -> Model:
        """With the user's own compartments and flows, and no hidden stages."""
        return self._unstaged or self

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """How it was read, where the writing leaves a doubt."""
        return (*self.written.notes, *doubts(self.flows, self.written.equations, set(self.states)))

    def _names(self, given: Any, key: str) -> list[str] | None:
        if given is None:
            return None
        if isinstance(given, list | tuple) and given and all(isinstance(n, str) for n in given):
            return list(given)
        example = '["E", "I"]' if key == "infected" else '["S -> E"]'
        raise InputError(
            f"{key} must be a list of text", f"Write {key} = {example}.", self._origin.get(key)
        )

    def compartment(self, name: str, place: SourceLocation | None = None) -> str:
        """The model's own spelling of a compartment's name."""
        name = canonical(name)
        names = self.plain.compartments
        if name in names:
            return name
        alike = [own for own in names if own.casefold() == name.casefold()]
        if len(alike) != 1 or name in self.parameters:
            raise unknown("compartment", name, names, place)
        return alike[0]

    @cached_property
    def roles(self) -> Roles:
        """Which compartments are infected and susceptible, and which flows are new infections."""
        return find_roles(self, self._infected, self._new_infections, self._origin)

    @cached_property
    def kinetics(self) -> Kinetics:
        kind = OpenKinetics if self.written.unvalued else Kinetics
        return kind(self.compartments, self.flows, list(self.parameters))

    @cached_property
    def cohort(self) -> Cohort:
        return find_cohort(self.flows, self.roles)

    def at(self, values: Values) -> Model:
        """Itself, or a copy with a wider cohort where these values stop births or reinfection."""
        if names := unvalued(self.written.unvalued, values):
            raise lacking(names, self.written.unvalued[names[0]])
        if self.events or not self.cohort.left_out:
            return self
        flows, scales = self._scales
        sizes = scales.many(0.0, np.empty(0), self.kinetics.pack(values))
        if sizes.all():
            return self
        idle = frozenset(flows) - frozenset(flows[sizes.reshape(len(flows), -1).any(axis=1)])
        if idle not in self._variants:
            cohort, variant = find_cohort(self.flows, self.roles, idle), self
            if cohort != self.cohort:
                variant = copy.copy(self)
                variant.cohort, variant._variants = cohort, {}
                variant.__dict__.pop("hosts", None)
            self._variants[idle] = variant
        return self._variants[idle]

    @cached_property
    def _scales(self) -> tuple[np.ndarray, Compiled]:
        """The flow of each term of each rate, and the terms' constant factors."""
        found = [
            (index, term.as_independent(*self.states, TIME, as_Add=False)[0])
            for index, flow in enumerate(self.flows)
            for term in split_terms(flow.rate, frozenset(self.states))
        ]
        return np.array([i for i, _ in found]), self.kinetics.compile([s for _, s in found])

    @cached_property
    def species(self) -> list[tuple[str, ...]]:
        """The populations that can be infected. Those that may be added up are one entry."""
        return find_species(self.flows, frozenset(self.states), self.roles)

    @cached_property
    def hosts(self) -> tuple[str, ...]:
        """The compartments of those whose infections are counted."""
        targets = {self.flows[index].target for index in self.roles.infections}
        groups = [group for group in self.roles.populations if targets & set(group)]
        return self.cohort.compartments or tuple(name for group in groups for name in group)

    @cached_property
    def output_values(self) -> Compiled:
        return self.kinetics.compile(list(self.outputs.values()))

    @cached_property
    def equations(self) -> dict[str, Expr]:
        """The right-hand side for each compartment."""
        terms: dict[str, list[Expr]] = {name: [] for name in self.compartments}
        for flow in self.flows:
            for name, step in flow.changes:
                terms[name].append(sympy.Rational(repr(step)) * flow.rate)
        return {name: sympy.Add(*parts) for name, parts in terms.items()}

    @cached_property
    def schedule(self) -> Schedule:
        expressions = [flow.rate for flow in self.flows] + [event.trigger for event in self.events]
        return Schedule(expressions, set(self.states))

    @cached_property
    def depends_on_time(self) -> bool:
        return bool(self.events) or any(flow.rate.has(TIME) for flow in self.flows)

    def __repr__(self) -> str:
        return "\n".join(str(flow) for flow in self.plain.flows)


def _completed(parameters: Parameters, written: Statements) -> Parameters:
    """With the parameters that only the text names."""
    if written.values or written.dotted:
        tables = {table for table, _ in written.dotted.values()}
        given = {name: value for name, value in parameters.items() if name not in tables}
        given |= {name: parameters[table][key] for name, (table, key) in written.dotted.items()}
        parameters = Parameters(written.values | given, parameters.locations)
    names = [name for name in written.unvalued if name not in parameters]
    return OpenParameters(parameters, names) if names else parameters


def _written_out(written: Statements) -> dict[Expr, Expr]:
    needs = {name: names_in(value) for name, value in written.definitions.items()}
    definitions: dict[Expr, Expr] = {}
    for name in in_order(needs, written.locations):
        value = substituted(written.definitions[name], definitions, written.locations[name])
        check_size(value, written.locations[name])
        definitions[sympy.Symbol(name)] = value
    return definitions


def _check_rate(flow: Flow, states: frozenset[Expr]) -> None:
    check_size(flow.rate, flow.place)
    if flow.rate.has(sympy.zoo, sympy.nan, sympy.oo, sympy.I):
        raise InputError(
            "with its definitions written out, this rate is not a finite real number",
            "Look for a division by zero or the root of a negative number.",
            flow.place,
        )
    parts = nodes(flow.rate) if flow.rate.has(Equal) else []
    # `if(t == 0, 1, sin(t)/t)` only fills a gap.
    gaps = [
        part.args[0]
        for part in parts
        if isinstance(part, If)
        and any(n.is_Pow and n.exp.is_negative and n.has(TIME) for n in nodes(*part.args[1:]))
    ]
    for part in parts:
        is_instant = isinstance(part, Equal) and any(map(varies_smoothly, part.args))
        if is_instant and not part.free_symbols & states and not any(gap.has(part) for gap in gaps):
            moment, clock = sorted(part.args, key=lambda side: side.has(TIME))
            raise InputError(
                f"{clock} == {moment} holds for an instant only, and in an instant a rate moves "
                "nobody",
                f"Give it a length of time, as in {moment} <= {clock} < {moment + 1}.",
                flow.place,
            )


def _one_population(
    compartments: tuple[str, ...],
    flows: list[Flow],
    used: set[str],
    totals: Mapping[Expr, Expr],
    place: SourceLocation,
) -> tuple[str, ...]:
    """The members of an N that is not defined: all compartments but those that count a flow."""
    states = frozenset(map(sympy.Symbol, compartments))

    def terms(chosen: list[Flow]) -> list[Expr]:
        return [term for f in chosen for term in split_terms(f.rate.xreplace(totals), states)]

    def is_count(name: str) -> bool:
        moves = terms([flow for flow in flows if flow.source and flow.target])
        return name not in used and all(
            any(_is_multiple(term, move, states) for move in moves)
            for term in terms([flow for flow in flows if flow.target == name])
        )

    groups = joined(compartments, flows)
    groups = [group for group in groups if len(group) > 1 or not is_count(group[0])] or groups
    if len(groups) > 1:
        apart = listing(["{" + listing(group) + "}" for group in groups], 4)
        members = [name for group in groups for name in group]
        raise InputError(
            f"N is not defined, and no flows join {apart} into one population",
            f"Define it in the model: N = {' + '.join(members[:20])} if all of these are people "
            "of one population, else without the vectors, reservoirs and counts. If N is a "
            "constant, such as a burst size, give it a value as a parameter.",
            place,
        )
    return groups[0]


def _is_multiple(term: Expr, other: Expr, states: frozenset[Expr]) -> bool:
    return not (term / other).free_symbols & states and names_in(other) <= names_in(term)
