"""A particle filter on the boarding school's outbreak, beside as many plain runs."""

from __future__ import annotations

import time
from collections.abc import Iterator

from harness import DATA, Row, interleaved

import kermack as km
from kermack.fitting.particle_filter import ParticleFilter
from kermack.fitting.problem import Problem

PARTICLES, DAYS = 10_000, 14
SCHOOL = DATA / "outbreaks/boarding_school_1978.csv"


def measure() -> Iterator[Row]:
    if not SCHOOL.exists():
        return
    values = {"beta": 1.8, "gamma": 0.48, "k": 12}
    school = km.Scenario(
        km.Model("S -> I : beta*S*I/N \n I -> R : gamma*I", values),
        initial={"S": 762, "I": 1},
        time={"unit": "day", "start": "1978-01-21"},
    )
    data = {"file": SCHOOL, "time": "date", "value": "in_bed", "model": "I", "dispersion": "k"}
    problem = Problem(school, [data], list(values))
    noisy = ParticleFilter(problem, count=PARTICLES)
    filtering, plain = interleaved(
        lambda: noisy.log_likelihood(problem.present),
        lambda: km.simulate(school, DAYS, runs=PARTICLES, every=1, seed=1, workers=1),
        clock=time.process_time,
    )
    yield Row(
        f"Time of a filter with {PARTICLES:,} particles, over that of as many runs",
        filtering / plain,
        "x",
        f"{1e3 * filtering:.0f} ms and {1e3 * plain:.0f} ms, for {DAYS} days among 763 people",
        at_most=1.5,
    )
