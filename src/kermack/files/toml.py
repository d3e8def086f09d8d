"""TOML whose keys know their lines, so that errors can point at them."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kermack.errors import InputError, SourceLocation, unknown
from kermack.formats.reference import FileReference

_MOST_DOTS = 20
_MOST_LINES = 200_000
_KEY = r"""(?:"[^"\n]*"|'[^'\n]*'|[^\s=.\[\]#"']+)"""
_PATH = rf"{_KEY}(?:[ \t]*\.[ \t]*{_KEY})*"
_LINE = re.compile(rf"\s*(?:\[(?P<listed>\[)?\s*(?P<table>{_PATH})\s*\]|(?P<key>{_PATH})\s*=)")


@dataclass(frozen=True)
class Section:
    """A table of a scenario file. `folder` is where its relative paths start."""

    name: str
    entries: Mapping[str, Any]
    locations: Mapping[str, SourceLocation]
    folder: Path

    def where(self, key: str = "") -> SourceLocation:
        path = ".".join(filter(None, [self.name, key]))
        while path not in self.locations:
            path = path.rpartition(".")[0]
        return self.locations[path]

    def read(self, allowed: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
        """The entries, whose keys must be among `allowed` in any letter case."""
        found: dict[str, Any] = {}
        for written, value in self.entries.items():
            key = written.strip().casefold().replace("-", "_")
            if key not in allowed:
                raise unknown("key", written, allowed, self.where(written))
            if key in found:
                raise InputError(f"'{key}' is given twice", "Keep one.", self.where(written))
            found[key] = value
        for key in required:
            if key not in found:
                table = f" under [{self.name}]" if self.name else " at the top of the file"
                raise InputError(f"'{key}' is missing", f"Add it{table}.", self.where())
        return found

    def file(self, key: str, value: Any) -> Any:
        """`"path"` or `{ file = "path", ... }` as a reference. Other values pass through."""
        if isinstance(value, str):
            value = {"file": value}
        options = {k.casefold(): v for k, v in value.items()} if isinstance(value, dict) else {}
        if not isinstance(options.get("file"), str):
            return value
        path = options.pop("file").replace("\\", "/")
        return FileReference(self.folder / path, options, self.where(key))

    def section(self, key: str, value: Any) -> Section:
        if not isinstance(value, dict):
            raise InputError(f"'{key}' must be a table", f"Write it as [{key}].", self.where(key))
        return Section(".".join(filter(None, [self.name, key])), value, self.locations, self.folder)


def read_toml(text: str, file: str, folder: Path) -> Section:
    if text.count("\n") > _MOST_LINES:
        cause = f"the file has more than the limit of {_MOST_LINES:,} lines"
        raise InputError(cause, "Move its long tables to CSV files.", SourceLocation(file))
    text = re.sub("[\xa0\u2009\u202f\u3000]", " ", text)  # spaces as pasted from a page
    lines = text.split("\n")
    locations = {"": SourceLocation(file)}
    table: list[str] = []
    in_text = False
    listed: dict[str, int] = {}  # the last position in each [[list]] of tables
    for number, line in enumerate(lines, 1):
        if not in_text and (found := _LINE.match(line)) and _is_key(found):
            written = re.findall(_KEY, found["table"] or found["key"])
            parts = [part.strip("\"'") for part in written]
            if len(parts) > _MOST_DOTS:
                cause = f"the key is nested deeper than the limit of {_MOST_DOTS}"
                raise InputError(cause, "Check the line.", SourceLocation(file, number, line))
            if found["table"]:
                table, parts, head = parts, [], parts[0].casefold()
                if found["listed"] and not table[1:]:
                    listed[head] = listed.get(head, -1) + 1
                table[1:1] = [str(listed[head])] if head in listed else []
            for path in _spellings([*table, *parts]):
                locations.setdefault(path, SourceLocation(file, number, line))
            lines[number - 1] = _with_quoted_keys(line, found)
        in_text ^= bool((line.count('"""') + line.count("'''")) % 2)
    try:
        return Section("", tomllib.loads("\n".join(lines)), locations, folder)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), text.split("\n"), file) from None
    except (RecursionError, ValueError):
        cause = "a value is nested too deeply or has too many digits"
        raise InputError(cause, "Simplify it.", SourceLocation(file)) from None


def _is_key(found: re.Match[str]) -> bool:
    """A row of a matrix can look like a heading."""
    return not (found["listed"] and not found["table"][0].isalpha())


def _spellings(parts: list[str]) -> set[str]:
    """The key and its parents as written, and with the format's own words in lower case."""
    paths = set()
    for end in range(1, len(parts) + 1):
        for folded in range(3):
            path = [part.casefold() if k < folded else part for k, part in enumerate(parts[:end])]
            if folded < 2 or path[0] == "population":
                paths.add(".".join(path))
    return paths


def _with_quoted_keys(line: str, found: re.Match[str]) -> str:
    """TOML wants quotes around a key such as β, which nobody remembers."""
    key = found["key"]
    if not key or key.isascii() or re.search("[\"']", key):
        return line
    quoted = ".".join(f'"{part.strip()}"' for part in key.split("."))
    return line[: found.start("key")] + quoted + line[found.end("key") :]


def _syntax_error(message: str, lines: list[str], file: str) -> InputError:
    position = re.search(r" \(at line (\d+), column (\d+)\)$", message)
    if position is None:
        cause = message.removesuffix(" (at end of document)")
        remedy = 'Check that each """ and each bracket is closed.'
        return InputError(
            f"the file ends too early ({cause.lower()})", remedy, SourceLocation(file)
        )
    number, column = int(position[1]), int(position[2]) - 1
    line = lines[number - 1]
    value = line.partition("=")[2].partition("#")[0].strip()[:200]
    cause = message[: position.start()]
    if "overwrite" in cause or "twice" in cause:
        cause, remedy = "this key is given twice", "Keep one."
    elif "->" in line or re.match(r"\s*d\w+/dt", line):
        remedy = 'Put the lines of the model between model = """ and """.'
    elif "=" in line and not value:
        cause, remedy = "the value is missing", "Give a number or an expression in quotes."
    elif re.search("[“”‘’]", line):
        remedy = 'Use straight quotes (") in place of curly ones.'
    elif re.fullmatch(r"[-+]?[\d .]*\d[, ]\d[\d,. ]*", value):
        remedy = "Write numbers with a decimal point and no thousands separator."
    elif "\\" in line:
        remedy = "In a path, write / in place of each backslash."
    elif value and not re.search("[\"'\\[{]", value):
        remedy = f'Put an expression or text in quotes: "{value}"'
    else:
        remedy = "Each line is key = value or a [table] heading; text needs quotes."
    return InputError(
        f"not valid TOML: {cause[0].lower()}{cause[1:]}",
        remedy,
        SourceLocation(file, number, line).at(column, column + 1),
    )
