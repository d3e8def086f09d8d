"""What a fit remembers of its scenario: enough to build it again, and to carry on in another."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from kermack.analysis.entries import Entry, assigned, entries, is_scaled
from kermack.errors import InputError, KermackError, listing
from kermack.model.clock import Clock
from kermack.model.parameters import Target
from kermack.model.series import Series
from kermack.scenario import Scenario


@dataclass(frozen=True)
class Origin:
    """Its fields are part of the format of saved fits."""

    title: str
    unit: str | None
    start: datetime | None
    source: str | None  # the text of the scenario's file
    file: str | None
    arguments: Mapping[str, Any] | None  # without a file: the Model's and the Scenario's
    interventions: list[dict[str, Any]]  # those left out too
    without: list[str]
    changes: Mapping[str, Any]  # to parameters and initial values, the fitted ones included
    point: Mapping[str, float]  # the fitted values
    scales: Mapping[str, float]  # for each that is a factor, the size of what it multiplies
    fixed: Mapping[str, float]  # the plain numbers that were not fitted
    digests: Mapping[str, list[float]]

    @classmethod
    def of(cls, scenario: Scenario, point: Mapping[str, float]) -> Origin:
        own = _entries(scenario, point)
        file = next((place.file for place in scenario._locations.values()), None)
        has_file, parameters = scenario._source is not None, scenario._parameters
        without = [measure.name for measure in scenario._left_out]
        return cls(
            title=scenario.title,
            unit=scenario._clock.unit,
            start=scenario._clock.start,
            source=scenario._source,
            file=os.path.abspath(file) if file and os.path.isfile(file) else file,
            arguments=None if has_file else _arguments(scenario),
            interventions=[
                measure.keys | {"name": measure.name}
                for measure in (*scenario._measures, *scenario._left_out)
            ],
            without=without,
            changes={
                name: _written(scenario, name) if name in parameters else scenario.initial[name]
                for name in scenario._changes
                if name in parameters or name in scenario.initial
            },
            point=dict(point),
            scales={
                name: _size(scenario, name, own) / (point[name] or np.nan)
                for name, entry in own.items()
                if is_scaled(scenario, entry)
            },
            fixed={
                name: parameters[name]
                for name in scenario.parameters
                if isinstance(parameters[name], float) and name not in point
            },
            digests=digests(scenario),
        )

    @property
    def clock(self) -> Clock:
        return Clock(self.unit, self.start)

    def dated(self, scenario: Scenario) -> Scenario:
        """On the fit's clock. Initial values and rates mean something else on another."""
        own = scenario._clock
        for key, theirs, ours in (("unit", own.unit, self.unit), ("start", own.start, self.start)):
            if theirs and ours and theirs != ours:
                raise InputError(
                    f"the scenario's time has another {key} than the fit's",
                    f"{self.clock_remedy} Or fit this scenario.",
                    scenario._locations.get(f"time.{key}"),
                )
        clock = replace(own, unit=own.unit or self.unit, start=own.start or self.start)
        return scenario if clock == own else scenario._with_clock(clock)

    @property
    def clock_remedy(self) -> str:
        start = f" and start = {(self.clock.dates([0]) or [''])[0]}" * bool(self.start)
        return f'Under [time], write unit = "{self.unit}"{start}, as in the fit.'

    def factors(self, scenario: Scenario) -> dict[str, float]:
        """What turns a fitted factor into one on this scenario, which may have it in already."""
        own, found = _entries(scenario, self.point), {}
        for name, entry in own.items():
            size = _size(scenario, name, own) if is_scaled(scenario, entry) else None
            if (size is None) == (name in self.scales):
                raise InputError(
                    f"{name} is one number in only one of the fit and the scenario, and in the "
                    "other differs by stratum or in time",
                    "Write it as in the fitted scenario, and change it with an intervention.",
                )
            if size is not None:
                found[name] = self.scales[name] / size if size else np.nan
                if not np.isfinite(found[name]):
                    raise InputError(
                        f"{name} was fitted as a factor, and it or all that it multiplies is 0",
                        f'Fit each of its values, as "{name}[*]".',
                    )
        return found

    def continued(self, scenario: Scenario) -> Scenario:
        """With the fit's clock, settings and values. The scenario's own changes are kept."""
        scenario = self.dated(scenario)
        fitted = {name.partition("[")[0] for name in self.point}
        known = {*scenario._values, *scenario.model.compartments} - {*scenario._changes, *fitted}
        taken = {name: value for name, value in self.changes.items() if name in known}
        scenario = changed(scenario, taken)
        factors, own = self.factors(scenario), _entries(scenario, self.point)
        values = {entry: self.point[name] * factors.get(name, 1) for name, entry in own.items()}
        scenario = assigned(scenario, values)
        notes = [f"As in the fit, {listing(map(_shown, taken.items()))}."] * bool(taken)
        if other := [name for name in self.differences(scenario) if not name.startswith("the ")]:
            notes.append(f"The scenario differs from the fitted one in {listing(other)}.")
        scenario = copy.copy(scenario)  # without its system, which holds the earlier notes
        scenario._notes += tuple(notes)
        scenario._evaluate(scenario._values)
        return scenario

    def differences(self, scenario: Scenario) -> list[str]:
        """Of what both have."""
        return [
            name
            for name, ours in digests(scenario).items()
            if len(theirs := self.digests.get(name, ours)) != len(ours)
            or not np.allclose(ours, theirs, rtol=0, atol=1e-9 * ours[0])
        ]


