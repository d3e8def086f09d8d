"""The periodic R0: beside SciPy's solve_ivp under brentq, and on thousands of patches."""

from __future__ import annotations

import itertools
import math
import resource
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row, in_new_process, interleaved
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import kermack as km
from kermack.analysis.periodic.result import periodic

PATCHES = 3_000
SEIR = "S -> E : beta*(1 + 0.3*cos(2*pi*t/365))*S*I/N\nE -> I : sigma*E\nI -> R : gamma*I"
HERE = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"


def by_scipy(values: dict[str, float]) -> float:
    """Settle the vectors, then find the λ at which the monodromy matrix has radius 1."""
    b, c, r, g, births, a, hosts = (values[name] for name in "bcrgLaH")
    options = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-12}

    def vectors(t: float, v: float) -> float:
        return births * (1 + a * math.cos(2 * math.pi * t / 365)) - g * v

    start = solve_ivp(vectors, (0, 365), [births / g], **options).y[0, -1]

    def excess(factor: float) -> float:
        def field(t: float, y: np.ndarray) -> np.ndarray:
            matrix = np.array([[-r, b / factor], [c * y[4] / hosts / factor, -g]])
            return np.append(matrix @ y[:4].reshape(2, 2), vectors(t, y[4]))

        end = solve_ivp(field, (0, 365), [1, 0, 0, 1, start], **options).y[:4, -1]
        return np.abs(np.linalg.eigvals(end.reshape(2, 2))).max() - 1

    return brentq(excess, 0.5, 2, xtol=1e-9)


def beside_scipy() -> Row:
    scenario, found = km.load("seasonal_vectors"), {}
    rates = itertools.cycle([0.06, 0.0600000001])  # so that no result is kept

    def ours() -> None:
        found["ours"] = periodic(scenario.with_parameters({"b": next(rates)})).r0

    def peer() -> None:
        found["peer"] = by_scipy(scenario.parameters)

    own, other = interleaved(ours, peer, rounds=5, clock=time.process_time)
    assert abs(found["ours"] / found["peer"] - 1) < 1e-7
    what = "Periodic R0 of seasonal vectors, against solve_ivp (DOP853) under brentq"
    detail = f"{own * 1e3:.1f} ms from new parameter values, against {other * 1e3:.0f} ms"
    return Row(what, other / own, "x", detail, at_least=20)


def on_patches() -> None:
    from bench_patches import epidemic, synthetic

    scenario = epidemic(synthetic(PATCHES), SEIR)
    km.r0(scenario)
    started, before = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    periodic(scenario)
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    print(added * 1024 / 1e6, time.process_time() - started)


def measure() -> Iterator[Row]:
    yield beside_scipy()
    output, _ = in_new_process(HERE + "from bench_periodic import *; on_patches()")
    memory, seconds = map(float, output.split())
    dense = (2 * PATCHES) ** 2 * 8 / 1e6
    yield Row(
        f"Periodic R0 of SEIR on {PATCHES:,} patches with commuting",
        seconds,
        "s",
        f"{memory:.0f} MB more than R0 takes; one dense monodromy matrix takes {dense:.0f} MB",
    )
