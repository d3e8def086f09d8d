"""Arrays and tables as a kernel needs them, and no more.

Numba passes seven words for each array, counts references to it, and allows for negative indices.
With some sixty tables, that takes most of the time to compile a kernel and part of the time to run
it. A raw array has `shape`, `len`, and entries by indices from 0. A raw named tuple has its fields
by name, and is passed as one address.
"""

from __future__ import annotations

import functools
import operator
import struct
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, from_dtype, typeof, types


def raw(value: Any) -> Any:
    """An array, or a named tuple of arrays, numbers and such tuples. It holds on to them."""
    return _RawTuple(value) if isinstance(value, tuple) else _RawArray(value)


class _RawTuple:
    """Its words are those of its fields, one after another."""

    def __init__(self, fields: Any) -> None:
        self._fields, places = [], []
        self.words: list[int] = []
        for name, value in fields._asdict().items():
            if isinstance(value, tuple | np.ndarray):
                self._fields.append(part := raw(value))
                kind, words = part._numba_type_, part.words
            else:
                kind = typeof(value)
                is_real = isinstance(kind, types.Float)
                stored = struct.pack(*(("d", value) if is_real else ("Q", int(value) % 2**64)))
                words = struct.unpack("q", stored)
            places.append((name, kind, len(self.words)))
            self.words += words
        self._memory = np.array(self.words, dtype=np.int64)
        self.address = self._memory.ctypes.data
        self._numba_type_ = _tuple_type(tuple(places), len(self.words))


class RawTupleType(types.Record):
    @property
    def dtype(self) -> np.dtype:
        return np.dtype((np.void, self.size))


@functools.cache
def _tuple_type(places: tuple[tuple[str, Any, int], ...], size: int) -> RawTupleType:
    fields = [(name, {"type": kind, "offset": 8 * first}) for name, kind, first in places]
    return RawTupleType(fields, 8 * size, aligned=True)


class _RawArray:
    def __init__(self, array: np.ndarray) -> None:
        if not array.flags.c_contiguous:
            raise ValueError("a raw array has to be contiguous")
        self._array = array
        self.words = (array.__array_interface__["data"][0], *array.shape)
        key = (array.dtype, array.ndim)
        self._numba_type_ = _TYPES.get(key) or _TYPES.setdefault(key, RawArrayType(*key))


class RawArrayType(types.Type):
    def __init__(self, dtype: np.dtype, ndim: int) -> None:
        self.entry, self.ndim = from_dtype(dtype), ndim
        super().__init__(f"raw({self.entry}, {ndim})")


_TYPES: dict[tuple[np.dtype, int], RawArrayType] = {}
# Numba reads the attribute by itself, but only this way is documented.
for _raw in (_RawArray, _RawTuple):
    extending.typeof_impl.register(_raw)(lambda value, context: value._numba_type_)
extending.register_model(RawTupleType)(extending.models.OpaqueModel)


@extending.unbox(RawTupleType)
def _unbox_tuple(kind: RawTupleType, value: Any, c: Any) -> Any:
    boxed = c.pyapi.object_getattr_string(value, "address")
    address = c.pyapi.long_as_voidptr(boxed)
    c.pyapi.decref(boxed)
    return extending.NativeValue(address)


@extending.lower_getattr_generic(RawTupleType)
def _field(context: Any, builder: Any, kind: RawTupleType, address: Any, name: str) -> Any:
    own = kind.typeof(name)
    address = builder.gep(address, [ir.IntType(64)(kind.offset(name))])
    if isinstance(own, RawTupleType):
        return address
    stored = own
    if not isinstance(own, RawArrayType):
        stored = types.float64 if isinstance(own, types.Float) else types.int64
    value = builder.load(builder.bitcast(address, context.get_value_type(stored).as_pointer()))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return context.cast(builder, value, stored, own)


@extending.register_model(RawArrayType)
class _Model(extending.models.StructModel):
    def __init__(self, manager: Any, kind: RawArrayType) -> None:
        members = [("data", types.CPointer(kind.entry))]
        super().__init__(
            manager, kind, [*members, ("shape", types.UniTuple(types.intp, kind.ndim))]
        )


extending.make_attribute_wrapper(RawArrayType, "shape", "shape")


@extending.unbox(RawArrayType)
def _unbox(kind: RawArrayType, value: Any, c: Any) -> Any:
    boxed = c.pyapi.object_getattr_string(value, "words")
    words = [
        c.pyapi.long_as_longlong(c.pyapi.tuple_getitem(boxed, k)) for k in range(kind.ndim + 1)
    ]
    c.pyapi.decref(boxed)
    made = c.context.get_value_type(kind)(None)
    made = c.builder.insert_value(made, c.builder.inttoptr(words[0], made.type.elements[0]), 0)
    for axis, length in enumerate(words[1:]):
        made = c.builder.insert_value(made, length, [1, axis])
    return extending.NativeValue(made)


def _fits(array: Any, index: Any) -> bool:
    parts = list(index) if isinstance(index, types.BaseTuple) else [index]
    is_whole = all(isinstance(part, types.Integer) for part in parts)
    return isinstance(array, RawArrayType) and is_whole and len(parts) == array.ndim


@extending.type_callable(len)
def _type_length(context: Any) -> Any:
    return lambda array: types.intp if isinstance(array, RawArrayType) else None


@extending.type_callable(operator.getitem)
def _type_entry(context: Any) -> Any:
    return lambda array, index: array.entry if _fits(array, index) else None


@extending.type_callable(operator.setitem)
def _type_assignment(context: Any) -> Any:
    return lambda array, index, value: types.none if _fits(array, index) else None


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    parts, kinds = [arguments[1]], [signature.args[1]]
    if isinstance(kinds[0], types.BaseTuple):
        kinds = list(kinds[0])
        parts = [builder.extract_value(arguments[1], axis) for axis in range(len(kinds))]
    offset = None
    for axis, (part, kind) in enumerate(zip(parts, kinds, strict=True)):
        index = context.cast(builder, part, kind, types.intp)
        length = builder.extract_value(arguments[0], [1, axis])
        offset = index if offset is None else builder.add(builder.mul(offset, length), index)
    return builder.gep(builder.extract_value(arguments[0], 0), [offset])


@extending.lower_builtin(len, RawArrayType)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], [1, 0])


@extending.lower_builtin(operator.getitem, RawArrayType, types.Any)
def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address(context, builder, signature, arguments)
    return context.unpack_value(builder, signature.args[0].entry, address)


@extending.lower_builtin(operator.setitem, RawArrayType, types.Any, types.Any)
def _assign(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    entry = signature.args[0].entry
    value = context.cast(builder, arguments[2], signature.args[2], entry)
    context.pack_value(builder, entry, value, _address(context, builder, signature, arguments))
    return context.get_dummy_value()
