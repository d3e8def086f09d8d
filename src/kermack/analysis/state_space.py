"""The states of a small Markov chain, listed."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from kermack.errors import NotApplicable
from kermack.model.stages import folded
from kermack.system.faults import BELOW_ZERO, NEGATIVE_RATE, UNBOUNDED_RATE, flow_fault
from kermack.system.process import Chain, infected_mask

_MOST_ENTRIES, _MOST_CHANNELS = 64, 400
_STATES_AT_ONCE = 4096


class TooManyStates(NotApplicable):
    def __init__(self, why: str) -> None:
        super().__init__(f"the states cannot be listed: {why}", "Use a smaller population.")


class Walk:
    """A chain's moves from many states at once, a state to a row.

    States are told apart by a random linear hash of 64 bits. Entries that no rate depends on are
    left at zero, unless their compartment is `watched`.
    """

    def __init__(self, chain: Chain, watched: Set[str] = frozenset()) -> None:
        channels, entries = chain.steps.shape
        if entries > _MOST_ENTRIES or channels > _MOST_CHANNELS:
            raise TooManyStates(f"each is made of {entries:,} counts, changed in {channels:,} ways")
        self._chain, model = chain, chain.model
        steps = chain.steps.toarray().astype(np.int64)
        tallies = np.isin(model.compartments, [*set(model.roles.tallies) - watched])
        self.is_tally = (tallies @ chain.totals > 0) & (steps >= 0).all(axis=0)
        self.steps, self.start = steps * ~self.is_tally, chain.initial * ~self.is_tally
        self.infected = infected_mask(model) @ chain.totals
        self._salt = np.random.default_rng(0).integers(-(2**63), 2**63, entries + 1)

    def keys(self, states: np.ndarray) -> np.ndarray:
        return states @ self._salt[: states.shape[-1]]

    def rates(self, states: np.ndarray) -> np.ndarray:
        """States by channels, unchecked. What is only rounding beside the other rates is 0."""
        rates = self._chain.rates(states.T).T
        noise = 1e-13 * np.abs(np.nan_to_num(rates, posinf=0.0)).max(axis=1, keepdims=True)
        is_noise = np.abs(rates) <= noise
        rows, channels = np.nonzero(is_noise & (rates > 0))
        is_noise[rows, channels] = (states[rows] + self.steps[channels] < 0).any(axis=1)
        return np.where(is_noise, 0.0, rates)

    def moves(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For all that can happen: the row of the state, the channel, its rate, and the result."""
        rates = self.rates(states)
        rows, channels = np.nonzero(rates)
        rates, after = rates[rows, channels], states[rows] + self.steps[channels]
        for status, is_wrong in (
            (NEGATIVE_RATE, rates < 0),
            (UNBOUNDED_RATE, ~np.isfinite(rates)),
            (BELOW_ZERO, after.min(axis=1, initial=0) < 0),
        ):
            if is_wrong.any():
                first = int(is_wrong.argmax())
                totals = self._chain.totals @ states[rows[first]]
                named = folded(self._chain.model.compartments, totals).items()
                where = "at " + ", ".join(f"{name} = {count:.0f}" for name, count in named)
                raise flow_fault(
                    self._chain.model, self._chain.flows[channels[first]], status, where
                )
        return rows, channels, rates, after


@dataclass(frozen=True)
class Transients:
    """The states with infection, from the start on, and the rates between and out of them."""

    states: np.ndarray
    rates: Any
    exits: np.ndarray
    is_at_cap: np.ndarray  # where a move was left out for making the population too large


def transient_states(walk: Walk, most: int, cap: float) -> Transients:
    """All that can be reached from the start with at most `cap` people."""

    def is_transient(states: np.ndarray) -> np.ndarray:
        return (states @ walk.infected > 0) & (states.sum(axis=-1) <= cap)

    found, frontier = [walk.start[None]], walk.start[None]
    seen = set(walk.keys(frontier).tolist())
    is_thin, longest = np.linalg.matrix_rank(walk.steps) == 1, np.abs(walk.steps).sum(1).argmax()
    while len(frontier):
        after = walk.moves(frontier)[3]
        # States on a line are crossed in strides: each channel fires many times over.
        if is_thin:
            tips = frontier[np.argsort(frontier @ walk.steps[longest])[[0, -1]]]
            length = max(_STATES_AT_ONCE, len(seen)) // len(walk.steps)
            rays = tips[:, None, None] + walk.steps[:, None] * np.arange(length)[:, None]
            rates = walk.rates(np.maximum(rays, 0).reshape(-1, rays.shape[-1]))
            own = np.einsum("icnc->icn", rates.reshape(*rays.shape[:3], -1))
            goes_on = (own > 0) & is_transient(rays) & (rays >= 0).all(axis=-1)
            is_reached = np.logical_and.accumulate(goes_on, axis=2)[:, :, :-1]
            further = rays[:, :, 1:][is_reached]
            further = further[(further >= 0).all(axis=1)]
            after = np.concatenate([after, further])
        after = after[is_transient(after)]
        keys, first = np.unique(walk.keys(after), return_index=True)
        is_new = np.array([key not in seen for key in keys.tolist()], dtype=bool)
        seen.update(keys[is_new].tolist())
        found.append(frontier := after[first[is_new]])
        if len(seen) > most:
            raise TooManyStates(f"there are more than {most:,}")

    states = np.concatenate(found)
    order = np.argsort(keys := walk.keys(states))
    rows, _, rates, after = walk.moves(states)
    stays, ends = is_transient(after), after @ walk.infected == 0
    columns = order[np.searchsorted(keys, walk.keys(after[stays]), sorter=order)]
    moved = columns != rows[stays]
    pairs = (rows[stays][moved], columns[moved])
    return Transients(
        states,
        sparse.csr_array((rates[stays][moved], pairs), (len(states),) * 2),
        np.bincount(rows[ends], rates[ends], len(states)),
        np.bincount(rows[~stays & ~ends], minlength=len(states)) > 0,
    )
