"""Scatter any number of rows, and label a few."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.text import Annotation

from lmkit.arrays import Array
from lmkit.output.figures.canvas import PLAIN, colour, marker
from lmkit.output.figures.labels import told_apart

# More rows than this are drawn as a density.
MOST_POINTS = 10_000
_ACROSS, _UP = 150, 110
# The rows of a cell that holds no more than this stay as points.
_SPARSE = 2


def scatter(
    ax: Axes, x: Array, y: Array, groups: Array | None = None, shade: str | None = None
) -> None:
    """Draw the rows, in one `shade` or with a colour and a shape for each of the groups 0, 1, ...

    Many rows become a density. Those that stand apart, and the outermost, are still points.
    """
    groups = np.zeros(len(x), np.int8) if groups is None else groups
    if not (finite := np.isfinite(x) & np.isfinite(y)).all():
        x, y, groups = x[finite], y[finite], groups[finite]
    shades = [shade or colour(number) for number in range(int(groups.max(initial=0)) + 1)]
    size, alpha = (4.5, 0.7) if len(x) <= 300 else (3.2, 0.5) if len(x) <= 2000 else (2.2, 0.45)
    if len(x) > MOST_POINTS:
        apart = _density(ax, x, y, groups, shades)
        x, y, groups, alpha = x[apart], y[apart], groups[apart], 0.7
    for number, own in enumerate(shades):
        rows = groups == number
        style: dict[str, Any] = {"markersize": size, "alpha": alpha, "markeredgewidth": 0}
        ax.plot(x[rows], y[rows], marker(number), color=own, rasterized=len(x) > 2000, **style)


def key(number: int, **style: Any) -> Line2D:
    """What stands for a group in a legend."""
    return Line2D([], [], color=colour(number), marker=marker(number), markersize=5, **style)


def _density(ax: Axes, x: Array, y: Array, groups: Array, shades: Sequence[str]) -> Array:
    """Shade each cell by the log of its count, in its rows' mean colour. Returns the rows left."""
    (across, x_ends), (up, y_ends) = _cells(x, _ACROSS), _cells(y, _UP)
    cells, layers = up * _ACROSS + across, len(shades)
    keys = cells if layers == 1 else cells * layers + groups
    counts = np.bincount(keys, minlength=_UP * _ACROSS * layers)
    counts = counts.reshape(_UP * _ACROSS, layers)
    total = counts.sum(axis=1)
    mixed = counts @ np.array([to_rgb(shade) for shade in shades]) / np.maximum(total, 1)[:, None]
    depth = np.log(np.maximum(total, 1)) / np.log(max(total.max(), 20))
    image = np.column_stack([mixed, np.where(total > _SPARSE, 0.15 + 0.75 * depth**1.5, 0.0)])
    # Not imshow, which would take over the limits and the aspect of the axes.
    picture = AxesImage(ax, origin="lower", interpolation="nearest", extent=(*x_ends, *y_ends))
    picture.set_data(image.clip(0, 1).reshape(_UP, _ACROSS, 4))
    picture.set(in_layout=False, clip_path=ax.patch)
    ax.add_image(picture)
    # A small knot of rows far from the rest would be one faint cell, so it gets a point too.
    filled = np.pad(total.reshape(_UP, _ACROSS) > _SPARSE, 1)
    around = np.lib.stride_tricks.sliding_window_view(filled, (3, 3)).sum(axis=(2, 3)).ravel()
    rows = np.flatnonzero(((total <= _SPARSE) | (around <= 2))[cells])
    first = rows[np.unique(cells[rows], return_index=True)[1]]
    outermost = [x.argmin(), x.argmax(), y.argmin(), y.argmax()]
    return np.unique(np.concatenate([rows[total[cells[rows]] <= _SPARSE], first, outermost]))


def _cells(values: Array, count: int) -> tuple[Array, tuple[float, float]]:
    """Each value's cell among so many of equal width, and the two outer edges."""
    low, high = values.min(), values.max()
    if low == high:
        low, high = low - 0.01 * (abs(low) or 1), high + 0.01 * (abs(high) or 1)
    places = np.subtract(values, low, dtype=float)
    places *= (count - 1e-6) / (high - low)
    return places.astype(np.int32), (low, high)


def jittered(places: Array, width: float = 0.3) -> Array:
    """Spread ties sideways, by the golden ratio: evenly, and the same every time."""
    return places + width * (np.modf(np.arange(len(places)) * 0.6180339887498949)[0] - 0.5)


def worst(badness: Array, count: int) -> Array:
    """The positions of the largest values, from the largest down. NaN is never among them."""
    # None of them can be below the same place in a sample, which saves sorting every row.
    sample = -np.sort(-badness[:: max(1, len(badness) // 2000)])
    floor = sample[count] if count < len(sample) else np.nan
    rows = np.flatnonzero(badness >= (-np.inf if np.isnan(floor) else floor))
    return rows[np.argsort(-badness[rows], kind="stable")][:count]


def free_corner(ax: Axes, x: Array, y: Array, width: float) -> str:
    """Where a legend of two lines, and that share of the `width`, hides no label and few rows.

    matplotlib's own search would cover a row's label, and is slow on many rows.
    """
    step, shares = -(-len(x) // 5000), ax.transScale + ax.transLimits
    rows = shares.transform(np.column_stack([x[::step], y[::step]]))
    marks = [text.xy for text in ax.texts if isinstance(text, Annotation)]
    labelled = shares.transform(np.reshape(marks, (-1, 2)))
    corners = {
        "upper left": (0, 1),
        "upper right": (1, 1),
        "lower right": (1, 0),
        "lower left": (0, 0),
    }

    def hidden(corner: str) -> tuple[int, int]:
        # A label reaches beyond its point.
        near = (abs(labelled - corners[corner]) < (width + 0.25, 0.25)).all(axis=1)
        return near.sum(), (abs(rows - corners[corner]) < (width, 0.2)).all(axis=1).sum()

    return min(corners, key=hidden)


def label_points(ax: Axes, x: Array, y: Array, labels: Sequence[object]) -> None:
    """Write each label on the inner side of its point, moved inwards until it is clear."""
    ax.autoscale_view()
    places = (ax.transScale + ax.transLimits).transform(np.column_stack([x, y]))
    width, height = (72 * side / ax.figure.dpi for side in (ax.bbox.width, ax.bbox.height))
    taken: list[tuple[float, float, float]] = []
    for point, (across, up), text in zip(zip(x, y), places, told_apart(labels, 24)):
        if not np.isfinite(point).all():
            continue
        side, shift = -1 if across > 0.7 else 1, 0.0
        reach = 2.6 * len(text) + 2
        centre, level = across * width + side * (reach + 3), up * height
        while any(abs(centre - c) < reach + r and abs(level + shift - v) < 10 for c, v, r in taken):
            shift += -3 if up > 0.5 else 3
        taken.append((centre, level + shift, reach))
        leader = {"arrowstyle": "-", "linewidth": 0.5, "color": "grey", "shrinkA": 0, "shrinkB": 2}
        ax.annotate(
            text,
            point,
            (side * (9 if shift else 5), shift),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="small",
            arrowprops=leader | {"relpos": (side < 0, 0.5)} if shift else None,
            in_layout=False,
            **PLAIN,
        )
