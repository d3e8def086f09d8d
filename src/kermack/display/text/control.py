from __future__ import annotations

from kermack.analysis.control import Control
from kermack.display import words
from kermack.display.words import near_one, number, paragraph

_SHOWN = 12


def describe(result: Control) -> str:
    head = paragraph(headline(result))
    return words.blocks(head, _changes(result), _links(result), words.notes(result.notes))


def symbol(result: Control) -> str:
    return "R*" if result._kind == "household" else "R0"


def headline(result: Control) -> str:
    if result.r0 is None or result.r0_before is None:
        if result.reached:
            return "This is the smallest change with which infection cannot invade."
        verdict = "can still" if result.growth_rate > 0 else "cannot"
        return (
            f"The lowest growth rate within these bounds is {number(result.growth_rate)}: "
            f"infection {verdict} invade."
        )
    name, before, after = symbol(result), near_one(result.r0_before), near_one(result.r0)
    if not result.parameters:
        return f"{name} = {before}."
    if result.target is None:
        verdict = "can still" if result.r0 > 1 else "then cannot"
        return (
            f"The lowest {name} within these bounds is {after}; it is {before} now. Infection "
            f"{verdict} invade."
        )
    goal = number(result.target, 7)
    if not result.reached:
        return (
            f"No values within these bounds were found to bring {name} down to {goal}. The lowest "
            f"is {after}; it is {before} now."
        )
    if result.parameters == result.before:
        return (
            f"{name} is {before}, which already meets the target of {goal}: nothing has to change."
        )
    return f"This is the smallest change that brings {name} from {before} to {number(result.r0)}."


def largest_changes(result: Control, most: int) -> list[str]:
    def size(name: str) -> float:
        low, high = result.bounds[name]
        unit = abs(result.before[name]) or high - low or 1.0
        return abs(result.parameters[name] - result.before[name]) / unit

    names = list(result.parameters)
    return names if len(names) <= most else sorted(names, key=size, reverse=True)[:most]


def _changes(result: Control) -> str:
    rows = []
    for name in largest_changes(result, _SHOWN):
        before, after, (low, high) = (
            result.before[name],
            result.parameters[name],
            result.bounds[name],
        )
        change = f"{100 * (after / before - 1):+,.4g}%" if before else ""
        edge = "lowest" if after == low else "highest" if after == high else ""
        rows.append([name, number(before, 6), number(after, 6), change, edge and f"its {edge}"])
    if not rows:
        return ""
    table = words.table(["", "now", "after", "change", ""], rows)
    more = len(result.parameters) - len(rows)
    return table + f"\n  and {more:,} more, which --out saves" * (more > 0)


def _links(result: Control) -> str:
    if result._links is None:
        return ""
    rows = [
        [
            f"{r['key']} from {r['source']} to {r['target']}",
            number(r["rate"]),
            f"{r['elasticity']:+.3g}%",
        ]
        for r in result._links.rows(_SHOWN)
        if r["elasticity"]
    ]
    if not rows:
        return "A small change in migration has no effect on R0."
    head = f"Migration links by their effect ({len(rows)} of {len(result._links):,})"
    return head + "\n" + words.table(["", "rate now", "R0 for 1% more"], rows)
