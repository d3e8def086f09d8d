"""Households with their numbers: what the routes that only they have work on."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from kermack.engine.solver import Solver, Step
from kermack.errors import ComputationError, InputError
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.populations.households.channels import household_channels
from kermack.populations.households.classes import closed_classes
from kermack.populations.households.invasion import Invasion, invasion
from kermack.populations.households.rates import Rates, Transmission
from kermack.populations.households.start import Start, shares_within
from kermack.populations.households.states import household_states
from kermack.populations.households.strata import Block
from kermack.system.system import System


class MasterEquation(System):
    """A state counts the households that are alike, in the units of the initial values."""

    r0_kind = "household"

    def __init__(
        self,
        model: Model,
        values: Values,
        transmission: Transmission,
        shares: Mapping[Block, float],
        start: Start,
    ) -> None:
        self.transmission, self.start, self.rules = transmission, start, transmission.rules
        self.states = states = household_states(self.rules, tuple(shares))
        self.moves, self.shares = states.moves, np.array(list(shares.values()))
        self.households = self.shares * start.people / (self.shares @ states.sizes)
        within, mixing, between = transmission.within, transmission.mixing, transmission.between
        numbers = [*within, mixing.exponent, between.residents, states.others]
        if self.rules.strata.axes:
            further = (between.present, between.contacts, between.time_shares)
            numbers += [part for part in further if part is not None]
        shapes = tuple(getattr(value, "size", 1) for value in transmission.parameters)
        structure = (states, transmission.links, len(within), mixing.saturates, shapes)
        super().__init__(
            household_channels(model, *structure),
            values,
            self.households[states.block] * start.distribution(states),
            numbers,
        )
        self._latest: tuple[float, Rates, np.ndarray] | None = None
        self.rates(0.0)  # refuses a negative one

    def with_values(self, values: Values) -> Self:
        """`within` and its exponent follow too. The households and their members stay."""
        exponent = values.number(self.transmission.mixing.written_exponent, "within_exponent")
        transmission = self.transmission.with_values(values, exponent=exponent)
        shares = dict(zip(self.states.blocks, self.shares, strict=True))
        new = type(self)(self.model, values, transmission, shares, self.start)
        new.notes, new.given_disease_free = self.notes, self.given_disease_free
        return new

    def _at(self, t: float) -> tuple[float, Rates, np.ndarray]:
        if self._latest is None or (self._latest[0] != t and self.model.depends_on_time):
            rates = self.transmission.at(t)
            self._latest = t, rates, self.transmission.local(self.states, rates)
        return self._latest

    def rates(self, t: float) -> Rates:
        return self._at(t)[1]

    def local(self, t: float) -> np.ndarray:
        """The edges' rates without anything from outside."""
        return self._at(t)[2]

    def edge_rates(self, t: float, exposure: np.ndarray) -> np.ndarray:
        _, rates, local = self._at(t)
        return local + self.states.movers * (rates.outside @ exposure)[self.states.move]

    def response(self, forces: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The change of `x` under each column of `forces`, which has a row for each move."""
        states = self.states
        return states.change @ ((states.movers * x[states.origin])[:, None] * forces[states.move])

    def label(self, index: int) -> str:
        return self.states.label(index)

    def state_of(self, people: np.ndarray) -> np.ndarray:
        shares = shares_within(people, self.states)
        return self.households[self.states.block] * self.states.at_random(shares)

    def members(self, x: np.ndarray) -> np.ndarray:
        """The people in each compartment's strata in turn."""
        return self.channels.people @ x

    @cached_property
    def sizes(self) -> np.ndarray:
        """Those that occur, ascending. Among strata, several blocks have the same."""
        return np.unique(self.states.sizes)

    def by_size(self, by_block: np.ndarray) -> np.ndarray:
        """Its rows, added up."""
        return (self.sizes[:, None] == self.states.sizes) @ by_block

    def distributions(self, x: np.ndarray) -> np.ndarray:
        """P_k: for each size, the shares of its households with 0, 1, ... infected."""
        return self.by_size(self.states.by_cases(x)) / self.by_size(self.households)[:, None]

    @cached_property
    def infecting(self) -> np.ndarray:
        """1 for each edge that is an infection."""
        return 1.0 * self.moves.infects[self.states.move]

    @cached_property
    def has_lasting_immunity(self) -> bool:
        return len(self.model.cohort.compartments) == len(self.compartments)

    def conserved(self, t: float) -> Any:
        exposures = np.random.default_rng(0).uniform(0.1, 1, (2, len(self.moves.partner)))
        rates, other_rates = (self.edge_rates(t, exposure) for exposure in exposures)
        return closed_classes(self.states, rates).laws(rates, other_rates)

    def disease_free(self, t: float, like: System | None = None) -> np.ndarray:
        given = self.given_disease_free
        if given is not None and not np.isclose(given.sum(), self.initial.sum(), 1e-9, 0):
            raise InputError(
                f"the disease-free state holds {self.totals(given).sum():.12g} people, and the "
                f"initial state {self.start.people:.12g}",
                "Give both the same total: the households keep their size.",
            )
        return super().disease_free(t, like)

    def next_generation(self, t: float, x: np.ndarray) -> Invasion:
        kept = self._kept if x is self._kept.get(("disease-free", t)) else {}
        if ("invasion", t) not in kept:
            kept["invasion", t] = invasion(
                self.transmission, self.rates(t), self.states, x, self.local(t)
            )
        return kept["invasion", t]

    def solver(self, **options: Any) -> Solver:
        if not self.model.depends_on_time or options.get("frozen_at") is not None:
            return super().solver(**options)
        return _CheckingSolver(self, **options)


class _CheckingSolver(Solver):
    """Refuses a term that turns negative on the way, which the sum in a flux would hide."""

    def __init__(self, system: MasterEquation, **options: Any) -> None:
        super().__init__(system.program, system.label, **options)
        self._rates_at = system.transmission.at
        self._ends = np.cumsum([np.size(number) for number in system.transmission.numbers])

    def start(self, y: np.ndarray, t: float, p: np.ndarray) -> None:
        self._numbers = [n if len(n) > 1 else float(n[0]) for n in np.split(p, self._ends)[:-1]]
        super().start(y, t, p)

    def stretch(
        self, horizon: float, until: float = np.inf, *, every_step: bool = True
    ) -> Iterator[Step]:
        try:
            for step in super().stretch(horizon, until):
                for share in (0.001, 0.5, 0.999):
                    self._rates_at(step.start + share * (step.end - step.start), self._numbers)
                yield step
        except ComputationError:
            self._rates_at(self.t + 1e-9 * (abs(self.t) or 1.0), self._numbers)
            raise
