"""The part of Python that the engine turns into machine code, and its translation to LLVM.

Numba takes seconds to compile and a quarter of one to load, which a first answer cannot afford.

A function takes arguments of type `int`, `float`, `Floats`, `Lanes` or `Ints`, and returns `int`.
A variable keeps the type of its first value. There are `for` over a `range`, `while`, `if`, and
calls of the functions below, of `math`, and of earlier functions in the same source. `a[k:]` is
the array from entry k on. Both sides of `and`, `or` and a conditional expression are computed.
Arithmetic is IEEE's, and nothing checks an index. An `int` has 64 bits, `>>` shifts zeros in, and
only `wrapping` may overflow. No two array arguments may overlap where one is written, nor may an
argument be reached through an address.

A `for` over a tuple of whole numbers is written out, as is one over the `range` of its variable.
Such a variable can index a dictionary, made with `{}`, whose entries stay in registers.

An entry of `Lanes` is one number, or one for each of several problems that are solved side by
side in vector registers. Arithmetic goes lane by lane, and `if` asks whether any lane is true.
With several lanes, `words` gives their bits as whole numbers, whose arithmetic wraps around.
"""

from __future__ import annotations

import ast
import struct
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

Floats = Any
Lanes = Any
Ints = Any


def floats_at(address: int) -> Floats:
    raise NotImplementedError("only in machine code")


def lanes_at(address: int) -> Lanes:
    raise NotImplementedError("only in machine code")


def lanes(value: float) -> float:
    """The same in every lane."""
    raise NotImplementedError("only in machine code")


def largest(value: float) -> float:
    """Of the lanes, or NaN if one is."""
    raise NotImplementedError("only in machine code")


def which(holds: Any) -> int:
    """A bit for each of several lanes, the first one lowest."""
    raise NotImplementedError("only in machine code")


def trailing_zeros(value: int) -> int:
    return (value & -value).bit_length() - 1


def ints_at(address: int) -> Ints:
    raise NotImplementedError("only in machine code")


def call(address: int, *arguments: Any) -> int:
    raise NotImplementedError("only in machine code")


def fused(factor: Any, other: Any, added: Any) -> Any:
    """The product plus `added`, in one instruction where the processor has it."""
    return factor * other + added


def wrapping(factor: int, other: int, added: int) -> int:
    """The product plus `added`, modulo 2^64."""
    raise NotImplementedError("only in machine code")


_ENTRIES = {"Floats": "float", "Lanes": "lanes", "Ints": "int"}
_OF_ONE_LANE = {"lanes": "float", "mask": "bool", "words": "int"}
_ARITHMETIC = {
    ast.Add: ("add nsw", "fadd"),
    ast.Sub: ("sub nsw", "fsub"),
    ast.Mult: ("mul nsw", "fmul"),
    ast.Mod: ("srem", "frem"),
    ast.Div: ("", "fdiv"),
    ast.BitXor: ("xor", ""),
    ast.BitOr: ("or", ""),
    ast.BitAnd: ("and", ""),
    ast.RShift: ("lshr", ""),
    ast.LShift: ("shl", ""),
}
COMPARISONS = {
    ast.Lt: ("slt", "olt"),
    ast.LtE: ("sle", "ole"),
    ast.Gt: ("sgt", "ogt"),
    ast.GtE: ("sge", "oge"),
    ast.Eq: ("eq", "oeq"),
    ast.NotEq: ("ne", "une"),
}
_INTRINSICS = {name: name for name in ("exp", "log", "sin", "cos", "sqrt", "floor")}
_INTRINSICS |= {"power": "pow", "abs": "fabs", "fused": "fmuladd"}
_LIBRARY = ("tanh", "expm1", "log1p", "lgamma", "nextafter")


class Value(NamedTuple):
    kind: str
    text: str
    type: str

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


def translate(source: str, constants: Mapping[str, Any]) -> str:
    """LLVM's text for the source's functions. `constants` has its global numbers, and LANES."""
    declared: dict[str, None] = {}
    functions = [
        Function(node, constants, declared).text()
        for node in ast.parse(source).body
        if isinstance(node, ast.FunctionDef)
    ]
    return "\n".join([*functions, *declared])


