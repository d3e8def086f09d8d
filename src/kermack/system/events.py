"""Events along a trajectory, with the meaning that SBML gives them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.errors import ComputationError
from kermack.model.codegen import evaluate
from kermack.model.flows import Event
from kermack.system.system import System

_MAX_AT_ONCE = 10_000


@dataclass(frozen=True)
class Events:
    """`assign` gives the system and the state after compartments or parameters jump."""

    events: Sequence[Event]
    assign: Callable[[System, np.ndarray, dict[str, float]], tuple[System, np.ndarray]]

    def queue(self) -> Queue:
        return Queue(self)


@dataclass(eq=False)
class _Pending:
    time: float
    index: int
    values: dict[str, float] | None


class Queue:
    """The events' progress in one run."""

    def __init__(self, events: Events) -> None:
        self._events, self._assign = events.events, events.assign
        self._was_true = [not event.fires_at_start for event in self._events]
        self._pending: list[_Pending] = []

    def next_time(self) -> float:
        return min((pending.time for pending in self._pending), default=np.inf)

    def fire(self, system: System, t: float, x: np.ndarray) -> tuple[System, np.ndarray] | None:
        """Carry out what is due at `t`. None if nothing is."""
        fired = 0
        # `t > 4` is false at 4 and `t == 4` only there, so look both at and just after it.
        for moment in (t, t + 16 * np.spacing(abs(t) or 1e-30)):
            while True:
                known = _known(system, x)
                self._watch(known, t, moment)
                due = [pending for pending in self._pending if pending.time <= moment]
                if not due:
                    break
                first = max(due, key=lambda p: evaluate(self._events[p.index].priority, known, t))
                self._pending.remove(first)
                system, x = self._assign(
                    system, x, first.values or self._values(first.index, known, t)
                )
                fired += 1
                if fired > _MAX_AT_ONCE:
                    raise ComputationError(
                        f"at t = {t:g} the event '{self._events[first.index].name}' sets off "
                        "events without end",
                        "Check the events' triggers.",
                    )
        return (system, x) if fired else None

    def _watch(self, known: dict[str, Any], t: float, moment: float) -> None:
        for index, event in enumerate(self._events):
            is_true = bool(evaluate(event.trigger, known, moment))
            if is_true and not self._was_true[index]:
                values = self._values(index, known, t) if event.values_from_trigger_time else None
                delay = max(evaluate(event.delay, known, t), 0.0)
                self._pending.append(_Pending(t + delay, index, values))
            elif not is_true and not event.persistent:
                self._pending = [pending for pending in self._pending if pending.index != index]
            self._was_true[index] = is_true

    def _values(self, index: int, known: dict[str, Any], t: float) -> dict[str, float]:
        return {name: evaluate(value, known, t) for name, value in self._events[index].assignments}


def _known(system: System, x: np.ndarray) -> dict[str, Any]:
    return {**system.values, **dict(zip(system.compartments, system.totals(x), strict=True))}
