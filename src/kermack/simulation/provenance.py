"""What a saved result says about the scenario that it came from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kermack.result import plain
from kermack.scenario import Scenario


def provenance(scenario: Scenario) -> dict[str, Any]:
    """`source` is the text of the file, and `changes` what was set after it was read."""
    model = scenario.model
    return {
        "title": scenario.title,
        "model": model.text if model.text is not None else repr(model),
        "parameters": _as_data(scenario.parameters),
        "initial": _as_data(scenario.initial),
        "population": scenario.population.kind,
        "source": scenario._source,
        "changes": _as_data(scenario._changes),
    }


def _as_data(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_data(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return plain(value)
    if isinstance(value, np.ndarray | np.generic):
        return _as_data(value.tolist())
    return _as_data(value.to_dict()) if hasattr(value, "to_dict") else str(value)
