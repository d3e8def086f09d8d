"""The values within bounds that give the lowest peak or total, or that keep one within a limit."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sympy import Expr

from kermack.analysis.levers import Levers
from kermack.analysis.outcome import Outcome, outcome, reporting, usual_interval
from kermack.analysis.ranges import factor_notes
from kermack.analysis.tabular import Table, Tabular
from kermack.analysis.trajectory import output_times
from kermack.errors import ComputationError, InputError, KermackError, listing
from kermack.numerics.scan import ALONG_ONE, Scan, Trial
from kermack.result import plain
from kermack.scenario import Scenario

_LIMIT = re.compile(r"(.+?)(<=?|(?<!-)>=?|≤|≥)([^<>=]+)")
_MOST_VARIED = 12
_MARGIN = 1e-8  # of a limit, for the solver's error


@dataclass(frozen=True)
class Aim:
    """An output's "total", "peak" or "lowest" value: `before` as given, and `value` afterwards."""

    name: str
    kind: str
    before: float | None
    value: float
    time: float | None
    limit: float | None
    is_upper: bool | None

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))


@dataclass(frozen=True, repr=False, eq=False)
class OutputControl(Tabular):
    """`parameters` give the `outputs`, in `scenario`. If the limits are not `reached`, they come
    nearest to them."""

    topic: ClassVar[str] = "output_control"
    _index: ClassVar[str] = "name"

    parameters: Mapping[str, float]
    before: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]]
    dates: Mapping[str, str]  # of the parameters that are times
    minimize: str | None
    maximize: str | None
    outputs: tuple[Aim, ...]
    reached: bool | None
    until: float
    converged: bool
    solves: int
    notes: tuple[str, ...]
    scenario: Scenario = field(compare=False)
    _times: np.ndarray
    _outcomes: tuple[Outcome | None, Outcome]  # before and after
    _tried: np.ndarray  # a row for each solve: what was varied, then the outputs

    def to_dict(self) -> dict[str, Any]:
        return plain({k: v for k, v in vars(self).items() if k[0] != "_" and k != "scenario"})

    def _table(self) -> Table:
        rows: list[Any] = [
            (n, self.before[n], value, *self.bounds[n]) for n, value in self.parameters.items()
        ]
        for aim in self.outputs:
            limits = (None, aim.limit) if aim.is_upper else (aim.limit, None)
            rows.append((f"{aim.kind} {aim.name}", aim.before, aim.value, *limits))
        return ["name", "before", "after", "low", "high"], rows


class _Watched(NamedTuple):
    """A lower limit on a value is one on the peak of its negative, which has the `sign` -1."""

    name: str
    sign: float = 1.0
    limit: float | None = None
    is_upper: bool | None = None

    @property
    def key(self) -> str:
        return self.name if self.sign > 0 else f"-({self.name})"

    def of(self, found: Outcome) -> float:
        is_count = self.key in found.totals
        return self.sign * (found.totals[self.key] if is_count else found.peaks[self.key]["size"])

    def excess(self, found: Outcome) -> float:
        assert self.limit is not None
        beyond = (self.of(found) - self.limit) * (1 if self.is_upper else -1)
        return beyond / abs(self.limit) + _MARGIN if self.limit else beyond


