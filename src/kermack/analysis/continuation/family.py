"""A scenario as a function of one parameter, over a range in which its structure stays the same."""

from __future__ import annotations

import itertools
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from kermack.analysis.ranges import varied, with_values
from kermack.errors import KermackError
from kermack.model.codegen import evaluate
from kermack.model.parameters import Target, Values, names_in, read_value
from kermack.numerics.tolerances import ROUNDING
from kermack.scenario import Scenario
from kermack.system.dynamics import Dynamics
from kermack.system.integrate import system_at
from kermack.system.system import System

_GENERIC = 0.4142135623730951  # of the way through a range: no value that anyone singles out
_SYSTEMS_KEPT = 6


@dataclass(frozen=True)
class Gap:
    """Values that were left out, and why."""

    low: float
    high: float
    reason: str

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


class _Watched(Values):
    """Notes what a population computes its own numbers and its initial state from."""

    read: list[Any]

    def number(self, given: Any, what: str, place: Any = None) -> Any:
        self.read.append(read_value(given, self, what, place))
        return super().number(given, what, place)

    def get(self, name: str, default: Any = None) -> Any:
        self.read.append(sympy.Symbol(name))
        return super().get(name, default)


def _with_room(scenario: Scenario, name: str, low: float, high: float) -> Scenario:
    """With stages for its waits that do for the whole range, so that the states stay the same."""
    moved = scenario._parameters.affected_by({name})
    if not any(wait.shape_names & moved for wait in scenario.model.waits.values()):
        return scenario
    widest, each = scenario, []
    for value in np.linspace(low, high, 9).tolist():
        with suppress(KermackError):
            widest = with_values(widest, {}, varied(scenario, {name: value}))  # stages only grow
            each.append(widest._values)
    scenario = scenario._with_stages(tuple(widest._written.counts.values()))
    scenario._note_waits(each)
    return scenario


