"""One disease in several populations, side by side, as given or calibrated to the first."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from kermack.analysis.equilibria import equilibria
from kermack.analysis.final_size import final_size
from kermack.analysis.mapping import Mapper
from kermack.analysis.outcome import outcome, reporting
from kermack.analysis.peak import PeakWatch, first_wave
from kermack.analysis.ranges import (
    factor_notes,
    is_factor,
    present_value,
    time_notes,
    varied_scenario,
    with_values,
)
from kermack.analysis.ranking import Ranking, is_fit, ranking
from kermack.analysis.reproduction import r0
from kermack.analysis.tabular import Table, Tabular
from kermack.analysis.threshold import threshold
from kermack.analysis.trajectory import output_times
from kermack.errors import InputError, KermackError, NotApplicable, SourceLocation, listing, unknown
from kermack.model.model import Model
from kermack.model.parameters import TARGETS, names_in
from kermack.result import Result, plain
from kermack.scenario import Scenario, as_scenario
from kermack.system import calibration
from kermack.system.integrate import system_at

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Compared:
    """One scenario's row. What does not apply is None, with the reason in `notes`.

    `value` and `threshold` are values of the comparison's `parameter`. The endemic level and the
    peak are shares of the people, so that populations of different sizes can be compared. Of the
    outputs that were asked for, counts have totals in `cumulative`, and values have `peaks`.
    """

    name: str
    population: str
    scenario: Scenario = field(repr=False, compare=False)  # after any calibration
    matched: bool | None = None
    value: float | None = None
    r0: float | None = None
    r0_kind: str | None = None
    growth_rate: float | None = None
    threshold: float | None = None
    endemic_level: float | None = None
    attack_rate: float | None = None
    attack_rate_limit: float | None = None
    peak: float | None = None
    peak_time: float | None = None
    outbreak_probability: float | None = None
    notes: tuple[str, ...] = ()
    cumulative: Mapping[str, float] = field(default_factory=dict)
    peaks: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return plain({key: value for key, value in vars(self).items() if key != "scenario"})


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabular):
    """A sequence of rows, which can also be looked up by name."""

    topic: ClassVar[str] = "comparison"
    _index: ClassVar[str] = "name"

    rows: tuple[Compared, ...]
    parameter: str | None
    match: str | None
    target: float | None  # the value of what was matched
    notes: tuple[str, ...]
    until: float | None = None  # in the first scenario's time
    _is_given: bool = False  # whether the target is a number, and not the first scenario's

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Compared]:
        return iter(self.rows)

    def __getitem__(self, key: int | str) -> Compared:
        return {row.name: row for row in self}[key] if isinstance(key, str) else self.rows[key]

    @property
    def _outputs(self) -> dict[str, list[float | None]]:
        """A column for each output."""
        each = [
            {f"cumulative_{name}": total for name, total in row.cumulative.items()}
            | {f"peak_{name}": peak["size"] for name, peak in row.peaks.items()}
            for row in self
        ]
        return {key: [row.get(key) for row in each] for own in each for key in own}

    def _table(self) -> Table:
        apart = ("scenario", "matched", "notes", "cumulative", "peaks")
        header = [f.name for f in fields(Compared) if f.name not in apart]
        columns = [[getattr(row, key) for row in self] for key in header]
        return [*header, *self._outputs], zip(*columns, *self._outputs.values(), strict=True)


class _Question(NamedTuple):
    parameter: str | None
    match: str | None
    at: Any
    outputs: Sequence[str]
    until: Any


def compare(
    scenarios: Sequence[Scenario | Model | Result] | Mapping[str, Scenario | Model | Result],
    *,
    match: str | Mapping[str, float] | None = None,
    by: str | None = None,
    outputs: Sequence[str] | str = (),
    until: Any = None,
    at: Any = 0.0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Comparison | Ranking:
    """The main results of several scenarios side by side, or fits of the same data ranked by AIC.

    Args:
        scenarios: Scenarios or fits, in a list or by name.
        match: "growth_rate" or "r0", which is first made equal to that of the first scenario; or to
            a number, as in "r0=2.5" or {"r0": 2.5}.
        by: The parameter that is set to match, and in which thresholds are given.
        outputs: Names or expressions. A count adds its total, and anything else its peak.
        until: The last time or date for those.
        at: The time or date at which rates that change are held.
        workers: How many cores to use. By default all.
        executor: A `concurrent.futures` executor or a Dask client to do the work.
        progress: Whether to show progress. By default it is shown on a terminal or in a notebook.

    Examples:
        >>> table = compare([load("sir"), load("household_influenza")]).to_markdown()
    """
    if fits := _fits(scenarios):
        if match or by or outputs or until is not None or at not in (0, "0"):
            raise InputError(
                "match, by, outputs, until and at are for scenarios, and these are fits",
                "Leave them out, or compare each fit's scenario.",
            )
        return ranking(fits)
    named = _named(scenarios, at)
    first_name, first = next(iter(named.items()))
    match, target = _matched(match, first)
    is_given, outputs = target is not None, [outputs] if isinstance(outputs, str) else [*outputs]
    if bool(outputs) != (until is not None):
        raise InputError(
            "outputs and an end time go together", "For example: --output infections --until 365."
        )
    if match is not None and by is None:
        raise InputError(
            f"to match {match}, a parameter has to be free",
            f"Name it with --by (by= in Python). The choices are: {listing(_shared(named), 30)}.",
        )
    for name, scenario in named.items():
        with _in(name):
            by = None if by is None else scenario._parameters.known(str(by))
            if outputs:
                reporting(scenario, dict(zip(outputs, outputs, strict=True)))
                output_times(scenario, until, None, 2)
    if match is not None and not is_given:
        try:
            target = measured(first, match, first._time(at))
        except NotApplicable as error:
            cause = f"the first scenario has no {match} to match: {error.cause}"
            raise NotApplicable(cause, error.remedy, SourceLocation(first_name)) from None
    parameter = by or _transmission_parameter(named)
    tasks = [(s, target if is_given or name != first_name else None) for name, s in named.items()]
    mapper = Mapper(workers, executor, progress)
    answers = mapper(_answers, _Question(parameter, match, at, outputs, until), tasks, "comparing")
    rows = []
    for name, (scenario, aim), found in zip(named, tasks, answers, strict=True):
        if parameter is not None and found.get("matched") and aim is not None:
            scenario = with_values(scenario, {parameter: found["value"]})
        rows.append(Compared(name, scenario.population.kind, scenario, **found))
    notes = tuple(_cautions(rows, parameter, match))
    return Comparison(tuple(rows), parameter, match, target, notes, first._time(until), is_given)


@contextmanager
def _in(name: str) -> Iterator[None]:
    """An error says which scenario it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, error.remedy, SourceLocation(name)) from None


