"""The first state of a run among strata: whole people, seated in their households at random."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np

from kermack.errors import InputError
from kermack.populations.households.start import Start
from kermack.populations.households.states import States
from kermack.populations.households.strata import Block
from kermack.populations.population import Setting
from kermack.populations.quotas import drawn, expected, from_urn
from kermack.system.process import whole_counts


class Seating:
    """One compartment is the pool. It takes whoever the others' quotas leave."""

    def __init__(
        self, setting: Setting, states: States, counts: Mapping[Block, int], start: Start
    ) -> None:
        names, rest = setting.model.compartments, setting.rest()
        self._states, self._counts = states, np.array(list(counts.values()))
        self.people = np.zeros(states.rules.strata.size, dtype=np.int64)
        np.add.at(self.people, states.strata, self._counts[:, None] * states.members)
        totals = start.totals.reshape(len(names), -1).sum(axis=1)
        self._pool = names.index(rest) if rest else int(np.argmax(totals))
        self._quotas = [q for q in start.quotas if q.count and q.compartment != self._pool]
        for quota in self._quotas:
            name = names[quota.compartment]
            count = whole_counts(quota.count, name, place := setting.where(f"initial.{name}"))
            if count > (room := self.people[quota.strata].sum()):
                raise InputError(
                    f"{name} starts at {count:,} where whole households hold {room:,} people",
                    'Lower it, or give it as "rest".',
                    place,
                )
        self.expected = self._filled(expected(self._quotas, len(names), self.people))

    def _filled(self, table: np.ndarray) -> np.ndarray:
        table[self._pool] = self.people - table.sum(axis=0)
        return table

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The households in each state, and the people as compartments by strata."""
        states, width = self._states, len(self.expected)
        people = self._filled(drawn(self._quotas, width, self.people, rng))
        left, households = people.T.copy(), np.zeros(states.size, dtype=np.int64)
        for block, count in enumerate(self._counts.tolist()):
            members, strata = states.members[block], states.strata[block]
            alike = {(0,) * (len(members) * width): count}
            # Seat by seat, the households that are alike so far draw their next member together.
            for kind in np.repeat(np.arange(len(members)), members).tolist():
                following: Counter[tuple[int, ...]] = Counter()
                for seated, number in alike.items():
                    taken = from_urn(left[strata[kind]], number, rng)
                    left[strata[kind]] -= taken
                    for at, n in enumerate(taken.tolist(), kind * width):
                        if n:
                            following[*seated[:at], seated[at] + 1, *seated[at + 1 :]] += n
                alike = following
            by_kind = np.array(list(alike)).reshape(len(alike), -1, width)
            households[states.index(by_kind, block)] = list(alike.values())
        return households, people
