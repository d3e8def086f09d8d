"""The result of a fit. Apart from its scenario it is plain data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from kermack.analysis.entries import assigned, entries
from kermack.analysis.tabular import Table, Tabular
from kermack.model.parameters import Target
from kermack.result import plain
from kermack.scenario import Scenario


@dataclass(frozen=True)
class Estimate:
    """The maximum with its 95% profile interval, or the posterior's median and central 95%.

    An end that the data leaves open is None. So is the `value` of a number that the data cannot
    tell apart from others; `point` then has one of the many that fit best.
    """

    value: float | None
    low: float | None = None
    high: float | None = None
    point: float | None = None
    mean: float | None = None
    sd: float | None = None
    ess: float | None = None
    rhat: float | None = None
    at_bound: bool = False
    range: tuple[float, float] | None = None
    prior: str | None = None
    profile: tuple[tuple[float, float], ...] = ()  # values, each with its highest log-likelihood

    def __float__(self) -> float:
        return float("nan" if self.value is None else self.value)

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Tabular):
    """`fit["beta"]` and `fit["r0"]` are Estimates. `scenario` has the fitted values.

    `data` and `forecast` have a mapping of columns for each series. `chains` has each unknown as
    chains by draws: from the posterior, or else from the likelihood within the ranges.
    """

    topic: ClassVar[str] = "fit"
    _index: ClassVar[str] = "name"

    method: str  # "maximum likelihood", "posterior" or "evaluation"
    likelihood: str  # "deterministic", or how that of the Markov chain was found
    estimates: Mapping[str, Estimate]
    derived: Mapping[str, Estimate]
    log_likelihood: float | None
    log_likelihood_se: float | None  # its Monte Carlo error
    aic: float | None
    converged: bool
    interrupted: bool
    unidentifiable: tuple[str, ...]
    data: tuple[Mapping[str, Any], ...]
    forecast: tuple[Mapping[str, Any], ...]
    over_time: Mapping[str, Any] | None  # the effective reproduction number and the growth rate
    time_unit: str | None
    seed: int
    notes: tuple[str, ...]
    chains: Mapping[str, np.ndarray]
    _noise: tuple[str, ...]  # the unknowns that the scenario does not name
    _scenario: Scenario | None = field(compare=False)

    def __getitem__(self, name: str) -> Estimate:
        return {**self.derived, **self.estimates}[name]

    @property
    def scenario(self) -> Scenario | None:
        return self._scenario

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Joint samples of the scenario's numbers, for `impact`, `uncertainty` and `simulate`."""
        kept = [name for name in self.estimates if name in self.chains and name not in self._noise]
        step = -(-max((each.size for each in self.chains.values()), default=1) // 4_000)
        found = {name: self.chains[name].ravel()[::step] for name in kept}
        if (scenario := self._scenario) and found:
            for name in scenario._parameters.of_type(Target):  # it was set anew for each
                own = [entries(scenario, each)[0] for each in kept]
                rows = zip(*[found[each].tolist() for each in kept], strict=True)
                each = (assigned(scenario, dict(zip(own, row, strict=True))) for row in rows)
                found[name] = np.array([one._values[name] for one in each])
        return found

    def to_dict(self) -> dict[str, Any]:
        return plain({k: v for k, v in vars(self).items() if k != "chains" and k[0] != "_"})

    def _table(self) -> Table:
        keys = ["value", "low", "high"] + ["mean", "sd", "ess", "rhat"] * (
            self.method == "posterior"
        )
        rows = [*self.estimates.items(), *self.derived.items()]
        return ["name", *keys], [[name, *[getattr(each, k) for k in keys]] for name, each in rows]
