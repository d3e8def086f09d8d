"""The periodic R0, and the outbreak probability by the time of year."""

from __future__ import annotations

import math

from kermack.analysis.periodic.result import Periodic
from kermack.display import words
from kermack.display.words import near_one, number, paragraph, percent


def describe(result: Periodic) -> str:
    return words.blocks(findings(result), words.notes(result.notes))


def findings(result: Periodic) -> str:
    head, *details = sentences(result)
    return "\n".join([paragraph(head), *[paragraph(line, 2, 4) for line in details]])


def symbol(result: Periodic) -> str:
    return "R*" if result.kind == "household" else "R0"


def verdict(result: Periodic) -> str:
    if result.r0 is not None and abs(result.r0 - 1) < 1e-8:
        return "is at its threshold"
    grows = result.growth_rate > 0 if result.r0 is None else result.r0 > 1
    return "can invade" if grows else "cannot invade"


def sentences(result: Periodic) -> list[str]:
    clock, rate = result._scenario._clock, result.growth_rate
    value = "" if result.r0 is None else f" = {near_one(result.r0)}"
    head = f"Periodic {symbol(result)}{value}" if value else "Under periodic rates"
    lines = [
        f"{head}: infection {verdict(result)}. The period is {words.span(result.period, clock)}."
    ]
    if rate and "invade" in verdict(result):
        time = words.duration(math.log(2) / abs(rate), clock)
        change = "double" if rate > 0 else "halve"
        lines.append(
            f"Growth rate {number(rate)}: over whole periods, cases {change} every {time}."
        )
    if result.r0 and result.averaged_r0 and abs(result.averaged_r0 / result.r0 - 1) > 1e-3:
        lines.append(
            f"Averaged rates would give {near_one(result.averaged_r0)}, which is no threshold."
        )
    spans = [
        f"{name} from {number(people.min())} to {number(people.max())}".replace(" ", "\xa0")
        for name, people in result.disease_free.items()
        if people.max() - people.min() > 1e-6 * people.max()
    ]
    if spans:
        lines.append(f"Without infection, about: {', '.join(spans[:8])}.")
    return lines + _outbreaks(result)


def first_cases(result: Periodic) -> str:
    return "one case" if result.first_cases == 1 else f"{result.first_cases:,} cases"


def _outbreaks(result: Periodic) -> list[str]:
    if (chances := result.outbreak_probability) is None:
        return []
    if not chances.any():
        return ["Every outbreak dies out in the end, though it may first grow for a season."] * (
            verdict(result) == "cannot invade"
        )
    least, most = (
        f"{percent(chances[k])} (t\xa0=\xa0{number(result.times[k], 3)})"
        for k in (chances.argmin(), chances.argmax())
    )
    return [
        f"By the time of arrival, an outbreak from {first_cases(result)} outlasts the low seasons "
        f"with probability {least} to {most}."
    ]
