"""The --set option."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, unknown
from kermack.model.grammar import canonical
from kermack.model.parameters import TARGETS, read_value
from kermack.model.series import Series
from kermack.scenario import Scenario
from kermack.system.strata import axes_of, marked

_ENTRY = re.compile(r"(?P<name>[^\[=]+?)\s*\[(?P<labels>.+)\]\s*=(?P<value>.*)")
_TARGET = re.compile(rf"({'|'.join(TARGETS)})\s*[=:]\s*(.+)", re.IGNORECASE)


def with_settings(scenario: Scenario, settings: list[str]) -> Scenario:
    parameters: dict[str, Any] = {}
    initial, entries = {}, []
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        name, place = canonical(name), SourceLocation(f"--set {setting}")
        if not equals:
            raise InputError("the value is missing", "Write --set NAME=VALUE.", place)
        if name in scenario._values and (target := _TARGET.fullmatch(text)):
            parameters[name] = {target[1]: target[2]}
        elif name in scenario._values:
            parameters[name] = read_value(text, scenario._values, f"'{name}'", place)
        elif name in scenario.model.compartments:
            initial[name] = text
        elif entry := _ENTRY.fullmatch(setting.strip()):
            entries.append((entry, place))
        else:
            raise unknown("name", name, [*scenario._values, *scenario.model.compartments], place)
    scenario = scenario.with_parameters(parameters) if parameters else scenario
    scenario = scenario.with_initial(initial) if initial else scenario
    for entry, place in entries:
        scenario = _with_entry(scenario, entry, place)
    return scenario


def _with_entry(scenario: Scenario, entry: re.Match[str], place: SourceLocation) -> Scenario:
    """`p[65+]=0.1`, `p[65+,city]=0.1` or `p[age=65+]=0.1`."""
    name, system, model = canonical(entry["name"]), scenario._system, scenario.model
    if name not in scenario._values and name not in model.compartments:
        raise unknown("name", name, [*scenario._values, *model.compartments], place)
    if not (axes := axes_of(system)):
        raise InputError("this population has no strata", f"Write --set {name}=VALUE.", place)
    if isinstance(scenario._parameters.get(name), Series):
        raise InputError(f"{name} follows a series", "Give it a factor by stratum.", place)
    labels = [entry["labels"].strip()]
    if not any(labels[0] in each for each in axes.values()):
        labels = [label.strip() for label in labels[0].split(",")]
    by_axis = dict(map(str.strip, label.split("=", 1)) for label in labels if "=" in label)
    mask = marked(axes, by_axis if len(by_axis) == len(labels) else labels, place)
    value = scenario._number(entry["value"], f"the value of {name}")
    if name in scenario._values:
        return scenario.with_parameters({name: np.where(mask, value, scenario._values[name])})
    people = system.by_stratum(system.initial)[model.compartments.index(name)]
    return scenario.with_initial({name: np.where(mask, value / mask.sum(), people)})
