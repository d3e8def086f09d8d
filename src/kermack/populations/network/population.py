"""The network population."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kermack.errors import InputError, NotApplicable, SourceLocation, listing
from kermack.populations.network.degrees import Degrees, DegreeSource
from kermack.populations.network.fit import CLOSURES, closure_name, fitting, misfit
from kermack.populations.network.groups import NodeGroups, read_groups
from kermack.populations.network.read_degrees import read_degrees
from kermack.populations.network.start import Start, read_start
from kermack.populations.population import Population, Setting

if TYPE_CHECKING:
    from kermack.formats.graph import Graph
    from kermack.system.process import Process
    from kermack.system.system import System


class Network(Population):
    """People are nodes, and infection passes along edges: `beta*S*I/N` is `beta` for each S-I edge.

    Args:
        edges: A file, a NetworkX graph, an adjacency matrix or pairs of nodes.
        degrees: In place of `edges`, those of a random graph: shares by degree, a named or
            `scipy.stats` distribution, a file, each node's degree, or a graph.
        closure: The equations: annealed, pairwise, individual, edge-based, effective-degree or
            super-compact.
        size: The number of nodes of a random graph.
        weight: Names the edges' weights, which multiply the rate.
        directed: Whether an edge infects only from its source to its target.
        groups: With `edges`, a node attribute, a table by node, or each group's nodes. Parameters,
            initial values and results are then by group.
        of_infector: The parameters by group that belong to the infector, and not the node that
            moves.

    Examples:
        >>> contacts = Network(degrees={"distribution": "poisson", "mean": 8})
    """

    kind: ClassVar[str] = "network"
    _numbers_may_vary: ClassVar[bool] = False

    @property
    def _folder(self) -> Path | None:
        place = self._locations.get("groups")
        return Path(place.file).parent if place and place.file else None

    def __init__(
        self,
        edges: Any = None,
        *,
        degrees: Any = None,
        closure: str = "pairwise",
        size: float | str | None = None,
        weight: str | int | bool | None = None,
        directed: bool | None = None,
        groups: Any = None,
        of_infector: Sequence[str] = (),
    ) -> None:
        if (edges is None) == (degrees is None):
            raise InputError(
                "a network needs exactly one of 'edges' and 'degrees'",
                'For example: edges = "contacts.csv", or degrees = { 2 = 0.5, 4 = 0.5 }.',
            )
        if edges is None and (weight is not None or directed is not None):
            raise InputError("'weight' and 'directed' go with 'edges'", "Remove them.")
        if edges is not None and size is not None:
            raise InputError("'size' goes with 'degrees': a graph has its own", "Remove it.")
        if groups is not None and edges is None:
            raise InputError(
                "'groups' go with 'edges': a degree distribution has no named nodes",
                'Give the graph, or use kind = "groups" with a contact matrix.',
                self._locations.get("groups"),
            )
        if of_infector and groups is None:
            raise InputError("'of_infector' goes with 'groups'", "Remove it.")
        self.closure = closure_name(closure)
        self.graph = None if edges is None else _graph(edges, weight=weight, directed=directed)
        self._size = size
        self._source = Degrees.of(self.graph.degrees) if self.graph else _distribution(degrees)
        self._kept: dict[str, Any] = {}  # what the closures derive from the graph
        self._groups: NodeGroups | None = None
        if groups is not None and self.graph:
            try:
                self._groups = read_groups(groups, self.graph, of_infector, self._folder)
            except InputError as error:
                error.place = error.place or self._locations.get("groups")
                raise

    def _spread(self, name: str, table: Any, place: SourceLocation) -> np.ndarray:
        if self._groups is None:
            raise InputError(
                f"parameter '{name}' is not a number or an expression",
                "For a list, a table or a file by group, give the network groups.",
                place,
            )
        return self._groups.axes.spread(name, table, place)

    def with_closure(self, closure: str) -> Network:
        """The same network under another closure."""
        new = copy.copy(self)
        new.closure = closure_name(closure)
        return new

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": {}}

    def _degrees(self, setting: Setting) -> Degrees:
        return self._source.evaluated(setting.values, setting.where("population.degrees"))

    def _start(self, setting: Setting) -> Start:
        if self._groups is None and any(isinstance(v, np.ndarray) for v in setting.values.values()):
            raise NotApplicable(
                "on a network without groups, all nodes have the same rates",
                "Put the nodes in groups, and name those.",
                setting.where("population"),
            )
        try:
            if self._groups:
                self._groups.theirs(setting.model)
        except InputError as error:
            error.place = self._locations.get("of_infector")
            raise
        if self.graph is not None:
            return read_start(setting, self.graph, float(self.graph.size), groups=self._groups)
        if self._size is None:
            listed = self._source.nodes if isinstance(self._source, Degrees) else None
            return read_start(setting, None, None, listed)
        place = setting.where("population.size")
        size = setting.values.number(self._size, "the size of the network", place)
        if size < 2:
            raise InputError(f"a network of size {size:g} is empty", "Give 2 nodes or more.", place)
        return read_start(setting, None, size)

    def _system(self, setting: Setting) -> System:
        from kermack.populations.network.closures.base import SeededNetwork
        from kermack.populations.network.closures.build import SYSTEMS

        if reason := misfit(self.closure, setting.model, self.graph, self._groups):
            others = fitting(setting.model, self.graph, self._groups)
            raise NotApplicable(
                reason,
                f"Set closure to one that fits: {listing(others)}.",
                setting.where("population.closure"),
            )
        fixed = isinstance(self._source, Degrees)
        network = SeededNetwork(
            self._degrees(setting), fixed, self.graph, self._start(setting), self._kept
        )
        system = SYSTEMS[self.closure](setting.model, setting.values, network)
        if not setting.initial:
            system.notes += ("No initial values were given: every node is susceptible.",)
        return system

    def _process(self, setting: Setting) -> Process:
        from kermack.populations.network.process import NetworkProcess

        return NetworkProcess(self._start(setting), self.graph or self._degrees(setting), setting)

    def _variants(self, setting: Setting) -> dict[str, Population | str]:
        """This network under each closure, or the reason why that one does not fit."""
        return {
            name: misfit(name, setting.model, self.graph, self._groups) or self.with_closure(name)
            for name in CLOSURES
        }

    def __repr__(self) -> str:
        what = f"{self.graph.size:,} nodes" if self.graph else "by degrees"
        return f"<Network {what}; {self.closure}>"


def _graph(edges: Any, **options: Any) -> Graph:
    from kermack.formats.graph_sources import as_graph

    return as_graph(edges, **options)


def _distribution(given: Any) -> DegreeSource:
    if isinstance(given, Mapping) and set(given) == {"edges"}:
        given = _graph(given["edges"])
    elif not any(hasattr(given, mark) for mark in ("adjacency", "tocsr")):
        return read_degrees(given)
    graph = _graph(given)
    if graph.directed or graph.weighted:
        raise InputError(
            "degrees would ignore this graph's weights and direction", "Give it as edges."
        )
    return Degrees.of(graph.degrees, graph.notes)
