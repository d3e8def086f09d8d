"""Model text as compartments, flows, equations and definitions."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import sympy
from sympy import Expr

from kermack.errors import InputError, SourceLocation
from kermack.model.expressions import CONSTANTS, build
from kermack.model.flows import Event, Flow, net_changes
from kermack.model.grammar import canonical, parse
from kermack.model.notations import how_it_was_read, read
from kermack.model.source import Line
from kermack.model.unvalued import MOST_UNVALUED, is_slip
from kermack.model.waits import read_wait

MAX_COMPARTMENTS = 2_000
MAX_STATEMENTS = 20_000
MAX_MODEL_LENGTH = 1_000_000


@dataclass
class Statements:
    """A model as written, in text or in SBML. Its expressions still use the definitions."""

    compartments: list[str] = field(default_factory=list)
    flows: list[Flow] = field(default_factory=list)
    equations: dict[str, Expr] = field(default_factory=dict)
    definitions: dict[str, Expr] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    outputs: dict[str, Expr] = field(default_factory=dict)  # reported beside the compartments
    locations: dict[str, SourceLocation] = field(default_factory=dict)
    allows_negative_rates: bool = False
    # Compartments hold amounts. These are given and reported as concentrations, in such a volume.
    volumes: dict[str, Expr] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    values: dict[str, Expr] = field(default_factory=dict)  # of parameters, where code gives them
    dotted: dict[str, tuple[str, str]] = field(default_factory=dict)  # table and key of each
    unvalued: dict[str, SourceLocation] = field(default_factory=dict)  # each with its first use


def read_statements(text: str, parameters: Collection[str], origin: SourceLocation) -> Statements:
    """`origin` gives the file, and the line of it on which the text starts."""
    if len(text) > MAX_MODEL_LENGTH:
        raise too_large(f"{len(text):,} characters", MAX_MODEL_LENGTH, origin)
    lines = [
        SourceLocation(origin.file, (origin.line or 1) + offset, line)
        for offset, line in enumerate(text.replace("\r\n", "\n").split("\n"))
        if line.partition("#")[0].strip()
    ]
    if len(lines) > MAX_STATEMENTS:
        raise too_large(f"{len(lines):,} statements", MAX_STATEMENTS, origin)
    entries = _dotted(text, parameters)
    parameters = {*parameters, *entries} - {table for table, _ in entries.values()}
    reading, trees = read(lines, parameters)
    if len(trees) > MAX_STATEMENTS:
        raise too_large(f"{len(trees):,} statements", MAX_STATEMENTS, origin)
    roles: dict[str, str] = dict.fromkeys([*parameters, *reading.values], "a parameter")
    found = Statements(notes=tuple(how_it_was_read(reading)), dotted=entries)
    for name, line in reading.values.items():
        if name in parameters:
            found.notes += (f"{name} has its value from the parameters, not from the text.",)
        else:
            with line.located() as place:
                found.values[name] = build(parse(place, "expression"), (), place)
    for tree, line in zip(trees, reading.lines, strict=True):
        place = line.place
        for name, role in _declared(tree):
            if name in roles and not role == roles[name] == "a compartment":
                _refuse_second_use(name, roles[name], role, place)
            roles[name] = role
            found.locations.setdefault(name, place)
    found.compartments = [name for name, role in roles.items() if role.startswith("a compartment")]
    if not found.compartments:
        raise InputError(
            "the model has no flows or equations", "Write one, such as 'I -> R : gamma*I'.", origin
        )
    if len(found.compartments) > MAX_COMPARTMENTS:
        raise too_large(f"{len(found.compartments):,} compartments", MAX_COMPARTMENTS, origin)
    found.unvalued = _unvalued(trees, reading.lines, {*roles, "N"}, found.locations)
    names = {*roles, "N", *found.unvalued}
    for tree, line in zip(trees, reading.lines, strict=True):
        if tree.children[-1].data == "wait":
            found.flows.append(_waiting(tree, names, line))
            if "N" not in roles and "N" in found.flows[-1].wait.names:  # type: ignore[union-attr]
                found.locations.setdefault("N", line.place)
            continue
        with line.located() as place:
            value = build(tree.children[-1], names, place)
        place = line.place
        if tree.data == "flow":
            found.flows.append(_flow(tree, value, place))
        else:
            table = found.equations if tree.data == "equation" else found.definitions
            table[_declared(tree)[0][0]] = value
        if "N" not in roles and value.has(sympy.Symbol("N")):
            found.locations.setdefault("N", place)
    return found


def _dotted(text: str, parameters: Collection[str]) -> dict[str, tuple[str, str]]:
    """TOML makes a table of `contact.rate = 0.3`. These are its entries that the text names."""
    tables = parameters.items() if isinstance(parameters, Mapping) else ()
    return {
        canonical(f"{name}.{key}"): (name, key)
        for name, table in tables
        if isinstance(table, dict)
        for key in table
        if re.search(rf"(?<![\w.]){re.escape(f'{name}.{key}')}(?![\w.])", text)
    }


def _unvalued(
    trees: list[Any], lines: list[Line], known: set[str], declared: Collection[str]
) -> dict[str, SourceLocation]:
    """The unknown names that can pass for parameters. The others are errors where they stand."""
    used = {"N", *declared}
    unknown: dict[str, SourceLocation] = {}
    for tree, line in zip(trees, lines, strict=True):
        for node in tree.children[-1].iter_subtrees_topdown():
            first = node.children[0]
            if node.data == "power" and first.children == ["e"] and "e" not in known:
                return {}
            if node.data == "name":
                used.add(name := canonical(first))
                if name not in known and name not in CONSTANTS and name not in unknown:
                    unknown[name] = line.at(first.start_pos, first.end_pos)
    if len(unknown) > MOST_UNVALUED:
        return {}
    alone = len(unknown) == 1
    return {n: place for n, place in unknown.items() if not is_slip(n, known, used, alone=alone)}


def too_large(what: str, limit: int, place: SourceLocation) -> InputError:
    return InputError(
        f"the model has {what}, above the limit of {limit:,}",
        "Write the disease once, and let a population of patches or groups repeat it.",
        place,
    )


def _declared(tree: Any) -> list[tuple[str, str]]:
    if tree.data == "flow":
        members = [member for side in tree.children[:2] for member in side.children]
        return [(canonical(member.children[-1]), "a compartment") for member in members]
    head = str(tree.children[0])
    if tree.data == "definition":
        return [(canonical(head), "a definition")]
    head = head.replace("(t)", "")
    name = head.partition("'")[0] if "'" in head else re.sub(r"^d|/\s*dt$", "", head)
    return [(canonical(name.strip()), "a compartment with an equation")]


def _refuse_second_use(name: str, first: str, second: str, place: SourceLocation) -> None:
    if first == second:
        raise InputError(f"'{name}' is given twice", "Keep one of the two lines.", place)
    if first.startswith("a compartment") and second.startswith("a compartment"):
        raise InputError(
            f"'{name}' has both an equation and flows",
            "An equation gives the whole change of its compartment: use one form for it.",
            place,
        )
    raise InputError(
        f"'{name}' is both {first} and {second}",
        "Rename one of them. Starting values belong under [initial].",
        place,
    )


def _waiting(tree: Any, names: Collection[str], line: Line) -> Flow:
    flow = _flow(tree, sympy.S.Zero, line.place)
    losses = [step for _, step in flow.changes if step < 0]
    if losses != [-1] or len(tree.children[0].children) > 1 or not flow.source:
        raise InputError(
            "a wait takes one person out of one compartment",
            "Write it as in 'E -> I after gamma(5, 2)'. A contact or an inflow needs a rate.",
            line.place,
        )
    with line.located() as place:
        wait = replace(read_wait(tree.children[-1], flow.source, names, place), place=line.place)
    if wait.mean.is_zero:
        raise wait.fault("the mean is 0", "Give a positive number.")
    return replace(flow, rate=wait.share * sympy.Symbol(flow.source) / wait.mean, wait=wait)


def _flow(tree: Any, rate: Expr, place: SourceLocation) -> Flow:
    changes = net_changes(
        (canonical(member.children[-1]), sign * float(count[0] if count else 1))
        for sign, side in zip((-1, 1), tree.children, strict=False)
        for member in side.children
        for count in [member.children[:-1]]
    )
    if not changes or any(abs(step) > 1e15 for _, step in changes):
        raise InputError(
            "this flow changes nothing, or changes it by an absurd amount",
            "Name where it starts and where it ends, as in 'S -> I'.",
            place,
        )
    return Flow(changes, rate, place)
