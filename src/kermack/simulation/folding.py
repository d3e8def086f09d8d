"""Runs in the user's compartments: the hidden stages of waiting times are added up in each run."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from kermack.model.flows import owners
from kermack.model.stages import fold
from kermack.simulation.runs import Done, Job, run_batch
from kermack.system.process import Extra, Process

_AXIS = "compartment"


class _Folded:
    """What the summaries need to know of a process."""

    def __init__(self, process: Process) -> None:
        self._process = process
        self.totals = fold(process.model.compartments, process.totals)

    def __getattr__(self, name: str) -> object:
        return getattr(self._process, name)

    def extras(self) -> dict[str, Extra]:
        names = {_AXIS: owners(self._process.model.compartments)}
        return {
            name: replace(extra, axes={**extra.axes, **names}) if _AXIS in extra.axes else extra
            for name, extra in self._process.extras().items()
        }


def as_reported(job: Job) -> Job:
    """It has the shapes of what `run_folded` returns, and cannot be run."""
    is_staged = bool(job.process.model.waits)
    return replace(job, process=cast(Process, _Folded(job.process))) if is_staged else job


def run_folded(job: Job, runs: range, stop: np.ndarray) -> Done:
    done, model = run_batch(job, runs, stop), job.process.model
    if model.waits:
        extras = job.process.extras().items()
        axes = {name: 1 + [*each.axes].index(_AXIS) for name, each in extras if _AXIS in each.axes}
        for name, axis in (axes | {"totals": -1, "final": -1}).items():
            done.rows[name] = fold(model.compartments, done.rows[name], axis)
    return done
