from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kermack.analysis.effects import Effect
from kermack.analysis.impact import Impact
from kermack.display import words
from kermack.display.text import timing
from kermack.display.words import number, paragraph, percent
from kermack.errors import listing

_MOST_STRATA = 20


def describe(result: Impact) -> str:
    rows, scenario = distinct_rows(result), result._scenario
    head = f"{scenario.title}. " * bool(scenario.title)
    head += f"Up to {words.moment(result.until, scenario._clock)}."
    periods = {measure.name: rows[-1].periods.get(measure.name) for measure in scenario._measures}
    together = "Interventions" + ", all together" * (len(periods) > 1)
    together += ", as scheduled" * bool(result.intervals_of)
    return words.blocks(
        paragraph(f"{head} {method(result)}"),
        *[_totals(rows, name) for name in rows[0].cumulative],
        *[_peaks(result, rows, name) for name in rows[0].peaks],
        *[_by_place(result, rows, name) for name in list(rows[0].averted_by_place)[:3]],
        timing.interventions(periods, scenario._clock, together),
        words.notes(result.notes),
    )


def distinct_rows(result: Impact) -> Sequence[Effect]:
    """One intervention alone is all of them."""
    return result.rows[:2] if len(result) == 3 else result.rows


def method(result: Impact) -> str:
    if not result.intervals_of:
        return ""
    level, names = percent(result.level), listing(result.distributions)
    if not result.samples:
        return (
            f"Means of {result.runs:,} runs, with seed {result.seed}. Beside a total or a peak is "
            f"the range of {level} of the runs. Beside what is averted is the {level} confidence "
            "interval of its mean, which narrows with more runs."
        )
    samples = f"{result.samples:,} samples of {names}, with seed {result.seed}"
    if not result.runs:
        return (
            f"Means over {samples}. Each range holds {level} of the samples, and what is averted "
            "is found sample by sample."
        )
    return (
        f"Means of {result.runs:,} run{'s' * (result.runs > 1)} for each of {samples}. Beside a "
        f"total or a peak is the range of {level} of all runs. Beside what is averted is that of "
        f"{level} of the samples' means, which few runs widen."
    )


def _ranged(row: Effect, kind: str, name: str, value: float) -> list[str]:
    if not row.intervals:
        return [number(value)]
    low, high = row.intervals[kind][name]
    return [number(value), f"({number(low)} to {number(high)})"]


def _totals(rows: Sequence[Effect], name: str) -> str:
    lines, gap = [], [""] * bool(rows[0].intervals)
    for row in rows:
        averted = _ranged(row, "averted", name, row.averted[name])
        averted.append(percent(row.averted_share[name]))
        total = _ranged(row, "cumulative", name, row.cumulative[name])
        lines.append([row.name, *total, *([""] * len(averted) if row is rows[0] else averted)])
    return words.table([name, "total", *gap, "averted", *gap, "share"], lines)


def _peaks(result: Impact, rows: Sequence[Effect], name: str) -> str:
    clock, lines = result._scenario._clock, []
    for row in rows:
        size, time = row.peaks[name]["size"], row.peaks[name]["time"]
        date = words.day(time, clock) if np.isfinite(time) else ""
        lines.append([row.name, *_ranged(row, "peaks", name, size), number(time), date])
    if name not in result._scenario._outputs.named:
        name += f" ({listing(result.infected, 4).replace(', ', ' + ')})"
    when = "median " * bool(result.intervals_of) + (clock.unit or "time")
    return words.table([name, "peak", *[""] * bool(rows[0].intervals), when, ""], lines)


def _by_place(result: Impact, rows: Sequence[Effect], name: str) -> str:
    places, order = result.places or (), np.argsort(-rows[-1].averted_by_place[name], kind="stable")
    shown = rows[1:] if sum(len(row.name) + 4 for row in rows) < words.WIDTH - 24 else rows[-1:]
    lines = [
        [places[k], *[number(row.averted_by_place[name][k]) for row in shown]]
        for k in sorted(order[:_MOST_STRATA])
    ]
    more = f"\n  and {len(places) - len(lines):,} with less" * (len(places) > len(lines))
    return words.table([f"{name} averted", *[row.name for row in shown]], lines) + more
