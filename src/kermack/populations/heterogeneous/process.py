"""The Markov chain of a heterogeneous population. Each run draws its people afresh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import InputError, NotApplicable
from kermack.kernels.assembler import Assembler
from kermack.kernels.channels import Channels
from kermack.kernels.individuals import individual_runs, lottery
from kermack.kernels.sellke import sellke_runs, threshold_table
from kermack.kernels.timetable import timetable
from kermack.model.codegen import evaluate
from kermack.model.functions import TIME, nodes
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.populations.heterogeneous.cells import Layout
from kermack.populations.heterogeneous.laws import Law, Nodes
from kermack.populations.heterogeneous.people import DRAWN, TIED, People
from kermack.populations.heterogeneous.terms import Term, Terms
from kermack.populations.population import Setting
from kermack.populations.well_mixed.population import initial_counts
from kermack.system.process import (
    Batch,
    Process,
    Request,
    infected_mask,
    infection_weights,
    whole_counts,
    whole_steps,
)

_MOST_VALUES = 16_384
_MOST_PAIRS = 40_000  # of kind and line, where a person has both
_COMPRESSED = 128
_MOST_CASES_FROM_ONE = 1e3  # of mean infectivity; fewer values than in the fine rule do for that
_INHERITED_VALUES = 2_048  # a line's success has a kink in its value, where R passes 1


def heterogeneous_process(setting: Setting, people: People, terms: Terms) -> Process:
    model = setting.model
    if not setting.initial:
        raise InputError(
            "a simulation needs initial values", "Give [initial] as whole numbers of people."
        )
    counts = zip(model.compartments, initial_counts(setting), strict=True)
    totals = np.array(
        [whole_counts(n, name, setting.where(f"initial.{name}")) for name, n in counts]
    )
    has_pool = len(terms.selected) == 1 and terms.obstacle(False) is None
    only_infected = all(term.exposed for term in terms.all if term.source in terms.selected)
    plain = people.trait is None and people.mode != TIED and people.infectivity.is_held_by(1)
    sellke = has_pool and only_infected and plain and not model.depends_on_time
    return (_Sellke if sellke else _Individuals)(setting, totals, people, terms)


class _Sellke(Process):
    method = "exact (Sellke's construction)"

    def __init__(self, setting: Setting, totals: np.ndarray, people: People, terms: Terms) -> None:
        super().__init__(setting.model, totals)
        names = self.model.compartments
        own = sorted(
            (term for term, _ in _merged(terms, totals)), key=lambda term: not term.exposed
        )

        def position(name: str | None) -> int:
            return len(names) if name is None else names.index(name)

        def strength(term: Term) -> float:
            infects = term.sheds or term.partner in terms.people
            return people.infectivity.mean if infects else 1.0

        actors = [position(None if term.exposed else term.actor) for term in own]
        partners = [position(term.partner) for term in own]
        own = [replace(term, coefficient=term.coefficient * strength(term)) for term in own]
        self._channels = _channels(self.model, setting.values, own, actors, partners)
        self._exposing, self._pool = sum(t.exposed for t in own), position(*terms.selected)
        kinds = people.kinds(_values(people.lifelong, _MOST_VALUES, self))
        self._table = threshold_table(kinds.susceptibility, kinds.weights)

    def run(self, batch: Batch, extras: Mapping[str, np.ndarray]) -> None:
        cases = int(self.totals @ infected_mask(self.model))
        sellke_runs(
            batch, self._channels, self._exposing, self._pool, self._table, self.totals, cases
        )


class _Individuals(Process):
    method = "exact (individual-based)"

    def __init__(self, setting: Setting, totals: np.ndarray, people: People, terms: Terms) -> None:
        super().__init__(setting.model, totals)
        self._values = setting.values
        own, self._clocks = zip(*_merged(terms, totals), strict=True)
        lifelong, infectivity = people.lifelong, people.infectivity
        shared = terms.carriers(people.mode == TIED).intersection(self.model.roles.infected)
        most = _MOST_VALUES
        if shared and len(people.fine) * len(infectivity.fine) > _MOST_PAIRS:
            most = _COMPRESSED
        kinds = people.kinds(_values(lifelong, most, self))
        lines = _values(infectivity, most, self)
        if people.mode == DRAWN and lines is infectivity.fine:
            lines = infectivity.up_to(_MOST_CASES_FROM_ONE)
        elif lines is infectivity.fine:
            room = _MOST_PAIRS // len(kinds) if shared else _INHERITED_VALUES
            lines = infectivity.at_least(min(room, _INHERITED_VALUES))
        layout = Layout(terms, people.mode, kinds, lines, setting.values)
        self._cells, actors, partners = layout.cells(own)
        self._channels = _channels(self.model, setting.values, own, actors, partners)
        self._lotteries = lottery(kinds.weights), lottery(lines.weights)

    def prepare(self, request: Request) -> None:
        super().prepare(request)
        flows = [self.model.flows[index] for index in self._channels.flow]
        self._table = timetable(self._clocks, flows, self._values, request.until)

    def run(self, batch: Batch, extras: Mapping[str, np.ndarray]) -> None:
        cases = int(self.totals @ infected_mask(self.model))
        individual_runs(
            batch, self._channels, self._cells, *self._lotteries, self._table, self.totals, cases
        )


def _values(law: Law, most: int, process: Process) -> Nodes:
    """What people draw from."""
    if len(law.fine) <= most:
        return law.fine
    process.notes += (
        f"People draw from {_COMPRESSED} quadrature classes of the {law.family} distribution.",
    )
    return law.classes(_COMPRESSED)


def _merged(terms: Terms, totals: np.ndarray) -> list[tuple[Term, Expr]]:
    """Terms whose coefficients hold no time, each with the factor that does.

    Terms that act alike are added up, since only their sum need be positive.
    """
    model = terms.model
    steps = whole_steps(model)
    fixed = {}
    for node in nodes(*[term.coefficient for term in terms.all]):
        members = np.array([state in node.args for state in model.states])
        if node.is_Add and members.sum() == len(node.args) and not (steps @ members).any():
            fixed[node] = sympy.Integer(int(totals @ members) or 1)
    sums: dict[tuple[Term, Expr], Expr] = {}
    for term in terms.all:
        steady, clock = term.coefficient.xreplace(fixed).as_independent(TIME, as_Add=False)
        if clock.free_symbols.intersection(model.states):
            flow = model.flows[term.flow]
            raise NotApplicable(
                f"a heterogeneous population cannot simulate the flow {flow.arrow}: time and "
                "compartments are mixed in one function",
                "Write its rate as (function of t) x (function of the compartments), or use solve.",
                flow.place,
            )
        key = (replace(term, coefficient=sympy.S.One), clock)
        sums[key] = sums.get(key, sympy.S.Zero) + steady
    return [(replace(term, coefficient=total), clock) for (term, clock), total in sums.items()]


def _channels(
    model: Model, values: Values, own: Sequence[Term], actors: list[int], partners: list[int]
) -> Channels:
    flows = np.array([term.flow for term in own], dtype=np.int64)
    changes = [Layout.changes(model, term) for term in own]
    assembler, coefficients, varying = Assembler(model.states, values), np.zeros(len(own)), []
    for index, term in enumerate(own):
        if term.coefficient.free_symbols.intersection(model.states):
            varying.append(index)
            assembler.add(term.coefficient)
        else:
            coefficients[index] = evaluate(term.coefficient, values)
    code, programs, memory = assembler.tables()
    return Channels(
        flow=flows,
        actor=np.array(actors, dtype=np.uint64),
        partner=np.array(partners, dtype=np.uint64),
        first_change=np.cumsum([0, *map(len, changes)]).astype(np.uint32),
        changed=np.array([model.compartments.index(n) for c in changes for n, _ in c], np.uint32),
        steps=np.array([step for change in changes for _, step in change], dtype=np.int64),
        infected=(whole_steps(model) @ infected_mask(model))[flows],
        infections=infection_weights(model)[flows],
        coefficients=coefficients,
        varying=np.array(varying, dtype=np.uint32),
        code=code,
        programs=programs,
        memory=memory[0],
    )
