"""The engine's language, widened to what kernels over raw arrays are written in.

It adds raw arrays and tuples, plain and named tuples, unsigned numbers, and helpers of any module,
which are translated for the kinds of their arguments. All means what it does to Numba, so a helper
serves both, and `and`, `or` and conditional expressions compute only what they need. Numbers have
64 bits. A variable has the kind of its first value, and a later one has to fit that.
"""

from __future__ import annotations

import ast
import builtins
import functools
import inspect
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np

from kermack.engine.language import Value
from kermack.kernels.compiler import only
from kermack.kernels.emitter import Emitter, TupleKind, common, storage_of
from kermack.kernels.random import generator
from kermack.kernels.raw_array import RawArrayType, RawTupleType
from kermack.kernels.recording import is_set
from kermack.kernels.thinning import scratch_memory
from kermack.kernels.timetable import MOST_SLOTS

_WHOLE = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.LShift: "shl"}
_BITWISE = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor"}
_REAL = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_CASTS = {int: "int", np.int64: "int", numba.int64: "int", np.float64: "float"}
_CASTS |= {np.uint64: "uint", numba.uint64: "uint", np.uint32: "uint"}
_ON_STACK = {generator: (np.uint64, 4), scratch_memory: (np.float64, MOST_SLOTS)}
_MATHS = {np.floor: "floor", np.nextafter: "nextafter", abs: "fabs"} | {
    getattr(math, name): name
    for name in ("exp", "log", "log1p", "sin", "cos", "tanh", "sqrt", "copysign", "lgamma")
}


