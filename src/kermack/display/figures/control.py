"""What has to change, and the migration links that matter most."""

from __future__ import annotations

from typing import TYPE_CHECKING

from kermack.analysis.control import Control
from kermack.display.figures import style
from kermack.display.text.control import largest_changes, symbol
from kermack.display.words import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = 12


@style.drawing
def draw(result: Control, ax: Axes | None = None) -> Axes:
    parts = [_changes] * bool(result.parameters) + [_links] * (result._links is not None)
    made = style.panels(ax, len(parts) or 1, columns=1)
    for part, panel in zip(parts, made, strict=False):
        part(result, panel)
    return made[0]


def _changes(result: Control, ax: Axes) -> None:
    names = largest_changes(result, _SHOWN)
    for row, name in enumerate(names):
        low, high = result.bounds[name]
        values = (result.before[name], result.parameters[name])
        before, after = ((value - low) / (high - low or 1.0) for value in values)
        ax.plot([0, 1], [row, row], color=style.PALE, linewidth=6, zorder=1)
        ax.plot([before, after], [row, row], color=style.BLUE, zorder=2)
        ax.plot(before, row, "o", color=style.GREY, markersize=9, label=None if row else "now")
        ax.plot(after, row, "o", color=style.BLUE, label=None if row else "after")
    labels = [
        f"{n}: {number(result.before[n], 3)} → {number(result.parameters[n], 3)}" for n in names
    ]
    _rows(ax, labels)
    ax.set_xticks([0, 1], ["lowest allowed", "highest allowed"])
    if result.r0 is None:
        style.title(ax, f"Growth rate {number(result.growth_rate)}")
    else:
        name = symbol(result).replace("R0", "R₀")
        missed = f", short of {number(result.target)}" if result.reached is False else ""
        style.title(ax, f"{name} from {number(result.r0_before)} to {number(result.r0)}{missed}")
    style.legend(ax)


def _links(result: Control, ax: Axes) -> None:
    assert result._links is not None
    rows = [row for row in result._links.rows(_SHOWN) if row["elasticity"]]
    if not rows:
        style.message(ax, "A small change in migration has no effect on R₀.")
        return
    effects = [row["elasticity"] for row in rows]
    ax.barh(range(len(rows)), effects, color=[style.RED if e > 0 else style.BLUE for e in effects])
    ax.axvline(0, color=style.INK, linewidth=0.8)
    _rows(ax, [f"{row['key']}: {row['source']} → {row['target']}" for row in rows])
    ax.set_xlabel("% change in R₀ for 1% more migration")
    style.title(ax, "Migration links")


def _rows(ax: Axes, labels: list[str]) -> None:
    ax.set_yticks(range(len(labels)), [style.text(label) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
