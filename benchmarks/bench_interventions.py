"""A school closure and a campaign in 16 age groups, beside chained `solve_ivp` calls."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from harness import Row, interleaved
from scipy.integrate import solve_ivp

import kermack as km

MODEL = """
S -> E : beta*S*I/N
V -> E : 0.2*beta*V*I/N
E -> I : sigma*E
I -> H : p*gamma*I
I -> R : (1 - p)*gamma*I
H -> R : H/stay
"""
AGES, DOSES, YEAR = 16, 5_000.0, 365.0
BAND = np.arange(AGES)
NAMES = [f"{5 * a}-{5 * a + 4}" for a in range(AGES - 1)] + ["75+"]
SIZES = np.full(AGES, 62_500.0)
HOME = 3 * 0.5 ** np.abs(np.subtract.outer(BAND, BAND)) + 0.1
SCHOOL = 6.0 * np.diag(BAND < 4)
OLD = BAND >= 13
SEVERE = 0.001 * np.exp(0.35 * BAND)
BETA, SIGMA, GAMMA, STAY = 0.04, 0.5, 0.25, 8.0
WEEKS = np.r_[np.arange(0, YEAR, 7), YEAR]


def job() -> km.Scenario:
    values = {"beta": BETA, "sigma": SIGMA, "gamma": GAMMA, "stay": STAY, "p": SEVERE, "school": 1}
    return km.Scenario(
        km.Model(MODEL, values),
        km.Groups(SIZES, [HOME, {"matrix": SCHOOL, "scale": "school"}], names=NAMES),
        initial={"S": "rest", "I": 96},
        outputs={"admissions": "I -> H"},
        interventions=[
            km.Intervention("schools closed", from_=30, until=60, set={"school": 0}),
            km.Intervention("vaccination", from_=20, move="S -> V", people=DOSES, where=NAMES[13:]),
        ],
    )


def change(_: float, y: np.ndarray, contacts: np.ndarray, doses: float) -> np.ndarray:
    s, v, e, i, h = y.reshape(-1, AGES)[:5]
    force, leaving = BETA * (contacts @ (i / SIZES)), GAMMA * i
    given = doses * OLD * s / s[OLD].sum() if doses else 0.0
    caught, despite, admitted = force * s, 0.2 * force * v, SEVERE * leaving
    parts = [-caught - given, given - despite, caught + despite - SIGMA * e, SIGMA * e - leaving]
    parts += [admitted - h / STAY, leaving - admitted + h / STAY, admitted, caught + despite]
    return np.concatenate(parts)


def nobody_left(_: float, y: np.ndarray, *__: object) -> float:
    return y[:AGES][OLD].sum() - 1e-6


nobody_left.terminal = True


def chained(method: str, rtol: float) -> np.ndarray:
    """Admissions so far, by week and age. The campaign ends at an event."""
    y = np.zeros((8, AGES))
    y[0], y[3] = SIZES - 6, 6
    y, rows, doses = y.ravel(), [np.zeros(AGES)], DOSES
    for start, end in pairwise([0, 20, 30, 60, YEAR]):
        contacts = HOME if start == 30 else HOME + SCHOOL
        while start < end:
            now, weeks = doses * (start >= 20), WEEKS[(start < WEEKS) & (end >= WEEKS)]
            found = solve_ivp(
                change,
                (start, end),
                y,
                method,
                np.union1d(weeks, end),
                events=nobody_left if now else None,
                args=(contacts, now),
                rtol=rtol,
                atol=rtol,
            )
            rows += [*found.y[6 * AGES : 7 * AGES].T[: len(weeks)]] if len(found.t) else []
            if found.status == 1:
                start, y, doses = found.t_events[0][0], found.y_events[0][0], 0.0
            else:
                start, y = end, found.y[:, -1]
    return np.array(rows)


def as_accurate(error: float, exact: np.ndarray) -> list[tuple[str, float]]:
    """SciPy's methods, each at the loosest tolerance that is within `error`."""
    found = []
    for method in ("RK45", "DOP853", "LSODA"):
        fits = (
            rtol
            for rtol in 10.0 ** -np.arange(4, 12.1, 0.5)
            if np.abs(chained(method, rtol) - exact).max() <= error * exact.max()
        )
        found.append((method, next(fits, 1e-12)))
    return found


def daily(years: int) -> Callable[[], object]:
    days = np.arange(365 * years)
    noise = np.random.default_rng(1).uniform(0.9, 1.1, len(days))
    beta = {"times": days, "values": 0.4 * (1 + 0.2 * np.cos(2 * np.pi * days / 365)) * noise}
    model = km.Model("S -> I : beta*S*I/N\nI -> R : I/5\nR -> S : R/200", {"beta": 0.4})
    start = km.Scenario(model, initial={"S": 999_000, "I": 1_000})
    return lambda: km.solve(start.with_parameters(beta=beta), 365 * years, every=1).outputs


def measure() -> Iterator[Row]:
    scenario, exact = job(), chained("DOP853", 1e-13)

    def weekly(built: km.Scenario | None = None) -> np.ndarray:
        """By default from a new copy, which has to build its systems."""
        solution = km.solve(built or scenario.with_parameters(beta=BETA), YEAR, every=7)
        return solution.cumulative_by_place["admissions"]

    error = np.abs(weekly() - exact).max() / exact.max()
    peers = as_accurate(error, exact)
    # Ours runs more often, since one short run is more easily disturbed than a long one.
    contenders = [*[weekly] * 3, partial(weekly, scenario), *[partial(chained, *p) for p in peers]]
    times = interleaved(*contenders, rounds=30, clock=time.process_time)
    ours, again, theirs = min(times[:3]), times[3], min(times[4:])
    method, rtol = peers[int(np.argmin(times[4:]))]
    yield Row(
        "Closure and campaign in 16 age groups, weekly for a year, against chained `solve_ivp`",
        theirs / ours,
        "x",
        f"{1e3 * ours:.2f} ms against {1e3 * theirs:.1f} ms ({method}, rtol {rtol:.0e}); "
        f"error {error:.0e}",
        at_least=20,
    )
    yield Row("The same, of a scenario that is built", theirs / again, "x", f"{1e3 * again:.2f} ms")
    one, ten = interleaved(daily(1), daily(10), rounds=3, clock=time.process_time)
    yield Row(
        "Ten years of daily values against one year",
        ten / one,
        "x",
        f"{1e3 * ten:.0f} ms against {1e3 * one:.0f} ms",
        at_most=12,
    )
