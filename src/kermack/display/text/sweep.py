from __future__ import annotations

import math

import numpy as np

from kermack.analysis.continuation.branches import Bifurcation, Branch
from kermack.analysis.sweep import Sweep
from kermack.display import words
from kermack.display.text import cycles
from kermack.display.words import number, paragraph, percent

_SHOWN = 12
_BORN = {
    "supercritical": " A small cycle is born on the side where they grow.",
    "subcritical": " A small unstable cycle lies on the side where they fade.",
    None: "",
}
_ENDS = {
    "lost": "It could not be followed to its end.",
    "closed": "It is a closed loop.",
    "unbounded": "It grows without bound.",
}


def describe(result: Sweep) -> str:
    name, (low, high), points = result.parameter, result.range, result.bifurcations
    count = f"{len(points) or 'no'} bifurcation{'s' * (len(points) != 1)}"
    count += " of equilibria" * (result.cycles is not None)
    lines = [paragraph(f"As {name} goes from {number(low)} to {number(high)}: {count}.")]
    lines += [paragraph(_point(result, point), 2, 4) for point in points[:_SHOWN]]
    if points[_SHOWN:]:
        lines.append(f"  and {len(points) - _SHOWN} more, which --json lists")
    branches = [paragraph(_branch(result, b), 2, 4) for b in result.branches[:_SHOWN]]
    if result.branches[_SHOWN:]:
        branches.append(f"  and {len(result.branches) - _SHOWN} more, which --json lists")
    listed = "\n".join(["Branches", *branches]) if branches else "No equilibrium was found."
    return words.blocks(
        "\n".join(lines),
        listed if result.attack_rate is None or len(branches) > 1 else "",
        *cycles.followed(result),
        _r0(result) if result.attack_rate is None else _epidemics(result),
        words.notes(result.notes),
    )


def _point(result: Sweep, point: Bifurcation) -> str:
    where = f"{result.parameter}\xa0=\xa0{number(point.value, 7)}"
    level = f"{' + '.join(result.infected[:6])}\xa0=\xa0{number(point.infected)}"
    level = level if len(result.infected) <= 6 else f"{number(point.infected)} infected"
    if point.type == "fold":
        r0 = "" if point.r0 is None else f", where R0\xa0=\xa0{words.near_one(point.r0)}"
        return f"{where}: fold. Two {point.kind} states meet at {level} and vanish{r0}."
    if point.type == "hopf":
        kind = f", {point.criticality}" if point.criticality else ""
        return (
            f"{where}: Hopf{kind}. Oscillations of period {number(point.period)} around the "
            f"{point.kind} state change between fading and growing.{_BORN[point.criticality]}"
        )
    if point.type != "transcritical":
        return f"{where}: branch point. Branches cross at {level}, as when a symmetry breaks."
    head = f"{where}: transcritical{f', {point.direction}' if point.direction else ''}."
    if point.kind == "endemic" or (
        point.r0 is not None and not math.isclose(point.r0, 1, rel_tol=1e-5)
    ):
        return f"{head} Something that is absent from this {point.kind} state can just invade it."
    if point.direction == "backward":
        return f"{head} Infection can just invade, but it can persist where it cannot invade."
    if point.direction == "forward":
        return f"{head} Infection can just invade, and the endemic level rises from 0."
    return f"{head} Infection can just invade."


def _branch(result: Sweep, branch: Branch) -> str:
    level = f" Up to {number(branch.infected.max())} infected." * (branch.kind == "endemic")
    ends = "".join(f" {_ENDS[end]}" for end in dict.fromkeys(branch.ends) if end in _ENDS)
    return f"{branch.kind}: {cycles.spans(branch)}.{level}{ends}"


def _r0(result: Sweep) -> str:
    known = result.r0[np.isfinite(result.r0)]
    if not len(known):
        return ""
    kind = "" if result.r0_kind == "basic" else f" ({result.r0_kind})"
    if np.ptp(known) <= 1e-9 * known.max():
        return paragraph(f"R0{kind} stays at {number(known[0])}.")
    return paragraph(f"R0{kind} lies between {number(known.min())} and {number(known.max())}.")


def _epidemics(result: Sweep) -> str:
    assert result.attack_rate is not None and result.attack_rate_limit is not None
    low, high = result.range
    nearest = (np.abs(result.values - value).argmin() for value in np.linspace(low, high, 11))
    rows = [
        [
            number(result.values[k]),
            number(result.r0[k]),
            percent(result.attack_rate[k]),
            percent(result.attack_rate_limit[k]),
        ]
        for k in dict.fromkeys(nearest)
    ]
    header = [result.parameter, "R0", "ever infected", "from very few cases"]
    head = "Nobody is born or infected twice, so what changes is the size of the epidemic."
    return f"{head}\n{words.table(header, rows)}"
