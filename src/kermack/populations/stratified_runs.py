"""Strata in a kernel that knows none.

The kernel's compartment `c*strata + g` is the model's compartment c in stratum g, and its flow
`f*strata + g` is the model's flow f, happening to a person of stratum g.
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
            states[row], people = draw(np.random.default_rng([int(batch.seed), batch.first + row]))
            cases[row] = is_case @ people
    paths = np.zeros((count, times, width, strata), dtype=np.int64)
    final = np.zeros((count, width, strata), dtype=np.int64)
    flows = np.zeros((count, len(model.flows), strata), dtype=np.int64)
    kernel(
        batch._replace(
            resumes=True,
            states=states,
            paths=paths.reshape(count, times, width * strata),
            final=final.reshape(count, width * strata),
            flows=flows.reshape(count, len(model.flows) * strata),
        )
    )
    batch.paths[:], batch.final[:] = paths.sum(axis=-1), final.sum(axis=-1)
    if len(batch.states):
        batch.states[:], batch.flows[:] = states, flows.sum(axis=-1)
    infections = cases + infection_weights(model) @ flows
    found = {"place_infections": infections, "place_final": final, "place_paths": paths}
    for name in found.keys() & extras.keys():
        extras[name][:] = found[name]
