"""Every branch of cycles that starts at a Hopf point, at a doubling, or where trajectories go."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.analysis.continuation.diagram import Diagram
from kermack.analysis.continuation.events import HOPF, Event
from kermack.analysis.continuation.follow import CLOSED, JOINS, LOST
from kermack.analysis.continuation.hopf import hopf_mode
from kermack.analysis.continuation.subspace import FAILURES, Lost
from kermack.analysis.cycles.branches import CycleBifurcation, CycleBranch
from kermack.analysis.cycles.chart import Chart
from kermack.analysis.cycles.follow import DOUBLING, follow, lies_between, signature, with_events
from kermack.analysis.cycles.outline import reported
from kermack.analysis.cycles.search import STILL, solved
from kermack.analysis.cycles.shooting import Orbit, Parameter, Shooting
from kermack.analysis.cycles.starts import Mark, Rates, Seed, seed_of, sighting
from kermack.analysis.mapping import Mapper
from kermack.errors import listing

MOST_BRANCHES = 16
MOST_MULTIPLE = 8
_FIRST_STEPS = (1e-2, 2e-3, 3e-4)  # off a Hopf point or a doubling


@dataclass(eq=False)
class _Origin(Mark):
    """Where a branch is born."""

    source: Event | Orbit | None = None
    multiple: int = 1
    is_used: bool = False


class CycleDiagram:
    """`starts` is the number of values at which the initial state is followed."""

    def __init__(self, diagram: Diagram, starts: int | None, mapper: Mapper) -> None:
        self.family = family = diagram.family
        rates = Rates(family)
        self.period = rates.typical.period
        motion = functools.lru_cache(4)(rates.motion)
        self._parameter = Parameter(motion, family.nudge, family.scale, family.same_totals)
        self.branches: list[CycleBranch] = []
        self.bifurcations: list[CycleBifurcation] = []
        self.notes: list[str] = []
        self._known: list[list[Mark]] = []
        hopf = [] if self.period else [e for e in diagram.events if e.kind == HOPF]
        self._origins = [self._hopf_origin(event) for event in hopf]

        is_small = family.typical.size <= 30
        values = family.grid(starts or (33 if self.period and is_small else 5)).tolist()
        seen = list(zip(values, mapper(sighting, rates, values, "following"), strict=True))
        self.strobes = [(value, s.strobes) for value, s in seen if s.strobes is not None]
        seeds = sorted((s.seed for _, s in seen if s.seed), key=lambda seed: seed.period)
        self._seeds = deque(seeds)
        if self.period and not any(seed.multiple == 1 for seed in seeds):
            self._seeds.extendleft(filter(None, map(self._around, diagram.resting)))
        self._drain()

        if wandering := [f"{value:.5g}" for value, s in seen if s.wanders]:
            self.notes.append(
                f"No cycle was found from the initial state at {family.name} = "
                f"{listing(wandering, 6)}. It may be chaotic, quasi-periodic or slow to settle."
            )
        self.notes += [s.failure for _, s in seen if s.failure][:1]

    def _drain(self) -> None:
        while True:
            waiting = [origin for origin in self._origins if not origin.is_used]
            if not (waiting or self._seeds):
                return
            origin = min(waiting, key=lambda origin: origin.multiple, default=None)
            if origin and not (self._seeds and self._seeds[0].multiple < origin.multiple // 2):
                origin.is_used = True
                if self._has_room(origin):
                    self._from_origin(origin)
            elif not self._holds(seed := self._seeds.popleft()) and self._has_room(seed):
                self._from_seed(seed)

    def _has_room(self, start: _Origin | Seed) -> bool:
        if start.multiple > MOST_MULTIPLE:
            self.notes.append(
                f"Cycles of more than {MOST_MULTIPLE} times the basic period exist, and were not "
                "followed. Doublings that come ever closer together usually end in chaos."
            )
        elif len(self.branches) >= MOST_BRANCHES:
            self.notes.append(
                f"There are more than {MOST_BRANCHES} branches of cycles; the rest are missing."
            )
        return start.multiple <= MOST_MULTIPLE and len(self.branches) < MOST_BRANCHES

    def _holds(self, seed: Seed) -> bool:
        pairs = (pair for marks in self._known for pair in itertools.pairwise(marks))
        return any(lies_between(seed, *pair) for pair in pairs)

    def _hopf_origin(self, event: Event) -> _Origin:
        assert event.frequency
        value = float(event.u[-1])
        totals = reported(self.family.system(value), event.u[None, :-1])[0]
        return _Origin(value, 2 * math.pi / event.frequency, totals, totals, source=event)

    def _around(self, u: np.ndarray) -> Seed | None:
        """The forced cycle beside an equilibrium of the held rates. It need not attract."""
        with suppress(*FAILURES):
            motion, x = self._parameter.motion(float(u[-1])), u[:-1]
            if len(x) != motion.system.size:  # an intervention's moves need further states
                return None
            orbit = solved(motion, Chart(motion, x, x, x), x, motion.period or 1.0, 1)
            return seed_of(orbit, float(u[-1])) if orbit.amplitude > STILL else None
        return None

    def _from_origin(self, origin: _Origin) -> None:
        for length in _FIRST_STEPS:
            with suppress(*FAILURES):
                first = self._born(origin, length)
                if self.family.low <= first.value <= self.family.high:
                    orbits, end = follow(self.family, first, 2 * length)
                    self._add(orbits, (JOINS, end), origin)
                    return
        if not self.family.is_end(origin.value):
            self._publish([origin], origin.multiple, (JOINS, LOST))

    def _born(self, origin: _Origin, length: float) -> Orbit:
        """Step off along the mode that has just ceased to fade."""
        source = origin.source
        if isinstance(source, Event):
            x = source.u[:-1]
            chart = Chart(self._parameter.motion(origin.value), x, x, x)
            mode = hopf_mode(source)[chart.live] / chart.units(x)
            mode *= np.exp(-0.5j * np.angle(mode @ mode))  # the ellipse's long axis is then real
            outwards, across = mode.real, -mode.imag
            assert source.point is not None
            old = source.point.tangent
            parent = np.r_[old[chart.live] / chart.units(x), 0.0, old[-1]]
        else:
            assert source is not None
            x, chart, across, parent = source.x, source.chart, source.velocity, source.tangent
            values, vectors = source.modes
            outwards = vectors[:, np.abs(values + 1).argmin()].real
        shooting = Shooting(chart, origin.multiple, self._parameter)
        outwards = np.r_[outwards / np.abs(outwards).max(), 0.0, 0.0]
        guess = shooting.point(x, origin.period, origin.value) + length * outwards
        # The branch that it leaves solves the same equations, so the plane must not meet that.
        weights = shooting.weights(guess)
        parent = parent * weights / np.linalg.norm(parent * weights)
        orbit = shooting.correct(guess, across, (outwards - parent * (parent @ outwards)) * weights)
        if np.abs((orbit.u - guess) * weights).max() > 0.05 or orbit.gaps[0] < 0.2 * length:
            raise Lost
        return orbit

    def _from_seed(self, seed: Seed) -> None:
        try:
            motion, x = self._parameter.motion(seed.value), seed.states[0]
            chart = Chart(motion, *seed.states)
            shooting = Shooting(chart, seed.multiple, self._parameter)
            guess = shooting.point(x, seed.period, seed.value)
            across = motion.velocity(x, seed.period)[chart.live] / chart.units(x)
            start = shooting.correct(guess, across, np.eye(1, len(guess), len(guess) - 1)[0])
        except FAILURES:
            self._publish([seed], seed.multiple, (LOST, LOST))
            return
        ahead, end = follow(self.family, start, 0.05)
        if end == CLOSED:
            self._add(ahead, (CLOSED, CLOSED))
            return
        behind, first = follow(self.family, _turned(start), 0.05)
        start.behind = _turned(behind[0]).behind
        self._add([*map(_turned, behind[:0:-1]), *ahead], (first, end))

    def _add(self, orbits: list[Orbit], ends: tuple[str, str], born: _Origin | None = None) -> None:
        orbits, events = with_events(orbits)
        multiple = orbits[0].shooting.turns
        marks = [
            Mark(
                o.value, o.period, o.least, o.most, o.strobes, "neutral" if o.event else o.stability
            )
            for o in orbits
        ]
        for k, orbit in enumerate(orbits):  # a second multiplier that leaves changes nothing
            if orbit.event and np.any(np.abs(orbit.multipliers) > 1.001):
                marks[k].stability = "unstable"
        for side in (0, -1):  # right beside its birth, a cycle is too nearly neutral to judge
            while ends[side] == JOINS and len(marks) > 2 and marks[side].stability == "neutral":
                if any(orbit.value == marks[side].value for orbit, _ in events):
                    break
                del marks[side]
        first = born or (self._joint(orbits[0]) if ends[0] == JOINS else None)
        last = self._joint(orbits[-1]) if ends[1] == JOINS else None
        self._publish([*filter(None, [first]), *marks, *filter(None, [last])], multiple, ends)
        for orbit, exact in events:
            assert orbit.event
            least, most = (self._named(row[:-1].tolist()) for row in (orbit.least, orbit.most))
            outline = orbit.period, least, most, float(orbit.least[-1]), float(orbit.most[-1])
            self.bifurcations.append(
                CycleBifurcation(orbit.event, orbit.value, multiple, *outline, exact)
            )
            if orbit.event == DOUBLING:
                twice = None if orbit.strobes is None else np.tile(orbit.strobes, (2, 1))
                origin = _Origin(orbit.value, 2 * orbit.period, orbit.least, orbit.most, twice)
                origin.source, origin.multiple = orbit, 2 * multiple
                origin.is_used = any(
                    self._is_beside(origin, known[side])
                    for known in self._known
                    for side in (0, -1)
                )
                self._origins.append(origin)

    def _is_beside(self, origin: _Origin, end: Mark | Orbit) -> bool:
        own, other = (signature(m.period, m.least, m.most) for m in (origin, end))
        is_near = abs(origin.value - end.value) < 0.01 * self.family.span
        return is_near and bool(np.abs(own - other).max() < 0.1)

    def _joint(self, end: Orbit) -> _Origin | None:
        """The known point at which a branch ends. Or else the cycle there is still to follow."""
        near = [origin for origin in self._origins if self._is_beside(origin, end)]
        if origin := min(near, key=lambda origin: abs(origin.value - end.value), default=None):
            origin.is_used = True
        elif end.gaps[0] < 0.2 * end.amplitude and not (self.period and end.shooting.turns % 2):
            with suppress(*FAILURES):
                turns = max(end.shooting.turns // 2, 1)
                chart = Chart(end.motion, end.x, end.low, end.high)
                half = solved(end.motion, chart, end.x, end.period / 2, turns)
                self._seeds.appendleft(seed_of(half, end.value))
        return origin

    def _named(self, columns: Any) -> dict[str, Any]:
        return dict(zip(self.family.scenario.model.compartments, columns, strict=True))

    def _publish(self, marks: list[Mark], multiple: int, ends: tuple[str, str]) -> None:
        self._known.append(marks)
        least, most = np.array([m.least for m in marks]).T, np.array([m.most for m in marks]).T
        self.branches.append(
            CycleBranch(
                kind="endemic" if most[-1].any() else "disease-free",
                multiple=multiple,
                values=np.array([mark.value for mark in marks]),
                period=np.array([mark.period for mark in marks]),
                min=self._named(least[:-1]),
                max=self._named(most[:-1]),
                infected_min=least[-1],
                infected_max=most[-1],
                stability=tuple(mark.stability for mark in marks),
                ends=ends,
                _strobes=np.array([mark.strobes for mark in marks]) if self.period else None,
            )
        )


def _turned(orbit: Orbit) -> Orbit:
    other = copy.copy(orbit)
    other.tangent = -orbit.tangent
    other.ahead, other.behind = (twin and _turned(twin) for twin in (orbit.behind, orbit.ahead))
    return other
