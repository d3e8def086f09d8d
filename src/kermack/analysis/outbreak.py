"""The probability that the first cases start a major outbreak."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.analysis.ranges import checked_time
from kermack.analysis.reproduction import effective
from kermack.errors import NotApplicable
from kermack.model.model import Model
from kermack.model.terms import subtracted_from_pool
from kermack.scenario import Scenario, as_scenario
from kermack.system.integrate import system_at
from kermack.system.system import System

_MOST_ERROR = 0.02  # in the probability, from rates that are not in proportion to the cases


def outbreak_probability(subject: Scenario | Model, *, at: Any = 0.0) -> float:
    """From the model's branching process, for the initial cases.

    Args:
        subject: A scenario, or a model on its own.
        at: The time or date at which they arrive.

    Examples:
        >>> round(outbreak_probability(load("sir").with_parameters(beta="2*gamma")), 6)
        0.5
    """
    scenario = as_scenario(subject)
    at = checked_time(scenario, at)
    scenario.model.roles.require_transmission(scenario.model)
    probability = scenario._system.outbreak_probability(at)
    _require_independent_cases(system_at(scenario._system, at), at)
    return probability


def _require_independent_cases(system: System, t: float) -> None:
    """A branching process takes each case's rates as they are with no other case about.

    Treatment that saturates at a few cases is not like that. Its effect is judged on a chain of
    births and deaths whose ratio is the reproduction number at each count (gambler's ruin).
    """
    model, healthy = system.model, system.without_cases()
    rates = [_undiluted(flow.rate, model) for flow in model.flows]
    infected = [model.states[row] for row in system.infected_compartments]
    terms = [term for rate in rates for term in sympy.Add.make_args(sympy.expand_mul(rate))]
    varying = [term.as_independent(*infected, as_Add=False)[1] for term in terms]
    if all(part == 1 or part.is_Symbol for part in varying):
        return
    if (r := effective(system, t, healthy)) is None:
        return
    first = round(system.total_infected(system.initial))
    reach = int(np.clip(7 / (abs(math.log(r or 1e-9)) or 1e-9), 20, 1_000))
    counts = np.arange(max(first - reach, 1), first + reach)
    samples = np.unique(np.r_[1e-9, np.geomspace(counts[0], counts[-1], 24).round()])
    radii = _radii(system, t, healthy, rates, samples)
    if not np.isfinite(radii).all():
        return
    actual = np.interp(counts, samples, radii) * (r / radii[0] if r and radii[0] else 1.0)

    def escape(ratios: np.ndarray) -> float:
        logs = np.r_[0.0, -np.log(np.maximum(ratios, 1e-300)).cumsum()]
        weights = np.exp(logs - logs.max())
        return float(weights[: first - counts[0] + 1].sum() / weights.sum())

    if abs(escape(actual) - escape(np.full(len(counts), r))) > _MOST_ERROR:
        raise NotApplicable(
            "the outbreak probability is not given: the first cases do not act independently. "
            f"Each causes {r:.3g} others while they are very few, and "
            f"{actual[first + 4 - counts[0]]:.3g} when there are {first + 4:,}",
            "Use simulate.",
        )


def _undiluted(rate: Expr, model: Model) -> Expr:
    """Without the cases' share of totals and pools, which only a small population feels."""
    states, infected = frozenset(model.states), set(map(sympy.Symbol, model.roles.infected))
    nobody = dict.fromkeys(infected, sympy.S.Zero)

    def is_whole(part: Expr) -> bool:
        is_total = set(part.args) <= states and not set(part.args) <= infected
        is_linear = all(term.is_polynomial(*infected) for term in part.args)
        return part.is_Add and (
            is_total or (is_linear and bool(subtracted_from_pool(part, states)))
        )

    def rewritten(part: Expr) -> Expr:
        if part.is_Atom:
            return part
        return part.xreplace(nobody) if is_whole(part) else part.func(*map(rewritten, part.args))

    return rate.func(*map(rewritten, rate.args)) if rate.args else rate


def _radii(
    system: System, t: float, healthy: np.ndarray, rates: list[Expr], counts: np.ndarray
) -> np.ndarray:
    """The model's own reproduction number with so many cases, in the stratum that has most."""
    model, rows = system.model, system.infected_compartments
    stratum = int(system.by_stratum(system.initial)[rows].sum(axis=0).argmax())
    p = [
        value[stratum] if np.ndim(value) else value for value in model.kinetics.pack(system.values)
    ]
    x = np.tile(system.by_stratum(healthy)[:, stratum, None, None], (1, len(counts), len(rows)))
    x[rows, :, np.arange(len(rows))] = counts
    each = (
        np.nan_to_num(model.kinetics.compile(rates).many(t, x, p)).swapaxes(0, 1)
        / counts[:, None, None]
    )
    steps = model.kinetics.stoichiometry[rows]
    gains = np.maximum(steps, 0) * np.isin(np.arange(len(rates)), model.roles.new_infections)
    try:
        return np.abs(np.linalg.eigvals(np.linalg.solve((gains - steps) @ each, gains @ each))).max(
            axis=1
        )
    except np.linalg.LinAlgError:
        return np.full(len(counts), np.nan)
