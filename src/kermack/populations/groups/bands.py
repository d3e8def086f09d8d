"""Adding up an age distribution into the bands of a contact matrix."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing
from kermack.populations.strata.names import Listed, Names, Numbers, Where, is_number

_AGES = re.compile(
    r"[\[(]?(?:aged?\s*)?(?P<under><|under\s*)?(?P<low>\d{1,3})\s*"
    r"(?:(?P<mark>-|–|to|,|_)\s*(?P<high>\d{1,3}|inf)|(?P<open>\+|plus))?"
    r"\s*(?:y|yrs?|years?)?\s*(?P<over>\+|(?:and|or) (?:over|older|more))?(?P<bracket>[\])])?",
    re.IGNORECASE,
)


def span(label: str, place: SourceLocation | None) -> tuple[float, float]:
    """The first and the last year of age that "7", "5-9", "[5,10)" or "75+" covers."""
    found = _AGES.fullmatch(label.strip())
    if found is None:
        raise InputError(
            f"'{label}' is not an age", 'Label the rows such as "7", "5-9" or "75+".', place
        )
    low = float(found["low"])
    if found["under"]:
        return 0.0, low - 1
    if found["open"] or found["over"]:
        return low, math.inf
    return low, float(found["high"]) - (found["bracket"] == ")") if found["high"] else low


def lower_limits(
    bands: Any, count: int, labels: list[str] | None, place: SourceLocation | None
) -> np.ndarray:
    """From a width in years, a list of first ages, or true for the matrix's own labels."""
    if bands is True and labels:
        limits = [span(label, place)[0] for label in labels]
    elif is_number(bands) and 0 < bands < 1_000:
        limits = [bands * k for k in range(count)]
    elif isinstance(bands, list | tuple | range | np.ndarray) and all(map(is_number, bands)):
        limits = list(bands)
    else:
        raise InputError(
            "bands is not a width in years or a list of ages",
            "Write bands = 5 or bands = [0, 5, 18, 65]; true needs a matrix with ages for labels.",
            place,
        )
    if len(limits) != count:
        raise InputError(
            f"there are {len(limits)} bands for a contact matrix of {count} rows",
            "Give the first age of each row's band.",
            place,
        )
    if not all(0 <= age < 1e6 and age % 1 == 0 for age in limits) or np.any(np.diff(limits) <= 0):
        raise InputError(
            "the bands do not ascend in whole years", "List them youngest first.", place
        )
    return np.array(limits, dtype=int)


def band_names(limits: np.ndarray) -> list[str]:
    closed = zip(limits[:-1].tolist(), (limits[1:] - 1).tolist(), strict=True)
    return [*[f"{a}-{b}" if b > a else str(a) for a, b in closed], f"{limits[-1]}+"]


def binned(sizes: Listed, limits: np.ndarray, place: SourceLocation | None) -> Listed:
    """Sizes without labels are single years from 0. The last band takes all who are older."""
    if sizes.numbers.expressions:
        raise InputError("sizes with expressions cannot be binned", "Give numbers.", place)
    labels = sizes.ids or [str(age) for age in range(len(sizes.numbers.fixed))]
    totals = np.bincount(band_of(labels, limits, sizes.where, place), sizes.numbers.fixed)
    note = f"The {len(labels)} ages were added up into {len(limits)} bands."
    return Listed(None, Numbers(totals), lambda _: place, (*sizes.notes, note))


def band_of(
    labels: list[str], limits: np.ndarray, where: Where, place: SourceLocation | None
) -> np.ndarray:
    """For each of these ages, which have to cover the bands once."""
    spans = [span(label, where(row)) for row, label in enumerate(labels)]
    first, last = (np.searchsorted(limits, ends, "right") - 1 for ends in zip(*spans, strict=True))
    for row in np.flatnonzero((first != last) | (first < 0))[:1].tolist():
        raise InputError(
            f"the ages '{labels[row]}' do not lie within one band",
            f"The bands start at {', '.join(map(str, limits[:30]))}. Use a finer age distribution.",
            where(row),
        )
    order = sorted(range(len(spans)), key=spans.__getitem__)
    expected = float(limits[0])
    for row in order:
        if spans[row][0] != expected:
            fault = "leave a gap after" if spans[row][0] > expected else "overlap"
            raise InputError(
                f"the ages '{labels[row]}' {fault} those before them",
                'Give each age once, and label a span by both ends, such as "5-9".',
                where(row),
            )
        expected = spans[row][1] + 1
    if expected <= limits[-1]:
        raise InputError(
            f"the sizes end before the last band, which starts at {limits[-1]}",
            "Check the bands' width, and label the sizes with their ages.",
            place,
        )
    return np.asarray(first)


def first_ages(labels: Sequence[str]) -> list[float] | None:
    """If the labels are spans of age that follow one another, or only their first years."""
    try:
        spans = [span(label, None) for label in labels]
    except InputError:
        return None
    are_firsts = all(low == high for low, high in spans[:-1])
    for (low, high), (following, _) in itertools.pairwise(spans):
        if following <= low or not (are_firsts or following - high in (0, 1)):
            return None
    return [low for low, _ in spans]


def limits_of(names: Names, place: SourceLocation | None) -> np.ndarray:
    if names.numbered or (ages := first_ages(names.all)) is None:
        raise InputError(
            "ageing needs the bands' widths, and the groups are not named as ages that follow one "
            f"another: {listing(names.all, 6)}",
            'Give names = ["0-4", "5-17", "18+"], youngest first, or bands = [0, 5, 18].',
            place,
        )
    return np.array(ages)
