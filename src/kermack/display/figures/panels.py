"""A result offers several panels. Its figure shows the usual ones, or those that are asked for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes

from kermack.display.figures import style
from kermack.errors import InputError, KermackError, listing, unknown

Choice = str | Sequence[str] | None
_MOST_USUAL = 6
_TAKERS = {
    "compartments": ("course",),
    "log": ("course", "infected"),
    "plane": ("phase",),
}


@dataclass(frozen=True)
class Panel:
    """`caption` says how to read it, and `draw` may return more words or raise NotApplicable."""

    name: str
    title: str
    caption: str
    draw: Callable[[Axes], object]
    usual: bool = True

    def on(self, ax: Axes) -> str:
        """Draws it and returns its caption."""
        style.title(ax, self.title)
        added = self.draw(ax)
        return f"{self.caption} {added}" if isinstance(added, str) else self.caption


def arrange(
    offered: Sequence[Panel], ax: Axes | None, choice: Choice, heading: str, **given: object
) -> Axes:
    """Draws the chosen panels and returns the axes of the first. Given axes take just one.

    Each option that was `given` has to be used by one of them.
    """
    by_name = {panel.name: panel for panel in offered}
    names = [choice] if isinstance(choice, str) else list(choice or ())
    for name in names:
        if name not in by_name:
            raise unknown("panel", str(name), by_name)
    if ax is not None and len(names) > 1:
        raise InputError("one set of axes holds one panel", "Name one, or leave out ax.")
    usual = [panel for panel in offered if panel.usual][:_MOST_USUAL] or offered[:1]
    chosen = [by_name[name] for name in names] or usual
    drawn = {panel.name for panel in chosen[: None if ax is None else 1]}
    for option, value in given.items():
        if value and drawn.isdisjoint(takers := _TAKERS[option]):
            raise InputError(
                f"{option} has no effect on the panel {listing(sorted(drawn))}",
                f"Leave it out, or choose {' or '.join(n for n in takers if n in by_name)}.",
            )
    columns = 2 if len(chosen) in (2, 4) else 3
    made = style.panels(ax, len(chosen), columns=columns)
    for panel, axes in zip(chosen, made, strict=False):
        try:
            panel.on(axes)
        except KermackError as error:
            if names:
                raise
            axes.clear()
            style.title(axes, panel.title)
            style.message(axes, f"Not drawn: {error.reason}")
    if heading and len(made) > 1:
        words = style.text(heading, 48 * columns)
        made[0].figure.suptitle(words, x=0.008, ha="left", fontweight="bold", fontsize=11)
    return made[0]
