"""The Markov chain that a population builds, and that every simulation works on."""

from __future__ import annotations

import math
import threading
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from kermack.errors import InputError, KermackError, NotApplicable, SourceLocation
from kermack.model.functions import TIME
from kermack.model.model import Model
from kermack.model.outputs import flows_of
from kermack.system.faults import FINISHED, MOST_PEOPLE, OVERFLOW, UNFINISHED, fault

Numbers = Mapping[str, Any]  # floats and arrays by name; `p` lists them in this order
NO_BUDGET = 2**62


class Batch(NamedTuple):
    """Consecutive runs: what is asked, and the zeroed arrays for the answers. Kernels take it.

    A run goes from its `now` to its `end` or, if that is infinite, until nobody is infected. Output
    times after its end get its final state. "Infected" is the sum over `model.roles.infected`.

    A *gauge* is linear in how often each flow happens. A run also ends with the event that takes
    one of them to a bound, which is how a trigger stops it at the exact time.
    """

    seed: np.uint64
    first: int  # row r is run `first + r`
    streams: np.ndarray  # of random numbers, by row
    now: np.ndarray  # by row; from `start` on
    times: np.ndarray  # ascending, none above `until`; may be empty
    start: float
    until: float
    budget: int  # a run with more events than this is ENDLESS
    stop: np.ndarray  # a `stop_flag`
    resumes: bool  # whether runs begin from `states`; else each draws an initial state
    states: np.ndarray  # gets the final states. It has no rows if they are not wanted
    counter_of: np.ndarray  # by flow, or -1. Counter 0 has the infections
    counts: np.ndarray  # runs by intervals (up to each time, then the rest) by counters by strata
    gauge_steps: np.ndarray  # flows by gauges
    gauges: np.ndarray  # runs by gauges by the distances to the lower and the upper bound
    rationed: np.ndarray  # by flow: the compartment by whose total its rate is divided, or -1
    paths: np.ndarray  # runs by times by compartments
    final: np.ndarray  # runs by compartments
    events: np.ndarray  # real changes of state
    infections: np.ndarray  # as `infection_weights` counts them, without the first cases
    peak: np.ndarray  # the most infected at one time
    peak_time: np.ndarray  # when that was first reached
    duration: np.ndarray  # when the infected last fell to zero; NaN if some are left
    end: np.ndarray  # at most `until`. It gets the time at which the run ended or failed
    status: np.ndarray
    culprit: np.ndarray


class Span(NamedTuple):
    """What tables are built for. To resume, they count flows and assume nothing of the start."""

    start: float
    until: float
    resumes: bool


@dataclass(frozen=True)
class Request:
    """What all runs of an ensemble have in common."""

    until: float
    seed: int = 0
    by_place: bool = False  # whether paths are wanted for each place
    transmissions: bool = False  # whether who infected whom is wanted
    annealed: bool = False  # whether partners are drawn afresh at each contact
    leap: float = 0.0  # the tolerance of tau-leaping; 0 for exact runs
    counted: tuple[int, ...] = ()  # the flows that get a counter. Only runs that resume count them
    counts_by_place: bool = False


@dataclass(frozen=True)
class Extra:
    """A further array of whole numbers from each run. The ensemble keeps its mean and spread.

    `axes` maps each axis's name to its labels. "time" is the output times, and takes None.
    """

    axes: Mapping[str, Sequence[Any] | None]
    dtype: type = np.int64
    spread: bool = True  # whether to keep more than the mean
    joined: Any = None  # what makes one value of two stretches'; by default the later one holds

    def shape(self, times: int) -> tuple[int, ...]:
        return tuple(times if labels is None else len(labels) for labels in self.axes.values())


def _unchanged(system: Any, x: np.ndarray) -> np.ndarray:
    return x


