"""Patches, joined by migration and by commuting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from kermack.errors import InputError, listing
from kermack.model.flows import owner, owners
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.model.population_size import host_populations
from kermack.populations.population import Setting
from kermack.populations.strata.axis import Axis
from kermack.populations.strata.contacts import Rates, among_commuters, apart
from kermack.populations.strata.coupling import (
    ContactWeights,
    Coupling,
    Pairs,
    Written,
    located,
    read_coupling,
)
from kermack.populations.strata.mixing import Factor, Mixing
from kermack.populations.strata.names import Names, Where

_WORKING_DAY = 1 / 3


class Patches(Axis):
    """The model runs in each patch, and people carry infection between them.

    A matrix is a nested list, a NumPy or SciPy sparse array, a DataFrame, a NetworkX graph, a list
    of `(source, target, value)` or a file. Numbers may be expressions of the parameters.

    Args:
        sizes: A list, a mapping by name, a pandas object or a file.
        names: Of the patches, if the sizes have none.
        migration: For compartments, or "all", a matrix of per-capita rates from row to column.
        commuting: A matrix that counts the residents of each row who work in each column.
        away: The share of their time that commuters spend there. By default a third.
        commuters: The compartments that commute. By default all of the host's.

    Examples:
        >>> Patches({"city": 90_000, "port": 10_000}, commuting=[[0, 500], [2_000, 0]]).names
        ('city', 'port')
    """

    kind: ClassVar[str] = "patches"
    _stratum_kind: ClassVar[str] = "patch"

    def __init__(
        self,
        sizes: Any = None,
        *,
        names: Sequence[Any] | None = None,
        migration: Any = None,
        commuting: Any = None,
        away: float | str | None = None,
        commuters: Sequence[str] | None = None,
    ) -> None:
        named, listed = self._read_names(names), self._read_sizes(sizes)
        known = named or (listed and listed.ids) or ()
        place = self._where("commuting")
        trips = (
            []
            if commuting is None
            else [read_coupling(commuting, "commuting", place, known, ["shares"])]
        )
        self._arrange(named, listed, self._read_migration(migration, known), trips)
        self._commuting: Coupling | None = None
        if trips:
            self._commute(self._coupled(trips[0], "commuting", diagonal=False), trips[0])
        self._away, self._commuters = away, commuters
        for key, given in (("away", away), ("commuters", commuters)):
            if given is not None and not trips:
                raise InputError(
                    f"{key} is given without commuting", "Add commuting.", self._where(key)
                )
        if commuters is not None and not isinstance(commuters, list | tuple):
            raise InputError(
                "commuters must be a list of compartments",
                'Write commuters = ["S", "E", "R"].',
                self._where("commuters"),
            )
        if trips and away is None:
            self._read_notes.append("Commuters are away a third of the time; 'away' changes that.")

    def _commute(self, coupling: Coupling, written: Written | None = None) -> None:
        """The rest of the time is spent at home."""
        self._check_commuting(coupling, written)
        home = np.arange(coupling.size, dtype=coupling.sources.dtype)
        sources, targets = np.r_[coupling.sources, home], np.r_[coupling.targets, home]
        self._commuting, self._order = coupling, np.argsort(sources, kind="stable")
        self._pairs = Pairs(coupling.size, sources[self._order], targets[self._order])

    def _matched(
        self, axis: str, labels: list[str], where: Where, notes: list[str]
    ) -> tuple[Names, list[str]]:
        """A list of links need not mention every patch."""
        if self._is_mentioned:
            if new := [label for label in dict.fromkeys(labels) if label not in self._names]:
                notes.append(f"No link mentions {listing(new, 8)}.")
            return self._names.like([*self.names, *new]), labels
        return super()._matched(axis, labels, where, notes)

    def _as_axis(
        self, axis: str, names: Names, sizes: np.ndarray | None, before: int, after: int
    ) -> Self:
        new = super()._as_axis(axis, names, sizes, before, after)
        if self._commuting and sizes is not None:
            new._commute(replace(self._commuting, size=len(names)))
        return new

    def _check_commuting(self, coupling: Coupling, written: Written | None) -> None:
        if coupling.options.get("shares"):
            residents = np.ones(coupling.size)
        elif self._sizes is None or self._sizes.expressions:
            return
        else:
            residents = self._sizes.fixed
            most = coupling.numbers.fixed.max(initial=0)
            if 0 < most < 1 and residents.max() >= 10 and "scale" not in coupling.options:
                raise InputError(
                    "commuting counts people, and no link has as many as one",
                    'If these are shares of the residents, write { file = "...", shares = true } '
                    "or { matrix = [...], shares = true }.",
                    coupling.place,
                )
        if "scale" not in coupling.options:
            self._require_enough_residents(coupling, coupling.numbers.fixed, residents, written)

    def _require_enough_residents(
        self,
        coupling: Coupling,
        people: np.ndarray,
        residents: np.ndarray,
        written: Written | None = None,
    ) -> None:
        leaving = np.bincount(coupling.sources, people, coupling.size)
        for at in np.flatnonzero(leaving > residents * (1 + 1e-9))[:1].tolist():
            place = coupling.place
            if written is not None:  # point at the largest flow, which is the likeliest slip
                rows = located(written, self._names, coupling.what, place)
                outward = (rows.sources == at) & (rows.targets != at)
                place = rows.where(int(np.argmax(rows.numbers.fixed * outward)))
            raise InputError(
                f"'{self.names[at]}' has more travellers than residents: {leaving[at]:,.10g} "
                f"commute out of {residents[at]:,.10g}",
                "Give these sizes as people, and those of any other axis as shares."
                if residents.sum() < 1.02
                else "Check that rows are homes and columns workplaces, and that the units agree.",
                place,
            )

    def _travelling(self, model: Model) -> tuple[str, ...]:
        place = self._where("commuters")
        if self._commuters is not None:
            named = dict.fromkeys(model.compartment(str(n), place) for n in self._commuters)
            return tuple(s for name in named for s in model.compartments if owner(s) == name)
        hosts = host_populations(model)
        if len(hosts) > 1:
            listed = listing(["{" + listing(owners(group)) + "}" for group in hosts], 4)
            first = owners(hosts[0])
            raise InputError(
                f"the model has the populations {listed}, and it is not clear which commute",
                f"List them, such as commuters = {[str(name) for name in first]}.".replace(
                    "'", '"'
                ),
                self._where("commuting"),
            )
        return hosts[0] if hosts else ()

    def _contacts(self, setting: Setting) -> tuple[Rates, Mixing | None]:
        model = setting.model
        if self._commuting is None:
            return apart(model), None
        return among_commuters(model, self._travelling(model)), self._mixing(setting.values)

    def _mixing(self, values: Values) -> Mixing | None:
        if (coupling := self._commuting) is None:
            return None

        def build(values: Values) -> Mixing:
            shares = self._time_shares(coupling, values)
            return Mixing(commuting=Factor(self._repeated(shares.pairs), shares.weights))

        return self._remembered("contacts", None, values, build)

    def _time_shares(self, coupling: Coupling, values: Values) -> ContactWeights:
        sizes = self._sizes_at(values)
        if sizes is None and not coupling.options.get("shares"):
            raise InputError(
                "commuting counts people, so it needs the number of residents",
                "Give sizes, or add shares = true if it holds shares of the residents.",
                coupling.place,
            )
        place = self._where("away")
        away = values.number(_WORKING_DAY if self._away is None else self._away, "away", place)
        if np.any(away > 1):
            raise InputError(
                f"away is {np.max(away):g}, and it is a share of the time",
                'Give 0 to 1, such as "1/3" for eight hours a day.',
                place,
            )
        if np.ndim(away) and self._span != (1, 1):
            away = away.reshape(self._span[0], -1, self._span[1])
            if np.any(away != away[:1, :, :1]):
                raise InputError(
                    "away differs between the groups of one patch, and they commute together",
                    "Give it by patch, or as one number.",
                    place,
                )
            away = away[0, :, 0]
        count, people = coupling.size, coupling.weights(values)
        residents = np.ones(count) if sizes is None or coupling.options.get("shares") else sizes
        self._require_enough_residents(coupling, people, residents)
        shares = self._per_resident(coupling, people, residents)
        shares = shares * np.broadcast_to(away, count)[coupling.sources]
        home = np.maximum(1 - np.bincount(coupling.sources, shares, count), 0.0)
        assert self._pairs is not None
        return ContactWeights(self._pairs, np.r_[shares, home][self._order])

    def _summary(self) -> list[str]:
        if (coupling := self._commuting) is None:
            return super()._summary()
        counted = coupling.is_constant and not coupling.options
        people = f" with {coupling.numbers.fixed.sum():,.10g} commuters" if counted else ""
        links = f"{len(coupling.sources):,} commuting link{'s' * (len(coupling.sources) != 1)}"
        return [links + people, *super()._summary()]
