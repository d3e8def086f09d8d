"""Sixteen ages in each county of the United States, beside the counties alone."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from bench_patches import COUNTIES, GAMMA, SEIR
from harness import DATA, Row, in_new_process, interleaved

import kermack as km

KINGDOM = DATA / "contacts/United_Kingdom"
HERE = f"import sys, time; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
HERE += "from bench_combined import *\nfrom bench_patches import counties\n"
YEAR = "365, points=366"


def epidemic(patches: km.Patches, *, has_ages: bool) -> km.Scenario:
    """The contacts are scaled so that R0 is about the same with and without ages."""
    beta = np.random.default_rng(0).uniform(0.3, 0.7, len(patches.names))
    values, start = {"sigma": 0.3, "gamma": GAMMA}, {"36061": 100}
    if not has_ages:
        model = km.Model(SEIR, values | {"beta": beta})
        return km.Scenario(model, patches, initial={"S": "rest", "I": start})
    contacts = np.loadtxt(KINGDOM / "prem_2021/contacts_matrix_all.csv", delimiter=",")
    contacts /= np.abs(np.linalg.eigvals(contacts)).max()
    ages = km.Groups(KINGDOM / "age_distribution.csv", contacts, bands=5)
    return km.Scenario(
        km.Model(SEIR, values | {"beta": {"county": beta}}),
        km.Combined({"county": patches, "age": ages}),
        initial={"S": "rest", "I": {"county": start}},
    )


def timed(ask: str, has_ages: bool) -> tuple[float, float]:
    """Seconds from the model's text, once code is compiled, and the process's peak megabytes."""
    output, peak = in_new_process(
        f"{HERE}few = km.Patches({{str(36_061 + k): 9_000 for k in range(150)}}, commuting=9)\n"
        f"scenario = epidemic(few, has_ages={has_ages}); {ask}\n"
        "patches = counties(); started = time.process_time()\n"
        f"scenario = epidemic(patches, has_ages={has_ages}); {ask}\n"
        "print(time.process_time() - started)"
    )
    return float(output), peak


def leaping_in_towns(count: int = 300) -> Row:
    """Needs no data: towns of unequal size on a ring, each sending commuters to about 30 others."""
    rng = np.random.default_rng(0)
    sizes, trips = rng.lognormal(10.3, 1.4, count).round() + 500, np.zeros((count, count))
    for town in range(count):
        trips[town, (town + rng.integers(-40, 40, 40)) % count] = sizes[town] / 200
    np.fill_diagonal(trips, 0)
    gaps = np.abs(np.arange(16)[:, None] - np.arange(16))
    towns = km.Patches(sizes, commuting=trips, away=1 / 3)
    both = km.Combined({"town": towns, "age": km.Groups([1] * 16, 0.4 + 4 * np.exp(-gaps))})
    model = km.Model(SEIR, {"beta": 0.04, "sigma": 1 / 3, "gamma": 1 / 5})
    scenario = km.Scenario(model, both, initial={"S": "rest", "I": 200})
    leaping, solving = interleaved(
        lambda: km.simulate(scenario, 365, points=366, runs=1, seed=1, workers=1, leap=0.03),
        lambda: km.solve(scenario, 365, points=366),
        rounds=3,
        clock=time.process_time,
    )
    what = f"A year of SEIR with 16 ages in {count} towns by tau-leaping, against solve"
    return Row(what, leaping / solving, "x", f"{leaping:.2f} s against {solving:.2f} s", at_most=2)


def measure() -> Iterator[Row]:
    yield leaping_in_towns()
    if not (COUNTIES.is_dir() and KINGDOM.is_dir()):
        return
    for name, ask in (("R0", "km.r0(scenario)"), ("A year's solve", f"km.solve(scenario, {YEAR})")):
        (alone, _), (seconds, peak) = (timed(ask, has_ages) for has_ages in (False, True))
        what = f"{name} of SEIR with 16 ages in 3,142 counties"
        detail = f"{seconds:.2f} s against {alone:.2f} s"
        yield Row(f"{what}, against no ages", seconds / alone, "x", detail, at_most=25)
        yield Row(f"{what}, memory", peak, "MB", "201,088 states", at_most=2_000)
    ask = f"km.simulate(scenario, {YEAR}, runs=1, seed=1, workers=1, leap=0.03)"
    leaping, peak = timed(ask, has_ages=True)
    detail = f"{leaping:.0f} s against {seconds:.1f} s, in {peak:,.0f} MB"
    yield Row(
        "A year of it by tau-leaping, against solve", leaping / seconds, "x", detail, at_most=20
    )
