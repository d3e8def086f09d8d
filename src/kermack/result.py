"""What every result can do: turn into JSON, print as words and draw itself."""

from __future__ import annotations

import importlib
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from kermack.errors import KermackError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Drawable:
    """Subclasses name their `topic`.

    The display layer sits above them, so it is looked up by topic when it is first needed:
    `display/figures/<topic>.py` has `draw(subject, ax)`, and for a result
    `display/text/<topic>.py` has `describe(result)`.
    """

    topic: ClassVar[str]

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw with Matplotlib, on `ax` or in a new figure, and return the main axes."""
        return display(f"figures.{self.topic}").draw(self, ax, **options)

    def _repr_html_(self) -> str:
        return str(display("notebook").render(self))


class Result(Drawable):
    """Subclasses are frozen dataclasses, with `repr=False`."""

    def __post_init__(self) -> None:
        """`notes` go on to say how the scenario's files were read."""
        own = vars(self)
        if "notes" in own and (scenario := own.get("_scenario")):
            with suppress(KermackError):  # as where parameters have no value
                own["notes"] = tuple(dict.fromkeys([*own["notes"], *scenario._system.notes]))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `--json` prints it."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(display(f"text.{self.topic}").describe(self))


def display(module: str) -> Any:
    """A module of the display layer, which lower layers may not import."""
    return importlib.import_module(f"kermack.display.{module}")


def plain(value: Any) -> Any:
    """`value` as JSON data. Numbers that are not finite become None."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, complex):
        return {"re": plain(value.real), "im": plain(value.imag)}
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind == "f" and np.isfinite(value).all()
        return value.tolist() if finite else plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.to_dict()