@dataclass(frozen=True, eq=False)
class Chain:
    """A Markov chain as a list of channels, on states that are vectors of counts.

    `rates` turns entries by states into channels by states. They do not change in time.
    """

    model: Model
    initial: np.ndarray
    steps: Any  # sparse, channels by entries of the state
    rates: Callable[[np.ndarray], np.ndarray]
    people: Any  # sparse, (compartments by strata) by entries: the people that each stands for
    flows: np.ndarray  # the flow of each channel, or -1
    from_system: Callable[[Any, np.ndarray], np.ndarray] = _unchanged  # a System's, as entries
    is_start_fixed: bool = True  # else `initial` is only one of the possible starts

    @cached_property
    def totals(self) -> Any:
        """Sparse, compartments by entries."""
        count = len(self.model.compartments)
        strata = np.ones((1, self.people.shape[0] // count))
        return sparse.kron(sparse.eye_array(count), strata, format="csr") @ self.people


class Advanced(NamedTuple):
    """Where runs stand after `Process.advance`, a row for each."""

    states: np.ndarray
    totals: np.ndarray  # people by compartment
    flows: np.ndarray  # how often each of the model's flows happened on the way


class Process(ABC):
    """It pickles, and `run` is called from several threads at once, so `run` changes nothing.

    A *state* is a row of numbers that holds all that the future depends on, so rows can be copied,
    reordered and resampled. `p` holds every free number, the population's own included. The `p` of
    the same scenario with other parameter values fits too, unless they change the structure: the
    traits that people were dealt, the households, the degrees of a graph. Such a `p` is refused.
    Take `p` whole from a process: what was computed from a parameter does not follow its entry.

    A subclass writes `_tables` and `_run`, which serve `run`, `start` and `advance` alike.
    """

    request = Request(math.inf)  # `advance` takes the graph from it: its seed, and `annealed`
    strata: tuple[str, ...] | None = None
    stratum_kind = "place"
    notes: tuple[str, ...] = ()
    method = "exact"  # a few words for the reader, such as "exact (Sellke's construction)"
    can_leap = False
    can_trace = False
    can_anneal = False
    runs_differ = False  # whether a run keeps for ever some chances that it drew at its start
    overhead = 0.0  # about the seconds that a batch takes, however few its runs
    lanes = 1  # how many runs of a batch go side by side, in the time of one

    _fixed: tuple[str, ...] = ()  # the numbers that stand for structure
    _latest: tuple[Any, Any] = (None, None)  # what `advance` last built tables for, and these

    def __init__(
        self, model: Model, totals: np.ndarray, numbers: Numbers, width: int, dtype: type = np.int64
    ) -> None:
        """`totals` holds the people by compartment at the start. A state has `width` entries."""
        self.model, self.totals, self.numbers = model, totals, numbers
        self._no_states: np.ndarray = np.zeros((0, width), dtype=dtype)

    @abstractmethod
    def _tables(self, numbers: Numbers, span: Span) -> Any:
        """What `_run` needs. Other numbers must not lead to compiling."""

    @abstractmethod
    def _run(self, tables: Any, batch: Batch, extras: Mapping[str, np.ndarray]) -> Any:
        """As `run`. Where the batch has `states`, there may be no `extras`."""

    def _can_be(self, states: np.ndarray) -> bool:
        """Whether these rows, of the right type and not negative, are states of this process."""
        return True

    def _hears_interrupts(self, tables: Any) -> bool:
        """Whether `_run` comes back to Python often enough for Ctrl-C to need no thread."""
        return False

    @cached_property
    def p(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *map(np.ravel, self.numbers.values())])

    def prepare(self, request: Request) -> None:
        """Called before any run, and before pickling: build tables, or refuse."""
        self.request, self._latest = request, (None, None)
        self._prepared = self._tables(self.numbers, Span(0.0, request.until, False))

    def extras(self) -> dict[str, Extra]:
        """Called after `prepare`.

        With `places`, the infections (the first cases included), the final state and, if asked
        for, the paths are reported by place.
        """
        if self.strata is None:
            return {}
        place = {"place": self.strata}
        table = {"compartment": self.model.compartments, **place}
        extras = {"place_infections": Extra(place, joined=np.add), "place_final": Extra(table)}
        if self.request.by_place:
            extras["place_paths"] = Extra({"time": None, **table})
        return extras

    def people_by_stratum(self) -> np.ndarray | None:
        """Compartments by places at the start, to turn "place_infections" into attack rates."""
        return None

    def run(
        self, batch: Batch, extras: Mapping[str, np.ndarray]
    ) -> Sequence[Mapping[str, np.ndarray]] | None:
        """Fill in the batch, and the zeroed `extras`, which have a row for each run.

        If `request.transmissions`, return a table for each run, as columns by name.
        """
        return self._run(self._prepared, batch, extras)

    def start(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` initial states. They differ where the start is random."""
        states = np.zeros((count, self._no_states.shape[1]), dtype=self._no_states.dtype)
        return self._stretch(states, Span(0.0, 0.0, False), self.p, rng).states

    def advance(
        self, states: np.ndarray, start: float, end: float, p: np.ndarray, rng: np.random.Generator
    ) -> Advanced:
        """Exact runs from each of `states` at time `start` to `end`. `states` is left as it is."""
        if not -math.inf < start <= end < math.inf:
            raise InputError(f"cannot advance from t = {start} to {end}", "Give rising times.")
        states, p = np.asarray(states), np.array(p, dtype=float)
        if p.shape != self.p.shape or not np.isfinite(p).all():
            raise InputError(
                f"p has to be {len(self.p):,} finite numbers, and its shape is {p.shape}",
                "Take it from a process of the same scenario.",
            )
        with np.errstate(invalid="ignore"):
            copy = states.astype(self._no_states.dtype, order="C")
        fits = states.shape[1:] == self._no_states.shape[1:] and np.array_equal(copy, states)
        if not (fits and copy.min(initial=0) >= 0 and self._can_be(copy)):
            raise InputError(
                "these are not states of this process",
                f"Give rows of {self._no_states.shape[1]:,} numbers, as start and advance do.",
            )
        return self._stretch(copy, Span(float(start), float(end), True), p, rng)

    def _stretch(
        self, states: np.ndarray, span: Span, p: np.ndarray, rng: np.random.Generator
    ) -> Advanced:
        for event in self.model.events:
            raise NotApplicable(
                f"a run cannot be resumed with the event '{event.name}', which may be pending",
                "Write it as a rate that depends on t, or change p between stretches.",
            )
        tables = self._tables_within(span._replace(resumes=True), p)
        seed = rng.integers(2**64, dtype=np.uint64)
        every = Request(span.until, counted=tuple(range(len(self.model.flows))))
        batch = blank_batch(self, seed, range(len(states)), np.empty(0), span, every)
        batch = batch._replace(states=states)
        if self._hears_interrupts(tables):
            self._run(tables, batch, {})
        else:
            interruptible(lambda: self._run(tables, batch, {}), batch.stop)
        if failure := outcome(batch)[1]:
            raise fault(self.model, *failure, batch.budget)
        return Advanced(states, batch.final, batch.counts[:, 0, 1:, 0])

    def _tables_within(self, span: Span, p: np.ndarray) -> Any:
        """They reach ahead for later stretches, by a rule that depends on no earlier call."""
        wide = _around(span) if reads_clock(self.model) else Span(0.0, math.inf, True)
        key, (known, tables) = (p.tobytes(), wide), self._latest
        if key != known:
            tables = None
            with suppress(KermackError):  # what is wrong outside the stretch is no fault yet
                tables = self._tables(self._unpacked(p), wide)
            self._latest = key, tables
        return self._tables(self._unpacked(p), span) if tables is None else tables

    def _unpacked(self, p: np.ndarray) -> Numbers:
        numbers, first = {}, 0
        for name, value in self.numbers.items():
            part, first = p[first : first + np.size(value)], first + np.size(value)
            numbers[name] = part.reshape(np.shape(value)) if np.ndim(value) else float(part[0])
            if name in self._fixed and numbers[name] != value:
                raise NotApplicable(
                    f"{name} cannot change in mid-run, and this p has others",
                    "Start afresh from the process of that scenario.",
                )
        return numbers

    def chain(self) -> Chain:
        raise NotApplicable("the states of this population cannot be listed")

    def restarted(self, entries: np.ndarray) -> Process:
        """The process that starts from these entries of its `chain`."""
        raise NotApplicable("the states of this population cannot be listed")


def _around(span: Span) -> Span:
    """One of a row of spans that are 16 to 64 times as long, and overlap by its length."""
    if not 0 < (length := span.until - span.start) < 1e100:
        return span
    length = 4.0 ** math.ceil(math.log2(length) / 2)
    start = span.start - span.start % (16 * length)
    return Span(min(start, span.start), max(start + 17 * length, span.until), True)


def reads_clock(model: Model) -> bool:
    return any(flow.rate.has(TIME) for flow in model.flows)


def stop_flag() -> np.ndarray:
    """Another thread sets its one entry to end some work."""
    return np.zeros(1, dtype=np.int64)


def interruptible(work: Callable[[], Any], stop: np.ndarray) -> Any:
    """Machine code does not hear Ctrl-C, so it runs in a thread while this one listens."""
    future: Future[Any] = Future()

    def attempt() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=attempt, name="kermack")
    try:
        thread.start()
        while not future.done():
            thread.join(0.05)
        thread.join()
    except BaseException:
        stop[0] = 1
        raise
    return future.result()


def parameters_of(model: Model, values: Numbers) -> dict[str, Any]:
    """In the model's order, since that of `values` depends on which were changed last."""
    return {name: values[name] for name in model.parameters}


def digest(*parts: Any) -> float:
    """One entry of `p` that stands for numbers which cannot change."""
    return float(zlib.crc32(np.concatenate([*map(np.ravel, parts)], dtype=float).tobytes()))


def whole_counts(counts: Any, name: str, place: SourceLocation | None = None) -> np.ndarray:
    """The initial values of compartment `name`, a number or an array, as integers."""
    counts = np.asarray(counts, dtype=float)
    rounded = np.rint(counts)
    wrong = np.abs(counts - rounded) > np.minimum(1e-9 * np.abs(counts), 1e-3)
    if wrong.any():
        raise InputError(
            f"a simulation counts whole people, and {name} starts at {counts[wrong][0]:.12g}",
            "Give [initial] as whole numbers of people, not as fractions.",
            place,
        )
    if rounded.sum() > MOST_PEOPLE:
        raise InputError(
            f"{name} starts at {rounded.sum():g}, above the limit of {MOST_PEOPLE:.0e} people",
            "Use solve: chance plays no part at that size.",
            place,
        )
    return rounded.astype(np.int64)


def whole_steps(model: Model) -> np.ndarray:
    """What each flow adds to each compartment: flows by compartments."""
    for flow in model.flows:
        if any(step % 1 for _, step in flow.changes):
            raise NotApplicable(
                f"the flow {flow.arrow} moves a fraction of a person",
                "Split it into flows that each move whole people, or use solve.",
                flow.place,
            )
    return np.ascontiguousarray(model.kinetics.stoichiometry.T, dtype=np.int64)


def infected_mask(model: Model) -> np.ndarray:
    """1 for each infected compartment, else 0."""
    return np.array([name in model.roles.infected for name in model.compartments], dtype=np.int64)


def hosts(model: Model) -> np.ndarray:
    """1 for each compartment of the people whose infections are counted, else 0."""
    return np.array([name in model.hosts for name in model.compartments], dtype=np.int64)


def first_cases(model: Model) -> np.ndarray:
    """1 for each compartment whose people at the start count as having been infected, else 0."""
    cases = {*model.roles.infected, *(model.flows[i].target for i in model.roles.infections)}
    return hosts(model) * [name in cases for name in model.compartments]


def infection_weights(model: Model) -> np.ndarray:
    """The people that each flow infects: in the model's cohort if it has one, else anywhere."""
    weights = np.zeros(len(model.flows), dtype=np.int64)
    for index, people in flows_of(model, None).items():
        weights[index] = people
    return weights


def new_batch(
    process: Process, seed: int, runs: range, times: np.ndarray, **limits: Any
) -> tuple[Batch, dict[str, np.ndarray]]:
    """The arguments for `run` of a prepared process. The `limits` are `budget` and `stop`."""
    span = Span(0.0, float(process.request.until), False)
    batch = blank_batch(process, seed, runs, times, span, process.request)
    return batch._replace(**limits), {
        name: np.zeros((len(runs), *extra.shape(len(times))), dtype=extra.dtype)
        for name, extra in process.extras().items()
    }


def blank_batch(
    process: Process, seed: Any, runs: range, times: np.ndarray, span: Span, request: Request
) -> Batch:
    count, width, model = len(runs), len(process.totals), process.model
    counter_of, rationed = np.full((2, len(model.flows)), -1, dtype=np.int64)
    counter_of[list(request.counted)] = np.arange(len(request.counted)) + 1
    for flow in getattr(model, "rationed", ()):
        rationed[flow] = model.compartments.index(model.flows[flow].source or "")
    strata = len(process.strata) if process.strata and request.counts_by_place else 1
    zeros: dict[str, Any] = {name: np.zeros(count) for name in ("peak_time", "duration")}
    for name in ("events", "infections", "peak", "status", "culprit"):
        zeros[name] = np.zeros(count, dtype=np.int64)
    return Batch(
        seed=np.uint64(seed),
        first=runs.start,
        times=np.array(times, dtype=float),
        budget=NO_BUDGET,
        stop=stop_flag(),
        states=process._no_states,
        streams=np.arange(runs.start, runs.stop, dtype=np.int64),
        now=np.full(count, span.start),
        end=np.full(count, span.until),
        counter_of=counter_of,
        counts=np.zeros((count, len(times) + 1, len(request.counted) + 1, strata), dtype=np.int64),
        gauge_steps=np.zeros((len(model.flows), 0)),
        gauges=np.zeros((count, 0, 2)),
        rationed=rationed,
        paths=np.zeros((count, len(times), width), dtype=np.int64),
        final=np.zeros((count, width), dtype=np.int64),
        **span._asdict(),
        **zeros,
    )


def outcome(batch: Batch) -> tuple[int, tuple[int, int, float] | None]:
    """How many runs finished without a gap; and the status, culprit and time if the next failed."""
    if max(batch.final.max(initial=0), batch.paths.max(initial=0)) > MOST_PEOPLE:
        largest = np.maximum(batch.final.max(axis=1), batch.paths.max(axis=(1, 2), initial=0))
        batch.status[(batch.status == FINISHED) & (largest > MOST_PEOPLE)] = OVERFLOW
    count = int(np.append(batch.status != FINISHED, True).argmax())
    if count == len(batch.status) or batch.status[count] == UNFINISHED:
        return count, None
    return count, (int(batch.status[count]), int(batch.culprit[count]), float(batch.end[count]))
