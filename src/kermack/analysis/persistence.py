"""How an endemic infection fluctuates, and how long it lasts before chance ends it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy import sparse

from kermack.analysis.equilibria import Equilibrium, equilibria, stability
from kermack.analysis.extinction import Watched, watch
from kermack.analysis.linear_noise import linear_noise
from kermack.analysis.quasi_stationary import quasi_stationary
from kermack.analysis.state_space import TooManyStates, Walk, transient_states
from kermack.errors import KermackError, NotApplicable, unknown
from kermack.model.model import Model
from kermack.model.stages import fold
from kermack.numerics import spectrum
from kermack.result import Result, plain
from kermack.scenario import Scenario, as_scenario
from kermack.simulation import ending
from kermack.simulation.ensemble import Ensemble
from kermack.simulation.simulate import checked_seed, ensemble_of, whole
from kermack.system.process import Chain, Process, Request, infected_mask
from kermack.system.reduced import Reduced
from kermack.system.system import System

if TYPE_CHECKING:
    import pandas

METHODS = ("auto", "exact", "linear-noise", "simulation")
MAX_STATES, MAX_STATES_ON_A_LINE = 200_000, 2_000_000
# The mean number infected, in standard deviations: below the first the normal shape is poor, and
# above the second no simulation would see an extinction.
_NEAR_EXTINCTION, _FAR_FROM_EXTINCTION = 5.0, 8.0
_FEWEST_EXTINCTIONS = 10


@dataclass(frozen=True, repr=False, eq=False)
class Persistence(Result):
    """The quasi-stationary distribution: the long run, given that infection has not died out.

    `probabilities` are those of the numbers `infected`. Times to extinction are from that
    distribution, and are None if they are not known; above 1e308, only the logarithm is.
    """

    topic: ClassVar[str] = "persistence"

    method: str
    mean: Mapping[str, float]
    sd: Mapping[str, float]
    infected: np.ndarray
    probabilities: np.ndarray
    _scenario: Scenario = field(compare=False)
    log10_mean_extinction_time: float | None = None
    log10_mean_extinction_time_from_start: float | None = None
    mean_se: Mapping[str, float] | None = None  # where the means are simulated
    extinction_time_se: float | None = None
    extinction_time_at_least: float | None = None  # with 95% confidence
    places: tuple[str, ...] | None = None
    mean_by_place: Mapping[str, np.ndarray] | None = None
    sd_by_place: Mapping[str, np.ndarray] | None = None
    states: int | None = None
    runs: int | None = None
    seed: int | None = None
    notes: tuple[str, ...] = ()

    @property
    def mean_extinction_time(self) -> float | None:
        exponent = self.log10_mean_extinction_time
        return None if exponent is None else math.inf if exponent > 308 else 10.0**exponent

    def to_dict(self) -> dict[str, Any]:
        hidden = ("_scenario", "infected", "probabilities")
        data = {key: value for key, value in vars(self).items() if key not in hidden}
        distribution = {"infected": self.infected, "probability": self.probabilities}
        data = {"mean_extinction_time": self.mean_extinction_time, **data}
        return plain(data | {"distribution": distribution})

    def to_pandas(self) -> pandas.Series:
        import pandas

        index = pandas.Index(self.infected, name="infected")
        return pandas.Series(self.probabilities, index, name="probability")


def persistence(
    subject: Scenario | Model,
    *,
    method: str = "auto",
    runs: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Persistence:
    """The quasi-stationary distribution and the mean time to extinction.

    Args:
        subject: A scenario, or a model on its own.
        method: By default "exact" where the states can be listed. Otherwise the spread comes from
            the "linear-noise" approximation where that holds, and the rest from "simulation", to
            which the other options apply.
        runs: How many to simulate.
        seed: Repeats the random numbers of an earlier result.
        workers: How many cores to use. By default all.
        executor: A `concurrent.futures` executor or a Dask client to do the work.
        progress: Whether to show progress. By default it is shown on a terminal or in a notebook.

    Examples:
        >>> persistence(load("sis").with_initial(S=20, I=5)).method
        'exact'
    """
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    scenario, seed = as_scenario(subject), checked_seed(seed)
    runs = None if runs is None else whole(runs, "runs", 1, 10**6)
    process = _checked_process(scenario)
    chain, notes = None, [*scenario._notes]
    try:
        chain = process.chain()
        if method in ("auto", "exact"):
            return _exact(scenario, process, chain)
    except NotApplicable as error:
        if method in ("exact", "linear-noise") or (chain and not isinstance(error, TooManyStates)):
            raise
        if method == "auto":
            notes.append(f"It is not exact, because {error.cause}.")

    point = _endemic(scenario, notes)
    normal, distance = None, 0.0
    if chain and method != "simulation":
        try:
            normal, distance = _normal(scenario, process, chain, point, notes)
        except NotApplicable as error:
            if method == "linear-noise":
                raise
            notes.append(f"The spread is simulated, because {error.cause}.")
    if normal and (method == "linear-noise" or distance > _FAR_FROM_EXTINCTION):
        notes.append(
            f"The number infected is {distance:,.1f} standard deviations from zero. "
            + (
                "Extinction is too rare for a simulation to see, and the normal tail would get "
                "its time wrong by orders of magnitude, so none is given."
                if distance > _FAR_FROM_EXTINCTION
                else "The approximation gives no time to extinction, and is poor below about 5."
            )
        )
        return replace(normal, notes=tuple(notes))

    is_there = False
    if chain and point and scenario._system.total_infected(np.nan_to_num(point._x)) >= 2:
        start = _whole_people(chain.from_system(scenario._system, point._x))
        process, is_there = process.restarted(start), True

    def simulate(until: float, count: int) -> Ensemble:
        grid, where = np.linspace(0, until, 101), {"workers": workers, "executor": executor}
        request = Request(until, seed)
        found = ensemble_of(
            scenario, process, request, grid, count, paths=True, progress=progress, **where
        )
        if found.interrupted:
            raise KeyboardInterrupt
        return found

    settling = _settling_time(scenario, point, is_there=is_there)
    watched = watch(simulate, settling, runs)
    if process.runs_differ:
        notes.append(
            "Each run draws its own people, and infection lasts longer among some than among "
            "others. So the time to extinction is not exponential, and its mean is too short here. "
            "simulate without an end gives the distribution of durations."
        )
    result = _sampled(scenario, watched)
    if normal and distance > _NEAR_EXTINCTION:
        result = replace(normal, method="linear-noise approximation and simulation")
    return _timed(replace(result, runs=watched.runs, seed=seed), watched, notes)


def _checked_process(scenario: Scenario) -> Process:
    model = scenario.model
    model.roles.require_transmission(model)
    if model.depends_on_time:
        raise NotApplicable(
            "there is no quasi-stationary distribution when rates change in time",
            "Use simulate with --until: it gives the share of runs in which infection is left.",
        )
    if ending.burns_out(model):
        raise NotApplicable(
            "infection cannot persist: nobody is born or infected twice, so it burns out",
            "Use simulate for the duration of outbreaks.",
        )
    if flow := ending.importing_flow(scenario):
        raise NotApplicable(
            f"infection never dies out for good, because the flow {flow.arrow} brings it back",
            "Set the rate of imported cases to 0.",
            flow.place,
        )
    process = scenario.population._process(scenario._setting)
    if not infected_mask(process.model) @ process.totals:
        raise NotApplicable("nobody is infected at the start", "Give some cases under [initial].")
    return process


def _exact(scenario: Scenario, process: Process, chain: Chain) -> Persistence:
    walk, notes = Walk(chain), [*scenario._notes]
    people, cap = float(walk.start.sum()), math.inf
    if (walk.steps.sum(axis=1) > 0).any():
        volumes = scenario._system.volumes if scenario.model.written.volumes else np.ones(1)
        sizes = [np.nansum(volumes * [*point.totals.values()]) for point in _points(scenario)]
        people = max([people, *sizes])
        cap = people + 8 * math.sqrt(people) + 12
    dimension = int(np.linalg.matrix_rank(walk.steps))
    most = MAX_STATES_ON_A_LINE if dimension == 1 else MAX_STATES
    side = int(people) // len(scenario.model.roles.populations) // 8
    if math.comb(side + dimension, dimension) > most:
        raise TooManyStates(f"there are more than {most:,}")
    found = transient_states(walk, most, cap)
    solved = quasi_stationary(found)
    probabilities = solved.probabilities
    if found.is_at_cap.any():
        if (left_out := probabilities[found.is_at_cap].sum()) > 1e-9:
            raise TooManyStates("the size of the population varies too widely")
        notes.append(
            f"The population is held to at most {cap:,.0f}, where it is with probability "
            f"{left_out:.0e}."
        )
    if not solved.is_irreducible:
        notes.append(
            "Some states can never be returned to. This is the distribution in the very long run, "
            "and the time from the initial state may be the more useful one."
        )
    mean = probabilities @ found.states
    apart = found.states - mean
    infected = (found.states @ walk.infected).astype(np.int64)
    by_count = np.bincount(infected, probabilities)
    shown = np.flatnonzero(by_count > 1e-30)
    counts = np.arange(shown[0], shown[-1] + 1)
    return Persistence(
        "exact",
        **_moments(process, chain, mean, (apart.T * probabilities) @ apart),
        infected=counts,
        probabilities=by_count[counts],
        _scenario=scenario,
        log10_mean_extinction_time=solved.log10_time,
        log10_mean_extinction_time_from_start=(
            solved.log10_time_from_start if chain.is_start_fixed else None
        ),
        states=len(found.states),
        notes=tuple(notes),
    )


def _moments(
    process: Process, chain: Chain, mean: np.ndarray, covariance: np.ndarray
) -> dict[str, Any]:
    def spread(rows: Any) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(rows @ (rows @ covariance).T), 0))

    names = chain.model.compartments
    adding = sparse.csr_array(fold(names, np.eye(len(names)), 0))
    totals = adding @ chain.totals
    found = {"mean": totals @ mean, "sd": spread(totals)}
    if process.strata is not None:
        people = sparse.kron(adding, sparse.eye_array(len(process.strata)), "csr") @ chain.people
        tables = {"mean_by_place": people @ mean, "sd_by_place": spread(people)}
        found |= {key: table.reshape(-1, len(process.strata)) for key, table in tables.items()}
    return {"places": process.strata, **_by_compartment(chain.model.plain, **found)}


def _by_compartment(model: Model, **tables: np.ndarray) -> dict[str, Any]:
    """Compartments that only accumulate have no long run, and are NaN."""
    blank = np.where(np.isin(model.compartments, model.roles.tallies), np.nan, 1.0).tolist()
    return {
        key: {
            name: factor * (row if row.ndim else float(row))
            for name, factor, row in zip(model.compartments, blank, table, strict=True)
        }
        for key, table in tables.items()
    }


def _points(scenario: Scenario) -> tuple[Equilibrium, ...]:
    try:
        return equilibria(scenario).points
    except KermackError:
        return ()


def _never_infected(system: System) -> np.ndarray:
    """The infected states that the first cases never reach: an absent strain, a cut-off patch."""
    x = np.full(system.size, system.initial.sum() / system.size / 10)
    absent = system.infected[system.initial[system.infected] == 0]
    if len(absent) == len(system.infected):
        return absent[:0]
    while len(absent):
        without = x.copy()
        without[absent] = 0.0
        filled = system.rhs(0.0, without)[absent] != 0
        if not filled.any():
            break
        absent = absent[~filled]
    return absent


def _stability_without(system: System, x: np.ndarray, absent: np.ndarray) -> str | None:
    reduced = Reduced(system, 0.0, x)
    kept = np.flatnonzero(~np.isin(reduced.free, absent))
    return stability(spectrum.eigenvalues(reduced.jacobian(x).block(kept, kept)))


def _endemic(scenario: Scenario, notes: list[str]) -> Equilibrium | None:
    """The stable endemic state with the most infected, or else an unstable one."""
    system = scenario._system
    absent = _never_infected(system)
    endemic = [p for p in _points(scenario) if p.kind == "endemic" and not p._x[absent].any()]
    if len(absent):
        endemic = [replace(p, stability=_stability_without(system, p._x, absent)) for p in endemic]
    stable = [point for point in endemic if point.stability == "stable"]
    if len(stable) > 1:
        notes.append(f"Of {len(stable)} stable endemic states, this is the one with most infected.")
    return (stable or endemic)[-1] if endemic else None


def _normal(
    scenario: Scenario, process: Process, chain: Chain, point: Equilibrium | None, notes: list[str]
) -> tuple[Persistence, float]:
    """The approximation, and how many standard deviations the infected are from zero."""
    if point is None or point.stability != "stable":
        raise NotApplicable("there is no stable endemic equilibrium", "Use the method simulation.")
    noise = linear_noise(scenario._system, chain, point._x)
    if noise.drifts:
        notes.append(
            "Births only balance deaths on average, so the population's size wanders without "
            "bound. The approximation holds it at its present size."
        )
    weights = infected_mask(chain.model) @ chain.totals
    mean, sd = weights @ noise.mean, math.sqrt(weights @ noise.covariance @ weights)
    stride = math.ceil(sd / 50)
    counts = np.arange(max(round(mean - 6 * sd), 1), round(mean + 6 * sd) + 2, stride)
    density = np.exp(-0.5 * ((counts - mean) / sd) ** 2) / (sd * math.sqrt(2 * math.pi))
    result = Persistence(
        "linear-noise approximation",
        **_moments(process, chain, noise.mean, noise.covariance),
        infected=counts,
        probabilities=density,
        _scenario=scenario,
    )
    return result, float(mean / sd)


def _whole_people(entries: np.ndarray) -> np.ndarray:
    """Rounded so that the total is kept."""
    running = np.cumsum(np.maximum(np.nan_to_num(entries), 0.0))
    return np.diff(np.rint(running), prepend=0).astype(np.int64)


def _settling_time(scenario: Scenario, point: Equilibrium | None, *, is_there: bool) -> float:
    """Several times what the slowest mode takes, and the time to grow from the first cases."""
    system = scenario._system
    growth = system.next_generation(0.0, system.disease_free(0.0)).growth_rate
    pace = abs(point.leading_eigenvalue.real) if point and point.leading_eigenvalue else abs(growth)
    people = max(float(system.totals(system.initial).sum()), 3.0)
    # At the threshold the equations have no time scale, but a finite population has one.
    removal = np.abs(system.jacobian(0.0, system.initial).diagonal()[system.infected]).max()
    floor = max(float(removal), abs(growth)) / math.sqrt(people) if abs(growth) < removal else 0.0
    pace = max(pace, floor * (pace >= abs(growth) / 2)) or 1.0
    if is_there:
        return 3 / pace
    cases = max(system.total_infected(system.initial), 1.0)
    distance = math.log(max(people / cases if point else cases, 1.0))
    return 6 / pace + distance / max(abs(growth), pace)


def _sampled(scenario: Scenario, watched: Watched) -> Persistence:
    model, totals = scenario.model, watched.totals
    infected = infected_mask(model) @ totals
    stride = math.ceil((np.ptp(infected) + 1) / 60)
    shares = np.bincount((infected - infected.min()) // stride) / len(infected) / stride
    return Persistence(
        "simulation",
        **_by_compartment(model, mean=totals.mean(1), sd=totals.std(1), mean_se=watched.se),
        infected=infected.min() + stride // 2 + stride * np.arange(len(shares)),
        probabilities=shares,
        _scenario=scenario,
    )


def _timed(result: Persistence, watched: Watched, notes: list[str]) -> Persistence:
    from scipy.special import gammaincinv

    count, exposure = watched.extinctions, watched.exposure
    notes.append(
        f"Runs were given until t = {watched.settling:.3g} to settle. After that, infection died "
        f"out in {count:,} of them, over a total time of {exposure:.3g}."
    )
    if watched.is_cut_short:
        notes.append("Infection dies out faster than it settles, so the estimates are rough.")
    result = replace(result, notes=tuple(notes))
    if count < _FEWEST_EXTINCTIONS:
        return replace(result, extinction_time_at_least=exposure / gammaincinv(count + 1, 0.95))
    return replace(
        result,
        log10_mean_extinction_time=math.log10(exposure / count),
        extinction_time_se=exposure / count**1.5,
    )
