from __future__ import annotations

from collections.abc import Mapping

from kermack.analysis.closure_check import ClosureCheck
from kermack.display import words

MEASURES = {"attack_rate": "attack rate", "peak": "peak", "level": "late prevalence"}


def describe(result: ClosureCheck) -> str:
    opening = (
        f"Closures beside {result.runs:,} exact runs on {result.nodes:,} nodes, up to t = "
        f"{words.number(result.time[-1])} (seed {result.seed})."
    )
    infected = " + ".join(result._scenario.model.roles.infected)
    key = (
        "Values are shares of the nodes, and errors are relative to the exact value. The gap is "
        f"the widest between the curves of the infected ({infected}), as a share of the nodes."
    )
    if result.measure == "level":
        key += " Late prevalence is the mean over the last quarter of the time."
    skipped = [
        f"Not checked: {reason}"
        if f"{name} closure" in reason
        else f"Not checked, {name}: {reason}"
        for name, reason in result.skipped.items()
    ]
    return words.blocks(
        words.paragraph(result._scenario.title),
        words.paragraph(f"{opening} {_verdict(result)}"),
        _table(result),
        words.paragraph(key),
        words.notes([*result.notes, *skipped]),
    )


def _verdict(result: ClosureCheck) -> str:
    if result.closest is None:
        return "No closure could be solved."
    error = result.closures[result.closest].errors[result.measure]
    start = f"The closest is {result.closest}: its {MEASURES[result.measure]} is"
    exact = result.simulation.values[result.measure]
    if abs(error) <= result.resolution:
        advice = " That is wide: use more runs." if result.resolution > 0.1 * exact > 0 else ""
        return f"{start} within the runs' own uncertainty.{advice}"
    side = "high" if error > 0 else "low"
    if not exact:
        return f"{start} above 0, although infection died out in every run."
    warning = " Trust none of them here: simulate." if abs(error) > 0.1 * exact else ""
    return f"{start} {words.percent(abs(error) / exact)} too {side}.{warning}"


def _table(result: ClosureCheck) -> str:
    exact, redrawn = result.simulation, result.annealed_simulation

    def cells(values: Mapping[str, float]) -> list[str]:
        found = []
        for name, truth in exact.values.items():
            value = values.get(name, float("nan"))
            found += [_share(value), _relative(value - truth, truth, "+")]
        return found

    own = [(_share(v), "±" + _relative(2 * exact.se[n], v, "")) for n, v in exact.values.items()]
    rows = [["exact", *(cell for pair in own for cell in pair), ""]]
    for name, closed in result.closures.items():
        rows.append([name, *cells(closed.values), _share(closed.errors["course"])])
    gap = abs(redrawn.infected - exact.infected).max()
    rows.append(["exact, partners redrawn", *cells(redrawn.values), _share(gap)])
    headings = [heading for name in exact.values for heading in (MEASURES[name], "error")]
    return words.table(["", *headings, "gap"], rows)


def _share(value: float) -> str:
    return "<0.0001%" if 0 < value < 1e-6 else words.percent(value)


def _relative(error: float, truth: float, sign: str) -> str:
    return f"{100 * error / truth:{sign},.1f}%" if truth and error == error else "n/a"
