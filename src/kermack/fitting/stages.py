"""The states that a small Markov chain can pass through between one checkpoint and the next.

A state is the chain's entries, and then each counter in each stratum.
"""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kermack.analysis.state_space import TooManyStates, Walk
from kermack.errors import NotApplicable
from kermack.fitting.checkpoints import Checkpoints, Seen, log_density
from kermack.model.model import Model
from kermack.model.outputs import is_linear
from kermack.scenario import Scenario
from kermack.system.process import Chain, Process, reads_clock

_MOST_IN_STAGE, _MOST_IN_ALL, _MOST_LAYERS = 60_000, 1_000_000, 5_000


class Regime(NamedTuple):
    """The chain while its rates stay the same. `steps` has the counters too."""

    walk: Walk
    steps: np.ndarray


class Links(NamedTuple):
    """A regime's moves within a stage, by the state that they lead to; staying counts as one.

    `cells` are places in a table of states by channels, which has a last column for staying.
    """

    is_listed: np.ndarray  # states by channels: those with a rate when they were listed
    cells: np.ndarray
    sources: np.ndarray
    starts: np.ndarray


class Stage(NamedTuple):
    """The last stage's states `ends` are followed by these `entries`, once counters are cleared."""

    states: np.ndarray
    entries: np.ndarray
    links: list[Links]
    ends: np.ndarray  # those that agree with what is then observed exactly
    seen: Seen  # in them
    depth: int  # the most moves that any state is away


