"""A model with its values as SBML Level 3 Version 2."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import libsbml
import sympy
from sympy import Expr

from kermack.model.flows import Event, Flow
from kermack.model.functions import TIME, Comparison, nodes
from kermack.model.model import Model
from kermack.model.parameters import Parameters
from kermack.model.sbml_math import write_condition, write_math


@dataclass
class Additions:
    """What series and interventions add to a model, in terms of amounts."""

    values: dict[str, float] = field(default_factory=dict)  # of further parameters, at the start
    initial: dict[str, Expr] = field(default_factory=dict)  # in place of a parameter's expression
    rules: dict[str, Expr] = field(default_factory=dict)
    rates: dict[str, Expr] = field(default_factory=dict)
    flows: list[Flow] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)


def write_sbml(
    model: Model,
    parameters: Parameters,
    values: Mapping[str, float],
    initial: Mapping[str, float],
    title: str,
    more: Additions,
) -> str:
    """Compartments become species, and flows become reactions. Concentrations stay such."""
    flows, events = [*model.flows, *more.flows], [*model.events, *more.events]
    reactions = [f"flow_{number}" for number in range(1, len(flows) + 1)]
    values = {**values, **more.values}
    own = [*model.compartments, *model.outputs, *parameters, *more.values]
    volumes = model.written.volumes
    homes = {volume: f" volume_{k}" for k, volume in enumerate(dict.fromkeys(volumes.values()), 1)}
    ids = _ids([*own, *[f" {name}" for name in ("population", *reactions)], *homes.values()])
    amounts = {sympy.Symbol(name): sympy.Symbol(name) * volume for name, volume in volumes.items()}
    document = libsbml.SBMLDocument(3, 2)
    sbml = document.createModel()
    sbml.setName(title)
    home = sbml.createCompartment()
    _set(home, Id=ids[" population"], Size=1.0, Constant=True, SpatialDimensions=3.0)
    for volume, key in homes.items():
        _set(sbml.createCompartment(), Id=ids[key], Constant=True, SpatialDimensions=3.0)
        _set(sbml.createInitialAssignment(), Symbol=ids[key], Math=write_math(volume, ids))

    assigned = {name for event in events for name, _ in event.assignments}
    assigned |= {*more.rules, *more.rates}
    for name in dict.fromkeys([*model.compartments, *model.outputs]):
        species = sbml.createSpecies()
        _set(species, Id=ids[name], Name=name, Compartment=home.getId(), Constant=False)
        _set(species, HasOnlySubstanceUnits=True, BoundaryCondition=name not in model.compartments)
        if name in volumes:
            _set(species, Compartment=ids[homes[volumes[name]]], HasOnlySubstanceUnits=False)
            species.setInitialConcentration(initial[name])
        elif name in model.compartments or name in parameters:
            species.setInitialAmount(initial[name] if name in initial else values[name])
        else:
            _set(
                sbml.createAssignmentRule(),
                Variable=ids[name],
                Math=write_math(model.outputs[name].xreplace(amounts), ids),
            )
    for name in [*parameters, *more.values]:
        given = more.initial.get(name, parameters.get(name))
        if name not in model.outputs:
            parameter = sbml.createParameter()
            _set(
                parameter,
                Id=ids[name],
                Name=name,
                Value=values[name],
                Constant=name not in assigned,
            )
        if name in more.rules:
            _set(
                sbml.createAssignmentRule(),
                Variable=ids[name],
                Math=write_math(more.rules[name], ids),
            )
        elif name in more.rates:
            rate = more.rates[name].xreplace(amounts)
            _set(sbml.createRateRule(), Variable=ids[name], Math=write_math(rate, ids))
        elif isinstance(given, Expr):
            _set(sbml.createInitialAssignment(), Symbol=ids[name], Math=write_math(given, ids))

    for key, flow in zip(reactions, flows, strict=True):
        reaction = sbml.createReaction()
        _set(reaction, Id=ids[f" {key}"], Name=flow.arrow, Reversible=False)
        for name, step in flow.changes:
            reference = reaction.createProduct() if step > 0 else reaction.createReactant()
            _set(reference, Species=ids[name], Stoichiometry=abs(step), Constant=True)
        for state in model.states:
            if state in flow.rate.free_symbols and state.name not in dict(flow.changes):
                reaction.createModifier().setSpecies(ids[state.name])
        reaction.createKineticLaw().setMath(write_math(flow.rate.xreplace(amounts), ids))

    for event in [*events, *_stops(model)]:
        assignments = tuple((n, value / volumes.get(n, 1)) for n, value in event.assignments)
        written = replace(event, assignments=assignments).rewritten(lambda e: e.xreplace(amounts))
        _write_event(sbml.createEvent(), written, ids)
    return str(libsbml.writeSBMLToString(document))


def _stops(model: Model) -> list[Event]:
    """Events that change nothing, so that other simulators do not step over a switch in time."""
    rates = [flow.rate for flow in model.flows]
    switches = [n for n in nodes(*rates) if isinstance(n, Comparison) and n.has(TIME)]
    return [
        Event("switch", trigger, ())
        for switch in switches
        for trigger in (switch.func(*switch.args), switch.func(*switch.args[::-1]))
        if trigger != sympy.S.Zero
    ]


def _write_event(written: Any, event: Event, ids: Mapping[str, str]) -> None:
    _set(written, Name=event.name, UseValuesFromTriggerTime=event.values_from_trigger_time)
    _set(
        written.createTrigger(),
        Math=write_condition(event.trigger, ids),
        InitialValue=not event.fires_at_start,
        Persistent=event.persistent,
    )
    if event.delay != 0:
        written.createDelay().setMath(write_math(event.delay, ids))
    if event.has_priority:
        written.createPriority().setMath(write_math(event.priority, ids))
    for name, value in event.assignments:
        _set(written.createEventAssignment(), Variable=ids[name], Math=write_math(value, ids))


def _set(item: Any, **attributes: Any) -> None:
    for name, value in attributes.items():
        getattr(item, f"set{name}")(value)


def _ids(names: Iterable[str]) -> dict[str, str]:
    """SBML ids are ASCII. Names that already are keep their spelling."""
    valid = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
    names = list(dict.fromkeys(names))
    ids = {name: name for name in names if valid.fullmatch(name)}
    for name in names:
        if name not in ids:
            spelled = "".join(_ascii(letter) for letter in name.strip())
            spelled = re.sub(r"\W+", "_", "_" * spelled[0].isdigit() + spelled)
            while spelled in ids.values():
                spelled += "_"
            ids[name] = spelled
    return ids


def _ascii(letter: str) -> str:
    if letter.isascii():
        return letter
    words = unicodedata.name(letter, "").lower().split()
    if words[:1] == ["greek"]:
        return words[-1].title() if letter.isupper() else words[-1]
    return (
        unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
        or f"u{ord(letter):x}"
    )
