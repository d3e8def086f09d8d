"""Strata in a kernel that knows none.

The kernel's compartment `c*strata + g` is the model's compartment c in stratum g, and its flow
`f*strata + g` is the model's flow f, happening to a person of stratum g. A flow that the
kernel rations is shared within its stratum.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from kermack.model.model import Model
from kermack.system.process import Batch, first_cases, infection_weights

Draw = Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]


def run_by_stratum(
    model: Model,
    strata: int,
    batch: Batch,
    extras: Mapping[str, np.ndarray],
    draw: Draw,
    kernel: Callable[[Batch], None],
) -> None:
    """The kernel always resumes. `draw` gives a first state, and its compartments by strata."""
    count, times, width = batch.paths.shape
    states, cases = batch.states, np.zeros((count, strata), dtype=np.int64)
    if not batch.resumes:
        states = np.zeros((count, states.shape[1]), dtype=states.dtype)
        is_case = first_cases(model)
        for row in range(count):
            if batch.stop[0]:
                return
            states[row], people = draw(
                np.random.default_rng([batch.seed, np.uint64(batch.streams[row])])
            )
            cases[row] = is_case @ people
    paths = np.zeros((count, times, width, strata), dtype=np.int64)
    final = np.zeros((count, width, strata), dtype=np.int64)
    weights, is_counted = infection_weights(model), batch.counter_of >= 0
    flows = np.flatnonzero(is_counted | (weights > 0))
    counters = np.full((len(model.flows), strata), -1, dtype=np.int64)
    counters[flows] = 1 + np.arange(len(flows) * strata).reshape(-1, strata)
    counts = np.zeros((count, times + 1, 1 + len(flows) * strata, 1), dtype=np.int64)
    rationed = batch.rationed[:, None] * strata + np.arange(strata)
    kernel(
        batch._replace(
            resumes=True,
            states=states,
            paths=paths.reshape(count, times, width * strata),
            final=final.reshape(count, width * strata),
            counter_of=counters.ravel(),
            counts=counts,
            gauge_steps=np.repeat(batch.gauge_steps, strata, axis=0),
            rationed=np.maximum(rationed, -1).ravel(),
        )
    )
    batch.paths[:], batch.final[:] = paths.sum(axis=-1), final.sum(axis=-1)
    if len(batch.states):
        batch.states[:] = states
    by_flow = counts[:, :, 1:, 0].reshape(count, times + 1, len(flows), strata)
    own = np.zeros((*batch.counts.shape[:3], strata), dtype=np.int64)
    own[:, :, 0] = weights[flows] @ by_flow
    own[:, :, batch.counter_of[is_counted]] = by_flow[:, :, is_counted[flows]]
    batch.counts[:] = own if batch.counts.shape[3] == strata else own.sum(axis=3, keepdims=True)
    infections = cases + own[:, :, 0].sum(axis=1)
    found = {"place_infections": infections, "place_final": final, "place_paths": paths}
    for name in found.keys() & extras.keys():
        extras[name][:] = found[name]
