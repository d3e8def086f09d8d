from __future__ import annotations

import math

from kermack.analysis.grouped import Grouped, gains_first
from kermack.analysis.reproduction import Reproduction
from kermack.display import words
from kermack.display.words import number, paragraph, percent
from kermack.errors import listing
from kermack.model.model import Model


def describe(result: Reproduction) -> str:
    return words.blocks(findings(result), method(result), words.notes(result.notes))


def symbol(result: Reproduction) -> str:
    return "R*" if result.kind == "household" else "R0"


def findings(result: Reproduction) -> str:
    name, rate = symbol(result), result.growth_rate
    if result.value is None:
        lines = [f"Infection {'can' if rate > 0 else 'cannot'} invade."]
    else:
        verdict = "can invade" if result.value > 1 else "cannot invade"
        if math.isclose(result.value, 1, rel_tol=1e-11):
            verdict, rate = "is at its threshold", 0.0
        kind = f" (the {result.kind} reproduction number)"
        if result._scenario.model.depends_on_time:
            verdict += f" at the rates of t = {result.at:g}"
        elif result.value < 1 < (result.r_initial or 0):
            verdict += " the disease-free state, but it spreads from the initial state"
        lines = [paragraph(f"{name} = {words.near_one(result.value)}{kind}: infection {verdict}.")]
    details = []
    if result.grouped is not None:
        details += formula_lines(result.grouped)
    if len(result.cycles) > 1:
        each = [f"{number(c.value)} for {listing(c.infected, 4)}" for c in result.cycles]
        details.append(f"It is the largest of {len(each)} separate cycles: {'; '.join(each[:8])}.")
    if rate:
        details.append(words.growth(rate, result._scenario._clock))
    if result.value is not None and result.value > 1:
        details.append(_immunity(result))
    if sizeable := {n: e for n, e in result.elasticities.items() if e and abs(e) >= 5e-4}:
        ranked = sorted(sizeable, key=lambda parameter: -round(abs(sizeable[parameter]), 6))[:6]
        effects = ", ".join(f"{p}\xa0{sizeable[p]:+.3g}%" for p in ranked)
        details.append(f"1% more of a parameter changes {name} by: {effects}.")
    return "\n".join(lines + [paragraph(detail, 2, 4) for detail in details if detail])


def formula_lines(grouped: Grouped, said: Grouped | None = None) -> list[str]:
    """The formulas, and what their symbols stand for unless that was `said` with others."""
    lines = [
        f"{name} = {words.formula(gains_first(form))}" for name, form in grouped.formulas.items()
    ]
    defined = [
        f"{name}\xa0=\xa0{words.formula(gains_first(value))}"
        for name, value in grouped.definitions.items()
        if said is None or name not in said.definitions
    ]
    numbers = [
        f"{name} depends on the missing values" if value is None else words.values({name: value})
        for name, value in grouped.where.items()
        if said is None or said.where.get(name) != value
    ]
    if len(lines) == 1 and numbers and not defined:
        return [f"{lines[0]}, where {', '.join(numbers)}"]
    whole = [part.replace(" ", "\xa0") if len(part) < 80 else part for part in defined]
    return lines + [f"where {', '.join(whole + numbers)}"] * bool(defined or numbers)


def _immunity(result: Reproduction) -> str:
    pools = {name: share for name, share in result.herd_immunity_by_pool.items() if name != "all"}
    if result.herd_immunity is None:
        return "No herd immunity can stop it." if result.herd_immunity_by_pool else ""
    whom = "every susceptible pool" if pools else "the susceptible"
    # A pool such as 1 - x has no compartment, and goes by the name of those who have left it.
    susceptible = result._scenario.model.roles.susceptible
    alone = [
        f", or {percent(share)} of "
        + (f"{name} alone" if name.split()[0] in susceptible else f"those who can enter {name}")
        for name, share in pools.items()
        if share
    ]
    return (
        f"Herd-immunity threshold: {percent(result.herd_immunity)} of {whom}{''.join(alone[:4])}."
    )


def roles(model: Model) -> str:
    arrows = dict.fromkeys(
        model.flows[index].arrow.replace(" ", "\xa0") for index in model.roles.new_infections
    )
    return f"Infected: {listing(model.roles.infected)}. New infections: {listing(arrows, 8)}."


def method(result: Reproduction) -> str:
    holds = all(result.conditions.values())
    lines = [
        roles(result._scenario.model),
        f"Disease-free state: {words.values(result.disease_free)}.",
        "The method's conditions hold."
        if holds
        else "A condition of the method fails; see the notes.",
    ]
    return "\n".join(["How it was found", *[paragraph(line, 2, 2) for line in lines]])
