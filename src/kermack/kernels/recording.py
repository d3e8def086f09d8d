"""How a kernel writes a run into its Batch, and learns that it has to stop."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from kermack.kernels.compiler import inline
from kermack.system.faults import ENDLESS, FINISHED
from kermack.system.process import Batch


class Prevalence(NamedTuple):
    """The number infected, and what `Batch` reports of its past."""

    now: int
    peak: int
    peak_time: float
    duration: float


@intrinsic
def is_set(typing_context: Any, flag: Any) -> Any:
    """An atomic read, which the compiler may not move out of a loop."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_helper(builder, flag, arguments[0]).data
        value = builder.load_atomic(data, "monotonic", 8)
        return builder.icmp_unsigned("!=", value, value.type(0))

    return types.boolean(flag), build


@inline
def must_stop(batch: Batch, row: int, events: int, t: float) -> bool:
    """Ask before each run and every few thousand attempts. If so, return from the kernel."""
    if events > batch.budget:
        fail(batch, row, ENDLESS, 0, t)
        return True
    return is_set(batch.stop)


@inline
def output_time(batch: Batch, slot: int) -> float:
    """The time of output `slot`, or infinity after the last."""
    return batch.times[slot] if slot < len(batch.times) else np.inf


@inline
def record(batch: Batch, row: int, slot: int, t: float, totals: np.ndarray) -> tuple[int, float]:
    """Before an event at `t`: write `totals` for earlier outputs. Gives the next, and its time."""
    while output_time(batch, slot) < t:
        for compartment in range(batch.paths.shape[2]):
            batch.paths[row, slot, compartment] = totals[compartment]
        slot += 1
    return slot, output_time(batch, slot)


@inline
def happened(
    batch: Batch, row: int, slot: int, flow: int, infects: int, stratum: int, t: float
) -> bool:
    """Count an event before output `slot`. If a gauge reaches a bound, the run ends at `t`."""
    column, is_reached = min(stratum, batch.counts.shape[3] - 1), False
    batch.counts[row, slot, 0, column] += infects
    if flow >= 0 and batch.resumes:
        if batch.counter_of[flow] >= 0:
            batch.counts[row, slot, batch.counter_of[flow], column] += 1
        for gauge in range(batch.gauges.shape[1]):
            step = batch.gauge_steps[flow, gauge]
            batch.gauges[row, gauge, 0] += step
            batch.gauges[row, gauge, 1] -= step
            if step != 0.0 and min(batch.gauges[row, gauge, 0], batch.gauges[row, gauge, 1]) <= 0:
                is_reached = True
    if is_reached:
        batch.end[row] = t
    return is_reached


@inline
def piece_at(edges: np.ndarray, t: float) -> int:
    piece = 0
    while piece + 2 < len(edges) and edges[piece + 1] <= t:
        piece += 1
    return piece


@inline
def ration(batch: Batch, flow: int, totals: np.ndarray) -> float:
    """The factor on a flow's rate."""
    return 1.0 if batch.rationed[flow] < 0 else 1 / max(totals[batch.rationed[flow]], 1)


@inline
def followed(so_far: Prevalence, step: int, t: float) -> Prevalence:
    """After the number infected has changed by `step` at `t`."""
    now = so_far.now + step
    peak_time = t if now > so_far.peak else so_far.peak_time
    duration = t if (step != 0) & (now == 0) else so_far.duration
    return Prevalence(now, max(now, so_far.peak), peak_time, duration)


@inline
def prevalence(totals: np.ndarray, is_infected: np.ndarray, t: float) -> Prevalence:
    """At the start of a run."""
    now = 0
    for compartment in range(len(totals)):
        now += is_infected[compartment] * totals[compartment]
    return Prevalence(now, now, t, t)


@inline
def finish(
    batch: Batch,
    row: int,
    slot: int,
    totals: np.ndarray,
    events: int,
    infections: int,
    infected: Prevalence,
) -> None:
    """Close a run."""
    record(batch, row, slot, np.inf, totals)
    for compartment in range(batch.final.shape[1]):
        batch.final[row, compartment] = totals[compartment]
    conclude(batch, row, events, infections, infected)


@inline
def conclude(batch: Batch, row: int, events: int, infections: int, infected: Prevalence) -> None:
    """As `finish`, for a kernel that has written its paths and its final state itself."""
    batch.peak[row], batch.peak_time[row] = infected.peak, infected.peak_time
    batch.events[row], batch.infections[row] = events, infections
    batch.duration[row] = np.nan if infected.now else infected.duration
    batch.end[row] = batch.end[row] if batch.end[row] < np.inf else batch.duration[row]
    batch.status[row] = FINISHED


@inline
def fail(batch: Batch, row: int, status: int, culprit: int, t: float) -> None:
    """Give up on a run. Return from the kernel after it."""
    batch.status[row], batch.culprit[row], batch.end[row] = status, culprit, t
