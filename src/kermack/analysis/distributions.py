"""What is known about a parameter: a range, or a distribution by name or from SciPy."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

from kermack.analysis.ranges import checked_range, one_number
from kermack.errors import InputError, unknown
from kermack.scenario import Scenario

ARGUMENTS = {
    "uniform": "low, high",
    "loguniform": "low, high",
    "triangular": "low, mode, high",
    "normal": "mean, sd",
    "lognormal": "mean, sd",
    "gamma": "mean, sd",
    "beta": "mean, sd",
}


def distribution(scenario: Scenario, name: str, given: Any) -> tuple[Callable[..., Any], str]:
    """The quantile function, and the distribution in words."""
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        family = getattr(getattr(given, "dist", None), "name", None)
        return getattr(given, "ppf", None) or given.icdf, f"scipy.stats.{family or 'distribution'}"
    if not isinstance(given, str):
        family, numbers = "uniform", list(checked_range(scenario, name, given)[1:])
    elif written := re.fullmatch(r"\s*([\w-]+)\s*\((.*)\)\s*", given):
        family = written[1].casefold().replace("-", "").replace("_", "")
        if family not in ARGUMENTS:
            raise unknown("distribution", written[1], ARGUMENTS)
        what = f"a number in the distribution of {name}"
        numbers = [one_number(scenario, part, what) for part in written[2].split(",")]
    else:
        raise InputError(
            f"'{given}' is neither a range nor a distribution for {name}",
            "Give a range, or one of " + ", ".join(f"{k}({v})" for k, v in ARGUMENTS.items()) + ".",
        )
    words = f"{family}({', '.join(f'{number:g}' for number in numbers)})"
    if len(numbers) != ARGUMENTS[family].count(",") + 1:
        raise InputError(f"{name} cannot be {words}", f"Write {family}({ARGUMENTS[family]}).")
    made = _made(family, numbers)
    if isinstance(made, str):
        raise InputError(
            f"{name} cannot be {words}", f"{family}({ARGUMENTS[family]}) needs {made}."
        )
    return made.ppf, words


def _made(family: str, numbers: list[float]) -> Any:
    """The SciPy distribution, or the condition that the numbers break."""
    from scipy import stats

    first, last = numbers[0], numbers[-1]
    if family == "uniform":
        return stats.uniform(first, last - first) if first < last else "low < high"
    if family == "loguniform":
        return stats.loguniform(first, last) if 0 < first < last else "0 < low < high"
    if family == "triangular":
        if not (first <= numbers[1] <= last and first < last):
            return "low <= mode <= high"
        return stats.triang((numbers[1] - first) / (last - first), first, last - first)
    mean, sd = numbers
    if family == "normal":
        return stats.norm(mean, sd) if sd > 0 else "sd > 0"
    if not (mean > 0 and 1e-100 < sd / mean < 1e100):
        return "mean > 0 and sd > 0"
    spread = (sd / mean) ** 2
    if family == "lognormal":
        return stats.lognorm(math.sqrt(math.log1p(spread)), scale=mean / math.sqrt(1 + spread))
    if family == "gamma":
        return stats.gamma(1 / spread, scale=mean * spread)
    count = (1 - mean) / (mean * spread) - 1
    return stats.beta(mean * count, (1 - mean) * count) if count > 0 else "sd² < mean (1 - mean)"