class Function(ast.NodeVisitor):
    def __init__(
        self, node: ast.FunctionDef, constants: Mapping[str, Any], declared: dict[str, None]
    ) -> None:
        self.node, self.constants, self.declared = node, constants, declared
        self.count = count = constants.get("LANES", 1)
        self.types = {"int": "i64", "float": "double", "bool": "i1"} | dict.fromkeys(
            _ENTRIES, "ptr"
        )
        self.types |= {"lanes": f"<{count} x double>", "mask": f"<{count} x i1>"}
        self.types["words"] = f"<{count} x i64>"
        self.entries = _ENTRIES | ({"Lanes": "float"} if count == 1 else {})
        self.lines: list[str] = []
        self.kinds: dict[str, str] = {}
        self.loops: list[tuple[str, str]] = []
        self.fixed: dict[str, int] = {}
        self.dictionaries: set[str] = set()

    def text(self) -> str:
        kinds = {a.arg: ast.unparse(a.annotation) for a in self.node.args.args if a.annotation}
        for name, kind in kinds.items():
            self.assign(name, Value(kind, f"%a.{name}", self.types[kind]))
        self.block(self.node.body)
        head = ", ".join(
            f"{self.types[kind]}{' noalias' * (kind in _ENTRIES)} %a.{name}"
            for name, kind in kinds.items()
        )
        slots = [f"%v.{name} = alloca {self.types[kind]}" for name, kind in self.kinds.items()]
        # Only private functions are copied into their callers, since that takes long.
        hint = "alwaysinline" if self.node.name.startswith("_") else "noinline"
        linkage = "internal" * self.node.name.startswith("_")
        head = f"define {linkage} i64 @{self.node.name}({head}) nounwind {hint} {{"
        return "\n".join([head, *slots, *self.lines, "ret i64 0", "}"])

    def emit(self, kind: str, instruction: str) -> Value:
        self.lines.append(f"%t{len(self.lines)} = {instruction}")
        return Value(kind, f"%t{len(self.lines) - 1}", self.types[kind])

    def labels(self, count: int) -> list[str]:
        self.lines.append("")
        return [f"b{len(self.lines)}.{k}" for k in range(count)]

    def jump(self, to: str, then: str | None = None) -> None:
        self.lines += [f"br label %{to}", f"{then or self.labels(1)[0]}:"]

    def branch(self, condition: Value, yes: str, no: str) -> None:
        self.lines += [f"br {self.cast(condition, 'bool')}, label %{yes}, label %{no}", f"{yes}:"]

    def cast(self, value: Value, kind: str) -> Value:
        if value.kind == kind:
            return value
        if kind in _OF_ONE_LANE:
            whole = self.types[kind]
            if value.kind == "mask":
                return self.emit(kind, f"uitofp {value} to {whole}")
            one = self.cast(value, _OF_ONE_LANE[kind])
            first = self.emit(kind, f"insertelement {whole} poison, {one}, i32 0")
            return self.emit(
                kind, f"shufflevector {first}, {whole} poison, <{self.count} x i32> zeroinitializer"
            )
        if value.kind == "mask":
            return self.cast(self.intrinsic("vector.reduce.or", "bool", value), kind)
        instruction = {
            ("int", "float"): f"sitofp {value} to double",
            ("float", "int"): f"fptosi {value} to i64",
            ("bool", "float"): f"uitofp {value} to double",
            ("bool", "int"): f"zext {value} to i64",
            ("int", "bool"): f"icmp ne {value}, 0",
        }[value.kind, kind]
        return self.emit(kind, instruction)

    def alike(self, *nodes: ast.expr) -> list[Value]:
        values = [self.visit(node) for node in nodes]
        kinds = {value.kind for value in values}
        kind = "lanes" if kinds & {"lanes", "mask"} else "float" if "float" in kinds else "int"
        return [self.cast(value, "words" if "words" in kinds else kind) for value in values]

    def intrinsic(self, name: str, kind: str, *values: Value) -> Value:
        suffix = {"float": "f64", "lanes": f"v{self.count}f64", "mask": f"v{self.count}i1"}
        suffix["int"] = "i64"
        name = name if name in _LIBRARY else f"llvm.{name}.{suffix[values[0].kind]}"
        head, signature = f"{self.types[kind]} @{name}", ", ".join(value.type for value in values)
        self.declared[f"declare {head}({signature}) nounwind readnone"] = None
        return self.emit(kind, f"call {head}({', '.join(map(str, values))})")

    def compared(self, test: type[ast.cmpop], left: Value, right: Value) -> Value:
        is_real = left.kind != "int"
        instruction = f"{'if'[is_real]}cmp {COMPARISONS[test][is_real]} {left}, {right.text}"
        return self.emit("mask" if left.kind == "lanes" else "bool", instruction)

    def chosen(self, test: Value, yes: Value, no: Value) -> Value:
        if test.kind == "mask":
            yes, no = self.cast(yes, "lanes"), self.cast(no, "lanes")
        else:
            test = self.cast(test, "bool")
        return self.emit(yes.kind, f"select {test}, {yes}, {no}")

    def assign(self, name: str, value: Value) -> None:
        kind = self.kinds.setdefault(name, value.kind)
        self.lines.append(f"store {self.cast(value, kind)}, ptr %v.{name}")

    def entry(self, array: ast.expr, index: ast.expr) -> Value:
        base, offset = self.visit(array), self.visit(index)
        element = self.types[self.entries[base.kind]]
        return self.emit(base.kind, f"getelementptr inbounds {element}, {base}, {offset}")

    def block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self.visit(statement)

    def generic_visit(self, node: ast.AST) -> Any:
        raise SyntaxError(f"not in the engine's language: {ast.unparse(node)}")

    def visit_Expr(self, node: ast.Expr) -> None:
        if not isinstance(node.value, ast.Constant):
            self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        if isinstance(node.value, ast.Dict):
            self.dictionaries.add(ast.unparse(node.targets[0]))
            return
        value = self.visit(node.value)
        for target in map(self.variable, node.targets):
            if isinstance(target, ast.Subscript):
                place = self.entry(target.value, target.slice)
                self.lines.append(
                    f"store {self.cast(value, self.entries[place.kind])}, {place}, align 8"
                )
            else:
                self.assign(ast.unparse(target), value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        self.visit(ast.Assign([node.target], ast.BinOp(node.target, node.op, node.value)))

    def visit_Return(self, node: ast.Return) -> None:
        assert node.value
        self.lines.append(f"ret {self.cast(self.visit(node.value), 'int')}")
        self.lines.append(f"{self.labels(1)[0]}:")

    def visit_If(self, node: ast.If) -> None:
        yes, no, end = self.labels(3)
        self.branch(self.visit(node.test), yes, no)
        self.block(node.body)
        self.jump(end, no)
        self.block(node.orelse)
        self.jump(end, end)

    def loop(self, test: ast.expr, body: list[ast.stmt], increment: list[ast.stmt]) -> None:
        head, inside, again, end = self.labels(4)
        self.jump(head, head)
        self.branch(self.visit(test), inside, end)
        self.loops.append((again, end))
        self.block(body)
        self.loops.pop()
        self.jump(again, again)
        self.block(increment)
        self.jump(head, end)

    def visit_While(self, node: ast.While) -> None:
        self.loop(node.test, node.body, [])

    def visit_For(self, node: ast.For) -> None:
        assert isinstance(node.target, ast.Name)
        if isinstance(node.iter, ast.Tuple):
            return self.unrolled(node.target.id, ast.literal_eval(node.iter), node.body)
        assert isinstance(node.iter, ast.Call)
        if (count := self.fixed.get(ast.unparse(node.iter.args[0]))) and not node.iter.args[1:]:
            return self.unrolled(node.target.id, range(count), node.body)
        given = node.iter.args if len(node.iter.args) > 1 else [ast.Constant(0), *node.iter.args]
        start, stop, step = [*given, ast.Constant(1)][:3]
        limit = ast.Name(self.labels(1)[0])
        self.assign(limit.id, self.visit(stop))
        self.assign(node.target.id, self.visit(start))
        test = ast.Compare(node.target, [ast.Lt()], [limit])
        return self.loop(test, node.body, [ast.AugAssign(node.target, ast.Add(), step)])

    def unrolled(self, name: str, values: Iterable[int], body: list[ast.stmt]) -> None:
        for self.fixed[name] in values:
            self.block(body)

    def variable(self, node: ast.expr) -> ast.expr:
        """An entry of a dictionary is a variable of its own."""
        if isinstance(node, ast.Subscript) and ast.unparse(node.value) in self.dictionaries:
            return ast.Name(f"{ast.unparse(node.value)}.{self.fixed[ast.unparse(node.slice)]}")
        return node

    def visit_Continue(self, node: ast.Continue) -> None:
        self.jump(self.loops[-1][0])

    def visit_Break(self, node: ast.Break) -> None:
        self.jump(self.loops[-1][1])

    def visit_Constant(self, node: ast.Constant) -> Value:
        if isinstance(node.value, float):
            return Value("float", "0x" + struct.pack(">d", node.value).hex(), "double")
        assert isinstance(node.value, int)
        return Value("int", str(int(node.value)), "i64")

    def visit_Name(self, node: ast.Name) -> Value:
        if (kind := self.kinds.get(node.id)) is None:
            return self.visit(ast.Constant({**self.constants, **self.fixed}[node.id]))
        return self.emit(kind, f"load {self.types[kind]}, ptr %v.{node.id}")

    def visit_Subscript(self, node: ast.Subscript) -> Value:
        if (own := self.variable(node)) is not node:
            return self.visit(own)
        if isinstance(node.slice, ast.Slice) and node.slice.lower:
            return self.entry(node.value, node.slice.lower)
        place = self.entry(node.value, node.slice)
        kind = self.entries[place.kind]
        return self.emit(kind, f"load {self.types[kind]}, {place}, align 8")

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Value:
        value = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return self.emit("bool", f"xor {self.cast(value, 'bool')}, true")
        negative = f"sub i64 0, {value.text}" if value.kind == "int" else f"fneg {value}"
        return self.emit(value.kind, negative)

    def visit_BinOp(self, node: ast.BinOp) -> Value:
        left, right = self.alike(node.left, node.right)
        if isinstance(node.op, ast.Div) and left.kind == "int":
            left, right = self.cast(left, "float"), self.cast(right, "float")
        operation = _ARITHMETIC[type(node.op)][left.kind not in ("int", "words")]
        operation = operation.removesuffix(" nsw" * (left.kind == "words"))
        return self.emit(left.kind, f"{operation} {left}, {right.text}")

    def visit_BoolOp(self, node: ast.BoolOp) -> Value:
        values = [self.visit(value) for value in node.values]
        kind = "mask" if any(value.kind == "mask" for value in values) else "bool"
        result, *others = [self.cast(value, kind) for value in values]
        for other in others:
            result = self.emit(kind, f"{type(node.op).__name__.lower()} {result}, {other.text}")
        return result

    def visit_Compare(self, node: ast.Compare) -> Value:
        return self.compared(type(node.ops[0]), *self.alike(node.left, *node.comparators))

    def visit_IfExp(self, node: ast.IfExp) -> Value:
        return self.chosen(self.visit(node.test), *self.alike(node.body, node.orelse))

    def visit_Call(self, node: ast.Call) -> Value:
        name = ast.unparse(node.func).removeprefix("math.")
        if name in ("min", "max"):  # the first, unless the second is beyond it
            first, second = self.alike(*node.args)
            is_beyond = self.compared(ast.Lt if name == "min" else ast.Gt, second, first)
            return self.chosen(is_beyond, second, first)
        if name in _INTRINSICS or name in _LIBRARY:
            *values, _ = self.alike(*node.args, ast.Constant(0.0))
            result = values[0]
            if name in _INTRINSICS or result.kind == "float":
                return self.intrinsic(_INTRINSICS.get(name, name), result.kind, *values)
            for lane in range(self.count):
                one = self.emit("float", f"extractelement {result}, i32 {lane}")
                one = self.intrinsic(name, "float", one)
                result = self.emit("lanes", f"insertelement {result}, {one}, i32 {lane}")
            return result
        values = [self.visit(argument) for argument in node.args]
        if name == "lanes":
            return self.cast(values[0], self.entries["Lanes"])
        if name == "int":
            return self.cast(values[0], "int")
        if name in ("words", "from_words"):
            kind = "words" if name == "words" else "lanes"
            return self.emit(kind, f"bitcast {values[0]} to {self.types[kind]}")
        if name == "which":
            packed = self.emit("int", f"bitcast {values[0]} to i{self.count}")
            return self.emit("int", f"zext i{self.count} {packed.text} to i64")
        if name == "trailing_zeros":
            return self.intrinsic("cttz", "int", values[0], Value("bool", "false", "i1"))
        if name == "largest":
            is_one = values[0].kind == "float"
            return (
                values[0] if is_one else self.intrinsic("vector.reduce.fmaximum", "float", *values)
            )
        if name == "wrapping":
            product = self.emit("int", f"mul {values[0]}, {values[1].text}")
            return self.emit("int", f"add {product}, {values[2].text}")
        callee = f"@{name}"
        if name in ("floats_at", "lanes_at", "ints_at", "call"):
            kind = "Ints" if name == "call" else name.removesuffix("_at").title()
            pointer = self.emit(kind, f"inttoptr {values.pop(0)} to ptr")
            if name != "call":
                return pointer
            callee = pointer.text
        return self.emit("int", f"call i64 {callee}({', '.join(map(str, values))})")
