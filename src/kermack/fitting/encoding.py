"""Values as JSON that reads back as it was: arrays, tuples, dates and infinities included."""

from __future__ import annotations

import os
from collections.abc import Mapping
from datetime import date, datetime
from typing import Any

import numpy as np

from kermack.formats.reference import FileReference


def encoded(value: Any) -> Any:
    """Each JSON object has one key, which names its type. Other types become their text."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": [value.dtype.name, value.tolist()]}
    if isinstance(value, FileReference):
        return encoded({**value.options, "file": os.path.abspath(value.path)})
    if isinstance(value, Mapping):
        return {"mapping": [[encoded(key), encoded(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple | np.ndarray):
        items = [*map(encoded, value)]
        return {"tuple": items} if isinstance(value, tuple) else items
    return {"date": value.isoformat()} if isinstance(value, date) else str(value)


def decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [*map(decoded, value)]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    return _READERS[kind](content)


_READERS: dict[str, Any] = {
    "array": lambda content: np.array(content[1], dtype=content[0]),
    "mapping": lambda content: {decoded(key): decoded(item) for key, item in content},
    "tuple": lambda content: tuple(decoded(content)),
    "date": datetime.fromisoformat,
}
