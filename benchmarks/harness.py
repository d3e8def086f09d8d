"""Side-by-side timing. Contenders take turns, so that a noisy machine slows them alike."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

DATA = Path(os.environ.get("KERMACK_DATA", Path(__file__).resolve().parents[2] / "shared/data"))


@dataclass(frozen=True)
class Row:
    """One line of the table. The target is a least or a most for `value`."""

    what: str
    value: float
    unit: str  # "x" for a ratio
    detail: str  # the raw figures behind the value
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool:
        too_low = self.at_least is not None and self.value < self.at_least
        return not too_low and not (self.at_most is not None and self.value > self.at_most)


def interleaved(
    *contenders: Callable[[], object],
    rounds: int = 5,
    clock: Callable[[], float] = time.perf_counter,
) -> list[float]:
    """Each contender's best time in seconds."""
    best = [float("inf")] * len(contenders)
    for _ in range(rounds):
        for index, contender in enumerate(contenders):
            started = clock()
            contender()
            best[index] = min(best[index], clock() - started)
    return best


def in_new_process(code: str, environment: dict[str, str] | None = None) -> tuple[str, float]:
    """What the code prints, and its peak resident memory in MB (Linux)."""
    peak = "\nprint([x.split()[1] for x in open('/proc/self/status') if 'VmHWM' in x][0])"
    done = subprocess.run(
        [sys.executable, "-c", code + peak],
        env=os.environ | (environment or {}),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    output, _, kilobytes = done.stdout.rstrip().rpartition("\n")
    return output, int(kilobytes) * 1024 / 1e6