def _matched(given: Any, first: Scenario) -> tuple[str | None, float | None]:
    """The quantity, and its value if that is given."""
    if given is None:
        return None, None
    is_pair = isinstance(given, Mapping) and len(given) == 1
    written, *value = next(iter(given.items())) if is_pair else str(given).split("=", 1)
    if (quantity := str(written).strip().casefold()) not in TARGETS:
        raise unknown("quantity to match", str(written), sorted(TARGETS))
    target = first._number(value[0], f"the {quantity} to match") if value else None
    if quantity == "r0" and target is not None and target <= 0:
        raise InputError(f"R0 cannot be matched to {target:g}", "Give a number above 0.")
    return quantity, target


def _fits(given: Any) -> dict[str, Any]:
    """By name; none if these are scenarios."""
    each = [*given.values()] if isinstance(given, Mapping) else given
    if not (isinstance(each, list | tuple) and any(map(is_fit, each))):
        return {}
    if len(each) < 2 or not all(map(is_fit, each)):
        raise InputError(
            "a ranking needs two fits or more, and no scenario", "Fit each to the same data first."
        )
    names = given if isinstance(given, Mapping) else [fit._origin.title or "fit" for fit in each]
    return dict(zip(distinct([*map(str, names)]), each, strict=True))


def _named(given: Any, at: Any) -> dict[str, Scenario]:
    def checked(subject: Any) -> Scenario:
        return varied_scenario(subject, as_scenario(subject)._time(at))

    if not isinstance(given, Mapping | list | tuple) or len(given) < 2:
        raise InputError("a comparison needs two scenarios or more", "Give them one after another.")
    if isinstance(given, Mapping):
        return {str(name): checked(subject) for name, subject in given.items()}
    scenarios = [checked(subject) for subject in given]
    names = [scenario.title or scenario.population.kind for scenario in scenarios]
    return dict(zip(distinct(names), scenarios, strict=True))


