"""Thinning against a Timetable, for the kernels that all models share."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from kermack.kernels.compiler import inline, subroutine
from kermack.kernels.machine import compute
from kermack.kernels.random import uniform
from kermack.kernels.timetable import MOST_SLOTS, Timetable


@intrinsic
def scratch_memory(typing_context: Any) -> Any:
    """Memory on the stack, since threads share the table."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            return builder.alloca(context.get_value_type(types.float64), MOST_SLOTS)

    return types.CPointer(types.float64)(), build


@subroutine
def _value(code: np.ndarray, programs: np.ndarray, start: np.ndarray, k: int, t: float) -> float:
    memory = scratch_memory()
    memory[programs[k, 2]] = start[programs[k, 2]]
    for line in range(programs[k, 0], programs[k, 1]):
        for operand in range(2, 5):
            memory[code[line, operand]] = start[code[line, operand]]
    memory[0] = t
    return compute(code, programs, k, memory, 0)


@inline
def accepts(table: Timetable, rng: Any, piece: int, k: int, t: float) -> bool:
    """Whether an attempt at the rate `upper[piece, k]` is an event."""
    lower, upper = table.lower[piece, k], table.upper[piece, k]
    if lower == upper:
        return True
    height = uniform(rng) * upper
    return height < lower or height < _value(table.code, table.programs, table.memory, k, t)
