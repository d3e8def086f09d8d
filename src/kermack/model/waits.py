"""Waiting times as they are written: `I -> R after gamma(8, 3) : 1 - p`."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import InputError, SourceLocation, listing, unknown
from kermack.model import phase_type
from kermack.model.codegen import evaluate
from kermack.model.expressions import build
from kermack.model.functions import TIME
from kermack.model.parameters import names_in

TOLERANCE = 1e-3
MOST_STAGES = 1_000
MOST_CHOSEN, MOST_FOR_A_TOLERANCE = 60, 400  # stages, where the user does not give their number
_LAWS = {
    "exponential": ("mean",),
    "erlang": ("mean", "stages"),
    "gamma": ("mean", "sd"),
    "lognormal": ("mean", "sd"),
    "weibull": ("mean", "sd"),
    "fixed": ("mean",),
}
_EXACT = ("exponential", "erlang")
_TIMES = np.array([0.0, 0.37, 2.9, 41.3, 173.1, 1009.7])  # at which what holds t is checked


@dataclass(frozen=True)
class Wait:
    """A `share` of those who enter `source` leave it after a time with this law."""

    source: str
    law: str
    mean: Expr
    sd: Expr = sympy.S.Zero
    stages: Expr | None = None
    tolerance: Expr | None = None
    share: Expr = sympy.S.One
    text: str = field(default="", compare=False)  # the law, as it was written
    place: SourceLocation = field(default=SourceLocation(), compare=False)

    def __str__(self) -> str:
        return f"after {self.text}" + f" : {self.share}" * (self.share != 1)

    @cached_property
    def _parts(self) -> dict[str, Expr]:
        keys = ("mean", "sd", "stages", "tolerance", "share")
        return {key: part for key in keys if (part := getattr(self, key)) is not None}

    def rewritten(self, change: Callable[[Expr], Expr]) -> Wait:
        return replace(self, **{key: change(part) for key, part in self._parts.items()})

    @cached_property
    def names(self) -> set[str]:
        return set().union(*map(names_in, self._parts.values()))

    @cached_property
    def cv(self) -> Expr:
        """The coefficient of variation, of a law that is fitted."""
        return self.sd / self.mean

    @property
    def is_erlang(self) -> bool:
        return self.law in _EXACT

    @cached_property
    def shape_names(self) -> set[str]:
        """The parameters that change a fitted chain, and not just its speed."""
        return names_in(self.cv)

    @cached_property
    def counting_names(self) -> set[str]:
        """Those on which the number of stages depends."""
        parts = [part for part in (self.cv, self.stages, self.tolerance) if part is not None]
        return set().union(*map(names_in, parts))

    def with_stages(self, count: int) -> str:
        """As the user would write it."""
        if self.is_erlang:
            return f"erlang({sympy.sstr(self.mean)}, {count})"
        given = re.sub(r",\s*(stages|tolerance)\s*=[^,]*(?=[,)])", "", self.text)
        return f"{given[:-1]}, stages = {count})"

    def fault(self, cause: str, remedy: str) -> InputError:
        return InputError(f"in the wait {self.text}, {cause}", remedy, self.place)

    def check_form(self, states: Collection[str]) -> None:
        if used := sorted(self.names.intersection(states)):
            raise self.fault(
                f"{used[0]} is a compartment, and a wait cannot depend on the state",
                "Use parameters, or write a plain flow with a rate.",
            )
        if sympy.Tuple(self.cv, self.stages or 0, self.tolerance or 0).has(TIME):
            raise self.fault(
                "the shape depends on t",
                "Only the mean and the share may. Give the sd in proportion to the mean.",
            )

    def _values(self, key: str, values: Mapping[str, Any]) -> np.ndarray:
        """Without those that are not given yet."""
        part = self._parts[key]
        if part.is_Number:
            return np.array([float(part)])
        if any(np.isnan(values[name]).any() for name in names_in(part)):
            return np.empty(0)
        return np.ravel(evaluate(part, values, _TIMES[:, None] if part.has(TIME) else 0.0))

    def check(self, values: Mapping[str, Any]) -> None:
        for key in [key for key in self._parts if key != "sd" or key in _LAWS[self.law]]:
            found = self._values(key, values)
            if key == "share":
                is_sound, remedy = (found >= 0) & (found <= 1 + 1e-9), "Give 0 to 1."
            elif key == "stages":
                is_sound = (found >= 1) & (found <= MOST_STAGES) & (found == found[:1].round())
                remedy = f"Give one whole number from 1 to {MOST_STAGES:,}."
                remedy += " For another shape, use gamma(mean, sd)." * self.is_erlang
            elif key == "tolerance":
                is_sound, remedy = (found >= 1e-8) & (found <= 0.5), "Give 1e-8 to 0.5."
            else:
                is_sound, remedy = (found > 0) & (found < np.inf), "Give a positive number."
                remedy += " The mean and sd are those of the time, not of its logarithm." * (
                    "lognormal" in self.text
                )
                remedy += " For a time that never varies, write fixed(mean)." * (key == "sd")
            if not is_sound.all():
                what = "number of stages" if key == "stages" else key
                raise self.fault(f"the {what} is {found[~is_sound][0]:g}", remedy)
        if max(self.cvs(values), default=0) > phase_type.MOST_CV:
            raise self.fault(
                f"the sd is more than {phase_type.MOST_CV:g} times the mean",
                "The mean comes first, and both are times, not logarithms, shapes or rates.",
            )

    def cvs(self, values: Mapping[str, Any]) -> list[float]:
        """The distinct values, in order."""
        if self.is_erlang:
            return []
        found = np.unique(evaluate(self.cv, values))
        return found[np.isfinite(found)].tolist()

    def chain(self, stages: int, cv: float) -> phase_type.Chain:
        return phase_type.fitted(self.law, cv, stages, continuous=bool(self.shape_names))

    def error(self, stages: int, cvs: Sequence[float]) -> float:
        """The largest `phase_type.error` in that many stages."""
        is_free = bool(self.shape_names)
        return max((phase_type.error(self.law, cv, stages, is_free) for cv in cvs), default=0.0)

    def tolerated(self, values: Mapping[str, Any]) -> float:
        if self.tolerance is None:
            return TOLERANCE
        return float(self._values("tolerance", values).min(initial=0.5))

    def stages_for(self, each: Sequence[Mapping[str, Any]], present: int = 0) -> int:
        """Enough at `each` of these values. The `present` number is kept while it will do."""
        if self.stages is not None:
            counts = {round(n) for values in each for n in self._values("stages", values)}
            if len(counts) > 1:
                raise self.fault("the number of stages changes in time", "Use gamma(mean, sd).")
            return max(counts, default=1)
        cvs = sorted({cv for values in each for cv in self.cvs(values)})
        if not cvs:
            return 1
        tolerance = self.tolerated(each[0])
        if not self.shape_names:
            most = MOST_CHOSEN if self.tolerance is None else MOST_FOR_A_TOLERANCE
            return phase_type.stages_needed(self.law, cvs[0], tolerance, most)
        # A few more than the narrowest law needs leave room on both sides of it. They grow in
        # large steps, so that many values share few models.
        stages = present if present > 1 else int(1.1 / max(cvs[0], 0.01) ** 2) + 2
        slack = 2 if present > 1 else 1
        while stages < MOST_CHOSEN and self.error(stages, cvs) > slack * tolerance:
            stages += 1 + stages // (2 if present > 1 else 10)
        return min(stages, MOST_CHOSEN)


def read_wait(tree: Any, source: str, names: Collection[str], place: SourceLocation) -> Wait:
    """From the tree of `law(arguments) : share`."""
    law, *arguments = tree.children
    share = arguments.pop() if arguments and arguments[-1].data != "argument" else None
    at = place.at(law.start_pos, law.end_pos)
    if (kind := str(law).casefold()) not in _LAWS:
        raise unknown("waiting time", str(law), _LAWS, at)
    needed = _LAWS[kind]
    allowed = needed if kind in _EXACT else (*needed, "stages", "tolerance")
    usage = f"Write {kind}({', '.join(needed)})."
    usage += " It also takes stages = ... or tolerance = ...." * (kind not in _EXACT)
    given: dict[str, Expr] = {}
    for k, argument in enumerate(arguments):
        *named, value = argument.children
        key = str(named[0]) if named else (*needed, "")[min(k, len(needed))]
        if key not in allowed or key in given:
            what = f"'{key}' here" if key else f"{len(arguments)} numbers"
            raise InputError(f"{kind} does not take {what}", usage, at)
        given[key] = build(value, names, place)
    if missing := [key for key in needed if key not in given]:
        raise InputError(f"{kind} lacks its {listing(missing)}", usage, at)
    if given.keys() >= {"stages", "tolerance"}:
        raise InputError("stages and tolerance both set the accuracy", "Keep one.", at)
    if kind == "exponential":
        given["stages"] = sympy.S.One
    if share is not None:
        given["share"] = build(share, names, place)
    text = place.text[law.start_pos :].partition("#")[0].partition(":")[0]
    return Wait(source, kind, text=text.strip().rstrip(",;"), **given)


def by_source(waits: Mapping[int, Wait]) -> dict[str, dict[int, Wait]]:
    """The waits of each compartment, by the index of their flow."""
    found: dict[str, dict[int, Wait]] = {}
    for index, wait in waits.items():
        found.setdefault(wait.source, {})[index] = wait
    return found


def check_waits(waits: Mapping[int, Wait], values: Mapping[str, Any]) -> None:
    for source, own in by_source(waits).items():
        for wait in own.values():
            wait.check(values)
        if (total := sympy.Add(*[wait.share for wait in own.values()])) == 1:
            continue
        sums = np.ravel(evaluate(total, values, _TIMES[:, None]))
        for wrong in sums[np.abs(sums - 1) > 1e-9]:
            raise InputError(
                f"the shares of those who wait in {source} add up to {wrong:.10g}, not 1",
                f"End each 'after' line of {source} with its share, as in ': p' and ': 1 - p'. "
                "What competes with the wait is a plain flow with a rate.",
                wait.place,
            )
