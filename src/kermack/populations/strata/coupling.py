"""A number for each ordered pair of places: migration rates, commuters or contacts."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kermack.errors import InputError, SourceLocation, unknown
from kermack.formats.reference import as_reference
from kermack.formats.tables import Square, read_links
from kermack.model.parameters import Values
from kermack.populations.strata.names import (
    Names,
    Numbers,
    Where,
    as_names,
    has_labels,
    is_number,
    is_pandas,
    single_number,
)

_MOST_ALL_TO_ALL = 1_000


@dataclass(frozen=True, eq=False)
class Written:
    """A coupling as it was given. The ends are names, or positions in a matrix of order `size`."""

    sources: Any
    targets: Any
    numbers: Numbers
    where: Where
    size: int | None = None
    ids: list[str] | None = None  # the places that it names, in its own order
    everywhere: bool = False  # one number for every pair
    notes: tuple[str, ...] = ()
    blank: SourceLocation | None = None  # of a cell on the diagonal
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Ordered pairs among `size` strata. They stay the same whatever their weights are."""

    size: int
    sources: np.ndarray
    targets: np.ndarray

    def matrix(self, weights: np.ndarray) -> Any:
        """From row to column."""
        matrix = sparse.csr_array((weights, (self.sources, self.targets)), (self.size,) * 2)
        matrix.eliminate_zeros()
        return matrix


@dataclass(frozen=True, eq=False)
class ContactWeights:
    """For each pair (i, j), the contact of one person of i with j, or the share of time there."""

    pairs: Pairs
    weights: np.ndarray
    notes: tuple[str, ...] = ()

    @cached_property
    def matrix(self) -> Any:
        return self.pairs.matrix(self.weights)


@dataclass(frozen=True, eq=False)
class Coupling(Pairs):
    """Checked links, in the order in which they were given."""

    what: str
    numbers: Numbers
    options: Mapping[str, Any]
    place: SourceLocation | None

    @property
    def is_constant(self) -> bool:
        return not self.numbers.expressions and not isinstance(self.options.get("scale"), str)

    def weights(self, values: Values) -> np.ndarray:
        scale = self.options.get("scale", 1.0)
        scale = single_number(values, scale, f"the scale of {self.what}", self.place)
        return self.numbers.evaluated(values, self.what, self.place) * scale


def read_coupling(
    given: Any,
    what: str,
    place: SourceLocation | None,
    known: Collection[str],
    flags: Collection[str] = (),
) -> Written:
    """Options beside `file` or `matrix`: `scale`, and the `flags`, which are true or false."""
    own, options = ("scale", *flags), {}
    if isinstance(given, Mapping) and "matrix" in given:
        options = {key: value for key, value in given.items() if key != "matrix"}
        for key in options.keys() - own:
            raise unknown("key", key, ["matrix", *own], place)
        given = given["matrix"]
    if is_expression(given) and "scale" not in options:
        given, options = 1.0, options | {"scale": given}
    if (reference := as_reference(given)) is not None:
        options |= {key: value for key, value in reference.options.items() if key in own}
        written = _from_table(reference, known, own)
    elif is_pandas(given):
        written = _from_frame(given, what, place, known)
    elif hasattr(given, "adjacency") and hasattr(given, "is_directed"):
        edges = list(given.to_directed(as_view=True).edges(data="weight", default=1.0))
        position = {node: k for k, node in enumerate(given.nodes)}
        sources, targets = (np.array([position[e[end]] for e in edges], int) for end in (0, 1))
        numbers = Numbers.of([edge[2] for edge in edges], what, place)
        written = Written(
            sources, targets, numbers, lambda _: place, len(position), as_names(position)
        )
    elif isinstance(given, Mapping) and all(isinstance(row, Mapping) for row in given.values()):
        triples = [(a, b, weight) for a, row in given.items() for b, weight in row.items()]
        written = _from_triples(triples, what, place)
    elif is_number(given):
        written = Written(
            [], [], Numbers.of([given], what, place), lambda _: place, everywhere=True
        )
    elif _are_triples(given, known):
        written = _from_triples(given, what, place)
    else:
        written = _from_matrix(given, what, place)
    for flag in flags:
        if not isinstance(options.get(flag, False), bool):
            raise InputError(f"{flag} must be true or false", f"Write {flag} = true.", place)
    return replace(written, options=options)


