from __future__ import annotations

import math

from kermack.analysis.generation_time import GenerationTime
from kermack.display import words
from kermack.display.words import near_one, number, paragraph
from kermack.errors import listing


def describe(result: GenerationTime) -> str:
    return words.blocks(findings(result), words.notes(result.notes))


def findings(result: GenerationTime) -> str:
    head, *details = sentences(result)
    lines = [paragraph(head), *[paragraph(line, 2, 2) for line in details]]
    return words.blocks("\n".join(lines), paragraph(_converted(result)))


def sentences(result: GenerationTime) -> list[str]:
    model, clock = result._scenario.model, result._scenario._clock
    strain = f" of {listing(result.infected, 4)}" * (result.infected != model.roles.infected)
    when = f" at the rates of t = {result.at:g}" * model.depends_on_time
    spread = f"mean {words.span(result.mean, clock)}, sd {words.span(result.sd, clock)}"
    return [f"Generation time{strain}{when}: {spread}.", *_meaning(result)]


def _meaning(result: GenerationTime) -> list[str]:
    """What one generation is, where it is not simply from one person to the next."""
    if result.kind == "household":
        return [
            "A generation runs from a household's first case to that of a household it infects."
        ]
    model, own = result._scenario.model, set(result.infected)
    entered = own & {name for k in model.roles.new_infections for name in model.flows[k].gains}
    hosts = [group for group in model.roles.populations if entered & set(group)]
    lines = []
    if len(hosts) > 1:
        lines.append(
            "As in R0, each infection is a generation, such as from host to vector or from vector "
            "to host. Where the two alternate, host to host takes twice the mean."
        )
    if outside := own - entered - {name for group in hosts for name in group}:
        names = listing(n for n in result.infected if n in outside)
        lines.append(f"A generation includes the time that the pathogen spends in {names}.")
    return lines


def _converted(result: GenerationTime) -> str:
    if not result._conversion:
        return ""
    rate, name = result._conversion["growth_rate"], "R*" if result.kind == "household" else "R0"
    pace = ""
    if abs(rate) * result.mean > 1e-12:
        time = words.span(math.log(2) / abs(rate), result._scenario._clock)
        pace = f" ({'doubling' if rate > 0 else 'halving'} time {time})"
    return (
        f"With this generation time, a growth rate of {number(rate if pace else 0)}{pace} goes "
        f"with {name} = {near_one(result._conversion['r0'])}."
    )
