"""The share of people who are ever infected.

Cumulative infections are integrated as a state of their own, so a small epidemic keeps its
digits: nothing is found by subtracting the susceptible who are left.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from kermack.analysis.long_run import last_change
from kermack.analysis.peak import Peak, PeakWatch, first_wave
from kermack.errors import ComputationError, KermackError, NotApplicable, listing
from kermack.model.flows import owners
from kermack.model.model import Model
from kermack.numerics import spectrum
from kermack.numerics.matrix import DENSE_UP_TO, Matrix
from kermack.numerics.tolerances import ROUNDING
from kermack.result import Result, plain
from kermack.scenario import Scenario, as_scenario
from kermack.system.integrate import integrate
from kermack.system.negative import require_nonnegative
from kermack.system.system import System

_MAX_STEPS = 60_000


@dataclass(frozen=True, repr=False, eq=False)
class FinalSize(Result):
    """`attack_rate` counts the first cases; `attack_rate_limit` is its limit as they vanish.

    `by_axis` holds the attack rates along each axis of the strata, by label. In JSON they are
    lists, in the order of `axes`.
    """

    topic: ClassVar[str] = "final_size"

    attack_rate: float
    attack_rate_limit: float | None
    people: float
    by_place: Mapping[str, float] | None
    by_place_limit: Mapping[str, float] | None
    by_axis: Mapping[str, Mapping[str, float]] | None
    by_axis_limit: Mapping[str, Mapping[str, float]] | None
    notes: tuple[str, ...]
    _scenario: Scenario = field(compare=False)
    _watch: PeakWatch | None = None  # if the trajectory had to be followed anyway

    @cached_property
    def peak(self) -> Peak | None:
        system, watch = self._scenario._system, self._watch
        if watch is None:
            with suppress(ComputationError):  # the peak is long past when a tail will not end
                if system.size > DENSE_UP_TO:
                    return first_wave(system)
                _infections(system, system.initial, watch := PeakWatch(system))
        return watch.peak() if watch else None

    def to_dict(self) -> dict[str, Any]:
        keys = ("attack_rate", "attack_rate_limit", "people", "by_place", "by_place_limit", "notes")
        data = {key: getattr(self, key) for key in (*keys, "peak")}
        data["axes"] = self.by_axis and {axis: [*each] for axis, each in self.by_axis.items()}
        for key, found in (("by_axis", self.by_axis), ("by_axis_limit", self.by_axis_limit)):
            data[key] = found and {axis: [*each.values()] for axis, each in found.items()}
        return plain(data)


def final_size(subject: Scenario | Model) -> FinalSize:
    """The final size, for a model in which nobody is born or infected twice.

    Args:
        subject: A scenario, or a model on its own.

    Examples:
        >>> round(final_size(load("sir").with_parameters(beta="2*gamma")).attack_rate_limit, 4)
        0.7968
    """
    scenario = as_scenario(subject)
    model = scenario._setting.model
    model.roles.require_transmission(model)
    model.cohort.require()
    system = scenario._system
    start = system.by_stratum(system.initial)
    people = start[system.indices(model.cohort.compartments)].sum(axis=0)
    if not people.sum():
        raise NotApplicable("a final size does not apply to no people", "Give initial values.")
    to_come, watch = None if system.timeline else system.infections_to_come(), None
    if to_come is None:
        to_come = _infections(system, system.initial, watch := PeakWatch(system))
    infected = start[system.indices(model.cohort.cases)].sum(axis=0) + to_come

    notes = []
    counted = [group for group in model.species if set(group) & set(model.cohort.compartments)]
    if len(counted) > 1:
        apart = listing(["{" + listing(owners(group), 4) + "}" for group in counted], 4)
        notes.append(f"The final size adds up {apart}. If these are different species, use solve.")
    elif model.cohort.left_out:
        notes.append(
            f"The final size is counted over {listing(owners(model.cohort.compartments))}."
        )
    try:
        limit = _limit(system)
    except KermackError as error:
        limit = None
        notes.append(f"The final size in the limit is not given: {error.reason}")

    def shares(counts: np.ndarray | None) -> dict[str, float] | None:
        if system.strata is None or counts is None:
            return None
        with np.errstate(invalid="ignore", divide="ignore"):
            return dict(zip(system.strata, (counts / people).tolist(), strict=True))

    def along_axes(counts: np.ndarray | None) -> dict[str, dict[str, float]] | None:
        if system.strata is None or counts is None:
            return None
        axes, found = system.channels.axes, {}
        both = np.reshape([counts, people], (2, *map(len, axes.values())))
        for k, (axis, labels) in enumerate(axes.items(), 1):
            top, bottom = np.moveaxis(both, k, 1).reshape(2, len(labels), -1).sum(axis=2)
            with np.errstate(invalid="ignore", divide="ignore"):
                found[axis] = dict(zip(labels, (top / bottom).tolist(), strict=True))
        return found

    return FinalSize(
        attack_rate=min(float(infected.sum() / people.sum()), 1.0),
        attack_rate_limit=None if limit is None else min(float(limit.sum() / people.sum()), 1.0),
        people=float(people.sum()),
        by_place=shares(infected),
        by_place_limit=shares(limit),
        by_axis=along_axes(infected),
        by_axis_limit=along_axes(limit),
        notes=tuple(notes),
        _scenario=scenario,
        _watch=watch,
    )


def _limit(system: System) -> np.ndarray:
    if system.model.depends_on_time:
        raise NotApplicable("rates change in time, so it matters when the epidemic takes off")
    if (known := system.attack_rate_limit()) is not None:
        return known
    # Ever fewer cases take ever longer to matter, so all else has settled by then.
    healthy = system.without_cases()
    rest = system.settled(0.0, healthy)
    matrices = system.next_generation(0.0, rest)
    if not matrices.is_finite:
        raise NotApplicable("a rate has no finite slope without infection")
    pace = float(np.abs(matrices.v.diagonal()).max()) or matrices.growth_rate
    if matrices.growth_rate <= 1e-13 * pace:
        return 0 * system.incidence(0.0, rest)
    margin = min(matrices.growth_rate / pace, 1.0)
    cases = np.maximum(system.initial[system.infected], 0.0)
    if not cases.any():
        cases = np.ones(len(cases))
    x = rest.copy()
    size = max(system.totals(rest).sum(), 1e-300)
    x[system.infected] = cases / cases.sum() * rest.sum() * 1e-13 * margin**2
    infections = _infections(
        system, x, None, rtol=max(1e-10 * min(10 * margin, 1), 1e-12, 1e-15 / margin)
    )
    return infections if infections.sum() > 1e-9 * margin * size else 0 * infections


def _infections(
    system: System, start: np.ndarray, watch: PeakWatch | None, rtol: float = 1e-10
) -> np.ndarray:
    """New infections from `start` until no more are to come."""
    size = system.size
    if size > DENSE_UP_TO:
        rtol = max(rtol, 1e-9)
    state = np.concatenate([start, 0 * system.incidence(0.0, start)])
    earliest, periodic = last_change(system)
    checkpoints = 2.0 ** np.arange(-4, 100) if system.model.depends_on_time else None
    # Quiet for one doubling of time may be a trough between forced waves, so wait for more.
    needed = 2 if periodic else 1
    mark_time, mark, mark_cases, quiet = 0.0, 0.0, float(start[system.infected].sum()), 0
    steps = integrate(
        system, state, 0.0, 2.0**100, rtol=rtol, count_infections=True, checkpoints=checkpoints
    )
    for count, step in enumerate(steps):
        require_nonnegative(step, "the final size")
        if watch:
            watch.see(step)
        state = step.state
        if step.end > (2.0 if periodic else 1.1) * mark_time:
            total, cases = float(state[size:].sum()), float(state[system.infected].sum())
            flat = total - mark <= 0.1 * rtol * total and cases <= mark_cases * (1 + 1e-9)
            quiet = quiet + 1 if flat and step.end >= 2 * earliest and not step.is_waiting else 0
            x = state[:size]
            if quiet >= needed and (periodic or _cannot_resume(step.system, step.end, x, total)):
                break
            mark_time, mark, mark_cases = step.end, total, cases
        if count > _MAX_STEPS:
            raise ComputationError(
                f"infection has not died out by t = {step.end:g}", "Solve up to a given time."
            )
    return np.maximum(state[size:], 0.0)


def _cannot_resume(system: System, t: float, x: np.ndarray, total: float) -> bool:
    """Whether the cases that are left will infect too few to matter, now or later."""
    x = np.maximum(x, 0.0)
    if not (cases := x[system.infected]).any():
        return True
    # Pools may refill, as when a vaccine wanes.
    states = [x]
    if _pools_refill(system.model):
        healthy = x.copy()
        healthy[system.infected] = 0.0
        states.append(system.settled(t, healthy))
    for state in states:
        matrices = system.next_generation(t, state)
        if not matrices.is_finite:
            continue
        growth = matrices.f - matrices.v
        present = np.flatnonzero(_reached(abs(growth), cases > 0))
        growth = growth.block(present, present)
        scale = (abs(growth) @ np.ones(len(present))).max()
        if matrices.v_is_m_matrix:
            is_over = (matrices.f @ matrices.sojourn(cases)).sum() <= 1e-9 * total
        else:  # some never recover, so wait until they have at least stopped moving
            change = np.abs(system.rhs(t, x)[system.infected]).sum()
            is_over = change * max(t, 1 / (scale or np.inf)) <= 1e-9 * cases.sum()
        if state is x and not is_over:
            return False
        # A strain that is present and able to grow comes back, however few it has.
        is_known = state is x and (system.size > DENSE_UP_TO or not matrices.v_is_m_matrix)
        if not is_known and spectrum.growth_rate(growth) > ROUNDING * scale:
            return False
    return True


def _reached(links: Matrix, present: np.ndarray) -> np.ndarray:
    while np.any((more := links @ (1.0 * present) > 0) & ~present):
        present = present | more
    return present


def _pools_refill(model: Model) -> bool:
    return any(flow.source and flow.target in model.roles.susceptible for flow in model.flows)
