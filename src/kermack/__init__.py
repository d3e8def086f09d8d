"""Write the disease once. Put it in any population. Ask any question.

The names in `__all__` are the public API; every submodule is private. Each name is imported on
first use, so that `import kermack` is instant.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ("KermackError", "InputError", "NotApplicable", "ComputationError"),
    "model.model": ("Model",),
    "scenario": ("Scenario",),
    "populations.well_mixed.population": ("WellMixed",),
    "analysis.analyze": ("analyze",),
    "analysis.reproduction": ("r0",),
    "analysis.equilibria": ("equilibria",),
    "analysis.final_size": ("final_size",),
    "analysis.threshold": ("threshold",),
    "analysis.trajectory": ("solve",),
    "files.load": ("load",),
    "files.sbml": ("to_sbml",),
    "files.examples": ("list_examples", "copy_example"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)  # noqa: PLE0605

if TYPE_CHECKING:
    from kermack.analysis.analyze import analyze as analyze
    from kermack.analysis.equilibria import equilibria as equilibria
    from kermack.analysis.final_size import final_size as final_size
    from kermack.analysis.reproduction import r0 as r0
    from kermack.analysis.threshold import threshold as threshold
    from kermack.analysis.trajectory import solve as solve
    from kermack.errors import ComputationError as ComputationError
    from kermack.errors import InputError as InputError
    from kermack.errors import KermackError as KermackError
    from kermack.errors import NotApplicable as NotApplicable
    from kermack.files.examples import copy_example as copy_example
    from kermack.files.examples import list_examples as list_examples
    from kermack.files.load import load as load
    from kermack.files.sbml import to_sbml as to_sbml
    from kermack.model.model import Model as Model
    from kermack.populations.well_mixed.population import WellMixed as WellMixed
    from kermack.scenario import Scenario as Scenario
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOME_OF:
            raise AttributeError(f"module 'kermack' has no attribute '{name}'")
        value = getattr(importlib.import_module(f"kermack.{_HOME_OF[name]}"), name)
        globals()[name] = value
        return value


def __dir__() -> list[str]:
    return list(__all__)
