"""Events along a trajectory, with the meaning that SBML gives them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.errors import ComputationError, listing
from kermack.model.codegen import evaluate
from kermack.model.flows import Event
from kermack.model.model import Model
from kermack.model.parameters import Values, names_in
from kermack.system.dynamics import Dynamics

_MAX_AT_ONCE = 10_000


@dataclass(eq=False)
class _Pending:
    time: float
    index: int
    values: dict[str, float] | None


def moments(t: float) -> tuple[float, float]:
    """`t > 4` is false at 4 and `t == 4` only there, so look both at and just after it."""
    return t, t + 16 * np.spacing(abs(t) or 1e-30)


def timing_names(event: Event) -> set[str]:
    """What decides when the event fires."""
    return names_in(event.trigger) | names_in(event.delay) | names_in(event.priority)


def is_set_off_by_people(model: Model) -> bool:
    """Whether the time of some event depends on the compartments."""
    random = set(model.compartments)
    assignments = [pair for event in model.events for pair in event.assignments]
    while more := {name for name, value in assignments if names_in(value) & random} - random:
        random |= more
    return any(timing_names(event) & random for event in model.events)


class Queue:
    """The events' progress in one run."""

    def __init__(self, events: Sequence[Event], assign: Any = None, random: Any = None) -> None:
        self._events, self._assign = events, assign or _assigned
        self._was_true = [not event.fires_at_start for event in self._events]
        self._pending: list[_Pending] = []
        self._fired = 0  # at the present time
        self._random = random or np.random.default_rng(0)  # so that a solution can be repeated
        self._origin: Dynamics | None = None
        self._noted: set[int] = set()
        self._timing = [timing_names(event) for event in self._events]

    def next_time(self) -> float:
        return min((pending.time for pending in self._pending), default=np.inf)

    def fire(self, system: Dynamics, t: float, x: np.ndarray) -> tuple[Any, np.ndarray] | None:
        """Carry out what is due at `t`. None if nothing is."""
        self._fired, self._origin = 0, self._origin or system
        for moment in moments(t):
            while rivals := self._next(system, t, x, moment):
                drawn = self._drawn(rivals)
                if len(rivals) > 1 and not self._noted >= {p.index for p in rivals}:
                    self._note_order(self._origin, rivals, is_random=len(drawn) > 1)
                system, x = self._carry_out(drawn[self._random.integers(len(drawn))], system, t, x)
        return (system, x) if self._fired else None

    def _next(self, system: Dynamics, t: float, x: np.ndarray, moment: float) -> list[_Pending]:
        """The event to fire next or, where their order can matter, all that have equal claim."""
        known = _known(system, x)
        self._watch(known, t, moment)
        due = [pending for pending in self._pending if pending.time <= moment]
        ranks = [evaluate(self._events[pending.index].priority, known, t) for pending in due]
        highest = max(ranks, default=0.0)
        tied = [pending for pending, rank in zip(due, ranks, strict=True) if not rank < highest]
        if len(tied) < 2:
            return tied
        writes = {p: {name for name, _ in self._events[p.index].assignments} for p in tied}
        for pending in tied:  # one may cancel another, or set off a third
            if any(writes[pending] & n for k, n in enumerate(self._timing) if k != pending.index):
                return tied
        touches = {pending: writes[pending] | self._reads(pending) for pending in tied}
        for one in tied:
            others = (other for other in tied if other is not one)
            if not any(writes[one] & touches[p] or writes[p] & touches[one] for p in others):
                return [one]
        return tied

    def _reads(self, pending: _Pending) -> set[str]:
        late = self._events[pending.index].assignments if pending.values is None else ()
        return {name for _, value in late for name in names_in(value)}

    def _drawn(self, rivals: list[_Pending]) -> list[_Pending]:
        """Equal priorities are drawn by lot. SBML leaves the order open where there are none."""
        return rivals if any(self._events[p.index].has_priority for p in rivals) else rivals[:1]

    def _note_order(self, system: Dynamics, rivals: list[_Pending], *, is_random: bool) -> None:
        self._noted |= {pending.index for pending in rivals}
        names = listing(f"'{self._events[k].name}'" for k in sorted({p.index for p in rivals}))
        order = "one order drawn at random" if is_random else "the order in which they were set off"
        note = (
            f"The events {names} fall due together, and the result may depend on their order. "
            f"The equations follow {order}; unequal priorities would settle it."
        )
        system.notes = tuple(dict.fromkeys([*system.notes, note]))

    def _carry_out(
        self, pending: _Pending, system: Dynamics, t: float, x: np.ndarray
    ) -> tuple[Any, np.ndarray]:
        self._pending.remove(pending)
        self._fired += 1
        if self._fired > _MAX_AT_ONCE:
            raise ComputationError(
                f"at t = {t:g} the event '{self._events[pending.index].name}' sets off events "
                "without end",
                "Check the events' triggers.",
            )
        values = pending.values or self._values(pending.index, _known(system, x), t)
        return self._assign(system, x, values)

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


def _assigned(system: Any, x: np.ndarray, new: dict[str, float]) -> tuple[Any, np.ndarray]:
    x = np.array([new.get(name, value) for name, value in zip(system.compartments, x, strict=True)])
    changed = {name: value for name, value in new.items() if name in system.values}
    return system.with_values(Values(system.values | changed)) if changed else system, x


def _known(system: Dynamics, x: np.ndarray) -> dict[str, Any]:
    return {**system.values, **dict(zip(system.compartments, system.totals(x), strict=True))}
