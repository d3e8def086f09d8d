"""Equations as a paper's LaTeX has them."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from kermack.errors import InputError, SourceLocation
from kermack.model.grammar import TYPESET, is_name
from kermack.model.latex_math import FUNCTIONS, translated
from kermack.model.latex_names import ACCENTS, TEXT, Names, flat
from kermack.model.source import (
    Line,
    Reading,
    Word,
    Words,
    closing,
    filled,
    is_number,
    outside_brackets,
    scan,
    split,
    texts,
)

_JOINING = "where|with|and"
_WORD = re.compile(
    rf"[%#].*|\\(?:begin|end)\s*\{{[^{{}}]*\}}"
    r"|\\\\\*?(?:\[[-\d. ]+[a-z]{2}\])?|\\[A-Za-z]+\*?|\\."
    rf"|(?<![^\W\d_])(?:{'|'.join(FUNCTIONS)})(?=\s*(?:[(\[]|\\left))|^\s*(?:{_JOINING})\b"
    r"|(?:[0-9]+\.[0-9]+|[0-9]+|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|:=|<=|>=|\$\$|\S"
)
_LONGEST_HEAD = 200  # words
_BREAK, _GAP = "\\\\", "\\quad"
_SAME = {
    "*": r"\cdot \times \ast \star \cdotp",
    "/": r"\div",
    "=": r":= \equiv \coloneqq \triangleq",
    "<=": r"\le \leq \leqslant ≤",
    ">=": r"\ge \geq \geqslant ≥",
    "!=": r"\ne \neq",
    "<": r"\lt",
    ">": r"\gt",
    "(": r"\{ \lbrace",
    ")": r"\} \rbrace",
    "[": r"\lbrack",
    "]": r"\rbrack",
    "'": r"\prime",
    "_": r"\_",
    "d": r"\partial \dd \ud \diff",
    "l": r"\ell",
    "\\frac": r"\dfrac \tfrac \cfrac \nicefrac",
    "\\hat": r"\widehat",
    "\\bar": r"\overline",
    "\\tilde": r"\widetilde",
    TEXT: r"\mathrm \textrm \mathit \textit \operatorname \mbox \hbox \textnormal \mathsf",
    _GAP: r"\qquad ; where with and",
    _BREAK: r"\cr \newline $ $$ \[ \] \( \)",
    "": r"\, \; \: \! \> ~ \displaystyle \textstyle \nonumber \notag \rm \it \hfill \limits \big "
    r"\Big \bigg \Bigg \bigl \bigr \Bigl \Bigr \biggl \biggr \Biggl \Biggr \left \right "
    r"\medskip \smallskip \bigskip \thinspace \enspace \mathop",
}
_SPELLING = {written: same for same, several in _SAME.items() for written in several.split()}
_WITH_ARGUMENT = ("label", "tag", "hspace", "vspace", "phantom", "hphantom", "vphantom", "noalign")
_DERIVATIVES = (
    r"\\fracddt(.+)",
    r"\\fracd(.+)dt",
    r"d(?:/|\\over)dt(.+)",
    r"d(.+)(?:/|\\over)dt",
    r"\\dot(.+)",
    r"([^']+?)\^?'([^']*)",
)
_SYMBOL = rf"(?:{'|'.join(map(re.escape, ACCENTS))})?\\?[^\W\d_][^\W_]*(?:[_^][\w\\,*()^]+)?"


def is_latex(lines: Sequence[SourceLocation]) -> bool:
    if any(re.match(r"\s*def \w+\(", line.text) for line in lines):
        return False  # whatever its docstring holds
    for line in lines:
        code = line.text.partition("#")[0]
        if lost := re.search(
            r"[\a\b\f\v](?=[a-z]{2})|\r(?=ho|ight)|\t(?=imes|ext\{|heta\b|au\b)", code
        ):
            raise InputError(
                "a backslash of this LaTeX was taken for an escape",
                "In a file, put the model between ''' and '''. In Python, write r\"\"\"...\"\"\".",
                line.at(*lost.span()),
            )
    return any(re.search(r"\\[A-Za-z]|[_^]\{|&\s*=", s.text.partition("#")[0]) for s in lines)


def read_latex(lines: Sequence[SourceLocation], parameters: Collection[str]) -> Reading:
    reading = Reading("LaTeX")
    words = _without_layout(_unwrapped(_mathematics(scan(lines, _WORD))))
    names = Names(parameters, set(texts(words)))
    statements = []
    for statement in _statements(_with_cases(words, reading.notes)):
        cut = next(iter(outside_brackets(statement, "=".__eq__)), 0)
        if re.match(rf"{_SYMBOL}\(0\)[=<>]", flat(statement)):
            reading.notes.append(
                "Initial conditions in the text are not read: give them as initial."
            )
            continue
        if not cut:
            raise InputError(
                "this is no equation",
                "Keep only equations and definitions, or start the line with %.",
                statement[0].place,
            )
        statements.append((_head(statement[:cut], names), statement[cut], statement[cut + 1 :]))
    for head, equals, right in statements:
        value = translated(right, names, reading.notes)
        if "pi" in texts(value) and not names.known("pi") and not {"sin", "cos"} & {*texts(value)}:
            reading.notes.append("pi was read as 3.14159. If it is a parameter, give it a value.")
        if is_number(value) and is_name(head.text) and head.text not in reading.values:
            reading.values[head.text] = Line.of(value)
        else:
            reading.lines.append(Line.of([head, equals, *value]))
    return reading


def _mathematics(words: Words) -> Words:
    """Of a sentence, only the equations between its dollar signs."""
    kept: Words = []
    line: Words = []
    for word in words:
        if word.text[0] not in "%#":
            line.append(word)
        if word.text == "\n":
            signs = [k for k, text in enumerate(texts(line)) if text in ("$", "\\(", "\\)")]
            if signs and len(signs) % 2 == 0:
                spans = [line[a : b + 1] for a, b in zip(signs[::2], signs[1::2], strict=True)]
                is_whole = signs[0] == 0 and len(spans) == 1 and len(line) <= signs[1] + 4
                line = [w for span in spans if is_whole or "=" in texts(span) for w in span]
            kept, line = kept + line, []
    return kept


def _unwrapped(words: Words) -> Words:
    """Without braces around whole equations, as in Wikipedia's `{\\displaystyle ...}`."""
    opened: list[int] = []
    around: set[int] = set()
    last_equals = -1
    for at, word in enumerate(words):
        if word.text == "{":
            opened.append(at)
        elif word.text == "}" and opened:
            first = words[(start := opened.pop()) + 1].text
            if first.startswith("\\begin") or (first == "\\displaystyle" and last_equals > start):
                around |= {start, at}
        elif word.text == "=":
            last_equals = at
    return [word for at, word in enumerate(words) if at not in around]


