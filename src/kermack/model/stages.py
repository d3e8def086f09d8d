"""A model with its waiting times written out as hidden stages, and the way back.

The first stage keeps the compartment's name, so whoever enters it, or starts in it, has all of the
wait ahead. Populations and the engine see only ordinary compartments.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from kermack.errors import InputError
from kermack.model import phase_type
from kermack.model.codegen import evaluate
from kermack.model.flows import Flow, owner, stage_name
from kermack.model.functions import If, exact
from kermack.model.model import Model
from kermack.model.parameters import Values
from kermack.model.roles import Roles
from kermack.model.statements import MAX_COMPARTMENTS
from kermack.model.waits import Wait, by_source

Rates = list[tuple[Expr, Expr]]  # at which each stage leads to the next one, and out


class StagedModel(Model):
    """`counts` has the number of stages of each of the model's `waits`."""

    def __init__(self, model: Model, counts: tuple[int, ...]) -> None:
        derived = [n for n, m in vars(Model).items() if isinstance(m, functools.cached_property)]
        vars(self).update({name: v for name, v in vars(model).items() if name not in derived})
        self._unstaged, self._variants = model, {}
        self.counts = dict(zip(model.waits, counts, strict=True))
        groups = by_source(model.waits)
        sizes = {n: sum(map(self.counts.get, own)) + (len(own) > 1) for n, own in groups.items()}  # type: ignore[arg-type]
        if (size := len(model.compartments) + sum(sizes.values())) > MAX_COMPARTMENTS:
            raise InputError(
                f"the waits need {size:,} stages, above the limit of {MAX_COMPARTMENTS:,}",
                "Give some of them fewer, as in gamma(5, 2, stages = 8).",
                model.waits[max(self.counts, key=self.counts.__getitem__)].place,
            )
        self._stages = {
            name: [stage_name(name, k) for k in range(sizes.get(name, 1))]
            for name in model.compartments
        }
        self.compartments = self._each(model.compartments)
        self.states = tuple(map(Symbol, self.compartments))
        self.sums = {Symbol(name): sympy.Add(*map(Symbol, self._stages[name])) for name in groups}
        self.definitions = {n: value.xreplace(self.sums) for n, value in model.definitions.items()}
        made = {k: self._competing(f) for k, f in enumerate(model.flows) if k not in model.waits}
        for own in groups.values():
            made |= self._waiting(own)
        origins = [k for k in sorted(made) for _ in made[k]]
        self.flows = tuple(flow for k in sorted(made) for flow in made[k])
        self.roles = self._roles(model.roles, origins)
        self.hidden = [
            name
            for index, wait in model.waits.items()
            if wait.shape_names
            for pair in _hidden(index, self.counts[index])
            for name in pair
        ]
        self.parameters = model.parameters.extended(dict.fromkeys(self.hidden, 1.0), {})

    def at(self, values: Values) -> Model:
        return super().at(Values(values | dict.fromkeys(self.hidden, 1.0)))

    def _each(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(stage for name in names for stage in self._stages[name])

    def _competing(self, flow: Flow) -> list[Flow]:
        """A plain flow takes people from each stage in proportion."""
        each, parts = flow.rate, [(flow.changes, sympy.S.One)]
        for name, step in flow.changes:
            if step > 0 or len(self._stages[name]) == 1:
                continue
            if step != -1:
                raise InputError(
                    f"this flow takes {-step:g} at once from {name}, where each has its own wait",
                    f"Let it take one, as in {name} -> ...",
                    flow.place,
                )
            each = per_person(each, Symbol(name))
            parts = [
                (tuple((stage if n == name else n, s) for n, s in changes), people * Symbol(stage))
                for changes, people in parts
                for stage in self._stages[name]
            ]
        each = each.xreplace(self.sums)
        return [Flow(c, people * each, flow.place, None, flow, flow.burst) for c, people in parts]

    def _rates(self, index: int, wait: Wait) -> Rates:
        count = self.counts[index]
        if wait.shape_names:
            pairs = [map(Symbol, pair) for pair in _hidden(index, count)]
        else:
            chain = (
                phase_type.erlang(count) if wait.is_erlang else wait.chain(count, float(wait.cv))
            )
            pairs = [map(exact, pair) for pair in zip(*chain, strict=True)]
        return [(onward / wait.mean, out / wait.mean) for onward, out in pairs]

    def _waiting(self, waits: Mapping[int, Wait]) -> dict[int, list[Flow]]:
        """Each wait has a chain. Several share one more stage in front, so that all enter alike.

        That stage is left at the sum of their first rates. Whoever leaves it has finished the
        first stage of their own chain with the chance that makes the time exact (uniformisation).
        """
        chains = {index: self._rates(index, wait) for index, wait in waits.items()}
        source, found = next(iter(waits.values())).source, {}
        free = iter(self._stages[source][len(waits) > 1 :])
        for index, rates in chains.items():
            flow, names = self.plain.flows[index], [next(free) for _ in rates]
            steps = [*_steps(names, rates)]
            if len(waits) > 1:
                rest = sympy.Add(*[sum(other[0]) for k, other in chains.items() if k != index])
                first = [(source, names[0], rest), *_steps([source, *names[1:]], rates[:1])]
                steps = [(a, b, waits[index].share * rate) for a, b, rate in first] + steps
            gains = tuple(change for change in flow.changes if change[0] != source)
            found[index] = [
                Flow(
                    ((start, -1.0), *(((end, 1.0),) if end else gains)),
                    rate * Symbol(start),
                    flow.place,
                    origin=flow,
                    burst=flow.burst,
                )
                for start, end, rate in steps
                if rate != 0
            ]
        return found

    def _roles(self, roles: Roles, origins: list[int]) -> Roles:
        """Those of the model as it is written."""
        crossing = [bool(flow.counted) for flow in self.flows]

        def flows(chosen: Any) -> tuple[int, ...]:
            return tuple(k for k, origin in enumerate(origins) if origin in chosen and crossing[k])

        return replace(
            roles,
            infected=self._each(roles.infected),
            susceptible=self._each(roles.susceptible),
            new_infections=flows(roles.new_infections),
            drawing=frozenset(flows(roles.drawing)),
            infections=flows(roles.infections),
            populations=tuple(map(self._each, roles.populations)),
            moves=tuple(
                (roles.moves[origin][0] and flow.source, flow.target)
                for flow, origin in zip(self.flows, origins, strict=True)
            ),
        )


staged = functools.lru_cache(maxsize=32)(StagedModel)


def _hidden(index: int, count: int) -> list[tuple[str, str]]:
    """The parameters of a chain whose shape follows the user's parameters."""
    return [
        (stage_name(f"wait {index + 1} goes on", k), stage_name(f"wait {index + 1} ends", k))
        for k in range(1, count + 1)
    ]


def completed(model: Model, values: Values) -> Values:
    """With the hidden parameters of any such chains."""
    if not model.hidden:
        return values
    found = type(values).__new__(type(values))  # one that watches its use goes on watching
    found.update(values)
    vars(found).update(vars(values))
    for index, wait in model.waits.items():
        if wait.shape_names:
            cv, count = evaluate(wait.cv, values), model.counts[index]
            distinct, where = np.unique(cv, return_inverse=True)
            table = np.array([wait.chain(count, each) for each in distinct.tolist()]).T
            table = table[..., where.reshape(np.shape(cv))]
            rows = table.reshape(2 * count, *np.shape(cv))
            names = [name for pair in _hidden(index, count) for name in pair]
            found.update(zip(names, rows if np.ndim(cv) else rows.tolist(), strict=True))
    return found


def restaged(expression: Expr, model: Model) -> Expr:
    """An expression in the sums of other stages, or of none, in those of this model."""
    later = {s: sympy.S.Zero for s in expression.free_symbols if owner(s.name) != s.name}
    return expression.xreplace(later).xreplace(model.sums)


def _steps(names: list[str], rates: Rates) -> Iterator[tuple[str, str | None, Expr]]:
    for k, (onward, out) in enumerate(rates):
        if k + 1 < len(names):
            yield names[k], names[k + 1], onward
        yield names[k], None, out


def per_person(rate: Expr, state: Expr) -> Expr:
    """The quotient, taken where it cancels, so that it has a value when nobody is there."""
    if rate.is_Add:
        return sympy.Add(*[per_person(term, state) for term in rate.args])
    if isinstance(rate, If):
        return If(rate.args[0], *[per_person(branch, state) for branch in rate.args[1:]])
    factors = rate.args if rate.is_Mul else ()
    if not any(factor.as_base_exp()[0] == state for factor in factors):
        for factor in factors:
            if (factor.is_Add or isinstance(factor, If)) and factor.has(state):
                return rate / factor * per_person(factor, state)
    return rate / state


def fold(names: Sequence[str], table: np.ndarray, axis: int = -1) -> np.ndarray:
    """The table with the stages among `names`, which label that axis, added up."""
    firsts = _firsts(tuple(names))
    if len(firsts) == len(names):
        return table
    return np.add.reduceat(table, firsts, axis=axis, dtype=np.asarray(table).dtype)


@functools.lru_cache(maxsize=64)
def _firsts(names: tuple[str, ...]) -> list[int]:
    return [k for k, name in enumerate(names) if owner(name) == name]


def folded(names: Sequence[str], rows: Any) -> dict[str, Any]:
    """A row for each of `names`, as a row for each of the user's compartments."""
    firsts = [names[k] for k in _firsts(tuple(names))]
    if len(firsts) < len(names):
        rows = fold(names, np.asarray(rows), 0)
        rows = rows.tolist() if rows.ndim == 1 else rows
    return dict(zip(firsts, rows, strict=True))
