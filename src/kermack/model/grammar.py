"""From a line of model text to a syntax tree. Nothing here gives names a meaning."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Collection

from lark import Lark, Token, Tree
from lark.exceptions import UnexpectedCharacters, UnexpectedInput, UnexpectedToken

from kermack.errors import InputError, SourceLocation

MAX_NESTING = 60
MAX_LINE_LENGTH = 100_000

_NAME = r"[^\W\d⁰¹²³⁴-⁹][^\W⁰¹²³⁴-⁹]*"
_GRAMMAR = rf"""
?statement: side _ARROW side ":" expression    -> flow
          | side _ARROW side _AFTER wait       -> flow
          | DERIVATIVE "=" expression          -> equation
          | NAME "=" expression                -> definition
side: (member ("+" member)*)?
member: NUMBER? NAME
wait: NAME "(" (argument ("," argument)*)? ")" (":" expression)?
argument: (NAME "=")? expression

?expression: conjunction ("or" conjunction)*
?conjunction: negated ("and" negated)*
?negated: comparison | "not" negated -> negation
?comparison: sum (COMPARE sum)*
?sum: product ((PLUS | MINUS) product)*
?product: signed ((TIMES | OVER) signed)*
?signed: power | (PLUS | MINUS) signed
?power: atom | atom _POWER signed | atom SUPERSCRIPT -> superscript
?atom: NUMBER -> number
     | NAME -> name
     | NAME "(" expression ("," expression)* ")" -> call
     | "(" expression ")"
     | "[" expression "]"