def is_expression(given: Any, folder: str | os.PathLike[str] = "") -> bool:
    """Whether text is one rate for all pairs, such as "2*m", and not a file's name."""
    if not isinstance(given, str) or re.search(r"\.[^\W\d]\w*\s*$", given):
        return False
    return not os.path.exists(os.path.join(folder, given))


def _from_table(source: Any, known: Collection[str], own: Collection[str]) -> Written:
    found = read_links(source, weighted=True, ids=known, more_options=own)
    table, notes = found.table, tuple(found.table.notes)
    if isinstance(found, Square):
        rows = np.nonzero(found.values)[0]
        square = replace(_from_matrix(found.values, "", None), ids=found.ids, blank=found.blank)
        return replace(square, where=lambda k: table.where(int(rows[k])), notes=notes)
    assert found.weights is not None
    ids = _in_order_of_mention(found.sources, found.targets)
    numbers = Numbers(found.weights)
    return Written(found.sources, found.targets, numbers, table.where, ids=ids, notes=notes)


def _from_frame(
    frame: Any, what: str, place: SourceLocation | None, known: Collection[str]
) -> Written:
    if frame.ndim == 2 and frame.shape[0] == frame.shape[1]:
        rows, columns = as_names(frame.index), as_names(frame.columns)
        if sorted(rows) == sorted(columns):
            position = {name: k for k, name in enumerate(columns)}
            matrix = _from_matrix(frame.to_numpy()[:, [position[n] for n in rows]], what, place)
            return replace(matrix, ids=rows if has_labels(frame.index) else None)
    return _from_table(frame, known, ())


def _in_order_of_mention(sources: Sequence[str], targets: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*sources, *targets]))


def _are_triples(given: Any, known: Collection[str]) -> bool:
    """Rows such as ["north", "south", 0.1], as opposed to a matrix of expressions."""
    if not isinstance(given, list | tuple) or not given:
        return False
    if not all(isinstance(row, list | tuple) and len(row) == 3 for row in given):
        return False
    ends = [end for row in given for end in row[:2]]
    named = all(isinstance(end, str) for end in ends)
    if len(given) != 3:
        return named or all(isinstance(row, tuple) for row in given)
    if named and known:
        return set(as_names(ends)) <= set(known) or len(known) != 3
    return named and "0" not in (given[0][0], given[1][1]) and given[2][2] not in (0, "0")


def _from_triples(triples: Sequence[Any], what: str, place: SourceLocation | None) -> Written:
    sources, targets = (as_names(row[end] for row in triples) for end in (0, 1))
    numbers = Numbers.of([row[2] for row in triples], what, place)
    ids = _in_order_of_mention(sources, targets)
    return Written(sources, targets, numbers, lambda _: place, ids=ids)


