"""What all figures share: colours, axes, users' text, and saving.

A figure module has `@drawing def draw(result, ax=None, *, ...) -> Axes`, which returns its main
axes. The user's Matplotlib settings are the same afterwards, and they rule on axes that the user
brought.
"""

from __future__ import annotations

import functools
import importlib.util
import inspect
import os
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.transforms import offset_copy

from kermack.display.figures.overlay import ALIASES, OPTIONS, Overlay
from kermack.errors import InputError, SourceLocation, unknown
from kermack.formats.atomic import replacing

# The palette of Okabe and Ito, which stays distinct with each kind of colour blindness.
BLUE, RED, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, INK = "#CC79A7", "#56B4E9", "#222222"
GREY, PALE = "#767676", "#D9D9D9"
COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY, INK)
DASHES = ("-", "--", ":", "-.")
SEQUENTIAL = "viridis"
STABILITY_LINES = {"stable": "-", "unstable": "--", "neutral": "-.", None: ":"}
SIZE = (5.6, 3.6)  # inches, of one panel
SUFFIXES = (".png", ".svg", ".pdf")

_OURS = "kermack"  # marks the figures that may be resized
_PLAIN_TEXT = {"text.usetex": False, "text.parse_math": True}
_LOOK = {
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.7,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.limits": (-5, 6),
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.7,
    "legend.frameon": False,
    "legend.fontsize": "small",
    "image.cmap": SEQUENTIAL,
    "figure.facecolor": "white",
    "figure.constrained_layout.hspace": 0.06,
    "figure.constrained_layout.wspace": 0.05,
}
# Text stays text, and the same figure gives the same bytes.
_SAVING = {"svg.fonttype": "none", "svg.hashsalt": "kermack", "pdf.fonttype": 42}
_UNDATED: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}

_off_screen = ContextVar("off_screen", default=False)
Options = ParamSpec("Options")


@contextmanager
def _settings(changes: Mapping[str, Any]) -> Iterator[None]:
    """Unlike `rc_context`, this keeps what a notebook's backend sets with the first figure."""
    settings: Any = matplotlib.rcParams
    before = {key: settings[key] for key in changes}
    settings.update(changes)
    try:
        yield
    finally:
        settings.update(before)


def our_look() -> AbstractContextManager[None]:
    """For making and drawing a figure outside a `draw`."""
    return _settings(_PLAIN_TEXT | _LOOK)


def has_figure(topic: str) -> bool:
    return importlib.util.find_spec(f"{__package__}.{topic}") is not None


def drawing(draw: Callable[Options, Axes]) -> Callable[Options, Axes]:
    """Runs a `draw(result, ax, ...)` under our settings, and refuses options that it lacks."""
    parameters = inspect.signature(draw).parameters
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())

    @functools.wraps(draw)
    def styled(*arguments: Options.args, **options: Options.kwargs) -> Axes:
        common = [n for n in options if n in (*OPTIONS, *ALIASES) and n not in parameters]
        look = {ALIASES.get(name, name): options.pop(name) for name in common}
        for name in options:
            if name not in parameters and not open_ended:
                raise unknown("option", name, [*list(parameters)[2:], *OPTIONS])
        ax = arguments[1] if len(arguments) > 1 else options.get("ax")
        if not isinstance(ax, Axes | None):
            raise InputError(
                f"ax must be Matplotlib axes, not {type(ax).__name__}",
                "Give the other options by name.",
            )
        with _settings(_PLAIN_TEXT | (_LOOK if ax is None else {})):
            overlay = Overlay(ax, look)
            overlay.finish(main := draw(*arguments, **options))
            return main

    return styled


def new_figure(size: tuple[float, float] = SIZE) -> Figure:
    """One that pyplot will show, unless it is only made to be saved."""
    if _off_screen.get():
        figure = Figure(figsize=size, layout="constrained")
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    figure.set_gid(_OURS)
    return figure


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The user's axes, or those of a new figure."""
    return new_figure(size).add_subplot() if ax is None else ax


def panels(
    ax: Axes | None,
    count: int,
    *,
    columns: int = 2,
    size: tuple[float, float] = (4.8, 3.4),
    sharex: bool = False,
) -> list[Axes]:
    """`count` new axes, each of `size`. If the user brought axes, only those: fill them first."""
    if ax is not None or count == 1:
        return [axes(ax)]
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = new_figure((size[0] * columns, size[1] * rows))
    made: list[Axes] = []
    for k in range(count):
        shared = made[0] if sharex and made else None
        made.append(figure.add_subplot(rows, columns, k + 1, sharex=shared))
    return made


def shortened(words: object, most: int) -> str:
    """On one line, cut in the middle, since long names often differ only at their ends."""
    line = " ".join("".join(c if c.isprintable() else " " for c in str(words)).split())
    tail = most // 3
    return line if len(line) <= most else f"{line[: most - tail - 1]}…{line[-tail:]}"


def text(words: object, most: int = 32, *, wrap: int | None = None) -> str:
    """A user's name or title as Matplotlib must get it to show it as it is."""
    line = shortened(words, most)
    line = textwrap.fill(line, wrap) if wrap else line
    # A legend drops a label that starts with an underscore.
    return "\u200b" * line.startswith("_") + line.replace("$", r"\$")


