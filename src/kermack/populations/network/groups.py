"""The group of each node, from an attribute of the graph or from a table by node."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.errors import InputError, listing, unknown
from kermack.formats.reference import as_reference
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.populations.quotas import Axes
from kermack.populations.strata.names import Names, as_names, has_labels, is_pandas

if TYPE_CHECKING:
    from kermack.formats.graph import Graph

AXIS = "group"


@dataclass(frozen=True, eq=False)
class NodeGroups:
    """Node i is in the group `of[i]`. Parameters belong to who moves, or are `of_infector`."""

    graph: Graph
    axes: Axes
    of: np.ndarray
    of_infector: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def size(self) -> int:
        return self.axes.size

    @property
    def names(self) -> tuple[str, ...]:
        return self.axes.labels[AXIS]

    @cached_property
    def linked(self) -> tuple[tuple[int, int], ...]:
        """The pairs of groups such that an edge leads to the first from the second."""
        codes = self.of[self.graph.neighbours] * self.size + np.repeat(self.of, self.graph.degrees)
        return tuple(divmod(code, self.size) for code in np.unique(codes).tolist())

    def theirs(self, model: Model) -> tuple[str, ...]:
        return tuple(model.parameters.known(name) for name in self.of_infector)


def shapes_of(model: Model, values: Values) -> tuple[int, ...]:
    return tuple(int(np.size(values[name])) for name in model.parameters)


def read_groups(given: Any, graph: Graph, of_infector: Any, folder: Path | None) -> NodeGroups:
    """Groups are in the order of their names, unless they are given as lists of nodes."""
    if not isinstance(of_infector, list | tuple):
        raise InputError(
            "of_infector must be a list of parameters", 'Write of_infector = ["infectiousness"].'
        )
    order, notes = None, list[str]()
    if isinstance(given, str) and (given in graph.attributes or not os.path.exists(given)):
        if not graph.attributes:
            raise InputError(
                f"'{given}' is no file, and the nodes of this graph have no attributes",
                "Give a file with two columns: the node, and its group.",
            )
        if given not in graph.attributes:
            raise unknown("file or node attribute", given, graph.attributes)
        labels = list(graph.attributes[given])
    elif as_reference(given) is not None or (is_pandas(given) and given.ndim == 2):
        labels = _by_node(_from_table(given, graph, notes), graph, notes)
    elif isinstance(given, Mapping) or (is_pandas(given) and has_labels(given.index)):
        pairs = list(given.items())
        if all(isinstance(nodes, list | tuple | set | range | np.ndarray) for _, nodes in pairs):
            order = as_names(given)
            pairs = [(node, group) for group, nodes in pairs for node in nodes]
        labels = _by_node(pairs, graph, notes)
    elif np.ndim(given) == 1 and len(given) == graph.size:
        labels = list(given)
    else:
        raise InputError(
            f"groups does not give a group for each of the {graph.size:,} nodes",
            'Give a node attribute, a file of nodes and groups, or { staff = ["ann", "bo"], ... }.',
        )
    if missing := [k for k, label in enumerate(labels) if label is None or _is_blank(label)]:
        raise InputError(
            f"no group is given for node {listing(map(str, graph.names[missing]), 6)}",
            "Give each node one.",
        )
    labels = as_names(labels)
    used = set(labels)
    order = [name for name in order if name in used] if order else sorted(used, key=_naturally)
    names = Names(order, AXIS, None)
    of = names.positions(labels, lambda _: None).astype(np.int64)
    counts = (f"{name} ({n:,})" for name, n in zip(order, np.bincount(of), strict=True))
    notes.insert(0, f"The nodes are in {names.counted()}: {listing(counts)}.")
    return NodeGroups(graph, Axes(names, folder), of, tuple(map(str, of_infector)), tuple(notes))


def _is_blank(label: Any) -> bool:
    return str(label).strip() in ("", "nan", "<NA>")


def _naturally(name: str) -> list[Any]:
    """So that 2 comes before 10."""
    parts = re.split(r"(\d{1,18})", name)
    return [int(part) if k % 2 else part for k, part in enumerate(parts)] + [-1, name]


def _from_table(source: Any, graph: Graph, notes: list[str]) -> list[tuple[str, str]]:
    from kermack.formats.table import read_table

    table = read_table(source, ("id", "value"))
    nodes, columns = set(map(str, graph.names.tolist())), range(len(table.columns))
    ids, value = table.chosen("id"), table.chosen("value")
    if ids is None:
        known = [len(nodes.intersection(table.columns[k])) * (k != value) for k in columns]
        ids = int(np.argmax(known))
    others = [k for k in columns if k != ids]
    if value is None and len(others) > 1:
        others = [k for k in others if k in table.headed(("group",))]
    if value is None and len(others) != 1:
        raise table.ambiguous(("id", "value"))
    value = others[0] if value is None else value
    notes += table.notes
    pairs = list(zip(table.ids(ids), table.ids(value), strict=True))
    # In a table of nothing but names, only the graph tells a header from a node.
    if table.header and table.header[ids] in nodes.difference(table.columns[ids]):
        return [(table.header[ids], table.header[value]), *pairs]
    return pairs


def _by_node(pairs: Sequence[tuple[Any, Any]], graph: Graph, notes: list[str]) -> list[Any]:
    found: dict[str, Any] = {}
    for node, group in pairs:
        if str(first := found.setdefault(str(node), group)) != str(group):
            raise InputError(f"node '{node}' is in two groups, {first} and {group}", "Keep one.")
    labels = [found.pop(str(name), None) for name in graph.names.tolist()]
    if found:
        notes.append(
            f"{len(found):,} with a group are no nodes of the graph, and were left out: "
            f"{listing(found, 4)}."
        )
    return labels
