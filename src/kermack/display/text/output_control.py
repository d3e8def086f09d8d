from __future__ import annotations

from kermack.analysis.output_control import Aim, OutputControl
from kermack.display import words
from kermack.display.words import number, paragraph


def describe(result: OutputControl) -> str:
    clock, rows = result.scenario._clock, []
    for name, after in result.parameters.items():
        low, high = result.bounds[name]
        edge = "its lowest" if after == low else "its highest" if after == high else ""
        date = words.day(after, clock) if name in result.dates else ""
        remark = ", ".join(filter(None, [date, edge]))
        rows.append([name, number(result.before[name], 6), number(after, 6), remark])
    for aim in result.outputs:
        when = "" if aim.time is None else f"at {words.moment(aim.time, clock)}"
        values = number(aim.before, 6), number(aim.value, 6)
        rows.append([f"{aim.kind} {aim.name}", *values, when.replace("\xa0", " ")])
    head = f"{headline(result)} Outputs run to {words.moment(result.until, clock)}."
    table = words.table(["", "now", "after", ""], rows)
    return words.blocks(paragraph(head), table, words.notes(result.notes))


def _limit(aim: Aim) -> str:
    name = f"total {aim.name}" if aim.kind == "total" else aim.name
    return f"{name} {'under' if aim.is_upper else 'over'} {number(aim.limit, 7)}"


def headline(result: OutputControl) -> str:
    limits = " and ".join(_limit(aim) for aim in result.outputs if aim.limit is not None)
    goal, way = result.minimize or result.maximize, "lowest" if result.minimize else "highest"
    if result.reached is False:
        return f"No values within these bounds were found to keep {limits}. These come nearest."
    if goal is None and result.parameters == result.before:
        return f"The scenario already keeps {limits}: nothing has to change."
    if goal is None:
        return f"This is the smallest change found that keeps {limits}."
    if result.outputs[0].limit is not None:
        value = result.parameters[goal]
        return f"The {way} {goal} found that keeps {limits} is {number(value, 6)}."
    aim, keeping = result.outputs[0], f", with {limits}," * bool(limits)
    return (
        f"The {way} {aim.kind} of {aim.name} found within these bounds{keeping} is "
        f"{number(aim.value)}; it is {number(aim.before)} now."
    )
