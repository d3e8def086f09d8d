"""What the stages that stand for waiting times change in the answers."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from kermack.errors import KermackError
from kermack.model.stage_counts import EXACT, errors
from kermack.model.waits import MOST_STAGES
from kermack.result import display, plain
from kermack.scenario import Scenario
from kermack.system.integrate import system_at
from kermack.system.system import Finding

_MOST_STATES = 20_000  # of a system that is solved again with more stages


@dataclass(frozen=True)
class Staging:
    """`error` is about the largest relative error that it can give an outbreak probability."""

    flow: str
    law: str
    stages: int
    exact: bool
    error: float

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


@dataclass(frozen=True)
class WaitingTimes:
    """The errors are estimates of the answer minus that of the laws themselves, or None."""

    waits: tuple[Staging, ...]
    growth_rate_error: float | None
    outbreak_probability_error: float | None

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))


def with_more_stages(scenario: Scenario, at: float) -> tuple[Scenario | None, float]:
    """With twice the stages in each inexact wait, if that helps; and the share of error left."""
    model, values = scenario._written, [system_at(scenario._system, at).values]
    now = errors(model, values) if model.waits else {}
    if (rough := [k for k in now if now[k] > EXACT]) and scenario._system.size <= _MOST_STATES:
        counts = [min(2 * n, MOST_STAGES) if k in rough else n for k, n in model.counts.items()]
        with suppress(KermackError):
            other = scenario._with_stages(tuple(counts))
            ratio = sum(errors(other._written, values).values()) / sum(now.values())
            if ratio < 0.9 and other._system.size <= 2 * _MOST_STATES:
                return other, ratio
    return None, 0.0


def waiting_times(
    scenario: Scenario, at: float, growth_rate: float | None, probability: float | None
) -> list[Finding]:
    """The answers are found again with twice the stages, and extrapolated by the fits' errors."""
    model = scenario._written
    if not model.waits:
        return []
    values = [system_at(scenario._system, at).values]
    now = errors(model, values)
    waits = tuple(
        Staging(model.plain.flows[k].arrow, wait.text, model.counts[k], now[k] <= EXACT, now[k])
        for k, wait in model.waits.items()
    )
    rough = any(error > EXACT for error in now.values())
    finer, ratio = with_more_stages(scenario, at)

    def error(answer: float | None, again: Callable[[Scenario], float]) -> float | None:
        if answer is not None and not rough:
            return 0.0
        with suppress(KermackError):
            if answer is not None and finer is not None:
                return (answer - again(finer)) / (1 - ratio)
        return None

    def growth(other: Scenario) -> float:
        system = system_at(other._system, at)
        return system.next_generation(at, system.disease_free(at)).growth_rate

    found = WaitingTimes(
        waits,
        error(growth_rate, growth),
        error(probability, lambda other: other._system.outbreak_probability(at)),
    )
    lines = display("text.waiting_times").lines(found, growth_rate)
    return [Finding("waiting_times", "Waiting times", found.to_dict(), tuple(lines))]
