"""From a closure's name to its system."""

from __future__ import annotations

from typing import TYPE_CHECKING

from kermack.populations.network.closures.base import Ground, NetworkSystem
from kermack.populations.network.closures.effective_degree import EffectiveDegree
from kermack.populations.network.closures.mean_field import Annealed, Individual
from kermack.populations.network.closures.pairs import EdgeBased, Pairwise
from kermack.populations.network.closures.super_compact import SuperCompact
from kermack.populations.network.degrees import Degrees
from kermack.populations.population import Setting

if TYPE_CHECKING:
    from kermack.populations.network.population import Network

_SYSTEMS: dict[str, type[NetworkSystem]] = {
    system.closure: system
    for system in (Annealed, Pairwise, Individual, EdgeBased, EffectiveDegree, SuperCompact)
}


def build_system(network: Network, setting: Setting) -> NetworkSystem:
    ground = Ground(
        degrees=network._degrees(setting),
        fixed=isinstance(network._source, Degrees),
        graph=network.graph,
        start=network._start(setting),
        kept=network._kept,
    )
    system = _SYSTEMS[network.closure](setting.model, setting.values, ground)
    if not setting.initial:
        system.notes += ("No initial values were given: every node is susceptible.",)
    return system
