"""Interventions as users give them, and as measures that are checked against a model."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import sympy
from sympy import Expr

from kermack.errors import InputError, SourceLocation, unknown
from kermack.model.functions import TIME, Comparison, is_condition
from kermack.model.grammar import canonical
from kermack.model.model import Model
from kermack.model.outputs import ARROW, Ends, Outputs
from kermack.model.parameters import names_in
from kermack.model.stages import restaged

AMOUNTS = ("people", "share", "rate")
TIMES = ("from", "until", "duration", "every")
_LENGTH = re.compile(r"[\d. ]*((?:hour|day|week|month|year)s?)")


@dataclass(frozen=True)
class Intervention:
    """A measure that changes parameters or moves people. Its keys are those of scenario files.

    Args:
        name: What results call it. Its numbers can be varied as "name.from", "name.beta" and so on.
        from_: When it starts: a time, a date, or an expression of parameters.
        until: When it ends, or a condition such as "I < 500".
        when: A condition that switches it on, such as "I > 3000".
        duration: How long it lasts, in place of `until`.
        at: The instant of a move, or a list of them.
        every: The time after which it is repeated.
        set: New values of parameters.
        scale: Factors on parameters. Those of overlapping interventions multiply.
        move: Whom it moves, such as "S -> V".
        people: How many it moves for each unit of time, or at an instant.
        share: The share that it moves at an instant.
        rate: The rate at which it moves each person.
        where: The strata in which it acts: their names, or lists of names by axis.

    Examples:
        >>> masks = Intervention("masks", from_=30, until=60, scale={"beta": 0.7})
    """

    name: str = ""
    from_: Any = field(default=None, kw_only=True)
    until: Any = field(default=None, kw_only=True)
    when: str | None = field(default=None, kw_only=True)
    duration: Any = field(default=None, kw_only=True)
    at: Any = field(default=None, kw_only=True)
    every: Any = field(default=None, kw_only=True)
    set: Mapping[str, Any] | None = field(default=None, kw_only=True)
    scale: Mapping[str, Any] | None = field(default=None, kw_only=True)
    move: str | None = field(default=None, kw_only=True)
    people: Any = field(default=None, kw_only=True)
    share: Any = field(default=None, kw_only=True)
    rate: Any = field(default=None, kw_only=True)
    where: Any = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        given = [f", {k}={v!r}" for k, v in vars(self).items() if v is not None and k != "name"]
        return f"Intervention({self.name!r}{''.join(given)})"


KEYS = [each.name.rstrip("_") for each in fields(Intervention)]


class Measure:
    """Each of its numbers is a parameter, called `name.key`; `numbers` has them as given."""

    def __init__(self, given: Any, index: int, locations: Mapping[str, SourceLocation]) -> None:
        prefix = f"intervention.{index}"
        self._locations = {
            key.removeprefix(prefix).lstrip("."): place
            for key, place in locations.items()
            if key == prefix or key.startswith(f"{prefix}.")
        }
        if not isinstance(given, Intervention | Mapping):
            raise InputError(
                "an intervention must be a table of keys",
                "Write each under [[intervention]], or pass kermack.Intervention(...).",
                locations.get("intervention"),
            )
        keys = given if isinstance(given, Mapping) else vars(given)
        self.keys = {str(k).casefold().rstrip("_"): v for k, v in keys.items() if v is not None}
        self.name = str(self.keys.get("name") or f"intervention {index + 1}").strip()
        for key in self.keys.keys() - set(KEYS):
            other = {"start": "from", "end": "until", "to": "until", "for": "duration"}.get(key)
            error = unknown("key", key, KEYS, self.place(key))
            error.remedy = f"Did you mean '{other}'? " * bool(other) + error.remedy
            raise error
        arguments: Any = {k + "_" * (k == "from"): v for k, v in self.keys.items()}
        self.given = Intervention(**arguments | {"name": self.name})
        self.numbers: dict[str, Any] = {}
        self.places: dict[str, SourceLocation] = {}
        self.amount = next((key for key in AMOUNTS if key in self.keys), None)
        self.is_instant = "at" in self.keys or self.amount == "share"
        self.when: Expr | None = None
        self.release: Expr | None = None
        self._check_keys()

    def place(self, key: str = "") -> SourceLocation | None:
        while key and key not in self._locations:
            key = key.rpartition(".")[0]
        return self._locations.get(key)

    def error(self, cause: str, remedy: str, key: str = "") -> InputError:
        return InputError(f"in '{self.name}', {cause}", remedy, self.place(key))

    def _check_keys(self) -> None:
        keys = self.keys
        changes = [key for key in ("set", "scale") if key in keys]
        amounts = [key for key in AMOUNTS if key in keys]
        if not changes and "move" not in keys:
            raise self.error(
                "nothing is done", 'Add set = {...}, scale = {...} or move = "S -> R".'
            )
        if len(amounts) != ("move" in keys):
            raise self.error(
                "a move goes with exactly one of people, share and rate",
                'Write, for one, move = "S -> R" and people = 5000.',
                amounts[-1] if amounts else "move",
            )
        if self.amount == "share" and not keys.keys() & {"at", "when"}:
            raise self.error(
                "a share is moved at an instant",
                "Give that with at or when, or move people over time with rate or people.",
                "share",
            )
        clashes = [("at", key) for key in ("when", "duration", "rate", *changes)]
        for first, second in [*clashes, ("at", "from"), ("when", "every")]:
            if first in keys and second in keys:
                remedy = "Use from in place of at." if second in (*changes, "rate") else "Keep one."
                raise self.error(f"{first} does not go with {second}", remedy, second)
        if "every" in keys and not keys.keys() & {"at", "until", "duration"}:
            raise self.error("what is repeated has to end", "Add until or duration.", "every")
        for key in changes:
            if not (isinstance(keys[key], Mapping) and keys[key]):
                raise self.error(
                    f"{key} takes values by name", f"Write {key} = {{ beta = 0.5 }}.", key
                )

    def move_in(self, model: Model, declared: Sequence[str] = ()) -> Ends | None:
        """`declared` are compartments that only moves fill."""
        if "move" not in self.keys:
            return None
        found = ARROW.fullmatch(str(self.keys["move"]).strip())
        if not found or found[1] == found[2]:
            raise self.error("this is not a move", 'Write move = "S -> R".', "move")
        source, target = (name and canonical(name) for name in found.groups())
        source = source and (
            source if source in declared else model.compartment(source, self.place("move"))
        )
        try:
            target = target and (
                target if target in declared else model.compartment(target, self.place("move"))
            )
        except InputError as error:
            error.remedy += f" For a new one, add {target} = 0 under [initial]."
            raise
        if any(wait.source == source for wait in model.waits.values()):
            raise self.error(
                f"nobody can be moved out of {source}, which has a waiting time",
                f"Add the flow '{source} -> {target or ''} : removal*{source}' to the model, with "
                "removal = 0, and give set = { removal = ... } in place of the move.",
                "move",
            )
        if not source and self.amount != "people":
            raise self.error("arrivals are counted", "Give people.", self.amount or "")
        return source, target

    def bind(self, model: Model, outputs: Outputs) -> None:
        keys = self.keys
        self.move = self.move_in(model)
        self._compartments = model.compartments
        self.is_rationed = bool(self.move and self.move[0]) and self.amount == "people"
        self.is_rationed &= not self.is_instant
        is_released = isinstance(keys.get("until"), str) and re.search("[<>=≤≥]", keys["until"])
        if "when" in keys:
            self.when = self._condition("when", outputs)
        if is_released:
            self.release = self._condition("until", outputs)
            for key in keys.keys() & {"at", "every"}:
                raise self.error(
                    f"{key} does not go with a condition", "Give until as a time.", key
                )
        for key in (*TIMES, *AMOUNTS):
            named = _LENGTH.fullmatch(str(keys.get(key)))
            if named and named[1] not in model.parameters:
                remedy = "Give a number in the scenario's unit of time, such as 14 or 365.25."
                raise self.error(f"{key} takes no unit", remedy, key)
            if key in keys and not (key == "until" and is_released):
                self._number(key, keys[key], key)
        instants = keys.get("at", [])
        if isinstance(instants, str) or not hasattr(instants, "__len__"):
            self.instants = [self._number("at", instants, "at")]
        else:
            self.instants = [self._number(f"at{k}", t, "at") for k, t in enumerate(instants, 1)]
        self.changes: dict[str, tuple[str, str]] = {}  # by parameter: how, and the number's name
        for how in ("set", "scale"):
            for written, value in keys.get(how, {}).items():
                name, key = canonical(str(written)), f"{how}.{written}"
                if name not in model.parameters:
                    error = unknown("parameter", name, model.plain.parameters, self.place(key))
                    if name in model.compartments or name in model.definitions:
                        error.remedy = (
                            "Only parameters are set or scaled. To change a compartment use move, "
                            "and to change a definition give it a parameter as a factor."
                        )
                    raise error
                if name in self.changes:
                    raise self.error(f"{name} is both set and scaled", "Keep one.", key)
                label = f"{how}.{name}" if name in KEYS else name
                self.changes[name] = how, self._number(label, value, key)
        self.counts = dict(outputs.counts)  # those that its conditions may hold

    def restaged(self, model: Model) -> Measure:
        """For the same model with other numbers of stages."""
        new = copy.copy(self)
        new.when, new.release = (
            None if each is None else restaged(each, model) for each in (self.when, self.release)
        )
        return new

    def number(self, key: str) -> str:
        return f"{self.name}.{key}"

    def _number(self, label: str, value: Any, key: str) -> str:
        self.numbers[name := self.number(label)] = value
        if place := self.place(key):
            self.places[name] = place
        return name

    def _condition(self, key: str, outputs: Outputs) -> Expr:
        found = outputs.read(self.keys[key], self.place(key))
        if not is_condition(found) or found.is_Number:
            raise self.error(f"{key} is not a condition", f'Write {key} = "I > 3000".', key)
        for symbol in outputs.of_kind(found, "interval"):
            raise self.error(
                f"{symbol} is a count over an interval, and a condition holds at an instant",
                f"Use rate{symbol} for the number per unit of time, or cumulative{symbol} for the "
                "number so far. An output's name can stand in the brackets too.",
                key,
            )
        limits = [side for side in found.args if side.is_Number]
        if isinstance(found, Comparison) and limits and not found.has(TIME):  # so it can be varied
            limit = sympy.Symbol(self._number(key, float(limits[0]), key))
            return found.func(*[limit if side.is_Number else side for side in found.args])
        return found

    @property
    def is_triggered(self) -> bool:
        return self.when is not None or self.release is not None

    @property
    def conditions(self) -> list[Expr]:
        return [condition for condition in (self.when, self.release) if condition is not None]

    @property
    def is_at_odds(self) -> bool:
        """Whether its conditions are on one thing. Another release simply overrules the trigger."""
        if self.when is None or self.release is None or self.release.has(TIME):
            return False
        shared = names_in(self.when) & names_in(self.release)
        return any(name in self._compartments or name.startswith("rate(") for name in shared)

    @property
    def gate(self) -> str:
        """The hidden parameter that opens its move, by stratum."""
        return f"{self.name}: on"
