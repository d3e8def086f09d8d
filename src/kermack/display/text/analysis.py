from __future__ import annotations

from kermack.analysis.analyze import Analysis
from kermack.display import words
from kermack.display.text import (
    cycles,
    equilibria,
    final_size,
    generation_time,
    periodic,
    reproduction,
    strains,
)
from kermack.display.words import number, paragraph, percent


def describe(result: Analysis) -> str:
    scenario = result._scenario
    title = f"{scenario.title or 'Model'} ({scenario.population.kind})"
    own = [
        "\n".join([finding.title, *[paragraph(line, 2, 2) for line in finding.lines]])
        for finding in result._findings
        if finding.lines
    ]
    return words.blocks(
        paragraph(title),
        "" if result.periodic is None else periodic.findings(result.periodic),
        _without_r0(result) if result.r0 is None else reproduction.findings(result.r0),
        "" if result.generation_time is None else generation_time.findings(result.generation_time),
        "" if result.equilibria is None else equilibria.findings(result.equilibria, result.r0),
        strains.findings(result),
        *map(cycles.reached, result.limit_cycles),
        _trajectory(result),
        *own,
        "" if result.r0 is None else reproduction.method(result.r0),
        words.notes(result.notes),
    )


def _without_r0(result: Analysis) -> str:
    growth = "" if result.growth_rate is None else f" Growth rate {number(result.growth_rate)}."
    return f"R0 cannot be given; the notes say why.{growth}"


def _trajectory(result: Analysis) -> str:
    lines = []
    if result.r_initial is not None:
        lines.append(f"The effective reproduction number is {words.near_one(result.r_initial)}.")
    if result.outbreak_probability is not None:
        lines.append(f"A major outbreak has probability {percent(result.outbreak_probability)}.")
    lines += final_size.peak(result.peak, result._scenario._clock)
    if result.final_size is not None:
        lines += final_size.findings(result.final_size)
    return (
        "\n".join(["From the initial state", *[paragraph(line, 2, 2) for line in lines]])
        if lines
        else ""
    )
