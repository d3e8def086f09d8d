"""What patches and groups do alike, alone or as an axis among others: names, sizes, migration."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from kermack.errors import InputError, listing, unknown
from kermack.model.flows import owner
from kermack.model.grammar import canonical
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.populations.strata.coupling import (
    Coupling,
    Pairs,
    Written,
    checked,
    located,
    read_coupling,
)
from kermack.populations.strata.migration import Routes
from kermack.populations.strata.mixing import Mixing, Repeated
from kermack.populations.strata.names import Listed, Names, Numbers, Where, as_names, listed
from kermack.populations.strata.population import StrataPopulation

ALL = "all"


class Axis(StrataPopulation):
    """What needs sizes asks for them when it is used, since a joint table may still bring them."""

    _stratum_kind: ClassVar[str]
    _pairs: Pairs | None = None  # of contact or commuting
    _span = (1, 1)  # the combinations of the axes before this one, and of those after it
    _is_mentioned = False  # whether the names are only those that the links mention

    @abstractmethod
    def _mixing(self, values: Values) -> Mixing | None: ...

    def _repeated(self, pairs: Pairs) -> Repeated:
        return Repeated(pairs, *self._span)

    def _read_names(self, names: Any) -> list[str] | None:
        if names is None:
            return None
        if isinstance(names, str | Mapping) or not hasattr(names, "__len__"):
            raise InputError(
                "names must be a list", 'Write names = ["north", "south"].', self._where("names")
            )
        return as_names(names)

    def _read_sizes(self, sizes: Any) -> Listed | None:
        if sizes is None:
            return None
        found = listed(sizes, "sizes", self._where("sizes"))
        found.require_nonnegative("the size")
        return found

    def _read_migration(self, migration: Any, known: Sequence[str]) -> dict[str, Written]:
        if migration is None:
            return {}
        by_compartment = isinstance(migration, Mapping) and not {"file", "matrix"} & set(migration)
        return {
            str(key): read_coupling(
                given, f"migration.{key}", self._where(f"migration.{key}"), known, ["counts"]
            )
            for key, given in (migration if by_compartment else {ALL: migration}).items()
        }

    def _arrange(
        self,
        names: list[str] | None,
        sizes: Listed | None,
        migration: Mapping[str, Written],
        others: Sequence[Written],
    ) -> None:
        """Settle which places there are, and bring the sizes and the migration into their order."""
        self._names = self._find_names(names, sizes, [*others, *migration.values()])
        self._sizes = self._names.arranged(sizes, "sizes", self._where("sizes")) if sizes else None
        self._migration = {}
        self._read_notes = [*(sizes.notes if sizes else ())]
        self._files, self._kept = {}, {}
        for key, written in migration.items():
            what = f"migration.{key}"
            coupling = self._coupled(written, what, diagonal=False)
            self._migration = {**self._migration, key: coupling}
            fixed = coupling.numbers.fixed
            if not coupling.options and fixed.max(initial=0) >= 100 and not np.any(fixed % 1):
                self._read_notes.append(
                    f"{what} was read as rates for each person, up to {fixed.max():g}. If it "
                    "counts people, add counts = true."
                )

    def _coupled(self, written: Written, what: str, *, diagonal: bool) -> Coupling:
        place = self._where(what)
        self._read_notes += written.notes
        found = located(written, self._names, what, place)
        return checked(found, self._names, what, place, diagonal=diagonal)

    def _find_names(
        self, names: list[str] | None, sizes: Listed | None, couplings: Sequence[Written]
    ) -> Names:
        kind = self._stratum_kind
        if names is not None:
            return Names(names, kind, self._where("names"))
        if sizes is not None and sizes.ids is not None:
            return Names(sizes.ids, kind, self._where("sizes"))
        matrices = [written for written in couplings if written.size is not None]
        if labelled := [written.ids for written in matrices if written.ids]:
            return Names(labelled[0], kind, None)
        if sizes is not None:
            return Names(len(sizes.numbers.fixed), kind, self._where("sizes"))
        if matrices:
            return Names(matrices[0].size or 0, kind, None)
        if mentioned := [name for written in couplings for name in written.ids or ()]:
            self._is_mentioned = True
            return Names(list(dict.fromkeys(mentioned)), kind, None)
        raise InputError(f"nothing says which {self.kind} there are", "Give names or sizes.")

    def _matched(
        self, axis: str, labels: list[str], where: Where, notes: list[str]
    ) -> tuple[Names, list[str]]:
        """Its names, given the `labels` in a joint table's rows; and each row's name among them."""
        names, distinct = self._names, list(dict.fromkeys(labels))
        new = [label for label in distinct if label not in names]
        if new and names.numbered:
            if len(distinct) != len(names):
                raise InputError(
                    f"the sizes have {len(distinct):,} labels of {axis} ({listing(distinct, 8)}) "
                    f"for {names.counted()}",
                    f"Give names = [...] under {axis}, to see which row is wrong.",
                    where(labels.index(distinct[min(len(names), len(distinct) - 1)])),
                )
            notes.append(f"The order of {axis} is that in the sizes: {listing(distinct, 8)}.")
            return names.like(distinct), labels
        return names, labels

    def _as_axis(
        self, axis: str, names: Names, sizes: np.ndarray | None, before: int, after: int
    ) -> Self:
        """A copy among other axes. `names` are from `_matched`, and `sizes` replace its own."""
        new = copy.copy(self)
        new._names, new._span = names, (before, after)
        new._sizes = self._sizes if sizes is None else Numbers(sizes)
        new._migration = {k: replace(c, size=len(names)) for k, c in self._migration.items()}
        return new

    def _sizes_at(self, values: Values) -> np.ndarray | None:
        if self._sizes is None:
            return None
        sizes = self._sizes.evaluated(values, "sizes", self._where("sizes"))
        if not 0 < sizes.sum() < np.inf:
            raise InputError(
                f"the sizes add up to {sizes.sum():g}",
                "Give numbers of people.",
                self._where("sizes"),
            )
        return sizes

    def _per_resident(
        self, coupling: Coupling, people: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray:
        for row in np.flatnonzero((people > 0) & (sizes[coupling.sources] == 0))[:1]:
            origin = self.names[coupling.sources[row]]
            raise InputError(
                f"{coupling.what} has people leave '{origin}', whose size is 0",
                "Correct its size, or remove its links.",
                coupling.place,
            )
        return people / np.where(sizes > 0, sizes, 1.0)[coupling.sources]

    def _keys(self, model: Model) -> dict[int, str]:
        """For each compartment that moves, the key of its matrix."""
        keys: dict[int, str] = {}
        for key, coupling in self._migration.items():
            if canonical(key) in model.compartments:
                rows = enumerate(model.compartments)
                keys |= {row: key for row, name in rows if owner(name) == canonical(key)}
            elif key.casefold() != ALL:
                raise unknown("compartment", key, [*model.plain.compartments, ALL], coupling.place)
        counters = {g[0] for g in model.roles.populations if len(g) == 1} & set(model.roles.tallies)
        for key in self._migration.keys() - keys.values():
            for row, name in enumerate(model.compartments):
                if name not in counters:
                    keys.setdefault(row, key)
        return keys

    def _routes(self, coupling: Coupling, values: Values) -> Routes:
        def build(values: Values) -> Routes:
            rates = coupling.weights(values)
            if coupling.options.get("counts"):
                if (sizes := self._sizes_at(values)) is None:
                    cause = f"{coupling.what} counts people, which needs sizes"
                    raise InputError(cause, "Give them.", coupling.place)
                rates = self._per_resident(coupling, rates, sizes)
            return Routes(coupling, rates)

        return self._remembered(coupling.what, None, values, build)

    def _links(self, model: Model, values: Values) -> tuple[dict[str, Routes], dict[int, str]]:
        keys, given = self._keys(model) if self._migration else {}, self._migration.items()
        used = {key: self._routes(links, values) for key, links in given if key in keys.values()}
        return used, keys

    def _link_count(self, model: Model) -> int:
        every = [self._migration[key] for key in self._keys(model).values()]
        return sum(self._repeated(pairs).count for pairs in (*every, self._pairs) if pairs)

    def _summary(self) -> list[str]:
        return [
            f"{len(links.sources):,} link{'s' * (len(links.sources) != 1)} of {links.what}"
            for links in self._migration.values()
        ]
