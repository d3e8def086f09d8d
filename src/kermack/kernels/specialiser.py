"""The `dialect` with a model's structure written in, for a kernel that all models share.

A field that is annotated `Fixed` becomes a constant. What follows from constants is worked out
here, and a loop between two of them is written out, in the kernel and its `inline` helpers. The
arithmetic stays as it is, so the runs are the same to the last bit.

A variable stays a constant only if its function assigns it in one place. So a kernel gives each
such loop a counter of its own; one that shares a name is still right, but slower.
"""

from __future__ import annotations

import ast
import operator
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kermack.engine.language import Value
from kermack.kernels.compiler import only
from kermack.kernels.dialect import Translator

# For each `Fixed` field: its table's place among the tables, its name, type, shape and entries.
Structure = tuple[tuple[int, str, str, tuple[int, ...], tuple[int, ...]], ...]

_MOST_ENTRIES = 500  # beyond, compiling takes seconds and gains little
_FOLDED = {ast.Add: operator.add, ast.Sub: operator.sub}


def structure_of(tables: Sequence[Any]) -> Structure:
    """Empty if it is too large to write out."""
    fields = [
        (place, name, getattr(table, name))
        for place, table in enumerate(tables)
        for name, kind in getattr(table, "__annotations__", {}).items()
        if getattr(kind, "__forward_arg__", "") == "Fixed"
    ]
    if sum(array.size for *_, array in fields) > _MOST_ENTRIES:
        return ()
    return tuple(
        (place, name, array.dtype.str, array.shape, tuple(array.ravel().tolist()))
        for place, name, array in fields
    )


def specialised(structure: Structure, kinds: Sequence[Any]) -> type[Translator]:
    """The translator for a structure. Its tables have these `kinds`, which must all differ."""
    fields = {
        (kinds[place], name): np.array(numbers, dtype).reshape(shape)
        for place, name, dtype, shape, numbers in structure
    }
    return type("Specialised", (_Specialiser,), {"fixed_fields": fields, "arrays": {}})


def _number(value: Value) -> int | None:
    return int(value.text) if value.kind == "int" and value.text[0] != "%" else None


class _Specialiser(Translator):
    fixed_fields: Mapping[tuple[Any, str], np.ndarray]
    arrays: dict[str, np.ndarray]  # by their text in LLVM

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.constant_of: dict[str, Value] = {}
        self.stores = Counter(argument.arg for argument in self.node.args.args)
        for node in ast.walk(self.node):
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.stores[node.id] += 1

    def is_constant(self, value: Value) -> bool:
        return _number(value) is not None or value.text in self.arrays

    def assign(self, name: str, value: Value) -> None:
        super().assign(name, value)
        if self.stores[name] == 1 and self.is_constant(value):
            self.constant_of[name] = value

    def block(self, statements: list[ast.stmt]) -> None:
        """After a block, nobody knows whether its assignments were reached."""
        before = dict(self.constant_of)
        super().block(statements)
        self.constant_of = before

    def parts(self, whole: Any) -> list[Value]:
        found = super().parts(whole)
        if whole.text in self.arrays:
            found[1:] = map(self.constant, self.arrays[whole.text].shape)
        return found

    def visit_Name(self, node: ast.Name) -> Value:
        return self.constant_of.get(node.id) or super().visit_Name(node)

    def visit_Attribute(self, node: Any) -> Value:
        array = self.fixed_fields.get((self.kinds.get(ast.unparse(node.value)), node.attr))
        if array is None:
            return super().visit_Attribute(node)
        value = self.constant(array)
        self.arrays[value.text] = array
        return value

    def visit_Subscript(self, node: Any) -> Value:
        whole = self.visit(node.value)
        if (array := self.arrays.get(whole.text)) is None:
            return super().visit_Subscript(ast.Subscript(whole, node.slice))
        given = [self.visit(part) for part in getattr(node.slice, "elts", [node.slice])]
        index = tuple(map(_number, given))
        # An index can be out of range in a branch that is never taken.
        if all(at in range(length) for at, length in zip(index, array.shape, strict=True)):
            return self.constant(int(array[index]))
        at: Any = self.packed(given) if given[1:] else given[0]
        return super().visit_Subscript(ast.Subscript(whole, at))

    def visit_BinOp(self, node: Any) -> Value:
        first, second = self.visit(node.left), self.visit(node.right)
        left, right = _number(first), _number(second)
        if left is None or right is None or type(node.op) not in _FOLDED:
            return super().visit_BinOp(ast.BinOp(first, node.op, second))
        return self.constant(_FOLDED[type(node.op)](left, right))

    def visit_For(self, node: Any) -> None:
        given = [self.visit(argument) for argument in getattr(node.iter, "args", [])]
        numbers: list[Any] = [*map(_number, given)]
        kind, body = self.outer(getattr(node.iter, "func", None)), node.body
        if kind is only:
            is_chosen = ast.Compare(ast.Name(node.target.id), [ast.Eq()], [given[0]])
            numbers, body = numbers[1:], [ast.If(is_chosen, [*body, ast.Break()], [])]
        if None in numbers or kind not in (only, range) or node.orelse:
            call = ast.Call(node.iter.func, [*given[:2], *node.iter.args[2:]], [])
            return super().visit_For(ast.For(node.target, call, node.body, node.orelse))
        end = self.labels(1)[0]
        for number in range(*numbers):
            again = self.labels(1)[0]
            value: Any = self.constant(number)
            self.loops.append((again, end))
            self.block([ast.Assign([node.target], value), *body])
            self.loops.pop()
            self.jump(again, again)
        return self.jump(end, end)
