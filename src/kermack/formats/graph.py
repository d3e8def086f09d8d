"""A contact graph in compressed sparse rows, with its nodes' names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing, unknown

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_NODES = 2**31 - 1
BOTH_WAYS = "Every edge is listed in both directions, and was counted once."
_MOST_NAMES_TO_SEARCH = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A graph without self-loops or repeated pairs, from `read_graph` or `random_graph`.

    Node `i` can infect `neighbours[starts[i]:starts[i + 1]]`, which ascend. An undirected edge
    is stored both ways. `weights`, all positive, lie beside `neighbours`. Without `labels` the
    nodes are named 0, 1, 2, ... Each of `attributes` has a value for every node, or None.
    """

    starts: np.ndarray  # int64
    neighbours: np.ndarray  # int32
    weights: np.ndarray | None = None
    directed: bool = False
    labels: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    attributes: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.starts) - 1

    @property
    def edge_count(self) -> int:
        return len(self.neighbours) // (1 if self.directed else 2)

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    @property
    def names(self) -> np.ndarray:
        return np.arange(self.size) if self.labels is None else self.labels

    @cached_property
    def degrees(self) -> np.ndarray:
        """How many nodes each can infect."""
        return np.diff(self.starts).astype(np.int32)

    def adjacency(self) -> csr_array:
        """The matrix whose entry (i, j) is the weight of the edge along which i infects j."""
        from scipy.sparse import csr_array

        weights = np.ones(len(self.neighbours)) if self.weights is None else self.weights
        starts = self.starts.astype(np.int32) if self.starts[-1] <= MAX_NODES else self.starts
        return csr_array((weights, self.neighbours, starts), shape=(self.size,) * 2, copy=True)

    def positions(self, names: Iterable[Any], place: SourceLocation | None = None) -> np.ndarray:
        """Where the named nodes are. A name matches as text, so that 7 and "7" are one node."""
        return np.array([self._position(name, place) for name in names], dtype=np.int64)

    def to_networkx(self) -> Any:
        try:
            import networkx as nx
        except ModuleNotFoundError:
            raise InputError("NetworkX is not installed", "Run: pip install networkx") from None

        graph = nx.DiGraph() if self.directed else nx.Graph()
        names = self.names
        graph.add_nodes_from(names.tolist())
        ends = [np.repeat(names, self.degrees).tolist(), names[self.neighbours].tolist()]
        if self.weights is None:
            graph.add_edges_from(zip(*ends, strict=True))
        else:
            graph.add_weighted_edges_from(zip(*ends, self.weights.tolist(), strict=True))
        return graph

    def _position(self, name: Any, place: SourceLocation | None) -> int:
        text = str(name)
        if self.labels is None:
            if text.isdecimal() and len(text) < 11 and int(text) < self.size:
                return int(text)
            remedy = f"The nodes are numbered from 0 to {self.size - 1}."
            raise InputError(f"unknown node '{text}'", remedy, place)
        if text in self._by_name:
            return self._by_name[text]
        if self.size <= _MOST_NAMES_TO_SEARCH:
            raise unknown("node", text, self._by_name, place)
        raise InputError(
            f"unknown node '{text}'", f"The nodes are {listing(self._by_name)}.", place
        )

    @cached_property
    def _by_name(self) -> dict[str, int]:
        return {str(name): k for k, name in enumerate(self.names.tolist())}

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __repr__(self) -> str:
        traits = ", directed" * self.directed + ", weighted" * self.weighted
        return f"<Graph of {self.size:,} nodes and {self.edge_count:,} edges{traits}>"


def from_pairs(
    sources: np.ndarray,
    targets: np.ndarray,
    size: int,
    *,
    weights: np.ndarray | None = None,
    directed: bool = False,
    labels: np.ndarray | None = None,
    notes: Sequence[str] = (),
    attributes: Mapping[str, Sequence[Any]] | None = None,
    place: SourceLocation | None = None,
) -> Graph:
    """The simple graph on `size` nodes with edges between the given positions.

    Weights of a repeated pair add up. A directed graph in which every edge has an equal reverse
    spreads infection as the undirected one does, and is returned as that.
    """
    from scipy.sparse import coo_array

    if size > MAX_NODES:
        raise InputError(f"a graph holds at most {MAX_NODES:,} nodes", "Use a smaller one.", place)
    notes = list(notes)
    values = np.ones(len(sources)) if weights is None else weights
    check_weights(values, sources, targets, labels, place)
    loops = sources == targets
    absent = (values == 0) & ~loops
    if loops.any():
        notes.append(f"Dropped {counted(loops.sum(), 'self-loop')}.")
    if absent.any():
        notes.append(f"Dropped {counted(absent.sum(), 'edge')} of weight 0.")
    kept = ~(loops | absent)
    if not kept.any():
        cause = "it has no nodes" if size == 0 else "no edge joins two different nodes"
        raise InputError(f"the graph is empty: {cause}", "Give at least one edge.", place)

    matrix = coo_array((values[kept], (sources[kept], targets[kept])), shape=(size, size)).tocsr()
    if weights is None:
        matrix.data[:] = 1
    reverse = matrix.T.tocsr()
    mirrored = _equal(matrix, reverse)
    listed = int(kept.sum())
    if mirrored:
        if not directed:
            notes.append(BOTH_WAYS)
        repeats, directed = listed - matrix.nnz, False
    elif directed:
        repeats = listed - matrix.nnz
    else:
        matrix = matrix + reverse
        repeats = listed - matrix.nnz // 2
    if repeats:
        added = "" if weights is None else ", adding their weights"
        notes.append(f"Merged {counted(repeats, 'repeated pair')}{added}.")
    if not np.isfinite(matrix.data).all():
        raise InputError("the weights are too large to add up", "Use a larger unit.", place)
    matrix.sort_indices()
    return Graph(
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int32, copy=False),
        None if weights is None else matrix.data,
        directed,
        labels,
        tuple(notes),
        attributes or {},
    )


def counted(number: Any, thing: str) -> str:
    return f"{int(number):,} {thing}{'' if number == 1 else 's'}"


def _equal(one: csr_array, other: csr_array) -> bool:
    return (
        np.array_equal(one.indptr, other.indptr)
        and np.array_equal(one.indices, other.indices)
        and np.allclose(one.data, other.data, rtol=1e-12, atol=0)
    )


def check_weights(
    weights: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray | None,
    place: SourceLocation | None,
) -> None:
    wrong = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if len(wrong):
        k = wrong[0]
        one, other = (end[k] if labels is None else labels[end[k]] for end in (sources, targets))
        fault = "negative" if weights[k] < 0 else "not a finite number"
        raise InputError(
            f"the weight of the edge from {one} to {other} is {fault} ({weights[k]:g})",
            "A weight multiplies a rate, so it must be 0 or more.",
            place,
        )
