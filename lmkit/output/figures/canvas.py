"""Figures, colours and text. Everything is set on the artists, and nothing on matplotlib."""

from __future__ import annotations

import functools
import importlib
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from lmkit.errors import LmkitError, counted
from lmkit.output.figures.labels import shortened, told_apart

Panel = Callable[[Axes], object]

# Okabe and Ito's colours, without the yellow that is lost on white. Shapes differ as well.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_MARKERS = "o^sDvPX<>"
_DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 2)))
# A legend of more entries stands beside its axes.
MOST_INSIDE = 6
_MOST_IN_COLUMN = 18
BLUE, RED, GREY = _COLOURS[0], _COLOURS[1], "#777777"
# The user's names are never mathematics or TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": "--", "zorder": 1.5}


def colour(number: int) -> str:
    """The colour of a series."""
    return _COLOURS[number % len(_COLOURS)]


def marker(number: int) -> str:
    """The shape of a series' points."""
    return _MARKERS[number % len(_MARKERS)]


def dashes(number: int) -> Any:
    """The pattern of a series' line."""
    return _DASHES[number % len(_DASHES)]


def ink() -> Any:
    """The colour of text in the user's style."""
    return matplotlib.rcParams["text.color"]


def figure_of(
    panels: Sequence[Panel], ax: Any, size: tuple[float, float] | None = None, series: int = 0
) -> Figure:
    """Draw each panel on one of the user's axes, or on a new figure of so many inches.

    The panels are larger if each shows many `series`, and so has its legend beside it.
    """
    if ax is not None:
        axes = _checked(ax, len(panels))
        for panel, each in zip(panels, axes):
            panel(each)
        return _shown_once(axes[0].figure.canvas.figure)
    from matplotlib import pyplot  # pyplot.show() knows only the figures that pyplot made

    count = len(panels)
    columns = count if count < 4 else 2 if count == 4 else 3 if count < 10 else 4
    rows = math.ceil(count / columns)
    if series > MOST_INSIDE:
        columns = min(count, 2)
        rows = math.ceil(count / columns)
        size = 9.0 * columns, 5.2 * rows
    size = size or ((6.4, 4.6) if count == 1 else (min(4.6 * columns, 13), 3.7 * rows))
    figure = pyplot.figure(figsize=size, layout="constrained")
    try:
        for number, panel in enumerate(panels, 1):
            each = figure.add_subplot(rows, columns, number)
            each.spines[["top", "right"]].set_visible(False)
            panel(each)
    except BaseException:
        pyplot.close(figure)  # or a notebook would show half a figure under the error
        raise
    return _shown_once(figure)


def _checked(ax: Any, count: int) -> list[Axes]:
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(each, Axes) for each in axes):
        raise LmkitError(
            f"ax must be matplotlib Axes, as from plt.subplots(), not {type(ax).__name__}."
        )
    if len(axes) != count:
        raise LmkitError(
            f"This draws {counted(count, 'panel')}, but ax holds {len(axes)}. Pass one Axes for "
            "each panel, or name the panels to draw."
        )
    return axes


def _shown_once(figure: Figure) -> Figure:
    """A notebook shows a cell's value, and then every open figure. So close it when it is shown."""
    if "inline" in str(dict.get(matplotlib.rcParams, "backend")):  # asking must not choose one
        vars(figure)["_ipython_display_"] = functools.partial(_display, figure)
    return figure


def _display(figure: Figure) -> None:
    from matplotlib import pyplot

    del vars(figure)["_ipython_display_"]
    importlib.import_module("IPython.display").display(figure)
    pyplot.close(figure)


def describe(ax: Axes, title: str | None, x: str, y: str, note: str = "") -> None:
    """Name a panel and its axes. A note goes under the name of the x axis."""
    # A legend beside a wide Axes may yet take half of it.
    width = min(max(24, round(ax.bbox.width / ax.figure.dpi * 13)), 64)
    if title is not None:
        ax.set_title(textwrap.fill(title, width), fontsize="medium", **PLAIN)
    ax.set_xlabel("\n".join([shortened(x, 60), *textwrap.wrap(note, width)]), **PLAIN)
    ax.set_ylabel(textwrap.fill(shortened(y, 72), 36), **PLAIN)


def name_ticks(
    ax: Axes, labels: Sequence[object], upright: bool = False, most: int | None = None
) -> None:
    """Label the places 0, 1, ... along the x axis, or down the y axis, in `most` letters each."""
    texts = told_apart(labels, most or (40 if upright else 20))
    places = np.arange(len(labels))
    if 15 < len(labels) <= 40:
        ax.tick_params("y" if upright else "x", labelsize="x-small")
    if upright:
        ax.set_yticks(places, texts, **PLAIN)
        ax.set_ylim(len(labels) - 0.5, -0.5)
        return
    step = math.ceil(len(labels) / 30)
    places, texts = places[::step], texts[::step]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    crowded = len(texts) * max(map(len, texts)) > 40
    ax.set_xticks(places, texts, **(slant if crowded else {}), **PLAIN)
    ax.set_xlim(-0.5, len(labels) - 0.5)


def room_beside(count: int) -> int:
    """The letters that each of so many entries may have, in a legend beside its axes."""
    return max(12, min(36, 48 // math.ceil(count / _MOST_IN_COLUMN)))


def legend(
    ax: Axes, entries: Sequence[tuple[Artist, object]], title: str = "", place: str = "best"
) -> None:
    """A legend. Its words go in afterwards, as matplotlib drops a label that starts with `_`."""
    labels, most = [str(label) for _, label in entries], 80
    where: dict[str, Any] = {"loc": place}
    # A long or a wide one would hide the data wherever it stood within the axes.
    if place == "beside" or len(entries) > MOST_INSIDE:
        where, most = {"loc": "upper left", "bbox_to_anchor": (1, 1)}, room_beside(len(entries))
        ax.set_anchor("E")  # or the layout counts on room beside a square that it then takes away
    elif place == "best" and max(map(len, labels)) > 36:
        words = ax.xaxis.get_tightbbox() or ax.bbox
        drop = (ax.bbox.y0 - words.y0) / ax.figure.dpi
        below = ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
        where = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    box = ax.legend(
        [artist for artist, _ in entries],
        [" "] * len(entries),
        **where,
        ncols=math.ceil(len(entries) / _MOST_IN_COLUMN),
        fontsize="small",
        title_fontsize="small",
        framealpha=0.85,
        edgecolor=GREY,  # or its keys would pass for data
        handlelength=2.6,
    )
    box.get_frame().set_linewidth(0.4)
    for text, label in zip(box.get_texts(), told_apart(labels, most)):
        text.set(text=label, **PLAIN)
    box.get_title().set(**PLAIN)
    box.set_title(shortened(title))
