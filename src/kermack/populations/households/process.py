"""A finite town of households as a Markov chain, in the tables that its kernel takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import InputError, NotApplicable, listing
from kermack.kernels.households import Town, runs, tree_levels
from kermack.kernels.timetable import timetable
from kermack.model.flows import Flow
from kermack.model.functions import TIME
from kermack.populations.households.rates import Transmission, exact
from kermack.populations.households.rules import PEOPLE
from kermack.populations.households.start import Start
from kermack.populations.households.states import States, household_states
from kermack.populations.households.town import apportioned, whole_households
from kermack.populations.population import Setting
from kermack.system.process import Batch, Process, Request, whole_counts

MAX_PEOPLE = 10**10


@dataclass(frozen=True, eq=False)
class _Reaction:
    """Each of `edges` has the rate `coefficient * rates`, times the channel's exposure if any."""

    coefficient: Expr
    flow: Flow
    edges: np.ndarray
    rates: np.ndarray
    channel: int | None = None


class HouseholdProcess(Process):
    def __init__(
        self,
        setting: Setting,
        transmission: Transmission,
        shares: Mapping[int, float],
        start: Start,
        notes: tuple[str, ...],
    ) -> None:
        names = setting.model.compartments
        if start.people > MAX_PEOPLE:
            raise InputError(
                f"{start.people:.3g} people are above the limit of {MAX_PEOPLE:.0e} in households",
                "Use solve: chance plays no part at that size.",
                setting.where("initial"),
            )
        if start.placed is None:
            for name, count in zip(names, start.totals, strict=True):
                whole_counts(count, name, setting.where(f"initial.{name}"))
        elif start.people < max(2, *shares):
            raise InputError(
                f"a simulation counts whole people, and the population is {start.people:g}",
                "Give its size as people under [population].",
                setting.where("initial"),
            )
        counts = whole_households(shares, round(start.people))
        states = household_states(transmission.rules, tuple(counts))
        households, totals, pool = _placed(states, counts, start)
        super().__init__(setting.model, totals)
        sizes = listing((f"{count:,} of {size}" for size, count in counts.items()), 20)
        self.notes = (*notes, f"The town has {sum(counts.values()):,} households: {sizes}.")
        reactions = _reactions(setting, transmission, states)
        self._coefficients = [reaction.coefficient for reaction in reactions]
        self._flows, self._values = [reaction.flow for reaction in reactions], setting.values
        self._town = _town(states, reactions, households, totals, pool)

    def prepare(self, request: Request) -> None:
        super().prepare(request)
        self._table = timetable(self._coefficients, self._flows, self._values, request.until)

    def run(self, batch: Batch, extras: Mapping[str, np.ndarray]) -> None:
        runs(batch, self._town, self._table)


def _placed(
    states: States, counts: Mapping[int, int], start: Start
) -> tuple[np.ndarray, np.ndarray, int]:
    """The households before anybody is drawn out of the pool, the totals after, and the pool."""
    pool, unit = int(np.argmax(start.others)), np.eye(len(start.totals))
    households = np.zeros(states.size, dtype=np.int64)
    placed = pool if start.placed is None else start.placed
    for block, (size, count) in enumerate(counts.items()):
        numbers = apportioned(count, (start.shares or {}).get(size, np.ones(1)))
        k = np.arange(len(numbers))[:, None]
        np.add.at(
            households, states.index(k * unit[placed] + (size - k) * unit[pool], block), numbers
        )
    if start.placed is None:
        return households, np.rint(start.totals).astype(np.int64), pool
    totals = households @ states.counts.astype(np.int64)
    if pool != placed:
        drawn = apportioned(int(totals[pool]), start.others)
        totals[pool] = 0
        totals += drawn
    return households, totals, pool


