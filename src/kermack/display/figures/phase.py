"""Phase portraits.

Streamlines and nullclines are drawn only where the two quantities shown move by themselves. Any
other system is projected: there curves may cross, and a field of directions would mislead.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from kermack.analysis.equilibria import Equilibrium
from kermack.analysis.trajectory import Trajectory
from kermack.display.figures import marks, style
from kermack.display.figures.plane import Plane
from kermack.display.words import number
from kermack.errors import InputError, NotApplicable, unknown
from kermack.model.flows import owner
from kermack.system.system import System

CAPTION = "Filled marks are stable equilibria."
_LINE = "The infected rise where the curve is above zero, and fall where it is below."
_PLANE = "Grey streamlines show all trajectories. On a nullcline its quantity stands still."
_PROJECTED = "The system has more dimensions than these two, so its trajectory may cross itself."
_GRID = 61
_STREAM = "#B4B4B4"


@dataclass(frozen=True)
class _Axis:
    name: str
    of: Callable[[np.ndarray], float]
    state: int | None  # if it is one state of the system, times `unit`
    unit: float = 1.0

    @property
    def label(self) -> str:
        return style.text(self.name, 48)


def portrait(
    ax: Axes,
    system: System,
    t: float,
    points: Sequence[Equilibrium],
    solution: Trajectory | None,
    plane: Sequence[str] | None = None,
) -> str:
    """Returns how to read it. `plane` names what goes across and up; rates are those at `t`."""
    if not np.any(system.initial) and not any(np.any(point._x) for point in points):
        raise NotApplicable("there is nobody in the population", "Give initial values.")
    anchor = max([point._x for point in points] + [system.initial], key=lambda x: bool(x.any()))
    axes = _choose(system, t, anchor, plane)
    states = [axis.state for axis in axes if axis.state is not None]
    closed = Plane.closed(system, t, anchor, states) if len(states) == len(axes) else None
    path = np.array([[axis.of(x) for axis in axes] for x in solution._states]) if solution else None
    spots = np.array([[axis.of(p._x) for axis in axes] for p in points]).reshape(-1, len(axes))
    if closed and len(axes) == 1:
        handles = _line(ax, closed, axes[0], spots, path)
    else:
        window = _window(points, spots, path, closed, axes)
        handles = _field(ax, closed, axes, window) if closed else []
        handles += _separatrices(ax, closed, axes, points, window) if closed else []
        handles += _path(ax, path, window) if path is not None else []
        ax.set(xlim=window[0], ylim=window[1], xlabel=axes[0].label, ylabel=axes[1].label)
        style.with_commas(ax.xaxis, window[0, 1])
        style.with_commas(ax.yaxis, window[1, 1])
        if system.r0_kind == "household":
            _explain_shares(ax, axes)
        if not closed:
            style.title(ax, "Phase portrait (a projection)")
    if closed and system.model.depends_on_time:
        style.title(ax, f"Phase portrait at t = {t:g}")
    handles += _mark(ax, points, spots)
    ax.locator_params(axis="x", nbins=3 if ax.get_xlim()[1] >= 1e6 else 5)
    style.legend_below(ax, handles)
    held = f" All but the trajectory holds the rates of t = {t:g}." * system.model.depends_on_time
    return (_PROJECTED if not closed else _PLANE if len(axes) == 2 else _LINE) + held


def _explain_shares(ax: Axes, axes: list[_Axis]) -> None:
    for side, axis in zip((ax.xaxis, ax.yaxis), axes, strict=True):
        if match := re.fullmatch(r"P_(\d+)", axis.name):
            side.set_label_text(f"{axis.name}: households with {match[1]} infected")


def _quantities(system: System) -> dict[str, _Axis]:
    """Whatever can go on an axis."""
    readers: dict[str, Callable[[np.ndarray], float]] = {
        name: lambda x, row=row: float(system.totals(x)[row].sum())  # type: ignore[misc]
        for name, row in system.named(np.eye(len(system.compartments), dtype=bool)).items()
    }

    def observed(x: np.ndarray) -> dict[str, np.ndarray]:
        return system.observables(np.zeros(1), x[None])

    for name in observed(system.initial):
        readers.setdefault(name, lambda x, n=name: float(observed(x)[n][0]))  # type: ignore[misc]
    if system.size > 60 or system.model.waits:
        return {name: _Axis(name, read, None) for name, read in readers.items()}
    for k in range(system.size):
        readers.setdefault(system.label(k), lambda x, k=k: float(x[k]))  # type: ignore[misc]
    return {name: _Axis(name, read, *_as_state(read, system)) for name, read in readers.items()}


def _as_state(read: Callable[[np.ndarray], float], system: System) -> tuple[int | None, float]:
    """The state of which a quantity is a fixed multiple, if there is one, and the multiple."""
    random = np.random.default_rng(0)
    x = random.uniform(0.1, 1, (3, system.size)) * (np.abs(system.initial).max() or 1.0)
    with np.errstate(all="ignore"):
        ratios = np.array([read(sample) for sample in x])[:, None] / x
    steady = np.flatnonzero(np.ptp(ratios, axis=0) < 1e-12 * np.abs(ratios[0]))
    return (int(steady[0]), float(ratios[0, steady[0]])) if len(steady) else (None, 1.0)


def _choose(
    system: System, t: float, anchor: np.ndarray, plane: Sequence[str] | None
) -> list[_Axis]:
    known = _quantities(system)
    if plane is not None:
        if isinstance(plane, str) or len(plane) != 2 or plane[0] == plane[1]:
            raise InputError("a plane needs two different names", 'For example: plane=("S", "I").')
        for name in plane:
            if name not in known:
                raise unknown("quantity", str(name), known)
        return [known[name] for name in plane]
    own: dict[int, _Axis] = {}
    for axis in known.values():
        if axis.state is not None:
            own.setdefault(axis.state, axis)
    infected = [k for k in system.infected.tolist() if k in own]
    pools = [known[name].state for name in system.model.plain.roles.susceptible]
    healthy = sorted(own.keys() - set(infected), key=lambda k: (k not in pools, k))
    choices: list[list[int]] = []
    if len(system.infected) == 2 == len(infected):
        choices = [infected]
    elif len(system.infected) == 1 == len(infected):
        choices = [[k, *infected] for k in healthy] + [infected]
        if Plane.closed(system, t, anchor, infected):
            choices = [infected]
    for choice in choices:
        if Plane.closed(system, t, anchor, choice):
            return [own[k] for k in choice]
    return _projection(system, known)


def _projection(system: System, known: dict[str, _Axis]) -> list[_Axis]:
    roles, compartments = system.model.plain.roles, system.model.plain.compartments
    groups = [group for group in roles.populations if len(group) > 1]
    hosts = [[name for name in group if name in roles.infected] for group in groups]
    hosts = [group for group in hosts if group]

    def total(names: Sequence[str], otherwise: str) -> _Axis:
        rows = np.isin([*map(owner, system.compartments)], names)
        written = " + ".join(names)
        name = written if len(written) <= 30 else otherwise
        return _Axis(name, lambda x: float(system.totals(x)[rows].sum()), None)

    if len(hosts) == 2:
        return [total(group, f"infected, from {group[0]}") for group in hosts]
    if not roles.infected or len(compartments) < 2:
        raise NotApplicable(
            "there are no two quantities to plot", "Name them with plane=(..., ...)."
        )
    pools = [name for name in roles.susceptible if name not in roles.infected]
    if len(pools) == 1 and len(compartments) == 2:  # S and I would lie on a line
        return [known[roles.infected[0]], _change(system)]
    pools = pools or [name for name in compartments if name not in roles.infected][:1]
    if not pools:
        return [known[name] for name in compartments[:2]]
    cases = hosts[0] if len(hosts) == 1 else roles.infected
    return [total(pools, "all susceptible"), total(cases, "all infected")]


def _change(system: System) -> _Axis:
    rows = system.infected_compartments
    return _Axis(
        f"change in {style.shortened(system.model.roles.infected[0], 20)} per unit time",
        lambda x: float(system.totals(system.rhs(0.0, x))[rows].sum()),
        None,
    )


def _window(
    points: Sequence[Equilibrium],
    spots: np.ndarray,
    path: np.ndarray | None,
    closed: Plane | None,
    axes: list[_Axis],
) -> np.ndarray:
    """Low and high for each axis. A far disease-free state is left out, to keep a spiral large."""
    endemic = spots[[point.kind == "endemic" for point in points]]
    near = np.vstack([endemic, *([path] if path is not None else [])])
    every = np.vstack([spots, near])
    if not len(every):
        raise NotApplicable("there is neither an equilibrium nor a trajectory", "Give some cases.")
    spiral = len(endemic) and path is not None and np.ptp(near[:, 0]) < 0.12 * np.ptp(every[:, 0])
    shown = near if spiral else every
    low, high = np.nanmin(shown, axis=0), np.nanmax(shown, axis=0)
    if closed and not spiral:
        limits = np.array([closed.limit(k) * axis.unit for k, axis in enumerate(axes)])
        high = np.where(high > 0, high, np.where(np.isfinite(limits), limits, high.max()))
        return np.column_stack([0 * low, np.minimum(1.5 * high, np.minimum(limits, 1e300))])
    margin = (0.15 if closed else 0.06) * np.where(high > low, high - low, np.abs(high) + 1.0)
    return np.column_stack(
        [np.where(low < 0, low - margin, np.maximum(low - margin, 0)), high + margin]
    )


def _field(ax: Axes, plane: Plane, axes: list[_Axis], window: np.ndarray) -> list[Any]:
    units = np.array([axis.unit for axis in axes])
    xs, ys = (np.linspace(low, high, _GRID) for low, high in window)
    # Just off the edges, where an invariant axis would make a rate exactly zero.
    inner = [np.clip(v, v[0] + 1e-6 * np.ptp(v), None) for v in (xs, ys)]
    nodes = np.array([(x, y) for y, x in itertools.product(inner[1], inner[0])]) / units
    rates = np.array([plane.velocity(node) for node in nodes]) * units
    outside = np.array([not plane.is_feasible(node) for node in nodes])
    hidden = (outside | ~np.isfinite(rates).all(axis=1)).reshape(_GRID, _GRID)
    u, v = (np.ma.array(part.reshape(_GRID, _GRID), mask=hidden) for part in rates.T)
    ax.streamplot(xs, ys, u, v, color=_STREAM, linewidth=0.6, density=0.9, arrowsize=0.7, zorder=1)
    handles = []
    for axis, rate, colour, dash in zip(
        axes, (u, v), (style.BLUE, style.RED), ("--", "-."), strict=True
    ):
        if rate.count() and rate.min() < 0 < rate.max():
            ax.contour(xs, ys, rate, [0], colors=colour, linestyles=dash, linewidths=1.4)
            look: dict[str, Any] = {"color": colour, "linestyle": dash, "linewidth": 1.4}
            label = f"{style.text(axis.name, 16)} nullcline"
            handles.append(Line2D([], [], label=label, **look))
    return handles


def _separatrices(
    ax: Axes, plane: Plane, axes: list[_Axis], points: Sequence[Equilibrium], window: np.ndarray
) -> list[Any]:
    """The two curves that run into a saddle off the axes, which divide the outcomes."""
    from scipy.integrate import solve_ivp

    units = np.array([axis.unit for axis in axes])
    low, size = window[:, 0] / units, np.ptp(window, axis=1) / units

    def backwards(_: float, z: np.ndarray) -> np.ndarray:
        rate = -plane.velocity(low + size * z) / size
        return np.nan_to_num(rate / (np.hypot(*rate) + 1e-300))

    def leaves(_: float, z: np.ndarray) -> float:
        return min(*z, *(1 - z)) if plane.is_feasible(low + size * z) else -1.0

    leaves.terminal = True  # type: ignore[attr-defined]
    lines: list[Any] = []
    for point in points:
        at = point._x[plane.chosen]
        values, vectors = np.linalg.eig(np.nan_to_num(plane.jacobian(at)))
        if point.kind != "endemic" or not at.all() or np.prod(values).real >= 0:
            continue
        way = vectors[:, np.argmin(values.real)].real / size
        for nudge in (1e-4, -1e-4):
            start = (at - low) / size + nudge * way / np.hypot(*way)
            run = solve_ivp(backwards, (0, 4), start, "RK23", events=leaves, max_step=0.01)
            curve = (low + size * run.y.T) * units
            lines += ax.plot(*curve.T, color=style.GREEN, label="divides the outcomes", zorder=3)
    return lines[:1]


def _path(ax: Axes, path: np.ndarray, window: np.ndarray) -> list[Any]:
    lines = ax.plot(*path.T, color=style.INK, linewidth=1.2, label="from the initial state")
    steps = np.hypot(*(np.diff(path, axis=0) / np.ptp(window, axis=1)).T)
    travelled = np.cumsum(np.nan_to_num(steps))
    head = {"arrowstyle": "-|>", "color": style.INK, "linewidth": 0, "shrinkA": 0, "shrinkB": 0}
    if len(steps) and travelled[-1] > 0.05:
        for k in np.searchsorted(travelled, np.array([0.25, 0.7]) * min(travelled[-1], 2.0)):
            ax.annotate("", path[k + 1], path[k], arrowprops={**head, "mutation_scale": 13})
    return list(lines)


def _line(
    ax: Axes, line: Plane, axis: _Axis, spots: np.ndarray, path: np.ndarray | None
) -> list[Any]:
    """One state: its rate of change against its value, with arrows along the axis."""
    highest = max([*spots[:, 0], *(path[:, 0] if path is not None else []), 0.0])
    limit = line.limit(0) * axis.unit
    highest = highest if spots.any() or not np.isfinite(limit) else limit
    end = min(1.35 * highest, limit) if highest else limit if np.isfinite(limit) else 1.0
    values = np.linspace(0, end, 301)
    rates = axis.unit * np.array([line.velocity(np.array([v / axis.unit]))[0] for v in values])
    ax.axhline(0, color=style.GREY, linewidth=0.7)
    ax.plot(values, rates, color=style.RED)
    for k in range(15, 300, 30):
        if rates[k] and np.all(np.abs(spots[:, 0] - values[k]) > 0.03 * end):
            ax.plot(values[k], 0, ">" if rates[k] > 0 else "<", color=style.GREY, markersize=5)
    ax.set(xlim=(0, end), xlabel=axis.label, ylabel=f"change in {axis.label} per unit time")
    style.title(ax, "Phase line")
    return []


def _mark(ax: Axes, points: Sequence[Equilibrium], spots: np.ndarray) -> list[Any]:
    handles: dict[str, Any] = {}
    left, right = ax.get_xlim()
    for point, spot in zip(points, spots, strict=True):
        x, y = (*spot, 0.0)[:2]
        label = f"{point.kind}: {marks.type_of(point)}"
        if left - 1e-9 * abs(left) <= x <= right + 1e-9 * abs(right):
            [handles[label]] = ax.plot(x, y, label=label, **marks.marker(point))
        else:
            label += f" (at {number(x)})"
            handles[label] = Line2D([], [], label=label, **marks.marker(point))
    return list(handles.values())
