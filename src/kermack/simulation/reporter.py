"""The outputs of each run, from its paths and its counters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from kermack.errors import InputError, NotApplicable
from kermack.model.model import Model
from kermack.model.outputs import flows_of
from kermack.model.parameters import names_in
from kermack.scenario import Scenario
from kermack.system.process import Process, Request
from kermack.system.strata import along_axes, axes_of

_FEW_PLACES = 50  # whose outputs are kept without being asked for


class Reporter:
    """`request` asks the process for what the outputs need. Its tallies have these `axes`."""

    def __init__(self, scenario: Scenario, process: Process, request: Request) -> None:
        self._outputs = outputs = scenario._outputs
        self._timeline, self._values, model = scenario._timeline, scenario._values, process.model
        used = {name for expression in outputs.named.values() for name in names_in(expression)}
        _require_same_in_all_runs(scenario, used)
        _require_known_rates(scenario, model)
        each = [flows_of(model, move) if move else {} for move in outputs.moves]
        counted = tuple(sorted({flow for flows in each for flow in flows}))
        self._weights = np.array(
            [
                [move is None, *[flows.get(k, 0.0) for k in counted]]
                for move, flows in zip(outputs.moves, each, strict=True)
            ]
        ).reshape(len(each), len(counted) + 1)
        strata = process.strata or ()
        first = self._at(np.zeros(1))
        self._is_split = any(np.shape(first.get(name, 0))[-1:] > (1,) for name in used)
        is_kept = bool(strata) and (request.by_place or len(strata) <= _FEW_PLACES)
        self._is_split |= is_kept
        by_place = request.by_place or (self._is_split and bool(used & set(model.compartments)))
        self.request = replace(
            request, by_place=by_place, counted=counted, counts_by_place=self._is_split
        )

        self._strata = axes_of(scenario._system) if is_kept and " / " in strata[0] else {}
        self._strata = self._strata if len(self._strata) > 1 else {}
        sums = [name for name in outputs.named if outputs.is_sum(name)]
        self.labels: dict[str, Any] = {"output": list(outputs.named), "count": outputs.running}
        self.axes: dict[str, tuple[str, ...]] = {
            "outputs": ("time", "output"),
            "cumulative": ("time", "count"),
        }
        if is_kept:
            self.labels["place"] = strata
            self.axes |= {f"place_{name}": (*axes, "place") for name, axes in self.axes.items()}
        for k, (axis, labels) in enumerate(self._strata.items() if sums else ()):
            self.labels |= {"sum": sums, f"{axis}_label": list(labels)}
            self.axes[f"axis{k}_outputs"] = ("time", "sum", f"{axis}_label")
        self.axes = {name: axes for name, axes in self.axes.items() if self.labels[axes[1]]}
        self.labels = {a: self.labels[a] for axes in self.axes.values() for a in axes[1:]}
        whole = [
            n for n in sums if all(term.is_Symbol for term in sympy.Add.make_args(outputs.named[n]))
        ]
        self.is_whole = len(whole) == len(outputs.named)
        self.about: dict[str, Any] = {
            "whole_outputs": whole,
            "axes": list(self._strata),
            "lists_outputs": outputs.is_given or bool(self._timeline),
            "time_unit": scenario._clock.unit,
        }
        columns = 3 * len(outputs.named) + len(counted) + 1
        self.bytes_per_time = 8 * columns * (len(strata) + 1 if self._is_split else 1)

    def _at(self, times: np.ndarray) -> Mapping[str, Any]:
        if not (timeline := self._timeline):
            return self._values
        ends = np.nextafter(times, 0.0)
        on = [timeline.scheduled(t) for t in ends.tolist()] if timeline.reaches_outputs else []
        return timeline.values_along(ends, on, [*self._outputs.named.values()])

    def rows(
        self, times: np.ndarray, rows: Mapping[str, np.ndarray], counts: np.ndarray
    ) -> dict[str, np.ndarray]:
        so_far = counts[:, :-1].cumsum(axis=1, dtype=float)
        so_far[:, times == 0] = 0.0  # those who are moved at once belong to the first interval
        people = rows["totals"][..., None]
        if self._is_split:  # without paths by place, no output looks at them
            shape = (*people.shape[:-1], counts.shape[3])
            people = rows.get("place_paths", np.broadcast_to(0.0, shape))
        is_plain = self._weights.shape == (1, 1)
        moved = so_far if is_plain else np.einsum("mc,rtcs->rtms", self._weights, so_far)
        found = self._outputs.report(people, moved, self._at(times), times)
        for name, values in found.outputs.items():
            if name not in self.about["whole_outputs"]:
                values[:, times == 0] = np.nan_to_num(values[:, times == 0], posinf=0, neginf=0)
                _require_finite(name, values, times, self._outputs.locations.get(name))
                np.nan_to_num(found.outputs_by_place[name], copy=False, posinf=0, neginf=0)
        tables = dict(
            zip(("outputs", "cumulative", "place_outputs", "place_cumulative"), found, strict=True)
        )
        for name in self.labels.get("sum", ()):
            for k, sums in enumerate(
                along_axes(self._strata, found.outputs_by_place[name]).values()
            ):
                tables.setdefault(f"axis{k}_outputs", {})[name] = sums
        return {name: np.stack([*tables[name].values()], axis=2) for name in self.axes}


def _require_known_rates(scenario: Scenario, model: Model) -> None:
    outputs = scenario._outputs
    for condition in [each for measure in scenario._measures for each in measure.conditions]:
        for symbol in outputs.of_kind(condition, "rate"):
            flows = flows_of(model, outputs.counts[symbol].move)
            if any(names_in(model.flows[k].rate).intersection(model.hidden) for k in flows):
                raise NotApplicable(
                    f"{symbol} ends a wait whose shape is a parameter, so it cannot trigger a run",
                    "Give the wait's sd in proportion to its mean, or use solve.",
                )


def _require_same_in_all_runs(scenario: Scenario, used: set[str]) -> None:
    changed = {name for m in scenario._measures if m.is_triggered for name in m.changes}
    changed |= {name for event in scenario.model.events for name, _ in event.assignments}
    for name in scenario._parameters.affected_by(changed & scenario._values.keys()) & used:
        raise NotApplicable(
            f"an output uses {name}, which a trigger or event changes, so runs cannot report it",
            f"Put {name} into the rate of a flow, and count that flow.",
        )


def _require_finite(name: str, values: np.ndarray, times: np.ndarray, place: Any) -> None:
    if not (is_finite := np.isfinite(values).all(axis=0)).all():
        raise InputError(
            f"in a run, the output '{name}' is not a finite number at t = {times[~is_finite][0]:g}",
            "Guard a division, as in if(I > 0, H/I, 0).",
            place,
        )
