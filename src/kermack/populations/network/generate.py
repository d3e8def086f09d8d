"""Random graphs with given degrees: the configuration model."""

from __future__ import annotations

import secrets
from typing import Any

import numpy as np

from kermack.errors import InputError
from kermack.formats.graph import Graph, counted
from kermack.model.parameters import Values
from kermack.populations.network.degrees import Degrees
from kermack.populations.network.read_degrees import read_degrees

MOST_NODES = 100_000_000
MOST_EDGES = 300_000_000


def random_graph(degrees: Any, size: int | None = None, *, seed: int | None = None) -> Graph:
    """A random simple graph, whose nodes are numbered from 0 by ascending degree.

    Args:
        degrees: In any form that `Network` takes.
        size: The number of nodes. A list of each node's degree needs none.
        seed: Repeats the random numbers of an earlier result.

    Examples:
        >>> random_graph({3: 1}, 100, seed=1).size
        100
    """
    if isinstance(degrees, Graph):
        distribution = Degrees.of(degrees.degrees)
    else:
        distribution = read_degrees(degrees).evaluated(Values(), None)
    nodes: Any = distribution.nodes if size is None else size
    if not (isinstance(nodes, int | float | np.integer) and nodes >= 2 and nodes % 1 == 0):
        raise InputError(f"the size {size} is not a number of nodes", "Give a whole number from 2.")
    if seed is not None and not (isinstance(seed, int | np.integer) and 0 <= seed < 2**64):
        raise InputError(f"the seed {seed} is not a whole number from 0", "Give one below 2^64.")
    return configuration_graph(
        distribution, int(nodes), secrets.randbits(63) if seed is None else seed
    )


def configuration_graph(degrees: Degrees, size: int, seed: int) -> Graph:
    """Half-edges are paired at random; then swaps that keep every degree undo loops and repeats."""
    from kermack.kernels import configuration_model

    starts = _row_starts(degrees, size, np.random.default_rng(seed))
    halves, stream = int(starts[-1]), np.uint64(seed)
    ends, mates = np.zeros(halves, dtype=np.int32), np.empty(halves, dtype=np.int32)
    configuration_model.match(starts, ends, mates, stream)

    patience = int(np.clip(1e6 / halves, 2, 500))
    fewest, last_gain, sweep = halves + 1, 0, 0
    while fewest and sweep - last_gain <= patience:
        faults = configuration_model.rewire(
            starts, ends, mates, np.full(size, -1, np.int32), stream, sweep
        )
        if faults < 0.95 * fewest:
            fewest, last_gain = faults, sweep
        sweep += 1

    configuration_model.tidy(starts, ends, mates, starts[:-1].copy())
    kept, notes = int(starts[-1]), []
    if kept < halves:
        notes.append(
            f"The random graph lacks {counted((halves - kept) // 2, 'edge')} of {halves // 2:,}: "
            "no way was found to give the nodes these degrees without loops or repeated edges."
        )
    return Graph(starts, mates[:kept], notes=tuple(notes))


def _row_starts(degrees: Degrees, size: int, rng: np.random.Generator) -> np.ndarray:
    """Each degree goes to its share of the nodes, rounded up or down at random without bias."""
    if size > MOST_NODES or size * degrees.mean > 2 * MOST_EDGES:
        raise InputError(
            f"a graph of {size:,} nodes and {size * degrees.mean / 2:,.0f} edges passes the limit "
            f"of {MOST_NODES:,} nodes or {MOST_EDGES:,} edges",
            "Use fewer nodes. At this size, solve gives what a simulation would.",
        )
    marks = np.minimum(
        np.floor(np.cumsum(degrees.shares) * size + rng.uniform(1e-6, 1 - 1e-6)), size
    )
    counts = np.diff(marks, prepend=0).astype(np.int64)
    sequence = np.repeat(degrees.values.astype(np.int32), counts)
    if sequence[-1] >= size:
        raise InputError(
            f"a node of degree {sequence[-1]:,} does not fit among {size:,} nodes",
            "Use more nodes, or a lower largest degree.",
        )
    if sequence.sum(dtype=np.int64) % 2:
        commonest = degrees.values[np.argmax(counts * (degrees.values > 0))]
        sequence[np.searchsorted(sequence, commonest)] -= 1
    if not sequence[-1]:
        raise InputError(f"the graph is empty: these {size:,} nodes have no edge", "Use more.")
    starts = np.zeros(size + 1, dtype=np.int64)
    np.cumsum(sequence, out=starts[1:])
    return starts
