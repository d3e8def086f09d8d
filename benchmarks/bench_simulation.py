"""Exact simulation beside rebop, its scaling over cores and runs, and the cost of compiling."""

from __future__ import annotations

import ctypes
import itertools
import os
import tempfile
import time
from collections.abc import Iterator

import numpy as np
import rebop
from harness import Row, in_new_process, interleaved

import kermack as km
from kermack.engine import machine
from kermack.kernels.direct_source import EXPONENTIAL, RANDOM
from kermack.simulation.driven import process_of
from kermack.system.process import Request, new_batch

SIR = "S -> I : beta*S*I/N\nI -> R : gamma*I"
BETA, GAMMA, PEOPLE, CASES, UNTIL, RUNS = 0.5, 0.2, 10_000, 10, 200.0, 1_000


def sir() -> km.Scenario:
    model = km.Model(SIR, {"beta": BETA, "gamma": GAMMA})
    return km.Scenario(model, initial={"S": PEOPLE - CASES, "I": CASES})


def beside_rebop() -> Iterator[Row]:
    scenario, start = sir(), {"S": PEOPLE - CASES, "I": CASES}
    peer = rebop.Gillespie()
    peer.add_reaction(BETA / PEOPLE, ["S", "I"], ["I", "I"])
    peer.add_reaction(GAMMA, ["I"], ["R"])
    recovered = [peer.run(start, UNTIL, 100, rng=seed)["R"][-1] for seed in range(20)]

    def ours() -> object:
        return km.simulate(scenario, UNTIL, runs=RUNS, seed=1, workers=1)

    def inner() -> object:
        return [peer.gillespie.run(UNTIL, 100, {}, seed) for seed in range(RUNS)]

    def public() -> object:
        return [peer.run(start, UNTIL, 100, rng=seed) for seed in range(RUNS)]

    # Both simulate the same epidemic, also through the inner call.
    mean = ours().final["R"].mean
    for theirs in (sum(recovered) / 20, sum(run[1]["R"][-1] for run in inner()) / RUNS):
        assert abs(theirs / mean - 1) < 0.01
    own, *others = interleaved(ours, inner, public, clock=time.process_time)
    for what, other, target in zip(("inner call", "public run"), others, (4, 8), strict=True):
        yield Row(
            f"1,000 runs of SIR, N = 10,000, against rebop's {what}",
            other / own,
            "x",
            f"{own * 1e3:.0f} ms with summaries, against {other * 1e3:.0f} ms",
            at_least=target,
        )


