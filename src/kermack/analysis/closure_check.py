"""How far each closure of a network lies from exact simulation on it."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kermack.analysis.final_size import final_size
from kermack.analysis.trajectory import solve
from kermack.errors import InputError, KermackError, NotApplicable, unknown
from kermack.result import Result, plain
from kermack.scenario import Scenario, as_scenario
from kermack.simulation.ensemble import Ensemble
from kermack.simulation.simulate import checked_seed, simulate, whole

if TYPE_CHECKING:
    import pandas

_LATE = 0.75  # of the time; the level is the mean from there on
_FEW_CASES = 50
_QUICK_STATES = {"effective-degree": 20_000, "individual": 1_000_000}


@dataclass(frozen=True, eq=False)
class Simulated:
    """Means over the `runs` that count, as shares of the nodes, with their standard errors.

    Runs in which infection never took off are left out where they stand apart from the others,
    since no closure describes them. `still_infected` is how many of the rest had it at the end.
    """

    runs: int
    still_infected: int
    infected: np.ndarray
    infected_se: np.ndarray
    values: Mapping[str, float]
    se: Mapping[str, float]

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))


@dataclass(frozen=True, eq=False)
class Closed:
    """One closure's answers, as shares of the nodes.

    `errors` are its values less the simulated ones, and under "course" the widest gap between the
    two curves of the infected.
    """

    infected: np.ndarray
    values: Mapping[str, float]
    errors: Mapping[str, float]

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))


@dataclass(frozen=True, repr=False, eq=False)
class ClosureCheck(Result):
    """`closures` are in order, the closest first; `skipped` gives the reason for each other one.

    They are judged by `measure`: "attack_rate" where an epidemic ends (with "peak" beside it), or
    else "level", the mean share infected over the last quarter of the time.
    """

    topic: ClassVar[str] = "closure_check"

    measure: str
    time: np.ndarray
    nodes: int
    runs: int
    seed: int
    simulation: Simulated
    annealed_simulation: Simulated
    closures: Mapping[str, Closed]
    skipped: Mapping[str, str]
    notes: tuple[str, ...]
    _scenario: Scenario = field(compare=False)

    @property
    def closest(self) -> str | None:
        return next(iter(self.closures), None)

    @property
    def resolution(self) -> float:
        """The error in `measure` that these runs cannot tell from none."""
        return _resolution(self.simulation, self.measure, self.nodes)

    def to_dict(self) -> dict[str, Any]:
        data = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return plain({"closest": self.closest, "resolution": self.resolution, **data})

    def to_pandas(self) -> pandas.DataFrame:
        """A row for each closure, with its values and their errors."""
        import pandas

        rows = {
            name: {**closed.values, **{f"{key}_error": e for key, e in closed.errors.items()}}
            for name, closed in self.closures.items()
        }
        return pandas.DataFrame.from_dict(rows, orient="index").rename_axis("closure")


def check_closures(
    subject: Scenario,
    until: float | None = None,
    *,
    closures: Sequence[str] | None = None,
    runs: int = 100,
    seed: int | None = None,
    points: int = 101,
    workers: int | None = None,
    progress: bool | None = None,
) -> ClosureCheck:
    """Solve the closures of a network beside exact runs on it.

    Args:
        subject: A scenario, or a model on its own.
        until: The last time. Where nobody is infected twice, by default the epidemic's end.
        closures: Their names. By default every one that fits.
        runs: How many to simulate.
        seed: Repeats the random numbers of an earlier result.
        points: The number of output times.
        workers: How many cores to use. By default all.
        progress: Whether to show progress. By default it is shown on a terminal or in a notebook.

    Examples:
        >>> contacts = Network(degrees={4: 1}, size=200)
        >>> small = Scenario(load("sir").model, contacts, initial={"S": 195, "I": 5})
        >>> gaps = check_closures(small, closures=["pairwise"], runs=10, seed=1).closures
    """
    scenario = as_scenario(subject)
    variants = _variants(scenario, closures)
    scenario.model.roles.require_transmission(scenario.model)
    if until is None and not scenario._setting.model.cohort.compartments:
        raise NotApplicable(
            "people can be infected again, so the closures have to be compared up to a set time",
            "Give an end time with --until.",
        )
    runs, seed = whole(runs, "runs", 2, 10**7), checked_seed(seed)
    options = {"runs": runs, "seed": seed, "workers": workers, "progress": progress}

    static = _runs(scenario, until, options, points=points)
    time, nodes = static.time, round(sum(d.mean for d in static.final.values()))
    if not any(static[name].mean.any() for name in scenario.model.roles.infected):
        raise InputError("nobody is ever infected", "Give some first cases under [initial].")
    ended = _to_the_end(scenario, static, options)
    exact = _summary(scenario, static, ended, nodes)
    mixing = options | {"annealed": True}
    redrawn = _runs(scenario, None, mixing, times=time)
    redrawn_ended = ended and _to_the_end(scenario, redrawn, mixing)

    solved, skipped = {}, {}
    for name, variant in variants.items():
        try:
            if isinstance(variant, str):
                skipped[name] = f"{variant}."
            elif not closures and variant._system.size > _QUICK_STATES.get(name, np.inf):
                skipped[name] = (
                    f"the {name} closure has {variant._system.size:,} equations here, which may "
                    f"take many minutes. Ask for it by name, as with --only {name}."
                )
            else:
                solved[name] = _closed(variant, time, exact)
        except KermackError as error:
            skipped[name] = error.reason

    measure = "attack_rate" if ended else "level"
    resolution = _resolution(exact, measure, nodes)

    def distance(name: str) -> tuple[float, float]:
        errors = solved[name].errors
        return round(max(abs(errors[measure]), resolution), 6), errors["course"]

    return ClosureCheck(
        measure,
        time,
        nodes,
        runs,
        seed,
        exact,
        _summary(scenario, redrawn, redrawn_ended, nodes),
        {name: solved[name] for name in sorted(solved, key=distance)},
        skipped,
        (*_cautions(exact, runs, nodes, measure), *static._about["notes"]),
        scenario,
    )


def _variants(scenario: Scenario, chosen: Sequence[str] | None) -> dict[str, Scenario | str]:
    offer = getattr(scenario.population, "_variants", None)
    if offer is None:
        raise NotApplicable(
            f"only networks have closures, and this population is {scenario.population.kind}",
            "Compare solve with simulate.",
        )
    offered = offer(scenario._setting)
    variants: dict[str, Scenario | str] = {}
    for given in [chosen] if isinstance(chosen, str) else chosen or offered:
        name = str(given).casefold().replace("_", "-")
        if name not in offered:
            raise unknown("closure", str(given), offered)
        variant = offered[name]
        if not isinstance(variant, str):
            variant = copy.copy(scenario)
            variant.population = offered[name]
        variants[name] = variant
    return variants


def _runs(
    scenario: Scenario, until: float | None, options: dict[str, Any], **grid: Any
) -> Ensemble:
    ensemble = simulate(scenario, until, paths=True, **options, **grid)
    if ensemble.interrupted:
        raise KeyboardInterrupt
    return ensemble


def _to_the_end(scenario: Scenario, ensemble: Ensemble, options: dict[str, Any]) -> Ensemble | None:
    """The runs up to the end of the epidemic, if it has an end and a final size."""
    if ensemble.attack_rate is None:
        return None
    if ensemble.until is None:
        return ensemble
    flows, infected = scenario.model.flows, set(scenario.model.roles.infected)
    if any(flow.source in infected and flow.target not in infected for flow in flows):
        with suppress(NotApplicable):
            return _runs(scenario, None, options, points=2)
    return None


def _took_off(ensemble: Ensemble) -> np.ndarray:
    table, outbreaks = ensemble.each_run, ensemble.outbreaks
    major = table["major"].to_numpy()
    if outbreaks is None or major.all() or major.sum() < max(2, 0.05 * len(major)):
        return np.ones(len(major), dtype=bool)
    minor_infections = table["size"][~major].mean() - ensemble._about["first_cases"]
    goes_on = table["duration"].isna().to_numpy()
    return major | goes_on | (minor_infections > outbreaks.threshold / 2)


def _summary(
    scenario: Scenario, trajectory: Ensemble, ended: Ensemble | None, nodes: int
) -> Simulated:
    def mean_and_se(sample: np.ndarray) -> tuple[Any, Any]:
        return sample.mean(axis=0), sample.std(axis=0, ddof=1) / np.sqrt(len(sample))

    counted = _took_off(trajectory)
    paths = np.sum([trajectory.paths[name] for name in scenario.model.roles.infected], axis=0)
    paths = paths[counted] / nodes
    if ended:
        table = ended.each_run[_took_off(ended)]
        samples = {
            "attack_rate": table["size"].to_numpy() / ended._about["people"],
            "peak": table["peak"].to_numpy() / nodes,
        }
    else:
        samples = {"level": _level(trajectory.time, paths)}
    found = {name: mean_and_se(sample) for name, sample in samples.items()}
    values, se = ({name: float(pair[k]) for name, pair in found.items()} for k in (0, 1))
    return Simulated(len(paths), int((paths[:, -1] > 0).sum()), *mean_and_se(paths), values, se)


def _level(time: np.ndarray, infected: np.ndarray) -> Any:
    return infected[..., time >= _LATE * time[-1]].mean(axis=-1)


def _closed(scenario: Scenario, time: np.ndarray, exact: Simulated) -> Closed:
    model, trajectory = scenario.model, solve(scenario, times=time)
    everyone = sum(trajectory[name][0] for name in model.compartments)
    infected = np.sum([trajectory[name] for name in model.roles.infected], axis=0) / everyone
    if "level" in exact.values:
        values = {"level": float(_level(time, infected))}
    else:
        end = final_size(scenario)
        peak = max(end.peak.size / everyone if end.peak else 0.0, float(infected.max()))
        if end.peak and set(end.peak.of) != set(model.roles.infected):
            peak = np.nan  # it is of other compartments than the runs' peak
        values = {"attack_rate": end.attack_rate, "peak": peak}
    errors = {name: value - exact.values[name] for name, value in values.items()}
    gap = float(np.abs(infected - exact.infected).max())
    return Closed(infected, values, errors | {"course": gap})


def _resolution(exact: Simulated, measure: str, nodes: int) -> float:
    """Two standard errors, and no finer than one node in one run."""
    return max(2 * exact.se[measure], 1 / (nodes * exact.runs))


def _cautions(exact: Simulated, runs: int, nodes: int, measure: str) -> list[str]:
    notes = []
    if exact.runs < runs:
        notes.append(
            f"Infection never took off in {runs - exact.runs:,} of the {runs:,} runs. They are "
            "left out, since no closure describes them."
        )
    if measure == "level" and 0 < exact.still_infected < exact.runs:
        notes.append(
            f"Infection had died out by the end in {exact.runs - exact.still_infected:,} of the "
            "runs that count. No closure allows for that, and it is part of their errors."
        )
    first = exact.infected[0] * nodes
    if first < _FEW_CASES and exact.infected.max() * nodes > 5 * first:
        notes.append(
            "With so few first cases, runs take off at different times. That flattens their mean "
            "and widens every closure's gap; start with more to judge the trajectory."
        )
    return notes
