"""The formula for R0 where parameters have no value.

The algebra needs a point to work around. It gets several arbitrary ones, and only what is the same
at all of them is reported.
"""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from sympy import Expr

from kermack.analysis.grouped import Grouped, text
from kermack.errors import InputError, KermackError, NotApplicable, listing
from kermack.model.codegen import evaluate
from kermack.model.functions import Step, nodes
from kermack.model.parameters import names_in
from kermack.model.unvalued import lacking, unvalued
from kermack.result import Result, plain
from kermack.scenario import Scenario

_TRIALS = 8


@dataclass(frozen=True, repr=False, eq=False)
class R0Formula(Result):
    """`value`, and each entry of `where`, is None if it needs a parameter in `missing`."""

    topic: ClassVar[str] = "r0_formula"

    value: float | None
    kind: str
    formula: Expr
    general_formula: Expr
    grouped: Grouped
    latex: str
    where: Mapping[str, float | None]
    missing: tuple[str, ...]
    infected: tuple[str, ...]
    new_infections: tuple[str, ...]
    notes: tuple[str, ...]
    _scenario: Scenario

    def __float__(self) -> float:
        if self.value is None:
            raise self.refusal()
        return self.value

    def refusal(self) -> InputError:
        """For any question that needs the values."""
        return lacking(self.missing, self._scenario.model.written.unvalued[self.missing[0]])

    def plot(self, ax: Any = None, **options: Any) -> Any:
        raise self.refusal()

    def to_dict(self) -> dict[str, Any]:
        keys = ("value", "kind", "grouped", "latex", "where", "missing", "new_infections", "notes")
        formulas = {"formula": text(self.formula), "general_formula": text(self.general_formula)}
        return plain(formulas | {key: getattr(self, key) for key in keys})


@dataclass(frozen=True, repr=False, eq=False)
class OnlyR0(Result):
    """In the place of a whole analysis, and with its keys."""

    r0: Any

    def to_dict(self) -> dict[str, Any]:
        r0 = self.r0
        numbers = (
            "r_initial growth_rate doubling_time equilibria final_size peak outbreak_probability"
        )
        data = {"population": r0._scenario.population.kind, "infected": r0.infected, "r0": r0}
        data |= dict.fromkeys(numbers.split()) | {"equilibria_complete": False, "checks": []}
        return plain(data | {"missing": r0.missing, "notes": r0.notes})

    def __repr__(self) -> str:
        return repr(self.r0)


def missing_values(scenario: Scenario) -> list[str]:
    return unvalued(scenario.model.written.unvalued, scenario._values)


def r0_formula(scenario: Scenario, r0: Callable[[Scenario], Any]) -> R0Formula:
    """`r0` gives the reproduction number of a scenario that has all its values."""
    model, missing = scenario.model, missing_values(scenario)

    def refusal(reason: str) -> NotApplicable:
        cause = f"no value is given for {listing(missing, 30)}, and {reason}"
        return NotApplicable(
            cause, "Give them under [parameters].", model.written.unvalued[missing[0]]
        )

    model.roles.require_transmission(model)
    steps = [n for n in nodes(*[flow.rate for flow in model.flows]) if isinstance(n, Step)]
    if any(names_in(step) & set(missing) for step in steps):
        raise refusal("the formula for R0 depends on a condition that needs a value")
    draw, found = random.Random(0), []
    for _ in range(_TRIALS):
        # Small enough for shares such as 1 - p - q to stay positive.
        trial = {name: round(draw.uniform(0.02, 0.3), 5) for name in missing}
        try:
            result = r0(scenario.with_parameters(trial))
        except KermackError:
            continue
        if result.value:  # 0 only says that a population died out at these values
            found.append(result)
    if len(found) < 2 or any(result.formula is None for result in found):
        raise refusal("R0 has no short formula here")
    first = found[0]
    for other in found:
        same_state = all(
            bool(v) == bool(first.disease_free[n]) for n, v in other.disease_free.items()
        )
        if not (same_state and _holds(first.general_formula, other)):
            raise refusal(
                "the disease-free state, and so the formula for R0, depends on the values"
            )

    def fixed(numbers: list[float]) -> float | None:
        return (
            numbers[0] if all(math.isclose(n, numbers[0], rel_tol=1e-9) for n in numbers) else None
        )

    def settled(where: list[Mapping[str, float]]) -> dict[str, float | None]:
        return {name: fixed([each.get(name, math.nan) for each in where]) for name in where[0]}

    where = settled([result.where for result in found])
    plain_symbols = [result._with_plain_symbols[1] for result in found]
    shown = {n: v for n, v in settled(plain_symbols).items() if n in first.grouped.where}
    is_general = not all(_holds(first.formula, other) for other in found)
    notes = list(first._scenario._system.notes)
    notes += [note for note in first.notes if all(note in other.notes for other in found)]
    if len(found) < _TRIALS:
        pools = listing(name for name, size in first.disease_free.items() if size)
        notes.append(f"The formula holds for values at which {pools} persist without infection.")
    return R0Formula(
        value=fixed([result.value for result in found]),
        kind=first.kind,
        formula=first.general_formula if is_general else first.formula,
        general_formula=first.general_formula,
        grouped=replace(first.grouped, where=shown),
        latex=first.latex,
        where=where,
        missing=tuple(missing),
        infected=first.infected,
        new_infections=first.new_infections,
        notes=tuple(dict.fromkeys(notes)),
        _scenario=scenario,
    )


def _holds(formula: Expr, result: Any) -> bool:
    values = {**result._scenario.parameters, **result.where}
    if not names_in(formula) <= values.keys():
        return False
    value = evaluate(formula, values, result.at)
    value = value if isinstance(value, float) else float(value.max())  # alike in all strata
    return math.isclose(value, result.value, rel_tol=1e-7)