def _without_layout(words: Words) -> Words:
    """One spelling for each sign, and nothing that only arranges the page."""
    kept: Words = []
    at = 0
    while at < len(words):
        word, at = words[at], at + 1
        text = word.text if word.text == "\n" else word.text.strip().translate(TYPESET)
        text = text.rstrip("*") if text[0] == "\\" else text
        after = words[at].text if at < len(words) else ""
        if text[1:] in _WITH_ARGUMENT and after == "{":
            at = closing(words, at) + 1
            continue
        if text in ("\\left", "\\right") and after == ".":
            at += 1
        text = _BREAK if text.startswith(_BREAK) else _SPELLING.get(text, text)
        if edge := re.fullmatch(r"\\(begin|end)\s*\{(.*)\}", text):
            if edge[1] == "begin" and re.match("array|align(ed)?at|IEEE", edge[2]):
                at = closing(words, at) + 1 if after == "[" else at
                at = closing(words, at) + 1 if words[at].text == "{" else at
            while kept and kept[-1].text == "\n":
                kept.pop()
            if edge[1] == "begin" and kept and kept[-1].text == "(":
                kept.pop()  # the brace that holds a system together
            text = f"\\{edge[1]}"
        elif text == ")" and [w.text for w in kept[-3:] if w.text != "\n"][-1:] == ["\\end"]:
            continue
        elif text == TEXT and after == "{":
            end = closing(words, at)
            said = word.line.text[words[at].end : words[end].start].strip(" ,:~")
            if said in FUNCTIONS or said == "d":
                text, at = said, end + 1
            elif re.fullmatch(rf"{_JOINING}|if|for|when|otherwise|else|", said):
                text, at = _GAP * bool(said), end + 1
        if text.strip(" ") and text != "\\":
            kept.append(word.reading(text))
    return _without_idle_braces(kept)


def _without_idle_braces(words: Words) -> Words:
    """`{S}_{h}`, `{\\beta}_{1}` and `&={}&`, as converters and journals write them."""
    kept: Words = []
    for word in words:
        kept.append(word)
        tail = texts(kept[-4:])
        if tail[-2:] == ["{", "}"]:
            del kept[-2:]
        elif tail[::2] == ["{", "}"] and tail[3:] in (["_"], ["^"]):
            is_argument = len(kept) > 4 and kept[-5].text in ("_", "^", TEXT, *ACCENTS)
            kept[-4:] = kept[-4:] if is_argument else [kept[-3], word]
        elif tail[-2:-1] == ["\\frac"] and re.fullmatch("[0-9]{2}", word.text):
            kept[-1:] = map(word.reading, word.text)  # \frac12
    return kept


