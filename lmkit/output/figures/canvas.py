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

Panel = Callable[[Axes], object]

# Okabe and Ito's colours, without the yellow that is lost on white. Shapes differ as well.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_MARKERS = "o^sDvPX<>"
_DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 2)))
# A legend of more entries stands beside its axes.
MOST_INSIDE = 6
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


def shortened(label: object, most: int = 40) -> str:
    """A label that fits. Long names often differ only at the end, so the middle goes."""
    text = str(label)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def describe(ax: Axes, title: str | None, x: str, y: str, note: str = "") -> None:
    """Name a panel and its axes. A note goes under the name of the x axis."""
    width = max(24, round(ax.bbox.width / ax.figure.dpi * 13))
    if title is not None:
        ax.set_title(textwrap.fill(title, width), fontsize="medium", **PLAIN)
    ax.set_xlabel("\n".join([shortened(x, 60), *textwrap.wrap(note, width)]), **PLAIN)
    ax.set_ylabel(textwrap.fill(shortened(y, 72), 36), **PLAIN)


def name_ticks(ax: Axes, labels: Sequence[object], upright: bool = False) -> None:
    """Label the places 0, 1, ... along the x axis, or down the y axis."""
    places = np.arange(len(labels))
    if 15 < len(labels) <= 40:
        ax.tick_params("y" if upright else "x", labelsize="x-small")
    if upright:
        ax.set_yticks(places, [shortened(label) for label in labels], **PLAIN)
        ax.set_ylim(len(labels) - 0.5, -0.5)
        return
    places = places[:: math.ceil(len(labels) / 30)]
    texts = [shortened(labels[at], 20) for at in places.tolist()]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    crowded = len(texts) * max(map(len, texts)) > 40
    ax.set_xticks(places, texts, **(slant if crowded else {}), **PLAIN)
    ax.set_xlim(-0.5, len(labels) - 0.5)


def legend(
    ax: Axes, entries: Sequence[tuple[Artist, object]], title: str = "", place: str = "best"
) -> None:
    """A legend. Its words go in afterwards, as matplotlib drops a label that starts with `_`."""
    # A wide one would hide the data wherever it stood, so it goes under the axes.
    wide = place == "best" and max(len(str(label)) for _, label in entries) > 36
    place = "beside" if len(entries) > MOST_INSIDE else place  # and so would a long one
    below = ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
    outside: dict[str, dict[str, Any]] = {
        "below": {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below},
        "beside": {"loc": "upper left", "bbox_to_anchor": (1, 1)},
    }
    box = ax.legend(
        [artist for artist, _ in entries],
        [" "] * len(entries),
        **outside.get("below" if wide else place, {"loc": place}),
        ncols=math.ceil(len(entries) / (12 if wide else 18)),
        fontsize="small",
        title_fontsize="small",
        framealpha=0.6,
        edgecolor="none",
        handlelength=2.6,
    )
    for text, (_, label) in zip(box.get_texts(), entries):
        text.set(text=shortened(label, 80), **PLAIN)
    box.get_title().set(**PLAIN)
    box.set_title(shortened(title))