class Translator(Emitter):
    def __init__(self, function: Any, known: dict[Any, Any], declared: dict[str, None]) -> None:
        node: Any = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
        super().__init__(node, declared)
        self.function, self.known = function, known
        self.exits: list[tuple[str, Value]] = []

    @classmethod
    def translate(cls, function: Callable[..., None], kinds: Sequence[Any]) -> str:
        """LLVM's text for `run`, which takes the address of a list of its arguments' addresses."""
        entry, values = cls(function, {}, {}), []
        for index, kind in enumerate(kinds):
            place = entry.emit("ptr", f"getelementptr ptr, ptr %list, i64 {index}")
            values.append(entry.field(entry.emit("ptr", f"load ptr, {place}"), kind, 0))
        entry.called(function, values)
        lines = ["define void @run(ptr %list) {", *entry.lines, "ret void }", *entry.declared]
        return "\n".join(lines)

    def is_constant(self, value: Value) -> bool:
        """Whether an `inline` helper is translated for this very value."""
        return False

    def define(self, name: str, kinds: Sequence[Any], constants: Sequence[Value | None]) -> Any:
        """Add the function to the module. Gives the kind of its result."""
        given = [Value(kind, f"%a{k}", self.types[kind]) for k, kind in enumerate(kinds)]
        for argument, value, constant in zip(self.node.args.args, given, constants, strict=True):
            self.assign(argument.arg, constant or value)
        last = self.node.body[-1]
        ends = isinstance(last, ast.Return) or ast.unparse(last).startswith("while True:")
        self.block(self.node.body if ends else [*self.node.body, ast.Return(None)])
        self.lines.append("unreachable")
        result = functools.reduce(common, [value.kind for _, value in self.exits])
        for label, value in self.exits:
            self.lines.append(f"{label}:")
            self.lines.append(f"ret {self.cast(value, result)}")
        hint = "alwaysinline" if hasattr(self.function, "is_inline") else "noinline"
        head = f"define internal {self.types[result]} {name}({', '.join(map(str, given))})"
        slots = [f"%v.{name} = alloca {self.types[kind]}" for name, kind in self.kinds.items()]
        self.declared["\n".join([f"{head} nounwind {hint} {{", *slots, *self.lines, "}"])] = None
        return result

    def called(self, function: Any, values: list[Value]) -> Value:
        is_copied = function is self.function or hasattr(function, "is_inline")
        kinds = tuple(value.kind for value in values)
        constants = tuple(v if is_copied and self.is_constant(v) else None for v in values)
        if (key := (function, kinds, constants)) not in self.known:
            name = f'@"{function.__name__}.{len(self.known)}"'
            self.known[key] = None  # takes up the number
            own = (type(self) if is_copied else Translator)(function, self.known, self.declared)
            self.known[key] = name, own.define(name, kinds, constants)
        name, result = self.known[key]
        return self.emit(result, f"call {self.types[result]} {name}({', '.join(map(str, values))})")

    def put(self, target: Any, value: Value) -> None:
        if isinstance(target, ast.Tuple):
            for part, own in zip(target.elts, self.parts(value), strict=True):
                self.put(part, own)
        elif isinstance(target, ast.Subscript):
            place, kind, stored = self.place(self.visit(target.value), self.visit(target.slice))
            value = self.cast(value, kind)
            if stored != value.type:
                value = self.emit(
                    kind, f"{'zext' if kind == 'bool' else 'trunc'} {value} to {stored}"
                )
            self.lines.append(f"store {stored} {value.text}, {place}")
        else:
            self.assign(target.id, value)

    def outer(self, node: Any) -> Any:
        """What a name or a dotted name stands for in the module, or None for anything else."""
        if isinstance(node, ast.Attribute):
            home = self.outer(node.value)
            return None if home is None else getattr(home, node.attr)
        if not isinstance(node, ast.Name) or node.id in self.kinds:
            return None
        if node.id in self.function.__code__.co_varnames + self.function.__code__.co_freevars:
            raise NameError(f"{self.node.name} reads {node.id} above its first assignment")
        return {**vars(builtins), **self.function.__globals__}[node.id]

    def visit_Constant(self, node: ast.Constant) -> Value:
        return self.constant(node.value)

    def visit_Name(self, node: ast.Name) -> Value:
        return (
            super().visit_Name(node) if node.id in self.kinds else self.constant(self.outer(node))
        )

    def visit_Attribute(self, node: ast.Attribute) -> Value:
        if (found := self.outer(node)) is not None:
            return self.constant(found)
        whole = self.visit(node.value)
        if isinstance(whole.kind, RawArrayType) and node.attr == "shape":
            return self.packed(self.parts(whole)[1:])
        if isinstance(whole.kind, TupleKind):
            return self.parts(whole)[whole.kind.names.index(node.attr)]
        kind = whole.kind.typeof(node.attr)
        kind = kind if isinstance(kind, RawArrayType | RawTupleType) else storage_of(kind)[0]
        return self.field(whole, kind, whole.kind.offset(node.attr))

    def visit_Tuple(self, node: ast.Tuple) -> Value:
        return self.packed([self.visit(part) for part in node.elts])

    def visit_Subscript(self, node: ast.Subscript) -> Value:
        whole = self.visit(node.value)
        if isinstance(whole.kind, TupleKind):
            return self.parts(whole)[int(ast.literal_eval(node.slice))]
        place, kind, stored = self.place(whole, self.visit(node.slice))
        value = self.emit(kind, f"load {stored}, {place}")
        if stored == value.type:
            return value
        if kind == "bool":
            return self.emit(kind, f"icmp ne i8 {value.text}, 0")
        return self.emit(kind, f"{'sz'[kind == 'uint']}ext {stored} {value.text} to i64")

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self.put(target, value)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> None:
        self.put(node.target, self.visit(node.value or node.annotation))

    def visit_AugAssign(self, node: Any) -> None:
        target = node.target
        if isinstance(target, ast.Subscript):
            target = ast.Subscript(self.visit(target.value), self.visit(target.slice))
        self.put(target, self.visit(ast.BinOp(target, node.op, node.value)))

    def visit_Return(self, node: ast.Return) -> None:
        value = self.visit(node.value or ast.Constant(None))
        self.exits.append((self.labels(1)[0], value))
        self.jump(self.exits[-1][0])

    def visit_While(self, node: ast.While) -> None:
        if node.orelse:
            self.generic_visit(node)
        super().visit_While(node)

    def visit_For(self, node: Any) -> None:
        kind = self.outer(getattr(node.iter, "func", None))
        if node.orelse or kind not in (range, only):
            self.generic_visit(node)
        given = node.iter.args if node.iter.args[1:] else [ast.Constant(0), *node.iter.args]
        if kind is only:
            given = [chosen := self.visit(given[0]), ast.BinOp(chosen, ast.Add(), ast.Constant(1))]
        start, stop = (self.fitted(self.visit(end), "int") for end in given[:2])
        step, counter = ast.literal_eval(given[2]) if given[2:] else 1, ast.Name(self.labels(1)[0])
        self.assign(counter.id, start)
        self.loop(
            ast.Compare(counter, [ast.Lt() if step > 0 else ast.Gt()], [stop]),  # type: ignore[list-item]
            [ast.Assign([node.target], counter), *node.body],
            [ast.AugAssign(counter, ast.Add(), ast.Constant(step))],
        )

    def visit_IfExp(self, node: ast.IfExp) -> Value:
        return self.either(self.visit(node.test), node.body, node.orelse)

    def visit_BoolOp(self, node: ast.BoolOp) -> Value:
        first = self.visit(node.values[0])
        rest = ast.BoolOp(node.op, node.values[1:]) if node.values[2:] else node.values[1]
        return self.either(
            first, *((first, rest) if isinstance(node.op, ast.Or) else (rest, first))
        )

    def visit_Compare(self, node: ast.Compare) -> Value:
        left, right = self.visit(node.left), self.visit(node.comparators[0])
        holds = self.compared(type(node.ops[0]), *self.alike(left, right))
        rest = ast.Compare(right, node.ops[1:], node.comparators[1:])
        return self.either(holds, rest, holds) if rest.ops else holds

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Value:
        if not isinstance(node.op, ast.Not | ast.USub):
            self.generic_visit(node)
        return super().visit_UnaryOp(node)

    def visit_BinOp(self, node: ast.BinOp) -> Value:
        first, second, how = self.visit(node.left), self.visit(node.right), type(node.op)
        if how in _BITWISE and first.kind == second.kind == "bool":
            return self.emit("bool", f"{_BITWISE[how]} {first}, {second.text}")
        left, right = self.alike(first, second)
        if left.kind == "float" and how is ast.Pow:
            return self.intrinsic("pow", "float", left, right)
        if left.kind == "float" or how is ast.Div:
            left, right = self.cast(left, "float"), self.cast(right, "float")
            return self.emit("float", f"{_REAL[how]} {left}, {right.text}")
        if how is ast.RShift:
            return self.emit(first.kind, f"{'al'[first.kind == 'uint']}shr {left}, {right.text}")
        if how in (ast.FloorDiv, ast.Mod):
            return self.divided(left, right)[how is ast.Mod]
        return self.emit(left.kind, f"{(_WHOLE | _BITWISE)[how]} {left}, {right.text}")

    def visit_Call(self, node: Any) -> Value:
        function = self.outer(node.func)
        if function is None and ast.unparse(node).endswith(".view(np.int64)"):
            return self.emit("int", f"bitcast {self.visit(node.func.value)} to i64")
        if function is None or node.keywords:
            self.generic_visit(node)
        values = [self.visit(argument) for argument in node.args]
        if function in _CASTS:
            value = self.cast(values[0], _CASTS[function])
            return (
                self.emit("uint", f"and {value}, {2**32 - 1}") if function is np.uint32 else value
            )
        if function in _MATHS:
            numbers = [self.cast(value, "float") for value in values]
            if function is abs and numbers != values:
                self.generic_visit(node)
            return self.intrinsic(_MATHS[function], "float", *numbers)
        if function in (min, max):
            best, *others = self.alike(*values)
            for other in others:
                is_beyond = self.compared(ast.Lt if function is min else ast.Gt, other, best)
                best = self.chosen(is_beyond, other, best)
            return best
        if function is len:
            return self.parts(values[0])[1]
        if function is is_set:
            flag = f"load atomic i64, {self.parts(values[0])[0]} monotonic, align 8"
            return self.cast(self.emit("int", flag), "bool")
        if function in _ON_STACK:
            (dtype, length), room = _ON_STACK[function], self.labels(1)[0]
            self.kinds[room] = f"[{length} x i64]"
            parts = [Value("ptr", f"%v.{room}", "ptr"), self.constant(length)]
            return self.packed(parts, (), RawArrayType(np.dtype(dtype), 1))
        if hasattr(function, "_fields"):
            return self.packed(values, function._fields)
        if not hasattr(function, "py_func"):
            self.generic_visit(node)
        return self.called(function.py_func, values)
