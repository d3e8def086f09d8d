from __future__ import annotations

from kermack.analysis.final_size_distribution import FinalSizeDistribution
from kermack.display import words
from kermack.display.words import number, percent


def describe(result: FinalSizeDistribution) -> str:
    text = (
        f"Of {result.people:,} people, {number(result.mean)} are infected on average, with a "
        f"standard deviation of {number(result.sd)} (exact). A major outbreak, of at least "
        f"{result.threshold:,} new infections, has probability {percent(result.major_probability)}"
    )
    if result.major_probability:
        text += f", mean size {number(result.major_mean)} and sd {number(result.major_sd)}"
    return words.blocks(words.paragraph(text + "."), words.notes(result.notes))
