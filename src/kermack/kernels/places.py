"""The Process of a model whose people are counted by compartment, in one place or in many."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from kermack.errors import InputError, NotApplicable
from kermack.kernels.layout import Layout, Sum, Term
from kermack.model.codegen import evaluate
from kermack.model.model import Model
from kermack.system.process import Batch, Chain, Extra, Process, Request, first_cases

__all__ = ["PlacesProcess", "Sum", "Term"]


class PlacesProcess(Process):
    """`initial` is compartments by places, and `migration` holds per-capita rates, row to column.

    Without `terms`, each flow has its own rate in each place. Each of `scattered` is a compartment,
    how many more join it before each run, the weights by which each one's place is drawn, and the
    compartment that they leave there, or -1.
    """

    can_leap = True

    def __init__(
        self,
        model: Model,
        values: Mapping[str, Any],
        initial: np.ndarray,
        *,
        places: Sequence[str] | None = None,
        place_kind: str = "place",
        terms: Sequence[Term] | None = None,
        sums: Mapping[Any, Sum] | None = None,
        migration: Mapping[str, Any] | None = None,
        scattered: Sequence[tuple[int, int, np.ndarray, int]] = (),
    ) -> None:
        self._initial, self._scattered = initial, scattered
        self._shifts = np.zeros((len(scattered), len(initial)), dtype=np.int64)
        self._expected = initial.astype(float)
        for shift, (joined, count, weights, source) in zip(self._shifts, scattered, strict=True):
            shift[source] = -(source >= 0)
            shift[joined] = 1
            self._expected += count * np.outer(shift, weights / weights.sum())
        drawn = sum(order[1] * shift for order, shift in zip(scattered, self._shifts, strict=True))
        super().__init__(model, initial.sum(axis=1) + drawn)
        _check_room(model, initial, scattered)
        self.places, self.place_kind = None if places is None else tuple(places), place_kind
        if terms is None:
            terms = [Term(index, flow.rate) for index, flow in enumerate(model.flows)]
        self._rules = (terms, sums or {}, migration or {})
        self._values = values

    def _layout(self) -> Layout:
        return Layout(self.model, self._values, self._initial, *self._rules, self._shifts)

    def prepare(self, request: Request) -> None:
        super().prepare(request)
        self._prepared = layout = self._layout()
        self._starts = layout.starts(self._initial[None])
        self._kernel: Any
        if request.leap:
            from kermack.kernels.leaping import Leaping

            self._kernel = Leaping(layout, request.until, request.leap)
            self.method = f"tau-leaping, tolerance {request.leap:g}"
            return
        from kermack.kernels import direct

        if direct.fits(layout):
            self._kernel = direct.Direct(layout, request.until)
            self.method = "exact (direct method)"
        else:
            from kermack.kernels.rejection import Rejection

            self._kernel = Rejection(layout, request.until)
            self.method = "exact (rejection method)"

    def extras(self) -> dict[str, Extra]:
        if self.places is None:
            return {}
        place = {"place": self.places}
        table = {"compartment": self.model.compartments, **place}
        extras = {"place_infections": Extra(place), "place_final": Extra(table)}
        if self.request.by_place:
            extras["place_paths"] = Extra({"time": None, **table})
        return extras

    def people_by_place(self) -> np.ndarray:
        return self._expected

    def run(self, batch: Batch, extras: Mapping[str, np.ndarray]) -> None:
        people, starts = self._initial[None], self._starts
        if self._scattered and len(batch.status):
            from kermack.kernels.scatter import scatter

            people = np.repeat(people, len(batch.status), axis=0).astype(np.int64, order="C")
            orders = np.array([(order[0], order[1], order[3]) for order in self._scattered])
            shares = np.cumsum([order[2] for order in self._scattered], axis=1, dtype=float)
            scatter(batch.seed, batch.first, people, orders, shares)
            starts = self._prepared.starts(people)
        self._kernel.run(batch, extras, starts)
        if self.places is not None:
            extras["place_infections"][:] += first_cases(self.model) @ people

    def chain(self) -> Chain:
        if self.model.depends_on_time:
            raise NotApplicable("the rates change in time")
        layout = self._layout()
        compartments, places = self._initial.shape
        entries = np.arange(places) * len(layout.counts) + np.arange(compartments)[:, None]
        initial = self._initial.copy()
        for shift, (_, count, weights, _) in zip(self._shifts, self._scattered, strict=True):
            for place in np.resize(np.argsort(-weights)[: np.count_nonzero(weights)], count):
                initial[:, place] += shift
        return Chain(
            initial=initial.ravel(),
            is_start_fixed=not self._scattered,
            restarted=self._restarted,
            steps=layout.channels.steps[:, entries.ravel()],
            rates=lambda states: _channel_rates(layout, states),
            totals=sparse.kron(sparse.eye_array(compartments), np.ones((1, places)), format="csr"),
            flows=np.array([kind.flow for kind in layout.kinds])[layout.channels.kind],
            from_system=lambda system, x: system.by_place(x).ravel(),
        )

    def _restarted(self, entries: np.ndarray) -> PlacesProcess:
        terms, sums, migration = self._rules
        return PlacesProcess(
            self.model,
            self._values,
            entries.reshape(self._initial.shape),
            places=self.places,
            place_kind=self.place_kind,
            terms=terms,
            sums=sums,
            migration=migration,
        )


def _check_room(model: Model, initial: np.ndarray, scattered: Sequence[Any]) -> None:
    for _, count, weights, source in scattered:
        # Others who are taken from the same compartment may have been there first.
        rivals = sum(order[1] for order in scattered if order[3] == source) - count
        if source >= 0 and initial[source, weights > 0].sum() < count + rivals:
            raise InputError(
                f"{model.compartments[source]} has too few people to draw the first cases from",
                "Give the initial values by place.",
            )


def _channel_rates(layout: Layout, states: np.ndarray) -> np.ndarray:
    shape = (layout.places, states.shape[1])
    counts = (layout.members @ states.reshape(layout.compartments, -1)).reshape(-1, *shape)
    known = {name: np.reshape(value, (-1, 1)) for name, value in layout.values.items()}
    known |= {symbol.name: rows for symbol, rows in zip(layout.counts, counts * 1.0, strict=True)}
    for symbol, part in layout.sums.items():
        known[symbol.name] = part.matrix @ np.nan_to_num(evaluate(part.expression, known))

    channels = layout.channels
    rates = np.empty((len(channels.kind), shape[1]))
    for index, kind in enumerate(layout.kinds):
        own = channels.kind == index
        place, target = channels.place[own], channels.target[own]
        rate = np.broadcast_to(evaluate(kind.rate, known), shape)[place]
        if kind.among >= 0:
            symbol, part = list(layout.sums.items())[kind.among]
            with np.errstate(all="ignore"):
                rate = rate * known[part.expression.name][target] / known[symbol.name][place]
        # As in the kernels, 0/0 is 0 where the flow has nobody to draw on.
        drawn = counts[kind.steps < 0][:, target] if (kind.steps < 0).any() else counts[:, target]
        rate = np.where(np.isnan(rate) & (drawn == 0).any(axis=0), 0.0, rate)
        rates[own] = rate * channels.weight[own, None]
    return rates
