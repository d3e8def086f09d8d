"""The value of one parameter that gives a wanted R0 or growth rate."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from kermack.errors import KermackError, NotApplicable
from kermack.numerics.tolerances import ROUNDING
from kermack.system.system import System

Trial = tuple[float, float]  # a value of the parameter, and what it gives


def measured(system: System, quantity: str, at: float) -> float:
    """The "r0" or the "growth_rate"."""
    system.model.roles.require_transmission(system.model)
    x = system.disease_free(at)
    matrices = system.next_generation(at, x)
    if not matrices.is_finite:
        raise NotApplicable("a rate has no finite slope at the disease-free state")
    if quantity != "r0":
        return matrices.growth_rate
    if system.r0_kind is None:
        raise NotApplicable("this population has no reproduction number", "Use growth_rate.")
    is_sound = matrices.f_is_nonnegative and matrices.v_is_m_matrix
    if not is_sound or np.any(system.rhs(at, x)[system.infected]):
        raise NotApplicable("R0 is not defined for this model", "analyze says why.")
    return matrices.radius


def calibrated(
    gives: Callable[[float], float], start: float, name: str, quantity: str, target: float
) -> float:
    """The value of the parameter `name`, nearest to `start`, that `gives` the target."""
    first = (start, gives(start))
    if abs(first[1] - target) <= ROUNDING * abs(target):
        return start
    with suppress(KermackError, ZeroDivisionError):  # R0 is mostly in proportion to it
        if abs(gives(value := start * target / first[1]) - target) <= ROUNDING * abs(target):
            return value
    from scipy.optimize import brentq

    seen = [first[1]]
    walks = (itertools.pairwise(_walk(gives, first, factor)) for factor in (2.0, 0.5))
    for pair in filter(None, itertools.chain.from_iterable(itertools.zip_longest(*walks))):
        (low, at_low), (high, at_high) = sorted(pair)
        seen.append(pair[1][1])
        if min(at_low, at_high) <= target <= max(at_low, at_high) and at_low != at_high:
            value = float(brentq(lambda v: gives(v) - target, low, high, xtol=1e-300, rtol=1e-12))
            if abs(gives(value) - target) <= 1e-6 * abs(at_high - at_low):  # or else it jumps
                return value
    raise NotApplicable(
        f"not matched: no value of {name} gives {quantity} = {target:.6g}",
        f"Those tried give {min(seen):.4g} to {max(seen):.4g}. Match by another parameter.",
    )


def _walk(gives: Callable[[float], float], first: Trial, factor: float) -> Iterator[Trial]:
    """Ever further from the first value, and ever closer to where the model is refused."""
    yield first
    good, bad = first[0], None
    for count in range(24):
        onward = (good or 1e-3) * factor ** (0.25 if count < 2 else 1 + count // 8)
        value = onward if bad is None else (good + bad) / 2
        try:
            result = gives(value)
        except KermackError:
            bad = value
        else:
            good = value
            yield value, result
