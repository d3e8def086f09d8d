"""Ageing from each band into the next at 1/width, with all births into the first band.

The time spent in a band is then exponential, with the band's width as its mean (Hethcote 2000).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from kermack.errors import InputError, SourceLocation, listing
from kermack.model.flows import Flow, owner, owners
from kermack.model.model import Model
from kermack.model.population_size import host_populations
from kermack.populations.strata.coupling import Pairs
from kermack.populations.strata.mixing import Repeated


class Bands:
    """Age bands that start at `limits`, in years, along an axis among others."""

    def __init__(self, limits: np.ndarray, axis: str, before: int, after: int) -> None:
        self.limits, self.axis = limits, axis
        each, self.shape = np.arange(len(limits)), (before, len(limits), after)
        self.older = Repeated(Pairs(len(each), each[:-1], each[1:]), before, after)
        self.youngest = Repeated(Pairs(len(each), each, 0 * each), before, after)

    @cached_property
    def links(self) -> Pairs:
        return self.older.flat()

    @cached_property
    def first(self) -> np.ndarray:
        """For each stratum, the one that its newborn enter."""
        return self.youngest.flat().targets

    def totals(self, by_stratum: np.ndarray) -> np.ndarray:
        return by_stratum.reshape(self.shape).sum(axis=(0, 2))


@dataclass(frozen=True, eq=False)
class Ageing:
    bands: Bands
    years_per_unit: float
    rows: tuple[int, ...]  # the compartments that age
    births: tuple[int, ...]  # flows
    notes: tuple[str, ...]

    @property
    def rates(self) -> np.ndarray:
        return self.bands.older.each(self.years_per_unit / np.diff(self.bands.limits))


def ageing_of(
    model: Model,
    bands: Bands,
    chosen: Sequence[str] | None,
    years_per_unit: float | None,
    place: SourceLocation | None,
) -> Ageing:
    """`chosen` are the compartments that age, if the user lists them."""
    names = (
        _living(model, place) if chosen is None else [model.compartment(n, place) for n in chosen]
    )
    flows = getattr(model, "undriven", model).flows  # an intervention says itself where it acts
    inflows = {k: f for k, f in enumerate(flows) if not f.source and f.target in names}
    births = {k: flow for k, flow in inflows.items() if not _is_import(model, flow)}
    notes = [f"{listing(owners(names))} age from each band into the next."]
    if births:
        arrows = listing(dict.fromkeys(flow.arrow.strip() for flow in births.values()))
        notes[0] += f" The births of all bands ({arrows}) enter the first."
    notes += [
        f"{flow.arrow.strip()} was read as imported cases, who arrive in every band."
        for k, flow in inflows.items()
        if k not in births
    ]
    notes += [
        f"The rate of births {flow.rate} does not follow a band's size, so each of the "
        f"{len(bands.limits)} bands adds that many."
        for flow in births.values()
        if not flow.rate.has(*model.states)
    ]
    if years_per_unit is None:
        notes.append("For ageing, the unit of time was taken to be a year; [time] unit sets it.")
    rows = tuple(row for row, name in enumerate(model.compartments) if owner(name) in names)
    return Ageing(bands, years_per_unit or 1.0, rows, tuple(births), tuple(notes))


def _is_import(model: Model, flow: Flow) -> bool:
    return flow.target in model.roles.infected and not flow.rate.has(*model.states)


def _living(model: Model, place: SourceLocation | None) -> list[str]:
    """The hosts, less the dead: where there are births, those whom nothing ever reads."""
    if len(model.species) > 1:
        groups = listing(["{" + listing(owners(group)) + "}" for group in model.species], 4)
        example = ", ".join(f'"{name}"' for name in owners(model.species[0]))
        raise InputError(
            f"the model has the populations {groups}, and it is not clear which age",
            f"List them, such as ageing = [{example}].",
            place,
        )
    names = [name for group in host_populations(model) or model.roles.populations for name in group]
    if not any(not flow.source and flow.target in names for flow in model.flows):
        return names
    return [n for n in names if any(flow.rate.has(sympy.Symbol(n)) for flow in model.flows)]
