"""An analysis held against one plain trajectory, the full Jacobian, and itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.analysis.equilibria import Equilibria
from kermack.analysis.final_size import FinalSize
from kermack.analysis.long_run import LongRun
from kermack.analysis.reproduction import Reproduction, effective
from kermack.errors import listing
from kermack.numerics.matrix import DENSE_UP_TO
from kermack.numerics.tolerances import ROUNDING
from kermack.system.reduced import is_at_rest
from kermack.system.system import System


@dataclass(frozen=True)
class Check:
    """`passed` is None where there was nothing to compare. `withheld` names what failed it."""

    name: str
    passed: bool | None
    detail: str
    withheld: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "withheld": list(self.withheld)}


@dataclass(frozen=True)
class Checker:
    system: System
    t: float
    run: LongRun
    r0: Reproduction | None
    growth_rate: float | None
    equilibria: Equilibria | None
    final_size: FinalSize | None
    outbreak_probability: float | None

    def checks(self) -> Iterator[Check]:
        yield Check("nonnegative", *self._nonnegative())
        yield Check("final_size", *self._final_size())
        yield Check("equilibria", *self._equilibria())
        yield Check("growth_rate", *self._growth_rate())
        yield Check("r0", *self._r0())
        yield Check("outbreak_probability", *self._outbreak_probability())

    def _nonnegative(self) -> tuple[Any, ...]:
        run = self.run
        if run.negative:
            detail = (
                f"{run.negative} falls below 0 by t = {run.time:g}, because a flow out of it does "
                f"not stop when it is empty. Let it stop, as in 'rate*({run.negative} > 0)'."
            )
            return False, detail, ("final_size", "peak", "outbreak_probability")
        return (
            True,
            f"No compartment of hosts or of the infected is negative up to t = {run.time:g}.",
        )

    def _final_size(self) -> tuple[Any, ...]:
        size, run, system = self.final_size, self.run, self.system
        if size is None or run.negative:
            return None, "There is no final size."
        first = system.totals(system.initial)[system.indices(system.model.cohort.cases)].sum()
        reached = min((first + run.infections) / size.people, 1.0)
        excess = reached / size.attack_rate - 1 if size.attack_rate else reached
        detail = f"By t = {run.time:g} the trajectory has infected {reached:.4%}"
        if excess > 1e-3 or (
            excess < -1e-2 and run.is_at_rest and not system.model.depends_on_time
        ):
            return (
                False,
                f"{detail}, and the final size came out as {size.attack_rate:.4%}.",
                ("final_size",),
            )
        if excess < -1e-2:
            return None, f"{detail}, and it goes on."
        return True, f"{detail}, as the final size says."

    def _equilibria(self) -> tuple[Any, ...]:
        run, system, points = self.run, self.system, self.equilibria
        if points is None or run.negative or system.model.depends_on_time:
            return None, "There are no equilibria that the trajectory has to reach."
        x, acting = run.state, np.setdiff1d(np.arange(system.size), system.tallies)
        has_ended = system.total_infected(x) <= 1e-4 * run.most
        for point in points:
            gap, scale = np.abs(x - point._x)[acting], np.abs(point._x[acting])
            if np.all(gap <= 0.02 * scale + 1e-4 * max(scale.max(), system.initial.max())) and (
                run.is_at_rest or point.stability != "unstable"
            ):
                return True, f"The trajectory ends at a listed {point.kind} equilibrium."
        if not run.is_at_rest:
            cause = f": {run.failure}" if run.failure else ""
            return None, f"The trajectory has not settled by t = {run.time:g}{cause}."
        kind = "disease-free" if has_ended else "endemic"
        if any(
            p.kind == kind
            and (has_ended or p.stability == "neutral")
            and np.any(p.eigenvalues.real == 0)
            for p in points
        ) or (
            has_ended and system.model.cohort.compartments and any(p.kind == kind for p in points)
        ):
            return True, f"The trajectory ends on the continuum of {kind} equilibria."
        totals = system.named(system.totals(x) / system.volumes).items()
        where = listing(
            f"{name} = {value:.6g}"
            for name, value in totals
            if name not in system.model.roles.tallies
        )
        detail = f"The trajectory comes to rest at {where}. That state is not listed."
        return False, detail, ("equilibria_complete",)

    def _growth_rate(self) -> tuple[Any, ...]:
        system, rate = self.system, self.growth_rate
        x = None if rate is None else system.disease_free(self.t)
        listed = [point for point in self.equilibria or () if point._x is x]
        if rate is None or x is None or not listed or not len(values := listed[0].eigenvalues):
            return None, "There is no growth rate at a disease-free equilibrium."
        fastest = np.abs(system.next_generation(self.t, x).v.diagonal()).max()
        leading, noise = values[0].real, 1e-7 * np.abs(values).max() + ROUNDING * fastest
        both = ("r0", "growth_rate")
        if rate > noise and not np.any(np.abs(values - rate) <= 1e-3 * rate + noise):
            return (
                False,
                f"The growth rate came out as {rate:.6g}, which is no eigenvalue of the Jacobian.",
                both,
            )
        if leading > 1.001 * max(rate, 0) + noise and (others := self._invaders(x)):
            detail = (
                f"At the disease-free state {listing(others)} can grow at the rate {leading:.4g}, "
                "without being counted as infected. Name the infected compartments with "
                "infected = [...]."
            )
            return False, detail, both
        return True, "The growth rate agrees with the full Jacobian."

    def _invaders(self, x: np.ndarray) -> list[str]:
        """Uninfected compartments of the hosts that multiply from nothing."""
        system, model = self.system, self.system.model
        if model.is_infected_given or system.size > DENSE_UP_TO or not x.any():
            return []
        empty = np.setdiff1d(np.flatnonzero(x == 0), np.r_[system.infected, system.tallies])
        if not len(empty):
            return []
        values, vectors = np.linalg.eig(system.jacobian(self.t, x).block(empty, empty).dense())
        mode = np.zeros(system.size)
        mode[empty] = np.abs(vectors[:, values.real.argmax()]) * (values.real.max() > 0)
        hosts = [g for g in model.roles.populations if system.totals(x)[system.indices(g)].any()]
        grown = system.named(system.totals(mode)).items()
        return [
            n
            for n, size in grown
            if size > 1e-9 and n in model.hosts and any(n in g for g in hosts)
        ]

    @property
    def _takes_off(self) -> bool:
        """Whether cases multiply from the start, without passing through a trough."""
        cases = self.system.total_infected(self.system.initial)
        return 0 < 2 * cases < self.run.most and self.run.fewest > 0.1 * cases

    def _r0(self) -> tuple[Any, ...]:
        r0, system = self.r0, self.system
        if r0 is None or r0.value is None:
            return None, "There is no R0."
        value, both = r0.value, ("r0", "growth_rate")
        if abs(value - 1) < 1e-9 and system.values and set(r0.elasticities.values()) == {0.0}:
            detail = (
                f"With {listing(r0.infected)} as infected, R0 is 1 whatever the parameters are. "
                "Give the infected an equation of their own, or name them with infected = [...]."
            )
            return False, detail, (*both, "peak", "outbreak_probability")
        if abs(value - 1) > 1e-6 and (value - 1) * r0.growth_rate < 0:
            return (
                False,
                f"R0 came out as {value:.6g} and the growth rate as {r0.growth_rate:.6g}.",
                both,
            )
        is_derived = system.given_disease_free is None and not system.model.depends_on_time
        if value < 1 and self.final_size is not None and is_derived and self._takes_off:
            start, settled = system.without_history(), system.disease_free(self.t)
            has_changed = not np.allclose(system.totals(start), system.totals(settled), rtol=1e-3)
            if has_changed and (early := effective(system, self.t, start) or 0.0) > 1:
                detail = (
                    f"R0 is {value:.4g} once the uninfected have settled, but {early:.4g} at the "
                    f"start, and the epidemic that infects {self.final_size.attack_rate:.1%} does "
                    "not wait for that. Give the state that R0 is meant for as disease_free."
                )
                return False, detail, both
        return True, "R0 agrees with the growth rate."

    def _outbreak_probability(self) -> tuple[Any, ...]:
        probability, system, size = self.outbreak_probability, self.system, self.final_size
        if probability is None or system.model.depends_on_time or self.run.negative:
            return None, "There is no outbreak probability under constant rates."
        failed = ("outbreak_probability",)
        persists = self.run.is_at_rest and system.total_infected(self.run.state) > 1
        if probability == 0 and persists and self._takes_off and size is None:
            return (
                False,
                "It came out as 0, and yet infection takes off and persists. Use simulate.",
                failed,
            )
        is_steady = is_at_rest(system, self.t, healthy := system.without_cases(), 1e-9)
        r = effective(system, self.t, healthy) if is_steady else None
        if probability > 1e-6 and r is not None and r < 1 - 1e-6:
            return (
                False,
                f"It came out as {probability:.3g} below the threshold. Use simulate.",
                failed,
            )
        if probability > 1e-3 and is_steady and size is not None and size.attack_rate_limit == 0:
            return (
                False,
                "An outbreak can happen, and yet few initial cases give a final size of 0.",
                (*failed, "final_size"),
            )
        return (
            True,
            "The outbreak probability agrees with the reproduction number and the trajectory.",
        )
