"""A quick route to the trajectory of a small reduced model with one exposure.

The right-hand side is generated as scalar source, with the means over those left read from a table
of cubic pieces, and is solved in one call. Wherever that cannot be vouched for, the answer is None
and the general route is taken.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from kermack.model.codegen import SCALAR_FUNCTIONS, Source
from kermack.populations.heterogeneous.equations import Pool
from kermack.populations.heterogeneous.people import DRAWN
from kermack.system.system import Course

if TYPE_CHECKING:
    from kermack.populations.heterogeneous.system import HeterogeneousSystem

_MOST_STATES = 24
_MOST_KINDS = 4_096
_STEP = 0.0125  # in log(1 + u/scale)
_LAST_EXPOSURE = 1e3  # over the mean susceptibility
_PROBES = 400  # even steps in time, on which peaks are looked for
_AROUND = np.arange(-3, 4)
_FIT = np.linalg.inv(np.vander(_AROUND.astype(float)))


class _Table:
    """The means of some rows over those left, and their susceptibility's mean and variance."""

    def __init__(self, pool: Pool, rows: np.ndarray) -> None:
        own, weights = pool.factors[0], np.exp(pool.log_weights)
        mean = weights @ own
        relative = own / mean
        self.scale = float(0.1 / mean * (weights @ relative**2 / (weights @ relative**7)) ** 0.2)
        steps = np.arange(0, math.log1p(_LAST_EXPOSURE / mean / self.scale), _STEP)
        exposures = self.scale * np.expm1(steps)
        shares = np.exp(-np.outer(exposures, own - own[weights > 0].min()).clip(0)) * weights
        shares /= shares.sum(axis=1)[:, None]
        centred = own - (shares @ own)[:, None]
        tilted = shares * centred
        variance, third = (np.einsum("ij,ij->i", tilted, part) for part in (centred, centred**2))
        values = np.column_stack([shares @ rows.T, shares @ own, variance])
        slopes = -np.column_stack([tilted @ rows.T, variance, third])
        slopes *= _STEP * (exposures + self.scale)[:, None]
        rise, start, end = np.diff(values, axis=0), slopes[:-1], slopes[1:]
        cubic = [values[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise]
        self.pieces = np.stack(cubic, axis=2)  # pieces by quantities by powers
        errors = np.abs(np.diff(values, 4, axis=0)).max(axis=0) / 384
        self.is_accurate = bool(np.all(errors <= 2e-9 * np.abs(values).max(axis=0) + 1e-20))

    def at(self, exposures: np.ndarray) -> np.ndarray:
        """The mean and the variance of susceptibility."""
        positions = np.log1p(np.maximum(exposures, 0) / self.scale) / _STEP
        whole = positions.astype(int)
        (a, b, c, d), s = self.pieces[whole, -2:].T, positions - whole
        return np.maximum(a + s * (b + s * (c + s * d)), 0.0)


class QuickRoute:
    def __init__(self, system: HeterogeneousSystem, pool: Pool) -> None:
        self._system, self._exposure = system, pool.exposures.start
        rows, positions = np.unique(pool.averaged, axis=0, return_inverse=True)
        self.table = _Table(pool, rows)
        self._rhs = self._compiled(dict(zip(pool.rows.tolist(), positions.tolist(), strict=True)))

    def _compiled(self, mean_of: dict[int, int]) -> Callable[..., Any]:
        system, equations = self._system, self._system.equations
        states = [f"x{index}" for index in range(system.size)]
        symbols = {
            sympy.Symbol(name): f"({float(value)!r})" for name, value in system.values.items()
        }
        for state, row in zip(system.model.states, equations.totals, strict=True):
            symbols[state] = _sum(row, states)
        source = Source(symbols, scalar=True)
        coefficients = [source.value(term.coefficient) for term in system.terms.all]
        used = sorted(set(mean_of.values()))
        lines = [
            f"{', '.join(states)}, = x.tolist()",
            f"s = log1p({states[self._exposure]}*{1 / self.table.scale!r})*{1 / _STEP!r}",
            "piece = int(s)",
            "s -= piece",
            f"{', '.join(f'{power}{k}' for k in used for power in 'abcd')} = pieces[piece]",
            *[f"m{k} = a{k} + s*(b{k} + s*(c{k} + s*d{k}))" for k in used],
            *source.lines,
        ]
        for row, term in enumerate(equations.term):
            people = (
                _sum(m[row], [*states, "1.0"]) for m in (equations.actors, equations.partners)
            )
            factors = [coefficients[term], *people, f"m{mean_of[row]}" if row in mean_of else "1.0"]
            lines.append(f"r{row} = {'*'.join(f for f in factors if f != '1.0') or '1.0'}")
        rates = [f"r{row}" for row in range(len(equations.term))]
        changes = zip(range(system.size), equations.changes, strict=True)
        lines += [f"change[{index}] = {_sum(row, rates)}" for index, row in changes]
        body = "".join(f"        {line}\n" for line in lines)
        pieces = self.table.pieces[:, : len(used)].reshape(len(self.table.pieces), -1).tolist()
        namespace: dict[str, Any] = {**SCALAR_FUNCTIONS, "pieces": pieces}
        exec(
            f"def make(array):\n    change = memoryview(array)\n    def rhs(x, t):\n{body}"
            "        return array\n    return rhs",
            namespace,
        )
        return namespace["make"]

    def course(self, times: np.ndarray, watched: np.ndarray) -> Course | None:
        return self._probed(times, watched, _PROBES) or self._probed(times, watched, 8 * _PROBES)

    def _probed(self, times: np.ndarray, watched: np.ndarray, count: int) -> Course | None:
        system = self._system
        probes = np.arange(count + 1) * (times[-1] / count)
        merged = np.concatenate([probes, times])
        order = np.argsort(merged, kind="stable")
        solved = self._solved(merged[order])
        if solved is None:
            return None
        states, steps = np.empty_like(solved[0]), np.zeros(len(merged))
        states[order], steps[order[1:]] = solved
        between = np.diff(steps[: count + 1])
        if between[0] > 70 or between[1:].max() > 12:  # too much happens between two probes
            return None
        curves = watched @ system.equations.totals @ states[: count + 1].T
        if curves[0, -1] < 1e-80 * curves[0, 0]:
            return None
        peaks = [_peak(curve) for curve in curves]
        if None in peaks:
            return None
        highest, positions = np.array(peaks).T
        states = states[count + 1 :]
        totals = system.equations.totals @ states.T
        at = np.where(positions == count, times[-1], positions * probes[1])
        return Course(states, totals, self._observables(states, totals), highest, at)

    def _solved(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The states, and the steps taken by each time but the first."""
        from scipy.integrate import ODEintWarning, odeint

        start = self._system.initial
        cases = start[self._system.infected].sum()
        if not cases or not times[-1]:
            return None
        atol = np.full(len(start), 1e-15 * cases)
        # A tail keeps its digits, as on the general route.
        atol[self._system.infected[start[self._system.infected] > 0]] *= 1e-75
        atol[self._exposure] = 1e-12 * self.table.scale
        rhs = self._rhs(np.empty(len(start)))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", ODEintWarning)
                states, report = odeint(rhs, start, times, rtol=1e-9, atol=atol, full_output=True)
        except (ArithmeticError, ValueError, IndexError, ODEintWarning):
            return None
        return (states, report["nst"] * (times[1:] > 0)) if np.isfinite(states).all() else None

    def _observables(self, states: np.ndarray, totals: np.ndarray) -> dict[str, np.ndarray]:
        system = self._system
        mean, variance = self.table.at(states[:, self._exposure])
        found = {"mean_susceptibility": mean, "susceptibility_variance": variance}
        if system.people.mode != DRAWN:
            rows = system.infected_people
            summed = states @ system.equations.infectivity[rows].sum(axis=0)
            cases = totals[rows].sum(axis=0)
            found["mean_infectivity"] = summed / np.where(cases != 0, cases, np.nan)
        return found


def quick_route(system: HeterogeneousSystem) -> QuickRoute | None:
    model, equations, people = system.model, system.equations, system.people
    simple = not (model.depends_on_time or model.schedule.state_steps or model.outputs)
    small = system.size <= _MOST_STATES and len(equations.plan.kinds) <= _MOST_KINDS
    if not (simple and small and len(equations.pools) == 1 and equations.rise is None):
        return None
    (pool,) = equations.pools.values()
    mean, variance = people.susceptibility_moments
    if people.trait or len(pool.factors) != 1 or not (mean and variance < math.inf):
        return None
    if not system.initial[equations.states[pool.name]].all() or pool.factors.max() > 1e30 * mean:
        return None
    route = QuickRoute(system, pool)
    return route if route.table.is_accurate else None


def _sum(weights: np.ndarray, names: list[str]) -> str:
    parts = [
        {1.0: name, -1.0: f"-{name}"}.get(weight, f"{weight!r}*{name}")
        for weight, name in zip(weights.tolist(), names, strict=True)
        if weight
    ]
    return parts[0] if len(parts) == 1 and parts[0] in names else f"({' + '.join(parts) or '0.0'})"


def _peak(curve: np.ndarray) -> tuple[float, float] | None:
    """The height and the position of the maximum, from the polynomial through seven probes."""
    top = int(curve.argmax())
    centre = min(max(top, 3), len(curve) - 4)
    fit = (_FIT @ curve[centre - 3 : centre + 4]).tolist()
    if abs(fit[0]) > 1e-9 * curve[top]:
        return None
    low, high = max(top - 1, 0) - centre, min(top + 1, len(curve) - 1) - centre
    position = float(top - centre)
    for _ in range(6):
        height = slope = bend = 0.0
        for coefficient in fit:
            bend = bend * position + 2 * slope
            slope, height = slope * position + height, height * position + coefficient
        if (position == low and slope <= 0) or (position == high and slope >= 0):
            return float(curve[top]), float(top)
        if bend >= 0:
            return None
        if abs(slope / bend) < 1e-9:
            return height, centre + position
        position = min(max(position - slope / bend, low), high)
    return None
