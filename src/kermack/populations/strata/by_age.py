"""What an endemic state means by age: the force of infection, seroprevalence and the mean age."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from kermack.errors import ComputationError
from kermack.model.flows import owners
from kermack.model.naive import naive_compartments
from kermack.numerics.linear_solve import linear_solver
from kermack.numerics.matrix import Matrix
from kermack.populations.strata.ageing import Ageing
from kermack.populations.strata.base import Strata


def by_age(system: Strata, ageing: Ageing, t: float, x: np.ndarray) -> dict[str, Any]:
    """At the equilibrium `x`. All who have left the susceptible compartments are seropositive."""
    model, bands, people = system.model, ageing.bands, system.by_stratum(x)
    naive = [row for row in ageing.rows if model.compartments[row] in naive_compartments(model)]
    counted = [row for row in ageing.rows if row not in naive]
    first = [k for k in model.roles.infections if model.flows[k].source in _names(system, naive)]
    fluxes = system.fluxes(t, x)
    infections = system.in_rows(fluxes[: len(model.flows) * system.count])[first].sum(axis=0)
    susceptible, positive = (bands.totals(people[rows].sum(axis=0)) for rows in (naive, counted))
    ages = _mean_ages(system, ageing, x, fluxes)
    mean = None
    if ages is not None and infections.sum() > 0:
        flows, sources = system.flows(t, x), [model.flows[k].source or "" for k in first]
        mean = float((flows[first] * ages[system.indices(sources)]).sum() / infections.sum())
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "bands": system.channels.axes[bands.axis],
            "people": susceptible + positive,
            "seropositive": list(owners(_names(system, counted))),
            "seroprevalence": positive / (susceptible + positive),
            "force_of_infection": bands.totals(infections) / susceptible,
            "mean_age_at_infection": mean,
        }


def _names(system: Strata, rows: list[int]) -> list[str]:
    return [system.compartments[row] for row in rows]


def _mean_ages(
    system: Strata, ageing: Ageing, x: np.ndarray, fluxes: np.ndarray
) -> np.ndarray | None:
    """In years, compartments by strata: the time since birth, so the open band needs no guess.

    The ages that a state's people have between them grow with their number, and move with them.
    None where a flow takes several people at once.
    """
    states = system.in_rows(np.arange(system.size))[list(ageing.rows)].ravel()
    states = states[x[states] > 0]
    changes = system.channels.changes[states] @ sparse.diags_array(1.0 * (fluxes > 0))
    losses = sparse.csr_array(-changes.minimum(0))
    taken = losses.sum(axis=0)
    if not np.isin(taken, (0, 1)).all():
        return None
    moving = changes @ sparse.diags_array(fluxes) @ losses.T @ sparse.diags_array(1 / x[states])
    bands = ageing.bands
    on_entry = bands.youngest.each(bands.limits)[states % system.count]
    entering = on_entry * (changes @ (fluxes * (taken == 0)))
    try:
        solve = linear_solver(Matrix(sparse.csr_array(-moving)), tolerance=1e-11)
        years = solve(x[states] * ageing.years_per_unit + entering)
    except (np.linalg.LinAlgError, ComputationError):
        return None
    ages = np.zeros(system.size)
    ages[states] = years / x[states]
    return system.by_stratum(ages) if 0 <= ages.min() <= ages.max() < 1e9 else None
