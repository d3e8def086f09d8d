"""Groups, such as age bands, joined by a contact matrix."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from kermack.errors import InputError
from kermack.formats.reference import FileReference
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.populations.groups.bands import (
    band_names,
    band_of,
    binned,
    limits_of,
    lower_limits,
)
from kermack.populations.groups.merging import merged, to_merge
from kermack.populations.population import Setting
from kermack.populations.strata.ageing import Ageing, Bands, ageing_of
from kermack.populations.strata.axis import Axis
from kermack.populations.strata.contacts import Rates, among_groups
from kermack.populations.strata.coupling import (
    ContactWeights,
    Coupling,
    Pairs,
    Written,
    checked,
    located,
    read_coupling,
)
from kermack.populations.strata.mixing import Factor, Mixing
from kermack.populations.strata.names import Listed, Names, Numbers, Where


class Groups(Axis):
    """A rate `beta*S*I/N` becomes `beta*S[i] * sum_j contacts[i, j]*I[j]/N[j]`.

    Args:
        sizes: A list, a mapping by name, a pandas object or a file.
        contacts: Row i holds the contacts of one person in group i. A list of matrices is added up.
        names: Of the groups, if the sizes have none.
        reciprocal: First average the contacts that each two groups report of each other.
        bands: A width in years, or each band's first age. Sizes by age are added up into these, and
            a finer matrix is merged into them.
        of_infector: The parameters by group that belong to the infector, and not the susceptible.
        migration: Moves people between groups, as for `Patches`.
        ageing: True, or the compartments that pass into the next band at 1/width. All births then
            enter the first.
        contact_bands: The matrix's own bands, where its labels do not give them.

    Examples:
        >>> Groups({"child": 200, "adult": 800}, [[8, 4], [1, 6]]).names
        ('child', 'adult')
    """

    kind: ClassVar[str] = "groups"
    _stratum_kind: ClassVar[str] = "group"

    def __init__(
        self,
        sizes: Any = None,
        contacts: Any = None,
        *,
        names: Sequence[Any] | None = None,
        reciprocal: bool = False,
        bands: Any = None,
        of_infector: Sequence[str] = (),
        migration: Any = None,
        ageing: bool | Sequence[str] = False,
        contact_bands: Any = None,
    ) -> None:
        place = self._where("contacts")
        if contacts is None:
            raise InputError(
                "groups need contacts", "Give a matrix with a row for each group.", place
            )
        named, listed = self._read_names(names), self._read_sizes(sizes)
        known = named or (listed and listed.ids) or ()
        layers = [read_coupling(layer, "contacts", place, known) for layer in _layers(contacts)]
        self._limits: np.ndarray | None = None
        coarser = None
        if bands is not None and bands is not False:
            labels, listed, coarser = self._in_bands(listed, layers, bands, contact_bands, named)
            named = named or labels
        elif contact_bands is not None:
            raise InputError(
                "contact_bands is given without bands",
                "Give the bands to merge the matrix into, or call these bands.",
                self._where("contact_bands"),
            )
        elif listed and layers[0].size and layers[0].size < len(listed.numbers.fixed):
            raise InputError(
                f"there are {len(listed.numbers.fixed):,} sizes for a contact matrix of "
                f"{layers[0].size:,} rows",
                "If the sizes are by age, add them up with bands = 5 (the bands' width in years) "
                "or bands = [0, 5, 18, ...].",
                place,
            )
        self._arrange(named, listed, self._read_migration(migration, known), layers)
        self._meetings = coarser or [self._coupled(m, "contacts", diagonal=True) for m in layers]
        # Each pair is listed both ways round, since its two ends are set against each other.
        count = len(self.names)
        ends = np.hstack([(layer.sources, layer.targets) for layer in self._meetings]).astype(int)
        codes, at = np.unique(
            np.r_[ends[0], ends[1]] * count + np.r_[ends[1], ends[0]], return_inverse=True
        )
        self._pairs: Pairs
        self._pairs, self._given_at = Pairs(count, *np.divmod(codes, count)), at[: ends.shape[1]]
        self._reversed = np.lexsort((self._pairs.sources, self._pairs.targets))
        if not isinstance(reciprocal, bool):
            raise InputError(
                "reciprocal is true or false", "Write reciprocal = true.", self._where("reciprocal")
            )
        if not isinstance(of_infector, list | tuple):
            raise InputError(
                "of_infector must be a list of parameters",
                'Write of_infector = ["infectiousness"].',
                self._where("of_infector"),
            )
        self._reciprocal, self._of_infector = reciprocal, tuple(map(str, of_infector))
        if not isinstance(ageing, bool | list | tuple):
            raise InputError(
                "ageing is true, false or a list of compartments",
                "Write ageing = true. For other rates, use migration.",
                self._where("ageing"),
            )
        self._ageing = ageing
        self._bands = None if self._names.numbered else self._age_bands(self._stratum_kind)

    def _in_bands(
        self,
        sizes: Listed | None,
        layers: list[Written],
        bands: Any,
        contact_bands: Any,
        named: list[str] | None,
    ) -> tuple[list[str], Listed | None, list[Coupling] | None]:
        """The bands' names and sizes, and the contacts if they had to be merged."""
        place, first = self._where("bands"), layers[0]
        count = first.size or len(first.ids or ())
        found = to_merge(bands, contact_bands, count, first.ids, sizes, place)
        if found is None or sizes is None:
            self._limits = lower_limits(bands, count, first.ids, place)
            labels = first.ids or band_names(self._limits)
            if sizes is None or _are_by_band(sizes, count, named):
                return labels, sizes, None
            return labels, binned(sizes, self._limits, place), None
        fine, self._limits = found
        names, place = Names(first.ids or band_names(fine), "group", place), self._where("contacts")
        people, whole = binned(sizes, fine, place).numbers.fixed, binned(sizes, self._limits, place)
        given = [located(layer, names, "contacts", place) for layer in layers]
        checks = [checked(layer, names, "contacts", place, diagonal=True) for layer in given]
        rows = band_names(fine)
        note = (
            f"The contact matrix was read as the ages {', '.join(rows[:2])}, ..., {rows[-1]}, and "
            f"merged into {len(self._limits)} bands, weighted by population."
        )
        notes = (*whole.notes, *[each for layer in layers for each in layer.notes], note)
        return (
            band_names(self._limits),
            Listed(None, Numbers(whole.numbers.fixed), whole.where, notes),
            [merged(layer, fine, people, self._limits) for layer in checks],
        )

    def _age_bands(self, axis: str) -> Bands | None:
        if not self._ageing:
            return None
        limits = self._limits
        if limits is None:
            limits = limits_of(self._names, self._where("ageing"))
        return Bands(limits, axis, *self._span)

    def _aged(self, setting: Setting) -> Ageing | None:
        if (bands := self._bands or self._age_bands(self._stratum_kind)) is None:
            return None
        self._bands, model, place = bands, setting.model, self._where("ageing")
        years = setting.years_per_unit
        chosen = None if isinstance(self._ageing, bool) else [*map(str, self._ageing)]
        return self._remembered(
            "ageing",
            (model, years),
            Values(),
            lambda _: ageing_of(model, bands, chosen, years, place),
        )

    def _matched(
        self, axis: str, labels: list[str], where: Where, notes: list[str]
    ) -> tuple[Names, list[str]]:
        """With `bands`, the table may have finer ages."""
        distinct = list(dict.fromkeys(labels))
        if self._limits is None or all(label in self._names for label in distinct):
            return super()._matched(axis, labels, where, notes)
        found = band_of(
            distinct, self._limits, lambda k: where(labels.index(distinct[k])), where(0)
        )
        band = {label: self.names[k] for label, k in zip(distinct, found, strict=True)}
        notes.append(f"The {len(distinct)} ages were added up into {len(self.names)} bands.")
        return self._names, [band[label] for label in labels]

    def _as_axis(
        self, axis: str, names: Names, sizes: np.ndarray | None, before: int, after: int
    ) -> Self:
        new = super()._as_axis(axis, names, sizes, before, after)
        new._bands = new._age_bands(axis)
        return new

    def _weights(self, values: Values) -> ContactWeights:
        pairs, sizes = self._pairs, self._sizes_at(values)
        given = np.concatenate([layer.weights(values) for layer in self._meetings])
        weights = np.bincount(self._given_at, given, len(pairs.sources)).astype(float)
        if sizes is None and self._reciprocal:
            raise InputError("reciprocal needs sizes", "Give them.", self._where("reciprocal"))
        if sizes is None:
            return ContactWeights(pairs, weights)
        people = sizes[pairs.sources]
        meetings = people * weights
        mismatch = np.abs(meetings - meetings[self._reversed]).sum() / (2 * meetings.sum() or 1.0)
        if self._reciprocal:
            evened = (meetings + meetings[self._reversed]) / np.where(
                people > 0, 2 * people, np.inf
            )
            note = f"Contacts were made reciprocal, which moved {mismatch / 2:.1%} of them."
            return ContactWeights(pairs, evened, (note,))
        note = (
            f"Contacts are used as given, though {mismatch:.1%} of them are not matched by the "
            "other group's; reciprocal = true evens that out."
        )
        return ContactWeights(pairs, weights, (note,) if mismatch > 5e-3 else ())

    def _contacts(self, setting: Setting) -> tuple[Rates, Mixing]:
        model = setting.model
        return among_groups(model, self._theirs(model)), self._mixing(setting.values)

    def _theirs(self, model: Model) -> tuple[str, ...]:
        """The parameters that belong to the infector."""
        try:
            return tuple(model.parameters.known(name) for name in self._of_infector)
        except InputError as error:
            error.place = self._where("of_infector")
            raise

    def _mixing(self, values: Values) -> Mixing:
        def build(values: Values) -> Mixing:
            found = self._weights(values)
            return Mixing((Factor(self._repeated(found.pairs), found.weights),), notes=found.notes)

        return self._remembered("contacts", None, values, build)

    def _summary(self) -> list[str]:
        layers = len(self._meetings)
        matrices = "a contact matrix" if layers == 1 else f"{layers} contact matrices"
        return [matrices, *super()._summary()]


def _are_by_band(sizes: Listed, count: int, names: list[str] | None) -> bool:
    """Already: in order, or under the groups' names."""
    return len(sizes.numbers.fixed) == count and set(sizes.ids or ()) <= set(names or ())


def _layers(contacts: Any) -> Sequence[Any]:
    """One matrix, or one for each setting such as home and school."""

    def is_matrix(item: Any) -> bool:
        if isinstance(item, list | tuple):
            return bool(item) and isinstance(item[0], list | tuple)
        whole = isinstance(item, str | os.PathLike | Mapping | FileReference)
        return whole or getattr(item, "ndim", 0) == 2

    several = isinstance(contacts, list | tuple) and contacts and all(map(is_matrix, contacts))
    return contacts if several else [contacts]
