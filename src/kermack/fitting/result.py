"""The result of a fit. Apart from its scenario it is plain data."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from kermack.analysis.entries import assigned, entries
from kermack.analysis.samples import central
from kermack.analysis.tabular import Table, Tabular
from kermack.errors import InputError, SourceLocation
from kermack.fitting import netcdf
from kermack.fitting.origin import Origin
from kermack.model.parameters import Target
from kermack.result import display, plain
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
    _saved_origin: Origin | None = field(default=None, kw_only=True)

    def __getitem__(self, name: str) -> Estimate:
        return {**self.derived, **self.estimates}[name]

    @property
    def scenario(self) -> Scenario | None:
        return self._scenario

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Joint samples of the scenario's numbers. Other questions take the fit itself as draws."""
        return self._draws(self._scenario)

    def _draws(self, scenario: Scenario | None) -> dict[str, np.ndarray]:
        kept = [name for name in self.estimates if name in self.chains and name not in self._noise]
        targets = scenario._parameters.of_type(Target) if scenario and kept else {}
        size = max((each.size for each in self.chains.values()), default=1)
        step = -(-size // (1_000 if targets else 4_000))
        found = {name: self.chains[name].ravel()[::step] for name in kept}
        if scenario and targets:  # they were set anew for each
            own, factors = [entries(scenario, n)[0] for n in kept], self._origin.factors(scenario)
            rows = np.column_stack([found[name] * factors.get(name, 1) for name in kept]).tolist()
            each = [assigned(scenario, dict(zip(own, row, strict=True)))._values for row in rows]
            found |= {name: np.array([values[name] for values in each]) for name in targets}
        return found

    def _draws_for(self, scenario: Scenario) -> dict[str, np.ndarray]:
        """With each factor as one on the values that this scenario has."""
        if not (found := self._draws(self._scenario or scenario)):
            raise InputError("this fit has no draws", "Fit without evaluate, and let it finish.")
        return found | {n: found[n] * each for n, each in self._origin.factors(scenario).items()}

    @cached_property
    def _origin(self) -> Origin:
        if self._saved_origin is not None:
            return self._saved_origin
        assert self._scenario
        point = {name: each.point for name, each in self.estimates.items()}
        if self.method == "posterior":
            rows = np.column_stack([each.ravel() for each in self.chains.values()])
            point = dict(zip(self.chains, rows[central(rows)].tolist(), strict=True))
        kept = {
            n: value for n, value in point.items() if n not in self._noise and value is not None
        }
        return Origin.of(self._scenario, kept)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file (.nc), which `load_fit` and ArviZ read."""
        if Path(path).suffix.lower() != ".nc":
            raise InputError(
                "the file type is not one that can be written",
                "End the name in .nc. For the estimates alone, use to_csv.",
                SourceLocation(str(path)),
            )
        apart = ("chains", "_scenario", "_saved_origin")
        record = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in apart}
        for key in ("estimates", "derived"):
            record[key] = {name: vars(each) for name, each in record[key].items()}
        file, relative = self._origin.file, None
        if file and os.path.isabs(file):
            with suppress(ValueError):  # on another drive
                relative = Path(os.path.relpath(file, Path(path).parent)).as_posix()
        record |= {"origin": vars(self._origin), "relative_file": relative}
        netcdf.write(path, record, self.chains)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: estimates, forecasts, figures and the data."""
        display("page.fit").write_report(self, path)

    def _repr_html_(self) -> str:
        return str(display("page.fit").notebook(self))

    def to_dict(self) -> dict[str, Any]:
        return plain({k: v for k, v in vars(self).items() if k != "chains" and k[0] != "_"})

    def _table(self) -> Table:
        keys = ["value", "low", "high"] + ["mean", "sd", "ess", "rhat"] * (
            self.method == "posterior"
        )
        rows = [*self.estimates.items(), *self.derived.items()]
        return ["name", *keys], [[name, *[getattr(each, k) for k in keys]] for name, each in rows]
