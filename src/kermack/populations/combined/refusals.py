"""Which structures can be combined, and the nearest that can where they cannot."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from kermack.errors import InputError, NotApplicable, SourceLocation
from kermack.populations.population import Population

_MOST_AXES = 3
_RESERVED = ("time", "run", "compartment", "file", "default", "value", "rows", "series", "times")
_NO_AXIS = {
    "well-mixed": ("a well-mixed population has no strata", "Leave that axis out."),
    "heterogeneous": (
        "individual heterogeneity is a distribution, and has no named strata",
        'Use an axis of kind = "groups" with a few levels, and a parameter by level.',
    ),
    "network": (
        "a network's edges already say who meets whom",
        'Use kind = "network" alone, and put its nodes in groups by an attribute or a table.',
    ),
    "combined": ("it is itself combined", "List its axes beside the others."),
}


def check_axes(axes: Any, where: Callable[[str], SourceLocation | None]) -> None:
    if not isinstance(axes, Mapping) or not all(isinstance(a, Population) for a in axes.values()):
        raise InputError(
            "the axes are not populations by name",
            'Write Combined({"age": Groups(...), "region": Patches(...)}).',
        )
    check_kinds({name: axis.kind for name, axis in axes.items()}, where)
    ageing = [name for name, axis in axes.items() if getattr(axis, "_ageing", False)]
    if len(ageing) > 1:
        raise InputError(
            f"both '{ageing[0]}' and '{ageing[1]}' have ageing",
            "Keep it on one axis, and give the other migration.",
            where(ageing[1]),
        )
    if ageing and any(axis.kind == "households" for axis in axes.values()):
        raise NotApplicable(
            "ageing cannot be combined with households, whose members stay who they are",
            "Leave out ageing, or use groups without households.",
            where(ageing[0]),
        )


def check_kinds(kinds: Mapping[Any, str], where: Callable[[str], SourceLocation | None]) -> None:
    if not 2 <= len(kinds) <= _MOST_AXES:
        raise InputError(
            f"a combined population has two or three axes, and this has {len(kinds)}",
            "Give each as a table such as [population.age], or use that kind of population alone."
            if len(kinds) < 2
            else "Merge two axes of groups into one, with a matrix for their combinations.",
            where(str(list(kinds)[-1])) if kinds else None,
        )
    for name, kind in kinds.items():
        if not (isinstance(name, str) and name.isidentifier()) or name.casefold() in _RESERVED:
            raise InputError(
                f"{name!r} cannot name an axis",
                f"Use one word, such as age or region, other than {', '.join(_RESERVED)}.",
                where(str(name)),
            )
        if kind not in ("groups", "patches", "households"):
            why, remedy = _NO_AXIS.get(kind, ("it has no strata", "Use groups or patches."))
            raise NotApplicable(f"'{name}' cannot be combined: {why}", remedy, where(name))
    for kind, why, remedy in (
        (
            "patches",
            "people are in one place at a time",
            "List all places in one axis of patches, or make one of them groups.",
        ),
        ("households", "people live in one household", "Make one of them groups or patches."),
    ):
        if len(twice := [name for name in kinds if kinds[name] == kind]) > 1:
            cause = f"'{twice[0]}' and '{twice[1]}' are both {kind}, and {why}"
            raise NotApplicable(cause, remedy, where(twice[1]))
