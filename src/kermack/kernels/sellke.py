"""Sellke's (1983) construction: each person is infected when the exposure reaches their threshold.

Someone with susceptibility w has the threshold Q/w for an exponential Q, so thresholds exceed u
with probability M(-u). They are drawn in ascending order, and only as far as they are needed: on
the scale H = -log M(-u), the gap to the lowest of n is exponential with rate n.

A state is the totals and the exposure so far. All that is known of those who escaped is that their
thresholds lie above it, so a run that resumes draws them afresh, and copies of a state part ways.
So whoever a state counts as susceptible has been so from the start.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.kernels.compiler import inline
from kermack.kernels.machine import times
from kermack.kernels.native import Native
from kermack.kernels.random import exponential, generator, start_stream, uniform
from kermack.kernels.recording import (
    fail,
    finish,
    followed,
    happened,
    must_stop,
    prevalence,
    record,
)
from kermack.kernels.term_tables import TermTables, Work, chosen, update_coefficients, work_for
from kermack.system.faults import BELOW_ZERO, NEGATIVE_RATE
from kermack.system.process import Batch

_STEP = 0.02  # in log u; the cubic pieces are then good to about 1e-9
_LAST_HAZARD = 60.0


class Pool(NamedTuple):
    """Those who have thresholds."""

    compartment: int
    exposing: int  # so many channels, the first ones, infect them
    thresholds: np.ndarray


def threshold_table(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rows (H, one over the width, four coefficients): u as a cubic in H, piece by piece."""
    never = np.array([[0.0, 0.0, np.inf, 0, 0, 0], [np.inf, 0, 0, 0, 0, 0]])
    values, weights = values[weights > 0], weights[weights > 0]
    mean, least = weights @ values, values.min()
    if not mean:
        return never
    exposures = 1e-9 / mean * np.sinh(np.arange(0, 60, _STEP))
    hazards: list[np.ndarray] = []
    derivatives = []
    for part in np.array_split(exposures, 100):
        if not hazards or hazards[-1][-1] < 0.5:  # few are gone, and their share needs its digits
            gone = np.expm1(np.outer(-part, values))
            hazards.append(-np.log1p(gone @ weights))
            left = gone + 1
        else:
            # Underflow is slow, and what is cut off is nothing beside the least susceptible.
            left = np.exp(np.maximum(np.outer(-part, values - least), -400.0))
            hazards.append(part * least - np.log(left @ weights))
        derivatives.append(left @ (weights * values) / (left @ weights))
        if hazards[-1][-1] > _LAST_HAZARD:
            break
    hazard, derivative = np.concatenate(hazards), np.concatenate(derivatives)
    rising = np.r_[True, np.diff(np.maximum.accumulate(hazard)) > 1e-14 * hazard[1:]]
    rising &= derivative > 0
    hazard, derivative, u = hazard[rising], derivative[rising], exposures[: len(rising)][rising]
    width, rise = np.diff(hazard), np.diff(u)
    start, end = width / derivative[:-1], width / derivative[1:]
    cubic = (u[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise)
    never[0, 0] = hazard[-1]
    return np.vstack([np.column_stack([hazard[:-1], 1 / width, *cubic]), never])


@inline
def _threshold(table: np.ndarray, piece: int, hazard: float) -> tuple[float, int]:
    """The exposure at which the hazard is reached, and its piece, which is `piece` or later."""
    while table[piece + 1, 0] <= hazard:
        if piece + 32 < len(table) and table[piece + 32, 0] <= hazard:
            piece += 31
        piece += 1
    s = (hazard - table[piece, 0]) * table[piece, 1]
    cubic = table[piece, 2] + s * (table[piece, 3] + s * (table[piece, 4] + s * table[piece, 5]))
    return cubic, piece


@inline
def _hazard(table: np.ndarray, exposure: float) -> tuple[float, int]:
    """The inverse of `_threshold`, by bisection: among the pieces, then within one."""
    piece, last = 0, len(table) - 2
    while last - piece > 1:
        middle = (piece + last) >> 1
        piece, last = (middle, last) if table[middle, 2] <= exposure else (piece, middle)
    low, high = table[piece, 0], table[last, 0]
    for _ in range(50 if exposure else 0):
        half = (low + high) / 2
        low, high = (half, high) if _threshold(table, piece, half)[0] <= exposure else (low, half)
    return low, piece


def sellke_runs(batch: Batch, channels: TermTables, pool: Pool) -> None:
    """Actors and partners are compartments."""
    _runs.simulate(channels.initial.sum(), batch, channels, pool, work_for(channels))


@Native
def _runs(batch: Batch, channels: TermTables, given: Pool, work: Work) -> None:
    rng = generator()
    pool, exposing, table = given.compartment, given.exposing, given.thresholds
    count = len(channels.flow)
    width = len(channels.is_infected)
    totals, padded, rates, coefficients = work.totals, work.padded, work.rates, work.coefficients
    for row in range(len(batch.status)):
        if must_stop(batch, row, 0, 0.0):
            return
        start_stream(rng, batch.seed, batch.streams[row])
        for compartment in range(width):
            totals[compartment] = channels.initial[compartment]
            if batch.resumes:
                totals[compartment] = batch.states[row, compartment]
        t, until, slot, due = batch.now[row], batch.end[row], 0, -np.inf
        infected, events, infections = prevalence(totals, channels.is_infected, t), 0, 0
        exposure, threshold = batch.states[row, width] if batch.resumes else 0.0, np.inf
        hazard, piece = _hazard(table, exposure)
        if totals[pool]:
            hazard += exponential(rng) / totals[pool]
            threshold, piece = _threshold(table, piece, hazard)
        clock = exponential(rng)  # what is left until the next event that is no infection
        while infected.now or until < np.inf:
            update_coefficients(channels, work)
            force = others = 0.0
            for j in range(count):
                people = np.float64(padded[channels.actor[j]]) * padded[channels.partner[j]]
                rate = rates[j] = times(coefficients[j], people)
                if not 0.0 <= rate < np.inf:
                    fail(batch, row, NEGATIVE_RATE, channels.flow[j], t)
                    return
                if j < exposing:
                    force += rate
                else:
                    others += rate
            gap = max(threshold - exposure, 0.0)
            infects = force > 0.0 and gap * others < clock * force
            wait = gap / force if infects else clock / others
            if not t + wait < until:
                exposure += (until - t) * force
                break
            t += wait
            if t > due:
                slot, due = record(batch, row, slot, t, totals)
            if infects:
                k = chosen(rates, 0, exposing, uniform(rng) * force) if exposing > 1 else 0
                exposure, clock = threshold, max(clock - wait * others, 1e-300)
                threshold = np.inf
                if totals[pool] > 1:
                    hazard += exponential(rng) / (totals[pool] - 1)
                    threshold, piece = _threshold(table, piece, hazard)
            else:
                k = exposing
                if count > exposing + 1:
                    k = chosen(rates, exposing, count, uniform(rng) * others)
                exposure, clock = exposure + wait * force, exponential(rng)
            for change in range(channels.first_change[k], channels.first_change[k + 1]):
                totals[channels.changed[change]] += channels.steps[change]
                if totals[channels.changed[change]] < 0:
                    fail(batch, row, BELOW_ZERO, channels.flow[k], t)
                    return
            events += 1
            infections += channels.infections[k]
            if happened(batch, row, slot, channels.flow[k], channels.infections[k], 0, t):
                until = t
            infected = followed(infected, channels.infected[k], t)
            if events % 4096 == 0 and must_stop(batch, row, events, t):
                return
        finish(batch, row, slot, totals, events, infections, infected)
        for index in range(width + 1 if len(batch.states) else 0):
            batch.states[row, index] = totals[index] if index < width else exposure
