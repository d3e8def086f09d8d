"""What every closure answers alike: equilibria, the formula for R0, and the network's summary."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import sympy

from kermack.errors import NotApplicable, listing
from kermack.model.flows import owners
from kermack.populations.network.closures import infection as infections
from kermack.populations.network.closures.base import NetworkSystem
from kermack.populations.network.closures.endemic import endemic_states
from kermack.system.early_spread import any_survives, require_counted_cases
from kermack.system.search import EquilibriumStates
from kermack.system.system import Finding, Formulas

_FORMULA_UP_TO = 5  # infected compartments
_DEGREES_SHOWN = 7


class Closure(NetworkSystem):
    between_groups = ""  # what it assumes of the edges between groups

    def equilibria(self, t: float, starts: Iterable[np.ndarray] = ()) -> EquilibriumStates:
        if (key := ("equilibria", t)) not in self._kept:
            self._kept[key] = (
                EquilibriumStates([], complete=True) if self._burns_out(t) else self._endemic(t)
            )
        return self._kept[key]

    def _burns_out(self, t: float) -> bool:
        """Every infection ends, and nobody can be infected after that."""
        rates, infected = self.rates(t), self.is_infected
        moves = infections.generator(self.rules, rates)
        exits = ~infected & (moves[:, infected] > 0).any(axis=1)
        again = infections.leads(moves)[np.ix_(infected, exits)].any()
        return not again and all(
            infections.ends_by_itself(infections.generator(self.rules, alone), infected)
            for alone in np.unique(self.rates_by_group(t) > 0, axis=0) & ~self.rules.contact
        )

    def _endemic(self, t: float) -> EquilibriumStates:
        return endemic_states(self, t)

    def _formulas(self, t: float, name: str, *, once: bool) -> Formulas:
        """R0 as what passes along one edge times the network's own factor, called `name`."""
        history = None if self.groups else self.infection(t)
        if history is None or self.rules.depends_on_time or len(history.infected) > _FORMULA_UP_TO:
            return Formulas()
        while name in self.values or name in self.compartments:
            name += "_"
        radius = self.next_generation(t, self.disease_free(t)).radius
        factor = float(f"{radius / (history.transmissibility if once else history.dose):.12g}")
        per_edge = infections.formula_per_edge(self.rules, history.infected, once=once)
        general = sympy.Symbol(name) * per_edge
        number = sympy.Integer(factor) if factor.is_integer() else sympy.Float(factor)
        r0 = sympy.Mul(number, per_edge) if self.network.fixed else general
        return Formulas(r0=r0, general=general, where={name: factor})

    def _require_first_cases(self, t: float) -> None:
        """Refuse where the probability of an outbreak from the first cases has no meaning."""
        rules, infected = self.rules, self.is_infected
        arrives = infected[rules.target] & ~infected[rules.source] & (self.rates(t) > 0)
        if np.any(arrives & ~(rules.contact & infected[rules.partner])):
            raise NotApplicable(
                "the outbreak probability does not apply where cases arise without infection",
                "Set the rate of imported cases to 0.",
            )
        require_counted_cases(float(self.network.start.counts @ infected))

    def _any_survives(self, survival: np.ndarray) -> float:
        """From one case's probability to start an outbreak, by compartment and degree."""
        start = self.network.start
        probabilities, cases = survival @ self.degrees.shares, start.spread * self.is_infected
        if len(start.nodes):
            classes = self.network.class_of
            others = np.delete(classes, start.nodes)
            at_random = survival[:, others].mean(axis=1) if len(others) else probabilities
            probabilities = np.r_[at_random, survival[start.states, classes[start.nodes]]]
            cases = np.r_[cases, self.is_infected[start.states]]
        return any_survives(np.minimum(probabilities, 1.0), cases)

    def findings(self, t: float) -> list[Finding]:
        degrees, graph, size = self.degrees, self.network.graph, self.network.start.size
        data = {
            "closure": self.closure,
            "nodes": size if size > 1 + 1e-6 else None,
            "mean_degree": degrees.mean,
            "mean_excess_degree": None if graph and graph.directed else degrees.mean_excess,
            "max_degree": int(degrees.values[-1]),
        }
        nodes = f"{size:,.0f} nodes of mean" if data["nodes"] else "Mean"
        lines = [f"{nodes} degree {degrees.mean:.4g}; the largest is {degrees.values[-1]:,}."]
        rules, rates, up_to = self.rules, self.rates(t), "up to " * self._groups_differ
        contacts = [
            f"{rules.arrow(r)} at {up_to}{rates[r]:.4g} for each {self.compartments[partner]}"
            for r, partner in enumerate(rules.partner)
            if partner >= 0
        ]
        if contacts:
            weights = ", times the edge's weight" if graph and graph.weighted else ""
            lines.append(f"By neighbours: {listing(owners(contacts), 4)}{weights}.")
        lines.append(f"The {self.closure} closure assumes that {self.assumes}.")
        if self.groups:
            lines[-1] += f" {self.between_groups}".rstrip()
        if (found := self._kept.get(("equilibria", t))) and found.states:
            highest = max(found.states, key=self.total_infected)
            if (table := self.describe(highest)["by_degree"]) is None:
                lines.append("It keeps no count by degree; for that, use the pairwise closure.")
            else:
                last = len(degrees.values) - 1
                shown = np.unique(np.geomspace(1, last + 1, _DEGREES_SHOWN).round().astype(int) - 1)
                shown = np.arange(last + 1) if last < _DEGREES_SHOWN else shown
                each = [f"{table['prevalence'][k]:.1%} at {degrees.values[k]}" for k in shown]
                lines.append(f"Endemic prevalence by degree: {', '.join(each)}.")
        return [Finding("network", "The network", data, tuple(lines))]
