"""From a syntax tree to a SymPy expression, with every name checked."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import sympy
from lark import Token, Tree
from sympy import Expr

from kermack.errors import InputError, SourceLocation, nearest, unknown
from kermack.model import functions as fn
from kermack.model.grammar import canonical, parse, spelled_out, undotted


def exponential(exponent: Expr) -> Expr:
    """SymPy turns exp(n*log(2)) into the exact 2^n, which for a large n never finishes."""
    terms = [
        term * sympy.Float(1, 17)
        if term.has(sympy.log) and abs(term.as_coeff_Mul()[0]) > 100
        else term
        for term in sympy.Add.make_args(exponent)
    ]
    return sympy.exp(sympy.Add(*terms))


# name: (number of arguments, or None for two and more; builder)
_FUNCTIONS: dict[str, tuple[int | None, Callable[..., Expr]]] = {
    "exp": (1, exponential),
    "log": (1, sympy.log),
    "ln": (1, sympy.log),
    "sqrt": (1, sympy.sqrt),
    "sin": (1, sympy.sin),
    "cos": (1, sympy.cos),
    "tanh": (1, sympy.tanh),
    "abs": (1, fn.absolute),
    "floor": (1, fn.Floor),
    "mod": (2, fn.modulo),
    "if": (3, lambda condition, then, otherwise: fn.If(fn.truth(condition), then, otherwise)),
    "min": (None, lambda *values: balanced(fn.minimum, values)),
    "max": (None, lambda *values: balanced(fn.maximum, values)),
}
_BOUNDED: dict[type, Callable[..., Expr]] = {sympy.Pow: fn.power, sympy.exp: exponential}
CONSTANTS = {"t": fn.TIME, "pi": sympy.pi, "π": sympy.pi}
_SIGNS = {"≤": "<=", "≥": ">=", "≠": "!="}
_MAX_SIZE = 50_000
_MAX_LEVELS = 100
_MAX_BITS = 14_000  # of an exact number; Python refuses to print a longer one

Sizes = dict[Expr, tuple[int, int]]  # the parts and the levels of each expression


def balanced(combine: Callable[[Expr, Expr], Expr], values: Any) -> Expr:
    """Fold as a balanced tree, so that a long list does not nest deeply."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return combine(balanced(combine, values[:half]), balanced(combine, values[half:]))


def read_expression(text: str, names: Collection[str], place: SourceLocation | None = None) -> Expr:
    """The expression in `text`, which may use `names`. `place` is the line that holds it."""
    place = place or SourceLocation()
    place = SourceLocation(place.file, place.line, undotted(text, names))
    return build(parse(place, "expression"), names, place)


def build(tree: Tree[Token], names: Collection[str], place: SourceLocation) -> Expr:
    return _Builder(names, place).visit(tree)


def check_size(expression: Expr, place: SourceLocation, known: Sizes | None = None) -> None:
    """Refuse an expression whose shared parts would be too much work once written out.

    `known` keeps the parts that are measured, for a caller that checks as it builds.
    """
    known = {} if known is None else known
    stack = [expression]
    while stack:
        node = stack.pop()
        if waiting := [argument for argument in node.args if argument not in known]:
            stack += [node, *waiting]
            continue
        size = 1 + sum(known[argument][0] for argument in node.args)
        depth = 1 + max((known[argument][1] for argument in node.args), default=0)
        known[node] = size, depth
        if size > _MAX_SIZE or depth > _MAX_LEVELS:
            what = f"passes the limit of {_MAX_SIZE:,} parts or {_MAX_LEVELS} levels"
        elif node.is_Rational and max(node.p.bit_length(), node.q.bit_length()) > _MAX_BITS:
            what = "holds a number of over 4,000 digits"
        else:
            continue
        raise InputError(
            f"written out in full, the expression {what}",
            "Simplify it, or move its constant parts to [parameters].",
            place,
        )


def substituted(expression: Expr, values: Mapping[Expr, Expr], place: SourceLocation) -> Expr:
    """As `xreplace`, which would work out a tower such as 9^9^9^9 exactly, and never finish."""
    new: dict[Expr, Expr] = {}
    for node in fn.nodes(expression):
        parts = [new[argument] for argument in node.args]
        if all(part is argument for part, argument in zip(parts, node.args, strict=True)):
            new[node] = values.get(node, node)
        else:
            new[node] = applied(_BOUNDED.get(node.func, node.func), parts, place)
    return new[expression]


def applied(operation: Callable[..., Expr], parts: list[Expr], place: SourceLocation) -> Expr:
    """The operation's result, unless that is a number beyond floating point."""
    value = _in_range(operation, parts)
    coefficient = value if value.is_number else value.as_coeff_Mul()[0]
    if not _is_finite(coefficient) and coefficient.is_extended_real:
        raise _not_finite(place)
    return value


def _in_range(operation: Callable[..., Expr], parts: Any) -> Expr:
    """SymPy's floats neither underflow nor divide by zero as the machine's do."""
    try:
        value = operation(*parts)
    except ArithmeticError:
        return sympy.oo
    if value.has(sympy.Abs):  # from sqrt(t^2); the language has an abs of its own
        value = value.replace(sympy.Abs, fn.absolute)
    return sympy.S.Zero if value.is_Float and float(value) == 0 else value


def _not_finite(place: SourceLocation) -> InputError:
    return InputError(
        "this is not a finite real number",
        "Look for a division by zero, the root of a negative number or a huge power.",
        place,
    )