def _with_cases(words: Words, notes: list[str]) -> Words:
    """An environment inside an equation is a choice by cases. Any other only holds lines."""
    kept: Words = []
    at = 0
    while at < len(words):
        word, at = words[at], at + 1
        before = [text for text in texts(kept[-3:]) if text != "&"][-1:]
        if word.text == "\\begin" and before in (["="], ["*"], ["+"], ["-"]):
            end = next((k for k in range(at, len(words)) if words[k].text == "\\end"), len(words))
            kept += _choice(word, [w for w in words[at:end] if w.text != "\n"], notes)
            at = end + 1
        else:
            kept.append(word.reading(_BREAK) if word.text in ("\\begin", "\\end") else word)
    return [word for word in kept if word.text != "&"]


def _choice(at: Word, words: Words, notes: list[str]) -> Words:
    rows = [split(row, "&", _GAP, ",", ".") for row in split(words, _BREAK)]
    if not rows or any(len(row) < 2 for row in rows[:-1]) or not rows[-1]:
        raise InputError("a case lacks its condition", "Write 'value & condition'.", at.place)
    if len(rows[-1]) > 1:
        notes.append(f"The cases on line {at.line.line} give 0 where none of them holds.")
    value = rows.pop()[0] if len(rows[-1]) == 1 else [at.reading("0")]
    for then, *conditions in reversed(rows):
        test = [word for part in conditions for word in (at.reading("&&"), *part)][1:]
        value = filled(at, "\\cases { $0 , $1 , $2 }", test, then, value)
    return value


def _statements(words: Words) -> list[Words]:
    """A piece that has no equals sign of its own continues the one before."""
    cuts = outside_brackets(words, (_BREAK, _GAP, "\n", ",").__contains__)
    pieces: list[tuple[bool, Words]] = []
    is_apart = False
    for start, end in zip([-1, *cuts], [*cuts, len(words)], strict=True):
        is_apart |= start >= 0 and words[start].text != "\n"
        piece = [word for word in words[start + 1 : end] if word.text not in (_BREAK, _GAP, "\n")]
        piece = piece[:-1] if texts(piece[-1:]) == ["."] else piece
        if piece and piece[0].text == "=" and pieces:
            pieces[-1][1].extend(piece)
        elif piece:
            pieces.append((is_apart, piece))
            is_apart = False
    found: list[Words] = []
    for is_apart, piece in pieces:
        is_open = bool(found) and found[-1][-1].text in ("+", "-", "*", "/", "=")
        goes_on = is_open or piece[0].text in ("+", "-", "*", "/") or not is_apart
        is_remark = texts(piece[:2]) == [TEXT, "{"] and closing(piece, 1) == len(piece) - 1
        if found and goes_on and not outside_brackets(piece, "=".__eq__):
            if is_open and found[-1][-1].text == piece[0].text:
                raise InputError(
                    f"'{piece[0].text}' ends one line and starts the next",
                    "Keep one.",
                    piece[0].place,
                )
            found[-1] += piece
        elif not is_remark:
            found.append(piece)
    return found


def _head(words: Words, names: Names) -> Word:
    """Declares the name on the left, and gives that side in the model language."""
    written = flat(words) if len(words) <= _LONGEST_HEAD else ""
    bare = written.replace("(t)", "")
    last = words[-1]
    word = Word("", words[0].line, words[0].start, last.end if last.line is words[0].line else 0)
    derivative = next(filter(None, (re.fullmatch(form, bare) for form in _DERIVATIVES)), None)
    if derivative:
        symbol, arguments = "".join(derivative.groups()), ""
        symbol = symbol[1:-1] if re.fullmatch(r"\(.*\)", symbol) else symbol
    else:
        call = re.fullmatch(r"(.*[^^])\((.+)\)", bare)
        symbol, arguments = call.groups() if call else (bare, "t" * (bare != written))
    if accent := next((a for a in ACCENTS if symbol.startswith(a)), None):
        stem, mark, index = symbol.removeprefix(accent).partition("_")
        symbol = f"{stem}_{accent[1:]}{mark}{index}"
    is_other = re.match(r"\\(frac|ddot|sum|int)|[dD][_^].*\\alpha.*[A-Z]", symbol)
    if is_other or not re.fullmatch(_SYMBOL, symbol) or not is_name(name := names(symbol)):
        raise InputError(
            "the left side is neither a name nor a first derivative by t",
            "Write \\frac{dS}{dt}, \\dot{S} or S'(t), with nothing else on that side.",
            word.place,
        )
    if derivative and name in names.parameters and "\\" in symbol and "'" in bare:
        name = names(symbol + "_prime")  # beta' = ... defines another rate
        derivative = None
    names.declared[name] = arguments
    names.compartments |= {name} if derivative else set()
    return word.reading(f"d{name}/dt" if derivative else name)
