"""The --set option."""

from __future__ import annotations

import re
from typing import Any

from kermack.analysis.entries import assigned, entries
from kermack.errors import InputError, SourceLocation, unknown
from kermack.model.parameters import TARGETS, is_moment, read_value
from kermack.scenario import Scenario

_ENTRY = re.compile(r"(?P<name>[^\[=]+\[.+\])\s*=(?P<value>.*)")
_TARGET = re.compile(rf"({'|'.join(TARGETS)})\s*[=:]\s*(.+)", re.IGNORECASE)


def with_settings(scenario: Scenario, settings: list[str]) -> Scenario:
    parameters: dict[str, Any] = {}
    initial, parts = {}, []
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        name, place = scenario._parameters.spelled(name), SourceLocation(f"--set {setting}")
        if not equals:
            raise InputError("the value is missing", "Write --set NAME=VALUE.", place)
        if name in scenario._values and (target := _TARGET.fullmatch(text)):
            parameters[name] = {target[1]: target[2]}
        elif name in scenario._values:
            what, is_time = f"'{name}'", is_moment(name)
            parameters[name] = read_value(text, scenario._values, what, place, is_time=is_time)
        elif name in scenario.model.compartments:
            initial[name] = text
        elif entry := _ENTRY.fullmatch(setting.strip()):
            parts.append((entry, place))
        else:
            raise unknown("name", name, [*scenario._values, *scenario.model.compartments], place)
    scenario = scenario.with_parameters(parameters) if parameters else scenario
    scenario = scenario.with_initial(initial) if initial else scenario
    for entry, place in parts:
        value = scenario._number(entry["value"], f"the value of {entry['name']}")
        scenario = assigned(scenario, dict.fromkeys(entries(scenario, entry["name"], place), value))
    return scenario
