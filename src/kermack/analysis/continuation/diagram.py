"""All branches and bifurcations in a range over which the scenario keeps its structure."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from kermack.analysis.continuation import scan
from kermack.analysis.continuation.branches import Bifurcation, Branch
from kermack.analysis.continuation.events import HOPF, Event
from kermack.analysis.continuation.family import Family
from kermack.analysis.continuation.follow import JOINS, LOST, RANGE
from kermack.analysis.continuation.hopf import criticality
from kermack.analysis.continuation.invasion import DiseaseFree, Invasion
from kermack.analysis.continuation.subspace import DENSE_UP_TO, Lost, Subspace
from kermack.analysis.continuation.tracing import MOST_BRANCHES, Trace, Tracer
from kermack.analysis.equilibria import stability
from kermack.analysis.mapping import Mapper
from kermack.analysis.peak import PeakWatch
from kermack.errors import KermackError
from kermack.numerics.tolerances import SAME_STATE
from kermack.system.search import EquilibriumStates


class Diagram:
    """`starts` is the number of values at which all equilibria are searched for."""

    def __init__(self, family: Family, starts: int | None, mapper: Mapper) -> None:
        self.family, self.invasion = family, Invasion(family)
        self.notes: list[str] = []
        self.branches: list[Branch] = []
        typical = family.typical
        self.infected = PeakWatch(typical).of
        self.samples, events = self.invasion.survey(13 if typical.size <= DENSE_UP_TO else 9)
        self.unexplained = [s.reason for s in self.samples[1:-1] if s.reason]
        if not all(sample.at_rest for sample in self.samples[1:-1] if sample.x is not None):
            self.notes.append(
                "Without infection the population grows or shrinks, so there is no disease-free "
                "branch; R0 is the threshold for the number infected, not for their share."
            )
        events = [event for event in events if self.invasion.at(float(event.u[-1])).at_rest]
        self._crossings = [float(event.u[-1]) for event in events]

        self.searched = self._values_to_search(starts)
        found = mapper(_equilibria, family, self.searched, "searching")
        if self.dies_out or not family.same_states:
            self._without_continuation(found)
        else:
            events = self._by_continuation(found, events)
        self.events = events
        pairs = zip(self.searched, found, strict=True)
        self.resting = [np.append(x, value) for value, answer in pairs for x in answer.states]
        self.bifurcations = [self._bifurcation(event) for event in events]

    @cached_property
    def dies_out(self) -> bool:
        """Nobody is born or infected twice, and every infection ends."""
        matrices = self.invasion.at(self.family.generic).matrices if self.family.is_closed else None
        return self.family.is_closed and (matrices is None or matrices.v_is_m_matrix)

    @cached_property
    def _is_scanned(self) -> bool:
        """Random starts suit states that are compartments, and need not fit each other."""
        size, names = self.family.typical.size, self.family.typical.compartments
        return self.family.is_quick and size == len(names) <= scan.MOST_STATES

    def _values_to_search(self, starts: int | None) -> list[float]:
        """A branch that is no closed loop reaches an end of the range or meets another branch."""
        family, size = self.family, self.family.typical.size
        if self.dies_out:
            return []
        if not family.same_states:
            return family.grid(starts or 21).tolist()
        if starts is None:
            starts = 2 if self._is_scanned and size <= 4 else 7 if size <= DENSE_UP_TO else 3
        values = np.linspace(family.low, family.high, starts)
        values[1:-1] -= 0.0858 * family.span / starts  # off round numbers, which may be special
        ends = [family.high, family.low]
        if 0 in ends:  # where equilibria often form a continuum
            ends = [sum(ends), 1e-2 * sum(ends), 1e-6 * sum(ends)]
        return [*values[1:-1].tolist(), *ends]

    def _by_continuation(self, found: list[EquilibriumStates], events: list[Event]) -> list[Event]:
        family = self.family
        seeds, others = [], []
        for value, answer in zip(self.searched, found, strict=True):
            self.notes += [note for note in answer.notes if note.startswith(_FAILED)]
            for x in answer.states:
                u = np.append(x, value)
                u[family.typical.tallies] = 0.0
                if x[family.typical.infected].any():
                    seeds.append(u)
                elif not self._is_usual(u) and self._is_isolated(u):
                    others.append(u)
        # Hosts that can die out or compete have several branches of their own.
        usual_ones = [np.r_[s.x, s.value] for s in self.samples if others and s.at_rest]
        follows_hosts = bool(others) and (not usual_ones or any(map(self._is_isolated, usual_ones)))
        tracer = Tracer(family, disease_free=follows_hosts)
        if follows_hosts:
            seeds = [*usual_ones[1:-1], *others, *seeds]
        else:
            self.branches += self._disease_free_branches()
            tracer.cross(events)
            tracer.stranded += others
        tracer.start(np.array(seeds), certain=True)
        if self._is_scanned:
            with suppress(KermackError, np.linalg.LinAlgError):
                tracer.start(scan.scan(family), certain=False)
        self.branches += map(self._branch, tracer.traces)
        # Beside a continuum of disease-free states, no endemic branch needs to leave the threshold.
        blocked = [u for u in tracer.blocked if self._is_regular(u)]
        for u in tracer.stranded + blocked:
            endemic = not any(u is other for other in others)
            kind, totals = "endemic" if endemic else "disease-free", [self._totals(u, endemic)]
            self.branches.append(self._made(kind, [u[-1]], totals, [None], (LOST, LOST)))
        if tracer.is_full:
            self.notes += [f"There are more than {MOST_BRANCHES} branches; the rest are missing."]
        if not all(answer.complete for answer in found):
            self.notes.append(
                "Equilibria were searched for numerically, so a branch that meets no other may be "
                "missing."
            )
        return tracer.events

    def _is_usual(self, u: np.ndarray) -> bool:
        """Whether it is the disease-free state at which R0 is taken."""
        if (usual := self.invasion.at(float(u[-1])).x) is None:
            return False
        gap = np.delete(np.abs(u[:-1] - usual), self.family.typical.tallies)
        return bool(gap.max(initial=0) <= SAME_STATE * np.abs(usual).max())

    def _is_regular(self, u: np.ndarray) -> bool:
        space = Subspace(self.family, u[:-1])
        return space.is_endemic or all(space.spectra(u)[0])

    def _is_isolated(self, u: np.ndarray) -> bool:
        space = Subspace(self.family, u[:-1])
        try:
            inner, outer = space.correct_at(u).spectra
        except Lost:
            return False
        return not space.is_endemic and all(abs(rate) > 0 for rate in [*inner, *outer])

    def _without_continuation(self, found: list[EquilibriumStates]) -> None:
        """Endemic states are joined by rank, from one value to the next."""
        self.branches += self._disease_free_branches()
        if self.dies_out:
            return
        self.notes.append(
            f"The number of states changes with {self.family.name}, so equilibria were computed "
            "value by value, and directions, folds and Hopf points were not located."
        )
        columns = []
        for value, answer in zip(self.searched, found, strict=True):
            system = self.family.system(value)
            states = [x for x in answer.states if x[system.infected].any()]
            columns.append(
                [
                    (value, self._totals(np.append(x, value), True), self._stability(value, x))
                    for x in sorted(states, key=system.total_infected)
                ]
            )
        for _, run in itertools.groupby(columns, key=len):
            for row in zip(*run, strict=True):
                points = list(row)
                ends = self._extend(points, 0, columns), self._extend(points, -1, columns)
                values, totals, kinds = zip(*points, strict=True)
                self.branches.append(self._made("endemic", values, totals, kinds, ends))

    def _extend(self, points: list[Any], side: int, columns: list[list[Any]]) -> str:
        """How a row of states ends. A lone one is carried on to the threshold beside it."""
        value = points[side][0]
        if self.family.is_end(value):
            return RANGE
        here = self.searched.index(value)
        beyond = here + (1 if side else -1)
        low, high = sorted((value, self.searched[beyond]))
        crossings = [crossing for crossing in self._crossings if low <= crossing <= high]
        if len(crossings) != 1 or len(columns[here]) != 1 or columns[beyond]:
            return LOST
        joint = (crossings[0], self.invasion.at(crossings[0]).totals, "neutral")
        points.insert(len(points) if side else 0, joint)
        return JOINS

    def _stability(self, value: float, x: np.ndarray) -> str | None:
        try:
            return stability(self.family.system(value).eigenvalues(self.family.at, x))
        except KermackError:
            return None

    def _disease_free_branches(self) -> Iterator[Branch]:
        for at_rest, group in itertools.groupby(self.samples, key=lambda sample: sample.at_rest):
            run = list(group)
            if at_rest and len(run) > 1:  # a lone one is a coincidence, as when births equal deaths
                first = RANGE if run[0] in self.samples[:2] else LOST
                last = RANGE if run[-1] in self.samples[-2:] else LOST
                values, totals = [s.value for s in run], [s.totals for s in run]
                kinds = self._disease_free_stability(run)
                yield self._made("disease-free", values, totals, kinds, (first, last))

    def _disease_free_stability(self, run: list[DiseaseFree]) -> list[str | None]:
        """Where infection cannot invade, the hosts decide. They are at rest, but may be neutral."""
        kinds: list[str | None] = []
        for sample in run:
            crosses = sample.value in self._crossings
            rates = sorted(sample.excess, key=abs)[crosses:]
            if sample.matrices is None:
                kinds.append(None)
            elif any(rate > 0 for rate in rates):
                kinds.append("unstable")
            else:
                kinds.append("neutral" if crosses or 0 in rates else "stable")
        calm = [s for s, kind in zip(run, kinds, strict=True) if kind == "stable"]
        if not calm:
            return kinds
        ends = [s for s in calm if s.value and s.value in (self.family.low, self.family.high)]
        usual = ends[0] if ends else calm[len(calm) // 2]  # the systems at the ends are at hand
        assert usual.x is not None
        hosts = self._stability(usual.value, usual.x)
        if hosts == "stable" and self.family.typical.given_disease_free is None:
            return kinds
        return [
            self._stability(s.value, s.x) if kind == "stable" and s.x is not None else kind
            for s, kind in zip(run, kinds, strict=True)
        ]

    def _branch(self, trace: Trace) -> Branch:
        points = trace.points
        kinds = [point.stability for point in points]
        spirals = [any(z.real > 0 < z.imag for z in point.spectra[0]) for point in points]
        special = [point.event is not None for point in points]
        for side, u in enumerate(trace.beyond):
            if u is not None:
                place = side * len(kinds)
                kinds.insert(place, kinds[-side])
                spirals.insert(place, False)
                special.insert(place, trace.ends[side] == JOINS)
        kinds = [
            "neutral" if marked and set(kinds[max(k - 1, 0) : k + 2 : 2]) != {"unstable"} else kind
            for k, (kind, marked) in enumerate(zip(kinds, special, strict=True))
        ]
        endemic = points[0].space.is_endemic
        totals = [self._totals(u, endemic) for u in trace.table]
        kind = "endemic" if endemic else "disease-free"
        return self._made(kind, trace.table[:, -1], totals, kinds, trace.ends, spirals)

    def _totals(self, u: np.ndarray, endemic: bool) -> np.ndarray:
        system, totals = self.family.typical, self.family.totals(float(u[-1]), u[:-1])
        if endemic and len(system.tallies):  # they keep growing
            totals[system.indices(system.model.roles.tallies)] = np.nan
        return totals

    def _made(
        self,
        kind: str,
        values: Sequence[float] | np.ndarray,
        totals: Sequence[np.ndarray | None],
        kinds: Sequence[str | None],
        ends: tuple[str, str],
        spirals: Sequence[bool] = (),
    ) -> Branch:
        by_name = self.family.typical.named(np.array(totals).T)
        infected = np.nansum([by_name[name] for name in self.infected], axis=0)
        return Branch(kind, np.array(values), by_name, infected, tuple(kinds), ends, tuple(spirals))

    def _bifurcation(self, event: Event) -> Bifurcation:
        value = float(event.u[-1])
        endemic = event.point is not None and event.point.space.is_endemic
        totals = self.family.typical.named(self._totals(event.u, endemic).tolist())
        r0 = self.invasion.r0(value)
        return Bifurcation(
            type=event.kind,
            value=value,
            direction=event.direction,
            kind="endemic" if endemic else "disease-free",
            infected=float(np.nansum([totals[name] for name in self.infected])),
            totals=totals,
            r0=None if math.isnan(r0) else r0,
            period=2 * math.pi / event.frequency if event.frequency else None,
            exact=event.located,
            criticality=criticality(event) if event.kind == HOPF else None,
        )


_FAILED = "The search for equilibria failed"


def _equilibria(family: Family, value: float) -> EquilibriumStates:
    try:
        return family.system(value).equilibria(family.at)
    except KermackError as error:
        return EquilibriumStates(
            [], False, (f"{_FAILED} at {family.name} = {value:g}: {error.reason}",)
        )