def texts(names: Sequence[object], most: int) -> list[str]:
    """Several names, cut no shorter than keeps them apart."""
    while most < 80 and len({shortened(name, most) for name in names}) < len(set(names)):
        most += 4
    return [text(name, most) for name in names]


def title(ax: Axes, words: str) -> None:
    """A title that may hold a user's text, wrapped to the width of the axes."""
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    width = max(24, int(inches * 12.5))
    ax.set_title(text(words, 2 * width - 10, wrap=width))


def line_style(index: int) -> dict[str, Any]:
    """For the `index`th of many curves: the colours in turn, then again with dashes."""
    turn, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": DASHES[turn % len(DASHES)]}


def compartment_styles(model: Any) -> dict[str, dict[str, Any]]:
    """Line styles that are the same in every figure: warm colours for the infected."""
    infected = model.roles.infected
    healthy = [name for name in model.compartments if name not in infected]
    if not infected:
        return {name: line_style(k) for k, name in enumerate(healthy)}
    warm = (RED, ORANGE, PURPLE)[: len(infected)][::-1]  # in E -> I it is I that is red
    return {
        name: {"color": tones[k % len(tones)], "linestyle": DASHES[k // len(tones) % len(DASHES)]}
        for names, tones in ((healthy, (BLUE, GREEN, SKY, INK)), (infected, warm))
        for k, name in enumerate(names)
    }


def legend(ax: Axes, handles: Sequence[Any] | None = None, **options: Any) -> None:
    """Beside the axes, where it hides nothing."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if handles:
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
        ax.legend(handles=handles, **{"ncols": -(-len(handles) // 16), **place, **options})


def legend_below(ax: Axes, handles: Sequence[Any] | None = None, columns: int = 2) -> None:
    """Under the label of the x axis: for long entries, which would squeeze the axes."""
    under = offset_copy(ax.transAxes, ax.get_figure(), y=-34, units="points")  # type: ignore[arg-type]
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
    legend(ax, handles, ncols=columns, columnspacing=1.2, **place)
    made, figure = ax.get_legend(), ax.figure
    if made and isinstance(figure, Figure) and figure.get_gid() == _OURS:
        rows = -(-len(made.get_texts()) // columns)
        figure.set_figheight(figure.get_figheight() + 0.15 * max(rows - 2, 0))


def as_percent(axis: Any) -> None:
    """Shows shares between 0 and 1 as percentages."""
    axis.set_major_formatter(lambda share, _: f"{round(100 * share, 12) + 0.0:.6g}%")


def colour_bar(ax: Axes, image: Any, label: str, *, shares: bool = False) -> None:
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    if shares:
        as_percent(bar.ax.yaxis)


def with_commas(axis: Any, largest: float) -> None:
    """Counts as 250,000, up to where powers of ten read better."""
    if 1e4 <= largest < 1e9:
        axis.set_major_formatter("{x:,.10g}")


def signed_bars(ax: Axes, names: Sequence[str], values: Sequence[float]) -> None:
    """From the top down: red for what raises and blue for what lowers, each with its value."""
    colours = [RED if value > 0 else BLUE for value in values]
    bars = ax.barh(range(len(names)), values, 0.65, color=colours)
    labels = [f"{v:+.3g}".replace("-", "−") if abs(v) >= 5e-7 else "0" for v in values]
    ax.bar_label(bars, labels, padding=3, fontsize="small")
    ax.axvline(0, color=INK, linewidth=0.7)
    ax.set_yticks(range(len(names)), texts(names, 26))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    reach = 0.4 * max(map(abs, values))
    spare = max(0, 4 - len(names)) / 2
    ax.set_xlim(min(*values, 0) - reach * (min(values) < 0), max(*values, 0) + reach)
    ax.set_ylim(len(names) - 0.5 + spare, -0.5 - spare)


def message(ax: Axes, words: str) -> Axes:
    """Says why there is nothing to draw."""
    ax.text(0.5, 0.5, text(words, 400, wrap=56), ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax


@contextmanager
def off_screen() -> Iterator[None]:
    """New figures stay out of pyplot: no window opens and no notebook shows them."""
    token = _off_screen.set(True)
    try:
        yield
    finally:
        _off_screen.reset(token)


def render(figure: Any, target: Any, kind: str, dpi: float = 200) -> None:
    """Writes the figure to a path or a stream as "png", "svg" or "pdf"."""
    with our_look(), _settings(_SAVING), warnings.catch_warnings():
        if kind == "svg":  # the viewer's fonts draw the text
            warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(target, format=kind, dpi=dpi, metadata=_UNDATED.get(kind))


def save(subject: Any, path: str | os.PathLike[str], **options: Any) -> None:
    """Saves `subject.plot(**options)`. A failure leaves any earlier file whole."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        remedy = f"End the name in {' or '.join(SUFFIXES)}."
        raise InputError(
            "the file type is not one that can be drawn", remedy, SourceLocation(str(path))
        )
    with off_screen():
        figure = subject.plot(**options).figure
    with replacing(path) as scratch:
        render(figure, scratch, suffix[1:])
