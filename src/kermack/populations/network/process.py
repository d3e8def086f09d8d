"""Exact simulation on a network, static or annealed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack.errors import InputError, NotApplicable
from kermack.formats.graph import Graph
from kermack.kernels import network as kernel
from kermack.kernels.contacts import Contacts, sum_rows
from kermack.kernels.network import BANDS, Log, Moves, Nodes, Placement, Plan
from kermack.kernels.timetable import Timetable, timetable
from kermack.model.model import Model
from kermack.populations.network.degrees import Degrees
from kermack.populations.network.generate import configuration_graph
from kermack.populations.network.groups import AXIS, shapes_of
from kermack.populations.network.placing import Placing
from kermack.populations.network.rules import NetworkRules, network_rules, numbered
from kermack.populations.network.start import Start
from kermack.populations.population import Setting
from kermack.populations.stratified_runs import run_by_stratum
from kermack.system.faults import FINISHED
from kermack.system.process import (
    Batch,
    Extra,
    Numbers,
    Process,
    Request,
    Span,
    digest,
    first_cases,
    infected_mask,
    infection_weights,
    parameters_of,
    whole_counts,
)

MOST_LISTED = 2**31 - 1  # nodes times the compartments in which they do anything
MOST_TRANSMISSIONS = 50_000_000
_MOST_GROUPS = 100
_WEIGHT_SLOTS = 2.0**44  # of all nodes together, so that a float draws evenly among them


class NetworkProcess(Process):
    """With groups, a node's entry in a state is `compartment*groups + group`."""

    can_trace = True
    can_anneal = True
    _fixed = ("the degrees",)
    _drawn_for: tuple[int, bool] | None = None

    def __init__(self, start: Start, given: Graph | Degrees, setting: Setting) -> None:
        model = setting.model
        self._rules = network_rules(model)
        self._given = given
        spread = _whole_spread(start, setting)
        self._start = Placement(start.nodes.astype(np.int64), start.states.astype(np.int64), spread)
        totals = spread + np.bincount(start.states, minlength=len(spread))
        self._groups, self._placing = start.groups, None
        if groups := start.groups:
            if groups.size > _MOST_GROUPS:
                raise NotApplicable(
                    f"{groups.size:,} groups pass the limit of {_MOST_GROUPS} for a simulation",
                    "Merge those that are alike.",
                )
            pairs = [divmod(k, groups.size) for k in range(groups.size**2)]
            structure = (groups.theirs(model), shapes_of(model, setting.values))
            self._rules = self._rules.by_group(groups.names, pairs, *structure)
            self.strata, self.stratum_kind = groups.names, AXIS
            self._placing = Placing(start, spread, setting)
            totals = self._placing.draw(np.random.default_rng(0))[1].sum(axis=1)
        degrees = [np.zeros(1)] if isinstance(given, Graph) else [given.values, given.shares]
        numbers = parameters_of(model, setting.values) | {"the degrees": digest(*degrees)}
        super().__init__(model, totals, numbers, int(totals.sum()), np.uint16)
        self.notes = self._given.notes + (groups.notes if groups else ())
        if start.unit != 1:
            self.notes += (f"The fractions became whole numbers of {start.size:,.0f} nodes.",)
        self._opening_notes = self.notes

    @property
    def _width(self) -> int:
        return self._groups.size if self._groups else 1

    def people_by_stratum(self) -> np.ndarray | None:
        return self._placing.expected if self._placing else None

    def _tables(self, numbers: Numbers, span: Span) -> Timetable:
        for flow, gate in getattr(self.model, "rationed", {}).items():
            if np.count_nonzero(numbers[gate] * np.ones(self._width)) > 1:
                raise NotApplicable(
                    "a simulation on a network cannot share a number of people among groups",
                    "Give each group an intervention of its own with where, or use solve.",
                    self.model.flows[flow].place,
                )
        flows = [self.model.flows[k] for k in self._rules.flow // self._width]
        table = timetable(self._rules.coefficients, flows, numbered(numbers), span)
        if self._drawn_for != (self.request.seed, self.request.annealed):
            self._draw_graph(self.request)
        return table

    def _can_be(self, states: np.ndarray) -> bool:
        in_groups = self._groups is None or np.all(states % self._width == self._groups.of)
        return bool(in_groups and states.max(initial=0) < len(self._rules.compartments))

    def _draw_graph(self, request: Request) -> None:
        rules, size = self._rules, int(self.totals.sum())
        count, listed = len(rules.compartments), len(set(_actors(rules) // self._width))
        if count > kernel.MOST_COMPARTMENTS or listed * size > MOST_LISTED:
            raise NotApplicable(
                f"{size:,} nodes in {count:,} compartments pass the limit for a simulation",
                "Use fewer nodes or compartments.",
            )
        self.notes = self._opening_notes
        if isinstance(self._given, Graph):
            graph = self._given
        else:
            graph = configuration_graph(self._given, size, request.seed)
            drawn = "All runs share one random graph with these degrees, drawn from the seed."
            self.notes += (*graph.notes, *[drawn] * (not request.annealed))
        self.method = f"exact, on the {'annealed' if request.annealed else 'static'} graph"
        self._labels = graph.labels
        self._contacts = _contacts(graph, request.annealed)
        bands = self._contacts.bands + (self._groups.of * BANDS if self._groups else 0)
        in_bands = np.bincount(bands, minlength=self._width * BANDS).reshape(-1, BANDS)
        self._moves, self._room = _moves(self.model, rules, in_bands), listed * size
        self._drawn_for = (request.seed, request.annealed)

    def extras(self) -> dict[str, Extra]:
        names: Any = range(len(self._contacts.bands)) if self._labels is None else self._labels
        risk = Extra({"node": names}, dtype=np.uint8, spread=False, joined=np.maximum)
        return {"risk": risk} | super().extras()

    def _run(self, tables: Timetable, batch: Batch, extras: Mapping[str, np.ndarray]) -> Any:
        risks = extras["risk"] if extras else np.zeros((1, batch.states.shape[1]), dtype=np.uint8)
        scratch = self._scratch()

        def run(log: Log) -> None:
            def call(batch: Batch) -> None:
                start = self._start
                if batch.resumes:
                    start = Placement(start.nodes[:0], start.states[:0], 0 * start.spread)
                kernel.runs(batch, self._contacts, self._moves, start, tables, *scratch, risks, log)

            if self._placing is None:
                call(batch)
            else:
                run_by_stratum(self.model, self._width, batch, extras, self._placing.draw, call)

        ends = batch.end.copy()
        run(_log(0))
        if not (extras and self.request.transmissions):
            return None
        # Now that their number is known, the same runs are repeated and written down.
        rows = (batch.infections + self.totals @ first_cases(self.model)) * (
            batch.status == FINISHED
        )
        if rows.sum() > MOST_TRANSMISSIONS:
            raise InputError(
                f"{rows.sum():,} transmissions pass the limit of {MOST_TRANSMISSIONS:,}",
                "Ask for a shorter time, or leave out who infected whom.",
            )
        log = _log(int(rows.sum()))
        risks[:], batch.counts[:], batch.end[:] = 0, 0, ends
        run(log)
        columns = [log.time, self._named(log.source), self._named(log.target)]
        pieces = [np.split(column, np.cumsum(rows)[:-1]) for column in columns]
        return [dict(zip(Log._fields, run, strict=True)) for run in zip(*pieces, strict=True)]

    def _named(self, nodes: np.ndarray) -> np.ndarray:
        names = (nodes if self._labels is None else self._labels[nodes]).astype(object)
        names[nodes < 0] = None
        return names

    def _scratch(self) -> tuple[Nodes, Plan]:
        moves, size = self._moves, len(self._contacts.bands)
        cells, tags = len(moves.actor) * BANDS + 1, len(moves.homes)
        nodes = Nodes(
            tags=np.zeros(size, dtype=np.uint16),
            members=np.zeros(self._room, dtype=np.int32),
            positions=np.zeros(size * bool(moves.indexed.any()), dtype=np.int32),
            counts=np.zeros(tags, dtype=np.int64),
            totals=np.zeros(len(moves.listed), dtype=np.int64),
        )
        lengths = {"fewest": tags, "most": tags, "cell_channel": cells, "cell_tag": cells}
        lengths |= dict.fromkeys(("cell", "rank", "actor", "subject", "contacts"), kernel.BLOCK)
        return nodes, Plan(
            unit_rates=np.zeros(len(moves.actor)),
            shares=np.zeros(len(moves.target)),
            through=np.zeros(cells),
            wait=np.zeros(kernel.BLOCK),
            **{name: np.zeros(length, dtype=np.int64) for name, length in lengths.items()},
        )


def _log(rows: int) -> Log:
    return Log(np.zeros(rows), np.zeros(rows, dtype=np.int32), np.zeros(rows, dtype=np.int32))


def _whole_spread(start: Start, setting: Setting) -> np.ndarray:
    """Fractions are rounded so that they fill the graph and a rare state keeps a node."""
    if start.size < 2:
        raise NotApplicable(
            "a simulation needs the number of nodes",
            "Give [initial] as whole numbers of people, or size = ... beside the degrees.",
            setting.where("initial"),
        )
    names = setting.model.compartments
    if start.unit == 1:
        return setting.whole(start.spread)
    size = int(whole_counts(start.size, "the network", setting.where("population.size")))
    counts = np.floor(start.spread).astype(np.int64)
    counts[np.argsort(counts - start.spread, kind="stable")[: size - counts.sum()]] += 1
    for k in np.flatnonzero((counts == 0) & (start.spread > 1e-9)):
        raise InputError(
            f"{names[k]} starts at {start.spread[k]:.3g} of a node among {size:,}",
            "Give [initial] as whole numbers of nodes.",
            setting.where(f"initial.{names[k]}"),
        )
    return counts


def _actors(rules: NetworkRules) -> np.ndarray:
    """For each rule, the compartment whose nodes set it off."""
    return np.where(rules.contact, rules.partner, rules.source)


def _moves(model: Model, rules: NetworkRules, in_bands: np.ndarray) -> Moves:
    """`in_bands` counts the nodes, groups by bands of degree."""
    compartments, groups = np.arange(len(rules.compartments)), len(in_bands)
    channels, channel_of = np.unique(2 * _actors(rules) + rules.contact, return_inverse=True)
    first_rule = np.full((len(channels), len(compartments)), -1, dtype=np.int64)
    next_rule = np.full(len(rules.source), -1, dtype=np.int64)
    for rule, pair in enumerate(zip(channel_of, rules.source, strict=True)):
        next_rule[rule], first_rule[pair] = first_rule[pair], rule
    listed = np.isin(compartments, _actors(rules))
    room = (listed[:, None] * in_bands[compartments % groups]).ravel()
    return Moves(
        actor=(channels // 2).astype(np.int64),
        is_contact=channels % 2 == 1,
        first_rule=first_rule,
        next_rule=next_rule,
        flow=rules.flow.astype(np.int64),
        target=rules.target.astype(np.int64),
        infects=infection_weights(model)[rules.flow // groups] > 0,
        infected=np.repeat(infected_mask(model), groups),
        case=np.repeat(first_cases(model) > 0, groups),
        listed=listed,
        indexed=listed & np.isin(compartments, rules.source[rules.contact]),
        homes=np.cumsum(room) - room,
    )


def _contacts(graph: Graph, annealed: bool) -> Contacts:
    running, landing, unit, slots = np.empty(0), np.empty(0), 1.0, graph.degrees
    if graph.weights is not None:
        running, strengths = graph.weights.copy(), np.zeros(graph.size)
        sum_rows(graph.starts, running, strengths)
        unit = float(strengths.sum()) / _WEIGHT_SLOTS
        slots = np.ceil(strengths / unit * (1 + 1e-12)).astype(np.int64)
        landing = np.cumsum(graph.weights) if annealed else landing
    widths = _band_widths(np.unique(slots))
    bands = np.searchsorted(widths, slots).astype(np.uint8)
    return Contacts(graph.starts, graph.neighbours, bands, widths, unit, running, landing, annealed)


def _band_widths(needed: np.ndarray) -> np.ndarray:
    """Ascending widths that cover the `needed` ones with the least ratio within a band."""
    ratio = 1.0
    while True:
        widths: list[int] = []
        top = len(needed) - 1
        while top >= 0 and len(widths) < BANDS:
            widths.append(needed[top])
            top = int(np.searchsorted(needed, needed[top] / ratio)) - 1
        if top < 0:
            return np.array(widths[::-1], dtype=np.int64)
        ratio *= 1.05
