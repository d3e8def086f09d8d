"""The time from an infection to those that it causes, and so R0 from a growth rate."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from kermack.analysis.ranges import checked_time
from kermack.analysis.reproduction import invasion, require_pools
from kermack.analysis.waiting_times import with_more_stages
from kermack.engine.interpreted import solution
from kermack.errors import ComputationError, InputError, NotApplicable
from kermack.model.flows import owners
from kermack.model.model import Model
from kermack.numerics.next_generation import NextGeneration
from kermack.result import Result, plain
from kermack.scenario import Scenario, as_scenario
from kermack.system.system import System

_POINTS = 201


@dataclass(frozen=True, repr=False, eq=False)
class GenerationTime(Result):
    """The intrinsic distribution: early in an outbreak, looking forward from an infection.

    With u and w the left and right eigenvectors of FV⁻¹, it exceeds t with probability
    u exp(-Vt) w / u w. So infections are weighted by what they add to later generations.
    """

    topic: ClassVar[str] = "generation_time"

    mean: float
    sd: float
    kind: str | None  # as for R0: "household" if it runs from one household to the next
    infected: tuple[str, ...]  # of the strain with the largest R0, if there are several
    at: float
    _matrices: NextGeneration
    _scenario: Scenario = field(compare=False)
    _conversion: Mapping[str, float] | None = None  # the one that the command was asked for

    def density(self, times: Any) -> np.ndarray:
        """At these times since infection."""
        from scipy.linalg import expm

        times, matrices = np.asarray(times, dtype=float), self._matrices
        if not np.isfinite(times).all():
            raise InputError("a time since infection is not finite", "Give finite times.")
        v, x, now = matrices.v, matrices.right, 0.0
        worth = matrices.f.T @ matrices.left / (matrices.radius * (matrices.left @ x))
        step = functools.lru_cache(maxsize=4)(lambda length: expm(-length * v.dense()))
        found = np.zeros(times.size)
        for k in np.argsort(times, axis=None):
            if (t := float(times.flat[k])) > now and v.is_small:
                x = step(float(f"{t - now:.12g}")) @ x
            elif t > now:
                later = solution(lambda _, y: -(v @ y), x, (now, t), 1e-8, 1e-14)
                if later is None:
                    raise ComputationError("the density did not converge", "Take fewer times.")
                x = later
            now, found[k] = max(t, now), max(worth @ x, 0.0) * (t >= 0)
        return found.reshape(times.shape)

    @cached_property
    def _core(self) -> NextGeneration:
        """Without the states that infect nobody, whose slow decay would hide the growth rate."""
        return _leading(self._matrices, self._matrices.cycles())[0]

    def r0(self, growth_rate: float) -> float:
        """The R0 that gives this growth rate, if all new infections are scaled alike.

        It is the Euler-Lotka equation (Wallinga and Lipsitch 2007), for any number of types.
        """
        rate, core = _finite(growth_rate, "the growth rate"), self._core
        discounted = NextGeneration(core.f, core.v.plus_identity(rate))
        if rate < 0 and not discounted.v_is_m_matrix:
            fastest = NextGeneration(core.f * 0.0, core.v).growth_rate
            raise InputError(
                f"no R0 gives a growth rate of {rate:g}: even without transmission, cases fall no "
                f"faster than at {fastest:.6g}",
                "Check that the growth rate is in the model's unit of time.",
            )
        return core.radius / discounted.radius

    def growth_rate(self, r0: float) -> float:
        """The inverse of `r0`."""
        if (value := _finite(r0, "R0")) < 0:
            raise InputError(f"R0 cannot be {value:g}", "Give 0 or more.")
        core = self._core
        return NextGeneration(core.f * (value / core.radius), core.v).growth_rate

    @cached_property
    def notes(self) -> tuple[str, ...]:
        if (finer := with_more_stages(self._scenario, self.at)[0]) is None:
            return self._scenario._system.notes
        other = generation_time(finer, at=self.at)
        found = f"a mean of {other.mean:.4g} and an sd of {other.sd:.4g}"
        if self._conversion:
            with suppress(InputError):
                value = other.r0(self._conversion["growth_rate"])
                found += f", and R0 = {value:.4g} at this growth rate"
        note = f"Twice the stages give {found}. The true values may be further off than that."
        return (note, *self._scenario._system.notes)

    @property
    def times(self) -> np.ndarray:
        """A grid that covers nearly all of the distribution."""
        return np.linspace(0.0, self.mean + 5 * self.sd, _POINTS)

    @property
    def _summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("mean", "sd", "kind", "infected", "at")}

    def to_dict(self) -> dict[str, Any]:
        curve = {"times": self.times, "density": self.density(self.times)}
        return plain({**self._summary, **(self._conversion or {}), **curve, "notes": self.notes})


def generation_time(subject: Scenario | Model, *, at: Any = 0.0) -> GenerationTime:
    """The generation-time distribution, which turns a growth rate into R0 and back.

    Args:
        subject: A scenario, or a model on its own.
        at: The time or date at which rates that change are held.

    Examples:
        >>> round(generation_time(load("sir")).r0(growth_rate=0.5), 6)
        2.1
    """
    scenario = as_scenario(subject)
    at = checked_time(scenario, at)
    system, matrices = invasion(scenario, at)
    require_pools(system, at)
    return from_matrices(scenario, system, matrices, at)


def from_matrices(
    scenario: Scenario, system: System, matrices: NextGeneration, at: float
) -> GenerationTime:
    if system.r0_kind is None:
        raise NotApplicable(
            "there is no generation time: this population has no reproduction number",
            "On a network, use the annealed closure.",
        )
    if matrices.radius <= 0:
        raise NotApplicable(
            "there is no generation time: R0 is 0", "Give transmission a rate above 0."
        )
    infected = system.model.roles.infected
    if _may_have_strains(system, matrices) and len(cycles := matrices.cycles()) > 1:
        matrices, block = _leading(matrices, cycles)
        infected = compartments_of(system, system.infected[block])
    left, stay = matrices.left / (matrices.left @ matrices.right), matrices.occupancy
    mean, square = float(left @ stay), 2 * float(left @ matrices.sojourn(stay))
    sd = math.sqrt(max(square - mean**2, 0.0))
    return GenerationTime(mean, sd, system.r0_kind, owners(infected), at, matrices, scenario)


def _may_have_strains(system: System, matrices: NextGeneration) -> bool:
    """A large system is searched for them only if its eigenvectors give a sign."""
    if matrices.size <= 60 or matrices.left @ matrices.right < 1e-4 / matrices.size:  # as in a tie
        return True
    times = np.bincount(system.infected, matrices.occupancy, system.size)
    times = system.totals(times)[system.infected_compartments]
    return bool(times.min() < 1e-9 * times.max())


def compartments_of(system: System, states: np.ndarray) -> tuple[str, ...]:
    """The infected compartments that have people in these states."""
    totals = system.totals(np.bincount(states, minlength=system.size).astype(float))
    return tuple(system.compartments[row] for row in system.infected_compartments if totals[row])


def _leading(
    matrices: NextGeneration, cycles: list[tuple[np.ndarray, float]]
) -> tuple[NextGeneration, np.ndarray]:
    block = max(cycles, key=lambda cycle: cycle[1])[0]
    if len(block) == matrices.size:
        return matrices, block
    return NextGeneration(matrices.f.block(block, block), matrices.v.block(block, block)), block


def _finite(given: Any, what: str) -> float:
    if not isinstance(given, int | float | np.integer | np.floating) or not math.isfinite(given):
        raise InputError(f"{what} cannot be {given!r}", "Give one finite number.")
    return float(given)
