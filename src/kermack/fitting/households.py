"""Final sizes in households as data: the product of P(infected | size) over the households."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from kermack.errors import InputError, NotApplicable, SourceLocation
from kermack.fitting.counts import MISSING, unclear
from kermack.fitting.data import Block
from kermack.fitting.likelihood import Likelihood
from kermack.fitting.problem import Problem
from kermack.formats.numbers import read_numbers
from kermack.formats.table import FORMAT_OPTIONS, Table
from kermack.scenario import Scenario

_WORDS = {
    "size": {"size", "members", "people", "persons", "susceptibles"},
    "infected": {"infected", "cases", "ill", "infections", "positive", "final"},
    "households": {"households", "count", "counts", "frequency", "freq", "number", "families"},
}
_LETTERS = {"size": {"n"}, "infected": {"k", "j"}, "households": {"n"}}
_TOTALS = {"total", "totals", "all", "sum"}
_Row = tuple[int, int, int, SourceLocation]  # the size, the infected, and how many such households


class FinalSizes(Likelihood):
    """`counts` is `sizes` by the number infected."""

    def __init__(self, problem: Problem, block: Block) -> None:
        super().__init__(problem)
        block.allow(("file", "name", "kind", "escape", *_WORDS, *FORMAT_OPTIONS))
        self.block, table = block, block.table(tuple(_WORDS))
        rows = [*_read(table)]
        for size, infected, count, place in rows:
            if count and not 0 < size >= infected:
                cause = f"a household of {size} cannot have {infected} infected"
                raise InputError(cause, "Check the columns of size and infected.", place)
        rows = [row for row in rows if 0 < row[0] >= row[1]]
        self.rows, self._places = len(rows), {row[:2]: row[3] for row in rows if row[2]}
        if not self._places:
            raise block.error(f"{table.name} holds no household", "Check the file, and rows.")
        self.sizes = sorted({size for size, _ in self._places})
        scenario = problem.at(problem.present)
        survey = self._survey(scenario)  # first, since it refuses sizes that are too large
        self.counts = np.zeros((len(self.sizes), self.sizes[-1] + 1))
        for size, infected, count, _ in filter(lambda row: row[2], rows):
            self.counts[self.sizes.index(size), infected] += count
        self._require_steady(scenario, survey.shares)
        self.notes = [f"Read {self.counts.sum():,.0f} households of {table.name}.", *table.notes]
        if not self.counts[:, 0].any():
            self.notes.append(
                "Every household has a case. If they were chosen for that, the fit is biased: it "
                "takes them for a random sample."
            )
        if not survey.is_timeless:
            self.notes.append(
                "In this model it matters when people are infected from outside. With escape, "
                "those of one household are infected at the same time."
            )
        if "escape" in block.keys and not problem.series:
            self.notes.append(
                "With escape, final sizes say nothing of the rate between households. R0 and the "
                "growth rate rest on the value that was given for it."
            )

    def _survey(self, scenario: Scenario, t: float = 0.0, on: Any = None) -> Any:
        timeline, block, escape = scenario._timeline, self.block, None
        system = scenario._system
        if timeline:
            system = timeline.held(t, timeline.scheduled(t) if on is None else on)
        if not hasattr(system, "household_final_sizes"):
            raise block.error(
                "the data is of households, and this population has none",
                'Add a [population] with kind = "households", sizes and within.',
                "kind",
            )
        if "escape" in block.keys:
            escape = scenario._values.number(block.keys["escape"], "escape", block.place("escape"))
            if np.any(escape > 1):
                raise block.error(
                    f"escape is a chance, and is {np.max(escape):g}", "Give 0 to 1.", "escape"
                )
        try:
            return system.household_final_sizes(t, self.sizes, escape)
        except NotApplicable as error:
            error.place = error.place or block.place()
            raise

    def _require_steady(self, scenario: Scenario, shares: np.ndarray) -> None:
        """Final sizes have no dates, so what happens at home must be the same at all times."""
        timeline, model = scenario._timeline, scenario.model
        if "escape" not in self.block.keys:
            if timeline:
                raise self.block.error(
                    "with series or interventions, final sizes need escape",
                    'Name the chance of escaping infection from outside, as in escape = "q".',
                )
            return
        moments: list[tuple[float, Any]] = []
        if model.depends_on_time:
            switches = model.schedule.switches(scenario._values, 0.0, 1e4)[:20] * (1 + 1e-9)
            moments += [(t, None) for t in np.r_[switches, np.geomspace(0.3, 3e3, 9)].tolist()]
        if timeline:
            moments += [(t, None) for curve in timeline.curves.values() for t in curve.extremes]
            moments += [(0.0, frozenset(k)) for k in [(), *zip(range(len(timeline.measures)))]]
        if any(measure.move for measure in scenario._measures) or not all(
            np.allclose(self._survey(scenario, *each).shares, shares, 1e-8) for each in moments
        ):
            raise NotApplicable(
                "final sizes have no dates, and here what happens at home changes in time",
                "Let series and interventions change only the rate between households.",
                self.block.place(),
            )

    def shares(self, theta: np.ndarray) -> np.ndarray:
        return self._survey(self.problem.at(theta)).shares[:, : self.counts.shape[1]]

    def log_likelihood(self, theta: np.ndarray) -> float:
        is_seen = self.counts > 0
        with np.errstate(divide="ignore"):
            return float(self.counts[is_seen] @ np.log(self.shares(theta)[is_seen]))

    def signature(self, theta: np.ndarray, scale_at: np.ndarray) -> np.ndarray:
        return 2 * np.sqrt(self.counts.sum(axis=1, keepdims=True) * self.shares(theta)).ravel()

    def explain(self, theta: np.ndarray) -> None:
        for row, infected in np.argwhere((self.counts > 0) & (self.shares(theta) <= 0)).tolist():
            raise InputError(
                f"the data is impossible: the model never gives {infected} infected in a "
                f"household of {self.sizes[row]}",
                "Give escape a value between 0 and 1, and start with people who can be infected.",
                self._places[self.sizes[row], infected],
            )

    def table(self, theta: np.ndarray) -> dict[str, Any]:
        """For `Fit.data`, with every outcome of each size."""
        sizes, infected = np.broadcast_arrays(np.c_[self.sizes], np.arange(self.counts.shape[1]))
        is_cell, shares = infected <= sizes, self.shares(theta)
        fitted = self.counts.sum(axis=1, keepdims=True) * shares
        with np.errstate(divide="ignore", invalid="ignore"):
            residuals = (self.counts - fitted) / np.sqrt(fitted * (1 - shares))
        columns = {"size": sizes, "infected": infected, "observed": self.counts}
        columns |= {"fitted": fitted, "residuals": residuals}
        return {
            "kind": "households",
            "name": str(self.block.keys.get("name", "households")),
            "rows": self.rows,
            "total": float(self.counts.sum()),
        } | {name: column[is_cell] for name, column in columns.items()}


def _read(table: Table) -> Iterator[_Row]:
    """A row for each outcome or each household, or a table with a column for each size."""
    found = {key: table.chosen(key) for key in _WORDS}
    heads = {
        k: int(digits[0])
        for k, name in enumerate(table.header or ())
        if k and len(digits := re.findall(r"\d+", name)) == 1 and k not in found.values()
    }
    for vocabulary in (_WORDS, _LETTERS):
        for key in ("infected", "size", "households"):
            free = [k for k in table.headed(vocabulary[key]) if k not in (*found.values(), *heads)]
            if found[key] is None and len(free) == 1:
                found[key] = free[0]
    size, infected, count = found.values()
    if table.header is None and size is infected is None and len(table.columns) in (2, 3):
        size, infected, count = 0, 1, 2 if table.columns[2:] else None
    if size is not None and infected is not None:
        spare = set(table.numbered_columns()) - {size, infected}
        pairs = Counter(zip(table.columns[size], table.columns[infected], strict=True))
        if count is None and spare and max(pairs.values()) == 1:
            raise unclear(table, "households")
        every = range(len(table))
        counts = [1] * len(table) if count is None else _whole(table, count, every)
        columns = _whole(table, size, every), _whole(table, infected, every), counts
        yield from zip(*columns, map(table.where, every), strict=True)
        return
    if not heads:
        raise unclear(table, "size" if size is None else "infected")
    side = next(k for k in (size, infected, 0) if k is not None)
    is_by_size = size is not None or 0 in heads.values()  # down the side
    for column, head in heads.items():
        if "+" in (name := (table.header or [])[column]):
            place = SourceLocation(table.name)
            raise InputError(f"'{name}' is an open class", "Split it, or leave it out.", place)
        rows = [
            row
            for row, cell in enumerate(table.columns[column])
            if cell.casefold() not in MISSING and table.columns[side][row].casefold() not in _TOTALS
        ]
        columns = _whole(table, side, rows), _whole(table, column, rows), rows
        for own, number, row in zip(*columns, strict=True):
            pair = (own, head) if is_by_size else (head, own)
            yield *pair, number, table.where(row)


def _whole(table: Table, column: int, rows: Any) -> list[int]:
    cells = [table.columns[column][row] for row in rows]
    numbers = read_numbers(
        cells, table.options.get("decimal"), table.separator, lambda k: table.where(rows[k])
    )[0]
    for k in np.flatnonzero((numbers < 0) | (numbers % 1 != 0))[:1].tolist():
        raise InputError(
            f"{cells[k]} is negative or not a whole number",
            "Give counts of people and of households, not shares.",
            table.where(rows[k]),
        )
    return [int(number) for number in numbers]
