"""A finite number of households as a Markov chain, in the tables that its kernel takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.errors import InputError, NotApplicable, listing
from kermack.kernels.households import HouseholdTables, runs, tree_levels
from kermack.kernels.timetable import Timetable, timetable
from kermack.model.parameters import Values
from kermack.populations.households.apportion import apportioned, whole_households
from kermack.populations.households.rates import Transmission
from kermack.populations.households.reactions import Reaction, Reactions
from kermack.populations.households.seating import Seating
from kermack.populations.households.start import Start
from kermack.populations.households.states import States, household_states
from kermack.populations.households.strata import Block
from kermack.populations.population import Setting
from kermack.populations.stratified_runs import run_by_stratum
from kermack.system.process import Batch, Numbers, Process, Span, digest, parameters_of

MAX_PEOPLE = 10**10
_MAX_SEATED = 10**9 - 1  # NumPy's hypergeometric draws take no more
_MOST_CELLS = 40_000_000  # reactions times states
_BETWEEN = ("contacts", "time_shares")


class HouseholdProcess(Process):
    _fixed = ("the households",)

    def __init__(
        self,
        setting: Setting,
        transmission: Transmission,
        shares: Mapping[Block, float],
        start: Start,
        notes: tuple[str, ...],
    ) -> None:
        rules, axes = transmission.rules, transmission.rules.strata.axes
        if start.people > (most := _MAX_SEATED if axes else MAX_PEOPLE):
            raise InputError(
                f"{start.people:.3g} people are above the limit of {most:.0e} in households",
                "Use solve: randomness plays no part at that size.",
                setting.where("initial"),
            )
        if start.placed is None and not axes:
            setting.whole(start.totals)
        elif start.people < max(2, max(shares).size):
            raise InputError(
                f"a simulation counts whole people, and the population is {start.people:g}",
                "Give its size as people under [population].",
                setting.where("initial"),
            )
        counts = whole_households(shares, round(start.people))
        self._states = states = household_states(rules, tuple(counts))
        self._seating = Seating(setting, states, counts, start) if axes else None
        if self._seating and axes:
            self._households, self._pool = self._seating.draw(np.random.default_rng(0))[0], 0
            self.strata = axes.names.all
            self.stratum_kind = " and ".join(axes.labels)
            totals = (self._households @ states.by_kind.sum(axis=1)).astype(np.int64)
            between = replace(transmission.between, people=1.0 * self._seating.people)
            transmission = Transmission(rules, transmission.mixing, setting.values, between)
        else:
            self._households, totals, self._pool = _placed(states, counts, start)
        self._transmission, mixing = transmission, transmission.mixing
        keys = mixing.within if isinstance(mixing.within, Mapping) else [""]
        within = dict(zip(keys, transmission.within, strict=True))
        numbers = parameters_of(setting.model, setting.values)
        numbers |= {f"within {k}": within[k] for k in sorted(within)}
        numbers["within's exponent"] = mixing.exponent
        for name in _BETWEEN:
            if (weights := getattr(transmission.between, name)) is not None:
                numbers[f"the {name}"] = weights
        town = (states.members, states.strata, list(counts.values()))
        numbers["the households"] = digest(*town, mixing.saturates)
        super().__init__(setting.model, totals, numbers, states.size)
        by_size = np.bincount(states.sizes, list(counts.values())).astype(np.int64)
        sizes = listing((f"{by_size[n]:,} of {n}" for n in np.flatnonzero(by_size)), 20)
        self.notes = (*notes, f"The town has {sum(counts.values()):,} households: {sizes}.")

    def people_by_stratum(self) -> np.ndarray | None:
        return self._seating.expected if self._seating else None

    def _tables(self, numbers: Numbers, span: Span) -> tuple[HouseholdTables, Timetable]:
        model, states, transmission = self.model, self._states, self._transmission
        values = Values(parameters_of(model, numbers))
        if span.resumes:
            given = transmission.mixing.within
            within = (
                {k: numbers[f"within {k}"] for k in given}
                if isinstance(given, Mapping)
                else numbers["within "]
            )
            weights: Any = {name: numbers.get(f"the {name}") for name in _BETWEEN}
            transmission = Transmission(
                transmission.rules,
                replace(transmission.mixing, within=within, exponent=numbers["within's exponent"]),
                values,
                replace(transmission.between, **weights),
            )
        counts_flows = span.resumes or bool(self.strata)
        reactions = Reactions(values, transmission, states, span.start, counts_flows).all
        if len(reactions) * states.size > _MOST_CELLS:
            raise NotApplicable(
                f"{len(reactions):,} ways to move in {states.size:,} states of a household pass "
                f"the limit of {_MOST_CELLS:,} for a simulation",
                "Use fewer patches or groups, smaller households, or solve.",
            )
        flows = [model.flows[reaction.flow] for reaction in reactions]
        table = timetable([reaction.coefficient for reaction in reactions], flows, values, span)
        totals = (self._households @ states.counts).astype(np.int64) if self.strata else self.totals
        return _household_tables(states, reactions, self._households, totals, self._pool), table

    def _run(self, tables: Any, batch: Batch, extras: Mapping[str, np.ndarray]) -> None:
        def kernel(batch: Batch) -> None:  # the reactions do the rationing
            runs(batch._replace(rationed=np.full_like(batch.rationed, -1)), *tables)

        if self._seating is None:
            runs(batch, *tables)
        else:
            strata = self._states.rules.strata.size
            run_by_stratum(self.model, strata, batch, extras, self._seating.draw, kernel)

    def _can_be(self, states: np.ndarray) -> bool:
        by_size = self._states.by_block
        return bool((by_size(self._households) == by_size(states.T).T).all())


def _placed(
    states: States, counts: Mapping[Block, int], start: Start
) -> tuple[np.ndarray, np.ndarray, int]:
    """The households before anybody is drawn out of the pool, the totals after, and the pool."""
    pool, unit = int(np.argmax(start.others)), np.eye(len(start.totals))
    households = np.zeros(states.size, dtype=np.int64)
    placed = pool if start.placed is None else start.placed
    for block, ((size, *_), count) in enumerate(counts.items()):
        numbers = apportioned(count, (start.shares or {}).get(size, np.ones(1)))
        k = np.arange(len(numbers))[:, None]
        members = k * unit[placed] + (size - k) * unit[pool]
        np.add.at(households, states.index(members[:, None], block), numbers)
    if start.placed is None:
        return households, np.rint(start.totals).astype(np.int64), pool
    totals = households @ states.counts.astype(np.int64)
    if pool != placed:
        drawn = apportioned(int(totals[pool]), start.others)
        totals[pool] = 0
        totals += drawn
    return households, totals, pool


def _household_tables(
    states: States,
    reactions: list[Reaction],
    households: np.ndarray,
    totals: np.ndarray,
    pool: int,
) -> HouseholdTables:
    rules, people, strata = states.moves, int(totals.sum()), states.rules.strata.size
    same, count = np.arange(states.size), int(households.sum())
    origins, destinations = np.r_[states.origin, same], np.r_[states.destination, same]
    moves = np.pad(states.move, (0, states.size), constant_values=len(rules.source))
    trees: dict[bytes, tuple[int, np.ndarray]] = {}
    edges: list[np.ndarray] = []
    tree, scale, first, reach = [], [], [], []
    for reaction in reactions:
        used = np.flatnonzero(reaction.rates)
        used = used[np.lexsort((-reaction.rates[used], origins[reaction.edges[used]]))]
        origin, rates = origins[reaction.edges[used]], reaction.rates[used]
        summed = np.bincount(origin, rates, states.size)
        # Weights are rounded up, and the surplus is thinned away, so the rates stay exact.
        is_whole = not np.any(rates % 1) and summed.max() * people < 2.0**52
        unit = 1.0 if is_whole else summed.max() * households.sum() / 2.0**61
        weights = np.ceil(summed / unit).astype(np.int64)
        tree.append(trees.setdefault(weights.tobytes(), (len(trees), weights))[0])
        scale.append(unit * reaction.factor / (count if reaction.partner == len(totals) else 1))
        starts = np.searchsorted(origin, np.arange(states.size + 1))
        first.append(starts + sum(map(len, edges)))
        reach.append(_running_sums(rates, origin, starts) / (unit * weights[origin]))
        edges.append(reaction.edges[used])
    shares = np.array([0.0 * totals if r.over is None else r.over for r in reactions])
    # The kernel adds up whole numbers, so shares of the time become as fine a fraction as fits.
    fine = np.where(np.any(shares % 1, axis=1), 2.0 ** (61 - people.bit_length()), 1.0)
    over = np.rint(shares * fine[:, None]).astype(np.int64)
    flows = np.array([[r.flow, r.death] for r in reactions])
    stratum = np.array([[r.stratum] for r in reactions])
    scattered = totals - households @ states.counts.astype(np.int64)
    scattered[pool] = 0
    onward = np.zeros((len(totals), states.size), dtype=np.uint64)
    for compartment in np.flatnonzero(scattered).tolist():
        before, after = states.moved(pool, compartment)
        onward[compartment, before] = after
    more_cases = 1 * rules.infected[rules.target] - rules.infected[rules.source]
    changes = np.column_stack([rules.source, rules.target, more_cases, rules.infects])
    # A last compartment, which each household is in once, gives a partner that never changes.
    further = (0, int(any(r.partner == len(totals) for r in reactions)))
    return HouseholdTables(
        weights=np.array([weights for _, weights in trees.values()]),
        levels=tree_levels(states.size),
        tree=np.array(tree, dtype=np.uint64),
        scale=fine * scale,
        partner=np.array([r.partner for r in reactions], dtype=np.int64),
        divides=over.sum(axis=1) > 0,
        over=np.pad(over, ((0, 0), further)),
        flows=np.where(flows < 0, -1, flows * strata + stratum),
        first=np.array(first, dtype=np.uint64),
        reach=np.concatenate(reach),
        destination=destinations[np.concatenate(edges)].astype(np.uint64),
        move=moves[np.concatenate(edges)].astype(np.uint64),
        changes=np.vstack([changes, np.zeros(4, dtype=np.int64)]),
        households=households,
        in_pool=np.array([states.counts[:, pool]], dtype=np.int64),
        scattered=np.pad(scattered, further),
        onward=onward,
        totals=np.pad(totals, further, constant_values=count),
        is_infected=np.pad(rules.infected.astype(np.int64), further),
        members=np.pad(states.counts.astype(np.int64), ((0, 0), further), constant_values=1),
    )


def _running_sums(rates: np.ndarray, origin: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Within each state. One sum over all states would lose the digits of slow edges."""
    sums, rank = rates.astype(float), np.arange(len(rates)) - starts[origin]
    for k in range(1, int(rank.max(initial=0)) + 1):
        later = np.flatnonzero(rank == k)
        sums[later] += sums[later - 1]
    return sums
