from __future__ import annotations

from kermack.analysis.final_size import FinalSize
from kermack.analysis.peak import Peak
from kermack.display import words
from kermack.display.words import number, percent
from kermack.errors import listing
from kermack.model.clock import Clock


def describe(result: FinalSize) -> str:
    own = peak(result.peak, result._scenario._clock)
    lines = [words.paragraph(line) for line in [*findings(result), *own]]
    return words.blocks("\n".join(lines), words.notes(result.notes))


def findings(result: FinalSize) -> list[str]:
    limit = result.attack_rate_limit
    few = "" if limit is None else f" ({percent(limit)} in the limit of few initial cases)"
    lines = [f"Final size: {percent(result.attack_rate)} are infected{few}."]
    for axis, along in (result.by_axis or {}).items():
        shares = {name: share for name, share in along.items() if share == share}
        if len(shares) > 1:
            low, high = min(shares, key=shares.__getitem__), max(shares, key=shares.__getitem__)
            lines.append(
                f"By {axis} it runs from {percent(shares[low])} ({low}) to "
                f"{percent(shares[high])} ({high})."
            )
    return lines


def peak(found: Peak | None, clock: Clock) -> list[str]:
    if found is None:
        return []
    who = listing(found.of, 6).replace(", ", " + ")
    if found.time == 0:
        return [f"{who} never rises above its starting value, {number(found.size)}."]
    return [f"{who} peaks at {number(found.size)}, at {words.moment(found.time, clock)}."]
