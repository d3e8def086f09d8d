from __future__ import annotations

from kermack.analysis.final_size import FinalSize
from kermack.analysis.peak import Peak
from kermack.display import words
from kermack.display.words import number, percent
from kermack.errors import listing


def describe(result: FinalSize) -> str:
    lines = [words.paragraph(line) for line in [*findings(result), *peak(result.peak)]]
    return words.blocks("\n".join(lines), words.notes(result.notes))


def findings(result: FinalSize) -> list[str]:
    limit = result.attack_rate_limit
    vanishing = "" if limit is None else f" ({percent(limit)} as the first cases vanish)"
    lines = [f"{percent(result.attack_rate)} are infected in the end{vanishing}."]
    for axis, along in (result.by_axis or {}).items():
        shares = {name: share for name, share in along.items() if share == share}
        if len(shares) > 1:
            low, high = min(shares, key=shares.__getitem__), max(shares, key=shares.__getitem__)
            lines.append(
                f"By {axis} it runs from {percent(shares[low])} ({low}) to "
                f"{percent(shares[high])} ({high})."
            )
    return lines


def peak(found: Peak | None) -> list[str]:
    if found is None:
        return []
    who = listing(found.of, 6).replace(", ", " + ")
    if found.time == 0:
        return [f"{who} never rises above its starting value, {number(found.size)}."]
    return [f"{who} peaks at {number(found.size)}, at t = {number(found.time)}."]