class _Builder:
    def __init__(self, names: Collection[str], place: SourceLocation) -> None:
        self.names, self.place = names, place
        self.sizes: Sizes = {}

    def visit(self, tree: Any) -> Expr:
        value = _in_range(getattr(self, f"_{tree.data}"), tree.children)
        check_size(value, self.place, self.sizes)
        coefficient = value if value.is_number else value.as_coeff_Mul()[0]
        if not _is_finite(coefficient) or value.has(sympy.zoo, sympy.nan, sympy.I):
            tokens = list(tree.scan_values(lambda token: isinstance(token, Token)))
            raise _not_finite(self.place.at(tokens[0].start_pos, tokens[-1].end_pos))
        return value

    def _at(self, token: Token) -> SourceLocation:
        return self.place.at(token.start_pos or 0, token.end_pos or 0)

    def _number(self, token: Token) -> Expr:
        value = float(token)
        return fn.exact(value) if math.isfinite(value) else sympy.oo

    def _name(self, token: Token) -> Expr:
        name = canonical(token)
        if name in self.names:
            return sympy.Symbol(name)
        if name in CONSTANTS:
            return CONSTANTS[name]
        raise InputError(f"unknown name '{name}'", _name_remedy(name, self.names), self._at(token))

    def _call(self, token: Token, *arguments: Any) -> Expr:
        name = canonical(token)
        values = [self.visit(argument) for argument in arguments]
        if name in self.names and values == [fn.TIME]:
            return sympy.Symbol(name)  # papers write S(t) for S
        if name in self.names and len(values) == 1 and not (values[0] - fn.TIME).has(fn.TIME):
            raise InputError(
                f"{name}({values[0]}) is a delay, and delays are not supported",
                "Let people wait in a compartment, as in 'E -> I after fixed(5)'.",
                self._at(token),
            )
        if name not in _FUNCTIONS:
            if name in self.names or as_product(name, self.names):
                product = as_product(name, self.names) or name
                remedy = f"Write each product with '*': {product}*(...)"
                raise InputError(f"'{name}' is not a function", remedy, self._at(token))
            raise unknown("function", name, _FUNCTIONS, self._at(token))
        count, builder = _FUNCTIONS[name]
        if len(values) != count and (count is not None or len(values) < 2):
            raise InputError(
                f"{name} takes {count or 'two or more'} argument{'s' * (count != 1)}, "
                f"not {len(values)}",
                "Separate arguments with commas, and write decimals with a point.",
                self._at(token),
            )
        return builder(*values)

    def _sum(self, first: Any, *rest: Any) -> Expr:
        terms = [
            self.visit(term) if sign == "+" else _negative(self.visit(term))
            for sign, term in zip(rest[::2], rest[1::2], strict=True)
        ]
        return sympy.Add(self.visit(first), *terms)

    def _product(self, first: Any, *rest: Any) -> Expr:
        factors = [
            self.visit(factor) ** (1 if sign == "*" else -1)
            for sign, factor in zip(rest[::2], rest[1::2], strict=True)
        ]
        if first.data == "signed" and first.children[0] == "-":
            # Keeps -(a + b)*x from becoming (-a - b)*x.
            return sympy.Mul(-1, self.visit(first.children[1]), *factors)
        return sympy.Mul(self.visit(first), *factors)

    def _signed(self, sign: Token, value: Any) -> Expr:
        return self.visit(value) if sign == "+" else _negative(self.visit(value))

    def _power(self, base: Any, exponent: Any) -> Expr:
        return fn.power(self.visit(base), self.visit(exponent))

    def _superscript(self, base: Any, digits: Token) -> Expr:
        exponent = self._number(digits.update(value=canonical(digits).replace("−", "-")))
        return fn.power(self.visit(base), exponent)

    def _comparison(self, *parts: Any) -> Expr:
        values = [self.visit(part) for part in parts[::2]]
        links = [
            fn.COMPARISONS[_SIGNS.get(sign, sign)](left, right)
            for sign, left, right in zip(parts[1::2], values, values[1:], strict=False)
        ]
        return balanced(fn.both, links)

    def _negation(self, value: Any) -> Expr:
        return fn.negation(self.visit(value))

    def _conjunction(self, *parts: Any) -> Expr:
        return balanced(fn.both, [self.visit(part) for part in parts])

    def _expression(self, *parts: Any) -> Expr:
        return balanced(fn.either, [self.visit(part) for part in parts])


def _negative(value: Expr) -> Expr:
    return sympy.Mul(-1, value)


def _is_finite(number: Expr) -> bool:
    try:
        return math.isfinite(float(number))
    except (TypeError, ArithmeticError):
        return False


def _name_remedy(name: str, names: Collection[str]) -> str:
    if product := as_product(name, names):
        return f"If it is a product, write {product}. Otherwise add it under [parameters]."
    if name == "e":
        return "For the exponential write exp(x). Otherwise add it under [parameters]."
    spelled = {spelled_out(known): known for known in names}
    if guess := nearest(spelled_out(name), spelled):
        return f"Did you mean '{spelled[guess]}'? Otherwise add it under [parameters]."
    return "Give it a value under [parameters], or define it in the model."


def as_product(word: str, names: Collection[str]) -> str | None:
    """`betaSI` as `beta*S*I`, if it is made of known names."""

    @functools.cache
    def split(start: int) -> tuple[str, ...] | None:
        if start == len(word):
            return ()
        for end in range(len(word), start, -1):
            if word[start:end] in names and (rest := split(end)) is not None:
                return (word[start:end], *rest)
        return None

    parts = split(0) if len(word) < 100 else None
    return "*".join(parts) if parts and len(parts) > 1 else None
