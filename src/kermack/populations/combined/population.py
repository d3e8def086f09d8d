"""Populations crossed with one another, such as ages within regions."""

from __future__ import annotations

import copy
import importlib
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from kermack.errors import InputError, SourceLocation, listing
from kermack.model.flows import owner
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.populations.combined.refusals import check_axes
from kermack.populations.combined.sizes import independent, joint_sizes, rounded
from kermack.populations.groups.population import Groups
from kermack.populations.patches.population import Patches
from kermack.populations.population import Population, Setting
from kermack.populations.strata.ageing import Ageing
from kermack.populations.strata.axis import ALL, Axis
from kermack.populations.strata.by_axis import Grid
from kermack.populations.strata.contacts import Rates, among_commuters, among_groups
from kermack.populations.strata.coupling import Pairs
from kermack.populations.strata.migration import Routes
from kermack.populations.strata.mixing import Mixing, Repeated
from kermack.populations.strata.population import StrataPopulation
from kermack.system.process import Process
from kermack.system.system import System


class Combined(Population):
    """Two or three populations as named axes: groups, and at most one of patches or households.

    The contacts of several axes of groups multiply, and groups meet where they commute to.
    Parameters and initial values can be given by an axis, as `{"age": [0.3, 0.2]}`.

    Args:
        axes: A population for each name.
        sizes: A table with a column for each axis and one of people, or an array with a dimension
            for each. Without it the axes are independent, and all but the first may give shares.

    Examples:
        >>> ages = Groups([0.2, 0.8], [[8, 4], [1, 6]], names=["child", "adult"])
        >>> towns = Patches({"city": 90_000, "port": 10_000}, commuting=[[0, 500], [2_000, 0]])
        >>> Combined({"region": towns, "age": ages}).names
        ('city / child', 'city / adult', 'port / child', 'port / adult')
    """

    kind: ClassVar[str] = "combined"

    def __init__(self, axes: Mapping[str, Population], sizes: Any = None) -> None:
        check_axes(axes, self._locations.get)
        self._kinds = {name: axis.kind for name, axis in axes.items()}
        self._whole: Population
        if "households" in self._kinds.values():
            households = importlib.import_module("kermack.populations.households.combined")
            self._whole = households.combine(dict(axes), sizes, self._locations)
        else:
            self._whole = Crossed._located(self._locations, axes=axes, sizes=sizes)

    @property
    def names(self) -> tuple[str, ...]:
        """The strata, in the order in which all results by place are given."""
        return tuple(getattr(self._whole, "names", ()))

    def _system(self, setting: Setting) -> System:
        return self._whole._system(setting)

    def _process(self, setting: Setting) -> Process:
        return self._whole._process(setting)

    def _spread(self, name: str, table: Any, place: SourceLocation) -> np.ndarray:
        return self._whole._spread(name, table, place)

    def __repr__(self) -> str:
        return f"<Combined: {', '.join(f'{name} ({kind})' for name, kind in self._kinds.items())}>"


