"""One side of a LaTeX equation as an expression. Symbols side by side are a product."""

from __future__ import annotations

import re

from kermack.errors import InputError
from kermack.model.grammar import GREEK, MAX_NESTING
from kermack.model.latex_names import ACCENTS, TEXT, Names, flat, is_greek
from kermack.model.source import (
    OPENING,
    Word,
    Words,
    closing,
    filled,
    outside_brackets,
    texts,
    too_deep,
)

FUNCTIONS = ("exp", "ln", "log", "sin", "cos", "tanh", "min", "max")
_OPERATORS = {"+", "-", "*", "/", ",", "<", ">", "<=", ">=", "!=", "&&"}
_MOST_LETTERS = 40


class Translator:
    def __init__(self, words: Words, names: Names, notes: list[str], depth: int = 0) -> None:
        self.words, self.names, self.notes, self.depth = words, names, notes, depth
        self.at = 0
        if depth > MAX_NESTING:
            raise too_deep(words[0])

    def _next(self, ahead: int = 0) -> str:
        return self.words[self.at + ahead].text if self.at + ahead < len(self.words) else ""

    def _inner(self, words: Words) -> Words:
        return Translator(words, self.names, self.notes, self.depth + 1).expression()

    def expression(self) -> Words:
        if "\\over" in texts(self.words) and (halves := self._over()):
            return halves
        found: Words = []
        after_factor = below_slash = False
        while self.at < len(self.words):
            word = self.words[self.at]
            if word.text in _OPERATORS:
                found.append(word.reading("and") if word.text == "&&" else word)
                after_factor, below_slash = False, word.text == "/"
                self.at += 1
                continue
            for factor in self._factors():
                if after_factor and below_slash:
                    raise InputError(
                        "it is not clear whether this is above or below the line",
                        "Write the fraction with \\frac{...}{...}, or put brackets after the '/'.",
                        factor[0].place,
                    )
                if after_factor and factor[0].text[0].isdigit():
                    raise InputError(
                        f"an operator is missing before '{factor[0].text}'",
                        "Write a product with \\cdot, an index with _, and a long power in braces.",
                        factor[0].place,
                    )
                found += [factor[0].reading("*")] * after_factor + factor
                after_factor = True
        return found

    def _over(self) -> Words:
        at = 0
        while at < len(self.words) and self.words[at].text != "\\over":
            at = closing(self.words, at) + 1 if self.words[at].text in OPENING else at + 1
        if at == len(self.words):
            return []
        return self._fraction(self.words[at], self.words[:at], self.words[at + 1 :])

    def _fraction(self, at: Word, top: Words, bottom: Words) -> Words:
        if re.fullmatch(r"d.*/dt", f"{flat(top)}/{flat(bottom)}"):
            raise InputError(
                "a derivative can only stand alone on the left",
                "Put the right side of its equation in its place.",
                at.place,
            )
        above, below = self._inner(top), _bracketed(at, self._inner(bottom))
        is_product = above and not outside_brackets(
            above, (_OPERATORS - {"*"} | {"and"}).__contains__
        )
        return filled(at, "$0 / $1", above if is_product else _bracketed(at, above), below)

    def _argument(self) -> Words:
        """What TeX takes for one: a group in braces, or else one character."""
        if not self._next():
            raise InputError("the line ends too early", "Complete it.", self.words[-1].place)
        word, start = self.words[self.at], self.at
        if word.text == "{":
            return self._group()
        if word.text[0].isdigit() and len(word.text) > 1:
            raise InputError(
                f"LaTeX takes only the first digit of {word.text} here",
                f"Write {{{word.text}}}, or put a space after the digit.",
                word.place,
            )
        self.at += 1
        if word.text == TEXT and self._next() == "{":
            self._group()
        return self.words[start : self.at]

    def _group(self) -> Words:
        start, self.at = self.at, closing(self.words, self.at) + 1
        return self.words[start + 1 : self.at - 1]

    def _factors(self) -> list[Words]:
        word = self.words[self.at]
        if word.text.removeprefix("\\") in FUNCTIONS:
            return [self._call(word)]
        if word.text.isalpha() or is_greek(word.text) or word.text in (TEXT, *ACCENTS):
            return self._symbols(word)
        if word.text in OPENING:
            value = _bracketed(word, self._inner(self._group()))
            if word.text != "{" and value[0].text != "(":
                value = filled(word, "( $0 )", value)
            return [self._raised(value)]
        self.at += 1
        if word.text == "\\frac":
            value = self._fraction(word, self._argument(), self._argument())
            is_alone = self._next() != "^" and self._is_free(word)
            value = value if is_alone else filled(word, "( $0 )", value)
        elif word.text == "\\sqrt" and self._next() == "[":
            order, radicand = self._inner(self._group()), self._inner(self._argument())
            value = filled(word, "( ( $0 ) ^ ( 1 / ( $1 ) ) )", radicand, order)
        elif word.text == "\\sqrt":
            value = filled(word, "sqrt ( $0 )", self._inner(self._argument()))
        elif word.text == "\\cases":
            value = filled(word, "if ( $0 )", self._inner(self._argument()))
        elif re.match(r"\.?[0-9]", word.text):
            value = [word]
        else:
            raise InputError(
                f"'{word.text}' cannot be read in an equation",
                "Write out sums and indices, one equation for each compartment. The functions "
                f"are {', '.join(FUNCTIONS)} and sqrt.",
                word.place,
            )
        return [self._raised(value)]

    def _is_free(self, fraction: Word) -> bool:
        """Whether the fraction just read is a whole term, and so needs no brackets."""
        start = next(k for k in range(self.at - 1, -1, -1) if self.words[k] is fraction)
        before = self.words[start - 1].text if start else "+"
        return before in ("+", "-") and self._next() in ("+", "-", "")

    def _raised(self, base: Words) -> Words:
        if self._next() != "^":
            return base
        self.at += 1
        sign = self.words[self.at - 1]
        return filled(sign, "$0 ^ $1", base, _bracketed(sign, self._inner(self._argument())))

    def _call(self, word: Word) -> Words:
        self.at += 1
        power = self._raised([word])[1:]
        if self._next() not in OPENING or "-" in texts(power):
            raise InputError(
                f"it is not clear what {word.text} applies to",
                f"Write {word.text}(...), with any power after the bracket.",
                word.place,
            )
        call = filled(word, word.text.removeprefix("\\") + " ( $0 )", self._inner(self._group()))
        return call + power if power else self._raised(call)

    def _stem(self, first: Word) -> tuple[str, bool]:
        """The letters of a symbol, and whether they may be several symbols."""
        self.at += 1
        if first.text in ACCENTS:
            stem, mark, index = flat(self._argument()).partition("_")
            return f"{stem}_{first.text[1:]}{mark}{index}", False
        if first.text == TEXT:
            return flat(self._argument()), False
        stem = first.text
        while stem[0] != "\\" and self._touches() and self._next().isalpha():
            stem, self.at = stem + self._next(), self.at + 1
        if self._touches() and self._next().isdigit() and self.names.known(stem + self._next()):
            stem, self.at = stem + self._next(), self.at + 1
        return stem, stem.isalpha()

    def _touches(self, ahead: int = 0) -> bool:
        before, *after = self.words[self.at + ahead - 1 : self.at + ahead + 1]
        return bool(after) and after[0].start == before.end and after[0].line is before.line

    def _index(self, stem: str) -> str:
        self.at += 1
        # `\mu_max` is not what TeX would make of it, but it is plain where that name is given.
        run = 1
        while self._next(run).isalnum() and self._touches(run):
            run += 1
        letters = flat(self.words[self.at : self.at + run])
        is_given = len(letters) > 1 and letters.isalnum() and self.names.known(f"{stem}_{letters}")
        if is_given and (run == 1 or not self.names.known(f"{stem}_{letters[0]}")):
            self.at += run
            return f"_{letters}"
        return "_" + flat(self._argument())

    def _symbols(self, first: Word) -> list[Words]:
        stem, may_split = self._stem(first)
        index = ""
        upper: Words | None = None
        while self._next() in ("_", "'") or (self._next() == "^" and upper is None):
            if self._next() == "_":
                index += self._index(stem)
            else:
                self.at += 1
                if self.words[self.at - 1].text == "'":
                    index += "_prime"
                else:
                    upper = self._argument()
        last = self.words[self.at - 1]
        word = Word(stem, first.line, first.start, last.end if last.line is first.line else 0)
        label = f"^{flat(upper)}" if upper else ""
        parts = self._split(word, index, label) if may_split else [stem]
        name = self.names(parts[-1] + index)
        factors = [[word.reading(self.names(part))] for part in parts[:-1]]
        if upper and self._is_label(word, parts[-1] + index, upper):
            name, upper = self.names(parts[-1] + index + label), None
        if upper is None:
            return [*factors, self._raised(self._applied(word.reading(name)))]
        power = self._inner(upper)
        if name == "e" and (first.text == TEXT or not self.names.known("e")):
            return [*factors, filled(word, "exp ( $0 )", power)]
        if name == "e" and not flat(upper).isdigit():
            raise InputError(
                "e is a name of the model, so this power is ambiguous",
                "Write \\exp(...) for the exponential, or (e)^{...} for a power of your e.",
                word.place,
            )
        base = self._applied(word.reading(name))
        return [*factors, filled(word, "$0 ^ $1", base, _bracketed(word, power))]

    def _is_label(self, word: Word, base: str, upper: Words) -> bool:
        """Whether a superscript is part of the name, as in S^* or I^{h}, and no power."""
        known, label = self.names.known, flat(upper)
        if label in ("*", "'"):
            return True
        if label.isdigit() or base == "e" or not re.fullmatch(r"[\w\\]+|\(\w+\)", label):
            return bool(label.isdigit() and not known(base) and known(f"{base}^{label}"))
        is_name, is_power = known(f"{base}^{label}"), known(base) and known(label)
        looks_like_label = label[0] == "(" or known(label) in self.names.compartments
        looks_like_label |= not (known(base) or known(label) or label == "t")
        if (is_name and is_power) or (not is_name and looks_like_label):
            raise InputError(
                f"the superscript {label} may be a power or part of the name",
                "Make it a subscript if it is part of the name. For a power, bracket the base.",
                word.place,
            )
        return bool(is_name)

    def _applied(self, name: Word) -> Words:
        """The name without the arguments that it was defined with, as in S(t) or f(S, I)."""
        if self._next() != "(":
            return [name]
        inside = self.words[self.at + 1 : closing(self.words, self.at)]
        given, own = flat(inside).replace("(t)", ""), self.names.declared.get(name.text)
        if given and (given == own or (given == "t" and not own and self.names.known(name.text))):
            self._group()
            return [name]
        if own is not None and own in ("", "t") and re.match(r"t[-+]", given):
            return filled(name, "$0 ( $1 )", [name], self._inner(self._group()))  # a delay
        is_one_symbol = re.fullmatch(r"(\\[A-Za-z]+|\w)(_\\?\w+)?", given)
        times = [k for k in outside_brackets(inside, "t".__eq__) if inside[k - 1].text != "_"]
        is_at_other_time = own is not None and times
        if (own and own != "t") or is_at_other_time or is_one_symbol or "," in texts(inside[:3]):
            raise InputError(
                f"{name.text}({given}) looks like a function that the model does not define",
                f"Add a line '{name.text}({given}) = ...', or write a product with \\cdot.",
                name.place,
            )
        return [name]

    def _split(self, word: Word, index: str, label: str) -> list[str]:
        """`bSI` as b, S and I. A run of letters is one name only if the model has that name."""
        run, known = word.text, self.names.known
        if len(run) == 1 or len(run) > _MOST_LETTERS:
            return [run]
        # For each end of the run, the two best ways to split it, by letters that are unknown.
        ways: dict[int, list[tuple[int, tuple[str, ...]]]] = {len(run): [(0, ())]}
        for start in reversed(range(len(run))):
            found = []
            for end in range(start + 1, len(run) + 1):
                part, tail = run[start:end], index * (end == len(run))
                is_known = known(part + tail) or (end == len(run) and known(part + tail + label))
                if is_known or len(part) == 1:
                    cost = not (is_known or part in ("t", "e"))
                    found += [(cost + more, (part, *rest)) for more, rest in ways[end]]
            ways[start] = sorted(found, key=lambda way: (way[0], len(way[1])))[:2]
        (unknown, best), *others = ways[0]
        if others and others[0][0] == unknown == 0:
            one, other = ("*".join(way) + index for way in (best, others[0][1]))
            if len(best) > 1:
                raise InputError(
                    f"'{run}{index}' may be {one} or {other}",
                    "Put spaces between its factors.",
                    word.place,
                )
            self.notes.append(f"{one} was read as one name. For {other}, put spaces in it.")
        return [run] if unknown > 2 or (unknown and run in GREEK) else list(best)


def _bracketed(at: Word, words: Words) -> Words:
    if len(words) == 1 or (words and words[0].text == "(" and closing(words, 0) == len(words) - 1):
        return words
    return filled(at, "( $0 )", words)


def translated(words: Words, names: Names, notes: list[str]) -> Words:
    return Translator(words, names, notes).expression()
