"""One disease in several populations, side by side, as given or calibrated to the first."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, TypeVar

import numpy as np

from kermack.analysis.equilibria import equilibria
from kermack.analysis.final_size import final_size
from kermack.analysis.mapping import Mapper
from kermack.analysis.peak import PeakWatch, first_wave
from kermack.analysis.ranges import (
    factor_notes,
    is_factor,
    present_value,
    time_notes,
    varied_scenario,
    with_values,
)
from kermack.analysis.reproduction import r0
from kermack.analysis.tabular import Table, Tabular
from kermack.analysis.threshold import threshold
from kermack.errors import InputError, KermackError, NotApplicable, SourceLocation, listing, unknown
from kermack.model.model import Model
from kermack.model.parameters import TARGETS, names_in
from kermack.result import plain
from kermack.scenario import Scenario
from kermack.system import calibration
from kermack.system.integrate import system_at

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Compared:
    """One scenario's row. What does not apply is None, with the reason in `notes`.

    `value` and `threshold` are values of the comparison's `parameter`. The endemic level and the
    peak are shares of the people, so that populations of different sizes can be compared.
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
    target: float | None  # the first scenario's value of what was matched
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Compared]:
        return iter(self.rows)

    def __getitem__(self, key: int | str) -> Compared:
        return {row.name: row for row in self}[key] if isinstance(key, str) else self.rows[key]

    def _table(self) -> Table:
        header = [f.name for f in fields(Compared) if f.repr and f.name not in ("matched", "notes")]
        return header, [[getattr(row, key) for key in header] for row in self]


def compare(
    scenarios: Sequence[Scenario | Model] | Mapping[str, Scenario | Model],
    *,
    match: str | None = None,
    by: str | None = None,
    at: float = 0.0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Comparison:
    """The main results of each scenario, with thresholds in the parameter `by`.

    With `match` ("growth_rate" or "r0"), `by` is first set in each so that it equals the first's.
    """
    named = _named(scenarios, at)
    if match is not None and match not in TARGETS:
        raise unknown("quantity to match", str(match), TARGETS)
    if match is not None and by is None:
        raise InputError(
            f"to match {match}, a parameter has to be free",
            f"Name it with --by (by= in Python). The choices are: {listing(_shared(named), 30)}.",
        )
    for name, scenario in named.items() if by is not None else ():
        try:
            by = scenario._parameters.known(str(by))
        except InputError as error:
            raise InputError(error.cause, error.remedy, SourceLocation(name)) from None
    first_name, first = next(iter(named.items()))
    target = None
    if match is not None:
        try:
            target = measured(first, match, at)
        except NotApplicable as error:
            cause = f"the first scenario has no {match} to match: {error.cause}"
            raise NotApplicable(cause, error.remedy, SourceLocation(first_name)) from None
    parameter = by or _transmission_parameter(named)
    tasks = [(name, s, None if name == first_name else target) for name, s in named.items()]
    mapper = Mapper(workers, executor, progress)
    answers = mapper(_answers, (parameter, match, at), tasks, "comparing")
    rows = []
    for (name, scenario), found in zip(named.items(), answers, strict=True):
        if parameter is not None and found.get("matched") and name != first_name:
            scenario = with_values(scenario, {parameter: found["value"]})
        rows.append(Compared(name, scenario.population.kind, scenario, **found))
    return Comparison(
        tuple(rows), parameter, match, target, tuple(_cautions(rows, parameter, match))
    )


def _named(given: Any, at: float) -> dict[str, Scenario]:
    if not isinstance(given, Mapping | list | tuple) or len(given) < 2:
        raise InputError("a comparison needs two scenarios or more", "Give them one after another.")
    if isinstance(given, Mapping):
        return {str(name): varied_scenario(subject, at) for name, subject in given.items()}
    scenarios = [varied_scenario(subject, at) for subject in given]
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


def _answers(
    shared: tuple[str | None, str | None, float], task: tuple[str, Scenario, float | None]
) -> dict[str, Any]:
    (parameter, match, at), (_, scenario, target) = shared, task
    found: dict[str, Any] = {"matched": None if match is None else True}
    notes = [*scenario._notes, *time_notes(scenario, at)]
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
    return found | {"notes": tuple(dict.fromkeys(notes))}


def share_infected(scenario: Scenario, totals: Mapping[str, Any]) -> Any:
    system = scenario._system
    counted = PeakWatch(system).of
    totals = {n: totals[n] * v for n, v in zip(system.compartments, system.volumes, strict=True)}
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
