"""Every deterministic question at once. One that has no answer leaves a note, not an error."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

from kermack.analysis.checks import Check, Checker
from kermack.analysis.cycles.motion import forcing_of
from kermack.analysis.cycles.reached import LimitCycle, limit_cycles
from kermack.analysis.equilibria import Equilibria, equilibria
from kermack.analysis.final_size import FinalSize, final_size
from kermack.analysis.generation_time import GenerationTime, from_matrices
from kermack.analysis.long_run import long_run
from kermack.analysis.outbreak import outbreak_probability
from kermack.analysis.peak import Peak, first_wave
from kermack.analysis.periodic.result import Periodic, periodic
from kermack.analysis.ranges import checked_time
from kermack.analysis.reproduction import Reproduction, effective, r0, require_pools
from kermack.analysis.strains import InvasionNumber, invasion_numbers
from kermack.analysis.waiting_times import waiting_times
from kermack.errors import ComputationError, NotApplicable
from kermack.model.model import Model
from kermack.result import Result, display, plain
from kermack.scenario import Scenario, as_scenario
from kermack.system.integrate import system_at
from kermack.system.system import Finding

Answer = TypeVar("Answer")
_WORDS = {
    "r0": "R0",
    "growth_rate": "the growth rate",
    "equilibria_complete": "a complete list of equilibria",
    "final_size": "the final size",
    "peak": "the peak",
    "outbreak_probability": "the outbreak probability",
}


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Result):
    """What does not apply, or fails one of the `checks`, is None, with the reason in `notes`."""

    topic: ClassVar[str] = "analysis"

    infected: tuple[str, ...]
    r0: Reproduction | None
    r_initial: float | None
    growth_rate: float | None
    periodic: Periodic | None
    generation_time: GenerationTime | None
    equilibria: Equilibria | None
    invasion_numbers: tuple[InvasionNumber, ...]
    limit_cycles: tuple[LimitCycle, ...]
    final_size: FinalSize | None
    peak: Peak | None
    outbreak_probability: float | None
    checks: tuple[Check, ...]
    notes: tuple[str, ...]
    _findings: tuple[Finding, ...]
    _scenario: Scenario = field(compare=False)

    @property
    def details(self) -> Mapping[str, Any]:
        """What only this kind of population has, as it appears in JSON."""
        return {finding.key: finding.data for finding in self._findings}

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: findings, figures and the derivation."""
        display("report").write_report(self, path)

    def to_dict(self) -> dict[str, Any]:
        grows = self.growth_rate is not None and self.growth_rate > 0
        no_r0 = {"value": None, "formula": None, "kind": None, "elasticities": None}
        data = {
            "population": self._scenario.population.kind,
            "infected": self.infected,
            "r0": self.r0 if self.r0 is not None else no_r0,
            "r_initial": self.r_initial,
            "growth_rate": self.growth_rate,
            "doubling_time": math.log(2) / (self.growth_rate or 1) if grows else None,
            "periodic": self.periodic,
            "generation_time": self.generation_time and self.generation_time._summary,
            "places": self._scenario._system.strata,
            "equilibria": None if self.equilibria is None else self.equilibria.points,
            "equilibria_complete": self.equilibria is not None and self.equilibria.complete,
            "invasion_numbers": self.invasion_numbers,
            "limit_cycles": self.limit_cycles,
            "final_size": self.final_size,
            "peak": self.peak,
            "outbreak_probability": self.outbreak_probability,
            **self.details,
            "checks": self.checks,
            "notes": self.notes,
        }
        return plain(data)


