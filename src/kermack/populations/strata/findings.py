"""What `analyze` says of the places: how they are joined, and which of them drive transmission."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from kermack.errors import KermackError, listing
from kermack.model.flows import owner, owners
from kermack.numerics.linear_solve import linear_solver
from kermack.numerics.next_generation import NextGeneration
from kermack.populations.strata.base import Strata
from kermack.populations.strata.by_age import by_age
from kermack.system.system import Finding

_NAMED = 5
_LINKS_LISTED = 20


def findings(system: Strata, t: float) -> list[Finding]:
    found = []
    for part in (_migration, _ageing, _transmission, _links, _outbreaks):
        with suppress(KermackError):  # the notes on R0 or on the outbreak say why
            found += part(system, t)
    return found


def _top(system: Strata, values: np.ndarray, shown: Callable[[float], str]) -> str:
    order = np.argsort(-np.round(values, 12), kind="stable")[:_NAMED]
    named = [f"{system.names.all[k]} ({shown(values[k])})" for k in order]
    return ", ".join(named) + " and others" * (system.count > _NAMED)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share < 0.9995 else "100%"


def _migration(system: Strata, t: float) -> list[Finding]:
    migration, names = system.migration, system.names
    data, lines = {}, []
    for key, routes in migration.routes.items():
        rows = [row for row in migration.keys if migration.keys[row] == key]
        moving = list(owners(system.compartments[row] for row in rows))
        drained = [names.all[k] for k in np.flatnonzero(routes.classes < 0)]
        data[key] = {
            "compartments": moving,
            "links": int(np.count_nonzero(routes.rates)),
            "irreducible": routes.is_irreducible,
            "balanced": routes.is_balanced,
            "closed_classes": routes.class_count,
            "class_by_place": [None if k < 0 else k for k in routes.classes.tolist()],
        }
        line = f"{listing(moving)}: {'ir' * routes.is_irreducible}reducible and "
        line += "balanced." if routes.is_balanced else "not balanced."
        if not routes.rates.any():
            line = f"{listing(moving)}: no migration."
        elif migration.ageing:  # it joins the bands, which migration alone keeps apart
            line = f"{listing(moving)}: {'not ' * (not routes.is_balanced)}balanced."
            if (apart := migration.joint(rows).class_count) > 1:
                line += f" With ageing, people end in {apart:,} closed classes."
        elif routes.class_count > 1:
            line += f" Each of {routes.class_count:,} closed classes is followed from the start."
        if drained:
            line += f" They drain out of {listing(drained, _NAMED)} for good."
        lines.append(line)
    if data and (
        staying := [n for row, n in enumerate(system.compartments) if row not in migration.keys]
    ):
        lines.append(f"{listing(owners(staying))}: no migration.")
    if system.migration and system.model.cohort.compartments:
        lines.append(
            f"Attack rates by {names.kind} set the infections that happen there against the "
            "people who start there, so they can pass 100%."
        )
    return [Finding("migration", "Migration", data, tuple(lines))] if data else []


def _ageing(system: Strata, t: float) -> list[Finding]:
    """Of the endemic state with the most infected."""
    if (ageing := system.migration.ageing) is None:
        return []
    endemic = [x for x in system.equilibria(t).states if x[system.infected].any()]
    if not endemic:
        return []
    data = by_age(system, ageing, t, max(endemic, key=system.total_infected))
    shown = np.unique(np.linspace(0, len(data["bands"]) - 1, 8).round().astype(int))
    shares = [f"{_percent(data['seroprevalence'][k])} at {data['bands'][k]}" for k in shown]
    lines = [f"Seroprevalence ({' + '.join(data['seropositive'])}): {', '.join(shares)}."]
    if (mean := data["mean_age_at_infection"]) is not None:
        lines.insert(0, f"The mean age at first infection is {mean:.3g} years.")
    start = ageing.bands.totals(system.by_stratum(system.initial)[list(ageing.rows)].sum(axis=0))
    before, after = start / (start.sum() or 1.0), data["people"] / data["people"].sum()
    if np.abs(after - before).sum() > 0.1:
        k = int(np.argmax(np.abs(after - before)))
        lines.append(
            f"Births, deaths and ageing do not keep the sizes: {data['bands'][k]} goes from "
            f"{_percent(before[k])} to {_percent(after[k])} of the people. Death rates by band "
            "can correct that."
        )
    title = "By age, in the endemic state" + " with the most infected" * (len(endemic) > 1)
    return [Finding("ageing", title, data, tuple(lines))]


def _invasion(system: Strata, t: float) -> NextGeneration:
    matrices = system.next_generation(t, system.disease_free(t))
    usable = matrices.is_finite and matrices.f_is_nonnegative and matrices.v_is_m_matrix
    if not (usable and matrices.radius > 0):
        raise KermackError("there is no R0 to divide among the places")
    return matrices


def _transmission(system: Strata, t: float) -> list[Finding]:
    matrices, kind = _invasion(system, t), system.stratum_kind
    people = system.by_stratum(system.disease_free(t)).sum(axis=0)
    cases = system.in_rows(matrices.right).sum(axis=0)
    weights = system.in_rows(matrices.left * matrices.right).sum(axis=0)
    with np.errstate(invalid="ignore"):
        drive, healthy = weights / weights.sum(), people / people.sum()
    entering = system.in_rows(matrices.f @ np.ones(matrices.size))
    caused = system.in_rows(linear_solver(matrices.v.T)(matrices.f.T @ np.ones(matrices.size)))
    typical = entering.sum(axis=1) / entering.sum()
    data: dict[str, Any] = {
        "disease_free_share": healthy,
        "share_of_infections": cases,
        "share_of_r0": drive,
        "secondary_cases": typical @ caused,
    }
    lines = [f"Early infections fall on: {_top(system, cases, _percent)}."]
    if system.migration and people.any():
        lines.insert(0, f"Without infection, people settle in: {_top(system, healthy, _percent)}.")
    if weights.sum() > 0:
        lines.append(f"R0 rests on the infections in: {_top(system, drive, _percent)}.")
    if np.ptp(data["secondary_cases"]) > 1e-6 * matrices.radius:
        most = _top(system, data["secondary_cases"], "{:.3g}".format)
        lines.append(f"One case causes most others if it starts in: {most}.")
    if len(axes := system.channels.axes) > 1:
        shares = {key: data[key] for key in ("share_of_infections", "share_of_r0")}
        data["by_axis"] = {
            axis: {key: system.names.totals(axis, each) for key, each in shares.items()}
            for axis in axes
        }
    return [Finding("transmission", f"By {kind}", data, tuple(lines))]


def _links(system: Strata, t: float) -> list[Finding]:
    if not any(routes.rates.any() for routes in system.migration.routes.values()):
        return []
    _invasion(system, t)
    ranked = system.ranked_links(t)
    rows: list[dict[str, Any]] = ranked.rows(_LINKS_LISTED)
    lines = [
        f"{row['key']} from {row['source']} to {row['target']}: {row['elasticity']:+.3g}%"
        for row in rows[:_NAMED]
        if row["elasticity"]
    ]
    title = "1% more migration on a link changes R0 by"
    return [Finding("migration_links", title, rows, tuple(lines))]


def _outbreaks(system: Strata, t: float) -> list[Finding]:
    survival, model = system.in_rows(system.early_spread(t).survival), system.model
    first = model.flows[model.roles.new_infections[0]].target
    by_place = survival[model.roles.infected.index(first) if first in model.roles.infected else 0]
    low, high = int(np.argmin(by_place)), int(np.argmax(by_place))
    names, kind = system.names.all, system.stratum_kind
    line = (
        f"From {_percent(by_place[low])} ({names[low]}) "
        f"to {_percent(by_place[high])} ({names[high]})."
        if by_place[high] - by_place[low] > 5e-4 * by_place[high]
        else f"{_percent(by_place[high])} in every {kind}."
    )
    data = {n: row for n, row in zip(model.roles.infected, survival, strict=True) if owner(n) == n}
    title = f"The chance that one case in {first} starts a major outbreak"
    return [Finding("outbreak_probability_by_place", title, data, (line,))]
