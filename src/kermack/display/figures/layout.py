"""Where the boxes, arrows and labels of a flow diagram go. Lengths are in inches."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kermack.model.flows import joined
from kermack.model.model import Model

_ALONG = np.linspace(0, 1, 81)[:, None]
_STUB = 0.36  # the length of an arrow for births or deaths


@dataclass(frozen=True)
class Box:
    centre: np.ndarray
    half: np.ndarray  # of the width and the height

    def holds(self, points: np.ndarray, margin: float | np.ndarray) -> np.ndarray:
        return np.all(np.abs(points - self.centre) < self.half + margin, axis=-1)

    @property
    def corners(self) -> np.ndarray:
        return np.array([self.centre - self.half, self.centre + self.half])


def grid(model: Model) -> dict[str, tuple[int, float]]:
    """A column and a row for each compartment: disease runs to the right, populations down."""
    edges: dict[str, list[str]] = {name: [] for name in model.compartments}
    infections = model.roles.infections
    for index in sorted(range(len(model.flows)), key=lambda index: index not in infections):
        flow = model.flows[index]
        if flow.source and flow.target and flow.target not in edges[flow.source]:
            edges[flow.source].append(flow.target)
    cells: dict[str, tuple[int, float]] = {}
    top = 0.0
    for group in joined(model.compartments, model.flows):
        order = sorted(group, key=lambda name: name not in model.roles.susceptible)
        columns = _columns(order, edges, set(model.roles.susceptible), set(model.roles.infected))
        if len(group) == 1:  # a reservoir goes under whoever sheds into it
            columns[group[0]] = _shedder_column(model, group[0], cells)
        rows = _rows(columns, edges)
        low = min(rows.values())
        cells |= {name: (columns[name], top + rows[name] - low) for name in group}
        top += max(rows.values()) - low + 1.0
    return cells


def _shedder_column(model: Model, name: str, cells: dict[str, tuple[int, float]]) -> int:
    feeding = [flow.rate for flow in model.flows if name in flow.gains]
    drivers = {symbol.name for rate in feeding for symbol in rate.free_symbols} & cells.keys()
    return max((cells[driver][0] for driver in drivers & set(model.roles.infected)), default=0)


def _columns(
    order: list[str], edges: dict[str, list[str]], susceptible: set[str], infected: set[str]
) -> dict[str, int]:
    """The number of steps from the start. Pools that only exchange people share a column."""
    columns: dict[str, int] = {}
    for start in order:
        if start in columns:
            continue
        columns[start] = 0
        frontier = [start]
        while frontier:
            name = frontier.pop(0)
            for target in edges[name]:
                if target not in columns:
                    beside = {name, target} <= susceptible and not columns[name]
                    columns[target] = columns[name] + (not beside)
                    frontier.insert(0 if beside else len(frontier), target)
    # Those who have left the infection for good stand to the right of all who lead to them.
    for name in order:
        if name not in infected and name not in susceptible:
            before = [columns[s] for s in order if name in edges[s] and s in infected]
            columns[name] = max([columns[name], *[column + 1 for column in before]])
    used = sorted(set(columns.values()))
    return {name: used.index(column) for name, column in columns.items()}


def _rows(columns: dict[str, int], edges: dict[str, list[str]]) -> dict[str, float]:
    """Each column in the order of its neighbours to the left, centred."""
    rows: dict[str, float] = {}
    for column in range(max(columns.values()) + 1):
        names = [name for name in columns if columns[name] == column]
        pull = {n: np.mean([rows[s] for s in rows if n in edges[s]] or [0.0]) for n in names}
        for k, name in enumerate(sorted(names, key=pull.__getitem__)):
            rows[name] = k - (len(names) - 1) / 2
    return rows


class Canvas:
    """Adds one thing after another, each where it gets least in the way of those before."""

    def __init__(self, boxes: Sequence[Box]) -> None:
        self._boxes = list(boxes)
        self._labels: list[Box] = []
        self._ink = np.empty((0, 2))

    def arrow(self, start: Box, end: Box, *, paired: bool = False) -> np.ndarray:
        """Points along a curve from one box to another. A `paired` one leaves room for its twin."""
        step = end.centre - start.centre
        length = float(np.hypot(*step))
        side = np.array([-step[1], step[0]]) / length
        bends = [0.0] * (not paired) + [s * b for b in (0.42, 0.9, 1.4, 2.1) for s in (1, -1)]
        curves = []
        for bend in bends:
            control = start.centre + step / 2 + side * bend
            curve = (1 - _ALONG) ** 2 * start.centre + _ALONG**2 * end.centre
            curve += 2 * _ALONG * (1 - _ALONG) * control
            outside = curve[~start.holds(curve, 0.03) & ~end.holds(curve, 0.04)]
            if len(outside) > 2:
                curves.append((self._cost(outside, start, end) + 3 * abs(bend), outside))
        return self._inked(min(curves, key=lambda curve: curve[0])[1])

    def stub(self, box: Box, *, inward: bool) -> np.ndarray:
        """A short arrow from nowhere, or to nowhere."""
        angles = (180, 90, 135, 45, 225, 270) if inward else (270, 90, 0, 315, 225, 45, 135, 180)
        lines = []
        for rank, angle in enumerate(angles):
            way = np.array([math.cos(math.radians(angle)), math.sin(math.radians(angle))])
            edge = float(np.min((box.half + 0.03) / np.maximum(np.abs(way), 1e-9)))
            line = box.centre + way * (edge + _STUB * _ALONG[::4])
            lines.append((self._cost(line, box) + rank, line))
        line = min(lines, key=lambda line: line[0])[1]
        return self._inked(line[::-1] if inward else line)

    def label(self, curve: np.ndarray, half: np.ndarray, tip: int | None = None) -> np.ndarray:
        """The centre of a label beside the curve, or else beyond its free end, `tip`."""
        spots = []
        if tip is not None:
            way = curve[tip] - curve[len(curve) // 2]
            way /= np.hypot(*way)
            spots.append(curve[tip] + way * (np.min(half / (np.abs(way) + 1e-9)) + 0.05))
        for share in (0.5, 0.38, 0.62, 0.26, 0.74, 0.15):
            k = min(int(share * len(curve)), len(curve) - 2)
            way = curve[k + 1] - curve[k]
            side = np.array([-way[1], way[0]]) / np.hypot(*way)
            bulge = side @ (curve[k] - (curve[0] + curve[-1]) / 2)
            side *= np.sign(bulge) if abs(bulge) > 0.01 else 1 if side[1] >= 0 else -1
            reach = float(np.abs(side) @ half) + 0.035
            spots += [curve[k] + side * reach, curve[k] - side * reach]

        foreign = self._ink[~np.isin(self._ink @ [1, 1j], curve @ [1, 1j])]

        def cost(rank: int) -> float:
            spot = Box(spots[rank], half)
            others = [*self._boxes, *self._labels]
            covered = sum(bool(spot.holds(o.centre, o.half + 0.02)) for o in others)
            crossed = spot.holds(self._ink, 0.0).sum() + 0.3 * spot.holds(foreign, 0.1).sum()
            return float(100 * covered + crossed + 0.2 * rank)

        best = spots[min(range(len(spots)), key=cost)]
        self._labels.append(Box(best, half))
        return best

    def bounds(self) -> np.ndarray:
        points = np.vstack([self._ink, *[box.corners for box in self._boxes + self._labels]])
        return np.array([points.min(axis=0) - 0.1, points.max(axis=0) + 0.1])

    def _cost(self, curve: np.ndarray, *ends: Box) -> float:
        others = [box for box in self._boxes if not any(box is end for end in ends)]
        through = sum(bool(box.holds(curve, 0.1).any()) for box in others)
        low, high = curve.min(axis=0) - 0.1, curve.max(axis=0) + 0.1
        near = self._ink[np.all((self._ink > low) & (self._ink < high), axis=1)][::2]
        if not len(near):
            return 100.0 * through
        gaps = np.abs(curve[:, None] - near).max(axis=2).min(axis=1)
        return float(100 * through + 30 * np.mean(gaps < 0.08))

    def _inked(self, curve: np.ndarray) -> np.ndarray:
        self._ink = np.vstack([self._ink, curve])
        return curve
