"""People who live in households, and meet everybody else at random."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from kermack.errors import InputError, unknown
from kermack.model.grammar import canonical
from kermack.model.parameters import Values
from kermack.populations.households.members import read_members
from kermack.populations.households.rates import Transmission, WithinRule
from kermack.populations.households.rules import Rules, household_rules
from kermack.populations.households.sizes import read_sizes
from kermack.populations.households.start import Start, read_start
from kermack.populations.households.states import check_state_count
from kermack.populations.households.strata import PLAIN, Between, Block
from kermack.populations.households.system import HouseholdSystem
from kermack.populations.population import Population, Setting
from kermack.system.process import Process

_EXPONENTS = {"frequency": 1.0, "per-pair": 0.0, "constant": 0.0}
Town = tuple[Transmission, dict[Block, float], Start, tuple[str, ...]]  # the last are notes


class HouseholdPopulation(Population):
    @abstractmethod
    def _evaluated(self, setting: Setting) -> Town: ...

    def _system(self, setting: Setting) -> HouseholdSystem:
        transmission, shares, start, notes = self._evaluated(setting)
        system = HouseholdSystem(setting.model, setting.values, transmission, shares, start)
        system.notes = notes
        return system

    def _process(self, setting: Setting) -> Process:
        from kermack.populations.households.process import HouseholdProcess

        return HouseholdProcess(setting, *self._evaluated(setting))


class Households(HouseholdPopulation):
    """The model's own infection acts between households, and `within` acts inside them.

    Any number may be an expression of the model's parameters.

    Args:
        sizes: The households by size, as shares, percentages or counts: a mapping such as `{1: 0.3,
            2: 0.4, "3+": 0.3}`, a list that starts at size 1, a single size, a file, a pandas
            object or a discrete `scipy.stats` distribution. "2-3" is split evenly.
        within: The rate of infection at home, or a mapping with one for each infectious
            compartment.
        within_rule: With k infectious among n members, each susceptible one is infected at
            `within*k/(n - 1)` ("frequency", the default), `within*k` ("per-pair") or `within`
            ("constant").
        within_exponent: Gives `within*k/(n - 1)**exponent` in place of a rule.
        open_mean: The mean size in an open last class. By default it has its lowest size.
        people: The size of the population, where the initial values are fractions or "rest".
        members: In a `Combined` population with groups, in place of `sizes`: a table with a column
            for each group and one of households.

    Examples:
        >>> homes = Households({1: 30, 2: 34, 3: 16, 4: 20}, within=0.3)
    """

    kind: ClassVar[str] = "households"

    def __init__(
        self,
        sizes: Any = None,
        *,
        within: float | str | Mapping[str, float | str],
        within_rule: str | None = None,
        within_exponent: float | str | None = None,
        open_mean: float | str | None = None,
        people: float | str | None = None,
        members: Any = None,
    ) -> None:
        where = self._locations.get
        if members is not None and (sizes is not None or open_mean is not None):
            raise InputError(
                f"members and {'open_mean' if sizes is None else 'sizes'} are both given",
                "Keep one: the members of a household give its size.",
                where("members"),
            )
        self._sizes = None if sizes is None else read_sizes(sizes, where("sizes"))
        self._members = None if members is None else read_members(members, where("members"))
        rule = "frequency" if within_rule is None else str(within_rule).strip().casefold()
        rule = rule.replace("_", "-").replace(" ", "-")
        if rule not in _EXPONENTS:
            raise unknown("within_rule", rule, _EXPONENTS, self._locations.get("within_rule"))
        if within_rule is not None and within_exponent is not None:
            raise InputError(
                "within_rule and within_exponent are both given",
                'Keep one: "frequency" is the exponent 1, and "per-pair" the exponent 0.',
                self._locations.get("within_exponent"),
            )
        if isinstance(within, Mapping):
            within = {canonical(str(name)): rate for name, rate in within.items()}
        self._within, self._rule = within, rule
        options = {"within_exponent": within_exponent, "open_mean": open_mean, "people": people}
        self._options = {key: value for key, value in options.items() if value is not None}
        rates = within.values() if isinstance(within, Mapping) else [within]
        for key, value in [*self._options.items(), *[("within", rate) for rate in rates]]:
            if not isinstance(value, str):
                Values().number(value, key, self._locations.get(key))

    def _numbers(self, values: Values) -> dict[str, float]:
        where = self._locations.get
        options = {k: values.number(value, k, where(k)) for k, value in self._options.items()}
        for key in filter(lambda key: np.ndim(options[key]), options):
            raise InputError(f"{key} varies by stratum", "Give one number.", where(key))
        if options.get("people") == 0:
            raise InputError("people is 0", "Give the size of the population.", where("people"))
        return options

    def _transmission(self, rules: Rules, values: Values, between: Between) -> Transmission:
        exponent = self._numbers(values).get("within_exponent", _EXPONENTS[self._rule])
        mixing = WithinRule(
            self._within,
            exponent,
            self._options.get("within_exponent", exponent),
            self._rule == "constant",
            self._locations.get("within"),
        )
        return Transmission(rules, mixing, values, between)

    def _evaluated(self, setting: Setting) -> Town:
        values, where = setting.values, self._locations.get
        if self._sizes is None:
            raise InputError(
                "'sizes' is missing" if self._members is None else "members need groups",
                'Give sizes. For kinds of member, use kind = "combined" with an axis of groups.',
                where("members") or setting.where("population"),
            )
        options, rules = self._numbers(values), household_rules(setting.model)
        shares, notes = self._sizes.shares(values, options.get("open_mean"), where("sizes"))
        blocks = {Block(size, (size,)): share for size, share in shares.items()}
        check_state_count(rules, blocks, where("sizes"))
        start = read_start(setting, shares, options.get("people"))
        transmission = self._transmission(rules, values, Between(PLAIN, np.array([start.people])))
        if not setting.initial:
            notes += (f"No initial values were given: the population counts as {start.people:g}.",)
        return transmission, blocks, start, (*notes, *rules.notes, *transmission.notes)

    def __repr__(self) -> str:
        options = {"within": self._within, "within_rule": self._rule, **self._options}
        if "within_exponent" in options:
            del options["within_rule"]
        listed = ", ".join(f"{key}={value!r}" for key, value in options.items())
        return f"Households({self._sizes.written() if self._sizes else 'members=...'}, {listed})"
