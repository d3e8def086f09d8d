"""Write the disease once. Put it in any population. Ask any question.

The names in `__all__` are the public API; every submodule is private. Each name is imported on
first use, so that `import kermack` is instant.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_HOMES = {
    "errors": ("KermackError", "InputError", "NotApplicable", "ComputationError"),
    "model.model": ("Model",),
    "scenario": ("Scenario",),
    "model.interventions": ("Intervention",),
    "analysis.impact": ("impact",),
    "populations.well_mixed.population": ("WellMixed",),
    "analysis.analyze": ("analyze",),
    "analysis.reproduction": ("r0",),
    "analysis.generation_time": ("generation_time",),
    "analysis.equilibria": ("equilibria",),
    "analysis.final_size": ("final_size",),
    "analysis.threshold": ("threshold",),
    "analysis.trajectory": ("solve",),
    "analysis.batch": ("solve_many",),
    "populations.patches.population": ("Patches",),
    "populations.groups.population": ("Groups",),
    "populations.combined.population": ("Combined",),
    "populations.households.population": ("Households",),
    "populations.network.population": ("Network",),
    "populations.heterogeneous.population": ("Heterogeneous",),
    "populations.heterogeneous.remaining": ("remaining_susceptibility",),
    "populations.heterogeneous.variance_curves": ("final_size_by_variance",),
    "formats.graph_sources": ("read_graph",),
    "populations.network.generate": ("random_graph",),
    "analysis.closure_check": ("check_closures",),
    "simulation.simulate": ("simulate",),
    "simulation.storage": ("load_ensemble",),
    "analysis.persistence": ("persistence",),
    "analysis.outbreak": ("outbreak_probability",),
    "analysis.final_size_distribution": ("final_size_distribution",),
    "analysis.sweep": ("sweep",),
    "analysis.regimes": ("regime_map",),
    "analysis.uncertainty": ("uncertainty",),
    "analysis.compare": ("compare",),
    "analysis.control": ("control",),
    "fitting.fit": ("fit",),
    "files.load": ("load",),
    "files.saved_fit": ("load_fit",),
    "files.sbml": ("to_sbml",),
    "files.examples": ("list_examples", "copy_example"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)  # noqa: PLE0605

if TYPE_CHECKING:
    from kermack.analysis.analyze import analyze as analyze
    from kermack.analysis.batch import solve_many as solve_many
    from kermack.analysis.closure_check import check_closures as check_closures
    from kermack.analysis.compare import compare as compare
    from kermack.analysis.control import control as control
    from kermack.analysis.equilibria import equilibria as equilibria
    from kermack.analysis.final_size import final_size as final_size
    from kermack.analysis.final_size_distribution import (
        final_size_distribution as final_size_distribution,
    )
    from kermack.analysis.generation_time import generation_time as generation_time
    from kermack.analysis.impact import impact as impact
    from kermack.analysis.outbreak import outbreak_probability as outbreak_probability
    from kermack.analysis.persistence import persistence as persistence
    from kermack.analysis.regimes import regime_map as regime_map
    from kermack.analysis.reproduction import r0 as r0
    from kermack.analysis.sweep import sweep as sweep
    from kermack.analysis.threshold import threshold as threshold
    from kermack.analysis.trajectory import solve as solve
    from kermack.analysis.uncertainty import uncertainty as uncertainty
    from kermack.errors import ComputationError as ComputationError
    from kermack.errors import InputError as InputError
    from kermack.errors import KermackError as KermackError
    from kermack.errors import NotApplicable as NotApplicable
    from kermack.files.examples import copy_example as copy_example
    from kermack.files.examples import list_examples as list_examples
    from kermack.files.load import load as load
    from kermack.files.saved_fit import load_fit as load_fit
    from kermack.files.sbml import to_sbml as to_sbml
    from kermack.fitting.fit import fit as fit
    from kermack.formats.graph_sources import read_graph as read_graph
    from kermack.model.interventions import Intervention as Intervention
    from kermack.model.model import Model as Model
    from kermack.populations.combined.population import Combined as Combined
    from kermack.populations.groups.population import Groups as Groups
    from kermack.populations.heterogeneous.population import Heterogeneous as Heterogeneous
    from kermack.populations.heterogeneous.remaining import (
        remaining_susceptibility as remaining_susceptibility,
    )
    from kermack.populations.heterogeneous.variance_curves import (
        final_size_by_variance as final_size_by_variance,
    )
    from kermack.populations.households.population import Households as Households
    from kermack.populations.network.generate import random_graph as random_graph
    from kermack.populations.network.population import Network as Network
    from kermack.populations.patches.population import Patches as Patches
    from kermack.populations.well_mixed.population import WellMixed as WellMixed
    from kermack.scenario import Scenario as Scenario
    from kermack.simulation.simulate import simulate as simulate
    from kermack.simulation.storage import load_ensemble as load_ensemble
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOME_OF:
            raise AttributeError(f"module 'kermack' has no attribute '{name}'")
        value = getattr(importlib.import_module(f"kermack.{_HOME_OF[name]}"), name)
        globals()[name] = value
        return value


def __dir__() -> list[str]:
    return list(__all__)