def analyze(subject: Scenario | Model, *, at: Any = 0.0) -> Analysis:
    """R0, equilibria, stability, final size and outbreak probability.

    What does not apply is None, with the reason in `notes`.

    Args:
        subject: A scenario, or a model on its own.
        at: The time or date at which rates that change are held.

    Examples:
        >>> [each.kind for each in analyze(load("measles")).equilibria]
        ['disease-free', 'endemic']
    """
    scenario = as_scenario(subject)
    at = checked_time(scenario, at)
    model = scenario.model
    model.roles.require_transmission(model)
    system = system_at(scenario._system, at)
    notes = list(scenario._system.notes)

    def ask(what: str, question: Callable[[], Answer]) -> Answer | None:
        try:
            answer = question()
            notes.extend(getattr(answer, "notes", ()))
        except NotApplicable as error:
            notes.append(error.reason[0].upper() + error.reason[1:])
        except ComputationError as error:
            notes.append(f"{what} could not be computed: {error.reason}")
        else:
            return answer
        return None

    def growth_without_r0() -> float | None:
        """An infection that never ends has no R0, but it has a growth rate."""
        require_pools(system, at)
        matrices = system.next_generation(at, system.disease_free(at))
        return matrices.growth_rate if matrices.is_finite else None

    def seasonal() -> Periodic | None:
        try:
            forcing_of(scenario)
        except NotApplicable as error:
            if not scenario._period and "no common period" not in error.cause:
                return None  # a trend or a trigger, of which nobody expects a periodic R0
            where = f" ({error.place})" if error.place and str(error.place) else ""
            raise NotApplicable(
                f"there is no periodic R0, as {error.cause}{where}", error.remedy
            ) from None
        found = periodic(scenario)
        return found if found and math.isfinite(found.growth_rate) else None  # it may fail too

    def generations() -> GenerationTime | None:
        if reproduction is None or not reproduction.value:
            return None
        return from_matrices(scenario, reproduction._system, reproduction._matrices, at)

    seasons = ask("The periodic R0", seasonal)
    reproduction = ask("R0", lambda: r0(scenario, at=at))
    growth = ask(
        "The growth rate",
        growth_without_r0 if reproduction is None else lambda: reproduction.growth_rate,
    )
    points = ask("The equilibria", lambda: equilibria(scenario, at=at))
    generation = ask("The generation time", generations)
    invaders = ask(
        "The invasion numbers", lambda: invasion_numbers(system, points) if points else ()
    )
    size = ask("The final size", lambda: final_size(scenario))
    peak = ask("The peak", lambda: size.peak if size else first_wave(scenario._system))
    probability = ask("The outbreak probability", lambda: outbreak_probability(scenario, at=at))
    findings = ask("The population's own results", lambda: system.findings(at))
    waits = waiting_times(scenario, at, growth, probability)
    stable = [p._x for p in points or () if p.stability == "stable" and not model.depends_on_time]
    run = long_run(scenario._system, stable)
    reached = ask("The limit cycle", lambda: limit_cycles(scenario, run, points))
    checks = tuple(
        Checker(system, at, run, reproduction, growth, points, size, probability).checks()
    )
    withheld = {name for check in checks for name in check.withheld}
    for check in checks:
        if lost := " and ".join(_WORDS[name] for name in check.withheld):
            notes.append(f"A check failed, so {lost} cannot be given. {check.detail}")
    if points is not None and "equilibria_complete" in withheld:
        points = replace(points, complete=False)
    elif points and not (run.is_at_rest or run.negative or model.depends_on_time):
        notes += [
            c.detail
            for c in checks
            if c.name == "equilibria"
            and c.passed is None
            and not any(p.stability != "unstable" for p in points)
        ]
    result = Analysis(
        infected=model.roles.infected,
        r0=reproduction,
        r_initial=effective(system, at, system.initial),
        growth_rate=growth,
        periodic=seasons,
        generation_time=None if "r0" in withheld else generation,
        equilibria=points,
        invasion_numbers=invaders or (),
        limit_cycles=reached.cycles if reached else (),
        final_size=size,
        peak=peak,
        outbreak_probability=probability,
        checks=checks,
        notes=tuple(notes),
        # A population's own results rest on the numbers above.
        _findings=(*(findings or ()), *waits) if withheld <= {"equilibria_complete"} else (),
        _scenario=scenario,
    )
    nothing: dict[str, Any] = dict.fromkeys(withheld - {"equilibria_complete"})
    return replace(result, **nothing)
