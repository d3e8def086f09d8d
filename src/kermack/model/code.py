"""A model's function as it is written for SciPy, deSolve or odin. It is read, and never run."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from kermack.errors import InputError, SourceLocation, listing
from kermack.model.code_words import NAME, expression, items, statements
from kermack.model.grammar import canonical
from kermack.model.source import (
    Line,
    Reading,
    Word,
    Words,
    closing,
    is_number,
    outside_brackets,
    split,
    texts,
)

_SKIPPED = re.compile(
    r"(import|from|global) .*|(library|require|with) \(.*|return \( with \(.*|@.*|end"
    r"|\S+ (=|<-) (\w+\.)?(zeros|empty|zeros_like|empty_like|numeric) \(.*"
    r"|(\S+ (=|<-) )?(odin\S*[ :]+)?odin\S* \("
)
_HEADER = re.compile(r"(?:def \S+|(?:\S+ (?:=|<-) )?function(?: \S+)?(?: !)?) \((.*)")
_ENTRY = re.compile(rf"(?<!\S)({NAME}) (?:\[ )+(\d+)(?: \])+")
_OWN_HEAD = re.compile(r"d ?\S+( \( t \))? / dt|\S+ '( \( t \))?")
_TIMES = ("t", "time", "times", "Time")
_ONLY_THE_FUNCTION = (
    "Keep only the model's function. Write a choice as if(condition, a, b), and give values as "
    "parameters and initial."
)


def changed_by(name: str) -> str | None:
    """S, for a name that can only mean its derivative: dSdt, dS_dt, dS.dt, S_dot or Sdot."""
    found = re.fullmatch(r"d_?(\w+?)_?dt|(\w+?)_dot|([A-Z]\w*|[a-z]\d*)dot", canonical(name))
    return found and next(filter(None, found.groups()))


def read_code(
    lines: Sequence[SourceLocation], parameters: Collection[str], *, is_mixed: bool
) -> Reading:
    """`is_mixed` says that the text also has flows or equations in the model language."""
    reader = _Reader(parameters, is_mixed)
    found = statements(lines, reader.reading.notes)
    said = {word.text for statement in found for word in statement}
    entries = {m[2] for s in found for m in _ENTRY.finditer(" ".join(texts(s)))}
    reader.first_index = int("def" not in said and "0" not in entries)
    for statement in found:
        reader.take(statement)
    return reader.finished()


class _Reader:
    def __init__(self, parameters: Collection[str], is_mixed: bool) -> None:
        self.parameters, self.is_mixed = parameters, is_mixed
        self.reading = Reading("code")
        self.first_index = 0
        self.arguments: list[str] = []
        self.vectors: dict[str, dict[int, str]] = {}  # the names given to entries, as in S = y[0]
        self.lists: dict[str, list[Words]] = {}
        self.by_entry: dict[str, dict[int, Words]] = {}  # as in dy[0] = ...
        self.returned: Words | None = None
        self.assigned: list[tuple[Words, Words]] = []
        self.spellings: dict[str, str] = {}

    def take(self, words: Words) -> None:
        said = " ".join(texts(words))
        cut = next(iter(outside_brackets(words, ("=", "<-", ":").__contains__)), 0)
        if _SKIPPED.fullmatch(said):
            return
        if _HEADER.match(said):
            if self.arguments:
                raise InputError("this is a second function", _ONLY_THE_FUNCTION, words[0].place)
            start = texts(words).index("(")
            for argument in split(words[start + 1 : closing(words, start)], ","):
                self.arguments.append(argument[0].text)
                if "=" in texts(argument) and is_number(value := split(argument, "=")[-1]):
                    self._value(argument[0], value)
        elif words[0].text in ("return", "list") or (words[0].text == "c" and not cut):
            if self.returned is not None:
                raise InputError("this is a second result", _ONLY_THE_FUNCTION, words[0].place)
            self.returned = words[words[0].text == "return" :]
        elif cut and {"->", "→", "⟶"} & set(texts(words[:cut])):
            self.assigned.append((words[: cut + 1], words[cut + 1 :]))
        elif cut and words[cut].text != ":" and words[cut + 1 :]:
            self._assign(words[:cut], words[cut + 1 :])
        else:
            raise InputError("this line cannot be read", _ONLY_THE_FUNCTION, words[0].place)

    def _assign(self, left: Words, right: Words) -> None:
        head, value, first = " ".join(texts(left)), " ".join(texts(right)), left[0]
        targets = items(left)
        if targets and all(len(target) == 1 for target in targets):
            if (values := items(right)) and len(values) == len(targets):
                for target, each in zip(targets, values, strict=True):
                    self._assign(target, each)
            elif re.fullmatch(rf"{NAME}( \[ : \])?", value):
                names = [self._spelled(target[0].text) for target in targets]
                self.vectors[right[0].text] = dict(enumerate(names, self.first_index))
            else:
                raise InputError(
                    "these names cannot be told apart", _ONLY_THE_FUNCTION, first.place
                )
        elif _OWN_HEAD.fullmatch(head):
            self._add(first, head.replace(" ", ""), right)
        elif call := re.fullmatch(rf"(deriv|initial|output) \( ({NAME}) \)", head):
            name = self._spelled(call[2])
            if call[1] == "initial":
                self.reading.notes.append("initial(...) is not read: give those values as initial.")
            elif call[1] == "deriv" or value not in ("TRUE", call[2]):
                self._add(first, f"d{name}/dt" if call[1] == "deriv" else name, right)
        elif entry := _ENTRY.fullmatch(head):
            if self.by_entry.setdefault(entry[1], {}).setdefault(int(entry[2]), right) is not right:
                raise InputError("this entry is given twice", "Keep one.", first.place)
        elif not re.fullmatch(NAME, head):
            raise InputError(
                "discrete time is not supported" if first.text == "update" else "this is no name",
                "Write one differential equation for each compartment. For arrays, write the "
                "disease once and put it in groups or patches.",
                first.place,
            )
        elif entry := _ENTRY.fullmatch(value):
            known = self.vectors.setdefault(entry[1], {})
            if known.setdefault(int(entry[2]), self._spelled(head)) != self._spelled(head):
                raise InputError("this entry already has a name", "Check its index.", first.place)
        elif re.fullmatch(r"(user|parameter) \(.*\)", value):
            given = split(right[2:-1], ",")[:1]
            if given and is_number(default := given[0][2 * (given[0][0].text == "default") :]):
                self._value(first, default)
        elif (values := items(right)) or right[0].text == "list":
            self.lists[head] = values or _entries(right, self.lists) or []
            if any("=" in texts(each) and is_number(each[2:]) for each in self.lists[head]):
                raise InputError("this list cannot be read", _ONLY_THE_FUNCTION, first.place)
        elif is_number(right) and not self.is_mixed and not changed_by(head):
            self._value(first, right)
        else:
            self._add(first, self._spelled(head), right)

    def _add(self, at: Word, head: str, right: Words) -> None:
        self.assigned.append(([at.reading(head), at.reading("=")], right))

    def _value(self, name: Word, number: Words) -> None:
        own = self._spelled(name.text)
        if own in self.reading.values:
            raise InputError(f"'{own}' is given twice", "Keep one of the two lines.", name.place)
        self.reading.values[own] = Line.of(expression(number, self._named))

    def _spelled(self, written: str) -> str:
        name = canonical(written)
        if ("." in self.spellings.setdefault(name, written)) != ("." in written):
            raise InputError(
                f"'{written}' and '{self.spellings[name]}' would be the same name", "Rename one."
            )
        return name

    def _named(self, name: str, index: str | None) -> list[str]:
        if index is None:
            owner, _, member = name.partition(".")
            if member and owner in self.arguments and not self.first_index:
                return [self._spelled(member)]  # p.beta
            is_time = name in _TIMES and (name in self.arguments or name == "time")
            if is_time and not self._is_declared(name):
                return ["t"]
            is_foreign = self.is_mixed and member and not self._is_declared(canonical(name))
            return [name if is_foreign else self._spelled(name)]
        if index == ":" and name in self.vectors:
            return list(self.vectors[name].values())
        if index.isdigit():
            return [self.vectors.setdefault(name, {}).setdefault(int(index), f"{name}{index}")]
        if key := re.fullmatch(rf"""[$"']({NAME})["']?""", index):
            return [self._spelled(key[1])]
        raise InputError(
            f"the entries of '{name}' cannot be told here", "Write each by its own name."
        )

    def _is_declared(self, name: str) -> bool:
        return name in self.parameters or any(name in texts(head) for head, _ in self.assigned)

    def finished(self) -> Reading:
        sides = [(head, expression(right, self._named)) for head, right in self.assigned]
        # beta <- parms["beta"] says nothing new.
        sides = [(head, right) for head, right in sides if texts(right) != texts(head[:-1])]
        results = [expression(entry, self._named) for entry in self._results()]
        used = {word.text for _, right in sides for word in right}
        used |= {word.text for entry in results if len(entry) > 1 for word in entry}
        defined = [head[0].text for head, _ in sides if len(head) == 2]
        changes = self._by_name(defined, used) if not results else {}
        for state, entry in zip(self._states(results), results, strict=True):
            if len(entry) == 1 and entry[0].text in defined and entry[0].text not in changes:
                changes[entry[0].text] = state
            else:
                sides.append(([entry[0].reading(f"d{state}/dt"), entry[0].reading("=")], entry))
        for head, right in sides:
            name = head[0].text
            if len(head) == 2 and name in changes:
                if name in used:
                    self.reading.lines.append(Line.of(head + right))
                    right = head[:1]
                head = [head[0].reading(f"d{changes[name]}/dt"), head[1]]
            elif len(head) == 2 and name not in used and re.fullmatch(r"d\w+", name):
                self.reading.notes.append(f"{name} was read as a definition, which nothing uses.")
            self.reading.lines.append(Line.of(head + right))
        return self.reading

    def _results(self) -> list[Words]:
        """The rates of change in the order in which the function returns them."""
        filled = self.by_entry
        name = "".join(t for t in texts(self.returned or []) if t not in ("list", "(", ")"))
        if filled and (name in filled or (len(filled) == 1 and name in ("", "nothing"))):
            entries = filled.get(name) or next(iter(filled.values()))
            if sorted(entries) == list(range(self.first_index, self.first_index + len(entries))):
                return [entries[index] for index in sorted(entries)]
        if filled:
            place = next(iter(next(iter(filled.values())).values()))[0].place
            raise InputError("these entries are not all of one result", _ONLY_THE_FUNCTION, place)
        if not self.returned:
            lists = [entries for n, entries in self.lists.items() if changed_by(n)]
            return lists[0] if len(lists) == 1 else []
        found = _entries(self.returned, self.lists) or [self.returned]
        # c(dS = ...) and c(S = dS): deSolve goes by the order alone.
        return [entry[2:] if texts(entry[1:2]) == ["="] else entry for entry in found]

    def _states(self, results: list[Words]) -> list[str]:
        """The compartment that each result changes: by its position, or else by its name."""
        if not results:
            return []
        others = (*_TIMES, "self", *self.by_entry)
        vector = next((name for name in self.arguments if name not in others), None)
        fitting = [name for name, names in self.vectors.items() if len(names) == len(results)]
        vector = vector or next(iter(fitting), "")
        entries, place = self.vectors.get(vector, {}), results[0][0].place
        names = [entry[0].text if len(entry) == 1 else "" for entry in results]
        named = [changed_by(n) or (n[1:].lstrip("_") if n[:1] == "d" else "") for n in names]
        positions = range(self.first_index, self.first_index + len(results))
        if not entries:
            if all(named):
                return named
            if len(results) == 1 and vector:
                return [vector]
            raise InputError(
                "it is not clear which compartment each of these changes",
                "Name each one, as in dSdt = ..., or add a line such as S, I, R = y.",
                place,
            )
        states = [
            entries.get(k) or n or f"{vector}{k}" for k, n in zip(positions, named, strict=True)
        ]
        is_swapped = any(n in states and n != state for n, state in zip(named, states, strict=True))
        if is_swapped or not entries.keys() <= set(positions) or len(set(states)) < len(states):
            raise InputError(
                f"these results do not match the state, which is {listing(entries.values())}",
                "Return one rate of change for each compartment, in the same order.",
                place,
            )
        return states

    def _by_name(self, defined: list[str], used: set[str]) -> dict[str, str]:
        """Without a result to go by, dS is a derivative only where it can be nothing else."""
        if plain := {name: state for name in defined if (state := changed_by(name))}:
            return {n: s for n, s in plain.items() if not self._is_taken(s) or not self.is_mixed}
        if any("/" in name or "'" in name for name in defined) or self.is_mixed:
            return {}
        found = {}
        for name in defined:
            state = name[1:].lstrip("_")
            is_symbol = re.fullmatch(r"[A-Z]\w*|\w\d*(_\w+)?", state) and name not in used
            if name[0] == "d" and not self._is_taken(state) and (state in used or is_symbol):
                found[name] = state
        return found

    def _is_taken(self, name: str) -> bool:
        heads = {text for head, _ in self.assigned for text in texts(head)}
        return name in self.parameters or bool({name, f"d{name}/dt", f"{name}'"} & heads)


def _entries(words: Words, lists: dict[str, list[Words]]) -> list[Words] | None:
    """Also through R's list(...), whose further entries are only outputs."""
    while len(words) > 2:
        start = int(words[0].text == "list")
        if words[start].text != "(" or closing(words, start) != len(words) - 1:
            break
        parts = split(words[start + 1 : -1], ",")
        if not parts or (len(parts) > 1 and not start):
            break
        words = parts[0][2:] if texts(parts[0][1:2]) == ["="] else parts[0]
    found = items(words) or [words]
    return lists.get(found[0][0].text, found) if len(found) == len(found[0]) == 1 else found
