"""Households whose members belong to groups, households in patches, or both.

The contacts of the groups and the commuting between the patches act between households.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from kermack.errors import InputError, NotApplicable, SourceLocation, listing
from kermack.model.naive import naive_compartments
from kermack.model.parameters import Values
from kermack.model.population_size import stated_size
from kermack.populations.groups.population import Groups
from kermack.populations.households.members import compositions, read_members, sizes_by_patch
from kermack.populations.households.population import HouseholdPopulation, Households, Town
from kermack.populations.households.rules import Rules, household_rules
from kermack.populations.households.start import Start
from kermack.populations.households.states import check_state_count
from kermack.populations.households.strata import Between, Block, Strata
from kermack.populations.patches.population import Patches
from kermack.populations.population import Population, Setting
from kermack.populations.quotas import Axes, Quota, expected
from kermack.populations.strata.by_axis import Grid

_MOST_STRATA = 1_000
_NEAREST = "Households combine with one axis of groups, one of patches, or both."


def combine(
    axes: Mapping[str, Population], sizes: Any, locations: Mapping[str, SourceLocation]
) -> Population:
    """One of the `axes` is households, and the others groups or patches."""
    named: dict[type, str] = {}
    for name, axis in axes.items():
        kind = next(k for k in (Households, Groups, Patches) if isinstance(axis, k))
        if kind in named:
            raise NotApplicable(
                f"households cannot be combined with two axes of {axis.kind}, '{named[kind]}' and "
                f"'{name}'",
                _NEAREST + " Write the two as one, with a name for each pair.",
                locations.get(name),
            )
        if getattr(axis, "_migration", None):
            raise NotApplicable(
                f"households stay whole, so nobody can migrate along '{name}'",
                "Join patches by commuting, and keep each member's group. Without households, "
                "groups and patches take migration and ageing.",
                locations.get(name),
            )
        named[kind] = name
    return CombinedHouseholds(axes, named, sizes, locations)


class CombinedHouseholds(HouseholdPopulation):
    kind: ClassVar[str] = "combined"

    def __init__(
        self,
        axes: Mapping[str, Any],
        named: Mapping[type, str],
        sizes: Any,
        locations: Mapping[str, SourceLocation],
    ) -> None:
        home, kinds, patches = named[Households], named.get(Groups), named.get(Patches)
        self._homes: Households = axes[home]
        homes, where = self._homes, self._homes._locations.get
        self._place = where("members") or where("sizes") or locations.get(home)
        names = {name: axis._names for name, axis in axes.items() if name != home}
        if (count := math.prod(map(len, names.values()))) > _MOST_STRATA:
            raise InputError(
                f"households in {count:,} strata have too many states: the limit is "
                f"{_MOST_STRATA:,} strata",
                "Merge patches or groups, or leave out the households.",
                locations.get(patches or kinds or ""),
            )
        self._table: dict[Block, float] | None = None
        self._notes: tuple[str, ...] = ()
        self._is_by_patch = sizes is not None
        if sizes is not None:
            if kinds or not patches or homes._sizes or homes._members:
                raise InputError(
                    "with households, a joint table of sizes is by size of household and patch",
                    "Give it in place of the households' own sizes. For groups, give members, "
                    "with a column of patches if they differ.",
                    locations.get("sizes"),
                )
            table = read_members(sizes, locations.get("sizes"))
            self._table = sizes_by_patch(table, home, patches, names[patches])
            self._notes = tuple(table.notes)
        elif homes._members is not None and kinds:
            by_patch = (patches, names.get(patches or ""))
            self._table, self._is_by_patch = compositions(homes._members, names[kinds], *by_patch)
            self._notes = tuple(homes._members.notes)
        elif homes._sizes is None or (kinds and len(names[kinds]) > 1):
            raise InputError(
                "with groups, households need members to say who lives with whom"
                if kinds
                else "without groups, households need sizes",
                "Give members, a table with a column for each group and one of households."
                if kinds
                else "Give sizes. To use members, add an axis of groups.",
                self._place,
            )
        folder = next(filter(None, [axes[name]._folder for name in names]), None)
        self._axes, self._named = Axes(Grid(names, self._place), folder), (kinds, patches)
        self._groups: Groups | None = self._axis(axes, kinds) if kinds else None
        self._patches: Patches | None = self._axis(axes, patches) if patches else None
        self._strata: Strata | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self._axes.names.all

    def _axis(self, axes: Mapping[str, Any], name: str) -> Any:
        """A copy that knows its place among the others. The table gives it sizes if it has none."""
        axis, sizes, table = axes[name], None, self._table
        if table and axis._sizes is None and isinstance(axis, Groups):
            sizes = np.array(list(table.values())) @ [block.members for block in table]
        elif table and axis._sizes is None and self._is_by_patch:
            sizes = _by_patch(table, len(axis.names))
        shape, k = self._axes.names.shape, list(self._axes.labels).index(name)
        span = math.prod(shape[:k]), math.prod(shape[k + 1 :])
        return axis._as_axis(name, axis._names, sizes, *span)

    def _spread(self, name: str, table: Any, place: SourceLocation) -> np.ndarray:
        return self._axes.spread(name, table, place)

    def _mixing(self, setting: Setting) -> tuple[Rules, Any, Any, tuple[str, ...]]:
        """The rules, the contacts and the time shares as `Between` takes them, and notes."""
        model, values, groups, patches = setting.model, setting.values, self._groups, self._patches
        trips: Any = None
        staying = theirs = notes = tuple[str, ...]()
        if patches and patches._commuting:
            trips = patches._time_shares(patches._commuting, values)
            travelling = patches._travelling(model)
            staying = tuple(name for name in model.compartments if name not in travelling)
        self._strata = strata = self._strata or Strata(
            self._axes, *self._named, trips and trips.pairs
        )
        contacts = None
        if groups:
            theirs, weights = groups._theirs(model), groups._weights(values)
            contacts, notes = weights.matrix.toarray()[strata.kind_of].ravel(), weights.notes
        shares = trips and np.repeat(trips.weights, strata.grid.shape[1])
        return household_rules(model, strata, theirs, staying), contacts, shares, notes

    def _blocks(
        self, values: Values, open_mean: float | None
    ) -> tuple[dict[Block, float], float | None, tuple[str, ...]]:
        """The households in any unit, the people if a table or the patches count them, notes."""
        table, notes = self._table, self._notes
        if table is None:
            assert self._homes._sizes is not None
            shares, notes = self._homes._sizes.shares(values, open_mean, self._place)
            table = {Block(size, (size,)): share for size, share in shares.items()}
        count = len(self._patches.names) if self._patches else 1
        by_patch = _by_patch(table, count if self._is_by_patch else 1)
        are_counts = self._table is not None and abs(sum(table.values()) - 1) > 0.005
        people = float(by_patch.sum()) if are_counts else None
        if not self._is_by_patch:
            table = {b._replace(patch=k): n for k in range(count) for b, n in table.items()}
        sizes = self._patches._sizes_at(values) if self._patches else None
        if sizes is not None and self._patches:
            if empty := [
                self._patches.names[k] for k in np.flatnonzero((sizes > 0) & (by_patch == 0))
            ]:
                raise InputError(
                    f"{listing(empty)} has people but no households", "Add some.", self._place
                )
            scales = sizes / np.where(by_patch > 0, by_patch, 1.0)
            if self._is_by_patch and not np.allclose(scales[sizes > 0], 1, rtol=1e-3):
                notes += ("The households of each patch were scaled to that patch's size.",)
            table = {block: n * scales[block.patch] for block, n in table.items()}
        # Sizes that add up to 1, or to 100 beside a table of counts, are shares.
        for axis in filter(None, [None if people else self._groups, self._patches]):
            own = axis._sizes_at(values)
            if own is not None and own.sum() > (102 if people and people > 102 else 1.02):
                people = float(own.sum())
        order = sorted(filter(table.__getitem__, table), key=lambda block: (block.patch, block))
        total = sum(table.values())
        return {block: table[block] / total for block in order}, people, notes

    def _evaluated(self, setting: Setting) -> Town:
        values, options = setting.values, self._homes._numbers(setting.values)
        rules, contacts, time_shares, mixing_notes = self._mixing(setting)
        blocks, counted, notes = self._blocks(values, options.get("open_mean"))
        check_state_count(rules, blocks, self._place)
        shares = np.zeros(self._axes.size)
        for block, share in blocks.items():
            shares[rules.strata.grid[block.patch]] += share * np.array(block.members)
        shares /= shares.sum()
        start = _start(setting, self._axes, shares, options.get("people"), counted)
        between = Between(rules.strata, start.people * shares, contacts, time_shares)
        transmission = self._homes._transmission(rules, values, between)
        read = f"Read {start.people:,.10g} people in households, in {self._counted()}."
        notes = (read, *notes, *mixing_notes)
        if not setting.initial:
            notes += ("No initial values were given: everyone is susceptible.",)
        for axis in filter(None, [self._groups, self._patches]):
            notes += tuple(axis._read_notes)
        if self._groups and (sizes := self._groups._sizes_at(values)) is not None:
            by_kind = np.bincount(rules.strata.kind_of, shares)
            if np.abs(sizes / sizes.sum() - by_kind).max() > 0.005:
                notes += ("The groups' sizes differ from the members', which are the ones used.",)
        return transmission, blocks, start, (*notes, *rules.notes, *transmission.notes)

    def _counted(self) -> str:
        return " and ".join(names.counted() for names in self._axes.names.axes.values())

    def __repr__(self) -> str:
        return f"<Households in {self._counted()}>"


def _by_patch(table: Mapping[Block, float], patches: int) -> np.ndarray:
    return np.bincount([b.patch for b in table], [b.size * n for b, n in table.items()], patches)


def _start(
    setting: Setting, axes: Axes, shares: np.ndarray, stated: float | None, counted: float | None
) -> Start:
    """The people are those `stated`, else the initial values' total, else those `counted`."""
    model, rest = setting.model, setting.rest()
    names, place = model.compartments, setting.where("initial")
    if not setting.initial:
        rest = next((name for name in names if name in naive_compartments(model)), names[0])
    quotas = [q for name in setting.initial if name != rest for q in axes.quotas(setting, name)]
    for quota in quotas:
        if quota.count and not shares[quota.strata].any():
            name = names[quota.compartment]
            raise InputError(
                f"{name} starts in '{axes.names.all[quota.strata[0]]}', where nobody lives",
                "Give it 0 there.",
                setting.where(f"initial.{name}"),
            )
    given = sum(quota.count for quota in quotas)
    if stated and (0 < given < 1 - 1e-9 if rest else abs(given - 1) < 1e-9):  # fractions
        quotas = [Quota(q.compartment, q.count * stated, q.strata) for q in quotas]
        given *= stated
    whole = stated or ((counted or stated_size(setting.values, given)) if rest else given)
    if not np.any(whole):
        raise InputError(
            "nothing says how many people live in the households",
            "Give people beside within, or numbers for all compartments under [initial].",
            place,
        )
    table, people = expected(quotas, len(names), shares), np.sum(whole) * shares
    left = people - table.sum(axis=0)
    # Whole people cannot match the households' shares exactly, so the largest compartment gives.
    slack = np.minimum(1.0 + 1e-3 * people, 0.01 * people)
    wrong = (left < -1e-9 * people) if rest else (np.abs(left) > slack)
    if not rest and abs(left.sum()) > 1e-9 * people.sum():
        wrong = np.abs(left) > 0
    for g in np.flatnonzero(wrong)[:1].tolist():
        raise InputError(
            f"the households hold {people[g]:,.10g} people in '{axes.names.all[g]}', and the "
            f"initial values put {people[g] - left[g]:,.10g} there",
            'Give one compartment as "rest", and the others in the units of the households.',
            place,
        )
    pool = names.index(rest) if rest else table.argmax(axis=0)
    table[pool, np.arange(axes.size)] += left
    return Start(np.maximum(table, 0.0).ravel(), quotas=tuple(quotas))
