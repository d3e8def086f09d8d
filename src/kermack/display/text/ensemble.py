from __future__ import annotations

import math

import numpy as np

from kermack.display import words
from kermack.display.text import timing
from kermack.display.words import number, percent
from kermack.simulation.distribution import Distribution
from kermack.simulation.ensemble import Ensemble, Outbreaks

_MOST_ROWS = 12
_HEADER = ("mean", "± se", "sd", "95% of runs")


def describe(result: Ensemble) -> str:
    title = result.scenario["title"]
    clock, until = timing.clock_of(result), result.until
    end = "until infection died out" if until is None else f"to {words.moment(until, clock)}"
    head = (
        f"{title + ': ' if title else ''}{result.runs:,} run{'s' * (result.runs != 1)} {end}, "
        f"{result.method}, seed {result.seed}, {result.events:,} events."
    )
    final = [_row(name, whole) for name, whole in result.final.items()]
    more = f"\n  and {len(final) - 2 * _MOST_ROWS:,} more" * (len(final) > 2 * _MOST_ROWS)
    return words.blocks(
        words.paragraph(head),
        _outbreaks(result, result.outbreaks) if result.outbreaks else "",
        "At the end, over all runs\n" + words.table(("", *_HEADER), final[: 2 * _MOST_ROWS]) + more,
        _outputs(result),
        _locations(result),
        timing.interventions(timing.periods_of(result), clock, "Interventions, as scheduled"),
        words.notes(result.notes),
    )


def _row(name: str, whole: Distribution, *, is_share: bool = False) -> list[str]:
    def shown(value: float, digits: int = 4) -> str:
        if is_share and not math.isnan(value):
            return percent(float(f"{value:.{digits}g}"))
        return number(value, digits)

    low, high = whole.quantile([0.025, 0.975])
    spread = [shown(whole.se, 2), shown(whole.sd, 3), f"{shown(low)} to {shown(high)}"]
    return [name, shown(whole.mean), *spread]


def _outputs(result: Ensemble) -> str:
    if not result._about.get("lists_outputs"):
        return ""
    totals, places, rows = result.cumulative, result.places or (), []
    by_place = result.cumulative_by_place if len(places) <= _MOST_ROWS else {}
    for name, whole in result.outputs.items():
        rows.append(
            _row(f"total {name}", totals[name][-1]) if name in totals else _row(name, whole[-1])
        )
        if name in by_place:
            rows += [_row(f"  {place}", by_place[name][-1, k]) for k, place in enumerate(places)]
    when = words.moment(result.time[-1], timing.clock_of(result))
    return (
        words.paragraph(f"Outputs at {when}, over all runs")
        + "\n"
        + words.table(("", *_HEADER), rows)
    )


def _outbreaks(result: Ensemble, major: Outbreaks) -> str:
    low, high = major.interval
    lines = [
        words.paragraph(
            f"Major outbreaks ({major.rule}): {major.count:,} of {result.runs:,} runs, or "
            f"{percent(major.probability)} (95% interval {percent(low)} to {percent(high)})."
        )
    ]
    if major.count:
        rows = [_row("attack rate", major.attack_rate, is_share=True)] if major.attack_rate else []
        rows += [_row("infections", major.size), _row("peak infected", major.peak)]
        unit = f" ({name}s)" if (name := result._about.get("time_unit")) else ""
        rows += [_row(f"time of peak{unit}", major.peak_time)]
        rows += [_row(f"duration{unit}", major.duration)] if major.duration.runs else []
        lines.append(words.table(("", *_HEADER), rows))
    if (minor := result.size.minor).runs:
        lines.append(
            words.paragraph(
                f"The {'other ' * bool(major.count)}runs had {number(minor.mean, 3)} infections "
                "on average, the first cases included."
            )
        )
    return "\n".join(lines)


def _locations(result: Ensemble) -> str:
    if result.places is None or "place_infections" not in result._tallies or not result.outbreaks:
        return ""
    is_major = bool(result.outbreaks.count)
    size, rate = result.size_by_place, result.attack_rate_by_place
    size, rate = (size.major, rate and rate.major) if is_major else (size, rate)
    mean, se = size.mean, size.se
    shown = (
        np.argsort(-mean, kind="stable")[:_MOST_ROWS]
        if len(mean) > _MOST_ROWS
        else range(len(mean))
    )
    rows = [[result.places[k], number(mean[k]), number(se[k], 2)] for k in shown]
    header = [result._about["place_kind"], "infections", "± se"]
    if rate is not None:
        header.append("attack rate")
        for row, share in zip(rows, rate.mean[shown], strict=True):
            row.append(percent(share))
    which = f" (the {_MOST_ROWS} with most, of {len(mean):,})" * (len(mean) > _MOST_ROWS)
    over = "major outbreaks" if is_major else "all runs"
    return f"By {header[0]}, over {over}{which}\n" + words.table(header, rows)
