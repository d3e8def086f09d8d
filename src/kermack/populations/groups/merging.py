"""Merging a contact matrix into coarser age bands."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kermack.errors import InputError, SourceLocation, listing
from kermack.populations.groups.bands import first_ages, lower_limits, span
from kermack.populations.strata.coupling import Coupling
from kermack.populations.strata.names import Listed, Numbers, is_number

_OLDEST = 120  # years


def to_merge(
    bands: Any,
    contact_bands: Any,
    count: int,
    labels: list[str] | None,
    sizes: Listed | None,
    place: SourceLocation | None,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The first ages of the matrix's `count` rows and of `bands`. None if these are the same."""
    is_width, is_list = is_number(bands), isinstance(bands, list | tuple | range | np.ndarray)
    if contact_bands is None and not (is_width or (is_list and 0 < len(bands) < count)):
        return None
    if sizes is None:
        if is_width and contact_bands is None:
            return None
        raise InputError(
            "merging a contact matrix into coarser bands needs the sizes by age",
            "Give the groups sizes that are at least as fine as the matrix.",
            place,
        )
    in_order = len(sizes.numbers.fixed) == count and not sizes.ids
    if is_width and contact_bands is None and in_order and bands * (count - 1) <= _OLDEST:
        return None
    try:
        ages = sorted(span(label, None)[0] for label in sizes.ids or ())
    except InputError:
        return None  # adding up the sizes says which label it is
    is_known = bool(ages) or len(sizes.numbers.fixed) > _OLDEST / 2
    ages = ages or list(range(len(sizes.numbers.fixed)))
    if contact_bands is not None:
        fine = lower_limits(contact_bands, count, labels, place)
    elif is_width and bands * (count - 1) <= ages[-1]:
        return None
    elif (own := _own_ages(count, labels, ages if is_known else [])) is not None:
        fine = lower_limits(own, count, None, place)
    elif is_width:
        return None
    else:
        raise InputError(
            f"there are {len(bands)} bands for a contact matrix of {count} rows, whose own ages "
            "are not known",
            "To merge it, state them as contact_bands = 5 (their width in years) or "
            "contact_bands = [0, 5, 18, ...].",
            place,
        )
    wanted = len(bands) if is_list else int(fine[-1] // bands) + 1 if is_width and bands > 0 else 0
    coarse = lower_limits(bands, wanted, None, place)
    if (cuts := np.setdiff1d(coarse, fine).tolist()) or coarse[0] != fine[0]:
        raise InputError(
            f"a band starts at {cuts[0]}, within one of the contact matrix"
            if cuts
            else f"the bands leave out the ages from {fine[0]}",
            f"Start at {fine[0]}, and choose among {listing(map(str, fine.tolist()), 30)}.",
            place,
        )
    return fine, coarse


def _own_ages(count: int, labels: list[str] | None, ages: list[Any]) -> list[Any] | None:
    """From the matrix's labels, from sizes with as many rows, or where only single years fit."""
    counts_rows = labels and labels in ([str(k + first) for k in range(count)] for first in (0, 1))
    if labels and not counts_rows and (own := first_ages(labels)) is not None:
        return own
    if len(ages) == count:
        return ages
    return list(range(count)) if count <= len(ages) and 2 * (count - 1) > ages[-1] else None


def merged(
    contacts: Coupling, fine: np.ndarray, people: np.ndarray, coarse: np.ndarray
) -> Coupling:
    """Contacts are added up over those who are met, and averaged over the people who have them."""
    if contacts.numbers.expressions:
        raise InputError(
            "a contact matrix with expressions cannot be merged",
            'Give numbers, and a factor as { matrix = [...], scale = "..." }.',
            contacts.place,
        )
    band, count = np.searchsorted(coarse, fine, "right") - 1, len(coarse)
    weights = people + (np.bincount(band, people) == 0)[band]
    shares = weights / np.bincount(band, weights)[band]
    codes, at = np.unique(
        band[contacts.sources] * count + band[contacts.targets], return_inverse=True
    )
    numbers = Numbers(
        np.bincount(at, shares[contacts.sources] * contacts.numbers.fixed, len(codes))
    )
    return replace(
        contacts, size=count, sources=codes // count, targets=codes % count, numbers=numbers
    )