def distinct(names: list[str]) -> list[str]:
    """Numbered, if some are the same."""
    unique = len(set(names)) == len(names)
    return names if unique else [f"{k}: {name}" for k, name in enumerate(names, 1)]


def measured(scenario: Scenario, quantity: str, at: float) -> float:
    if quantity == "r0":
        return float(r0(scenario, at=at))
    return calibration.measured(system_at(scenario._system, at), quantity, at)


def calibrated(scenario: Scenario, name: str, quantity: str, target: float, at: float) -> float:
    def gives(value: float) -> float:
        return measured(with_values(scenario, {name: value}), quantity, at)

    return calibration.calibrated(gives, present_value(scenario, name), name, quantity, target)


def _shared(named: Mapping[str, Scenario]) -> list[str]:
    first, *others = named.values()
    return [name for name in first._values if all(name in other._values for other in others)]


def _transmission_parameter(named: Mapping[str, Scenario]) -> str | None:
    """The shared parameter that multiplies the most flows of new infection in the first model."""
    model = next(iter(named.values())).model
    factors = [
        names_in(factor)
        for index in model.roles.new_infections
        for factor in model.flows[index].rate.as_ordered_factors()
        if not (factor.is_Pow and factor.exp.is_negative)
    ]
    counts = {
        name: sum(1 / len(names) for names in factors if name in names) for name in _shared(named)
    }
    return max((name for name in counts if counts[name]), key=counts.__getitem__, default=None)


def _answers(question: _Question, task: tuple[Scenario, float | None]) -> dict[str, Any]:
    (parameter, match, at, outputs, until), (scenario, target) = question, task
    at = scenario._time(at)
    found: dict[str, Any] = {"matched": None if match is None else True}
    notes = time_notes(scenario, at)
    scenario._system  # noqa: B018  (a population that cannot carry its model is bad input)

    def ask(question: Callable[[], Answer]) -> Answer | None:
        try:
            return question()
        except KermackError as error:
            notes.append(error.reason[0].upper() + error.reason[1:])
            return None

    factor = 1.0
    if parameter is not None:
        notes += factor_notes(scenario, [parameter])
        found["value"] = present_value(scenario, parameter)
        if match is not None and target is not None:
            value = ask(lambda: calibrated(scenario, parameter, match, target, at))
            if value is None:  # numbers from an unmatched scenario would pass for matched ones
                return {"matched": False, "notes": tuple(notes)}
            found["value"] = value
            factor = value if is_factor(scenario, parameter) else 1.0
            scenario = with_values(scenario, {parameter: value})
        if (edge := ask(lambda: threshold(scenario, parameter, at=at))) is not None:
            found["threshold"] = None if edge.value is None else edge.value * factor
            notes += [note for note in edge.notes if edge.value is None or edge.others]

    system = system_at(scenario._system, at)
    if (reproduction := ask(lambda: r0(scenario, at=at))) is not None:
        found |= {"r0": reproduction.value, "r0_kind": reproduction.kind}
    found["growth_rate"] = ask(lambda: measured(scenario, "growth_rate", at))
    cohort = scenario._setting.model.cohort
    if cohort.compartments and (size := ask(lambda: final_size(scenario))) is not None:
        found |= {"attack_rate": size.attack_rate, "attack_rate_limit": size.attack_rate_limit}
        peak = size.peak
    else:
        peak = ask(lambda: first_wave(scenario._system))
    if not cohort.compartments or cohort.left_out:
        found["endemic_level"] = ask(lambda: _endemic_level(scenario, at, notes))
    if peak is not None:
        start = dict(zip(system.compartments, system.totals(system.initial).tolist(), strict=True))
        found |= {
            "peak": peak.size / float(_people(scenario, start, peak.of)),
            "peak_time": peak.time,
        }
    found["outbreak_probability"] = ask(lambda: scenario._system.outbreak_probability(at))
    if outputs:
        asked = reporting(scenario, dict(zip(outputs, outputs, strict=True)))
        if end := ask(lambda: outcome(asked, output_times(scenario, until, None, 2))):
            found |= {"cumulative": end.totals, "peaks": end.peaks}
            notes += end.notes
    return found | {"notes": tuple(dict.fromkeys([*notes, *scenario._system.notes]))}


