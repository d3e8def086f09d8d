"""The reduction against SciPy on 2,000 classes, and simulation against the well-mixed kernel."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterator

import numpy as np
from harness import Row, interleaved
from scipy import stats
from scipy.integrate import solve_ivp

import kermack as km

SIR = km.Model("S -> I : beta*S*I/N\nI -> R : gamma*I", {"beta": 20, "gamma": 10})
CLASSES = 2_000
TIMES = np.linspace(0, 2, 201)
METHODS = ("RK45", "DOP853", "LSODA")


def class_means(family: str, cv: float) -> np.ndarray:
    """Classes of equal size, each at its mean, from the size-biased distribution."""
    sigma = np.sqrt(np.log1p(cv**2))
    plain, biased = {
        "gamma": [stats.gamma(cv**-2 + shift, scale=cv**2) for shift in (0, 1)],
        "lognormal": [stats.lognorm(sigma, scale=np.exp(s * sigma**2 / 2)) for s in (-1, 1)],
    }[family]
    return CLASSES * np.diff(biased.cdf(plain.ppf(np.linspace(0, 1, CLASSES + 1))))


def reduction(family: str, cv: float) -> Iterator[Row]:
    """The peer splits only the susceptible, has our tolerance, and gets its fastest method."""
    rates, start = class_means(family, cv) * 20 / 1000, np.r_[np.full(CLASSES, 999 / CLASSES), 1, 0]

    def change(t: float, y: np.ndarray) -> np.ndarray:
        out = np.empty(CLASSES + 2)
        np.multiply(rates, y[:-2], out=out[:-2])
        out[:-2] *= -y[-2]
        out[-1] = 10 * y[-2]
        out[-2] = -out[:-2].sum() - out[-1]
        return out

    def peer(method: str) -> np.ndarray:
        y = solve_ivp(change, (0, TIMES[-1]), start, method, TIMES, rtol=1e-9, atol=1e-12).y
        return y[:-2].sum(axis=0)

    population = km.Heterogeneous({"distribution": family, "cv": cv})
    scenario = km.Scenario(SIR, population, initial={"S": 999, "I": 1})
    gap = np.abs(km.solve(scenario, times=TIMES)["S"] - peer("DOP853")).max() / 1000
    assert gap < 1e-3, gap
    betas = itertools.count(20, 1e-6)
    ours, afresh, *theirs = interleaved(
        lambda: km.solve(scenario, times=TIMES),
        lambda: km.solve(scenario.with_parameters(beta=next(betas)), times=TIMES),
        *[lambda method=method: peer(method) for method in METHODS],
        rounds=25,
        clock=time.process_time,
    )
    best = min(theirs)
    against = f"{1e3 * best:.1f} ms ({METHODS[theirs.index(best)]}); S differs by {gap:.0e} of N"
    what = f"reduction, {family} cv {cv:g}, against SciPy on 2,000 classes"
    yield Row(what, best / ours, "x", f"{1e3 * ours:.2f} ms against {against}", at_least=10)
    what = f"the same with a new parameter value for each solve, {family} cv {cv:g}"
    yield Row(what, best / afresh, "x", f"{1e3 * afresh:.2f} ms", at_least=10)


def simulation() -> Iterator[Row]:
    def gamma(cv: float) -> dict[str, object]:
        return {"distribution": "gamma", "cv": cv}

    populations = {
        "well mixed": km.WellMixed(),
        "susceptibility (Sellke)": km.Heterogeneous({"distribution": "weibull", "cv": 0.5}),
        "susceptibility with cv 3 (Sellke)": km.Heterogeneous(gamma(3)),
        "tied infectivity": km.Heterogeneous(gamma(0.5), "tied"),
        "superspreading": km.Heterogeneous(None, gamma(2)),
        "susceptibility and superspreading": km.Heterogeneous(gamma(0.5), gamma(2)),
    }
    events = {}

    def run(name: str) -> None:
        scenario = km.Scenario(SIR, populations[name], initial={"S": 999_900, "I": 100})
        runs = 1 if name == "well mixed" else 5  # several of those would go side by side
        events[name] = km.simulate(scenario, 10, runs=runs, seed=1, workers=1).events

    contenders = [lambda name=name: run(name) for name in populations]
    seconds = interleaved(*contenders, rounds=3, clock=time.process_time)
    speeds = {name: events[name] / taken for name, taken in zip(populations, seconds, strict=True)}
    plain = speeds.pop("well mixed")
    for name, speed in speeds.items():
        yield Row(
            f"a million people, {name}, events per second against a well-mixed run",
            speed / plain,
            "x",
            f"{speed / 1e6:.1f} against {plain / 1e6:.1f} million events a second",
            at_least=0.2,
        )


def measure() -> Iterator[Row]:
    yield from reduction("gamma", 0.5)
    yield from reduction("lognormal", 3)
    yield from simulation()
