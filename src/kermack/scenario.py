"""A disease in a population, with its starting state: what every question is asked of."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
from sympy import Expr

from kermack.errors import InputError, NotApplicable, SourceLocation, unknown
from kermack.formats.dates import as_date, refuse_dates
from kermack.model.clock import Clock
from kermack.model.codegen import evaluate
from kermack.model.driven import driven, idle_flows, with_destinations
from kermack.model.interventions import Intervention, Measure
from kermack.model.model import Model
from kermack.model.outputs import Outputs
from kermack.model.parameters import Target, Values, WatchedValues, names_in, read_value
from kermack.model.series import Series
from kermack.model.stage_counts import notes_on, require_enough_stages, stages_for, stages_to_fit
from kermack.model.stages import completed, staged
from kermack.model.waits import check_waits
from kermack.populations.population import Population, Setting
from kermack.populations.well_mixed.population import WellMixed
from kermack.result import Drawable
from kermack.system.calibration import calibrated, measured
from kermack.system.system import System
from kermack.system.timeline import Timeline


class Scenario(Drawable):
    """A model, a population (well mixed if none is given) and the initial values.

    Args:
        model: The disease.
        population: Who meets whom.
        initial: Counts or fractions by compartment. Missing ones are 0.
        parameters: Values that replace the model's. One may be a series,
            `{"times": [0, 20], "values": [0.5, 0.2]}`, or follow from a target, `{"r0": 2.5}`.
        disease_free: In the form of `initial`, the state at which to take R0, in place of the one
            that is found from the initial state.
        title: For figures and reports.
        time: The `unit` of time, and the date of t = 0 as `start`.
        outputs: Expressions to report, by name. An arrow, such as "I -> H", counts a move.
        interventions: Each an `Intervention`, or a mapping with its keys.
        data: For `fit`: mappings with the keys of a file's [[data]] tables.
        fit: For `fit`: the range or the prior of each number that is unknown.

    Examples:
        >>> sir = Model("S -> I : beta*S*I/N \\n I -> R : I/5", {"beta": {"r0": 2.5}})
        >>> Scenario(sir, initial={"S": 990, "I": 10}).parameters
        {'beta': 0.5}
    """

    topic = "model"

    def __init__(
        self,
        model: Model,
        population: Population | None = None,
        *,
        initial: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        disease_free: Mapping[str, Any] | None = None,
        title: str = "",
        time: Mapping[str, Any] | None = None,
        outputs: Mapping[str, str] | None = None,
        interventions: Sequence[Intervention | Mapping[str, Any]] = (),
        data: Sequence[Mapping[str, Any]] = (),
        fit: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(
                f"a scenario needs a Model, not {type(model).__name__}",
                "Use kermack.Model(text, parameters), or kermack.load(path) for a file.",
            )
        if not isinstance(population, Population | None):
            raise InputError(
                f"{type(population).__name__} is not a population",
                "Pass one such as kermack.Patches(...), and initial values as initial={...}.",
            )
        self.population, self.title = population or WellMixed(), title
        self._clock = Clock.read(time or {}, self._locations)
        measures = self._measured(interventions, self._locations)
        declared = list(initial) if isinstance(initial, Mapping) else []
        self.model = self._written = with_destinations(model, measures, declared)
        self.initial = self._by_compartment(initial or {}, "initial")
        self._disease_free = disease_free and self._by_compartment(disease_free, "disease_free")
        self._parameters = model.parameters.updated(parameters or {})
        self._parameters.clock = self._clock
        self._changes, self._notes = dict(parameters or {}), model.notes
        self._given_outputs, self._fit = outputs or {}, fit or {}
        self._data = list(data) if isinstance(data, list | tuple) else [data]
        self._add(measures)
        for series in self._parameters.of_type(Series).values():
            self._notes += tuple(series.table.notes if series.table else ())

    # A scenario from a file knows its text and the line of each key.
    _locations: Mapping[str, SourceLocation] = {}
    _source: str | None = None
    _notes: tuple[str, ...] = ()
    _wait_notes: tuple[str, ...] = ()  # those of the `_notes` that follow the values
    _fixed_stages: tuple[int, ...] = ()  # of fitted waits, or 0 where they follow the values
    _measures: tuple[Measure, ...] = ()
    _left_out: tuple[Measure, ...] = ()
    _timeline: Timeline | None = None

    @classmethod
    def _located(
        cls, locations: Mapping[str, SourceLocation], *arguments: Any, **options: Any
    ) -> Scenario:
        scenario = cls.__new__(cls)
        scenario._locations = locations
        cls.__init__(scenario, *arguments, **options)
        return scenario

    def _measured(self, given: Any, locations: Mapping[str, SourceLocation]) -> list[Measure]:
        given = given if isinstance(given, list | tuple) else [given]
        return [Measure(each, k, locations) for k, each in enumerate(given, len(self._measures))]

    def _add(self, measures: Sequence[Measure]) -> None:
        model = self._written
        moves = [
            measure.move_in(model) for measure in (*self._measures, *self._left_out, *measures)
        ]
        self._outputs = Outputs(
            model, self._given_outputs, set(filter(None, moves)), self._locations
        )
        for measure in measures:
            if any(other.name == measure.name for other in self._measures):
                raise measure.error(
                    "the name is that of another intervention", "Rename one.", "name"
                )
            measure.bind(model, self._outputs)
            self._measures += (measure,)
            try:
                self._parameters = self._parameters.extended(measure.numbers, measure.places)
            except InputError as error:
                if "in the model" in error.remedy:
                    error.remedy = (
                        "An intervention's numbers are written with [parameters] alone. One of "
                        "those can follow a series; or put the formula into the model's rate."
                    )
                raise
        for measure in self._measures:
            self._outputs.counts |= measure.counts
        self._evaluate(Values())

    def _stage(self, counts: tuple[int, ...]) -> bool:
        """Give the waits these numbers of stages. Whether that changes anything."""
        counts = tuple(a or b for a, b in zip(self._fixed_stages or counts, counts, strict=True))
        if counts == tuple(self._written.counts.values()):
            return False
        self._written = staged(self._written.plain, counts)
        self._outputs = self._outputs.restaged(self._written)
        self._measures = tuple(measure.restaged(self._written) for measure in self._measures)
        return True

    def _with_stages(self, counts: tuple[int, ...]) -> Scenario:
        """A copy that keeps these, for a question whose states must not change on its way."""
        new, waits = copy.copy(self), self._written.waits.values()
        new._fixed_stages = tuple(n * (not w.is_erlang) for n, w in zip(counts, waits, strict=True))
        if new._stage(counts):
            new._evaluate(self._values)
        return new

    def _with_room_for(self, names: Collection[str]) -> Scenario:
        """A copy whose stages stay the same at any values of these parameters."""
        moved = self._parameters.affected_by(set(names) & self._values.keys())
        return self._with_stages(stages_to_fit(self._written, moved)) if self.model.waits else self

    def _by_compartment(self, given: Mapping[str, Any], key: str) -> dict[str, Any]:
        if not isinstance(given, Mapping):
            raise InputError(f"{key} must give a value for each compartment by name")
        found = {}
        for written, value in given.items():
            place = self._locations.get(f"{key}.{written}")
            name = self._written.compartment(str(written), place)
            if name in found:
                raise InputError(f"'{name}' is given twice", "Keep one.", place)
            found[name] = value
        return found

    def _evaluate(self, known: Values) -> None:
        model, parameters = self._written.plain, self._parameters
        self._values = parameters.evaluated(self.population._spread, known)
        if model.waits:
            self._stage(stages_for(self._written, [self._values]))
        for name, target in parameters.of_type(Target).items():
            self._calibrate(name, target)
        for volume in dict.fromkeys(model.written.volumes.values()):
            size = self._values.number(volume, f"the size {volume}")
            if np.any(size == 0) or (np.any(size != 1) and self.population.kind != WellMixed.kind):
                raise InputError(
                    f"the SBML compartment of size {volume} holds concentrations, which need a "
                    "size above 0 and, unless it is 1, a well-mixed population",
                    "Make the size 1, and give the rates and the initial values for people.",
                    parameters.locations.get(str(volume)),
                )
        if not model.written.allows_negative_rates:
            model.kinetics.check_signs(self._values, parameters.locations)
        self.model, self._timeline = model, None
        if self._measures or parameters.of_type(Series):
            self._timeline = self._new_timeline()
            self.model = self._timeline.held_model
        if model.waits:
            each = [self._values, *(self._later_values(self._timeline) if self._timeline else ())]
            has_more = len(each) > 1 or parameters.of_type(Target)
            if has_more and self._stage(stages_for(self._written, each)):
                self._evaluate(known)
                return
            self._note_waits(each)
            if self._timeline:
                ones = dict.fromkeys(self._timeline.varying, 1.0)
                self.model = driven(model, idle_flows(model, Values(self._values | ones)))

    def _note_waits(self, each: Sequence[Values]) -> None:
        """With their largest errors at these values."""
        kept = [note for note in self._notes if note not in self._wait_notes]
        self._wait_notes = notes_on(self._written, each)
        self._notes = (*kept, *self._wait_notes)

    def _later_values(self, timeline: Timeline) -> list[Values]:
        """Those that series and interventions give, if they reach a wait."""
        waits = self._written.waits.values()
        for wait in waits:
            for name in sorted(wait.shape_names & timeline.drifting):
                raise wait.fault(
                    f"the shape follows {name}, which is a linear series",
                    'Give the sd in proportion to the mean, or use interpolate = "step".',
                )
        reach = {name for wait in waits for name in wait.names} & timeline.varying
        times, found = {0.0}, []
        for name, curve in timeline.curves.items():
            if reach & self._parameters.affected_by({name}):
                times.update(curve.times.tolist())
        for k, measure in enumerate(self._measures):
            if reach & self._parameters.affected_by(set(measure.changes)):
                start = timeline.timetables[k].start
                found.append(timeline.values_at(start, timeline.scheduled(start) | {k}))
        return found + [timeline.values_at(t, timeline.scheduled(t)) for t in times if reach]

    def _new_timeline(self) -> Timeline:
        rules = (self._measures, self._outputs, _Builder(self))
        return Timeline(self._written, self._parameters, self._values, *rules)

    def _calibrate(self, name: str, target: Target) -> None:
        parameters, place = self._parameters, self._parameters.locations.get(name)
        if others := parameters.of_type(Target).keys() - {name}:
            cause = f"{name} and {min(others)} both follow from a target"
            raise InputError(cause, "Give one of them a value.", place)
        affected = parameters.affected_by({name})
        known = {other: value for other, value in self._values.items() if other not in affected}

        def gives(value: float) -> float:
            self._values = values = parameters.evaluated(
                self.population._spread, known | {name: value}
            )
            check_waits(self._written.waits, values)
            self._written.plain.kinetics.check_signs(values, parameters.locations)
            return measured(self._built(self._written.at(values), values), target.quantity, 0.0)

        wanted = self._number(target.value, f"the target of {name}")
        try:
            start = 0.01  # where 1 is out of range
            with suppress(InputError):
                gives(1.0)
                start = 1.0
            gives(calibrated(gives, start, name, target.quantity, wanted))
        except InputError as error:
            error.place = error.place or place
            raise

    def _number(self, given: Any, what: str) -> float:
        """From a number, a date or an expression of the parameters."""
        value = read_value(given, self._values, what, None)
        if isinstance(value, datetime):
            return self._clock.time(value)
        if isinstance(value, Expr):
            value = evaluate(value, self._values)
        if not isinstance(value, float) or not abs(value) <= 1e200:
            raise InputError(f"{what} is not a finite number", "Give a number such as 0.5 or 1/7.")
        return value

    def _time(self, given: Any) -> Any:
        """A date, or text, as a time. Anything else is left for the caller to check."""
        if given is None or isinstance(given, int | float | np.number):
            return given
        if isinstance(given, Iterable) and not isinstance(given, str):
            is_plain = isinstance(given, np.ndarray) and given.dtype.kind in "fi"
            return given if is_plain else [*map(self._time, given)]
        with suppress(ValueError):
            return float(str(given))
        if isinstance(given := as_date(given, is_time=True) or given, str):
            refuse_dates(given, None)
        if (t := self._number(given, "the time")) < 0 and self._clock.start:
            raise InputError(
                f"the time is before the start, {self._clock.start:%Y-%m-%d}", "Give a later date."
            )
        return t

    @property
    def _period(self) -> float | None:
        period = self._clock.period
        return None if period is None else self._number(period, "the period")

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's value at t = 0, before interventions: a float or an array by stratum."""
        return {
            n: value for n, value in self._values.items() if n in self._written.plain.parameters
        }

    @property
    def interventions(self) -> tuple[Intervention, ...]:
        """As they were given."""
        return tuple(measure.given for measure in self._measures)

    def with_parameters(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Scenario:
        """A copy with other parameter values. Parameters computed from these follow.

        An intervention's numbers have names such as "lockdown.from" and "lockdown.beta".
        """
        changes = {self._parameters.known(k): v for k, v in {**(changes or {}), **more}.items()}
        new = copy.copy(self)
        new._parameters = self._parameters.updated(changes)
        new._changes = self._changes | changes
        affected = new._parameters.affected_by(set(changes))
        new._evaluate(Values({k: v for k, v in self._values.items() if k not in affected}))
        return new

    def _with_clock(self, clock: Clock) -> Scenario:
        new = copy.copy(self)
        new._parameters = copy.copy(self._parameters)
        new._clock = new._parameters.clock = clock
        new._evaluate(self._values)
        return new

    def with_interventions(self, *interventions: Intervention | Mapping[str, Any]) -> Scenario:
        """A copy that has these interventions too."""
        new = copy.copy(self)
        new._add(self._measured(interventions, {}))
        return new

    def without(self, *names: str) -> Scenario:
        """A copy without the interventions of these names."""
        known = {measure.name.casefold(): measure for measure in self._measures}
        for name in names:
            if str(name).casefold() not in known:
                raise unknown("intervention", str(name), [m.name for m in self._measures])
        gone = [known[name.casefold()] for name in names]
        new = copy.copy(self)
        new._measures = tuple(measure for measure in self._measures if measure not in gone)
        new._left_out = (*self._left_out, *gone)
        new._changes = self._changes | {"without": [measure.name for measure in new._left_out]}
        new._evaluate(self._values)
        return new

    def with_initial(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Scenario:
        """A copy with other initial values for some compartments."""
        changes = self._by_compartment({**(changes or {}), **more}, "")
        new = copy.copy(self)
        new.initial = self.initial | changes
        new._changes = self._changes | changes
        new._locations = {
            k: p for k, p in self._locations.items() if k.removeprefix("initial.") not in changes
        }
        if new._timeline or new._parameters.of_type(Target):
            new._evaluate(new._values)
        return new

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles build their own system."""
        return {k: v for k, v in self.__dict__.items() if k != "_system"}

    @property
    def _setting(self) -> Setting:
        """With series or interventions, that of the system which is solved."""
        timeline = self._timeline
        if timeline:
            return self._setting_for(timeline.model, timeline.first.values, self.initial)
        return self._setting_for(self._written.at(self._values), self._values, self.initial)

    def _setting_for(self, model: Model, values: Values, initial: Mapping[str, Any]) -> Setting:
        values = completed(model, values)
        return Setting(model, values, initial, self._locations, self._clock.years_per_unit)

    @cached_property
    def _system(self) -> System:
        if self._timeline:
            return self._timeline.first
        return self._built(self._written.at(self._values), self._values)

    def _built(self, model: Model, values: Values, initial: Any = None) -> System:
        system = self.population._system(self._setting_for(model, values, initial or self.initial))
        system.notes = (*self._notes, *system.notes)
        if self._disease_free:
            locations = {
                key.replace("disease_free", "initial", 1): place
                for key, place in self._locations.items()
                if not key.startswith("initial")
            }
            setting = self._setting_for(model, values, self._disease_free)
            given = self.population._system(replace(setting, locations=locations))
            if np.any(given.initial[given.infected]) or given.size != system.size:
                raise NotApplicable(
                    "the given disease-free state holds infected people",
                    "Give only uninfected compartments.",
                    self._locations.get("disease_free"),
                )
            system.given_disease_free = given.initial
        return system

    def __repr__(self) -> str:
        name = f"{self.title}: " if self.title else ""
        return f"<Scenario {name}{', '.join(self.model.compartments)}; {self.population.kind}>"


class _Builder:
    """A scenario's systems and processes for the values of later times."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self.spread = scenario, scenario.population._spread
        self.varying: set[str] = set()

    @cached_property
    def _initial(self) -> dict[str, Any]:
        """In numbers, where they are written with parameters that will change."""
        scenario, found = self._scenario, dict(self._scenario.initial)
        for name, given in found.items():
            with suppress(InputError):
                is_rest = isinstance(given, str) and given == "rest"
                read = is_rest or read_value(given, scenario._values, "", None)
                if isinstance(read, Expr) and names_in(read) & self.varying:
                    found[name] = evaluate(read, scenario._values)
        return found

    def system(self, model: Model, values: Values) -> System:
        require_enough_stages(self._scenario._written, values, bool(self._scenario._fixed_stages))
        written = self._scenario._written.plain
        is_new = any(values[n] is not self._scenario._values[n] for n in written.kinetics.used)
        if is_new and not written.written.allows_negative_rates:
            written.kinetics.check_signs(values, self._scenario._parameters.locations)
        return self._scenario._built(model, values, self._initial)

    def process(self, model: Model, values: Values) -> Any:
        scenario = self._scenario
        return scenario.population._process(scenario._setting_for(model, values, self._initial))

    def fixed_parameters(self, model: Model) -> set[str]:
        if self._scenario.population._numbers_may_vary:
            return set()
        self.system(model, watched := WatchedValues(self._scenario._values))
        return watched.used


def as_scenario(subject: Scenario | Model) -> Scenario:
    return subject if isinstance(subject, Scenario) else Scenario(subject)
