"""The disease-free state of a well-mixed model, also where the population grows or shrinks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import ComputationError
from kermack.model.flows import graph, reachable
from kermack.system.integrate import integrate
from kermack.system.settle import NeverSettles, settle
from kermack.system.system import System

if TYPE_CHECKING:
    from kermack.populations.well_mixed.system import WellMixedSystem


def settled(
    system: WellMixedSystem, t: float, start: np.ndarray, guess: np.ndarray | None
) -> np.ndarray:
    """If only the population's make-up settles, and size does not matter, that make-up."""
    try:
        rest = settle(system, t, start, guess)
    except NeverSettles:
        return make_up(system, t, start)
    died_out = len(system.infected) and not system.next_generation(t, rest).is_finite
    if died_out and system.next_generation(t, start).is_finite:
        return make_up(system, t, start)
    return _with_tallies_filled(system, start, rest)


def _with_tallies_filled(system: WellMixedSystem, start: np.ndarray, x: np.ndarray) -> np.ndarray:
    """People who left for a compartment that no rate depends on are still there."""
    model = system.model
    healthy = graph(
        (f.source, f.target) for f in model.flows if f.target not in model.roles.infected
    )
    x = x.copy()
    for group in model.roles.populations:
        ends = set(group) & set(model.roles.tallies) & reachable(model.roles.susceptible, healthy)
        closed = all(
            f.source and f.target for f in model.flows if {f.source, f.target} & set(group)
        )
        if closed and len(ends) == 1:
            members = system.indices(group)
            x[system.indices(list(ends))] += max(start[members].sum() - x[members].sum(), 0.0)
    return x


def make_up(system: System, t: float, start: np.ndarray) -> np.ndarray:
    """The shares that a growing or shrinking population tends to, at its starting size."""
    acting = np.setdiff1d(np.arange(system.size), system.tallies)
    size, x = start[acting].sum(), start.copy()
    if not (size and len(system.infected)):
        raise NeverSettles
    for _ in range(200):
        change = system.rhs(t, x)[acting]
        growth = change.sum() / size
        if not np.allclose(system.rhs(t, 2 * x)[acting], 2 * change, rtol=1e-12, atol=0):
            break
        gross = (abs(system.jacobian(t, x)) @ x)[acting]
        if np.all(
            np.abs(change - growth * x[acting]) <= 1e-10 * gross + 1e-14 * abs(growth) * size
        ):
            here, doubled = system.next_generation(t, x), system.next_generation(t, 2 * x)
            pairs = ((here.f, doubled.f), (here.v, doubled.v))
            if all(np.allclose(a.dense(), b.dense(), rtol=1e-10, atol=0) for a, b in pairs):
                return np.where(x > 1e-12 * size, x, 0.0)
            break
        try:
            for step in integrate(
                system, x, 0, 2 * size / np.abs(change).sum(), rtol=1e-12, frozen_at=t
            ):
                x[acting] = step.state[acting] * size / step.state[acting].sum()
        except ComputationError:
            break
    raise NeverSettles
