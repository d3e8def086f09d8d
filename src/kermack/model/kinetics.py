"""The flows' rates and their derivatives as fast functions, for one state or many at once."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from kermack.errors import InputError, SourceLocation
from kermack.model.codegen import Compiled
from kermack.model.flows import Flow
from kermack.model.functions import TIME
from kermack.model.parameters import names_in


class Kinetics:
    """`x` has a row for each compartment, and may have a column for each of many patches.

    `p` comes from `pack`. A flow out of an empty compartment has rate 0 even where its formula
    gives 0/0, and rounding below zero does not spoil a root or a power.
    """

    def __init__(
        self, compartments: Sequence[str], flows: Sequence[Flow], parameters: Sequence[str]
    ) -> None:
        self.flows, self.parameters = flows, parameters
        self._states = [sympy.Symbol(name) for name in compartments]
        row = {name: index for index, name in enumerate(compartments)}
        self.stoichiometry = np.zeros((len(compartments), len(flows)))
        for column, flow in enumerate(flows):
            for name, step in flow.changes:
                self.stoichiometry[row[name], column] = step
        self.sources = np.array([row.get(flow.source or "", -1) for flow in flows], dtype=int)
        self._rates = self.compile([flow.rate for flow in flows])

    def compile(self, expressions: Sequence[sympy.Expr], *, derivatives: bool = False) -> Compiled:
        symbols = [sympy.Symbol(name) for name in self.parameters]
        return Compiled(expressions, self._states, symbols, derivatives=derivatives)

    def pack(self, values: Mapping[str, Any]) -> list[Any]:
        return [values[name] for name in self.parameters]

    @cached_property
    def slopes(self) -> Compiled:
        """The derivative of the rate of flow `slopes.rows[k]` by `slopes.columns[k]`."""
        return self.compile([flow.rate for flow in self.flows], derivatives=True)

    def rates(self, t: Any, x: np.ndarray, p: Sequence[Any]) -> np.ndarray:
        evaluate = self._rates if x.ndim == 1 else self._rates.many
        rates = evaluate(t, x, p)
        if not np.isfinite(rates).all():
            rates = evaluate(t, np.maximum(x, 0), p)
            empty = (x[self.sources].T <= 0) & (self.sources >= 0)
            rates[np.isnan(rates) & empty.T] = 0.0
        return rates

    @cached_property
    def used(self) -> frozenset[str]:
        """The parameters that some rate holds."""
        names = {name for flow in self.flows for name in names_in(flow.rate)}
        return frozenset(names - {state.name for state in self._states})

    @cached_property
    def _probes(self) -> tuple[np.ndarray, list[int]]:
        shares = np.random.default_rng(0).uniform(0.1, 1, (3, len(self._states)))
        steady = [i for i, flow in enumerate(self.flows) if not flow.rate.has(TIME)]
        return shares * np.array([[1.0], [1e-9], [1e9]]), steady

    def check_signs(
        self, values: Mapping[str, Any], locations: Mapping[str, SourceLocation]
    ) -> None:
        """Refuse parameters that make a rate negative or undefined whatever the state."""
        p = self.pack(values)
        uniform = all(isinstance(value, float) for value in p)
        probes, steady = self._probes
        if uniform and all(0 <= r < math.inf for r in self._rates(0.0, probes[0], p).tolist()):
            return
        wrong = np.ones(1, dtype=bool)
        # A pool such as N - I - R needs one compartment to outweigh the others.
        for x in itertools.chain(
            probes, (np.where(row, 1, 1e-6) * probes[0] for row in np.eye(len(probes[0])))
        ):
            rates = (
                self._rates(0.0, x, p)[:, None] if uniform else self._rates.many(0.0, x[:, None], p)
            )
            wrong = wrong & ~((rates >= -1e-15 * np.abs(x).max()) & (rates < np.inf))
            if not wrong.any():
                return
        for index in np.flatnonzero(wrong.any(axis=1)).tolist():
            flow = self.flows[index]
            negative = [n for n in sorted(names_in(flow.rate)) if np.min(values.get(n, 0)) < 0]
            if negative:
                name = negative[0]
                raise InputError(
                    f"parameter '{name}' is negative ({np.min(values[name]):g}), and so is the "
                    f"rate of {flow.arrow}",
                    "Give a value of 0 or more.",
                    locations.get(name, flow.place),
                )
            if index in steady:
                raise InputError(
                    f"the rate of {flow.arrow}, {flow.rate}, is negative or not finite",
                    "Check its parameters (a share above 1? a division by 0?), or turn the flow "
                    "around.",
                    flow.place,
                )
