"""Exact simulation on graphs beside EoN, and the memory that a very large graph takes."""

from __future__ import annotations

import json
import random
from collections.abc import Iterator

import numpy as np
from harness import Row, in_new_process, interleaved

import kermack as km

NODES, CASES, BETA, GAMMA = 100_000, 1_000, 0.5, 1.0
SIS_UNTIL = 4.0
RUNS = 20
_TAIL = np.arange(3, 301)
DEGREES = {
    "6-regular": {6: 1},
    "power-law": dict(zip(_TAIL.tolist(), _TAIL**-2.5 / np.sum(_TAIL**-2.5), strict=True)),
}

LARGE = """
import json, time
import kermack as km
model = km.Model("S -> I : beta*S*I\\nI -> R : gamma*I", {"beta": 0.5, "gamma": 1})
start = {"S": "rest", "I": 1000}
km.simulate(km.Scenario(model, km.Network(degrees={6: 1}, size=2000), initial=start), runs=1)
began = time.perf_counter()
graph = km.random_graph({6: 1}, 10_000_000, seed=1)
drawn = time.perf_counter()
runs = km.simulate(km.Scenario(model, km.Network(graph), initial=start), runs=1, seed=1, workers=1)
print(json.dumps([graph.edge_count, runs.events, drawn - began, time.perf_counter() - drawn]))
"""


def measure() -> Iterator[Row]:
    for name, degrees in DEGREES.items():
        graph = km.random_graph(degrees, NODES, seed=1)
        for disease in ("SIS", "SIR"):
            yield _beside_eon(graph, name, disease)
    output, megabytes = in_new_process(LARGE)
    edges, events, drawing, running = json.loads(output)
    yield Row(
        "Peak memory to generate ten million nodes and simulate SIR on them",
        megabytes,
        "MB",
        f"{edges:,} edges in {drawing:.1f} s; {events:,} events in {running:.1f} s",
        at_most=3000,
    )


def _beside_eon(graph: km.Graph, name: str, disease: str) -> Row:
    """Both get a finished graph. Our time is the whole call, with its set-up and summaries."""
    import EoN

    flows = f"S -> I : beta*S*I\nI -> {disease[-1]} : gamma*I"
    model = km.Model(flows, {"beta": BETA, "gamma": GAMMA})
    scenario = km.Scenario(model, km.Network(graph), initial={"S": "rest", "I": CASES})
    until = SIS_UNTIL if disease == "SIS" else None
    theirs, cases = graph.to_networkx(), random.Random(1).sample(range(NODES), CASES)
    events = {}

    def ours() -> None:
        events["ours"] = km.simulate(scenario, until, runs=RUNS, seed=1, workers=1).events

    def eon() -> None:
        run = getattr(EoN, f"fast_{disease}")
        times = run(theirs, BETA, GAMMA, initial_infecteds=cases, tmax=until or np.inf)[0]
        events["eon"] = len(times) - 1

    ours()
    seconds = interleaved(ours, eon, rounds=2)
    speed, peer = (count / spent for count, spent in zip(events.values(), seconds, strict=True))
    return Row(
        f"{disease} on a {name} graph of {NODES:,} nodes: events a second, to EoN's fast_{disease}",
        speed / peer,
        "x",
        f"{speed:,.0f} against {peer:,.0f}",
        at_least=100,
    )
