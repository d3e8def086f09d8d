"""An SBML document as a model with initial values.

Each species keeps the meaning that its id has in the file's formulas: a concentration, or an
amount if it has only substance units. What never changes becomes a parameter.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import libsbml
import sympy
from sympy import Expr

from kermack.errors import InputError, Place
from kermack.formats.text import MAX_DEPTH
from kermack.model.codegen import evaluate
from kermack.model.expressions import check_size, substituted
from kermack.model.flows import Event, Flow, net_changes
from kermack.model.functions import TIME, exact, truth
from kermack.model.parameters import Parameters, in_order, names_in
from kermack.model.sbml_math import MathReader, unsupported
from kermack.model.statements import MAX_COMPARTMENTS, MAX_STATEMENTS, Statements, too_large

_LISTS = {"listOfSpecies", "listOfReactions", "listOfRules", "listOfEvents"}
_HARMLESS_PACKAGES = {"layout", "render", "groups", "l3v2extendedmath"}
_MAX_OPERANDS = 10_000


def read_sbml(text: str, file: str) -> tuple[Statements, Parameters, dict[str, Any], str]:
    """The statements, the parameters, the initial values and the title."""
    document = _document(text, file)
    reader = _Reader(document.getModel(), file)
    return (*reader.read(), document.getModel().getName() or document.getModel().getId())


def _markup(text: str) -> str:
    """Without comments, quoted text and processing instructions."""
    skipped = r"<!--.*?(-->|\Z)|<!\[CDATA\[.*?(\]\]>|\Z)|<\?.*?(\?>|\Z)"
    return re.sub(skipped, "", text, flags=re.DOTALL)


def _check_markup(markup: str, file: str) -> None:
    """libSBML recurses into each level, and into each term of a sum, until its stack overflows."""
    if re.search(r"<!(DOCTYPE|ENTITY)", markup):
        raise unsupported("an XML document type or entity declaration", Place(file))
    names, children = [""], [0]
    for tag in re.finditer(r"""<(/?)([^<>!?\s/]++)(?:[^<>"']++|"[^<"]*+"|'[^<']*+')*+>""", markup):
        if tag[1]:
            del names[max(len(names) - 1, 1) :], children[len(names) :]
            continue
        children[-1] += 1
        if names[-1] in ("apply", "piecewise") and children[-1] > _MAX_OPERANDS + 1:
            raise unsupported(f"a formula of more than {_MAX_OPERANDS:,} terms", Place(file))
        if names[-1] in _LISTS and children[-1] > MAX_STATEMENTS:
            raise too_large(f"too many entries in <{names[-1]}>", MAX_STATEMENTS, Place(file))
        if not tag[0].endswith("/>"):
            names.append(tag[2].rpartition(":")[2])
            children.append(0)
        if len(names) > MAX_DEPTH:
            raise unsupported(f"XML nested deeper than {MAX_DEPTH} levels", Place(file))


def _document(text: str, file: str) -> Any:
    _check_markup(_markup(text), file)
    body = re.sub(r"\A(\s*)(<\?xml[^>]*\?>)?", r"\1", text)  # the text is decoded already
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + body)
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        categories = (libsbml.LIBSBML_CAT_XML, libsbml.LIBSBML_CAT_MATHML_CONSISTENCY)
        if error.isFatal() or (error.isError() and error.getCategory() in categories):
            cause = f"this is not valid SBML: {error.getShortMessage()}"
            raise InputError(
                cause, "Repair the file, or export it again.", Place(file, error.getLine())
            )
    if document.getModel() is None:
        raise InputError("the file holds no SBML model", "Check that it is SBML.", Place(file))
    namespaces = document.getNamespaces()
    for index in range(namespaces.getLength()):
        package = re.search(r"sbml\.org/sbml/level3/version\d+/(\w+)/", namespaces.getURI(index))
        prefix = re.escape(namespaces.getPrefix(index))
        if package and package[1] not in _HARMLESS_PACKAGES and re.search(f"<{prefix}:", text):
            raise unsupported(f"the SBML package '{package[1]}'", Place(file))
    return document


class _Reader:
    def __init__(self, model: Any, file: str) -> None:
        self.model, self.file = model, file
        self.species = {species.getId(): species for species in model.species}
        declared = [*model.species, *model.parameters, *model.compartments]
        self.places = {item.getId(): self._place(item) for item in [*declared, *model.reactions]}
        references = [
            r for x in model.reactions for r in [*x.reactants, *x.products] if r.isSetId()
        ]
        self.math = MathReader(model, {*self.places, *[r.getId() for r in references]})
        self.start = {item.getId(): self._declared_value(item) for item in [*declared, *references]}
        self.definitions: dict[str, Expr] = {}
        self.equations: dict[str, Expr] = {}

    def _place(self, item: Any) -> Place:
        return Place(self.file, item.getLine() or None)

    def _formula(self, item: Any) -> Expr:
        return self.math.read(item.getMath(), self._place(item))

    def _declared_value(self, item: Any) -> Expr | None:
        if isinstance(item, libsbml.Species):
            size = sympy.Symbol(item.getCompartment())
            if item.isSetInitialConcentration():
                value = _finite(item.getInitialConcentration())
                return value * size if value and self._is_amount(item) else value
            value = _finite(item.getInitialAmount()) if item.isSetInitialAmount() else None
            return value / size if value and not self._is_amount(item) else value
        if isinstance(item, libsbml.Compartment):
            return _finite(item.getSize()) if item.isSetSize() else sympy.S.One
        if isinstance(item, libsbml.SpeciesReference):
            return _finite(item.getStoichiometry())
        return _finite(item.getValue()) if item.isSetValue() else None

    def _is_amount(self, species: Any) -> bool:
        home = self.model.getCompartment(species.getCompartment())
        if home is None:
            raise InputError("the species has no compartment", "Declare it.", self._place(species))
        return bool(species.getHasOnlySubstanceUnits() or home.getSpatialDimensionsAsDouble() == 0)

    def read(self) -> tuple[Statements, Parameters, dict[str, Any]]:
        self._read_rules()
        events = [self._event(event, k) for k, event in enumerate(self.model.events, 1)]
        assigned = {name for event in events for name, _ in event.assignments}
        if unknown := assigned - self.start.keys() | assigned & self.definitions.keys():
            raise InputError(
                f"an event assigns '{min(unknown)}', which it cannot", "", Place(self.file)
            )
        for reaction in self.model.reactions:
            self.definitions[reaction.getId()] = self._rate(reaction)
        moved = {
            reference.getSpecies()
            for reaction in self.model.reactions
            for reference in [*reaction.reactants, *reaction.products]
            if self._is_moved(reference)
        }
        changing = moved | self.equations.keys() | (assigned & self.species.keys())
        compartments = [name for name in self.start if name in changing]
        if not compartments:
            raise InputError("nothing in this model changes", "Check the file.", Place(self.file))
        if len(compartments) > MAX_COMPARTMENTS:
            what = f"{len(compartments):,} compartments"
            raise too_large(what, MAX_COMPARTMENTS, Place(self.file))

        varying = self._depending_on({*changing, *assigned})
        self._varying = varying
        for home in self.model.compartments:
            if home.getId() in varying:
                raise unsupported(f"the changing size of '{home.getId()}'", self._place(home))
        # Compartments of size 1 would only clutter every formula.
        units = {
            sympy.Symbol(home.getId()): sympy.S.One
            for home in self.model.compartments
            if self.start[home.getId()] == 1 and home.getId() not in self.definitions
        }

        def clean(expression: Expr) -> Expr:
            return expression.xreplace(units)

        self.start = {n: v if v is None else clean(v) for n, v in self.start.items()}
        self.definitions = {name: clean(value) for name, value in self.definitions.items()}
        constants = [
            name
            for name in {**self.start, **self.definitions}
            if name not in changing
            and not (name in self.definitions and name in varying)
            and sympy.Symbol(name) not in units
        ]
        statements = Statements(
            compartments=compartments,
            equations={name: clean(rhs) for name, rhs in self.equations.items()},
            definitions={n: value for n, value in self.definitions.items() if n in varying},
            events=[event.rewritten(clean) for event in events],
            outputs={name: sympy.Symbol(name) for name in self.species if name not in changing},
            places={n: p for n, p in self.places.items() if n in changing or n in self.definitions},
            allows_negative_rates=True,
        )
        self._constants = set(constants)
        self._at_start = self._starting_values()
        flows = [flow for reaction in self.model.reactions for flow in self._flows(reaction, clean)]
        statements.flows = _people_first(flows)
        used = _names_used(statements) | set().union(
            *[names_in(v) for v in self._at_start.values() if v is not None]
        )
        values = {
            n: self._value(n) for n in constants if n in used or self._at_start[n] is not None
        }
        parameters = Parameters(values, {name: self.places.get(name, Place()) for name in values})
        return statements, parameters, {name: self._value(name) for name in compartments}

    def _read_rules(self) -> None:
        if self.model.isSetConversionFactor() or any(
            s.isSetConversionFactor() for s in self.model.species
        ):
            raise unsupported("a conversion factor", Place(self.file))
        for assignment in self.model.initial_assignments:
            self.start[assignment.getSymbol()] = self._formula(assignment)
        for rule in self.model.rules:
            if rule.isAlgebraic():
                raise unsupported("an algebraic rule", self._place(rule))
            if rule.getVariable() not in self.start:
                cause = f"the rule is for '{rule.getVariable()}', which is not declared"
                raise InputError(cause, "Declare it in the SBML file.", self._place(rule))
            table = self.equations if rule.isRate() else self.definitions
            table[rule.getVariable()] = self._formula(rule)
            self.places[rule.getVariable()] = self._place(rule)

    def _is_moved(self, reference: Any) -> bool:
        species = self.species.get(reference.getSpecies())
        if species is None:
            cause = f"unknown species '{reference.getSpecies()}'"
            raise InputError(cause, "Declare it in the SBML file.", self._place(reference))
        ruled = species.getId() in self.definitions or species.getId() in self.equations
        return not (species.getBoundaryCondition() or species.getConstant() or ruled)

    def _depending_on(self, names: set[str]) -> set[str]:
        """These names and the definitions that depend on them or on time."""
        varying = set(names)
        needs = {name: names_in(value) for name, value in self.definitions.items()}
        for name in in_order(needs, self.places):
            if needs[name] & varying or self.definitions[name].has(TIME):
                varying.add(name)
        return varying

    def _starting_values(self) -> dict[str, Expr | None]:
        """Every name's value at time 0, in terms of the parameters."""
        given = {**self.start, **self.definitions}
        needs = {name: set() if value is None else names_in(value) for name, value in given.items()}
        found: dict[str, Expr | None] = {}
        inner: dict[Expr, Expr] = {TIME: sympy.S.Zero}
        for name in in_order(needs, self.places):
            value, place = given[name], self.places.get(name, Place(self.file))
            found[name] = value = None if value is None else substituted(value, inner, place)
            if value is not None:
                check_size(value, place)
                if name not in self._constants:
                    inner[sympy.Symbol(name)] = value
        return found

    def _value(self, name: str) -> Expr:
        value = self._at_start[name]
        if value is None or value.has(sympy.zoo, sympy.nan, sympy.I):
            place = self.places.get(name)
            raise InputError(
                f"'{name}' has no finite value", "Give it one in the SBML file.", place
            )
        return value

    def _rate(self, reaction: Any) -> Expr:
        law, place = reaction.getKineticLaw(), self._place(reaction)
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f"the fast reaction '{reaction.getId()}'", place)
        if law is None:
            raise InputError(f"'{reaction.getId()}' has no kinetic law", "Give it a rate.", place)
        local = {}
        for index in range(law.getNumParameters()):
            parameter = law.getParameter(index)
            name = f"{reaction.getId()}_{parameter.getId()}"
            while name in self.start or name in self.places:
                name += "_"
            self.start[name], self.places[name] = (
                self._declared_value(parameter),
                self._place(parameter),
            )
            local[parameter.getId()] = sympy.Symbol(name)
        return self.math.read(law.getMath(), place, local)

    def _flows(self, reaction: Any, clean: Any) -> list[Flow]:
        """One flow, or one for each size where species are concentrations in unlike volumes."""
        by_size: dict[Expr, list[tuple[str, float]]] = {}
        for sign, references in ((-1, reaction.reactants), (1, reaction.products)):
            for reference in filter(self._is_moved, references):
                species = self.species[reference.getSpecies()]
                size = (
                    sympy.S.One
                    if self._is_amount(species)
                    else sympy.Symbol(species.getCompartment())
                )
                step = sign * self._stoichiometry(reference)
                by_size.setdefault(clean(size), []).append((species.getId(), step))
        rate, place = self.definitions[reaction.getId()], self._place(reaction)
        changes = {size: net_changes(members) for size, members in by_size.items()}
        return [Flow(change, rate / size, place) for size, change in changes.items() if change]

    def _stoichiometry(self, reference: Any) -> float:
        if reference.isSetStoichiometryMath():
            value = self._formula(reference.getStoichiometryMath())
        elif reference.isSetId() and self._at_start.get(reference.getId()) is not None:
            name = reference.getId()
            value = sympy.Symbol(name) if name in self._varying else self._value(name)
        else:
            value = _finite(reference.getStoichiometry() / reference.getDenominator())
        if value is not None and value.free_symbols:
            what = f"the variable stoichiometry of '{reference.getSpecies()}'"
            raise unsupported(what, self._place(reference))
        return 1.0 if value is None else float(evaluate(value, {}))

    def _event(self, event: Any, number: int) -> Event:
        trigger = event.getTrigger()
        has_trigger = trigger is not None and trigger.isSetMath()
        optional = {"delay": event.getDelay(), "priority": event.getPriority()}
        return Event(
            name=event.getId() or f"event {number}",
            trigger=truth(self._formula(trigger)) if has_trigger else sympy.S.Zero,
            assignments=tuple(
                (a.getVariable(), self._formula(a))
                for a in event.event_assignments
                if a.isSetMath()
            ),
            fires_at_start=has_trigger and not trigger.getInitialValue(),
            persistent=not has_trigger or trigger.getPersistent(),
            values_from_trigger_time=event.getUseValuesFromTriggerTime(),
            **{
                key: self._formula(v)
                for key, v in optional.items()
                if v is not None and v.isSetMath()
            },
        )


def _finite(value: float) -> Expr | None:
    return exact(value) if math.isfinite(value) else None


def _expressions(statements: Statements) -> Iterable[Expr]:
    yield from (flow.rate for flow in statements.flows)
    for table in (statements.equations, statements.definitions, statements.outputs):
        yield from table.values()
    for event in statements.events:
        yield from (event.trigger, event.delay, event.priority)
        for name, value in event.assignments:
            yield from (sympy.Symbol(name), value)


def _names_used(statements: Statements) -> set[str]:
    return set().union(*map(names_in, _expressions(statements)))


def _people_first(flows: list[Flow]) -> list[Flow]:
    """Order each flow's products so that a compartment that people leave comes before a count."""
    left = {flow.source for flow in flows}
    return [
        replace(
            flow, changes=tuple(sorted(flow.changes, key=lambda c: (c[1] > 0, c[0] not in left)))
        )
        for flow in flows
    ]