def changed(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    parameters = {name: value for name, value in changes.items() if name in scenario._values}
    initial = {name: value for name, value in changes.items() if name not in parameters}
    scenario = scenario.with_parameters(parameters) if parameters else scenario
    return scenario.with_initial(initial) if initial else scenario


def digests(scenario: Scenario) -> dict[str, list[float]]:
    """Two sums that stand for each parameter, initial value, and the equations as a whole."""
    system, found = scenario._system, dict(scenario._values)
    for name, curve in scenario._timeline.curves.items() if scenario._timeline else ():
        found[name] = np.r_[curve.times, curve.levels.ravel()]
    people = zip(system.compartments, system.by_stratum(system.initial), strict=True)
    found |= {f"initial {name}": counts for name, counts in people}
    roles = scenario._written.roles
    found["the roles"] = np.r_[len(roles.infected), sorted(roles.new_infections)]
    with suppress(KermackError), np.errstate(all="ignore"):
        # At the initial state most flows are 0, and strata may be alike.
        more = system.initial.mean() * (2 + np.cos(np.arange(system.size))) / 10
        found["the equations"] = system.rhs(0.0, system.initial + more)
    flat = {name: np.nan_to_num(np.ravel(values)) for name, values in found.items()}
    return {
        name: [float(np.abs(values).sum()), float(values @ np.cos(np.arange(len(values))))]
        for name, values in flat.items()
    }


def _entries(scenario: Scenario, point: Mapping[str, float]) -> dict[str, Entry]:
    known = {*scenario._values, *scenario.model.compartments}
    return {n: entries(scenario, n)[0] for n in point if n.partition("[")[0] in known}


def _size(scenario: Scenario, name: str, fitted: Mapping[str, Entry]) -> float:
    """Of a table, or of a series' first level that is not 0; without parts that are fitted."""
    curves = scenario._timeline.curves if scenario._timeline else {}
    sizes = np.abs(curves[name].levels if name in curves else scenario._values[name])
    for entry in fitted.values():
        if entry.base == name and entry.part is not None:
            sizes[entry.part] = 0.0
    sums = sizes.reshape(len(sizes) if name in curves else 1, -1).sum(axis=1)
    return float(sums[(sums > 0).argmax()])


def _written(scenario: Scenario, name: str) -> Any:
    """A parameter as a user could give it."""
    given = scenario._parameters[name]
    if isinstance(given, Target):
        return {given.quantity: given.value}
    if not isinstance(given, Series):
        return given
    assert scenario._timeline
    curve = scenario._timeline.curves[name]
    levels = [level.tolist() for level in curve.levels]
    for k, level in enumerate(given.levels):
        if hasattr(level, "free_symbols") and k not in given._replaced:
            levels[k] = level if given.factor == 1 else level * given.factor
    kind = "linear" if given.is_linear else "step"
    return {"times": given.times or curve.times.tolist(), "values": levels, "interpolate": kind}


def _arguments(scenario: Scenario) -> dict[str, Any] | None:
    model = scenario._written
    if model.text is None or scenario.population.kind != "well-mixed":
        return None
    return {
        "text": model.text,
        "infected": list(model.roles.infected) or None,
        "parameters": {name: _written(scenario, name) for name in scenario.parameters},
        "initial": scenario.initial,
        "disease_free": scenario._disease_free,
        "time": {k: v for k, v in vars(scenario._clock).items() if v is not None},
        "outputs": scenario._given_outputs,
        "fit": scenario._fit,
    }


def _shown(change: tuple[str, Any]) -> str:
    name, value = change
    if isinstance(value, float | str):
        return f"{name} = {value:,.10g}" if isinstance(value, float) else f"{name} = {value}"
    return f"{name} was changed"
