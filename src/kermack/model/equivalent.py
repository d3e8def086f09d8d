"""Plain flows that give the R0 and the equilibria of a model's waits, for their formulas.

Both depend only on the mean time in each compartment and on where people go next. Where plain
flows compete with a wait at the rate h, a share L = E[exp(-h T)] get to its end, and the mean time
is (1 - L)/h.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from kermack.model import phase_type
from kermack.model.codegen import evaluate
from kermack.model.model import Model
from kermack.model.stages import per_person
from kermack.model.waits import Wait, by_source


class Survival(NamedTuple):
    """The share L of the wait in a `flow`."""

    flow: int
    wait: Wait
    hazard: Expr

    @property
    def formula(self) -> Expr | None:
        stages = self.wait.stages
        if not self.wait.is_erlang:
            return None
        return (stages / (stages + self.hazard * self.wait.mean)) ** stages

    def value(self, staged: Model, values: Mapping[str, Any], t: float) -> Any:
        wait, count = self.wait, staged.counts[self.flow]

        def one(cv: float, s: float) -> float:
            chain = phase_type.erlang(count) if wait.is_erlang else wait.chain(count, cv)
            return float(chain.transform(np.array(s)))

        found = np.vectorize(one)(
            evaluate(wait.cv, values), evaluate(self.hazard * wait.mean, values, t)
        )
        return found if found.ndim else float(found)


@functools.lru_cache(maxsize=32)
def equivalent_model(model: Model) -> tuple[Model, dict[str, Survival]] | None:
    """With a parameter for each L. None if a competing rate depends on the uninfected."""
    flows, survivals = list(model.written.flows), dict[str, Survival]()
    for source, waits in by_source(model.waits).items():
        if (hazard := _hazard(model, source)) is None:
            return None
        if hazard == 0 or [wait.law for wait in waits.values()] == ["exponential"]:
            ending = {k: wait.share for k, wait in waits.items()}
            time = sympy.Add(*[wait.share * wait.mean for wait in waits.values()])
        else:
            ending = {}
            for k, wait in waits.items():
                name = f"survival_{source}" + f"_{flows[k].target or 'out'}" * (len(waits) > 1)
                while name in {
                    *model.parameters,
                    *model.definitions,
                    *model.compartments,
                    *survivals,
                }:
                    name += "_"
                survivals[name] = Survival(k, wait, hazard)
                ending[k] = wait.share * sympy.Symbol(name)
            time = (1 - sympy.Add(*ending.values())) / hazard
        for k, share in ending.items():
            flows[k] = replace(flows[k], rate=share / time * sympy.Symbol(source), wait=None)
    found = Model._from_statements(
        replace(model.written, flows=flows),
        model.parameters.extended(dict.fromkeys(survivals, 0.5), {}),
    )
    found.roles = model.roles
    return found, survivals


def _hazard(model: Model, source: str) -> Expr | None:
    """The rate at which plain flows take one person out, while infection is rare."""
    rates = [
        per_person(flow.rate, sympy.Symbol(source))
        for flow in model.flows
        if not flow.wait and dict(flow.changes).get(source, 0) < 0
    ]
    rare = dict.fromkeys(map(sympy.Symbol, model.roles.infected), sympy.S.Zero)
    total = sympy.S(sympy.Add(*rates).xreplace(rare))
    return None if total.has(*model.states, sympy.nan, sympy.zoo) else total
