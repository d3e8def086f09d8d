"""The channels of patches and groups: each flow in each stratum, then each link of migration."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
from scipy import sparse
from sympy import Expr

from kermack.engine.channels import Channels, Field, stable_order
from kermack.model.flows import Flow, graph, reachable
from kermack.model.model import Model
from kermack.model.population_size import host_populations
from kermack.populations.strata.ageing import Bands
from kermack.populations.strata.contacts import Contact, Rates
from kermack.populations.strata.coupling import Pairs
from kermack.populations.strata.mixing import Pattern, Repeated
from kermack.populations.strata.names import Names

WORTH_SLICING = 200_000  # entries of a sum
_MOST_SLICES = 100


class StrataChannels(Channels):
    """After the parameters, `p` has each factor's weights of mixing, then the rates of `moves`.

    Each of `moves` is some links, and the rows of the compartments that migrate along them.
    `births` are flows whose people enter the first of some bands, wherever they were born.
    """

    def __init__(
        self,
        rates: Rates,
        names: Names,
        shapes: Sequence[int],
        contacts: Pattern | None,
        moves: Sequence[tuple[Pairs, Sequence[int]]],
        births: tuple[Bands, Sequence[int]] | None,
    ) -> None:
        model = rates.model
        super().__init__(
            model, {axis: each.all for axis, each in names.axes.items()}, shapes=shapes
        )
        self.tallies = self.states_of(_tallies(model))
        self.infectiousness: list[Field] = []
        self.exposure: dict[int, Field] = {}  # by contact, unless it is 1
        fields, fluxes = dict(self.compartments), list(rates.local)
        forces = [] if contacts is None else self._forces(rates, contacts)
        for index, (contact, force) in enumerate(zip(rates.contacts, forces, strict=True)):
            fields[symbol := sympy.Dummy(f"force {index}")] = force
            fluxes[contact.flow] += contact.susceptibility * symbol
        flows = [*model.flows, *[model.flows[contact.flow] for contact in rates.contacts]]
        found = self.apply(
            [*fluxes, *[contact.susceptibility for contact in rates.contacts]],
            fields,
            empty=[sympy.Symbol(flow.source) if flow.source else None for flow in flows],
            deserted=[_population_of(model, flow) for flow in flows],
        )
        self.susceptibility = found[len(fluxes) :]
        for index, flux in enumerate(found[: len(fluxes)]):
            if births and index in births[1]:
                first = births[0].first
                entered = _pattern(first, np.arange(self.strata), self.strata, self.strata)
                changes = sparse.kron(model.kinetics.stoichiometry[:, [index]], entered, "csr")
                changes.eliminate_zeros()
                self.add(flux, changes, flow=index, strata=first)
            else:
                self.add(flux, flow=index)
        for links, rows in moves:
            self._migrate(links, rows)

    def _forces(self, rates: Rates, pattern: Pattern) -> list[Field]:
        """For each contact, the force of infection in each stratum."""
        model, contacts, commuting = self.model, rates.contacts, pattern.commuting
        groups = [
            self._along(links, self.number(len(links.pairs.sources))) for links in pattern.groups
        ]
        shares = commuting and self.number(len(commuting.pairs.sources))
        fields, totals = dict(self.compartments), dict[Expr, Expr]()

        def present(expression: Expr) -> Expr:
            return totals.setdefault(expression, sympy.Dummy(f"present {len(totals)}"))

        def deserted(contact: Contact, part: Expr) -> Expr | None:
            if part.is_polynomial(*model.states):
                return None
            return rates.present(_population_of(model, model.flows[contact.flow]), present)

        infectiousness = [rates.present(c.infectiousness, present) for c in contacts]
        exposure = [rates.present(c.exposure, present) for c in contacts]
        guards = [(deserted(c, c.infectiousness), deserted(c, c.exposure)) for c in contacts]
        if totals and commuting and shares:
            visitors = self._along(commuting.T, shares)
            for total, symbol in totals.items():
                parts = [fields[state] for state in model.states if total.has(state)]
                each = np.arange(len(parts) * self.strata)
                adds = _pattern(each % self.strata, each, self.strata, len(each))
                fields[symbol] = visitors(self.sum(adds, parts) if len(parts) > 1 else parts[0])
        # Most pairs of strata are joined in some way, so the Jacobian must keep a step as a
        # factor: the one halfway, where there are several axes of groups.
        is_halfway = len(groups) > 1 and all(contact.mixes for contact in contacts)
        self.infectiousness = self.apply(
            infectiousness, fields, deserted=[guard for guard, _ in guards], shared=not is_halfway
        )
        forces, mixed = list(self.infectiousness), dict[Any, Field]()
        for k, contact in enumerate(contacts):
            # The vaccinated and the unvaccinated often meet the same cases.
            if (key := (infectiousness[k], guards[k][0], contact.mixes)) not in mixed:
                for step, met in enumerate(groups if contact.mixes else ()):
                    forces[k] = met(forces[k], shared=is_halfway and step == 0)
            forces[k] = mixed.setdefault(key, forces[k])
            if contact.exposure != 1:
                known = fields | {(force := sympy.Dummy()): forces[k]}
                self.exposure[k], forces[k] = self.apply(
                    [exposure[k], exposure[k] * force], known, deserted=[guards[k][1]] * 2
                )
        if not (commuting and shares):
            return forces
        visited = self._along(commuting, shares)
        return [visited(f) if c.reaches else f for c, f in zip(contacts, forces, strict=True)]

    def _along(self, links: Repeated, weights: Field) -> Callable[..., Field]:
        """What multiplies a field by these pairs' matrix."""
        if links.count > WORTH_SLICING and 1 < links.before * links.after <= _MOST_SLICES:
            each = self._along(Repeated(links.pairs), weights)
            return functools.partial(self._by_slices, links.shape, each)
        flat, entries = links.flat(), links.each(np.arange(weights.size))
        sources, targets, is_plain = flat.sources, flat.targets, len(entries) == weights.size
        if np.any(sources[1:] < sources[:-1]):
            order, is_plain = stable_order(sources), False
            sources, targets, entries = sources[order], targets[order], entries[order]
        matrix = _pattern(sources, targets, flat.size, flat.size)
        return functools.partial(
            self.sum, matrix, weights=weights if is_plain else self.gather(weights, entries)
        )

    def _by_slices(
        self, shape: tuple[int, int, int], each: Callable[..., Field], field: Field, **options: Any
    ) -> Field:
        """A sum for each combination of the other axes. They all read one copy of the weights."""
        order, size = np.arange(self.strata).reshape(shape).swapaxes(1, 2).ravel(), shape[1]
        field = self.gather(field, order) if shape[2] > 1 else field
        parts = [each(field.part(first, size)) for first in range(0, self.strata, size)]
        back = _pattern(np.arange(self.strata), np.argsort(order), self.strata, self.strata)
        return self.sum(back, parts, **options)

    def _migrate(self, links: Pairs, rows: Sequence[int]) -> None:
        rates, each = self.number(count := len(links.sources)), np.arange(count)
        leaving = _pattern(each, links.sources, count, self.strata)
        steps, ends = np.repeat([-1.0, 1.0], count), np.r_[links.sources, links.targets]
        for first in np.multiply(rows, self.strata).tolist() if count else ():
            changes = sparse.coo_array(
                (steps, (first + ends, np.tile(each, 2))), (self.size, count)
            )
            flux = self.sum(leaving, self.state(first, self.strata), weights=rates)
            self.add(flux, changes, strata=links.sources)


strata_channels = functools.lru_cache(maxsize=4)(StrataChannels)


def _pattern(rows: np.ndarray, columns: np.ndarray, *shape: int) -> Any:
    return sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape)


def _population_of(model: Model, flow: Flow) -> Expr:
    """The total of those whom a flow concerns. Where there are none, 0/0 counts as 0."""
    members = next(g for g in model.roles.populations if (flow.source or flow.target) in g)
    if set(members) <= set(model.roles.tallies):  # a counter, which is empty at the start
        members = sum(host_populations(model), ()) or members
    return sympy.Add(*map(sympy.Symbol, members))


def _tallies(model: Model) -> tuple[str, ...]:
    """Those of the model, less any in which a closed population ends up without infection."""
    roles = model.roles
    healthy = graph((f.source, f.target) for f in model.flows if f.target not in roles.infected)
    ends = reachable(roles.susceptible, healthy)
    for group in roles.populations:
        if any({f.source, f.target} & set(group) and not f.source for f in model.flows):
            ends -= set(group)
    return tuple(name for name in roles.tallies if name not in ends)
