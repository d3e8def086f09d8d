"""What an analysis found, in plain words."""

from __future__ import annotations

import math
from collections.abc import Sequence

from markupsafe import Markup

from kermack.analysis.analyze import Analysis
from kermack.analysis.equilibria import Equilibria, Equilibrium
from kermack.analysis.reproduction import Reproduction
from kermack.display import words
from kermack.display.figures.marks import names, type_of
from kermack.display.page import blocks
from kermack.display.text import cycles, final_size, generation_time, periodic, strains
from kermack.display.words import near_one, number, percent
from kermack.errors import listing
from kermack.model.clock import Clock

_MOST_COLUMNS = 12
_MOST_STRATA = 100


def verdict(result: Analysis) -> str:
    """One sentence that answers the first question."""
    if result.periodic is not None:
        return f"Over whole periods, infection {periodic.verdict(result.periodic)}."
    sentence, timed = _invasion(result), result.r0 or result.equilibria
    if timed is None or not result._scenario.model.depends_on_time:
        return sentence
    return f"With the rates of t = {timed.at:g}, {sentence[0].lower()}{sentence[1:]}"


def _invasion(result: Analysis) -> str:
    value, growth = None if result.r0 is None else result.r0.value, result.growth_rate
    if value is None and growth is None:
        return "Whether infection can invade cannot be said; the notes give the reason."
    excess = growth or 0.0 if value is None else value - 1
    if excess == 0 or (value is not None and abs(excess) < 1e-11):
        return "Infection is exactly at its threshold."
    lasting = any(_persists(point) for point in result.equilibria or ())
    if excess < 0:
        but = ", but once established it can persist" if lasting else ""
        if (result.r_initial or 0) > 1 and not lasting:
            but = " the disease-free state, but it spreads from the initial state"
        return f"Infection cannot invade{but}."
    if result.final_size is not None and not result._scenario.model.depends_on_time:
        return "Infection can invade, and the epidemic ends by itself."
    return f"Infection can invade{', and it can persist' if lasting else ''}."


def _persists(point: Equilibrium) -> bool:
    return point.kind == "endemic" and point.stability == "stable"


def key_numbers(result: Analysis) -> list[tuple[str, str]]:
    """Values with their names."""
    found = []
    if (seasons := result.periodic) is not None and seasons.r0 is not None:
        # The numbers of one instant would contradict it.
        found.append((near_one(seasons.r0), "the periodic reproduction number"))
        found.append((number(seasons.period), "period of the rates"))
        return [*found, (number(seasons.growth_rate, 3), "growth rate over whole periods")]
    if (r0 := result.r0) is not None and r0.value is not None:
        found.append((near_one(r0.value), f"{_symbol(r0)}, the {r0.kind} reproduction number"))
    if rate := _growth(result):
        change, one = "doubling" if rate > 0 else "halving", result._scenario._clock.unit
        unit = f", in {one}s" if one else " near the disease-free state"
        found.append((number(math.log(2) / abs(rate), 3), f"{change} time{unit}"))
    if r0 is not None and r0.herd_immunity:
        found.append((percent(r0.herd_immunity), "herd-immunity threshold"))
    if result.final_size is not None:
        found.append((percent(result.final_size.attack_rate), "infected in the end"))
    if result.outbreak_probability is not None:
        found.append((percent(result.outbreak_probability), "probability of a major outbreak"))
    return found


def _growth(result: Analysis) -> float | None:
    value = None if result.r0 is None else result.r0.value
    return None if value is not None and abs(value - 1) < 1e-11 else result.growth_rate


def _symbol(r0: Reproduction) -> str:
    return "R*" if r0.kind == "household" else "R₀"


def statements(result: Analysis) -> Markup:
    seasons, generations = result.periodic, result.generation_time
    held = f", with the rates of t = {result.r0.at:g}" if seasons and result.r0 else ""
    early = early_spread(result.r0, _growth(result))
    early += generation_time.sentences(generations) if generations else []
    parts = [
        ("Over a whole period", periodic.sentences(seasons) if seasons else []),
        (f"Near the disease-free state{held}", early),
        ("From the initial state", _trajectory(result)),
        ("In the long run", [] if result.equilibria is None else long_run(result.equilibria)),
        (strains.title(result), strains.sentences(result.invasion_numbers)),
        *[(cycles.REACHED, list(cycles.sentences(cycle))) for cycle in result.limit_cycles],
        *[(finding.title, list(finding.lines)) for finding in result._findings],
        ("Notes", list(result.notes)),
    ]
    return blocks.html(
        *[blocks.tag("h3", title) + blocks.bullets(lines) for title, lines in parts if lines]
    )


