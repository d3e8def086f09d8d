"""How many stages a model's waits get at given values, and how good that makes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from typing import Any

from kermack.model.model import Model
from kermack.model.waits import MOST_CHOSEN, check_waits

Each = Sequence[Mapping[str, Any]]  # values of the parameters
EXACT = 1e-9  # an error that is only rounding
_NOTED = 1e-6
_TO_FIT = 25  # stages, which follow an sd down to a fifth of the mean


def stages_for(model: Model, each: Each) -> tuple[int, ...]:
    """Enough for all these values, which are checked. Chains whose shape is free never shrink."""
    for values in each:
        check_waits(model.waits, values)
    return tuple(wait.stages_for(each, model.counts.get(k, 0)) for k, wait in model.waits.items())


def stages_to_fit(model: Model, moved: Set[str]) -> tuple[int, ...]:
    """Room for most shapes, in the waits whose shape follows these parameters."""
    return tuple(
        max(model.counts[k], _TO_FIT * (wait.stages is None and bool(wait.shape_names & moved)))
        for k, wait in model.waits.items()
    )


def require_enough_stages(model: Model, values: Mapping[str, Any], are_fixed: bool) -> None:
    """For the values of a later time, when the stages can no longer change."""
    needed = stages_for(model, [values]) if model.waits else ()
    for (k, wait), count in zip(model.waits.items(), needed, strict=True):
        if count != model.counts[k] and (wait.is_erlang or not are_fixed):
            raise wait.fault(
                f"overlapping changes need {count} stages, and it began with {model.counts[k]}",
                "Use gamma(mean, sd)." if wait.is_erlang else f"Add stages = {count} to it.",
            )


def errors(model: Model, each: Each) -> dict[int, float]:
    """The `phase_type.error` of each wait."""
    return {
        k: wait.error(model.counts[k], [cv for values in each for cv in wait.cvs(values)])
        for k, wait in model.waits.items()
    }


def notes_on(model: Model, each: Each) -> tuple[str, ...]:
    notes = []
    for k, error in errors(model, each).items():
        if error > _NOTED:
            wait, count = model.waits[k], model.counts[k]
            finer = f"stages = {2 * count}"
            if wait.stages is None and count < MOST_CHOSEN and not wait.shape_names:
                finer = f"tolerance = {max(error / 20, 1e-8):.0e}"
            notes.append(
                f"The wait {wait.text} in {wait.source} is approximated by {count} "
                f"stage{'s' * (count > 1)}, which can move an outbreak probability by about "
                f"{100 * error:.2g}% of its value. For less, give it {finer}."
            )
    return tuple(notes)
