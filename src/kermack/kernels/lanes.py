"""Eight numbers side by side in a kernel, with the arithmetic and comparisons of one.

There are eight on every processor: LLVM splits them over narrower registers. No operation is fused
or reordered, so results do not depend on the registers. A comparison gives a mask, for `where`,
`marked`, `&` and `|`. A real number beside lanes stands for eight copies.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

LANES = 8
_REALS, _WORDS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)


class LanesType(types.Type):
    pass


class MaskType(types.Type):
    pass


_LANES, _MASK = LanesType("lanes"), MaskType("mask of lanes")


@extending.register_model(LanesType)
@extending.register_model(MaskType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        held = _REALS if kind == _LANES else ir.VectorType(ir.IntType(1), LANES)
        super().__init__(manager, kind, held)


def padded(count: int) -> int:
    """A whole number of lanes, with room to load them from any of the first `count` entries."""
    return (count + 2 * LANES - 2) // LANES * LANES


def aligned(size: int) -> np.ndarray:
    """Zeros that begin on a cache line."""
    room = np.zeros(size + LANES)
    return room[-room.ctypes.data // 8 % LANES :][:size]


def _spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    one = builder.insert_element(_REALS(None), value, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, LANES)(None))


def _lowered(emit: Callable[..., Any]) -> Any:
    return lambda context, builder, signature, given: emit(builder, *given)


def _define(symbols: str, method: str, *options: str) -> None:
    operand = MaskType if method in ("and_", "or_") else LanesType
    result = _LANES if operand is LanesType and not options else _MASK

    def typer(a: Any, b: Any) -> Any:
        return result if isinstance(a, operand) or isinstance(b, operand) else None

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, method)(*options, _spread(builder, a), _spread(builder, b))

    for symbol in symbols.split():
        function = getattr(operator, symbol)
        extending.type_callable(function)(lambda context: typer)
        for pair in ((operand, operand), (operand, types.float64), (types.float64, operand)):
            extending.lower_builtin(function, *pair)(_lowered(emit))


for _name, _method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(f"{_name} i{_name}", _method)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(_name, "fcmp_ordered", _sign)
_define("and_", "and_")
_define("or_", "or_")


def _at(builder: Any, array: Any, index: Any, kind: Any) -> Any:
    """An address in a raw array."""
    return builder.bitcast(builder.gep(builder.extract_value(array, 0), [index]), kind.as_pointer())


@extending.intrinsic
def spread(typing: Any, value: Any) -> Any:
    return _LANES(types.float64), _lowered(_spread)


@extending.intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def emit(builder: Any, array: Any, index: Any) -> Any:
        return builder.load(_at(builder, array, index, _REALS), align=8)

    return _LANES(array, types.int64), _lowered(emit)


@extending.intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(builder: Any, array: Any, index: Any, value: Any) -> Any:
        builder.store(_spread(builder, value), _at(builder, array, index, _REALS), align=8)

    return types.none(array, types.int64, value), _lowered(emit)


@extending.intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    def emit(builder: Any, mask: Any, chosen: Any, other: Any) -> Any:
        return builder.select(mask, _spread(builder, chosen), _spread(builder, other))

    return _LANES(_MASK, chosen, other), _lowered(emit)


@extending.intrinsic
def marked(typing: Any, mask: Any) -> Any:
    """Bit k says whether lane k is true."""

    def emit(builder: Any, mask: Any) -> Any:
        return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(_MASK), _lowered(emit)


@extending.intrinsic
def lane(typing: Any, value: Any, index: Any) -> Any:
    return types.float64(_LANES, types.int64), _lowered(ir.IRBuilder.extract_element)


@extending.intrinsic
def total(typing: Any, value: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        parts = [builder.extract_element(value, _INDEX(k)) for k in range(LANES)]
        while len(parts) > 1:
            parts = [*parts[2:], builder.fadd(parts[0], parts[1])]
        return parts[0]

    return types.float64(_LANES), _lowered(emit)


@extending.intrinsic
def magnitude(typing: Any, value: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        unsigned = builder.and_(builder.bitcast(value, _WORDS), _WORDS([2**63 - 1] * LANES))
        return builder.bitcast(unsigned, _REALS)

    return _LANES(_LANES), _lowered(emit)


@extending.intrinsic
def uniforms(typing: Any, streams: Any) -> Any:
    """In [0, 1), by xoshiro256++. Word w of lane k's state is `streams[w*LANES + k]`."""

    def emit(builder: Any, streams: Any) -> Any:
        def each(number: int) -> Any:
            return _WORDS([number] * LANES)

        def rotated(word: Any, by: int) -> Any:
            return builder.or_(builder.shl(word, each(by)), builder.lshr(word, each(64 - by)))

        places = [_at(builder, streams, _INDEX(w * LANES), _WORDS) for w in range(4)]
        a, b, c, d = (builder.load(place, align=8) for place in places)
        bits = builder.add(rotated(builder.add(a, d), 23), a)
        c, d = builder.xor(c, a), builder.xor(d, b)
        state = builder.xor(a, d), builder.xor(b, c), builder.xor(c, builder.shl(b, each(17)))
        for word, place in zip((*state, rotated(d, 45)), places, strict=True):
            builder.store(word, place, align=8)
        one_to_two = builder.or_(builder.lshr(bits, each(12)), each(1023 << 52))
        return builder.fsub(builder.bitcast(one_to_two, _REALS), _REALS([1.0] * LANES))

    return _LANES(streams), _lowered(emit)