def early_spread(r0: Reproduction | None, growth: float | None) -> list[str]:
    lines = []
    if r0 is None or r0.value is None:
        lines.append("There is no reproduction number here; the notes say why.")
    else:
        value = near_one(r0.value)
        lines.append(
            f"At first, each infected household infects {value} others on average."
            if r0.kind == "household"
            else f"At first, each generation of infections is {value} times the one before."
        )
    if growth:
        lines.append(words.growth(growth, r0._scenario._clock if r0 else Clock()))
    if r0 is None or r0.value is None:
        return lines
    if r0.value > 1 and r0.herd_immunity is not None:
        share = percent(r0.herd_immunity)
        lines.append(
            f"The herd-immunity threshold is {share} of the susceptible, chosen at random."
        )
    elif r0.value > 1 and r0.herd_immunity_by_pool:
        lines.append("Immunising the susceptible cannot stop the spread.")
    sizeable = {name: e for name, e in r0.elasticities.items() if e and abs(e) >= 0.005}
    if ranked := sorted(sizeable, key=lambda name: -round(abs(sizeable[name]), 6))[:4]:
        effects = ", ".join(f"{name} ({sizeable[name]:+.3g}%)" for name in ranked)
        lines.append(f"{_symbol(r0)} changes most with 1% more of: {effects}.")
    return lines


def _trajectory(result: Analysis) -> list[str]:
    lines = []
    if result.r_initial is not None:
        lines.append(f"The effective reproduction number is {near_one(result.r_initial)}.")
    if result.outbreak_probability is not None:
        chance = percent(result.outbreak_probability)
        lines.append(f"The first cases lead to a major outbreak with probability {chance}.")
    lines += final_size.peak(result.peak, result._scenario._clock)
    return lines + ([] if result.final_size is None else final_size.findings(result.final_size))


def long_run(result: Equilibria) -> list[str]:
    infected = result._scenario.model.roles.infected
    fates = {
        "stable": "is stable: small disturbances fade",
        "unstable": "is unstable: a small disturbance leads away from it",
        "neutral": "is neutral: its eigenvalues do not decide whether disturbances fade",
        None: "has a stability that could not be judged",
    }
    lines = []
    for point in result.points[:8]:
        cases = words.values({name: point.totals[name] for name in infected}, 5)
        which = "The disease-free state"
        if point.kind == "endemic":
            which = f"The endemic state with {cases}"
        line = f"{which} {fates[point.stability]}."
        if point.period is not None:
            period = words.span(point.period, result._scenario._clock)
            line += f" Oscillations around it have period {period}."
        lines.append(line)
    if len(result) > 8:
        lines.append(f"There are {len(result) - 8} more equilibria.")
    if sum(point.stability == "stable" for point in result) > 1:
        lines.append(
            "More than one is stable, so where the system ends depends on where it starts."
        )
    if not len(result):
        return ["There is no equilibrium." if result.complete else "No equilibrium was found."]
    others = "is no other equilibrium" if result.complete else "may be other equilibria"
    return [*lines, f"There {others}."]


def by_stratum(point: Equilibrium, strata: Sequence[str], kind: str) -> Markup:
    header = [kind.capitalize(), *point.state]
    columns = list(point.state.values())
    shown = strata[:_MOST_STRATA]
    rows = [[place, *[number(column[k], 6) for column in columns]] for k, place in enumerate(shown)]
    more = len(strata) - len(shown)
    rest = blocks.paragraph(f"{more:,} more are left out; --json gives all.") if more else ""
    return blocks.html(blocks.table(header, rows), rest)


def equilibria_table(result: Equilibria) -> Markup:
    """A column for each equilibrium."""
    points = list(result.points[:_MOST_COLUMNS])
    if not points:
        return Markup()
    rows = [[name, *[number(p.totals[name], 6) for p in points]] for name in points[0].totals]
    left_out = listing(names(list(result))[_MOST_COLUMNS:], 3)
    return blocks.html(
        blocks.table(["", *names(points)], [["Type", *map(type_of, points)], *rows]),
        blocks.paragraph(f"Left out: {left_out}.") if left_out else "",
    )
