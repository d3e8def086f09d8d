"""Strata by their labels on any axis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, unknown
from kermack.model.interventions import Measure
from kermack.system.dynamics import Dynamics

Axes = Mapping[str, Sequence[str]]


def axes_of(system: Dynamics) -> Axes:
    return system.channels.axes if system.strata else {}


def marked(axes: Axes, chosen: Any, place: SourceLocation | None) -> np.ndarray:
    """1 for each stratum that has one of the `chosen` labels on each axis that has any of them.

    They are given by axis, or in one list. "young / city" names a stratum in full.
    """
    shape, names = [len(labels) for labels in axes.values()], list(axes)
    marks: dict[Any, np.ndarray] = {}
    whole = np.zeros(shape)
    for axis, given in chosen.items() if isinstance(chosen, Mapping) else [(None, chosen)]:
        if axis is not None and axis not in axes:
            raise unknown("axis", str(axis), axes, place)
        for label in map(str, given if isinstance(given, list | tuple) else [given]):
            homes = [name for name in ([axis] if axis else names) if label in axes[name]]
            parts = [part.strip() for part in label.split(" / ")]
            if len(homes) > 1:
                raise InputError(
                    f"'{label}' is on the axes {' and '.join(homes)}",
                    f'Say which, as in {{ {homes[0]} = ["{label}"] }}.',
                    place,
                )
            if homes:
                own = marks.setdefault(homes[0], np.zeros(len(axes[homes[0]])))
                own[list(axes[homes[0]]).index(label)] = 1.0
            elif len(parts) == len(axes) and all(
                map(list.__contains__, map(list, axes.values()), parts)
            ):
                whole[tuple(map(list.index, map(list, axes.values()), parts))] = 1.0
            else:
                known = [
                    each for name in ([axis] if axis else names) for each in axes[name][:20_000]
                ]
                raise unknown(axis or " or ".join(names), label, known, place)
    crossed = np.full(shape, float(bool(marks)))
    for axis, own in marks.items():
        crossed *= own.reshape([-1 if name == axis else 1 for name in names])
    return np.maximum(crossed, whole).ravel()


def chosen_strata(measure: Measure, system: Dynamics) -> Any:
    if not (axes := axes_of(system)):
        raise measure.error(
            "where is given, and this population has no strata",
            "Leave it out, or use groups or patches.",
            "where",
        )
    if not (mask := marked(axes, measure.keys["where"], measure.place("where"))).any():
        raise measure.error("where names no stratum", "Name one, or leave it out.", "where")
    return mask


def along_axes(axes: Axes, table: np.ndarray) -> dict[str, np.ndarray]:
    """For each of several axes, the sum over the others. The table's last axis is the strata."""
    shaped = table.reshape(*table.shape[:-1], *map(len, axes.values())) if len(axes) > 1 else None
    every = range(-len(axes), 0)
    return {
        name: shaped.sum(axis=tuple(other for other in every if other != own))
        for own, name in zip(every, axes, strict=True)
        if shaped is not None
    }
