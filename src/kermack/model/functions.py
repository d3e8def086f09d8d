"""The functions of the model language that SymPy lacks, or simplifies too eagerly.

A condition is a number, 1 or 0, so `beta*(t < 10)` needs no special case anywhere.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, ClassVar

import sympy
from sympy import Expr, S

# The assumption keeps time distinct from a user's own name `t`.
TIME = sympy.Symbol("t", real=True)
ORIGIN = sympy.Symbol("the middle of the piece")  # where a series is followed as a polynomial


class Step(sympy.Function):
    """A function that is constant between its jumps."""

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return S.Zero


class Comparison(Step):
    sign: ClassVar[str]
    holds: ClassVar[Callable[[Any, Any], Any]]

    @classmethod
    def eval(cls, left: Expr, right: Expr) -> Expr | None:
        if left.is_Number and right.is_Number:
            return S(int(cls.holds(float(left), float(right))))
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"({printer._print(self.args[0])} {self.sign} {printer._print(self.args[1])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        sign = {"<=": r"\le", "==": "="}.get(self.sign, self.sign)
        return rf"\left[{printer._print(self.args[0])} {sign} {printer._print(self.args[1])}\right]"


class Less(Comparison):
    sign, holds = "<", operator.lt


class AtMost(Comparison):
    sign, holds = "<=", operator.le


class Equal(Comparison):
    sign, holds = "==", operator.eq


class Floor(Step):
    @classmethod
    def eval(cls, value: Expr) -> Expr | None:
        return sympy.floor(value) if value.is_Number else None

    def _sympystr(self, printer: Any) -> str:
        return f"floor({printer._print(self.args[0])})"


class If(sympy.Function):
    """`If(condition, a, b)` is `a` where the condition is not 0."""

    @classmethod
    def eval(cls, condition: Expr, then: Expr, otherwise: Expr) -> Expr | None:
        if condition.is_Number:
            return otherwise if condition.is_zero else then
        return then if then == otherwise else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        condition, then, otherwise = self.args
        return If(condition, then.diff(symbol), otherwise.diff(symbol))

    def _sympystr(self, printer: Any) -> str:
        return f"if({', '.join(printer._print(arg) for arg in self.args)})"


# It always holds, but what stands under it is never multiplied out.
WHOLE = Equal(ORIGIN, ORIGIN)


def is_condition(value: Expr) -> bool:
    """Whether the value can only be 0 or 1."""
    if isinstance(value, If):
        return all(is_condition(branch) for branch in value.args[1:])
    return isinstance(value, Comparison) or value in (S.Zero, S.One)


def truth(value: Expr) -> Expr:
    return value if is_condition(value) else negation(Equal(value, S.Zero))


def negation(value: Expr) -> Expr:
    return If(truth(value), S.Zero, S.One)


def both(left: Expr, right: Expr) -> Expr:
    return If(truth(left), truth(right), S.Zero)


def either(left: Expr, right: Expr) -> Expr:
    return If(truth(left), S.One, truth(right))


def minimum(left: Expr, right: Expr) -> Expr:
    return If(Less(right, left), right, left)


def maximum(left: Expr, right: Expr) -> Expr:
    return If(Less(left, right), right, left)


def absolute(value: Expr) -> Expr:
    return If(Less(value, S.Zero), -value, value)


def modulo(value: Expr, period: Expr) -> Expr:
    return value - period * Floor(value / period)


COMPARISONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "<": Less,
    "<=": AtMost,
    ">": lambda left, right: Less(right, left),
    ">=": lambda left, right: AtMost(right, left),
    "==": Equal,
    "!=": lambda left, right: negation(Equal(left, right)),
}


def power(base: Expr, exponent: Expr) -> Expr:
    """`base ** exponent`, in floating point where exact numbers could grow without bound."""
    if exponent.is_Number:
        coefficient = base.as_coeff_Mul()[0]
        exact_bits = 0
        if coefficient.is_Rational:
            exact_bits = abs(coefficient.p).bit_length() + coefficient.q.bit_length()
        if abs(exponent) * max(exact_bits, 1) > 4000 or (
            exponent.is_Rational and exponent.q > 4 and abs(coefficient) != 1
        ):
            exponent = sympy.Float(exponent, 17)
    return base**exponent


def exact(value: float) -> Expr:
    """The shortest decimal that gives this float, as an exact number."""
    return sympy.Rational(repr(float(value)))


def nodes(*expressions: Expr) -> list[Expr]:
    """Every distinct subexpression, children before parents."""
    seen: dict[Expr, None] = {}
    stack = [(expression, False) for expression in reversed(expressions)]
    while stack:
        node, opened = stack.pop()
        if opened:
            seen[node] = None
        elif node not in seen:
            stack.append((node, True))
            stack.extend((argument, False) for argument in reversed(node.args))
    return list(seen)
