"""What is reported or watched: expressions of the state and of how many people made a move."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Collection, Mapping, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import InputError, SourceLocation, listing
from kermack.formats.dates import refuse_dates
from kermack.model.codegen import evaluate
from kermack.model.expressions import read_expression
from kermack.model.functions import TIME
from kermack.model.grammar import canonical, is_name
from kermack.model.model import Model
from kermack.model.parameters import names_in
from kermack.model.stages import restaged

INFECTIONS = "infections"
ARROW = re.compile(r"(?:(?<!\w)([^\W\d]\w*)\s*)?(?:->|→|⟶)(?:\s*([^\W\d]\w*))?")
_OVER_TIME = re.compile(r"(?<!\w)(cumulative|rate)\s*\(")
Ends = tuple[str | None, str | None]  # of a move


@dataclass(frozen=True)
class Count:
    """How many made a move: in the last "interval", "cumulative" from t = 0, or as a "rate"."""

    move: Ends | None  # None for all infections
    kind: str = "interval"

    @property
    def symbol(self) -> Expr:
        move = INFECTIONS if self.move is None else arrow_of(self.move)
        return sympy.Symbol(f"({move})" if self.kind == "interval" else f"{self.kind}({move})")


class Reported(NamedTuple):
    """By name, over time. What is by place has the strata as its last axis."""

    outputs: dict[str, np.ndarray]
    cumulative: dict[str, np.ndarray]
    outputs_by_place: dict[str, np.ndarray]
    cumulative_by_place: dict[str, np.ndarray]


def arrow_of(move: Ends) -> str:
    return f"{move[0] or ''} -> {move[1] or ''}".strip()


def flows_of(model: Model, move: Ends | None) -> dict[int, float]:
    """The flows that make a move, each with the people that it moves."""
    if move is None:
        return model.cohort.infections or {
            k: dict(model.flows[k].changes)[model.flows[k].target or ""]
            for k in model.roles.infections
        }
    (source, target), found = move, {}
    for k, flow in enumerate(model.flows):
        steps = flow.counted
        loses = steps.get(source, 0) < 0 if source else not flow.source
        gains = steps.get(target, 0) > 0 if target else not flow.target
        if loses and gains:
            found[k] = steps[target] if target else -steps[source or ""]
    return found


class Outputs:
    """The named outputs, and the reading of any expression that may use them.

    `moves` are those of interventions, which can be counted as flows can.
    """

    def __init__(
        self,
        model: Model,
        given: Mapping[str, Any],
        moves: Collection[Ends],
        locations: Mapping[str, SourceLocation],
    ) -> None:
        if not isinstance(given, Mapping):
            raise InputError("outputs must be given by name", 'Write admissions = "I -> H".')
        self._model, self._moves = model, moves
        self._given = {canonical(str(name)): text for name, text in given.items()}
        table = locations.get("outputs")
        self.locations = {canonical(str(n)): locations.get(f"outputs.{n}", table) for n in given}
        self.counts: dict[Expr, Count] = {}
        self._totalled: dict[str, SourceLocation] = {}  # the factors within cumulative()
        self._read: dict[str, Expr | None] = {}
        for name, text in self._given.items():
            is_taken = name in model.compartments or name in model.parameters or name == "t"
            if (is_taken and text != name) or not is_name(name):
                raise InputError(
                    f"'{name}' cannot name an output",
                    "Choose a name that the model does not use: a letter, then letters, digits or "
                    "underscores.",
                    self.locations[name],
                )
        self.named = {name: self._output(name) for name in self._given}
        self.named.setdefault(INFECTIONS, self._counted(Count(None)))
        self.is_given = bool(given)

    def restaged(self, model: Model) -> Outputs:
        """For the same model with other numbers of stages."""
        new = copy.copy(self)
        new._model, new.counts = model, dict(self.counts)
        new.named = {name: restaged(value, model) for name, value in self.named.items()}
        new._read = {name: restaged(value, model) for name, value in self._read.items()}
        return new

    def _output(self, name: str) -> Expr:
        place = self.locations[name]
        if name not in self._read:
            self._read[name] = None
            self._read[name] = found = self.read(self._given[name], place, but=name)
            self.refuse(found, "rate", "rate() is for triggers", "Leave it out.", place)
        if (expression := self._read[name]) is None:
            raise InputError(f"the output '{name}' needs itself", "Break the circle.", place)
        return expression

    def _counted(self, count: Count) -> Expr:
        self.counts[count.symbol] = count
        return count.symbol

    def of_kind(self, expression: Expr, kind: str) -> list[Expr]:
        return [s for s, count in self.counts.items() if count.kind == kind and expression.has(s)]

    def refuse(self, expression: Expr, kind: str, *error: Any) -> None:
        if self.of_kind(expression, kind):
            raise InputError(*error)

    def require_steady_totals(self, varying: Set[str]) -> None:
        _refuse_changing(self._totalled, varying)

    def read(
        self, text: Any, place: SourceLocation | None, but: str = "", varying: Any = None
    ) -> Expr:
        """The expression in compartments, parameters, time and the symbols of `counts`.

        `varying` has the parameters that change in time, if they are known yet.
        """
        if not (isinstance(text, str) and text.strip()):
            raise InputError("this is not an expression", 'Write one such as "I -> H".', place)
        model, place = self._model, replace(place or SourceLocation(), text=text)
        known: dict[str, Expr] = {}

        def blanked(start: int, end: int, value: Expr) -> str:
            """One rare letter stands for the part, so that errors keep their columns."""
            known[letter := chr(0x3400 + len(known))] = value
            return plain[:start] + letter.ljust(end - start) + plain[end:]

        plain = text
        refuse_dates(text, place)
        if found := re.search(r"(\w+)\[[^]]*\]", text):
            raise InputError(
                "an expression takes all strata together",
                "Multiply it by a parameter that is 1 in the strata that you want and 0 in the "
                f"others, as in chosen*{found[1]}.",
                place.at(*found.span()),
            )
        while (found := _OVER_TIME.search(plain)) and found[1] not in model.parameters:
            end = _closing(plain, found.end(), place)
            inner = self.read(text[found.end() : end - 1], place, but, varying)
            if not self.adds_up(inner) or inner.free_symbols & set(model.states):
                raise InputError(
                    f"{found[1]}() takes a count of moves",
                    f"Give it an arrow, or an output that is one, as in {found[1]}(infections).",
                    place.at(found.start(), end),
                )
            if found[1] == "cumulative":
                factors = {symbol.name: place for symbol in inner.free_symbols}
                _refuse_changing(factors, {TIME.name, *(varying or ())})
                self._totalled |= factors if varying is None else {}
            kinds = {
                s: replace(self.counts[s], kind=found[1]) for s in self.of_kind(inner, "interval")
            }
            whole = inner.xreplace({s: self._counted(count) for s, count in kinds.items()})
            plain = blanked(found.start(), end, whole)
        while found := ARROW.search(plain):
            self._refuse_several_ends(plain, found, place)
            move = self._move(found, place.at(*found.span()))
            plain = blanked(*found.span(), self._counted(Count(move)))
        own = {*model.plain.compartments, *model.plain.parameters}
        others = {*model.definitions, *model.outputs, "N", INFECTIONS, *self._given} - own
        try:
            expression = read_expression(plain, {*own, *others, *known}, place)
        except InputError as error:
            error.place = replace(error.place or place, text=text)
            raise
        for name in names_in(expression) - known.keys():
            if name in self._given and name != but and name not in own:
                known[name] = self._output(name)
            elif name in others:
                known[name] = self._defined(name, place)
            elif sympy.Symbol(name) in model.sums:
                known[name] = model.sums[sympy.Symbol(name)]
            elif name in model.written.volumes:
                known[name] = sympy.Symbol(name) / model.written.volumes[name]
        return expression.xreplace({sympy.Symbol(name): part for name, part in known.items()})

    def _defined(self, name: str, place: SourceLocation) -> Expr:
        model = self._model
        if name in model.definitions or name in model.outputs:
            return {**model.definitions, **model.outputs}[name]
        if name == INFECTIONS:
            return self._counted(Count(None))
        groups = [group for group in model.roles.populations if group[1:]]
        if name != "N" or len(groups) != 1:
            raise InputError(f"{name} is not defined", "Define it in the model.", place)
        return sympy.Add(*map(sympy.Symbol, groups[0]))

    def _refuse_several_ends(self, text: str, found: re.Match[str], place: SourceLocation) -> None:
        """`S -> I + C` would be read as a count plus the people in C."""
        before = re.search(r"(\w+)\s*\+\s*$", text[: found.start()])
        after = re.match(r"\s*\+\s*(\w+)\b(?!\s*(->|→|⟶))", text[found.end() :])
        for other in (before, after):
            if other and other[1] in self._model.compartments:
                move = arrow_of((found[1], other[1]) if other is after else (other[1], found[2]))
                raise InputError(
                    "a move has one compartment on each side of its arrow",
                    f"Write {move} or {found[0].strip()} for a count, or put brackets around the "
                    f"move to add the people in {other[1]}.",
                    place.at(*found.span()),
                )

    def _move(self, found: re.Match[str], place: SourceLocation) -> Ends:
        model = self._model
        source, target = (name and model.compartment(name, place) for name in found.groups())
        move = (source, target)
        if not any(move) or not (flows_of(model, move) or move in self._moves):
            arrows = [
                arrow_of((lost, gained))
                for steps in (flow.counted for flow in model.flows)
                for lost in [name for name in steps if steps[name] < 0] or [""]
                for gained in [name for name in steps if steps[name] > 0] or [""]
                if lost or gained
            ]
            arrows += map(arrow_of, self._moves)
            raise InputError(
                f"nobody makes the move {arrow_of(move)}",
                f"The moves are: {listing(dict.fromkeys(arrows), 30)}.",
                place,
            )
        return move

    def adds_up(self, expression: Expr) -> bool:
        """Whether it is in proportion to counts by interval, and so has a running total."""
        return is_linear(expression, set(self.of_kind(expression, "interval")))

    @cached_property
    def running(self) -> list[str]:
        return [name for name, expression in self.named.items() if self.adds_up(expression)]

    def is_sum(self, name: str) -> bool:
        """Whether an output adds up over strata."""
        return is_linear(self.named[name], {*self._model.states, *self.counts})

    def report(
        self,
        people: np.ndarray,
        counted: np.ndarray,
        parameters: Mapping[str, Any],
        times: np.ndarray,
    ) -> Reported:
        """From times by compartments by strata, and the counts so far of `moves`, likewise.

        Both may have further axes in front, such as runs.
        """
        known = dict(zip(self._model.compartments, np.moveaxis(people, -2, 0), strict=True))
        for symbol, count in self.counts.items():
            if count.move in self.moves:
                so_far = counted[..., self.moves.index(count.move), :]
                is_running = count.kind == "cumulative"
                known[symbol.name] = so_far if is_running else np.diff(so_far, axis=-2, prepend=0)
        found, t, shape = Reported({}, {}, {}, {}), times[:, None], people.shape[:-2]
        for name, expression in self.named.items():
            whole = self.evaluated(expression, known, parameters, t, self.locations.get(name))
            found.outputs[name] = np.array(np.broadcast_to(whole, (*shape, 1))[..., 0], dtype=float)
            each = evaluate(expression, {**parameters, **known}, t)
            found.outputs_by_place[name] = each + np.zeros((*shape, people.shape[-1]))
            if name in self.running:
                found.cumulative[name] = found.outputs[name].cumsum(axis=-1)
                found.cumulative_by_place[name] = found.outputs_by_place[name].cumsum(axis=-2)
        return found

    @cached_property
    def moves(self) -> list[Ends | None]:
        """Those that the named outputs count."""
        return self.moves_in(*self.named.values())

    def moves_in(self, *expressions: Expr) -> list[Ends | None]:
        used = [c.move for s, c in self.counts.items() if any(e.has(s) for e in expressions)]
        return list(dict.fromkeys(used))

    def evaluated(
        self,
        expression: Expr,
        people: Mapping[str, Any],
        parameters: Mapping[str, Any],
        t: Any,
        place: SourceLocation | None = None,
    ) -> Any:
        """In all. `people` has compartments and counts. The last axis of any array is the strata.

        What is in proportion to people is added up over the strata, and the rest taken of totals.
        """
        if expression.is_Symbol and expression.name in people:
            return people[expression.name].sum(axis=-1, keepdims=True)
        by_stratum = {n for n in names_in(expression) if np.shape(parameters.get(n, 0))[-1:] > (1,)}
        variables = {sympy.Symbol(name) for name in people}
        known = dict(parameters)

        def summed(part: Expr) -> Expr:
            name = f"total {len(known)}"
            known[name] = evaluate(part, {**parameters, **people}, t).sum(axis=-1, keepdims=True)
            return sympy.Symbol(name)

        whole = of_totals(expression, variables, by_stratum, summed, place)
        return np.asarray(evaluate(whole, known, t))


def _refuse_changing(factors: Mapping[str, SourceLocation], varying: Set[str]) -> None:
    """A factor is taken out of a running total, so its last value would apply to all the past."""
    for name in sorted(factors.keys() & varying):
        raise InputError(
            f"cumulative() cannot follow the factor {name}, which changes in time",
            f"Add a flow '-> C' to the model, at {name} times the move's rate, and use C.",
            factors[name],
        )


def of_totals(
    expression: Expr,
    variables: Set[Expr],
    by_stratum: Set[str],
    summed: Callable[[Expr], Expr],
    place: SourceLocation | None,
) -> Expr:
    """With `summed` applied to the parts that are added up over the strata."""
    if is_linear(expression, variables) and (
        expression.is_Symbol or names_in(expression) & by_stratum
    ):
        return summed(expression)
    if expression.is_Atom:
        if names_in(expression) & by_stratum:
            raise InputError(
                f"{expression} differs by stratum, so this has no one value for all",
                f"Use it as a factor of people, as in {expression}*I.",
                place,
            )
        return expression
    parts = list(expression.args)
    linear = [part for part in parts if is_linear(part, variables)]
    if expression.is_Mul and len(linear) == 1:
        own = [p for p in parts if names_in(p) & by_stratum and not p.free_symbols & variables]
        parts = [sympy.Mul(*linear, *own), *(part for part in parts if part not in linear + own)]
    return expression.func(*[of_totals(p, variables, by_stratum, summed, place) for p in parts])


def is_linear(expression: Expr, variables: Set[Expr]) -> bool:
    """Whether it is a sum of the variables, each times a factor that holds none."""
    if expression.is_Add:
        return all(is_linear(part, variables) for part in expression.args)
    if expression.is_Mul:
        varying = [part for part in expression.args if part.free_symbols & variables]
        return len(varying) == 1 and is_linear(varying[0], variables)
    return expression in variables


def _closing(text: str, start: int, place: SourceLocation) -> int:
    """Just past the bracket that closes the one before `start`."""
    depth = 1
    for k in range(start, len(text)):
        depth += {"(": 1, ")": -1}.get(text[k], 0)
        if not depth:
            return k + 1
    raise InputError("a bracket is never closed", "Add the missing ')'.", place)
