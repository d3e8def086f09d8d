"""The initial values on a network: totals, "rest", and compartments given node by node."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sympy import Expr

from kermack.errors import InputError, SourceLocation
from kermack.formats.reference import FileReference
from kermack.model.naive import naive_compartments
from kermack.populations.network.groups import AXIS, NodeGroups
from kermack.populations.population import Setting
from kermack.populations.quotas import Quota, expected

if TYPE_CHECKING:
    from kermack.formats.graph import Graph

_NUMBER = str | numbers.Number | Expr | None


@dataclass(frozen=True, eq=False)
class Start:
    """Node `nodes[i]` starts in compartment `states[i]`; the other nodes share out `spread`.

    `size` and `spread` count nodes, and need not be whole. Results are multiplied by `unit`, which
    is 1/`size` if the values were fractions. With fractions and no known size, `size` is 1.
    With `groups`, they share it out as in `by_group`: the compartment `pool` takes those whom
    the `quotas` leave.
    """

    size: float
    unit: float
    spread: np.ndarray  # by compartment
    nodes: np.ndarray
    states: np.ndarray
    groups: NodeGroups | None = None
    quotas: tuple[Quota, ...] = ()
    pool: int = 0

    @property
    def counts(self) -> np.ndarray:
        """Nodes in each compartment."""
        return self.spread + np.bincount(self.states, minlength=len(self.spread))

    @property
    def shares(self) -> np.ndarray:
        """The probability of each compartment for a node that is not named."""
        return self.spread / (self.spread.sum() or 1.0)

    @property
    def unnamed(self) -> np.ndarray:
        """The nodes in each group that are not named."""
        assert self.groups is not None
        return np.bincount(np.delete(self.groups.of, self.nodes), minlength=self.groups.size)

    @property
    def by_group(self) -> np.ndarray:
        """Compartments by groups: `spread`, as expected."""
        table = expected(self.quotas, len(self.spread), self.unnamed)
        table[self.pool] = self.unnamed - table.sum(axis=0)
        return table

    def by_node(self) -> np.ndarray:
        """Compartments by nodes: the probability of starting there."""
        if self.groups is None:
            probabilities = np.repeat(self.shares[:, None], round(self.size), axis=1)
        else:
            probabilities = (self.by_group.clip(0) / self.unnamed.clip(1))[:, self.groups.of]
        probabilities[:, self.nodes] = 0.0
        probabilities[self.states, self.nodes] = 1.0
        return probabilities


def read_start(
    setting: Setting,
    graph: Graph | None,
    size: float | None,
    usual: int | None = None,
    groups: NodeGroups | None = None,
) -> Start:
    """`size` is the number of nodes if that is fixed; `usual` serves where nothing else tells."""
    names = setting.model.compartments
    rest = setting.rest()
    if not setting.initial:
        naive = naive_compartments(setting.model)
        rest = next((name for name in names if name in naive), names[0])
    spread = np.zeros(len(names))
    placed: dict[int, int] = {}
    quotas: list[Quota] = []
    for k, name in enumerate(names):
        given, place = setting.initial.get(name, 0.0), setting.where(f"initial.{name}")
        if groups and name != rest and name in setting.initial and _is_by_group(given, groups):
            quotas += (own := groups.axes.quotas(setting, name))
            spread[k] = sum(quota.count for quota in own)
            continue
        if isinstance(given, _NUMBER):
            spread[k] = 0.0 if name == rest else setting.initial_number(name)
            continue
        for node in _named_nodes(given, graph, name, place):
            if placed.setdefault(node, k) != k and graph is not None:
                raise InputError(
                    f"node '{graph.names[node]}' is given two states, {names[placed[node]]} and "
                    f"{name}",
                    "Keep one.",
                    place,
                )

    total = float(spread.sum())
    if size is None:
        size = _size_from(setting, rest, total, usual)
    fractions = not placed and (0 < total < 1 if rest else math.isclose(total, 1, rel_tol=1e-6))
    if any(spread[names.index(name)] == 1 for name in setting.model.roles.infected):
        fractions = False  # I = 1 is one case, not everyone
    if fractions:
        spread *= (scale := size if rest else size / total)
        quotas = [replace(quota, count=quota.count * scale) for quota in quotas]
    left = size - len(placed) - float(spread.sum())
    if left < -1e-9 * size or (rest is None and left > 1e-9 * size):
        raise InputError(
            f"the initial values add up to {size - left:,.10g}, but the network has {size:,.10g} "
            "nodes",
            'Give counts that add up to that, fractions that add up to 1, or "rest" for one '
            "compartment.",
            setting.where("initial"),
        )
    if rest is not None:
        spread[names.index(rest)] = max(left, 0.0)
    nodes, states = np.array(list(placed), dtype=int), np.array(list(placed.values()), dtype=int)
    start = Start(size, 1 / size if fractions and size > 1 + 1e-6 else 1.0, spread, nodes, states)
    return _with_groups(start, groups, quotas, rest, setting) if groups else start


def _is_by_group(given: Any, groups: NodeGroups) -> bool:
    """A total, { group = ... }, or a table whose names are those of groups and of no nodes."""
    if not isinstance(given, Mapping):
        is_computed = isinstance(given, np.ndarray) and given.dtype.kind == "f"
        return (
            len(given) == groups.size < len(groups.of)
            if is_computed
            else isinstance(given, _NUMBER)
        )
    if np.iterable(given.get(AXIS)):
        return True
    keys = set(map(str, given))
    return bool(keys & set(groups.names)) and keys.isdisjoint(map(str, groups.graph.names.tolist()))


def _with_groups(
    start: Start, groups: NodeGroups, quotas: list[Quota], rest: str | None, setting: Setting
) -> Start:
    totals = [quota for quota in quotas if len(quota.strata) == groups.size] or quotas
    largest = max(totals, key=lambda quota: quota.count).compartment if quotas else 0
    pool = setting.model.compartments.index(rest) if rest else largest
    others = tuple(quota for quota in quotas if quota.compartment != pool and quota.count)
    start = replace(start, groups=groups, quotas=others, pool=pool)
    own = [q for q in quotas if q.compartment == pool and len(q.strata) < groups.size]
    table = start.by_group
    table[pool] -= expected(own, len(table), np.ones(groups.size))[pool]
    for quota in others:  # which may ask for nodes in a group that has none left
        table[pool, quota.strata] -= quota.count * (not start.unnamed[quota.strata].any())
    for g in np.flatnonzero(table[pool] < -1e-9 * start.size)[:1].tolist():
        raise InputError(
            f"the initial values put {start.unnamed[g] - table[pool, g]:,.10g} nodes in the group "
            f"'{groups.names[g]}', which has {start.unnamed[g]:,} to share out",
            "A total is spread over all groups. Lower it, or give it by group.",
            setting.where("initial"),
        )
    return start


def _size_from(setting: Setting, rest: str | None, total: float, usual: int | None) -> float:
    if rest is None and total > 0:
        return usual if usual and math.isclose(total, 1, rel_tol=1e-6) else total
    if rest is None:
        raise InputError(
            "the initial values are all 0", "Give some people.", setting.where("initial")
        )
    size = setting.values.get("N", usual or (1.0 if total < 1 else None))
    if not size or size < 0:
        raise InputError(
            '"rest" needs the number of nodes',
            f"Give {rest} as a number, or size = ... beside the degrees.",
            setting.where(f"initial.{rest}"),
        )
    return float(size)


def _named_nodes(
    given: Any, graph: Graph | None, name: str, place: SourceLocation | None
) -> list[int]:
    """From a table of 0 and 1 by name, a list of 0 and 1 for all nodes, or a list of names."""
    if graph is None:
        raise InputError(
            f"{name} is given by node, but a degree distribution has no named nodes",
            "Give a total, or give the network as edges.",
            place,
        )
    if isinstance(given, FileReference):
        given = _from_file(given)
    if isinstance(given, Mapping) or hasattr(given, "items"):
        pairs = list(given.items())
    elif not np.iterable(given):
        raise InputError(f"{name} is not a number or a table of nodes", "Give one.", place)
    else:
        entries = list(given)
        marks = len(entries) == graph.size and not isinstance(given, set | frozenset)
        numeric = marks and all(isinstance(v, numbers.Real | np.bool_) for v in entries)
        if numeric and all(0 <= v <= 1 for v in entries):
            return [k for k, v in enumerate(entries) if _is_marked(v, graph.names[k], name, place)]
        pairs = [(node, 1) for node in entries]
    positions = graph.positions([node for node, _ in pairs], place).tolist()
    marked = [_is_marked(value, node, name, place) for node, value in pairs]
    return list(itertools.compress(positions, marked))


def _from_file(reference: FileReference) -> Mapping[str, float]:
    from kermack.formats.tables import read_values

    column = read_values(reference)
    if column.ids is None:
        raise InputError(
            f"{column.table.name} does not say which node each value is for",
            "Give two columns: the node, and 1 or 0.",
            reference.place,
        )
    return dict(zip(column.ids, column.values.tolist(), strict=True))


def _is_marked(value: Any, node: Any, name: str, place: SourceLocation | None) -> bool:
    if not (isinstance(value, numbers.Real | np.bool_) and value in (0, 1)):
        raise InputError(
            f"node '{node}' is one person, so its value for {name} cannot be {value!r}",
            "Give 1 or 0.",
            place,
        )
    return bool(value)
