"""Every way to share a household's members among the compartments, and the moves between."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlog1py, xlogy

from kermack.errors import InputError, SourceLocation
from kermack.populations.households.rules import Rules
from kermack.populations.households.strata import Block

MAX_STATES = 100_000
_MAX_CELLS = 10_000_000  # states times compartments or moves


def count_states(members: Iterable[Iterable[int]], compartments: int) -> int:
    """Of households with these members by kind."""
    return sum(math.prod(math.comb(n + compartments - 1, n) for n in each) for each in members)


def most_states(rules: Rules) -> int:
    widest = max(len(rules.names), len(rules.source)) * rules.strata.size
    return min(MAX_STATES, _MAX_CELLS // widest)


def check_state_count(
    rules: Rules, blocks: Collection[Block], place: SourceLocation | None
) -> None:
    width, limit = len(rules.names), most_states(rules)
    count = count_states((block.members for block in blocks), width)
    if count <= limit:
        return
    remedy, among = "Use fewer patches, groups or compartments, or smaller households.", ""
    if rules.strata.axes:
        among = f" in {rules.strata.size:,} strata"
    else:
        fitting = 0
        while count_states(zip(range(1, fitting + 2)), width) <= limit:
            fitting += 1
        remedy = (
            f'Merge the largest households into a class such as "{fitting}+", or use fewer '
            "compartments."
        )
    own = len(rules.model.plain.compartments)
    if own < width:
        among = f" and {width - own} further stages of waiting times{among}"
        remedy = _fewer_stages(rules, blocks) or remedy
    raise InputError(
        f"households of up to {max(blocks).size:,} people with {own} compartments{among} have "
        f"{f'{count:,}' if count < 10**15 else f'{Decimal(count):.2e}'} states, above the "
        f"limit of {limit:,}",
        remedy,
        place,
    )


def _fewer_stages(rules: Rules, blocks: Collection[Block]) -> str | None:
    """The most that fit, if each wait is cut to that many."""
    model, width = rules.model, len(rules.names)
    for most in range(max(model.counts.values()) - 1, 0, -1):
        longer = {k: n for k, n in model.counts.items() if n > most}
        fewer = width - sum(n - most for n in longer.values())
        if count_states((block.members for block in blocks), fewer) <= most_states(rules):
            laws = " and ".join(model.waits[k].with_stages(most) for k in longer)
            return f"Use fewer stages: {laws} would fit. Or merge the largest households."
    return None


class States:
    """The states of each block stand together, in an order in which most moves lead forward.

    `by_kind` is states by kinds of member by compartments, and `counts` the same as states by
    compartments in strata. An edge is one of `moves` out of one state: any of `movers` people can
    take it from `origin` to `destination`.
    """

    def __init__(self, rules: Rules, blocks: tuple[Block, ...]) -> None:
        self.rules, self.moves, self.blocks = rules, rules.moves, blocks
        self.sizes, self.members, patches = map(np.array, zip(*blocks, strict=True))
        self.strata = rules.strata.grid[patches]  # blocks by kinds
        self.others = np.maximum(self.sizes - 1.0, 1.0)  # what the frequency rule divides by
        width, most = len(rules.names), int(self.members.max())
        # Row j, column r: the ways to put fewer than r people into j + 1 compartments.
        self._ways = np.zeros((width - 1, most + 1), dtype=np.int64)
        for j in range(width - 1):
            self._ways[j] = np.cumsum(self._ways[j - 1]) if j else np.arange(most + 1)
        choices = np.array([count_states([[n]], width) for n in range(most + 1)])[self.members]
        self._strides = np.cumprod(choices, axis=1) // choices
        self.starts = np.cumsum([0, *choices.prod(axis=1)])
        self.block = block = np.repeat(np.arange(len(blocks)), np.diff(self.starts))
        self.size, every = len(block), np.arange(len(block))[:, None]
        ranks = (every - self.starts[block, None]) // self._strides[block] % choices[block]
        behind = np.dstack([self.members[block], _tails(most, width)[ranks]])
        self.by_kind = np.empty_like(behind)
        self.by_kind[..., rules.order] = -np.diff(behind, append=0)
        counts = np.zeros((self.size, width, rules.strata.size))
        counts[every, :, self.strata[block]] = self.by_kind
        self.counts = counts.reshape(self.size, -1)
        self.cases = self.by_kind.sum(axis=1) @ rules.infected.astype(int)
        self.infected = np.flatnonzero(self.cases)

        found = list(map(self.moved, self.moves.source, self.moves.target))
        self._first_edges = np.cumsum([0, *[len(origin) for origin, _ in found]])
        self.origin, self.destination = (np.concatenate(part) for part in zip(*found, strict=True))
        self.move = np.repeat(np.arange(len(found)), np.diff(self._first_edges))
        self.movers = self.counts[self.origin, self.moves.source[self.move]]
        self.prepared: dict[Any, Any] = {}  # what other modules derive from the edges alone

    def index(self, by_kind: np.ndarray, block: Any) -> np.ndarray:
        """The state with each row of `by_kind`, by the combinatorial number system."""
        tails = np.cumsum(by_kind[..., self.rules.order[:0:-1]].astype(int), axis=-1)
        ranks = self._ways[np.arange(tails.shape[-1]), tails].sum(axis=-1)
        return self.starts[block] + (ranks * self._strides[block]).sum(axis=-1)

    def moved(self, source: int, target: int) -> tuple[np.ndarray, np.ndarray]:
        """The states with somebody in `source`, and the states after one has gone to `target`."""
        origin, strata = np.flatnonzero(self.counts[:, source]), self.rules.strata
        after, kind = self.by_kind[origin], strata.kind_of[source % strata.size]
        after[:, kind, source // strata.size] -= 1
        after[:, kind, target // strata.size] += 1
        return origin, self.index(after, self.block[origin])

    def edges_of(self, move: int) -> slice:
        return slice(*self._first_edges[move : move + 2].tolist())

    def housemates(self, move: int, partners: np.ndarray) -> np.ndarray:
        """A move's edges by these compartments: the people there, besides the one who moves."""
        origin = self.origin[self.edges_of(move)]
        return self.counts[origin[:, None], partners] - (partners == self.moves.source[move])

    def label(self, index: int) -> str:
        counts = zip(self.moves.names, self.counts[index], strict=True)
        return " + ".join(f"{n:.0f} {name}" if n > 1 else name for name, n in counts if n)

    @cached_property
    def change(self) -> Any:
        """States by edges: what one passage along an edge does."""
        edges = np.arange(len(self.move))
        where = (np.r_[self.destination, self.origin], np.r_[edges, edges])
        signs = np.repeat([1.0, -1.0], len(edges))
        return sparse.csr_array((signs, where), (self.size, len(edges)))

    def generator(self, rates: np.ndarray) -> Any:
        """The matrix A of x' = A x, for these rates of the edges."""
        used = np.flatnonzero(rates)
        origin, rates = self.origin[used], rates[used]
        where = (np.r_[self.destination[used], origin], np.r_[origin, origin])
        return sparse.csr_array((np.r_[rates, -rates], where), (self.size, self.size))

    @cached_property
    def cleared(self) -> np.ndarray:
        """For each state, the one in which its cases have ended their infection."""
        onward = np.eye(len(self.rules.names))[list(self.rules.exits)]
        return self.index(self.by_kind @ onward, self.block)

    @cached_property
    def log_arrangements(self) -> np.ndarray:
        return _log_arrangements(self.by_kind)

    def at_random(self, shares: np.ndarray, given: np.ndarray | None = None) -> np.ndarray:
        """Each state's probability within its block, if members are drawn with these shares.

        Both arrays are compartments by strata. `given` holds members who are known to be there.
        """
        free, ways = self.by_kind, self.log_arrangements
        if given is not None:
            free = free - self._of_members(given)
            ways = np.where((free < 0).any(axis=(1, 2)), -np.inf, _log_arrangements(free.clip(0)))
        return np.exp(ways + xlogy(free.clip(0), self._of_members(shares)).sum(axis=(1, 2)))

    def _of_members(self, table: np.ndarray) -> np.ndarray:
        return table.reshape(len(self.rules.names), -1).T[self.strata[self.block]]

    def by_block(self, x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(x, self.starts[:-1])

    def by_cases(self, x: np.ndarray) -> np.ndarray:
        """Blocks by the number infected."""
        width = int(self.sizes.max()) + 1
        cells = np.bincount(self.block * width + self.cases, x, len(self.sizes) * width)
        return cells.reshape(-1, width)


def _log_arrangements(by_kind: np.ndarray) -> np.ndarray:
    return (gammaln(by_kind.sum(axis=2) + 1) - gammaln(by_kind + 1).sum(axis=2)).sum(axis=1)


def binomial(successes: Any, trials: Any, probability: float) -> np.ndarray:
    ways = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)
    return np.exp(ways + xlogy(successes, probability) + xlog1py(trials - successes, -probability))


def _tails(members: int, width: int) -> np.ndarray:
    """All rows of `width - 1` numbers that fall from at most `members`, in ascending order."""
    rows = np.arange(members + 1)[:, None]
    for _ in range(width - 2):
        choices = rows[:, -1] + 1
        last = np.arange(choices.sum()) - np.repeat(np.cumsum(choices) - choices, choices)
        rows = np.column_stack([np.repeat(rows, choices, axis=0), last])
    return rows


household_states = lru_cache(maxsize=8)(States)
