"""Matplotlib's own options for any figure, and several results on one set of axes.

A result is drawn as usual. What it added in one colour is one series, which is then restyled.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import is_color_like, to_hex, to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle, StepPatch

from kermack.errors import InputError

OPTIONS = ("label", "color", "linestyle", "linewidth", "alpha")
ALIASES = {"c": "color", "ls": "linestyle", "lw": "linewidth"}
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
_ALIKE = 0.25  # a distance in red, green and blue
_DARK = 0x40  # a grey below this is ink; one above it is a guide


class Overlay:
    """It remembers what `ax` holds before a result is drawn."""

    def __init__(self, ax: Axes | None, look: Mapping[str, Any]) -> None:
        self._is_users, self._look = (
            ax is not None,
            {k: v for k, v in look.items() if v is not None},
        )
        if not is_color_like(self._look.get("color", "k")):
            raise InputError(
                f"{look['color']!r} is not a colour", 'Give one such as "red" or "C1".'
            )
        self._old = ax.get_children() if ax else []
        self._limits = (ax.get_xlim(), ax.get_ylim()) if ax and ax.has_data() else None
        self._entries = _entries(ax) if ax else []

    def finish(self, main: Axes) -> None:
        if not (self._is_users or self._look):
            return
        every = [main] if self._is_users else main.figure.axes
        if not any([self._restyle(ax) for ax in every]) and self._look:  # noqa: C419
            raise InputError(
                f"this panel has no curve or bar for {' and '.join(self._look)}",
                "Leave that out, or choose another panel.",
            )
        if self._limits:
            scales = [each for each in main.child_axes if hasattr(each, "set_functions")]
            for each in scales if scales[1:] else ():  # each holds for one result only
                each.remove()
            main.set_xlim(_spanning(self._limits[0], main.get_xlim(), main.get_xscale()))
            main.set_ylim(_spanning(self._limits[1], main.get_ylim(), main.get_yscale()))

    def _restyle(self, ax: Axes) -> bool:
        look, series = dict(self._look), _series(ax, self._old)
        label, colour = look.pop("label", None), look.pop("color", None)
        if self._is_users and label is not None and series:
            colour = colour or _next_colour(ax, self._old)
        takes_turns = self._is_users and (self._limits is not None or len(series) == 1)
        curves = [[each for each in artists if _is_curve(each)] for artists in series]
        # Dashes may have a meaning already, such as an unstable branch.
        may_dash = colour and all(each.get_linestyle() == "-" for own in curves for each in own)
        listed, entries = dict(_entries(ax)), []
        for k, (artists, lines) in enumerate(zip(series, curves, strict=True)):
            own = colour or (_next_colour(ax, self._old) if takes_turns else None)
            for each in artists if own else ():
                each.set_color(own)
            for each in lines:
                each.set(**({"linestyle": _DASHES[k % len(_DASHES)]} if may_dash else {}) | look)
            for each in artists if not lines and (self._limits or "alpha" in look) else ():
                each.set_alpha(look.get("alpha", 0.6 * (each.get_alpha() or 1.0)))
            named = [each for each in artists if listed.pop(each.get_label(), None)]
            if label is not None and len(series) == 1 and len(named) < 2:
                for each in named:
                    each.set_label("_")
                (named := (lines or artists)[:1])[0].set_label(str(label))
            elif label is not None:
                for each in named:
                    each.set_label(f"{label}: {each.get_label()}")
            entries += [(each.get_label(), each) for each in named]
        entries += [pair for pair in listed.items() if pair[0] not in dict(self._entries)]
        if (self._look or takes_turns) and (entries := self._entries + entries):
            ax.legend(
                [pair[1] for pair in entries], [pair[0] for pair in entries], fontsize="small"
            )
        return bool(series)


def _is_curve(artist: Any) -> bool:
    return isinstance(artist, Line2D) and artist.get_linestyle() != "None"


def _spanning(old: tuple[float, float], new: tuple[float, float], scale: str) -> Any:
    ends = [end for end in (*old, *new) if end > 0 or scale != "log"]
    return (max(ends), min(ends)) if new[0] > new[1] else (min(ends), max(ends))


def _entries(ax: Axes) -> list[tuple[str, Any]]:
    """The legend's texts and handles, and whatever else is labelled."""
    listed: list[tuple[str, Any]] = []
    if legend := ax.get_legend():
        listed += zip(
            [t.get_text() for t in legend.get_texts()], legend.legend_handles, strict=True
        )
    handles, texts = ax.get_legend_handles_labels()
    return listed + [
        pair for pair in zip(texts, handles, strict=True) if pair[0] not in dict(listed)
    ]


def _colour(artist: Any, ax: Axes) -> str | None:
    """Of a curve, a band or a bar. None for all else, such as a shaded period."""
    if isinstance(artist, Line2D):
        is_data = artist.get_transform() is ax.transData and np.size(artist.get_xdata())
        return to_hex(artist.get_color()) if is_data else None
    if isinstance(artist, PolyCollection) and artist.get_array() is None:
        is_data = artist.get_transform() is ax.transData and len(artist.get_facecolor())
        return to_hex(artist.get_facecolor()[0]) if is_data else None  # type: ignore[arg-type]
    if isinstance(artist, Rectangle | StepPatch) and artist.get_data_transform() is ax.transData:
        return to_hex(artist.get_facecolor() if artist.get_fill() else artist.get_edgecolor())
    return None


def _series(ax: Axes, old: list[Any]) -> list[list[Any]]:
    """Ink marks points and sets a reference beside colours, and is a series only without them."""
    coloured: dict[str, list[Any]] = {}
    ink, known = [], set(map(id, old))
    for artist in ax.get_children():
        if id(artist) not in known and (colour := _colour(artist, ax)):
            if colour[1:3] * 3 != colour[1:]:
                coloured.setdefault(colour, []).append(artist)
            elif int(colour[1:3], 16) < _DARK:
                ink.append(artist)
    return list(coloured.values()) or [ink] * bool(ink)


def _next_colour(ax: Axes, old: list[Any]) -> Any:
    """From the axes' own cycle, passing over those that look like one in use."""
    used = [to_rgb(colour) for colour in {_colour(artist, ax) for artist in old} if colour]
    for _ in range(2 * len(used) + 1):
        (line,) = ax.plot([], [])
        line.remove()
        if all(math.dist(to_rgb(line.get_color()), other) > _ALIKE for other in used):
            break
    return line.get_color()
