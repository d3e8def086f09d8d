"""What series and interventions cannot mean, and what may surprise in them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from sympy import Expr

from kermack.errors import InputError
from kermack.model.interventions import Measure
from kermack.model.parameters import Parameters, Target, Values, names_in
from kermack.model.series import Curve


def check_changes(
    parameters: Parameters,
    values: Values,
    curves: Mapping[str, Curve],
    measures: Sequence[Measure],
    varying: set[str],
) -> None:
    for name in curves:
        if needed := [n for n in varying - {name} if name in parameters.affected_by({n})]:
            raise InputError(
                f"the series '{name}' is written with {needed[0]}, which changes in time too",
                f"Give the series plain values, and multiply it by {needed[0]} elsewhere.",
                parameters.locations.get(name),
            )
    for name, target in parameters.of_type(Target).items():
        wanted = names_in(target.value) if isinstance(target.value, Expr) else set()
        for other in sorted(wanted & varying):
            raise InputError(
                f"the target of {name} is met once, at the start, but {other} changes in time",
                f"Give the target as a number. Then scale {name} by an intervention, or "
                f"multiply it in the model by a series that starts at 1.",
                parameters.locations.get(name),
            )
    for measure in measures:
        times = [
            *measure.instants,
            *map(measure.number, ("from", "until", "duration", "every")),
        ]
        for name in parameters.affected_by(set(curves)).intersection(times):
            raise measure.error(f"{name} follows a series", "Give one time.")
        if measure.amount:
            name = measure.number(measure.amount)
            amount = curves[name].levels if name in curves else values[name]
            most = 1.0 if measure.amount == "share" else math.inf
            if not np.all((amount >= 0) & (amount <= most)):
                remedy = "Give 0 to 1." if most == 1 else "Give 0 or more."
                raise measure.error(f"{measure.amount} is out of range", remedy, measure.amount)
            if measure.amount == "people" and np.ndim(values[name]):
                remedy = "Give each stratum an intervention of its own, with where."
                raise measure.error("people is one number, for all strata", remedy, "people")


def series_notes(curves: Mapping[str, Curve]) -> tuple[str, ...]:
    return tuple(
        f"The series '{name}' has its first value until t = {curve.times[0]:g}, its start."
        if curve.times[0] > 0
        else f"The series '{name}' ends at t = {curve.times[-1]:g}, before the start."
        for name, curve in curves.items()
        if curve.times[0] > 0 or curve.times[-1] < 0
    )
