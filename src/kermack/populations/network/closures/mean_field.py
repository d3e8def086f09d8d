"""The closures in which neighbours are independent.

By degree (annealed; Pastor-Satorras and Vespignani 2001), or node by node (Van Mieghem, Omic and
Kooij 2009).
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from kermack.engine.channels import Channels
from kermack.errors import NotApplicable
from kermack.model.model import Model
from kermack.numerics.next_generation import NextGeneration
from kermack.populations.network.closures.base import (
    NO_TALLIES,
    KnownGrowth,
    degree_axis,
    independent_totals,
)
from kermack.populations.network.closures.closure import Closure
from kermack.populations.network.closures.contact_matrix import ContactMatrix, Spread
from kermack.populations.network.closures.infection import Infection
from kermack.populations.network.groups import NodeGroups
from kermack.populations.network.rules import network_rules
from kermack.populations.quotas import Quota
from kermack.system.early_spread import any_survives, require_counted_cases
from kermack.system.search import EquilibriumStates
from kermack.system.system import Formulas

_ALL_EIGENVALUES_UP_TO = 200  # states


def _mean_field(
    channels: Channels, emits: Any, of: Any = None, theirs: Sequence[str] = ()
) -> Channels:
    """A class has `emits @ x` neighbours of a kind whose counts are x, times its own number.

    The classes are the strata, or else `of` has the group of each.
    """
    model, rules, size = channels.model, network_rules(channels.model), emits.shape[1]
    is_shared, scale = emits.shape[0] == 1, sympy.Dummy()
    fields = {state: channels.state(k * size, size) for k, state in enumerate(model.states)}
    fields[scale] = channels.number(size if is_shared else 1)

    def by_class(side: sympy.Expr) -> sympy.Expr:
        if of is None or (field := channels.apply([side])[0]).size == 1:
            return side
        fields[symbol := sympy.Dummy()] = channels.gather(field, of)
        return symbol

    @cache
    def neighbours(partner: int, infectiousness: sympy.Expr) -> sympy.Expr:
        field = fields[state := model.states[partner]]
        if infectiousness != 1:
            (field,) = channels.apply([by_class(infectiousness) * state], fields)
        fields[symbol := sympy.Dummy()] = channels.sum(emits, field, shared=is_shared)
        return scale * symbol

    rates = [sympy.S.Zero] * len(model.flows)
    for r, (source, partner) in enumerate(zip(rules.source, rules.partner, strict=True)):
        for own, infectiousness in rules.sides(r, theirs):
            met = neighbours(partner, infectiousness) if partner >= 0 else 1
            rates[rules.flow[r]] += by_class(own) * model.states[source] * met
    steps, each = model.kinetics.stoichiometry, sparse.eye_array(size)
    for flow, flux in enumerate(channels.apply(rates, fields)):
        changes = None if of is None else sparse.kron(steps[:, [flow]], each)
        channels.add(flux, changes, flow=flow, strata=of)
    return channels


def _in_groups(
    model: Model, groups: NodeGroups, shapes: Sequence[int], emits: Any, of: np.ndarray
) -> Channels:
    sums = sparse.coo_array((np.ones(len(of)), (of, np.arange(len(of)))), (groups.size, len(of)))
    people = sparse.kron(sparse.eye_array(len(model.compartments)), sums, format="csr")
    channels = Channels(model, groups.axes.labels, shapes=shapes, people=people, tallies=NO_TALLIES)
    return _mean_field(channels, emits, of, groups.theirs(model))


@lru_cache(maxsize=16)
def _annealed(model: Model, degrees: bytes) -> Channels:
    axes = degree_axis(k := np.frombuffer(degrees))
    return _mean_field(Channels(model, axes, tallies=NO_TALLIES), k[None, :])


class MeanField(Closure):
    contacts: ContactMatrix
    _group_of: np.ndarray  # each class, if there are groups

    def by_class(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(len(self.compartments), -1)

    def _by_stratum(self, by_class: np.ndarray) -> np.ndarray:
        return np.bincount(self._group_of, by_class) if self.groups else by_class

    def _grouped(self, emits: Callable[[], Any]) -> Channels:
        assert self.groups is not None and self.shapes is not None
        kept, key = self.network.kept, (self.model, self.shapes)
        if kept.get(self.closure, [None])[0] != key:
            channels = _in_groups(self.model, self.groups, self.shapes, emits(), self._group_of)
            kept[self.closure] = key, channels
        return kept[self.closure][1]

    def conserved(self, t: float) -> Any:
        each = sparse.eye_array(self.size // len(self.compartments))
        laws = sparse.kron(independent_totals(self.rules), each, format="csr")
        return laws.toarray() if self.size <= _ALL_EIGENVALUES_UP_TO else laws

    @property
    def infecting_flows(self) -> Collection[int]:
        rules = self.rules
        return set(rules.flow[rules.contact & ~self.is_infected[rules.source]].tolist())

    def next_generation(self, t: float, x: np.ndarray) -> NextGeneration:
        general = super().next_generation(t, x)
        if general.f.is_small:
            return general
        f, v = self.contacts.on_cycles(general.f), general.v
        if (history := self.infection(t)) is None:
            return NextGeneration(f, v)
        radius = self.contacts.among(np.maximum(self.by_class(x)[history.susceptible], 0.0)).radius
        return KnownGrowth(f, v, history.growth_rate(radius), history.dose * radius)

    def _unexposed(self) -> np.ndarray:
        return np.tile(self.contacts.is_unexposed, len(self.compartments))

    def _endemic(self, t: float) -> EquilibriumStates:
        """With a concave response, each part of the network has at most one endemic state."""
        history = self.infection(t)
        if history is None or (times := history.time_away()) is None:
            return super()._endemic(t)
        people, dose, away = self.by_class(self.initial).sum(axis=0), history.dose, times.sum()
        spread = self.contacts.among(people)
        if not (parts := spread.sustaining(dose)):
            return EquilibriumStates([], complete=True)

        def response(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return dose * h / (1 + away * h), dose / (1 + away * h) ** 2

        hazard = spread.sustained(response, dose, None)
        shares = np.outer(times, hazard)
        shares[history.susceptible] = 1.0
        x = (shares * people / (1 + away * hazard)).ravel()
        note = (
            f"Infection sustains itself in {parts:,} separate parts of the graph. The endemic "
            "state that is listed has it in all of them; those that leave some out are unstable."
        )
        return EquilibriumStates([x], complete=parts == 1, notes=(note,) * (parts > 1))

    def _one_epidemic(self) -> Infection | None:
        history = None if self.model.depends_on_time else self.infection(0.0)
        return history if history is not None and history.immunises else None

    def attack_rate_limit(self) -> np.ndarray | None:
        if (history := self._one_epidemic()) is None:
            return None
        susceptible = self.by_class(self.without_cases())[history.susceptible]
        cases = self.by_class(self.initial)[self.is_infected].sum(axis=0)
        response, origins = partial(_infected_once, history.dose), cases if cases.any() else None
        exposure = self.contacts.among(susceptible).sustained(response, history.dose, origins)
        return self._by_stratum(-susceptible * np.expm1(-exposure))

    def infections_to_come(self) -> np.ndarray | None:
        if (history := self._one_epidemic()) is None:
            return None
        people = self.by_class(self.initial)
        doses = history.infectivity @ np.linalg.solve(history.leaving, people[history.infected])
        spread = Spread(self.contacts, people[history.susceptible])
        exposure = spread.started(partial(_infected_once, history.dose), doses)
        return self._by_stratum(-spread.susceptible * np.expm1(-exposure))


def _infected_once(dose: float, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return -dose * np.expm1(-exposure), dose * np.exp(-exposure)


class Annealed(MeanField):
    closure = "annealed"
    assumes = "partners change all the time, so that only a node's degree matters"
    between_groups = "It ignores which groups the edges join."

    def _channels(self) -> tuple[Channels, Sequence[Any]]:
        degrees = self.degrees.values.astype(float)
        if self.groups:  # the classes are the degrees that occur in each group
            cells = self.groups.of * len(degrees) + self.network.class_of
            self._cells, self._class_of = np.unique(cells, return_inverse=True)
            self._group_of, ranks = np.divmod(self._cells, len(degrees))
            degrees = degrees[ranks]
        self._refuse_above(len(degrees) * len(self.is_infected))
        stubs = self.network.people * self.degrees.mean
        self.contacts = ContactMatrix(degrees[:, None], degrees[None, :] / stubs)
        if self.groups:
            return self._grouped(lambda: degrees[None, :]), [degrees / stubs]
        return _annealed(self.model, degrees.tobytes()), [degrees / stubs]

    def _state(self, shares: np.ndarray) -> np.ndarray:
        nodes = self.network.nodes(shares)
        return (nodes.reshape(len(shares), -1)[:, self._cells] if self.groups else nodes).ravel()

    def by_degree(self, x: np.ndarray) -> np.ndarray:
        if not self.groups:
            return self.by_class(x)
        ranks = self._cells % len(self.degrees.values)
        return np.array([np.bincount(ranks, row) for row in self.by_class(x)])

    def label(self, index: int) -> str:
        if not self.groups:
            return super().label(index)
        row, k = divmod(index, len(self._cells))
        group, rank = divmod(self._cells[k], len(self.degrees.values))
        return f"{self.compartments[row]}[{self.groups.names[group]} / {self.degrees.values[rank]}]"

    def formulas(self, t: float) -> Formulas:
        return self._formulas(t, "neighbour_degree", once=False)

    def outbreak_probability(self, t: float) -> float:
        self._require_first_cases(t)
        survival = np.zeros(self.size)
        survival[self.infected] = self.early_spread(t).survival
        if not self.groups:
            return self._any_survives(self.by_class(survival))
        start, by_node = self.network.start, self.by_class(survival)[:, self._class_of]
        chances = list(by_node[start.states, start.nodes])
        cases = list(1.0 * self.is_infected[start.states])
        pools = [
            Quota(start.pool, n, np.array([g])) for g, n in enumerate(start.by_group[start.pool])
        ]
        for quota in [*start.quotas, *pools]:
            if self.is_infected[quota.compartment] and quota.count > 1e-9:
                require_counted_cases(quota.count)
                among = np.isin(self.groups.of, quota.strata)
                among[start.nodes] = False
                chances.append(by_node[quota.compartment, among].mean())
                cases.append(quota.count)
        return any_survives(np.minimum(chances, 1.0), np.array(cases))


class Individual(MeanField):
    closure = "individual"
    assumes = "the states of neighbours are independent, which overstates the spread"

    def _channels(self) -> tuple[Channels, Sequence[Any]]:
        graph, kept, unit = self.network.graph, self.network.kept, self.network.start.unit
        assert graph is not None
        self._refuse_above(graph.size * len(self.is_infected))
        if kept.get("unit") != unit:
            contacts = ContactMatrix(sparse.eye_array(graph.size), graph.adjacency().T / unit)
            kept.update(contacts=contacts, unit=unit)
        self.contacts = kept["contacts"]
        if self.groups:
            self._group_of = self.groups.of
            return self._grouped(lambda: graph.adjacency().T), [1 / unit]
        if kept.get("model") is not self.model:
            axes = {"node": tuple(map(str, graph.names.tolist()))}
            channels = Channels(self.model, axes, tallies=NO_TALLIES)
            kept.update(channels=_mean_field(channels, graph.adjacency().T), model=self.model)
        return kept["channels"], [1 / unit]

    def _state(self, shares: np.ndarray) -> np.ndarray:
        return (shares * np.full(round(self.network.start.size), self.network.start.unit)).ravel()

    def by_degree(self, x: np.ndarray) -> np.ndarray:
        return self.network.by_class(self.by_class(x))

    def label(self, index: int) -> str:
        assert self.network.graph is not None
        row, node = divmod(index, self.network.graph.size)
        return f"{self.compartments[row]}[{self.network.graph.names[node]}]"

    def formulas(self, t: float) -> Formulas:
        return self._formulas(t, "spectral_radius", once=False)

    def eigenvalues(self, t: float, x: np.ndarray) -> np.ndarray:
        alone = self.is_infected[self.rules.partner[self.rules.contact]].all()
        if self.size <= _ALL_EIGENVALUES_UP_TO or x[self.infected].any() or not alone:
            return super().eigenvalues(t, x)
        return self._without_infection(t, self.next_generation(t, x).growth_rate)

    def outbreak_probability(self, t: float) -> float:
        raise NotApplicable(
            "the individual closure gives no outbreak probability",
            "Use simulate, or the pairwise closure for a random network with the same degrees.",
        )
