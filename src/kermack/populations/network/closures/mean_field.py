"""The closures in which neighbours are independent: by degree (annealed) or node by node."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from kermack.errors import NotApplicable
from kermack.numerics.matrix import DENSE_UP_TO, Matrix
from kermack.numerics.next_generation import NextGeneration
from kermack.populations.network.closures.base import KnownGrowth, NetworkSystem, independent_totals
from kermack.populations.network.closures.infection import Infection, generator
from kermack.populations.network.closures.mixing import Mixing, Spread
from kermack.system.branching import Branching
from kermack.system.system import Formulas, Found

_ARRAYS_UP_TO = 200  # states
Contacts = dict[tuple[int, int], np.ndarray]  # by source and target: the rate for each partner


class MeanField(NetworkSystem):
    """The state is compartments by places, flattened."""

    mixing: Mixing

    def _lay_out(self, places: int) -> None:
        self._refuse_above(places * len(self.compartments))
        self.infected = np.flatnonzero(np.repeat(self.is_infected, places))
        self._dense = places * len(self.compartments) <= _ARRAYS_UP_TO
        self._steady = None if self.rules.depends_on_time else self._tables(self.rates(0.0))

    def _tables(self, rates: np.ndarray) -> tuple[np.ndarray, Contacts]:
        rules, contacts = self.rules, Contacts()
        for r in np.flatnonzero(rules.contact).tolist():
            ends = int(rules.source[r]), int(rules.target[r])
            contacts.setdefault(ends, np.zeros(len(self.compartments)))[rules.partner[r]] += rates[
                r
            ]
        return generator(rules, rates * ~rules.contact), contacts

    @cached_property
    def _steady_counted(self) -> tuple[np.ndarray, Contacts] | None:
        return self._steady and self._tables(self.rates(0.0) * self._counted)

    def _at(self, t: float) -> tuple[np.ndarray, Contacts]:
        return self._steady or self._tables(self.rates(t))

    def label(self, index: int) -> str:
        assert self.places is not None
        compartment, place = divmod(index, len(self.places))
        return f"{self.compartments[compartment]}[{self.places[place]}]"

    def by_place(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(len(self.compartments), -1)

    def totals(self, x: np.ndarray) -> np.ndarray:
        return self.by_place(x).sum(axis=1)

    def rhs(self, t: float, x: np.ndarray) -> np.ndarray:
        moves, contacts = self._at(t)
        people = self.by_place(x)
        change = moves @ people
        for (source, target), rates in contacts.items():
            flow = people[source] * self.mixing(rates @ people)
            change[source] -= flow
            change[target] += flow
        return change.ravel()

    def incidence(self, t: float, x: np.ndarray) -> np.ndarray:
        moves, contacts = self._steady_counted or self._tables(self.rates(t) * self._counted)
        people = self.by_place(x)
        flow = -moves.diagonal() @ people
        for (source, _), rates in contacts.items():
            flow += people[source] * self.mixing(rates @ people)
        return flow

    def _kron(self, small: np.ndarray, large: Any) -> Any:
        """`large` may be a diagonal."""
        if self._dense:
            return np.kron(small, np.diag(large) if large.ndim == 1 else large.toarray())
        large = sparse.diags_array(large) if large.ndim == 1 else large
        return sparse.kron(sparse.csr_array(small), large, format="csr")

    def _per_person(self, moves: np.ndarray, contacts: Contacts, people: np.ndarray) -> Any:
        """The rates between states, with everyone's neighbours held as they are."""
        direct, unit = self._kron(moves, np.ones(people.shape[1])), np.eye(len(moves))
        for (source, target), rates in contacts.items():
            step = np.outer(unit[target] - unit[source], unit[source])
            direct = direct + self._kron(step, self.mixing(rates @ people))
        return direct

    def _coupled(self, direct: Any, contacts: Contacts, people: np.ndarray, emits: Any) -> Matrix:
        if not contacts:
            return Matrix(direct)
        unit, left, right = np.eye(len(people)), [], []
        for (source, target), rates in contacts.items():
            exposed = self.mixing.receives.copy()
            exposed.data *= np.repeat(people[source], np.diff(exposed.indptr))
            left.append(self._kron((unit[target] - unit[source])[:, None], exposed))
            right.append(self._kron(rates[None, :], emits))
        if self._dense:
            return Matrix(direct, np.hstack(left), np.vstack(right))
        return Matrix(direct, sparse.hstack(left, format="csr"), sparse.vstack(right, format="csr"))

    def jacobian(self, t: float, x: np.ndarray) -> Matrix:
        (moves, contacts), people = self._at(t), self.by_place(x)
        direct = self._per_person(moves, contacts, people)
        return self._coupled(direct, contacts, people, self.mixing.emits)

    def conserved(self, t: float) -> Any:
        return self._kron(independent_totals(self.rules), np.ones(self.mixing.emits.shape[1]))

    def new_infections(self, t: float, x: np.ndarray) -> Matrix:
        return self.next_generation(t, x).f

    def next_generation(self, t: float, x: np.ndarray) -> NextGeneration:
        (moves, contacts), infected = self._at(t), self.infected
        pools = self.by_place(x) * ~self.is_infected[:, None]
        direct = self._per_person(moves, contacts, pools)
        emits = self.mixing.emits if len(infected) <= DENSE_UP_TO else self.mixing.on_cycles
        f = self._coupled(0 * direct, contacts, pools, emits).block(infected, infected)
        v = Matrix(-direct).block(infected, infected)
        if f.is_small or (course := self.infection(t)) is None:
            return NextGeneration(f, v)
        radius = self.mixing.among(np.maximum(pools[course.susceptible], 0.0)).radius
        return KnownGrowth(f, v, course.growth_rate(radius), course.dose * radius)

    def _unexposed(self) -> np.ndarray:
        return np.tile(
            self.mixing(np.ones(self.mixing.emits.shape[1])) == 0, len(self.compartments)
        )

    def _endemic(self, t: float) -> Found:
        """With a concave response, each part of the network has at most one endemic state."""
        course = self.infection(t)
        if course is None or (times := course.time_away()) is None:
            return super()._endemic(t)
        people, dose, away = self.by_place(self.initial).sum(axis=0), course.dose, times.sum()
        spread = self.mixing.among(people)
        if not (parts := spread.sustaining(dose)):
            return Found([], complete=True)

        def response(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return dose * h / (1 + away * h), dose / (1 + away * h) ** 2

        hazard = spread.sustained(response, dose, None)
        shares = np.outer(times, hazard)
        shares[course.susceptible] = 1.0
        x = (shares * people / (1 + away * hazard)).ravel()
        note = (
            f"Infection sustains itself in {parts:,} separate parts of the graph. The endemic "
            "state that is listed has it in all of them; those that leave some out are unstable."
        )
        return Found([x], complete=parts == 1, notes=(note,) * (parts > 1))

    def _one_epidemic(self) -> Infection | None:
        course = None if self.rules.depends_on_time else self.infection(0.0)
        return course if course is not None and course.immunises else None

    def attack_rate_limit(self) -> np.ndarray | None:
        if (course := self._one_epidemic()) is None:
            return None
        susceptible = self.by_place(self.without_cases())[course.susceptible]
        cases = self.by_place(self.initial)[self.is_infected].sum(axis=0)
        response, origins = partial(_infected_once, course.dose), cases if cases.any() else None
        exposure = self.mixing.among(susceptible).sustained(response, course.dose, origins)
        return -susceptible * np.expm1(-exposure)

    def infections_to_come(self) -> np.ndarray | None:
        if (course := self._one_epidemic()) is None:
            return None
        people = self.by_place(self.initial)
        doses = course.infectivity @ np.linalg.solve(course.leaving, people[course.infected])
        spread = Spread(self.mixing, people[course.susceptible])
        exposure = spread.started(partial(_infected_once, course.dose), doses)
        return -spread.susceptible * np.expm1(-exposure)


def _infected_once(dose: float, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return -dose * np.expm1(-exposure), dose * np.exp(-exposure)


class Annealed(MeanField):
    closure = "annealed"
    assumes = "partners change all the time, so that only a node's degree matters"

    def _prepare(self) -> None:
        degrees = self.degrees.values.astype(float)
        stubs = self.ground.people * self.degrees.mean
        self.mixing = Mixing(degrees[:, None], degrees[None, :] / stubs)
        self.places = tuple(map(str, self.degrees.values.tolist()))
        self._lay_out(len(degrees))

    def _state(self, chances: np.ndarray) -> np.ndarray:
        return self.ground.nodes(chances).ravel()

    def formulas(self, t: float) -> Formulas:
        return self._formulas(t, "neighbour_degree", once=False)

    def outbreak_probability(self, t: float) -> float:
        """On the annealed network. A contact is a type of its own, which becomes a case."""
        self._require_first_cases()
        self.require_steady_start(t)
        rules, rates, infected = self.rules, self.rates(t), self.is_infected
        k = self.degrees.values
        stubs = self.by_place(self.without_cases()) * k / (self.ground.people * self.degrees.mean)
        types = np.arange(self.size).reshape(len(infected), -1)
        events: list[tuple[Any, ...]] = []  # parents, rates, and two offspring or -1
        for r, (s, end, p) in enumerate(
            zip(rules.source, rules.target, rules.partner, strict=True)
        ):
            if infected[s]:
                rate = rates[r] * (k * stubs[p].sum() if p >= 0 else 1.0)
                events.append((types[s], rate, types[end] if infected[end] else -1, -1))
            elif p >= 0 and infected[p] and infected[end]:
                events.append((types[p], rates[r] * k * stubs[s].sum(), types[p], self.size + r))
                events.append((self.size + r, stubs[s], types[end], -1))
        columns = zip(*(np.broadcast_arrays(*event) for event in events), strict=True)
        parents, speeds, *children = map(np.concatenate, columns)
        count, born = self.size + len(rates), np.array(children)
        places = (np.nonzero(born >= 0)[1], born[born >= 0])
        offspring = sparse.csr_array((np.ones(len(places[0])), places), (len(parents), count))
        survival = Branching(parents, speeds, offspring, np.zeros(count)).survival()
        return self._any_survives(self.by_place(survival[: self.size]))


class Individual(MeanField):
    closure = "individual"
    assumes = "the states of neighbours are independent, which overstates the spread"
    place_kind = "node"

    def _prepare(self) -> None:
        graph, kept, unit = self.ground.graph, self.ground.kept, self.ground.start.unit
        assert graph is not None
        self._lay_out(graph.size)
        if kept.get("unit") != unit:
            mixing = Mixing(sparse.eye_array(graph.size), graph.adjacency().T / unit)
            kept.update(mixing=mixing, names=tuple(map(str, graph.names.tolist())), unit=unit)
        self.mixing, self.places = kept["mixing"], kept["names"]

    def _state(self, chances: np.ndarray) -> np.ndarray:
        return (chances * np.full(self.mixing.emits.shape[1], self.ground.start.unit)).ravel()

    def by_degree(self, x: np.ndarray) -> np.ndarray:
        return self.ground.by_class(self.by_place(x))

    def formulas(self, t: float) -> Formulas:
        return self._formulas(t, "spectral_radius", once=False)

    def eigenvalues(self, t: float, x: np.ndarray) -> np.ndarray:
        alone = self.is_infected[self.rules.partner[self.rules.contact]].all()
        if self._dense or x[self.infected].any() or not alone:
            return super().eigenvalues(t, x)
        return self._without_infection(t, self.next_generation(t, x).growth_rate)

    def outbreak_probability(self, t: float) -> float:
        raise NotApplicable(
            "the individual closure gives no outbreak probability",
            "Use simulate, or the pairwise closure for a random network with the same degrees.",
        )
