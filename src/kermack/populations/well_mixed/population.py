"""The well-mixed population, and its reading of the initial values."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from kermack.errors import InputError
from kermack.model.naive import naive_compartments
from kermack.populations.population import Population, Setting
from kermack.populations.well_mixed.system import WellMixedSystem
from kermack.system.process import Process


class WellMixed(Population):
    """Everyone meets everyone: the rates are used as they are written.

    Examples:
        >>> WellMixed().kind
        'well-mixed'
    """

    kind: ClassVar[str] = "well-mixed"
    _has_numbers: ClassVar[bool] = False

    def _system(self, setting: Setting) -> WellMixedSystem:
        system = WellMixedSystem(setting.model, setting.values, initial_counts(setting))
        if setting.model.written.volumes:
            system.initial = system.initial * system.volumes
        if not setting.initial:
            system.notes = ("No initial values were given: each population counts as 1.",)
        return system

    def _process(self, setting: Setting) -> Process:
        from kermack.populations.well_mixed.process import well_mixed_process

        return well_mixed_process(setting, self._system(setting).initial)

    def __repr__(self) -> str:
        return "WellMixed()"


def initial_counts(setting: Setting, size: float | None = None) -> np.ndarray:
    """A total for each compartment. "rest" fills up to `size`, else to a parameter N, else to 1."""
    model, rest = setting.model, setting.rest()
    if not setting.initial:
        naive = naive_compartments(model)
        firsts = [
            [name for name in group if name in naive][:1] for group in model.roles.populations
        ]
        return np.array([[name] in firsts for name in model.compartments]) * (size or 1.0)
    counts = np.array([0.0 if n == rest else setting.initial_number(n) for n in model.compartments])
    if rest is not None:
        members = next(group for group in model.roles.populations if rest in group)
        others = sum(counts[model.compartments.index(name)] for name in members)
        whole = size or setting.values.get("N", 1.0 if others < 1 else None)
        if whole is None or others > whole:
            raise InputError(
                f'"rest" needs the size of a population of at least {others:g}',
                f"Give {rest} as a number, or the size as a parameter N.",
                setting.where(f"initial.{rest}"),
            )
        counts[model.compartments.index(rest)] = whole - others
    return counts