def beside_random_numbers() -> Iterator[Row]:
    """The limit is a waiting time and a uniform number for each event, and nothing else."""
    process, times = process_of(sir()), np.linspace(0, UNTIL, 101)
    process.prepare(Request(UNTIL))
    lanes, kernel = process.lanes, process._prepared[1]
    loop = [*RANDOM, *EXPONENTIAL, *RANDOM, "out[0] += wait*drawn"]
    body = [f"s{k} = words(out[0]) + {k + 1}" for k in range(4)]
    body += ["for step in range(steps):", *[f"    {line}" for line in loop]]
    code = machine.generated(
        "\n    ".join(["def run(out: Lanes, steps: int) -> int:", *body]), lanes
    )
    draw, out = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(code.address("run")), np.zeros(lanes)

    def runs(width: int) -> int:
        kernel.lanes = width
        batch, extras = new_batch(process, 1, range(RUNS), times)
        process.run(batch, extras)
        return int(batch.events.sum())

    events = runs(lanes)
    seconds = interleaved(
        lambda: runs(lanes),
        lambda: runs(4),
        lambda: draw(out.ctypes.data, events // lanes),
        clock=time.process_time,
    )
    own, narrow, limit = (1e9 * taken / events for taken in seconds)
    detail = f"{own:.1f} ns in {lanes} lanes ({narrow:.1f} in 4), against {limit:.1f} ns"
    yield Row("An event of SIR, cost against its random numbers alone", own / limit, "x", detail)


def new_values() -> Iterator[Row]:
    """What a particle filter pays for each likelihood, beside its events."""
    scenario, betas, rng = sir(), itertools.count(BETA, 1e-6), np.random.default_rng(1)
    process = process_of(scenario)
    states = process.start(10_000, rng)

    def afresh() -> None:
        p = process_of(scenario.with_parameters(beta=next(betas))).p
        process.advance(states[:8], 0, 1, p, rng)

    few, many = interleaved(
        afresh,
        lambda: process.advance(states, 0, 1, process.p, rng),
        rounds=100,
        clock=time.process_time,
    )
    detail = f"a day of 10,000 particles takes {1e3 * many:.1f} ms"
    yield Row("A new parameter value and a stretch with it", 1e3 * few, "ms", detail, at_most=1)


def over_cores() -> Iterator[Row]:
    scenario = sir()
    one, two = interleaved(
        lambda: km.simulate(scenario, UNTIL, runs=10 * RUNS, seed=1, workers=1),
        lambda: km.simulate(scenario, UNTIL, runs=10 * RUNS, seed=1, workers=2),
        rounds=3,
    )
    detail = f"{two:.2f} s against {one:.2f} s"
    yield Row("10,000 runs of SIR, two workers against one", one / two, "x", detail, at_least=1.7)


def over_runs() -> Iterator[Row]:
    code = (
        f"import kermack as km; model = km.Model({SIR!r}, dict(beta=0.5, gamma=0.2))\n"
        "km.simulate(km.Scenario(model, initial=dict(S=99, I=1)), 200, runs={}, seed=1)"
    )
    few, many = (in_new_process(code.format(runs))[1] for runs in (10**4, 10**6))
    detail = f"{many:.0f} MB against {few:.0f} MB"
    yield Row("Peak memory, 10^6 runs against 10^4", many / few, "x", detail, at_most=1.1)


def first_simulation() -> Iterator[Row]:
    """What the first call takes beyond the second, so it includes importing a compiler."""

    def added(text: str, cache: str) -> float:
        code = (
            f"import time, kermack as km; model = km.Model({text!r}, dict(beta=0.5, gamma=0.2))\n"
            "scenario, simulate = km.Scenario(model, initial=dict(S=99, I=1)), km.simulate\n"
            "def timed():\n"
            "    start = time.process_time()\n"
            "    simulate(scenario, 10, runs=1, workers=1)\n"
            "    return time.process_time() - start\n"
            "print(timed() - timed())"
        )
        return float(in_new_process(code, {"KERMACK_CACHE": cache})[0])

    seirs = "S -> E : beta*S*I/N\nE -> I : gamma*E\nI -> R : gamma*I\nR -> S : R/100"
    stages = "\n".join(f"I{k} -> I{k + 1} : gamma*I{k}" for k in range(60))
    large = f"S -> I : beta*S*I0/N\nI -> I0 : I\n{stages}"
    with tempfile.TemporaryDirectory() as cache:
        cold = added(seirs, cache)
        warm = min(added(seirs, cache) for _ in range(3))
        tables = added(large, cache)
        other = added(large.replace("I -> I0 : I", "I -> I0 : I^2/N"), cache)
    unwritable = added(seirs, os.path.join(os.devnull, "cache"))
    yield Row("A small model's first simulation adds", cold, "s", "SEIRS, empty cache", at_most=3)
    yield Row("The same, once cached, adds", warm, "s", "in a new process", at_most=0.5)
    yield Row("The same, with an unwritable cache, adds", unwritable, "s", "each time", at_most=3)
    yield Row("The first large model compiles for", tables, "s", "63 compartments", at_most=5)
    yield Row("Another one's first simulation adds", other, "s", "they share a kernel", at_most=3)


def measure() -> Iterator[Row]:
    parts = [beside_rebop, beside_random_numbers, new_values]
    parts += [over_cores, over_runs, first_simulation]
    for part in parts:
        yield from part()
