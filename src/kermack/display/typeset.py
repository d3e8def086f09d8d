"""Formulas as MathML, LaTeX and one line of plain text, built together so that they agree.

SymPy's printers sort factors by the alphabet (I S β) and read meaning into names (`xhat`, `I1`).
Here parameters come before compartments, and different names never look the same.
"""

from __future__ import annotations

import html
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy
from sympy import Expr

from kermack.model.functions import Comparison, Floor, If

_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_GREEK = {
    name: unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('MBD', 'MD')}")
    for case, names in (("SMALL", _SMALL), ("CAPITAL", _CAPITAL))
    for name in names.split()
}
_GREEK_LATEX = {letter: f"\\{name}" for name, letter in _GREEK.items()}
# k1, beta2 and betaH have an index, although they do not mark it.
_GLUED = re.compile(rf"([^\W\d_])([0-9]+)|({'|'.join(_GREEK)})([0-9]+|[A-Z][A-Z0-9]?)")
_LATEX_TEXT = str.maketrans(
    {c: f"\\{c}" for c in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
    | {letter: f"${command}$" for letter, command in _GREEK_LATEX.items()}
)
_SIGNS = {
    "′": "'",
    "−": "-",
    "≤": r"\le",
    "×": r"\times",
    "→": r"\to",
    "±": r"\pm",
    "≈": r"\approx",
}
R0 = sympy.Dummy("R0")  # the reproduction number, which is no name of the user's
# Drawn as borders: parentheses only stretch where a mathematical font is installed.
_BRACKETS = "border:solid;border-width:0 1px;border-radius:.6em;padding:0 .2em;margin:0 .2em"


@dataclass(frozen=True)
class Math:
    """`mathml` is one element, with users' text escaped."""

    mathml: str
    latex: str
    text: str


def row(*parts: Math) -> Math:
    return Math(
        f"<mrow>{''.join(part.mathml for part in parts)}</mrow>",
        " ".join(part.latex for part in parts if part.latex),
        "".join(part.text for part in parts),
    )


def sign(symbol: str, *, spaced: bool = True) -> Math:
    text = f" {symbol} " if spaced else symbol
    form = ' form="infix"' if spaced else ""
    return Math(f"<mo{form}>{html.escape(symbol)}</mo>", _SIGNS.get(symbol, symbol), text)


def words(text: str) -> Math:
    text = "".join(c if c.isprintable() else " " for c in text)
    shown = html.escape(text).replace(" ", "\xa0")
    return Math(f"<mtext>{shown}</mtext>", rf"\text{{{text.translate(_LATEX_TEXT)}}}", text)


def letter(name: str) -> Math:
    """A single letter in italics, or a longer name upright."""
    if len(name) > 1 and not name.isdecimal():
        written = words(name)
        return Math(f"<mi>{html.escape(name)}</mi>", written.latex, written.text)
    tag = "mn" if name.isdecimal() else "mi"
    latex = _GREEK_LATEX.get(name, name if name.isascii() and name.isalnum() else words(name).latex)
    return Math(f"<{tag}>{html.escape(name)}</{tag}>", latex, name)


def below(base: Math, index: Math) -> Math:
    return Math(
        f"<msub>{base.mathml}{index.mathml}</msub>",
        f"{base.latex}_{{{index.latex}}}",
        f"{base.text}_{index.text}",
    )


def above(base: Math, exponent: Math) -> Math:
    simple = exponent.text.isalnum() or len(exponent.text) == 1
    return Math(
        f"<msup>{base.mathml}{exponent.mathml}</msup>",
        f"{{{base.latex}}}^{{{exponent.latex}}}",
        f"{base.text}^{exponent.text}" if simple else f"{base.text}^({exponent.text})",
    )


def over(top: Math, bottom: Math, text: str = "") -> Math:
    return Math(
        f"<mfrac>{top.mathml}{bottom.mathml}</mfrac>",
        rf"\frac{{{top.latex}}}{{{bottom.latex}}}",
        text or f"{top.text}/{bottom.text}",
    )


def fenced(inner: Math, fences: str = "()") -> Math:
    left, right = fences[0], fences[1]
    commands = {"⌊": r"\lfloor ", "⌋": r"\rfloor "}
    return Math(
        f"<mrow><mo>{left}</mo>{inner.mathml}<mo>{right}</mo></mrow>",
        rf"\left{commands.get(left, left)}{inner.latex}\right{commands.get(right, right)}",
        f"{left}{inner.text}{right}",
    )


def joined(parts: Iterable[Math], between: Math) -> Math:
    return row(*[piece for part in parts for piece in (between, part)][1:])


def number(value: float, digits: int = 4) -> Math:
    if not math.isfinite(value):
        return words("undefined")
    if value < 0:
        return row(sign("−", spaced=False), number(-value, digits))
    text = f"{value:.0f}" if 10**digits <= value < 1e9 else f"{value + 0.0:.{digits}g}"
    mantissa, _, exponent = text.partition("e")
    plain = Math(f"<mn>{mantissa}</mn>", mantissa, mantissa)
    if not exponent:
        return plain
    power = row(plain, sign("×"), above(letter("10"), number(int(exponent))))
    return Math(power.mathml, power.latex, text)


def matrix(rows: Sequence[Sequence[Math]]) -> Math:
    cells = "".join(
        f"<mtr>{''.join(f'<mtd>{cell.mathml}</mtd>' for cell in line)}</mtr>" for line in rows
    )
    lines = " \\\\\n  ".join(" & ".join(cell.latex for cell in line) for line in rows)
    columns = "c" * len(rows[0])  # pmatrix stops at ten columns
    start, end = rf"\left(\begin{{array}}{{{columns}}}", r"\end{array}\right)"
    if len(columns) <= 10:
        start, end = r"\begin{pmatrix}", r"\end{pmatrix}"
    return Math(
        f'<mrow style="{_BRACKETS}"><mtable displaystyle="true">{cells}</mtable></mrow>',
        f"{start}\n  {lines}\n{end}",
        "; ".join(", ".join(cell.text for cell in line) for line in rows),
    )


def is_longer(expression: Expr, most: int) -> bool:
    """Whether it has more than `most` parts, found without visiting all of a huge one."""
    return any(True for _ in itertools.islice(sympy.preorder_traversal(expression), most, None))


def _is_minus(term: Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_negative)


def _is_decimal(value: Expr) -> bool:
    """Decimals are kept as exact fractions, but 0.15 should not read 3/20."""
    return bool(not value.is_Rational or value.q > 400 or (value.q > 4 and 10**6 % value.q == 0))


class Typesetter:
    """For the formulas of one model. `names` are all that it uses, compartments among them."""

    def __init__(self, compartments: Sequence[str], names: Iterable[str]) -> None:
        self._place = {name: k for k, name in enumerate(compartments, 1)}
        self._names = {*compartments, *(names := list(names))}
        self._parts = {part for name in (*compartments, *names) for part in name.split("_", 1)}

    def name(self, name: str) -> Math:
        """`beta_P` is β with the index P. `beta` stays spelled out in a model that also has β."""
        if glued := _GLUED.fullmatch(name):
            base, index = filter(None, glued.groups())
            if f"{base}_{index}" not in self._names:
                both = below(letter(self._greek(base)), letter(index))
                return Math(both.mathml, both.latex, self._greek(base) + index)
        base, _, index = name.partition("_")
        if not (base and index) or not (len(base) == 1 or base in _GREEK):
            return letter(self._greek(name))
        return below(letter(self._greek(base)), letter(self._greek(index)))

    def _greek(self, part: str) -> str:
        return _GREEK[part] if part in _GREEK and _GREEK[part] not in self._parts else part

    def __call__(self, value: Any) -> Math:
        return row(*self.terms(sympy.S(value)))

    def terms(self, value: Expr) -> list[Math]:
        """The terms of a sum, each with its sign. A line may break between them."""
        terms = sympy.Add.make_args(value)
        return self.in_order(sorted(terms, key=lambda t: (_is_minus(t), self._rank(t))))

    def in_order(self, terms: Sequence[Expr]) -> list[Math]:
        parts: list[Math] = []
        for term in terms or [sympy.S.Zero]:
            body = self._product(term)
            if _is_minus(term) or parts:
                body = row(sign("−" if _is_minus(term) else "+", spaced=bool(parts)), body)
            parts.append(body)
        return parts

    def _rank(self, value: Expr) -> tuple[list[int], bool, bool, str]:
        place = sorted(self._place[s.name] for s in value.free_symbols if s.name in self._place)
        plain = value.is_Symbol or (value.is_Pow and value.base.is_Symbol)
        greek = value.is_Symbol and not self.name(value.name).text[0].isascii()
        return place, not (plain or value.is_Number), not (greek or value.is_Number), str(value)

    def _product(self, term: Expr) -> Math:
        """Without its sign."""
        coefficient, rest = term.as_coeff_Mul()
        top, bottom = [], []
        size = abs(coefficient)
        if _is_decimal(size):
            top.append(size)
        else:
            top += [sympy.Integer(size.p)] * (size.p != 1)
            bottom += [sympy.Integer(size.q)] * (size.q != 1)
        for factor in sorted(sympy.Mul.make_args(rest), key=self._rank) if rest != 1 else ():
            if factor.is_Pow and _is_minus(factor.exp):
                bottom.append(factor.base**-factor.exp)
            else:
                top.append(factor)
        if not bottom:
            return self._factors(top, bare=False)
        denominator = self._factors(bottom, bare=False).text
        denominator = f"({denominator})" if len(bottom) > 1 else denominator
        text = f"{self._factors(top, bare=False).text}/{denominator}"
        return over(self._factors(top, bare=True), self._factors(bottom, bare=True), text)

    def _factors(self, factors: list[Expr], *, bare: bool) -> Math:
        if not factors:
            return letter("1")
        if len(factors) == 1 and bare:
            return self(factors[0])
        parts = [fenced(self(f)) if f.is_Add or f.is_Mul else self._factor(f) for f in factors]
        if any(part.text[0].isdecimal() for part in parts[1:]):
            return joined(parts, Math("<mo>·</mo>", r"\cdot", "·"))
        if all(len(p.text) == 1 or p.text[0] == "(" for p in parts[factors[0].is_Integer :]):
            return joined(parts, Math("<mo>\u2062</mo>", "", ""))
        return joined(parts, Math('<mo lspace="0" rspace="0.2em">\u2062</mo>', r"\,", "·"))

    def _factor(self, value: Expr) -> Math:
        if value == R0:
            return below(letter("R"), letter("0"))
        if value.is_Symbol:
            return self.name(value.name)
        if value.is_Number:
            return number(float(value), 7)
        if value is sympy.pi:
            return letter("π") if not {"pi", "π"} & self._parts else number(math.pi, 7)
        if value is sympy.E:
            return self._call("exp", [sympy.S.One])
        if value.is_Pow:
            return self._power(value)
        if isinstance(value, Comparison):
            return fenced(self._condition(value), "[]")
        if isinstance(value, Floor):
            return fenced(self(value.args[0]), "⌊⌋")
        if isinstance(value, If):
            parts = [self._condition(value.args[0]), *map(self, value.args[1:])]
            return self._called("if", parts)
        return self._call(type(value).__name__.lower(), value.args)

    def _condition(self, value: Expr) -> Math:
        if not isinstance(value, Comparison):
            return self(value)
        relation = {"<=": "≤", "==": "="}.get(value.sign, value.sign)
        return row(self(value.args[0]), sign(relation), self(value.args[1]))

    def _power(self, value: Expr) -> Math:
        base = self(value.base)
        if value.exp == sympy.S.Half:
            return Math(
                f"<msqrt>{base.mathml}</msqrt>", rf"\sqrt{{{base.latex}}}", f"√({base.text})"
            )
        plain = value.base.is_Symbol or base.text.isdecimal()
        return above(base if plain else fenced(base), self(value.exp))

    def _call(self, function: str, arguments: Sequence[Expr]) -> Math:
        return self._called(function, [self(argument) for argument in arguments])

    def _called(self, function: str, parts: list[Math]) -> Math:
        head = Math(
            f"<mi>{function}</mi><mo>\u2061</mo>", rf"\operatorname{{{function}}}", function
        )
        return row(head, fenced(joined(parts, Math("<mo>,</mo>", ",", ", "))))