class Crossed(StrataPopulation):
    """Groups with groups or patches. Each axis is a copy that knows its place among the others."""

    kind: ClassVar[str] = "combined"
    _is_rounded = False

    def __init__(self, axes: Mapping[str, Axis], sizes: Any) -> None:
        place = self._where("sizes")
        self._joint, self._read_notes = None, []
        if sizes is None:
            self._names = Grid({name: axis._names for name, axis in axes.items()}, place)
            _require_sizes(axes, self._where)
        else:
            self._names, self._joint, self._read_notes = joint_sizes(axes, sizes, place)
            if not self._joint.sum() > 0:
                raise InputError("the sizes add up to 0", "Give numbers of people.", place)
            if own := [name for name, axis in axes.items() if axis._sizes is not None]:
                self._read_notes.append(f"The joint sizes replace those of {listing(own)}.")
        self._axes, shape = {}, self._names.shape
        for k, (name, axis) in enumerate(axes.items()):
            totals = None if self._joint is None else self._names.totals(name, self._joint)
            span = math.prod(shape[:k]), math.prod(shape[k + 1 :])
            self._axes[name] = axis._as_axis(name, self._names.axes[name], totals, *span)
            self._read_notes += axis._read_notes
            self._folder = self._folder or axis._folder
        self._flat: dict[tuple[Repeated, ...], Pairs] = {}
        self._kept, self._files = {}, {}

    def _sizes_at(self, values: Values) -> np.ndarray | None:
        if self._joint is not None or not (own := self._own_sizes(values)):
            return self._joint
        sizes = independent(own)[0]
        return rounded(sizes) if self._is_rounded else sizes

    def _own_sizes(self, values: Values) -> dict[str, np.ndarray]:
        found = {name: axis._sizes_at(values) for name, axis in self._axes.items()}
        if all(sizes is None for sizes in found.values()):
            return {}
        return {name: np.ones(1) if sizes is None else sizes for name, sizes in found.items()}

    def _size_notes(self, values: Values) -> list[str]:
        if self._joint is not None or not (own := self._own_sizes(values)):
            return []
        source = independent(own)[1]
        others = listing([name for name in own if name != source])
        note = f"The axes are independent: '{source}' gives the people, and {others} only shares."
        return [note + " The strata were rounded to whole people." * self._is_rounded]

    def _contacts(self, setting: Setting) -> tuple[Rates, Mixing]:
        model, axes = setting.model, self._axes.values()
        parts = [mixing for axis in axes if (mixing := axis._mixing(setting.values))]
        mixing = Mixing(
            tuple(factor for part in parts for factor in part.groups),
            next((part.commuting for part in parts if part.commuting), None),
            tuple(note for part in parts for note in part.notes),
        )
        theirs = tuple(n for axis in axes if isinstance(axis, Groups) for n in axis._theirs(model))
        for axis in axes:
            if isinstance(axis, Patches) and mixing.commuting:
                return among_commuters(model, axis._travelling(model), theirs), mixing
        return among_groups(model, theirs), mixing

    def _links(self, model: Model, values: Values) -> tuple[dict[str, Routes], dict[int, str]]:
        """A compartment with links of its own on any axis has its own key for those of all."""
        parts: dict[int, list[tuple[Axis, str, Routes]]] = {}
        for axis in self._axes.values():
            found, own = axis._links(model, values)
            for row, key in own.items():
                parts.setdefault(row, []).append((axis, key, found[key]))
        keys = {
            row: ALL
            if all(key.casefold() == ALL for _, key, _ in each)
            else owner(model.compartments[row])
            for row, each in parts.items()
        }
        rows = {key: row for row, key in keys.items()}
        return {key: self._together(key, parts[row]) for key, row in rows.items()}, keys

    def _together(self, key: str, parts: list[tuple[Axis, str, Routes]]) -> Routes:
        repeated = tuple(axis._repeated(routes.links) for axis, _, routes in parts)

        def build(_: Values) -> Routes:
            if repeated not in self._flat:
                ends = np.hstack([(f.sources, f.targets) for f in map(Repeated.flat, repeated)])
                self._flat[repeated] = Pairs(len(self.names), *ends)
            rates = [each.each(part[2].rates) for each, part in zip(repeated, parts, strict=True)]
            return Routes(self._flat[repeated], np.concatenate(rates))

        return self._remembered(f"migration.{key}", parts, Values(), build)

    def _link_count(self, model: Model) -> int:
        return sum(axis._link_count(model) for axis in self._axes.values())

    def _aged(self, setting: Setting) -> Ageing | None:
        return next(filter(None, (axis._aged(setting) for axis in self._axes.values())), None)

    def _summary(self) -> list[str]:
        return [
            f"{name} ({', '.join([axis._names.counted(), *axis._summary()])})"
            for name, axis in self._axes.items()
        ]

    def _process(self, setting: Setting) -> Process:
        """The products of shares are seldom whole people."""
        sizes = None if self._joint is not None else self._sizes_at(setting.values)
        if sizes is None or sizes.sum() < 2 or np.allclose(sizes, sizes.round(), 0, 1e-6):
            return super()._process(setting)
        whole = copy.copy(self)
        whole._is_rounded = True
        return StrataPopulation._process(whole, setting)


def _require_sizes(axes: Mapping[str, Axis], where: Any) -> None:
    lacking = [name for name, axis in axes.items() if axis._sizes is None and len(axis.names) > 1]
    if lacking and any(axis._sizes is not None for axis in axes.values()):
        raise InputError(
            f"the axis '{lacking[0]}' has no sizes, and another has",
            "Give it sizes or shares, or give the whole population a joint table of sizes.",
            where(lacking[0]),
        )
