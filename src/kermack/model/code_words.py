"""The statements and expressions of Python and R, as far as a model's function needs them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from kermack.errors import InputError, SourceLocation
from kermack.model.grammar import MAX_NESTING, TYPESET
from kermack.model.source import (
    Words,
    closing,
    filled,
    outside_brackets,
    scan,
    split,
    texts,
    too_deep,
)

NAME = r"[^\W\d]\w*(?:\.\w+)*"
_WORD = re.compile(
    rf"""#.*|"{{3}}|'{{3}}|"[^"]*"|(?<![\w)])'[^']*'|{NAME}|\.\.\."""
    r"|(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?|<-|->|\*\*|[<>=!]=|&&|\|\||%%|\S"
)
_MODULE = re.compile(r"^(?:np|numpy|math|jnp|scipy|sp|torch|self)\.")
_SAME = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "**": "^"}
_FUNCTIONS = {"ifelse": "if", "where": "if", "fabs": "abs", "absolute": "abs", "fmod": "mod"}
_FUNCTIONS |= {"minimum": "min", "pmin": "min", "maximum": "max", "pmax": "max"}
_ARITHMETIC = ("+", "-", "*", "/", "^", "**")


def statements(lines: Sequence[SourceLocation], notes: list[str]) -> list[Words]:
    """Without comments and the braces of blocks, and with continued lines joined."""
    found: list[Words] = [[]]
    opened: Words = []
    quotes = ""
    for word in scan(lines, _WORD):
        text, current = word.text.translate(TYPESET), found[-1]
        if quotes or text in ('"""', "'''"):
            quotes = "" if quotes and quotes in text else quotes or text
        elif text[0] == "#" or (text == ")" and not current):
            continue
        elif text in ("{", "}") or (text == ";" and not opened):
            found, opened = [*found, []], []
        elif text == "\n":
            if current and current[-1].text in ("\\", "..."):
                current.pop()
            elif current and not opened and current[-1].text not in (*_ARITHMETIC, "=", "<-"):
                found.append([])
        else:
            if not current and text in _ARITHMETIC and len(found) > 1 and found[-2]:
                found.pop()
                notes.append(f"Line {word.line.line} was read as the rest of the line before it.")
            opened = [*opened, word] if text in "([" else opened[:-1] if text in ")]" else opened
            if len(opened) > MAX_NESTING:
                raise too_deep(word)
            found[-1].append(word.reading(text))
    if opened:
        raise InputError("a bracket is never closed", "Add the missing one.", opened[0].place)
    return [statement for statement in found if statement]


def items(words: Words) -> list[Words] | None:
    """The entries of `a, b`, `[a, b]`, `np.array([a, b])` or `c(a, b)`. None for anything else."""
    if outside_brackets(words, ",".__eq__):
        return split(words, ",")
    is_call = bool(words) and _MODULE.sub("", words[0].text) in ("c", "array", "asarray", "tuple")
    start = int(is_call and texts(words[1:2]) == ["("])
    if not words or words[start].text not in "([" or closing(words, start) != len(words) - 1:
        return None
    inside = words[start + 1 : -1]
    if start and words[0].text != "c" and inside:
        return items(split(inside, ",")[0])
    return items(inside) or ([inside] if inside and (start or words[0].text == "[") else None)


def expression(
    words: Words, named: Callable[[str, str | None], list[str]], depth: int = 0
) -> Words:
    """In the model language. `named(name, index)` gives the words for a name or for its entry."""
    if depth > MAX_NESTING:
        raise too_deep(words[0])

    def inner(part: Words) -> Words:
        return expression(part, named, depth + 1)

    if otherwise := outside_brackets(words, "else".__eq__):
        cut, start = otherwise[0], next(iter(outside_brackets(words, "if".__eq__)), len(words))
        if start < cut and (start or words[1].text == "("):
            end = cut if start else closing(words, 1) + 1
            parts = words[start + 1 : end], words[:start] or words[end:cut], words[cut + 1 :]
            return filled(words[start], "if ( $0 , $1 , $2 )", *map(inner, parts))
    found: Words = []
    at = 0
    while at < len(words):
        word, after = words[at], "".join(texts(words[at + 1 : at + 2]))
        text, at = word.text, at + 1
        if text in ("(", "["):
            end = closing(words, at - 1)
            parts = [inner(part) for part in split(words[at:end], ",")]  # type: ignore[assignment]
            found += [word, *[w for p in parts for w in (word.reading(","), *p)][1:], words[end]]
            at = end + 1
        elif text in ("%", "%%", "~"):
            remedy = "Write a remainder as mod(a, b). Rates cannot be random."
            raise InputError(f"unexpected '{text}'", remedy, word.place)
        elif not re.fullmatch(NAME, text) or text in ("and", "or", "not"):
            plain = text.replace("_", "").rstrip("L") if text[0].isdigit() else text
            found += filled(word, "< -" if text == "<-" else _SAME.get(text, plain))
        elif after == "(":
            function, end = _MODULE.sub("", text), closing(words, at)
            given = split(words[at + 1 : end], ",")
            if function in ("pow", "power") and len(given) == 2:
                found += filled(word, "( ( $0 ) ^ ( $1 ) )", *map(inner, given))
            elif function == "sum" and given:
                terms = [t for part in given for t in items(part) or [part]]
                if len(terms) == 1 and len(terms[0]) == 1:
                    terms = [[word.reading(name)] for name in named(terms[0][0].text, ":")]
                template = " + ".join(f"${k}" for k in range(len(terms)))
                found += filled(word, f"( {template} )", *map(inner, terms))
            else:
                found += [word.reading(_FUNCTIONS.get(function, function))] * (function != "float")
                continue
            at = end + 1
        elif after in ("[", "$"):
            end = closing(words, at) if after == "[" else min(at + 1, len(words) - 1)
            index = "".join(texts(words[at : end + 1])).strip("[]")
            try:
                found += [word.reading(name) for name in named(text, index)]
            except InputError as error:
                raise InputError(error.cause, error.remedy, word.place) from None
            at = end + 1
        elif _MODULE.match(text) and text.endswith(".e") and not text.startswith("self"):
            found += filled(word, "exp ( 1 )")
        else:
            found += [word.reading(name) for name in named(_MODULE.sub("", text), None)]
    return found
