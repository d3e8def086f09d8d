"""The result of many runs."""

from __future__ import annotations

import importlib
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kermack.errors import InputError, NotApplicable, SourceLocation, unknown
from kermack.result import Result, plain
from kermack.scenario import Scenario
from kermack.simulation.distribution import Distribution, Tally
from kermack.simulation.saved import FORMAT, KIND, QUANTILES, EnsembleParts

if TYPE_CHECKING:
    import pandas
    import xarray

_MOST_LISTED = 500_000


@dataclass(frozen=True)
class Outbreaks:
    """The major outbreaks: runs with at least `threshold` new infections.

    `interval` is Wilson's 95% interval for `probability`. `size` counts infections with the first
    cases, and `attack_rate` is its share of the people, where nobody is born or infected twice.
    `duration` leaves out runs in which infection was still there at the end.
    """

    threshold: int
    count: int
    probability: float
    probability_se: float
    interval: tuple[float, float]
    size: Distribution
    attack_rate: Distribution | None
    duration: Distribution
    peak: Distribution
    peak_time: Distribution

    @property
    def rule(self) -> str:
        return f"at least {self.threshold:,} new infection{'s' * (self.threshold != 1)}"

    def to_dict(self) -> dict[str, Any]:
        return plain({"rule": self.rule, **vars(self)})


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble(Result):
    """`ensemble["I"]` is a compartment over `time`, with `.mean`, `.sd`, `.se` and `.quantile`.

    It and the other Distributions cover all runs; their `.major` covers the major outbreaks.
    """

    topic: ClassVar[str] = "ensemble"

    runs: int
    seed: int
    until: float | None
    events: int
    method: str
    time: np.ndarray
    totals: Mapping[str, Distribution]
    final: Mapping[str, Distribution]
    size: Distribution
    duration: Distribution
    peak: Distribution
    peak_time: Distribution
    places: tuple[str, ...] | None
    scenario: Mapping[str, Any]  # the model, its values, and the file that they were read from
    version: str  # of the kermack that did the runs
    _about: Mapping[str, Any]
    _labels: Mapping[str, Any]
    _axes: Mapping[str, tuple[str, ...]]
    _tallies: Mapping[str, Sequence[Tally]]
    _kept: Mapping[str, np.ndarray] | None
    _transmissions: Mapping[str, np.ndarray] | None
    _scenario: Scenario | None = field(compare=False)

    @classmethod
    def _from_parts(cls, parts: EnsembleParts, scenario: Scenario | None = None) -> Ensemble:
        about, labels, axes, tallies, kept, transmissions = parts
        about = {"version": importlib.import_module("kermack").__version__, **about}
        whole: dict[str, Any] = {name: Distribution(pair) for name, pair in tallies.items()}
        facts = ("runs", "seed", "until", "events", "method", "scenario", "version")
        names = list(enumerate(labels["compartment"]))
        return cls(
            **{key: about[key] for key in facts},
            time=np.asarray(labels["time"], dtype=float),
            totals={name: whole["totals"][:, k] for k, name in names},
            final={name: whole["final"][k] for k, name in names},
            **{name: whole[name] for name in ("size", "duration", "peak", "peak_time")},
            places=tuple(labels["place"]) if "place" in labels else None,
            _about=about,
            _labels=labels,
            _axes={name: tuple(axes.get(name, ())) for name in tallies},
            _tallies=tallies,
            _kept=kept,
            _transmissions=transmissions,
            _scenario=scenario,
        )

    def __getitem__(self, name: str) -> Distribution:
        known = {**self.outputs, **self.totals}
        if name not in known:
            raise unknown("compartment", str(name), known)
        return known[name]

    @property
    def dates(self) -> list[str] | None:
        """Of each time, as ISO text, if the scenario has a start."""
        return self._about.get("dates")

    @property
    def outputs(self) -> Mapping[str, Distribution]:
        """Over time. A count is that of the interval which ends at each time."""
        return self._reported("outputs")

    @property
    def cumulative(self) -> Mapping[str, Distribution]:
        """The running totals of the outputs that are counts."""
        return self._reported("cumulative")

    @property
    def outputs_by_place(self) -> Mapping[str, Distribution]:
        """Times by places. For more than 50 places, they are kept only with `by_place`."""
        return self._reported("place_outputs")

    @property
    def cumulative_by_place(self) -> Mapping[str, Distribution]:
        return self._reported("place_cumulative")

    @property
    def by_axis(self) -> Mapping[str, Mapping[str, Distribution]]:
        """Where strata have several axes: for each, the outputs that add up, as times by labels."""
        axes = self._about.get("axes", ())
        return {axis: self._reported(f"axis{k}_outputs") for k, axis in enumerate(axes)}

    def _reported(self, key: str) -> dict[str, Distribution]:
        names = self._labels[self._axes[key][1]] if key in self._tallies else ()
        whole = self._about.get("whole_outputs", ())
        return {
            name: Distribution(self._tallies[key], is_whole=name in whole)[:, k]
            for k, name in enumerate(names)
        }

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C left fewer runs than were asked for."""
        return bool(self.runs < self._about["requested"])

    @property
    def attack_rate(self) -> Distribution | None:
        """The share of people ever infected. None if people are born or infected twice."""
        people = self._about["people"]
        return self.size._times(1 / people) if self._about["has_final_size"] else None

    @property
    def outbreaks(self) -> Outbreaks | None:
        """None for a model without infection."""
        if not self._about["has_infections"]:
            return None
        count, runs, z = self.size.major.runs, self.runs, 1.959963984540054
        share = count / runs
        middle = (count + z**2 / 2) / (runs + z**2)
        half = z * math.sqrt(count * (1 - share) + z**2 / 4) / (runs + z**2)
        return Outbreaks(
            threshold=self._about["threshold"],
            count=count,
            probability=share,
            probability_se=math.sqrt(share * (1 - share) / runs),
            interval=(max(middle - half, 0.0), min(middle + half, 1.0)),
            size=self.size.major,
            attack_rate=None if self.attack_rate is None else self.attack_rate.major,
            duration=self.duration.major,
            peak=self.peak.major,
            peak_time=self.peak_time.major,
        )

    @property
    def final_by_place(self) -> Mapping[str, Distribution]:
        """For each compartment, an entry for each of `places`."""
        whole = self._extra("place_final", "results by place need patches or groups")
        return {name: whole[k] for k, name in enumerate(self.totals)}

    @property
    def size_by_place(self) -> Distribution:
        return self._extra("place_infections", "results by place need patches or groups")

    @property
    def attack_rate_by_place(self) -> Distribution | None:
        """Infections in each place over the people who started there."""
        size = self.size_by_place
        if not self._about["has_final_size"] or self._about["people_by_place"] is None:
            return None
        people = np.array(self._about["people_by_place"], dtype=float)
        return size._times(1 / np.where(people > 0, people, np.nan))

    @property
    def by_place(self) -> Mapping[str, Distribution]:
        """For each compartment, times by places."""
        whole = self._extra("place_paths", "places are followed through time only with by_place")
        return {name: whole[:, k] for k, name in enumerate(self.totals)}

    @property
    def risk(self) -> pandas.DataFrame:
        """On a network, each node's probability of infection: in any run, and in a major one."""
        import pandas

        whole = self._extra("risk", "each node's risk is known only on a network")
        axis = self._axes["risk"][0]
        risk = np.clip(whole.mean, 0.0, 1.0)
        columns = {"risk": risk, "se": np.sqrt(risk * (1 - risk) / self.runs)}
        index = pandas.Index(self._labels[axis], name=axis)
        return pandas.DataFrame(columns | {"risk_if_major": whole.major.mean}, index=index)

    @property
    def paths(self) -> Mapping[str, np.ndarray]:
        """For each compartment, runs by times."""
        table = self._kept_runs["totals"]
        return {name: table[:, :, k] for k, name in enumerate(self.totals)}

    @property
    def each_run(self) -> pandas.DataFrame:
        """The size, duration, peak and events of each run, and whether it was a major outbreak."""
        import pandas

        columns = {name: rows for name, rows in self._kept_runs.items() if rows.ndim == 1}
        columns["major"] = columns["size"] >= self._about["first_cases"] + self._about["threshold"]
        return pandas.DataFrame(columns).rename_axis("run")

    @property
    def transmissions(self) -> pandas.DataFrame:
        """Who infected whom, and when, in each run."""
        import pandas

        if self._transmissions is None:
            raise NotApplicable("transmissions were not kept", "Simulate with transmissions=True.")
        return pandas.DataFrame(self._transmissions)

    @property
    def notes(self) -> tuple[str, ...]:
        about, notes = self._about, []
        if self.interrupted:
            notes.append(
                f"Interrupted: these are the first {self.runs:,} of {about['requested']:,} runs."
            )
        if about["has_infections"]:
            if going := self.runs - self.duration.runs:
                notes.append(
                    f"Infection was still there at the end of {going:,} of the runs. Their size "
                    "and peak are those up to then, and they have no duration."
                )
            counts, edges = self.size.histogram(4096)
            new = (edges[:-1] + edges[1:]) / 2 - about["first_cases"]
            near = counts[(new > about["threshold"] / 1.5) & (new < about["threshold"] * 1.5)].sum()
            if near > max(0.02 * self.runs, 1):
                notes.append(
                    f"Major and minor outbreaks are not clearly apart: {near / self.runs:.0%} of "
                    "the runs end within a factor 1.5 of the threshold. Set another with --major."
                )
        return (*notes, *about["notes"])

    def to_dict(self) -> dict[str, Any]:
        def by_compartment(whole: Mapping[str, Distribution]) -> dict[str, Any]:
            return {k: {n: getattr(d, k) for n, d in whole.items()} for k in ("mean", "sd", "se")}

        def summed_up(found: Mapping[str, Distribution]) -> dict[str, Any]:
            """What is by place as places by times."""
            return {
                name: {
                    **{key: getattr(each, key).T for key in ("mean", "sd", "se")},
                    "quantiles": {
                        f"{q:g}": band.T
                        for q, band in zip(QUANTILES, each.quantile(QUANTILES), strict=True)
                    },
                }
                for name, each in found.items()
            }

        is_listed = 0 < len(self.time) * len(self.places or ()) <= _MOST_LISTED // 8
        by_place = {
            key: summed_up(getattr(self, key)) or None if is_listed else None
            for key in ("outputs_by_place", "cumulative_by_place")
        }
        bands = {name: whole.quantile(QUANTILES) for name, whole in self.totals.items()}
        quantiles = {f"{q:g}": {n: b[k] for n, b in bands.items()} for k, q in enumerate(QUANTILES)}
        has_infections = self._about["has_infections"]
        data = {
            "runs": self.runs,
            "seed": self.seed,
            "until": self.until,
            "interrupted": self.interrupted,
            "method": self.method,
            "events": self.events,
            "final": by_compartment(self.final),
            "outbreaks": self.outbreaks,
            **{
                name: getattr(self, name) if has_infections else None
                for name in ("size", "attack_rate", "duration", "peak", "peak_time")
            },
            "time": self.time,
            "totals": by_compartment(self.totals) | {"quantiles": quantiles},
            "dates": self.dates,
            "outputs": summed_up(self.outputs),
            "cumulative": summed_up(self.cumulative),
            **by_place,
            "by_axis": {axis: summed_up(found) for axis, found in self.by_axis.items()},
            "places": self.places,
            "by_place": None,
            "version": self.version,
            "notes": self.notes,
        }
        if "place_final" in self._tallies:
            rates, paths = self.attack_rate_by_place, self._tallies.get("place_paths")
            data["by_place"] = {
                "final": by_compartment(self.final_by_place),
                "size": self.size_by_place,
                "attack_rate": rates,
                "attack_rate_if_major": None if rates is None else rates.major,
                "totals": by_compartment(self.by_place)
                if paths and paths[0].mean.size <= _MOST_LISTED
                else None,
            }
        return plain(data)

    def to_pandas(self) -> pandas.DataFrame:
        """A row for each time, and for each compartment its mean, sd, se and quantiles."""
        import pandas

        columns: dict[tuple[str, str], np.ndarray] = {}
        outputs = self.outputs if self._about.get("lists_outputs") else {}
        for name, whole in {**self.totals, **outputs}.items():
            columns |= {(name, key): getattr(whole, key) for key in ("mean", "sd", "se")}
            bands = zip(QUANTILES, whole.quantile(QUANTILES), strict=True)
            columns |= {(name, f"q{100 * q:g}"): band for q, band in bands}
        return pandas.DataFrame(columns, index=pandas.Index(self.time, name="time"))

    def to_xarray(self) -> xarray.Dataset:
        """Means, spreads and quantiles for all, major and minor runs, and any paths."""
        from kermack.simulation.netcdf import summary

        return summary(self._parts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF (.nc) or CSV (.csv) file that `load_ensemble` reads."""
        from kermack.simulation import csv_file, netcdf

        writer = {".nc": netcdf, ".csv": csv_file}.get(Path(path).suffix.lower())
        if writer is None:
            raise InputError(
                "the file type is not one that can be written",
                "End the name in .nc or .csv.",
                SourceLocation(str(path)),
            )
        writer.write(self._parts, path, {"kind": KIND, "format": FORMAT})

    @property
    def _parts(self) -> EnsembleParts:
        return EnsembleParts(*[getattr(self, f"_{name}") for name in EnsembleParts._fields])

    def _extra(self, name: str, otherwise: str) -> Distribution:
        if name not in self._tallies:
            raise NotApplicable(otherwise)
        return Distribution(self._tallies[name])

    @property
    def _kept_runs(self) -> Mapping[str, np.ndarray]:
        if self._kept is None:
            raise NotApplicable("single runs were not kept", "Simulate with paths=True.")
        return self._kept
