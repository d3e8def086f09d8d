"""What an analysis says about the network itself."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import listing
from kermack.system.system import Finding

if TYPE_CHECKING:
    from kermack.populations.network.closures.base import NetworkSystem

_DEGREES_SHOWN = 7


def network_finding(system: NetworkSystem, t: float) -> Finding:
    degrees, graph, size = system.degrees, system.ground.graph, system.ground.start.size
    data = {
        "closure": system.closure,
        "nodes": size if size > 1 + 1e-6 else None,
        "mean_degree": degrees.mean,
        "mean_excess_degree": None if graph and graph.directed else degrees.mean_excess,
        "max_degree": int(degrees.values[-1]),
    }
    nodes = f"{size:,.0f} nodes of mean" if data["nodes"] else "Mean"
    lines = [f"{nodes} degree {degrees.mean:.4g}; the largest is {degrees.values[-1]:,}."]
    rules, rates = system.rules, system.rates(t)
    contacts = [
        f"{rules.arrow(r)} at {rates[r]:.4g} for each {rules.compartments[rules.partner[r]]}"
        for r in np.flatnonzero(rules.contact)
    ]
    if contacts:
        weights = ", times the edge's weight" if graph and graph.weighted else ""
        lines.append(f"By neighbours: {listing(contacts, 4)}{weights}.")
    lines.append(f"The {system.closure} closure assumes that {system.assumes}.")
    if (found := system._found.get(t)) and found.states:
        highest = max(found.states, key=system.total_infected)
        if (table := system.describe(highest)["by_degree"]) is None:
            lines.append("It keeps no count by degree; for that, use the pairwise closure.")
        else:
            last = len(degrees.values) - 1
            shown = np.unique(np.geomspace(1, last + 1, _DEGREES_SHOWN).round().astype(int) - 1)
            shown = np.arange(last + 1) if last < _DEGREES_SHOWN else shown
            each = [f"{table['prevalence'][k]:.1%} at {degrees.values[k]}" for k in shown]
            lines.append(f"Endemic prevalence by degree: {', '.join(each)}.")
    return Finding("network", "The network", data, tuple(lines))
