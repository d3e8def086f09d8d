"""What a kind of population has to supply."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from kermack.errors import InputError, SourceLocation
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.system.process import Process, whole_counts
from kermack.system.system import System

REST = "rest"


@dataclass(frozen=True)
class Setting:
    """What a population needs to build its system or its process.

    `initial` holds what the user gave for each compartment: a number, an expression, "rest" or a
    table. `where` finds the line of a key such as "initial.S" or "population.within".
    """

    model: Model
    values: Values
    initial: Mapping[str, Any]
    locations: Mapping[str, SourceLocation] = field(default_factory=dict)
    years_per_unit: float | None = None  # of time, if the scenario names its unit

    def where(self, key: str) -> SourceLocation | None:
        while key and key not in self.locations:
            key = key.rpartition(".")[0]
        return self.locations.get(key)

    def initial_number(self, name: str) -> Any:
        """The starting value of a compartment that was given as a number or an expression."""
        if name not in self.initial:
            return 0.0
        given = self.initial[name]
        return self.values.number(
            given, f"the initial value of {name}", self.where(f"initial.{name}")
        )

    def whole(self, counts: Any) -> np.ndarray:
        """Initial values, a number or a row for each compartment, as integers."""
        given = zip(self.model.compartments, counts, strict=True)
        return np.array([whole_counts(n, name, self.where(f"initial.{name}")) for name, n in given])

    def rest(self) -> str | None:
        """The compartment that takes whoever remains."""
        names = [name for name, given in self.initial.items() if is_rest(given)]
        if len(names) > 1:
            raise InputError(
                f'{names[0]} and {names[1]} are both "rest"',
                "Give a number for one of them.",
                self.where(f"initial.{names[1]}"),
            )
        return names[0] if names else None


def is_rest(given: Any) -> bool:
    return isinstance(given, str) and given.strip().casefold() == REST


class Population(ABC):
    """Who meets whom. It holds no model, so one population serves any number of diseases.

    Its numbers may be expressions of the parameters. They are evaluated in `_system`, which
    sweeps call thousands of times, so its channels are built once for each model, and kept.
    """

    kind: ClassVar[str]
    _has_numbers: ClassVar[bool] = True  # of its own, which may follow the parameters
    _numbers_may_vary: ClassVar[bool] = True  # in time; else they all say who the people are
    _locations: Mapping[str, SourceLocation] = {}  # of its keys, if it comes from a file

    @classmethod
    def _located(cls, locations: Mapping[str, SourceLocation], **options: Any) -> Self:
        population = cls.__new__(cls)
        population._locations = locations
        cls.__init__(population, **options)
        return population

    @abstractmethod
    def _system(self, setting: Setting) -> System: ...

    def _process(self, setting: Setting) -> Process:
        """The Markov chain. By default each channel is an event, and each state a count."""
        from kermack.kernels.chain import ChainProcess

        return ChainProcess(self._system(setting))

    def _spread(self, name: str, table: Any, place: SourceLocation) -> np.ndarray:
        """A parameter that is given by patch or group, as an array."""
        raise InputError(
            f"parameter '{name}' is not a number or an expression",
            "Only patches and groups take a list, a table or a file as a parameter.",
            place,
        )
