"""Series as SBML rules, and interventions as events.

Events only count what has come to pass, and rules derive the parameters from those counts. So
scales that overlap need no undoing, and a trigger on the clock stays true until it is seen: a
simulator cannot step over a short window.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import sympy
from sympy import Expr, Float, S, Symbol

from kermack.errors import NotApplicable, SourceLocation, listing
from kermack.model.codegen import evaluate
from kermack.model.driven import FEWEST
from kermack.model.flows import Event, Flow
from kermack.model.functions import TIME, AtMost, If, Less, both, either, maximum, minimum, negation
from kermack.model.interventions import Measure
from kermack.model.model import Model
from kermack.model.outputs import flows_of
from kermack.model.parameters import names_in
from kermack.model.sbml_export import Additions
from kermack.model.series import Curve
from kermack.system.timeline import Timeline

_NEVER = 1e300
Assignments = list[tuple[str, Expr]]


def additions_for(timeline: Timeline, model: Model) -> Additions:
    more = _Writer(timeline, model).more
    assigned = {name for event in model.events for name, _ in event.assignments}
    ruled = {name for rule in more.rules.values() for name in names_in(rule)} | more.rules.keys()
    if clash := sorted(assigned & ruled):
        raise NotApplicable(
            f"the model's own events assign {listing(clash)}, which SBML cannot combine with a "
            "series or an intervention",
            "Give the series or the intervention a parameter of its own.",
        )
    sizes = {name for volume in model.written.volumes.values() for name in names_in(volume)}
    if clash := sorted((sizes | model.outputs.keys()) & more.rules.keys()):
        raise NotApplicable(
            f"{listing(clash)} changes in time, and is a size or a constant species in SBML",
            "Give the series or the intervention a parameter of its own.",
        )
    return more


class _Writer:
    def __init__(self, timeline: Timeline, model: Model) -> None:
        self._timeline, self._model, self.more = timeline, model, Additions()
        measures = timeline.measures
        self._baselines: dict[str, Expr] = {}
        self._on = [self._new(f"{m.name}: on") if not _is_dated(m) else S.Zero for m in measures]
        for name in timeline.parameters:
            self._parameter(name)
        self._rates = [flow.rate for flow in model.flows]
        self._rates += [
            self._flow(m, on) for m, on in zip(measures, self._on, strict=True) if m.move
        ]
        self._tallies: dict[str, dict[int, float]] = {}
        self._counts = self._counted([c for measure in measures for c in measure.conditions])
        for k, measure in enumerate(measures):
            self._at_instants(k) if _is_dated(measure) else self._switched(k)

    def _new(self, name: str, value: float = 0.0) -> Expr:
        self.more.values[name] = float(value)
        return Symbol(name)

    def _event(self, name: str, trigger: Expr, assignments: Assignments, priority: float) -> None:
        """At one time, the clock is read first; then people are moved, and then triggers act."""
        options = {"persistent": False, "values_from_trigger_time": False, "has_priority": True}
        self.more.events.append(
            Event(name, trigger, tuple(assignments), S.Zero, Float(priority), True, **options)
        )

    def _parameter(self, name: str) -> None:
        timeline, given = self._timeline, self._timeline.parameters[name]
        is_number = name not in self._model.parameters  # those follow no intervention
        if name not in timeline.varying:
            if isinstance(given, Expr):
                self.more.initial[name] = self._without_interventions(given)
            return
        value = given if isinstance(given, Expr) and not is_number else self._baseline(name)
        changes = [
            (*measure.changes[name], on)
            for measure, on in zip(timeline.measures, self._on, strict=True)
            if name in measure.changes
        ]
        for how, number, on in sorted(changes, key=lambda change: change[0] == "scale"):
            is_on, by = Less(S.Half, on), Symbol(number)
            value = If(is_on, by, value) if how == "set" else value * If(is_on, by, S.One)
        self.more.rules[name] = value

    def _without_interventions(self, expression: Expr) -> Expr:
        varying = names_in(expression) & self._timeline.varying
        return expression.xreplace({Symbol(name): self._baseline(name) for name in sorted(varying)})

    def _baseline(self, name: str) -> Expr:
        timeline, given = self._timeline, self._timeline.parameters[name]
        if isinstance(given, Expr):
            return self._without_interventions(given)
        if name not in self._baselines:
            self._baselines[name] = own = self._new(f"{name}: baseline", timeline.values[name])
            if curve := timeline.curves.get(name):
                self.more.rules[own.name] = _series(curve)
                self._stop_at(name, [t for t in curve.times.tolist() if t > 0])
        return self._baselines[name]

    def _stop_at(self, name: str, times: list[float]) -> None:
        """So that a simulator does not step over a piece of a series."""
        if times:
            due = self._new(f"{name}: next change", times[0])
            later = _piecewise(due, times[1:], [*map(Float, [*times[1:], _NEVER])])
            self._event(f"{name} changes", AtMost(due, TIME), [(due.name, later)], 0)

    def _flow(self, measure: Measure, on: Expr) -> Expr:
        if measure.is_instant or not measure.move:
            return S.Zero
        source, rate = measure.move[0], on * Symbol(measure.number(measure.amount or ""))
        if source:
            rate *= Symbol(source)
        if measure.is_rationed:  # in full until all but nobody is left
            rate /= maximum(Symbol(source), Float(self._timeline.first.values[FEWEST]))
        self.more.flows.append(Flow.between(*measure.move, rate, SourceLocation()))
        return rate

    def _counted(self, conditions: Sequence[Expr]) -> dict[Expr, Expr]:
        found = {}
        for symbol, count in self._timeline.outputs.counts.items():
            if any(condition.has(symbol) for condition in conditions):
                flows = flows_of(self._timeline.model, count.move)
                found[symbol] = sympy.Add(*[n * self._rates[k] for k, n in flows.items()])
                if count.kind == "cumulative":
                    self.more.rates[symbol.name], self._tallies[symbol.name] = found[symbol], flows
                    found[symbol] = self._new(symbol.name)
        return found

    def _moved(self, k: int) -> Assignments:
        measure = self._timeline.measures[k]
        source, target = measure.move or (None, None)
        amount = Symbol(measure.number(measure.amount or ""))
        if measure.amount == "share":
            amount *= Symbol(source)
        elif source:
            amount = minimum(amount, Symbol(source))
        steps = {source: -1.0, target: 1.0}
        steps |= {name: own.get(self._timeline.flow(k), 0.0) for name, own in self._tallies.items()}
        return [(name, Symbol(name) + n * amount) for name, n in steps.items() if name and n]

    def _time(self, k: int, key: str, otherwise: Expr | None = None) -> Expr | None:
        measure = self._timeline.measures[k]
        is_given = measure.number(key) in measure.numbers
        is_limit = key == "until" and measure.release is not None
        return Symbol(measure.number(key)) if is_given and not is_limit else otherwise

    def _passed(self, k: int, label: str, first: Expr, *, repeats: bool) -> tuple[Expr, Expr, Expr]:
        """How often a time has come, when it is next due, and whether it is due now."""
        timeline, every = self._timeline, self._time(k, "every") if repeats else None
        name = f"{timeline.measures[k].name}: {label}"
        if every is None:
            count = self._new(name)
            return count, first, both(Less(count, S.Half), AtMost(first, TIME))
        start, period = evaluate(first, timeline.values), timeline.values[every.name]
        count = self._new(name, max(math.ceil(-start / period), 0))
        return count, first + count * every, AtMost(first + count * every, TIME)

    def _clock(self, k: int, label: str, first: Expr, *, repeats: bool = True) -> Expr:
        count, _, is_due = self._passed(k, label, first, repeats=repeats)
        self._event(count.name, is_due, [(count.name, count + 1)], 1)
        return count

    def _at_instants(self, k: int) -> None:
        measure, last = self._timeline.measures[k], self._time(k, "until")
        for index, instant in enumerate(measure.instants, 1):
            count, due, is_due = self._passed(k, f"moves {index}", Symbol(instant), repeats=True)
            trigger = is_due if last is None else both(is_due, AtMost(due, last))
            moved = [(count.name, count + 1), *self._moved(k)]
            self._event(measure.name, trigger, moved, 1 / (k + 2))

    def _is_open(self, k: int) -> Expr:
        """As `Timetable.is_open`."""
        start, until = self._time(k, "from", S.Zero), self._time(k, "until")
        duration = self._time(k, "duration") if self._timeline.measures[k].when is None else None
        end, last = (until, None) if duration is None else (start + duration, until)
        ends = S.Zero if end is None else self._clock(k, "ends", end)
        is_open = Less(ends + S.Half, self._clock(k, "starts", start))
        if last is None:
            return is_open
        return both(is_open, Less(self._clock(k, "over", last, repeats=False), S.Half))

    def _switched(self, k: int) -> None:
        """As `Switchboard.update`."""
        measure, on, is_open = self._timeline.measures[k], self._on[k], self._is_open(k)
        release = S.Zero if measure.release is None else measure.release.xreplace(self._counts)
        if measure.when is None:
            if measure.release is not None:
                spent = self._new(f"{measure.name}: released")
                self._event(spent.name, both(is_open, release), [(spent.name, S.One)], -k - 1)
                is_open = both(is_open, Less(spent, S.Half))
            self.more.rules[on.name] = is_open
            return
        may = both(is_open, negation(release))
        starts, stops = [(on.name, S.One)], negation(may)
        if (duration := self._time(k, "duration")) is not None:
            off_at = self._new(f"{measure.name}: off at", _NEVER)
            starts.append((off_at.name, TIME + duration))
            stops = either(stops, AtMost(off_at, TIME))
        starts += self._moved(k) if measure.is_instant else []
        is_set = both(both(Less(on, S.Half), may), measure.when.xreplace(self._counts))
        self._event(f"{measure.name} starts", is_set, starts, -k - 1)
        self._event(
            f"{measure.name} ends", both(Less(S.Half, on), stops), [(on.name, S.Zero)], -k - 1
        )


def _is_dated(measure: Measure) -> bool:
    return "at" in measure.keys


def _series(curve: Curve) -> Expr:
    times, levels = curve.times.tolist(), curve.levels.tolist()
    if not curve.is_linear:
        return _piecewise(TIME, times[1:], [*map(Float, levels)])
    lines = [
        a + (b - a) / (end - start) * (TIME - start)
        for start, end, a, b in zip(times, times[1:], levels, levels[1:], strict=False)
    ]
    return _piecewise(TIME, times, [Float(levels[0]), *lines, Float(levels[-1])])


def _piecewise(variable: Expr, edges: list[float], pieces: list[Expr]) -> Expr:
    """Nested by halves, so that a long series is neither deep nor slow to look up."""
    if not edges:
        return pieces[0]
    k = len(edges) // 2
    before = _piecewise(variable, edges[:k], pieces[: k + 1])
    return If(
        Less(variable, Float(edges[k])),
        before,
        _piecewise(variable, edges[k + 1 :], pieces[k + 1 :]),
    )
