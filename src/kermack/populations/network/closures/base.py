"""What all closures share: the start, the disease-free state and the results by degree."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy import sparse

from kermack.engine.channels import Channels
from kermack.engine.solver import Solver, Step
from kermack.errors import InputError
from kermack.model.codegen import evaluate
from kermack.model.model import Model
from kermack.model.naive import naive_compartments, returned
from kermack.model.parameters import Values
from kermack.numerics.matrix import Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.populations.network.closures import infection as infections
from kermack.populations.network.closures.infection import Infection
from kermack.populations.network.degrees import Degrees
from kermack.populations.network.groups import NodeGroups, shapes_of
from kermack.populations.network.rules import NetworkRules, network_rules
from kermack.populations.network.start import Start
from kermack.system.system import System

if TYPE_CHECKING:
    from kermack.formats.graph import Graph

MAX_STATES = 20_000_000
NO_TALLIES = np.empty(0, dtype=int)  # a node counts, whichever compartment it is in


@dataclass(frozen=True, eq=False)
class SeededNetwork:
    """The network and its initial state. `kept` outlives the system, for work on the graph."""

    degrees: Degrees
    fixed: bool  # the degrees do not depend on parameters
    graph: Graph | None
    start: Start
    kept: dict[str, Any]

    @property
    def people(self) -> float:
        """All nodes, in the units of the initial values."""
        return self.start.size * self.start.unit

    @property
    def class_of(self) -> np.ndarray:
        """For each node of the graph, the position of its degree."""
        assert self.graph is not None
        return np.searchsorted(self.degrees.values, self.graph.degrees)

    def by_class(self, by_node: np.ndarray) -> np.ndarray:
        classes = self.class_of
        return np.array([np.bincount(classes, row) for row in by_node])

    # `shares` are those who start in each compartment: one column for all nodes, or one for each.

    def nodes(self, shares: np.ndarray) -> np.ndarray:
        """Compartments, each in every group in turn if there are any, by degrees."""
        if shares.shape[1] == 1:
            return self.people * shares * self.degrees.shares
        groups, count = self.start.groups, len(self.degrees.values)
        cells = self.class_of + (groups.of * count if groups else 0)
        table = [np.bincount(cells, row, count * (groups.size if groups else 1)) for row in shares]
        return self.start.unit * np.reshape(table, (-1, count))

    def pairs(self, shares: np.ndarray) -> np.ndarray:
        """Edges by such compartments of their ends, each counted both ways."""
        if shares.shape[1] == 1 or self.graph is None:
            return self.people * self.degrees.mean * (shares @ shares.T)
        if not (groups := self.start.groups):
            return self.start.unit * (shares @ (self.graph.adjacency() @ shares.T))
        rows, nodes = np.nonzero(shares)
        entries = (shares[rows, nodes], (rows * groups.size + groups.of[nodes], nodes))
        ends = sparse.csr_array(entries, (len(shares) * groups.size, self.graph.size))
        return self.start.unit * (ends @ self.graph.adjacency() @ ends.T).toarray()


class KnownGrowth(NextGeneration):
    """F and V, with the leading eigenvalues from a better route."""

    def __init__(self, f: Matrix, v: Matrix, growth_rate: float, radius: float) -> None:
        super().__init__(f, v)
        self.growth_rate, self._radius = growth_rate, radius

    @property
    def radius(self) -> float:
        return self._radius

    def first_order(self, changed: NextGeneration) -> float:
        return changed.radius


class _CheckedSolver(Solver):
    """Rates that change in time have to stay in range all the way."""

    check: Callable[[float], Any]

    def stretch(self, horizon: float, until: float = np.inf, **_: Any) -> Iterator[Step]:
        for step in super().stretch(horizon, until):
            for share in (0.25, 0.5, 0.75, 0.99):
                self.check(step.start + share * (step.end - step.start))
            yield step


class NetworkSystem(System, ABC):
    closure: ClassVar[str]
    assumes: ClassVar[str]  # completes "It assumes that"

    def __init__(self, model: Model, values: Values, network: SeededNetwork) -> None:
        self.model, self.rules = model, network_rules(model)
        self.network, self.degrees = network, network.degrees
        self.is_infected = np.array([name in model.roles.infected for name in model.compartments])
        self.notes = (*(network.graph.notes if network.graph else ()), *self.degrees.notes)
        if not self.rules.contact[np.isin(self.rules.flow, model.roles.new_infections)].all():
            self.notes += ("In R0 on a network, only contacts count as new infections.",)
        start = network.start
        self.groups: NodeGroups | None = start.groups
        self.shapes = shapes_of(model, values) if self.groups else None
        self.notes += self.groups.notes if self.groups else ()
        self._shares = start.by_node() if len(start.nodes) or self.groups else start.shares[:, None]
        channels, numbers = self._channels()
        super().__init__(channels, values, self._state(self._shares), numbers)
        if not self.rules.depends_on_time:
            self.rates(0.0)

    @abstractmethod
    def _channels(self) -> tuple[Channels, Sequence[Any]]:
        """The channels, which systems with the same degrees share, and this one's numbers."""

    @abstractmethod
    def _state(self, shares: np.ndarray) -> np.ndarray:
        """The state in which the nodes are in their compartments independently of each other."""

    def rates(self, t: float) -> np.ndarray:
        """Of the rules, each in the group where it is highest. One out of range is refused."""
        return self.rates_by_group(t).max(axis=0)

    def rates_by_group(self, t: float) -> np.ndarray:
        """Groups by rules. A partner's factors are the highest that any group has."""
        if self.rules.depends_on_time or "rates" not in self._kept:
            self._kept["rates"] = rates = self._rates_by_group(t)
            return rates
        return self._kept["rates"]

    def _rates_by_group(self, t: float) -> np.ndarray:
        rules, groups = self.rules, self.groups
        if groups is None:
            return rules.rates(self.values, t)[None]
        rates = np.zeros((groups.size, len(rules.source)))
        for r in range(len(rules.source)):
            for sides in rules.sides(r, groups.theirs(self.model)):
                own, theirs = (evaluate(side, self.values, t) for side in sides)
                for side, value in zip(sides, (own, theirs), strict=True):
                    rules.require_in_range(r, side, value, t)
                rates[:, r] += own * np.max(theirs)
        return rates

    @property
    def _groups_differ(self) -> bool:
        return any(np.ptp(self.values[name]) for name in self.model.parameters if self.groups)

    def by_class(self, x: np.ndarray) -> np.ndarray:
        """Compartments by the closure's own classes of nodes. Without groups these are strata."""
        return self.by_stratum(x)

    def solver(self, **options: Any) -> Solver:
        if not self.rules.depends_on_time or options.get("frozen_at") is not None:
            return super().solver(**options)
        solver = _CheckedSolver(self.program, self.label, **options)
        solver.check = self.rates
        return solver

    def _refuse_above(self, states: int, most: int = MAX_STATES) -> None:
        if states > most:
            raise InputError(
                f"the {self.closure} closure would need {states:,} states here, above its limit "
                f"of {most:,}",
                "Choose another closure, such as pairwise, or lower the largest degree.",
            )

    def without_cases(self) -> np.ndarray:
        return self._state(self._undone(recovered=False))

    def without_history(self) -> np.ndarray:
        return self._state(self._undone(recovered=True))

    def _undone(self, *, recovered: bool) -> np.ndarray:
        """One table of where people go back to serves all nodes of a group, named or not."""
        if self.groups:
            shares = np.empty(self._shares.shape)
            for group in range(self.groups.size):
                own = self._shares[:, nodes := self.groups.of == group]
                shares[:, nodes] = self._returns(own.mean(axis=1), recovered) @ own
            return shares
        start = self.network.start
        shares = self._returns(start.counts / start.size, recovered) @ self._shares
        alike = np.ptp(shares, axis=1).max() < 1e-15
        return shares[:, :1] if alike else shares

    def _returns(self, shares: np.ndarray, recovered: bool) -> np.ndarray:
        naive = naive_compartments(self.model)
        pools = (shares * [name in naive for name in self.compartments])[:, None]
        goes = returned(self.model, pools + np.eye(len(pools)), recovered=recovered) - pools
        goes = np.where(goes > 1e-15, goes, 0.0)
        return goes / np.maximum(goes.sum(axis=0), 1e-300)

    def seeded(self, share: float) -> np.ndarray:
        """The state without infection, with this share of those at risk infected at random."""
        rules = self.rules
        moves = infections.generator(rules, 1.0 * (rules.contact & self.is_infected[rules.target]))
        step = np.eye(len(moves)) + share * moves / np.maximum(-moves.diagonal(), 1.0)
        seeded = self._state(step @ self._undone(recovered=True))
        return np.where(self._unexposed(), self.without_history(), seeded)

    def _unexposed(self) -> np.ndarray:
        """Marks the states of nodes that no edge leads to, where these are kept apart."""
        return np.zeros(self.size, dtype=bool)

    def _without_infection(self, t: float, growth_rate: float) -> np.ndarray:
        """The eigenvalues at a disease-free state: this one, and those of a node on its own."""
        well, rates = ~self.is_infected, np.unique(self.rates_by_group(t), axis=0)
        kept = independent_totals(self.rules)[:, well].any(axis=1).sum()
        values = np.array([growth_rate], dtype=complex)
        for alone in rates * ~self.rules.contact:
            own = np.linalg.eigvals(infections.generator(self.rules, alone)[np.ix_(well, well)])
            values = np.r_[values, own[np.argsort(np.abs(own))][kept:]]
        values.real[np.abs(values.real) < 1e-10 * rates.max()] = 0.0
        return np.sort(values)[::-1]

    def infection(self, t: float) -> Infection | None:
        """The natural history of one infection, if the model has a single one."""
        if self._groups_differ:
            return None
        return infections.find_infection(self.rules, self.rates(t), self.is_infected)

    def is_consistent(self, x: np.ndarray) -> bool:
        """Whether the counts of nodes and of edges could come from one network."""
        return True

    def by_degree(self, x: np.ndarray) -> np.ndarray | None:
        """Compartments by degrees."""
        return self.by_class(x)

    def describe(self, x: np.ndarray) -> dict[str, Any]:
        if (counts := self.by_degree(x)) is None:
            return {"by_degree": None}
        prevalence = counts[self.is_infected].sum(axis=0) / counts.sum(axis=0)
        table = {"degree": self.degrees.values, "share": self.degrees.shares}
        return {"by_degree": table | {"prevalence": prevalence}}


def independent_totals(rules: NetworkRules) -> np.ndarray:
    """A row for each set of compartments that rules join."""
    moves = infections.generator(rules, np.ones(len(rules.source)))
    return 1.0 * np.unique(infections.leads(np.abs(moves + moves.T)), axis=0)


def degree_axis(degrees: np.ndarray) -> dict[str, list[str]]:
    return {"degree": [str(round(k)) for k in degrees.tolist()]}
