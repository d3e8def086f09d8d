"""Pajek's .net files: numbered vertices, and sections of arcs and edges."""

from __future__ import annotations

import re

from kermack.errors import InputError, SourceLocation
from kermack.formats.graph_choices import TIMES_UNUSED, GraphBuilder

_WORD = re.compile(r'"[^"]*"|\S+')
_SECTIONS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
_OF_VERTICES = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")
_RELATIONS = "The file's relations were taken together as one graph."
_TIMES = re.compile(r"\[[\d\s,*-]+\]\s*$")


class _Reader:
    def __init__(self, builder: GraphBuilder) -> None:
        self.builder, self.place = builder, SourceLocation()
        self.section = ""
        self.first_mode = 0  # the vertices of the first kind, in a two-mode network
        self.cells: list[str] = []  # of a matrix row, which may take several lines
        self.row = 0

    def refusal(
        self, cause: str, remedy: str = "Repair the file, or export it again."
    ) -> InputError:
        return InputError(f"in this Pajek file {cause}", remedy, self.place)

    def vertex(self, word: str) -> int:
        size = len(self.builder.positions)
        if not (re.fullmatch("[0-9]{1,12}", word) and 0 < int(word) <= size):
            raise self.refusal(f"{word} is not the number of a vertex, from 1 to {size}")
        return int(word)

    def begin(self, words: list[str]) -> None:
        self.finish()
        name = words[0].lower()
        if name in _OF_VERTICES or (name == "*vertices" and self.section in _OF_VERTICES):
            self.section = _OF_VERTICES[0]  # a project file's data on the vertices
            return
        if name in ("*network", "*vertices") and self.builder.positions:
            raise self.refusal("there is more than one network", "Save the one you want.")
        if name == "*vertices":
            counts = [int(word) for word in words[1:3] if re.fullmatch("[0-9]{1,18}", word)]
            self.builder.add_numbered_nodes(counts[0] if counts else 0, self.place.line)
            self.first_mode = counts[1] if counts[1:] else 0
        elif name not in (*_SECTIONS, "*network"):
            raise self.refusal(f"the section {words[0]} is not known", "Remove it.")
        if words[1:] and words[1].startswith(":"):
            self.builder.note(_RELATIONS)
        self.section = name

    def finish(self) -> None:
        rows = self.first_mode or len(self.builder.positions)
        if self.section == "*matrix" and (self.cells or self.row != rows):
            raise self.refusal(f"the matrix does not have {rows} whole rows")
        self.row = 0

    def line(self, words: list[str]) -> None:
        if self.section == "*vertices":
            position = self.vertex(words[0]) - 1
            if position in self.builder.names:
                raise self.refusal(f"vertex {words[0]} is declared twice")
            self.builder.names[position] = words[:2][-1].strip('"')
        elif self.section == "*matrix":
            self.cells += words
            width = len(self.builder.positions) - self.first_mode
            if len(self.cells) == width:
                self.row += 1
                for column, cell in enumerate(self.cells, self.first_mode + 1):
                    if not re.fullmatch(r"0*\.?0*", cell):
                        self.link(str(self.row), str(column), cell, not self.first_mode)
                self.cells = []
        elif self.section in _SECTIONS:
            if words[0].endswith(":"):
                self.builder.note(_RELATIONS)
                words = words[1:]
            if self.section.endswith("list"):
                for word in words[1:]:
                    self.link(words[0], word, None, self.section == "*arcslist")
            elif len(words) < 2:
                raise self.refusal("a line lacks its second vertex")
            else:
                # Words after the vertices, unless they start with a value, say how to draw it.
                has_value = words[2:] and not re.fullmatch(r"[a-zA-Z]+\d?|\[.*", words[2])
                weight = words[2] if has_value else None
                if words[2:] and words[2].lower() in ("na", "nan", "inf"):
                    weight = "nan"
                self.link(words[0], words[1], weight, self.section == "*arcs")

    def link(self, source: str, target: str, weight: str | None, directed: bool) -> None:
        self.builder.add_valued_edge(
            (self.vertex(source), self.vertex(target)), directed, weight, self.place.line
        )


def read_pajek(text: str, builder: GraphBuilder, file: str) -> None:
    reader = _Reader(builder)
    for number, line in enumerate(text.split("\n"), 1):
        words = _WORD.findall(line)
        if not words or words[0].startswith(("%", "#", "/*")):
            continue
        reader.place = SourceLocation(file, number, line)
        if words[0].startswith("*"):
            reader.begin(words)
        else:
            if _TIMES.search(line):
                builder.note(TIMES_UNUSED)
            reader.line(words)
    reader.finish()
    if builder.names:
        builder.node_attributes["label"] = builder.names
        builder.names = {k: builder.names.get(k, k + 1) for k in range(len(builder.positions))}
        if builder.choices.id not in (None, "label"):
            builder.names = {}
        elif len(set(map(str, builder.names.values()))) < len(builder.names):
            builder.note("Some vertices share a label, so all are named by their numbers.")
