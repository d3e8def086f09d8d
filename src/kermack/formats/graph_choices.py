"""What a user may say about how edges are to be read, and the graph that follows from it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing, unknown
from kermack.formats.graph import Graph, from_pairs

KEYS = ("source", "target", "weight", "directed", "repeats", "id")
_WEIGHT_NAMES = ("weight", "weights", "value", "duration", "count")
ASYMMETRIC = "The matrix is not symmetric, so it was read as directed, from row to column."
TIMES_UNUSED = "The times in the file went unused: every edge is always there."
_MOST_NUMBERED = 5_000_000


@dataclass(frozen=True)
class Choices:
    """`source`, `target` and `weight` name columns or attributes, and `id` names the nodes."""

    source: Any = None
    target: Any = None
    weight: Any = None
    directed: bool | None = None
    repeats: str = "merge"
    id: str | None = None
    place: SourceLocation | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.directed, bool | None):
            raise InputError("directed must be true or false", "Write it unquoted.", self.place)
        if self.repeats not in ("merge", "count"):
            raise unknown("way to treat repeats", str(self.repeats), ["merge", "count"], self.place)
        for key in ("source", "target", "weight", "id"):
            if not isinstance(getattr(self, key), str | int | np.integer | None):
                raise InputError(f"{key} must be a name or a position", "", self.place)
        if self.weight is False:
            object.__setattr__(self, "weight", None)
        if self.repeats == "count" and self.weight is not None:
            raise InputError(
                'a weight and repeats = "count" both set the weights', "Keep one.", self.place
            )

    @property
    def weight_attribute(self) -> str | None:
        return (
            "weight" if self.weight is True else None if self.weight is None else str(self.weight)
        )

    def refuse(self, keys: Iterable[str], what: str) -> None:
        for key in keys:
            if getattr(self, key) is not None:
                raise InputError(f"'{key}' does not apply to {what}", "Remove it.", self.place)

    def build(self, sources: np.ndarray, targets: np.ndarray, size: int, **given: Any) -> Graph:
        """As `from_pairs`, but what the user chose comes before what the source says."""
        if self.repeats == "count":
            given["weights"] = np.ones(len(sources))
        if self.directed is not None:
            given["directed"] = self.directed
        given["place"] = given.get("place") or self.place
        return from_pairs(sources, targets, size, **given)


@dataclass
class GraphBuilder:
    """Nodes and edges as a graph file or a NetworkX object declares them, one by one."""

    choices: Choices
    place: SourceLocation | None = None
    positions: dict[Any, int] = field(default_factory=dict)
    names: dict[int, Any] = field(default_factory=dict)
    node_attributes: dict[str, dict[int, Any]] = field(default_factory=dict)
    edge_attributes: set[str] = field(default_factory=set)
    edges: list[tuple[Any, Any, bool, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # The attribute that names the nodes when the user chooses none, if it tells them all apart.
    usual_name: str | None = None

    def add_node(self, key: Any, attributes: Mapping[str, Any], line: int | None = None) -> None:
        if key is None or key in self.positions:
            cause = "a node has no id" if key is None else f"node '{key}' is declared twice"
            raise InputError(cause, "Give each node an id of its own.", self._at(line))
        for attribute, value in attributes.items():
            values = self.node_attributes.setdefault(str(attribute), {})
            if isinstance(value, str | int | float | np.generic):  # others need not pickle
                values[len(self.positions)] = value
        name = attributes.get(self.choices.id or self.usual_name or "")
        if name is not None:
            self.names[len(self.positions)] = name
        self.positions[key] = len(self.positions)

    def add_numbered_nodes(self, count: int, line: int | None) -> None:
        """Nodes 1 to `count`, for the formats that only state how many there are."""
        if count > _MOST_NUMBERED:
            cause = f"{count:,} nodes are above the limit of {_MOST_NUMBERED:,} for this format"
            raise InputError(cause, "Save the graph as an edge list.", self._at(line))
        self.positions = {k + 1: k for k in range(count)}

    def add_edge(
        self,
        ends: tuple[Any, Any],
        directed: bool,
        attributes: Mapping[str, Any],
        line: int | None = None,
    ) -> None:
        if ends[0] is None or ends[1] is None:
            raise InputError("an edge lacks its source or its target", "Add it.", self._at(line))
        self.edge_attributes.update(attributes)
        weight = attributes.get(self.choices.weight_attribute or "")
        try:
            self.edges.append((*ends, directed, None if weight is None else float(weight)))
        except (TypeError, ValueError, OverflowError):
            cause = f"the weight of the edge from {ends[0]} to {ends[1]} is not a number"
            raise InputError(cause, "Choose another attribute.", self._at(line)) from None

    def add_valued_edge(
        self, ends: tuple[int, int], directed: bool, value: str | None, line: int | None
    ) -> None:
        """For the formats in which an edge has one number, which is 1 if it is left out."""
        try:
            weight = float(value or 1)
        except ValueError:
            remedy = "Write it plainly, with a point for decimals."
            raise InputError(f"{value!r} is not a number", remedy, self._at(line)) from None
        is_telling = weight != 1 or self.choices.weight is not None
        self.add_edge(ends, directed, {"weight": weight} if is_telling else {}, line)

    def note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def graph(self) -> Graph:
        self.choices.refuse(("source", "target"), "a graph that names its edges' ends itself")
        sources, targets = (self._ends(side) for side in (0, 1))
        one_way = np.array([edge[2] for edge in self.edges], dtype=bool)
        weights = self._weights()
        if one_way.any() and self.choices.directed is not False:
            back = ~one_way & (sources != targets)
            sources, targets = np.r_[sources, targets[back]], np.r_[targets, sources[back]]
            weights = None if weights is None else np.r_[weights, weights[back]]
        elif self.choices.directed and len(one_way):
            raise InputError(
                "this graph says that its edges have no direction",
                "Remove directed = true, or save it as a directed graph.",
                self.choices.place,
            )
        return self.choices.build(
            sources,
            targets,
            len(self.positions),
            weights=weights,
            labels=self._labels(),
            directed=bool(one_way.any()),
            notes=self.notes,
            attributes={
                name: [*map(values.get, range(len(self.positions)))]
                for name, values in self.node_attributes.items()
            },
            place=self.place,
        )

    def _ends(self, side: int) -> np.ndarray:
        try:
            return np.array([self.positions[edge[side]] for edge in self.edges], dtype=np.int64)
        except KeyError as missing:
            cause = f"an edge ends at node '{missing.args[0]}', which is not declared"
            raise InputError(cause, "Declare the node or remove the edge.", self.place) from None

    def _weights(self) -> np.ndarray | None:
        chosen = self.choices.weight_attribute
        known = sorted(map(str, self.edge_attributes))
        if chosen is None:
            if unused := [name for name in known if name.casefold() in _WEIGHT_NAMES]:
                self.notes.append(
                    f"The edges' {listing(unused)} went unused: every edge counts the same unless "
                    f'you choose a weight, as in weight = "{unused[0]}".'
                )
            return None
        if self.edges and chosen not in known:
            raise unknown("edge attribute", chosen, known, self.choices.place or self.place)
        for source, target, _, weight in self.edges:
            if weight is None:
                cause = f"the edge from {source} to {target} has no {chosen}"
                raise InputError(cause, "Give every edge a weight.", self.place)
        return np.array([edge[3] for edge in self.edges], dtype=float)

    def _labels(self) -> np.ndarray:
        size, chosen = len(self.positions), self.choices.id
        use_names = len({str(name) for name in self.names.values()}) == size
        if chosen not in (None, "id") and not use_names:
            if chosen not in self.node_attributes:
                known = ["id", *sorted(map(str, self.node_attributes))]
                raise unknown("node attribute", str(chosen), known, self.choices.place)
            cause = f"'{chosen}' does not give each node a name of its own"
            raise InputError(cause, "Choose another attribute.", self.choices.place or self.place)
        names = self.names.values() if use_names else self.positions
        return as_labels(np.fromiter(names, dtype=object, count=size), self.place)

    def _at(self, line: int | None) -> SourceLocation | None:
        return SourceLocation(self.place.file, line) if self.place and line else self.place


def as_labels(names: np.ndarray, place: SourceLocation | None) -> np.ndarray:
    """Distinct names, as integers if that changes how none of them is written."""
    if names.dtype.kind == "i":
        return names.astype(np.int64)
    texts = [
        str(int(name) if isinstance(name, float) and name.is_integer() else name)
        for name in names.tolist()
    ]
    if len(set(texts)) < len(texts):
        raise InputError(
            'two nodes have names that read the same, such as 1 and "1"',
            "Give all names one type.",
            place,
        )
    try:
        numbers = [int(text) for text in texts]
        if list(map(str, numbers)) == texts:
            return np.array(numbers, dtype=np.int64)
    except (ValueError, OverflowError):
        pass
    return names.astype(object)
