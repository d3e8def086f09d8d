"""When interventions were on, and what an ensemble knows of its clock."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.analysis.outcome import scheduled_periods
from kermack.display import words
from kermack.errors import listing
from kermack.model.clock import Clock

if TYPE_CHECKING:
    from kermack.simulation.ensemble import Ensemble

Periods = Mapping[
    str, Sequence[Sequence[Any]] | None
]  # None where they differ between runs or samples


def interval(times: np.ndarray) -> float | None:
    """The length of every interval but perhaps the last, if they have one."""
    widths = np.diff(times)
    if not len(widths) or times[0] or widths[-1] > widths[0] * (1 + 1e-9):
        return None
    return float(widths[0]) if np.allclose(widths[:-1], widths[0], 1e-6, 0) else None


def clock_of(result: Ensemble) -> Clock:
    """One that was read from a file has only its dates."""
    if result._scenario is not None:
        return result._scenario._clock
    start = datetime.fromisoformat(result.dates[0]) if result.dates and not result.time[0] else None
    return Clock(result._about.get("time_unit"), start)


def periods_of(result: Ensemble) -> Periods:
    if (scenario := result._scenario) is None:
        return {}
    scheduled = scheduled_periods(scenario, float(result.time[-1]))
    return {measure.name: scheduled.get(measure.name) for measure in scenario._measures}


def interventions(periods: Periods, clock: Clock, head: str = "Interventions") -> str:
    def at(t: float) -> str:
        date = words.day(t, clock)
        return words.number(t) + f" ({date})" * bool(date)

    def during(on: float, off: float | None) -> str:
        if off is None:
            return f"from {at(on)} on"
        return f"at {at(on)}" if on == off else f"from {at(on)} to {at(off)}"

    def line(name: str, own: Sequence[Sequence[Any]] | None) -> str:
        said = "whenever its conditions say"
        if own is not None:
            said = listing([during(*period) for period in own], 6) or "never on"
        return words.paragraph(f"{name}: {said}", 2, 2)

    head += f" (times in {clock.unit}s)" if clock.unit else ""
    return "\n".join([head, *map(line, periods, periods.values())]) if periods else ""