def _from_matrix(given: Any, what: str, place: SourceLocation | None) -> Written:
    is_array = sparse.issparse(given) or isinstance(given, np.ndarray)
    if is_array:
        lengths = [given.shape[-1]] * given.shape[0] if given.ndim == 2 else []
    else:
        rows = given if isinstance(given, list | tuple) else []
        lengths = [len(row) if isinstance(row, list | tuple | np.ndarray) else -1 for row in rows]
    if not lengths or -1 in lengths:
        raise InputError(
            f"{what} is not a matrix, a list of links or a file",
            'Write [[0, 1], [2, 0]], [["north", "south", 1]] or { file = "..." }.',
            place,
        )
    size = len(lengths)
    for row, length in enumerate(lengths, 1):
        if length != size:
            raise InputError(
                f"{what} is not square: it has {size:,} rows, and row {row} has {length:,} entries",
                "Give a row and a column for each place.",
                place,
            )
    if is_array and given.dtype.kind in "fiub":
        entries = sparse.coo_array(sparse.csr_array(given, dtype=float))
        return Written(entries.row, entries.col, Numbers(entries.data), lambda _: place, size)
    numbers = Numbers.of([entry for row in given for entry in row], what, place)
    present = numbers.fixed != 0
    for positions in numbers.expressions.values():
        present[positions] = True
    at = np.flatnonzero(present)
    return Written(at // size, at % size, numbers.taken(at), lambda _: place, size)


def located(written: Written, names: Names, what: str, place: SourceLocation | None) -> Written:
    """With positions among `names` for ends."""
    count = len(names)
    if written.everywhere:
        linked = count if written.numbers.fixed[0] else 0
        if linked > _MOST_ALL_TO_ALL:
            raise InputError(
                f"one number for {what} would link all of {names.counted()} to each other",
                f"List the links; this form is for up to {_MOST_ALL_TO_ALL:,}.",
                place,
            )
        sources, targets = np.divmod(np.arange(linked**2), count)
        numbers = Numbers(np.repeat(written.numbers.fixed, linked**2))
        return replace(written, sources=sources, targets=targets, numbers=numbers)
    if written.size is None:
        sources = names.positions(written.sources, written.where)
        targets = names.positions(written.targets, written.where)
    elif written.ids is not None and not _are_placeholders(written.ids, names):
        rows = np.searchsorted(written.sources, np.arange(written.size))
        positions = names.positions(
            written.ids,
            lambda k: written.where(rows[k]) if k in written.sources else place,
        )
        sources, targets = positions[written.sources], positions[written.targets]
    elif written.size == count:
        return written
    else:
        raise InputError(
            f"{what} has {written.size:,} rows and columns for {names.counted()}",
            f"Give a row and a column for each {names.kind}.",
            place,
        )
    return replace(written, sources=sources, targets=targets)


def _are_placeholders(ids: list[str], names: Names) -> bool:
    """R heads the columns of a matrix without names V1, V2 and so on."""
    return ids[0] not in names and ids == [f"V{k}" for k in range(1, len(ids) + 1)]


def checked(
    written: Written, names: Names, what: str, place: SourceLocation | None, *, diagonal: bool
) -> Coupling:
    """From a `located` one. Without `diagonal`, links from a place to itself are left out."""
    if diagonal and written.blank:
        raise InputError(
            f"the diagonal of {what} has a blank, where those within a {names.kind} belong",
            "Fill it in, with 0 if there are none.",
            written.blank,
        )
    sources, targets, fixed = written.sources, written.targets, written.numbers.fixed

    def link(row: int) -> str:
        return f"from '{names.all[sources[row]]}' to '{names.all[targets[row]]}'"

    own = sources == targets
    # A generator has minus the sum of its row on the diagonal.
    balance = np.bincount(sources, fixed, len(names))[sources]
    excused = own & (np.abs(balance) <= 1e-6 * np.abs(fixed)) & (not diagonal)
    for row in np.flatnonzero(~((fixed >= 0) | excused) | (fixed == np.inf))[:1].tolist():
        fault = "negative" if fixed[row] < 0 else "not a finite number"
        raise InputError(
            f"{what} {link(row)} is {fault} ({fixed[row]:g})",
            "Give a value of 0 or more.",
            written.where(row),
        )
    codes = sources.astype(np.int64) * len(names) + targets
    order = np.argsort(codes, kind="stable")
    if len(repeats := order[1:][np.diff(codes[order]) == 0]):
        row = int(repeats.min())
        first = written.where(int(np.argmax(codes == codes[row])))
        also = f", which is on line {first.line} too" if first and first != place else ""
        raise InputError(
            f"duplicate link {link(row)} in {what}{also}",
            "Keep one row for each link, with the sum if they are to add up.",
            written.where(row),
        )
    kept = np.flatnonzero(~own | diagonal)
    numbers = written.numbers.taken(kept)
    return Coupling(len(names), sources[kept], targets[kept], what, numbers, written.options, place)