def share_infected(scenario: Scenario, totals: Mapping[str, Any]) -> Any:
    system = scenario._system
    counted = PeakWatch(system).of
    volumes = dict(zip(system.compartments, system.volumes, strict=True))
    totals = {name: totals[name] * volumes[name] for name in scenario.model.compartments}
    return sum(totals[name] for name in counted) / _people(scenario, totals, counted)


def _people(scenario: Scenario, totals: Mapping[str, Any], counted: Sequence[str]) -> Any:
    """Everyone in the populations to which the counted compartments belong."""
    roles = scenario.model.roles
    names = [name for group in roles.populations if set(group) & set(counted) for name in group]
    if not set(names) & set(roles.susceptible):  # the susceptible are only implied
        volume = scenario._system.volumes[scenario._system.indices(counted)[0]]
        return np.sum(scenario._values.get("N", 1.0)) * volume
    return np.nansum([totals[name] for name in names], axis=0)


def _endemic_level(scenario: Scenario, at: float, notes: list[str]) -> float | None:
    points = equilibria(scenario, at=at)
    stable = [point for point in points if point.stability in ("stable", "neutral")]
    endemic = [point for point in points if point.kind == "endemic"]
    if len(stable) > 1 and stable[-1].kind == "endemic":
        notes.append("More than one state is stable; the endemic level is that of the highest.")
    elif endemic and not stable:
        notes.append(
            "No equilibrium is known to be stable; infection may oscillate around the level."
        )
    if not (stable or endemic):
        raise NotApplicable("no stable or endemic equilibrium was found")
    point = (stable or endemic)[-1]
    if point.kind != "endemic":
        return 0.0
    return float(share_infected(scenario, point.totals))


def _cautions(rows: list[Compared], parameter: str | None, match: str | None) -> Iterator[str]:
    kinds: dict[str, list[str]] = {}
    for row in rows:
        if row.r0 is not None:
            kinds.setdefault(str(row.r0_kind), []).append(row.name)
    if len(kinds) > 1:
        parts = "; ".join(f"{kind} for {listing(names, 4)}" for kind, names in kinds.items())
        advice = "Matching them does not make the diseases alike; match growth_rate instead."
        yield (
            f"The reproduction numbers are of different kinds ({parts}). They share the threshold "
            "at 1, but count different things. "
            + (advice if match == "r0" else "Growth rates can be compared directly.")
        )
    if len({frozenset(row.scenario.model.compartments) for row in rows}) > 1:
        yield "The scenarios have different compartments, so the disease itself differs."
    elif differing := [name for name in _differing(rows) if name != parameter]:
        yield f"The scenarios also differ in {listing(differing)}."


def _differing(rows: list[Compared]) -> list[str]:
    """The parameters of the disease whose values are not the same everywhere."""
    first = rows[0].scenario
    used = set().union(*(names_in(flow.rate) for flow in first.model.flows))
    return [
        name
        for name in _shared({row.name: row.scenario for row in rows})
        if name in used
        and any(not np.array_equal(r.scenario._values[name], first._values[name]) for r in rows)
    ]