class Course:
    """A scenario's chain along a plan: for each step, its regimes and how long each lasts."""

    def __init__(self, scenario: Scenario, plan: Checkpoints) -> None:
        self.scenario, self.plan, timeline = scenario, plan, scenario._timeline
        if any(m.is_triggered or m.is_instant for m in scenario._measures):
            raise NotApplicable("a trigger or a move at an instant has no place among the states")
        if timeline and (reads_clock(timeline.model) or timeline.numbers_drift):
            raise NotApplicable("the rates change in time")
        times = plan.times[: plan.last + 1].tolist()
        self.legs: list[list[tuple[Regime, float]]] = [[] for _ in times]
        known: dict[object, Regime] = {}
        for legs, (t, end) in zip(self.legs, itertools.pairwise([0.0, *times]), strict=True):
            while t < end or not known:
                until, key = end, None
                if timeline:
                    piece = timeline.piece(t, on := timeline.scheduled(t))
                    until, key = min(end, piece.end, timeline.next_knot(t)), (piece.end, on)
                if key not in known and timeline:
                    timeline.system(piece)  # it refuses values that are out of range
                    model = _in_one_regime(timeline.model)
                    known[key] = self._regime(timeline.builder.process(model, piece.values))
                elif key not in known:
                    known[key] = self._regime(scenario.population._process(scenario._setting))
                legs += [(known[key], until - t)] * (until > t)
                t = until
        walk = next(iter(known.values())).walk
        self.entries, self.width = len(walk.start), next(iter(known.values())).steps.shape[1]
        self.start = np.pad(walk.start, (0, self.width - self.entries))
        self._salt = np.random.default_rng(0).integers(-(2**63), 2**63, self.width)

    def _regime(self, process: Process) -> Regime:
        chain: Chain = process.chain()
        if not chain.is_start_fixed:
            raise NotApplicable("the first cases are placed at random")
        walk, compartments = Walk(chain, self.plan.names), len(chain.model.compartments)
        self._people = chain.people.toarray().reshape(compartments, -1, len(walk.start))
        if not self.plan.is_split:
            self._people = self._people.sum(axis=1, keepdims=True)
        counted = self.plan.weights(chain.model)[chain.flows] * (chain.flows >= 0)[:, None]
        strata = np.ones((len(counted), 1), dtype=bool)
        if self._people.shape[1] > 1:  # a move is counted where it takes people, or else puts them
            change = (self._people @ chain.steps.toarray().T).T
            takes, puts = (change < 0).any(axis=2), (change > 0).any(axis=2)
            strata = np.where(takes.any(axis=1, keepdims=True), takes, puts)
            if np.any(counted.any(axis=1) & (strata.sum(axis=1) != 1)):
                raise NotApplicable("a move that is counted belongs to several strata")
        counters = (counted[:, :, None] * strata[:, None]).reshape(len(counted), -1)
        return Regime(walk, np.c_[walk.steps, counters])

    @property
    def structure(self) -> tuple[bytes, ...]:
        """What the listing depends on, beside which rates are 0."""
        each = (b"|".join(regime.steps.tobytes() for regime, _ in legs) for legs in self.legs)
        return (self.start.tobytes(), *each)

    def seen(self, states: np.ndarray) -> Seen:
        people = np.einsum("cge,se->scg", self._people.astype(np.int64), states[:, : self.entries])
        shape = len(states), len(self.plan.moves), people.shape[2]
        return Seen(people, states[:, self.entries :].reshape(shape))

    def _with(self, counters: np.ndarray) -> np.ndarray:
        """A mask of a state, with the chain's entries and these counters."""
        return np.r_[np.ones(self.entries, dtype=bool), counters.repeat(self._people.shape[1])]

    def listed(self) -> list[Stage]:
        stages, arriving = list[Stage](), self.start[None]
        for step in range(len(self.legs)):
            stages.append(stage := self._stage(step, arriving))
            if sum(len(each.states) for each in stages) > _MOST_IN_ALL:
                raise TooManyStates(f"there are more than {_MOST_IN_ALL:,}")
            arriving = stage.states[stage.ends] * self._with(~self.plan.is_spent[step])
        return stages

    def _stage(self, step: int, arriving: np.ndarray) -> Stage:
        mask, (normals, limits) = self._with(self.plan.is_counting[step]), self._bounds(step)
        regimes = [Regime(walk, steps * mask) for (walk, steps), _ in self.legs[step]]
        found, seen, after = [arriving[:0]], set[int](), arriving
        while len(after):
            keys, first = np.unique(after @ self._salt, return_index=True)
            frontier = after[first[np.array([key not in seen for key in keys.tolist()])]]
            seen.update(keys.tolist())
            found.append(frontier)
            if len(seen) > _MOST_IN_STAGE or len(found) > _MOST_LAYERS:
                raise TooManyStates(f"there are more than {len(seen):,} between two observations")
            reached = [arriving[:0]]
            for walk, steps in regimes if len(frontier) else ():
                rows, channels = walk.moves(frontier[:, : self.entries])[:2]
                reached.append(frontier[rows] + steps[channels])
            after = np.concatenate(reached)
            after = after[(after @ normals <= limits).all(axis=1)]
        states = np.concatenate(found)
        order = np.argsort(keys := states @ self._salt)

        def index(wanted: np.ndarray) -> np.ndarray:
            """Of the states with these keys, or -1."""
            at = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
            return np.where(keys[at] == wanted, at, -1)

        links = []
        for walk, steps in regimes if len(states) else ():
            is_listed = walk.rates(states[:, : self.entries]) > 0
            targets = np.where(is_listed, index(keys[:, None] + steps @ self._salt), -1)
            targets = np.c_[targets, np.arange(len(states))].ravel()
            cells = np.argsort(targets, kind="stable")[np.count_nonzero(targets < 0) :]
            starts = np.searchsorted(targets[cells], np.arange(len(states) + 1))
            links.append(Links(is_listed, cells, cells // (len(steps) + 1), starts))
        agrees = np.ones(len(states), dtype=bool)
        for row, mean, spread in self.plan.means(self.scenario, step, self.seen(states)):
            agrees &= log_density(row, mean, spread) > -np.inf if row.is_exact else True
        entries, ends = index(arriving @ self._salt), np.flatnonzero(agrees)
        return Stage(states, entries, links, ends, self.seen(states[ends]), len(found))

    def _bounds(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Sums of exact observations that never fall cannot pass their next observed value.

        In an SIR epidemic, -S and -(S + I) are such sums. It gives their weights and those values.
        """
        plan, outputs = self.plan, self.scenario._outputs
        exact = (k for k in range(step, len(self.legs)) if any(r.is_exact for r in plan.rows[k]))
        last = next(exact, step)
        is_open = plan.is_counting[step] & ~plan.is_spent[step:last].any(axis=0)
        variables = {*self.scenario._written.states, *outputs.counts}
        units = self.seen(np.eye(self.width, dtype=np.int64))
        lines = [
            np.r_[mean, row.value]
            for row, mean, _ in plan.means(self.scenario, last, units)
            if row.is_exact
            and is_linear(row.series.model, variables)
            and is_open[list(row.counters.values())].all()
        ]
        steps = [regime.steps for legs in self.legs[step : last + 1] for regime, _ in legs]
        if not (lines and steps):
            return np.zeros((self.width, 0)), np.zeros(0)
        sums = _signs(len(lines)) @ np.array(lines)
        sums = sums[(np.concatenate(steps) @ sums[:, :-1].T >= -1e-12).all(axis=0)][:64]
        return sums[:, :-1].T, sums[:, -1] + 1e-6


@functools.lru_cache(maxsize=8)
def _in_one_regime(model: Model) -> Model:
    """A timeline's model counts as changing, though between two knots it may not."""
    steady = copy.copy(model)
    steady.depends_on_time = False
    return steady


def _signs(count: int) -> np.ndarray:
    """Ways to add and subtract so many numbers, the simplest first."""
    ways: Sequence[Sequence[int]] = sorted(
        itertools.product((-1, 0, 1), repeat=count if count <= 7 else 0), key=np.count_nonzero
    )
    few = np.vstack([np.eye(count), np.ones(count)])
    return np.array(ways[1:]) if count <= 7 else np.vstack([few, -few])