def output_control(
    scenario: Scenario,
    vary: Mapping[str, Any],
    until: Any,
    minimize: str | None,
    maximize: str | None,
    keep: Sequence[str] | str,
) -> OutputControl:
    goal, keep = minimize or maximize, [keep] if isinstance(keep, str) else list(keep)
    if until is None or not (goal or keep) or (minimize and maximize):
        raise InputError(
            "an output needs an end time, and limits or one thing to minimize or maximize",
            "For example: --until 365 --minimize infections, or --until 365 --keep 'beds<500'.",
        )
    ends = output_times(scenario, until, None, 2)
    levers, labels = _levers(scenario, vary)
    goal = goal and scenario._parameters.spelled(str(goal).strip())
    column = labels.index(goal) if goal and goal in labels else None
    if column is not None and not keep:
        raise InputError(f"nothing limits {goal}", "Add a limit, as in --keep 'beds<500'.")
    limits = [_limit(scenario, text) for text in keep]
    watched = [_Watched(goal)] * (column is None) + limits if goal else limits
    asked: dict[str, str | Expr] = {each.key: each.key for each in watched}
    for name in asked.keys() & scenario._values.keys():
        raise InputError(f"{name} is not varied", "Give it a range, or name an output.")
    levers.scenario = reporting(scenario, asked)
    width = levers.high - levers.low
    units = np.where(levers.present != 0, np.abs(levers.present), width + (width == 0))
    failures: list[KermackError] = []
    tried: list[list[float]] = []

    def point(z: np.ndarray) -> np.ndarray:
        x = np.where(z == 1, levers.high, levers.low + z * width)
        return np.where(np.abs(x - levers.present) <= 1e-14 * width, levers.present, x)

    def function(z: np.ndarray) -> tuple[float, np.ndarray] | None:
        x = point(z)
        try:
            found = _finite(outcome(levers.scenario_at(x), ends), watched)
        except KermackError as error:
            failures.append(error)
            return None
        tried.append([*x, *[each.of(found) for each in watched]])
        value = float(np.sum(((x - levers.present) / units) ** 2))
        if goal:
            value = (watched[0].of(found) if column is None else x[column]) * (
                1 if minimize else -1
            )
        return value, np.array([each.excess(found) for each in limits])

    scan = Scan(function, len(limits))
    start = np.clip((levers.present - levers.low) / (width + (width == 0)), 0, 1)
    is_enough = not goal and scan.at(start).worst <= 0
    best = scan.at(start) if is_enough else scan.best(start)
    if not tried:
        raise failures[0]

    x, times = point(best.z), output_times(scenario, ends[-1], None, 2, usual_interval(ends[-1]))
    after = _verified(levers.scenario_at(x), times, watched, best)
    try:
        before = _finite(outcome(levers.scenario, times), watched)
    except KermackError:
        before = None
    levers.scenario = scenario
    whole = [lever.base for lever in levers.all if lever.at is None]
    notes = [*scenario._system.notes, *factor_notes(scenario, whole), *after.notes]
    notes += [f"Part of the range was left out, because {e.cause}." for e in failures[:1]]
    notes += _cut_short(after, watched)
    notes += [] if is_enough else _doubts(scan, best, labels, width, column, bool(minimize))
    chosen = dict(zip(labels, x.tolist(), strict=True))
    moments = {name: t for name, t in chosen.items() if is_time(scenario, name)}
    return OutputControl(
        parameters=chosen,
        before=dict(zip(labels, levers.present.tolist(), strict=True)),
        bounds={n: (float(levers.low[k]), float(levers.high[k])) for k, n in enumerate(labels)},
        dates=dict(zip(moments, scenario._clock.dates([*moments.values()]) or (), strict=False)),
        minimize=goal if minimize else None,
        maximize=goal if maximize else None,
        outputs=tuple(_aim(each, before, after) for each in watched),
        reached=best.worst <= 0 if limits else None,
        until=float(ends[-1]),
        converged=scan.converged,
        solves=len(scan.trials),
        notes=tuple(notes),
        scenario=levers.scenario_at(x),
        _times=times,
        _outcomes=(before, after),
        _tried=np.array(tried),
    )


def is_time(scenario: Scenario, name: str) -> bool:
    """Whether it is a moment at which an intervention starts, ends or moves people."""
    return any(
        name in (*m.instants, m.number("from"), m.release is None and m.number("until"))
        for m in scenario._measures
    )


