"""What a fit works on: a scenario, its data, and the numbers that are unknown."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kermack.analysis.entries import Entry, assigned
from kermack.errors import InputError, listing
from kermack.fitting.data import Block, Observed, Reader
from kermack.fitting.unknowns import Unknown, read_unknowns, unknown_of
from kermack.model.parameters import names_in
from kermack.scenario import Scenario


class Problem:
    """`series` are the data over time. `others` are the blocks of any other kind, unread."""

    def __init__(self, scenario: Scenario, data: Any, estimate: Any) -> None:
        locations = scenario._locations
        self.unknowns, self.notes = read_unknowns(
            scenario,
            scenario._fit if estimate is None else estimate,
            locations if estimate is None else {},
        )
        if missing := [n for n, v in scenario.parameters.items() if np.any(np.isnan(v))]:
            starts = {each.entry: each.present for each in self.unknowns if each.name in missing}
            scenario = assigned(scenario, starts)
        scenario = scenario._with_room_for([each.entry.base for each in self.unknowns])
        blocks = _blocks(scenario, data)
        self.blocks = blocks
        self.others = [block for block in blocks if block.kind == "households"]
        readers = [Reader(block, scenario) for block in blocks if block not in self.others]
        scenario = self._dated(scenario, readers)
        self.series: list[Observed] = []
        for reader in readers:
            plain = len(readers) == 1 and not {"sd", "dispersion"} & scenario._values.keys()
            self.series.append(
                reader.observed(
                    scenario, "{}" if plain else f"{{}} of data {reader.block.index + 1}"
                )
            )
            self.notes += self.series[-1].notes
        self.given = scenario  # without the parameters that only the noise has
        self.scenario = self._with_noise(scenario)
        self.names = [each.name for each in self.unknowns]
        self.present = np.array([each.present for each in self.unknowns])

    def _dated(self, scenario: Scenario, readers: Sequence[Reader]) -> Scenario:
        """Dated data gives a scenario without a start its own."""
        unit = scenario._clock.unit or "day"
        moments = [] if scenario._clock.start else [reader.first_moment(unit) for reader in readers]
        if not any(moments):
            return scenario
        start = min(filter(None, moments))
        self.notes.append(
            f"Time is in {unit}s from {start:%Y-%m-%d}, just before the data; [time] changes that."
        )
        return scenario._with_clock(replace(scenario._clock, unit=unit, start=start))

    def _with_noise(self, scenario: Scenario) -> Scenario:
        """A dispersion or an sd that is left out is estimated."""
        for series in self.series:
            for name in names_in(series.spread) - {
                *scenario._values,
                *scenario._written.compartments,
                *map(str, scenario._outputs.counts),
            }:
                size = (
                    float(np.abs(series.value).max() or 1.0)
                    if series.noise.name == "normal"
                    else 1.0
                )
                value, ends = (
                    (5.0, (1e-3, 1e5))
                    if series.noise.key == "dispersion"
                    else (size / 4, (1e-9 * size, 100 * size))
                )
                scenario = copy.copy(scenario)
                scenario._parameters = scenario._parameters.extended({name: value}, {})
                scenario._evaluate(scenario._values)
                rule = f"loguniform({ends[0]!r}, {ends[1]!r})"
                found = unknown_of(scenario, Entry(name, name), rule, is_noise=True)
                self.unknowns.append(replace(found, bulk=(value / 10, value * 4)))
        return scenario

    def at(self, theta: np.ndarray, scenario: Scenario | None = None) -> Scenario:
        """With these values of the unknowns, as far as the scenario has them."""
        pairs = zip(self.unknowns, theta.tolist(), strict=True)
        values = {each.entry: value for each, value in pairs if not (scenario and each.is_noise)}
        return assigned(scenario or self.scenario, values)

    def with_series(self, series: Sequence[Observed]) -> Problem:
        new = copy.copy(self)
        new.series, new.others = list(series), []
        return new

    def require_unknowns(self) -> list[Unknown]:
        if all(each.is_noise for each in self.unknowns):
            raise InputError(
                "nothing is named to fit",
                "Add a [fit] table with a range for each, such as beta = [0.01, 20], or give "
                f"--estimate NAME. The parameters are: {listing(self.given.parameters, 30)}.",
            )
        return self.unknowns


def _blocks(scenario: Scenario, data: Any) -> list[Block]:
    """A table on its own takes the place of the file in the scenario's first block."""
    if data is None or isinstance(data, list | tuple):
        given, locations = (scenario._data, scenario._locations) if data is None else (data, {})
    else:
        keys = data if isinstance(data, Mapping) else {"file": data}
        known: list[Any] = scenario._data or [{}]
        given, locations = [{**known[0], **keys}, *known[1:]], scenario._locations
    if not given:
        raise InputError(
            "there is no data to fit",
            'Add a [[data]] table with file = "cases.csv", or give --data cases.csv.',
        )
    return [Block(each, index, locations) for index, each in enumerate(given)]
