"""A [[data]] table: what was observed, what in the model stands for it, and with what noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from kermack.errors import InputError, SourceLocation, listing, unknown
from kermack.fitting import counts
from kermack.fitting.counts import Rows
from kermack.fitting.noise import NOISES, Noise
from kermack.fitting.spacing import Spacing
from kermack.formats.dates import as_date
from kermack.formats.reference import FileReference, as_reference
from kermack.formats.table import FORMAT_OPTIONS, Table, read_table, with_rows
from kermack.model.clock import DAYS, Clock
from kermack.model.functions import TIME
from kermack.model.outputs import INFECTIONS
from kermack.scenario import Scenario
from kermack.system.strata import axes_of, marked

_COLUMNS = ("time", "value", "by", "out_of", "dates")
_KEYS = (
    *("file", "name", "kind", "model", "noise", "dispersion", "sd", "from", "until", "at", "where"),
    *("cumulative", "interval", "dated", "repeated", *_COLUMNS, *FORMAT_OPTIONS),
)


class Block:
    """The keys of one table, which know their lines."""

    def __init__(self, given: Any, index: int, locations: Mapping[str, SourceLocation]) -> None:
        given = given if isinstance(given, Mapping) else {"file": given}
        self.keys = {str(k).casefold().rstrip("_"): v for k, v in given.items() if v is not None}
        self.index, self._locations = index, locations
        self.kind = str(self.keys.get("kind", "series")).casefold()

    def place(self, key: str = "") -> SourceLocation | None:
        known = self._locations
        return known.get(f"data.{self.index}.{key}") or known.get(f"data.{self.index}")

    def error(self, cause: str, remedy: str, key: str = "") -> InputError:
        return InputError(cause, remedy, self.place(key))

    def allow(self, keys: Sequence[str]) -> None:
        for key in self.keys.keys() - set(keys):
            raise unknown("key", key, keys, self.place(key))

    def table(self, columns: Sequence[str]) -> Table:
        if "file" not in self.keys:
            raise self.error("the data has no file", 'Add file = "cases.csv", or give --data.')
        options = {k: v for k, v in self.keys.items() if k in (*columns, *FORMAT_OPTIONS)}
        if (reference := as_reference(self.keys["file"])) is not None:
            options = {**reference.options, **options}
            return read_table(FileReference(reference.path, options, self.place("file")), columns)
        table = read_table(self.keys["file"])
        table.options = options
        return with_rows(table, options["rows"]) if options.get("rows") else table


AT_THE_END = (
    "{} in {} is taken at the end of each row's interval, which biases the fit if it changes much "
    "within one. To follow it, count in the model with a flow '-> C', and fit that."
)


@dataclass(frozen=True, eq=False)
class Observed:
    """Row r is the `model` in the strata `masks[group[r]]`, at `time[r]` or over (`since`, `time`].

    A mask of None is the whole population. `spread` is the noise's dispersion or sd.
    """

    name: str
    index: int  # among the blocks
    model: Expr
    noise: Noise
    spread: Expr
    time: np.ndarray
    since: np.ndarray
    value: np.ndarray
    out_of: np.ndarray
    group: np.ndarray
    masks: Sequence[np.ndarray | None]
    labels: Sequence[str]  # of the masks
    places: Sequence[SourceLocation]
    spacing: Spacing
    notes: tuple[str, ...]

    @property
    def interval(self) -> float:
        return self.spacing.length

    def at(self, times: np.ndarray, since: np.ndarray) -> Observed:
        """The same series in each of its strata at other times, with nothing observed."""
        groups = np.repeat(np.arange(len(self.masks)), len(times))
        last = [self.out_of[self.group == k][-1] for k in range(len(self.masks))]
        return replace(
            self,
            time=np.tile(times, len(self.masks)),
            since=np.tile(since, len(self.masks)),
            value=np.zeros(len(groups)),
            out_of=np.repeat(last, len(times)),
            group=groups,
            places=[SourceLocation()] * len(groups),
        )


class Reader:
    """It reads the file at once. The rest waits for a clock, which the dates may have to supply."""

    def __init__(self, block: Block, scenario: Scenario) -> None:
        block.allow(_KEYS)
        if block.kind.replace("-", "").replace("_", "").replace(" ", "") not in (
            "series",
            "linelist",
        ):
            raise unknown(
                "kind of data",
                block.kind,
                ("series", "line-list", "households"),
                block.place("kind"),
            )
        for key, choices in (("repeated", ("add", "keep")), ("dated", ("start", "end"))):
            if block.keys.get(key, choices[0]) not in choices:
                raise unknown("choice", str(block.keys[key]), choices, block.place(key))
        self.block, self.table = block, block.table(_COLUMNS)
        self._axes = axes_of(scenario._system)
        labels = [label for own in self._axes.values() for label in own]
        self.rows = counts.read_rows(self.table, block.keys, scenario._clock, labels)
        dated = block.keys.get("dated", "start" if self.rows.period else "end")
        self._is_start = dated == "start" and not self.rows.is_line_list
        if self.rows.is_line_list and self.rows.period in DAYS:
            raise block.error(
                f"the line list gives each case's {self.rows.period}, and not its day",
                f"Count the cases of each {self.rows.period} in a column.",
            )

    def first_moment(self, unit: str) -> datetime | None:
        """One interval before the first date that is used."""
        rows, keys = self.rows, self.block.keys
        if not isinstance(rows.when[0], datetime):
            return None
        clock = Clock(unit, min(rows.when))
        timed = counts.merged(replace(rows, when=np.array([*map(clock.time, rows.when)])), "keep")
        first = clock.time(moment) if (moment := as_date(keys.get("from"))) else -np.inf
        if rows.is_line_list:
            return clock.moment(max(first, 0.0)) - timedelta(days=1)
        interval = self._interval(clock) or counts.usual_spacing(timed) or 1.0
        used = timed.when[timed.when >= max(first, interval / 2 * bool(keys.get("cumulative")))]
        spacing, used = Spacing.of(interval, clock, rows.when), used.min(initial=timed.when.max())
        return clock.moment(spacing.moved(used[None], self._is_start - 1)[0])

    def _interval(self, clock: Clock) -> float | None:
        named = self.rows.period if self.rows.period in DAYS else None
        given = self.block.keys.get("interval", named)
        if (
            isinstance(given, str)
            and clock.unit
            and (word := given.casefold().removesuffix("s")) in DAYS
        ):
            return DAYS[word] / DAYS[clock.unit]
        if given is not None and not (isinstance(given, int | float) and 0 < given < np.inf):
            raise self.block.error(
                "interval is not a length of time", "Give one such as 7.", "interval"
            )
        return given and float(given)

    def observed(self, scenario: Scenario, spread_name: str) -> Observed:
        """Noise that is left unsaid gets a parameter called `spread_name`."""
        block, keys = self.block, self.block.keys
        written = keys.get("model", INFECTIONS)
        timeline = scenario._timeline
        varying = timeline.varying if timeline else set()
        model = scenario._outputs.read(written, block.place("model"), varying=varying)
        scenario._outputs.refuse(
            model, "rate", "rate() is for triggers", "Leave it out.", block.place("model")
        )
        is_count = bool(scenario._outputs.of_kind(model, "interval"))
        rows, spacing, notes = self._used(scenario, is_count)
        smooth = {
            TIME.name,
            *scenario._written.compartments,
            *(timeline.drifting if timeline else ()),
        }
        if is_count and (names := sorted(smooth & {symbol.name for symbol in model.free_symbols})):
            notes.append(AT_THE_END.format(listing(names), written))
        is_whole = not np.any(rows.value % 1)
        usual = (
            "binomial"
            if "out_of" in keys
            else "normal"
            if "sd" in keys or not is_whole
            else "negative-binomial"
        )
        kind = (
            str(keys.get("noise", usual))
            .casefold()
            .replace("_", "-")
            .replace(" ", "-")
            .replace("log-n", "logn")
        )
        if kind not in NOISES:
            raise unknown("noise", kind, NOISES, block.place("noise"))
        noise, spread = NOISES[kind], sympy.S.One
        for key in {"dispersion", "sd", "out_of"} - {noise.key}:
            if key in keys:
                raise block.error(f"{kind} noise has no {key}", "Leave it out.", key)
        if noise.key == "out_of" and rows.out_of is None:
            raise block.error(
                "binomial noise needs out_of", "Name the column of those tested.", "noise"
            )
        if noise.key in keys and noise.key != "out_of":
            spread = scenario._outputs.read(str(keys[noise.key]), block.place(noise.key))
        elif noise.key in ("dispersion", "sd"):
            spread = sympy.Symbol(spread_name.format(noise.key))
        noise.check(rows)
        strata = list(dict.fromkeys(rows.stratum))
        first = [rows.places[rows.stratum.index(stratum)] for stratum in strata]
        assert rows.since is not None
        what = "a line list" if self.rows.is_line_list else f"{len(rows):,} rows"
        length = f"{spacing.months} months" if spacing.months else f"{spacing.length:g}"
        each = " for each month" if spacing.months == 1 else f" for each interval of {length}"
        each = (each + (" from its date" if self._is_start else " up to its time")) * is_count
        notes.insert(
            0,
            f"Read {what} of {self.table.name} as {written}{each}, "
            f"with {kind.replace('none', 'no')} noise.",
        )
        return Observed(
            name=str(
                keys.get("name")
                or (
                    keys["value"]
                    if isinstance(keys.get("value"), str)
                    else keys.get("model", INFECTIONS)
                )
            ),
            index=block.index,
            model=model,
            noise=noise,
            spread=spread,
            time=rows.when,
            since=rows.since if is_count else rows.when,
            value=rows.value,
            out_of=np.ones(len(rows)) if rows.out_of is None else rows.out_of,
            group=rows.groups,
            masks=[*map(self._mask, strata, first)],
            labels=[" / ".join(stratum) for stratum in strata],
            places=rows.places,
            spacing=spacing,
            notes=tuple(dict.fromkeys([*notes, *self.table.notes])),
        )

    def _mask(self, labels: tuple[str, ...], place: SourceLocation) -> np.ndarray | None:
        chosen: list[tuple[Any, SourceLocation | None]] = [(list(labels), place)] if labels else []
        if "where" in self.block.keys:
            chosen.append((self.block.keys["where"], self.block.place("where")))
        if chosen and not self._axes:
            raise InputError(
                "the data is by stratum, and this population has no strata",
                'Use groups or patches, or leave by out and say repeated = "add".',
                chosen[0][1],
            )
        try:
            return (
                np.prod([marked(self._axes, *each) for each in chosen], axis=0) > 0
                if chosen
                else None
            )
        except InputError as error:
            error.remedy += (
                ' To leave such rows out, choose the others with rows = { column = ["a", "b"] }.'
            )
            raise

    def _used(self, scenario: Scenario, is_count: bool) -> tuple[Rows, Spacing, list[str]]:
        block, keys, clock, name = self.block, self.block.keys, scenario._clock, self.table.name

        def time(given: Any, key: str) -> float:
            try:
                return given if isinstance(given, float) else scenario._number(given, key)
            except InputError as error:
                error.place = block.place(key)
                raise

        def shown(times: np.ndarray) -> str:
            return listing(clock.dates(times) or [f"t = {t:g}" for t in times], 5)

        first, last = (time(keys[key], key) if key in keys else None for key in ("from", "until"))
        rows = replace(self.rows, when=np.array([time(moment, "at") for moment in self.rows.when]))
        interval, notes, falls = self._interval(clock), [], None
        if rows.is_line_list:
            day = (
                1 / DAYS[clock.unit]
                if clock.unit and isinstance(self.rows.when[0], datetime)
                else 1.0
            )
            interval = interval or day
            rows = counts.binned(rows, interval, None if first is None else first - day, last)
            notes.append(f"{rows.value.sum():,.0f} of its {len(self.rows):,} cases were counted.")
            spacing = Spacing(interval, clock)
        else:
            if keys.get("repeated") == "add" and (fewer := counts.with_fewer_rows(rows)).size:
                notes.append(f"Fewer rows than usual were added up at {shown(fewer)}.")
            rows = counts.merged(rows, keys.get("repeated"))
            is_given, interval = interval is not None, interval or counts.usual_spacing(rows)
            if interval is None and is_count:
                raise block.error("one time does not show what its count covers", "Give interval.")
            rows = counts.with_intervals(rows, interval := interval or 1.0, is_given=is_given)
            if (spacing := Spacing.of(interval, clock, self.rows.when)).months:
                rows = replace(rows, since=spacing.moved(rows.when, -1))
                if is_count and not (self._is_start or spacing.keeps_end or "dated" in keys):
                    notes.append('If a row counts the time after its date, say dated = "start".')
        if keys.get("cumulative"):
            if not is_count:
                raise block.error(
                    "running totals are differenced, so the model has to count a move too",
                    'Write model = "infections", or an arrow such as "I -> D".',
                    "model",
                )
            rows, falls = counts.differenced(rows)
            notes.append(f"The running totals of {name} were differenced.")
        slack = 1e-9 * interval
        is_inside = (rows.when >= (-np.inf if first is None else first - slack)) & (
            rows.when <= (np.inf if last is None else last + slack)
        )
        is_missing = np.isnan(rows.value if rows.out_of is None else rows.value + rows.out_of)
        if falls is not None and (falls & is_inside).any():
            notes.append(f"They fall at {shown(rows.when[falls & is_inside])}, which was left out.")
        if count := int((is_missing & is_inside).sum()):
            notes.append(f"In {name}, {count:,} of the rows give no value, and count as missing.")
        rows = rows[is_inside & ~is_missing]
        if self._is_start and (is_count or rows.period != "interval"):
            ends = spacing.moved(rows.when, 1)
            rows = replace(rows, since=rows.when, when=ends if is_count else (rows.when + ends) / 2)
            notes += ["Each value is taken in the middle of its period."] * (not is_count)
        for row in np.flatnonzero(rows.when < -slack)[:1].tolist():
            raise InputError(
                f"{shown(rows.when[[row]])} is before the start, {shown(np.zeros(1))}",
                "Leave the early rows out with from under [[data]], or start earlier in [time].",
                rows.places[row],
            )
        assert rows.since is not None
        if is_count and (is_early := rows.since < -slack).any():
            notes.append(
                f"The count at {shown(np.unique(rows.when[is_early]))} reaches back before the "
                "start, and was left out."
            )
            rows = rows[~is_early]
        if not len(rows):
            raise block.error(f"no row of {name} is left to fit", "Check from, until and rows.")
        assert rows.since is not None
        if (
            is_count
            and not keys.get("cumulative")
            and len(rows) > 7
            and np.all(np.diff(rows.value)[np.diff(rows.groups) == 0] >= 0)
            and np.ptp(rows.value)
        ):
            notes.append(
                f"The values of {name} never fall. For running totals, say cumulative = true."
            )
        return (
            replace(rows, when=np.maximum(rows.when, 0), since=np.maximum(rows.since, 0)),
            spacing,
            notes,
        )