def _reactions(setting: Setting, transmission: Transmission, states: States) -> list[_Reaction]:
    """Whatever happens inside a household at a constant rate is merged into the first one."""
    rules, every = states.rules, np.arange(len(states.move))
    rates, people = transmission.at(0.0), {PEOPLE: exact(transmission.people)}
    steady, inside = np.zeros(len(every)), rates.inside.copy()
    reactions = []
    values = rules.coefficients(0.0, np.array([transmission.people]), transmission.p)
    for term, value in zip(rules.terms, values, strict=True):
        edges = every[states.edges_of(term.move)]
        if term.channel is None and not term.coefficient.has(TIME):
            steady[edges] += value * states.movers[edges]
        elif value or term.coefficient.has(TIME):
            coefficient = term.coefficient.xreplace(people)
            reactions.append(
                _Reaction(coefficient, term.flow, edges, states.movers[edges], term.channel)
            )
    flows = [term.flow for term in rules.contacts.values()]
    for link in transmission.links:
        formula = link.formula(rules, setting.values).xreplace(people)
        if link.rate and formula.has(TIME):
            rivals = sum(other.move == link.move for other in transmission.links) > 1
            if rivals and transmission.mixing.saturates and states.sizes.max() > 2:
                raise NotApplicable(
                    "the constant rule cannot be simulated while the infectious compartments "
                    "change their relative infectiousness in time",
                    "Give within as a rate for each of them, or use another rule.",
                    transmission.mixing.place,
                )
            inside[link.move, link.partner] = 0.0
            pairs = transmission.from_housemates(
                states, link.move, np.eye(len(rules.names))[link.partner]
            )
            reactions.append(
                _Reaction(formula, flows[link.contact], every[states.edges_of(link.move)], pairs)
            )
    for move in np.flatnonzero(inside.any(axis=1)).tolist():
        steady[states.edges_of(move)] += transmission.from_housemates(states, move, inside[move])
    return [_Reaction(sympy.S.One, rules.terms[0].flow, every, steady), *reactions]


def _town(
    states: States,
    reactions: list[_Reaction],
    households: np.ndarray,
    totals: np.ndarray,
    pool: int,
) -> Town:
    rules, people = states.rules, int(totals.sum())
    trees: dict[bytes, tuple[int, np.ndarray]] = {}
    edges: list[np.ndarray] = []
    tree, scale, first, reach = [], [], [], []
    for reaction in reactions:
        used = np.flatnonzero(reaction.rates)
        used = used[np.lexsort((-reaction.rates[used], states.origin[reaction.edges[used]]))]
        origin, rates = states.origin[reaction.edges[used]], reaction.rates[used]
        summed = np.bincount(origin, rates, states.size)
        # Weights are rounded up, and the surplus is thinned away, so the rates stay exact.
        is_whole = not np.any(rates % 1) and summed.max() * people < 2.0**52
        unit = 1.0 if is_whole else summed.max() * households.sum() / 2.0**61
        weights = np.ceil(summed / unit).astype(np.int64)
        tree.append(trees.setdefault(weights.tobytes(), (len(trees), weights))[0])
        divides = reaction.channel is not None and rules.over[reaction.channel].any()
        scale.append(unit if reaction.channel is None or divides else unit / people)
        starts = np.searchsorted(origin, np.arange(states.size + 1))
        first.append(starts + sum(map(len, edges)))
        reach.append(_running_sums(rates, origin, starts) / (unit * weights[origin]))
        edges.append(reaction.edges[used])
    channels = [reaction.channel for reaction in reactions]
    over = np.array([0 * totals if k is None else rules.over[k] for k in channels], dtype=np.int64)
    scattered = totals - households @ states.counts.astype(np.int64)
    scattered[pool] = 0
    onward = np.zeros((len(totals), states.size), dtype=np.uint64)
    for compartment in np.flatnonzero(scattered).tolist():
        before, after = states.moved(pool, compartment)
        onward[compartment, before] = after
    more_cases = 1 * rules.infected[rules.target] - rules.infected[rules.source]
    return Town(
        weights=np.array([weights for _, weights in trees.values()]),
        levels=tree_levels(states.size),
        tree=np.array(tree, dtype=np.uint64),
        scale=np.array(scale),
        partner=np.array([-1 if k is None else rules.partner[k] for k in channels], dtype=np.int64),
        divides=over.sum(axis=1) > 0,
        over=over,
        first=np.array(first, dtype=np.uint64),
        reach=np.concatenate(reach),
        destination=states.destination[np.concatenate(edges)].astype(np.uint64),
        move=states.move[np.concatenate(edges)].astype(np.uint64),
        changes=np.column_stack([rules.source, rules.target, more_cases, rules.infects]),
        households=households,
        in_pool=np.array([states.counts[:, pool]], dtype=np.int64),
        scattered=scattered,
        onward=onward,
        totals=totals,
        cases=int(totals @ rules.infected),
    )


def _running_sums(rates: np.ndarray, origin: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Within each state. One sum over all states would lose the digits of slow edges."""
    sums, rank = rates.astype(float), np.arange(len(rates)) - starts[origin]
    for k in range(1, int(rank.max(initial=0)) + 1):
        later = np.flatnonzero(rank == k)
        sums[later] += sums[later - 1]
    return sums
