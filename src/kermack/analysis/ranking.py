"""Fits of the same data, ranked by AIC (Akaike 1974)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from kermack.analysis.tabular import Table, Tabular
from kermack.errors import InputError, SourceLocation, listing, unknown
from kermack.result import plain

_DENSITIES = ("normal", "lognormal")


@dataclass(frozen=True)
class Ranked:
    """`weight` is exp(-delta_aic/2), as a share of that of all (Burnham and Anderson 2002)."""

    name: str
    parameters: int
    log_likelihood: float
    log_likelihood_se: float | None
    aic: float
    delta_aic: float
    weight: float
    r0: float | None

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self))


@dataclass(frozen=True, repr=False, eq=False)
class Ranking(Tabular):
    """A sequence of rows, the best first, which can also be looked up by name."""

    topic: ClassVar[str] = "fit_ranking"
    _index: ClassVar[str] = "name"

    rows: tuple[Ranked, ...]
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Ranked]:
        return iter(self.rows)

    def __getitem__(self, key: int | str) -> Ranked:
        by_name = {row.name: row for row in self}
        if isinstance(key, str) and key not in by_name:
            raise unknown("fit", key, by_name)
        return by_name[key] if isinstance(key, str) else self.rows[key]

    def _table(self) -> Table:
        return [each.name for each in fields(Ranked)], [[*vars(row).values()] for row in self]


def is_fit(subject: Any) -> bool:
    """Fits are made a layer above."""
    return getattr(subject, "topic", None) == "fit"


def ranking(fits: Mapping[str, Any]) -> Ranking:
    first_name, first = next(iter(fits.items()))
    for name, fit in fits.items():
        if fit.aic is None or not np.isfinite(fit.aic):
            raise InputError(
                "this has no maximum of the likelihood, and so no AIC",
                "Fit it without evaluate.",
                SourceLocation(name),
            )
        is_dated = all(each.get("dates") for each in (*first.data, *fit.data) if "time" in each)
        ours, theirs = (_observations(each, is_dated) for each in (fit, first))
        if ours != theirs:
            raise InputError(
                f"{first_name} and {name} were fitted to different data: of their "
                f"{theirs.total():,} and {ours.total():,} rows, they share "
                f"{(ours & theirs).total():,}",
                "AIC compares only fits of the same rows. Give both the same from and until.",
            )
    best = min(fit.aic for fit in fits.values())
    total = sum(np.exp((best - fit.aic) / 2) for fit in fits.values())
    rows = [
        Ranked(
            name,
            len(fit.estimates),
            fit.log_likelihood,
            fit.log_likelihood_se,
            fit.aic,
            fit.aic - best,
            float(np.exp((best - fit.aic) / 2) / total),
            fit.derived["r0"].value if "r0" in fit.derived else None,
        )
        for name, fit in fits.items()
    ]
    return Ranking(tuple(sorted(rows, key=lambda row: row.aic)), tuple(_cautions(fits)))


def _observations(fit: Any, is_dated: bool) -> Counter[tuple[Any, ...]]:
    """In any order, and by date, since two models may start at different times."""
    found: Counter[tuple[Any, ...]] = Counter()
    for each in fit.data:
        if each.get("kind") == "households":
            rows = zip(each["size"], each["infected"], each["observed"], strict=True)
            found.update(("households", *row) for row in rows if row[2])
            continue
        when = np.round(each["time"], 9).tolist()
        if is_dated:
            when = np.array(each["dates"], dtype="datetime64[s]").tolist()
        out_of = [None] * len(when) if each["out_of"] is None else each["out_of"]
        found.update(zip(when, each["observed"], out_of, strict=True))
    return found


def _cautions(fits: Mapping[str, Any]) -> Iterator[str]:
    if names := [name for name, fit in fits.items() if not fit.converged]:
        yield f"Not converged, so that the AIC may be too high: {listing(names)}."
    if names := [name for name, fit in fits.items() if fit.unidentifiable]:
        yield f"AIC also counts the unknowns that the data cannot tell apart, in {listing(names)}."
    if errors := [fit.log_likelihood_se for fit in fits.values() if fit.log_likelihood_se]:
        yield f"An AIC here has a Monte Carlo error of up to {2 * max(errors):.2g}."
    kinds = {sum(each.get("noise") in _DENSITIES for each in fit.data) for fit in fits.values()}
    if len(kinds) > 1:
        yield (
            "Some likelihoods are probabilities of counts, and others densities. They can be "
            "compared only where the noise is well above one count in every row."
        )
