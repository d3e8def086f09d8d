"""What the kernels for individual heterogeneity share: channels that follow the totals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.kernels.compiler import Fixed, inline
from kermack.kernels.machine import compute


class TermTables(NamedTuple):
    """Each entry has a row for each channel, down to `coefficients`."""

    flow: Fixed
    actor: Fixed  # where the kernel finds the number of actors, and of partners
    partner: Fixed
    first_change: Fixed  # into `changed` and `steps`, with one more for the end
    changed: Fixed
    steps: Fixed
    infected: Fixed  # the change in the number infected
    infections: Fixed
    coefficients: np.ndarray  # those that do not vary
    varying: Fixed  # the channel of each program
    code: Fixed
    programs: Fixed
    memory: np.ndarray  # the totals take the first slots
    initial: np.ndarray  # by compartment, as is the next
    is_infected: Fixed


class Work(NamedTuple):
    """The working memory of one thread."""

    totals: np.ndarray
    padded: np.ndarray  # the same, and then a 1 that stands for nobody
    rates: np.ndarray
    memory: np.ndarray
    coefficients: np.ndarray


def work_for(channels: TermTables) -> Work:
    padded, rates = np.ones(len(channels.initial) + 1, np.int64), np.zeros(len(channels.flow))
    return Work(padded[:-1], padded, rates, channels.memory.copy(), channels.coefficients.copy())


@inline
def update_coefficients(channels: TermTables, work: Work) -> None:
    totals, memory, coefficients = work.totals, work.memory, work.coefficients
    if len(channels.varying):
        for compartment in range(len(channels.is_infected)):
            memory[compartment] = totals[compartment]
        for program in range(len(channels.varying)):
            value = compute(channels.code, channels.programs, program, memory, 0)
            coefficients[channels.varying[program]] = value


@inline
def chosen(rates: np.ndarray, first: int, last: int, height: float) -> int:
    """The channel from `first` to before `last` in which `height` falls."""
    channel, passed = first, 0.0
    for k in range(first, last - 1):
        passed += rates[k]
        channel += passed <= height
    while rates[channel] == 0.0 and channel > first:  # rounding took it past the end
        channel -= 1
    return channel
