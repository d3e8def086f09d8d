"""The Markov chain of a heterogeneous population. Each run draws its people afresh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import InputError, NotApplicable
from kermack.kernels.assembler import Assembler
from kermack.kernels.cells import guide_table
from kermack.kernels.individuals import individual_runs
from kermack.kernels.sellke import Pool, sellke_runs, threshold_table
from kermack.kernels.term_tables import TermTables
from kermack.kernels.timetable import timetable
from kermack.model.codegen import evaluate
from kermack.model.functions import TIME, nodes
from kermack.model.parameters import Values
from kermack.populations.heterogeneous.cells import CellLayout
from kermack.populations.heterogeneous.laws import Law, Nodes
from kermack.populations.heterogeneous.people import DRAWN, INHERITED, TIED, People
from kermack.populations.heterogeneous.terms import RateTerm, RateTerms
from kermack.populations.population import Setting
from kermack.populations.well_mixed.population import initial_counts
from kermack.system.process import (
    Batch,
    Numbers,
    Process,
    Span,
    digest,
    infected_mask,
    infection_weights,
    parameters_of,
    whole_steps,
)

_MOST_VALUES = 16_384
_MOST_PAIRS = 40_000  # of kind and line, where a person has both
_COMPRESSED = 128
_MOST_CASES_FROM_ONE = 1e3  # of mean infectivity; fewer values than in the fine rule do for that
_INHERITED_VALUES = 2_048  # a line's success has a kink in its value, where R passes 1
_TRAITS = "the traits that people were dealt"


def heterogeneous_process(setting: Setting, people: People, terms: RateTerms) -> Process:
    if not setting.initial:
        raise InputError(
            "a simulation needs initial values", "Give [initial] as whole numbers of people."
        )
    model, totals = setting.model, setting.whole(initial_counts(setting))
    has_pool = len(terms.selected) == 1 and terms.obstacle(False) is None
    only_infected = all(term.exposed for term in terms.all if term.source in terms.selected)
    plain = people.trait is None and people.mode != TIED and people.infectivity.is_held_by(1)
    sellke = has_pool and only_infected and plain and not model.depends_on_time
    return (_Sellke if sellke else _Individuals)(setting, totals, people, terms)


class _Sellke(Process):
    method = "exact (Sellke's construction)"
    _fixed = (_TRAITS,)

    def __init__(
        self, setting: Setting, totals: np.ndarray, people: People, terms: RateTerms
    ) -> None:
        self._terms, self._infectivity = terms, people.infectivity.mean
        self._kinds = kinds = people.kinds(_values(people.lifelong, _MOST_VALUES, self))
        numbers = parameters_of(setting.model, setting.values)
        numbers[_TRAITS] = digest(kinds.susceptibility, kinds.weights, self._infectivity)
        super().__init__(setting.model, totals, numbers, len(totals) + 1, float)

    @cached_property
    def _thresholds(self) -> np.ndarray:
        return threshold_table(self._kinds.susceptibility, self._kinds.weights)

    def _tables(self, numbers: Numbers, span: Span) -> tuple[Any, ...]:
        names, terms = self.model.compartments, self._terms
        merged = [term for term, _ in _merged(terms, self.totals, span)]
        merged.sort(key=lambda term: not term.exposed)

        def position(name: str | None) -> int:
            return len(names) if name is None else names.index(name)

        def strength(term: RateTerm) -> float:
            return self._infectivity if term.sheds or term.partner in terms.people else 1.0

        actors = [position(None if term.exposed else term.actor) for term in merged]
        partners = [position(term.partner) for term in merged]
        merged = [replace(term, coefficient=term.coefficient * strength(term)) for term in merged]
        channels = _channels(self, numbers, merged, actors, partners)
        exposing = sum(term.exposed for term in merged)
        return channels, Pool(position(*terms.selected), exposing, self._thresholds)

    def _run(self, tables: Any, batch: Batch, extras: Mapping[str, np.ndarray]) -> None:
        sellke_runs(batch, *tables)

    def _can_be(self, states: np.ndarray) -> bool:
        return bool(np.isfinite(states).all() and not np.any(states[:, :-1] % 1))


class _Individuals(Process):
    method = "exact (individual-based)"
    _fixed = (_TRAITS,)

    def __init__(
        self, setting: Setting, totals: np.ndarray, people: People, terms: RateTerms
    ) -> None:
        lifelong, infectivity = people.lifelong, people.infectivity
        shared = terms.carriers(people.mode == TIED).intersection(setting.model.roles.infected)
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
        self._terms, self._traits = terms, (people.mode, kinds, lines)
        has_births = any(not f.source and f.target in terms.people for f in setting.model.flows)
        self.runs_differ = people.mode == INHERITED or (people.differ_for_life and not has_births)
        self._guides = guide_table(kinds.weights), guide_table(lines.weights)
        numbers = parameters_of(setting.model, setting.values)
        numbers[_TRAITS] = digest(*astuple(kinds), lines.values, lines.weights)
        width = CellLayout(terms, *self._traits, setting.values).first_cell[-1]
        super().__init__(setting.model, totals, numbers, width)

    def _tables(self, numbers: Numbers, span: Span) -> tuple[Any, ...]:
        merged, clocks = zip(*_merged(self._terms, self.totals, span), strict=True)
        cells, actors, partners = CellLayout(self._terms, *self._traits, Values(numbers)).cells(
            merged
        )
        table = timetable(clocks, [self.model.flows[term.flow] for term in merged], numbers, span)
        return _channels(self, numbers, merged, actors, partners), cells, *self._guides, table

    def _run(self, tables: Any, batch: Batch, extras: Mapping[str, np.ndarray]) -> None:
        individual_runs(batch, *tables)


def _values(law: Law, most: int, process: Process) -> Nodes:
    """What people draw from."""
    if len(law.fine) <= most:
        return law.fine
    process.notes += (
        f"People draw from {_COMPRESSED} quadrature classes of the {law.family} distribution.",
    )
    return law.classes(_COMPRESSED)


def _merged(terms: RateTerms, totals: np.ndarray, span: Span) -> list[tuple[RateTerm, Expr]]:
    """Terms whose coefficients hold no time, each with the factor that does.

    Terms that act alike are added up, since only their sum need be positive.
    """
    model = terms.model
    steps = whole_steps(model)
    fixed = {}
    for node in [] if span.resumes else nodes(*[term.coefficient for term in terms.all]):
        members = np.array([state in node.args for state in model.states])
        if node.is_Add and members.sum() == len(node.args) and not (steps @ members).any():
            fixed[node] = sympy.Integer(int(totals @ members) or 1)
    sums: dict[tuple[RateTerm, Expr], Expr] = {}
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
    process: Process,
    values: Numbers,
    merged: Sequence[RateTerm],
    actors: list[int],
    partners: list[int],
) -> TermTables:
    model, flows = process.model, np.array([term.flow for term in merged], dtype=np.int64)
    changes = [CellLayout.changes(model, term) for term in merged]
    assembler, coefficients, varying = Assembler(model.states, values), np.zeros(len(merged)), []
    for index, term in enumerate(merged):
        if term.coefficient.free_symbols.intersection(model.states):
            varying.append(index)
            assembler.add(term.coefficient)
        else:
            coefficients[index] = evaluate(term.coefficient, values)
    code, programs, memory = assembler.tables()
    return TermTables(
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
        initial=process.totals,
        is_infected=infected_mask(model),
    )
