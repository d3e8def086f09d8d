"""The flow diagram: a box for each compartment and an arrow for each flow."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from kermack.display import written
from kermack.display.figures import style
from kermack.display.figures.layout import Box, Canvas, grid
from kermack.display.typeset import is_longer
from kermack.errors import NotApplicable
from kermack.model.model import Model
from kermack.scenario import Scenario

MAX_BOXES, MAX_ARROWS = 80, 240
_LONGEST_LABEL = 22
_LETTER = 0.078  # inches, at the labels' size
_LINE = 0.17


@dataclass
class _Arrow:
    source: str | None
    target: str | None
    flows: list[int]
    infects: bool
    label: str = ""


@style.drawing
def draw(subject: Model | Scenario, ax: Axes | None = None, *, rates: bool = True) -> Axes:
    """With `rates`, each arrow shows its rate, or a number for a key if that is long."""
    model = subject.model if isinstance(subject, Scenario) else subject
    return diagram(model, ax, rates=rates)[0]


def diagram(
    model: Model, ax: Axes | None, *, rates: bool = True, key: bool = True
) -> tuple[Axes, str]:
    """The axes, and what a caption has to explain."""
    arrows = _arrows(model)
    if len(model.compartments) > MAX_BOXES or len(arrows) > MAX_ARROWS:
        raise NotApplicable(
            f"a diagram of {len(model.compartments):,} compartments and {len(arrows):,} arrows "
            "could not be read",
            f"The limits are {MAX_BOXES} compartments and {MAX_ARROWS} arrows.",
        )
    lines = _label(model, arrows) if rates else []
    names = {name: _wrapped(name) for name in model.compartments}
    boxes = _boxes(model, names, arrows)
    canvas = Canvas(list(boxes.values()))
    curves = _route(canvas, boxes, arrows)
    links = _links(model, canvas, boxes, arrows, curves)
    spots = {
        k: canvas.label(
            curves[k],
            np.array([_LETTER * len(arrow.label) / 2, 0.075]),
            0 if not arrow.source else -1 if not arrow.target else None,
        )
        for k, arrow in enumerate(arrows)
        if arrow.label
    }
    low, high = canvas.bounds()
    columns = _key_columns(lines if key else [], high[0] - low[0])
    key_top = low[1] - 0.05
    if columns:
        low[1] -= 0.15 + _LINE * len(columns[0][1])
        high[0] = max(high[0], low[0] + columns[-1][0] + 0.068 * max(map(len, columns[-1][1])))

    ax, scale = _fitted(ax, low, high)
    for name, box in boxes.items():
        _draw_box(ax, box, names[name], _colour(model, name), scale)
    for link in links:
        ax.plot(*link.T, color=style.RED, linewidth=scale, linestyle=":", zorder=1)
    for k, arrow in enumerate(arrows):
        vital = not (arrow.source and arrow.target)
        colour = style.RED if arrow.infects else style.GREY if vital else style.INK
        _draw_arrow(ax, curves[k], colour, scale, (1.7 if arrow.infects else 1.0) * scale)
        if k in spots:
            look: dict[str, Any] = {
                "ha": "center",
                "va": "center",
                "fontsize": 9 * scale,
                "zorder": 4,
            }
            x, y = spots[k]
            ax.text(x, y, style.text(arrow.label, 60), color=style.INK, **look)
    for left, column in columns:
        for row, line in enumerate(column):
            where = (low[0] + 0.1 + left, key_top - _LINE * row)
            ax.text(*where, style.text(line, 200), fontsize=8 * scale, va="top", color=style.INK)
    explained = ["Dotted lines lead from the infectious to what they cause elsewhere."] * bool(
        links
    )
    explained += ["A number stands for a long rate in the list of flows."] * bool(lines)
    return ax, " ".join(explained)


def _arrows(model: Model) -> list[_Arrow]:
    """Flows with the same ends share an arrow."""
    found: dict[tuple[str | None, str | None, bool], _Arrow] = {}
    for index, flow in enumerate(model.flows):
        losses = [name for name, step in flow.changes if step < 0]
        ends = [(flow.source, flow.target)] if flow.changes else []
        ends += [(None, name) for name in flow.gains[1:]] + [(name, None) for name in losses[1:]]
        for rank, (source, target) in enumerate(ends):
            infects = not rank and index in (*model.roles.infections, *model.roles.new_infections)
            arrow = found.setdefault((source, target, infects), _Arrow(source, target, [], infects))
            arrow.flows.append(index)
    return list(found.values())


def _label(model: Model, arrows: list[_Arrow]) -> list[str]:
    """Labels the arrows, and returns the key to those that got numbers."""
    typeset = written.typesetter(model)
    texts = [
        "(too long to show)" if is_longer(rate, 400) else typeset(rate).text
        for rate in written.rates(model)
    ]
    for k, wait in model.waits.items():
        share = model.written.flows[k].wait.share  # type: ignore[union-attr]
        texts[k] = f"after {wait.text}" + f" : {typeset(share).text}" * (share != 1)
    whole = [" + ".join(texts[k] for k in arrow.flows) for arrow in arrows]
    crowded = len(arrows) > 30 or sum(len(t) > _LONGEST_LABEL for t in whole) > len(arrows) / 3
    numbered: set[int] = set()
    for arrow, label in zip(arrows, whole, strict=True):
        arrow.label = label
        if crowded or len(label) > _LONGEST_LABEL:
            arrow.label = style.shortened(f"({', '.join(str(k + 1) for k in arrow.flows)})", 16)
            numbered.update(arrow.flows)
    return [style.shortened(f"({k + 1}) {texts[k]}", 100) for k in sorted(numbered)]


def _key_columns(lines: list[str], width: float) -> list[tuple[float, list[str]]]:
    """Each column's distance from the left, and its lines."""
    if not lines:
        return []
    each = 0.068 * max(map(len, lines)) + 0.2
    rows = -(-len(lines) // max(1, int(width / each)))
    return [(each * k, lines[k * rows : (k + 1) * rows]) for k in range(-(-len(lines) // rows))]


def _wrapped(name: str) -> list[str]:
    """Long names break after their underscores."""
    pieces = textwrap.wrap(style.shortened(name, 64).replace("_", "_ "), 21)
    return [piece.replace("_ ", "_") for piece in pieces] if len(name) > 20 else [name]


def _boxes(model: Model, names: dict[str, list[str]], arrows: list[_Arrow]) -> dict[str, Box]:
    cells = grid(model)
    halves = {
        name: np.array([max(0.24, 0.044 * max(map(len, lines)) + 0.1), 0.11 + 0.085 * len(lines)])
        for name, lines in names.items()
    }
    count = max(column for column, _ in cells.values()) + 1
    widths = [max([halves[n][0] for n in cells if cells[n][0] == k] or [0.2]) for k in range(count)]
    gaps = [0.8 if len(arrows) <= 30 else 1.2] * count
    for arrow in arrows:
        if arrow.source and arrow.target:
            left, right = sorted([cells[arrow.source][0], cells[arrow.target][0]])
            if right == left + 1:
                gaps[left] = max(gaps[left], _LETTER * len(arrow.label) + 0.35)
    x = np.cumsum([0, *[widths[k] + gaps[k] + widths[k + 1] for k in range(count - 1)]])
    vital = any(not (arrow.source and arrow.target) for arrow in arrows)
    height = 2 * max(half[1] for half in halves.values()) + (1.0 if vital else 0.65)
    return {
        name: Box(np.array([x[column], -row * height]), halves[name])
        for name, (column, row) in cells.items()
    }


def _route(canvas: Canvas, boxes: dict[str, Box], arrows: list[_Arrow]) -> dict[int, np.ndarray]:
    """Short arrows first, since they have the least choice; births and deaths last."""
    between = {k: (a.source, a.target) for k, a in enumerate(arrows) if a.source and a.target}
    lengths = {k: np.hypot(*boxes[s].centre - boxes[t].centre) for k, (s, t) in between.items()}
    curves = {}
    for k in sorted(between, key=lengths.__getitem__):
        source, target = between[k]
        paired = (target, source) in between.values()
        curves[k] = canvas.arrow(boxes[source], boxes[target], paired=paired)
    for k, arrow in enumerate(arrows):
        if k not in between:
            box = boxes[arrow.source or arrow.target or ""]
            curves[k] = canvas.stub(box, inward=not arrow.source)
    return curves


def _links(
    model: Model,
    canvas: Canvas,
    boxes: dict[str, Box],
    arrows: list[_Arrow],
    curves: dict[int, np.ndarray],
) -> list[np.ndarray]:
    """From the infectious to what they cause in another population, as vectors do."""
    roles = model.roles
    empty = {sympy.Symbol(name): sympy.S.Zero for name in roles.infected}
    pairs = []
    for k, arrow in enumerate(arrows):
        if not (arrow.infects or (not arrow.source and arrow.target in roles.infected)):
            continue
        home = next((group for group in roles.populations if arrow.target in group), ())
        rate = sympy.Add(*[model.flows[index].rate for index in arrow.flows])
        for state in sorted(rate.free_symbols & empty.keys(), key=str):
            alone = rate.xreplace({other: 0 for other in empty if other != state})
            if state.name not in home and alone != 0:
                pairs.append((boxes[state.name], curves[k][len(curves[k]) // 2]))
    if len(pairs) > 8:
        return []
    return [canvas.arrow(box, Box(point, np.full(2, -0.03))) for box, point in pairs]


def _fitted(ax: Axes | None, low: np.ndarray, high: np.ndarray) -> tuple[Axes, float]:
    """The axes, and the factor by which the diagram shrinks to fit them."""
    size = high - low
    if ax is None:
        scale = min(1.0, 20 / size.max())
        ax = style.axes(None, (size[0] * scale + 0.1, size[1] * scale + 0.1))
    else:
        room = np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) / ax.figure.dpi
        scale = float(min(1.25, *(room / size)))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return ax, scale


def _colour(model: Model, name: str) -> str:
    if name in model.roles.infected:
        return style.RED
    return style.BLUE if name in model.roles.susceptible else style.GREY


def _draw_box(ax: Axes, box: Box, lines: list[str], colour: str, scale: float) -> None:
    shape = FancyBboxPatch(
        tuple(box.corners[0]),
        2 * box.half[0],
        2 * box.half[1],
        boxstyle="round,pad=0,rounding_size=0.07",
        facecolor=tuple(0.86 + 0.14 * part for part in to_rgba(colour)[:3]),
        edgecolor=colour,
        linewidth=1.2 * scale,
        zorder=3,
    )
    ax.add_patch(shape)
    size = 12 if len(lines[0]) <= 3 and len(lines) == 1 else 9.5
    look: dict[str, Any] = {"ha": "center", "va": "center_baseline", "color": style.INK}
    if len(lines) > 1:
        look["va"] = "center"
    x, y = box.centre
    ax.text(x, y, "\n".join(map(style.text, lines)), fontsize=size * scale, zorder=4, **look)


def _draw_arrow(ax: Axes, curve: np.ndarray, colour: str, scale: float, width: float) -> None:
    # One quadratic piece through the curve's ends and middle, so that the head is cut cleanly.
    middle = (curve[(len(curve) - 1) // 2] + curve[len(curve) // 2]) / 2
    points = [curve[0], 2 * middle - (curve[0] + curve[-1]) / 2, curve[-1]]
    path = Path(points, [Path.MOVETO, Path.CURVE3, Path.CURVE3])
    look: dict[str, Any] = {
        "mutation_scale": 11 * scale,
        "linewidth": width,
        "capstyle": "butt",
        "zorder": 2,
    }
    ax.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", color=colour, **look))