def _levers(scenario: Scenario, vary: Mapping[str, Any]) -> tuple[Levers, list[str]]:
    levers = Levers(scenario, vary, 0.0)
    if any(lever.is_link for lever in levers.all):
        raise InputError(
            "single migration links are varied only for R0",
            "Write their rates with a parameter, and vary that.",
        )
    if not 0 < len(levers.present) <= _MOST_VARIED:
        raise InputError(
            f"an output takes 1 to {_MOST_VARIED} things to vary, not {len(levers.present)}",
            f"Give ranges for some of: {listing(scenario._values, 30)}.",
        )
    return levers, [label for lever in levers.all for label in levers.labels(lever)]


def _limit(scenario: Scenario, text: str) -> _Watched:
    if not (found := _LIMIT.fullmatch(str(text).strip())):
        raise InputError(f"'{text}' is not a limit", "Write an output, < or >, and a number.")
    name, is_upper = found[1].strip(), found[2][0] in "<≤"
    is_count = bool(reporting(scenario, {name: name})._outputs.running)
    limit = scenario._number(found[3].strip(), f"the limit of {name}")
    return _Watched(name, 1.0 if is_upper or is_count else -1.0, limit, is_upper)


def _finite(found: Outcome, watched: Sequence[_Watched]) -> Outcome:
    for each in watched:
        if not np.isfinite(each.of(found)):
            raise InputError(f"{each.name} is not a finite number", "Look for a division by zero.")
    return found


def _verified(
    scenario: Scenario, times: np.ndarray, watched: Sequence[_Watched], best: Trial
) -> Outcome:
    """A last solve, whose curves must stay under its peaks and meet the limits as was found."""
    found = outcome(scenario, times)
    excess = [each.excess(found) for each in watched if each.limit is not None]
    is_sound = best.worst > 0 or max(excess, default=0.0) <= 1e-5
    for name, peak in found.peaks.items():
        curve = np.nan_to_num(found.curves[name], nan=peak["size"])
        is_sound &= curve.max() <= peak["size"] + 1e-6 * np.abs(curve).max()
    if not is_sound:
        raise ComputationError(
            "a last solve does not bear out what the search found",
            "Narrow the ranges, or shorten the time.",
        )
    return found


def _aim(each: _Watched, before: Outcome | None, after: Outcome) -> Aim:
    time = after.peaks[each.key]["time"] if each.key in after.peaks else None
    kind = "total" if time is None else "peak" if each.sign > 0 else "lowest"
    then = each.of(before) if before else None
    return Aim(each.name, kind, then, each.of(after), time, each.limit, each.is_upper)


def _cut_short(found: Outcome, watched: Sequence[_Watched]) -> Iterator[str]:
    for key, name in {each.key: each.name for each in watched}.items():
        curve = found.curves[key]
        if key in found.totals and abs(curve[-2]) > 0.01 * np.abs(curve).max():
            yield f"{name} still adds up at the end. What comes later is not counted."
        elif key in found.peaks and curve[-1] - curve[-2] > 1e-6 * np.abs(curve).max():
            way = "rising" if key == name else "falling"
            yield f"{name} is still {way} at the end. What comes later is not seen."


def _doubts(
    scan: Scan, best: Trial, labels: list[str], width: np.ndarray, column: int | None, lowers: bool
) -> Iterator[str]:
    if len(labels) > 1:
        stopped = "" if scan.converged else ", and reached its limit on steps"
        yield (
            f"The search is local, from the best of scattered points{stopped}, so a better answer "
            "may exist."
        )
        return
    yield (
        f"{labels[0]} was scanned in steps of {width[0] / (ALONG_ONE - 1):.3g}, and then closely "
        "near the best. A dip narrower than a step could be missed."
    )
    beyond = [t for t in scan.trials.values() if (t.z[0] > best.z[0]) == lowers]
    if column is not None and best.worst <= 0 and any(0 < t.worst < np.inf for t in beyond):
        yield f"Not every {'higher' if lowers else 'lower'} value of {labels[0]} keeps the limits."
