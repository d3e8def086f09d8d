"""Statements in the model language that remember where each of their words was written."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

from kermack.errors import InputError, SourceLocation
from kermack.model.grammar import MAX_NESTING

OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")
_SPACED = {"=", "+", "-", ":", "->", "<", ">", "<=", ">=", "==", "!=", "and", "or", "not"}


@dataclass(frozen=True, slots=True)
class Word:
    text: str
    line: SourceLocation
    start: int
    end: int

    @property
    def place(self) -> SourceLocation:
        return self.line.at(self.start, self.end)

    def reading(self, text: str) -> Word:
        """Other text that stands for this word."""
        return Word(text, self.line, self.start, self.end)


Words = list[Word]


@dataclass(frozen=True)
class Line:
    """One statement. `words` are those of `text`, if that was translated from another notation."""

    text: str
    place: SourceLocation
    words: Sequence[tuple[int, Word]] = ()

    @classmethod
    def of(cls, words: Words) -> Line:
        parts: list[str] = []
        for before, word in zip(["(", *texts(words)], texts(words), strict=False):
            is_sign = word in "+-" and (before in _SPACED or before in "([*/^,")
            if word in _SPACED and not is_sign:
                parts.append(f" {word} ")
            else:
                # Words that were apart stay apart, so that a missing operator is an error.
                touches = re.match(r"[\w.]{2}|\*\*", before[-1] + word[0])
                parts.append(" " * bool(touches and before not in _SPACED) + word)
                parts[-1] += " " * (word == ",")
        starts = accumulate(map(len, parts), initial=0)
        return cls("".join(parts), words[0].line, list(zip(starts, words, strict=False)))

    @contextmanager
    def located(self) -> Iterator[SourceLocation]:
        """The place to parse. An error in it is moved to what the user wrote."""
        try:
            yield SourceLocation(self.place.file, self.place.line, self.text)
        except InputError as error:
            span = error.place.span if error.place else None
            place = self.at(*span) if span else self.place
            raise type(error)(error.cause, error.remedy, place) from None

    def at(self, start: int, end: int) -> SourceLocation:
        earlier = [word for offset, word in self.words if offset <= start]
        return earlier[-1].place if earlier else self.place.at(start, end)


@dataclass
class Reading:
    """`values` are numbers that the text itself gives to parameters."""

    notation: str = ""
    lines: list[Line] = field(default_factory=list)
    values: dict[str, Line] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def scan(lines: Sequence[SourceLocation], pattern: re.Pattern[str]) -> Words:
    """The words of all lines, each line followed by a line end."""
    words = []
    for line in lines:
        words += [Word(m.group(), line, *m.span()) for m in pattern.finditer(line.text)]
        words.append(Word("\n", line, len(line.text), len(line.text) + 1))
    return words


def texts(words: Sequence[Word]) -> list[str]:
    return [word.text for word in words]


def closing(words: Sequence[Word], start: int) -> int:
    """The position of the bracket that closes the one at `start`."""
    depth = 0
    for index in range(start, len(words)):
        depth += (words[index].text in OPENING) - (words[index].text in CLOSING)
        if depth == 0:
            return index
        if depth > MAX_NESTING:
            raise too_deep(words[index])
    raise InputError("a bracket is never closed", "Add the missing one.", words[start].place)


def too_deep(word: Word) -> InputError:
    return InputError(
        f"the expression is nested deeper than the limit of {MAX_NESTING}",
        "Remove brackets that are not needed.",
        word.place,
    )


def outside_brackets(words: Sequence[Word], wanted: Callable[[str], bool]) -> list[int]:
    found, depth = [], 0
    for index, word in enumerate(words):
        depth += (word.text in OPENING) - (word.text in CLOSING)
        if depth <= 0 and wanted(word.text):
            found.append(index)
    return found


def split(words: Words, *separators: str) -> list[Words]:
    """The parts between separators that are outside brackets. Empty ones are left out."""
    cuts = [-1, *outside_brackets(words, separators.__contains__), len(words)]
    return [part for a, b in pairwise(cuts) if (part := words[a + 1 : b])]


def filled(at: Word, template: str, *parts: Words) -> Words:
    """The template's words, placed at `at`, with `parts` in the places of $0, $1 and so on."""
    return [
        word
        for text in template.split()
        for word in (parts[int(text[1:])] if text[0] == "$" else [at.reading(text)])
    ]


def is_number(words: Words) -> bool:
    return bool(words) and all(re.match(r"\.?[0-9]|[-+*/^()]", text) for text in texts(words))
