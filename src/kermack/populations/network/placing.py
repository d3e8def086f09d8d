"""The first state of a run on a graph with groups."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kermack.populations.network.start import Start
from kermack.populations.population import Setting
from kermack.populations.quotas import drawn
from kermack.system.process import whole_counts


class Placing:
    """`spread` is the start's, in whole nodes."""

    def __init__(self, start: Start, spread: np.ndarray, setting: Setting) -> None:
        assert start.groups is not None
        self._of, self._size, self._pool = start.groups.of, start.groups.size, start.pool
        self._quotas, self._unnamed = [], start.unnamed
        for quota in start.quotas:
            name = setting.model.compartments[quota.compartment]
            if len(quota.strata) == self._size:
                quota = replace(quota, count=spread[quota.compartment])
            elif start.unit == 1 or quota.count < 0.5:
                whole_counts(quota.count, name, setting.where(f"initial.{name}"))
            self._quotas.append(quota)
        self._first = (start.pool * self._size + self._of).astype(np.uint16)
        self._first[start.nodes] = start.states * self._size + self._of[start.nodes]
        free = np.delete(np.arange(len(self._of)), start.nodes)
        free = free[np.argsort(self._of[free], kind="stable")]
        self._free = np.split(free, np.cumsum(self._unnamed)[:-1])
        self._named = np.zeros((len(spread), self._size), dtype=np.int64)
        np.add.at(self._named, (start.states, self._of[start.nodes]), 1)
        self.expected = start.by_group + self._named

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The state, and its nodes as compartments by groups."""
        table, state = drawn(self._quotas, len(self._named), self._unnamed, rng), self._first.copy()
        for group in np.flatnonzero(table.any(axis=0)).tolist():
            compartments = np.repeat(np.arange(len(table)), table[:, group])
            chosen = rng.choice(self._free[group], len(compartments), replace=False)
            state[chosen] = compartments * self._size + group
        table[self._pool] = self._unnamed - table.sum(axis=0)
        return state, table + self._named
