"""Counting a leap's events, and ending a leap where a trigger is expected."""

from __future__ import annotations

import numpy as np

from kermack.kernels.compiler import inline
from kermack.kernels.leap_rates import Leaps
from kermack.kernels.tables import Tables
from kermack.system.process import Batch


@inline
def count_events(
    batch: Batch, row: int, slot: int, flow: int, stratum: int, count: int, infections: int
) -> None:
    """As `recording.happened`, for many events, but for the gauges."""
    column = min(stratum, batch.counts.shape[3] - 1)
    batch.counts[row, slot, 0, column] += infections
    if flow >= 0 and batch.resumes and batch.counter_of[flow] >= 0:
        batch.counts[row, slot, batch.counter_of[flow], column] += count


@inline
def move_gauges(batch: Batch, row: int, flow: int, count: int) -> None:
    for gauge in range(batch.gauges.shape[1] if flow >= 0 and batch.resumes else 0):
        batch.gauges[row, gauge, 0] += count * batch.gauge_steps[flow, gauge]
        batch.gauges[row, gauge, 1] -= count * batch.gauge_steps[flow, gauge]


@inline
def is_at_a_bound(batch: Batch, row: int) -> bool:
    """The gauges are judged after the whole step."""
    is_reached = False
    for gauge in range(batch.gauges.shape[1]):
        is_reached |= min(batch.gauges[row, gauge, 0], batch.gauges[row, gauge, 1]) <= 0
    return is_reached


@inline
def until_a_bound(batch: Batch, row: int, tables: Tables, leaps: Leaps, rates: np.ndarray) -> float:
    """When a gauge is expected at its bound, so that a trigger is passed by no more than noise."""
    span = np.inf
    for gauge in range(batch.gauges.shape[1]):
        drift = largest = 0.0
        for kind in range(tables.kinds):
            step = batch.gauge_steps[tables.flow[kind], gauge] if tables.flow[kind] >= 0 else 0.0
            largest = max(largest, abs(step))
            for channel in range(leaps.first[kind], leaps.first[kind + 1] if step else 0):
                drift += step * rates[channel]
        if drift != 0.0:
            span = min(span, max(batch.gauges[row, gauge, int(drift > 0.0)], largest) / abs(drift))
    return span
