"""Single numbers of a scenario by name: beta, I, p[65+], p[65+,city], or level kappa[2]."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.analysis.ranges import is_factor, present_value, varied
from kermack.errors import InputError, SourceLocation, unknown
from kermack.model.grammar import canonical
from kermack.model.series import Series
from kermack.scenario import Scenario
from kermack.system.strata import axes_of, marked

_ENTRY = re.compile(r"(?P<name>[^\[]+?)\s*\[(?P<labels>.+)\]", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Entry:
    """A parameter or initial value, or the `part` of it: a mask of strata, or a level's index.

    The whole of a parameter that differs by stratum or in time stands for a factor on it.
    """

    name: str
    base: str
    part: Any = None


def entries(scenario: Scenario, name: str, place: SourceLocation | None = None) -> list[Entry]:
    """`p[*]` stands for each stratum, or each level of a series, on its own."""
    name, known = (
        scenario._parameters.spelled(name.strip()),
        [*scenario._values, *scenario.model.compartments],
    )
    found = None if name in known else _ENTRY.fullmatch(name)
    if (base := canonical(found["name"]) if found else name) not in known:
        raise unknown("name", base, known, place)
    if not found:
        return [Entry(name, base)]
    label = found["labels"].strip()
    if isinstance(scenario._parameters.get(base), Series):
        assert scenario._timeline
        numbers = [str(k + 1) for k in range(len(scenario._timeline.curves[base].times))]
        if label not in ("*", *numbers):
            cause = f"the series {base} has no level {label}"
            raise InputError(cause, f"Give a number from 1 to {numbers[-1]}, or *.", place)
        return [Entry(f"{base}[{k}]", base, int(k) - 1) for k in numbers if label in ("*", k)]
    if not (axes := axes_of(scenario._system)):
        raise InputError("this population has no strata", f"Write {base} alone.", place)
    if label == "*" or label in axes:
        labels = axes.get(label) or scenario._system.strata or ()
        return [Entry(f"{base}[{each}]", base, marked(axes, [each], place) > 0) for each in labels]
    labels = (
        [label]
        if any(label in own for own in axes.values())
        else [*map(str.strip, label.split(","))]
    )
    pairs = [each.split("=", 1) for each in labels if "=" in each]
    by_axis = {axis.strip(): own.strip() for axis, own in pairs}
    return [
        Entry(
            name, base, marked(axes, by_axis if len(by_axis) == len(labels) else labels, place) > 0
        )
    ]


def value_of(scenario: Scenario, entry: Entry) -> float:
    if entry.base not in scenario._values:
        people = _people(scenario, entry.base)
        return float(people.sum() if entry.part is None else people[entry.part].sum())
    if entry.part is None:
        return present_value(scenario, entry.base)
    if isinstance(entry.part, int):
        assert scenario._timeline
        return float(np.mean(scenario._timeline.curves[entry.base].levels[entry.part]))
    return float((scenario._values[entry.base] * entry.part)[entry.part].mean())


def _people(scenario: Scenario, name: str) -> np.ndarray:
    system = scenario._system
    row = system.compartments.index(name)
    return system.by_stratum(system.initial)[row] / system.volumes[row]


def assigned(scenario: Scenario, values: Mapping[Entry, float]) -> Scenario:
    """People who are given for several strata together are shared out evenly."""
    whole = {e.base: v for e, v in values.items() if e.part is None and e.base in scenario._values}
    initial: dict[str, Any] = {e.base: v for e, v in values.items() if e.part is None}
    initial = {name: value for name, value in initial.items() if name not in whole}
    changes = varied(scenario, whole)
    new = scenario.with_parameters(changes) if changes else scenario
    parts: dict[str, Any] = {}
    for entry, value in values.items():
        if entry.part is None:
            continue
        if isinstance(entry.part, int):
            series = parts.get(entry.base, new._parameters[entry.base])
            parts[entry.base] = series.with_level(entry.part, value)
        elif entry.base in scenario._values:
            before: Any = parts.get(entry.base, new._values[entry.base])
            parts[entry.base] = np.where(entry.part, value, before)
        else:
            before = initial[entry.base] if entry.base in initial else _people(scenario, entry.base)
            initial[entry.base] = np.where(entry.part, value / entry.part.sum(), before)
    new = new.with_parameters(parts) if parts else new
    return new.with_initial(initial) if initial else new


def is_scaled(scenario: Scenario, entry: Entry) -> bool:
    return entry.part is None and entry.base in scenario._values and is_factor(scenario, entry.base)
