"""A model as what happens to the nodes of a network: by themselves, or along an edge."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import InputError, NotApplicable
from kermack.model.codegen import Compiled
from kermack.model.flows import Flow, owner
from kermack.model.functions import TIME
from kermack.model.model import Model
from kermack.model.rules import Rule, individual_rules

_N = sympy.Symbol("N")
_KNOWN: WeakKeyDictionary[Model, NetworkRules] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class NetworkRules:
    """Rule r moves a node from compartment `source[r]` to `target[r]`.

    It does so at the rate `coefficients[r]`: by itself if `partner[r]` is -1, and otherwise for
    each edge to a node in compartment `partner[r]`. `flow[r]` is its flow in the model.
    After `by_group`, `origins[r]` is the rule that it comes from, and the groups of the node and of
    its partner.
    """

    compartments: tuple[str, ...]
    parameters: tuple[str, ...]
    source: np.ndarray
    target: np.ndarray
    partner: np.ndarray
    flow: np.ndarray
    coefficients: tuple[Expr, ...]  # of parameters and time
    origins: tuple[tuple[int, int, int], ...] = ()

    @cached_property
    def contact(self) -> np.ndarray:
        return self.partner >= 0

    @cached_property
    def depends_on_time(self) -> bool:
        return any(coefficient.has(TIME) for coefficient in self.coefficients)

    @cached_property
    def _compiled(self) -> Compiled:
        return Compiled(self.coefficients, [], [sympy.Symbol(name) for name in self.parameters])

    def rates(self, values: Mapping[str, Any], t: float = 0.0) -> np.ndarray:
        rates = self._compiled(t, np.empty(0), [values[name] for name in self.parameters])
        for r in np.flatnonzero(~((rates >= 0) & (rates < np.inf))):
            self.require_in_range(r, self.coefficients[r], rates[r], t)
        return rates

    def require_in_range(self, rule: Any, rate: Expr, values: Any, t: float) -> None:
        for value in np.extract(~np.logical_and(values >= 0, values < np.inf), values):
            when = f" at t = {t:g}" if rate.has(TIME) else ""
            raise InputError(
                f"the rate of {self.arrow(rule)}, {rate}, is {value:g}{when}",
                "On a network each term of a rate must be finite and 0 or more.",
            )

    def arrow(self, rule: int | np.integer) -> str:
        return owner(
            " -> ".join(self.compartments[end[rule]] for end in (self.source, self.target))
        )

    def sides(self, rule: int, of_infector: Sequence[str]) -> list[tuple[Expr, Expr]]:
        """The rate as a sum of products: of the node's own factors, and of its partner's."""
        if not (of_infector and self.contact[rule]):
            return [(self.coefficients[rule], sympy.S.One)]
        theirs = [sympy.Symbol(name) for name in of_infector]
        terms = sympy.Add.make_args(self.coefficients[rule])
        return [term.as_independent(*theirs, as_Add=False) for term in terms]

    def by_group(
        self,
        groups: Sequence[str],
        pairs: Sequence[tuple[int, int]],
        of_infector: Sequence[str],
        shapes: Sequence[int],
    ) -> NetworkRules:
        """With each compartment and flow in every group in turn, and contacts within the `pairs`.

        Its rates take the values of `numbered`.
        """
        size = len(groups)
        varying = [name for name, n in zip(self.parameters, shapes, strict=True) if n > 1]
        own = [{sympy.Symbol(n): sympy.Symbol(f"{n}[{g}]") for n in varying} for g in range(size)]
        origins, coefficients = [], []
        for r, is_contact in enumerate(self.contact):
            sides = [
                [(a.xreplace(names), b.xreplace(names)) for names in own]
                for a, b in self.sides(r, of_infector)
            ]
            for g, h in pairs if is_contact else zip(range(size), range(size), strict=True):
                origins.append((r, g, h))
                coefficients.append(sympy.Add(*[side[g][0] * side[h][1] for side in sides]))
        rule, group, other = np.array(origins).T
        plain = [name for name in self.parameters if name not in varying]
        return NetworkRules(
            compartments=tuple(f"{name}[{g}]" for name in self.compartments for g in groups),
            parameters=(*plain, *[symbol.name for names in own for symbol in names.values()]),
            source=self.source[rule] * size + group,
            target=self.target[rule] * size + group,
            partner=np.where(self.contact[rule], self.partner[rule] * size + other, -1),
            flow=self.flow[rule] * size + group,
            coefficients=tuple(coefficients),
            origins=tuple(origins),
        )


def numbered(values: Mapping[str, Any]) -> dict[str, Any]:
    """Each entry of an array as a number of its own."""
    found = {}
    for name, value in values.items():
        entries = np.ravel(value).tolist()
        found[name] = entries[0]
        found |= {f"{name}[{g}]": entry for g, entry in enumerate(entries) if len(entries) > 1}
    return found


def network_rules(model: Model) -> NetworkRules:
    """The model's rules. A model that a network cannot carry is refused."""
    if model not in _KNOWN:
        _KNOWN[model] = _translated(model)
    return _KNOWN[model]


def _translated(model: Model) -> NetworkRules:
    for event in model.events:
        raise NotApplicable(
            f"a network cannot carry the event '{event.name}'",
            "Write it as a rate that changes in time, or use a well-mixed population.",
        )
    for flow in model.flows:
        _require_one_move(flow)
    rules = individual_rules(model, "a network")
    index = {name: k for k, name in enumerate(model.compartments)}

    def indices(names: list[str | None]) -> np.ndarray:
        return np.array([index.get(name or "", -1) for name in names], dtype=int)

    return NetworkRules(
        compartments=model.compartments,
        parameters=tuple(model.parameters),
        source=indices([rule.source for rule in rules]),
        target=indices([rule.target for rule in rules]),
        partner=indices([rule.partner for rule in rules]),
        flow=np.array([rule.flow for rule in rules], dtype=int),
        coefficients=tuple(_per_edge(rule, model) for rule in rules),
    )


def _require_one_move(flow: Flow) -> None:
    if sorted(step for _, step in flow.changes) == [-1, 1]:
        return
    if not flow.source:
        cause = "its nodes are fixed, so nobody is born or arrives"
        remedy = "To replace the dead by newborns, write flows such as R -> S : mu*R."
    elif not flow.target:
        cause = "its nodes are fixed, so nobody leaves"
        remedy = f"Give the flow a compartment to end in, such as {flow.written.source} -> D."
    else:
        cause = "each flow must move one node from one compartment to another"
        remedy = "Write it as A -> B."
    raise NotApplicable(
        f"a network cannot carry the flow {flow.arrow}: {cause}", remedy, flow.place
    )


def _per_edge(rule: Rule, model: Model) -> Expr:
    """In a contact the population's size counts as 1, also where it is a parameter."""
    if rule.partner is None:
        return rule.coefficient
    size = model.definitions.get("N")
    if size is not None and not size.free_symbols & set(model.states):
        raise NotApplicable(
            f"on a network N counts as 1, but the model defines it as {size}",
            "Remove that definition: a contact's coefficient is its rate for each edge.",
            model.flows[rule.flow].place,
        )
    return rule.coefficient.xreplace({_N: sympy.S.One})
