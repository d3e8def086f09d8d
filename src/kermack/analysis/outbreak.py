"""The chance that the first cases start a major outbreak."""

from __future__ import annotations

from kermack.analysis.reproduction import check_time
from kermack.model.model import Model
from kermack.scenario import Scenario, as_scenario


def outbreak_probability(subject: Scenario | Model, *, at: float = 0.0) -> float:
    """From the model's branching process, for the initial cases arriving at time `at`."""
    check_time(at)
    scenario = as_scenario(subject)
    scenario.model.roles.require_transmission(scenario.model)
    return scenario._system.outbreak_probability(at)
