"""Patches: R0 of a country beside dense eigenvalues, growth with size, and runs beside rebop."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import DATA, Row, in_new_process, interleaved
from scipy import sparse

import kermack as km

COUNTIES = DATA / "mobility/us_counties"
SEIR = "S -> E : beta*S*I/N\nE -> I : sigma*E\nI -> R : gamma*I"
BIRTHS = SEIR + "\n-> S : 4e-5*N" + "".join(f"\n{name} -> : 4e-5*{name}" for name in "SEIR")
GAMMA, AWAY = 0.2, 1 / 3
HERE = f"import sys, time; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
HERE += "from bench_patches import *\n"


def epidemic(patches: km.Patches, text: str = SEIR) -> km.Scenario:
    beta = np.random.default_rng(0).uniform(0.3, 0.7, len(patches.names))
    model = km.Model(text, {"beta": beta, "sigma": 0.3, "gamma": GAMMA})
    return km.Scenario(model, patches, initial={"S": "rest", "I": {patches.names[0]: 10}})


def counties() -> km.Patches:
    sizes = {"file": COUNTIES / "population.csv", "id": "fips", "value": "population"}
    return km.Patches(sizes, commuting=COUNTIES / "commuting.csv.gz", away=AWAY)


def synthetic(count: int) -> km.Patches:
    """Each patch sends commuters to ten neighbours and to ten patches anywhere."""
    random = np.random.default_rng(1)
    homes = np.repeat(np.arange(count), 20)
    near = np.tile([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5], (count, 1))
    steps = np.hstack([near, random.integers(6, count - 6, (count, 10))]).ravel()
    sizes = random.integers(20_000, 200_000, count)
    people = sizes[homes] * np.tile(np.repeat([0.02, 0.002], 10), count)
    trips = sparse.csr_array((people, (homes, (homes + steps) % count)), (count, count))
    return km.Patches(sizes, commuting=trips, away=AWAY)


def beside_dense_eigenvalues() -> Iterator[Row]:
    scenario = epidemic(counties())
    sizes = km.equilibria(scenario)[0].state["S"]
    shares = scenario._system.contacts.matrix
    # The peer gets the smallest form of K, one row for each county, and gets it ready-made.
    force = shares.multiply(scenario.parameters["beta"] / (shares.T @ sizes)) @ shares.T
    k = sizes[:, None] * force.toarray() / GAMMA
    found = {}

    def ours() -> None:
        found["ours"] = km.r0(epidemic(counties_read)).value

    def dense() -> None:
        found["dense"] = np.abs(np.linalg.eigvals(k)).max()

    counties_read = counties()
    own, other = interleaved(ours, dense, rounds=1, clock=time.process_time)
    assert abs(found["ours"] / found["dense"] - 1) < 1e-9
    yield Row(
        "R0 of SEIR on 3,142 counties, against NumPy's dense eigenvalues",
        other / own,
        "x",
        f"{own * 1e3:.0f} ms from the model's text, against {other:.1f} s",
        at_least=30,
    )


def timed(build: str, ask: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of a new process."""
    output, peak = in_new_process(
        f"{HERE}scenario = {build}; started = time.process_time(); {ask}\n"
        "print(time.process_time() - started)"
    )
    return float(output), peak


def whole_country() -> Iterator[Row]:
    for name, text in (("SEIR", "SEIR"), ("SEIR with births", "BIRTHS")):
        seconds, peak = timed(f"epidemic(counties(), {text})", "km.analyze(scenario).to_dict()")
        what = f"Memory of the whole analyze, {name} on 3,142 counties"
        yield Row(what, peak, "MB", f"it takes {seconds:.1f} s", at_most=1_000)


def over_size() -> Iterator[Row]:
    idle = timed("epidemic(synthetic(20))", "km.analyze(scenario).to_dict()")[1]
    for name, ask in (("R0", "km.r0(scenario)"), ("analyze", "km.analyze(scenario).to_dict()")):
        few, many = (timed(f"epidemic(synthetic({count}))", ask) for count in (3_000, 30_000))
        what = f"{name} on 30,000 patches against 3,000"
        detail = f"{many[0]:.2f} s against {few[0]:.2f} s"
        yield Row(f"{what}, time", many[0] / few[0], "x", detail, at_most=15)
    detail = f"{many[1] - idle:.0f} MB against {few[1] - idle:.0f} MB, above {idle:.0f} MB for 20"
    yield Row(f"{what}, memory", (many[1] - idle) / (few[1] - idle), "x", detail, at_most=15)


def beside_rebop(
    what: str, rates: dict[str, np.ndarray], people: int, beta: float, until: float, target: float
) -> Row:
    import rebop

    count = len(rates["S"])
    model = km.Model("S -> I : beta*S*I/M\nI -> S : I", {"beta": beta, "M": people})
    each = {"S": people * 99 // 100 // count, "I": people // 100 // count}
    initial = {name: [number] * count for name, number in each.items()}
    scenario = km.Scenario(model, km.Patches(migration=rates), initial=initial)
    peer, start = rebop.Gillespie(), {f"{n}{j}": each[n] for n in each for j in range(count)}
    for j in range(count):
        peer.add_reaction(beta / people, [f"S{j}", f"I{j}"], [f"I{j}", f"I{j}"])
        peer.add_reaction(1.0, [f"I{j}"], [f"S{j}"])
    for name, matrix in rates.items():
        for j, k in zip(*np.nonzero(matrix), strict=True):
            peer.add_reaction(float(matrix[j, k]), [f"{name}{j}"], [f"{name}{k}"])
    runs, seen = (24 if count == 2 else 1), {}

    def ours() -> None:
        ensemble = km.simulate(scenario, until, runs=runs, seed=1, workers=1)
        seen["ours"], seen["events"] = ensemble.final["I"].mean, ensemble.events

    def theirs() -> None:
        ends = [peer.run(start, until, 100, rng=seed, sparse=True) for seed in range(runs)]
        seen["theirs"] = sum(float(end[f"I{j}"][-1]) for end in ends for j in range(count)) / runs

    ours()
    own, other = interleaved(ours, theirs, rounds=3, clock=time.process_time)
    # rebop does not count events. It runs the same chain for as long, so it has as many.
    assert abs(seen["theirs"] / seen["ours"] - 1) < 0.05
    speeds = [f"{seen['events'] / seconds / 1e6:.3g}" for seconds in (own, other)]
    detail = f"{speeds[0]} against {speeds[1]} million events a second"
    return Row(f"SIS on {what}, against rebop (sparse)", other / own, "x", detail, at_least=target)


def simulation() -> Iterator[Row]:
    pair = {"S": np.array([[0, 2], [1, 0]]), "I": np.array([[0, 1], [3, 0]])}
    yield beside_rebop("2 patches", pair, 5_000, 4, 50.0, 4)
    forward = np.roll(np.eye(200), 1, axis=1)
    ring = {name: rates[0, 1] * forward + rates[1, 0] * forward.T for name, rates in pair.items()}
    yield beside_rebop("a ring of 200 patches", ring, 200_000, 400, 5.0, 75)


def measure() -> Iterator[Row]:
    if COUNTIES.is_dir():
        yield from beside_dense_eigenvalues()
        yield from whole_country()
    yield from over_size()
    yield from simulation()
