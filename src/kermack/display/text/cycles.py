"""Limit cycles, as a part of an analysis or of a sweep."""

from __future__ import annotations

import math

from kermack.analysis.continuation.branches import Branch
from kermack.analysis.cycles.branches import CycleBifurcation, CycleBranch
from kermack.analysis.cycles.reached import LimitCycle
from kermack.analysis.sweep import Sweep
from kermack.display.words import near_one, number, paragraph

REACHED = "Limit cycle that the initial state leads to"
_SHOWN = 12
_EVENTS = {
    "period-doubling": "period doubling. A cycle of twice the period branches off that of {}.",
    "fold": "fold of cycles. Two cycles of {} meet and vanish.",
    "torus": "torus. Beats around the cycle of {} change between fading and growing.",
    "transcritical": "transcritical. Something that is absent can just invade the cycle of {}.",
    "branch-point": "branch point. Other cycles cross that of {}, as when a symmetry breaks.",
}
_ENDS = {
    "lost": "It could not be followed to its end.",
    "closed": "It is a closed loop.",
    "unbounded": "Its period grows without bound, as it nears a saddle.",
}


def reached(cycle: LimitCycle) -> str:
    head, ranges = sentences(cycle)
    return "\n".join([REACHED, paragraph(head, 2, 4), paragraph(ranges, 4, 4)])


def sentences(cycle: LimitCycle) -> tuple[str, str]:
    head = f"{cycle.kind}, {cycle.stability or 'stability unknown'}: period {number(cycle.period)}"
    if cycle.forcing_period:
        turns = round(cycle.period / cycle.forcing_period)
        head += f", {f'{turns} times ' * (turns > 1)}that of the forcing"
    head += "."
    if cycle.stability and len(cycle.multipliers):
        head += f" The largest Floquet multiplier has size {near_one(abs(cycle.multipliers[0]))}."
    if cycle.stability == "unstable":
        head += " The trajectory reaches it only because something that could invade is absent."
    spans = [
        f"{name} from {number(cycle.min[name])} to {number(most)}".replace(" ", "\xa0")
        for name, most in cycle.max.items()
        if not math.isnan(most) and (most or cycle.min[name])
    ]
    more = f" and {len(spans) - _SHOWN} more" * (len(spans) > _SHOWN)
    return head, ", ".join(spans[:_SHOWN]) + more


def followed(result: Sweep) -> list[str]:
    if not result.cycles:
        return ["No cycle was found."] * (result.cycles is not None)
    points = [_point(result, point) for point in result.cycle_bifurcations or ()]
    return [
        _listed("Bifurcations of cycles", points) if points else "",
        _listed("Cycles", list(map(_branch, result.cycles))),
    ]


def _listed(title: str, lines: list[str]) -> str:
    more = [f"and {len(lines) - _SHOWN} more, which --json lists"] * (len(lines) > _SHOWN)
    return "\n".join([title, *[paragraph(line, 2, 4) for line in lines[:_SHOWN] + more]])


def _point(result: Sweep, point: CycleBifurcation) -> str:
    what = _EVENTS[point.type].format(f"period {number(point.period)}")
    return f"{result.parameter}\xa0=\xa0{number(point.value, 6)}: {what}"


def _branch(branch: CycleBranch) -> str:
    period = " to ".join(dict.fromkeys(map(number, (branch.period.min(), branch.period.max()))))
    level = f" Up to {number(branch.infected_max.max())} infected." * (branch.kind == "endemic")
    ends = "".join(f" {_ENDS[end]}" for end in dict.fromkeys(branch.ends) if end in _ENDS)
    return f"{branch.kind}, period {period}: {spans(branch)}.{level}{ends}"


def spans(branch: Branch | CycleBranch) -> str:
    """Where it is stable, and where not."""
    parts = []
    for first, last, kind in branch.stretches:
        values = branch.values[first : last + 1]
        low, high = number(values.min()), number(values.max())
        span = f"at {low}" if low == high else f"from {low} to {high}"
        parts.append(f"{kind or 'stability unknown'} {span}")
    return ", ".join(parts[::-1] if branch.values[0] > branch.values[-1] else parts)
