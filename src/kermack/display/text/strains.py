"""Invasion numbers, as a part of an analysis."""

from __future__ import annotations

from collections.abc import Sequence

from kermack.analysis.analyze import Analysis
from kermack.analysis.strains import InvasionNumber
from kermack.display.words import near_one, number, paragraph

_SHOWN = 12


def title(result: Analysis) -> str:
    if result._scenario.model.depends_on_time and result.equilibria is not None:
        return f"Invasion numbers, if the rates stayed as at t = {result.equilibria.at:g}"
    return "Invasion numbers"


def findings(result: Analysis) -> str:
    lines = [paragraph(line, 2, 4) for line in sentences(result.invasion_numbers)]
    return "\n".join([title(result), *lines]) if lines else ""


def sentences(found: Sequence[InvasionNumber]) -> list[str]:
    more = [f"and {len(found) - _SHOWN} more, which --json lists"] * (len(found) > _SHOWN)
    return [*map(_sentence, found[:_SHOWN]), *more]


def _sentence(each: InvasionNumber) -> str:
    verdict = "can invade" if each.growth_rate > 0 else "cannot invade"
    if each.value is not None and abs(each.value - 1) < 1e-9:
        verdict = "is neutral"
    value = (
        f"growth rate {number(each.growth_rate)}" if each.value is None else near_one(each.value)
    )
    doubt = " That state is unstable even without it, so this may not decide."
    return (
        f"{' + '.join(each.invader)} against endemic {' + '.join(each.resident)}: {value}, so it "
        f"{verdict}.{doubt * (each.resident_is_stable is False)}"
    )
