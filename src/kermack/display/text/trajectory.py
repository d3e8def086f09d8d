from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kermack.analysis.trajectory import Trajectory
from kermack.display import words
from kermack.display.text import final_size, timing
from kermack.display.words import number

_MOST_STRATA = 20


def describe(result: Trajectory) -> str:
    clock = result._scenario._clock
    own = [line for finding in result._findings for line in finding.lines]
    return words.blocks(
        _over_time(result, result.totals),
        "\n".join(map(words.paragraph, [*final_size.peak(result.peak, clock), *own])),
        *(_outputs(result) if result._lists_outputs else ()),
        timing.interventions(result.interventions, clock),
        words.notes(result.notes),
    )


def _over_time(result: Trajectory, columns: Mapping[str, np.ndarray], whole: int = 0) -> str:
    """Some of the times, or all if there are no more than `whole`."""
    clock, count = result._scenario._clock, len(result.time)
    width = sum(max(len(name), 10) + 2 for name in columns) + 12 * bool(result.dates)
    across = width < words.WIDTH - 10
    rows = np.linspace(0, count - 1, 5 if not across else count if count <= whole else 11)
    rows = np.unique(rows.round().astype(int))
    lines = [[clock.unit or "t", *[number(result.time[k]) for k in rows]]]
    if result.dates:
        lines.append(["date", *[words.day(result.time[k], clock) for k in rows]])
    lines += [[name, *[number(values[k]) for k in rows]] for name, values in columns.items()]
    header, *body = zip(*lines, strict=True) if across else lines
    return words.table(header, body)


def _outputs(result: Trajectory) -> list[str]:
    clock, widths = result._scenario._clock, np.diff(result.time)
    every = timing.interval(result.time)
    since = f"the {words.span(every, clock)} up to each time" if every else "each interval"
    if every and not clock.unit:
        since = f"the interval of {number(every)} up to each time"
    if every and widths[-1] < 0.999 * every:
        since += f", and the last of {words.span(widths[-1], clock)}"
    head = f"Outputs (incidence is that of {since})" if result.cumulative else "Outputs"
    parts = [f"{words.paragraph(head)}\n{_over_time(result, result.outputs, 60)}"]
    if result.cumulative:
        totals = [number(values[-1]) for values in result.cumulative.values()]
        places, by_place = result.places or (), list(result.cumulative_by_place.values())
        shown = np.argsort(-by_place[0][-1], kind="stable")[:_MOST_STRATA] if places else ()
        rows = [[places[k], *[number(each[-1, k]) for each in by_place]] for k in sorted(shown)]
        head = f"Totals by {words.moment(result.time[-1], clock)}"
        if len(rows) < len(places):
            head += f", with the {len(rows)} highest of {len(places):,}"
        table = words.table(["", *result.cumulative], [*rows, ["in all", *totals]])
        parts.append(f"{words.paragraph(head)}\n{table}")
    return parts
