"""What all populations of strata do alike: values by stratum, the start, and the system."""

from __future__ import annotations

import os
import pickle
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from kermack.errors import InputError, NotApplicable, SourceLocation
from kermack.formats.reference import as_reference
from kermack.model.model import Model
from kermack.model.parameters import Values, WatchedValues, read_value
from kermack.model.population_size import N
from kermack.populations.population import Population, Setting
from kermack.populations.strata.ageing import Ageing
from kermack.populations.strata.by_axis import Arranged, arranged, named_axis
from kermack.populations.strata.contacts import Rates
from kermack.populations.strata.coupling import Coupling
from kermack.populations.strata.migration import Migration, Routes
from kermack.populations.strata.mixing import Mixing
from kermack.populations.strata.names import Names, Numbers
from kermack.populations.strata.start import Start, starting_state
from kermack.populations.strata.system import StrataSystem
from kermack.system.process import Process

_MOST_STATES = 50_000_000
_MOST_LINKS = 100_000_000  # between strata, of contact, commuting and migration together
Built = TypeVar("Built")


class StrataPopulation(Population):
    _names: Names
    _read_notes: list[str]
    _files: dict[Any, Arranged]
    _kept: dict[str, list[tuple[Any, dict[str, Any], Any]]]
    _migration: Mapping[str, Coupling] = {}  # as it was given, if there is one axis
    _folder: Path | None = None  # of the scenario file

    def _where(self, key: str) -> SourceLocation | None:
        return self._locations.get(key) or self._locations.get(key.partition(".")[0])

    @property
    def names(self) -> tuple[str, ...]:
        """In the order in which all results by place are given."""
        return self._names.all

    @abstractmethod
    def _contacts(self, setting: Setting) -> tuple[Rates, Mixing | None]: ...

    @abstractmethod
    def _sizes_at(self, values: Values) -> np.ndarray | None: ...

    @abstractmethod
    def _links(self, model: Model, values: Values) -> tuple[dict[str, Routes], dict[int, str]]:
        """Migration by its key, and the key of each compartment that moves."""

    @abstractmethod
    def _link_count(self, model: Model) -> int:
        """Of the pairs of strata that are joined, once for each compartment that migrates."""

    @abstractmethod
    def _summary(self) -> list[str]:
        """What was read, beside the places and the people."""

    def _aged(self, setting: Setting) -> Ageing | None:
        return None

    def _size_notes(self, values: Values) -> list[str]:
        return []

    def _file_in(self, given: Any, what: str, place: SourceLocation | None) -> tuple[Any, Any]:
        """The table, with a path under an axis's name resolved; and its file's version, if any."""
        if (axis := named_axis(self._names, given, what, place)) is None:
            return given, _file_version(given)
        if (reference := as_reference(given[axis])) is None:
            return given, None
        if self._folder and place and place.file:
            reference = replace(reference, path=self._folder / reference.path, place=place)
        return {axis: reference}, (version := _file_version(reference)) and (axis, version)

    def _arranged(
        self, given: Any, what: str, place: SourceLocation | None, missing: float | None
    ) -> Arranged:
        """A file is read again only if it has changed."""
        given, version = self._file_in(given, what, place)
        if version is None:
            return arranged(self._names, given, what, place, missing)
        if (key := (version, missing)) not in self._files:
            self._files[key] = arranged(self._names, given, what, place, missing)
        return self._files[key]

    def _spread(self, name: str, table: Any, place: SourceLocation) -> np.ndarray:
        what = f"parameter '{name}'"
        found = self._arranged(table, what, place, None)
        spread = found.numbers.fixed.copy()
        for text, positions in found.numbers.expressions.items():
            try:
                spread[positions] = read_value(text, {}, what, place)
            except InputError as error:
                error.remedy = (
                    "A list holds numbers. To vary part of it, multiply it by another parameter."
                )
                raise
        return spread if found.entries is None else spread[found.entries]

    def _initial_by_stratum(
        self, given: Any, what: str, place: SourceLocation | None
    ) -> tuple[Numbers, np.ndarray | None]:
        found = self._arranged(given, what, place, 0.0)
        return found.numbers, found.entries

    def _remembered(
        self, name: str, key: Any, values: Values, build: Callable[[Values], Built]
    ) -> Built:
        """Built anew only for another `key`, or when a parameter that went into it changes."""
        for kept in (last := self._kept.get(name, [])):
            pairs: Any = ((values.get(used), old) for used, old in kept[1].items())
            if kept[0] == key and all(new is old or np.array_equal(new, old) for new, old in pairs):
                return kept[2]
        built = build(watched := WatchedValues(values))
        used = {n: values.get(n) for n in (N.name, *watched.used)}
        # With an intervention and without it take turns, so a small population keeps both.
        self._kept[name] = [(key, used, built), *last[: len(self.names) < 1_000]]
        return built

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": {}, "_files": {}}

    def _require_room(self, model: Model) -> None:
        for count, most, what in (
            (len(model.compartments) * len(self.names), _MOST_STATES, "states"),
            (self._link_count(model), _MOST_LINKS, "links between them"),
        ):
            if count > most:
                raise InputError(
                    f"{self._names.counted()} of {len(model.compartments):,} compartments have "
                    f"{count:,} {what}, above the limit of {most:,}",
                    "Merge groups or patches, or leave out the smallest links.",
                    self._where("sizes"),
                )

    def _system(self, setting: Setting) -> StrataSystem:
        model = setting.model
        if model.events:
            raise NotApplicable(
                f"{self.kind} cannot carry the event '{model.events[0].name}'",
                "Write it as a rate that depends on t, or use a well-mixed population.",
            )
        values = setting.values
        self._remembered("room", model, values, lambda _: self._require_room(model))
        rates, contacts = self._contacts(setting)
        moves = (*self._links(model, values), ageing := self._aged(setting))
        migration = self._remembered(
            "migration", moves, values, lambda _: Migration(len(self.names), *moves)
        )
        key = (model, _contents(setting.initial))
        start = self._remembered(
            "start", key, values, lambda values: self._start(replace(setting, values=values))
        )
        system = StrataSystem(rates, values, self._names, start, contacts, migration)
        system.written = self._migration
        parts = (start, contacts, rates, ageing)
        system.notes = tuple(note for part in parts if part for note in part.notes)
        return system

    def _start(self, setting: Setting) -> Start:
        """Its notes begin with all that was read."""
        model, sizes = setting.model, self._sizes_at(setting.values)
        start = starting_state(setting, self._names, sizes, self._initial_by_stratum)
        read = [self._names.counted(), *self._summary()]
        if sizes is not None:
            total = sizes.sum()
            read.append(
                f"{total:,.0f} people" if total >= 10 else f"sizes that add up to {total:g}"
            )
        summary = f"Read {', '.join(read[:-1])}{' and ' * (len(read) > 1)}{read[-1]}."
        notes = [summary, *self._read_notes, *self._size_notes(setting.values)]
        lines = model.parameters.locations
        tables = [(given, lines.get(name), None) for name, given in model.parameters.items()]
        starts = [(v, setting.where(f"initial.{n}"), 0.0) for n, v in setting.initial.items()]
        for given, place, missing in (*tables, *starts):
            if not isinstance(given, str) and self._file_in(given, "", place)[1]:
                notes += self._arranged(given, "", place, missing).notes
        return replace(start, notes=(*notes, *start.notes))

    def _process(self, setting: Setting) -> Process:
        from kermack.populations.strata.process import strata_process

        return strata_process(self._system(setting), setting)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join([self._names.counted(), *self._summary()])}>"


def _file_version(given: Any) -> tuple[Any, ...] | None:
    if (reference := as_reference(given)) is not None:
        with suppress(OSError, ValueError):
            status = os.stat(reference.path)
            return reference.path, repr(reference.options), status.st_mtime_ns, status.st_size
    return None


def _contents(initial: Mapping[str, Any]) -> Any:
    """Equal only while the lists, arrays and files of the initial values hold the same."""
    tables = [given for given in initial.values() if not isinstance(given, str | int | float)]
    tables += [inner for table in tables if isinstance(table, Mapping) for inner in table.values()]
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        return pickle.dumps(initial), [*map(_file_version, tables)]
    return object()
