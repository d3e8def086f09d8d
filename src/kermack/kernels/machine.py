"""Runs the assembler's programs: on numbers for a rate, and on intervals for its bounds.

`base` is where the slots of one stratum begin in the flat memory.
"""

from __future__ import annotations

import math

import numpy as np

from kermack.kernels import assembler as op
from kermack.kernels.compiler import inline, subroutine


@inline
def difference(a: float, b: float) -> float:
    return 0.0 if abs(a - b) < op.ROUNDING * abs(a) else a - b


@inline
def times(a: float, b: float) -> float:
    return 0.0 if a == 0.0 or b == 0.0 else a * b


@inline
def quotient(a: float, b: float) -> float:
    return 0.0 if a == 0.0 else a / b


@subroutine
def apply(operation: int, a: float, b: float, c: float) -> float:
    """Any operation but ADD, MULTIPLY and DIVIDE, which its callers do themselves."""
    if operation == op.SUBTRACT:
        return difference(a, b)
    if operation == op.TIMES:
        return times(a, b)
    if operation == op.POWER:
        return a * a if b == 2.0 else a**b
    if operation == op.CHOOSE:
        return b if a != 0.0 else c
    if operation == op.LESS:
        return 1.0 * (a < b)
    if operation == op.AT_MOST:
        return 1.0 * (a <= b)
    if operation == op.EQUAL:
        return 1.0 * (a == b)
    if operation == op.EXP:
        return math.exp(a)
    if operation == op.LOG:
        return math.log(a)
    if operation == op.SIN:
        return math.sin(a)
    if operation == op.COS:
        return math.cos(a)
    if operation == op.TANH:
        return math.tanh(a)
    return np.floor(a)


@inline
def compute(
    code: np.ndarray, programs: np.ndarray, program: int, memory: np.ndarray, base: int
) -> float:
    for line in range(programs[program, 0], programs[program, 1]):
        operation = code[line, 0]
        a, b = memory[base + code[line, 2]], memory[base + code[line, 3]]
        if operation == op.MULTIPLY:
            result = a * b
        elif operation == op.ADD:
            result = a + b
        elif operation == op.DIVIDE:
            result = quotient(a, b)
        else:
            result = apply(operation, a, b, memory[base + code[line, 4]])
        memory[base + code[line, 1]] = result
    return memory[base + programs[program, 2]]


@inline
def enclose(
    code: np.ndarray,
    programs: np.ndarray,
    program: int,
    low: np.ndarray,
    high: np.ndarray,
    base: int,
) -> tuple[float, float]:
    """Bounds on a program's result while each variable stays between `low` and `high`."""
    for line in range(programs[program, 0], programs[program, 1]):
        operation = code[line, 0]
        a, b, c = base + code[line, 2], base + code[line, 3], base + code[line, 4]
        if operation == op.MULTIPLY and low[a] >= 0.0 and low[b] >= 0.0:
            least, most = low[a] * low[b], times(high[a], high[b])
        elif operation == op.DIVIDE and low[a] >= 0.0 and low[b] > 0.0:
            least, most = low[a] / high[b], high[a] / low[b]
        else:
            least, most = _bounds(operation, low[a], high[a], low[b], high[b], low[c], high[c])
        if not least <= most:
            least, most = -np.inf, np.inf
        low[base + code[line, 1]], high[base + code[line, 1]] = least, most
    return low[base + programs[program, 2]], high[base + programs[program, 2]]


@subroutine
def _bounds(
    operation: int, a0: float, a1: float, b0: float, b1: float, c0: float, c1: float
) -> tuple[float, float]:
    if operation == op.ADD:
        return a0 + b0, a1 + b1
    if operation == op.SUBTRACT:
        return difference(a0, b1), difference(a1, b0)
    if operation == op.MULTIPLY or operation == op.TIMES:
        return _hull(times(a0, b0), times(a0, b1), times(a1, b0), times(a1, b1))
    if operation == op.DIVIDE:
        if b0 <= 0.0 <= b1 and not (a0 == a1 and (a0 == 0.0 or b0 == b1)):
            return -np.inf, np.inf
        return _hull(quotient(a0, b0), quotient(a0, b1), quotient(a1, b0), quotient(a1, b1))
    if operation == op.POWER:
        return _power(a0, a1, b0, b1)
    if operation == op.CHOOSE:
        if a0 > 0.0 or a1 < 0.0:
            return b0, b1
        return (c0, c1) if a0 == a1 else (min(b0, c0), max(b1, c1))
    if operation == op.LESS or operation == op.AT_MOST:
        return apply(operation, a1, b0, 0.0), apply(operation, a0, b1, 0.0)
    if operation == op.EQUAL:
        return 1.0 * (a0 == b1 and a1 == b0), 1.0 * (a0 <= b1 and b0 <= a1)
    first, last = apply(operation, a0, 0.0, 0.0), apply(operation, a1, 0.0, 0.0)
    if (operation == op.SIN or operation == op.COS) and a0 < a1:
        shift = 0.25 if operation == op.SIN else 0.0
        start, end = a0 / math.tau - shift, a1 / math.tau - shift
        return (
            -1.0 if np.floor(end - 0.5) >= start - 0.5 else min(first, last),
            1.0 if np.floor(end) >= start else max(first, last),
        )
    return first, last  # the other functions rise


@inline
def _power(a0: float, a1: float, b0: float, b1: float) -> tuple[float, float]:
    if a0 < 0.0 and not (b0 == b1 and b0 == np.floor(b0)):
        return -np.inf, np.inf
    least, most = _hull(a0**b0, a0**b1, a1**b0, a1**b1)
    if a0 < 0.0 <= a1:
        return (-np.inf, np.inf) if b0 < 0.0 else (min(least, 0.0), most)
    return least, most


@inline
def _hull(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    if a != a or b != b or c != c or d != d:
        return -np.inf, np.inf
    return min(min(a, b), min(c, d)), max(max(a, b), max(c, d))