class Family:
    def __init__(self, scenario: Scenario, name: str, low: float, high: float, at: float) -> None:
        self.scenario, self.name, self.at = _with_room(scenario, name, low, high), name, at
        self.low, self.high, self.span = low, high, high - low
        self.generic = low + _GENERIC * self.span
        self._least = 1e-3 * self.span if low <= 0 <= high else 0.0
        cohort = scenario.model.cohort  # nobody is born or infected twice:
        self.is_closed = bool(cohort.compartments) and not cohort.left_out
        self.system = lru_cache(_SYSTEMS_KEPT)(self._built)
        self._read: list[Any] = []
        self.refusals: dict[float, KermackError] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Family, (self.scenario, self.name, self.low, self.high, self.at)

    def scale(self, value: float) -> float:
        """The change in the parameter that counts as large at `value`."""
        return min(self.span, abs(value) + self._least) or self.span

    def nudge(self, value: float) -> float:
        """A step for a difference quotient that stays within the range."""
        step = 1e-7 * (abs(value) + self._least)
        return (value + (step if value < self.generic else -step)) - value

    def is_end(self, value: float) -> bool:
        return any(abs(value - end) <= 1e-5 * self.scale(end) for end in (self.low, self.high))

    def grid(self, count: int) -> np.ndarray:
        """Even steps, with more at the low end where the range spans orders of magnitude."""
        values = np.linspace(self.low, self.high, count)
        first = self.low or 1e-4 * self.high
        if 0 < 3 * first < values[1]:
            steps = min(count // 2, int(np.log2(values[1] / first)))
            values = np.union1d(values, np.geomspace(first, values[1], steps, endpoint=False))
        return values

    def scenario_at(self, value: float) -> Scenario:
        return with_values(self.scenario, {self.name: value})

    def _built(self, value: float) -> System:
        scenario = self.scenario_at(value)
        if value == self.generic:
            scenario._values = watched = _Watched(scenario._values)
            watched.read = self._read
        return system_at(scenario._system, self.at)

    @cached_property
    def typical(self) -> System:
        return self.system(self.generic)

    @cached_property
    def _probes(self) -> list[System]:
        return [self.system(self.low), self.typical, self.system(self.high)]

    @cached_property
    def same_states(self) -> bool:
        return all(system.size == self.typical.size for system in self._probes)

    @cached_property
    def same_totals(self) -> bool:
        """Whether the conserved totals, and what they add up, are the same at all values."""
        if not self.same_states:
            return False
        laws = [system.conserved(self.at) for system in self._probes]
        if len({law.shape for law in laws}) > 1:
            return False
        totals = [law @ system.initial for law, system in zip(laws, self._probes, strict=True)]
        return not laws[0].shape[0] or all(
            abs(law - laws[0]).max() <= 1e-11 * abs(law).max()
            and np.all(np.abs(total - totals[0]) <= 1e-11 * np.abs(total))
            for law, total in zip(laws, totals, strict=True)
        )

    @cached_property
    def is_quick(self) -> bool:
        """Whether a value is no more than `numbers(value)` on the typical system's channels."""
        typical, scenario = self.typical, self.scenario
        if (
            not self.same_totals
            or scenario._disease_free
            or scenario.model.events
            or scenario._timeline
        ):
            return False
        parameters = scenario._parameters
        if scenario._timeline or parameters.affected_by({self.name}) & {
            *parameters.of_type(Target)
        }:
            return False
        waits = scenario.model.waits.values()
        if any(wait.counting_names & parameters.affected_by({self.name}) for wait in waits):
            return False
        if any(len(system.p) != len(typical.p) for system in self._probes):
            return False
        # Three values vouch for a polynomial, but a bump could hide between them.
        moving = {self.name, *self._followers}
        read = [e for e in self._read if isinstance(e, sympy.Expr) and names_in(e) & moving]
        read += [expression for expression, _ in self._followers.values() if read]
        if not all(expression.is_polynomial(*map(sympy.Symbol, moving)) for expression in read):
            return False
        x = scattered(typical.size) * (typical.initial.max() or 1.0)
        for value, system in zip((self.low, self.generic, self.high), self._probes, strict=True):
            p = self.numbers(value)
            pairs = [(system.p, p), (system.initial, typical.initial)]
            pairs.append((system.totals(x), typical.totals(x)))
            if system.channels is not typical.channels:
                pairs.append((system.rhs(self.at, x), self._with(p).rhs(self.at, x)))
            built, guessed = map(np.concatenate, zip(*pairs, strict=True))
            if not np.all(np.abs(built - guessed) <= ROUNDING * np.abs(built)):
                return False
        return True

    @cached_property
    def _followers(self) -> dict[str, tuple[Any, slice]]:
        """The parameters that are computed from this one, and their entries of `p`."""
        parameters, channels = self.scenario._parameters, self.typical.channels
        affected = parameters.affected_by({self.name}) - {self.name}
        ends = itertools.accumulate([field.size for field in channels.numbers], initial=0)
        parts = dict(zip(channels.model.parameters, itertools.pairwise(ends), strict=False))
        return {n: (parameters[n], slice(*parts[n])) for n in parameters._order if n in affected}

    @cached_property
    def _line(self) -> tuple[np.ndarray, np.ndarray]:
        low, _, high = (system.p for system in self._probes)
        slope = (high - low) / self.span
        return low - self.low * slope, slope

    def numbers(self, value: float) -> np.ndarray:
        """`p`, if all of it is linear in the value except for the parameters that follow it."""
        p = self._line[0] + value * self._line[1]
        if self._followers:
            values = Values(self.scenario._values)
            values[self.name] = values[self.name] * value if np.ndim(values[self.name]) else value
            for name, (expression, part) in self._followers.items():
                p[part] = values[name] = evaluate(expression, values)
        return p

    def numbers_slope(self, value: float) -> np.ndarray:
        if not self._followers:
            return self._line[1]
        return (self.numbers(value + (nudge := self.nudge(value))) - self.numbers(value)) / nudge

    def _with(self, p: np.ndarray) -> Dynamics:
        """A population's own class may keep other numbers, so this is of the plain one."""
        plain = Dynamics.__new__(Dynamics)
        vars(plain).update(vars(self.typical), p=p, _kept={}, owners=self.typical.owners)
        return plain

    def rates(self, value: float) -> Dynamics:
        """Good only for the right-hand side and its derivatives."""
        return self._with(self.numbers(value)) if self.is_quick else self.system(value)

    def inherits(self, *methods: str) -> bool:
        """Whether the population takes the general route for these."""
        return all(getattr(type(self.typical), name) is getattr(System, name) for name in methods)

    def spread(self, value: float) -> Dynamics:
        """Good also for F and V."""
        is_plain = self.inherits("next_generation", "new_infections", "derivatives_per_case")
        return self.rates(value) if is_plain else self.system(value)

    def totals(self, value: float, x: np.ndarray) -> np.ndarray:
        """By compartment, as they are reported."""
        if self.is_quick and not self.typical.model.written.volumes:
            return self.typical.totals(x).copy()
        return self.system(value).totals(x) / self.system(value).volumes

    def on_totals(self, system: Dynamics, x: np.ndarray) -> np.ndarray:
        """`x` with the conserved totals of `system`, each state changed in proportion to its size.

        The infected are left as they are, since they may be tiny and have to keep their digits.
        """
        laws = system.conserved(self.at)
        if not laws.shape[0]:
            return x
        share = np.abs(x) + 1e-12 * np.abs(x).max() * (x != 0)
        share[system.infected] *= 1e-14
        laws = sparse.csr_array(laws) if laws.shape[0] > 32 or sparse.issparse(laws) else laws
        spread = (laws * share).T
        square, missing = laws @ spread, laws @ (system.initial - x)
        if sparse.issparse(square):
            from scipy.sparse.linalg import spsolve

            padded = square + sparse.diags_array(1.0 * (square.diagonal() == 0))
            return x + spread @ np.atleast_1d(spsolve(sparse.csc_array(padded), missing))
        return x + spread @ np.linalg.solve(square + np.diag(square.diagonal() == 0), missing)

    @cached_property
    def _resizes(self) -> bool:
        """As when the mean of a degree distribution decides how many degrees occur."""
        sizes = set()
        for value in (self.low or self.low + 0.2 * self.span, self.generic, self.high):
            with suppress(KermackError):
                sizes.add(self.system(value).size)
        return len(sizes) > 1

    def structure(self, value: float) -> int:
        """The number of conserved totals where that matters, or -1 if the value is refused."""
        try:
            system = self.system(value)
            return 0 if self.is_closed or self._resizes else system.conserved(self.at).shape[0]
        except KermackError as error:
            self.refusals[value] = error
            return -1


def pieces(whole: Family) -> tuple[list[Family], list[Gap]]:
    """The stretches in which the model is accepted and keeps its number of conserved totals."""
    kinds = {whole.structure(value) for value in (whole.low, whole.generic, whole.high)}
    if len(kinds) == 1 and not whole.refusals:
        with suppress(KermackError):
            for share in (0.113, 0.263, 0.563, 0.713, 0.863):
                whole.scenario_at(whole.low + share * whole.span)
            return [whole], []
    values = np.linspace(whole.low, whole.high, 17)
    values[1:-1] += (_GENERIC - 0.5) * whole.span / 16
    runs = [list(run) for _, run in itertools.groupby(values.tolist(), key=whole.structure)]
    if whole.refusals.keys() >= set(values):
        raise whole.refusals[whole.low]
    bounds = [[run[0], run[-1]] for run in runs]
    for k in range(len(runs) - 1):
        bounds[k][1], bounds[k + 1][0] = _edge(whole, runs[k][-1], runs[k + 1][0])
    found, gaps = [], []
    for (low, high), run in zip(bounds, runs, strict=True):
        if error := whole.refusals.get(run[len(run) // 2]):
            gaps.append(Gap(low, high, f"the model is refused: {error.cause}"))
        elif high - low < 1e-4 * whole.span:
            gaps.append(Gap(low, high, "other totals are conserved than at the values nearby"))
        else:
            found.append(Family(whole.scenario, whole.name, low, high, whole.at))
    return found, gaps


def scattered(count: int) -> np.ndarray:
    """Numbers between 0.3 and 1.3, among which nothing cancels by coincidence."""
    return 0.3 + np.arange(count) * 0.6180339887 % 1


def _edge(family: Family, low: float, high: float) -> tuple[float, float]:
    """The last value that is like `low`, and the first that is not."""
    kind = family.structure(low)
    while high - low > 1.5e-6 * family.span:
        middle = _roundest(0.7 * low + 0.3 * high, 0.3 * low + 0.7 * high)
        low, high = (middle, high) if family.structure(middle) == kind else (low, middle)
    return low, high


def _roundest(low: float, high: float) -> float:
    """The number between the two that has the fewest digits."""
    if low <= 0 <= high:
        return 0.0
    candidates = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(value for value in candidates if low <= value <= high)
