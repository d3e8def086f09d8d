"""Households: the endemic equilibrium against SciPy, and simulation against the well-mixed one."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from harness import Row, in_new_process, interleaved
from scipy.integrate import solve_ivp

import kermack as km

SEIRS = """
S -> E : alpha*S*I/N
E -> I : sigma*E
I -> R : gamma*I
R -> S : omega*R
"""
VALUES = {"alpha": 0.3, "beta": 0.3, "sigma": 0.5, "gamma": 0.25, "omega": 1 / 180}
SIZES = [6, 11, 17, 18, 17, 13, 8, 5, 3, 2]
ACCURACY = 1e-9  # in each state, as a share of all households


def town(people: int) -> km.Scenario:
    initial = {"S": people - people // 1_000, "I": people // 1_000}
    return km.Scenario(
        km.Model(SEIRS, VALUES), km.Households(SIZES, within="beta"), initial=initial
    )


def integration(exact: np.ndarray) -> tuple[str, Callable[[], object]]:
    """SciPy's fastest method, at the loosest tolerance that reaches the accuracy.

    It gets its sparse matrices ready made, and is told when to stop.
    """
    system = town(1_000_000)._system
    states, scale = system.states, system.initial.sum()
    local = states.generator(system.local(0.0))
    outside = states.generator(system.edge_rates(0.0, np.ones(1)) - system.local(0.0))
    exposure = states.counts[:, system.compartments.index("I")] * scale / 1_000_000

    def rhs(t: float, x: np.ndarray) -> np.ndarray:
        return local @ x + (exposure @ x) * (outside @ x)

    def arrived(t: float, x: np.ndarray) -> float:
        return float(np.abs(x - exact / scale).max() - ACCURACY)

    arrived.terminal = True
    start, candidates = system.initial / scale, {}
    for method in ("RK23", "RK45", "DOP853", "BDF"):
        options = {"jac": lambda t, x: local + (exposure @ x) * outside} if method == "BDF" else {}
        for rtol in (1e-3, 1e-5, 1e-7, 1e-9):
            options |= {"method": method, "rtol": rtol, "atol": 1e-3 * rtol}
            course = solve_ivp(rhs, (0, 5_000), start, events=arrived, t_eval=[], **options)
            if course.status == 1:
                end = course.t_events[0][0]
                run = partial(solve_ivp, rhs, (0, end), start, t_eval=[end], **options)
                candidates[f"{method}, rtol {rtol:g}"] = run
                break
    times = interleaved(*candidates.values(), rounds=2, clock=time.process_time)
    return list(candidates.items())[int(np.argmin(times))]


def equilibrium() -> Iterator[Row]:
    scenario = town(1_000_000)
    (exact,) = scenario._system.equilibria(0.0).states
    residual = np.abs(scenario._system.rhs(0.0, exact)).max() / exact.sum()
    method, integrate = integration(exact)

    def fixed_point() -> object:
        return scenario.with_parameters()._system.equilibria(0.0)

    ours, theirs = interleaved(fixed_point, integrate, clock=time.process_time)
    yield Row(
        "Households of 1 to 10, SEIRS: endemic equilibrium against SciPy integration",
        theirs / ours,
        "x",
        f"{1e3 * ours:.1f} ms with the scan for other equilibria (residual {residual:.0e}); "
        f"{1e3 * theirs:.0f} ms to within {ACCURACY:g} ({method})",
        at_least=20,
    )


def events_per_second(*scenarios: km.Scenario) -> list[float]:
    events = {}

    def contender(k: int) -> Callable[[], None]:
        def run() -> None:
            people = sum(scenarios[k].initial.values())
            runs = max(1, 1_000_000 // people)
            events[k] = km.simulate(scenarios[k], 500, runs=runs, seed=1, workers=1).events

        return run

    times = interleaved(*map(contender, range(len(scenarios))), clock=time.process_time)
    return [events[k] / seconds for k, seconds in enumerate(times)]


def simulation() -> Iterator[Row]:
    million = town(1_000_000)
    mixed = km.Scenario(million.model, initial=million.initial, parameters={"alpha": 0.5})
    small, ours, large, theirs = events_per_second(town(100_000), million, town(10_000_000), mixed)
    yield Row(
        "Households, a million people, SEIRS: events per second against well mixed",
        ours / theirs,
        "x",
        f"{ours / 1e6:.1f} million against {theirs / 1e6:.1f} million",
        at_least=0.2,
    )
    yield Row(
        "Households: cost of an event among ten million people against 100,000",
        small / large,
        "x",
        f"{1e9 / large:.0f} ns against {1e9 / small:.0f} ns",
        at_most=1.25,
    )
    _, megabytes = in_new_process(
        f"import kermack as km; model = km.Model({SEIRS!r}, {VALUES})\n"
        f"homes = km.Households({SIZES}, within='beta')\n"
        "town = km.Scenario(model, homes, initial={'S': 999_000, 'I': 1_000})\n"
        "km.simulate(town, 500, runs=1)"
    )
    yield Row(
        "Households, a million people: peak memory", megabytes, "MB", "whole process", at_most=500
    )


def measure() -> Iterator[Row]:
    yield from equilibrium()
    yield from simulation()