DERIVATIVE.2: /(d\s*{_NAME}(\(t\))?\s*\/\s*dt|{_NAME}\s*'(\(t\))?)(?=\s*=)/
_AFTER.2: /after(?=\s+{_NAME}\s*\()/
NAME: /{_NAME}/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?/
SUPERSCRIPT: /⁻?[⁰¹²³⁴-⁹]+/
COMPARE: "<=" | ">=" | "==" | "!=" | "<" | ">" | "≤" | "≥" | "≠"
_ARROW: "->" | "→" | "⟶"
_POWER: "^" | "**"
PLUS: "+"
MINUS: "-"
TIMES: "*"
OVER: "/"
%ignore /\s+/
"""

# Signs as typeset in papers. Each maps to one character, so columns stay put.
TYPESET = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("·⋅×∗∙•", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("′’", "'")
    | dict.fromkeys("\u200b\u2061\ufeff", " ")
)
_DOTTED = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+")
_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
)
_SPELLED = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _SMALL.split(), strict=True))
_SPELLED |= {letter.upper(): name.capitalize() for letter, name in _SPELLED.items()}
GREEK = frozenset(_SPELLED.values())
_FORMS = "Write a flow as 'S -> I : rate', an equation as 'dS/dt = ...', a definition as 'x = ...'."


def canonical(name: str) -> str:
    """One spelling for a name: `β₁` is `β1`, R's `mu.h` is `mu_h`, and so is `\\mu_{h}`."""
    name = unicodedata.normalize("NFKC", str(name))
    if name.isidentifier():
        return name
    if _DOTTED.fullmatch(name):
        return name.replace(".", "_")
    if re.fullmatch(r"[\w\\{}^,*'()]+", name) and re.search(r"[\\{]|\^[^\d]|^\w+\^\d$", name):
        plain = re.sub(r"\\(text|mathrm|mathit|rm)\b|[\\{},()]", "", name)
        plain = re.sub(r"(\^[^_]+)(_.+)", r"\2\1", plain)
        plain = plain.replace("^*", "_star").replace("^'", "_prime").replace("^", "_")
        return plain if is_name(plain) else name
    return name


def undotted(text: str, names: Collection[str]) -> str:
    """The text with those dotted names respelled that are among `names`. Columns stay put."""
    return _DOTTED.sub(lambda m: m[0].replace(".", "_") if canonical(m[0]) in names else m[0], text)


def spelled_out(name: str) -> str:
    """`β` as `beta`, and `Λ` as `Lambda`."""
    return "".join(_SPELLED.get(letter, letter) for letter in name)


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None


@functools.cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", start=["statement", "expression"])


def parse(place: SourceLocation, start: str) -> Tree[Token]:
    """Parse the place's text as a "statement" or an "expression"."""
    if len(place.text) > MAX_LINE_LENGTH:
        raise InputError(
            f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters",
            "Split it with definitions.",
            place,
        )
    text = place.text.partition("#")[0].translate(TYPESET).rstrip()
    if start == "statement":
        text = text.rstrip(",;")  # displayed equations end in punctuation
    try:
        tree = _parser().parse(text, start=start)
    except UnexpectedInput as error:
        raise _syntax_error(error, text, place, start) from None
    level, depth = [tree], 0
    while level := [child for node in level for child in node.children if isinstance(child, Tree)]:
        depth += 1
        if depth > MAX_NESTING:
            raise InputError(
                f"the expression is nested deeper than the limit of {MAX_NESTING}",
                "Remove brackets that are not needed.",
                place,
            )
    return tree


def _syntax_error(
    error: UnexpectedInput, text: str, place: SourceLocation, start: str
) -> InputError:
    law = r"(->|→|⟶)[^:]*:\s*(after\s+)?((gamma|erlang|lognormal|weibull)\s*\([^()]*,[^()]*\))\s*$"
    if start == "statement" and (misplaced := re.search(law, text)):
        raise InputError(
            "a waiting time stands in place of the colon and the rate",
            f"Write '{text.partition(':')[0].strip()} after {misplaced[3]}'.",
            place.at(*misplaced.span(3)),
        )
    after = re.search(r"(->|→|⟶)[^:]*\bafter\b(?!\s*[:+]|\s+\w+\s*\()", text)
    if after and start == "statement":
        return InputError(
            "'after' needs the law of the waiting time",
            "Write one such as 'E -> I after gamma(5, 2)', with a mean and an sd, or fixed(5).",
            place.at(after.end() - len("after"), after.end()),
        )
    if isinstance(error, UnexpectedToken) and error.token.type == "$END":
        end = place.at(len(text), len(text) + 1)
        if text.count("(") > text.count(")"):
            return InputError("a bracket is never closed", "Add the missing ')'.", end)
        complete = "Complete the expression." if start == "expression" else _FORMS
        return InputError("the line ends too early", complete, end)
    column = error.pos_in_stream or 0
    found = text[column] if isinstance(error, UnexpectedCharacters) else str(error.token)  # type: ignore[attr-defined]
    before = text[:column].rstrip()
    in_expression = start == "expression" or ":" in before or "=" in before
    if in_expression and re.search(r"[\w)\]]$", before) and re.match(r"[\w(\[]", found):
        return InputError(
            f"an operator is missing before '{found}'",
            f"Write each product with '*': {_with_times(text.strip()[:200])[:200]}",
            place.at(column, column + len(found)),
        )
    if found == "," and re.match(r"[0-9],[0-9]", text[max(column - 1, 0) :]):
        remedy = "Write numbers with a decimal point and no thousands separator."
    elif found == ")" and text.count(")") > text.count("("):
        remedy = "Remove it, or add the missing '('."
    elif in_expression:
        remedy = "An expression holds numbers, names, + - * / ^, comparisons and functions."
    else:
        remedy = _FORMS
    return InputError(f"unexpected {found!r}", remedy, place.at(column, column + len(found)))


def _with_times(text: str) -> str:
    split = re.match(r".*?[:=]\s*", text)
    head = split.group() if split else ""
    body = re.sub(r"(?<=[\w)])\s+(?=[\w(])", "*", text[len(head) :])
    body = re.sub(r"\*(and|or|not)\*", r" \1 ", body)
    body = re.sub(r"(?<![\w.])([0-9.]+)(?![eE][-+]?[0-9])(?=[^\W\d]|\()", r"\1*", body)
    return head + re.sub(r"\)(?=[\w(])", ")*", body)
