"""What `control` may change: parameters, their values in single places, and migration links."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.analysis.ranges import one_number, present_value, with_values
from kermack.errors import InputError, NotApplicable, listing, unknown
from kermack.model.series import Series
from kermack.scenario import Scenario
from kermack.system.integrate import system_at
from kermack.system.links import Linked
from kermack.system.system import System

_NAME = re.compile(r"\s*(?P<base>[^\[]+?)\s*(?:\[(?P<index>.*)\])?\s*", re.DOTALL)
_MIGRATION = "migration"


@dataclass(frozen=True, eq=False)
class Lever:
    """The entries `at` of a parameter by place or of a key's links; None for one number."""

    name: str
    base: str  # the parameter, or the key of the links
    is_link: bool
    at: np.ndarray | None
    present: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Levers:
    """All levers' entries in turn make up one vector."""

    def __init__(self, scenario: Scenario, vary: Mapping[str, Any], at: float) -> None:
        if not isinstance(vary, Mapping):
            raise InputError("vary is not a mapping", 'Give {"name": (low, high)}.')
        self.scenario, self.at = scenario, at
        self.all = [
            lever for name, bounds in vary.items() for lever in self._read(str(name), bounds)
        ]
        self._refuse_overlap()
        ends = np.cumsum([0, *[len(lever.present) for lever in self.all]])
        self.slices = [slice(*ends[k : k + 2]) for k in range(len(self.all))]
        self.present, self.low, self.high = (
            np.concatenate([np.empty(0), *[getattr(lever, field) for lever in self.all]])
            for field in ("present", "low", "high")
        )

    @property
    def linked(self) -> Linked:
        if not isinstance(system := system_at(self.scenario._system, self.at), Linked):
            raise NotApplicable(
                "only patches and groups have places and migration links to vary",
                f"Vary a parameter: {listing(self.scenario._values, 30)}.",
            )
        return system

    def _read(self, name: str, bounds: Any) -> list[Lever]:
        found = _NAME.fullmatch(name)
        is_whole = not found or name in self.scenario._values
        base, index = (name, None) if is_whole or not found else (found["base"], found["index"])
        head, dot, key = base.partition(".")
        if head == _MIGRATION and (dot or head not in self.scenario._values):
            keys = [key] if dot else self.linked.link_keys or ["all"]
            return [self._links(key, index, bounds) for key in keys]
        base = self.scenario._parameters.known(base)
        if index is None:
            return [
                self._lever(base, base, False, None, present_value(self.scenario, base), bounds)
            ]
        if isinstance(self.scenario._parameters[base], Series):
            raise InputError(
                f"{base} follows a series", "Give it a factor by place, and vary that."
            )
        strata = self.linked.strata or ()
        if index.strip() not in (*strata, "*"):
            raise unknown(self.linked.stratum_kind, index.strip(), [*strata[:20_000], "*"])
        every = index.strip() not in strata
        at = np.arange(len(strata)) if every else np.array([strata.index(index.strip())])
        present = np.broadcast_to(self.scenario._values[base], len(strata))[at]
        return [self._lever(f"{base}[{index.strip()}]", base, False, at, present, bounds)]

    def _links(self, key: str, index: str | None, bounds: Any) -> Lever:
        links, name = self.linked.links(key), f"{_MIGRATION}.{key}"
        at = np.arange(len(links.rates))
        if index is not None and index.strip() != "*":
            position = {place: k for k, place in enumerate(self.linked.strata or ())}
            position["*"] = -1
            # A name may hold a comma itself.
            pairs = [
                (index[:k].strip(), index[k + 1 :].strip()) for k, c in enumerate(index) if c == ","
            ]
            known = [pair for pair in pairs if set(pair) <= position.keys()]
            if not known:
                if len(pairs) == 1:
                    wrong = next(end for end in pairs[0] if end not in position)
                    raise unknown(self.linked.stratum_kind, wrong, list(position)[:20_000])
                raise InputError(f"'{index}' is not two places", f"Write {name}[from,to].")
            for end, ends in zip(known[0], (links.sources, links.targets), strict=True):
                at = at if end == "*" else at[ends[at] == position[end]]
            name += f"[{','.join(known[0])}]"
        if not len(at):
            raise InputError(
                f"there is no link {name}", "Add it to the scenario's list of links, with rate 0."
            )
        lever = self._lever(name, key, True, at, links.rates[at], bounds)
        if lever.low.min() < 0:
            raise InputError(f"the range of {name} starts below 0", "A rate is 0 or more.")
        return lever

    def _lever(
        self, name: str, base: str, is_link: bool, at: np.ndarray | None, present: Any, bounds: Any
    ) -> Lever:
        if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
            raise InputError(f"the range of {name} is not two numbers", "Give it as (low, high).")
        present, what = np.array(present, dtype=float, ndmin=1), f"an end of the range of {name}"

        def end(given: Any) -> np.ndarray:
            if isinstance(given, str) and given.strip().endswith("%"):
                return present * one_number(self.scenario, given.strip()[:-1], what) / 100
            return np.full(len(present), one_number(self.scenario, given, what))

        low, high = map(end, bounds)
        for k in np.flatnonzero(low > high)[:1]:
            raise InputError(
                f"the range of {name}, {low[k]:g} to {high[k]:g}, is empty",
                "Give the lower end first, then a higher one.",
            )
        return Lever(name, base, is_link, at, present, low, high)

    def _refuse_overlap(self) -> None:
        for k, first in enumerate(self.all):
            for second in self.all[:k]:
                same = (first.base, first.is_link) == (second.base, second.is_link)
                if same and (
                    first.at is None or second.at is None or np.isin(first.at, second.at).any()
                ):
                    raise InputError(
                        f"{second.name} and {first.name} vary the same thing", "Keep one."
                    )

    def scenario_at(self, x: np.ndarray) -> Scenario:
        """With the levers that are parameters at `x`."""
        whole: dict[str, float] = {}
        parts: dict[str, np.ndarray] = {}
        for lever, part in zip(self.all, self.slices, strict=True):
            if lever.at is None:
                whole[lever.base] = float(x[part][0])
            elif not lever.is_link:
                spread = np.full(len(self.linked.strata or ()), self.scenario._values[lever.base])
                parts.setdefault(lever.base, spread)[lever.at] = x[part]
        return with_values(self.scenario, whole, parts) if whole or parts else self.scenario

    def system(self, x: np.ndarray) -> System:
        """With the levers at `x`."""
        system = system_at(self.scenario_at(x)._system, self.at)
        links = [
            (lever, x[part])
            for lever, part in zip(self.all, self.slices, strict=True)
            if lever.is_link
        ]
        if not isinstance(system, Linked) or not links:
            return system
        # Links that are not levers themselves still follow the parameters.
        rates = {lever.base: system.links(lever.base).rates.copy() for lever, _ in links}
        for lever, values in links:
            rates[lever.base][lever.at] = values
        return system.with_links(rates)

    def labels(self, lever: Lever) -> list[str]:
        """A name for each entry, which can itself be varied."""
        if lever.at is None:
            return [lever.name]
        strata = self.linked.strata or ()
        if not lever.is_link:
            return [f"{lever.base}[{strata[k]}]" for k in lever.at]
        links = self.linked.links(lever.base)
        ends = zip(links.sources[lever.at], links.targets[lever.at], strict=True)
        return [f"{_MIGRATION}.{lever.base}[{strata[a]},{strata[b]}]" for a, b in ends]
