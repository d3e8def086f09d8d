"""The values of the `dialect` in LLVM: their kinds, their conversions and their places in memory.

A kind is the name of a number, a `TupleKind`, or the type of a raw array or a raw tuple.
"""

from __future__ import annotations

import ast
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kermack.engine import language
from kermack.engine.language import Value
from kermack.kernels.raw_array import RawArrayType, RawTupleType

_NUMBERS = ("bool", "uint", "int", "float")  # each fits those after it


class TupleKind(NamedTuple):
    parts: tuple[Any, ...]
    names: tuple[str, ...] = ()


class _Types(dict[Any, str]):
    def __missing__(self, kind: Any) -> str:
        if isinstance(kind, str):  # as LLVM names it
            return kind
        if isinstance(kind, TupleKind):
            return "{" + ", ".join(self[part] for part in kind.parts) + "}"
        return "ptr" if isinstance(kind, RawTupleType) else "{ptr" + ", i64" * kind.ndim + "}"


def storage_of(entry: Any) -> tuple[str, str]:
    """The kind of one of Numba's numbers, and its type in memory."""
    kind = str(entry).rstrip("0123456789")
    if kind == "float":
        return kind, {64: "double"}[entry.bitwidth]
    return kind, "i8" if kind == "bool" else f"i{entry.bitwidth}"


def common(first: Any, second: Any) -> Any:
    if first == second:
        return first
    if isinstance(first, TupleKind) and isinstance(second, TupleKind):
        pairs = zip(first.parts, second.parts, strict=True)
        return TupleKind(tuple(common(*pair) for pair in pairs), first.names)
    if first in _NUMBERS and second in _NUMBERS:
        return max(first, second, key=_NUMBERS.index)
    raise TypeError(f"{first} and {second} have nothing in common")


class Emitter(language.Function):
    def __init__(self, node: ast.FunctionDef, declared: dict[str, None]) -> None:
        super().__init__(node, {}, declared)
        self.types = _Types(self.types, uint="i64")

    def cast(self, value: Value, kind: Any) -> Value:
        if value.kind == kind or {value.kind, kind} == {"int", "uint"}:
            return value._replace(kind=kind)
        if isinstance(kind, TupleKind):
            return self.packed([*map(self.cast, self.parts(value), kind.parts)], kind.names)
        if (value.kind, kind) == ("float", "bool"):
            return self.emit(kind, f"fcmp une {value}, 0.0")
        if (value.kind, kind) == ("uint", "float"):
            return self.emit(kind, f"uitofp {value} to double")
        signed = value._replace(kind="int") if value.kind == "uint" else value
        return super().cast(signed, "int" if kind == "uint" else kind)._replace(kind=kind)

    def packed(self, values: Sequence[Value], names: tuple[str, ...] = (), kind: Any = "") -> Value:
        kind = kind or TupleKind(tuple(value.kind for value in values), names)
        whole = Value(kind, "zeroinitializer", self.types[kind])
        for index, value in enumerate(values):
            whole = self.emit(kind, f"insertvalue {whole}, {value}, {index}")
        return whole

    def parts(self, whole: Any) -> list[Value]:
        kind = whole.kind
        kinds = kind.parts if isinstance(kind, TupleKind) else ["ptr", *["int"] * kind.ndim]
        return [self.emit(part, f"extractvalue {whole}, {k}") for k, part in enumerate(kinds)]

    def field(self, record: Value, kind: Any, offset: int) -> Value:
        place = self.emit("ptr", f"getelementptr i8, {record}, i64 {offset}")
        if isinstance(kind, RawTupleType):
            return place._replace(kind=kind)
        if isinstance(kind, RawArrayType):
            words = ["ptr", *["int"] * kind.ndim]
            return self.packed([self.field(place, w, 8 * k) for k, w in enumerate(words)], (), kind)
        word = "int" if kind == "bool" else kind
        return self.cast(
            self.emit(word, f"load {self.types[word]}, {place}, !invariant.load !{{}}"), kind
        )

    def place(self, array: Any, index: Value) -> tuple[Value, str, str]:
        """The address of an entry, its kind, and its type in memory."""
        (data, *shape), (kind, stored) = self.parts(array), storage_of(array.kind.entry)
        offset = self.constant(0)
        for length, part in zip(shape, self.parts(index) if shape[1:] else [index], strict=True):
            offset = self.emit("int", f"mul {offset}, {length.text}")
            offset = self.emit("int", f"add {offset}, {self.fitted(part, 'int').text}")
        return self.emit("ptr", f"getelementptr {stored}, {data}, {offset}"), kind, stored

    def fitted(self, value: Value, kind: Any) -> Value:
        if common(kind, value.kind) != kind:
            raise TypeError(f"{self.node.name} has {value.kind} where {kind} belongs")
        return self.cast(value, kind)

    def assign(self, name: str, value: Value) -> None:
        super().assign(name, self.fitted(value, self.kinds.get(name, value.kind)))

    def either(self, test: Value, yes: Any, no: Any) -> Value:
        """Only the one that is chosen is computed."""
        first, second, later, end = self.labels(4)
        self.branch(test, first, second)
        one = self.visit(yes)
        self.jump(later, second)
        other = self.visit(no)
        self.kinds[end] = common(one.kind, other.kind)
        for value, following in ((other, later), (one, end)):
            self.assign(end, value)
            self.jump(end, following)
        return self.visit(ast.Name(end))

    def constant(self, value: Any) -> Value:
        if isinstance(value, np.ndarray):
            kind, name = RawArrayType(value.dtype, value.ndim), f"@array.{id(value)}"
            text = "".join(f"\\{byte:02x}" for byte in value.tobytes())
            self.declared[f'{name} = private constant [{value.nbytes} x i8] c"{text}", align 8'] = (
                None
            )
            lengths = "".join(f", i64 {length}" for length in value.shape)
            return Value(kind, f"{{ptr {name}{lengths}}}", self.types[kind])
        if value is None:
            return self.packed([])
        number = super().visit_Constant(ast.Constant(value))
        return self.cast(number, "bool") if isinstance(value, bool) else number

    def compared(self, test: type[ast.cmpop], left: Value, right: Value) -> Value:
        if left.kind != "uint":
            return super().compared(test, left, right)
        how = language.COMPARISONS[test][0].replace("s", "u")
        return self.emit("bool", f"icmp {how} {left}, {right.text}")

    def alike(self, *nodes: Any) -> list[Value]:
        values = [self.visit(node) for node in nodes]
        kind = functools.reduce(common, [value.kind for value in values])
        return [self.cast(value, "int" if kind == "bool" else kind) for value in values]

    def visit_Value(self, node: Value) -> Value:
        return node

    def divided(self, left: Value, right: Value) -> tuple[Value, Value]:
        """The quotient rounded down, and the remainder. The divisor must not be 0."""
        kind, sign = left.kind, "su"[left.kind == "uint"]
        whole, rest = (self.emit(kind, f"{sign}{op} {left}, {right.text}") for op in ("div", "rem"))
        if kind == "uint":
            return whole, rest
        signs = self.emit(kind, f"xor {rest}, {right.text}")
        differ = self.compared(ast.Lt, signs, self.constant(0))
        is_high = self.emit("bool", f"and {differ}, {self.cast(rest, 'bool').text}")
        return (
            self.chosen(is_high, self.emit(kind, f"sub {whole}, 1"), whole),
            self.chosen(is_high, self.emit(kind, f"add {rest}, {right.text}"), rest),
        )
